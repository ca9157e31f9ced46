"""From the posteriors of earlier slots to the channels of later ones."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.memory import COMPLEX, check_memory
from ...core.notices import flagged, notify
from ...linalg.basics import double, identity, ratio, safe_sqrt, squared
from ...linalg.checks import finite
from ...signals.numerology import BLOCK, symbol_time
from ..covariances import Covariances
from ..drift.fading import LEAST_RATE
from ..drift.search import USUAL_OFFSET
from ..estimate import Estimate
from ..fit.tiles import positions
from ..grid import Grid, fold
from ..posterior import Posterior, full_precision
from .doppler import ALIASES, OVERSAMPLING, extrapolate
from .soundings import Soundings, has_random_phases, without_breaks, without_missed

WIDEST = 52  # A band of more resource blocks is predicted in pieces, which bounds the number of its modes.


class Slot(NamedTuple):
    """What a predicted slot takes from the latest one: its sizes, and the ``interference`` ``(..., G, N, N)``."""

    spacing: float
    symbols: int
    subcarriers: int
    interference: Tensor


def check_times(grid: Grid) -> None:
    """Raise unless the slots of ``grid`` have times, and follow each other."""
    if grid.time is None:
        raise ValueError("grid has no time; predict needs each slot's start in seconds, as in Grid(..., time=).")
    duration = grid.symbols * symbol_time(grid.spacing)
    if not grid.time.is_meta and (grid.time.diff() < duration / 2).any():
        raise ValueError(
            f"grid.time has a step of {float(grid.time.diff().min()):g} s, and a slot lasts {duration:g} s; it needs "
            "each slot's start in seconds, in rising order. Large times need double precision."
        )


def checked_starts(time: Any, first: Tensor) -> Tensor:
    """``time`` as ``(T',)``, after checking that none lies before the ``first`` that is known."""
    starts = torch.as_tensor(time, dtype=None if hasattr(time, "dtype") else torch.float64, device=first.device)
    if starts.ndim > 1 or not starts.numel() or starts.is_complex():
        raise ValueError(
            f"time has shape {tuple(starts.shape)} and type {starts.dtype}; it needs the start of each slot to "
            "predict, in seconds: one real number, or (T',)."
        )
    starts = finite("time", starts.double().reshape(-1))
    if not starts.is_meta and starts.min() < first:
        raise ValueError(
            f"time is {float(starts.min()):g} s, before the first known slot; it needs times on the clock of "
            "grid.time, and not counted from the last slot. For 2 ms ahead, pass grid.time[-1] + 2e-3."
        )
    return starts


def soundings_of(grid: Grid, posterior: Posterior) -> tuple[list[Soundings], Slot]:
    """Each user's soundings in a ``grid`` that has times, and its last slot."""
    assert grid.time is not None
    energy, unit = squared(double(grid.pilots.detach())).sum(-1), symbol_time(grid.spacing)
    middle = ratio(energy @ positions(grid.symbols, energy.device), energy.sum(-1))
    # Rounding to half a symbol leaves few distinct times, and the posterior is asked only for those.
    middles, index = ((2 * middle).round() * unit / 2).unique(return_inverse=True)
    estimate, choice = posterior.estimate(time=middles), index[..., None, None, None]
    channel = estimate.channel.take_along_dim(choice, -2)[..., 0, :]
    error = double(estimate.error_variance.detach().take_along_dim(choice, -2)[..., 0, :]).mean(-2)
    error = fold(error).sum(-1) / fold(error.new_ones(grid.subcarriers)).sum(-1)
    time, sent = grid.time[..., None] + middles[index], fold(grid.pilots.any(-2)).any(-1)
    users = zip(time.unbind(-1), channel.unbind(-3), error.unbind(-2), sent.unbind(-2), strict=True)
    last = Slot(grid.spacing, grid.symbols, grid.subcarriers, estimate.interference[..., -1, :, :, :])
    return [Soundings(*user) for user in users], last


def with_drift(known: Covariances, posterior: Posterior, slots: int | None = None) -> Covariances:
    """``known`` with the offsets and the Doppler spreads that the data in the slots of the ``posterior`` show.

    Those tell apart the aliases that the gaps between soundings leave. If ``known`` rests on more than these ``slots``,
    they count by their share.
    """
    drift = posterior._drift()
    offset, rate, fading = (x.detach()[..., 0] for x in (drift.offset, drift.rate, drift.fading))
    weight = (drift.power.any(-1) / (rate + LEAST_RATE)).detach()
    weight = ratio(weight, weight.sum(-2, keepdim=True))
    mean = (weight * offset).sum(-2)
    # A slot's common phase follows the fading too, so the scatter of the offsets is a part of the spread.
    spread = (weight * (offset - mean[..., None, :]).square()).sum(-2) + ratio(fading.sum(-2), fading.sign().sum(-2))
    share = 1 if slots is None else slots / known.count.amax((-2, -1)).clamp(min=slots)
    unit, shown = 2 * math.pi * symbol_time(known.spacing), fading.any(-2)
    variance = known.doppler.square() + shown * share * (spread / unit**2 - known.doppler.square())
    return known._with(offset=known.offset + share * mean / unit, doppler=safe_sqrt(variance))


def predict(
    users: Sequence[tuple[Soundings | None, Covariances]], slot: Slot, starts: Tensor, history: int
) -> Estimate:
    """The slots that begin at ``starts`` ``(T',)``, from the soundings and the covariances of each user alone.

    Only the ``history`` soundings nearest to those slots are used. Without any, a channel is zero, and its error is the
    user's whole power. A user whose phase jumps at random between its soundings gets the same, and a warning.
    """
    *batch, blocks, antennas, _ = slot.interference.shape
    shape = (*batch, len(starts), len(users), antennas, slot.symbols, slot.subcarriers)
    if starts.is_cpu:
        # The result, its variance and one user's copy; and in double precision, the waves of one user's spectrum.
        result = 3 * math.prod(shape) * slot.interference.element_size() / COMPLEX
        longest = min(history, max((x.time.shape[-1] for x, _ in users if x is not None), default=0))
        check_memory(result + 3 * len(starts) * slot.symbols * ALIASES * OVERSAMPLING * longest, times=len(starts))
    unit = symbol_time(slot.spacing)
    wanted = (starts[:, None] + unit * positions(slot.symbols, starts.device)).flatten()
    channel = slot.interference.new_zeros(shape)
    variance, broken = torch.zeros_like(channel.real), torch.zeros(*batch, len(users), dtype=torch.bool)
    with full_precision(starts.device):
        for station, (user, (soundings, known)) in product(product(*map(range, batch)), enumerate(users)):
            known = _at_station(known.to(starts.device).detach(), batch, station)
            place: tuple[Any, ...] = (*station, slice(None), user)
            power = known.channel[0].diagonal().real[:, None, None]
            own = None if soundings is None else Soundings(*(x[station] for x in soundings))
            if own is None or not own.sent.any():
                variance[place] = power
                continue
            own = own.at(own.sent.any(-1))
            nearest = (own.time[:, None] - starts).abs().amin(-1).argsort()[:history].sort().values
            for band, part in _bands(own.at(nearest)):
                part, added = without_breaks(without_missed(part), starts.min() + slot.symbols * unit)
                if has_random_phases(part):
                    variance[(*place, ..., band)], broken[(*station, user)] = power, True
                    continue
                mean, error = _in_band(part, known, wanted, slot.spacing)
                channel[(*place, ..., band)] = mean.unflatten(0, (len(starts), -1)).transpose(1, 2)
                share = torch.where(power.any(), ratio(power, power.mean()), 1)
                variance[(*place, ..., band)] = (error + added).view(len(starts), 1, -1, 1) * share
    if listed := flagged(broken):
        notify(
            "phase_jumps",
            f"users {listed} change their phase at random between soundings, so their prediction is zero. It needs a "
            "phase that is continuous from slot to slot, and the right grid.time.",
            users=broken,
        )
    interference = slot.interference[..., None, :, :, :].expand(*batch, len(starts), blocks, -1, -1)
    return Estimate(channel, variance, interference.clone())


def _at_station(known: Covariances, batch: Sequence[int], station: tuple[int, ...]) -> Covariances:
    return known.map_fields(lambda x, axis: x.expand(*batch, *x.shape[axis:])[station])


def _bands(soundings: Soundings) -> list[tuple[slice, Soundings]]:
    """The runs of resource blocks that were sounded in the same slots, each with those slots.

    Pilots that hop thus give each hop its own history. Blocks that were never sounded take what all slots imply.
    """
    time, channel, error, sent = soundings
    patterns, counts = (sent | ~sent.any(0)).unique_consecutive(return_counts=True, dim=1)
    bands = []
    for slots, run in zip(patterns.T, torch.arange(sent.shape[1]).split(counts.tolist()), strict=True):
        for piece in run.tensor_split(math.ceil(len(run) / WIDEST)):
            first, end = int(piece[0]), int(piece[-1]) + 1
            band, blocks = slice(BLOCK * first, BLOCK * end), slice(first, end)
            bands.append((band, Soundings(time, channel[..., band], error[:, blocks], sent[:, blocks]).at(slots)))
    return bands


def _in_band(soundings: Soundings, known: Covariances, wanted: Tensor, spacing: float) -> tuple[Tensor, Tensor]:
    """`extrapolate` around the user's frequency offset, which decides between aliases where a slot shows it."""
    times, wanted = soundings.time - soundings.time[-1], wanted - soundings.time[-1]
    # One sounding shows no spectrum. It is taken to be flat, with the rms width of an unknown frequency offset.
    # A flat spectrum that is one cycle a gap wide has the variance 1/12.
    assumed = known.doppler[0].clamp(min=USUAL_OFFSET / (2 * math.pi * symbol_time(spacing)))
    gap = times.diff().median() if len(times) > 1 else 1 / (math.sqrt(12) * assumed)

    def phase(time: Tensor) -> Tensor:
        return torch.exp(2j * math.pi * known.offset[0] * time).to(soundings.channel.dtype)[:, None, None]

    channel, error, spread = soundings.channel * phase(-times), soundings.error.mean(-1), known.doppler[0] * gap
    beams = known.beams[0]
    if beams.shape[0] == beams.shape[1]:
        # With no array the beams were learnt from these same slots, and so would hide where the channel goes next.
        beams = torch.fft.fft(identity(beams))
    mean, variance = extrapolate(channel, error, times / gap, wanted / gap, beams, spread)
    return mean * phase(wanted), variance
