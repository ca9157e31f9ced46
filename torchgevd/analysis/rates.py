"""Receive combiners, and the uplink rates that they give."""

import torch
from torch import Tensor, nn

from ..filters.mmse import mean_interference
from ..linalg.basics import cholesky, concatenate, hermitian, identity, inverse, ratio, scale, squared, trace
from ..linalg.checks import finite
from ..linalg.definite import Definite
from ..linalg.first_order import recomputed
from ..model import paper
from ..model.arguments import check_type
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.gains import error_covariance
from ..model.sample import Sample
from ..model.slots import SlotModel

CHUNK = 2**23  # At most this many entries of the users' error covariances exist at a time.


def _channel(estimate: Tensor | Estimate) -> Tensor:
    return estimate.channel if isinstance(estimate, Estimate) else estimate


def _checked(name: str, vectors: Tensor, blocks: Blocks) -> Tensor:
    check_type("blocks", blocks, Blocks)
    needed = (len(blocks), blocks.users, blocks.antennas)
    if vectors.shape[-3:] != needed:
        raise ValueError(f"{name} has shape {tuple(vectors.shape)}; it needs (..., T, K, N) = (..., {str(needed)[1:]}.")
    return finite(name, vectors).to(torch.complex128)


def _at_data_power(blocks: Blocks, estimate: Tensor) -> Tensor:
    """``Ĝ = √p ĥ`` ``(..., T, K, N)``."""
    return _checked("estimate", estimate, blocks) * blocks.powers()[1].sqrt()[..., None]


def _suppressing(gains: Tensor, matched: Tensor) -> Tensor:
    """``(Ĝ Ĝᴴ + Z)⁻¹ Ĝ`` from ``Ĝ`` and ``matched = Z⁻¹ Ĝ``, by a ``K×K`` system in each block."""
    overlap = hermitian(matched @ gains.mH)
    return torch.cholesky_solve(matched, cholesky(overlap + identity(overlap)))


class MRCombiner(nn.Module):
    """Maximum ratio: ``v = ĥ``.

    ``(Blocks, Covariances, Estimate or its channel) -> (..., T, K, N)``, like the other combiners.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*, receive combining.

    Example:
        >>> torch.equal(tg.MRCombiner()(test.blocks, None, test.channel), test.channel)
        True
    """

    def forward(self, blocks: Blocks, covariances: Covariances | None, estimate: Tensor | Estimate) -> Tensor:
        return _checked("estimate", _channel(estimate), blocks).to(_channel(estimate).dtype)


class RZFCombiner(nn.Module):
    """Regularised zero forcing: ``V = Ĝ (Ĝᴴ Ĝ + tr(B)/N · I)⁻¹``, with ``Ĝ = √p ĥ`` at the power of the data.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*, receive combining.

    Example:
        >>> estimate = tg.ImprovedMMSEFilter()(test.blocks, scenario.covariances)
        >>> tg.RZFCombiner()(test.blocks, scenario.covariances, estimate).shape
        torch.Size([200, 4, 16])
    """

    def forward(self, blocks: Blocks, covariances: Covariances, estimate: Tensor | Estimate) -> Tensor:
        model, covariances = SlotModel.of(blocks, covariances)
        level = trace(model.terms(covariances)[1]) / blocks.antennas
        gains = _at_data_power(blocks, _channel(estimate))
        return _suppressing(gains, gains / level[..., None, None, None]).to(_channel(estimate).dtype)


