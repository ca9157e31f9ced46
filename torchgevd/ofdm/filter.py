"""The MMSE estimate of wideband channels, and its error."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..core.notices import flagged
from ..core.protocol import FilterModule
from ..linalg.basics import ratio, safe_sqrt, scale, squared
from . import delays
from .covariances import Covariances
from .estimate import Estimate
from .grid import BLOCK, Grid
from .interference import Mixture
from .model import Model, Posterior, update
from .prior import pulled
from .slots import Observed, Slots
from .system import System

PASSES = 3  # The first takes the long-term background, and the others the slot's own interference.
SOLVER_STEPS = 15
PULL = 2.0  # Beside what one slot shows of a path's power, the fit counts as this many observations.
# A fit on T slots misses weak paths, which then are not in its trial either. Their error is about this over T² times
# the rest, as measured on 3GPP channels from 1, 2 and 4 slots.
MISSED = 0.5


def _phases(shape: tuple[int, ...], like: Tensor, seed: int) -> Tensor:
    """Phases that look random and are the same in every call."""
    angle = torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return torch.exp(2j * math.pi * angle).to(like)


def _error_variance(system: System, found: Posterior, power: Tensor) -> Tensor:
    """The error variance of each mode ``(T, ..., K, M, N, F)``, measured on a channel that is drawn from the prior.

    The noise of that trial is the slot's own residual with new phases. The posterior's formula would trust the
    estimated interference, and state three to five times too little where that is strong.
    """
    paths = safe_sqrt(power) * _phases(power.shape[-4:], found.paths, 0)
    symbols, _, subcarriers = found.residual.shape[-3:]
    received = system.forward(paths) + found.residual * _phases((symbols, 1, subcarriers), paths, 1)
    error = squared(system.channel(system.solve(received, power, paths, 2 * SOLVER_STEPS) - paths))
    # One trial is noisy, so the variance is taken as a product of its means over the array and over the band.
    over_band = avg_pool1d(error.mean(-2).flatten(0, -2), BLOCK + 1, 1, BLOCK // 2, count_include_pad=False)
    over_array = ratio(error.mean(-1, keepdim=True), error.mean((-2, -1), keepdim=True))
    return over_array * over_band.reshape(*error.shape[:-2], 1, -1)


def _filter(model: Model, modes: Tensor, usual: Tensor, with_error: bool, slots: Slots) -> tuple[Tensor, ...]:
    power = usual
    found, system = update(slots, Posterior.empty(slots, model, modes), model, modes, power, SOLVER_STEPS, 0)
    for _ in range(PASSES - 1):
        shown, expected = (x.sum(-3, keepdim=True) for x in (ratio(squared(found.paths), usual), found.expected()))
        power = pulled(usual, shown, expected, system.blur, PULL)
        del system  # It holds a matrix for every subcarrier.
        found, system = update(slots, found, model, modes, power, SOLVER_STEPS, refits=2)
    channel = system.channel(found.paths)
    if not with_error:
        return (channel,)
    interference = Mixture(found.residual, slots.seen, model.background, 0 * found.missed).in_groups(found.weights)
    missed = 1 + MISSED * ratio(slots.seen.sum((-2, -1)), model.samples.sum(-1)).clamp(max=1).square()
    return channel, missed[..., None, None, None, None] * _error_variance(system, found, power), interference


def _on_symbols(values: Tensor, modes: Tensor) -> Tensor:
    """``modes`` ``(T, ..., K, M, N, F)`` times their ``values`` ``(..., K, S, M)``, as ``(..., T, K, N, S, F)``."""
    return values[..., None, :, None, :, :] @ modes.movedim(0, -5).transpose(-3, -2)


class MMSEFilter(FilterModule):
    """The posterior mean of all users' channels on every element, jointly over antennas, subcarriers and symbols.

    ``ĥ = R Xᴴ (X R Xᴴ + Q)⁻¹ y``, by conjugate gradients. ``R`` is the learnt prior, moved toward what the slot
    shows, and ``Q`` the slot's own interference on each subcarrier. Each slot is filtered on its own.

    ``(Grid, Covariances) -> (..., T, K, N, S, F)``.

    Reference:
        S. M. Kay, *Fundamentals of Statistical Signal Processing: Estimation Theory*, the Bayesian linear model.

    Example:
        >>> fit = tg.ofdm.LikelihoodCovariance()(slots.grid[:3])
        >>> tg.ofdm.MMSEFilter()(slots.grid[3], fit).shape
        torch.Size([1, 4, 8, 14, 72])
    """

    def forward(self, grid: Grid, covariances: Covariances) -> Tensor:
        return self._run(grid, covariances, with_error=False)[0]

    def posterior(self, grid: Grid, covariances: Covariances) -> Estimate:
        """The same channels, with their error variance and the interference."""
        return Estimate(*self._run(grid, covariances, with_error=True))

    def _run(self, grid: Grid, covariances: Covariances, with_error: bool) -> tuple[Tensor, ...]:
        seen = Observed(grid)
        model, dtype = Model.load(covariances, grid, seen), grid.received.dtype
        delays.window(seen.slots.pilots)  # This refuses users whose pilots cannot be told apart.
        if users := flagged((seen.timing.bursts > 0) & ~model.spectra.power.any(-1).any(-1)):
            raise ValueError(f"Users {users} have pilots here, but had none in the fit; it needs slots that hold them.")
        each = partial(_filter, model, model.modes(seen), model.power(seen), with_error)
        channel, *rest = seen.map(each, seen.slots)
        values, missed = seen.timing.interpolation(model.motion, grid.symbols)
        channel = channel * delays.ramp(grid.subcarriers, channel)
        channel = _on_symbols(scale(seen.gain.sqrt(), values).to(dtype), channel)
        if not with_error:
            return (channel,)
        # What the modes leave out counts as one more mode, with the channel's whole power as its error.
        power = squared(model.spectra.beams) @ model.spectra.power.sum(-1, keepdim=True)
        errors = torch.cat([rest[0], power[..., None, :, :].expand_as(rest[0][..., :1, :, :])], -3)
        shares = scale(seen.gain, torch.cat([squared(values), missed[..., None]], -1)).to(errors.dtype)
        return channel, _on_symbols(shares, errors), scale(seen.level[..., None].to(dtype), rest[1]).movedim(0, -4)
