"""Predicting a fading channel from its past, with a correlation that is measured on the series itself.

A series ``y`` ``(..., T, N)`` has ``N`` modes. Mode ``i`` fades with the variance ``λᵢ`` in white noise of variance 1,
and all modes have the same correlation over time. One lag is ``stride`` blocks: the noise of nearer blocks need not be
independent, since a schedule that is kept for some blocks keeps their contamination too.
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
from ...linalg.pencil import Pencil
from ...linalg.spectrum import Spectrum

# The noise level is known only roughly, and sampling spreads its eigenvalues. So this multiple of it is subtracted.
MARGIN = 1.25
# This share of the noise level is then added to every eigenvalue of the time correlation. Without it, a strong mode
# would be extrapolated as if the correlation were exact. Both were chosen on the cases of tests/test_lasting.py.
LOADING = 0.02
STRETCHES = 8  # `may_last` looks at this many stretches of a long recording, so that its cost does not grow.


def _portmanteau_limit(lags: int, surprise: float) -> float:
    """What a sum of ``lags`` exponential variables of mean 1 exceeds with a chance of about ``exp(-surprise/2)``."""
    return lags + (surprise * lags) ** 0.5 + surprise / 2


@torch.no_grad()
def may_last(channels: Tensor, lags: int) -> bool:
    """Whether any user's estimates ``(..., T, K, N)`` seem to be correlated over time.

    It is a quick form of the test in `correlation`, which spares independent blocks the tracker's cost.
    """
    if channels.is_meta:
        return True
    # These are (..., stretches, K, N, 2·lags).
    stretches = channels.unfold(-3, 2 * lags, max(lags, channels.shape[-3] // STRETCHES))
    # Only each block's direction counts, so that no loud block dominates.
    unit = stretches / stretches.abs().amax(-2, keepdim=True).clamp(min=torch.finfo(channels.dtype).tiny)
    products = (unit.mH @ unit).movedim(-4, -3)
    scores = []
    for lag in range(1, lags + 1):
        # Stretches overlap, so each contributes only the pairs that start in its first half.
        lagged = products.diagonal(lag, -2, -1)[..., :lags].flatten(-2)
        scores.append(ratio(squared(lagged.sum(-1)), squared(lagged).sum(-1)))
    return bool((torch.stack(scores).sum(0) > _portmanteau_limit(lags, SURPRISE)).any())


def correlation(series: Tensor, variance: Tensor, lags: int, stride: int) -> tuple[Tensor, Tensor]:
    """The correlation matrix of ``1 + lags`` blocks a lag apart, oldest first, and its ``confidence`` ``(...)``.

    It is the sample covariance of all such windows, minus the noise. It is mixed with the identity by the confidence,
    which is 0 unless the lagged products are significant in the portmanteau test of Box and Pierce (1970).
    """
    weight, count = variance / (1 + variance), series.shape[-2] - lags * stride
    weighted = series * weight[..., None, :]
    shifts, conjugate = range(0, lags * stride + 1, stride), series.conj().resolve_conj()
    products = [(weighted[..., x:, :] * conjugate[..., : series.shape[-2] - x, :]).sum(-1) for x in shifts]
    lagged = torch.stack([pad(x, (shift, 0)) for shift, x in zip(shifts, products, strict=True)], dim=-2)
    sums = pad(lagged.cumsum(-1), (1, 0))
    place = torch.arange(lags + 1, device=series.device)
    row, lag = stride * torch.maximum(place[:, None], place), (place[:, None] - place).abs()
    windows = (sums[..., lag, row + count] - sums[..., lag, row]) / count
    windows = hermitian(torch.where(place[:, None] >= place, windows, windows.conj()))

    # Contamination repeats its products for `stride` blocks. It accounts for their scatter, but not their mean.
    total, energy = squared(sums[..., 1:, -1]), squared(lagged[..., 1:, :]).sum(-1)
    scatter = (energy - total / (series.shape[-2] - stride * place[1:])).clamp(min=0)
    score = ratio(total, energy + (stride - 1) * scatter).sum(-1)
    threshold = _portmanteau_limit(lags, SURPRISE)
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


def unmodelled(series: Tensor, variance: Tensor, over_time: Tensor, stride: int) -> Tensor:
    """The covariance ``(..., N, N)`` of a time-correlated part of ``series`` that its ``variance`` lacks.

    Each block is correlated with a weighted sum of the earlier ones, so white noise averages to zero. The sampling
    error that remains has its eigenvalues within Wigner's semicircle, and twice that radius is subtracted.
    """
    reach = (over_time.shape[-1] - 1) * stride
    count = series.shape[-2] - reach
    weights = over_time[..., -1, :-1]
    energy = squared(weights).sum(-1)[..., None, None]
    past = _filtered(series, weights[..., None, :], stride)
    correlated = ratio(hermitian(series[..., reach:, :].mT @ past.conj()), count * energy)
    # The products are noisier where the series is stronger, so they are measured against its covariance. That is the
    # model's, plus what the samples show beyond the edge of Marchenko and Pastur.
    load = series.shape[-1] * stride / count
    modelled, sample = torch.diag_embed(1 + variance) + 0j, hermitian(series.mT @ series.conj()) / series.shape[-2]
    power = modelled + Pencil(sample, modelled).apply(lambda x, _: (x - (1 + load**0.5) ** 2).clamp(min=0))
    # Few blocks add a term that is linear in the load, as they do to that edge.
    radius = safe_sqrt(2 * load * reciprocal(energy[..., 0]))
    radius = radius + load * ratio(safe_sqrt(squared(weights)).sum(-1, keepdim=True), energy[..., 0])
    return Pencil(correlated - torch.diag_embed(variance), power).apply(lambda x, _: (x - 2 * radius).clamp(min=0))


def _filtered(series: Tensor, weights: Tensor, stride: int) -> Tensor:
    """The FIR filter with ``weights`` ``(..., N or 1, lags)`` on the past of each block that has ``lags`` of it."""
    lags, count = weights.shape[-1], series.shape[-2] - weights.shape[-1] * stride
    result = torch.zeros_like(series[..., :count, :])
    for lag in range(lags):
        result = torch.addcmul(result, weights[..., None, :, lag], series.narrow(-2, lag * stride, count))
    return result


class Prediction(NamedTuple):
    """The Wiener prediction of each block from the ones before it. The first blocks have the ones after them instead.

    Attributes:
        mean: ``(..., T, N)``.
        variance: of its error, ``(..., N)``.
    """

    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, series: Tensor, variance: Tensor, over_time: Tensor, stride: int) -> "Prediction":
        """For the `correlation` ``over_time``. The last row of an inverse Cholesky factor holds the weights."""
        reach = (over_time.shape[-1] - 1) * stride
        root = cholesky(scale(variance, over_time[..., None, :, :]) + identity(over_time))
        error = diagonal(root)[..., -1]
        last_row = torch.linalg.solve_triangular(root, identity(root)[-1:], upper=False, left=False)[..., 0, :]
        weights = -error[..., None] * last_row[..., :-1]
        rest = _filtered(series, weights, stride)
        # Reversing time conjugates a correlation, and so the weights.
        first = _filtered(series[..., : 2 * reach, :].flip(-2), weights.conj(), stride).flip(-2)
        # Real modes differ: a line of sight may stay constant while the scattered paths fade. So a mode's error is at
        # least what was measured, up to its whole variance.
        measured = squared(series[..., reach:, :] - rest).mean(-2) - MARGIN
        remaining = torch.maximum((error.square() - 1).clamp(min=0), torch.minimum(measured, variance))
        return cls(torch.cat([first, rest], dim=-2), remaining)
