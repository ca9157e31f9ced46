"""Receive combiners, and the uplink rates that they give."""

import torch
from torch import Tensor, nn

from .blocks import Blocks
from .covariances import Covariances
from .filters.model import SlotModel, sum_of_others
from .linalg.basics import cholesky, hermitian, identity, inverse, ratio, squared, trace
from .linalg.checks import finite
from .sample import Sample
from .tensors import check_type


def _checked(name: str, vectors: Tensor, blocks: Blocks) -> Tensor:
    check_type("blocks", blocks, Blocks)
    needed = (len(blocks), blocks.users, blocks.antennas)
    if vectors.shape[-3:] != needed:
        raise ValueError(f"{name} has shape {tuple(vectors.shape)}; it needs (..., T, K, N) = (..., {str(needed)[1:]}.")
    return finite(name, vectors).to(torch.complex128)


def _suppressing(blocks: Blocks, estimate: Tensor, precision: Tensor) -> Tensor:
    """``(Ĝ Ĝᴴ + Z)⁻¹ Ĝ`` for ``Ĝ = √p ĥ`` and ``precision = Z⁻¹``, by a ``K×K`` system in each block."""
    gains = _checked("estimate", estimate, blocks) * blocks.power.sqrt()[..., None, :, None]
    matched = (gains.flatten(-3, -2) @ precision.mT).unflatten(-2, gains.shape[-3:-1])
    overlap = hermitian(matched @ gains.mH)
    return torch.cholesky_solve(matched, cholesky(overlap + identity(overlap))).to(estimate.dtype)


class MRCombiner(nn.Module):
    """Maximum ratio: ``v = ĥ``.

    ``(Blocks, Covariances, estimate (..., T, K, N)) -> (..., T, K, N)``, like the other combiners.
    """

    def forward(self, blocks: Blocks, covariances: Covariances | None, estimate: Tensor) -> Tensor:
        return _checked("estimate", estimate, blocks).to(estimate.dtype)


class RZFCombiner(nn.Module):
    """Regularised zero forcing: ``V = Ĝ (Ĝᴴ Ĝ + tr(B)/N · I)⁻¹``, with ``Ĝ = √p ĥ``."""

    def forward(self, blocks: Blocks, covariances: Covariances, estimate: Tensor) -> Tensor:
        background = SlotModel.of(blocks, covariances).regular_background()
        return _suppressing(
            blocks, estimate, identity(background) * (blocks.antennas / trace(background))[..., None, None]
        )


class MMSECombiner(nn.Module):
    """``V = (Ĝ Ĝᴴ + B + Σ p E)⁻¹ Ĝ``, with ``Ĝ = √p ĥ`` and the error covariance ``E`` of `MMSEFilter`."""

    def forward(self, blocks: Blocks, covariances: Covariances, estimate: Tensor) -> Tensor:
        model = SlotModel.of(blocks, covariances)
        own, background = model.semidefinite_own(), model.regular_background()
        rest = background[..., None, :, :] + sum_of_others(own) / blocks.pilots
        error = hermitian(own @ inverse(own + rest) @ rest).sum(-3) / blocks.pilots
        return _suppressing(blocks, estimate, inverse(background + error))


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
    """
    check_type("sample", sample, Sample)
    blocks = sample.blocks
    if blocks.data is None:
        raise ValueError("sample has no data samples, so every rate is zero; it needs data_samples above 0.")
    active = blocks.pilot_index >= 0
    count = active.sum(-2)
    vectors = _checked("combiner", combiner, blocks).conj() * active[..., None]
    own = vectors @ (sample.channel.to(torch.complex128) * (active * blocks.power.sqrt()[..., None, :])[..., None]).mT
    wanted = own.diagonal(dim1=-2, dim2=-1)
    mean = ratio(wanted.sum(-2), count)
    rows = vectors.flatten(-3, -2)
    noise = ((rows @ sample.noise) * rows.conj()).real.sum(-1).reshape(wanted.shape)
    rest = squared(own - torch.diag_embed(mean[..., None, :] * active)).sum(-1) + noise
    rest = rest + squared(vectors @ sample.interference.to(torch.complex128).mT).sum(-1)
    sinr = ratio(squared(mean), ratio(rest.sum(-2), count))
    share = blocks.data.shape[-1] / (blocks.data.shape[-1] + blocks.pilots) / len(blocks)
    return (share * count.double() * torch.log2(1 + sinr)).to(combiner.real.dtype)
