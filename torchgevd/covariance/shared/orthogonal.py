"""Cells whose users never share a pilot.

The paper needs every other user to be in a user's slot as often as in any slot, so that it cancels from
``R_pilot - R_all``. With orthogonal pilots the cell's other users are in ``R_all`` alone, and would be subtracted from
the user. Its slots then hold only its own channel and the background, which the idle slots show.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import inverse, ratio, scale
from ...linalg.checks import has_values
from ...linalg.gram import gram
from ...model.blocks import Blocks
from ...model.statistics import Statistics
from .background import shrunk_background
from .observations import MISSING_COLLISIONS, Observations


def _shrunk_mean(seen: Observations, sums: Tensor, count: Tensor, otherwise: Tensor) -> Tensor:
    """``B`` from the ``sums`` over ``count`` idle slots, or from ``otherwise`` where there are none."""
    mean = torch.where(count[..., None, None] > 0, ratio(sums, count[..., None, None]), otherwise)
    return shrunk_background(mean, count.clamp(min=1), seen.tuning.shrinkage)


def _idle_background(seen: Observations, statistics: Statistics) -> Tensor:
    """``B`` from the idle slots of ``statistics``, or from what the users' slots have in common if none is spare.

    That is the harmonic mean of their ``R_pilot``, which in each direction is near the least of them.
    """
    count, none_spare = statistics.idle_count, seen.none_spare
    idle = _shrunk_mean(seen, statistics.idle_sum, count, statistics.total)
    if has_values(count) and not none_spare.any():
        return idle
    pilot = shrunk_background(statistics.pilot, statistics.effective_count.clamp(min=1), seen.tuning.shrinkage)
    return torch.where(none_spare[..., None, None], inverse(inverse(pilot).mean(-3)), idle)


def _alone(statistics: Statistics, background: Tensor) -> Tensor:
    """``B + α θ / P`` for ``θ = R_pilot - B``: what ``R_all`` would be if each user were alone in its cell."""
    return background + scale(statistics.activity / statistics.pilots, statistics.pilot - background)


def _cellmates(blocks: Blocks) -> Tensor:
    """The pairs ``(..., K, K)`` of users who never shared a pilot, though by chance all ``K²`` pairs would have."""
    senders = blocks.senders().double()
    by_slot, by_block = senders.flatten(-3, -2), senders.sum(-2)
    by_chance = by_block.mT @ by_block / blocks.pilots
    return (by_slot.mT @ by_slot == 0) & (by_chance > MISSING_COLLISIONS + 2 * math.log(blocks.users))


def _among_several_cells(seen: Observations) -> tuple[Tensor, Tensor]:
    """The ``total`` and ``samples`` of the `Reference` at a station where some of the users do collide.

    For random pilots that is ``R_all``. But a station may also track the users of several orthogonal cells. The other
    cells are then part of a user's ``B``, which shows in the slots that its own cell leaves idle.
    """
    statistics, total = seen.statistics, seen.statistics.total[..., None, :, :]
    if seen.blocks is None or not has_values(total):
        return total, seen.samples
    mates = _cellmates(seen.blocks) & ~seen.orthogonal[..., None, None]
    if not mates.any():
        return total, seen.samples
    senders, slots = seen.blocks.senders().flatten(-3, -2), seen.model.slots.flatten(-3, -2)
    is_idle = ~senders & (senders.double() @ mates.double() == 0)  # (..., T·P, K)
    count = is_idle.sum(-2).double()
    sums = torch.stack([gram((slots * idle[..., None]).mT[..., None, :, :]) for idle in is_idle.unbind(-1)], -3)
    alone = _alone(statistics, _shrunk_mean(seen, sums, count, total))
    usable = mates.any(-1) & (count > 0)
    return torch.where(usable[..., None, None], alone, total), seen.samples / (1 + usable * ratio(seen.samples, count))


class Reference(NamedTuple):
    """What each user's ``R_pilot`` is compared with.

    Attributes:
        total: ``R_all`` for random pilots. For orthogonal ones it is ``B + α θ / P``, what ``R_all`` would be if the
            user were alone in the cell, so that the paper's equations hold as they are. ``(..., K or 1, N, N)``.
        samples: the comparison is as noisy as so many slots against an exact ``total``, ``(..., K)``.
        interference: the matrix ``(..., 1, N, N)`` in which strong interferers are looked for.
        sample: the matrices ``(..., K, N, N)`` that show whether such a strong mode is the user's own.
        background: ``B`` from the idle slots, if any station is orthogonal.
    """

    total: Tensor
    samples: Tensor
    interference: Tensor
    sample: Tensor
    background: Tensor | None


def reference_of(seen: Observations) -> Reference:
    """The `Reference` that suits each station's schedule."""
    statistics, cell = seen.statistics, seen.cell or seen.statistics
    total, pilot, orthogonal = statistics.total[..., None, :, :], statistics.pilot, seen.orthogonal
    colliding, samples = _among_several_cells(seen)
    if has_values(orthogonal) and not orthogonal.any():
        return Reference(colliding, samples, total, pilot, None)
    background = _idle_background(seen, cell)
    idle = background[..., None, :, :]
    # Users of other cells who are fitted too keep their random pilots.
    of_cell = orthogonal[..., None] & (torch.arange(pilot.shape[-3], device=pilot.device) < cell.pilot_count.shape[-1])
    idle_count = (cell.idle_count * ~seen.none_spare)[..., None]
    return Reference(
        total=torch.where(of_cell[..., None, None], _alone(statistics, idle), colliding),
        samples=(samples / (1 + of_cell * ratio(seen.samples, idle_count))).clamp(min=1),
        interference=torch.where(orthogonal[..., None, None, None], idle, total),
        # No user of the cell is in the idle slots, so none of their strong modes is its own.
        sample=torch.where(of_cell[..., None, None], idle, pilot),
        background=background if cell is statistics else _idle_background(seen, statistics),
    )
