"""Each user's common phase on every symbol, beyond what its pilots have shown.

    θ(s) = ω (s - s₀) + w(s)

The frequency offset ``ω`` is free if the user has one burst of pilots, at ``s₀``. If it has several, ``ω`` is one of
their aliases. The phase noise ``w`` is a Wiener process that is zero on the pilots. A search finds ``ω`` roughly, and
Gaussian process regression then refines both from each symbol's measured phase.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import cholesky, identity, squared
from .equalized import TINY, Bursts
from .qam import FourthPowers, Signature

# Offsets are in radians a symbol. The usual one is the rms value within the 0.1 ppm that TS 38.101 allows a handset, at
# 3.5 GHz and 30 kHz. The wide one is that of a free-running radio.
USUAL_OFFSET, WIDE_OFFSET = 0.05, 0.4
# Each row is a kind of user: the variance of its offset, what its phase noise adds in a symbol, and its prior
# probability. Most users need no correction, and then get none.
KINDS = (
    (0.0, 0.0, 0.88),
    (USUAL_OFFSET**2, 0.0, 0.08),
    (WIDE_OFFSET**2, 0.0, 0.0005),
    (USUAL_OFFSET**2, 1e-5, 0.02),
    (USUAL_OFFSET**2, 3e-4, 0.019),
    (WIDE_OFFSET**2, 1e-2, 0.0005),
)
# The data count as QAM if their fourth powers have these log-odds against chance. That is four standard deviations,
# which other signals reach about once in 10,000 slots.
LEAST_ODDS = 8.0
# A large offset needs these further log-odds, and so does a constellation with points on the axes, such as BPSK.
UNUSUAL = 3.0
ALIKE = 0.9  # An alias leaves this correlation of the pilots' phases, or more.
STEPS = 8  # The search tries this many offsets for each symbol of the grid. Neighbours then differ by under 45° in x⁴.
FAR = 1e6  # This stands for the time to a burst that never comes, in symbols.


class Guess(NamedTuple):
    """Whether a QAM was found, its ``offset``, and the ``tilt`` of 0 or 45° that squares it, each ``(B, K, 1)``."""

    found: Tensor
    offset: Tensor
    tilt: Tensor


class Phase(NamedTuple):
    """The posterior ``mean`` and ``variance`` of ``θ`` ``(B, K, S)``, and the same ``(B, K, 1)`` of ``ω``."""

    mean: Tensor
    variance: Tensor
    offset: Tensor
    offset_variance: Tensor


@torch.no_grad()
def search(powers: FourthPowers, bursts: Bursts, turn: Tensor) -> Guess:
    """The ``ω`` that maximises ``Re Σ m(s) exp(-4i ω (s - s₀))`` for the fourth ``powers`` ``m``.

    That tells offsets apart within ±45° a symbol, which is 3.5 kHz at 30 kHz. The pilots gave the offset ``turn``.
    """
    half = STEPS * bursts.lag.shape[-1] // 2
    step = torch.where(bursts.single, math.pi / 4 / half, 2 * math.pi / (bursts.last - bursts.first).clamp(min=1))
    offsets = step * torch.arange(-half, half + 1, device=step.device)
    angle, sends = offsets[..., None] * bursts.lag[..., None, :], bursts.sends.double()
    possible = bursts.single | ((angle.cos() @ sends[..., None])[..., 0] >= ALIKE * sends.sum(-1, keepdim=True))
    possible &= ((offsets + turn).abs() <= math.pi / 4) | (offsets == 0)
    height = (torch.exp(-4j * angle) @ powers.total[..., None])[..., 0].real
    odds = height.square() / (2 * powers.variance.sum(-1, keepdim=True)) - UNUSUAL * (height < 0)
    surprise = ((offsets + turn).square() / (2 * USUAL_OFFSET**2)).clamp(max=UNUSUAL)
    odds = odds - (surprise - surprise[..., half, None]).clamp(min=0)
    best, index = (odds * possible).max(-1, keepdim=True)
    found = best > LEAST_ODDS
    return Guess(found, offsets.gather(-1, index) * found, math.pi / 4 * (height.gather(-1, index) < 0).double())


class Model:
    """The prior of ``θ`` for each of the `KINDS`, around the ``alias`` that the search has found."""

    def __init__(self, bursts: Bursts, guess: Guess) -> None:
        lag, sends = bursts.lag, bursts.sends
        before = torch.where(sends, lag, -FAR).cummax(-1).values[..., None]
        after = torch.where(sends, lag, FAR).flip(-1).cummin(-1).values.flip(-1)[..., None]
        # This is the covariance of a Brownian bridge between the pilots before a symbol and those after it.
        early, late = lag[..., None].minimum(lag[..., None, :]), lag[..., None].maximum(lag[..., None, :])
        bridge = (early - before).clamp(min=0) * (after - late).clamp(min=0) / (after - before).clamp(min=1)
        offset, wander, probability = lag.new_tensor(KINDS).T[..., None, None, None]
        self.lag, self.alias, self.odds = lag, guess.offset * ~bursts.single, probability.log()
        self.offset = offset * bursts.single
        # The axes are (kinds, B, K, S, S + 1). The last column is the covariance with ω.
        with_offset = (self.offset * lag)[..., None]
        self.kernel = with_offset * lag[..., None, :] + wander[..., None] * bridge
        self.columns = torch.cat([self.kernel, with_offset], -1)
        self.variance = torch.cat([self.kernel.diagonal(dim1=-2, dim2=-1), self.offset], -1)

    def posterior(self, phase: Tensor, signature: Signature) -> Phase:
        """The posterior, from a ``signature`` that was taken at this ``phase``. The kinds count by their evidence.

        With ``D`` the inverse standard deviations of the measured phases ``m``, and ``L Lᴴ = I + D K D``, the mean is
        ``(L⁻¹ D K)ᴴ L⁻¹ D m`` and the log-evidence ``-|L⁻¹ D m|² / 2 - ln det L``.
        """
        line, unit = self.alias * self.lag, signature.variance.rsqrt()
        weight = signature.slope * unit
        measured = weight * (phase - line) + signature.score * unit * (weight > 0)
        columns = weight[..., None] * self.columns
        root = cholesky(columns[..., :-1] * weight[..., None, :] + identity(self.kernel))
        both = torch.cat([columns, measured[..., None].expand(*columns.shape[:-1], 1)], -1)
        both = torch.linalg.solve_triangular(root, both, upper=False)
        products, lengths = (both[..., -1:] * both[..., :-1]).sum(-2), squared(both).sum(-2)
        odds = self.odds - lengths[..., -1:] / 2 - root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        shares = odds.softmax(0)
        mean = (shares * products).sum(0)
        variance = (shares * (self.variance - lengths[..., :-1] + (products - mean).square())).sum(0).clamp(min=0)
        return Phase(mean[..., :-1] + line, variance[..., :-1], mean[..., -1:] + self.alias, variance[..., -1:])


def better(first: Signature, second: Signature) -> Signature:
    """``first``, with the measurement of ``second`` on the symbols where that is more exact."""
    wins = second.slope.square() * first.variance > first.slope.square() * second.variance + TINY**2
    score, slope, variance = torch.where(wins, torch.stack(second[:3]), torch.stack(first[:3]))
    return first._replace(score=score, slope=slope, variance=variance)
