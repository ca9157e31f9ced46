"""Sums of outer products, at half the usual cost."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.backends import mkldnn
from torch.nn.functional import linear

from .basics import concatenate, hermitian
from .parts import CACHE, part_size
from .precision import allows_single, is_in_range, norm

PROBE = 8  # This many samples for each row show a matrix's range.
LANES = 8  # The sum is split this many ways, since threads share a batch of products better than one thin product.


def _parts(samples: Tensor) -> tuple[Tensor, ...]:
    step = part_size(samples[..., :1, :, :].numel(), samples.device, CACHE)
    return samples.split(step - step % LANES if step > LANES else step, dim=-3)


def _onednn_product(left: Tensor, right: Tensor) -> Tensor:
    return linear(left.to_mkldnn(), right.mT.flatten(0, -2).to_mkldnn()).to_dense()


def _summed(samples: Tensor, dtype: torch.dtype) -> Tensor:
    """`gram`, with products of the real ``dtype``.

    The real part of ``Y Yᴴ`` is symmetric and its imaginary part antisymmetric, so their sum holds both. That sum is
    the real part of ``Y ((1 + i) Y)ᴴ``, which takes two real products where a complex one takes four.
    """
    batch, size = samples.shape[:-3], samples.shape[-2]
    # On AMD's processors, oneDNN is twice as fast as torch's BLAS. It takes one matrix at a time, in single precision.
    by_onednn = dtype == torch.float32 and samples.is_cpu and batch.numel() == 1 and mkldnn.is_available()
    lanes, product = (1, _onednn_product) if by_onednn else (max(1, LANES // batch.numel()), torch.matmul)
    both = samples.new_zeros(lanes, *batch, size, size, dtype=torch.float64)
    for part in _parts(samples):
        used = math.gcd(lanes, part.shape[-3])
        spread = part.unflatten(-3, (used, part.shape[-3] // used)).movedim(-4, 0).transpose(-3, -2)
        rows = spread.to(dtype.to_complex(), copy=True, memory_format=torch.contiguous_format).flatten(-2)
        plain, turned = (torch.view_as_real(x).flatten(-2) for x in (rows, (1 + 1j) * rows))
        both[:used] += product(plain, turned.mT)
    both = both.sum(0)
    return torch.complex(both + both.mT, both - both.mT) / 2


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
