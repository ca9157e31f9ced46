"""How fast a channel fades away from its one burst of pilots, as the data show it.

After ``Δ`` symbols, a channel that is held has the NMSE ``e = rate Δ²`` at first. With Jakes's spectrum the rate is
``(2π f T)² / 2`` for the largest Doppler shift ``f`` and the symbol time ``T``. The part of the change that leaves the
span of the users' channels shows in what the equaliser leaves, whatever the data are. The part within it blurs a QAM,
and changes each antenna's power. Each gives a likelihood over the same `RATES`, and the rate is a posterior mean.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import squared
from .equalized import TINY, Bursts, Equalized, energy
from .qam import LEAST_BLUR, FourthPowers, Lattice, Signature

RATES = tuple(2.0**-octave for octave in range(3, 31))  # At 3.5 GHz and 30 kHz, these go from 700 to 0.06 km/h.
LEAST_RATE = RATES[-1]
USUAL_RATE = 2.4e-4  # That is 30 km/h. Up to it all octaves are equally likely, and above it ever less so.
_WEIGHTS = tuple(1 / (1 + rate / USUAL_RATE) for rate in RATES)
MEAN_RATE = sum(rate * weight for rate, weight in zip(RATES, _WEIGHTS, strict=True)) / sum(_WEIGHTS)
MISMATCH = 0.5  # A user's few paths put more or less of the change outside the span than a mean does, by this share.
ROOMY = 0.45  # With this share of the dimensions free, a change of the power is more likely that of an interferer.
WIDTH = 1.4  # The logarithm of the rate within the span is taken to lie about so near that outside: two octaves.


class Blur(NamedTuple):
    """The ``contrast`` of both signatures and its ``spread``, a variance, each ``(2, B, K, S)``.

    A contrast falls as ``exp(-sensitivity e)`` for a channel with the NMSE ``e``. ``sensitivity`` is ``(2, B, K, 1)``.
    """

    contrast: Tensor
    spread: Tensor
    sensitivity: Tensor

    @classmethod
    def of(cls, powers: FourthPowers, lattice: Lattice, signatures: list[Signature], noise: Tensor) -> "Blur":
        """The ``noise`` ``(B, K, 1)`` is what an NMSE of 1 in all users' channels would add to a symbol."""
        coarse, fine = (x.contrast for x in signatures)
        # A cosine with the mean c has the variance (1 - c²)² / 2. A correlation ρ leaves ρ⁴ ≈ 1 - 2e of a fourth power.
        scatter = (1 - fine.square()).clamp(min=LEAST_BLUR).square() * lattice.chance
        spread = (torch.stack([powers.variance, scatter]) + TINY) / torch.stack([powers.weight, lattice.total]).square()
        sensitivity = torch.stack([torch.full_like(noise, 2), lattice.size * noise / 4])
        return cls(torch.stack([coarse, fine]), spread, sensitivity)

    def likelihood(self, lag: Tensor, rates: Tensor) -> Tensor:
        """The log-likelihood ``(B, K, R)`` that each contrast is ``c exp(-sensitivity rate Δ²)`` for some ``c ≥ 0``."""
        shape = ((self.sensitivity * -rates)[..., None] * lag.square()[..., None, :]).exp()
        weighted = shape / self.spread[..., None, :]
        matched = (weighted * self.contrast[..., None, :]).sum(-1).relu()
        return (matched.square() / ((weighted * shape).sum(-1) + TINY)).mean(0)


def _lever(lag: Tensor, counted: Tensor) -> Tensor:
    """The weights ``(..., S)`` that give the slope of a line through the ``counted`` symbols."""
    centred = counted * (lag - (counted * lag).sum(-1, keepdim=True) / counted.sum(-1, keepdim=True).clamp(min=1))
    return centred / (centred.square().sum(-1, keepdim=True) + TINY)


