"""The textbook Wiener filter, which is the wideband estimator's oracle, and random grids to compare them on."""

import math
import random

import numpy as np
import torch

import torchgevd as tg
from tests.ofdm.patterns import Case, clusters, through
from tests.support import normal, seed
from torchgevd import nr, ofdm


def wiener(grid):
    """The channel (1, 1, N, 1, F) of one standing user, under the flat window of delays with the highest likelihood.

    The antennas are independent and the noise is white. Widths go by octaves, centres over the comb's period, and
    SNRs in steps of 2.5 dB.
    """
    pilots, received = grid.pilots[0, 0].cdouble().numpy(), grid.received[0].cdouble().numpy()
    energy = (abs(pilots) ** 2).sum(0)
    (f,), band = energy.nonzero(), np.arange(grid.subcarriers)
    y = ((pilots.conj() * received).sum(1)[:, f] / energy[f]).T
    period, snr = 1 / np.diff(f).min(), 10 ** (np.arange(-20, 60, 2.5) / 10)[:, None]
    centres = period * (np.arange(32 * len(f)) / (32 * len(f)) - 1 / 2)
    turns, best = np.exp(2j * np.pi * centres[:, None] * f), (-math.inf,)
    scatter = y @ y.conj().T
    for width in [0, *(period / 2**n for n in range(1, 12))]:
        values, vectors = np.linalg.eigh(np.sinc(width * (f[:, None] - f)))
        values, vectors = values[values > 1e-10], vectors[:, values > 1e-10]
        lags = np.zeros((len(values), len(centres)), complex)
        index = np.round((f[:, None] - f) * period).astype(int) % len(centres)
        np.add.at(lags.T, index, vectors[:, None] * vectors * scatter[..., None])
        power = np.fft.fftshift(np.fft.ifft(lags, norm="forward"), -1).real
        rest = scatter.trace().real - (snr * values / (1 + snr * values)) @ power
        score = -len(f) * np.log(rest.clip(1e-30)) - np.log1p(snr * values).sum(1, keepdims=True)
        level, centre = np.unravel_index(score.argmax(), score.shape)
        best = max(best, (score.max(), width, centre, snr[level, 0]))
    _, width, centre, level = best
    solved = np.linalg.solve(np.sinc(width * (f[:, None] - f)) + np.eye(len(f)) / level, turns[centre, :, None] * y)
    channel = np.exp(-2j * np.pi * centres[centre] * band)[:, None] * (np.sinc(width * (band[:, None] - f)) @ solved)
    return torch.tensor(channel.T).to(grid.received.dtype)[None, None, :, None]


def one_user(number):
    """One user on 1 to 10 resource blocks or a Wi-Fi symbol, with 1 to 64 independent antennas, at -8 to 30 dB."""
    rng, generator = random.Random(number), seed(number)
    antennas, snr, taps = rng.choice([1, 2, 4, 8, 16, 64]), rng.uniform(-8, 30), rng.choice([1, 3, 8, 24])
    if rng.random() < 1 / 4:
        tone, spacing = (torch.arange(64) - 32).abs(), 312.5e3
        pilots = ((tone > 0) & (tone <= 28)).to(torch.complex64)[None, None, None]
        scored, delay, spread = pilots != 0, rng.uniform(-0.7e-6, 0.7e-6), rng.choice([5e-9, 15e-9, 50e-9])
    else:
        how = {"cdm_groups_without_data": rng.choice([1, 2]), "additional_position": rng.choice([0, 0, 1])}
        pilots, spacing = nr.dmrs(0, rng.choice([1, 1, 2, 2, 3, 4, 6, 10]), n_id=rng.randrange(1008), **how), 30e3
        scored, delay, spread = pilots == pilots, rng.uniform(-0.5e-6, 1e-6), rng.choice([10e-9, 30e-9, 1e-7, 3e-7])
    lag = -torch.rand(taps, 1, generator=generator).clamp(min=0.02).log()
    band = torch.exp(-2j * math.pi * spacing * (delay + spread * lag) * torch.arange(pilots.shape[-1]) - lag / 2)
    channel = normal(antennas, taps, generator=generator, dtype=torch.complex64) @ band
    channel = (channel / channel.abs().square().mean().sqrt())[None, None, :, None].expand(
        -1, -1, -1, *pilots.shape[2:]
    )
    noise = normal(*channel[0].shape, generator=generator, dtype=torch.complex64) * 10 ** (-snr / 20)
    grid = ofdm.Grid(channel[0] * pilots + noise, pilots, spacing)
    return Case(grid, channel, scored), f"{grid}, {snr:.0f} dB, {taps} paths over {spread:g} s after {delay:.2g} s"


def several_users(number):
    """Up to four users on 1 to 12 resource blocks, with interferers, jammers, offsets and motion; an array or None."""
    rng, generator = random.Random(number), seed(number)
    users, antennas, blocks = rng.randint(2, 4), rng.choice([2, 4, 8, 16]), rng.choice([1, 2, 4, 8, 12])
    bursts, snr = rng.randint(1, 3), rng.uniform(0, 30)
    pilots = nr.dmrs(range(users), blocks, n_id=rng.randrange(1008), additional_position=bursts - 1)
    doppler, offset = (rng.choice([0, rng.uniform(0, most)]) * (bursts > 1) for most in (400, 1000))
    settings = {"spread": rng.uniform(30e-9, 400e-9), "delay": rng.uniform(-0.5e-6, 1e-6), "doppler": doppler}
    channel = clusters(1, users, antennas, 14, 12 * blocks, generator, **settings)
    shift, loss = torch.rand(2, users, 1, 1, 1, generator=generator)
    turn = 2j * math.pi * offset * (2 * shift - 1) * torch.arange(14)[:, None] / 28e3
    channel = channel * turn.exp() * 10 ** (-rng.choice([0, 10]) * loss / 20)
    kind = rng.choice(["alone", "alone", "interferers", "a jammer"])
    others, level = {"alone": (1, -200), "interferers": (3, rng.uniform(-15, 0)), "a jammer": (1, rng.uniform(10, 30))}[
        kind
    ]
    extra = clusters(1, others, antennas, 14, 12 * blocks, generator, paths=1 if kind == "a jammer" else 12)
    extra = (extra * normal(1, others, 1, 14, 12 * blocks, generator=generator, dtype=torch.complex64)).sum(1)
    case = through(channel, pilots, snr, number, extra * 10 ** (level / 20))
    array = rng.choice([None, tg.LinearArray(antennas)])
    words = f"{case.grid}, {array}, {bursts} bursts, {snr:.0f} dB, {kind} {level:.0f} dB, {offset:.0f} Hz, {settings}"
    return case, array, words
