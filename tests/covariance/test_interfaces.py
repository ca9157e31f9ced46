import logging
from functools import cache

import pytest
import torch

import torchgevd as tg
from scripts.benchmarks import constants, symbols
from tests.cases import tuned
from tests.support import assert_close, awkward, changed, draw, normal, seed, stacked
from torchgevd.covariance.learned import PRETRAINED
from torchgevd.covariance.shared.angular_grid import AngularGrid
from torchgevd.covariance.shared.tuning import AngularTuning

JOINT = [tg.LikelihoodCovariance(), tg.AngularCovariance(tg.LinearArray(6)), tg.AutoCovariance()]


@pytest.mark.parametrize(
    ("estimator", "schedule"),
    [(x, "two users always together") for x in JOINT] + [(x, "a shuffle of P users over P pilots") for x in JOINT[:2]],
)
def test_a_schedule_that_hides_the_users_is_an_error(estimator, schedule):
    blocks = draw(awkward(users=4, power=1.0), 40).blocks
    shuffle = torch.rand(40, 4, generator=seed(0)).argsort(-1)
    with pytest.raises(ValueError, match=r"pilot_index.*cannot be told apart"):
        estimator(changed(blocks, pilot_index=blocks.pilot_index[:, [0, 0, 2, 3]] if "two" in schedule else shuffle))


@pytest.mark.parametrize("kind", [tg.AngularCovariance, tg.AutoCovariance])
def test_an_array_of_the_wrong_size_is_an_error(kind):
    with pytest.raises(ValueError, match="with 8 antennas; it needs N = 6"):
        kind(tg.PlanarArray(2, 2, 2))(draw(awkward(), 20).blocks)
    with pytest.raises(ValueError, match="array is 6"):
        kind(6)


def test_the_remedy_for_fixed_pilots_works():
    blocks = draw(tg.Scenario.paper(antennas=4, users=4, pilots=4, schedule="fixed"), 30).blocks
    with pytest.raises(ValueError, match="use AutoCovariance or LeastSquaresFilter"):
        tg.LikelihoodCovariance()(blocks)
    assert torch.equal(tg.ChannelEstimator(filter=tg.LeastSquaresFilter())(blocks), tg.LeastSquaresFilter()(blocks))


def test_auto_tells_what_it_chose(caplog):
    scenario = tg.Scenario.paper(antennas=32, users=5)
    with caplog.at_level(logging.INFO, "torchgevd"):
        fit = tg.AutoCovariance(scenario.array)(draw(scenario, 40).blocks)
    assert sum(fit.weights.values()).tolist() == [1] * 5 and fit.weights["angular"].mean() > 0.7
    assert "angular" in repr(fit) and repr(fit) in caplog.text


def test_a_panel_has_a_grid_whose_two_directions_are_adjoint():
    grid, root = (
        AngularGrid(tg.PlanarArray(2, 3, 2), torch.device("cpu"), AngularTuning()),
        normal(1, 12, 12, generator=seed(0)),
    )
    power = grid.periodogram(root @ root.mH)
    spectrum = torch.rand(power.shape, dtype=torch.float64, generator=seed(1))
    assert_close((grid.covariance(spectrum) @ root @ root.mH)[0].trace().real, (spectrum * power).sum())
    assert_close(grid.covariance(torch.ones_like(power))[0] / power.numel(), torch.eye(12))


def test_gradcheck_on_a_panel_and_through_the_calibration():
    for settings in ({"array": tg.PlanarArray(2, 2, 2), "clusters": 2}, {"antennas": 8, "phase_error": 60.0}):
        scenario = tg.Scenario.paper(users=3, cells=1, pilots=3, data_samples=4, gain_db=10.0, **settings)
        blocks, estimator = draw(scenario, 30).blocks, tg.AngularCovariance(scenario.array)
        assert torch.autograd.gradcheck(
            lambda pilot, b=blocks, e=estimator: e(changed(b, pilot=pilot)).channel,
            blocks.pilot.requires_grad_(),
            fast_mode=True,
        )


