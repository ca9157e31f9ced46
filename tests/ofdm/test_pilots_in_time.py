"""Pilots that lie otherwise in time than a DMRS does: preambles, midambles, and pilots on every symbol."""

import pytest
import torch

from tests.ofdm.patterns import SYMBOL, clusters, through
from tests.support import normal, seed
from torchgevd import ofdm
from torchgevd.core.constellations import draw_symbols


def packet(symbols, places, doppler, snr_db, users=1, offset=0.0, data=False):
    """The mean error, the stated one and that of least squares. Cover codes in time part the users."""
    channel = clusters(1, users, 4, symbols, 24, seed(0), doppler=doppler)
    channel = channel * torch.exp(2j * torch.pi * offset * SYMBOL * torch.arange(symbols))[:, None]
    cover = torch.fft.fft(torch.eye(len(places)))[:users, :, None]
    pilots = torch.zeros(1, users, symbols, 24, dtype=torch.complex64)
    pilots[0, :, list(places)] = cover * normal(24, generator=seed(1), dtype=torch.complex64).sgn()
    sent = draw_symbols("qpsk", pilots.shape, seed(2)) * (pilots == 0) * data
    drawn = through(channel, pilots, snr_db, extra=(channel * sent[:, :, None]).sum(1))
    estimate, plain = ofdm.ChannelEstimator().posterior(drawn.grid), ofdm.LeastSquaresFilter()(drawn.grid)
    return drawn.error(estimate.channel).mean(), estimate.error_variance.mean(), drawn.error(plain).mean()


@pytest.mark.parametrize(
    ("symbols", "places", "doppler"),
    [
        (4, range(4), 400.0),
        (14, range(14), 0.0),
        (14, range(14), 400.0),
        (40, range(40), 400.0),
        (300, range(0, 300, 60), 0.0),
        (600, range(0, 600, 60), 30.0),
    ],
)
def test_pilots_on_all_symbols_or_far_apart_follow_the_channel(symbols, places, doppler):
    error, stated, plain = packet(symbols, places, doppler, 30.0)
    assert error < plain / 2 and 1 / 3 < stated / error < 3


@pytest.mark.parametrize("places", [range(5), range(192, 200), [2, 5, 8, 11, 16, 19]])
def test_pilots_at_one_end_serve_a_standing_user_throughout(places):
    error, _, plain = packet(200, places, 0.0, 20.0)
    assert error < plain / 2


def test_a_preamble_of_four_symbols_is_one_burst():
    error, stated, _ = packet(40, range(4), 100.0, 20.0, data=True)
    assert 1 / 3 < stated / error < 3
    still, turning = (packet(40, range(4), 0.0, 20.0, 4, offset, data=True)[0] for offset in (0.0, 50.0))
    assert turning < 3 * still


@pytest.mark.parametrize(("doppler", "most"), [(0.0, 3e-4), (100.0, 2e-3)])
def test_the_pilot_tones_of_a_packet_follow_motion_and_cost_a_standing_user_little(doppler, most):
    pilots = torch.zeros(1, 1, 40, 56, dtype=torch.complex64)
    pilots[:, :, :2] = pilots[..., 7::14] = 1
    channel = clusters(1, 1, 2, 40, 56, seed(0), doppler=doppler)
    received = channel[:, 0] * pilots + 0.056 * normal(2, 40, 56, generator=seed(1), dtype=torch.complex64)
    estimate = ofdm.ChannelEstimator()(ofdm.Grid(received, pilots, 30e3))
    assert ofdm.nmse(estimate, channel) < most
