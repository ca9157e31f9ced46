"""The default fit finds its array, serves the cell edge, and takes orthogonal pilots."""

import pytest
import torch

import torchgevd as tg
from tests.cases import edge_rates, shuffled, slow, worst_tenth
from tests.support import assert_close, changed, error_of, mean_errors, paper, seed, stacked, stated_over_true, warned

QUADRIGA = ("polarization", "row", "column")
ARRAYS = [tg.LinearArray(12), tg.PlanarArray(3, 4), tg.PlanarArray(2, 4, 2), tg.PlanarArray(4, 2, 2, order=QUADRIGA)]


def blocks_on(array, **settings):
    settings = {"users": 4, "clusters": 2, "spread": 15.0, "data_samples": 0} | settings
    return tg.Scenario.paper(array=array, **settings).sample(60, seed(0)).blocks


@pytest.mark.parametrize("array", ARRAYS, ids=repr)
def test_the_array_is_found_and_used_as_if_it_was_given(array):
    blocks = blocks_on(array)
    fit = tg.AutoCovariance()(blocks)
    assert fit.found_array == array and repr(array) in repr(fit)
    assert_close(fit.channel, tg.AutoCovariance(array)(blocks).channel)
    order = torch.randperm(array.antennas, generator=seed(0))
    assert tg.AutoCovariance()(changed(blocks, lambda x: x[:, order])).found_array is None


@pytest.mark.filterwarnings("ignore:dead_antennas")
@pytest.mark.parametrize(
    ("array", "settings", "dead"),
    [(tg.LinearArray(16), {"phase_error": 180.0}, []), (ARRAYS[2], {"jammer_db": 50.0}, []), (ARRAYS[2], {}, [5])],
    ids=["phases", "jammer", "dead antenna"],
)
def test_faults_do_not_hide_the_array(array, settings, dead):
    blocks = changed(blocks_on(array, **settings), lambda x: x.index_fill(1, torch.tensor(dead).long(), 0))
    assert tg.AutoCovariance()(blocks).found_array == array


def test_white_channels_show_no_array():
    scenario = tg.Scenario(torch.eye(16).expand(3, 16, 16), pilots=4, data_samples=0)
    assert [tg.AutoCovariance()(scenario.sample(40, seed(x)).blocks).found_array for x in range(3)] == [None] * 3


def test_the_papers_best_nmse_from_30_blocks():
    found, not_found = mean_errors(paper(), [tg.AutoCovariance(), shuffled(tg.AutoCovariance())], 30, 1)
    assert found < 0.151 and not_found < 0.45


@pytest.mark.parametrize(
    "estimator",
    [
        tg.GEVDCovariance(),
        tg.GEVDCovariance(8),
        tg.SubtractionCovariance(),
        tg.LikelihoodCovariance(),
        tg.AutoCovariance(),
    ],
    ids=repr,
)
def test_orthogonal_pilots_lose_no_user_beside_a_strong_one(estimator):
    scenario = tg.Scenario.paper(antennas=16, users=4, gain_range_db=40.0, schedule="orthogonal", data_samples=10)
    fit, warnings = warned(estimator, scenario.sample(500, seed(0)).blocks)
    test = scenario.sample(100, seed(1))
    known = error_of(scenario.covariances, test)
    assert not warnings and (error_of(fit, test) < 1.6 * known).all()
    assert_close(error_of(fit, test, tg.MMSEFilter()), error_of(fit, test), 1e-3)


@pytest.mark.parametrize(
    ("estimator", "limit"),
    [(tg.GEVDCovariance(), 0.4), (tg.LikelihoodCovariance(), 0.4), (tg.AutoCovariance(), 0.2)],
    ids=repr,
)
def test_orthogonal_pilots_with_fewer_idle_slots_than_antennas(estimator, limit):
    scenario = tg.Scenario.paper(antennas=32, users=8, pilots=9, schedule="orthogonal", data_samples=10)
    test, fit = scenario.sample(100, seed(1)), estimator(scenario.sample(15, seed(0)).blocks)
    estimate = tg.ImprovedMMSEFilter().posterior(test.blocks, fit)
    assert tg.nmse(estimate, test.channel).mean() < limit and stated_over_true(estimate, test).min() > 0.4


def test_the_likelihood_fit_leaves_other_cells_out_of_weak_users_on_orthogonal_pilots():
    scenario = tg.Scenario.paper(antennas=32, users=8, pilots=9, schedule="orthogonal", gain_db=-15.0, data_samples=10)
    likelihood, gevd = mean_errors(scenario, [tg.LikelihoodCovariance(), tg.GEVDCovariance()], 60, 1, 100)
    assert likelihood < gevd


def test_a_user_whose_slots_look_like_noise_keeps_an_estimate_and_states_an_error():
    scenario = tg.Scenario(torch.full((6, 1, 1), 0.02), pilots=7, schedule="orthogonal", data_samples=0)
    test = scenario.sample(100, seed(1))
    fit, warnings = warned(tg.AutoCovariance(), scenario.sample(20, seed(0)).blocks)
    estimate = tg.ImprovedMMSEFilter().posterior(test.blocks, fit)
    assert "weak_users" in warnings and estimate.channel.all() and stated_over_true(estimate, test).min() > 0.5


def test_one_antenna_keeps_the_users_whom_it_hears_clearly():
    scenario = tg.Scenario(torch.full((8, 1, 1), 3.0), pilots=9, schedule="orthogonal", data_samples=0)
    fits = tg.AutoCovariance()(stacked(scenario.sample(20, seed(x)).blocks for x in range(40)))
    assert fits.weights["zero"].max() < 0.1


def test_a_strong_user_of_another_cell_is_found_with_one_idle_pilot():
    settings = {"antennas": 32, "users": 8, "gain_range_db": 30.0, "interferer_db": 45.0, "schedule": "orthogonal"}
    scenario = tg.Scenario.paper(generator=seed(0), **settings)
    fit = tg.AutoCovariance()(scenario.sample(60, seed(2)).blocks)  # It is on only three of these idle slots.
    assert error_of(fit, scenario.sample(50, seed(1))).max() < 1.05


@pytest.mark.filterwarnings("ignore:weak_users")
@pytest.mark.parametrize(
    ("schedule", "settings"),
    [("orthogonal", {"cells": 4, "antennas": 24}), slow("random", {}), slow("orthogonal", {})],
    ids=str,
)
def test_the_cell_edge_keeps_its_rate(schedule, settings):
    known, learnt = edge_rates([tg.AutoCovariance()], schedule, **settings)
    assert learnt.min() > 0.01 and worst_tenth(learnt) > 0.7 * worst_tenth(known)


@pytest.mark.parametrize("jammer_db", [None, 70.0])
def test_single_precision_gives_the_fit_of_double_precision(jammer_db):
    blocks = tg.Scenario.paper(antennas=48, users=3, data_samples=0, jammer_db=jammer_db).sample(40, seed(0)).blocks
    single, double = (tg.AutoCovariance()(x).channel for x in (blocks, blocks.to(torch.complex128)))
    assert_close(single, double, 1e-4)
