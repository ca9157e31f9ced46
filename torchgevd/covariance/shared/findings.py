"""What the signals show of the method's assumptions, before anything is fitted."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.notices import SURPRISE, at_stations, flagged
from ...linalg.basics import congruence, diagonal, inverse, isotropic, ratio, trace
from ...linalg.singular import is_definite
from ...model.blocks import Blocks
from ...model.moments import Moments
from ...model.statistics import Statistics
from .fixed_pilots import are_fixed, others_are_fixed
from .lasting import have_means, mean_weight
from .observations import FLOOR
from .wiring import slips


class Findings(NamedTuple):
    """Each field but the last is a mask of stations, ``(...)``.

    Attributes:
        lasting: the channels have means, which can be told apart.
        uneven: the data do not have the covariance of the pilots, and have to stay out of ``R_all``.
        shared: all users' pilots are fixed, and they cannot be told from those who share them.
        warnings: a message for each name.
    """

    lasting: Tensor
    uneven: Tensor
    shared: Tensor
    warnings: dict[str, str]


def precision_in_range(matrix: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of ``matrix`` in the space that the signals span, which is that of ``total``, and its dimension."""
    floor = FLOOR * isotropic(total)
    projector = total @ inverse(total + floor)
    return congruence(projector, inverse(matrix + floor)), trace(projector)


def _data_level(statistics: Statistics, moments: Moments) -> tuple[Tensor, Tensor]:
    """The data's power over that of the pilots, and whether the two covariances differ by more than chance."""
    slots, (precision, size) = statistics.pilots * statistics.block_count, precision_in_range(*[statistics.total] * 2)
    share = ratio(trace(precision @ moments.slot_sum), slots * size)
    data = statistics.total_count - slots
    variance = ratio(mean_weight(statistics) * data, slots * size * statistics.total_count)
    # The share is a mean of exponential variables, and this is their Chernoff bound.
    surprise = ratio(share - 1 - share.clamp(min=FLOOR).log(), variance)
    pilots = trace(moments.slot_sum)
    return ratio(ratio(trace(statistics.total_sum) - pilots, data), ratio(pilots, slots)), surprise > SURPRISE


def _is_inseparable(statistics: Statistics, moments: Moments) -> tuple[Tensor, Tensor]:
    """Whether the schedule does not tell the users apart, and whether it has too many blocks for that to be chance."""
    design, users, pilots = moments.design[..., 0, :, :], moments.uses.shape[-2], statistics.pilots
    # The amplitudes of a user whose power changes vary even on a fixed pilot, so the slots are counted too.
    singular = ~is_definite(design + torch.diag_embed(diagonal(design) == 0))
    singular |= ((moments.uses > 0).sum(-1) <= 1).all(-1) & ((moments.uses > 0).sum(-2).amin(-1) > 0)
    count = ratio(moments.uses.sum(-1), mean_weight(statistics)[..., None])
    fewest = count.masked_fill(count == 0, torch.inf).amin(-1).nan_to_num(posinf=0)
    return singular, (fewest - 1 - users / (pilots - 1)) * math.log(pilots) > SURPRISE + 2 * math.log(users)


@torch.no_grad()
def examine(statistics: Statistics, blocks: Blocks | None) -> Findings:
    """Look at ``statistics``, and at the ``blocks`` behind them or the first of those, where they are at hand."""
    moments = statistics._with_moments().moments
    assert moments is not None
    slots = ratio(moments.slot_sum, (statistics.pilots * statistics.block_count)[..., None, None])
    precision, _ = precision_in_range(slots, slots)
    means, (level, uneven) = have_means(statistics, moments, precision), _data_level(statistics, moments)
    fixed = are_fixed(moments.uses, ratio(moments.uses.sum(-1), mean_weight(statistics)[..., None]))
    singular, sure = _is_inseparable(statistics, moments)
    warnings: dict[str, str] = {}
    shared = singular & fixed.any(-1)
    if slots.is_meta:
        return Findings(means, uneven, shared, warnings)
    if blocks is not None:
        warnings = slips(blocks, precision, ~fixed.any(-1), means)
        if fixed.any():
            shared = shared | others_are_fixed(blocks, fixed, statistics.total, ~uneven)
    if users := flagged(fixed & shared[..., None]):
        warnings["fixed_pilots"] = (
            f"Users {users} always send the same pilot, and either none is spare or other cells' pilots are fixed "
            "too. Nothing then tells a user from those who share its pilot: estimates are little better than least "
            "squares, and their stated error is a guess. Let the other cells hop or scramble, and keep a pilot spare."
        )
    elif (singular & sure).any():
        warnings["schedule"] = (
            f"The users{at_stations(singular & sure)} cannot be told apart from their pilots, so their covariances "
            "are unreliable. The method needs each user to pick its pilot at random and independently."
        )
    if (odd := uneven & ~means).any():
        warnings["data_level"] = (
            f"The data{at_stations(odd)} do not have the covariance of the pilots, and are "
            f"{10 * level[odd][0].log10():+.1f} dB beside them; the fit leaves them out of R_all. Give data_power if "
            "they are sent at another power. Padding, or a payload that users share, does this too."
        )
    all_fixed = ((moments.uses > 0).sum(-1) <= 1).all(-1)
    return Findings(means & ~singular & ~shared, uneven, shared & all_fixed, warnings)
