"""Estimates that stay near those of the pilots, and so cannot lock on to another sender."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.basics import identity, ratio, squared
from .decisions import inner, is_real, sign_decisions
from .prior import Prior
from .tuning import SeparationTuning
from .whitened import Whitened, coherence

# Neither Kalman step corrects an estimate's gain, or its mixing with other senders. So the stated error falls by only
# these shares of the two steps' pilot counts.
STATED = (0.05, 0.25)


class Anchored(NamedTuple):
    """The result of `anchored`.

    Attributes:
        channel: each user's estimate ``(..., T, K, 1, N)``.
        pilots: the number of further pilots that would lower the error as much, ``(..., T, K, 1, 1)``.
        distinct: 1 if the user's pilot estimate is unlike all others, and 0 if it equals one, ``(..., T, K, 1, 1)``.
    """

    channel: Tensor
    pilots: Tensor
    distinct: Tensor


def independence(output: Tensor, error: Tensor, tuning: SeparationTuning) -> Tensor:
    """From 1 if a user's symbols are independent of the others', to 0 if they are the same, ``(..., T, K, 1, 1)``.

    The ``output`` comes from combiners that use the pilots alone. Its correlation between users is compared with
    the one that its ``error`` covariance predicts.
    """
    predicted, measured = coherence(identity(error) - error), coherence(output @ output.mH)
    excess = (measured - predicted - tuning.same_coherence - 1 / output.shape[-1]).clamp(min=0).sum(-1)
    # If some users share a payload, the rest may do so too, where their own outputs are too weak to show it.
    return (-(excess + excess.mean(-1, keepdim=True)) * output.shape[-1] ** 0.5).exp()[..., None, None]


def anchored(
    prior: Prior,
    block: Whitened,
    from_pilots: Tensor,
    linear_symbols: Tensor,
    reliability: Tensor,
    name: str,
    rounds: int,
    tuning: SeparationTuning,
) -> Anchored:
    """One Kalman step with the combiners' outputs as symbols, and then one after ``rounds`` of decisions.

    Args:
        from_pilots: the estimates from the pilots, ``(..., T, K, N)``.
        linear_symbols: linear estimates of the symbols ``(..., T, K, U)``, to cancel the cell's other users with.
        reliability: how far the data count, which is their `independence`.
        name: of the constellation.
    """
    length, start = block.data.shape[-1], from_pilots[..., None, :]

    def innovation(estimate: Tensor, symbols: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """The channels that ``symbols`` give minus ``estimate``, after fitting their complex gain; and its square."""
        leaks = symbols.conj().to(linear_symbols.dtype) @ linear_symbols.mT
        observed = block.coloured(block.matched(symbols)) - (leaks * (1 - identity(leaks))) @ from_pilots
        observed = prior.modes(observed[..., None, :] / length)
        probe = prior.rejected(estimate, count)
        gain = ratio((probe.conj() * observed).sum(-1, keepdim=True), inner(probe, estimate))
        return observed * ratio(gain.conj(), squared(gain)) - estimate, squared(gain)

    # This pulls the estimates into the space that the block's channels span.
    white, linear_count = block.white(from_pilots), torch.full_like(reliability, tuning.linear_worth * length)
    step, _ = innovation(prior.modes(start), block.output(white), linear_count)
    count = reliability * prior.consistent_count(step, linear_count)
    linear = start + prior.update(step, count)

    # Users with similar estimates would decide on each other's symbols, so their decisions count less.
    distinct = (2 - coherence(white.conj() @ white.mT).sum(-1)).clamp(0, 1)[..., None, None]
    modes, estimate, decided_count = prior.modes(linear), linear, 0 * count
    for _ in range(rounds * (name != "gaussian")):
        output = block.output(block.white(estimate[..., 0, :]))
        real = is_real(name, output)
        extrinsic, quality = sign_decisions(output, real, tuning.clean_quality).extrinsic(output)
        step, gain = innovation(modes, extrinsic, linear_count)
        quality = torch.minimum(quality[..., None], ratio(gain * length, inner(extrinsic, extrinsic)[..., None]))
        # Independent symbols have a squared correlation of 1/U, so chance alone seems to be worth one pilot.
        # A real symbol is one decision where a complex one is two, and so counts half.
        worth = distinct.square() * (quality * length - 1).clamp(min=0) / (1 + real[..., None].int())
        decided_count = reliability * prior.consistent_count(step, worth)
        estimate = linear + prior.update(step, decided_count)
    return Anchored(estimate, STATED[0] * count + STATED[1] * decided_count, distinct)
