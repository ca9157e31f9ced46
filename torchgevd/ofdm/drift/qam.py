"""Two signatures that every square QAM has, and that show its phase with no decisions.

The fourth power of its symbols has a negative real mean. And both parts ``u`` of a symbol are odd multiples of some
``a``, so that ``-cos(π u / a)`` is 1, or ``exp(-π² v / 4a²)`` on average under noise of the variance ``v``. The first
holds at any SNR and scale. The second, the lattice, is far more exact where the points can be told apart.

Reference:
    M. Moeneclaey and G. de Jonghe, "ML-oriented NDA carrier synchronization for general rotationally symmetric signal
    constellations", 1994.
"""

import cmath
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .equalized import TINY, Bursts, Equalized, energy

# These are the ``π / a`` of QPSK, 16-QAM, 64-QAM and 256-QAM of unit power. BPSK is a part of QPSK once it is turned.
_SQUARE = tuple(math.pi * math.sqrt(2 * (points - 1) / 3) for points in (4, 16, 64, 256))
SCALES = (*_SQUARE, _SQUARE[0] * cmath.exp(0.25j * math.pi))
# The data's power is 1, unless the pilots lack their boost of TS 38.214, table 6.2.2-1, or have one too many.
POWERS = (1, 1 / 2, 1 / 3, 2, 3)
BESIDE = 2.6  # That power is measured within so many symbols of the pilots, before the channel has faded.
# No element counts more than one whose lattice has lost this share of its contrast, since the noise is only predicted.
LEAST_BLUR = 0.01
VISIBLE = 3.0  # A symbol shows its lattice if the contrast stands this many standard deviations above chance.
PHASES = 32  # The table has so many phases in a quarter turn. 256-QAM keeps 90% of its contrast.
TABLED = 24  # It takes this many of a user's best subcarriers. Where those are too few, the fourth power has more.


class Signature(NamedTuple):
    """What each symbol ``(B, K, S)`` shows at a given phase.

    Attributes:
        pull, information: that phase is off by ``pull / information``, with the error variance ``1 / information``.
        contrast: the mean of the signature itself.
    """

    pull: Tensor
    information: Tensor
    contrast: Tensor


class FourthPowers(NamedTuple):
    """``total = -Σ w x⁴``, its ``variance`` in either part, and ``weight = Σ w``, each ``(B, K, S)``."""

    total: Tensor
    variance: Tensor
    weight: Tensor

    @classmethod
    def of(cls, data: Equalized) -> "FourthPowers":
        """The weight ``(1 + 2v)⁻⁴`` is close to the inverse variance of ``x⁴`` under the noise ``v``."""
        weight = data.used * (1 + 2 * data.noise) ** -4
        terms = data.symbols.square().square() * weight
        return cls(-terms.sum(-1), energy(terms, -1) / 2 + TINY, weight.sum(-1) + TINY)

    def at(self, back: Tensor) -> Signature:
        """The signature once the symbols are multiplied by the turn ``back`` ``(B, K, S)``."""
        turned = self.total * back.square().square()
        # One symbol measures its own slope poorly, so all share the mean.
        slope = self.weight * (4 * turned.real.sum(-1, keepdim=True) / self.weight.sum(-1, keepdim=True)).clamp(min=0)
        factor = slope / self.variance
        return Signature(turned.imag * factor, slope * factor, turned.real / self.weight)


def scales(data: Equalized, bursts: Bursts) -> Tensor:
    """The `SCALES` ``(B, K, H)`` for the one of `POWERS` nearest to the data's own, beside the first pilots."""
    known, weight = data.power.new_tensor(POWERS), data.count * (bursts.lag.abs() < BESIDE)
    power = (data.power * weight + TINY).sum(-1, keepdim=True) / (weight + TINY).sum(-1, keepdim=True)
    nearest = known[(power / known + known / power).argmin(-1, keepdim=True)]
    return data.symbols.new_tensor(SCALES) * nearest.rsqrt()


def _weight(noise: Tensor, size: Tensor) -> Tensor:
    """The concentration of von Mises's law for ``π u / a``, but for a factor, where ``size`` is ``(π / a)²``."""
    blur = (noise * size / 4 + LEAST_BLUR).clamp(max=-math.log(TINY) / 2)
    return blur.sinh().reciprocal()


def table(data: Equalized, powers: FourthPowers, scale: Tensor) -> Tensor:
    """Both signatures ``(B, K, H + 1, S, PHASES)`` of each symbol, turned back by each phase of a quarter turn.

    The last row is the fourth power, and the others are the lattices of the ``scale`` ``(B, K, H)``. By chance alone,
    a sum over the symbols has the mean 0 and the variance 1.
    """
    best = data.gain.topk(min(TABLED, data.gain.shape[-1])).indices[:, :, None]
    symbols, noise, used = (x.gather(-1, best.expand(*x.shape[:-1], -1)) for x in (data.symbols, data.noise, data.used))
    scale = scale[..., :-1, None, None]
    weight = _weight(noise[:, :, None], (scale * scale.conj()).real) * used[:, :, None]
    weight = weight / (torch.linalg.vector_norm(weight, dim=(-2, -1), keepdim=True) + TINY)
    # The imaginary part is the real part a quarter turn on, so half a turn gives both.
    turns = (torch.arange(2 * PHASES, dtype=weight.dtype, device=weight.device) * (0.5j * math.pi / PHASES)).exp()
    parts = torch.view_as_real(symbols[:, :, None] * scale) @ torch.view_as_real(turns).T
    lattices = (weight[..., None, :] @ parts.cos_()).unflatten(-1, (2, PHASES)).sum((-3, -2))
    fourth = (powers.total * powers.variance.sum(-1, keepdim=True).rsqrt())[:, :, None, :, None] * turns[:PHASES] ** -4
    # Only what changes with the phase counts: a ring of points, as of 8-PSK, has some contrast at every one.
    lattices = lattices.mean(-1, keepdim=True) - lattices
    return torch.cat([lattices, lattices[:, :, :1].roll(PHASES // 2, -1), fourth.real], 2)


class Lattice(NamedTuple):
    """The ``symbols`` ``(B, K, S, F')`` times ``π / a``, and each one's ``weight``.

    ``size`` is ``(π / a)²`` ``(B, K, 1)``. ``total`` and ``chance`` are ``2 Σ w`` and ``Σ w²`` ``(B, K, S)``.
    """

    symbols: Tensor
    weight: Tensor
    size: Tensor
    total: Tensor
    chance: Tensor

    @classmethod
    def of(cls, data: Equalized, scale: Tensor) -> "Lattice":
        """The one with the real ``scale`` ``(B, K, 1)``."""
        size = scale.square()
        weight = _weight(data.noise, size[..., None]) * data.used
        return cls(data.symbols * scale[..., None], weight, size, 2 * weight.sum(-1) + TINY, weight.square().sum(-1))

    def at(self, back: Tensor) -> Signature:
        """As `FourthPowers.at`. A symbol that does not show the lattice gives no information."""
        parts = torch.view_as_real(self.symbols * back[..., None])
        seen = -(parts.cos() * self.weight[..., None]).sum((-2, -1))
        # These are the derivative of the contrast in the phase, and the mean of its second derivative.
        cross = parts.sin() * parts.flip(-1)
        score = (cross[..., 0] - cross[..., 1]) * self.weight
        slope = seen * self.size / 2 * (seen > VISIBLE * self.chance.detach().sqrt())
        factor = slope / (score.square().sum(-1).add(self.chance, alpha=LEAST_BLUR**2) + TINY)
        return Signature(score.sum(-1) * factor, slope * factor, seen / self.total)
