"""Learning from the data symbols, with no decoder."""

import pytest
import torch

import torchgevd as tg
from tests.support import DOUBLE, assert_close, definite, normal, seed
from torchgevd import ofdm
from torchgevd.ofdm.detection.data_interference import residual_moments, shrunk

SCENARIO = tg.WidebandScenario(antennas=4, users=2, cells=2, resource_blocks=3, snr_db=15.0, interference_db=-12.0)


def errors(grid, channel, *filters):
    fit = ofdm.LikelihoodCovariance()(grid)
    return [ofdm.nmse(filter(grid, fit), channel).mean() for filter in (ofdm.MMSEFilter(), *filters)]


def test_it_beats_the_pilots_and_states_its_error_and_the_interference():
    grid, channel = SCENARIO.sample(2, seed(0))
    estimate = ofdm.ChannelEstimator(filter=ofdm.DataAidedFilter("qpsk")).posterior(grid)
    assert ofdm.nmse(estimate, channel).mean() < errors(grid, channel)[0] / 3
    assert 1 / 2 < estimate.error_variance.mean() / (estimate.channel - channel).abs().square().mean() < 2
    foreign = (grid.received - (channel * grid.pilots[:, :, None]).sum(1))[:, :, 2].abs().square().mean()
    assert abs(estimate.interference.diagonal(0, -2, -1).real.mean() / foreign - 1) < 0.3


@pytest.mark.parametrize("snr_db", [3.0, 15.0, 35.0])
@pytest.mark.filterwarnings("ignore:weak_users")
def test_a_wrong_constellation_does_not_lose_to_the_pilots(snr_db):
    grid, channel = SCENARIO.replace(snr_db=snr_db, cells=1).sample(1, seed(1))
    plain, *aided = errors(grid, channel, *(ofdm.DataAidedFilter(name) for name in ("64qam", ["gaussian", "16qam"])))
    assert max(aided) < plain


@pytest.mark.filterwarnings("ignore:weak_users")
def test_users_who_are_too_weak_to_detect_keep_to_their_pilots():
    plain, aided = errors(*SCENARIO.replace(snr_db=-10.0, cells=1).sample(1, seed(1)), ofdm.DataAidedFilter("qpsk"))
    assert aided < 1.1 * plain


@pytest.mark.parametrize("data", [0.0, 1.0])
def test_gaussian_data_or_none_do_not_lose_to_the_pilots(data):
    (grid, channel), generator = SCENARIO.sample(1, seed(2)), seed(3)
    sent = torch.where(grid.reserved[:, None], grid.pilots, data * normal(*grid.pilots.shape, generator=generator))
    received = (channel * sent[:, :, None]).sum(1) + 0.1 * normal(*grid.received.shape, generator=generator)
    plain, aided = errors(ofdm.Grid(received, grid.pilots, 30e3, grid.reserved), channel, ofdm.DataAidedFilter("qpsk"))
    assert aided < 1.1 * plain


def test_data_that_end_early_do_not_spoil_it():
    grid, channel = SCENARIO.replace(cells=1).sample(1, seed(0))
    noise = 10 ** (-15 / 20) * normal(*grid.received.shape, generator=seed(1), dtype=grid.received.dtype)
    half = ofdm.Grid(torch.where(torch.arange(14)[:, None] < 7, grid.received, noise), grid.pilots, 30e3, grid.reserved)
    plain, aided = errors(half, channel, ofdm.DataAidedFilter("qpsk"))
    assert aided < plain


@pytest.mark.parametrize("boost", [0.5, 2.0])
def test_pilots_with_a_wrong_boost_do_not_spoil_it(boost):
    grid, channel = SCENARIO.replace(cells=1).sample(1, seed(0))
    wrong = ofdm.Grid(grid.received, boost**0.5 * grid.pilots, 30e3, grid.reserved)
    plain, aided = errors(wrong, channel / boost**0.5, ofdm.DataAidedFilter("qpsk"))
    assert aided < plain


