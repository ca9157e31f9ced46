"""Predicting fading from its past, with a correlation that is measured on the series itself.

A series ``y`` ``(..., T, N)`` has ``N`` modes. Mode ``i`` fades with the variance ``λᵢ`` in white noise of variance 1,
and all modes fade alike.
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

# The noise is known only roughly, and sampling spreads its eigenvalues, so up to this multiple of it counts as noise.
MARGIN = 1.25
# This share of it then returns to every eigenvalue of the fading's correlation, or a strong mode would be
# extrapolated as if that were exact. Both were chosen on the cases of tests/test_lasting.py.
DOUBT = 0.02


def correlation(series: Tensor, variance: Tensor, lags: int) -> tuple[Tensor, Tensor]:
    """The correlation matrix of ``1 + lags`` blocks in a row, oldest first, and how far it is trusted, ``(...)``.

    It is the sample covariance of all such windows, less the noise. It is the identity unless the lagged products
    stand out from chance, by the portmanteau test of Box and Pierce (1970).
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
    chance = lags + (SURPRISE * lags) ** 0.5 + SURPRISE / 2
    trust = 1 - (chance / score.clamp(min=chance)).square()
    # A series cannot hold more noise than its windows' weakest direction shows.
    spectrum = Spectrum(windows + scale(trust == 0, identity(windows)))
    noise = torch.minimum(
        MARGIN * weight.sum(-1), MARGIN * (trace(windows) / (lags + 1) - windows[..., -1, -2].abs())
    ).clamp(min=0)
    fading = spectrum.apply(lambda x, _: (x - noise[..., None]).clamp(min=0) + DOUBT * weight.sum(-1, keepdim=True))
    fading = ratio(fading, trace(fading)[..., None, None] / (lags + 1))
    return identity(fading) + scale(trust, fading - identity(fading)), trust


def unseen(series: Tensor, variance: Tensor, fading: Tensor) -> Tensor:
    """The covariance ``(..., N, N)`` that lasts in ``series`` beyond its ``variance``, as far as it stands out.

    Each block is correlated with a sum of the earlier ones, in which the white noise has no part. What noise leaves
    in such a mean of products has its eigenvalues within Wigner's semicircle, and twice that radius is taken off.
    """
    lags, count = fading.shape[-1] - 1, series.shape[-2] - fading.shape[-1] + 1
    weights = fading[..., -1, :-1]
    energy = squared(weights).sum(-1)[..., None, None]
    past = _filtered(series, weights[..., None, :])
    lasting = ratio(hermitian(series[..., lags:, :].mT @ past.conj()), count * energy)
    # A strong mode's products are noisier, so all are measured against their own power.
    size = (1 + variance).sqrt()
    size = size[..., :, None] * size[..., None, :]
    radius = safe_sqrt(reciprocal(energy[..., 0]) * 2 * series.shape[-1] / count)
    excess = Spectrum((lasting - torch.diag_embed(variance)) / size)
    return size * excess.apply(lambda x, _: (x - 2 * radius).clamp(min=0))


def _filtered(series: Tensor, weights: Tensor) -> Tensor:
    """The sum of the blocks before each, from the first that has them all, with ``weights`` ``(..., N or 1, lags)``."""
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
    def of(cls, series: Tensor, variance: Tensor, fading: Tensor) -> "Prediction":
        """For the `correlation` ``fading``. Row ``j`` of an inverse Cholesky factor predicts from ``j`` blocks."""
        lags = fading.shape[-1] - 1
        root = cholesky(scale(variance, fading[..., None, :, :]) + identity(fading))
        error = diagonal(root)
        weights = identity(root) - error[..., None] * torch.linalg.solve_triangular(root, identity(root), upper=False)
        first = (weights[..., :lags, :lags] @ series[..., :lags, :].mT[..., None])[..., 0].mT
        rest = _filtered(series, weights[..., -1, :-1])
        left = (error.square() - 1).clamp(min=0).mT
        # Not all modes do fade alike: a line of sight may last while the scattered paths do not. So a mode's error
        # is at least what was measured, up to its whole variance.
        measured = squared(series[..., lags:, :] - rest).mean(-2) - MARGIN
        left = torch.maximum(left, torch.minimum(measured, variance)[..., None, :])
        return cls(torch.cat([first, rest], dim=-2), left)
