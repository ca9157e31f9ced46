"""A covariance of the interference for each subcarrier, from the residuals ``r`` around it.

An interferer fills many dimensions over the band, but only one on any subcarrier, and its direction there is seen on
the subcarriers around it. So the covariance on subcarrier ``f`` is taken as a mixture

    Q_f = a Σ_Δ w_Δ r_{f+Δ} r_{f+Δ}ᴴ + b mean_{g ≠ f} r_g r_gᴴ + c σ² I.

No term holds the residual of ``f`` itself, so that residual tests ``W = Q_f⁻¹`` fairly. It gives, summed over the band:

- better shares: each is multiplied by ``Σ rᴴ W C W r / Σ tr(W C)`` for its term ``C``, which raises the likelihood;
- the scale of ``W``, for which ``rᴴ W r`` has the mean ``P``;
- the likelihood, which has to beat that of the pooled covariance, or the slot keeps that one.

All of this is done in the ``P`` strongest directions of the pooled covariance. The others hold white noise, so the work
on each subcarrier does not grow with the antennas.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.basics import cholesky, combine, diagonal, masked_median, ratio, safe_sqrt, squared, trace_of_product
from ..tuning import Tuning
from .interference import POOLED_ONLY, Interference
from .observation import Observation

# So many directions are taken beyond those that stand out. With few antennas, interferers fill the "white" ones too.
SPARE_DIRECTIONS = 2
MOST_DIRECTIONS = 32  # The neighbours of one subcarrier are too few to learn more.
# A neighbour's weight is its likeness to this power. A Wiener filter on the lags would favour the most alike ones too,
# since they leave the others little to add.
SHARPNESS = 3
STRIP = 72  # So many subcarriers get their covariances from one product. This only sets the speed.
# A residual under this share of the noise is rounding. Its direction would have a gradient as large as its inverse.
FAINT = 1e-3


def on_each_subcarrier(
    residual: Tensor, observed: Observation, pooled: Interference, shares: Tensor | None, tuning: Tuning
) -> Interference:
    """The mixture, from the ``pooled`` covariance and the ``shares`` ``(B, T, 3)`` that were last found."""
    weight, whitener, white, *_ = pooled
    whiteness = pooled.whiteness
    standing_out = (whiteness < 1 - tuning.negligible).sum(-1, keepdim=True)
    sizes = (standing_out + SPARE_DIRECTIONS).clamp(max=min(whitener.shape[-1], MOST_DIRECTIONS)) * (standing_out > 0)
    if not (size := int(sizes.max())):
        return pooled
    used = torch.arange(size, 0, -1, device=sizes.device) <= sizes
    rows = (residual.flatten(2, 3) @ (whitener[..., -size:] * used[..., None, :])).view(*residual.shape[:-1], size)
    rows, whiteness = rows * safe_sqrt(weight)[..., None], whiteness[..., -size:] * used
    count = observed.seen.sum(-1)
    total = count.sum(-1, keepdim=True).clamp(min=1)

    given = shares
    shares, kernel, far = _kernel(_likeness(rows, observed.seen, tuning.reach), count, total, shares)
    floor = shares[..., 2:] * whiteness + tuning.negligible * used
    covariance = _mixed(kernel, far, rows.mH @ rows, tuning.reach)
    covariance.diagonal(0, -2, -1).add_((floor + ~used)[:, :, None])
    root = cholesky(covariance.mT)  # LAPACK takes transposes without a copy.
    precision = torch.cholesky_inverse(root).mT

    solved = rows @ precision
    distance = (solved * rows.conj()).real.sum(-1).flatten(2)
    scatter, mean = (x.flatten(2, 3).mH @ x.flatten(2, 3) for x in (solved, rows))
    # Both sums of the shares' step, on a first axis. Those of the first term are what the others leave of the whole Q.
    matrices = torch.stack([scatter, combine(count[..., None, :], precision)[:, :, 0]])
    whole, own = torch.stack([distance.sum(-1), (sizes * total)[..., 0]]), torch.stack([distance.square(), distance])
    far = shares[..., 1] * (trace_of_product(matrices, mean) - own.sum(-1)) / total[..., 0]
    diagonals = diagonal(matrices)
    terms = torch.stack([whole - far - (diagonals * floor).sum(-1), far, (diagonals * whiteness).sum(-1)], -1)
    better = shares * ratio(*terms).clamp(min=tuning.negligible)
    better = better if given is None else torch.where(used[..., -1:], better, given)

    # Each of the two likelihoods is taken at its best scale.
    change = ratio(whole[0], diagonal(mean).sum(-1)).clamp(min=tuning.negligible)
    gain = -whole[1] * change.log() - 2 * (diagonal(root).log().sum(-1) * count).sum(-1)
    taken = (gain > tuning.odds)[..., None] & used[..., -1:]
    if not taken.any():
        return pooled._replace(next_shares=better)
    if not taken.all():
        eye = torch.eye(size, dtype=rows.dtype, device=rows.device)
        covariance, precision = (torch.where(taken[..., None, None], x, eye) for x in (covariance, precision))
        shares = torch.where(taken, shares, shares.new_tensor(POOLED_ONLY))
    excess = torch.where(taken & used, ratio(*whole).clamp(min=tuning.negligible)[..., None], 1)
    whitener = whitener * pad(excess.rsqrt(), (whitener.shape[-1] - size, 0), value=1)[..., None, :]
    return Interference(weight, whitener, white, covariance, precision, shares, better)


def _kernel(likeness: Tensor, count: Tensor, total: Tensor, shares: Tensor | None) -> tuple[Tensor, ...]:
    """The shares, and the weight of each subcarrier's residuals in each other's covariance, as a sum of two terms.

    The first ``(B, T, F, F)`` is zero beyond the reach, and the second ``(B, T, F, 1)`` is the same for all residuals.
    Each subcarrier has ``count`` ``(B, T, F)`` residuals, and the band ``total`` ``(B, T, 1)``.
    """
    # To begin with, as in a Wiener filter, the neighbours count as far as they are alike beside the noise of a single
    # sample. The band's mean only stands in for what they miss, since too much of it would be slow to shed.
    alike = 2 * (count[..., None, :] @ _toeplitz(likeness) @ count[..., None])[..., 0] / total
    first = torch.cat([alike, 1 / (1 + alike), torch.ones_like(alike)], -1)
    first = first / first.sum(-1, keepdim=True)
    shares = first if shares is None else torch.where(shares[..., :1] > 0, shares.to(first), first)
    near = _toeplitz(ratio(likeness, likeness.amax(-1, keepdim=True)) ** SHARPNESS)
    near_share = ratio(shares[..., :1, None], near @ count[..., None])
    kernel, far = near * near_share, ratio(shares[..., 1:2], total - count)
    kernel.diagonal(0, -2, -1).sub_(far)
    return shares, kernel, far[..., None]


def _mixed(kernel: Tensor, far: Tensor, matrices: Tensor, reach: int) -> Tensor:
    """The ``matrices`` ``(B, T, F, P, P)`` with the weights of `_kernel`, in strips that leave out its zeros."""
    entries = torch.view_as_real(matrices).flatten(-3)
    total, strips = entries.sum(2, keepdim=True), []
    for start in range(0, entries.shape[2], STRIP):
        rows, near = slice(start, start + STRIP), slice(max(0, start - reach), start + STRIP + reach)
        strips.append((kernel[:, :, rows, near] @ entries[:, :, near]).addcmul_(far[:, :, rows], total))
    return torch.view_as_complex(torch.cat(strips, 2).view(*matrices.shape, 2))


def _likeness(rows: Tensor, seen: Tensor, reach: int) -> Tensor:
    """How far the squared cosine of residuals stands above chance, at each lag ``(B, T, F)`` up to the ``reach``.

    It finds the coherence bandwidth of the interferers and the period of their cover codes, knowing neither.
    """
    unit = (rows * squared(rows).sum(-1, keepdim=True).clamp(min=FAINT).rsqrt()).transpose(2, 3)
    sums, size = _lag_sums(squared(unit @ unit.mH).sum(2)), seen.shape[2]
    pairs = torch.fft.irfft(squared(torch.fft.rfft(seen, 2 * size, 2)).sum(-1))[..., :size].round()
    lag = torch.arange(sums.shape[-1], device=sums.device)
    chance = masked_median(ratio(sums, pairs), pairs * lag > 0).nan_to_num(posinf=0)
    return ratio(sums - chance * pairs, pairs[..., :1]).clamp(min=0) * ((lag > 0) & (lag <= reach))


def _lag_sums(matrix: Tensor) -> Tensor:
    """``Σᵢ matrix[i, i + lag]`` for each lag from zero up."""
    size = matrix.shape[-1]
    return pad(matrix, (0, size, 0, 1)).flatten(-2).unfold(-1, size, 2 * size + 1).sum(-2)


def _toeplitz(values: Tensor) -> Tensor:
    """The symmetric matrix with ``values[|i - j|]``."""
    return torch.cat([values[..., 1:].flip(-1), values], -1).unfold(-1, values.shape[-1], 1).flip(-2)