def test_it_follows_the_channel_away_from_one_burst_of_pilots():
    grid, channel = SCENARIO.replace(doppler=300.0, cells=1).sample(1, seed(0))
    plain, aided = errors(grid, channel, ofdm.DataAidedFilter("qpsk"))
    assert aided < plain / 10


def test_a_burst_that_misses_the_pilots_does_not_spoil_it():
    (grid, channel), generator = SCENARIO.replace(cells=1).sample(1, seed(0)), seed(1)
    burst = (
        3 * normal(4, 1, 1, generator=generator) * normal(14, 36, generator=generator) * (torch.arange(14) > 8)[:, None]
    )
    jammed = ofdm.Grid(grid.received + burst.to(grid.received), grid.pilots, 30e3, grid.reserved)
    plain, aided = errors(jammed, channel, ofdm.DataAidedFilter("qpsk"))
    assert aided < plain / 2


@pytest.mark.filterwarnings("ignore:weak_users")
def test_its_gradient_agrees_with_a_finite_difference():
    grid, channel = SCENARIO.replace(antennas=2, resource_blocks=1, snr_db=5.0).sample(1, seed(0), dtype=DOUBLE)
    fit = ofdm.LikelihoodCovariance()(grid)

    def loss(received):
        changed = ofdm.Grid(received, grid.pilots, 30e3, grid.reserved)
        return ofdm.nmse(ofdm.DataAidedFilter("qpsk", rounds=2)(changed, fit), channel).sum()

    y, step = grid.received.clone().requires_grad_(), 1e-5 * normal(*grid.received.shape, generator=seed(1))
    (gradient,) = torch.autograd.grad(loss(y), y)
    assert_close((gradient.conj() * step).real.sum(), (loss(y + step) - loss(y - step)) / 2, 0.05)


@pytest.mark.parametrize("change", [0.0, 1.0])
def test_shrinkage_beats_the_sample_covariance_or_keeps_it(change):
    generator = seed(0)
    directions = normal(1, 8, 2, generator=generator) + change * normal(6, 8, 2, generator=generator)
    truth = 1000 * directions @ directions.mH + torch.eye(8)
    received = (torch.linalg.cholesky(truth) @ normal(4, 6, 8, 12, generator=generator)).permute(2, 0, 1, 3).flatten(2)
    nothing, used = torch.zeros(1, 4, 72, dtype=torch.float64), (torch.arange(72) < 60).expand(4, 72)
    moments, counts = residual_moments(received, 0 * received[None], nothing, nothing, used)
    found = from_pilots = definite(6, n=8, generator=generator)
    for _ in range(3):
        found = shrunk(moments, counts, from_pilots, found)

    def loss(estimate):
        values = torch.linalg.eigvals(torch.linalg.solve(estimate[:5], truth[:5])).real
        return (values - 1 - values.log()).sum()

    assert loss(found) < (1.05 if change else 0.5) * loss(moments / counts)
    assert_close(found[5], from_pilots[5])


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_silent_slot_or_a_repeated_antenna_leaves_the_batch_unharmed(dtype):
    grid = tg.WidebandScenario(4, users=2, cells=1, resource_blocks=1, snr_db=20.0).sample(1, seed(0), dtype=dtype).grid
    received = torch.stack([grid.received, 0 * grid.received, grid.received[:, [0, 0, 2, 3]]])
    batch = ofdm.Grid(received, grid.pilots, grid.spacing, grid.reserved)
    estimator = ofdm.ChannelEstimator(filter=ofdm.DataAidedFilter("qpsk", rounds=3))
    with pytest.warns(tg.EstimationWarning):
        estimate = estimator.posterior(batch)
    llr = ofdm.Detector("qpsk")(batch, estimate)
    assert estimate.error_variance.isfinite().all() and llr.isfinite().all() and not llr[1].any()
    assert ofdm.nmse(estimate.channel[0], estimator(grid)).max() < 1e-5
