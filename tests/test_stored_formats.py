"""What users stored must open, whole, in every later release."""

import json
from importlib import import_module

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchgevd as tg
from tests.files import objects
from tests.support import FILES, assert_close, draw, seed
from torchgevd import _stored
from torchgevd.core.versions import VERSIONS, check_stamp, stamp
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


@pytest.mark.parametrize(("version", "filter"), [(1, tg.ImprovedMMSEFilter()), (2, tg.TrackingFilter())])
def test_online_state_without_a_window(version, filter):
    """The default stream goes on from the stored sums, until its window holds as much."""
    stored, fresh = tg.OnlineEstimator(filter=filter), tg.OnlineEstimator(tg.GEVDCovariance(), filter, 0.9)
    stored.load_state_dict(torch.load(FILES / f"online_v{version}.pt", weights_only=True))
    fresh.update(BLOCKS)
    assert_close(stored.covariances().channel, fresh.covariances().channel)
    assert_close(stored(BLOCKS[:3]), fresh(BLOCKS[:3]))
    stored.update(BLOCKS[3:])
    assert stored.covariances().weights is not None


def test_online_state():
    stored, fresh = tg.OnlineEstimator(), tg.OnlineEstimator()
    stored.load_state_dict(state := torch.load(FILES / "online_v3.pt", weights_only=True))
    fresh.update(BLOCKS)
    assert_close(stored.covariances().channel, fresh.covariances().channel)
    fit = state["_extra_state"]["window"]["fit"]
    assert_close(
        stored(BLOCKS[0]), tg.ImprovedMMSEFilter()(BLOCKS[0], tg.Covariances(fit["channel"], fit["background"]))
    )


@pytest.mark.parametrize("ending", ["npz", "mat", "h5", "pt"])
def test_estimates(ending):
    stored = read_estimates(FILES / f"estimates_v1.{ending}")
    assert_close(stored["covariance"], tg.GEVDCovariance(2)(BLOCKS).channel)
    assert_close(
        stored["channel"], tg.ImprovedMMSEFilter()(BLOCKS, tg.Covariances(stored["covariance"], stored["background"]))
    )
    assert stored["rank"].tolist() == [2, 2, 2]
    assert_close(stored["predicted_nmse"], torch.tensor([0.3709062, 0.1452279, 0.054944]), 1e-5)
    assert_close(stored["received_power"], torch.tensor([35435.33, 105739.2, 356343.5]), 1e-5)


@pytest.mark.filterwarnings("ignore:weak_users")  # The second user of this grid is in a fade.
@pytest.mark.parametrize("version", [1, 2, 3])
def test_wideband_state_and_estimates(version):
    grid, stream = tg.io.read_grid(FILES / "grid.npz"), tg.ofdm.OnlineEstimator()
    state = torch.load(FILES / f"wideband_v{version}.pt", weights_only=True)
    stream.load_state_dict(state)
    tensors = {name: x for name, x in state["_extra_state"].items() if name in vars(stream.covariances())}
    if version == 1:  # Its weights were those of another model of the interference.
        assert stream.covariances().weights.tolist() == [0, 1, 0] and len(tensors.pop("weights")) > 3
    assert len(tensors) >= 9 and all(
        torch.equal(*map(torch.as_tensor, (x, getattr(stream.covariances(), name)))) for name, x in tensors.items()
    )
    stored = read_estimates(FILES / "wideband_estimates_v1.npz")
    with np.load(FILES / "wideband_estimates_v1.npz") as arrays:
        for name in ("channel", "error_variance", "interference", "offset", "delay_spread"):
            assert torch.equal(stored[name], torch.from_numpy(arrays[name]))
    assert stream.user_ids == ([] if version == 1 else ["a", 7])
    if version > 1:
        assert stream.predict(1e-3).channel.shape == (1, 2, 2, 14, 24)
    # The stored fit serves about as well as it did in the release that wrote the estimates.
    channel = tg.WidebandScenario(antennas=2, users=2, resource_blocks=2, snr_db=10.0).sample(2, seed(0)).channel
    then = tg.ofdm.nmse(stored["channel"], channel)[0]
    assert then < 0.11
    for now in stream.filter(grid, stream.covariances()), stream(grid):
        assert tg.ofdm.nmse(now, channel)[0] < 1.2 * then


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


