"""Which source is which user's."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..linalg.basics import ratio, squared
from .prior import Prior
from .sources import Sources, shares_of

# `scripts/benchmark symbols-constants` measures what these constants are worth.
CANDIDATES = 3  # Each user weighs this many sources.
CLEAN, STEEP = 0.635, 20.0  # Symbols count as clean above this quality, with this slope of the log-odds.
VARIANCE = 0.2  # A source's share of a slot is 0 or 1, and is measured with this variance.
ABSENT = math.log(9)  # These are the log-odds against a sender being in a given slot, with ten pilots.
# The log of a channel's whitened energy is taken as Student's t, with this much more variance for a wrong covariance.
DEGREES, MISFIT = 4, 0.01
ODDS = 3.0  # These are the log-odds of a source that passes every test.
SWEEPS = 3  # Belief propagation takes this many steps.


class Candidates(NamedTuple):
    """The ``C`` sources that may be each user's.

    Attributes:
        source: their indices, ``(..., T, K, C)``.
        channel: their channels, turned by the power of ``i`` that the user's slot shows, ``(..., T, K, C, N)``.
        odds: of each against that of none of them, if the user were alone, ``(..., T, K, C)``.
    """

    source: Tensor
    channel: Tensor
    odds: Tensor


def chosen(rows: Tensor, source: Tensor) -> Tensor:
    """Each user's rows ``(..., T, K, C, n)`` out of those of all sources, ``(..., T, M, n)``."""
    index = source.flatten(-2)[..., None]
    return rows.gather(-2, index.expand(*index.shape[:-1], rows.shape[-1])).unflatten(-2, source.shape[-2:])


def candidates(prior: Prior, sources: Sources, first: Tensor, slots: Tensor) -> Candidates:
    """Weigh the sources for users with the pilot estimates ``first`` and the ``slots``, both ``(..., T, K, N)``.

    A user's source has clean symbols, is in the user's slot exactly once, and fits the user's covariance.
    """
    cleanness = STEEP * (sources.quality[..., 0] - CLEAN)
    share = shares_of(prior, slots, sources.channel, (-cleanness).exp())
    turn = torch.where(share.real.abs() > share.imag.abs(), share.real.sign() + 0j, 1j * share.imag.sign()).detach()
    miss = squared(share - turn) / VARIANCE
    # A share near 1 has to beat a share of 0, and one far above 1 is unlikely too.
    score = logsigmoid(squared(share) / VARIANCE - miss - ABSENT) - miss / 8 + logsigmoid(cleanness)[..., None, :]
    with torch.no_grad():
        alike = ratio(squared(first.conj() @ sources.channel.mT), squared(sources.channel).sum(-1)[..., None, :])
        source = (alike.log() + score / 4).topk(min(CANDIDATES, score.shape[-1])).indices
    turn = turn.gather(-1, source)
    channel = chosen(sources.channel, source) * turn[..., None]
    misfit, spread = prior.misfit(channel)
    fit = -(DEGREES + 1) / 2 * (misfit.square() / (spread + MISFIT) / DEGREES).log1p()[..., 0]
    return Candidates(source, channel, (score.gather(-1, source) + fit + ODDS).exp())


def chances(source: Tensor, odds: Tensor, sources: int) -> Tensor:
    """The chance ``(..., T, K, 1 + C)`` of none of the candidates and of each, if no two users have the same.

    Reference:
        J. Williams and R. Lau, "Approximate evaluation of marginal association probabilities with belief
        propagation", 2014.
    """
    table = odds.new_zeros(*odds.shape[:-1], sources).scatter(-1, source, odds)
    free = torch.ones_like(table)
    for _ in range(SWEEPS):
        wanted = table * free
        claim = table / (1 + wanted.sum(-1, keepdim=True) - wanted)
        free = 1 / (1 + claim.sum(-2, keepdim=True) - claim)
    odds = torch.cat([torch.ones_like(odds[..., :1]), odds * free.gather(-1, source)], dim=-1)
    return odds / odds.sum(-1, keepdim=True)
