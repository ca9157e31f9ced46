"""The linear model of the pilots in a slot, and its Gaussian posterior.

A user's channel is a sum of paths ``g``, one for each mode in time ``m``, beam ``a`` and delay ``d``:

    h[l, f] = Σ modes[l, m] beams[:, a] exp(-2πi f Δf τ_d) g[m, a, d],    g[m, a, d] ~ CN(0, power[m, a, d]).

With ``y = A g + noise`` of precision ``W``, the posterior mean solves ``(diag(1 / power) + Aᴴ W A) g = Aᴴ W y``.
"""

import torch
from torch import Tensor

from ..linalg.basics import combine, ratio, reciprocal, squared
from ..linalg.iterative import conjugate_gradients
from .delays import smear, to_delay, to_frequency
from .slots import Slots

ROUNDS = 6  # The degrees of freedom take this many steps to their fixed point.
# Scrambled interference is spread evenly over the delays. What is this many times above the median is a user's own.
PEAK = 8.0


class Blur:
    """The sum of a value ``(..., A, D)`` over the paths around each path, weighted by their squared coherence.

    Args:
        beams, information: ``(..., N, A)``, and ``Σ |x|² W`` ``(..., N, N)``.
        coherence: that of the delays, from `delays.coupling`.

    Attributes:
        norm: ``(..., A)``, the SNR that a path of unit power would have alone.
    """

    def __init__(self, beams: Tensor, information: Tensor, coherence: Tensor) -> None:
        self.matched = information @ beams
        self.norm = (beams.conj() * self.matched).sum(-2).real.clamp(min=0)
        unit = reciprocal(self.norm)
        self.beams = squared(beams.mH @ self.matched) * unit[..., None] * unit[..., None, :]
        self.delays = coherence[..., None, :]

    def __call__(self, value: Tensor) -> Tensor:
        return (self.beams @ smear(value, self.delays)).clamp(min=0)


