"""How well the wideband estimator does. The benchmark has the same on many drops."""

import math

import pytest
import torch

import torchgevd as tg
from tests.support import assert_close, normal, seed
from tests.three_gpp import ARRAYS, kronecker, own_cell, pooled_covariances, wideband
from torchgevd import ofdm

CELL = tg.WidebandScenario(antennas=8, resource_blocks=6)


def through(channel, pilots, noise, number=0):
    received = (channel * pilots[:, :, None]).sum(1)
    return ofdm.Grid(
        received + noise**0.5 * normal(*received.shape, generator=seed(number), dtype=received.dtype), pilots, 30e3
    )


@pytest.mark.parametrize("model, name, snr, interference", [("UMa", "panel", 0, -3), ("UMi", "line", 10, 0)])
def test_it_beats_the_lmmse_that_is_told_the_statistics(model, name, snr, interference):
    everyone, channel = wideband(model, ARRAYS[name], 0, snr, interference)
    grid, truth, noise = own_cell(everyone), channel[20:22, :4], 10 ** (-snr / 10) + 8 * 10 ** (interference / 10)
    reference = ofdm.nmse(kronecker(grid[20:22], *pooled_covariances(channel[:, :4]), noise), truth).mean()
    for array, seen, bound in ((ARRAYS[name], grid, 0.55), (None, grid, 1), (ARRAYS[name], everyone, 0.3)):
        estimate = ofdm.ChannelEstimator(array).posterior(seen[:4], seen[20:22])
        assert ofdm.nmse(estimate.channel[:, :4], truth).mean() < bound * reference
        assert (
            2 / 3
            < estimate.error_variance[:, :4].mean() / (estimate.channel[:, :4] - truth).abs().square().mean()
            < 3 / 2
        )
    assert ofdm.nmse(ofdm.ChannelEstimator(ARRAYS[name])(grid[20:21]), truth[:1]).mean() < reference


@pytest.mark.parametrize(
    "settings",
    [
        {"cells": 1},
        {"cells": 1, "snr_db": 30.0},
        {"cells": 1, "snr_db": 30.0, "clusters": 1, "spread": 0.0},
        {"antennas": 1},
        {"antennas": 32, "resource_blocks": 4},
        {"users": 8, "frequency_offset": 100.0},
        {"users": 12, "cells": 1, "snr_db": 20.0},
        {"doppler": 390.0, "additional_position": 1, "snr_db": 30.0, "cells": 1},
        {"timing_offset": 1.5e-6, "snr_db": 20.0, "cells": 1},
        {"array": tg.PlanarArray(2, 2, 2, order=("polarization", "column", "row"))},
    ],
    ids=str,
)
def test_no_user_does_worse_than_with_least_squares(settings):
    scenario = CELL.replace(**settings)
    # In a single slot, a user who passes through a fade can look like one with a frequency offset.
    grid, channel = scenario.sample(2 if scenario.doppler else 1, seed(0))
    plain = ofdm.nmse(ofdm.LeastSquaresFilter()(grid), channel)
    for array in (scenario.array, tg.PlanarArray(scenario.antennas, 1), None):
        assert (ofdm.nmse(ofdm.ChannelEstimator(array)(grid), channel) < plain).all()


def test_least_squares_is_exact_for_a_channel_that_is_linear_in_time():
    channel = normal(1, 8, 2, 1, 1, generator=seed(0)).expand(-1, -1, -1, 14, 24)
    assert_close(ofdm.LeastSquaresFilter()(through(channel, ofdm.dmrs(range(8), 2, length=2), 0)), channel, 1e-6)
    channel = channel[:, :4] * torch.arange(14)[:, None]
    estimate = ofdm.LeastSquaresFilter()(through(channel, ofdm.dmrs(range(4), 2, additional_position=2), 0))
    assert_close(estimate[..., 2:12, :], channel[..., 2:12, :], 1e-6)


@pytest.mark.parametrize("settings", [{"additional_position": 1}, {"additional_position": 2}, {"length": 2}], ids=str)
def test_it_finds_frequency_and_timing_offsets(settings):
    offset, delay = torch.tensor([-900.0, -200.0, 0.0, 500.0]), torch.tensor([-1.5e-6, 0.0, 1e-6, 5e-6])
    turns = offset[:, None, None] * torch.arange(14)[:, None] / 28e3 - delay[:, None, None] * 30e3 * torch.arange(72)
    channel = normal(3, 4, 8, 1, 1, generator=seed(0)) * torch.exp(2j * math.pi * turns)[:, None]
    grid = through(channel, ofdm.dmrs(range(4), 6, range(3), **settings), 0.01)
    fit = ofdm.LikelihoodCovariance()(grid)
    assert (fit.offset - offset).abs().max() < 40 and (
        fit.delays[fit.delay_profile.argmax(-1)] - delay
    ).abs().max() < 3e-7
    assert ofdm.nmse(ofdm.MMSEFilter()(grid, fit), channel).max() < 0.01


