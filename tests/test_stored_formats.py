"""What users stored must open, whole, in every later release."""

import pytest
import torch

import torchgevd as tg
from tests.support import FILES, assert_close
from torchgevd.io import read_blocks, read_estimates
from torchgevd.lightning import Results, Training
from torchgevd.model.versions import VERSIONS

BLOCKS = read_blocks(FILES / "recording.npz")


def test_every_version_of_every_format_has_a_file():
    for kind, latest in VERSIONS.items():
        assert all(list(FILES.glob(f"{kind}_v{version}.*")) for version in range(1, latest + 1))


def test_statistics():
    stored = tg.Statistics.from_state_dict(torch.load(FILES / "statistics_v1.pt", weights_only=True))
    for name, value in tg.Statistics.from_blocks(BLOCKS).tensors().items():
        assert_close(getattr(stored, name), value)


def test_online_state():
    stored, fresh = tg.OnlineEstimator(), tg.OnlineEstimator(forgetting=0.9)
    stored.load_state_dict(torch.load(FILES / "online_v1.pt", weights_only=True))
    fresh.update(BLOCKS)
    assert_close(stored(BLOCKS), fresh(BLOCKS))


@pytest.mark.parametrize("ending", ["npz", "mat", "h5", "pt"])
def test_estimates(ending):
    stored = read_estimates(FILES / f"estimates_v1.{ending}")
    assert_close(stored["covariance"], tg.GEVDCovariance(2)(BLOCKS).channel)
    assert_close(
        stored["channel"], tg.ImprovedMMSEFilter()(BLOCKS, tg.Covariances(stored["covariance"], stored["background"]))
    )
    assert stored["rank"].shape == stored["predicted_nmse"].shape == stored["received_power"].shape == (3,)


def test_weights_and_checkpoints():
    assert_close(
        tg.LearnedCovariance.load(FILES / "weights_v1.pt")(BLOCKS).channel, tg.GEVDCovariance()(BLOCKS).channel
    )
    path = FILES / "checkpoint_v1.ckpt"
    whole = Training.load_from_checkpoint(path, covariance=tg.LearnedCovariance(4), weights_only=True)
    assert whole.covariance.weights[-1].any()
    assert torch.equal(tg.LearnedCovariance.load(path)(BLOCKS).channel, whole.covariance(BLOCKS).channel)


def test_results():
    results = Results.load(FILES / "results_v1.json")
    assert (
        results.curve("gevd")[0] == [0.5]
        and results.curve("gevd", "rate")[0] == [1.5]
        and results.settings == {"seed": 0}
    )
