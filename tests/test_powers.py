"""Powers that change after a fit, from block to block, and between pilot and data."""

import pytest
import torch

import torchgevd as tg
from tests.cases import slow, sweep
from tests.support import (
    COVARIANCES,
    DOUBLE,
    FILTERS,
    assert_close,
    awkward,
    build,
    changed,
    draw,
    error_of,
    seed,
    stacked,
    stated_over_true,
)

CELL = tg.Scenario.paper(antennas=16, users=4, data_samples=40)


def swinging(blocks, users, number=0):
    """Powers (T, K) spread evenly over 10 dB."""
    return 10 ** (torch.rand(blocks, users, dtype=torch.float64, generator=seed(number)) - 0.5)


@pytest.mark.parametrize("covariance", ["rank 2", "GEVDCovariance", "AutoCovariance"])
@pytest.mark.parametrize("factor", [100, 0.01])
def test_the_mmse_filter_follows_powers_that_changed_after_the_fit(covariance, factor):
    fit = build(covariance)(draw(CELL, 300).blocks)
    test = draw(CELL.replace(power=[1, factor, factor, factor]), 50, 1).blocks
    assert_close(tg.MMSEFilter()(test, fit), tg.MMSEFilter()(test, tg.Covariances(fit.channel, fit.background)))


@pytest.mark.parametrize("changes", [{"schedule": "fixed", "pilots": 2, "codebook": None}, {"activity": 0.5}])
def test_known_statistics_follow_the_powers_too(changes):
    before, after = awkward(**changes), awkward(power=[9, 0.1, 50], **changes)
    blocks = draw(after, 10).blocks
    assert_close(tg.MMSEFilter()(blocks, before.covariances), tg.MMSEFilter()(blocks, after.covariances))


@pytest.mark.parametrize("filter", [name for name in FILTERS if name != "DataAidedFilter"])
def test_powers_for_each_block_equal_filtering_each_block_alone(filter):
    scenario, power = awkward(activity=0.8), swinging(6, 3)
    fit, blocks = (
        tg.GEVDCovariance(2)(draw(scenario, 60).blocks),
        scenario.sample(6, seed(1), dtype=DOUBLE, power=power).blocks,
    )
    together = build(filter).posterior(blocks, fit)
    for t in range(6):
        alone = build(filter).posterior(changed(blocks[t], power=power[t]), fit)
        assert_close(together.channel[t], alone.channel[0])
        assert_close(together.error_variance[t], alone.error_variance[0])


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_constant_powers_written_for_each_block_change_nothing(covariance):
    blocks, estimator = draw(awkward(), 30).blocks, tg.ChannelEstimator(build(covariance, 6), tg.DataAidedFilter())
    written_out = changed(blocks, power=blocks.power.expand(30, 3), data_power=blocks.power)
    assert_close(estimator(written_out), estimator(blocks), 1e-7)


@pytest.mark.parametrize(
    ("covariance", "case"),
    sweep(
        ["LikelihoodCovariance", "GEVDCovariance", "auto with array"], ["for each block", "louder data", "quieter data"]
    ),
)
def test_fits_are_as_good_at_such_powers(covariance, case):
    scenario = CELL.replace(data_power={"louder data": [10, 10, 3, 1], "quieter data": 0.1}.get(case))
    train = scenario.sample(1000, seed(0), power=swinging(1000, 4) if case == "for each block" else None)
    test, estimator = CELL.sample(500, seed(1)), build(covariance, 16)
    plain = error_of(estimator(CELL.sample(1000, seed(0)).blocks), test)
    assert (error_of(estimator(train.blocks), test) < 1.15 * plain).all()
    assert plain.mean() < 1.2 * error_of(CELL.covariances, test).mean()


def test_the_data_aided_filter_and_the_rates_use_the_power_of_the_data():
    scenario = CELL.replace(data_power=[4, 2, 0.5, 1])
    test, known = scenario.sample(4000, seed(0)), scenario.covariances
    assert (error_of(known, test.at[:400], tg.DataAidedFilter()) < error_of(known, test.at[:400])).all()
    rates = tg.spectral_efficiency(tg.MMSEFilter()(test.blocks, known), test)
    assert rates.tolist() == pytest.approx(scenario.spectral_efficiency().tolist(), rel=0.05)
    assert (rates / CELL.spectral_efficiency())[0] > 1.1


def test_the_stated_error_holds_at_powers_for_each_block():
    test = CELL.sample(3000, seed(0), power=swinging(3000, 4))
    ratio = stated_over_true(tg.ImprovedMMSEFilter().posterior(test.blocks, CELL.covariances), test)
    assert ratio.tolist() == pytest.approx([1] * 4, rel=0.1)


@pytest.mark.parametrize("filter", [slow("MMSEFilter"), "ImprovedMMSEFilter", slow("DataAidedFilter")])
def test_gradients_reach_the_power_of_each_block(filter):
    scenario, estimator = awkward(antennas=4), tg.ChannelEstimator(filter=build(filter))

    def loss(power):
        sample = scenario.sample(24, seed(0), dtype=DOUBLE, power=power)
        estimate = estimator.posterior(sample.blocks)
        return tg.spectral_efficiency(tg.MMSECombiner()(sample.blocks, scenario.covariances, estimate), sample)

    assert torch.autograd.gradcheck(loss, swinging(24, 3).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_such_powers_are_joined_sliced_and_stored(ending, tmp_path):
    first, second = draw(awkward(), 10).blocks, draw(awkward(power=2.0, data_power=3.0), 6).blocks
    joined = tg.Blocks.cat([first, second])
    assert torch.equal(joined.power[9], first.power) and joined[10:].data_power.tolist() == [[3] * 3] * 6
    batch = stacked([joined, draw(awkward(), 16).blocks])
    tg.io.write_blocks(tmp_path / f"x.{ending}", batch)
    with tg.io.Recording(tmp_path / f"x.{ending}") as recording:
        read = recording.read(8, 12)
    assert torch.equal(read.power, batch.power[:, 8:12]) and torch.equal(read.data_power, batch[8:12].data_power)
