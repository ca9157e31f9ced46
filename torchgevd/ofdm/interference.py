"""The covariance of all that is received beside the known pilots, on each subcarrier of each slot.

An interferer fills many dimensions over the band, but only one on any subcarrier, and its direction there is seen
on the subcarriers around it. So the covariance on subcarrier ``f`` is a mixture

    Q_f = Σ_Δ w_Δ r_{f+Δ} r_{f+Δ}ᴴ + Σ_c v_c B_{(f+c) mod 24} + σ² I

of the residuals ``r`` nearby, of the long-term background ``B`` of every 24th subcarrier, and of white noise. No
term holds the residual of ``f`` itself. The weights can therefore be fitted by the likelihood of that residual,
which finds the coherence bandwidth and the pattern of the interferers' ports with no knowledge of either.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.basics import combine, concatenate, hermitian, identity, inverse, ratio, reciprocal, scale, trace
from .grid import BLOCK

# The ports of 5G NR repeat within a resource block. With a period of two blocks, each subcarrier has a background
# with its own pattern of ports and without its own residual.
PERIOD = 2 * BLOCK
REACH = 36  # Residuals count up to this many subcarriers away.
NEAR = 2 * REACH + 1
WHITE = NEAR + PERIOD  # The weights are those of the residuals, then those of the background, then this one.
STRIDE = 3 * PERIOD  # This many subcarriers are handled at a time.
LOADING = 8  # This many roundings of a covariance's trace are added to it, which keeps it definite.
ABOVE = 3.0  # A direction counts as half interference at about this many times the white noise.
FLOOR = 1e-5  # No weight falls below this share of its start, so that it can grow again in another slot.


def start_weights(like: Tensor) -> Tensor:
    """Weights ``(WHITE + 1,)`` that give the residuals, the background and white noise each a fair share."""
    distance = torch.arange(-REACH, REACH + 1, device=like.device).abs()
    near = ((REACH + 1 - distance) ** 2 * (distance > 0)).to(like.real.dtype)
    far = (torch.arange(PERIOD, device=like.device) > 0).to(near.dtype)
    return torch.cat([2 * near / near.sum(), 2 * far / far.sum(), near.new_ones(1)]) / 5


def without_residuals(weights: Tensor) -> Tensor:
    """The weights of the mixture's long-term mean, in which each residual gives way to its background."""
    place = torch.arange(-REACH, REACH + 1, device=weights.device) % PERIOD
    far = weights[..., NEAR:WHITE].index_add(-1, place, weights[..., :NEAR])
    return torch.cat([torch.zeros_like(weights[..., :NEAR]), far, weights[..., WHITE:]], -1)


def fold(x: Tensor, period: int = PERIOD) -> Tensor:
    """The last axis ``F`` as two, ``(⌈F / period⌉, period)``, filled up with zeros."""
    return pad(x, (0, -x.shape[-1] % period)).unflatten(-1, (-1, period))


def background_sums(residual: Tensor) -> Tensor:
    """``Σ r rᴴ`` ``(..., PERIOD, N, N)`` over all slots, for residuals ``(T, ..., L, N, F)``."""
    samples = fold(residual).movedim((-1, -3, 0), (-5, -4, -3)).flatten(-3)
    return samples @ samples.mH


