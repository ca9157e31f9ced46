from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger

import torchgevd as tg
from tests.support import awkward, events
from torchgevd.lightning import ClosedForm, Evaluation, EvaluationData, KnownStatistics


class Whole(torch.nn.Module):
    """A user's own module, which gets all training blocks at once."""

    def forward(self, train, test):
        return tg.ChannelEstimator(tg.GEVDCovariance(2))(train, test)


def evaluate(data, logger=False, **flags):
    methods = {
        "gevd 2.0": tg.ChannelEstimator(tg.GEVDCovariance(2)),
        "own": Whole(),
        "angular": lambda array: tg.ChannelEstimator(tg.AngularCovariance(array)),
        "known": KnownStatistics(tg.MMSEFilter()),
        "fixed": ClosedForm("mmse", "fixed"),
    }
    model = Evaluation(methods, tg.MRCombiner())
    trainer = pl.Trainer(**{"accelerator": "cpu"} | flags, logger=logger, enable_progress_bar=False)
    return trainer.test(model, datamodule=data, verbose=False)[0], model.results


def sweep(**changes):
    return EvaluationData(awkward(), {"blocks": [20, 40, 80]}, **{"test_blocks": 30, "runs": 2} | changes)


def test_growing_statistics_equal_a_fit_on_all_blocks_and_are_logged(tmp_path):
    logger = TensorBoardLogger(tmp_path, name="", version="", default_hp_metric=False)
    metrics, results = evaluate(sweep(), logger)
    curve = results.curve("gevd 2.0")[0].tolist()
    assert curve == pytest.approx(results.curve("own")[0].tolist(), rel=1e-5) and len(set(curve)) == 3
    assert metrics["final_nmse/gevd 2.0"] == pytest.approx(curve[-1])

    own = events(tmp_path / "gevd 2.0")
    for points in (events(tmp_path).Scalars("nmse_vs_blocks/gevd 2.0"), own.Scalars("all_methods/nmse_vs_blocks")):
        assert [x.step for x in points] == [20, 40, 80] and [x.value for x in points] == pytest.approx(curve)
    assert len(own.Scalars("per_user/nmse_at_80_blocks")) == 3 and len(own.Scalars("all_methods/rate_vs_blocks")) == 3
    assert len(own.Scalars("spectrum/generalised_eigenvalues_at_80_blocks")) == 6
    assert {"custom_scalars__config__", "settings/blocks/text_summary"} <= set(events(tmp_path).Tags()["tensors"])


@pytest.mark.slow
def test_workers_and_precision_flags_do_not_change_the_results():
    expected = evaluate(sweep())[1].curve("angular")[0]
    for data, flags in (
        (sweep(workers=2), {}),
        (sweep(), {"precision": "64-true"}),
        (sweep(), {"precision": "bf16-true"}),
    ):
        assert evaluate(data, **flags)[1].curve("angular")[0] == pytest.approx(expected, rel=1e-5)
    assert evaluate(sweep(seed=1))[1].curve("angular")[0] != pytest.approx(expected, rel=1e-3)


def test_a_precision_flag_does_not_change_the_results():
    first, second = (evaluate(EvaluationData(awkward(), blocks=20, runs=1), precision=x)[1] for x in (32, "bf16-true"))
    assert first.per_user("angular", 20) == pytest.approx(second.per_user("angular", 20), rel=1e-5)


def test_an_estimator_of_the_other_kind_is_refused():
    wideband = tg.WidebandScenario(antennas=2, users=2, resource_blocks=2)
    for estimator, scenario in ((tg.ChannelEstimator(), wideband), (tg.ofdm.ChannelEstimator(), awkward())):
        trainer = pl.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
        with pytest.raises(ValueError, match=r"mine estimates from .*, and the scenario gives"):
            trainer.test(Evaluation({"mine": estimator}), EvaluationData(scenario, blocks=2, test_blocks=2))


@pytest.mark.parametrize("kind", [tg, tg.ofdm], ids=["narrowband", "wideband"])
def test_one_stage_alone_is_scored_as_its_estimator_on_3gpp_drops(kind):
    scenario = tg.Scenario if kind is tg else tg.WidebandScenario
    sizes = {"data_samples": 5} if kind is tg else {"resource_blocks": 1}
    filter, covariance, count = kind.LeastSquaresFilter(), kind.LikelihoodCovariance(), 30 if kind is tg else 2
    whole = {"a": kind.ChannelEstimator(filter=filter), "b": kind.ChannelEstimator(covariance=covariance)}
    model = Evaluation(whole | {"filter": filter, "covariance": covariance})
    drops = partial(scenario.three_gpp, "umi", users=2, cells=1, **sizes)
    data = EvaluationData(drops, {"antennas": [4]}, blocks=count, test_blocks=count, runs=1)
    scores = model.measure(next(iter(data.test_dataloader())))
    assert (scores["filter"], scores["covariance"]) == (scores["a"], scores["b"])
    assert sum(scores["b"]["nmse"]) < sum(scores["a"]["nmse"])


def test_a_function_of_ones_own_gets_the_sizes_that_suit_its_scenarios():
    data = EvaluationData(lambda generator, antennas: tg.WidebandScenario(antennas), {"antennas": [2, 4]})
    assert (data.blocks, data.test_blocks) == (4, 4)
    assert EvaluationData(lambda generator: awkward()).blocks == 300


def test_any_setting_can_be_swept_with_references():
    settings = {"users": 3, "pilots": 4, "data_samples": 4}
    results = evaluate(
        EvaluationData(sweep={"antennas": [4, 8]}, blocks=30, test_blocks=3000, runs=1, settings=settings)
    )[1]
    for method, schedule, tolerance in (("known", "random", 0.06), ("fixed", "fixed", 1e-9)):
        expected = [tg.Scenario.paper(antennas=n, schedule=schedule, **settings).nmse().mean().item() for n in (4, 8)]
        assert results.curve(method)[0].tolist() == pytest.approx(expected, rel=tolerance)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda():
    on_gpu = evaluate(sweep(), accelerator="cuda", devices=1)[1]
    assert on_gpu.curve("angular")[0] == pytest.approx(evaluate(sweep())[1].curve("angular")[0], rel=1e-4)
