"""The covariance ``Q`` of all that is received beside the known users, learnt from the residuals ``r`` of a slot.

`pooled` has one matrix for the whole band: white noise, and the directions that stand out from it,

    Q = σ² I + Σᵢ max(λᵢ - edge, 0) vᵢ vᵢᴴ,

for the eigenvalues ``λᵢ`` and eigenvectors ``vᵢ`` of ``mean r rᴴ``. An element with an outlying residual counts less.
`subcarriers` refines it. Signals are rows here, so a matrix ``Σ rowᴴ row`` is the conjugate of the covariance.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.basics import (
    combine,
    diagonal,
    double,
    hermitian,
    identity,
    inverse_root,
    ratio,
    reciprocal,
    safe_sqrt,
    scale,
    squared,
    trace,
)
from ...linalg.spectrum import Spectrum
from ...signals.numerology import BLOCK
from ..grid import fold
from ..tuning import FLOOR, Tuning
from .observation import Observation

POOLED_ONLY = (0.0, 1.0, 0.0)  # These are the shares of a slot that keeps the pooled covariance.
USUAL = 3 / 4  # This quantile is the usual power. The median would take half of a band for outliers.
DISTINCT = 2  # A comb counts as quieter from this many standard deviations on, and fully from twice as many.
MOST_CONTRAST = 1e4  # An unused comb without any noise counts no more than this many times.
CHANCE = 1e-3  # White noise on a few samples passes for a single direction this often.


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
        whitener: ``(B, T, N, N)``, which multiplies rows from the right. Its columns are the directions of the pooled
            covariance, the strongest last, each over the root of its power.
        white: the power ``(B, T)`` of the white part of the noise.
        covariance, precision: ``(B, T, F, P, P)``, whitened, in the last ``P`` directions. The rest has the identity.
        shares: the ``(a, b, c)`` ``(B, T, 3)`` that these were made with, and ``next_shares`` better ones.
    """

    weight: Tensor
    whitener: Tensor
    white: Tensor
    covariance: Tensor | None = None
    precision: Tensor | None = None
    shares: Tensor | None = None
    next_shares: Tensor | None = None

    @property
    def whiteness(self) -> Tensor:
        """The white part's share ``(B, T, N)`` of each direction's power."""
        return self.white[..., None] * squared(self.whitener).sum(-2)

    def as_white(self, power: Tensor | None = None) -> "Interference":
        """White noise of this ``power`` ``(B, T)``, or by default of the same mean power, with the same weights."""
        power = squared(self.whitener).sum(-2).reciprocal().mean(-1) if power is None else power
        return Interference(self.weight, scale(power.rsqrt(), identity(self.whitener)), power)

    def __call__(self, signal: Tensor) -> Tensor:
        rows = signal.flatten(2, -2) @ self.whitener
        if self.precision is not None:
            size = self.precision.shape[-1]
            strong = (rows[..., -size:].unflatten(2, (signal.shape[2], -1)) @ self.precision).flatten(2, 3)
            rows = torch.cat([rows[..., :-size], strong], -1)
        return (rows @ self.whitener.mH).view(signal.shape) * self.weight[(..., *[None] * (signal.ndim - 4))]

    def summed(self, energy: Tensor) -> Tensor:
        energy, whitener = (energy * self.weight[:, :, None]).sum(-1), double(self.whitener).conj()[:, :, None]
        size = 0 if self.precision is None else self.precision.shape[-1]
        rest, strong = whitener.split([whitener.shape[-1] - size, size], -1)
        summed = scale(double(energy.sum(-1)), rest @ rest.mH)
        if self.precision is None:
            return summed
        return summed + strong @ hermitian(double(combine(energy, self.precision))).mT @ strong.mH

    def in_blocks(self, observed: Observation) -> Tensor:
        """The mean of ``Q`` ``(B, T, G, N, N)`` over each resource block. Where nothing is seen, it is the band's."""
        seen, loudness = fold(observed.seen.sum(-1)).sum(-1, keepdim=True), fold(reciprocal(self.weight).sum(-1))
        loudness, whitener = ratio(loudness, seen), double(self.whitener)
        level = double(loudness.sum(-1) + (seen[..., 0] == 0))
        colour = (whitener / squared(whitener).sum(-2, keepdim=True)).conj()[:, :, None]
        size = 0 if self.covariance is None else self.covariance.shape[-1]
        rest, strong = colour.split([colour.shape[-1] - size, size], -1)
        covariance = scale(level, rest @ rest.mH)
        if self.covariance is not None and self.shares is not None:
            blocks = pad(self.covariance, (0, 0, 0, 0, 0, -self.covariance.shape[2] % BLOCK)).unflatten(2, (-1, BLOCK))
            found = combine(loudness[..., None, :], blocks)[..., 0, :, :] + scale(seen[..., 0] == 0, identity(blocks))
            # An interferer may hold only a part of the band. So the pooled term's interference counts only as far as
            # the residuals nearby show it too.
            near, far, _ = self.shares[:, :, None].split(1, -1)
            white = self.whiteness[:, :, None, -size:]
            power, pooled = diagonal(found), far * (1 - white).clamp(min=0)
            absent = (1 - ratio(power - pooled, near)).clamp(0, 1) * (near * seen > 0)
            kept = safe_sqrt(ratio((power - pooled * absent).maximum(white.minimum(power)), power))
            strong = strong * kept[..., None, :]
            covariance = covariance + strong @ double(found).mT @ strong.mH
        covariance = hermitian(covariance)
        return covariance if observed.noise is None else _at_least(covariance, observed.noise[..., None])


