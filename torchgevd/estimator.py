"""A covariance estimator and a filter, joined."""

from torch import Tensor, nn

from .core.arguments import check_type
from .covariance.auto import AutoCovariance
from .covariance.gevd import GEVDCovariance
from .filters.base import needs_covariances, posterior_of
from .filters.improved import ImprovedMMSEFilter
from .filters.least_squares import LeastSquaresFilter
from .model.blocks import Blocks
from .model.estimate import Estimate
from .model.statistics import Statistics


class ChannelEstimator(nn.Module):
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

    def __init__(self, covariance: nn.Module | None = None, filter: nn.Module | None = None) -> None:
        super().__init__()
        if covariance is None:
            # Least squares is the remedy for the schedules that AutoCovariance refuses. Its fit only states the error.
            covariance = GEVDCovariance() if isinstance(filter, LeastSquaresFilter) else AutoCovariance()
        self.covariance = covariance
        self.filter = ImprovedMMSEFilter() if filter is None else filter
        check_type("covariance", self.covariance, nn.Module)
        check_type("filter", self.filter, nn.Module)

    def forward(self, train: Blocks | Statistics, test: Blocks | None = None) -> Tensor:
        covariances = self.covariance(train) if needs_covariances(self.filter) else None
        return self.filter(train if test is None else test, covariances)

    def posterior(self, train: Blocks | Statistics, test: Blocks | None = None) -> Estimate:
        """The same channels with their error, that of the fit included."""
        return posterior_of(self.filter)(train if test is None else test, self.covariance(train))
