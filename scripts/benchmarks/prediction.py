"""The prediction tables of docs/results.md, on Sionna's 3GPP channels."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch

import torchgevd as tg
from tests.support import seed
from tests.three_gpp import channel_model, wideband
from torchgevd import ofdm

from .tables import header, row

ARRAY, DROPS, USERS = tg.PlanarArray(2, 4, 2), range(300, 306), 4
SLOT, SLOTS = 0.5e-3, 96
AHEAD = (2, 4, 10, 20)  # These are counted in slots, from the start of the last sounded one.


class Case(NamedTuple):
    """Soundings in these ``slots``, by an SRS on symbol 12."""

    slots: Sequence[int] = range(16)
    speed: float = 30
    snr_db: float = 10
    los: bool = False
    array: tg.PlanarArray | None = ARRAY


SPARSE = range(0, 80, 5)
CASES = {
    "Each slot": Case(),
    "Each slot, no array": Case(array=None),
    "Each slot, 32 soundings": Case(range(32)),
    "Each slot, 4 soundings": Case(range(4)),
    "Each slot, 0 dB": Case(snr_db=0),
    "Each slot, 120 km/h": Case(speed=120),
    "Each 2.5 ms": Case(SPARSE),
    "Each 2.5 ms, line of sight": Case(SPARSE, los=True),
    "Each 2.5 ms, 120 km/h": Case(SPARSE, speed=120),
    "Two slots in each ten": Case([10 * (i // 2) + i % 2 for i in range(16)]),
}


@cache
def _paths(drop: int, speed: float, los: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """The gains (T, K, N, 7, paths) on every other symbol, and the delays (K, paths)."""
    gains, delays = channel_model("UMi", ARRAY, USERS, drop, los, speed / 3.6)(7 * SLOTS, 7 / SLOT)
    return gains[0, 0, :, :, 0].unflatten(-1, (SLOTS, 7)).permute(3, 1, 0, 4, 2), delays[0, 0]


def scores(case: Case, drop: int) -> torch.Tensor:
    """For each distance and user: the error's energy, the stated one, that of the last estimate, and the channel's."""
    gains, delays = _paths(drop, case.speed, case.los)
    gains = gains / gains.abs().square().sum(-1, keepdim=True).mean((0, 2, 3), keepdim=True).sqrt()
    waves = torch.exp(-2j * torch.pi * 30e3 * delays[:, None, :, None] * torch.arange(96))
    slots, later = list(case.slots), case.slots[-1] + torch.tensor(AHEAD)
    pilots = tg.nr.srs(range(0, 8, 2), 8, slots, n_id=drop, symbols=[12], spacing=30e3)
    received = ((gains[slots] @ waves).repeat_interleave(2, -2) * pilots[:, :, None]).sum(1)
    received += torch.randn(received.shape, dtype=received.dtype, generator=seed(drop)) * 10 ** (-case.snr_db / 20)
    grid = ofdm.Grid(received, pilots, 30e3, time=SLOT * torch.tensor(slots).double())
    estimator = ofdm.ChannelEstimator(case.array)
    held, ahead = estimator(grid[-1]), estimator.predict(grid, SLOT * later.double())
    true = gains[later] @ waves
    errors = [(x[..., ::2, :] - true).abs().square() for x in (ahead.channel, held)]
    energies = errors[0], ahead.error_variance[..., ::2, :], errors[1], true.abs().square()
    return torch.stack([x.sum((2, 3, 4)) for x in energies])


def accuracy() -> None:
    """NMSE of whole predicted slots (stated over true error), as a mean over 24 users of UMi"""
    found = {name: torch.cat([scores(case, drop) for drop in DROPS], -1) for name, case in CASES.items()}
    titles = [f"{1e3 * SLOT * slots:g} ms" for slots in AHEAD]
    header("Soundings", *titles)
    for name, (error, stated, _, power) in found.items():
        cells = zip((error / power).mean(-1), stated.sum(-1) / error.sum(-1), strict=True)
        row(name, *(f"{nmse:.3f} ({ratio:.1f})" for nmse, ratio in cells))
    for name in ("Each slot", "Each 2.5 ms"):
        error, _, held, power = found[name]
        row(f"{name}: the worst user", *(f"{x:.3f}" for x in (error / power).amax(-1)))
        row(f"{name}: holding the last estimate", *(f"{x:.3f}" for x in (held / power).mean(-1)))


def identities() -> None:
    """NMSE of a stream in which each slot grants 4 of 12 users of UMi, on ports drawn at random"""
    names = "With `user_ids`", "Without, known by place", "Each slot on its own"
    errors = torch.zeros(3, 2, 12)
    for index, drop in enumerate(DROPS[:2]):
        channel, generator = wideband("UMi", ARRAY, drop, 0, 0, blocks=8)[1], seed(drop)
        estimators = ofdm.OnlineEstimator(ARRAY), ofdm.OnlineEstimator(ARRAY), ofdm.ChannelEstimator(ARRAY)
        for slot in range(24):
            users = torch.randperm(12, generator=generator)[:USERS]
            true, pilots = channel[slot, None, users], tg.nr.dmrs(range(USERS), 8, slot % 20)[:, :, 2:3]
            received = (true * pilots[:, :, None]).sum(1)
            received += torch.randn(received.shape, dtype=received.dtype, generator=generator)
            for kind, estimator in enumerate(estimators):
                estimate = estimator(ofdm.Grid(received, pilots, 30e3, user_ids=None if kind else users))
                errors[kind, index, slot % 12] = ofdm.nmse(estimate, true).mean()  # The last 12 slots count.
    header("Stream", "NMSE")
    for name, error in zip(names, errors, strict=True):
        row(name, f"{error.mean():.4f}")