def test_it_learns_the_doppler_spread():
    found = []
    for doppler in (0.0, 150.0, 400.0):
        scenario = CELL.replace(doppler=doppler, additional_position=2, snr_db=20.0, cells=1)
        found.append(ofdm.LikelihoodCovariance(scenario.array)(scenario.sample(4, seed(0)).grid).doppler.mean())
    # The rms of a Jakes spectrum is its largest shift over √2.
    assert found[0] < 30 and found[1:] == pytest.approx([150 / 2**0.5, 400 / 2**0.5], rel=0.25)


def test_users_may_have_their_own_allocations_and_positions():
    channel = CELL.replace(resource_blocks=12).sample(3, seed(0)).channel
    layouts = [(0, range(6), 0), (0, range(6, 12), 1), (1, range(12), 0), (2, range(3, 7), 2)]
    pilots = torch.cat([ofdm.dmrs(p, 12, range(3), allocation=a, additional_position=n) for p, a, n in layouts], 1)
    estimate = ofdm.ChannelEstimator(CELL.array).posterior(through(channel, pilots, 0.1))
    for user, (_, blocks, _) in enumerate(layouts):
        inside = slice(12 * blocks.start, 12 * blocks.stop)
        assert (estimate.channel - channel)[:, user, ..., inside].abs().square().mean() < 0.012
    assert estimate.error_variance[:, 0, ..., -24:].mean() > 10 * estimate.error_variance[:, 0, ..., :72].mean()


def test_it_takes_scattered_pilots_on_any_number_of_subcarriers():
    channel = CELL.sample(3, seed(0)).channel[:, :2, ..., :67]
    scattered = (torch.arange(67) + torch.arange(14)[:, None]) % 3 + torch.arange(14)[:, None] % 4 == 0
    pilots = normal(3, 2, 14, 67, generator=seed(1), dtype=torch.complex64) * scattered
    estimate = ofdm.ChannelEstimator().posterior(through(channel, pilots, 0.1))
    assert ofdm.nmse(estimate, channel).max() < 0.015 and estimate.interference.shape == (3, 6, 8, 8)


def test_the_interference_is_found_where_it_is():
    grid, _ = CELL.replace(cells=1, snr_db=10.0, resource_blocks=16).sample(4, seed(0))
    signature = normal(8, 1, 1, generator=seed(1), dtype=torch.complex64)
    jammer = 3 * signature * normal(4, 1, 14, 192, generator=seed(2), dtype=torch.complex64) * (torch.arange(192) < 96)
    found = ofdm.ChannelEstimator().posterior(ofdm.Grid(grid.received + jammer, grid.pilots, 30e3)).interference.mean(0)
    expected = 9 * signature[..., 0] @ signature[..., 0].mH + 0.1 * torch.eye(8)
    assert_close(found[:5].mean(0), expected, 0.3)
    assert 0.08 < found[-4:].diagonal(0, -2, -1).real.mean() < expected.diagonal().real.mean() / 25


def test_it_works_behind_a_front_end():
    grid, channel = CELL.replace(antennas=16).sample(2, seed(0))
    combiner = torch.linalg.qr(normal(16, 12, generator=seed(1), dtype=torch.complex64)).Q.mH
    received, channel = (torch.einsum("mn,...nsf->...msf", combiner, x) for x in (grid.received, channel))
    errors = [
        ofdm.nmse(ofdm.ChannelEstimator(array)(ofdm.Grid(received, grid.pilots, 30e3)), channel).mean()
        for array in (tg.LinearArray(16).through(combiner), None)
    ]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.parametrize("known", [True, False], ids=["array", "no array"])
def test_a_stream_gains_from_earlier_slots_and_follows_a_move(known):
    before, after = CELL.replace(antennas=16), CELL.replace(antennas=16, timing_offset=1.5e-6, generator=seed(5))
    array = before.array if known else None
    online = ofdm.OnlineEstimator(array)
    for scenario, forgetting, bound in ((before, 1.0, 0.85), (after, 0.8, 1.1)):
        grid, channel = scenario.sample(14, seed(0))
        online.forgetting = forgetting
        carried = torch.cat([online(grid[t]) for t in range(14)])[10:]
        alone = torch.cat([ofdm.ChannelEstimator(array)(grid[t]) for t in range(10, 14)])
        assert ofdm.nmse(carried, channel[10:]).mean() < bound * ofdm.nmse(alone, channel[10:]).mean()
