"""The covariance ``Q`` of all that is received beside the known users, learnt from the residuals ``r`` of a slot.

An interferer fills many dimensions over the band, but only one on any subcarrier, and its direction there is seen on
the subcarriers around it. So `local` takes the covariance on subcarrier ``f`` as a mixture

    Q_f = a Σ_Δ w_Δ r_{f+Δ} r_{f+Δ}ᴴ + b mean_{g ≠ f} r_g r_gᴴ + c σ² I.

No term holds the residual of ``f`` itself, so ``a``, ``b`` and ``c`` can be fitted by the likelihood of that residual.
`pooled` has one matrix for the whole band. In both, an element with an outlying residual counts less.

Signals are rows here, so a matrix ``Σ rowᴴ row`` is the conjugate of the covariance.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.basics import (
    cholesky,
    combine,
    double,
    hermitian,
    identity,
    inverse,
    inverse_root,
    masked_median,
    ratio,
    reciprocal,
    safe_sqrt,
    scale,
    squared,
    trace,
    trace_of_product,
)
from ...linalg.spectrum import Spectrum
from ...signals.numerology import BLOCK
from ..grid import fold
from ..tuning import FLOOR, Tuning
from .observation import Observation


class Precision(Protocol):
    """``W = Q⁻¹`` on each element."""

    @property
    def weight(self) -> Tensor:
        """The factor ``(B, T, F, L)`` by which each element counts. It is zero on those that are not seen."""

    def __call__(self, signal: Tensor) -> Tensor:
        """``W y`` for signals ``(B, T, F, L, any, N)`` or ``(B, T, F, L, N)``."""

    def summed(self, energy: Tensor) -> Tensor:
        """``Σ energy W`` ``(B, T, K, N, N)`` over each slot's elements, for an ``energy`` ``(B, T, K, F, L)``."""


class Interference(NamedTuple):
    """The `Precision` of the pilots.

    The matrices of the subcarriers are those of signals that the pooled covariance has whitened. They are therefore
    well conditioned, and single precision serves beside an interferer of any strength.

    Attributes:
        weight: as in `Precision`.
        whitener: ``(B, T, N, N)``, which multiplies rows from the right.
        white: the power ``(B, T)`` of the white part of the noise.
        covariance, precision: ``(B, T, F, N, N)``, whitened. Without them the whole band has the identity.
        shares: the ``(a, b, c)`` ``(B, T, 3)`` that these were made with, and ``next_shares`` better ones.
    """

    weight: Tensor
    whitener: Tensor
    white: Tensor
    covariance: Tensor | None = None
    precision: Tensor | None = None
    shares: Tensor | None = None
    next_shares: Tensor | None = None

    def __call__(self, signal: Tensor) -> Tensor:
        rows = signal.flatten(2, -2) @ self.whitener
        if self.precision is not None:
            rows = (rows.unflatten(2, (signal.shape[2], -1)) @ self.precision).flatten(2, 3)
        return (rows @ self.whitener.mH).view(signal.shape) * self.weight[(..., *[None] * (signal.ndim - 4))]

    def summed(self, energy: Tensor) -> Tensor:
        energy, whitener = (energy * self.weight[:, :, None]).sum(-1), double(self.whitener)[:, :, None]
        if self.precision is None:
            return scale(double(energy.sum(-1)), whitener @ whitener.mH).conj()
        return hermitian((whitener @ double(combine(energy, self.precision)) @ whitener.mH).conj())

    def in_blocks(self, observed: Observation, negligible: float) -> Tensor:
        """The mean of ``Q`` ``(B, T, G, N, N)`` over each resource block. Where nothing is seen, it is the band's."""
        count, loudness = (fold(x.sum(-1)).to(self.weight.dtype) for x in (observed.seen, reciprocal(self.weight)))
        colour = torch.linalg.inv(double(self.whitener))[:, :, None]
        seen = count.sum(-1)
        mean = scale(torch.where(seen > 0, ratio(loudness.sum(-1), seen), 1), identity(self.whitener))
        if self.covariance is not None and self.shares is not None:
            blocks = pad(self.covariance, (0, 0, 0, 0, 0, -self.covariance.shape[2] % BLOCK)).unflatten(2, (-1, BLOCK))
            found = combine(ratio(loudness, seen[..., None])[..., None, :], blocks)[..., 0, :, :]
            # An interferer may hold only a part of the band. So in the strong directions, the pooled term counts only
            # as far as the residuals nearby show them too.
            near, far = self.shares[..., :1], self.shares[..., 1:2] + negligible
            noise = scale(self.white, self.whitener.mH @ self.whitener)[:, :, None]
            strong = identity(noise) - noise
            strongest = torch.linalg.matrix_power(strong, 8)
            present = ratio(ratio(trace_of_product(strongest, found), trace(strongest)) - far, near).clamp(0, 1)
            found = found - scale(far * (1 - present) * (near > negligible), strong)
            # The shares are a compromise over all dimensions, and a + b is below 1. Directions that stand well above
            # the white part are interference for certain, and get back their full power.
            white = scale(self.shares[..., 2:], noise)
            strong = (found - white) @ torch.linalg.solve(found + 3 * white + FLOOR * identity(found), found - white)
            found = found + scale(reciprocal(self.shares[..., :2].sum(-1, keepdim=True)).clamp(min=1) - 1, strong)
            mean = torch.where((seen > 0)[..., None, None], found, mean)
        covariance = hermitian(colour.mH @ double(mean) @ colour).conj()
        return covariance if observed.noise is None else _at_least(covariance, observed.noise[..., None])


