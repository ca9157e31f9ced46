"""The covariances of the pilot slots, as the filters need them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..blocks import Blocks
from ..covariances import Covariances
from ..linalg.basics import double, hermitian, scale
from ..linalg.checks import broadcast, finite
from ..linalg.pencil import Pencil
from ..linalg.singular import TOLERANCE, is_definite, null_fill
from ..notices import notify
from ..tensors import check_type


@dataclass
class SlotModel:
    """Blocks and covariances that were checked against each other, with one batch shape, in double precision.

    Attributes:
        own: ``θₖ = P pₖ Rₖ``, what each user adds to its slot, ``(..., K, N, N)``.
        background: ``B`` ``(..., N, N)``.
    """

    blocks: Blocks
    covariances: Covariances
    own: Tensor
    background: Tensor

    @classmethod
    def of(cls, blocks: Blocks, covariances: Covariances) -> "SlotModel":
        """Check that the two fit, and join them."""
        check_type("blocks", blocks, Blocks)
        check_type("covariances", covariances, Covariances)
        needed = (blocks.users, blocks.antennas, blocks.antennas)
        if covariances.channel.shape[-3:] != needed:
            raise ValueError(
                f"covariances.channel has shape {tuple(covariances.channel.shape)}; it needs "
                f"(..., K, N, N) with (K, N, N) = {needed}, as in blocks."
            )
        batch = broadcast(blocks=blocks.batch_shape, covariances=covariances.batch_shape)
        covariances = covariances.to(blocks.pilot.device, torch.complex128)
        own = scale(blocks.pilots * blocks.power, hermitian(covariances.channel)).expand(*batch, -1, -1, -1)
        return cls(blocks, covariances, own, hermitian(covariances.background).expand(*batch, -1, -1))

    def interference(self) -> Tensor:
        """All else in each user's slot, averaged over the choice of pilots, ``(..., K, N, N)``."""
        if self.covariances.interference is not None:
            return hermitian(self.covariances.interference)
        return self.background[..., None, :, :] + sum_of_others(self.own) / self.blocks.pilots

    def regular_background(self) -> Tensor:
        """``B``, made invertible where it is singular. Dead or duplicated antennas cost no accuracy."""
        if self.own.is_meta or is_definite(self.background).all():
            return self.background
        everything = self.background + self.own.sum(-3)
        background = self.background + null_fill(everything)
        singular = ~is_definite(background) & is_definite(background, -TOLERANCE)
        if singular.any():
            notify(
                "singular_background",
                "background is singular where users have signal; 1e-9 of the signal's diagonal was added.",
            )
            loading = torch.diag_embed(everything.diagonal(dim1=-2, dim2=-1))
            background = background + scale(1e-9 * singular.double(), loading)
        return background

    def semidefinite_own(self) -> Tensor:
        """`own` without the negative part that a subtraction estimate has."""
        background = self.regular_background()[..., None, :, :]
        if is_definite(self.own + 1e-2 * background).all():
            return self.own
        pencil = Pencil(self.own + background, background)
        live = (self.own != 0).any(-1)  # rounding would give a dead antenna an estimate
        return pencil.map(*pencil.excess(self.blocks.antennas)) * (live[..., :, None] & live[..., None, :])

    def channel_estimate(self, in_slot: Tensor) -> Tensor:
        """Estimates of ``√(P p) h`` ``(..., T, K, N)`` as those of ``h``, in the precision of the blocks."""
        return finite("the channel estimate", from_slot(self.blocks, in_slot))


def from_slot(blocks: Blocks, in_slot: Tensor) -> Tensor:
    """Divide ``(..., T, K, N)`` by ``√(P p)``, and return to the precision of the blocks."""
    return (double(in_slot) * (blocks.pilots * blocks.power).rsqrt()[..., None, :, None]).to(blocks.pilot.dtype)


def sum_of_others(matrices: Tensor) -> Tensor:
    """For each user, the sum of all other users' ``(..., K, N, N)``."""
    return matrices.sum(-3, keepdim=True) - matrices


def for_each_user(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Apply each user's matrix ``(..., K, N, N)`` to its vectors ``(..., T, K, N)``."""
    return (vectors.transpose(-3, -2) @ matrices.mT).transpose(-3, -2)