class Mixture:
    """``Q_f`` of some slots, built a few subcarriers at a time.

    Args:
        residual: ``(T, ..., L, N, F)``, zero where ``seen`` ``(T, ..., L, F)`` is.
        background: ``(..., PERIOD, N, N)``, zero where nothing was seen.
        floor: the power ``(T, ...)`` of white noise that is added.
    """

    def __init__(self, residual: Tensor, seen: Tensor, background: Tensor, floor: Tensor) -> None:
        self.floor = floor[..., None]
        self.count = seen.sum(-2)
        self.samples = residual.transpose(-3, -1)
        self.nearby = pad(self.samples * self.count.clamp(min=1).rsqrt()[..., None, None], (0, 0, 0, 0, REACH, REACH))
        self.there = pad(self.count.clamp(max=1), (REACH, REACH))
        power = trace(background)
        # Signals have unit power, so this floor lies where their own rounding does.
        self.rounding = LOADING * torch.finfo(power.dtype).eps
        level = ratio(power.sum(-1), (power > 0).sum(-1)) / background.shape[-1] + self.rounding**2
        lasting = torch.cat([background, scale(level[..., None], identity(background))], -3)
        self.lasting = lasting.expand(*self.count.shape[:-1], -1, -1, -1)
        self.known = pad((power > 0).to(power.dtype), (0, 1), value=1).expand(*self.count.shape[:-1], -1)

    def _strides(self, weights: Tensor) -> Iterator[tuple[slice, Tensor, Tensor, Tensor, Tensor]]:
        """For each stride: its place, its terms, each term's weight's index and factor, and ``Q_f``."""
        subcarriers = self.count.shape[-1]
        for start in range(0, subcarriers, STRIDE):
            size = min(STRIDE, subcarriers - start)
            around = slice(start, start + size + 2 * REACH)
            samples = self.nearby[..., around, :, :]
            terms = torch.cat([samples @ samples.mH, self.lasting], -3)
            row, column = (torch.arange(n, device=terms.device) for n in (size, size + 2 * REACH))
            near, far = column - row[:, None], (column[:PERIOD] - row[:, None]) % PERIOD
            index = torch.cat([near.clamp(0, NEAR - 1), NEAR + far, torch.full_like(far[:, :1], WHITE)], -1)
            there = self.there[..., None, around] * ((near >= 0) & (near < NEAR))
            # At the edge of the band or of an allocation, the residuals that exist stand in for those that do not.
            present = (weights[..., index[:, : len(column)]] * there).sum(-1, keepdim=True)
            total = weights[..., None, :NEAR].sum(-1, keepdim=True)
            factor = torch.cat(
                [there * ratio(total, present), self.known[..., None, :].expand(*there.shape[:-1], -1)], -1
            )
            covariance = combine(weights[..., index] * factor, terms)
            covariance = covariance + scale(
                self.rounding * (trace(covariance) + self.rounding) + self.floor, identity(covariance)
            )
            yield slice(start, start + size), terms, index, factor, covariance

    def precision(self, weights: Tensor) -> Tensor:
        """``Q_f⁻¹`` ``(T, ..., F, N, N)``."""
        return concatenate((inverse(x[-1]) for x in self._strides(weights)), self.count.shape[-1], -3)

    def refit(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`precision`, and the weights after one multiplicative step up the likelihood of the residuals.

        The step is ``w ← w Σ rᴴ Q⁻¹ C Q⁻¹ r / Σ tr(Q⁻¹ C)`` for the term ``C`` that ``w`` weighs.
        """
        sums = [weights.new_zeros(2, *weights.shape)]

        def precisions() -> Iterator[Tensor]:
            for place, terms, index, factor, covariance in self._strides(weights):
                precision = inverse(covariance)
                solved = precision @ self.samples[..., place, :, :]
                sides = torch.stack([solved @ solved.mH, scale(self.count[..., place], precision)])
                products = torch.view_as_real(sides).flatten(-3) @ torch.view_as_real(terms).flatten(-3).mT
                sums[0] = sums[0].index_add(-1, index.flatten(), (products.clamp(min=0) * factor).flatten(-2))
                yield precision

        precision = concatenate(precisions(), self.count.shape[-1], -3)
        found, expected = sums[0]
        return precision, torch.maximum(weights * ratio(found, expected), FLOOR * start_weights(weights))

    def in_groups(self, weights: Tensor) -> Tensor:
        """The mean of ``Q_f`` ``(T, ..., ⌈F / 12⌉, N, N)`` over the elements seen in each resource block."""
        parts = []
        for place, *_, covariance in self._strides(weights):
            count = fold(self.count[..., place], BLOCK)
            grouped = pad(covariance, (0, 0, 0, 0, 0, -covariance.shape[-3] % BLOCK)).unflatten(-3, (-1, BLOCK))
            parts.append(combine(ratio(count, count.sum(-1, keepdim=True))[..., None, :], grouped)[..., 0, :, :])
        # The weights are a compromise over all dimensions, and those of the residuals and the background need not
        # add up to 1. Directions that stand well above the white noise get back their full power.
        mean, total = torch.cat(parts, -3), weights[..., None, :WHITE].sum(-1)
        white = scale(weights[..., WHITE:], self.lasting[..., -1:, :, :])
        strong = (mean - white) @ torch.linalg.solve_ex(mean + ABOVE * white, mean - white).result
        mean = mean + scale(reciprocal(total) - 1, hermitian(strong))
        # A resource block in which nothing was seen gets the long-term mean.
        usual = scale(reciprocal(self.known[..., :-1].sum(-1)), self.lasting[..., :-1, :, :].sum(-3))
        seen = fold(self.count, BLOCK).sum(-1) > 0
        return torch.where(seen[..., None, None], mean, usual[..., None, :, :])
