"""The strongest senders of a block, of any cell, separated by their symbols alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.basics import diagonal, hermitian, identity, inverse, ratio
from ..linalg.singular import TOLERANCE
from .decisions import CHANCE, Decisions, aligned, decide, inner, is_real, rough, unit_power
from .prior import Prior
from .whitened import Whitened, coherence

RIDGE = 0.05  # Sources that have found one sender make least squares singular, but for this share of its diagonal.
# Two sources are one if their symbols have this squared correlation, beyond twice what chance gives.
SAME = 0.1
SLIGHT = 1e-3  # This is a margin between shares, and the ridge of the last least squares.
# In a regression of a slot on the sources, this much information keeps the share of an empty source at zero.
PRESENCE = 0.1


class Sources(NamedTuple):
    """``M`` senders, each known up to a quarter turn.

    Attributes:
        channel: by least squares on the symbols, ``(..., T, M, N)``.
        quality: the symbols' squared correlation with those sent, or 0 for a repeated source, less what chance gives,
            ``(..., T, M, 1)``.
        pilots: the number of pilots that they are worth, ``(..., T, M, 1)``.
    """

    channel: Tensor
    quality: Tensor
    pilots: Tensor


def shares_of(prior: Prior, slots: Tensor, channels: Tensor, doubt: Tensor | float) -> Tensor:
    """The regression ``(..., T, K, M)`` of ``slots`` ``(..., T, K, N)`` on ``channels``.

    A channel is left out as far as its ``doubt`` ``(..., T, M)`` exceeds 1.
    """
    matched = prior.rest.filters(channels)
    overlap = hermitian(matched @ channels.mT)
    solved = inverse(overlap + torch.diag_embed(PRESENCE + diagonal(overlap) * doubt))
    return (solved @ (matched @ slots.mT)).mT


def _decided(block: Whitened, channels: Tensor, name: str, share: Tensor | None) -> Decisions:
    output = block.output(channels)
    real = is_real(name, output)
    return rough(aligned(output, real), real, share)


def separate(
    prior: Prior, block: Whitened, start: Tensor, slots: Tensor, used: Tensor, name: str, rounds: int
) -> Sources:
    """One source from each estimate ``start`` ``(..., T, K, N)``, and up to as many from what they leave of the slots.

    Of the ``slots`` ``(..., T, P, N)``, those that the cell ``used`` ``(..., T, P)`` come first, since their other
    senders can be taken for the cell's users. Then come the loudest.
    """
    symbols = _decided(block, block.white(start), name, None).symbols
    own, length = ratio(block.matched(symbols), inner(symbols, symbols)), symbols.shape[-1]
    found = block.coloured(own)
    others = block.white(slots - shares_of(prior, slots, found, TOLERANCE) @ found)
    energy = inner(others, others).detach()
    order = (energy / (1 + energy) + used[..., None]).topk(min(start.shape[-2], slots.shape[-2]), dim=-2).indices
    others = others.take_along_dim(order, -2)
    channels, share = torch.cat([own, others], dim=-2), None
    for _ in range(rounds + 1):
        symbols, share, _ = _decided(block, channels, name, share)
        symbols = unit_power(symbols)
        products = symbols @ symbols.mH / length
        channels = inverse(products + RIDGE * identity(products)).conj() @ block.matched(symbols)
    assert share is not None
    output = block.output(channels)
    output = aligned(output, is_real(name, output))
    decisions = decide(name, output, share)

    products = decisions.symbols @ decisions.symbols.mH
    place, share = torch.arange(products.shape[-1], device=products.device), decisions.share
    # Sources that found the same sender have nearly equal shares, so the later needs a margin to win. Among the users'
    # own sources, whose order means nothing, it only covers rounding.
    margin = SLIGHT * (place - start.shape[-2] + 1).clamp(min=0) + 16 * torch.finfo(share.dtype).eps * place.double()
    ranked = share - margin[:, None]
    better = ranked.mT > ranked
    alone = ~((coherence(products) > SAME + 2 / length) & better).any(-1, keepdim=True)
    quality = alone * decisions.novel(output)[1]
    eye = identity(products)
    solved = inverse(torch.where(alone & alone.mT, products, products * eye) + SLIGHT * length * eye)
    channel = block.coloured(solved.conj() @ block.matched(decisions.symbols))
    count = quality.clamp(max=1) / diagonal(solved)[..., None]
    return Sources(channel, quality.double() - CHANCE / length, count.double())
