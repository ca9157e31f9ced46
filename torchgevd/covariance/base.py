"""The base class of the covariance estimators, which checks the input and removes what would mislead a fit."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..checks.antennas import report_singular
from ..checks.findings import Findings, examine
from ..core.arguments import check_type
from ..core.notices import emit, flagged, notify, refuse_stations
from ..core.protocol import CovarianceModule
from ..linalg.basics import identity, ratio, scale, trace
from ..linalg.singular import RESOLUTION, inverse_on_range, is_definite, range_bases
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.glitches import without_loud
from ..model.schedule import is_separable
from ..model.statistics import Statistics, moments_of
from .shared.means import Means
from .shared.observations import Observations, merged
from .shared.tuning import DEFAULT_TUNING, Tuning

# A fit needs some noise, and white noise is added to signals that have almost none. Its level is this share of the
# received power if all users are equally strong. With weak users it is lower, down to `RESOLUTION`.
NOISE_FLOOR = 1e-7


class CovarianceEstimator(CovarianceModule, ABC):
    """The base class of the modules that learn `Covariances` from `Blocks`. A subclass writes `fit`.

    Calling the module checks the input, warns of faults in it, and runs `fit` on all stations at once. Loud blocks
    and data at the wrong level are left out first, and the channels' means are taken out and added to the result.
    A station whose ``R_all`` is singular, as with a dead antenna, is fitted in the subspace that its signals span.

    Attributes:
        takes_statistics: whether `Statistics` are all that `fit` needs. Such a module also accepts them as its
            input, and so works with `OnlineEstimator` and on files of any length. Any other module refuses
            schedules that do not tell the users apart.
        tuning: the numbers that were chosen by experiment, as a frozen dataclass. Assign another to try other values.
            Its fields may change between releases.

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

    tuning: Tuning = DEFAULT_TUNING
    _fits_shared_slots: ClassVar[bool] = False

    @abstractmethod
    def fit(self, seen: Observations) -> Covariances:
        """The covariances of every station in ``seen``."""

    def statistics(self, blocks: Blocks | Statistics) -> Statistics:
        """The statistics to fit on. A subclass can check its input here, or regularise it."""
        return blocks if isinstance(blocks, Statistics) else Statistics.from_blocks(blocks)

    def forward(self, blocks: Blocks | Statistics) -> Covariances:
        if not self.takes_statistics:
            check_type("blocks", blocks, Blocks)
            assert isinstance(blocks, Blocks)
            blocks = without_loud(blocks)
        given = blocks if isinstance(blocks, Blocks) else None
        whole = CovarianceEstimator.statistics(self, blocks) if self.takes_statistics else self.statistics(blocks)
        findings = self._checked(whole, given)
        statistics, given, means = _prepared(whole, None if self.takes_statistics else given, findings)
        statistics = self.statistics(statistics) if self.takes_statistics else statistics
        # A regulariser may fill the null space, and taking out the means may leave nothing but rounding.
        spanned = statistics.total if means is None else statistics.total + whole.total
        observations = Observations(statistics, given, shared=findings.shared, tuning=self.tuning)
        result = self._fit_in_range(observations, spanned)
        result = self._described(result, statistics)
        if means is not None:
            result = means.added_to(result, *inverse_on_range(statistics.total, whole.total), whole)
        self._report(result, whole, findings)
        return result

    def _described(self, result: Covariances, statistics: Statistics) -> Covariances:
        """``result`` with the sample covariances and the powers that it came from."""
        activity, power, total = statistics.activity, statistics.power, statistics.total
        others = 1 - torch.eye(power.shape[-1], dtype=torch.float64, device=power.device)
        known = {"pilot": statistics.pilot, "total": total, "power": power, "overlap": others * activity[..., None, :]}
        if self.takes_statistics:
            known["residual"] = total - result.background - scale(activity * power, result.channel).sum(-3)
        return result._with(**known)

    def _checked(self, statistics: Statistics, blocks: Blocks | None) -> Findings:
        """Refuse what cannot be fitted, and warn of what would spoil the fit."""
        refuse_stations(statistics.block_count == 0, "blocks has T = 0{at}; it needs at least one block.")
        message = "pilot and data are zero throughout{at}; estimating covariances needs a signal."
        refuse_stations(trace(statistics.total_sum) == 0, message)
        findings = examine(statistics, blocks)
        if blocks is not None and not self.takes_statistics:
            refuse_stations(
                ~is_separable(blocks.pilot_index, blocks.pilots) & ~(findings.shared & self._fits_shared_slots),
                f"pilot_index{{at}} is a schedule from which the {blocks.users} users cannot be told apart, from "
                f"each other or from the background, in {len(blocks)} blocks. It needs pilots chosen at random and "
                "independently, and enough blocks. For fixed pilots, use AutoCovariance or LeastSquaresFilter.",
            )
        if users := flagged(silent := statistics.pilot_count == 0):
            notify("silent_users", f"Users {users} never send a pilot, so their covariances are zero.", users=silent)
        for warning in findings.warnings.values():
            emit(warning)
        return findings

    def _report(self, result: Covariances, statistics: Statistics, findings: Findings) -> None:
        """Warn of problems that only the ``result`` shows."""

    def _fit_in_range(self, observations: Observations, spanned: Tensor) -> Covariances:
        """Fit each station in the range of its ``spanned`` ``(..., N, N)``. Stations of equal rank form one batch."""
        regular, power = is_definite(spanned), trace(observations.statistics.pilot)
        # Eigenmodes 70 dB below the mean are poorly estimated, and only a weak user can have its signal in them.
        share = (NOISE_FLOOR * ratio(power.amin(-1), power.amax(-1)).square()).clamp(min=RESOLUTION)
        level = share * trace(spanned) / spanned.shape[-1]

        def fit(part: Observations) -> Covariances:
            statistics, total, floor = part.statistics, part.statistics.total, part.floor
            assert floor is not None
            noiseless = ~is_definite(total - scale(floor, identity(total)))
            noiseless |= trace(statistics.idle_sum) < floor * total.shape[-1] * statistics.idle_count
            added = None if total.is_meta or not noiseless.any() else noiseless * floor
            return self.fit(replace(part, floor=added).floored())

        observations = replace(observations, floor=level)
        if spanned.is_meta or regular.all():
            return fit(observations)
        report_singular(observations.statistics, ~regular)
        whole, singular = (mask.flatten().nonzero()[:, 0] for mask in (regular, ~regular))
        parts = [(whole, fit(observations.select(whole)))] if len(whole) else []
        for chosen, basis in range_bases(spanned.reshape(-1, *spanned.shape[-2:])[singular]):
            part = fit(observations.select(singular[chosen]).in_basis(basis))
            spectrum = None if part.spectrum is None else pad(part.spectrum, (basis.shape[-2] - basis.shape[-1], 0))
            parts.append((singular[chosen], part.through(basis)._with(spectrum=spectrum, rank=part.rank)))
        return merged(parts, regular.shape)


def _prepared(
    statistics: Statistics, blocks: Blocks | None, findings: Findings
) -> tuple[Statistics, Blocks | None, Means | None]:
    """The statistics and the blocks without mismatched data and without the channels' means, and those means."""
    moments = moments_of(statistics)
    if moments.first.is_meta or not findings.has_means.any():
        return statistics._of_slots(findings.data_mismatch, moments.slot_sum), blocks, None
    means = Means.of(statistics, findings.has_means)
    statistics, slot_sum = means.removed_from_statistics(statistics)
    # The means cannot be taken out of the data, whose symbols are unknown, so the data are left out of R_all.
    statistics = statistics._of_slots(findings.data_mismatch | findings.has_means, slot_sum)
    return statistics, None if blocks is None else means.removed_from_blocks(blocks), means