class MMSECombiner(nn.Module):
    """``V = (Ĝ Ĝᴴ + B + Σ p E)⁻¹ Ĝ``, with ``Ĝ = √p ĥ`` at the power of the data, and its error covariance ``E``.

    Given an `Estimate`, ``E`` is the error that it states for each block. A bare tensor does not say which filter
    made it, and gets the mean error of `MMSEFilter`.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*, single-cell MMSE combining.

    Example:
        >>> estimate = tg.ImprovedMMSEFilter().posterior(test.blocks, scenario.covariances)
        >>> tg.MMSECombiner()(test.blocks, scenario.covariances, estimate).shape
        torch.Size([200, 4, 16])
    """

    def forward(self, blocks: Blocks, covariances: Covariances, estimate: Tensor | Estimate) -> Tensor:
        model, covariances = SlotModel.of(blocks, covariances)
        own, background = model.terms(covariances, semidefinite=True)
        gains, power = _at_data_power(blocks, _channel(estimate)), blocks.powers()[1]
        if isinstance(estimate, Estimate) and len(blocks):
            power = power.expand(blocks.pilot_index.shape)
            step = max(1, CHUNK // own.numel())
            spans = (slice(start, start + step) for start in range(0, len(blocks), step))
            parts = (
                recomputed(_matched, gains[..., at, :, :], power[..., at, :], background, estimate[at]) for at in spans
            )
            matched = concatenate(parts, len(blocks), dim=-3)
        else:
            rest = mean_interference(model, Covariances(own / _in_slot(model), background))
            error = error_covariance(paper.mmse_gain(own, own + rest), own, rest) / _in_slot(model)
            mean_power = power.sum(-2) / max(1, power.shape[-2])
            matched = gains @ inverse(background + scale(mean_power, error).sum(-3)).mT[..., None, :, :]
        return _suppressing(gains, matched).to(_channel(estimate).dtype)


def _in_slot(model: SlotModel) -> Tensor:
    return model.blocks.pilots * model.power[..., None, None]


def _matched(gains: Tensor, power: Tensor, background: Tensor, estimate: Estimate) -> Tensor:
    """``(B + Σ p E)⁻¹ Ĝ``, with each block's own error."""
    error = scale(power, estimate.to(torch.complex128).error_covariance()).sum(-3)
    rest = background[..., None, :, :] + error
    return Definite(rest).solve(gains.expand(*rest.shape[:-2], -1, -1))


def spectral_efficiency(combiner: Tensor, sample: Sample) -> Tensor:
    """Each user's uplink rate in bit/s/Hz by the use-and-then-forget bound, ``α U/(P + U) · log₂(1 + SINR)``.

        SINR = p |E[vᴴh]|² / (Σᵢ pᵢ E|vᴴhᵢ|² - p |E[vᴴh]|² + E[vᴴ noise v])

    The sum is over all users of all cells, and the means over the share ``α`` of blocks in which the user sends.
    The bound holds however wrong the estimates are, as long as ``v`` does not depend on the data symbols.

    Args:
        combiner: ``v`` ``(..., T, K, N)``.
        sample: the blocks that it was made for, with their true channels.

    Returns:
        ``(..., K)``.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*, the use-and-then-forget bound.

    Example:
        >>> estimate = tg.ChannelEstimator().posterior(train.blocks, test.blocks)
        >>> combiner = tg.MMSECombiner()(test.blocks, scenario.covariances, estimate)
        >>> bool(tg.spectral_efficiency(combiner, test).min() > 1)
        True
    """
    check_type("sample", sample, Sample)
    blocks = sample.blocks
    if blocks.data is None:
        raise ValueError("sample has no data samples, so every rate is zero; it needs data_samples above 0.")
    active = blocks.pilot_index >= 0
    count = active.sum(-2)
    vectors = _checked("combiner", combiner, blocks).conj() * active[..., None]
    own = vectors @ (sample.channel.to(torch.complex128) * (active * blocks.powers()[1].sqrt())[..., None]).mT
    wanted = own.diagonal(dim1=-2, dim2=-1)
    mean = ratio(wanted.sum(-2), count)
    rows = vectors.flatten(-3, -2)
    noise = ((rows @ sample.noise) * rows.conj()).real.sum(-1).reshape(wanted.shape)
    rest = squared(own - torch.diag_embed(mean[..., None, :] * active)).sum(-1) + noise
    rest = rest + squared(vectors @ sample.interference.to(torch.complex128).mT).sum(-1)
    sinr = ratio(squared(mean), ratio(rest.sum(-2), count))
    share = blocks.data.shape[-1] / (blocks.data.shape[-1] + blocks.pilots) / len(blocks)
    return (share * count.double() * torch.log2(1 + sinr)).to(combiner.real.dtype)
