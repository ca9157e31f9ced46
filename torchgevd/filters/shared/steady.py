"""A fast path of the improved filter for known statistics and fixed pilots, where every block has the same gains.

With a slot's covariance ``L Lᴴ`` and ``W = √(P p) L⁻¹ R``, the estimate is ``Wᴴ L⁻¹ z`` and its error ``R - Wᴴ W``.
That takes one product for each user, which matters where a station estimates the users of a whole network.
"""

import torch
from torch import Tensor

from ...linalg.basics import combine, diagonal, hermitian, inverse_root, ratio, scale
from ...linalg.gram import gram
from ...linalg.singular import is_definite
from ...model.blocks import Blocks
from ...model.covariances import Covariances
from ...model.estimate import Estimate
from ...model.gains import LinearError
from ...model.paper import for_each_user
from ...model.slots import SlotModel


def is_steady(blocks: Blocks, covariances: Covariances) -> bool:
    """Whether the covariances are not a fit, and several blocks have the same pilots and powers, with no one silent."""
    index, known = blocks.pilot_index, covariances.total is None and covariances.expected is None
    if not known or len(blocks) < 2 or not blocks.has_fixed_power or index.is_meta:
        return False
    never_changes = (index == index[..., :1, :]).all()
    return bool(never_changes and (index >= 0).all() and is_definite(covariances.background).all())


class SteadyError(LinearError):
    """The error of such an estimate, from ``channel``, which is ``R``, and ``half``, which is ``W``."""

    is_constant = True

    def __init__(self, blocks: Blocks, channel: Tensor, half: Tensor) -> None:
        self.blocks, self.channel, self.half = blocks._with(data=None), channel, half

    def compute(self, dtype: torch.dtype) -> Tensor:
        if dtype.is_complex:
            error = hermitian(self.channel - self.half.mH @ self.half)
        else:
            error = (diagonal(self.channel) - torch.view_as_real(self.half).square().sum(-3).sum(-1)).clamp(min=0)
        axes = self.half.ndim - 3
        return (
            error.to(dtype).unsqueeze(axes).expand(*error.shape[:axes], len(self.blocks), *error.shape[axes:]).clone()
        )

    def summed(self, power: Tensor) -> Tensor:
        if power.shape[-2] != 1:
            return super().summed(power)
        explained = gram(scale(power[..., 0, :].sqrt(), self.half).mT).conj()
        return hermitian(combine(power, self.channel) - explained[..., None, :, :])


def steady_estimate(model: SlotModel, known: Covariances) -> Estimate:
    """The improved filter's posterior, given the two results of `SlotModel.of`."""
    blocks = model.blocks
    senders, in_slot = blocks[:1].senders()[..., 0, :, :].double(), blocks.pilots * model.power[..., None, :]
    rest = known.background[..., None, :, :]
    if known.slot_background is not None:
        rest = rest + combine(ratio(senders, senders.sum(-1, keepdim=True)), known.slot_background - rest)
    whitener = inverse_root(hermitian(rest + combine(senders * in_slot, known.channel)))
    half = combine((senders * in_slot.sqrt()).mT, whitener) @ known.channel
    white = for_each_user(whitener, model.slots).to(blocks.pilot.dtype)
    channel = for_each_user(half.to(white.dtype).mH, blocks.of_users(white))
    error = SteadyError(blocks, known.channel, half)
    return Estimate(channel, error.compute(channel.real.dtype), _error=error)