@pytest.fixture
def second():
    """The objects that the second release saved whole."""
    return torch.load(FILES / "objects_v2.pt", weights_only=False)


def test_narrowband_objects_saved_whole_by_the_second_release(second):
    sample, fit, blocks = second["sample"], second["fit"], second["sample"].blocks
    assert_close(second["scenario"].sample(24, seed(0)).blocks.data, blocks.data, 1e-6)
    assert len(second["replay"].sample(4).blocks) == 4 and len(second["dataset"][1].blocks) == 2
    assert [array.antennas for array in second["arrays"]] == [4, 4, 3] and "NMSE" in str(second["diagnosis"])
    assert_close(tg.GEVDCovariance()(second["statistics"]).channel, tg.GEVDCovariance()(blocks).channel)
    seen, gevd = tg.covariance.Observations(tg.Statistics.from_blocks(blocks), blocks), tg.GEVDCovariance()
    assert_close(gevd.fit(second["observations"]).channel, gevd.fit(seen).channel)
    for estimate, then in zip(second["estimates"], second["error_covariances"], strict=True):
        assert_close(estimate.error_covariance(), then, 1e-5)
        assert all(combiner(blocks[:8], fit, estimate).isfinite().all() for combiner in second["combiners"])
    # An estimator may get better in a later release, but must not get worse by being stored.
    for estimator, then in zip(second["estimators"], second["channels"], strict=True):
        now = estimator.posterior(blocks)
        assert tg.nmse(now, sample.channel).mean() < 1.1 * tg.nmse(then, sample.channel).mean()
    fresh = tg.OnlineEstimator(tg.GEVDCovariance(), tg.TrackingFilter(4), 0.9)
    fresh.update(blocks)
    assert_close(second["online"](blocks), fresh(blocks), 1e-5)


def test_networks_saved_whole_by_the_second_release(second):
    deployment, sent = second["deployment"], second["transmission"]
    assert_close(deployment.sample(4, seed(0)).blocks.pilot, sent.blocks.pilot, 1e-6)
    assert_close(tg.network.scores(deployment, sent, ["MR"])["MR"].uplink, second["scores"].uplink, 1e-5)
    assert_close(deployment.moved(users=second["layout"].users).covariances.channel, deployment.covariances.channel)
    estimate = tg.ImprovedMMSEFilter().posterior(sent.blocks, deployment.covariances)
    assert all(x(sent, deployment.covariances, estimate).isfinite().all() for x in second["network_combiners"])
    assert second["network"] == tg.simulation.HexagonalCells(antennas=4, users=2)


def test_wideband_objects_saved_whole_by_the_second_release(second):
    (grid, channel), fit, estimate = second["slots"].to("cpu"), second["wideband_fit"], second["wideband_estimate"]
    assert_close(second["wideband_scenario"].sample(1, seed(0)).grid.received, grid.received, 1e-5)
    assert estimate[:1].to(torch.float64).error_variance.shape == channel.shape
    assert fit.channel.shape == (2, 2, 2) and fit.delay_profile.shape == (2, len(fit.delays))
    *learning, least_squares = second["wideband_estimators"]
    assert_close(least_squares(grid), tg.ofdm.LeastSquaresFilter()(grid))
    reloaded = tg.ofdm.Covariances.from_state_dict(fit.state_dict())
    estimates = [tg.ofdm.MMSEFilter().posterior(grid, covariances) for covariances in (fit, reloaded)]
    estimates += [estimator.posterior(grid) for estimator in [*learning, second["wideband_online"]]]
    then = tg.ofdm.nmse(estimate.channel, channel).mean()
    assert all(tg.ofdm.nmse(now.channel, channel).mean() < 1.5 * then for now in estimates)
    assert second["wideband_online"].forgetting == 0.9