def _at_least(covariance: Tensor, noise: Tensor) -> Tensor:
    """``covariance`` with no eigenvalue below ``noise``."""
    return Spectrum(covariance).apply(lambda x, _: x.maximum(noise[..., None]))


def _weights(
    residual: Tensor, observed: Observation, last: Interference | None, tuning: Tuning
) -> tuple[Tensor, Tensor]:
    """Two factors ``(B, T, F, L)`` on each element, from the power that the ``last`` whitener leaves there.

    Other cells may use only one comb. So each user's elements, and those of no user, have their own usual power. The
    first factor falls where an element is an outlier beside that, and the second rises on the quieter combs.
    Outliers are also sought before the whitening, which may have taken a strong tone for an interferer.
    """
    seen, rows = observed.seen, residual.flatten(2, 3)
    power = squared(rows[None] if last is None else torch.stack([rows, rows @ last.whitener])).sum(-1)[..., None, :]
    groups = (observed.sent != 0).flatten(3)
    groups = torch.cat([groups, (seen.flatten(2) > groups.any(2))[:, :, None]], 2)
    sizes = groups.sum(-1, keepdim=True)
    usual = torch.where(groups, power, torch.inf).sort().values.take_along_dim((sizes[None] * USUAL).long(), -1)
    usual = usual + FLOOR
    usual = usual.nan_to_num(posinf=0)
    quieter = ratio(usual.amax(-2, keepdim=True), usual).clamp(1, MOST_CONTRAST).log()
    deviations = quieter * (sizes * (rows.shape[-1] / 3)).sqrt()  # That logarithm has a variance of about 3 / samples.
    quieter = (quieter * (deviations / DISTINCT - 1).clamp(0, 1)).exp()
    groups = groups.to(power.dtype)
    usual, quieter = ratio(torch.cat([usual, quieter], -1).mT @ groups, groups.sum(2, keepdim=True)).unbind(-2)
    inliers = seen / ratio(power[..., 0, :], tuning.outlier * usual).amax(0).clamp(min=1).view(seen.shape)
    return inliers, quieter[-1].view(seen.shape)


def _sample(residual: Tensor, observed: Observation, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The sample covariance ``(B, T, N, N)`` of the rows, and their number."""
    rows, count = double(residual.flatten(2, 3)), double(observed.seen.sum((2, 3))).clamp(min=1)
    return scale(1 / count, rows.mH @ (rows * weight.flatten(2)[..., None])), count


def before_any_fit(observed: Observation, tuning: Tuning) -> Interference:
    """The covariance of all that is received, which keeps a jammer from hiding the users.

    It holds the users too, and whitening it fully would hide them. So white noise of the same power is added, as two
    samples for each antenna.
    """
    weight, _ = _weights(observed.received, observed, None, tuning)
    sample, count = _sample(observed.received, observed, weight)
    white = trace(sample) / sample.shape[-1] + FLOOR
    loading = white * 2 * sample.shape[-1] / count
    whitener = inverse_root(sample + scale(loading + FLOOR, identity(sample))).mH
    return Interference(weight, whitener.to(observed.received.dtype), white.to(weight.dtype))


def pooled(
    residual: Tensor, taken: Tensor, observed: Observation, last: Interference | None, tuning: Tuning
) -> Interference:
    """One covariance for each slot, where the estimate has ``taken`` ``(B, T)`` degrees of freedom."""
    weight = torch.mul(*_weights(residual, observed, last, tuning))
    sample, count = _sample(residual, observed, weight)
    return spiked(sample, count - taken, weight, observed)


def spiked(sample: Tensor, freedom: Tensor, weight: Tensor, observed: Observation) -> Interference:
    """White noise, and the directions of a ``sample`` covariance that stand out from it.

    With ``n`` degrees of ``freedom``, white noise of the power ``σ²`` gives eigenvalues up to the edge
    ``σ² (1 + √(N / n))²``. With few samples that exceeds the whole trace, and so could never be passed. There the edge
    leaves the other directions the share ``1 - u`` that `CHANCE` allows, about ``(2 N (1 - u))^((N - 1)(n - 1))``.
    Eigenvalues are set aside from the top, as long as each lies above the edge of the rest.

    Reference:
        S. Kritchman and B. Nadler, "Non-parametric detection of the number of signals", 2009.
    """
    # Eigenvalues far below the floor count as tied, or the gradient would follow their rounding.
    spectrum, antennas = Spectrum(sample + FLOOR * identity(sample), precision=FLOOR), sample.shape[-1]
    values, left = spectrum.live_values(), freedom.clamp(min=1)[..., None]
    size = torch.arange(1, antennas + 1, dtype=left.dtype, device=left.device)  # of the rest, for each cut
    samples = (left - (antennas - size)).clamp(min=FLOOR)
    levels = values.cumsum(-1) * left / (size * samples)
    edges = samples / left * (1 + (size / samples).sqrt()).square()
    edges = edges.minimum((size - CHANCE ** reciprocal((size - 1) * (samples - 1)) / 2).clamp(min=1))
    inside = (spectrum.values <= edges * levels) | (samples < 2) | (size == 1)
    cut = (inside * size).argmax(-1, keepdim=True)
    white = levels.gather(-1, cut).clamp(min=FLOOR)
    if observed.noise is not None:
        white = white.maximum(observed.noise[..., None])
    edge = white * edges.expand_as(levels).gather(-1, cut)
    whitener = spectrum.live_vectors() * (white + (values - edge).clamp(min=0)).rsqrt()[..., None, :]
    return Interference(weight, whitener.to(observed.received.dtype), white[..., 0].to(weight.dtype))
