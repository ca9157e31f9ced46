"""Assigning the separated sources to the cell's users."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..linalg.basics import ratio, squared
from .prior import Prior
from .sources import Sources, slot_coefficients
from .tuning import SeparationTuning

DEGREES = 4  # The log of a channel's whitened energy is modelled as Student's t, with these degrees of freedom.


class Candidates(NamedTuple):
    """The ``C`` sources that may be each user's.

    Attributes:
        source: their indices, ``(..., T, K, C)``.
        channel: their channels, with the 90° ambiguity resolved by the user's pilot, ``(..., T, K, C, N)``.
        odds: that each is the user's, against none of them, if there were no other users, ``(..., T, K, C)``.
    """

    source: Tensor
    channel: Tensor
    odds: Tensor


def chosen(rows: Tensor, source: Tensor) -> Tensor:
    """Each user's rows ``(..., T, K, C, n)`` out of those of all sources, ``(..., T, M, n)``."""
    index = source.flatten(-2)[..., None]
    return rows.gather(-2, index.expand(*index.shape[:-1], rows.shape[-1])).unflatten(-2, source.shape[-2:])


def candidates(
    prior: Prior, sources: Sources, from_pilots: Tensor, slots: Tensor, tuning: SeparationTuning
) -> Candidates:
    """Weigh the sources for users with the pilot estimates ``from_pilots`` and the ``slots``, both ``(..., T, K, N)``.

    A user's source has clean symbols, has a coefficient of 1 in the user's slot, and fits the user's covariance.
    """
    variance = tuning.coefficient_variance
    # A quality that is measured on U symbols is off by about 1/√U, and the logistic of 2x is near the normal law of x.
    cleanness = 2 * math.sqrt(prior.length) * (sources.quality[..., 0] - tuning.clean_quality)
    coefficient = slot_coefficients(prior, slots, sources.channel, (-cleanness).exp())
    real, imag = coefficient.real.detach(), coefficient.imag.detach()
    rotation = torch.where(real.abs() > imag.abs(), real.sign() + 0j, 1j * imag.sign())
    miss = squared(coefficient - rotation) / variance
    absent = math.log(prior.pilots - 1)  # These are the log-odds against a sender being in a given slot.
    # The first term tests a coefficient of 1 against one of 0. The second penalises one far from 1 either way.
    score = logsigmoid(squared(coefficient) / variance - miss - absent) - miss / 8 + logsigmoid(cleanness)[..., None, :]
    with torch.no_grad():
        energy = squared(sources.channel).sum(-1)[..., None, :]
        similarity = ratio(squared(from_pilots.conj() @ sources.channel.mT), energy)
        source = (similarity.log() + score / 4).topk(min(tuning.candidates, score.shape[-1])).indices
    rotation = rotation.gather(-1, source)
    channel = chosen(sources.channel, source) * rotation[..., None]
    log_energy, spread = prior.log_energy(channel)
    fit = -(DEGREES + 1) / 2 * ratio(log_energy.square(), DEGREES * spread).log1p()[..., 0]
    return Candidates(source, channel, (score.gather(-1, source) + fit + tuning.log_odds).exp())


def probabilities(source: Tensor, odds: Tensor, sources: int) -> Tensor:
    """The probability ``(..., T, K, 1 + C)`` of no candidate and of each, given that no two users have one source.

    Each sweep passes a conflict on by one user, and a user has only ``C`` sources to turn to.

    Reference:
        J. Williams and R. Lau, "Approximate evaluation of marginal association probabilities with belief
        propagation", 2014.
    """
    table = odds.new_zeros(*odds.shape[:-1], sources).scatter(-1, source, odds)
    free = torch.ones_like(table)
    for _ in range(source.shape[-1]):
        wanted = table * free
        claim = table / (1 + wanted.sum(-1, keepdim=True) - wanted)
        free = 1 / (1 + claim.sum(-2, keepdim=True) - claim)
    odds = torch.cat([torch.ones_like(odds[..., :1]), odds * free.gather(-1, source)], dim=-1)
    return odds / odds.sum(-1, keepdim=True)
