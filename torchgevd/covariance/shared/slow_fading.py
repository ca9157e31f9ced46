"""Channels that last from block to block, and so show a fit fewer independent samples than it has blocks."""

import torch
from torch import Tensor

from ...core.notices import SURPRISE
from ...linalg.basics import (
    congruence,
    double,
    identity,
    inverse_root,
    ratio,
    reciprocal,
    squared,
    trace,
)
from ...linalg.gram import gram
from ...linalg.singular import RESOLUTION
from .observations import Observations


def _drift(series: Tensor, count: Tensor) -> Tensor:
    """The energy ``(...)`` of a linear trend in ``series`` ``(..., T, N)``, or 0 if chance explains it.

    ``count`` of the rows are not zero. By Hotelling's test, the share ``R²`` of a ramp that the ``N`` columns explain
    by chance has a beta distribution. ``surprise`` is the exponent of Chernoff's bound on its tail.
    """
    energies = squared(series).sum(-1, keepdim=True)
    sent = (energies[..., 0] > 0).double()
    time = sent * torch.arange(series.shape[-2], device=series.device)
    ramp = time - sent * ratio(time.sum(-1, keepdim=True), sent.sum(-1, keepdim=True))
    ramp = ratio(ramp, ramp.norm(dim=-1, keepdim=True)).to(series.dtype)[..., None]
    # The test takes only each row's direction, because noise that grows over time would otherwise pass for a trend.
    unit = series * reciprocal(energies.sqrt())
    sample = gram(unit[..., None])
    explained = squared(inverse_root(sample + RESOLUTION * identity(sample)) @ double(unit.mT @ ramp)).sum((-2, -1))
    free = count - 1  # The mean may have been taken out.
    usual = series.shape[-1] / free  # With no more rows than columns this is at least 1, and nothing is found.
    surprise = free * (usual * (usual / explained).log() + (1 - usual) * ((1 - usual) / (1 - explained)).log())
    energy = (squared(series.mT @ ramp).sum((-2, -1)) - (energies * squared(ramp)).sum((-2, -1))).clamp(min=0)
    return torch.where((explained > usual) & (surprise > SURPRISE), energy, 0)


@torch.no_grad()
def independent_blocks(observations: Observations, own: Tensor) -> Tensor:
    """How many independent blocks would show each user's channel as well, ``(..., K)``, given its fit ``own``.

    That is ``T / Σ |ρ(τ)|²`` over all lags, for the channel's correlation ``ρ`` over time. It is rounded up, and so has
    no gradient. It is ``T`` unless the lagged products are significant in a portmanteau test, or the slots drift.

    Reference:
        G. V. Bayley and J. M. Hammersley, "The 'effective' number of independent observations in an autocorrelated
        time series", 1946.
    """
    model, statistics = observations.model, observations.statistics
    blocks, whitener = model.blocks, inverse_root(statistics.total)
    # Once they are white, the slots are of similar size, and single precision is enough for a count.
    white = (model.slots.flatten(-3, -2) @ whitener.mT).to(torch.complex64).view(model.slots.shape)
    slots = blocks.of_users(white)
    # All other senders reach every slot alike on average, so subtracting the other slots' mean leaves them white.
    others = (white.sum(-2, keepdim=True) - slots) / (blocks.pilots - 1)
    weight = (blocks.pilot_index >= 0) * model.relative_power().rsqrt()
    series = ((slots - others) * weight[..., None].float()).transpose(-3, -2).contiguous()
    # The autocorrelation at all lags comes from the zero-padded power spectrum. `lagged` is its energy off lag 0.
    spectrum = squared(torch.fft.fft(series, 2 * len(blocks), dim=-2)).sum(-1)
    lagged = 2 * squared(torch.fft.ifft(spectrum)[..., 1 : len(blocks)]).sum(-1)
    # Independent blocks give the sum of the squared products of all pairs, with a relative spread of about 1/√T.
    chance = squared(series.mT @ series.conj()).sum((-2, -1)) - squared(series).sum(-1).square().sum(-1)
    count = observations.samples
    significant = (lagged - chance) * count.sqrt() > SURPRISE * chance
    # A user who barely moves shows in a trend long before it does in all lags. The trend's share of the user's power
    # then stands for the correlation at every lag.
    lasting = torch.where(significant, lagged - chance, count * _drift(series, count).square())
    excess = ratio(lasting, (count * trace(congruence(whitener[..., None, :, :], own))).square())
    return torch.minimum((count / (1 + excess)).ceil(), count)


def unseen_share(own: Tensor, independent: Tensor, samples: Tensor) -> Tensor:
    """How far ``(..., K)`` to shrink ``own`` for having come from ``independent`` blocks and not ``samples``.

    A sample covariance of ``n`` vectors, with the effective rank ``r = tr²θ / tr θ²``, has the least squared error
    with a white share of about ``r/n``. One sample shows the direction of a channel of rank one, such as a line of
    sight, so ``r - 1`` is used.

    Reference:
        O. Ledoit and M. Wolf, "A well-conditioned estimator for large-dimensional covariance matrices", 2004.
    """
    rank = ratio(trace(own).square(), squared(own).sum((-2, -1)))
    return ((rank - 1) * (1 / independent - 1 / samples)).clamp(0, 1)
