"""The paper's baseline."""

from torch import nn

from ..blocks import Blocks
from ..covariances import Covariances
from ..linalg.basics import scale
from ..linalg.pencil import Pencil
from ..notices import flagged, notify
from ..statistics import Statistics
from .background import slot_gain, stable_background
from .frame import Evidence, Fit, estimate, statistics_of
from .regularizer import Regularizer, checked_regularizer, regularized


def fit_subtraction(evidence: Evidence) -> Fit:
    """See `SubtractionCovariance`."""
    statistics = evidence.statistics
    pilot, total, gain = statistics.pilot, statistics.total[..., None, :, :], slot_gain(statistics)
    pencil = Pencil(pilot, total)
    value, slope = pencil.excess(total.shape[-1])
    own, positive = scale(gain, pilot - total), scale(gain, pencil.map(value, slope))
    # Adding every user's negative part keeps B + Σ θ definite for any set of senders.
    background = stable_background(statistics, own) + (positive - own).sum(-3)
    return Fit(own, background, pencil.values, slope.sum(-1).long())


class SubtractionCovariance(nn.Module):
    """``p R = (R_pilot - R_all) / (P - α)``, for a user who sends in a share ``α`` of the blocks.

    The estimate is unbiased but indefinite. The background is raised to make up for its negative part, so
    that the improved filter stays stable.

    ``(Blocks or Statistics) -> Covariances``.

    Args:
        regularizer: ``ρ`` in ``(1 - ρ) R + ρ diag(R)``, applied to ``R_pilot`` and ``R_all``: a number, a
            tensor or ``nn.Parameter``, or ``"auto"`` to choose it from the data.
    """

    takes_statistics = True

    def __init__(self, regularizer: Regularizer = None) -> None:
        super().__init__()
        self.regularizer = checked_regularizer(regularizer)

    def forward(self, blocks: Blocks | Statistics) -> Covariances:
        statistics = statistics_of(blocks)
        count, antennas = statistics.pilot_count, statistics.total_sum.shape[-1]
        if self.regularizer is None and flagged((count > 0) & (count < antennas)):
            notify(
                "singular_pilot",
                f"With fewer blocks than the N = {antennas} antennas R_pilot is singular, and MMSEFilter will "
                "use a generalised inverse. Give regularizer='auto', or use GEVDCovariance.",
            )
        return estimate(fit_subtraction, regularized(statistics, self.regularizer))
