"""Small helpers for batches of matrices ``(..., n, n)``."""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor
from torch.nn.functional import pad

from .first_order import is_tracked

SMALL = 64  # Up to this size, LAPACK inverts a batch of matrices as fast as products of their halves do.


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


def trace_of_product(a: Tensor, b: Tensor) -> Tensor:
    """``tr(a b)`` ``(...)`` for Hermitian matrices, without forming their product."""
    return (a * b.conj()).real.sum((-2, -1))


def identity(like: Tensor) -> Tensor:
    """The identity with the size, type and device of the matrices ``like``."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def scale(factor: Tensor, x: Tensor) -> Tensor:
    """Each matrix of ``x`` ``(..., n, n)`` times its own ``factor`` ``(...)``."""
    return factor[..., None, None] * x


def squared(x: Tensor) -> Tensor:
    """``|x|²``, with no square root on the way, so that it is smooth at zero."""
    if not x.is_complex():
        return x.square()
    if is_tracked(x) or x.is_conj():
        return x.real.square() + x.imag.square()
    real, imag = torch.view_as_real(x).square().unbind(-1)  # One pass over memory is faster than two with gaps.
    return real + imag


def _or_infinity(x: Tensor) -> Tensor:
    """``x`` where it is positive and infinity elsewhere, in one operation."""
    return torch.threshold(x if x.is_floating_point() else x.float(), 0, torch.inf)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient where the denominator is positive and zero elsewhere, with a finite gradient."""
    if numerator.is_complex():  # A complex division by infinity need not give zero.
        return torch.view_as_complex(
            ratio(torch.view_as_real(numerator.resolve_conj()), denominator[..., None]).contiguous()
        )
    return numerator / _or_infinity(denominator)


def reciprocal(x: Tensor) -> Tensor:
    """``1 / x`` where ``x`` is positive and zero elsewhere, with a finite gradient."""
    return _or_infinity(x).reciprocal()


def safe_sqrt(x: Tensor) -> Tensor:
    """``√x`` where ``x`` is positive and zero elsewhere, with a finite gradient."""
    return x / _or_infinity(x).sqrt()


def outer(x: Tensor) -> Tensor:
    """``x xᴴ`` ``(..., n, n)`` of vectors ``(..., n)``."""
    return x[..., :, None] * x[..., None, :].conj()


def masked_median(values: Tensor, counted: Tensor) -> Tensor:
    """The upper median ``(..., 1)`` of the ``counted`` ones among ``values`` ``(..., n)``, or else infinity."""
    ordered = torch.where(counted, values, torch.inf).sort(-1).values
    return ordered.take_along_dim((counted.sum(-1, keepdim=True) // 2).expand(*ordered.shape[:-1], 1), -1)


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
    half = inverse_root(x)
    return half.mH @ half


def inverse_root(x: Tensor) -> Tensor:
    """``L⁻¹`` for the Cholesky factor ``L`` of positive definite matrices.

    Large matrices are halved first, which moves most of the work from LAPACK to the faster batched products.
    """
    if x.shape[-1] <= SMALL:
        return torch.linalg.solve_triangular(cholesky(x), identity(x), upper=False)
    cut = x.shape[-1] // 2
    first = inverse_root(x[..., :cut, :cut])
    below = x[..., cut:, :cut] @ first.mH
    second = inverse_root(x[..., cut:, cut:] - below @ below.mH)
    return torch.cat([pad(first, (0, x.shape[-1] - cut)), torch.cat([-second @ (below @ first), second], -1)], -2)


def combine(weights: Tensor, matrices: Tensor) -> Tensor:
    """``Σₘ weights[g, m] matrices[m]`` ``(..., G, n, n)`` for real weights, as one real matrix product."""
    entries = torch.view_as_real(matrices.resolve_conj()).flatten(-3)
    return torch.view_as_complex((weights.to(entries.dtype) @ entries).unflatten(-1, (*matrices.shape[-2:], 2)))


def solve_lu(matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """``matrix⁻¹ columns`` for any regular matrices ``(..., n, n)`` and columns ``(..., n, m)``, and the pivots.

    On the CPU this is faster than Cholesky for a batch, because its matrices are shared out among the threads.
    """
    batch = torch.broadcast_shapes(matrix.shape[:-2], columns.shape[:-2])
    matrix = matrix.expand(*batch, -1, -1).flatten(0, -3) if batch else matrix[None]
    flat = columns.expand(*batch, -1, -1).reshape(len(matrix), *columns.shape[-2:])
    # On the CPU, MKL's batched LU can hang for large matrices once `set_num_threads` has been called.
    step = 1 if matrix.device.type == "cpu" and matrix.shape[-1] > 128 else len(matrix)
    parts = []
    for a, b in zip(matrix.split(step), flat.split(step), strict=True):
        factors, order, _ = torch.linalg.lu_factor_ex(a)
        # torch's compiler expects the wrong strides in the backward pass of complex LU factors.
        solved = (
            torch.linalg.solve_ex(a, b)[0]
            if torch.compiler.is_compiling()
            else torch.linalg.lu_solve(factors, order, b)
        )
        parts.append((solved, factors.diagonal(dim1=-2, dim2=-1)))
    solved, pivots = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
    return solved.reshape(*batch, *columns.shape[-2:]), pivots.reshape(*batch, -1)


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
