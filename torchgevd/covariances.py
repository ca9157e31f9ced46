"""What is known, or was learnt, about the channels of one cell."""

import copy
from typing import Any

import torch
from torch import Tensor

from .linalg.checks import broadcast, hermitian_matrices
from .tensors import as_tensor, complex_dtype, destination


class Covariances:
    """Each user's channel covariance and the background. Built by hand, it stands for known statistics.

    Args:
        channel: ``R`` of each user, without its power, ``(..., K, N, N)``.
        background: ``B``, noise plus other cells, ``(..., N, N)``.
        interference: all else in a user's slot, on average, ``(..., K, N, N)``, at the powers of the fit.
            `MMSEFilter` uses it in place of ``B + Σ p R`` over the other users.
        pilot: the sample ``R_pilot`` ``(..., K, N, N)``, for the printed form of the improved filter.
        total: the sample ``R_all`` ``(..., N, N)``.
        spectrum: the generalised eigenvalues behind the estimate, ascending, ``(..., K, N)``.
        rank: the number of modes that stand out of the noise, ``(..., K)``.
        weights: what `AutoCovariance` chose: each candidate's share ``(..., K)``, by name.
    """

    def __init__(
        self,
        channel: Any,
        background: Any,
        *,
        interference: Tensor | None = None,
        pilot: Tensor | None = None,
        total: Tensor | None = None,
        spectrum: Tensor | None = None,
        rank: Tensor | None = None,
        weights: dict[str, Tensor] | None = None,
    ) -> None:
        channel = as_tensor("channel", channel)
        background = as_tensor("background", background, channel.device)
        if channel.ndim < 3:
            raise ValueError(f"channel has shape {tuple(channel.shape)}; it needs (..., K, N, N).")
        dtype = complex_dtype(channel.dtype, background.dtype)
        self.channel = hermitian_matrices("channel", channel.to(dtype))
        self.background = hermitian_matrices("background", background.to(dtype))
        if background.shape[-1] != channel.shape[-1]:
            raise ValueError(
                f"background has shape {tuple(background.shape)}; it needs (..., N, N) with "
                f"N = {channel.shape[-1]}, as in channel."
            )
        self.batch_shape = broadcast(channel=channel.shape[:-3], background=background.shape[:-2])
        for name, value in (("interference", interference), ("pilot", pilot)):
            if value is not None and value.shape[-3:] != channel.shape[-3:]:
                raise ValueError(f"{name} has shape {tuple(value.shape)}; it needs {tuple(channel.shape)}.")
        self.interference = interference
        self.pilot = pilot
        self.total = total
        self.spectrum = spectrum
        self.rank = rank
        self.weights = weights

    def __repr__(self) -> str:
        users, antennas = self.channel.shape[-3:-1]
        mix = ", ".join(f"{name} {share.mean():.0%}" for name, share in (self.weights or {}).items() if share.any())
        return f"Covariances(batch={tuple(self.batch_shape)}, K={users}, N={antennas}{', ' * bool(mix)}{mix})"

    def to(self, *args: Any, **kwargs: Any) -> "Covariances":
        """As ``Tensor.to``. A real type chooses the precision, and the matrices stay complex."""
        device, dtype = destination(self.channel, *args, **kwargs)
        return self._map(lambda x: x.to(device, dtype if x.is_complex() else x.dtype))

    def detach(self) -> "Covariances":
        """The same values without their gradient history."""
        return self._map(torch.Tensor.detach)

    def _map(self, change: Any) -> "Covariances":
        result = copy.copy(self)
        vars(result).update({name: change(x) for name, x in vars(self).items() if isinstance(x, Tensor)})
        if self.weights is not None:
            result.weights = {name: change(x) for name, x in self.weights.items()}
        return result
