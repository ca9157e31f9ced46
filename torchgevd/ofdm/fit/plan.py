"""What follows from a pattern of pilots alone: which delays it cannot tell apart, and how far apart it lies in time.

The ``D`` delays span a whole OFDM symbol, in the order of the FFT.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.basics import double, ratio, squared
from ..grid import fold
from ..tuning import Tuning
from .combs import Combs
from .observation import Observation

# A narrow band gets far more delays than it resolves, so that a spread of 1/512 of a symbol, 65 ns, can be told.
FEWEST_DELAYS = 512
# Pilots are aliases at a lag where their squared coherence exceeds the first of these. For two users who have such a
# lag, the second is enough: the ports of DMRS type 2 have 1/4 and 3/4 too, where a strong user passes for a weak one.
SURE_ALIAS, LIKELY_ALIAS = 0.9, 0.2
# A delay's surprise, its negative log prior, stops rising here. A path may lie anywhere, with these log-odds against.
FAR = 6.5
UNLISTED = 5  # A port that the grid does not list is taken to have its paths within this surprise of the user's own.
# Pilots are dense if their span has more gaps than four slots of DMRS do. Their Doppler spread starts as if they had
# one slot's gaps. With a higher one no mode in time would be the steady one, from which the offset is learnt.
MOST_GAPS, SLOT_GAPS = 11, 3


class Plan(NamedTuple):
    """What all rounds on one pattern share.

    Attributes:
        distance: each delay's distance ``(D,)`` from zero, in units of `Tuning.decay`. It is negative before zero.
        surprise: the negative log prior ``(D,)`` of a path at each delay after a user's own.
        ambiguity: the squared coherence ``(B, K, D)`` of a user's pilots with themselves at each lag.
        rival, lag: ``(B, K, M)``. A user's path at the delay ``d`` looks like one of the ``rival`` at ``d + lag``.
            Combs, cover codes and cyclic shifts all have such aliases. The first is the path itself.
        width: ``(B, K, 1)``, the number of neighbouring delays on which one path shows.
        overlap: ``(B, K, K)``, the squared coherence of two users' pilots at equal delays, in their least alike slot.
        follows: ``(B, T, K, L, L)``, whether a user's next pilots after the row's symbol are on the column's.
        gap: ``(B, K)``, the longest time between a user's consecutive pilot symbols on the same resource block.
            It is 1 for one burst of several symbols, and 2 for a longer run of them.
        pace: ``(B, K)``, the gap from which the Doppler spread starts. It is longer for dense pilots.
        combs: each user's subcarriers. Like the three before, they are to be made anew for other slots or users.
    """

    distance: Tensor
    surprise: Tensor
    ambiguity: Tensor
    rival: Tensor
    lag: Tensor
    width: Tensor
    overlap: Tensor
    follows: Tensor
    gap: Tensor
    pace: Tensor
    combs: Combs

    def territory(self, centre: Tensor, span: float = math.inf) -> tuple[Tensor, Tensor]:
        """Deal the delays to users whose paths lie around the delays ``centre`` ``(B, K)``.

        Returns:
            Whether a path at each delay ``(B, K, D)`` is the most probable among its aliases, and whether it is left
            to a port that the grid does not list. That takes the delays around a quarter of a symbol on a comb, if
            they lie past the ``span`` of all users.
        """
        count, usual = len(self.distance), self.surprise
        start = (self.lag - centre.gather(1, self.rival.flatten(1)).view(self.lag.shape)) % count
        # So far out, an early path is as probable as a late one.
        surprise = rolled(torch.where(usual > span, span + self.distance.abs(), usual), start)
        least = surprise.amin(2)
        if span == math.inf:
            return surprise[:, :, 0] == least, torch.zeros_like(least, dtype=torch.bool)
        unlisted = rolled(usual.roll(count // 4), start).amin(2) < UNLISTED
        nobodys = (least > span) & unlisted & self.lag.any(-1, keepdim=True)
        return (surprise[:, :, 0] == least) & ~nobodys, nobodys

    def of_first(self, users: int) -> "Plan":
        """The plan of the first ``users`` alone."""
        ambiguity, rival, lag, width, overlap = (x[:, :users] for x in self[2:7])
        gone = rival >= users
        rival, lag = torch.where(gone, rival[..., :1], rival), lag * ~gone
        return self._replace(ambiguity=ambiguity, rival=rival, lag=lag, width=width, overlap=overlap[..., :users])


def rolled(values: Tensor, start: Tensor) -> Tensor:
    """The periodic ``values`` ``(D,)`` from each index ``start`` ``(...)`` on, as ``(..., D)``."""
    return torch.cat([values, values]).unfold(0, len(values), 1)[start]


def stride(subcarriers: int) -> int:
    """Every this-many-th delay makes a grid twice as dense as the band resolves. It is a power of two."""
    return 2 ** max(0, math.ceil(math.log2(FEWEST_DELAYS / (2 * subcarriers))))


def delay_count(subcarriers: int) -> int:
    """``D``."""
    return 2 * subcarriers * stride(subcarriers)


def plan(observed: Observation, count: int, tuning: Tuning, burst: int = 2) -> Plan:
    """The `Plan` of the ``observed`` pilots, on ``count`` delays. A ``burst`` has up to so many symbols."""
    pilots = observed.sent.detach()
    users, power = pilots.shape[2], squared(pilots).flatten(-2)
    products = torch.einsum("btkfl,btjfl->btkjf", pilots.conj(), pilots)
    energy = power.sum(-1)
    sends = (energy > 0)[..., None]
    whole = ratio(squared(products.sum(-1)), energy[..., None] * energy[..., None, :])
    either, both = sends | sends.mT, sends & sends.mT
    overlap = whole.masked_fill(~either, 1).amin(1) * both.any(1)

    # This is the ambiguity function. Users are compared on the elements that they share, since a peak of one with a
    # wide allocation may be the signal of one with a narrow allocation.
    present = (power > 0).to(power.dtype)
    shared = present @ power.mT
    coherence = ratio(squared(torch.fft.fft(products, count)).sum(1), (shared * shared.mT).sum(1)[..., None])
    distance = torch.fft.fftfreq(count, tuning.decay, dtype=torch.float64, device=pilots.device)
    least = torch.where(coherence.amax(-1) > SURE_ALIAS, LIKELY_ALIAS, SURE_ALIAS)
    least.diagonal(0, 1, 2).fill_(SURE_ALIAS)
    peak = (coherence >= coherence.roll(1, -1)) & (coherence > coherence.roll(-1, -1)) & (distance.abs() > 1)
    aliased = (peak & (coherence > least[..., None])).flatten(2)
    found, place = aliased.byte().topk(int(aliased.sum(-1).max()))
    itself = torch.arange(users, device=place.device)[:, None] * count
    place = torch.where(pad(found, (1, 0)) > 0, pad(place, (1, 0)), itself)
    own = double(coherence.diagonal(0, 1, 2).mT)
    width = (own * (distance.abs() < tuning.span / 2)).sum(-1, keepdim=True).round().clamp(min=1)
    follows, gap = timing(observed)
    pace = gap
    if len(observed.symbols) > (burst := max(burst, users)):  # Cover codes in time take a symbol for each user.
        span = (follows * (observed.symbols - observed.symbols[:, None])).sum((3, 4)).amax(1)
        run = (gap == 1) & (span >= burst)
        gap = gap.masked_fill(run, 2)
        pace = torch.where(run | (span > MOST_GAPS * gap) & (gap > 1), gap.maximum(span / SLOT_GAPS), gap)
    surprise, combs = distance.maximum(-2 * distance), Combs.of(observed.sent)
    return Plan(distance, surprise, own, place // count, place % count, width, overlap, follows, gap, pace, combs)


def timing(observed: Observation) -> tuple[Tensor, Tensor]:
    """`Plan.follows` and `Plan.gap`."""
    blocks = fold(observed.energy.detach().mT).sum(-1)
    sends = blocks.any(-1)
    rank = sends.cumsum(-1)
    follows = sends[..., None] & sends[..., None, :] & (rank[..., None] + 1 == rank[..., None, :])
    # Pilots that have hopped to other resource blocks do not show how the channel changes.
    gaps = (follows & (blocks @ blocks.mT > 0)) * (observed.symbols - observed.symbols[:, None])
    return follows, gaps.amax((1, 3, 4))
