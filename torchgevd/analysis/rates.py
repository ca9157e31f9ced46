"""Receive combiners, and the uplink rates that they give."""

import torch
from torch import Tensor

from .._stored import Stored
from ..core.arguments import check_type
from ..core.tracing import Module
from ..filters.mmse import mean_interference
from ..linalg.basics import (
    cholesky,
    concatenate,
    hermitian,
    identity,
    inverse,
    ratio,
    scale,
    solve_factored,
    squared,
    trace,
)
from ..linalg.checks import finite
from ..linalg.definite import Definite
from ..linalg.first_order import recomputed
from ..linalg.parts import part_size
from ..model import paper
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.gains import error_covariance
from ..model.sample import Sample
from ..model.slots import SlotModel

# Each part of the blocks repeats some work on the error covariances, so these parts are larger than usual.
ERROR_BUDGET = 2**23


def _channel(estimate: Tensor | Estimate) -> Tensor:
    return estimate.channel if isinstance(estimate, Estimate) else estimate


def _checked(name: str, vectors: Tensor, blocks: Blocks) -> Tensor:
    check_type("blocks", blocks, Blocks)
    needed = (len(blocks), blocks.users, blocks.antennas)
    if vectors.shape[-3:] != needed:
        raise ValueError(f"{name} has shape {tuple(vectors.shape)}; it needs (..., T, K, N) = (..., {str(needed)[1:]}.")
    return finite(name, vectors).to(torch.complex128)


def at_data_power(blocks: Blocks, estimate: Tensor) -> Tensor:
    """The estimated channels times the amplitudes of the data, ``Ĝ = √p ĥ`` ``(..., T, K, N)``."""
    return _checked("estimate", estimate, blocks) * blocks.powers()[1].sqrt()[..., None]


def disturbance_covariance(background: Tensor, power: Tensor, estimate: Estimate) -> Tensor:
    """The background plus the estimation errors, ``Z = B + Σ p E`` ``(..., T or 1, N, N)``.

    ``power`` ``(..., T or 1, K)`` is that of the data.
    """
    return background[..., None, :, :] + estimate.summed_error(power)


def with_residual(rest: Tensor, gains: Tensor, data: Tensor, symbols: Tensor) -> Tensor:
    """The sample covariance of each block's residual ``data - Ĝ symbols``, shrunk toward ``rest``.

    The prior ``rest`` counts as ``N`` samples.
    """
    antennas, length = data.shape[-2:]
    residual = data - gains.mT @ symbols.to(gains.dtype)
    return (antennas * rest + residual @ residual.mH) / (antennas + length)


def mmse_vectors(gains: Tensor, rest: Tensor, users: int | None = None) -> Tensor:
    """``(Ĝ Ĝᴴ + Z)⁻¹ Ĝ`` for the first ``users``, from ``K`` or ``N`` equations, whichever are fewer."""
    if gains.shape[-2] > gains.shape[-1]:
        # With the users in rows, Ĝ Ĝᴴ is the transpose of this product, which BLAS forms with no conjugated copy.
        return solve_factored(cholesky((gains.mH @ gains + rest.mT).mT), gains[..., :users, :].mT).mT
    if rest.shape[-3] == 1:
        matched = (gains.flatten(-3, -2) @ inverse(rest[..., 0, :, :]).mT).unflatten(-2, gains.shape[-3:-1])
        return _suppressing(gains, matched)[..., :users, :]
    return _suppressing(gains, Definite(rest).solve(gains.expand(*rest.shape[:-2], -1, -1)))[..., :users, :]


def _suppressing(gains: Tensor, matched: Tensor) -> Tensor:
    """``(Ĝ Ĝᴴ + Z)⁻¹ Ĝ`` from ``Ĝ`` and ``matched = Z⁻¹ Ĝ``, by a ``K×K`` system in each block."""
    overlap = hermitian(matched @ gains.mH)
    return torch.cholesky_solve(matched, cholesky(overlap + identity(overlap)))


class MRCombiner(Module):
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


