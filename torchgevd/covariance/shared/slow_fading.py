"""Channels that last from block to block, and so show a fit fewer independent samples than it has blocks."""

import torch
from torch import Tensor

from ...core.notices import SURPRISE
from ...linalg.basics import congruence, inverse_root, isotropic, ratio, scale, squared, trace
from .observations import Observations


@torch.no_grad()
def independent_blocks(observations: Observations, own: Tensor) -> Tensor:
    """How many independent blocks would show each user's channel as well, ``(..., K)``, given its fit ``own``.

    That is ``T / Σ |ρ(τ)|²`` over all lags, for the channel's correlation ``ρ`` over time. It is rounded up, and so has
    no gradient. It is ``T`` unless the lagged products are significant in a portmanteau test.

    Reference:
        G. V. Bayley and J. M. Hammersley, "The 'effective' number of independent observations in an autocorrelated
        time series", 1946.
    """
    model, statistics = observations.model, observations.statistics
    blocks, whitener = model.blocks, inverse_root(statistics.total)[..., None, :, :]
    slots = blocks.of_users(model.slots)
    # All other senders reach every slot alike on average, so subtracting the other slots' mean leaves them white.
    others = (model.slots.sum(-2, keepdim=True) - slots) / (blocks.pilots - 1)
    weight = (blocks.pilot_index >= 0) * model.relative_power().rsqrt()
    series = ((slots - others) * weight[..., None]).transpose(-3, -2) @ whitener.mT
    spectrum = squared(torch.fft.fft(series, 2 * len(blocks), dim=-2)).sum(-1)
    lagged = 2 * squared(torch.fft.ifft(spectrum)[..., 1 : len(blocks)]).sum(-1)
    # Independent blocks give the sum of the squared products of all pairs, with a relative spread of about 1/√T.
    chance = squared(series.mT @ series.conj()).sum((-2, -1)) - squared(series).sum(-1).square().sum(-1)
    count = observations.samples
    excess = ratio(lagged - chance, (count * trace(congruence(whitener, own))).square())
    significant = (lagged - chance) * count.sqrt() > SURPRISE * chance
    return torch.where(significant, torch.minimum((count / (1 + excess)).ceil(), count), count)


def widened(own: Tensor, independent: Tensor, samples: Tensor) -> Tensor:
    """``own``, shrunk toward a white covariance for having come from ``independent`` blocks and not ``samples``.

    A sample covariance of ``n`` vectors, with the effective rank ``r = tr²θ / tr θ²``, has the least squared error
    with a white share of about ``r/n``. One sample shows the direction of a channel of rank one, such as a line of
    sight, so ``r - 1`` is used.

    Reference:
        O. Ledoit and M. Wolf, "A well-conditioned estimator for large-dimensional covariance matrices", 2004.
    """
    rank = ratio(trace(own).square(), squared(own).sum((-2, -1)))
    return own + scale(((rank - 1) * (1 / independent - 1 / samples)).clamp(0, 1), isotropic(own) - own)
