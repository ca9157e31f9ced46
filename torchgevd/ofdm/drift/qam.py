"""Two signatures that every square QAM has, and that show its phase with no decisions.

The fourth power of its symbols has a negative real mean. And both parts ``u`` of a symbol are odd multiples of some
``a``, so that ``-cos(π u / a)`` is 1, or ``exp(-π² v / 4a²)`` on average under noise of the variance ``v``. The first
holds at any SNR and scale. The second is far more exact, where the points can be told apart.

Each gives a ``score``, whose mean is zero at the right phase, its ``slope`` in that phase, and its ``variance``.

Reference:
    M. Moeneclaey and G. de Jonghe, "ML-oriented NDA carrier synchronization for general rotationally symmetric signal
    constellations", 1994.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import squared
from .equalized import TINY, Equalized

# This is the ``a`` of QPSK, 16-QAM, 64-QAM and 256-QAM of unit power.
LEVELS = tuple(math.sqrt(3 / (2 * (points - 1))) for points in (4, 16, 64, 256))
# The data's power is 1, unless the pilots lack their boost of TS 38.214, table 6.2.2-1, or have one too many.
POWERS = (1, 1 / 2, 1 / 3, 2, 3)
# No element counts more than one whose lattice has lost this share of its contrast, since the noise is only predicted.
LEAST_BLUR = 0.01
VISIBLE = 3.0  # A symbol shows its lattice if the contrast stands this many standard deviations above chance.


class Signature(NamedTuple):
    """Sums ``(B, K, S)`` over the elements of each symbol.

    Attributes:
        score, slope, variance: the phase is off by ``score / slope``, with the error variance ``variance / slope²``.
        contrast, spread: the mean of the signature itself, and the variance of that mean.
        sensitivity: ``(B, K, 1)``. The contrast falls as ``exp(-sensitivity e)`` for a channel with the NMSE ``e``.
    """

    score: Tensor
    slope: Tensor
    variance: Tensor
    contrast: Tensor
    spread: Tensor
    sensitivity: Tensor


class FourthPowers(NamedTuple):
    """``total = -Σ w x⁴``, its ``variance`` in either part, and ``weight = Σ w``, each ``(B, K, S)``."""

    total: Tensor
    variance: Tensor
    weight: Tensor

    @classmethod
    def of(cls, data: Equalized) -> "FourthPowers":
        """The weight ``(1 + 2v)⁻⁴`` is close to the inverse variance of ``x⁴`` under the noise ``v``."""
        root = (1 + 2 * data.noise).reciprocal()
        terms = (data.symbols * root).square().square()
        sums = terms.sum(-1).cdouble(), squared(terms).sum(-1).double(), (data.used * root**4).sum(-1).double()
        return cls(-sums[0] * data.present, sums[1] / 2 * data.present + TINY, sums[2] * data.present)

    def at(self, phase: Tensor) -> Signature:
        """The signature once the symbols are turned back by ``phase`` ``(B, K, S)``."""
        turned, weight = self.total * torch.exp(-4j * phase), self.weight + TINY
        # One symbol measures its own slope poorly, so all share the mean. A correlation ρ leaves ρ⁴ ≈ 1 - 2e of it.
        slope = 4 * self.weight * (turned.real.sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)).clamp(min=0)
        spread = self.variance / weight.square()
        return Signature(turned.imag, slope, self.variance, turned.real / weight, spread, slope.new_tensor(2.0))


def unit_power(data: Equalized) -> Equalized:
    """``data`` scaled by the one of `POWERS` that is nearest to their own."""
    weight = data.used.detach() * data.present[..., None] / (1 + data.noise.detach()).square()
    power = ((squared(data.symbols.detach()) - data.noise.detach()) * weight).sum((2, 3)) / (weight.sum((2, 3)) + TINY)
    known = power.new_tensor(POWERS)
    power = known[(power.clamp(min=TINY)[..., None] / known).log().abs().argmin(-1)][..., None, None]
    return data._replace(symbols=data.symbols * power.rsqrt(), noise=data.noise / power)


def _harmonics(symbols: Tensor, noise: Tensor, used: Tensor, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``π u / a`` ``(2, ..., n)``, its cosine, and each element's weight: the concentration of von Mises's law."""
    angle = torch.stack([symbols.real, symbols.imag]) * (math.pi / level)
    contrast = (-noise * (math.pi / 2 / level).square() - LEAST_BLUR).exp()
    return angle, angle.cos(), used * (contrast / (1 - contrast.square()))


@torch.no_grad()
def best_level(data: Equalized, phase: Tensor) -> Tensor:
    """The one of `LEVELS` ``(B, K, 1, 1)`` whose lattice stands out most, after a turn back by ``phase``."""
    symbols, levels = _turned(data, phase), data.noise.new_tensor(LEVELS).view(-1, 1, 1, 1, 1)
    _, cos, weight = _harmonics(symbols[None], data.noise, data.used * data.present[..., None], levels)
    each = -(cos.sum(0) * weight).sum(-1) / (torch.linalg.vector_norm(weight, dim=-1) + TINY)
    # Only some symbols may show it, so each counts by the square of its significance.
    return levels.flatten()[(each * each.abs()).sum(-1).argmax(0)][..., None, None]


def lattice(data: Equalized, phase: Tensor, level: Tensor) -> Signature:
    """The signature of the lattice of this ``level``. Its slope is zero on symbols that do not show it."""
    used = data.used * data.present[..., None]
    angle, cos, weight = _harmonics(_turned(data, phase), data.noise, used, level)
    sin, other = angle.sin(), angle.flip(0)
    # These are the first and the second derivative of the contrast in the phase.
    cross = sin * other
    score = (cross[0] - cross[1]) * weight
    slope = (sin * angle - cos * other.square()).sum(0) * weight
    seen = -cos.sum(0) * weight
    terms = [score, slope, score.square(), seen, seen.square(), seen * weight, weight, weight.square()]
    score, slope, variance, seen, square, mixed, total, chance = torch.stack(terms).sum(-1).double()
    slope = slope.clamp(min=0) * (seen > VISIBLE * chance.detach().sqrt())
    mean = seen / (total + TINY)
    # The scatter of the elements gives the variance, which is never taken to be less than that of the least blur.
    scatter = (square - 2 * mean * mixed + mean.square() * chance).maximum(LEAST_BLUR**2 * chance)
    # Each user's change adds ``e`` times its strength to the whitened noise, and so to the ``v`` of every element.
    noise = (weight * data.noise).sum((2, 3))[..., None] / (total.sum(-1, keepdim=True) + TINY)
    sensitivity = (math.pi / 2 / level[..., 0]).square() * noise * data.strength.sum(1, keepdim=True)
    spread = (scatter + TINY) / (2 * total + TINY).square()
    return Signature(score, slope, variance + LEAST_BLUR**2 * chance + TINY, mean / 2, spread, sensitivity)


def _turned(data: Equalized, phase: Tensor) -> Tensor:
    return data.symbols * torch.exp(-1j * phase).to(data.symbols.dtype)[..., None]
