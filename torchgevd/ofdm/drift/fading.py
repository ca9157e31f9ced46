"""How fast a channel fades away from its one burst of pilots, as the data show it.

After ``Δ`` symbols, a channel that is held has the NMSE ``e = rate Δ²`` at first. With Jakes's spectrum the rate is
``(2π f T)² / 2`` for the largest Doppler shift ``f`` and the symbol time ``T``. The part of the change that leaves the
span of the users' channels shows in what the equaliser leaves, whatever the data are. The part within it blurs a QAM.
Each part gives a likelihood over the same `RATES`, and the rate is a posterior mean.
"""

import torch
from torch import Tensor

from ...linalg.basics import squared
from .equalized import LEAST_POWER, TINY, Bursts, Equalized
from .qam import Signature

RATES = tuple(2.0**-octave for octave in range(3, 31))  # At 3.5 GHz and 30 kHz, these go from 700 to 0.06 km/h.
LEAST_RATE = RATES[-1]
USUAL_RATE = 2.4e-4  # That is 30 km/h. Up to it all octaves are equally likely, and above it ever less so.
MISMATCH = 0.5  # A user's few paths put more or less of the change outside the span than a mean does, by this share.
CLEAR = 6.0  # The amplitude's slope counts from this many standard deviations, which chance gives once in 10,000.
OCTAVES = 2.0  # The rate within the span is taken to lie within about so many octaves of that outside.


def outside_span(data: Equalized, bursts: Bursts, rates: Tensor) -> Tensor:
    """The log-likelihood ``(B, K, R)`` of the ``rates``, from the residual ``r`` of the equaliser.

    ``r xₖ*`` has the mean ``(s - s₀) dₖ``, where ``dₖ`` is the slope of user ``k``'s channel outside the span. A line
    is fitted to the even symbols and one to the odd. Their noises are independent, so the product of the two slopes is
    an unbiased ``|dₖ|²``, whose mean is the rate times the user's power in the free dimensions.
    """
    parity = torch.arange(bursts.lag.shape[-1], device=rates.device) % 2
    halves = torch.stack([parity, 1 - parity])[:, None, None] * (data.present & ~bursts.sends)
    centred = halves * (bursts.lag - (halves * bursts.lag).sum(-1, True) / halves.sum(-1, True).clamp(min=1))
    length = centred.square().sum(-1, keepdim=True)
    lever = (centred / (length + TINY)).to(data.gain.dtype)
    weights = (lever.movedim(0, 1)[:, None] * data.linear[:, :, None]).flatten(2, 3)
    even, odd = (data.outside @ weights.mH).chunk(2, -1)
    terms = (even.conj() * odd).real.sum(2).double() * (data.gain * data.room > 0)
    free = (data.gain.square() * data.room).sum(1)[..., None] * data.outside.shape[2]
    expected = rates * (free * data.strength * (length > 0).all(0))
    variance = terms.var(1, correction=0)[..., None] * terms.shape[1] + (MISMATCH * expected).square() + TINY
    return -((terms.sum(1)[..., None] - expected).square() / variance + variance.log()) / 2


def within_span(signature: Signature, bursts: Bursts, rates: Tensor) -> Tensor:
    """The log-likelihood ``(B, K, R)`` that the contrast is ``c exp(-sensitivity rate Δ²)``, for the best ``c ≥ 0``."""
    shape = (-(signature.sensitivity * rates)[..., None] * bursts.lag.square()[..., None, :]).exp()
    weighted = shape / signature.spread[..., None, :]
    matched = (weighted @ signature.contrast[..., None])[..., 0].clamp(min=0)
    return matched.square() / (2 * (weighted * shape).sum(-1) + TINY)


def amplitude_slope(data: Equalized, bursts: Bursts) -> Tensor:
    """By what share ``(B, K, 1)`` the data's amplitude changes in a symbol, or zero if chance explains that.

    With few antennas a channel may fade mostly by one real factor, which the other two measures miss.
    """
    weight = data.used / (1 + data.noise).square()
    count = weight.sum(-1).double() * ~bursts.sends
    amplitude = ((squared(data.symbols) * weight).sum(-1) / (count + TINY) * (count > 0) + TINY).sqrt()
    share = count * data.present
    share = share / (share.sum(-1, keepdim=True) + TINY)
    middle, mean = ((share * x).sum(-1, keepdim=True) for x in (bursts.lag, amplitude))
    time, change = bursts.lag - middle, amplitude - mean
    length, both, size = ((share * x).sum(-1, keepdim=True) for x in (time.square(), time * change, change.square()))
    slope = both / (length + TINY)
    # This is Student's test of a slope, on the scatter of the symbols around their line.
    clear = slope * both * (data.present.sum(-1, keepdim=True) - 2) > CLEAR**2 * (size - slope * both) + TINY
    return slope * clear / (mean - slope * middle).clamp(min=LEAST_POWER**0.5)


def rate(data: Equalized, bursts: Bursts, signatures: list[Signature], found: Tensor) -> Tensor:
    """Each user's rate ``(B, K, 1)``. The ``signatures`` count where a QAM was ``found``."""
    rates = bursts.lag.new_tensor(RATES)
    prior = -(rates / USUAL_RATE).log1p()
    outside = (prior + outside_span(data, bursts, rates)).softmax(-1) @ rates[:, None]
    # A user's symbols are blurred by all users' change, which is shared out as it is outside the span.
    common = (outside * data.strength).sum(1, keepdim=True) / (data.strength.sum(1, keepdim=True) + TINY) + TINY
    room = (data.gain * data.room).sum(1)[..., None] / (data.gain.sum(1)[..., None] + TINY)
    prior = torch.where(room > 0, -((rates / common).log2() / OCTAVES).square() / 2, prior)
    likelihood = sum(within_span(signature, bursts, rates) for signature in signatures) * found
    within = (prior + likelihood).softmax(-1) @ rates[:, None] * outside / common
    # With more free dimensions, a change of the amplitude is more likely to come from interference.
    least = amplitude_slope(data, bursts).square() * (1 - room).sqrt()
    return (within + room * (outside - within)).maximum(least)
