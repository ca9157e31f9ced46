"""Many linear systems whose matrices are sums of a few shared terms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .basics import cholesky, diagonal, solve_indefinite
from .first_order import tripwire

CHUNK = 2**18  # matrix entries factored at a time


@dataclass
class _Chunk:
    members: Tensor  # (G, M): the terms in each group's matrix
    counts: Tensor  # (G,): vectors in each group
    index: Tensor  # (G, W): their positions, padded with the position of a spare zero vector


class Solution(NamedTuple):
    """See `Groups.solve`."""

    vectors: Tensor
    inverses: Tensor
    log_determinant: Tensor


class Groups:
    """Vectors ``zₛ``, each with the matrix ``Cₛ = Σₘ members[s, m] θₘ``, grouped by equal matrices.

    ``members`` is boolean ``(..., S, M)``. A vector with no members is skipped and gets zero. Each distinct
    matrix is factored once, a few at a time, and again in the backward pass, so none is ever stored. All
    host-device syncs happen here, not in `solve`.
    """

    def __init__(self, members: Tensor, size: int) -> None:
        self.members = members
        rows = members.reshape(members.shape[:-2].numel(), *members.shape[-2:]).cpu()
        self._chunks = [list(_plan(item, size, members.device)) for item in rows]

    def solve(
        self, terms: Tensor, vectors: Tensor, *, inverses: bool = False, definite: bool = True
    ) -> Solution:
        """Solve ``Cₛ xₛ = zₛ`` for Hermitian ``terms`` ``(..., M, N, N)`` and ``vectors`` ``(..., S, N)``.

        Returns ``x`` ``(..., S, N)``; with ``inverses``, ``Σₛ members[s, m] Cₛ⁻¹`` ``(..., M, N, N)``; and
        ``Σₛ log det Cₛ`` ``(...)``. With ``definite=False`` the matrices may be indefinite, and only ``x`` is
        computed. Real terms may have complex vectors.
        """
        batch = self.members.shape[:-2]
        terms = terms.expand(*batch, *terms.shape[-3:]).reshape(batch.numel(), *terms.shape[-3:])
        vectors = vectors.expand(*batch, *vectors.shape[-2:]).reshape(batch.numel(), *vectors.shape[-2:])
        members = self.members.reshape(batch.numel(), *self.members.shape[-2:])
        results = [
            _Solve.apply(*item, inverses, definite)
            for item in zip(terms, vectors, members, self._chunks, strict=True)
        ]
        return Solution(
            *(torch.stack(part).reshape(batch + part[0].shape) for part in zip(*results, strict=True))
        )


def _plan(members: Tensor, size: int, device: torch.device) -> Iterator[_Chunk]:
    """Sort the groups by size and cut them into chunks that need little padding."""
    group = members.new_zeros(len(members), dtype=torch.int64)
    for columns in members.split(24, dim=1):  # number the distinct rows, 24 bits at a time
        bits = (columns.long() << torch.arange(columns.shape[1], device=members.device)).sum(1)
        group = ((group << 24) + bits).unique(return_inverse=True)[1]
    order, counts = group.argsort(stable=True), group.bincount()
    starts = counts.cumsum(0) - counts
    sets = members[order[starts]]
    ranked = counts.argsort(descending=True, stable=True)
    ranked = ranked[sets[ranked].any(1)]
    sizes, most = counts[ranked].tolist(), max(2, CHUNK // size**2)
    first = 0
    while first < len(sizes):
        width = sizes[first]
        length = sum(4 * (count + 2) >= 3 * width for count in sizes[first : first + most])
        chosen = ranked[first : first + length]
        offset = torch.arange(width, device=members.device)
        place = (starts[chosen, None] + offset).clamp(max=len(members) - 1)
        index = torch.where(offset < counts[chosen, None], order[place], len(members))
        yield _Chunk(sets[chosen].to(device).double(), counts[chosen].to(device).double(), index.to(device))
        first += length


def _combine(weights: Tensor, matrices: Tensor) -> Tensor:
    """``Σₘ weights[g, m] matrices[m]`` as one real matrix product."""
    matrices = matrices.resolve_conj().contiguous()
    if not matrices.is_complex():
        return torch.tensordot(weights, matrices, 1)
    return torch.view_as_complex(torch.tensordot(weights, torch.view_as_real(matrices), 1))


def _columns(rows: Tensor, like: Tensor) -> Tensor:
    """Vectors ``(G, W, N)`` as columns of the type of ``like``: two real ones each, if that is real."""
    return rows.mT if like.dtype == rows.dtype else torch.cat([rows.real, rows.imag], dim=-2).mT


def _rows(columns: Tensor, like: Tensor) -> Tensor:
    return columns.mT if like.dtype == columns.dtype else torch.complex(*columns.mT.chunk(2, dim=-2))


def _sweep(
    terms: Tensor, vectors: Tensor, chunks: list[_Chunk], solved: Tensor, inverses: bool, definite: bool
) -> Iterator[tuple[_Chunk, Tensor, Tensor]]:
    """Fill ``solved``, chunk by chunk, and yield each chunk with its Cholesky factors and inverses."""
    padded = torch.cat([vectors, vectors.new_zeros(1, vectors.shape[-1])])
    transposed = terms.mT.contiguous()  # LAPACK wants columns, and would otherwise transpose every matrix
    for chunk in chunks:
        matrices = root = inverse = _combine(chunk.members, transposed).mT
        columns = _columns(padded[chunk.index], terms)
        if not definite:
            columns = solve_indefinite(matrices, columns)
        elif inverses:
            root = cholesky(matrices)
            inverse = _invert(root)
            columns = inverse @ columns
        else:
            root = cholesky(matrices)
            columns = torch.linalg.solve_triangular(root, columns, upper=False)
            columns = torch.linalg.solve_triangular(root.mH, columns, upper=True)
        solved[chunk.index] = _rows(columns, vectors)
        yield chunk, root, inverse


def _invert(root: Tensor) -> Tensor:
    return torch.cholesky_inverse(root)


def outer_sums(members: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """``Σₛ members[s, m] leftₛ rightₛᴴ`` ``(M, N, N)`` for vectors ``(S, N)``."""
    return torch.stack([left[column].mT @ right[column].conj() for column in members.mT])


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        terms: Tensor, vectors: Tensor, members: Tensor, chunks: list[_Chunk], inverses: bool, definite: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        solved = vectors.new_zeros(len(vectors) + 1, vectors.shape[-1])
        sums = terms.new_zeros(terms.shape if inverses else (0,))
        log_determinant = terms.new_zeros((), dtype=torch.float64)
        for chunk, root, inverse in _sweep(terms, vectors, chunks, solved, inverses, definite):
            if definite:
                log_determinant += 2 * chunk.counts @ diagonal(root).log().sum(-1)
            if inverses:
                sums += _combine(chunk.members.mT * chunk.counts, inverse.mT).mT
        return solved[:-1].clone(), sums, log_determinant

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        terms, _, members, ctx.chunks, _, ctx.definite = inputs
        ctx.save_for_backward(terms, members, output[0])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        terms, members, solution = ctx.saved_tensors
        of_solution, of_sums, of_determinant = grads
        with torch.no_grad():
            of_solution = torch.zeros_like(solution) if of_solution is None else of_solution
            solved = solution.new_zeros(len(solution) + 1, solution.shape[-1])
            of_terms = torch.zeros_like(terms)
            inverses = of_sums is not None or of_determinant is not None
            for chunk, _, inverse in _sweep(terms, of_solution, ctx.chunks, solved, inverses, ctx.definite):
                weights = chunk.members.mT * chunk.counts
                if of_sums is not None:
                    of_terms -= _combine(weights, inverse @ _combine(chunk.members, of_sums) @ inverse)
                if of_determinant is not None:
                    of_terms += of_determinant * _combine(weights, inverse)
            outer = outer_sums(members, solved[:-1], solution)
            of_terms -= outer if terms.is_complex() else outer.real
        zero = sum(tripwire(x) for x in (solution, *grads) if x is not None)
        return of_terms + zero, solved[:-1] + zero, None, None, None, None
