"""The search for each user's constellation and frequency offset, in the table of its signatures.

A signature that stands ``z`` standard deviations above chance has the log-odds ``z² / 2``. Those of the fourth power
and of a lattice add up. The offset is free if the user has one burst of pilots, and else one of their aliases.
"""

import math
from itertools import starmap
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from . import qam
from .equalized import Bursts, Equalized

# Offsets are in radians a symbol. The usual one is the rms value within the 0.1 ppm that TS 38.101 allows a handset, at
# 3.5 GHz and 30 kHz. A quarter turn leaves a QAM as it is, which bounds the search at 3.5 kHz.
USUAL_OFFSET, LARGEST_OFFSET = 0.05, math.pi / 4
RARE = 0.01  # A large offset is this many times as likely as a small one.
STILL = 3.0  # No offset at all is as likely as all within this many times `USUAL_OFFSET`.
CHOSEN = math.log(0.02)  # These are a constellation's log-odds before the data, since its contrast is fitted too.
LEAST_ODDS = 3.0  # A QAM is found from these log-odds on. Gaussian data are then turned in under one slot in 1,000.
ALIKE = 0.9  # An alias leaves this correlation of the pilots' phases, or more.
DOUBT = 0.1  # Other aliases enter the stated error from this probability on. Rarer ones would spoil it for all slots.
STEPS, MOST_STEPS = 12, 1024  # So many offsets are tried on either side, for each symbol of the grid and at most.
AT_ONCE = 512  # The symbols of so many users and slots are searched together. Each takes about 30 kB.


class Guess(NamedTuple):
    """What the search has found, each ``(B, K, 1)``.

    Attributes:
        odds, found: the log-odds that the data are a QAM, and whether those suffice.
        offset: its frequency offset, beyond what the pilots gave.
        scale: the one of `qam.scales` that suits it.
        doubt: the probability that another alias is the right one.
    """

    odds: Tensor
    found: Tensor
    offset: Tensor
    scale: Tensor
    doubt: Tensor


def _candidates(bursts: Bursts, turn: Tensor) -> tuple[Tensor, Tensor]:
    """The offsets ``(B, K, O)`` and their log-probabilities, where the pilots gave the offset ``turn``."""
    half = min(STEPS * bursts.lag.shape[-1], MOST_STEPS)
    step = (2 * math.pi / bursts.span).masked_fill(bursts.single, LARGEST_OFFSET / half)
    offsets = step * torch.arange(-half, half + 1, device=step.device)
    whole = (offsets + turn).square()
    weight = ((whole / (-2 * USUAL_OFFSET**2)).exp() + RARE) * (whole <= LARGEST_OFFSET**2)
    if not bursts.single.all():
        sends = bursts.sends.double()[..., None, :]
        alike = (sends @ (bursts.lag[..., None] * offsets[..., None, :]).cos())[..., 0, :] >= ALIKE * sends.sum(-1)
        weight *= alike | bursts.single
    weight[..., half, None] += bursts.single * (2 * STILL * USUAL_OFFSET * half / LARGEST_OFFSET) + RARE**3
    return offsets, weight.log().log_softmax(-1)


@torch.no_grad()
def search(data: Equalized, powers: qam.FourthPowers, bursts: Bursts) -> Guess:
    """The most probable constellation and offset of each user."""
    size, slots = max(1, AT_ONCE // bursts.lag[0].numel()), len(bursts.lag)
    if slots > size:
        pieces = [
            [tree_map(itemgetter(slice(at, at + size)), x) for x in (data, powers, bursts)]
            for at in range(0, slots, size)
        ]
        return Guess(*map(torch.cat, zip(*starmap(search, pieces), strict=True)))
    scales = qam.scales(data, bursts)
    table, (offsets, prior) = qam.table(data, powers, scales), _candidates(bursts, data.turn)
    phases = (bursts.lag * (2 * qam.PHASES / math.pi))[..., None] * offsets[..., None, :]
    places = (phases.round().long() % qam.PHASES)[:, :, None].expand(*table.shape[:-1], -1)
    sums = table.gather(-1, places).sum(-2)
    # The turn that makes BPSK square also changes the sign of its fourth power.
    lattice, fourth = sums[:, :, :-1], sums[:, :, -1:] * scales.sgn().pow(4).real[..., None]
    odds = (lattice.relu().square() + fourth.relu().square()) / 2 + (prior + CHOSEN)[:, :, None]
    each = odds.logsumexp(-2)
    total = each.logsumexp(-1, keepdim=True)
    found = total > LEAST_ODDS
    # Data that are more probably no QAM would decide between equally likely aliases by chance.
    sure, best = each.logaddexp(prior).where(total > 0, prior).softmax(-1).max(-1, keepdim=True)
    kind = odds.gather(-1, best[..., None].expand_as(odds[..., :1])).argmax(-2)
    doubt = (1 - sure).masked_fill(bursts.single | (sure > 1 - DOUBT), 0)
    return Guess(total, found, offsets.gather(-1, best) * (found | ~bursts.single), scales.gather(-1, kind), doubt)
