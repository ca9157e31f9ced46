"""The interference on the data symbols, from what is left once the users' soft symbols are cancelled."""

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.basics import double, identity, inverse_root, ratio, scale, trace, trace_of_product
from .equalizer import in_groups, with_rounding


def residual_moments(
    received: Tensor, channel: Tensor, mean: Tensor, variance: Tensor, used: Tensor
) -> tuple[Tensor, Tensor]:
    """``Σ E[(y - H x)(y - H x)ᴴ]`` ``(..., T, G, N, N)`` over the ``used`` elements of each group, and their number."""
    used = used[..., None, :, :]
    residual = (received - (channel * mean[..., None, :, :]).sum(-4)) * used
    parts = (residual[..., None, :, :, :], channel, (variance * used)[..., None, :, :], used[..., None, :, :])
    residual, channel, variance, used = (in_groups(x).transpose(-5, -4).flatten(-4, -2) for x in parts)
    moments = residual.mT @ residual.conj() + (channel * variance).mT @ channel.conj()
    return moments, used.sum(-2, keepdim=True).to(variance.dtype)


def _weights(gram: Tensor, gain: Tensor) -> Tensor:
    """The few ``w ≥ 0`` that minimise ``wᵀ gram w - 2 gain Σ w``, scaled down if they add up to more than 1.

    Each set of weights that may be free is solved for, and the best solution without a negative one is taken.
    """
    free = torch.tensor(list(product((0, 1), repeat=gram.shape[-1])), dtype=gram.dtype, device=gram.device)
    systems = with_rounding(gram.float())[..., None, :, :] * free[..., None] * free[:, None] + (1 - free).diag_embed()
    weights = torch.linalg.solve_ex(systems, (gain[..., None, None] * free)[..., None]).result[..., 0]
    best = (weights.sum(-1) * (weights >= 0).all(-1)).argmax(-1)
    weights = weights.take_along_dim(best[..., None, None], -2)[..., 0, :]
    return weights / weights.sum(-1, keepdim=True).clamp(min=1)


def _beside(x: Tensor) -> Tensor:
    padded = pad(x, (0, 0, 0, 0, 1, 1))
    return padded[..., :-2, :, :] + padded[..., 2:, :, :]


def shrunk(moments: Tensor, counts: Tensor, from_pilots: Tensor, last: Tensor) -> Tensor:
    """Each group's covariance ``(..., G, N, N)``: its sample covariance, shrunk toward several targets.

    These are the two groups beside it, the rest of the band, the pilots' estimate and white noise. The weights minimise
    the expected squared error, as Ledoit and Wolf's do for one target. That error is whitened by the ``last`` estimate,
    so a weak direction counts as much as a strong one. A group with no samples keeps the pilots' estimate.
    """

    def mean(moments: Tensor, counts: Tensor) -> Tensor:
        return torch.where(counts > 0, ratio(moments, counts), from_pilots)

    sample = mean(moments, counts)
    # The last estimate may be singular or zero, as in a silent slot, while the targets are not.
    largest = trace(sample + from_pilots).amax(-1, keepdim=True)
    whitener = inverse_root(double(with_rounding(last, torch.where(largest > 0, largest, 1))))
    inverse = whitener.mH @ whitener
    size = trace_of_product(sample, inverse)
    rest = (x.sum(-3, keepdim=True) - x for x in (moments, counts))
    white = scale(size / trace(inverse), identity(sample)).to(sample.dtype)
    targets = torch.stack([mean(_beside(moments), _beside(counts)), mean(*rest), from_pilots.expand_as(sample), white])
    steps = (targets - sample) * (counts > 0)
    whitener = whitener.to(steps.dtype)
    whitened = double(torch.view_as_real(whitener @ steps @ whitener.mH)).flatten(-4).movedim(0, -2)
    weights = _weights(whitened @ whitened.mT, ratio(size.square(), counts[..., 0, 0]).sum(-1))
    return sample + scale(weights.movedim(-1, 0)[..., None].to(counts.dtype), steps).sum(0)
