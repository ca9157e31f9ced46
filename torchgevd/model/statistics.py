"""Sums and counts from which the paper's two covariance matrices follow."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor, distributed
from torch.utils._pytree import tree_map

from .._stored import upgraded
from ..core.arguments import as_tensor, check_type
from ..core.values import Value
from ..core.versions import check_stamp, stamp
from ..linalg.basics import ratio, safe_sqrt, scale
from ..linalg.checks import any_or_assert, finite
from ..linalg.gram import gram
from .blocks import Blocks
from .glitches import loud_blocks
from .moments import Moments


@dataclass(eq=False)
class Statistics(Value):
    """What the subtraction and GEVD estimators need of any number of blocks, at a fixed size.

    ``a + b`` merges two, and ``a * w`` weights every block by ``w``. Everything is in double precision.

    Attributes:
        pilot_sum: ``Σ z zᴴ`` over the slots of each user, ``(..., K, N, N)``.
        pilot_count: the blocks in which each user sent, ``(..., K)``.
        pilot_count_squares: the same, with each block's weight squared.
        power_sum: each user's power, summed over those blocks, ``(..., K)``.
        idle_sum: ``Σ z zᴴ`` over the slots that no user of this cell sent, ``(..., N, N)``.
        idle_count: the number of those slots, ``(...)``.
        total_sum: ``Σ y yᴴ`` over all pilot and data samples, ``(..., N, N)``.
        total_count: the number of those samples, ``(...)``.
        block_count: ``T``, ``(...)``.
        pilots: ``P``.
        moments: the slots' first moments, which show whether the channels have means; ``None`` if they are not known.

    Reference:
        Van Rompaey and Moonen, equations (9) and (11).

    Example:
        >>> merged = tg.Statistics.from_blocks(train.blocks[:60]) + tg.Statistics.from_blocks(train.blocks[60:])
        >>> merged.pilot.shape, merged.block_count.item()
        (torch.Size([4, 16, 16]), 100.0)
    """

    pilot_sum: Tensor
    pilot_count: Tensor
    pilot_count_squares: Tensor
    power_sum: Tensor
    idle_sum: Tensor
    idle_count: Tensor
    total_sum: Tensor
    total_count: Tensor
    block_count: Tensor
    pilots: int
    moments: Moments | None = None

    @classmethod
    def from_blocks(cls, blocks: Blocks, weight: Tensor | None = None) -> "Statistics":
        """The statistics of ``blocks``, each counted with its ``weight`` ``(T,)`` or ``(..., T)``, of at least 0.

        By default that is 1, and 0 for a block that is far louder than all others, with a warning.
        Data that are sent at other powers than the pilots stay out of ``R_all``. With them, ``R_pilot - R_all``
        would hold a part of every other user, and of other cells if they do the same.
        """
        check_type("blocks", blocks, Blocks)
        if weight is None and (loud := loud_blocks(blocks)) is not None:
            weight = ~loud
        if weight is not None:
            weight = as_tensor("weight", weight, blocks.pilot.device).double()
            if weight.shape not in ((len(blocks),), blocks.pilot_index.shape[:-1]):
                raise ValueError(f"weight has shape {tuple(weight.shape)}; it needs (T,) = ({len(blocks)},).")
        return cls._summed(blocks, weight)

    @classmethod
    def _summed(cls, blocks: Blocks, weight: Tensor | None = None) -> "Statistics":
        """The same for blocks and weights that were checked."""
        slots, data, (power, data_power) = blocks.slots(), blocks.data, blocks.powers()
        # The data are pooled with the pilots in R_all at the stations where both are sent at the same powers.
        pooled = (power == data_power).all((-2, -1))
        if weight is None:
            weight = root = slots.new_ones(len(blocks), dtype=torch.float64)
        else:
            root = safe_sqrt(weight)
            slots, data = scale(root, slots), None if data is None else scale(root, data)
        # Despreading is unitary, so the slots have the Gram matrix of the pilot samples.
        single = blocks.pilot.dtype == torch.complex64
        slot_sum = gram(slots.mT, single)
        total = slot_sum if data is None else slot_sum + scale(pooled, gram(data, single))
        if any_or_assert(~total.isfinite(), "pilot or data has NaN or infinity; it needs finite values."):
            blocks.check_finite()
            finite("the covariance of pilot and data", total)
        user_slots = blocks.of_users(slots).transpose(-3, -2)
        idle = ~blocks.senders().any(-1)
        active = (blocks.pilot_index >= 0) * weight[..., None]
        count = weight.sum(-1).expand(blocks.batch_shape).clone()
        return cls(
            pilot_sum=gram(user_slots.mT[..., None, :, :], single),
            pilot_count=active.sum(-2),
            pilot_count_squares=active.square().sum(-2),
            power_sum=(active * power).sum(-2),
            idle_sum=gram((slots * idle[..., None]).mT, single),
            idle_count=(idle * weight[..., None]).sum((-2, -1)),
            total_sum=total,
            total_count=count * (blocks.pilots + pooled * (0 if data is None else data.shape[-1])),
            block_count=count,
            pilots=blocks.pilots,
            moments=Moments.of(blocks, slots, user_slots, root, slot_sum),
        )

    @property
    def pilot(self) -> Tensor:
        """``R_pilot`` ``(..., K, N, N)``. A user who never sent has ``R_all``."""
        count = self.pilot_count[..., None, None]
        return torch.where(count > 0, ratio(self.pilot_sum, count), self.total[..., None, :, :])

    @property
    def total(self) -> Tensor:
        """``R_all`` ``(..., N, N)``."""
        return ratio(self.total_sum, self.total_count[..., None, None])

    @property
    def activity(self) -> Tensor:
        """``α``, the share of the blocks in which each user sent, ``(..., K)``."""
        return ratio(self.pilot_count, self.block_count[..., None])

    @property
    def power(self) -> Tensor:
        """Each user's mean power while sending, ``(..., K)``; 1 for a user who never sent."""
        return torch.where(self.pilot_count > 0, ratio(self.power_sum, self.pilot_count), 1)

    @property
    def effective_count(self) -> Tensor:
        """The number of equally weighted slots that would be as accurate, ``(Σw)² / Σw²``, ``(..., K)``."""
        return ratio(self.pilot_count.square(), self.pilot_count_squares)

    def tensors(self) -> dict[str, Tensor]:
        """The sums and counts by name, without the `moments`."""
        return {name: getattr(self, name) for name in _SUMS}

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values for ``torch.save``, which every later release can read."""
        detached = self.detach()
        moments = None if detached.moments is None else dict(vars(detached.moments))
        return stamp("statistics") | detached.tensors() | {"pilots": self.pilots, "moments": moments}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Statistics":
        """The statistics that `state_dict` gave."""
        check_stamp("statistics", state)
        state = upgraded("statistics", state)
        moments = None if state["moments"] is None else Moments(**state["moments"])
        return cls(**{name: state[name] for name in _SUMS}, pilots=state["pilots"], moments=moments)

    def _with_moments(self) -> "Statistics":
        return self._with(moments=moments_of(self))

    def _of_slots(self, stations: Tensor, slot_sum: Tensor) -> "Statistics":
        """A copy without moments, whose ``R_all`` at the ``stations`` ``(...)`` comes from the pilots alone."""
        total_sum = torch.where(stations[..., None, None], slot_sum, self.total_sum)
        total_count = torch.where(stations, self.pilots * self.block_count, self.total_count)
        return self._with(total_sum=total_sum, total_count=total_count, moments=None)

    def __add__(self, other: "Statistics") -> "Statistics":
        if not isinstance(other, Statistics):
            return NotImplemented
        if other.pilots != self.pilots or other.pilot_sum.shape != self.pilot_sum.shape:
            raise ValueError(
                f"Statistics with (..., K, N, N) = {tuple(self.pilot_sum.shape)} and P = {self.pilots} got "
                f"added to {tuple(other.pilot_sum.shape)} and P = {other.pilots}; they need the same sizes."
            )
        return tree_map(torch.add, self._with_moments(), other._with_moments())

    def __radd__(self, other: int) -> "Statistics":
        return self if other == 0 else NotImplemented  # Python's sum() starts from 0.

    def __mul__(self, weight: float) -> "Statistics":
        return self.map(lambda name, x: x * (weight**2 if name == "pilot_count_squares" else weight))

    def all_reduce(self, group: Any = None) -> "Statistics":
        """The sum over all processes of ``torch.distributed``, detached. Alone, a process gets its own."""

        def summed(_: str, x: Tensor) -> Tensor:
            x = x.detach().clone(memory_format=torch.contiguous_format)
            if distributed.is_available() and distributed.is_initialized():
                distributed.all_reduce(torch.view_as_real(x) if x.is_complex() else x, group=group)
            return x

        return self._with_moments().map(summed)

    def map(self, change: Any) -> "Statistics":
        """New statistics with ``change(name, tensor)`` for each sum and count, and for each of the moments."""
        moments = self.moments
        if moments is not None:
            moments = Moments(**{name: change(name, x) for name, x in vars(moments).items()})
        return self._with(**{name: change(name, x) for name, x in self.tensors().items()}, moments=moments)


def moments_of(statistics: Statistics) -> Moments:
    """The first moments of ``statistics``. If they were not kept, they are those of channels with no mean."""
    if statistics.moments is not None:
        return statistics.moments
    slot_sum = scale(statistics.pilots * statistics.block_count, statistics.total)
    return Moments.unknown(slot_sum, statistics.pilot_count.shape[-1], statistics.pilots)


def group_sums(statistics: Statistics) -> Tensor:
    """``Σ z zᴴ`` over each group of slots in `Moments`, ``(..., 2 + K, N, N)``."""
    everything, idle = moments_of(statistics).slot_sum, statistics.idle_sum
    return torch.cat([everything[..., None, :, :], statistics.pilot_sum, idle[..., None, :, :]], dim=-3)


def mean_weight(statistics: Statistics) -> Tensor:
    """``Σw² / Σw`` ``(...)``, the factor from a weighted sum of squares to the variance of the weighted sum."""
    return ratio(statistics.pilot_count_squares.sum(-1), statistics.pilot_count.sum(-1))


_SUMS = tuple(field.name for field in fields(Statistics) if field.name not in ("pilots", "moments"))
