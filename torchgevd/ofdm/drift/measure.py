"""From the data of some slots to a correction of their channels' phase, and of their stated error."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..grid import Grid
from . import fading, phase, qam
from .equalized import Bursts, equalize

LONGEST = 280  # The work grows with the cube of a grid's symbols. Past 20 slots' worth, only its pilots are used.
ROUNDS = 2  # The lattice first shows near the pilots. That gives an offset at which it shows on all symbols.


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

    def at(self, times: Tensor | None) -> tuple[Tensor, Tensor]:
        """The factor ``(B, K, S')`` for the channels at ``times`` in symbols, and a variance ``(B, K, N, S')`` to add.

        ``None`` stands for the grid's own symbols. A channel that is held keeps the correlation ``ρ = exp(-error / 2)``
        with the true one, which makes its NMSE ``2 (1 - ρ)``.
        """
        angle, error = self.phase, self.error
        if times is not None:
            inside = times.clamp(0, angle.shape[-1] - 1)
            low, high, share = inside.floor().long(), inside.ceil().long(), inside.frac()
            angle, error = (torch.lerp(x[..., low], x[..., high], share) for x in (angle, error))
            angle = angle + self.offset * (times - inside)
            error = error + self.rate * ((times - self.first).square() - (inside - self.first).square())
        return torch.exp(1j * angle), -2 * (-error / 2).expm1()[:, :, None] * self.power[..., None]

    def followed(self, users: Tensor) -> "Drift":
        """The same with no error for the ``users`` ``(B, K, 1)`` whom a later fit follows through their data."""
        return self._replace(error=self.error * ~users, rate=self.rate * ~users)


def measure(grid: Grid, channel_at: Callable[[Tensor], Tensor], interference: Tensor) -> Drift | None:
    """The `Drift` in a ``grid`` of ``B`` slots, with the other arguments as for `equalize`.

    Where there are no data, or they are no square QAM, the phase is zero and the error is that of the priors.
    """
    if grid.symbols > LONGEST:
        return None
    bursts = Bursts.of(grid.pilots)
    data = equalize(grid, channel_at, interference, bursts)
    powers = qam.FourthPowers.of(data)
    guess = phase.search(powers, bursts, data.turn)
    model, angle = phase.Model(bursts, guess), guess.offset * bursts.lag
    powers = powers._replace(total=powers.total * guess.found)
    known = model.posterior(angle, powers.at(angle + guess.tilt))
    signatures = []
    if guess.found.any():
        scaled = qam.unit_power(data._replace(present=data.present & guess.found))
        level = qam.best_level(scaled, known.mean + guess.tilt)
        for _ in range(ROUNDS):
            signatures = [powers.at(known.mean + guess.tilt), qam.lattice(scaled, known.mean + guess.tilt, level)]
            known = model.posterior(known.mean, phase.better(*signatures))
    # Several bursts of pilots show the fading themselves, and the fit has stated it.
    rate = torch.zeros_like(known.offset)
    if bursts.single.any():
        rate = fading.rate(data, bursts, signatures, guess.found) * bursts.single
    error = known.variance * (bursts.single | guess.found) + rate * bursts.lag.square()
    shown = rate * data.present.any(-1, keepdim=True)
    return Drift(known.mean, error, known.offset, rate + known.offset_variance, shown, bursts.first, data.power)
