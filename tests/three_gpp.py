"""Channels of 3GPP TR 38.901, drawn by Sionna. The tests take a few drops, and the benchmark many."""

from functools import cache

import torch

import torchgevd as tg
from tests.support import seed
from torchgevd.simulation.three_gpp import CARRIER as CARRIER
from torchgevd.simulation.three_gpp import sionna_model

BLOCK_RATE = 1000.0
DECIBELS = torch.cat([torch.linspace(-5, 15, 5), torch.linspace(-15, 0, 15)])
ARRAYS = {"line": tg.LinearArray(32), "panel": tg.PlanarArray(4, 4, 2)}
KINDS = [(model, array, los) for model in ("UMa", "UMi") for array in ARRAYS for los in (False, True)]


def name_of(kind):
    """Such as "UMa line, NLOS"."""
    model, array, los = kind
    return f"{model} {array}, {'LOS' if los else 'NLOS'}"


def channel_model(model, array, users, drop, los=False, speed=0.0):
    """Sionna's uplink model with one drop of users in a sector, without path loss or shadowing."""
    from sionna.phy import config

    config.seed = drop
    return sionna_model(model.lower(), array, users, los, speed)


@cache
def narrowband(model, array, los, drop, users=20, blocks=600):
    """Channels (T, users, N) of unit gain. The users move 12 wavelengths between blocks, so they fade anew."""
    paths, _ = channel_model(model, ARRAYS[array], users, drop, los, speed=10.0)(blocks, 10.0)
    channels = paths.sum(-2)[0, 0, :, :, 0].permute(2, 1, 0)
    return channels / channels.abs().square().mean((0, 2), keepdim=True).sqrt()


def cell(model, array, los, drop):
    """Five users from 5 dB below the noise to 15 dB above it, and 15 of other cells from 15 dB below it to 0 dB."""
    channels = narrowband(model, array, los, drop) * 10 ** (DECIBELS[:, None] / 20)
    return tg.Replay(channels, 5, noise=1.0, array=ARRAYS[array], data_samples=40)


def train_and_test(kind, blocks, drop):
    """The array, `blocks` blocks to fit on, and a sample of the last 300."""
    replay = cell(*kind, drop)
    return replay.array, replay.sample(blocks, seed(drop)).blocks, replay.sample(300, seed(100 + drop), start=300)


def moving(model, los, speed, drop):
    """The users of `cell` with a block each millisecond: 300 blocks to fit on, and a sample of the next 300."""
    paths, _ = channel_model(model, list(ARRAYS.values())[drop], 20, drop, los, speed)(600, BLOCK_RATE)
    channels = paths.sum(-2)[0, 0, :, :, 0].permute(2, 1, 0)
    channels = channels / channels.abs().square().mean((0, 2), keepdim=True).sqrt()
    replay = tg.Replay(channels * 10 ** (DECIBELS[:, None] / 20), 5, noise=1.0, data_samples=40)
    return replay.sample(300, seed(drop)).blocks, replay.sample(300, seed(100 + drop), start=300)


@cache
def wideband_paths(model, array, los, drop, users=12, speed=10.0, symbols=1):
    """The gains (T, users, N, S, paths) and delays (users, paths) of 24 slots, far enough apart to fade anew."""
    channel = channel_model(model, array, users, drop, los, speed)
    if symbols == 1:
        gains, delays = channel(24, 10.0)
        return gains[0, 0, :, :, 0].permute(3, 1, 0, 2)[..., None, :], delays[0, 0]
    gains, delays = channel(4 * symbols, 28e3)  # These are four slots in a row, at a spacing of 30 kHz.
    return gains[0, 0, :, :, 0].unflatten(-1, (4, symbols)).permute(3, 1, 0, 4, 2), delays[0, 0]


def wideband(model, array, drop, snr_db, interference_db, *, los=False, blocks=24, speed=10.0, symbols=1, **dmrs):
    """Three cells of four users on all four ports: a grid with all their pilots, and their channels of unit power.

    With one symbol, the grid holds only the DMRS. With 14 it holds whole slots, with no data.
    """
    gains, delays = wideband_paths(model, array, los, drop, speed=speed, symbols=symbols)
    channel = gains @ torch.exp(-2j * torch.pi * 30e3 * delays[:, None, :, None] * torch.arange(12 * blocks))
    channel = channel / channel.abs().square().mean((0, 2, 3, 4), keepdim=True).sqrt()
    pilots = [tg.ofdm.dmrs(range(4), blocks, range(len(gains)), n_id=3 * drop + cell, **dmrs) for cell in range(3)]
    pilots = torch.cat([pilots[0], *(x * 10 ** (interference_db / 20) for x in pilots[1:])], 1)
    pilots = pilots[:, :, 2:3] if symbols == 1 else pilots
    received = (channel * pilots[:, :, None]).sum(1)
    noise = torch.randn(received.shape, dtype=received.dtype, generator=seed(drop)) * 10 ** (-snr_db / 20)
    return tg.ofdm.Grid(received + noise, pilots, 30e3), channel


def own_cell(grid):
    return tg.ofdm.Grid(grid.received, grid.pilots[:, :4], grid.spacing)


def pooled_covariances(channel):
    """The covariances over subcarriers and over antennas of channels (T, K, N, S, F), pooled over the users."""
    rows, columns = (x.flatten(0, -2).to(torch.complex128) for x in (channel, channel.movedim(2, -1)))
    return rows.mT @ rows.conj() / len(rows), columns.mT @ columns.conj() / len(columns)


def kronecker(grid, frequency, space, noise):
    """The exact LMMSE estimate from one symbol, for channels with the covariance space ⊗ frequency in white noise."""
    power, beams = torch.linalg.eigh(space)
    pilots = grid.pilots[:, :, 0].to(torch.complex128)
    values, vectors = torch.linalg.eigh(frequency * (pilots.mT @ pilots.conj()))
    solved = beams.mH @ grid.received[:, :, 0].to(torch.complex128) @ vectors.conj()
    solved = beams @ (solved * power[:, None] / (power[:, None] * values[:, None] + noise)) @ vectors.mT
    return ((solved[:, None] * pilots[:, :, None].conj()) @ frequency.mT)[..., None, :].to(grid.received.dtype)


def known_statistics(sample):
    """The sample covariances of the true channels, which no estimator sees."""
    own, others = (x.to(torch.complex128).transpose(0, 1) for x in (sample.channel, sample.interference))
    blocks = len(sample.blocks)
    return tg.Covariances(own.mT @ own.conj() / blocks, sample.noise + (others.mT @ others.conj()).sum(0) / blocks)
