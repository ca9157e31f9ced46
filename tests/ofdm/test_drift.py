"""What the data add to the pilots: offsets, common phase, and the stated error of a channel that fades."""

import pytest
import torch

from scripts.benchmarks.drift import drawn, errors, slot
from tests.ofdm.textbook import several_users
from tests.support import operations, seed
from torchgevd import ofdm
from torchgevd.ofdm.drift import measure

SIZES = {"antennas": 4, "users": 2, "resource_blocks": 4}
SNRS = {"qpsk": 8.0, "16qam": 16.0, "64qam": 24.0, "256qam": 32.0}


def stated_well(true, stated):
    return 1 / 3 < stated / true < 3


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        ("qpsk", {"offset": 3000.0}),
        ("16qam", {"offset": 1700.0, "exact": True, "pattern": "two"}),
        ("64qam", {"offset": 350.0, "resource_blocks": 20}),
        ("256qam", {"offset": 350.0}),
        ("bpsk", {"offset": 350.0}),
        ("16qam", {"offset": 350.0, "spread": True, "resource_blocks": 18}),
        ("pi/2-bpsk", {"offset": 1000.0, "spread": True}),
        ("64qam", {"offset": 1000.0, "antennas": 1, "users": 1, "resource_blocks": 1, "snr_db": 30.0}),
        ("16qam", {"offset": 10e3, "pattern": "wifi"}),
        ("16qam", {"offset": 350.0, "pattern": "double"}),
        ("16qam", {"offset": 350.0, "interference_db": 10.0}),
        ("qpsk", {"offset": 350.0, "resource_blocks": 20, "snr_db": -2.0}),
    ],
)
def test_an_offset_at_most_doubles_the_error(data, settings):
    settings = SIZES | {"snr_db": SNRS.get(data, 10.0)} | settings
    true, stated = errors(*slot(0, data, **settings))
    assert true < 2 * errors(*slot(0, data, **settings | {"offset": 0.0}))[0] and stated_well(true, stated)


@pytest.mark.parametrize("draw", range(8))
def test_a_standing_user_is_not_harmed(draw, monkeypatch):
    grid, channel = slot(draw, **drawn(draw) | {"resource_blocks": 2})
    true, _ = errors(grid, channel)
    monkeypatch.setattr(measure, "LONGEST", 0)
    assert true < 1.2 * errors(grid, channel)[0]


def held(received, pilots, noise):
    """The drift of a channel that is 1 on the pilots, in slots of one antenna."""
    grid = ofdm.Grid(received, pilots, 30e3, pilots.any((0, 1, 3))[:, None].expand(pilots.shape[-2:]))
    return measure.measure(grid, torch.ones_like(received)[:, None], torch.full((len(grid), 1, 1, 1), noise + 0j))


@pytest.mark.parametrize("additional_position", [0, 1])
def test_gaussian_data_are_hardly_ever_turned(additional_position):
    pilots = ofdm.dmrs(0, 1, additional_position=additional_position)
    data = torch.randn(300, 1, 14, 12, dtype=torch.complex64, generator=seed(0))
    assert (held(pilots + data * ~pilots.any(-1, keepdim=True), pilots, 0.01).phase.abs().amax(-1) > 0.05).sum() <= 1


def test_an_alias_that_the_data_leave_open_is_in_the_stated_error():
    grid, channel = slot(0, "gaussian", offset=1560.0, exact=True, pattern="two", snr_db=20.0, **SIZES)
    assert errors(grid, channel)[1] > 0.3


def test_each_slot_is_on_its_own_and_asking_in_any_order_gives_the_same():
    kinds = [{"data": "16qam"}, {"data": "16qam", "spread": True}, {"data": "gaussian"}, {"data": "none"}]
    grid = ofdm.Grid.cat([slot(0, offset=350.0, snr_db=20.0, **SIZES | kind)[0] for kind in kinds])
    fit, module = ofdm.LikelihoodCovariance()(grid), ofdm.MMSEFilter()
    alone = [module.posterior(grid[t], fit) for t in range(len(grid))]
    posterior = module.solve(grid, fit)
    grid.received.zero_()  # A radio fills its buffer anew.
    first, estimate = posterior.channel(), posterior.estimate()
    torch.testing.assert_close(first, estimate.channel)
    assert ofdm.nmse(first, torch.cat([x.channel for x in alone])).max() < 1e-5
    torch.testing.assert_close(estimate.error_variance, torch.cat([x.error_variance for x in alone]), rtol=0.05, atol=0)


