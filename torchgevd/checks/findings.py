"""Which of the method's assumptions a recording breaks, found before anything is fitted."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.notices import EstimationWarning, at_stations, flagged, notice
from ..linalg.basics import ratio
from ..linalg.checks import any_or_assert, has_values
from ..linalg.singular import inverse_on_range
from ..model.blocks import Blocks
from ..model.statistics import Statistics, mean_weight, moments_of
from .data_level import data_level
from .description import description_errors
from .fixed_pilots import are_fixed, is_inseparable, others_are_fixed
from .means import have_means


class Findings(NamedTuple):
    """The result of `examine`. Each field but the last is a mask of stations, ``(...)``.

    Attributes:
        has_means: the channels have nonzero means, and the schedule allows each user's to be estimated.
        data_mismatch: the data do not have the covariance of the pilots, and have to stay out of ``R_all``.
        shared: all users' pilots are fixed, and the users cannot be told from others who send the same pilots.
        warnings: by name. They have not been issued.
    """

    has_means: Tensor
    data_mismatch: Tensor
    shared: Tensor
    warnings: dict[str, EstimationWarning]


@torch.no_grad()
def examine(statistics: Statistics, blocks: Blocks | None) -> Findings:
    """Test ``statistics`` and, if they are at hand, the ``blocks`` behind them or the first of those."""
    moments = moments_of(statistics)
    slots = ratio(moments.slot_sum, (statistics.pilots * statistics.block_count)[..., None, None])
    precision, _ = inverse_on_range(slots, slots)
    means = have_means(statistics, precision)
    level, mismatch = data_level(statistics)
    fixed = are_fixed(moments.uses, ratio(moments.uses.sum(-1), mean_weight(statistics)[..., None]))
    inseparable, significant = is_inseparable(statistics)
    warnings: dict[str, EstimationWarning] = {}
    # A fixed pilot is shared for good if the schedule leaves none spare, or if other cells' pilots are fixed too.
    shared = inseparable & fixed.any(-1)
    if not has_values(slots):  # A traced graph keeps the findings that change the fit, and makes no diagnosis.
        means = means & ~inseparable
        any_or_assert(means & fixed.any(-1), "Channels with means on fixed pilots need a fit outside a traced graph.")
        return Findings(means, mismatch, shared, warnings)
    if blocks is not None:
        warnings = description_errors(blocks, precision, ~fixed.any(-1), means)
        if fixed.any():
            shared = shared | others_are_fixed(blocks, fixed, statistics.total, ~mismatch)
    if users := flagged(fixed & shared[..., None]):
        warnings["fixed_pilots"] = notice(
            "fixed_pilots",
            f"Users {users} always send the same pilot, and either none is spare or other cells' pilots are fixed "
            "too. Nothing then tells a user from those who share its pilot: estimates are little better than least "
            "squares, and their stated error is a guess. Let the other cells hop or scramble, and keep a pilot spare.",
            users=fixed & shared[..., None],
        )
    elif (inseparable & significant).any():
        warnings["schedule"] = notice(
            "schedule",
            f"The users{at_stations(inseparable & significant)} cannot be told from each other or from the "
            "background by their pilots. What their slots have in common counts as background, so the estimates and "
            "their stated error are rough. The method needs pilots that are random, or orthogonal with one to spare.",
            stations=inseparable & significant,
        )
    if (unexplained := mismatch & ~means).any():
        warnings["data_level"] = notice(
            "data_level",
            f"The data{at_stations(unexplained)} do not have the covariance of the pilots, and are "
            f"{10 * level[unexplained][0].log10():+.1f} dB beside them; the fit leaves them out of R_all. Give "
            "data_power if they are sent at another power. Padding, or a payload that users share, does this too.",
            stations=unexplained,
        )
    all_fixed = ((moments.uses > 0).sum(-1) <= 1).all(-1)
    return Findings(
        has_means=means & ~inseparable & ~shared, data_mismatch=mismatch, shared=shared & all_fixed, warnings=warnings
    )
