"""Keeping a strong user of the cell out of the others, while a joint fit starts."""

import torch

from ...linalg.basics import isotropic, ratio, scale, squared
from .background import at_most, idle_bound
from .observations import Fit, Observations

# A user's bound comes from this share of its slots, the quietest. A strong user who collides with it in one block
# of P ≥ 2 is then almost never among them.
QUIET = 1 / 4
# For a channel of rank one the energy is exponential, and its quietest quarter has 0.137 of the mean.
HEADROOM = 8


class Bounds:
    """Loose upper bounds on each ``θ`` and on ``B``, from slots that a strong user did not send.

    The GEVD treats the cell's other users as noise, so a strong one leaks into the rest and into ``B``, and the
    steps would take that out only slowly. A user's bound comes from its quietest slots. That of ``B`` comes from
    all idle slots, since it has to keep the jammers. Among equal users the bounds cut nothing.
    """

    def __init__(self, seen: Observations) -> None:
        statistics, model = seen.statistics, seen.model
        slots = (model.blocks.of_users(model.slots) * model.relative_power().rsqrt()[..., None]).transpose(-3, -2)
        sent = (model.blocks.pilot_index >= 0).mT
        place = squared(slots.detach()).sum(-1).masked_fill(~sent, torch.inf).argsort(-1).argsort(-1)
        quiet = sent & (place <= QUIET * statistics.pilot_count[..., None])
        users = ratio((slots * quiet[..., None]).mT @ slots.conj(), quiet.sum(-1)[..., None, None])
        bounds = HEADROOM * (users + isotropic(users))
        bounds = bounds + scale(statistics.pilot_count == 0, statistics.total[..., None, :, :])
        self._bounds = torch.cat([idle_bound(statistics)[..., None, :, :], bounds], dim=-3)

    def __call__(self, fit: Fit) -> Fit:
        """``fit``, less what exceeds the bounds."""
        terms = at_most(torch.cat([fit.background[..., None, :, :], fit.own], dim=-3), self._bounds)
        return Fit(terms[..., 1:, :, :], terms[..., 0, :, :])
