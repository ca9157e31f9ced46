"""Linear estimates ``G z`` of a user's part of its slot, and their error."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..core.values import Value
from ..linalg.basics import combine, hermitian, identity, scale
from ..linalg.first_order import recomputed
from ..linalg.grouped import Chunk, Groups
from .blocks import Blocks
from .covariances import Covariances
from .slots import SlotModel


def error_covariance(gain: Tensor, own: Tensor, rest: Tensor, diagonal: bool = False) -> Tensor:
    """``E = (I - G) θ (I - G)ᴴ + G J Gᴴ``: the signal that ``G z`` misses, plus the interference that it passes.

    It holds for any ``gain`` ``G`` and a slot of covariance ``θ + J``. For the MMSE gain it is ``θ - G θ``.
    With ``diagonal``, only the variances ``(..., N)`` are computed.
    """
    miss = identity(gain) - gain
    if diagonal:
        return ((miss @ own) * miss.conj() + (gain @ rest) * gain.conj()).real.sum(-1).clamp(min=0)
    return hermitian(miss @ own @ miss.mH + gain @ rest @ gain.mH)


class Cases(NamedTuple):
    """``G`` cases, each a user and those who collide with it. The fields weight the users' ``θ``, ``(..., G, K)``.

    Attributes:
        user: a row of the identity, which says whose estimate is wanted.
        colliding: 1 for the cell's other users on the same pilot, and 0 for the rest.
        power: every user's power in that block, over the power of its ``θ``.
    """

    user: Tensor
    colliding: Tensor
    power: Tensor


class Gains:
    """The terms from which a filter makes its gains, and the loop over the cases that occur in some blocks.

    Attributes:
        model, covariances: as `SlotModel.of` returns them.
        own, background: as `SlotModel.terms` returns them.
    """

    def __init__(self, blocks: Blocks, covariances: Covariances) -> None:
        self.model, self.covariances = SlotModel.of(blocks, covariances)
        self.own, self.background = self.model.terms(self.covariances)
        index = blocks.pilot_index.expand(*self.model.batch_shape, -1, -1)
        itself = torch.eye(blocks.users, dtype=torch.bool, device=index.device)
        user = itself & (index >= 0)[..., None]
        colliding = (index[..., :, None] == index[..., None, :]) & (index >= 0)[..., None] & ~itself
        # Estimates with the same user and the same colliding users share a gain, which is computed once for the group.
        self._keys = torch.cat([user, colliding], dim=-1).flatten(-3, -2)
        self._groups = Groups(self._keys, blocks.antennas, merge=blocks.has_fixed_power)
        self._power = self.model.relative_power().expand(index.shape).flatten(0, -2)

    def signal(self, cases: Cases) -> Tensor:
        """The user's own ``θ`` in each case, ``(..., G, N, N)``."""
        return combine(cases.user * cases.power, self.own)

    def colliding(self, cases: Cases) -> Tensor:
        """The sum of ``θ`` over the users that it collides with, ``(..., G, N, N)``."""
        return combine(cases.colliding * cases.power, self.own)

    def interference(self, cases: Cases) -> Tensor:
        """All else in its slot, averaged over the choice of pilots, ``(..., G, N, N)``."""
        return hermitian(self.covariances.interference_at(cases.user, cases.power * self.model.power[..., None, :]))

    def apply(self, gain: "Gain") -> Tensor:
        """``G z`` ``(..., T, K, N)`` for each user's slot, with the ``gain`` of its case."""
        slots = self.model.blocks.of_users(self.model.slots).flatten(-3, -2)
        slots = slots.expand(*self.model.batch_shape, -1, -1).contiguous()
        row = slots.new_empty(slots.shape[-1])
        return self._each(lambda chunk: self._groups.take(slots, chunk.rows) @ gain(self, self._cases(chunk)).mT, row)

    def error(self, gain: "Gain", diagonal: bool, dtype: torch.dtype, averaged: bool = False) -> Tensor:
        """The `error_covariance` of each channel estimate ``(..., T, K, N, N)``, or its ``diagonal``.

        It is computed from `Covariances.expected` if there is one, given who shares the pilot in each block. With
        ``averaged``, the rest of the slot is the mean `interference` in every block.
        """
        expected = (self.covariances.expected or self.covariances).to(torch.complex128)
        own, _ = self.model.terms(expected, semidefinite=True)
        blocks, size = self.model.blocks, self.model.blocks.antennas

        def of_chunk(chunk: Chunk) -> Tensor:
            cases = self._cases(chunk)
            if averaged:
                rest = self.interference(cases)
            else:
                rest = hermitian(expected.background_of(cases.user)) + combine(cases.colliding * cases.power, own)
            # Dividing both terms by P p turns the error of √(P p) h into that of h.
            power = blocks.pilots * self.model.power[..., None, :]
            signal = combine(cases.user / power, own)
            rest = scale((cases.user / (power * cases.power)).sum(-1), rest)
            return error_covariance(gain(self, cases), signal, rest, diagonal).unsqueeze(-2 if diagonal else -3)

        return self._each(of_chunk, own.new_empty(size if diagonal else (size, size), dtype=dtype))

    def _cases(self, chunk: Chunk) -> Cases:
        """The case that each group of the ``chunk`` stands for."""
        user, colliding = self._groups.take(self._keys, chunk.first).double().chunk(2, dim=-1)
        return Cases(user, colliding, self._power[chunk.first // user.shape[-1]])

    def _each(self, function: Callable[[Chunk], Tensor], row: Tensor) -> Tensor:
        """The ``function`` of all groups, laid out as ``(..., T, K)`` results of the shape and type of ``row``."""
        rows = self._groups.fill(lambda chunk: recomputed(function, chunk), row)
        return rows.unflatten(len(self.model.batch_shape), self.model.blocks.pilot_index.shape[-2:])


Gain = Callable[[Gains, Cases], Tensor]


class LinearError(Value):
    """All that is needed to compute the error covariances of a linear filter later, if they are asked for.

    Args:
        gain: the filter's gain in each case. It needs to be a plain function, so that it can be saved.
        averaged: as for `Gains.error`.
    """

    share: Tensor | None = None
    is_constant: ClassVar[bool] = False

    def __init__(self, blocks: Blocks, covariances: Covariances, gain: Gain, averaged: bool = False) -> None:
        self.blocks, self.covariances = blocks._with(data=None), covariances
        self.gain, self.averaged = gain, averaged

    def __getitem__(self, index: object) -> "LinearError":
        return self._with(blocks=self.blocks[index], share=None if self.share is None else self.share[..., index, :])  # type: ignore[index]

    def scaled(self, share: Tensor) -> "LinearError":
        """The error of an estimate that leaves only a ``share`` ``(..., T, K)`` of this one."""
        return self._with(share=share)

    def compute(self, dtype: torch.dtype) -> Tensor:
        """The covariances ``(..., T, K, N, N)`` for a complex ``dtype``, and their diagonals for a real one."""
        error = Gains(self.blocks, self.covariances).error(self.gain, not dtype.is_complex, dtype, self.averaged)
        if self.share is None:
            return error
        share = self.share.to(dtype.to_real())
        return scale(share, error) if dtype.is_complex else share[..., None] * error

    def summed(self, power: Tensor) -> Tensor:
        """See `Estimate.summed_error`."""
        return scale(power, self.compute(torch.complex128)).sum(-3)
