"""Wideband channel estimates together with their error."""

from typing import Any

from torch import Tensor

from ..core.values import Value
from ..signals.numerology import BLOCK


class Estimate(Value):
    """What ``posterior`` returns for a `Grid`. ``estimate[a:b]`` slices along ``T``.

    Attributes:
        channel: ``ĥ`` ``(..., T, K, N, S, F)``.
        error_variance: ``E|ĥ - h|²`` of each entry, real, of the same shape.
        interference: ``(..., T, G, N, N)``: the covariance of all that is received beside these users, noise
            included, in each slot and each group of subcarriers.
        group_size: 12. Subcarrier ``f`` belongs to the group ``f // 12``, and the last group may be shorter.

    Example:
        >>> estimate = tg.ofdm.ChannelEstimator().posterior(slots.grid)
        >>> estimate.interference.shape
        torch.Size([4, 6, 8, 8])
        >>> true_error = (estimate.channel - slots.channel).abs().square().mean()
        >>> bool(2 / 3 < estimate.error_variance.mean() / true_error < 3 / 2)
        True
    """

    _signals = ("channel", "error_variance", "interference")
    _axes = "TKNSF"  # These are the channel's, after those of the batch.
    group_size = BLOCK

    def __init__(self, channel: Tensor, error_variance: Tensor, interference: Tensor) -> None:
        self.channel, self.error_variance, self.interference = channel, error_variance, interference

    def __len__(self) -> int:
        return self.channel.shape[-len(self._axes)]

    def __getitem__(self, index: Any) -> "Estimate":
        single = isinstance(index, int) or getattr(index, "ndim", None) == 0
        index = [range(len(self))[index]] if single else index
        rest = [slice(None)] * (len(self._axes) - 1)
        channel, variance = (x[(..., index, *rest)] for x in (self.channel, self.error_variance))
        return type(self)(channel, variance, self.interference[..., index, :, :, :])

    def __repr__(self) -> str:
        shape, first = self.channel.shape, -len(self._axes)
        sizes = ", ".join(f"{name}={size}" for name, size in zip(self._axes, shape[first:], strict=True))
        return f"Estimate(batch={tuple(shape[:first])}, {sizes}, dtype={self.channel.dtype})"
