"""Small helpers for batches of matrices ``(..., n, n)``."""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from .first_order import is_tracked


def double(x: Tensor) -> Tensor:
    """``x`` in double precision, complex if it was."""
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def hermitian(x: Tensor) -> Tensor:
    """The Hermitian part ``(x + xᴴ) / 2``."""
    return (x + x.mH) / 2


def diagonal(x: Tensor) -> Tensor:
    """The real part of the diagonal, ``(..., n)``."""
    return x.diagonal(dim1=-2, dim2=-1).real


def trace(x: Tensor) -> Tensor:
    """The real part of the trace, ``(...)``."""
    return diagonal(x).sum(-1)


def identity(like: Tensor) -> Tensor:
    """The identity with the size, type and device of the matrices ``like``."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def scale(factor: Tensor, x: Tensor) -> Tensor:
    """Each matrix of ``x`` ``(..., n, n)`` times its own ``factor`` ``(...)``."""
    return factor[..., None, None] * x


def squared(x: Tensor) -> Tensor:
    """``|x|²``, with no square root on the way, so that it is smooth at zero."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient where the denominator is positive and zero elsewhere, with a finite gradient."""
    positive = denominator > 0
    return torch.where(positive, numerator / torch.where(positive, denominator, 1), 0)


def whiten(root: Tensor, x: Tensor) -> Tensor:
    """``L⁻¹ x L⁻ᴴ`` for a lower triangular ``root`` ``L`` and a Hermitian ``x``."""
    half = torch.linalg.solve_triangular(root, x, upper=False)
    return hermitian(torch.linalg.solve_triangular(root, half.mH, upper=False))


def congruence(factor: Tensor, x: Tensor) -> Tensor:
    """``F x Fᴴ`` for a Hermitian ``x``. With ``F = L`` it undoes `whiten`."""
    return hermitian(factor @ x @ factor.mH)


def cholesky(x: Tensor) -> Tensor:
    """The lower Cholesky factor of matrices known to be positive definite, with no host-device sync."""
    return torch.linalg.cholesky_ex(x).L


def solve_factored(root: Tensor, columns: Tensor) -> Tensor:
    """``(L Lᴴ)⁻¹ columns`` for a Cholesky factor ``L``. Faster than ``torch.cholesky_solve``, which copies it."""
    half = torch.linalg.solve_triangular(root, columns, upper=False)
    return torch.linalg.solve_triangular(root.mH, half, upper=True)


def inverse(x: Tensor) -> Tensor:
    """The inverse of matrices known to be positive definite."""
    half = torch.linalg.solve_triangular(cholesky(x), identity(x), upper=False)
    return half.mH @ half


def solve_indefinite(matrix: Tensor, columns: Tensor) -> Tensor:
    """``matrix⁻¹ columns`` for any regular matrices ``(..., n, n)`` and columns ``(..., n, m)``."""
    batch = torch.broadcast_shapes(matrix.shape[:-2], columns.shape[:-2])
    matrix = matrix.expand(*batch, -1, -1).reshape(-1, *matrix.shape[-2:])
    flat = columns.expand(*batch, -1, -1).reshape(len(matrix), *columns.shape[-2:])
    # On the CPU, MKL's batched LU can hang for large matrices once `set_num_threads` has been called.
    step = 1 if matrix.device.type == "cpu" and matrix.shape[-1] > 128 else len(matrix)
    parts = [
        torch.linalg.lu_solve(*torch.linalg.lu_factor_ex(a)[:2], b)
        for a, b in zip(matrix.split(step), flat.split(step), strict=True)
    ]
    return torch.cat(parts).reshape(*batch, *columns.shape[-2:])


def concatenate(parts: Iterator[Tensor], length: int, dim: int, dtype: torch.dtype | None = None) -> Tensor:
    """``torch.cat`` to a known ``length``. Unless gradients are followed, it holds one part at a time."""
    first = next(parts)
    if first.shape[dim] == length:
        return first.to(dtype)
    if is_tracked(first):
        return torch.cat([first, *parts], dim).to(dtype)
    shape, start = list(first.shape), 0
    shape[dim] = length
    whole = first.new_empty(shape, dtype=dtype)
    for part in chain([first], parts):
        whole.narrow(dim, start, part.shape[dim]).copy_(part)
        start += part.shape[dim]
    return whole


def isotropic(x: Tensor) -> Tensor:
    """The multiple of the identity with the trace of ``x``."""
    return scale(trace(x) / x.shape[-1], identity(x))
