"""The base class of the filters."""

from abc import ABC, abstractmethod

from torch import Tensor

from ..core.protocol import FilterModule
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.gains import Gain, LinearError


class Filter(FilterModule, ABC):
    """The base class of the modules that turn ``(Blocks, Covariances)`` into channels ``(..., T, K, N)``.

    A subclass writes `posterior`. It writes ``forward`` too if the channels alone are cheaper.

    Attributes:
        needs_covariances: whether the channels depend on the covariances. If not, `ChannelEstimator` skips its fit.

    Example:
        >>> class Blind(tg.filters.Filter):
        ...     def posterior(self, blocks, covariances):
        ...         power = covariances.channel.diagonal(dim1=-2, dim2=-1).real
        ...         variance = power[..., None, :, :] * (blocks.pilot_index >= 0)[..., None]
        ...         return tg.Estimate(0j * variance, variance)
        >>> tg.nmse(Blind()(test.blocks, scenario.covariances), test.channel).float()
        tensor([1., 1., 1., 1.])
    """

    @abstractmethod
    def posterior(self, blocks: Blocks, covariances: Covariances) -> Estimate:
        """The channels with their error, as an `Estimate`."""

    def forward(self, blocks: Blocks, covariances: Covariances) -> Tensor:
        return self.posterior(blocks, covariances).channel


def linear_estimate(channel: Tensor, blocks: Blocks, covariances: Covariances, gain: Gain, **options: bool) -> Estimate:
    """The ``channel`` that a linear filter with this ``gain`` gave, together with its error."""
    error = LinearError(blocks, covariances, gain, **options)
    variance = error.compute(channel.real.dtype)
    return Estimate(channel.expand(variance.shape), variance, _error=error)
