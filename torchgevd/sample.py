"""Received signals together with the truth behind them."""

from typing import Any, NamedTuple

from torch import Tensor

from .blocks import Blocks
from .tensors import destination


class Sample(NamedTuple):
    """Simulated blocks and what an estimator never sees.

    Attributes:
        blocks: what the station receives.
        channel: the channels of the cell's users, ``(..., T, K, N)``.
        interference: ``√p h`` of the users in other cells, ``(..., T, J, N)``.
        noise: the covariance of the noise, jammers included, ``(..., N, N)``.
    """

    blocks: Blocks
    channel: Tensor
    interference: Tensor
    noise: Tensor

    def to(self, *args: Any, **kwargs: Any) -> "Sample":
        """As `Blocks.to`. The noise covariance stays in double precision."""
        where = destination(self.channel, *args, **kwargs)
        moved = self.channel.to(*where), self.interference.to(*where), self.noise.to(where[0])
        return Sample(self.blocks.to(*where), *moved)
