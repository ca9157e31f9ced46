"""Square QAM with the labels of TS 38.211, 5.1, as soft symbols and LLRs ``ln P(1) / P(0)``.

The even bits set the real part and the odd bits the imaginary part, so all sums run over the levels of one axis.
What is known of a symbol ``x`` from the air is a likelihood ``exp(2 Re(x* matched) - precision |x|²)``.
"""

import math
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.arguments import one_of
from ...core.constellations import level_scale
from ...linalg.basics import squared

BITS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8, "gaussian": 0}


def checked_bits(name: object) -> int:
    """The bits in a symbol of the constellation ``name``, which may be written as in "QPSK" or "16-QAM"."""
    plain = str(name).lower().replace("-", "").replace("_", "")
    return BITS[one_of("constellation", plain if plain in BITS else name, BITS)]


@cache
def _table(bits: int) -> tuple[list[float], list[list[int]]]:
    """The levels of one axis, and for each of its bits the value of that bit at each level."""
    depth = bits // 2
    labels = [[level >> (depth - 1 - bit) & 1 for level in range(2**depth)] for bit in range(depth)]
    levels = [0] * 2**depth
    for power, label in enumerate(reversed(labels)):
        levels = [(1 - 2 * bit) * (2**power - inner) for bit, inner in zip(label, levels, strict=True)]
    return [level * level_scale(len(levels)) for level in levels], labels


def _by_axis(prior: Tensor, bits: int) -> Tensor:
    """LLRs ``(..., bits or more)`` as ``(bits / 2, ..., 2)``. They are kept finite, so that they can be subtracted."""
    certain = -math.log(torch.finfo(prior.dtype).tiny)
    return prior[..., :bits].clamp(-certain, certain).unflatten(-1, (-1, 2)).movedim(-2, 0)


def _log_weights(bits: int, matched: Tensor, precision: Tensor, prior: Tensor | None) -> tuple[Tensor, Tensor]:
    """The levels, and their log-posterior ``(levels, ..., 2)`` less a constant."""
    levels, labels = (precision.new_tensor(x)[(..., *[None] * (matched.ndim + 1))] for x in _table(bits))
    weights = levels * (2 * torch.view_as_real(matched) - levels * precision[..., None])
    if prior is not None:
        for label, llr in zip(labels, _by_axis(prior, bits), strict=True):
            weights = weights.addcmul(label, llr)
    return levels, weights


def moments(bits: int, matched: Tensor, precision: Tensor, prior: Tensor | None) -> tuple[Tensor, Tensor]:
    """The posterior mean and variance ``(...)`` of the symbols. Without bits they are Gaussian."""
    if not bits:
        return matched / (1 + precision), 1 / (1 + precision)
    levels, weights = _log_weights(bits, matched, precision, prior)
    chance = weights.softmax(0)
    mean = (chance * levels).sum(0)
    real, imaginary = (chance * (levels - mean).square()).sum(0).unbind(-1)
    return torch.view_as_complex(mean.contiguous()), real + imaginary


def evidence(bits: int, matched: Tensor, precision: Tensor) -> Tensor:
    """The logarithm of the likelihood's mean over the constellation, ``(...)``. That of a symbol 0 is 0."""
    if not bits:
        return squared(matched) / (1 + precision) - precision.log1p()
    return _log_weights(bits, matched, precision, None)[1].logsumexp(0).sum(-1) - bits * math.log(2)


def extrinsic(bits: int, matched: Tensor, precision: Tensor, prior: Tensor | None, width: int) -> Tensor:
    """Each bit's exact posterior LLR less its own prior, ``(..., width)``, with zeros after the ``bits``."""
    if not bits:
        return precision.new_zeros(*precision.shape, width)
    _, weights = _log_weights(bits, matched, precision, prior)
    order = torch.tensor(_table(bits)[1], device=weights.device).argsort(dim=-1, stable=True)
    zero, one = weights[order.unflatten(-1, (2, -1))].logsumexp(2).unbind(1)
    llr = one - zero if prior is None else one - zero - _by_axis(prior, bits)
    return pad(llr.movedim(0, -2).flatten(-2), (0, width - bits))
