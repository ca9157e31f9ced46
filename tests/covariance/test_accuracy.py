"""The accuracy targets: mean NMSE with the improved filter, on unseen blocks."""

from functools import partial
from itertools import product

import pytest
import torch

import torchgevd as tg
from tests.cases import GRID, HELD_OUT, grid_errors, learned_ratio, shuffled, slow
from tests.support import error_of, mean_errors, paper, seed
from torchgevd.lightning.episodes import ARRAYS, SPREADS
from torchgevd.linalg.basics import trace

LINE = tg.LinearArray(100)
SMALL = {"antennas": 32, "users": 5}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "blocks", "most"),
    [
        (tg.LikelihoodCovariance(), 100, 0.29),
        (tg.LikelihoodCovariance(), 300, 0.205),
        (tg.AngularCovariance(LINE), 30, 0.155),
        (tg.AngularCovariance(LINE), 100, 0.145),
    ],
)
def test_the_joint_fits_at_the_papers_size(estimator, blocks, most):
    assert mean_errors(paper(), [estimator], blocks, 2, 200)[0] <= most


def test_the_joint_fits_close_the_gap_between_their_start_and_known_statistics():
    scenario = tg.Scenario.paper(**SMALL)
    fits = [tg.GEVDCovariance(), tg.LikelihoodCovariance(), tg.AngularCovariance(scenario.array)]
    known, start, likelihood, angular = mean_errors(scenario, [lambda _: scenario.covariances, *fits], 100, 3)
    assert likelihood - known < 0.65 * (start - known) and angular - known < 0.1 * (start - known)


@pytest.mark.slow
@pytest.mark.parametrize(("blocks", "most"), [(100, 0.37), (300, 0.255)])
def test_rank_free_against_fixed_ranks(blocks, most):
    rank_free, *fixed = mean_errors(paper(), [tg.GEVDCovariance(rank) for rank in (None, 20, 30, 60)], blocks, 3)
    assert rank_free <= min(most, 1.05 * min(fixed))


@pytest.mark.parametrize("spread", [2.0, slow(60.0)])
def test_rank_free_at_other_spreads(spread):
    scenario = tg.Scenario.paper(antennas=32, users=5, spread=spread)
    rank_free, *fixed = mean_errors(scenario, [tg.GEVDCovariance(rank) for rank in (None, 2, 4, 8, 16, 32)], 100, 3)
    assert rank_free <= 1.05 * min(fixed) and rank_free < scenario.nmse("improved").mean() + 0.2


SLIGHTLY_WORSE = pytest.mark.xfail(strict=True, reason="With so narrow a spread, one step is 2% better than 30.")


@pytest.mark.parametrize(
    ("name", "angular"),
    [
        ("spread 2°", True),
        ("none", False),
        *(slow(name, True) for name in ("none", "line of sight")),
        slow("line of sight", False),
        pytest.param("spread 2°", False, marks=[SLIGHTLY_WORSE, pytest.mark.slow]),
    ],
)
def test_more_steps_do_not_make_the_joint_fits_worse(name, angular):
    scenario = tg.Scenario.paper(**GRID[name])
    make = partial(tg.AngularCovariance, scenario.array) if angular else tg.LikelihoodCovariance
    start, one, default, many = mean_errors(scenario, [tg.GEVDCovariance(), make(1), make(), make(30)], 60, 1)
    assert one < 0.9 * start
    assert many <= 1.01 * one and many == pytest.approx(default, rel=0.03)


@pytest.mark.parametrize(
    ("degrees", "settings"), [(30.0, SMALL), (180.0, SMALL), slow(30.0, {}), slow(180.0, {})], ids=str
)
def test_angular_finds_the_antenna_phases(degrees, settings):
    scenario = tg.Scenario.paper(phase_error=degrees, **settings)
    estimators = [tg.AngularCovariance(scenario.array, calibrate=x) for x in (True, False)]
    known, calibrated, naive = mean_errors(scenario, [lambda _: scenario.covariances, *estimators], 300, 1)
    assert calibrated <= 1.1 * known and naive > 1.25 * known


@pytest.mark.parametrize(("antennas", "blocks"), [(24, 15), slow(48, 15), slow(48, 150)])
def test_auto_is_near_the_best_also_with_the_wrong_array(antennas, blocks):
    scenario = tg.Scenario.paper(antennas=antennas, users=6)
    autos = [tg.AutoCovariance(scenario.array), *(shuffled(tg.AutoCovariance(x)) for x in (None, scenario.array))]
    others = [tg.AngularCovariance(scenario.array), tg.LikelihoodCovariance(), tg.GEVDCovariance()]
    right, none, wrong, angular, *free = mean_errors(scenario, autos + others, blocks, 2)
    assert right <= 1.05 * min(angular, *free) and max(none, wrong) <= 1.05 * min(free)
    assert right < 1.3 * scenario.nmse("improved").mean() and none < 0.5