class System:
    """``A`` and ``W`` of some slots.

    Args:
        beams: ``(..., K, N, A)``.
        modes: ``(..., K, L, M)``.
        precision: ``W`` ``(T, ..., F, N, N)``.
    """

    def __init__(self, slots: Slots, beams: Tensor, modes: Tensor, precision: Tensor) -> None:
        self.slots, self.beams, self.modes, self.precision = slots, beams[..., None, :, :], modes, precision
        self.information = combine(squared(slots.pilots).sum(-2), precision)
        self.blur = Blur(self.beams, self.information[..., None, :, :], slots.coherence[..., None, :])
        self._adjoint_beams = self.beams.mH.resolve_conj()

    def channel(self, paths: Tensor) -> Tensor:
        """The channel of each mode ``(T, ..., K, M, N, F)``, without `delays.ramp`."""
        return to_frequency(self.beams @ paths, self.slots.pilots.shape[-1])

    def forward(self, paths: Tensor) -> Tensor:
        """``A g`` ``(T, ..., L, N, F)``."""
        return _send(self.slots, self.modes, self.channel(paths))

    def weigh(self, signal: Tensor) -> Tensor:
        """``W y``."""
        return (signal.movedim(-1, -3).contiguous() @ self.precision.mT).movedim(-3, -1).contiguous()

    def match(self, signal: Tensor) -> Tensor:
        """``Aᴴ W y`` ``(T, ..., K, M, A, D)``."""
        return self._adjoint_beams @ to_delay(_despread(self.slots, self.modes, self.weigh(signal)))

    def solve(self, received: Tensor, power: Tensor, start: Tensor, steps: int) -> Tensor:
        """The posterior mean of the paths, after ``steps`` of conjugate gradients from ``start``."""
        prior = reciprocal(power).to(start.dtype)
        diagonal = (power / (1 + power * self.blur.norm[..., None])).to(start.dtype)
        start = start * (power > 0)
        residual = self.match(received - self.forward(start)) - prior * start
        return start + conjugate_gradients(
            lambda x: torch.addcmul(self.match(self.forward(x)), prior, x), residual, diagonal, steps, axes=4
        )

    def freedom(self, power: Tensor, error: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each path's degree of freedom ``δ``, the share of its power left as error, and ``E`` ``(T, ..., K, N, N)``.

        ``E`` is the error covariance on one element. The exact ``δ = power aᴴ Σ⁻¹ a`` would need the inverse
        of the whole system. A path with the SNR ``s`` gets what the paths around it leave,
        ``δ = s (1 - blur(δ))``, which is exact for paths that are orthogonal or identical. Where pilots are not
        orthogonal, the other users' last ``error`` adds to the noise.
        """
        leaked = combine(self.slots.leak, error)[..., None, :, :]
        matched, norm = self.blur.matched, self.blur.norm
        norm = norm / (1 + ratio((matched.conj() * (leaked @ matched)).sum(-2).real.clamp(min=0), norm))
        snr = power * norm[..., None]
        left = least = 1 / (1 + self.blur(snr))  # By Jensen's inequality, no path gets less than this share.
        for _ in range(ROUNDS):
            left = torch.maximum(left / (left + self.blur(snr * left)), least)
        variance = (power * left).sum((-3, -1))
        beams = self.beams[..., 0, :, :]
        return snr * left, left, (beams * variance[..., None, :]) @ beams.mH

    def unseen(self, residual: Tensor, error: Tensor) -> Tensor:
        """What each element would leave if the fit had not seen it: ``r + Σ |x|² E W r``, to the first order.

        The plain ``residual`` is too small along the users' own directions, so their noise would seem to fall with
        every step.
        """
        lost = error[..., None, :, :] @ self.weigh(residual)[..., None, :, :, :]
        return residual + (squared(self.slots.pilots)[..., None, :] * lost).sum(-4)

    def turning(self, paths: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        """The slope and the curvature ``(T, ..., K)`` of the log-likelihood in each user's `Motion.turn`.

        ``time`` ``(..., K, L)`` is that of the pilot symbols, with zero where a user has none.
        """
        if time.shape[-1] == 1:  # One symbol shows no turn.
            nothing = time.new_zeros(paths.shape[:-3])
            return nothing, nothing
        channel = self.channel(paths)
        residual = self.weigh(self.slots.received - _send(self.slots, self.modes, channel))
        change = _despread(self.slots, 1j * time[..., None] * self.modes, residual)
        energy = squared(self.slots.pilots)
        share = ratio(energy.sum(-2), energy.sum((-2, -1))[..., None])[..., None, None, :]
        snr = (channel.conj() * (self.information[..., None, :, :] @ channel)).real * share
        duration = ratio((energy.sum(-1) * time.square()).sum(-1), energy.sum((-2, -1)))
        # A turn looks like the user who has the other cover code in time, if there is one, and then cannot be measured.
        pilots = self.slots.pilots
        alike = squared((pilots * time[..., None]).flatten(-2) @ pilots.flatten(-2).mH).amax(-1)
        free = 2 * (2 * alike < duration * energy.sum((-2, -1)).square())
        return free * (channel.conj() * change).real.sum((-3, -2, -1)), free * duration * snr.sum((-3, -2, -1))


def without_own(residual: Tensor, slots: Slots, modes: Tensor) -> Tensor:
    """``residual`` ``(T, ..., L, N, F)``, less what stands out at single delays after despreading.

    That is a part of the users' own signals which the fit has yet to find. Taken for interference, it would be
    nulled, and at a high SNR the fit would then never find it. The second round takes the sidelobes of the first.
    """
    energy, coherence = squared(slots.pilots).sum((-2, -1))[..., None], slots.coherence
    for _ in range(2):
        taps = to_delay(_despread(slots, modes, residual))
        power = squared(taps).sum((-3, -2))
        height = ratio(power, PEAK * power.median(-1, keepdim=True).values).clamp(max=100)
        gain = 1 - 1 / (1 + height**6)  # This is a step at a height of 1, made smooth for the gradient.
        taps = taps * ratio(gain / smear(gain, coherence).clamp(min=1), energy)[..., None, None, :]
        residual = residual - _send(slots, modes, to_frequency(taps, residual.shape[-1]))
    return residual


def _send(slots: Slots, modes: Tensor, channel: Tensor) -> Tensor:
    """What is received ``(T, ..., L, N, F)`` through the ``channel`` of each mode ``(T, ..., K, M, N, F)``."""
    return (_mixed(modes, channel) * slots.pilots[..., None, :]).sum(-4)


def _despread(slots: Slots, modes: Tensor, signal: Tensor) -> Tensor:
    """The adjoint of `_send`."""
    return _mixed(modes.mH, signal[..., None, :, :, :] * slots.pilots[..., None, :].conj())


def _mixed(matrix: Tensor, x: Tensor) -> Tensor:
    """``matrix`` ``(..., i, j)`` applied to the first axis of ``x`` ``(..., j, N, F)``."""
    if matrix.shape[-2:] == (1, 1):
        return matrix[..., None] * x  # This is far faster than a product of 1×1 matrices.
    return (matrix @ x.flatten(-2)).unflatten(-1, x.shape[-2:])
