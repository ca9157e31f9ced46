"""The posterior of some slots in a compact form, from which the channel follows at any time and frequency."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import double, ratio, safe_sqrt, squared, trace
from . import motion
from .beams import Pencil
from .inference import Problem, Round
from .interference import Interference
from .observation import Layout, Observation
from .peaks import Peaks
from .prior import Prior
from .system import responses


class Paths(NamedTuple):
    """The ``J`` paths of each user, for ``B`` slots of ``T`` tiles.

    Attributes:
        observed, prior: what they were found from.
        gains: the posterior mean ``(B, T, K, J, N)``.
        error: a root ``(B, T, K, J, J)`` of the gains' error covariance, as a mean over the antennas.
        mode, cycles, power: as in `System`.
        missed: the power ``(B, K)`` of paths that are not among these.
        antennas: each antenna's share ``(B, K, N)`` of the error, with a mean of 1.
        at_pilots: the mean error variance ``(B, K)`` on a user's own pilots.
    """

    observed: Observation
    prior: Prior
    gains: Tensor
    error: Tensor
    mode: Tensor
    cycles: Tensor
    power: Tensor
    missed: Tensor
    antennas: Tensor
    at_pilots: Tensor

    @classmethod
    def of(cls, problem: Problem, last: Round, peaks: Peaks) -> "Paths":
        """The paths of the ``last`` round, which has left these ``peaks`` in its residual."""
        system, pencil = last.system, last.system.pencil
        left = 1 / (1 + system.snr)
        directions = (squared(pencil.vectors) * pencil.values[..., None, :]).to(left.dtype)
        variance, observed = left * directions.mean(-2)[..., None, :], (1 - left).sum(-1).clamp(max=1)
        variance = variance.sum(-1) * (1 + _excess(problem, last).to(left.dtype)[:, None, :, None] * observed)
        # The peaks were missed for certain, and a user as weak as the noise at one delay would not have been noticed.
        power = last.prior.power
        missed = peaks.profile.sum(-1).minimum(power) + (peaks.noise - power).clamp(min=0)
        antennas = (directions @ (left * observed[..., None]).sum(3)[..., None]).sum((1, 4))
        antennas = torch.where(antennas.any(-1, keepdim=True), antennas, 1)
        return cls(
            problem.observed,
            last.prior,
            system.paths @ (last.z @ system.space),
            system.paths * safe_sqrt(variance)[..., None, :],
            system.mode,
            system.cycles,
            system.power,
            missed,
            antennas / antennas.mean(-1, keepdim=True),
            ratio((system.gains.to(left.dtype) * variance).sum((1, 3)), system.energy.sum((1, 3, 4))),
        )

    def at(self, layout: Layout, times: Tensor, frequencies: Tensor, users: int, with_error: bool) -> list[Tensor]:
        """The channels ``(B, K, N, S', F')`` of the first ``users``, and their error variance if it is wanted.

        ``times`` ``(S',)`` are in symbols, and ``frequencies`` ``(F',)`` in subcarriers.
        """
        (times, rows), (frequencies, columns) = layout.in_time.locate(times), layout.in_frequency.locate(frequencies)
        times = times.repeat_interleave(layout.in_frequency.number, 0)[:, None]
        frequencies = frequencies.repeat(layout.in_time.number, 1)[:, None]

        def joined(x: Tensor) -> Tensor:
            return layout.in_time.join(layout.in_frequency.join(x, -1, columns), -2, rows)[:, 0]

        own, dtype = (slice(None), slice(None), slice(users)), self.gains.dtype
        mode, cycles, gain = self.mode[own], self.cycles[own], layout.gain[:, None, :users, None, None]
        modes = motion.modes(self.observed, self.prior.offset, self.prior.spread, times)[own][..., : mode.shape[-1]]
        # Paths on a grid of delays repeat in frequency. Past half of that period nothing is known.
        size = layout.in_frequency.size
        near = ((frequencies - size / 2).abs() < size)[..., None, :]
        values = responses(self.gains[own], mode, cycles, frequencies).transpose(-3, -1) * near[..., None, :]
        scaled = (modes * gain.sqrt()).to(dtype)[..., None, :, :]
        channel = joined(scaled * values if mode.shape[-1] == 1 else scaled @ values)
        if not with_error:
            return [channel]
        roots = responses(self.error[own], mode, cycles, frequencies)
        pairs = (modes[..., None] * modes.conj()[..., None, :]).flatten(-2).to(dtype)
        variance = (pairs @ (roots @ roots.mH).flatten(-2).mT).real.clamp(min=0)
        # What the paths and their modes leave of the user's power is not estimated at all.
        covered = squared(modes) @ (self.power[own][..., None] * mode).sum(-2)[..., None]
        total, missed = (x[:, None, :users, None, None] for x in (self.prior.power, self.missed))
        variance = (gain * (variance * near + (total - covered * near).clamp(min=0) + missed)).to(variance.dtype)
        return [channel, joined(variance)[:, :, None] * self.antennas[:, :users, :, None, None]]


def _excess(problem: Problem, last: Round) -> Tensor:
    """By what share ``(B, K)`` the error exceeds the posterior's, which takes a prior of few slots for the truth.

    Each direction that is learnt from the same noise costs as much as a degree of freedom, or two with no array. And
    the more of the error lies in paths that barely stand out, the more paths have gone unnoticed just below them.
    """
    system = last.system
    left = 1 / (1 + system.snr)
    freedom = 1 - left
    learnt = ratio(freedom.sum(3).clamp(max=1).sum((1, 3)), freedom.sum((1, 3, 4))) * (2 - last.prior.has_array)
    covariance = system.covariance
    learnt = learnt * (1 - ratio(trace(covariance), squared(covariance).sum((-2, -1))))
    error = freedom * squared(system.pencil.vectors).sum(-2)[..., None, :]
    barely = ratio((error * left).sum((1, 3, 4)), error.sum((1, 3, 4)))
    share = ratio(problem.slots, problem.slots + problem.earlier) / left.shape[1]
    factor = 1 + share.sqrt() * (learnt + barely)
    if isinstance(noise := system.precision, Interference) and noise.precision is not None:
        # The mean of W over the band overrates how well an interferer is rejected, which may hide some paths on every
        # subcarrier. The pooled covariance underrates it. The error lies between those two, near their geometric mean
        # for a single slot, and nearer the first with a prior of many.
        whitener = double(noise.whitener)[:, :, None]
        pooled = Pencil.of(covariance[:, None], (whitener @ whitener.mH).conj())
        snr = system.gains[..., None] * pooled.values[..., None, :]
        most = (snr / (1 + snr) * squared(pooled.vectors).sum(-2)[..., None, :]).sum((1, 3, 4))
        factor = factor * ratio(most, error.sum((1, 3, 4))).clamp(min=1) ** ((1 + share.sqrt()) / 3)
    return factor - 1
