"""The error that the filters state, against the error that they make."""

import pytest
import torch

import torchgevd as tg
from tests.cases import shuffled, slow
from tests.support import FILTERS, assert_close, awkward, build, draw, seed, stated_over_true
from tests.three_gpp import train_and_test

LINEAR = [name for name in FILTERS if name != "DataAidedFilter"]
CELL = tg.Scenario.paper(antennas=32, users=5)


@pytest.mark.parametrize("filter", LINEAR)
@pytest.mark.parametrize("changes", [{}, {"schedule": "fixed"}, {"activity": [0.4, 1.0, 0.7]}, {"rician_factor": 5.0}])
def test_known_statistics_give_the_true_error(filter, changes):
    scenario = awkward(placement="ring", data_samples=0, **changes)
    test = draw(scenario, 10_000)
    estimate = build(filter).posterior(test.blocks, scenario.covariances)
    assert stated_over_true(estimate, test).tolist() == pytest.approx([1] * 3, rel=0.06)


@pytest.mark.parametrize("filter", ["MMSEFilter", "ImprovedMMSEFilter"])
def test_the_error_covariance_is_that_of_each_kind_of_block(filter):
    scenario = awkward(placement="ring", data_samples=0)
    test = draw(scenario, 30_000)
    estimate, index = build(filter).posterior(test.blocks, scenario.covariances), test.blocks.pilot_index
    for collides in (False, True):
        chosen = ((index[:, 0] == index[:, 2]) == collides) & (index[:, 0] != index[:, 1])
        error = (estimate.channel - test.channel)[chosen, 0]
        assert_close(estimate[chosen][0].error_covariance()[0, 0], error.T @ error.conj() / len(error), 0.07)


def test_a_given_interference_is_the_one_in_the_stated_error():
    scenario = awkward(placement="ring", data_samples=0, schedule="fixed")
    known, test = scenario.covariances, draw(scenario, 10_000)
    by_hand = tg.Covariances(known.channel, known.background, interference=known.interference)
    assert_close(*(tg.MMSEFilter().posterior(test.blocks, x).error_variance for x in (by_hand, known)))


@pytest.mark.parametrize(
    "covariance", ["AutoCovariance", "AngularCovariance", "GEVDCovariance", slow("auto with array")]
)
def test_a_fit_on_100_blocks_states_its_error_within_35_percent(covariance):
    test = CELL.replace(data_samples=0).sample(2000, seed(9))
    estimates = [
        tg.ChannelEstimator(build(covariance, 32)).posterior(CELL.sample(100, seed(draw)).blocks, test.blocks)
        for draw in range(3)
    ]
    ratios = torch.stack([stated_over_true(estimate, test) for estimate in estimates])
    assert (ratios.mean(0) - 1).abs().max() <= 0.35


def test_the_error_of_the_fit_is_included_for_weak_users_on_3gpp_channels():
    _, train, test = train_and_test(("UMi", "panel", False), 100, drop=100)
    fit = shuffled(tg.AutoCovariance())(train)  # With the array found, the fit has little error to include.
    with_it, without = (
        stated_over_true(tg.ImprovedMMSEFilter().posterior(test.blocks, x), test)
        for x in (fit, tg.Covariances(fit.channel, fit.background))
    )
    assert without.min() < 0.65 <= with_it.min() and with_it.max() <= 1.35


@pytest.mark.parametrize("constellation", ["qpsk", slow("16qam")])
def test_the_data_aided_filter_states_its_error_within_50_percent_and_finds_the_symbols(constellation):
    scenario = tg.Scenario.paper(antennas=32, users=8, constellation=constellation)
    test = scenario.sample(600, seed(0))
    estimate = tg.DataAidedFilter(constellation).posterior(test.blocks, scenario.covariances)
    assert (stated_over_true(estimate, test) - 1).abs().max() <= 0.5
    pilots_alone = tg.ImprovedMMSEFilter().posterior(test.blocks, scenario.covariances)
    linear = tg.MMSECombiner()(test.blocks, scenario.covariances, pilots_alone).conj() @ test.blocks.data
    assert pilots_alone.symbols is None
    assert (estimate.symbols - test.symbols).abs().square().mean() < (linear - test.symbols).abs().square().mean()


def test_the_diagnosis_and_the_combiner_use_the_stated_error():
    scenario = awkward()
    blocks, known = draw(scenario, 50).blocks, scenario.covariances
    estimate = tg.ImprovedMMSEFilter().posterior(blocks, known)
    energy = known.channel.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    assert_close(tg.diagnose(blocks, known).predicted_nmse, estimate.error_variance.sum(-1).mean(0) / energy)
    gains = (estimate.channel * blocks.power.sqrt()[:, None]).mT
    rest = known.background + (blocks.power[:, None, None] * estimate.error_covariance()).sum(1)
    assert_close(tg.MMSECombiner()(blocks, known, estimate), torch.linalg.solve(gains @ gains.mH + rest, gains).mT)


@pytest.mark.parametrize("schedule", ["random", "fixed"])
@pytest.mark.parametrize("power_shape", [(1, 3), (8, 3)])
def test_the_summed_error_is_that_of_the_error_covariances(schedule, power_shape):
    scenario = awkward(schedule=schedule)
    estimate = tg.ImprovedMMSEFilter().posterior(draw(scenario, 8).blocks, scenario.covariances)
    assert estimate.has_constant_error == (schedule == "fixed")
    power = torch.rand(power_shape, dtype=torch.float64, generator=seed(0))
    for x in (estimate, tg.Estimate(estimate.channel, estimate.error_variance)):
        summed = x.summed_error(power)
        assert len(summed) == (len(power) if x.has_constant_error else 8)
        assert_close(summed.expand(8, 6, 6), (power[..., None, None] * x.error_covariance()).sum(1))


def test_least_squares_runs_no_fit():
    class Refusing(torch.nn.Module):
        def forward(self, blocks):
            raise AssertionError

    blocks, filter = draw(awkward(), 10).blocks, tg.LeastSquaresFilter()
    assert torch.equal(tg.ChannelEstimator(Refusing(), filter)(blocks), filter(blocks))


def test_a_fit_on_the_array_states_the_error_of_weak_users_on_3gpp_channels():
    _, train, test = train_and_test(("UMi", "panel", False), 100, drop=100)
    fit = tg.AutoCovariance()(train)
    with_it, without = (
        stated_over_true(tg.ImprovedMMSEFilter().posterior(test.blocks, x), test)
        for x in (fit, tg.Covariances(fit.channel, fit.background))
    )
    assert without.min() < 0.8 <= with_it.min() and with_it.max() <= 1.2