def test_sionna_adapters_saved_whole_by_the_second_release():
    stored = torch.load(FILES / "sionna_v2.pt", weights_only=False)
    pilots, y = stored["estimator"].resource_grid.pilot_pattern.pilots, torch.ones(1, 1, 2, 14, 24) * (1 + 1j) / 2**0.5
    y[..., 2, :] = pilots.flatten()
    y = y + 0.03 * torch.randn(y.shape, dtype=y.dtype, generator=seed(0))
    h_hat, err_var = stored["estimator"](y, 0.001)
    assert (h_hat - 1).abs().mean() < 0.05
    assert (stored["detector"](y, h_hat, err_var, 0.001) < 0).all()  # That symbol carries two zeros.


def test_values_of_the_second_release_load_with_weights_only():
    with torch.serialization.safe_globals(
        [tg.Blocks, tg.Covariances, tg.PlanarArray, tg.ofdm.Grid, tg.ofdm.Covariances]
    ):
        blocks, covariances, array, grid, wideband = torch.load(FILES / "values_v2.pt", weights_only=True)
    assert tg.ImprovedMMSEFilter()(blocks, covariances).shape == (4, 2, array.antennas)
    assert tg.ofdm.MMSEFilter()(grid, wideband).shape == (1, 2, 2, 14, 24)


def test_objects_saved_whole_by_the_third_release_hold_the_same_numbers():
    stored = torch.load(FILES / "objects_v3.pt", weights_only=False)
    for name, numbers in objects.numbers(stored).items():
        for now, then in zip(tree_leaves(numbers), tree_leaves(stored["numbers"][name]), strict=True):
            if name == "prediction":  # The stored soundings give its direction, and today's predictor shrinks it.
                assert (now.conj() * then).sum().real > 0.999 * now.norm() * then.norm() > 0.8 * then.norm() ** 2
            else:
                assert now is None if then is None else (now - then).abs().max() <= 1e-4 * then.abs().max(), name
    stream = stored["wideband_online"]
    assert (stream.user_ids, stream.forgetting, stream.history, stream.patience) == (["a", 7], 0.9, 4, 9)


@pytest.mark.filterwarnings("ignore::torchgevd.EstimationWarning")
def test_estimators_saved_whole_by_the_third_release_work_as_new_ones():
    stored, new = torch.load(FILES / "objects_v3.pt", weights_only=False), objects.estimators()
    for name in ("online", "wideband_online"):
        new[name].load_state_dict(stored[name].state_dict())
    for module in (*new["wideband_estimators"], new["wideband_online"], new["searching"]):
        module.covariance.steps = 3  # That was the default, and a stored object keeps its settings.
    blocks, grid = stored["blocks"], stored["grid"][:1]

    def outputs(x):
        narrowband = [module(blocks) for module in (*x["estimators"], x["online"])]
        wideband = [module(grid) for module in (*x["wideband_estimators"], x["wideband_online"], x["searching"])]
        return [*narrowband, *wideband, x["detector"](grid, stored["posteriors"][0].estimate())]

    for now, expected in zip(outputs(stored), outputs(new), strict=True):
        assert_close(now, expected, 1e-6)


def test_values_of_the_third_release_load_with_weights_only():
    with torch.serialization.safe_globals([tg.Blocks, tg.Covariances, tg.ofdm.Grid, tg.ofdm.Covariances]):
        blocks, *fits, grid, wideband = torch.load(FILES / "values_v3.pt", weights_only=True)
    whole = torch.load(FILES / "objects_v3.pt", weights_only=False)
    for fit, expected in zip(fits, whole["numbers"]["filtered"], strict=False):
        assert_close(tg.ImprovedMMSEFilter().posterior(blocks[:2], fit).error_variance, expected, 1e-4)
    assert grid.user_ids == ("a", 7) and torch.equal(wideband.power, whole["wideband_fit"].power)


