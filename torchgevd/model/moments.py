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
        # Each group's design matrix has the rows d of its own slots, and zeros for the others.
        of_users, idle = blocks.of_users(design).transpose(-3, -2), ~senders.any(-1, keepdim=True)
        of_all_and_idle = torch.stack([design, design * idle], dim=-4).flatten(-3, -2)

        def in_order(all_and_idle: Tensor, users: Tensor) -> Tensor:
            return torch.cat([all_and_idle[..., :1, :, :], users, all_and_idle[..., 1:, :, :]], dim=-3)

        # Both groups share one product, so that the slots are read once.
        first = _real_times(of_all_and_idle.mT.flatten(-3, -2), slots.flatten(-3, -2)).unflatten(-2, (2, -1))
        return cls(
            slot_sum=slot_sum,
            first=in_order(first, _real_times(of_users.mT, user_slots)),
            design=in_order(of_all_and_idle.mT @ of_all_and_idle, of_users.mT @ of_users),
            uses=(senders * root.square()[..., None, None]).sum(-3).mT,
        )

    @classmethod
    def unknown(cls, slot_sum: Tensor, users: int, pilots: int) -> "Moments":
        """Zero moments, for blocks that were summed without them. Such blocks count as having no mean."""
        batch, groups = slot_sum.shape[:-2], (users + 2, users + 1)
        first, real = slot_sum.new_zeros(*batch, *groups, slot_sum.shape[-1]), slot_sum.real
        return cls(slot_sum, first, real.new_zeros(*batch, *groups, users + 1), real.new_zeros(*batch, users, pilots))


def _real_times(real: Tensor, values: Tensor) -> Tensor:
    """``real @ values`` for complex ``values``, at half the cost of a complex product."""
    return torch.view_as_complex((real @ torch.view_as_real(values).flatten(-2)).unflatten(-1, (-1, 2)))
