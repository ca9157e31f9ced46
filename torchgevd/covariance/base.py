"""The base class of the covariance estimators: the steps that come before and after every fit."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch

from ..checks.findings import Findings
from ..core.protocol import CovarianceModule
from ..linalg.basics import scale
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.statistics import Statistics
from .shared.observations import Observations
from .shared.screening import Screened, screen_blocks, screen_statistics
from .shared.subspace import fit_in_range
from .shared.tuning import DEFAULT_TUNING, Tuning


class CovarianceEstimator(CovarianceModule, ABC):
    """The base class of the modules that learn `Covariances` from `Blocks`. A subclass writes `fit`.

    Calling the module checks the input, warns of faults in it, and runs `fit` on all stations at once. Loud blocks
    and data at the wrong level are left out first, and the channels' means are taken out and added to the result.
    A station whose ``R_all`` is singular, as with a dead antenna, is fitted in the subspace that its signals span.

    Attributes:
        takes_statistics: whether `Statistics` are all that `fit` needs. Such a module also accepts them as its
            input, and a stream or a long file gives it those of all blocks. Any other module gets a bounded number of
            their blocks, and refuses schedules that do not tell the users apart.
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
    _fits_shared_slots: ClassVar[bool] = False  # Whether `fit` has a fallback for the stations in `seen.shared`.

    @abstractmethod
    def fit(self, seen: Observations) -> Covariances:
        """The covariances of every station in ``seen``."""

    def statistics(self, blocks: Blocks | Statistics) -> Statistics:
        """The statistics to fit on. A subclass can check its input here, or regularise it."""
        return blocks if isinstance(blocks, Statistics) else Statistics.from_blocks(blocks)

    def forward(self, blocks: Blocks | Statistics) -> Covariances:
        screened = self._screen(blocks)
        seen = Observations(screened.statistics, screened.blocks, shared=screened.findings.shared, tuning=self.tuning)
        fit = fit_in_range(self.fit, seen, screened.span)
        # What the filters need besides the fit is added here, so that no subclass has to.
        fit = screened.with_means(_with_sample_terms(fit, seen))
        self._report(fit, screened.received, screened.findings)
        return fit

    def _screen(self, signals: Blocks | Statistics) -> Screened:
        """Refuse input that cannot be fitted, warn of its faults, and take out what would mislead the fit."""
        if self.takes_statistics:
            return screen_statistics(signals, regularize=self.statistics)
        return screen_blocks(signals, summarize=self.statistics, fits_shared_slots=self._fits_shared_slots)

    def _report(self, result: Covariances, statistics: Statistics, findings: Findings) -> None:
        """Warn of problems that only the ``result`` shows."""


def _with_sample_terms(fit: Covariances, seen: Observations) -> Covariances:
    """``fit`` with the sample covariances and powers behind it, from which a filter rebuilds each slot's covariance."""
    statistics = seen.statistics
    activity, power, total = statistics.activity, statistics.power, statistics.total
    others = 1 - torch.eye(power.shape[-1], dtype=torch.float64, device=power.device)
    # `activity` is α, the share of the blocks in which a user sends. Another user then shares a slot with chance α/P,
    # at P times its power, so its p R has the mean weight α there.
    collide = ~seen.orthogonal
    overlap = scale(collide, others * activity[..., None, :])
    fit = fit._with(pilot=statistics.pilot, total=total, power=power, overlap=overlap)
    if seen.blocks is not None:
        return fit
    # A fit on the statistics alone is filtered as in the paper: with the sample R_all, not with the model of it.
    return fit._with(residual=scale(collide, total - fit.background - scale(activity * power, fit.channel).sum(-3)))
