"""What every covariance estimator does around its own fit: check the input, and set aside dead antennas."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils._pytree import tree_map

from ..linalg.basics import diagonal, scale, trace
from ..linalg.singular import is_definite, range_bases
from ..model.arguments import check_type
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.notices import at_stations, flagged, notify, refuse_stations
from ..model.schedule import is_separable
from ..model.statistics import Statistics
from .shared.observations import Observations


class CovarianceEstimator(nn.Module, ABC):
    """The base class of the modules that learn `Covariances` from `Blocks`. A subclass writes `fit`.

    Calling the module checks the input, warns of silent users and dead antennas, and runs `fit` on all stations
    at once. Stations whose signals do not span their antennas are fitted in that span, apart from the others.

    Attributes:
        takes_statistics: whether `Statistics` are all that `fit` needs. Such a module also accepts them as its
            input, and so works with `OnlineEstimator` and on files of any length. Any other module refuses
            schedules that do not tell the users apart.

    Example:
        >>> class White(tg.covariance.CovarianceEstimator):
        ...     takes_statistics = True
        ...     def fit(self, seen):
        ...         total = seen.statistics.total
        ...         share = total[..., None, :, :] / (2 * seen.samples.shape[-1])
        ...         return tg.Covariances(share / seen.statistics.power[..., None, None], total / 2)
        >>> White()(train.blocks)
        Covariances(batch=(), K=4, N=16)
    """

    takes_statistics: ClassVar[bool] = False

    @abstractmethod
    def fit(self, seen: Observations) -> Covariances:
        """The covariances of every station in ``seen``."""

    def statistics(self, blocks: Blocks | Statistics) -> Statistics:
        """The statistics to fit on. A subclass can check its input here, or regularise it."""
        return blocks if isinstance(blocks, Statistics) else Statistics.from_blocks(blocks)

    def forward(self, blocks: Blocks | Statistics) -> Covariances:
        if not self.takes_statistics:
            check_type("blocks", blocks, Blocks)
        statistics = self.statistics(blocks)
        seen = Observations(statistics, blocks if isinstance(blocks, Blocks) and not self.takes_statistics else None)
        _check(seen)
        total = statistics.total
        regular = is_definite(total)
        result = self.fit(seen) if total.is_meta or regular.all() else self._fit_in_range(seen, regular)

        activity, power = statistics.activity, statistics.power
        others = 1 - torch.eye(power.shape[-1], dtype=torch.float64, device=power.device)
        known = {"pilot": statistics.pilot, "total": total, "power": power, "overlap": others * activity[..., None, :]}
        if self.takes_statistics:
            known["residual"] = total - result.background - scale(activity * power, result.channel).sum(-3)
        return result._with(**known)

    def _fit_in_range(self, seen: Observations, regular: Tensor) -> Covariances:
        """Fit the regular stations together, and the others together with those whose span is as large."""
        batch, total = regular.shape, seen.statistics.total
        _explain_singular(seen.statistics, ~regular)
        whole, singular = (mask.flatten().nonzero()[:, 0] for mask in (regular, ~regular))
        parts = [(whole, self.fit(seen.select(whole)))] if len(whole) else []
        for chosen, basis in range_bases(total.reshape(-1, *total.shape[-2:])[singular]):
            part = self.fit(seen.select(singular[chosen]).in_basis(basis))
            spectrum = None if part.spectrum is None else pad(part.spectrum, (basis.shape[-2] - basis.shape[-1], 0))
            parts.append((singular[chosen], part.through(basis)._with(spectrum=spectrum, rank=part.rank)))
        places, fits = zip(*parts, strict=True)
        order = torch.cat(places).argsort()
        return tree_map(lambda *x: torch.cat(x)[order].reshape(batch + x[0].shape[1:]), *fits)


def _check(seen: Observations) -> None:
    statistics, blocks = seen.statistics, seen.blocks
    refuse_stations(statistics.block_count == 0, "blocks has T = 0{at}; it needs at least one block.")
    message = "pilot and data are zero throughout{at}; estimating covariances needs a signal."
    refuse_stations(trace(statistics.total_sum) == 0, message)
    if blocks is not None:
        refuse_stations(
            ~is_separable(blocks.pilot_index, blocks.pilots),
            f"pilot_index{{at}} is a schedule from which the {blocks.users} users cannot be told apart, from each "
            f"other or from the background, in {len(blocks)} blocks. It needs pilots chosen at random and "
            "independently, and enough blocks. For fixed pilots, use LeastSquaresFilter.",
        )
    if silent := flagged(statistics.pilot_count == 0):
        notify("silent_users", f"Users {silent} never send a pilot, so their covariances are zero.")


def _explain_singular(statistics: Statistics, singular: Tensor) -> None:
    dead = diagonal(statistics.total) == 0
    if found := flagged(dead):
        notify("dead_antennas", f"Antennas {found} are dead, and were left out: their rows of the result are zero.")
    others, few = singular & ~dead.any(-1), statistics.total_count < dead.shape[-1]
    if (others & few).any():
        notify(
            "few_samples",
            f"There are fewer samples than the N = {dead.shape[-1]} antennas{at_stations(others & few)}, so the "
            "covariances are undetermined outside the span of the samples, and zero there. Give more blocks.",
        )
    if (others & ~few).any():
        notify(
            "repeated_antennas",
            f"Some antennas repeat others{at_stations(others & ~few)}, or there is no noise. The fit used only the "
            "space that the signals span.",
        )
