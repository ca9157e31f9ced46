"""Keeping a strong user of the cell out of the others, while a joint fit starts."""

import torch

from ...linalg.basics import isotropic, ratio, scale, squared
from ...linalg.pencil import Pencil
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
        idle = ratio(statistics.idle_sum, statistics.idle_count[..., None, None])
        means = torch.cat([2 * idle[..., None, :, :], HEADROOM * users], dim=-3)
        # A mean of few slots misses some directions, so each bound also holds its own power spread over all.
        bounds = means + isotropic(means)
        unbounded = torch.cat([statistics.idle_count[..., None], statistics.pilot_count], dim=-1) == 0
        self._bounds = bounds + scale(unbounded, statistics.total[..., None, :, :])

    def __call__(self, fit: Fit) -> Fit:
        """``fit``, less what exceeds the bounds."""
        terms = torch.cat([fit.background[..., None, :, :], fit.own], dim=-3)
        pencil = Pencil(terms, self._bounds)
        terms = terms - pencil.map(*pencil.excess(terms.shape[-1]))
        return Fit(terms[..., 1:, :, :], terms[..., 0, :, :])
