"""What every filter is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, cast

from torch import Tensor, nn

from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.gains import Gain, LinearError


class Filter(nn.Module, ABC):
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

    needs_covariances: ClassVar[bool] = True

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


def needs_covariances(filter: nn.Module) -> bool:
    """Whether the channels of ``filter`` depend on a fit. A module that does not say is taken to need one."""
    return getattr(filter, "needs_covariances", True)


def memory_of(filter: nn.Module) -> int:
    """How many earlier blocks ``filter`` wants to see before each chunk of a stream."""
    return getattr(filter, "memory", 0)


def posterior_of(filter: nn.Module) -> Callable[..., Estimate]:
    """The method ``posterior`` of ``filter``, or an error that says how to give it one."""
    if not hasattr(filter, "posterior"):
        raise ValueError(
            f"filter is a {type(filter).__name__}, which states no error; it needs a method posterior. "
            "Derive it from torchgevd.filters.Filter."
        )
    return cast(Filter, filter).posterior
