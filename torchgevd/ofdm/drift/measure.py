"""From the data of some slots to a correction of their channels' phase, and of their stated error."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..grid import Grid
from . import fading
from .equalized import Bursts, Equalized, blocks_of, energy, equalize
from .phase import Phase, follow
from .qam import FourthPowers, Lattice, Signature
from .search import Guess, search

LONGEST = 280  # The work grows with the cube of a grid's symbols. Past 20 slots' worth, only its pilots are used.
# Transform precoding is tried if the data weigh as much as so many noiseless symbols. Fewer would show no QAM.
TELLING = 20.0
SURE = 10.0  # It is not tried where a QAM already has these log-odds.


class Drift(NamedTuple):
    """How the users' channels in ``B`` slots have moved, beyond what their pilots show.

    Attributes:
        phase: their common phase ``(B, K, S)`` on each symbol.
        error: the NMSE ``(B, K, S)`` that the uncertain phase and the fading add, as long as it is small.
        offset: ``(B, K, 1)``, in radians a symbol. The phase goes on at this rate outside the grid.
        rate: ``(B, K, 1)``. Outside the grid, the error grows by this times the squared time since the pilots.
        fading: ``(B, K, 1)``, the part of that rate that is fading, or zero if the user has no data to show it.
        first: ``(B, K, 1)``, the time of those pilots.
        power: ``(B, K, N)``, the channels' mean power.
    """

    phase: Tensor
    error: Tensor
    offset: Tensor
    rate: Tensor
    fading: Tensor
    first: Tensor
    power: Tensor

    def _between(self, x: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """``x`` ``(B, K, S)`` at the times within the grid that are nearest to ``times``, and those."""
        inside = times.clamp(0, x.shape[-1] - 1)
        return torch.lerp(x[..., inside.floor().long()], x[..., inside.ceil().long()], inside.frac()), inside

    def factor(self, times: Tensor | None = None) -> Tensor:
        """The factor ``(B, K, S')`` for the channels at ``times`` in symbols, by default the grid's own."""
        if times is None:
            return (1j * self.phase).exp()
        angle, inside = self._between(self.phase, times)
        return (1j * (angle + self.offset * (times - inside))).exp()

    def variance(self, times: Tensor | None = None) -> Tensor:
        """The error variance ``(B, K, N, S')`` to add at those ``times``.

        A channel that is held keeps the correlation ``ρ = exp(-error / 2)`` with the true one, which makes its NMSE
        ``2 (1 - ρ)``.
        """
        error = self.error
        if times is not None:
            error, inside = self._between(error, times)
            error = error + self.rate * ((times - self.first).square() - (inside - self.first).square())
        return (-2 * (error / -2).expm1())[:, :, None] * self.power[..., None]

    def followed(self, users: Tensor) -> "Drift":
        """The same with no error for the ``users`` ``(B, K, 1)`` whom a later fit follows through their data."""
        return self._replace(error=self.error * ~users, rate=self.rate * ~users)


class _Seen(NamedTuple):
    """What `_look` finds. The ``data`` are ``None`` if there are none, and ``qam`` is as for `fading.rate`."""

    bursts: Bursts
    phase: Phase | None
    doubt: Tensor | float = 0.0
    data: Equalized | None = None
    qam: tuple[FourthPowers, Lattice, list[Signature], Tensor] | None = None


def _look(grid: Grid, channel: Tensor, interference: Tensor) -> _Seen:
    """Equalise the data, search them for a QAM, and follow its phase. It stops as soon as nothing is left to find."""
    bursts = Bursts.of(grid.pilots.any(-1))
    if grid.symbols > LONGEST or bursts.sends.all():
        return _Seen(bursts, None)
    data = equalize(grid, channel, interference, bursts, None)
    if not data.present.any():
        return _Seen(bursts, None)
    powers = FourthPowers.of(data)
    guess = search(data, powers, bursts)
    # Data that are no QAM may be one after transform precoding is undone.
    if (unknown := (powers.weight.sum(-1, keepdim=True) > TELLING) & (guess.odds < SURE)).any():
        other = equalize(grid, channel, interference, bursts, unknown)
        second = search(other, other_powers := FourthPowers.of(other), bursts)
        if (spread := unknown & second.found & (second.odds > guess.odds)).any():
            data, powers = other, other_powers
            if not spread.equal(unknown):
                data = equalize(grid, channel, interference, bursts, spread)
                powers = FourthPowers.of(data)
            guess = Guess(*(torch.where(spread, *pair) for pair in zip(second, guess, strict=True)))
    if not guess.found.any():
        return _Seen(bursts, Phase.unseen(bursts, guess.offset), guess.doubt, data)
    lattice = Lattice.of(data, guess.scale.abs())
    phase, signatures = follow(data, powers, lattice, bursts, guess)
    return _Seen(bursts, phase, guess.doubt, data, (powers, lattice, signatures, guess.found))


def turned(grid: Grid, channel: Tensor, interference: Tensor) -> Tensor:
    """``channel`` times the `Drift.factor` of `measure`, without the work for its error."""
    phase = _look(grid, channel, interference).phase
    return channel if phase is None else channel * (1j * phase.mean).exp().to(channel.dtype)[:, :, None, :, None]


def measure(grid: Grid, channel: Tensor, interference: Tensor) -> Drift:
    """The `Drift` in a ``grid`` of ``B`` slots, with the other arguments as for `equalize`.

    Where there are no data, or they are no square QAM, the phase is zero and the error is that of the priors.
    """
    bursts, phase, doubt, data, qam = _look(grid, channel, interference)
    phase = phase or Phase.unseen(bursts, torch.zeros_like(bursts.first))
    # Several bursts of pilots show the fading themselves, and the fit has stated it.
    rate, shown = bursts.single * bursts.lag.new_tensor(fading.MEAN_RATE), torch.zeros_like(bursts.first)
    if data is not None and (seen := bursts.single & data.present.any(-1, keepdim=True)).any():
        shown = fading.rate(data, bursts, qam) * seen
        rate = torch.where(seen, shown, rate)
    error = phase.variance.addcmul(rate, bursts.lag.square()) + 2 * doubt
    own = blocks_of(grid.pilots)[:, :, None]
    held = channel.gather(3, bursts.first.long()[..., None, None].expand_as(channel[:, :, :, :1]))[:, :, :, 0]
    power = energy(held * own, -1) / own.sum(-1).clamp(min=1)
    return Drift(phase.mean, error, phase.offset, rate + phase.offset_variance, shown, bursts.first, power)
