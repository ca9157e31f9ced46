"""Each user's channel given the pilots alone, in a basis in which a Kalman update from the data is diagonal."""

import torch
from torch import Tensor

from ..linalg.basics import (
    cholesky,
    combine,
    diagonal,
    hermitian,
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

# `Prior.log_energy` whitens a channel by its user's covariance, whose small eigenvalues a fit does not know well. So
# that covariance is loaded with this share of its typical eigenvalue, and with this many times the noise of a channel
# that was estimated from perfect decisions.
LOADING, NOISE = 0.02, 4.0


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
        total: the expected covariance of the data, with no user above the level of a typical one.
        rest: ``B + Σ E``, the part of that covariance which the pilot estimates do not explain.
    """

    def __init__(self, model: SlotModel, covariances: Covariances) -> None:
        blocks = model.blocks
        assert blocks.data is not None
        self.pilots, self.length = blocks.pilots, blocks.data.shape[-1]
        own, background = model.terms(covariances, semidefinite=True)
        # Where the powers change from block to block, the gains are those of the mean powers.
        in_pilot, in_data = (power.mean(-2) / model.power for power in blocks.powers())
        signal, own, outside = scale(in_data / blocks.pilots, own), scale(in_pilot, own), background[..., None, :, :]
        # This is the error of a pilot with no collision in the cell, or whose other senders have been cancelled.
        # Where other cells' pilots are fixed, a slot holds only some of the senders that the data do.
        in_slot = outside if covariances.slot_background is None else hermitian(covariances.slot_background)
        self.gain = mmse_gain(own, own + in_slot)
        error = scale(in_data / (blocks.pilots * in_pilot), error_covariance(self.gain, own, in_slot))
        # A dead antenna has been given noise to keep the matrices regular, and must not count as a dimension.
        alive = (diagonal(covariances.background) + diagonal(own).sum(-2) > 0)[..., None, :, None]
        antennas = alive.sum(-2, keepdim=True)
        self._dead = (blocks.antennas - antennas)[..., None]
        level = 1 + trace(inverse(outside) @ signal)
        typical = level.log().mean(-1, keepdim=True).exp()
        # The block's own samples show a strong user's channel. Its whole covariance would also suppress weak users in
        # directions that it does not occupy in this block, so it is expected only up to the level of a typical user.
        capped = error + scale(typical / (typical + level), signal - error)
        self.rest, self.total = (Expected(outside + x.sum(-3, keepdim=True), antennas) for x in (error, capped))
        # The cell's other users are decided and cancelled, which leaves about the share 1/(1 + SNR) of each. What is
        # left of a stronger user follows a weaker one's symbols and does not average out, so it counts for more.
        left = (level[..., None, :] * level[..., None, :].minimum(level[..., None])).rsqrt()
        noise = outside + combine(left * (1 - identity(left)), signal)

        root = cholesky(noise)
        spectrum = Spectrum(whiten(root, error))
        self._change = None if spectrum.change is None else first_order(spectrum.change, spectrum.matrix)
        self._values = spectrum.values.clamp(min=0)[..., None, :, None, :]
        self._live = self._values + (spectrum.live_values() - spectrum.values)[..., None, :, None, :]
        self._from_modes = alive * root @ spectrum.vectors
        self._to_modes = torch.linalg.solve_triangular(root, spectrum.vectors.mH, upper=False, left=False)
        self.error = trace(error)[..., None, :, None, None]

        noise = noise / self.length
        eigenvalue = ratio(squared(signal).sum((-2, -1)), trace(signal))
        self._metric = inverse(signal + scale(LOADING * eigenvalue, identity(signal)) + NOISE * noise)
        whitened = self._metric @ (signal + alive * noise)
        self._mean = trace(whitened)[..., None, :, None, None]
        self._spread = (whitened * whitened.mT).real.sum((-2, -1))[..., None, :, None, None] / self._mean.square()

    def modes(self, vectors: Tensor) -> Tensor:
        """The coordinates of ``vectors`` in the diagonal basis."""
        return each_user(self._to_modes, vectors)

    def rejected(self, modes: Tensor, count: Tensor) -> Tensor:
        """The part of ``modes`` that the Kalman gain does not pass: ``(I + t E)⁻¹`` times them."""
        factor = 1 / (1 + count * self._values)
        rejected = modes * factor
        return rejected if self._change is None else rejected - count * factor * each_user(self._change, rejected)

    def update(self, modes: Tensor, count: Tensor) -> Tensor:
        """The Kalman gain times an innovation with these ``modes``."""
        return each_user(self._from_modes, modes - self.rejected(modes, count))

    def consistent_count(self, modes: Tensor, count: Tensor) -> Tensor:
        """``count``, lowered if the innovation ``modes`` is noisier than that many pilots would leave it.

        The noise is measured in the modes that the pilots already determine, where the true innovation is small.
        """
        rejected = self.rejected(modes, count)
        expected = 1 + (1 + count * self._live).pow(-2).sum(-1, keepdim=True) - self._dead
        return count / (count * inner(rejected, self.rejected(rejected, count)) / expected).clamp(min=1)

    def noise_level(self, modes: Tensor, count: Tensor) -> Tensor:
        """The energy of an innovation over its mean, weighted by how much of the error each mode has."""
        share = 1 - 1 / (1 + count * self._live)
        rejected = self.rejected(modes, count)
        return ratio(count * inner(rejected, modes - rejected), share.sum(-1, keepdim=True))

    def remaining_error(self, count: Tensor) -> Tensor:
        """The share of ``tr E`` that an update leaves."""
        factor = 1 / (1 + count * self._values)
        mode_energy = squared(self._from_modes).sum(-2)[..., None, :, None, :]
        remaining = (mode_energy * self._values * factor).sum(-1, keepdim=True)
        if self._change is not None:
            coupling = ((self._from_modes.mH @ self._from_modes).mT * self._change).real
            remaining = remaining + (factor * each_user(coupling, factor)).sum(-1, keepdim=True)
        return ratio(remaining, self.error)

    def log_energy(self, channels: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the whitened energy of ``channels`` over its mean for their users, and its variance."""
        energy = inner(channels, each_user(self._metric, channels))
        return (energy / self._mean + EPS).log(), self._spread
