"""Denoising frequency responses that were measured already, such as the CSI of a Wi-Fi card."""

from typing import Any

import torch

from ..core.arguments import as_tensor, complex_dtype
from ..linalg.basics import squared
from .estimate import Estimate
from .estimator import ChannelEstimator
from .grid import Grid


class Responses(Estimate):
    """An `Estimate` with neither users nor symbols: its ``channel`` and ``error_variance`` are ``(..., T, N, F)``."""

    _axes = "TNF"


def denoise(csi: Any, spacing: float, estimator: ChannelEstimator | None = None) -> Estimate:
    """The channels in measured responses ``csi = h + noise``, as an `Estimate` whose ``channel`` has their shape.

    The delays, the directions and the noise are learnt from all ``T`` packets, as from pilots of 1. A packet may have
    its own phase. Tones that are NaN, or zero on all antennas, are gaps: the result fills them in, and states its error
    there. An antenna that is NaN on all tones of a packet gets zero, with the others' power as its error.

    Args:
        csi: ``(..., T, N, F)``: packets, antennas, and evenly spaced tones in rising order. If the card leaves out the
            middle tone, put NaN there. Each item of the leading axes is learnt on its own.
        spacing: of the tones, in Hz.
        estimator: default: ``ChannelEstimator()``. Give it the array, if that is known.

    Example:
        >>> true = slots.channel[:, 0, :, 0]
        >>> csi = true + 0.3 * torch.randn(true.shape, dtype=true.dtype, generator=generator)
        >>> csi[..., 36] = torch.nan
        >>> clean = tg.ofdm.denoise(csi, 30e3)
        >>> clean.channel.shape, bool((clean.channel - true).abs().square().mean() < 0.3**2 / 4)
        (torch.Size([4, 8, 72]), True)
    """
    csi = as_tensor("csi", csi)
    if csi.ndim < 3 or not csi.numel():
        raise ValueError(
            f"csi has shape {tuple(csi.shape)}; it needs the axes (..., T, N, F): packets, antennas and tones, and "
            "none of them empty. For one antenna, pass csi[:, None]."
        )
    csi = csi.to(complex_dtype(csi.dtype))
    unknown = csi.isnan()
    missing = unknown.all(-1, keepdim=True)
    values = torch.where(unknown, 0, csi)
    measured = values.any(-2, keepdim=True) & ~(unknown & ~missing).any(-2, keepdim=True)
    if not csi.is_meta and (values.isinf().any() or not measured.any()):
        raise ValueError(
            "csi is infinite somewhere, or all gaps; it needs finite responses, with NaN or 0 in the gaps."
        )
    grid = Grid(values[..., None, :], measured[..., None, :].to(csi.dtype), spacing)
    found = (ChannelEstimator() if estimator is None else estimator).posterior(grid)
    channel, variance = (x[..., 0, :, 0, :] for x in (found.channel, found.error_variance))
    power = (squared(channel) * ~missing).sum(-2, keepdim=True) / (~missing).sum(-2, keepdim=True).clamp(min=1)
    return Responses(channel * ~missing, variance + power * missing, found.interference)
