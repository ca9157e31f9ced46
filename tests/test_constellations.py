"""The one constellation, against sums over all of its points, and in the modules of both kinds of signal."""

import pytest
import torch

import torchgevd as tg
from tests.support import assert_close, seed
from torchgevd.core.constellations import DISCRETE, Constellation, draw_normal, draw_symbols


@pytest.mark.parametrize("name", DISCRETE)
def test_soft_symbols_and_llrs_are_the_sums_over_all_points(name):
    constellation, variance = Constellation.named(name), torch.full((3, 1), 0.2, dtype=torch.float64)
    points = torch.tensor(list(set(draw_symbols(name, (5000,), seed(0)).tolist())), dtype=torch.complex128)
    labels = constellation.hard_bits(points).double()
    assert len(labels.unique(dim=0)) == len(points) == 2**constellation.bits
    assert points.abs().square().mean() == pytest.approx(1)
    received = draw_normal((3, 7), seed(1)).to(torch.complex128)
    fits = -(received[..., None] - points).abs().square() / variance[..., None]
    mean = (fits.softmax(-1) * points).sum(-1)
    spread = (fits.softmax(-1) * (points - mean[..., None]).abs().square()).sum(-1)
    for found, expected in zip(
        constellation.soft_decisions(received, variance), (mean, spread.mean(-1, keepdim=True)), strict=True
    ):
        assert_close(found, expected, 1e-5)
    prior = torch.randn(3, 7, constellation.bits, dtype=torch.float64, generator=seed(2))
    posterior = (fits + prior @ labels.T).softmax(-1)
    llr = constellation.extrinsic(received / variance, 1 / variance, prior, constellation.bits)
    assert_close(llr, (posterior @ labels).log() - (posterior @ (1 - labels)).log() - prior, 1e-5)


def test_narrowband_modules_take_256qam():
    scenario = tg.Scenario.paper(antennas=8, users=1, cells=1, gain_db=35.0, constellation="256qam")
    sample = scenario.sample(8, seed(0))
    estimate = tg.DataAidedFilter("256-QAM").posterior(sample.blocks, scenario.covariances)
    assert tg.bit_error_rate(estimate, sample.symbols, "256qam").max() < 0.01


def test_wideband_modules_take_bpsk():
    scenario = tg.WidebandScenario(antennas=4, users=2, cells=1, resource_blocks=2, snr_db=20.0)
    grid, channel = scenario.sample(1, seed(0))
    free = (grid.pilots == 0).all(-3, keepdim=True)
    sent = torch.stack([draw_symbols(name, (1, 14, 24), seed(1)) for name in ("bpsk", "qpsk")], 1) * free
    received = (channel * (grid.pilots + sent)[:, :, None]).sum(1) + 0.1 * draw_normal((1, 4, 14, 24), seed(2))
    grid = tg.ofdm.Grid(received, grid.pilots, grid.spacing)
    estimate = tg.ofdm.ChannelEstimator(filter=tg.ofdm.DataAidedFilter(["bpsk", "qpsk"], 1)).posterior(grid)
    first, padding = tg.ofdm.Detector(["bpsk", "qpsk"])(grid, estimate)[:, 0].unbind(-1)
    assert torch.equal(first > 0, sent[:, 0].real < 0) and not padding.any()


@pytest.mark.parametrize("name", DISCRETE)
def test_hard_bits_label_the_nearest_point(name):
    constellation, received = Constellation.named(name), draw_normal((500,), seed(0))
    points = torch.tensor(list(set(draw_symbols(name, (5000,), seed(0)).tolist())))
    nearest = points[(received[:, None] - points).abs().argmin(1)]
    assert (constellation.points(constellation.hard_bits(received)) - nearest).abs().max() < 1e-6