class RZFCombiner(Stored, Module):
    """Regularised zero forcing: ``V = Ĝ (Ĝᴴ Ĝ + tr(B)/N · I)⁻¹``, with ``Ĝ = √p ĥ`` at the power of the data.

    Args:
        regularization: stands in for ``tr(B)/N``. The book takes the variance of the noise.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*, receive combining.

    Example:
        >>> estimate = tg.ImprovedMMSEFilter()(test.blocks, scenario.covariances)
        >>> tg.RZFCombiner()(test.blocks, scenario.covariances, estimate).shape
        torch.Size([200, 4, 16])
    """

    def __init__(self, regularization: float | None = None) -> None:
        super().__init__()
        if regularization is not None and not regularization > 0:
            raise ValueError(f"regularization is {regularization}; it needs a positive number, or None.")
        self.regularization = regularization

    def forward(self, blocks: Blocks, covariances: Covariances, estimate: Tensor | Estimate) -> Tensor:
        model, covariances = SlotModel.of(blocks, covariances)
        level = trace(model.terms(covariances)[1]) / blocks.antennas
        level = level if self.regularization is None else torch.full_like(level, self.regularization)
        gains = at_data_power(blocks, _channel(estimate))
        return _suppressing(gains, gains / level[..., None, None, None]).to(_channel(estimate).dtype)


class MMSECombiner(Stored, Module):
    """``V = (Ĝ Ĝᴴ + B + Σ p E)⁻¹ Ĝ``, with ``Ĝ = √p ĥ`` at the power of the data, and its error covariance ``E``.

    Given an `Estimate`, ``E`` is the error that it states for each block. A bare tensor does not say which filter
    made it, and gets the mean error of `MMSEFilter`. This is single-cell MMSE if the blocks name the cell's own users,
    and multi-cell MMSE if they name those of other cells too.

    Args:
        residual: whether to average ``B + Σ p E`` with the covariance of each block's data after the estimate's
            ``symbols`` are subtracted. That residual shows the channels of other cells, whose pilots are not known.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*, MMSE combining.

    Example:
        >>> estimate = tg.ImprovedMMSEFilter().posterior(test.blocks, scenario.covariances)
        >>> tg.MMSECombiner()(test.blocks, scenario.covariances, estimate).shape
        torch.Size([200, 4, 16])
    """

    def __init__(self, residual: bool = False) -> None:
        super().__init__()
        self.residual = residual

    def forward(self, blocks: Blocks, covariances: Covariances, estimate: Tensor | Estimate) -> Tensor:
        model, covariances = SlotModel.of(blocks, covariances)
        own, background = model.terms(covariances, semidefinite=True)
        gains, power = at_data_power(blocks, _channel(estimate)), blocks.powers()[1]
        if not isinstance(estimate, Estimate) or not len(blocks):
            rest = mean_interference(model, Covariances(own / _pilot_energy(model), background))
            error = error_covariance(paper.mmse_gain(own, own + rest), own, rest) / _pilot_energy(model)
            mean_power = power.sum(-2) / max(1, power.shape[-2])
            matched = gains @ inverse(background + scale(mean_power, error).sum(-3)).mT[..., None, :, :]
            return _suppressing(gains, matched).to(_channel(estimate).dtype)

        def of_span(at: slice) -> Tensor:
            part = estimate[at]
            rest = disturbance_covariance(background, blocks[at].powers()[1], part)
            if self.residual and part.symbols is not None and blocks.data is not None:
                rest = with_residual(rest, gains[..., at, :, :], blocks.data[..., at, :, :], part.symbols)
            return mmse_vectors(gains[..., at, :, :], rest)

        constant = estimate.has_constant_error and power.shape[-2] == 1
        step = part_size((background if constant else own).numel(), own.device, ERROR_BUDGET)
        parts = (recomputed(of_span, slice(start, start + step)) for start in range(0, len(blocks), step))
        return concatenate(parts, len(blocks), dim=-3, dtype=estimate.channel.dtype)


def _pilot_energy(model: SlotModel) -> Tensor:
    """``P p``, which turns a user's covariance into its term in a despread pilot."""
    return model.blocks.pilots * model.power[..., None, None]


def equalized(combiner: Tensor, blocks: Blocks, estimate: Tensor | Estimate) -> Tensor:
    """The symbols ``vᴴ y / vᴴĝ`` ``(..., T, K, U)`` behind a ``combiner``, at the gain that the estimate predicts."""
    assert blocks.data is not None
    gain = (combiner.conj() * at_data_power(blocks, _channel(estimate))).sum(-1, keepdim=True)
    return (combiner.conj() * ratio(gain.conj(), squared(gain))).to(blocks.data.dtype) @ blocks.data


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
