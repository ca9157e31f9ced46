"""The adapter, in Sionna's own links."""

import copy

import numpy as np
import pytest
import torch
from sionna.phy import config, nr
from sionna.phy.mapping import QAMSource
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LinearDetector, LSChannelEstimator, ResourceGrid, ResourceGridMapper

import torchgevd as tg
from tests.support import assert_close, normal, seed

ARRAY = tg.LinearArray(16)


def transmitter(cell, resource_blocks):
    return tg.sionna.CellularLink(resource_blocks=resource_blocks).transmitter(cell - 1)


def channels(slots, users, subcarriers, number=0):
    """As [batch, rx, rx_ant, user, symbol, subcarrier]."""
    scenario = tg.WidebandScenario(array=ARRAY, users=users, cells=1, resource_blocks=7, generator=seed(number))
    return scenario.sample(slots, seed(number)).channel[..., :subcarriers].transpose(1, 2)[:, None]


def noisy(y, no):
    return y + no**0.5 * normal(*y.shape, generator=seed(9), dtype=y.dtype)


def test_a_pusch_receiver_decodes_beside_a_neighbour_where_sionnas_own_fails():
    config.seed = 0
    own, other = (transmitter(cell, 6) for cell in (1, 2))
    (x, bits), (foreign, _) = own(2), other(2)
    y = (channels(2, 4, 72) * x[:, None, None, :, 0]).sum(3) + channels(2, 1, 72, 1)[:, :, :, 0] * foreign[:, :1]
    y, no = noisy(y, 0.005), torch.tensor(1.005)
    estimator = tg.sionna.ChannelEstimator(own.resource_grid, ARRAY, one_drop=True)
    ours = nr.PUSCHReceiver(own, estimator, tg.sionna.Detector(estimator, 4))
    assert torch.equal(ours(y, no), bits) and not torch.equal(nr.PUSCHReceiver(own)(y, no), bits)


@pytest.mark.parametrize("one_drop", [False, True])
def test_a_plain_grid_with_guards_a_null_and_streams(one_drop):
    config.seed = 0
    layout = {"num_tx": 2, "num_streams_per_tx": 2, "num_guard_carriers": (5, 6), "dc_null": True}
    grid = ResourceGrid(14, 76, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11], **layout)
    symbols, sent = QAMSource(2, return_bits=True)([3, 2, 2, grid.num_data_symbols])
    h = torch.cat([channels(3, 4, 76, receiver) for receiver in range(2)], 1).unflatten(3, (2, 2))
    y = noisy((h * ResourceGridMapper(grid)(symbols)[:, None, None]).sum((3, 4)), 0.02)
    estimator = tg.sionna.ChannelEstimator(grid, ARRAY, one_drop=one_drop)
    (h_hat, err_var), (plain, _) = estimator(y, 0.02), LSChannelEstimator(grid, "lin")(y, torch.tensor(0.02))
    h = h[..., grid.effective_subcarrier_ind]
    error = (h_hat - h).abs().square().mean()
    assert h_hat.shape == err_var.shape == h.shape and error < (plain - h).abs().square().mean() / 2
    assert 0.5 < err_var.mean() / error < 2
    streams = StreamManagement(np.eye(2, dtype=int), 2)
    other = LinearDetector("lmmse", "bit", "app", grid, streams, "qam", 2)
    for detector in (tg.sionna.Detector(estimator, 2, streams), tg.sionna.Detector(estimator, detector=other)):
        assert ((detector(y, h_hat, err_var, 0.02) > 0) != sent).float().mean() < 0.01


def test_a_batch_holds_separate_drops_unless_told_otherwise():
    own = transmitter(1, 2)
    y = noisy((channels(2, 4, 24) * own(2)[0][:, None, None, :, 0]).sum(3), 0.1)
    apart, together, stream = (
        tg.sionna.ChannelEstimator(own.resource_grid, **how) for how in ({}, {"one_drop": True}, {"forgetting": 0.9})
    )
    assert_close(apart(y, 0.1)[0][1:], apart(y[1:], 0.1)[0], 1e-4)
    assert (together(y, 0.1)[0][1:] - apart(y[1:], 0.1)[0]).abs().max() > 0.01
    assert_close(stream(y[:1], 0.1)[0], apart(y[:1], 0.1)[0], 1e-4)
    assert (stream(y[1:], 0.1)[0] - apart(y[1:], 0.1)[0]).abs().max() > 0.01


