"""Denoising frequency responses that were measured already, such as the CSI of a Wi-Fi card."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.arguments import as_tensor, complex_dtype
from ..core.tracing import opaque
from ..linalg.basics import double, ratio, squared
from .estimate import Estimate
from .estimator import ChannelEstimator
from .grid import Grid

WINDOW, HOP = 32, 4  # A local spectrum spans so many tones: half of a 20 MHz channel of Wi-Fi.
STANDS_OUT = 2.0  # A delay is kept as far as its power passes this many times the noise's.
# The fit has missed the channel if what stands out in its residual has this share of the rest's energy. Noise gives
# 0.03, and over few tones up to `CHANCE` times its power more.
MISSED, CHANCE = 0.07, 12.0
BROADLY = 1.25  # It has also missed it if its residual's median power is this many times that of the short windows.
# Some cards leave junk on their null tones. That has `SPIKE` times the median power of the `AROUND` tones on either
# side, and `JUNK` times the power that nine in ten tones stay under. A fading channel or noise hardly ever has both.
SPIKE, AROUND, JUNK = 10.0, 4, 4.0


class Responses(Estimate):
    """An `Estimate` with neither users nor symbols: its ``channel`` and ``error_variance`` are ``(..., T, N, F)``."""

    _axes = "TNF"


def _junk(csi: Tensor) -> Tensor:
    """The tones ``(..., T, 1, F)`` of each packet that stand far above the others."""
    power = squared(double(csi.detach())).mean(-2, keepdim=True)
    around = pad(power, (AROUND, AROUND)).unfold(-1, 2 * AROUND + 1, 1).median(-1).values
    usual = power.where(power > 0, torch.nan).nanquantile(0.9, -1, keepdim=True)
    return (power > SPIKE * around) & (power > JUNK * usual)


def _local(x: Tensor, measured: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """What stands out of the noise in the short-window delay spectra of ``x`` ``(..., F)``, and its error variance.

    The noise is each window's median power. If the ``measured`` tones are given, it is taken to be white, and is the
    median of all windows around those.
    """
    taper = torch.hann_window(WINDOW, dtype=x.real.dtype, device=x.device).sqrt()
    spectra = torch.stft(x.flatten(0, -2), WINDOW, HOP, window=taper, pad_mode="constant", return_complex=True)
    power = squared(spectra.detach())
    noise = power.median(1, keepdim=True).values
    if measured is not None:
        inside = measured.expand(x.shape).flatten(0, -2)[:, None, ::HOP]
        noise = noise[..., : inside.shape[-1]].where(inside, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num()
    noise = noise / math.log(2)
    smooth = (power.roll(1, 1) + 2 * power + power.roll(-1, 1)) / 4
    gain = ratio(smooth - STANDS_OUT * noise, smooth).relu()
    kept = torch.istft(spectra * gain, WINDOW, HOP, window=taper, length=x.shape[-1], return_complex=True)
    # A delay that is kept brings its noise along, and one that is dropped may have held as much.
    variance = (noise * gain.sign()).mean(1) / taper.square().sum()
    return kept.view(x.shape), variance.repeat_interleave(HOP, -1)[:, : x.shape[-1]].reshape(x.shape)


def _mended(csi: Tensor, measured: Tensor, channel: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The fit's ``channel`` and ``variance`` ``(..., T, N, F)``, or `_local` ones where it has missed the channel.

    It does that if the delays change along the band, as when a packet fills only a part of it, or a card measures each
    20 MHz with its own timing.
    """
    residual = (csi - channel).detach() * measured
    structure = _local(residual)[0]

    def total(x: Tensor) -> Tensor:
        return (squared(x) * measured).sum((-3, -2, -1), keepdim=True)

    def median(x: Tensor) -> Tensor:
        return squared(x).where(measured, torch.nan).flatten(-3).nanmedian(-1).values[..., None, None, None]

    (local, error), chance = _local(csi, measured), CHANCE / measured.sum((-3, -2, -1), keepdim=True).clamp(min=1)
    missed = total(structure) > total(residual - structure) * (MISSED + chance)
    missed |= median(residual) > median(csi - local) * (BROADLY + 4 * chance)  # A median scatters more than a sum.
    missed &= total(csi - local) < total(residual)  # With almost no noise, even a close fit leaves some structure.
    power = squared(local).sum(-1, keepdim=True) / measured.sum(-1, keepdim=True).clamp(min=1)
    return local.where(missed, channel), error.where(measured, power).where(missed, variance)


@opaque
def denoise(csi: Any, spacing: float, estimator: ChannelEstimator | None = None) -> Estimate:
    """The channels in measured responses ``csi = h + noise``, as an `Estimate` whose ``channel`` has their shape.

    The delays, the directions and the noise are learnt from all ``T`` packets, as from pilots of 1. A packet may have
    its own phase. Tones that are NaN, zero on all antennas, or lone spikes are gaps: the result fills them in, and
    states its error there. An antenna that is NaN on all tones of a packet gets zero, with the others' power as its
    error. If the delays change along the band, a filter on short windows takes the fit's place.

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
    measured = measured & ~_junk(values)
    values = values * measured
    grid = Grid(values[..., None, :], measured[..., None, :].to(csi.dtype), spacing)
    found = (ChannelEstimator() if estimator is None else estimator).posterior(grid)
    channel, variance = (x[..., 0, :, 0, :] for x in (found.channel, found.error_variance))
    if not csi.is_meta:
        channel, variance = _mended(values, measured & ~missing, channel, variance)
    power = (squared(channel) * ~missing).sum(-2, keepdim=True) / (~missing).sum(-2, keepdim=True).clamp(min=1)
    return Responses(channel * ~missing, variance + power * missing, found.interference)
