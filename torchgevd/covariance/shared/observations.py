"""What a fit is given, and what it holds while it works."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ...linalg.basics import congruence, identity, scale
from ...model.blocks import Blocks
from ...model.covariances import Covariances
from ...model.slots import SlotModel
from ...model.statistics import Statistics
from .tuning import DEFAULT_TUNING, Tuning

# A schedule with no collision counts as orthogonal if random pilots would have given this many. They give none with
# a chance of 1%, and the idle slots are then a valid reference too.
MISSING_COLLISIONS = 4.6
SELDOM_IDLE = 0.1  # With idle slots in a smaller share of the blocks, the users' slots may show the background better.
COUNT_ROUNDING = 1e-9  # Weighted counts of slots agree to this share.


class Fit(NamedTuple):
    """The terms of a slot's covariance ``B + Σ θₖ``.

    Attributes:
        own: ``θₖ = P pₖ Rₖ``, what each user adds to its slot at its mean power, ``(..., K, N, N)``.
        background: ``B`` ``(..., N, N)``.
    """

    own: Tensor
    background: Tensor


@dataclass
class Observations:
    """The input of `CovarianceEstimator.fit`: checked signals, in coordinates where ``R_all`` is invertible.

    Attributes:
        statistics: their `Statistics`.
        blocks: the signals themselves, or ``None`` for an estimator that takes statistics.
        basis: ``None`` if the coordinates are the antennas. If some antennas are dead or repeat others, it holds
            the coordinates as orthonormal columns ``(..., N, r)``.
        stations: if these are only some of the stations, their places in the flattened batch.
        shared: the stations ``(...)`` whose users cannot be told from others who send their fixed pilots, if known.
        floor: the power of the white noise ``(...)`` that was added to the statistics, since they had almost none.
        cell: if strong users of other cells have joined the users, the statistics from before that.
        tuning: that of the estimator.

    Example:
        >>> observations = tg.covariance.Observations(tg.Statistics.from_blocks(train.blocks), train.blocks)
        >>> observations.samples.tolist()
        [100.0, 100.0, 100.0, 100.0]
    """

    statistics: Statistics
    blocks: Blocks | None = None
    basis: Tensor | None = None
    stations: Tensor | None = None
    shared: Tensor | None = None
    floor: Tensor | None = None
    tuning: Tuning = DEFAULT_TUNING
    cell: Statistics | None = None

    @property
    def samples(self) -> Tensor:
        """The effective number of each user's slots, at least 1, ``(..., K)``."""
        return self.statistics.effective_count.clamp(min=1)

    @property
    def orthogonal(self) -> Tensor:
        """Whether no two of the cell's users ever shared a pilot, ``(...)``."""
        cell = self.cell or self.statistics
        activity, slots = cell.activity, cell.pilots * cell.block_count
        pairs = (activity.sum(-1).square() - activity.square().sum(-1)) / 2
        by_chance = pairs * cell.block_count / cell.pilots
        collisions = cell.pilot_count.sum(-1) + cell.idle_count - slots
        return (collisions < COUNT_ROUNDING * slots) & (by_chance > MISSING_COLLISIONS)

    @property
    def none_spare(self) -> Tensor:
        """Whether orthogonal users leave too few slots idle to show the background, ``(...)``."""
        cell = self.cell or self.statistics
        enough = (SELDOM_IDLE * cell.block_count).clamp(max=cell.idle_sum.shape[-1] / 2)
        return self.orthogonal & (cell.idle_count < enough)

    @cached_property
    def model(self) -> SlotModel:
        """The slots of the blocks, with ``θ`` meant at each user's mean power."""
        assert self.blocks is not None
        return SlotModel(self.blocks, self.statistics.power)

    def select(self, stations: Tensor) -> "Observations":
        """Some ``stations`` ``(b,)`` of the flattened batch."""
        axes, blocks = self.statistics.block_count.ndim, self.blocks

        def chosen(x: Tensor) -> Tensor:
            return x.reshape(-1, *x.shape[axes:])[stations]

        if blocks is not None:
            blocks = blocks._with(**{name: chosen(x) for name, x in blocks._children().items() if name != "codebook"})
        places = stations if self.stations is None else self.stations[stations]
        basis, shared, floor = (None if x is None else chosen(x) for x in (self.basis, self.shared, self.floor))
        return Observations(tree_map(chosen, self.statistics), blocks, basis, places, shared, floor, self.tuning)

    def in_basis(self, basis: Tensor) -> "Observations":
        """The same in the coordinates ``basis`` ``(b, N, r)``, for a flat batch of ``b`` stations."""
        rows = {3: basis.mH, 4: basis.mH[:, None]}
        statistics = tree_map(lambda x: congruence(rows[x.ndim], x) if x.is_complex() else x, self.statistics)
        blocks = None if self.blocks is None else self.blocks.to(torch.complex128).through(basis.mH)
        return replace(self, statistics=statistics, blocks=blocks, basis=basis)

    def floored(self, pilots_only: bool = False) -> "Observations":
        """The same with the `floor` added to the statistics, or only to those of the users' and the idle slots."""
        if self.floor is None:
            return self
        old = self.statistics
        noise = scale(self.floor, identity(old.total_sum))
        statistics = old._with(
            pilot_sum=old.pilot_sum + scale(old.pilot_count, noise[..., None, :, :]),
            idle_sum=old.idle_sum + scale(old.idle_count, noise),
            total_sum=old.total_sum if pilots_only else old.total_sum + scale(old.total_count, noise),
        )
        return replace(self, statistics=statistics)

    def above_floor(self, measured: Tensor) -> Tensor:
        """Covariances ``(..., N, N)`` or ``(..., K, N, N)`` that were ``measured`` on the slots, plus the `floor`."""
        if self.floor is None:
            return measured
        floor = self.floor if measured.ndim == self.floor.ndim + 2 else self.floor[..., None]
        return measured + scale(floor, identity(measured))

    def only_senders(self, matrices: Tensor) -> Tensor:
        """``matrices`` ``(..., K, N, N)`` with zeros for the users who never sent."""
        return scale(self.statistics.pilot_count > 0, matrices)

    def covariances(self, fit: Fit, expected: Fit | None = None, **stats: Any) -> Covariances:
        """A ``fit`` as `Covariances`, with the terms that the truth is ``expected`` to have."""
        channel = scale(1 / (self.statistics.pilots * self.statistics.power), fit.own)
        truth = None if expected is None else self.covariances(expected)
        return Covariances(channel, fit.background, expected=truth, **stats)


def places_of(stations: Tensor) -> Tensor:
    """The places ``(b,)`` in the flattened batch at which the mask ``stations`` ``(...)`` is true."""
    return stations.flatten().nonzero()[:, 0]


def merged(parts: Sequence[tuple[Tensor, Covariances]], batch: torch.Size) -> Covariances:
    """One result from fits of some stations each, given with their places in the flattened ``batch``."""
    places, fits = zip(*parts, strict=True)
    order = torch.cat(places).argsort()
    return tree_map(lambda *x: torch.cat(x)[order].reshape(batch + x[0].shape[1:]), *fits)
