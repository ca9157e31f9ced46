"""Channel estimates together with their error."""

from typing import Any

import torch
from torch import Tensor

from ..core.arguments import as_tensor, complex_dtype
from ..core.values import Value
from ..linalg.basics import scale
from .gains import LinearError


class Estimate(Value):
    """What ``posterior`` returns: the channels, and how wrong they are expected to be.

    The error is that of each block, given who in the cell shared the pilot. For fitted covariances it includes
    the error of the fit. A silent user has a channel and an error of zero. ``estimate[a:b]`` slices along ``T``.

    Attributes:
        channel: ``ĥ`` ``(..., T, K, N)``.
        error_variance: ``E|ĥ - h|²`` of each entry, real, of the same shape.
        symbols: the soft decisions on the data ``(..., T, K, U)``, or ``None`` if no data were detected.

    Example:
        >>> estimate = tg.ImprovedMMSEFilter().posterior(test.blocks, scenario.covariances)
        >>> true_error = (estimate.channel - test.channel).abs().square().mean()
        >>> bool(0.8 < estimate.error_variance.mean() / true_error < 1.2)
        True
        >>> estimate[:10].error_covariance().shape
        torch.Size([10, 4, 16, 16])
    """

    _signals = ("channel", "error_variance", "symbols")

    def __init__(
        self, channel: Any, error_variance: Any, symbols: Tensor | None = None, *, _error: LinearError | None = None
    ) -> None:
        channel = as_tensor("channel", channel)
        variance = as_tensor("error_variance", error_variance, channel.device)
        if channel.ndim < 3:
            raise ValueError(f"channel has shape {tuple(channel.shape)}; it needs (..., T, K, N).")
        self.channel = channel.to(complex_dtype(channel.dtype))
        if variance.is_complex() or variance.shape not in ((), channel.shape):
            raise ValueError(
                f"error_variance is {variance.dtype} of shape {tuple(variance.shape)}; it needs one real number, "
                f"or one for each entry of channel, {tuple(channel.shape)}."
            )
        self.error_variance = variance.to(self.channel.real.dtype).expand(channel.shape)
        self.symbols, self._error = symbols, _error

    def __len__(self) -> int:
        return self.channel.shape[-3]

    def __getitem__(self, index: Any) -> "Estimate":
        index = [range(len(self))[index]] if isinstance(index, int) else index
        parts = {name: x[..., index, :, :] for name in self._signals if (x := getattr(self, name)) is not None}
        return self._with(**parts, _error=None if self._error is None else self._error[index])

    def __repr__(self) -> str:
        *batch, blocks, users, antennas = self.channel.shape
        return f"Estimate(batch={tuple(batch)}, T={blocks}, K={users}, N={antennas}, dtype={self.channel.dtype})"

    def error_covariance(self) -> Tensor:
        """``E[(ĥ - h)(ĥ - h)ᴴ]`` ``(..., T, K, N, N)``, computed on each call. Slice a long estimate first.

        It is diagonal for an estimate that was built by hand from its variances.
        """
        if self._error is None:
            return torch.diag_embed(self.error_variance).to(self.channel.dtype)
        return self._error.compute(self.channel.dtype)

    @property
    def has_constant_error(self) -> bool:
        """Whether one error covariance is known to hold for all blocks, as with fixed pilots and known statistics."""
        return self._error is not None and self._error.is_constant

    def summed_error(self, power: Tensor) -> Tensor:
        """``Σₖ pₖ Eₖ``, what the channels' errors add to the covariance of the data, in double precision.

        It takes the ``power`` ``(..., T or 1, K)`` and gives ``(..., T, N, N)``. If the estimate
        ``has_constant_error`` and the powers are fixed, it gives ``(..., 1, N, N)`` at the cost of one block.
        """
        if self._error is None:
            return scale(power, self.to(torch.complex128).error_covariance()).sum(-3)
        return self._error.summed(power)
