"""Predicting a fading channel from its past, with a correlation that is measured on the series itself.

A series ``y`` ``(..., T, N)`` has ``N`` modes. Mode ``i`` fades with the variance ``λᵢ`` in white noise of variance 1,
and all modes have the same correlation over time.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.notices import SURPRISE
from ...linalg.basics import (
    cholesky,
    diagonal,
    hermitian,
    identity,
    ratio,
    reciprocal,
    safe_sqrt,
    scale,
    squared,
    trace,
)
from ...linalg.spectrum import Spectrum

# The noise level is known only roughly, and sampling spreads its eigenvalues. So this multiple of it is subtracted.
MARGIN = 1.25
# This share of the noise level is then added to every eigenvalue of the time correlation. Without it, a strong mode
# would be extrapolated as if the correlation were exact. Both were chosen on the cases of tests/test_lasting.py.
LOADING = 0.02


def correlation(series: Tensor, variance: Tensor, lags: int) -> tuple[Tensor, Tensor]:
    """The correlation matrix of ``1 + lags`` blocks in a row, oldest first, and its ``confidence`` ``(...)``.

    It is the sample covariance of all such windows, minus the noise. It is mixed with the identity by the confidence,
    which is 0 unless the lagged products are significant in the portmanteau test of Box and Pierce (1970).
    """
    weight, count = variance / (1 + variance), series.shape[-2] - lags
    weighted = series * weight[..., None, :]
    products = [(weighted[..., x:, :] * series[..., : series.shape[-2] - x, :].conj()).sum(-1) for x in range(lags + 1)]
    lagged = torch.stack([pad(x, (lag, 0)) for lag, x in enumerate(products)], dim=-2)
    sums = pad(lagged.cumsum(-1), (1, 0))
    place = torch.arange(lags + 1, device=series.device)
    row, lag = torch.maximum(place[:, None], place), (place[:, None] - place).abs()
    windows = (sums[..., lag, row + count] - sums[..., lag, row]) / count
    windows = hermitian(torch.where(place[:, None] >= place, windows, windows.conj()))

    score = ratio(squared(sums[..., 1:, -1]), squared(lagged[..., 1:, :]).sum(-1)).sum(-1)
    threshold = lags + (SURPRISE * lags) ** 0.5 + SURPRISE / 2
    confidence = 1 - (threshold / score.clamp(min=threshold)).square()
    # The noise cannot exceed the part of the power that is uncorrelated from one block to the next.
    spectrum = Spectrum(windows + scale(confidence == 0, identity(windows)))
    noise = torch.minimum(
        MARGIN * weight.sum(-1), MARGIN * (trace(windows) / (lags + 1) - windows[..., -1, -2].abs())
    ).clamp(min=0)
    loading = LOADING * weight.sum(-1, keepdim=True)
    over_time = spectrum.apply(lambda x, _: (x - noise[..., None]).clamp(min=0) + loading)
    over_time = ratio(over_time, trace(over_time)[..., None, None] / (lags + 1))
    return identity(over_time) + scale(confidence, over_time - identity(over_time)), confidence


def unmodelled(series: Tensor, variance: Tensor, over_time: Tensor) -> Tensor:
    """The covariance ``(..., N, N)`` of a time-correlated part of ``series`` that its ``variance`` lacks.

    Each block is correlated with a weighted sum of the earlier ones, so white noise averages to zero. The sampling
    error that remains has its eigenvalues within Wigner's semicircle, and twice that radius is subtracted.
    """
    lags, count = over_time.shape[-1] - 1, series.shape[-2] - over_time.shape[-1] + 1
    weights = over_time[..., -1, :-1]
    energy = squared(weights).sum(-1)[..., None, None]
    past = _filtered(series, weights[..., None, :])
    correlated = ratio(hermitian(series[..., lags:, :].mT @ past.conj()), count * energy)
    # A strong mode's products are noisier, so each mode is normalised by its own power.
    size = (1 + variance).sqrt()
    size = size[..., :, None] * size[..., None, :]
    radius = safe_sqrt(reciprocal(energy[..., 0]) * 2 * series.shape[-1] / count)
    excess = Spectrum((correlated - torch.diag_embed(variance)) / size)
    return size * excess.apply(lambda x, _: (x - 2 * radius).clamp(min=0))


def _filtered(series: Tensor, weights: Tensor) -> Tensor:
    """The FIR filter with ``weights`` ``(..., N or 1, lags)`` on the past of each block that has ``lags`` of it."""
    lags, count = weights.shape[-1], series.shape[-2] - weights.shape[-1]
    result = torch.zeros_like(series[..., lags:, :])
    for lag in range(lags):
        result = torch.addcmul(result, weights[..., None, :, lag], series[..., lag : lag + count, :])
    return result


class Prediction(NamedTuple):
    """The Wiener prediction of each block from the ones before it.

    Attributes:
        mean: ``(..., T, N)``.
        variance: of its error, after 0 to ``lags`` blocks, ``(..., 1 + lags, N)``.
    """

    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, series: Tensor, variance: Tensor, over_time: Tensor) -> "Prediction":
        """For the `correlation` ``over_time``. Row ``j`` of an inverse Cholesky factor predicts from ``j`` blocks."""
        lags = over_time.shape[-1] - 1
        root = cholesky(scale(variance, over_time[..., None, :, :]) + identity(over_time))
        error = diagonal(root)
        weights = identity(root) - error[..., None] * torch.linalg.solve_triangular(root, identity(root), upper=False)
        first = (weights[..., :lags, :lags] @ series[..., :lags, :].mT[..., None])[..., 0].mT
        rest = _filtered(series, weights[..., -1, :-1])
        remaining = (error.square() - 1).clamp(min=0).mT
        # Real modes differ: a line of sight may stay constant while the scattered paths fade. So a mode's error is at
        # least what was measured, up to its whole variance.
        measured = squared(series[..., lags:, :] - rest).mean(-2) - MARGIN
        remaining = torch.maximum(remaining, torch.minimum(measured, variance)[..., None, :])
        return cls(torch.cat([first, rest], dim=-2), remaining)
