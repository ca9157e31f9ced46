"""A covariance estimator and a filter, joined.

A "slot" here is one pilot of one coherence block, after despreading: the ``z`` of ``model/slots.py``.
With the default modules, a call takes these steps:

1. ``core/estimators.py`` calls the covariance module, and then the filter.
2. ``covariance/base.py`` screens the blocks, and hands them to the module's ``fit``.
3. ``covariance/auto.py`` starts from the paper's GEVD (``gevd.py``), refines all users' ``R`` and the background
   ``B`` jointly (``likelihood.py``), and shrinks the result.
4. ``filters/improved.py`` applies to each user's slot the MMSE filter for the users who share it.
5. If the channels turn out to last from block to block, ``filters/tracking.py`` improves on that with a prediction.
"""

from torch import nn

from .core.estimators import BatchEstimator
from .covariance.auto import AutoCovariance
from .covariance.gevd import GEVDCovariance
from .filters.base import fitting_for
from .filters.least_squares import LeastSquaresFilter
from .filters.tracking import TrackingFilter
from .model.blocks import Blocks
from .model.covariances import Covariances
from .model.estimate import Estimate
from .model.statistics import Statistics


class ChannelEstimator(BatchEstimator[Blocks | Statistics, Estimate]):
    """Learns the covariances from some blocks, and estimates the channels of others or the same.

    ``estimator(train, test)`` and ``estimator(blocks)`` return ``(..., T, K, N)``. `posterior` adds the error.

    Args:
        covariance: any covariance module. Default: `AutoCovariance`, which finds the array by itself.
        filter: any filter module. Default: `TrackingFilter`, which is `ImprovedMMSEFilter` for independent blocks.

    Example:
        >>> estimator = tg.ChannelEstimator(tg.AutoCovariance(scenario.array))
        >>> bool(tg.nmse(estimator(train.blocks, test.blocks), test.channel).mean() < 0.15)
        True
        >>> estimator.posterior(train.blocks)
        Estimate(batch=(), T=100, K=4, N=16, dtype=torch.complex64)
    """

    signal_type = Blocks

    def __init__(self, covariance: nn.Module | None = None, filter: nn.Module | None = None) -> None:
        if covariance is None:
            # Least squares must work on the schedules that AutoCovariance refuses. It needs a fit only for its error.
            covariance = GEVDCovariance() if isinstance(filter, LeastSquaresFilter) else AutoCovariance()
        super().__init__(covariance, TrackingFilter() if filter is None else filter)

    def _fit(self, train: Blocks | Statistics, test: Blocks | Statistics | None) -> Covariances:
        with fitting_for(self.filter, len(test) if isinstance(test, Blocks) else None):
            return self.covariance(train)
