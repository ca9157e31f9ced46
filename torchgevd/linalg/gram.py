"""Sums of outer products, at half the usual cost."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .basics import concatenate, hermitian
from .parts import CACHE, part_size
from .precision import allows_single, is_in_range, norm

PROBE = 8  # This many samples for each row show a matrix's range.
LANES = 8  # The sum is split this many ways, since threads share a batch of products better than one thin product.


def _parts(samples: Tensor) -> tuple[Tensor, ...]:
    step = part_size(samples[..., :1, :, :].numel(), samples.device, CACHE)
    return samples.split(step - step % LANES if step > LANES else step, dim=-3)


def _summed(samples: Tensor, dtype: torch.dtype) -> Tensor:
    """`gram`, with products of the real ``dtype``."""
    batch, n = samples.shape[:-3], samples.shape[-2]
    lanes = max(1, LANES // batch.numel())
    # One of the two products is symmetric, so its upper right block is skipped. BLAS likes multiples of 24.
    cut = n // 48 * 24
    upper, lower, cross = (
        samples.new_zeros(lanes * batch.numel(), *shape, dtype=dtype) for shape in ((cut, cut), (n - cut, n), (n, n))
    )
    for piece in _parts(samples):
        used = math.gcd(lanes, piece.shape[-3])
        spread = piece.unflatten(-3, (used, piece.shape[-3] // used)).movedim(-4, 0).transpose(-3, -2)
        real, imag = (
            part.to(dtype, copy=True, memory_format=torch.contiguous_format).flatten(-2).flatten(0, -3)
            for part in (spread.real, spread.imag)
        )
        # The Hermitian symmetry lets two real products stand for the four of a complex one.
        cross[: len(real)].baddbmm_(imag, real.mT)
        real += imag
        upper[: len(real)].baddbmm_(real[:, :cut], real[:, :cut].mT)
        lower[: len(real)].baddbmm_(real[:, cut:], real.mT)
    both = torch.cat([pad(upper, (0, n - cut)), lower], dim=-2)
    both, cross = (x.reshape(lanes, *batch, n, n).double().sum(0) for x in (both.tril() + both.tril(-1).mT, cross))
    return torch.complex(both - (cross + cross.mT), cross - cross.mT)


class _Gram(torch.autograd.Function):
    """Keeps only its input for the backward pass, not the parts in double precision."""

    generate_vmap_rule = True

    @staticmethod
    def forward(samples: Tensor) -> Tensor:
        return _summed(samples, torch.float64)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (samples,) = ctx.saved_tensors
        grad = (grad + grad.mH).mT

        def of_part(part: Tensor) -> Tensor:
            rows = part.mT.to(grad.dtype, memory_format=torch.contiguous_format)
            return (rows.flatten(-3, -2) @ grad).reshape(rows.shape).mT

        parts = map(of_part, _parts(samples))
        return concatenate(parts, samples.shape[-3], dim=-3, dtype=samples.dtype)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        (samples,) = ctx.saved_tensors
        half = torch.einsum("...tnu,...tmu->...nm", tangent.to(torch.complex128), samples.to(torch.complex128).conj())
        return half + half.mH


def _in_single(samples: Tensor) -> Tensor | None:
    """`gram` in single precision, or ``None`` if its range is too large. A few samples are tried first."""
    size, count = samples.shape[-2], samples.shape[-3] * samples.shape[-1]
    if count < PROBE * size:
        return None
    step = count // (PROBE * size)
    few = samples[..., ::step] if samples.shape[-3] == 1 else samples[..., ::step, :, :]
    for part in (few, samples) if step > PROBE else (samples,):
        total = _summed(part, torch.float32)
        if not is_in_range(total, norm(total)):
            return None
    return total


def gram(samples: Tensor, single: bool = False) -> Tensor:
    """``Σₜ Yₜ Yₜᴴ`` as complex128 ``(..., N, N)``, for complex ``samples`` ``(..., T, N, U)``.

    With ``single``, the products are made in single precision where that is enough: see ``precision.py``.
    """
    if single and allows_single(samples, samples.shape[-2]) and (total := _in_single(samples)) is not None:
        return total
    if torch.compiler.is_compiling():  # A graph cannot hold the custom derivatives.
        rows = samples.mT.flatten(-3, -2).to(torch.complex128)
        return hermitian(rows.mT @ rows.conj())
    return _Gram.apply(samples)
