"""Sums of outer products, in double precision at half the usual cost."""

from typing import Any

import torch
from torch import Tensor

from .basics import concatenate

CHUNK = 2**18  # entries converted at a time: small enough to stay in the cache


def _chunks(samples: Tensor) -> tuple[Tensor, ...]:
    return samples.split(max(1, CHUNK // max(1, samples[..., :1, :, :].numel())), dim=-3)


class _Gram(torch.autograd.Function):
    """Keeps only its input for the backward pass, not the converted chunks."""

    generate_vmap_rule = True

    @staticmethod
    def forward(samples: Tensor) -> Tensor:
        n = samples.shape[-2]
        both = cross = samples.new_zeros(*samples.shape[:-3], n, n, dtype=torch.float64)
        for chunk in _chunks(samples):
            real, imag = (
                part.transpose(-3, -2).to(torch.float64, memory_format=torch.contiguous_format).flatten(-2)
                for part in (chunk.real, chunk.imag)
            )
            # The Hermitian symmetry lets two real products stand for the four of a complex one.
            cross = cross + imag @ real.mT
            real = real + imag
            both = both + real @ real.mT
        return torch.complex((both + both.mT) / 2 - (cross + cross.mT), cross - cross.mT)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (samples,) = ctx.saved_tensors
        grad = (grad + grad.mH)[..., None, :, :]
        parts = ((grad @ part.to(grad.dtype)).to(part.dtype) for part in _chunks(samples))
        return concatenate(parts, samples.shape[-3], dim=-3)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        (samples,) = ctx.saved_tensors
        half = torch.einsum("...tnu,...tmu->...nm", tangent.to(torch.complex128), samples.to(torch.complex128).conj())
        return half + half.mH


def gram(samples: Tensor) -> Tensor:
    """``Σₜ Yₜ Yₜᴴ`` as complex128 ``(..., N, N)``, for complex ``samples`` ``(..., T, N, U)``."""
    return _Gram.apply(samples)
