"""A covariance estimator and a filter, joined."""

from torch import nn

from .core.estimators import BatchEstimator
from .covariance.auto import AutoCovariance
from .covariance.gevd import GEVDCovariance
from .filters.improved import ImprovedMMSEFilter
from .filters.least_squares import LeastSquaresFilter
from .model.blocks import Blocks
from .model.estimate import Estimate
from .model.statistics import Statistics


class ChannelEstimator(BatchEstimator[Blocks | Statistics, Estimate]):
    """Learns the covariances from some blocks, and estimates the channels of others or the same.

    ``estimator(train, test)`` and ``estimator(blocks)`` return ``(..., T, K, N)``. `posterior` adds the error.

    Args:
        covariance: any covariance module. Default: `AutoCovariance`, which needs no knowledge of the array.
        filter: any filter module. Default: `ImprovedMMSEFilter`.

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
        super().__init__(covariance, ImprovedMMSEFilter() if filter is None else filter)