def _at_least(covariance: Tensor, noise: Tensor) -> Tensor:
    """``covariance`` with no eigenvalue below ``noise``."""
    return Spectrum(covariance).apply(lambda x, _: x.maximum(noise[..., None]))


def pooled(residual: Tensor, observed: Observation, last: Interference | None, tuning: Tuning) -> Interference:
    """One covariance for each slot. Outliers are judged after the ``last`` one has whitened them."""
    seen, antennas = observed.seen, residual.shape[-1]
    rows = residual.flatten(2, 3)
    power = squared(rows if last is None else rows @ last.whitener).sum(-1)
    usual = masked_median(power, seen.flatten(2) > 0).nan_to_num(posinf=0)
    weight = seen / ratio(power, tuning.outlier * usual).clamp(min=1).view(seen.shape)
    rows, count = double(rows * safe_sqrt(weight).flatten(2)[..., None]), double(seen.sum((2, 3))).clamp(min=1)
    sample = scale(1 / count, rows.mH @ rows)
    # White noise counts as two samples for each antenna. Its level is the one of the greatest likelihood, which
    # follows the weak directions, so that a strong interferer does not raise it.
    loading, white = 2 * antennas / count, trace(sample) / antennas + FLOOR
    # But at first the residual is all that was received, and whitening it fully would hide the users themselves.
    for _ in range(0 if last is None else 2):
        precision = inverse(sample + scale(loading * white + FLOOR, identity(sample)))
        white = trace_of_product(precision, sample) / trace(precision) + FLOOR
    covariance = scale(1 / (1 + loading), sample + scale(loading * white + FLOOR, identity(sample)))
    if observed.noise is not None:
        covariance, white = _at_least(covariance, observed.noise), white.maximum(observed.noise)
    return Interference(weight, inverse_root(covariance).mH.to(residual.dtype), white.to(seen.dtype))


