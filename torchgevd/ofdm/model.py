"""The state of a fit or a filter, and the step that both take on each slot."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.arguments import check_type
from ..linalg.basics import double, ratio, safe_sqrt, scale, squared
from .covariances import Covariances
from .grid import Grid, fits, symbol_time
from .interference import Mixture, without_residuals
from .motion import Motion
from .prior import Spectra
from .slots import Observed, Slots
from .system import System, without_own

# The interference is itself an estimate, and is up to twice as strong as that along single beams. A weak path
# therefore has to show this many times the energy that noise would give it, or its power falls.
SIGNIFICANCE = 2.0
# Conjugate gradients stall on a system whose noise lies far below what is still to be fitted. This share of the
# users' own signal that the last step missed therefore counts as noise, and it falls as the fit improves.
DAMPING = 0.1


class Model(NamedTuple):
    """`Covariances` in the units and the precision of an `Observed` grid."""

    spectra: Spectra
    motion: Motion
    background: Tensor
    weights: Tensor
    samples: Tensor

    @classmethod
    def load(cls, covariances: Covariances, grid: Grid, seen: Observed) -> "Model":
        """``covariances``, after checking that they suit ``grid``."""
        check_type("covariances", covariances, Covariances)
        *batch, users, antennas, _ = covariances.beams.shape
        stations = grid.batch_shape
        sizes = (users, antennas, covariances.subcarriers, covariances.spacing)
        if not fits(batch, stations) or sizes != (grid.users, grid.antennas, grid.subcarriers, grid.spacing):
            raise ValueError(
                f"{covariances}, at a spacing of {covariances.spacing:g} Hz, do not suit {grid}; they need the same "
                "stations, users K, antennas N, subcarriers F and spacing."
            )
        known, dtype = covariances.to(grid.received.device), grid.received.dtype

        def cast(x: Tensor, axes: int) -> Tensor:
            return x.to(dtype if x.is_complex() else dtype.to_real()).expand(*stations, *x.shape[x.ndim - axes :])

        unit = 2 * math.pi * symbol_time(grid.spacing)
        return cls(
            Spectra(cast(known.beams, 3), cast(scale(1 / seen.gain, known.power), 3), cast(known.count, 3)),
            seen.timing.usable(Motion(unit * known.offset, (unit * known.doppler).square())),
            cast(scale(1 / seen.level[..., None], known.background), 3),
            cast(known.weights, 1),
            cast(known.samples, 1),
        )

    def store(self, grid: Grid, seen: Observed) -> Covariances:
        """The inverse of `load`. The beams get unit length."""
        beams, unit = double(self.spectra.beams), 2 * math.pi * symbol_time(grid.spacing)
        length = squared(beams).sum(-2)
        length = torch.where(length > 0, length, 1)
        return Covariances(
            grid.spacing,
            grid.subcarriers,
            beams=beams * length.rsqrt()[..., None, :],
            power=scale(seen.gain, double(self.spectra.power)) * length[..., None],
            count=double(self.spectra.counts),
            offset=self.motion.turn / unit,
            doppler=safe_sqrt(self.motion.spread) / unit,
            background=scale(seen.level[..., None], double(self.background)),
            weights=double(self.weights),
            samples=double(self.samples),
        )

    def modes(self, seen: Observed) -> Tensor:
        """`Timing.modes`, in the signals' precision."""
        return seen.timing.modes(self.motion).to(self.background.dtype)

    def shares(self, seen: Observed) -> Tensor:
        """`Timing.shares` as ``(..., K, M, 1, 1)``, to multiply powers with."""
        return seen.timing.shares(self.motion).to(self.weights.dtype)[..., None, None]

    def power(self, seen: Observed) -> Tensor:
        """The power ``(..., K, M, A, D)`` of each path."""
        return bounded(self.shares(seen) * self.spectra.power[..., None, :, :])


def bounded(power: Tensor) -> Tensor:
    """``power``, raised where the gradient of its reciprocal would overflow. Zeros stay."""
    return power + (power > 0) * torch.finfo(power.dtype).tiny ** 0.4


class Posterior(NamedTuple):
    """What is known of some slots.

    Attributes:
        paths: the posterior mean ``(T, ..., K, M, A, D)``.
        freedom: the energy that each path should show, over its power. ``doubt`` is the part of it that is noise.
        error, information: ``(T, ..., K, N, N)``, as `System` has them.
        residual: ``(T, ..., L, N, F)``, without the users' own signals, whose power ``(T, ...)`` is ``missed``.
        weights: those of each slot's `Mixture`.
    """

    paths: Tensor
    freedom: Tensor
    doubt: Tensor
    error: Tensor
    information: Tensor
    residual: Tensor
    missed: Tensor
    weights: Tensor

    def expected(self) -> Tensor:
        """`freedom`, with its noise counted `SIGNIFICANCE` times."""
        return self.freedom + (SIGNIFICANCE - 1) * self.doubt

    @classmethod
    def empty(cls, slots: Slots, model: Model, modes: Tensor) -> "Posterior":
        """Before any step: no paths, and all that was received as the residual."""
        users, zero = slots.pilots.shape[:-2], slots.received.new_zeros(())
        paths = zero.expand(*users, modes.shape[-1], *model.spectra.power.shape[-2:])
        matrices = zero.expand(*users, *model.background.shape[-2:])
        residual, missed = _split(slots.received, slots, modes)
        weights = model.weights.expand(*users[:-1], -1)
        return cls(paths, paths.real, paths.real, matrices, matrices, residual, missed, weights)


def _split(residual: Tensor, slots: Slots, modes: Tensor) -> tuple[Tensor, Tensor]:
    """``residual`` without the users' own signals, and the mean power ``(T, ...)`` of those."""
    rest = without_own(residual, slots, modes)
    return rest, ratio(squared(residual - rest).mean(-2).sum((-2, -1)), slots.seen.sum((-2, -1)))


def update(
    slots: Slots, last: Posterior, model: Model, modes: Tensor, power: Tensor, steps: int, refits: int
) -> tuple[Posterior, System]:
    """Take the interference from the ``last`` residuals, and solve for the paths again.

    The mixture's weights take ``refits`` steps. With none, the residuals are not looked at, and the interference
    is the long-term background.
    """
    mixture, weights = Mixture(last.residual, slots.seen, model.background, DAMPING * last.missed), last.weights
    for _ in range(refits - 1):
        weights = mixture.refit(weights)[1]
    precision, weights = mixture.refit(weights) if refits else (mixture.precision(without_residuals(weights)), weights)
    system = System(slots, model.spectra.beams, modes, precision)
    paths = system.solve(slots.received, power, last.paths, steps)
    freedom, left, error = system.freedom(power, last.error)
    residual, missed = _split(slots.received - system.forward(paths), slots, modes)
    residual = system.unseen(residual, error)
    return Posterior(paths, freedom, freedom * left, error, system.information, residual, missed, weights), system
