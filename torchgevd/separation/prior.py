"""What the pilots and the covariances say of each user's channel, in the form in which the data update it."""

import torch
from torch import Tensor

from ..linalg.basics import (
    cholesky,
    diagonal,
    identity,
    inverse,
    ratio,
    scale,
    squared,
    trace,
    whiten,
)
from ..linalg.first_order import first_order
from ..linalg.spectrum import EPS, Spectrum
from ..model.covariances import Covariances
from ..model.gains import error_covariance
from ..model.paper import mmse_gain
from ..model.slots import SlotModel
from .decisions import inner
from .whitened import Expected

# A channel is compared with a covariance only down to this share of its typical eigenvalue, which fits know well,
# and down to this many times the noise of a channel that was read off perfect decisions.
RESOLUTION, NOISE = 0.02, 4.0
# A user is loud from this SNR over the array, and this many times that of the weakest. It then leaves the data's
# expected covariance: the block's samples show its channel, and all that it could have been would hide weak users.
LOUD, APART = 50.0, 10.0
LEAK = 0.02  # This share of a loud user is taken to escape its cancellation.


def each_user(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Apply each user's matrix ``(..., K, N, N)`` to its vectors ``(..., T, K, C, N)``."""
    rows = vectors.transpose(-4, -3)
    return (rows.flatten(-3, -2) @ matrices.mT).unflatten(-2, rows.shape[-3:-1]).transpose(-4, -3)


class Prior:
    """For ``g = √p h`` at the power of the data: the error ``E`` of its pilot estimate, and the interference ``Q``.

    Data that are worth ``t`` pilots see ``g`` in noise of covariance ``Q/t``. In the basis that makes ``Q`` the
    identity and ``E`` diagonal, the Kalman gain ``E (E + Q/t)⁻¹`` is diagonal for every ``t``. The basis is a
    constant to autograd, and the derivative comes from that of the inverse, so it is exact at ties.

    Vectors are ``(..., T, K, C, N)``, with ``C`` candidates for each user, and counts ``t`` are ``(..., T, K, C, 1)``.

    Attributes:
        gain: the MMSE gain for a slot with no other sender of the cell, ``(..., K, N, N)``.
        error: ``tr E`` ``(..., 1, K, 1, 1)``.
        total: the expected covariance of the data.
        rest: ``B + Σ E``, what the pilot estimates leave unexplained of it.
    """

    def __init__(self, model: SlotModel, covariances: Covariances) -> None:
        blocks = model.blocks
        assert blocks.data is not None
        own, background = model.terms(covariances, semidefinite=True)
        # Where the powers change from block to block, the gains are those of the mean powers.
        in_pilot, in_data = (power.mean(-2) / model.power for power in blocks.powers())
        signal, own, alone = scale(in_data / blocks.pilots, own), scale(in_pilot, own), background[..., None, :, :]
        # This is the error of a pilot with no collision in the cell, or whose other senders have been cancelled.
        self.gain = mmse_gain(own, own + alone)
        error = scale(in_data / (blocks.pilots * in_pilot), error_covariance(self.gain, own, alone))
        # A dead antenna has been given some noise, so that the matrices are regular, but it counts for nothing.
        alive = (diagonal(covariances.background) + diagonal(own).sum(-2) > 0)[..., None, :, None]
        antennas = alive.sum(-2, keepdim=True)
        self._dead = (blocks.antennas - antennas)[..., None]
        snr = trace(inverse(alone) @ signal)
        loud = snr / (snr + LOUD + APART * snr.amin(-1, keepdim=True))
        capped = signal + scale(loud, error - signal)
        self.rest, self.total = (Expected(alone + x.sum(-3, keepdim=True), antennas) for x in (error, capped))
        # The cell's other users are decided and cancelled, which leaves about the share 1/(1 + SNR) of each.
        left = scale(1 / (1 + snr) + LEAK * loud.square(), signal)
        noise = alone + (left.sum(-3, keepdim=True) - left)

        root = cholesky(noise)
        spectrum = Spectrum(whiten(root, error))
        self._change = None if spectrum.change is None else first_order(spectrum.change, spectrum.matrix)
        self._values = spectrum.values.clamp(min=0)[..., None, :, None, :]
        self._live = self._values + (spectrum.live_values() - spectrum.values)[..., None, :, None, :]
        self._outward = alive * root @ spectrum.vectors
        self._inward = torch.linalg.solve_triangular(root, spectrum.vectors.mH, upper=False, left=False)
        self.error = trace(error)[..., None, :, None, None]

        noise = noise / blocks.data.shape[-1]
        typical = ratio(squared(signal).sum((-2, -1)), trace(signal))
        self._metric = inverse(signal + scale(RESOLUTION * typical, identity(signal)) + NOISE * noise)
        seen = self._metric @ (signal + alive * noise)
        self._mean = trace(seen)[..., None, :, None, None]
        self._spread = (seen * seen.mT).real.sum((-2, -1))[..., None, :, None, None] / self._mean.square()

    def modes(self, vectors: Tensor) -> Tensor:
        """The coordinates of ``vectors`` in that basis."""
        return each_user(self._inward, vectors)

    def kept(self, modes: Tensor, count: Tensor) -> Tensor:
        """The part of ``modes`` that the Kalman gain does not pass: ``(I + t E)⁻¹`` times them."""
        factor = 1 / (1 + count * self._values)
        kept = modes * factor
        return kept if self._change is None else kept - count * factor * each_user(self._change, kept)

    def update(self, modes: Tensor, count: Tensor) -> Tensor:
        """The Kalman gain times a change with these ``modes``."""
        return each_user(self._outward, modes - self.kept(modes, count))

    def credible(self, modes: Tensor, count: Tensor) -> Tensor:
        """``count``, lowered as far as the change is noisier than it says, in the modes where the pilots are sure."""
        kept = self.kept(modes, count)
        expected = 1 + (1 + count * self._live).pow(-2).sum(-1, keepdim=True) - self._dead
        return count / (count * inner(kept, self.kept(kept, count)) / expected).clamp(min=1)

    def left(self, count: Tensor) -> Tensor:
        """The share of ``tr E`` that an update leaves."""
        factor = 1 / (1 + count * self._values)
        left = (squared(self._outward).sum(-2)[..., None, :, None, :] * self._values * factor).sum(-1, keepdim=True)
        if self._change is not None:
            coupling = ((self._outward.mH @ self._outward).mT * self._change).real
            left = left + (factor * each_user(coupling, factor)).sum(-1, keepdim=True)
        return ratio(left, self.error)

    def misfit(self, channels: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the whitened energy of ``channels`` over its mean for their users, and its variance."""
        energy = inner(channels, each_user(self._metric, channels))
        return (energy / self._mean + EPS).log(), self._spread