def local(residual: Tensor, observed: Observation, last: Interference, tuning: Tuning) -> Interference:
    """A covariance for each subcarrier, with the shares that the ``last`` one found."""
    weight, whitener, white, *_ = pooled(residual, observed, last, tuning)
    rows = ((residual * safe_sqrt(weight)[..., None]).flatten(2, 3) @ whitener).view(residual.shape)
    count, likeness = observed.seen.sum(-1), _likeness(rows, observed.seen)
    likeness = likeness * (torch.arange(likeness.shape[-1], device=likeness.device) <= tuning.reach)
    total = count.sum(-1).clamp(min=1)
    if (shares := last.next_shares) is None:
        # As in a Wiener filter, the neighbours count as far as they are alike beside the noise of a single sample.
        # The band's mean only stands in for what they miss. Too much of it would be slow to shed.
        alike = (count[..., None, :] @ _toeplitz(likeness) @ count[..., None])[..., 0, 0] / total
        shares = torch.stack([2 * alike, 1 / (1 + 2 * alike), torch.ones_like(alike)], -1)
        shares = shares / shares.sum(-1, keepdim=True)
    near = _toeplitz(ratio(likeness, likeness.amax(-1, keepdim=True)) ** 3)  # This favours the most alike lags.
    near = near * (shares[..., :1, None] * reciprocal(near @ count[..., None]))
    kernel = near + (1 - identity(near)) * (shares[..., 1:2] * reciprocal(total[..., None] - count))[..., None]
    outer, noise = rows.mH @ rows, scale(white, whitener.mH @ whitener)
    floor = scale(shares[..., 2], noise) + tuning.negligible * identity(noise)
    covariance = combine(kernel, outer) + floor[:, :, None]
    precision = torch.cholesky_inverse(cholesky(covariance.mT)).mT  # LAPACK takes transposes without a copy.

    # Each share is multiplied by Σ rᴴ W C W r / Σ tr(W C) for its term C, which raises the likelihood. The sums of the
    # first term are what the other two leave of those of the whole Q.
    solved = rows @ precision
    distance = (solved * rows.conj()).real.sum(-1).flatten(2)
    scatter, mean = (x.flatten(2, 3).mH @ x.flatten(2, 3) for x in (solved, rows))
    mean, summed = scale(1 / total, mean), combine(count[..., None, :], precision)[:, :, 0]
    sums = []
    for whole, matrix, own in (
        (distance.sum(-1), scatter, distance.square().sum(-1)),
        (rows.shape[-1] * total, summed, distance.sum(-1)),
    ):
        far = shares[..., 1] * (trace_of_product(matrix, mean) - own / total)
        sums.append(
            torch.stack([whole - far - trace_of_product(matrix, floor), far, trace_of_product(matrix, noise)], -1)
        )
    factor = ratio(*sums).clamp(min=tuning.negligible)
    # Residuals that no matrix has seen also show the right scale of W.
    excess = (distance.sum(-1) / (rows.shape[-1] * total)).clamp(min=tuning.negligible)
    better = shares * factor
    return Interference(weight / excess[..., None, None], whitener, white, covariance, precision, shares, better)


def _likeness(rows: Tensor, seen: Tensor) -> Tensor:
    """How far the squared cosine of residuals stands above chance, at each lag ``(B, T, F)`` in frequency.

    It finds the coherence bandwidth of the interferers and the period of their cover codes, knowing neither.
    """
    unit = (rows * safe_sqrt(reciprocal(squared(rows).sum(-1)))[..., None]).transpose(2, 3)
    sums, pairs = (_lag_sums(x)[..., 1:] for x in (squared(unit @ unit.mH).sum(2), seen @ seen.mT))
    chance = masked_median(pad(ratio(sums, pairs), (1, 0)), pad(pairs > 0, (1, 0))).nan_to_num(posinf=0)
    return pad(ratio(sums - chance * pairs, seen.sum((2, 3))[..., None]).clamp(min=0), (1, 0))


def _lag_sums(matrix: Tensor) -> Tensor:
    """``Σᵢ matrix[i, i + lag]`` for each lag from zero up."""
    size = matrix.shape[-1]
    return pad(pad(matrix, (0, size)).flatten(-2), (0, size)).unflatten(-1, (size, -1))[..., :size].sum(-2)


def _toeplitz(values: Tensor) -> Tensor:
    """The symmetric matrix with ``values[|i - j|]``."""
    return torch.cat([values[..., 1:].flip(-1), values], -1).unfold(-1, values.shape[-1], 1).flip(-2)
