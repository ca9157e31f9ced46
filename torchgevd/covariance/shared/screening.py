"""The step before every fit: refuse input that cannot be fitted, warn of faults, and take out what would mislead."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ...checks.findings import Findings, examine
from ...core.arguments import check_type
from ...core.notices import emit, flagged, notify, refuse_stations
from ...linalg.basics import scale, trace
from ...linalg.checks import has_values
from ...linalg.singular import inverse_on_range
from ...model.blocks import Blocks
from ...model.covariances import Covariances
from ...model.glitches import without_loud
from ...model.schedule import is_full, is_separable
from ...model.statistics import Statistics, moments_of
from .means import Means


class Screened(NamedTuple):
    """The input of a covariance estimator, made ready for its fit.

    Attributes:
        statistics: what to fit on. The channels' means are taken out, and so are data at the wrong level.
        blocks: the blocks without those means, or ``None`` for a fit on the statistics alone.
        received: the statistics before anything was taken out but the loud blocks, which are taken for glitches.
        means: the channels' means, or ``None`` if no station has any.
        findings: which of the method's assumptions the signals break.
    """

    statistics: Statistics
    blocks: Blocks | None
    received: Statistics
    means: Means | None
    findings: Findings

    @property
    def span(self) -> Tensor:
        """A covariance ``(..., N, N)`` whose range is the subspace to fit in.

        That is the fit's own ``R_all``, whose null space a regulariser may have filled. Taking out the means may leave
        nothing of it but rounding, so the received ``R_all`` is then added.
        """
        return self.statistics.total + scale(self.findings.has_means, self.received.total)

    def with_means(self, fit: Covariances) -> Covariances:
        """``fit`` with the means that were taken out put back, each as a covariance of rank one."""
        if self.means is None:
            return fit
        residual = self.statistics.total if self.means.residual is None else self.means.residual
        precision, dimensions = inverse_on_range(residual, self.received.total)
        return self.means.added_to(fit, precision, dimensions, self.received)


def screen_statistics(signals: Blocks | Statistics, regularize: Callable[[Statistics], Statistics]) -> Screened:
    """Screen the input of a fit that needs only sums. The tests see them before ``regularize`` changes them."""
    if isinstance(signals, Statistics):
        received, findings = signals, _examined(signals, None)
    else:
        received = Statistics.from_blocks(signals)  # This gives loud blocks no weight.
        findings = _examined(received, signals)
    _warn(received, findings)
    statistics, means = _cleaned(received, findings)
    return Screened(regularize(statistics), None, received, means, findings)


def screen_blocks(
    blocks: Blocks | Statistics, summarize: Callable[[Blocks], Statistics], fits_shared_slots: bool
) -> Screened:
    """Screen the input of a fit on the slots themselves, which has to tell the users apart by their schedule.

    Args:
        summarize: gives the statistics of the blocks.
        fits_shared_slots: whether the estimator has fallbacks for fixed pilots in all cells, and for none spare.
    """
    check_type("blocks", blocks, Blocks)
    assert isinstance(blocks, Blocks)
    blocks = without_loud(blocks)
    received = summarize(blocks)
    findings = _examined(received, blocks)
    has_fallback = (findings.shared | is_full(blocks.pilot_index, blocks.pilots)) & fits_shared_slots
    refuse_stations(
        ~is_separable(blocks.pilot_index, blocks.pilots) & ~has_fallback,
        f"pilot_index{{at}} is a schedule from which the {blocks.users} users cannot be told apart, from "
        f"each other or from the background, in {len(blocks)} blocks. It needs pilots chosen at random and "
        "independently, and enough blocks. For fixed pilots or none spare, use AutoCovariance or LeastSquaresFilter.",
    )
    _warn(received, findings)
    statistics, means = _cleaned(received, findings, blocks)
    return Screened(
        statistics, blocks if means is None else means.removed_from_blocks(blocks), received, means, findings
    )


def _examined(statistics: Statistics, blocks: Blocks | None) -> Findings:
    """Refuse a station with no signal, and test the method's assumptions at all others."""
    refuse_stations(statistics.block_count == 0, "blocks has T = 0{at}; it needs at least one block.")
    message = "pilot and data are zero throughout{at}; estimating covariances needs a signal."
    refuse_stations(trace(statistics.total_sum) == 0, message)
    return examine(statistics, blocks)


def _warn(statistics: Statistics, findings: Findings) -> None:
    silent = statistics.pilot_count == 0
    if users := flagged(silent):
        notify("silent_users", f"Users {users} never send a pilot, so their covariances are zero.", users=silent)
    for warning in findings.warnings.values():
        emit(warning)


def _cleaned(
    statistics: Statistics, findings: Findings, blocks: Blocks | None = None
) -> tuple[Statistics, Means | None]:
    """The statistics without data at the wrong level and without the channels' means, and those means."""
    moments = moments_of(statistics)
    if has_values(moments.first) and not findings.has_means.any():
        return statistics._of_slots(findings.data_mismatch, moments.slot_sum), None
    means = Means.of(statistics, findings.has_means)
    means = means if blocks is None else means.reweighted(blocks, findings.has_means)
    statistics, slot_sum = means.removed_from_statistics(statistics)
    # The means cannot be taken out of the data, whose symbols are unknown, so the data are left out of R_all.
    return statistics._of_slots(findings.data_mismatch | findings.has_means, slot_sum), means
