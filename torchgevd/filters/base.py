"""The base class of the filters."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager

from torch import Tensor, nn

from ..core.notices import silenced
from ..core.protocol import FilterModule, memory_of
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.gains import Gain, LinearError

ENOUGH_TO_TRACK = 64  # From about this many blocks, a tracking filter finds the directions that a fit has missed.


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


def fitting_for(filter: nn.Module, blocks: int | None = None) -> AbstractContextManager[None]:
    """The context of a fit whose result goes to ``filter``, with the fitted blocks or this many other ``blocks``.

    A fit warns that it has seen little of a slow channel. That is no concern if the filter follows the channel itself.
    """
    tracks = memory_of(filter) and (blocks is None or blocks >= ENOUGH_TO_TRACK)
    return silenced("correlated_blocks") if tracks else silenced()


def linear_estimate(channel: Tensor, blocks: Blocks, covariances: Covariances, gain: Gain, **options: bool) -> Estimate:
    """The ``channel`` that a linear filter with this ``gain`` gave, together with its error."""
    error = LinearError(blocks, covariances, gain, **options)
    variance = error.compute(channel.real.dtype)
    return Estimate(channel.expand(variance.shape), variance, _error=error)