def test_it_takes_few_operations():
    grid, channel = slot(0, "16qam", snr_db=20.0, **SIZES)
    interference = 0.01 * torch.eye(4, dtype=channel.dtype)[None, None]
    assert operations(measure.turned, grid, channel, interference) < 650  # A third of these are views.


def test_a_mini_slot_shows_its_offset():
    grid, channel = slot(0, "16qam", offset=1000.0, exact=True, pattern="mini", snr_db=16.0, **SIZES)
    estimate = ofdm.ChannelEstimator().posterior(grid)
    error, stated = (
        x.mean((0, 1, 2, 4)) for x in ((estimate.channel - channel).abs().square(), estimate.error_variance)
    )
    assert error[4:8].mean() < 2 * error[4] and stated_well(error[4:8].mean(), stated[4:8].mean())


def test_phase_noise_is_followed_from_symbol_to_symbol():
    true, stated = errors(*slot(1, "16qam", wander=0.05, snr_db=20.0, **SIZES))
    assert true < 0.003 and stated_well(true, stated)  # Holding the phase would leave 0.012.


@pytest.mark.parametrize(
    ("data", "doppler", "antennas", "users"),
    [("64qam", 97.0, 8, 2), ("gaussian", 389.0, 8, 2), ("16qam", 389.0, 2, 2), ("16qam", 389.0, 1, 1)],
)
def test_the_error_of_a_moving_user_is_stated(data, doppler, antennas, users):
    sizes = {"antennas": antennas, "users": users, "resource_blocks": 8}
    each = [errors(*slot(draw, data, doppler=doppler, snr_db=25.0, **sizes)) for draw in range(4)]
    assert stated_well(*torch.stack(each).log().mean(0).exp())


@pytest.mark.parametrize("data", ["none", "gaussian", "foreign"])
def test_without_own_qam_the_channel_is_held_and_its_stated_error_grows(data):
    grid, _ = slot(2, "none" if data == "foreign" else data, snr_db=25.0, **SIZES)
    if data == "foreign":
        others = slot(3, "qpsk", snr_db=25.0, delay_spread=0.0, **SIZES)[0].received
        grid = ofdm.Grid(grid.received.where(grid.reserved, others), grid.pilots, grid.spacing, grid.reserved)
    estimate = ofdm.ChannelEstimator().posterior(grid)
    assert torch.equal(estimate.channel, estimate.channel[..., 2:3, :].expand_as(estimate.channel))
    stated = estimate.error_variance.mean((0, 1, 2, 4))
    assert (stated[2:].diff() > 0).all() and stated[-1] > 10 * stated[2]


def test_the_offset_goes_on_after_the_slot_and_into_the_data_aided_filter():
    grid, channel = slot(0, "qpsk", offset=1000.0, exact=True, snr_db=15.0, **SIZES)
    later = ofdm.ChannelEstimator().solve(grid).channel(time=[20 * 15 / 14 / 30e3])
    step = channel[..., 1:2, :] / channel[..., :1, :]
    assert ofdm.nmse(later, channel[..., :1, :] * step**20).max() < 0.02
    plain, aided = (ofdm.ChannelEstimator(filter=x)(grid) for x in (None, ofdm.DataAidedFilter("qpsk", rounds=2)))
    assert ofdm.nmse(aided, channel).mean() < ofdm.nmse(plain, channel).mean() / 2


def test_gradients_reach_the_data_and_are_finite_without_any():
    grid, channel = slot(0, "16qam", offset=350.0, snr_db=20.0, **SIZES)
    noise = torch.randn(grid.received.shape, dtype=torch.complex64, generator=seed(0))
    received = torch.stack([grid.received, grid.received * grid.reserved, noise.where(~grid.reserved, grid.received)])
    received.requires_grad_()
    estimate = ofdm.ChannelEstimator().posterior(ofdm.Grid(received, grid.pilots, grid.spacing, grid.reserved))
    ((estimate.channel - channel).abs().square().sum() + estimate.error_variance.sum()).backward()
    assert received.grad.isfinite().all() and received.grad[0, :, :, -1].any()


def test_signals_that_are_no_qam_do_not_choose_an_alias():
    drawn, array, _ = several_users(1077)  # Only interferers send data, and one user's offset is far from zero.
    ours, plain = (drawn.error(x(drawn.grid)) for x in (ofdm.ChannelEstimator(array), ofdm.LeastSquaresFilter()))
    assert ours.mean() < plain.mean()
