"""A user's estimated channels over time, and how they are mended where one was missed or the radio changed."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import double, ratio, squared
from ...signals.numerology import SYMBOLS

# A sounding was not sent if its estimate has under this share of the usual power, and under so many times its error.
MISSED_SHARE, MISSED_ERRORS = 0.25, 4.0
# A break needs so many evenly spaced steps, or there is no usual one to compare it with. Random phases need more.
FEWEST_STEPS, RANDOM_STEPS = 3, 6
BREAK = 6.0  # A step is a break if it changes the channel by this many times more than three steps in four do.
# Phases are random if a turn for each step explains this many times more than one turn for all. One path that fades
# anew in each step gives about 5. And one turn for all must leave at least this share of the power.
RANDOM_RATIO, RANDOM_SHARE = 12.0, 0.25
RAMPS = 256  # A change of timing is sought on delays this many times finer than the band resolves.


class Soundings(NamedTuple):
    """One user's estimated channel in ``T`` slots, at the middle of its pilots in each.

    Attributes:
        time: ``(..., T)`` in seconds.
        channel: ``(..., T, N, F)``.
        error: the mean error variance ``(..., T, G)`` of each resource block.
        sent: ``(..., T, G)``, whether the user had pilots in that block.
    """

    time: Tensor
    channel: Tensor
    error: Tensor
    sent: Tensor

    def at(self, index: Any) -> "Soundings":
        """Those with this ``index`` along ``T``."""
        return Soundings(*(x[(slice(None),) * (self.time.ndim - 1) + (index,)] for x in self))

    def followed_by(self, later: "Soundings") -> "Soundings":
        """Both, with the types and the device of the ``later`` ones."""
        return Soundings(*(torch.cat([a.to(b), b], self.time.ndim - 1) for a, b in zip(self, later, strict=True)))


def without_missed(soundings: Soundings) -> Soundings:
    """The ``soundings`` ``(T,)`` less those that hold only noise, as when the user did not get its grant."""
    power, error = squared(double(soundings.channel.detach())).mean((1, 2)), soundings.error.mean(-1)
    missed = (power < MISSED_SHARE * power.quantile(0.75)) & (power < MISSED_ERRORS * error.maximum(error.median()))
    return soundings.at(~missed)


def _steps(soundings: Soundings) -> tuple[Tensor, Tensor, Tensor]:
    """For the steps within a symbol of the usual gap: their index, ``hₜᴴ hₜ₊₁``, and ``(|hₜ|² + |hₜ₊₁|²) / 2``."""
    gaps, channel = soundings.time.diff(), double(soundings.channel.detach()).flatten(1)
    index = ((gaps - gaps.nanmedian()).abs() < gaps / SYMBOLS).nonzero()[:, 0]
    earlier, later = channel[index], channel[index + 1]
    return index, (earlier.conj() * later).sum(-1), (squared(earlier) + squared(later)).sum(-1) / 2


def without_breaks(soundings: Soundings, until: Tensor) -> tuple[Soundings, Tensor]:
    """The ``soundings`` as they would be had the radio always been set as it was at the time ``until``.

    Retuning, power control and a timing advance multiply the channel by ``g exp(2πi f τ)`` from one sounding on. Such a
    break shows as one step ``|hₜ₊₁ - u hₜ|²`` far above the others, where ``u`` is the usual turn. The soundings before
    it get that factor. If the step is still too large, as after a new precoder, the rest of it is added to them.

    Also the error variance that this adds: one sounding decides the mend, so its error stays in all earlier ones.
    """
    (index, products, power), added = _steps(soundings), soundings.error.new_zeros(())
    if len(index) < FEWEST_STEPS:
        return soundings, added
    turn = products.sgn().sum().sgn()
    turn = turn * (products * turn.conj()).angle().median().mul(1j).exp()
    change = 2 * (power - (products * turn.conj()).real)
    most = BREAK * change.quantile(0.75, interpolation="lower")
    channel, time, turn = soundings.channel, soundings.time, turn.to(soundings.channel.dtype)
    for last in index[(change > most) & (time[index + 1] <= until)].tolist():
        before, after = channel[: last + 1], channel[last + 1 :]
        before = before * _factor(turn * before[-1].detach(), after[0].detach())
        if squared(double(rest := after[0] / turn - before[-1])).sum() > most:
            ago = (time[last] - time[: last + 1]) / (time[last + 1] - time[last])
            before = before + rest * torch.exp(-1j * turn.angle() * ago).to(rest.dtype)[:, None, None]
        channel, added = torch.cat([before, after]), soundings.error[last + 1].mean()
    return soundings._replace(channel=channel), added


def _factor(old: Tensor, new: Tensor) -> Tensor:
    """The ``g exp(2πi f τ)`` ``(F,)`` that best turns the channel ``old`` ``(N, F)`` into ``new``, with its power."""
    size = old.shape[-1]
    peaks = torch.fft.fft(double(old.conj() * new).sum(0), RAMPS * size)
    best = peaks.abs().argmax()
    gain = peaks[best].sgn() * ratio(squared(double(new)).sum(), squared(double(old)).sum()).sqrt()
    cycles = best * torch.arange(size, device=old.device) / (RAMPS * size)
    return (gain * torch.exp(2j * torch.pi * cycles)).to(old.dtype)


def has_random_phases(soundings: Soundings) -> bool:
    """Whether the phase jumps in most steps, by far more than the rest of the channel changes.

    Fading moves a channel no more in phase than in amplitude, and an offset turns it equally in each step. The
    likelihood alone would miss the jumps, since any run of phases has some spectrum.
    """
    index, products, power = _steps(soundings)
    # These are what remains of the steps after one turn for all, and after a turn of its own for each.
    common, own = power.sum() - products.sum().abs(), power.sum() - products.abs().sum()
    return len(index) >= RANDOM_STEPS and bool(common > torch.maximum(RANDOM_RATIO * own, RANDOM_SHARE * power.sum()))
