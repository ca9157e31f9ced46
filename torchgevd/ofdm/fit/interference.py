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

POOLED_ONLY = (0.0, 1.0, 0.0)  # These are the shares of a slot that keeps the pooled covariance.
ALIKE = 5  # Neighbours count as alike once some lag stands this many standard deviations above chance.
# A neighbour's weight is its likeness to this power. A Wiener filter on the lags would favour the most alike ones too,
# since they leave the others little to add.
SHARPNESS = 3
STRONG = 8  # The whitened share of interference in a direction, to this power, picks those with 10 dB over the noise.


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
            strongest = torch.linalg.matrix_power(strong, STRONG)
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


def _inliers(residual: Tensor, observed: Observation, last: Interference | None, tuning: Tuning) -> Tensor:
    """The weight ``(B, T, F, L)`` of each element, which falls where the ``last`` whitener leaves an outlier."""
    seen, rows = observed.seen, residual.flatten(2, 3)
    power = squared(rows if last is None else rows @ last.whitener).sum(-1)
    usual = masked_median(power, seen.flatten(2) > 0).nan_to_num(posinf=0)
    return seen / ratio(power, tuning.outlier * usual).clamp(min=1).view(seen.shape)


def _sample(residual: Tensor, observed: Observation, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The sample covariance ``(B, T, N, N)`` of the rows, and their number."""
    rows, count = double(residual.flatten(2, 3)), double(observed.seen.sum((2, 3))).clamp(min=1)
    return scale(1 / count, rows.mH @ (rows * weight.flatten(2)[..., None])), count


def from_covariance(covariance: Tensor, weight: Tensor, white: Tensor) -> Interference:
    """The `Interference` of one ``covariance`` of rows for the whole band."""
    return Interference(weight, inverse_root(covariance).mH.to(weight.dtype.to_complex()), white.to(weight.dtype))


def before_any_fit(observed: Observation, tuning: Tuning) -> Interference:
    """The covariance of all that is received, which keeps a jammer from hiding the users.

    It holds the users too, and whitening it fully would hide them. So white noise of the same power is added, as two
    samples for each antenna.
    """
    weight = _inliers(observed.received, observed, None, tuning)
    sample, count = _sample(observed.received, observed, weight)
    white = trace(sample) / sample.shape[-1] + FLOOR
    loading = white * 2 * sample.shape[-1] / count
    return from_covariance(sample + scale(loading + FLOOR, identity(sample)), weight, white)


def pooled(
    residual: Tensor, taken: Tensor, observed: Observation, last: Interference | None, tuning: Tuning
) -> Interference:
    """One covariance for each slot, where the estimate has ``taken`` ``(B, T)`` degrees of freedom."""
    weight = _inliers(residual, observed, last, tuning)
    sample, count = _sample(residual, observed, weight)
    return spiked(sample, count - taken, weight, observed)


def spiked(sample: Tensor, freedom: Tensor, weight: Tensor, observed: Observation) -> Interference:
    """White noise, and the directions of a ``sample`` covariance that stand out from it.

    With ``n`` degrees of ``freedom``, white noise
    of the power ``σ²`` then gives eigenvalues up to ``σ² (1 + √(N / n))²``, and only what exceeds that edge is kept.
    Eigenvalues are set aside from the top, as long as each lies above the edge of the rest.

    Reference:
        S. Kritchman and B. Nadler, "Non-parametric detection of the number of signals", 2009.
    """
    spectrum, antennas = Spectrum(sample), sample.shape[-1]
    left = freedom.clamp(min=1)[..., None]
    size = torch.arange(1, antennas + 1, dtype=left.dtype, device=left.device)  # of the rest, for each cut
    samples = (left - (antennas - size)).clamp(min=FLOOR)
    levels = spectrum.live_values().cumsum(-1) * left / (size * samples)
    edges = samples / left * (1 + (size / samples).sqrt()).square()
    inside = (spectrum.values <= edges * levels) | (samples < 2) | (size == 1)
    cut = (inside * size).argmax(-1, keepdim=True)
    white = levels.gather(-1, cut).clamp(min=FLOOR)
    if observed.noise is not None:
        white = white.maximum(observed.noise[..., None])
    edge = white * edges.expand_as(levels).gather(-1, cut)
    excess = spectrum.apply(lambda x, _: (x - edge).clamp(min=0))
    return from_covariance(excess + scale(white[..., 0], identity(sample)), weight, white[..., 0])


def local(
    residual: Tensor, taken: Tensor, observed: Observation, plain: Interference, shares: Tensor | None, tuning: Tuning
) -> Interference:
    """A covariance for each subcarrier, from the ``plain`` pooled one and the ``shares`` that were last found."""
    weight, whitener, white, *_ = plain
    rows = ((residual * safe_sqrt(weight)[..., None]).flatten(2, 3) @ whitener).view(residual.shape)
    count, likeness = observed.seen.sum(-1), _likeness(rows, observed.seen)
    likeness = likeness * (torch.arange(likeness.shape[-1], device=likeness.device) <= tuning.reach)
    total = count.sum(-1).clamp(min=1)
    varies = _varies(likeness, plain, taken / total, total, tuning)
    if not varies.any():
        return plain
    # As in a Wiener filter, the neighbours count as far as they are alike beside the noise of a single sample.
    # The band's mean only stands in for what they miss. Too much of it would be slow to shed.
    alike = (count[..., None, :] @ _toeplitz(likeness) @ count[..., None])[..., 0, 0] / total
    first = torch.stack([2 * alike, 1 / (1 + 2 * alike), torch.ones_like(alike)], -1)
    first = first / first.sum(-1, keepdim=True)
    shares = first if shares is None else torch.where(shares[..., :1] > 0, shares.to(first), first)
    near = _toeplitz(ratio(likeness, likeness.amax(-1, keepdim=True)) ** SHARPNESS)
    near = near * (shares[..., :1, None] * reciprocal(near @ count[..., None]))
    kernel = near + (1 - identity(near)) * (shares[..., 1:2] * reciprocal(total[..., None] - count))[..., None]
    outer, noise = rows.mH @ rows, scale(white, whitener.mH @ whitener)
    floor = scale(shares[..., 2], noise) + tuning.negligible * identity(noise)
    covariance = combine(kernel, outer) + floor[:, :, None]
    covariance = torch.where(varies[..., None, None, None], covariance, identity(covariance))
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
    plain_shares, varies = shares.new_tensor(POOLED_ONLY), varies[..., None]
    shares, better = (torch.where(varies, x, plain_shares) for x in (shares, shares * factor))
    excess = torch.where(varies[..., 0], excess, 1)
    return Interference(weight / excess[..., None, None], whitener, white, covariance, precision, shares, better)


def _varies(likeness: Tensor, plain: Interference, leverage: Tensor, elements: Tensor, tuning: Tuning) -> Tensor:
    """Whether each slot ``(B, T)`` shows interferers: as a direction of the whole band, or as alike neighbours.

    In white noise a squared cosine has the deviation ``1 / N``, and the estimate's ``leverage`` makes neighbours alike.
    """
    antennas = plain.whitener.shape[-1]
    coloured = plain.white * squared(plain.whitener).sum((-2, -1)) < antennas - tuning.negligible
    return coloured | (likeness.amax(-1) > leverage.square() + ALIKE / (antennas * elements.sqrt()))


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
