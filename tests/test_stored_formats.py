"""What users stored must open, whole, in every later release."""

import importlib
from operator import attrgetter

import pytest
import torch

import torchgevd as tg
from tests.support import FILES, assert_close, draw
from torchgevd.core.versions import VERSIONS
from torchgevd.io import read_blocks, read_estimates
from torchgevd.lightning import Results, Training

BLOCKS = read_blocks(FILES / "recording.npz")


def test_every_version_of_every_format_has_a_file():
    for kind, latest in VERSIONS.items():
        assert all(list(FILES.glob(f"{kind}_v{version}.*")) for version in range(1, latest + 1))


@pytest.mark.parametrize("version", [1, 2])
def test_statistics(version):
    stored = tg.Statistics.from_state_dict(torch.load(FILES / f"statistics_v{version}.pt", weights_only=True))
    fresh = tg.Statistics.from_blocks(BLOCKS)
    for name, value in fresh.tensors().items():
        assert_close(getattr(stored, name), value)
    if version > 1:
        assert_close(stored.moments.first, fresh.moments.first)
    assert_close(tg.GEVDCovariance()(stored + fresh).channel, tg.GEVDCovariance()(fresh + fresh).channel)


@pytest.mark.parametrize(("version", "filter"), [(1, None), (2, tg.TrackingFilter())])
def test_online_state(version, filter):
    stored, fresh = tg.OnlineEstimator(filter=filter), tg.OnlineEstimator(filter=filter, forgetting=0.9)
    stored.load_state_dict(torch.load(FILES / f"online_v{version}.pt", weights_only=True))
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


def test_wideband_state_and_estimates():
    grid, stream = tg.io.read_grid(FILES / "grid.npz"), tg.ofdm.OnlineEstimator()
    stream.load_state_dict(torch.load(FILES / "wideband_v1.pt", weights_only=True))
    stored = read_estimates(FILES / "wideband_estimates_v1.npz")
    assert tg.ofdm.nmse(stream.filter(grid, stream.covariances), stored["channel"]).max() < 0.02
    assert stored["error_variance"].shape == (2, 2, 2, 14, 24) and stored["interference"].shape == (2, 2, 2, 2)
    assert stored["offset"].shape == stored["delay_spread"].shape == (2,)
    assert tg.ofdm.nmse(stream(grid), stored["channel"]).max() < 0.05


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


def test_objects_saved_whole_by_the_first_release():
    stored = torch.load(FILES / "objects_v1.pt", weights_only=False)
    sample, fit, blocks = stored["sample"], stored["fit"], stored["sample"].blocks
    assert sample.symbols is None and sample.at[:5].to(torch.float32).channel.shape == (5, 3, 4)
    for covariances, expected in zip((fit, stored["fixed"]), stored["estimates"], strict=True):
        assert_close(tg.MMSEFilter().posterior(blocks, covariances.to("cpu")).channel, expected)
    assert_close(tg.GEVDCovariance(2)(stored["statistics"]).interference, fit.interference)
    assert_close(draw(stored["scenario"], 12).blocks.data, blocks.data, 1e-13)  # BLAS rounds by the processor.
    assert len(stored["replay"].sample(4).blocks) == 4 and len(stored["dataset"][1].blocks) == 2
    assert stored["arrays"] == [tg.LinearArray(4), tg.PlanarArray(1, 2, 2)] and "NMSE" in str(stored["diagnosis"])
    assert stored["auto_fit"].weights.keys() == tg.AutoCovariance()(blocks).weights.keys()
    for estimator in [*stored["estimators"], stored["online"]]:
        estimate = estimator.posterior(blocks)
        assert all(combiner(blocks, fit, estimate).isfinite().all() for combiner in stored["combiners"])


def test_values_of_the_first_release_load_with_weights_only():
    with torch.serialization.safe_globals([tg.Blocks, tg.Covariances, tg.LinearArray]):
        blocks, covariances, array = torch.load(FILES / "values_v1.pt", weights_only=True)
    assert tg.ImprovedMMSEFilter()(blocks, covariances).shape == (12, 3, array.antennas)


@pytest.mark.parametrize(
    "path",
    [
        "arrays.PlanarArray",
        "blocks.Blocks",
        "covariances.Covariances",
        "diagnosis.diagnose",
        "held_out.negative_log_likelihood",
        "metrics.nmse",
        "notices.EstimationWarning",
        "rates.MMSECombiner",
        "rates.spectral_efficiency",
        "sample.Sample",
        "statistics.Statistics",
    ],
)
def test_old_import_paths(path):
    module, name = path.split(".")
    assert getattr(importlib.import_module(f"torchgevd.{module}"), name) is getattr(tg, name)
    assert attrgetter(path)(tg) is getattr(tg, name)
