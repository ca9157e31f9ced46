"""Keeping a strong user of the cell out of the others, while a joint fit starts."""

import torch
from torch import Tensor

from ..linalg.basics import isotropic, ratio, scale, squared
from ..linalg.grouped import Groups
from ..linalg.pencil import Pencil
from ..statistics import Statistics
from .slots import Slots

HEADROOM = 8  # the quietest quarter of a channel of rank one has a seventh of its mean energy


class Ceiling:
    """Loose upper bounds on each ``θ`` and on ``B``, from slots that a strong user did not send.

    The GEVD treats the cell's other users as noise, so a strong one leaks into the rest and into ``B``, and the
    steps would take that out only slowly. A user's bound comes from the quietest quarter of its slots. That of
    ``B`` comes from all idle slots, since it has to keep the jammers. Among equal users the bounds cut nothing.
    """

    def __init__(self, slots: Slots, statistics: Statistics) -> None:
        senders, vectors = slots.groups.members[..., 1:], slots.vectors
        order = squared(vectors.detach()).sum(-1).argsort(-1)[..., None]
        place = senders.take_along_dim(order, dim=-2).cumsum(-2).take_along_dim(order.argsort(-2), dim=-2)
        quiet = senders & (place <= slots.counts[..., None, 1:] / 4 + 1)
        users = ratio(Groups(quiet, vectors.shape[-1]).outer_sums(vectors), quiet.sum(-2)[..., None, None])
        idle = ratio(statistics.idle_sum, statistics.idle_count[..., None, None])
        means = torch.cat([2 * idle[..., None, :, :], HEADROOM * users], dim=-3)
        self._bounds = means + isotropic(means)
        # A few idle slots may all miss a strong user of another cell, so then B keeps this share of itself.
        self._kept = (2 * statistics.pilots / statistics.idle_count.clamp(min=2 * statistics.pilots)) ** 4

    def __call__(self, own: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        """``own`` and ``background``, less what exceeds the bounds."""
        terms, kept = torch.cat([background[..., None, :, :], own], dim=-3), scale(self._kept + 1e-9, background)
        pencil = Pencil(terms, self._bounds + kept[..., None, :, :])
        terms = terms - pencil.map(*pencil.excess(own.shape[-1]))
        return terms[..., 1:, :, :], terms[..., 0, :, :]
