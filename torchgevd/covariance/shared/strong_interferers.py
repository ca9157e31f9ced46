"""Strong users of other cells, fitted like users of this cell.

Such an interferer is on one slot of each block, at ``P`` times its mean power. If it is modelled as part of a Gaussian
background, its chance collisions with a user are taken for that user's channel. But its slot stands out by its energy,
so its pilot schedule can be detected, and it can be fitted as one more user. Its covariance is then added to the
background.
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

MOST = 3  # At most this many strong interferers are looked for.
# An interferer that hops is on the cell's idle slots as often as chance has it, and a user of the cell never is. The
# test lies nearer to never: with one idle pilot the visits are few, and an interferer that is missed does great harm.
IDLE_VISITS = 0.15


def _schedules(observations: Observations) -> Tensor:
    """The pilots ``(..., T, MOST)`` of the loudest senders that the cell's users do not explain, or -1."""
    model, blocks, loud = observations.model, observations.model.blocks, observations.tuning.interferer_level
    energy, sent = squared(model.slots.detach()).sum(-1), (blocks.pilot_index >= 0).mT
    of_users = blocks.of_users(energy[..., None])[..., 0] / model.relative_power().detach()
    # `typical` is the median energy of each user's slots, and `usual` that of the median user.
    typical = masked_median(of_users.mT, sent)[..., 0]
    usual = masked_median(typical, sent.any(-1))
    # Without an interferer, a slot has the median energy of all slots, or the sum of its senders' if that is more.
    level = (model.senders.detach() * typical.nan_to_num(posinf=0)[..., None, None, :]).sum(-1)
    level = torch.maximum(level, energy.flatten(-2).median(-1).values[..., None, None])
    found, idle = [], ~blocks.senders().any(-1)
    for _ in range(MOST):
        # The interferer's energy is that of a block's loudest unexplained slot, as a median over the blocks.
        power = (energy * (energy > loud * level)).amax(-1).median(-1, keepdim=True).values
        # This is the log-likelihood ratio of exponential energies, with the interferer on the slot and without it.
        odds = ratio(energy, level) - ratio(energy, level + power[..., None]) - ratio(power[..., None], level).log1p()
        # An interferer also sends the pilots that this cell leaves idle. That tells it from a user's fading peaks.
        index = odds.argmax(-1, keepdim=True)
        by_chance = idle.sum((-2, -1)) / blocks.pilots
        hops = idle.gather(-1, index).sum((-2, -1)) >= IDLE_VISITS * by_chance
        found.append(torch.where((power > loud * usual) & hops[..., None], index[..., 0], -1))
        # The next search takes this interferer's slots as explained.
        level = level + power[..., None] * (found[-1][..., None] == torch.arange(blocks.pilots, device=level.device))
    return torch.stack(found, dim=-1)


def with_strong_interferers(fit: Callable[[Observations], Covariances], observations: Observations) -> Covariances:
    """``fit`` of the cell's users and of any strong interferers, which are then moved to the background."""
    blocks, index = observations.model.blocks, _schedules(observations)
    if index.is_meta or not (index >= 0).any():
        return fit(observations)
    # The interferers join the blocks as further users of unit power, where the schedule still tells everyone apart.
    index = index[..., : int((index >= 0).sum(-1).max())]
    usable = is_separable(torch.cat([blocks.pilot_index, index], dim=-1), blocks.pilots)
    index, users = index.masked_fill(~usable[..., None, None], -1), blocks.users
    powers = {name: torch.nn.functional.pad(x, (0, index.shape[-1]), value=1) for name, x in blocks._powers().items()}
    blocks = blocks._with(pilot_index=torch.cat([blocks.pilot_index, index], dim=-1), **powers)
    given, statistics = observations.statistics, Statistics._summed(blocks._with(data=None))
    statistics = statistics._with(total_sum=given.total_sum, total_count=given.total_count, moments=None)
    everyone = fit(replace(observations, statistics=statistics, blocks=blocks, cell=given).floored(pilots_only=True))

    def of_users(x: Tensor) -> Tensor:
        return x.narrow(len(blocks.batch_shape), 0, users)

    def of_cell(x: Covariances) -> Covariances:
        interferers = scale(statistics.activity[..., users:], x.channel[..., users:, :, :]).sum(-3)
        return x._with(
            channel=of_users(x.channel),
            background=x.background + interferers,
            expected=None if x.expected is None else of_cell(x.expected),
            stats=tree_map(of_users, x.stats),
        )

    return of_cell(everyone)
