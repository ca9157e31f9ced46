"""A covariance estimator and a filter, joined.

A "slot" here is one pilot of one coherence block, after despreading: the ``z`` of ``model/slots.py``.
With the default modules, a call takes these steps:

1. ``core/estimators.py`` calls the covariance module, and then the filter.
2. ``covariance/base.py`` screens the blocks, and hands them to the module's ``fit``.
3. ``covariance/auto.py`` starts from the paper's GEVD (``gevd.py``), refines all users' ``R`` and the background
   ``B`` jointly (``likelihood.py``), and shrinks the result.
4. ``filters/improved.py`` applies to each user's slot the MMSE filter for the users who share it.
"""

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
