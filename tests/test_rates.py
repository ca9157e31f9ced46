import pytest
import torch

import torchgevd as tg
from tests.support import COMBINERS, assert_close, awkward, build, changed, draw, stacked


def rates(combiner, sample, covariances, filter=None):
    estimate = (filter or tg.MMSEFilter())(sample.blocks, covariances)
    return tg.spectral_efficiency(combiner(sample.blocks, covariances, estimate), sample)


@pytest.mark.parametrize(
    "changes",
    [{"activity": [0.4, 1.0, 0.7]}, *(pytest.param(x, marks=pytest.mark.slow) for x in ({}, {"schedule": "fixed"}))],
)
def test_the_simulated_mr_rate_matches_the_closed_form(changes):
    scenario = awkward(placement="ring", data_samples=2, **changes)
    runs = torch.stack([rates(tg.MRCombiner(), draw(scenario, 10_000, i), scenario.covariances) for i in range(16)])
    error = runs.std(0) / 4
    assert ((runs.mean(0) - scenario.spectral_efficiency()).abs() < 4 * error).all() and (
        error < 0.01 * runs.mean(0)
    ).all()


def test_the_pilot_overhead_is_counted():
    short, long = (awkward(data_samples=samples).spectral_efficiency() for samples in (4, 12))
    assert_close(short / long, torch.full((3,), (4 / 8) / (12 / 16), dtype=torch.float64))


def test_the_combiners_match_their_formulas():
    blocks, known = draw(awkward(), 3).blocks, awkward().covariances
    estimate = tg.MMSEFilter()(blocks, known)
    gains, power = (estimate * blocks.power.sqrt()[:, None]).mT, blocks.power[:, None, None] * known.channel
    error = power - 4 * power @ torch.linalg.solve(known.background + power.sum(0) + 3 * power, power)
    rests = {
        tg.MMSECombiner: known.background + error.sum(0),
        tg.RZFCombiner: known.background.trace() / 6 * torch.eye(6).double(),
    }
    for kind, rest in rests.items():
        assert_close(kind()(blocks, known, estimate), torch.linalg.solve(gains @ gains.mH + rest, gains).mT)


def test_better_combiners_and_estimates_give_higher_rates():
    scenario = tg.Scenario.paper(antennas=32, users=6)
    test, known, poor = draw(scenario, 1000), scenario.covariances, tg.GEVDCovariance(10)(draw(scenario, 30, 1).blocks)
    mr, rzf, mmse = (rates(kind(), test, known).mean() for kind in (tg.MRCombiner, tg.RZFCombiner, tg.MMSECombiner))
    assert mr < rzf < mmse and rates(tg.MMSECombiner(), test, poor).mean() < mmse


@pytest.mark.parametrize("name", COMBINERS)
def test_rates_are_batched_and_differentiable(name):
    samples, known = [draw(awkward(activity=0.8), 12, i) for i in range(2)], awkward().covariances
    assert_close(rates(build(name), stacked(samples), known)[1], rates(build(name), samples[1], known))

    def through_everything(power):
        sample = draw(awkward(power=power), 20)
        return rates(build(name), sample, tg.GEVDCovariance()(sample.blocks), tg.ImprovedMMSEFilter())

    assert torch.autograd.gradcheck(through_everything, torch.ones(3).double().requires_grad_(), fast_mode=True)


def test_no_data_is_an_error():
    sample = draw(awkward(), 5)
    with pytest.raises(ValueError, match="no data samples"):
        tg.spectral_efficiency(sample.channel, sample._replace(blocks=changed(sample.blocks, data=None)))
