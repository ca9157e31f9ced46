"""Estimates that stay near those of the pilots, and so cannot lock on to another sender."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.basics import identity, ratio, squared
from .decisions import CHANCE, inner, is_real, rough
from .prior import Prior
from .whitened import Whitened, coherence

# A data sample counts as this share of a pilot where its combiner's output stands for the symbol, and where a
# perfect decision does. The second is below 1, since decisions share their errors with the noise that they average.
LINEAR, DECIDED = 0.2, 0.5
# Neither step mends the gain, or a mix with other senders, so the error falls as if by these shares of their counts.
STATED = (0.05, 0.5)
MARGIN = 0.25  # The errors of the pilots' estimates add up to about this to the squared correlation of two outputs.


class Anchored(NamedTuple):
    """For each user:

    Attributes:
        channel: the estimate ``(..., T, K, 1, N)``.
        pilots: the number of pilots that would lower its error as much, ``(..., T, K, 1, 1)``.
        distinct: from 1 down to 0, where its pilot estimate is that of another user too, ``(..., T, K, 1, 1)``.
    """

    channel: Tensor
    pilots: Tensor
    distinct: Tensor


def independence(output: Tensor, error: Tensor) -> Tensor:
    """From 1 where a user's symbols are its own, to 0 where others send the same, ``(..., T, K, 1, 1)``.

    The outputs of combiners that never saw the data are compared with the correlation that their ``error`` predicts.
    """
    predicted, seen = coherence(identity(error) - error), coherence(output @ output.mH)
    excess = (seen - predicted - MARGIN - CHANCE / output.shape[-1]).clamp(min=0).sum(-1)
    # If some users share a payload, the rest may do so too, where their own outputs are too weak to show it.
    return (-(excess + excess.mean(-1, keepdim=True)) * output.shape[-1] ** 0.5).exp()[..., None, None]


def anchored(
    prior: Prior, block: Whitened, first: Tensor, guess: Tensor, trust: Tensor, name: str, rounds: int
) -> Anchored:
    """One Kalman step with the combiners' outputs as symbols, and then one after ``rounds`` of decisions.

    ``guess`` ``(..., T, K, U)`` holds linear estimates of the symbols, with which the cell's other users are cancelled.
    """
    length, start = block.data.shape[-1], first[..., None, :]

    def change(estimate: Tensor, symbols: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """What ``symbols`` say of the channels less ``estimate``, once their unknown gain is fitted, and that gain."""
        leaks = symbols.conj().to(guess.dtype) @ guess.mT
        observed = block.coloured(block.matched(symbols)) - (leaks * (1 - identity(leaks))) @ first
        observed = prior.modes(observed[..., None, :] / length)
        probe = prior.kept(estimate, count)
        gain = ratio((probe.conj() * observed).sum(-1, keepdim=True), inner(probe, estimate))
        return observed * ratio(gain.conj(), squared(gain)) - estimate, squared(gain)

    # This pulls the estimates into the space that the block's channels span.
    white, usual = block.white(first), torch.full_like(trust, LINEAR * length)
    step, _ = change(prior.modes(start), block.output(white), usual)
    count = trust * prior.credible(step, usual)
    linear = start + prior.update(step, count)

    # Users whose estimates look alike would trade decisions, so those count less for them.
    distinct = (2 - coherence(white.conj() @ white.mT).sum(-1)).clamp(0, 1)[..., None, None]
    modes, estimate, more = prior.modes(linear), linear, 0 * count
    for _ in range(rounds * (name != "gaussian")):
        output = block.output(block.white(estimate[..., 0, :]))
        novel, quality = rough(output, is_real(name, output)).novel(output)
        step, gain = change(modes, novel, usual)
        quality = torch.minimum(quality[..., None], ratio(gain * length, inner(novel, novel)[..., None]))
        more = trust * prior.credible(step, DECIDED * distinct.square() * (quality * length - CHANCE).clamp(min=0))
        estimate = linear + prior.update(step, more)
    return Anchored(estimate, STATED[0] * count + STATED[1] * more, distinct)
