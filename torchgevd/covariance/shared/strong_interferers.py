"""Strong users of other cells, fitted as guests of this one.

Such a user is on one slot of each block, at ``P`` times its mean power. As a part of a Gaussian background, its
chance collisions with a user pass for that user's channel. But its slot is plain to see, so it can be given a
schedule and be fitted like a user of the cell. Its covariance then returns to the background.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ...linalg.basics import masked_median, ratio, scale, squared
from ...model.covariances import Covariances
from ...model.schedule import is_separable
from ...model.statistics import Statistics
from .observations import Observations

GUESTS = 3  # At most this many are looked for.
# A guest is this many times louder than a user's typical slot. Fading of rank one gets there in 3% of the slots.
LOUD = 5.0


def _schedules(seen: Observations) -> Tensor:
    """The pilots ``(..., T, GUESTS)`` of the loudest senders that the cell's users do not explain, or -1."""
    model, blocks = seen.model, seen.model.blocks
    energy, sent = squared(model.slots.detach()).sum(-1), (blocks.pilot_index >= 0).mT
    own = blocks.of_users(energy[..., None])[..., 0] / model.relative_power().detach()
    typical = masked_median(own.mT, sent)[..., 0]
    usual = masked_median(typical, sent.any(-1))
    # The level that each slot would have without a guest is the typical one, or what its senders give it.
    level = (model.senders.detach() * typical.nan_to_num(posinf=0)[..., None, None, :]).sum(-1)
    level = torch.maximum(level, energy.flatten(-2).median(-1).values[..., None, None])
    found, idle = [], ~blocks.senders().any(-1)
    for _ in range(GUESTS):
        power = (energy * (energy > LOUD * level)).amax(-1).median(-1, keepdim=True).values
        # This is the log-likelihood ratio of exponential energies, with the guest on the slot and without it.
        odds = ratio(energy, level) - ratio(energy, level + power[..., None]) - ratio(power[..., None], level).log1p()
        # A sender of another cell comes to the idle slots too, which the peaks of the cell's own fading do not.
        index = odds.argmax(-1, keepdim=True)
        hops = idle.gather(-1, index).sum((-2, -1)) >= idle.sum((-2, -1)) / blocks.pilots / 2
        found.append(torch.where((power > LOUD * usual) & hops[..., None], index[..., 0], -1))
        level = level + power[..., None] * (found[-1][..., None] == torch.arange(blocks.pilots, device=level.device))
    return torch.stack(found, dim=-1)


def with_strong_interferers(fit: Callable[[Observations], Covariances], seen: Observations) -> Covariances:
    """``fit`` of the cell's users and of any guests, with the guests then moved to the background."""
    blocks, index = seen.model.blocks, _schedules(seen)
    if index.is_meta or not (index >= 0).any():
        return fit(seen)
    index = index[..., : int((index >= 0).sum(-1).max())]
    usable = is_separable(torch.cat([blocks.pilot_index, index], dim=-1), blocks.pilots)
    index, users = index.masked_fill(~usable[..., None, None], -1), blocks.users
    powers = {name: torch.nn.functional.pad(x, (0, index.shape[-1]), value=1) for name, x in blocks._powers().items()}
    blocks = blocks._with(pilot_index=torch.cat([blocks.pilot_index, index], dim=-1), **powers)
    statistics = Statistics._summed(blocks._with(data=None))
    statistics = statistics._with(total_sum=seen.statistics.total_sum, total_count=seen.statistics.total_count)
    everyone = fit(replace(seen, statistics=statistics._with(moments=None), blocks=blocks).floored(pilots_only=True))

    def own(x: Covariances) -> Covariances:
        background = x.background + scale(statistics.activity[..., users:], x.channel[..., users:, :, :]).sum(-3)
        details = {
            name: tree_map(cut, y) for name in ("spectrum", "rank", "weights") if (y := getattr(x, name)) is not None
        }
        return x._with(
            channel=cut(x.channel), background=background, expected=x.expected and own(x.expected), **details
        )

    def cut(x: Tensor) -> Tensor:
        return x.narrow(len(blocks.batch_shape), 0, users)

    return own(everyone)
