"""The strongest senders of a block, of any cell, separated by their symbols alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.basics import diagonal, hermitian, identity, inverse, ratio
from ..linalg.singular import TOLERANCE
from .decisions import MARGIN, Decisions, aligned, decide, inner, is_real, sign_decisions, unit_power
from .prior import Prior
from .tuning import SeparationTuning
from .whitened import Whitened, coherence


class Sources(NamedTuple):
    """``M`` senders, each known up to a phase that is a multiple of 90°.

    Attributes:
        channel: by least squares on the symbols, ``(..., T, M, N)``.
        quality: the symbols' squared correlation with those sent, minus chance's ``1/U``, ``(..., T, M, 1)``.
            A duplicate of a better source has a correlation of 0.
        pilots: the number of pilots that they are worth, ``(..., T, M, 1)``.
    """

    channel: Tensor
    quality: Tensor
    pilots: Tensor


def slot_coefficients(prior: Prior, slots: Tensor, channels: Tensor, ridge: Tensor | float) -> Tensor:
    """The coefficients ``(..., T, K, M)`` in the regression of ``slots`` ``(..., T, K, N)`` on ``channels``.

    Each channel has its own ``ridge`` ``(..., T, M)``, relative to its energy. One far above 1 leaves it out.
    """
    matched = prior.rest.filters(channels)
    overlap = hermitian(matched @ channels.mT)
    # Coefficients of size 1, in a slot with 1/P of the data's noise, give the MMSE estimate a ridge of 1/P.
    solved = inverse(overlap + torch.diag_embed(1 / prior.pilots + diagonal(overlap) * ridge))
    return (solved @ (matched @ slots.mT)).mT


def _decided(block: Whitened, channels: Tensor, name: str, share: Tensor | float) -> Decisions:
    output = block.output(channels)
    real = is_real(name, output)
    return sign_decisions(aligned(output, real), real, share)


def separate(
    prior: Prior,
    block: Whitened,
    start: Tensor,
    slots: Tensor,
    used: Tensor,
    name: str,
    rounds: int,
    tuning: SeparationTuning,
) -> Sources:
    """Start a source from each estimate ``start`` ``(..., T, K, N)``, and up to ``K`` more from the slots' residuals.

    Of the ``slots`` ``(..., T, P, N)``, those that the cell ``used`` ``(..., T, P)`` come first, since their other
    senders can be taken for the cell's users. Then come the loudest.
    """
    symbols = _decided(block, block.white(start), name, tuning.clean_quality).symbols
    of_users, length = ratio(block.matched(symbols), inner(symbols, symbols)), symbols.shape[-1]
    found = block.coloured(of_users)
    others = block.white(slots - slot_coefficients(prior, slots, found, TOLERANCE) @ found)
    energy = inner(others, others).detach()
    order = (energy / (1 + energy) + used[..., None]).topk(min(start.shape[-2], slots.shape[-2]), dim=-2).indices
    others = others.take_along_dim(order, -2)
    channels = torch.cat([of_users, others], dim=-2)
    share = torch.full_like(channels.real[..., :1], tuning.clean_quality)
    for _ in range(rounds + 1):
        symbols, share, _ = _decided(block, channels, name, share)
        symbols = unit_power(symbols)
        products = symbols @ symbols.mH / length
        # Two sources may have found one sender. A prior that is worth one symbol keeps the least squares regular.
        channels = inverse(products + identity(products) / length).conj() @ block.matched(symbols)
    output = block.output(channels)
    output = aligned(output, is_real(name, output))
    decisions = decide(name, output, share, rounds + 1)

    products = decisions.symbols @ decisions.symbols.mH
    place, share = torch.arange(products.shape[-1], device=products.device), decisions.share
    # Of sources that found the same sender the best stays, or the first if only rounding tells them apart.
    ranked = share - 16 * torch.finfo(share.dtype).eps * place.double()[:, None]
    better = ranked.mT > ranked
    unique = ~((coherence(products) > tuning.same_coherence + 1 / length) & better).any(-1, keepdim=True)
    quality = unique * decisions.extrinsic(output)[1]
    eye = identity(products)
    solved = inverse(torch.where(unique & unique.mT, products, products * eye) + MARGIN * length * eye)
    channel = block.coloured(solved.conj() @ block.matched(decisions.symbols))
    count = quality.clamp(max=1) / diagonal(solved)[..., None]
    return Sources(channel, quality.double() - 1 / length, count.double())
