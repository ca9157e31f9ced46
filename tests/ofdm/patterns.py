"""Pilot patterns and faults that real cells have, and the plain exact model that the estimator is held against."""

import math
import random
from functools import cache
from typing import NamedTuple

import torch

import torchgevd as tg
from tests.support import normal, seed
from torchgevd import nr, ofdm

SPACING, SYMBOL = 30e3, 1 / 28e3
ARRAY = tg.LinearArray(8)


class Case(NamedTuple):
    """A grid with its true channels. It is scored on ``scored`` (T, K, S, F), which is what each user is given."""

    grid: ofdm.Grid
    channel: torch.Tensor
    scored: torch.Tensor

    def mean(self, values):
        """Each user's mean of values (T, K, N, S, F)."""
        return (values.mean(2) * self.scored).sum((0, 2, 3)) / self.scored.sum((0, 2, 3))

    def stated_over_true(self, estimate):
        """With no data, a standing user's error is overstated away from its pilots, and only that is forgiven."""
        near = self._replace(scored=self.scored & self.grid.pilots.any(-1, keepdim=True))
        ratios = [x.mean(estimate.error_variance).mean() / x.error(estimate.channel).mean() for x in (self, near)]
        return min(ratios[0], max(ratios[1], 1))

    def error(self, channel):
        return self.mean((channel - self.channel).abs().square())


def clusters(slots, users, antennas, symbols, subcarriers, generator, spread=300e-9, delay=0.0, doppler=0.0, paths=12):
    """Channels of unit power: paths with exponential delays, each with its own angle and Doppler shift."""
    lag = -torch.rand(users, paths, generator=generator).clamp(min=0.05).log()
    lag[:, 0] = 0
    angle = torch.rand(users, 1, generator=generator) * 2 - 1 + 0.25 * torch.randn(users, paths, generator=generator)
    shift = doppler * (2 * math.pi * torch.rand(users, paths, generator=generator)).cos()
    gain = normal(slots, users, paths, generator=generator, dtype=torch.complex64) * (-lag / 2).exp()
    space = torch.exp(1j * math.pi * angle.sin()[..., None] * torch.arange(antennas))
    time = torch.exp(2j * math.pi * SYMBOL * shift[..., None] * torch.arange(symbols))
    band = torch.exp(-2j * math.pi * SPACING * (spread * lag + delay)[..., None] * torch.arange(subcarriers))
    channel = torch.einsum("tkp,kpn,kps->tknsp", gain, space, time) @ band[:, None]
    return channel / channel.abs().square().mean((0, 2, 3, 4), keepdim=True).sqrt()


def through(channel, pilots, snr_db=20.0, number=0, extra=0):
    """The pilots sent through the channel. A user is scored on the blocks that hold its pilots."""
    received = (channel * pilots[:, :, None]).sum(1) + extra
    noise = normal(*received.shape, generator=seed(10**6 + number), dtype=received.dtype) * 10 ** (-snr_db / 20)
    blocks = (pilots != 0).any(2, keepdim=True).unflatten(-1, (-1, 12)).any(-1).repeat_interleave(12, -1)
    return Case(ofdm.Grid(received + noise, pilots, SPACING), channel, blocks.expand(pilots.shape))


