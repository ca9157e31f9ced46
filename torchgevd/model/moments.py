"""The first moments of the pilot slots, from which the channels' means follow."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.values import Value
from .blocks import Blocks


def amplitudes(blocks: Blocks) -> Tensor:
    """``d = [1, √p δ]`` ``(..., T, P, 1 + K)``. Channels with means ``μ`` give a slot the mean ``Σ dᵢ μᵢ``."""
    senders = blocks.senders() * blocks.powers()[0].sqrt()[..., None, :]
    return torch.cat([senders.new_ones(*senders.shape[:-1], 1), senders], dim=-1)


@dataclass(eq=False)
class Moments(Value):
    """Sums over ``2 + K`` groups of slots: all of them, those of each user, and the idle ones.

    Attributes:
        slot_sum: ``Σ z zᴴ`` over all slots, ``(..., N, N)``.
        first: ``Σ d zᵀ`` over each group, for the `amplitudes` ``d``, ``(..., 2 + K, 1 + K, N)``.
        design: ``Σ d dᵀ`` over each group, ``(..., 2 + K, 1 + K, 1 + K)``.
        uses: how often each user sent each pilot, ``(..., K, P)``.
    """

    slot_sum: Tensor
    first: Tensor
    design: Tensor
    uses: Tensor

    @classmethod
    def of(cls, blocks: Blocks, slots: Tensor, user_slots: Tensor, root: Tensor, slot_sum: Tensor) -> "Moments":
        """From all ``slots`` and the ``user_slots`` ``(..., K, T, N)``, both times the ``root`` of the weights."""
        senders, design = blocks.senders(), amplitudes(blocks) * root[..., None, None]
        by_user = blocks.of_users(design).transpose(-3, -2)
        everything = torch.stack([design, design * ~senders.any(-1, keepdim=True)], dim=-4).flatten(-3, -2)
        groups = (everything, slots.flatten(-3, -2)[..., None, :, :]), (by_user, user_slots)
        first, products = zip(*((_real_times(d.mT, z), d.mT @ d) for d, z in groups), strict=True)
        ordered = (torch.cat([x[..., :1, :, :], y, x[..., 1:, :, :]], dim=-3) for x, y in (first, products))
        return cls(slot_sum, *ordered, (senders * root.square()[..., None, None]).sum(-3).mT)  # type: ignore[call-arg]

    @classmethod
    def unknown(cls, slot_sum: Tensor, users: int, pilots: int) -> "Moments":
        """Zero moments, for blocks that were summed without them. Such blocks count as having no mean."""
        batch, groups = slot_sum.shape[:-2], (users + 2, users + 1)
        first, real = slot_sum.new_zeros(*batch, *groups, slot_sum.shape[-1]), slot_sum.real
        return cls(slot_sum, first, real.new_zeros(*batch, *groups, users + 1), real.new_zeros(*batch, users, pilots))


def _real_times(real: Tensor, values: Tensor) -> Tensor:
    """``real @ values`` for complex ``values``, at half the cost of a complex product."""
    return torch.view_as_complex((real @ torch.view_as_real(values).flatten(-2)).unflatten(-1, (-1, 2)))
