"""The paper's baseline."""

from ..core.notices import flagged, notify
from ..model import paper
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.statistics import Statistics
from .base import CovarianceEstimator
from .gevd import Decomposition
from .shared.observations import Fit, Observations
from .shared.regularizer import Regularizer, checked_regularizer, regularized


class SubtractionCovariance(CovarianceEstimator):
    """``p R = (R_pilot - R_all) / (P - α)``, for a user who sends in a share ``α`` of the blocks.

    The estimate is unbiased but indefinite. The background is raised to make up for its negative part, so
    that the improved filter stays stable.

    ``(Blocks or Statistics) -> Covariances``.

    Args:
        regularizer: ``ρ`` in ``(1 - ρ) R + ρ diag(R)``, applied to ``R_pilot`` and ``R_all``: a number, a
            tensor or ``nn.Parameter``, or ``"auto"`` to choose it from the data.

    Reference:
        Van Rompaey and Moonen, equation (12).

    Example:
        >>> tg.SubtractionCovariance("auto")(train.blocks)
        Covariances(batch=(), K=4, N=16)
    """

    takes_statistics = True
    traceable = True

    def __init__(self, regularizer: Regularizer = None) -> None:
        super().__init__()
        self.regularizer = checked_regularizer(regularizer)

    def statistics(self, blocks: Blocks | Statistics) -> Statistics:
        statistics = super().statistics(blocks)
        count, antennas = statistics.pilot_count, statistics.total_sum.shape[-1]
        if self.regularizer is None and flagged(few := (count > 0) & (count < antennas)):
            notify(
                "singular_pilot",
                f"With fewer blocks than the N = {antennas} antennas R_pilot is singular, and MMSEFilter will "
                "use a generalised inverse. Give regularizer='auto', or use GEVDCovariance.",
                users=few,
            )
        return regularized(statistics, self.regularizer)

    def fit(self, seen: Observations) -> Covariances:
        statistics, gevd = seen.statistics, Decomposition(seen)
        antennas, sizes = gevd.pilot.shape[-1], (statistics.pilots, statistics.activity)
        own = paper.subtraction(gevd.pilot, gevd.total, *sizes)
        # Adding every user's negative part keeps B + Σ θ definite for any set of senders.
        positive = paper.gevd(gevd.pencil, antennas, *sizes)
        background = gevd.background(positive, protected=False) + (positive - own).sum(-3)
        return gevd.covariances(Fit(own, background), antennas)