def exact(grid):
    """The Gaussian model of one static slot at a time, by dense inverses: a power for each user and delay.

    The antennas are its samples, and each pilot element has its own noise. It gives channels (T, K, N, 1, F).
    """
    delays = torch.arange(-4e-6, 6e-6, 1 / (2 * grid.subcarriers * grid.spacing), dtype=torch.float64)
    band = torch.exp(-2j * math.pi * grid.spacing * torch.arange(grid.subcarriers)[:, None] * delays)
    start = torch.where(delays < 0, delays / 0.2e-6, -delays / 0.5e-6).exp() + 1e-5
    channels = []
    for received, pilots in zip(grid.received.cdouble(), grid.pilots.cdouble(), strict=True):
        used = (pilots != 0).any(0)
        y = received[:, used].T
        matrix = (pilots[:, used].unsqueeze(-1) * band[used.nonzero()[:, 1]]).transpose(0, 1).flatten(1)
        power, noise = (start / start.sum()).repeat(grid.users), y.abs().square().mean().expand(len(y)) / 10
        for _ in range(15):
            inverse = torch.linalg.inv((matrix * power) @ matrix.mH + noise.diag())
            solved, leverage = inverse @ y, inverse.diagonal().real
            gains = power[:, None] * (matrix.mH @ solved)
            power = (
                power * (matrix.mH @ solved).abs().square().mean(1) / (matrix.conj() * (inverse @ matrix)).sum(0).real
            )
            level = noise * solved.abs().square().mean(1) / leverage
            noise = torch.where(level > 10 * level.median(), level, level.median())
        channels.append((band @ gains.unflatten(0, (grid.users, -1))).mT[:, :, None])
    return torch.stack(channels).to(grid.received.dtype)


def _moved(pilots, symbols):
    return pilots.roll(symbols, -2)


@cache
def patterns(blocks):
    """Each pattern's pilots, and the settings of its channels."""
    edge, dmrs = blocks // 6, lambda ports, slots=0, **how: nr.dmrs(ports, blocks, slots, **how)
    low, high = range(edge), range(blocks - edge, blocks)
    return {
        "four ports": (dmrs(range(4)), {}),
        "a gap in the allocation": (dmrs(range(4), additional_position=1, allocation=[*low, *high]), {}),
        "hopping within the slot": (dmrs(range(4), allocation=low) + _moved(dmrs(range(4), 1, allocation=high), 7), {}),
        "SRS, comb 4, 4 shifts": (nr.srs([0, 3, 6, 9], blocks, n_id=5, comb=4), {"squeeze": 0.5}),
        "SRS, comb 2, 8 shifts": (nr.srs(range(8), blocks, n_id=5), {"squeeze": 0.5}),
        "slots with different symbols": (torch.cat([dmrs(range(4)), dmrs(range(4), 1, additional_position=3)]), {}),
        "mini-slots": (torch.cat([_moved(dmrs(range(4), t), 4 * t - 2) for t in range(3)]), {}),
        "a tone 10 dB up": (dmrs(range(4)), {"tone": 10}),
        "a tone 40 dB up": (dmrs(range(4)), {"tone": 40}),
        "users 2.3 µs early": (dmrs(range(4)), {"delay": -2.3e-6}),
        "1 kHz of Doppler at 30 dB": (dmrs(range(4), additional_position=1), {"doppler": 1e3, "snr_db": 30.0}),
        "20 slots joined": (torch.cat(list(dmrs(range(4), range(20))), -2)[None], {"doppler": 100.0}),
        "twelve ports": (dmrs(range(12), config_type=2, length=2, cdm_groups_without_data=3), {}),
    }


def case(name, number, blocks=24, draw=None):
    """A named pattern on channels from ``draw(shape, number, squeeze, delay, doppler)``, or else on `clusters`."""
    pilots, settings = patterns(blocks)[name]
    shape = (*pilots.shape[:2], ARRAY.antennas, *pilots.shape[2:])
    squeeze, delay, doppler = (settings.get(*x) for x in (("squeeze", 1), ("delay", 0.0), ("doppler", 0.0)))
    if draw is None:
        channel = clusters(*shape, seed(number), 300e-9 * squeeze, delay, doppler)
    else:
        channel = draw(shape, number, squeeze, delay, doppler)
    tone = torch.zeros(shape[2:], dtype=channel.dtype)
    if "tone" in settings:
        tone[..., 6 * blocks] = (
            10 ** (settings["tone"] / 20) * normal(shape[2], 1, generator=seed(2 * 10**6 + number)).sgn()
        )
    return through(channel, pilots, settings.get("snr_db", 20.0), number, tone)