QUICK = ("none", "40 users, 4 pilots, 8 antennas", "random drops, 8 dB shadowing", "the panel, users 40 dB apart")


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in GRID if name != "256 antennas"])
@pytest.mark.filterwarnings("ignore:weak_users")
def test_auto_in_the_grid(name):
    least_squares, free, with_array, known = grid_errors(GRID[name], 60, draw=0)
    for errors, factor in ((free, 2), (with_array, 1.35)):
        assert errors.mean() <= min(factor * known.mean(), least_squares.mean()) and errors.max() <= 1.05
        # In the hardest case even known statistics give 0.75, and so the factor alone would let zeros pass.
        assert 1 - errors.mean() >= 0.1 * (1 - known.mean())


def test_auto_fades_a_user_that_cannot_be_heard_but_never_to_zero():
    scenario = tg.Scenario.paper(antennas=32, users=5, power=[1e-4, 1, 1, 1, 1])
    for draw in range(3):
        train, test = scenario.sample(200, seed(draw)), scenario.sample(100, seed(9))
        with pytest.warns(tg.EstimationWarning, match="weak_users"):
            fit = tg.AutoCovariance()(train.blocks)
        assert 0.98 < fit.weights["zero"][0] < 1 and not fit.weights["zero"][1:].any() and fit.channel[0].any()
        assert error_of(fit, test)[0] < 1.01 < error_of(tg.LikelihoodCovariance()(train.blocks), test)[0]


@pytest.mark.parametrize(
    ("decibels", "azimuth"),
    [
        (pytest.param if case == (70.0, -40.0) else slow)(*case)
        for case in product((0.0, 10.0, 20.0, 30.0, 70.0), (25.0, -40.0))
    ],
)
def test_beside_a_jammer(decibels, azimuth):
    scenario = tg.Scenario.paper(antennas=32, users=5, jammer_db=decibels, jammer_azimuth=azimuth)
    estimators = [
        tg.GEVDCovariance(),
        tg.LikelihoodCovariance(),
        tg.AutoCovariance(),
        tg.AutoCovariance(scenario.array),
    ]
    known, *errors = mean_errors(scenario, [lambda _: scenario.covariances, *estimators], 400, 2)
    assert max(errors) <= 1.5 * known


def test_a_jammer_with_no_direction_and_the_option_for_a_given_rank():
    signature = torch.randn(32, dtype=torch.complex128, generator=seed(0))
    scenario = tg.Scenario.paper(
        antennas=32, users=5, noise=torch.eye(32) + 1e4 * torch.outer(signature, signature.conj())
    )
    estimators = [
        lambda _: scenario.covariances,
        tg.AngularCovariance(scenario.array),
        tg.GEVDCovariance(10, protect=True),
        tg.GEVDCovariance(10),
    ]
    known, angular, protected, papers = mean_errors(scenario, estimators, 400, 2)
    assert angular < 1.1 * known and protected < 2 * known and papers > 1


@pytest.mark.parametrize("estimator", [tg.LikelihoodCovariance(), tg.AngularCovariance(tg.LinearArray(48))])
def test_a_wide_user_40_db_stronger_stays_out_of_the_others(estimator):
    scenario = tg.Scenario.paper(antennas=48, users=4, pilots=6, spread=50.0, gain_range_db=40.0)
    for draw in range(3):
        fit = estimator(scenario.sample(100, seed(draw)).blocks)
        assert trace(fit.background) < 2 * trace(scenario.covariances.background)
        assert error_of(fit, scenario.sample(100, seed(9))).max() < 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:weak_users")
def test_auto_keeps_the_users_of_a_crowded_cell():
    scenario = tg.Scenario.paper(antennas=32, users=40)
    assert mean_errors(scenario, [tg.AutoCovariance(scenario.array)], 60, 2)[0] < 0.6


def test_the_held_out_scenarios_are_not_trained_on():
    for settings in HELD_OUT.values():
        array = settings.get("array") or tg.LinearArray(settings.get("antennas", 100))
        assert array not in ARRAYS and settings.get("spread", 10.0) not in SPREADS


def test_angular_has_the_power_of_users_at_the_ends_of_the_line():
    scenario = tg.Scenario.paper(antennas=32, data_samples=10)
    fit = tg.AngularCovariance(scenario.array)(scenario.sample(3000, seed(0)).blocks)
    assert (trace(fit.channel) / trace(scenario.covariances.channel)).tolist() == pytest.approx([1] * 10, abs=0.06)


@pytest.mark.slow
def test_the_regularizer_from_the_data_helps_subtraction():
    train, test = paper().sample(500, seed(0)).blocks, paper().sample(100, seed(1))
    plain, loaded = (error_of(tg.SubtractionCovariance(x)(train), test, tg.MMSEFilter()).mean() for x in (None, "auto"))
    assert loaded < 0.35 * plain and loaded < 0.5


def test_the_pretrained_estimator_beats_the_rule_that_it_corrects():
    assert learned_ratio(HELD_OUT["32 antennas, 5 users"], 1, 3) <= 0.92


@pytest.mark.slow
def test_the_pretrained_estimator_on_held_out_scenarios():
    names = [name for name in HELD_OUT if HELD_OUT[name].get("antennas", 100) not in (100, 128)]
    at_n = torch.tensor([learned_ratio(HELD_OUT[name], 1, 3) for name in names])
    elsewhere = torch.tensor([learned_ratio(HELD_OUT[name], load, 2) for name in names for load in (0.5, 8)])
    assert at_n.mean() <= 0.92 and at_n.max() <= 0.97 and elsewhere.max() <= 1.02
