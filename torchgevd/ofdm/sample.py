"""Simulated slots with their true channels, and the score of an estimate against those."""

from typing import Any, NamedTuple

from torch import Tensor

from ..core.arguments import as_tensor
from ..linalg.basics import ratio, squared
from .estimate import Estimate
from .grid import Grid


class Sample(NamedTuple):
    """What a wideband scenario draws.

    Attributes:
        grid: what the station sees.
        channel: the true channels ``(..., T, K, N, S, F)``, which no estimator sees.

    Example:
        >>> grid, channel = slots
        >>> len(grid), channel.shape
        (4, torch.Size([4, 4, 8, 14, 72]))
    """

    grid: Grid
    channel: Tensor

    def to(self, *args: Any, **kwargs: Any) -> "Sample":
        """Move as `Grid.to` does."""
        grid = self.grid.to(*args, **kwargs)
        return Sample(grid, self.channel.to(grid.received))

    def through(self, front_end: Any) -> "Sample":
        """The signals and the channels ``F h`` behind a linear ``front_end`` ``(..., M, N)``."""
        grid = self.grid.through(front_end)
        matrix = as_tensor("front_end", front_end).to(self.channel)[..., None, None, :, :]
        return Sample(grid, (matrix @ self.channel.flatten(-2)).unflatten(-1, self.channel.shape[-2:]))


def nmse(estimate: Tensor | Estimate, channel: Tensor) -> Tensor:
    """Each user's ``Σ |ĥ - h|² / Σ |h|²`` ``(..., K)`` over all slots, antennas and elements; 0 where ``h`` is zero.

    Example:
        >>> tg.ofdm.nmse(slots.channel / 2, slots.channel)
        tensor([0.2500, 0.2500, 0.2500, 0.2500])
    """
    estimate = as_tensor("estimate", estimate.channel if isinstance(estimate, Estimate) else estimate)
    channel = as_tensor("channel", channel, estimate.device)
    if estimate.shape != channel.shape or channel.ndim < 5:
        raise ValueError(
            f"estimate has shape {tuple(estimate.shape)} and channel {tuple(channel.shape)}; both need "
            "(..., T, K, N, S, F)."
        )
    return ratio(squared(estimate - channel).sum((-5, -3, -2, -1)), squared(channel).sum((-5, -3, -2, -1)))
