"""Upper bounds that keep a strong user of the cell out of the others' covariances when a joint fit starts."""

import math

import torch
from torch import Tensor

from ...linalg.basics import isotropic, ratio, scale, squared, trace
from ...linalg.checks import has_values
from ...model.slots import SlotModel
from .background import at_most, idle_bound, loose_bound
from .observations import Fit, Observations


def _nearly_idle_bound(model: SlotModel, strength: Tensor) -> Tensor:
    """The `loose_bound` on ``B`` from the ``N`` slots whose senders have the least ``strength`` ``(..., K)`` in all.

    It serves where no slot is idle. ``R_all`` would leave the strong users in ``B``, and they would hide the weak ones.
    """
    slots, senders = model.slots.flatten(-3, -2), model.blocks.senders().flatten(-3, -2)
    level = (senders.double() @ strength.detach()[..., None]).masked_fill(~slots.any(-1, keepdim=True), torch.inf)
    rows = slots.take_along_dim(level.argsort(dim=-2, stable=True)[..., : slots.shape[-1], :], -2)
    return loose_bound(rows.mT @ rows.conj() / rows.shape[-2])


class Bounds:
    """Loose upper bounds on each ``θ`` and on ``B``, from slots that a strong user did not send.

    The GEVD treats the cell's other users as noise, so a strong one leaks into their estimates and into ``B``.
    A joint fit would remove that only slowly. A user's bound comes from its slots with the least energy. That of ``B``
    comes from all idle slots, since ``B`` has to keep the jammers. With users of equal power no bound is reached.
    """

    def __init__(self, observations: Observations) -> None:
        statistics, model, tuning = observations.statistics, observations.model, observations.tuning.bounds
        slots = (model.blocks.of_users(model.slots) * model.relative_power().rsqrt()[..., None]).transpose(-3, -2)
        energy = squared(slots.detach()).sum(-1)
        heard = energy > 0  # A slot is zero where its user is silent, or where the block was lost.
        # Sorting twice gives each slot's rank in energy among those of its user.
        place = energy.masked_fill(~heard, torch.inf).argsort(-1).argsort(-1)
        quiet = heard & (place <= tuning.quiet_share * heard.sum(-1, keepdim=True))
        users = ratio((slots * quiet[..., None]).mT @ slots.conj(), quiet.sum(-1)[..., None, None])
        # A channel of rank one fades most. Its energy is exponential, and the quiet slots hold this share of the mean.
        loud = 1 - tuning.quiet_share
        lowest = 1 + (loud * math.log(loud) / tuning.quiet_share if loud else 0)
        bounds = (users + isotropic(users)) / lowest
        bounds = bounds + scale(~heard.any(-1), statistics.total[..., None, :, :])
        background = idle_bound(statistics)
        if has_values(background) and (none_idle := statistics.idle_count == 0).any():
            background = torch.where(none_idle[..., None, None], _nearly_idle_bound(model, trace(bounds)), background)
        self._bounds = torch.cat([background[..., None, :, :], bounds], dim=-3)

    def __call__(self, fit: Fit) -> Fit:
        """``fit``, clipped to the bounds."""
        terms = at_most(torch.cat([fit.background[..., None, :, :], fit.own], dim=-3), self._bounds)
        return Fit(terms[..., 1:, :, :], terms[..., 0, :, :])