def test_held_out_likelihood_ranks_the_estimators():
    scenario = tg.Scenario.paper(antennas=32, users=5)
    train, test = draw(scenario, 60).blocks, draw(scenario, 200, 1).blocks
    estimators = tg.AngularCovariance(scenario.array), tg.LikelihoodCovariance(), tg.GEVDCovariance(10)
    scores = [tg.negative_log_likelihood(test, fit) for fit in (scenario.covariances, *(e(train) for e in estimators))]
    assert scores == sorted(scores)


_MODULES = constants.ESTIMATORS | {
    "fit": lambda array: tg.DataAidedCovariance(),
    "interferer": lambda array: tg.AutoCovariance(),
}
_SPECIAL = {"interferer_level": "interferer"}


@cache
def _blocks_that_need_every_constant(interferer):
    settings = {"antennas": 8, "users": 3, "pilots": 4, "data_samples": 20}
    hard = {"gain_range_db": 40.0, "gain_db": -15.0, "jammer_db": 30.0, "phase_error": 10.0}
    cases = [{"interferer_db": 25.0}] if interferer else [{"gain_range_db": 40.0}, hard, {"gain_db": -10.0}, {}]
    return stacked(draw(tg.Scenario.paper(**settings, **case), 24).blocks for case in cases)


@cache
def _tuned_output(estimator, *changes):
    blocks, array = _blocks_that_need_every_constant(estimator == "interferer"), tg.LinearArray(8)
    if estimator == "filter":
        return tuned(tg.DataAidedFilter(), dict(changes))(blocks, tg.GEVDCovariance()(blocks))
    fit = tuned(_MODULES[estimator](array), dict(changes))(blocks)
    return fit.channel + fit.background[:, None]


@pytest.mark.parametrize(
    ("name", "value", "estimator"),
    [
        *(
            (name, value, _SPECIAL.get(name, kind))
            for name, value, kind in constants.CHANGES + constants.FOR_SINGLE_USERS
        ),
        *((name, value, "fit") for name, value in symbols.CHANGES if name.startswith("data_aided")),
        *(
            (name.partition(".")[2], value, "filter")
            for name, value in symbols.CHANGES
            if name.startswith("separation")
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::torchgevd.EstimationWarning")
def test_each_setting_that_a_benchmark_varies_reaches_its_estimator(name, value, estimator):
    assert not torch.equal(_tuned_output(estimator, (name, value)), _tuned_output(estimator))


def test_untrained_learned_equals_the_rank_free_rule():
    blocks = draw(awkward(), 10).blocks
    learned, rule = tg.LearnedCovariance()(blocks), tg.GEVDCovariance()(blocks)
    assert_close(learned.channel, rule.channel, 1e-12)
    assert_close(learned.background, rule.background, 1e-12)
    assert PRETRAINED.stat().st_size < 200_000


def test_gradients_reach_the_learned_weights():
    model, blocks = tg.LearnedCovariance.pretrained().double(), draw(awkward(), 10).blocks
    names, weights = zip(*model.named_parameters(), strict=True)

    def fit(*weights):
        result = torch.func.functional_call(model, dict(zip(names, weights, strict=True)), blocks)
        return result.channel, result.background

    assert torch.autograd.gradcheck(fit, weights, fast_mode=True)


def test_weights_that_do_not_fit(tmp_path):
    path, good = tmp_path / "weights.pt", torch.load(PRETRAINED)
    cases = {
        "does not fit": good | {"state_dict": good["state_dict"] | {"biases.1": torch.zeros(3)}},
        "needs weights saved by torchgevd": torch.nn.Linear(2, 2).state_dict(),
        "version 99.*Upgrade": good | {"version": 99},
        "damaged or not a checkpoint": torch.nn.Linear(2, 2),
    }
    with pytest.raises(ValueError, match="does not exist"):
        tg.LearnedCovariance.load(path)
    for message, stored in cases.items():
        torch.save(stored, path)
        with pytest.raises(ValueError, match=message):
            tg.LearnedCovariance.load(path)