@pytest.mark.parametrize("name", ["narrowband", "wideband", "network"])
def test_evaluations_saved_whole_keep_their_results_and_run_again(name):
    stored = torch.load(FILES / "evaluations_v3.pt", weights_only=False)
    model, data = stored[name]
    assert model.results.records == stored["records"][name] and model.results.table()
    again, new = (objects.tested(*pair)[0].results for pair in ((model, data), objects.evaluations()[name]))
    assert again.records == new.records and again.settings == new.settings


@pytest.mark.parametrize("version", [1, 2])
def test_an_evaluation_saved_whole_by_an_earlier_release(version):
    model, data, records = torch.load(FILES / f"evaluations_v{version}.pt", weights_only=False)
    assert model.results.records == records and len(records) == 6
    known = [x["nmse"] for x in records if x["method"] == "closed"]
    again = objects.tested(model, data)[0].results
    assert_close([x["nmse"] for x in again.records if x["method"] == "closed"], known, 1e-5)
    assert again.values == [10, 20]


def test_a_training_saved_whole():
    model, data = torch.load(FILES / "evaluations_v3.pt", weights_only=False)["training"]
    assert_close(model.covariance(BLOCKS).channel, tg.GEVDCovariance()(BLOCKS).channel)
    now, new = (next(iter(x.val_dataloader())) for x in (data, objects.training()[1]))
    assert torch.equal(now.train.pilot, new.train.pilot)


def test_sionna_objects_saved_whole_by_the_third_release():
    stored = torch.load(FILES / "sionna_v3.pt", weights_only=False)
    assert torch.equal(stored["receiver"](stored["received"], 0.01), stored["bits"])
    assert torch.equal(stored["reception"].bits, stored["bits"]) and stored["reception"].crc_status.all()
    assert stored["neural_link"] == tg.sionna.NeuralRxLink(2) and stored["detector"].estimator is stored["estimator"]
    model, data = stored["link"]
    assert model.results.curve("ls", "bler")[0].tolist() == [1.0, 0.0]
    assert objects.tested(model, data)[0].results.curve("ls", "bler")[0].tolist() == [1.0, 0.0]


def test_every_path_in_the_tables_leads_to_a_class():
    for old, new in _stored.MOVED_CLASSES.items():
        assert _stored.find(old) is _stored.find(new)
    for new in _stored.MOVED_MODULES.values():
        import_module(f"torchgevd.{new}")
    for path in [*_stored.ADDED, *_stored._MIGRATIONS]:
        kind = _stored.find(path)
        assert f"{kind.__module__}.{kind.__name__}" == f"torchgevd.{path}"
        assert kind.__setstate__ is _stored.Stored.__setstate__, f"{path} would skip its migration."


@pytest.mark.parametrize("version", ["1", " 1", "1.0", 1.0])
def test_a_version_may_be_stored_as_text(version, tmp_path):
    stored = json.loads((FILES / "results_v1.json").read_text())
    (tmp_path / "x.json").write_text(json.dumps(stored | {"version": version}))
    assert Results.load(tmp_path / "x.json") == Results.load(FILES / "results_v1.json")


@pytest.mark.parametrize("kind", VERSIONS)
def test_only_a_later_version_asks_for_an_upgrade(kind):
    check_stamp(kind, stamp(kind) | {"version": str(VERSIONS[kind])})
    for later in (VERSIONS[kind] + 1, str(VERSIONS[kind] + 1)):
        with pytest.raises(ValueError, match="Upgrade torchgevd"):
            check_stamp(kind, stamp(kind) | {"version": later})
    for wrong in (None, "", "one", 0, -1, 1.5, "nan", "inf", [1], {}):
        with pytest.raises(ValueError, match="it needs a whole number from 1"):
            check_stamp(kind, stamp(kind) | {"version": wrong})
