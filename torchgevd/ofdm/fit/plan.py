"""What follows from a pattern of pilots alone: how well it tells delays apart, and how far apart it lies in time.

The ``D`` delays span a whole OFDM symbol, in the order of the FFT, twice as densely as the band resolves.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import double, ratio, reciprocal, squared
from ..grid import fold
from ..tuning import FLOOR, Tuning
from .observation import Observation


class Plan(NamedTuple):
    """What all rounds on one pattern share.

    Attributes:
        surprise: minus the logarithm of each delay's prior probability, over that of zero, ``(D,)``.
        aliases: the transform ``(B, K, K, D / 2 + 1)`` of the lags at which one user's pilots look like another's
            or like its own, over the width of its own peak. Combs, cover codes and cyclic shifts all have such lags.
        width: ``(B, K, 1)``, the number of neighbouring delays on which one path shows.
        overlap: ``(B, K, K)``, the squared coherence of two users' pilots at equal delays, in their least alike slot.
        follows: ``(B, T, K, L, L)``, whether a user's next pilots after the row's symbol are on the column's.
        gap: ``(B, K)``, the longest time between a user's consecutive pilot symbols on the same resource block.
    """

    surprise: Tensor
    aliases: Tensor
    width: Tensor
    overlap: Tensor
    follows: Tensor
    gap: Tensor

    def weigh(self, profile: Tensor, span: float) -> tuple[Tensor, Tensor, Tensor]:
        """How probable a new path is at each delay ``(B, K, D)``, for users who have this ``profile`` so far.

        A path is probable soon after zero, or soon after one that the user has.

        Returns:
            Its surprise. Its claim, from 0 to 1: how far a peak there is this user's, and not an alias of a more
            probable path of any user. And whether no user claims it, since all surprises exceed ``span``.
        """
        count, usual = profile.shape[-1], (-self.surprise).exp()
        nearby = torch.fft.rfft(ratio(profile, profile.sum(-1, keepdim=True))) * torch.fft.rfft(usual)
        prior = usual + torch.fft.irfft(nearby, count).clamp(min=0) + FLOOR**2 * count
        rivals = torch.fft.irfft((self.aliases.conj() * torch.fft.rfft(prior)[:, None]).sum(2), count)
        least = math.exp(-span)
        claim = (prior / rivals.maximum(prior)).square()
        return (
            (-prior.log()).clamp(0, math.log(count)),
            claim * (claim > FLOOR) * (prior > least),
            rivals.maximum(prior) <= least,
        )


def delay_count(subcarriers: int) -> int:
    """``D``. A narrow band gets more than it resolves, since a few coarse delays could not show a delay spread."""
    return max(2 * subcarriers, round(1 / Tuning.decay))


def plan(observed: Observation, tuning: Tuning) -> Plan:
    """The `Plan` of the ``observed`` pilots."""
    pilots, count = double(observed.sent), delay_count(observed.sent.shape[-2])
    energy = squared(pilots).sum((-2, -1))
    # This is the ambiguity function: the squared coherence of user k's pilots with user j's, at each lag.
    coherence = squared(torch.fft.fft(torch.einsum("btkfl,btjfl->btkjf", pilots.conj(), pilots), count))
    # Users are compared on the elements that they share, since a peak of one with a wide allocation may be the signal
    # of one with a narrow allocation. What chance gives to so many elements is taken off.
    power = squared(pilots).flatten(-2)
    present, sends = (power > 0).to(power.dtype), (energy > 0)[..., None]
    shared, chance = present @ power.mT, reciprocal(present @ present.mT)[..., None]
    whole = ratio(coherence[..., 0], energy[..., None] * energy[..., None, :])
    overlap = torch.where(sends | sends.mT, whole, 1).amin(1) * (sends & sends.mT).any(1)
    coherence = ratio(ratio(coherence, (shared * shared.mT)[..., None]) - chance, 1 - chance).clamp(min=0)
    coherence = ratio(coherence.sum(1), sends.sum(1)[..., None].double())

    delay = torch.fft.fftfreq(count, dtype=torch.float64, device=pilots.device) / tuning.decay
    surprise, near = torch.where(delay < 0, -2 * delay, delay), delay.abs() <= 2
    own = coherence.diagonal(0, 1, 2).mT * near
    # The high power keeps the true aliases, and drops sidelobes and the faint likeness of scrambled pilots.
    aliases = torch.fft.rfft(ratio(coherence**16, (own**16).sum(-1)[..., None, None]))
    return Plan(surprise, aliases, own.sum(-1, keepdim=True).clamp(min=1), overlap.detach(), *timing(observed))


def timing(observed: Observation) -> tuple[Tensor, Tensor]:
    """`Plan.follows` and `Plan.gap`."""
    blocks = fold(observed.energy.detach().mT).sum(-1)
    sends = blocks.any(-1)
    rank = sends.cumsum(-1)
    follows = sends[..., None] & sends[..., None, :] & (rank[..., None] + 1 == rank[..., None, :])
    # Pilots that have hopped to other resource blocks do not show how the channel changes.
    gaps = (follows & (blocks @ blocks.mT > 0)) * (observed.symbols - observed.symbols[:, None])
    return follows, gaps.amax((1, 3, 4))
