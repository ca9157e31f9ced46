"""A covariance estimator and a filter, joined."""

from torch import Tensor, nn

from .blocks import Blocks
from .covariance.auto import AutoCovariance
from .covariance.gevd import GEVDCovariance
from .filters.improved import ImprovedMMSEFilter
from .filters.least_squares import LeastSquaresFilter
from .statistics import Statistics
from .tensors import check_type


class ChannelEstimator(nn.Module):
    """Learns the covariances from some blocks, and estimates the channels of others or the same.

    ``estimator(train, test)`` and ``estimator(blocks)`` return ``(..., T, K, N)``.

    Args:
        covariance: any covariance module. Default: `AutoCovariance`, which needs no knowledge of the array.
        filter: any filter module. Default: `ImprovedMMSEFilter`.
    """

    def __init__(self, covariance: nn.Module | None = None, filter: nn.Module | None = None) -> None:
        super().__init__()
        if covariance is None:
            # Least squares needs no fit, and is the remedy for the schedules that AutoCovariance refuses.
            covariance = GEVDCovariance() if isinstance(filter, LeastSquaresFilter) else AutoCovariance()
        self.covariance = covariance
        self.filter = ImprovedMMSEFilter() if filter is None else filter
        check_type("covariance", self.covariance, nn.Module)
        check_type("filter", self.filter, nn.Module)

    def forward(self, train: Blocks | Statistics, test: Blocks | None = None) -> Tensor:
        return self.filter(train if test is None else test, self.covariance(train))