def _outside_span(data: Equalized, bursts: Bursts, expected: Tensor) -> Tensor:
    """The log-likelihood ``(B, K, R)`` of the ``expected`` energies of a channel's slope outside the users' span.

    With the equaliser's residual ``r``, ``r xₖ*`` has the mean ``(s - s₀) dₖ``, where ``dₖ`` is that slope. A line is
    fitted to the even symbols and one to the odd. Their noises are independent, so the product of the two slopes is an
    unbiased ``|dₖ|²``.
    """
    even = [symbol % 2 == 0 for symbol in range(bursts.lag.shape[-1])]
    halves = data.present.new_tensor([even, [not x for x in even]])[:, None, None] & data.present & ~bursts.sends
    levers = _lever(bursts.lag, halves).to(data.gain.dtype)
    weights = (levers.movedim(0, 1)[:, None] * data.linear[:, :, None]).flatten(2, 3)
    products = torch.linalg.vecdot(*(data.outside @ weights.mH).chunk(2, -1), dim=2).real.mT.double()
    products = products.masked_fill(data.gain * data.room == 0, torch.nan)
    total = products.nansum(-1, keepdim=True)
    scatter = (products - products.detach().nanmean(-1, keepdim=True)).nan_to_num().square().sum(-1, keepdim=True)
    variance = (scatter + TINY**2).addcmul(expected, expected, value=MISMATCH**2)
    return ((total - expected).square() / variance + variance.log()) * total.bool() / -2


def _received_power(data: Equalized, bursts: Bursts, strength: Tensor, rates: Tensor) -> Tensor:
    """The log-likelihood ``(B, 1, R)`` of one rate for all users, from each antenna's power in each resource block.

    That has the Gaussian slope ``2 Re Σₖ hₖ* dₖ`` with the variance ``2 rate Σₖ |hₖ|² E|hₖ|²``. The scatter of the
    power over the symbols adds to it.
    """
    sending = ((data.present | ~data.present.any(-1, keepdim=True)) & ~bursts.sends).all(1, keepdim=True)
    power, counted = squared(data.received), sending.to(data.gain.dtype)[..., None]
    lever, shares = (
        _lever(bursts.lag[:, :1], sending).to(power.dtype)[..., None],
        counted / (counted.sum(2, True) + TINY),
    )
    scatter = (power - power @ shares).square() @ shares * lever.square().sum(2, keepdim=True)
    expected = squared(data.whitened) @ strength[:, None] * (2 / power.shape[2])
    terms = (
        torch.cat([power @ lever, scatter, expected, torch.ones_like(scatter)], -1) * data.gain.any(1)[..., None, None]
    )
    sums = terms.new_zeros(len(terms), int(data.blocks[0, -1]) + 1, *terms.shape[2:]).index_add(
        1, data.blocks[0], terms
    )
    slope, scatter, expected, count = sums.flatten(1, 2).double().split(1, -1)
    variance = (scatter + TINY).addcmul(expected * count, rates)
    return ((slope.square() / variance + variance.log()) * scatter.bool()).sum(1, keepdim=True) / -2


def rate(data: Equalized, bursts: Bursts, qam: tuple[FourthPowers, Lattice, list[Signature], Tensor] | None) -> Tensor:
    """Each user's rate ``(B, K, 1)``. ``qam`` holds the signatures, if any, and the users for whom they count."""
    rates, prior = bursts.lag.new_tensor([RATES, [math.log(x) for x in _WEIGHTS]])
    # This is each channel's energy over the noise, as a mean over its subcarriers.
    chosen, free = data.gain.sign(), data.gain * data.room
    strength = (energy(data.whitened, 2).mT * chosen).sum(-1, keepdim=True) / (chosen.sum(-1, keepdim=True) + TINY)
    room = free.sum(-1, keepdim=True) / (data.gain.sum(-1, keepdim=True) + TINY)
    expected = (free * data.gain).sum(-1, keepdim=True) * strength * rates
    outside = (prior + _outside_span(data, bursts, expected)).softmax(-1) @ rates[:, None]
    # Within the span only the users' common rate shows, which is shared out as it is outside.
    everyone = strength.sum(1, keepdim=True) + TINY
    common = (outside * strength).sum(1, keepdim=True) / everyone + LEAST_RATE * TINY
    odds = torch.where(room > 0, (rates / common).log().square() / (-2 * WIDTH**2), prior)
    if (crowded := (room < ROOMY) & data.present.any(-1, keepdim=True)).any():
        odds = odds + _received_power(data, bursts, strength, rates) * crowded
    if qam is not None:
        powers, lattice, signatures, found = qam
        noise = (lattice.weight * data.noise).sum((2, 3))[..., None] / lattice.total.sum(-1, keepdim=True)
        blur = Blur.of(powers, lattice, signatures, noise * everyone * (2 / data.received.shape[2]))
        odds = odds + blur.likelihood(bursts.lag, rates) * found
    within = odds.softmax(-1) @ rates[:, None] * outside / common
    return within.addcmul(room, outside - within)