def random_case(number):
    """A case with a pattern, allocations, delays and levels drawn at random, its array or None, and a description."""
    rng, generator = random.Random(number), seed(number)
    blocks, antennas, slots = rng.choice([4, 6, 8, 12, 16, 24]), rng.choice([2, 4, 8, 16]), rng.choice([1, 1, 2])
    kind, room, bursts = rng.choice(["type 1", "type 1", "type 2", "double", "SRS", "hopping", "scattered"]), 1.0, 1
    if kind == "SRS":
        comb, users = rng.choice([2, 4]), rng.choice([1, 2, 4])
        shifts, room = range(0, 8 if comb == 2 else 12, (8 if comb == 2 else 12) // users), min(1, 4 / comb / users)
        pilots = nr.srs(shifts, blocks - blocks % 4, range(slots), n_id=rng.randrange(1000), comb=comb)
        blocks -= blocks % 4
    elif kind == "scattered":
        users, period, bursts = rng.choice([1, 2]), rng.choice([3, 6]), 4
        place = (
            torch.arange(12 * blocks) + 3 * (torch.arange(14)[:, None] % 7 > 0) + torch.arange(users)[:, None, None]
        ) % period
        mask = (place == 0) & (torch.arange(14)[:, None] % 7 % 4 == 0)
        pilots, room = normal(slots, *mask.shape, generator=generator, dtype=torch.complex64).sgn() * mask, 0.7
    else:
        how = {"n_id": rng.randrange(1008), "length": 1 + (kind == "double"), "config_type": 1 + (kind == "type 2")}
        how |= {
            "additional_position": rng.randrange(2 if kind == "double" else 4),
            "cdm_groups_without_data": 2 + (kind == "type 2"),
        }
        ports = rng.sample(range({"type 2": 6, "double": 8}.get(kind, 4)), rng.randint(1, 4))
        rows, bursts, room = [], 1 + how["additional_position"], 0.7 if kind == "type 2" else 1
        for port in ports:
            first, size = rng.randrange(blocks - 1), rng.randint(2, blocks)
            allocation = rng.choice(
                [range(blocks), range(first, min(blocks, first + size)), sorted(rng.sample(range(blocks), size))]
            )
            if kind == "hopping":
                bursts, size, how["additional_position"] = 1, max(2, blocks // 3), 0
                hops = (
                    nr.dmrs(port, blocks, range(slots), allocation=x, **how)
                    for x in (range(size), range(blocks - size, blocks))
                )
                rows.append(next(hops) + _moved(next(hops), 7))
            else:
                rows.append(nr.dmrs(port, blocks, range(slots), allocation=allocation, **how))
        pilots = torch.cat(rows, 1)
    settings = {"spread": room * rng.uniform(30e-9, 500e-9), "delay": room * rng.uniform(-1e-6, 1e-6)}
    settings |= {"doppler": rng.choice([0, rng.uniform(0, 500)]) * (bursts > 1), "paths": rng.choice([1, 4, 12, 30])}
    channel = clusters(slots, pilots.shape[1], antennas, 14, 12 * blocks, generator, **settings)
    channel = channel * 10 ** (-rng.choice([0, 10]) * torch.rand(pilots.shape[1], 1, 1, 1, generator=generator) / 20)
    snr, interference = rng.uniform(5, 35), rng.choice([-200, rng.uniform(-20, -5)])
    others = clusters(slots, 2, antennas, 14, 12 * blocks, generator) * 10 ** (interference / 20)
    others = (others * normal(slots, 2, 1, 14, 12 * blocks, generator=generator, dtype=torch.complex64).sgn()).sum(1)
    array = rng.choice([None, tg.LinearArray(antennas)])
    words = f"{kind}, {bursts} bursts, K={pilots.shape[1]}, T={slots}, N={antennas}, {blocks} blocks, {snr:.0f} dB, "
    words += f"interferers {interference:.0f} dB, {array}, {settings}"
    return through(channel, pilots, snr, number, others), array, words