def test_each_slot_may_have_its_own_pilots():
    cells = [transmitter(cell, 2) for cell in (1, 2)]
    h = channels(2, 4, 24)
    y = noisy((h * torch.cat([cell(1)[0] for cell in cells])[:, None, None, :, 0]).sum(3), 0.01)
    h_hat, _ = tg.sionna.ChannelEstimator([cell.resource_grid for cell in cells], one_drop=True)(y, 0.01)
    assert (h_hat[:, :, :, :, 0] - h).abs().square().mean() < 0.01


def test_it_can_be_cast_and_copied_and_follows_pilots_that_are_trained():
    grid = ResourceGrid(14, 24, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2])
    y = noisy(channels(1, 1, 24)[:, :, :, 0] * grid.pilot_pattern.pilots[0, 0], 0.01).requires_grad_()
    estimator = tg.sionna.ChannelEstimator(grid)
    h_hat = estimator(y, 0.01)[0]
    assert torch.equal(copy.deepcopy(estimator).to(torch.float32)(y, 0.01)[0], h_hat)
    grid.pilot_pattern.normalize = False
    grid.pilot_pattern.pilots = 2 * grid.pilot_pattern.pilots
    assert_close(2 * estimator(y, 0.01)[0], h_hat, 1e-2)


def test_misuse_gets_an_error_with_its_cause():
    own = transmitter(1, 1)
    estimator, y = tg.sionna.ChannelEstimator(own.resource_grid), torch.ones(1, 1, 2, 14, 12) + 0j
    for call, words in (
        (lambda: tg.sionna.ChannelEstimator(own), r"Pass its \.resource_grid"),
        (lambda: tg.sionna.ChannelEstimator(ResourceGrid(14, 12, 30e3)), "no pilots"),
        (lambda: estimator(y.mT, 0.1), "swapped"),
        (lambda: tg.sionna.Detector(estimator), "num_bits_per_symbol"),
        (lambda: tg.sionna.Detector(estimator, 4)(y, y, 0.0, 0.1), "called first"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def test_an_assigned_resource_grid_is_followed_in_a_stream():
    cells = [transmitter(cell, 2) for cell in (1, 2)]
    h, estimator = channels(2, 4, 24), tg.sionna.ChannelEstimator(cells[0].resource_grid, forgetting=0.9, fast=True)
    for slot, cell in enumerate(cells):
        estimator.resource_grid = cell.resource_grid
        h_hat, _ = estimator(noisy((h[slot, None] * cell(1)[0][:, None, None, :, 0]).sum(3), 0.01), 0.01)
        assert (h_hat[0, :, :, :, 0] - h[slot]).abs().square().mean() < 0.01
    assert estimator.resource_grid is cells[1].resource_grid and "resource_grid" not in dict(estimator.named_children())


def test_no_is_ignored_unless_it_is_said_to_be_the_thermal_noise():
    own = transmitter(1, 1)
    y = noisy((channels(2, 4, 12) * own(2)[0][:, None, None, :, 0]).sum(3), 0.01)
    plain, floored = (tg.sionna.ChannelEstimator(own.resource_grid, noise_floor=x) for x in (False, True))
    assert torch.equal(plain(y, 0.01)[0], plain(y, 100.0)[0])
    floored(y, torch.tensor([0.01, 0.05]))
    least = torch.linalg.eigvalsh(floored.interference).flatten(1).amin(1)
    assert 0.0099 < least[0] < 0.03 and 0.0499 < least[1] < 0.07


def test_it_runs_inside_a_compiled_function():
    own = transmitter(1, 1)
    y = noisy((channels(1, 4, 12) * own(1)[0][:, None, None, :, 0]).sum(3), 0.01)
    estimator = tg.sionna.ChannelEstimator(own.resource_grid)
    assert torch.equal(
        torch.compile(lambda y: 2 * estimator(y, 0.01)[0], backend="eager")(y), 2 * estimator(y, 0.01)[0]
    )
