"""Many linear systems whose matrices are sums of a few shared terms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .basics import cholesky, diagonal, solve_factored, solve_indefinite
from .first_order import tripwire

CHUNK = 2**18  # matrix entries factored at a time


@dataclass
class _Chunk:
    members: Tensor  # (G, M): the terms in each group's matrix
    counts: Tensor  # (G,): vectors in each group
    index: Tensor  # (G, W): their positions, padded with the position of a spare row, whose result is dropped


@dataclass
class _Plan:
    chunks: list[_Chunk]
    holders: list[Tensor]  # for each term, the positions of the vectors whose matrix has it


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
        self._plans = [
            _Plan(
                list(_chunks(item, size, members.device)),
                [column.nonzero()[:, 0].to(members.device) for column in item.mT],
            )
            for item in rows
        ]

    def outer_sums(self, vectors: Tensor) -> Tensor:
        """``Σₛ members[s, m] xₛ xₛᴴ`` ``(..., M, N, N)`` for ``vectors`` ``(..., S, N)``."""
        items = vectors.reshape(len(self._plans), *vectors.shape[-2:])
        sums = torch.stack([_outer_sums(plan, x) for plan, x in zip(self._plans, items, strict=True)])
        return sums.reshape(*vectors.shape[:-2], *sums.shape[1:])

    def solve(self, terms: Tensor, vectors: Tensor, *, inverses: bool = False, definite: bool = True) -> Solution:
        """Solve ``Cₛ xₛ = zₛ`` for Hermitian ``terms`` ``(..., M, N, N)`` and ``vectors`` ``(..., S, N)``.

        Returns ``x`` ``(..., S, N)``; with ``inverses``, ``Σₛ members[s, m] Cₛ⁻¹`` ``(..., M, N, N)``; and
        ``Σₛ log det Cₛ`` ``(...)``. With ``definite=False`` the matrices may be indefinite, and only ``x`` is
        computed.
        """
        batch = self.members.shape[:-2]
        terms = terms.expand(*batch, *terms.shape[-3:]).reshape(batch.numel(), *terms.shape[-3:])
        vectors = vectors.expand(*batch, *vectors.shape[-2:]).reshape(batch.numel(), *vectors.shape[-2:])
        results = [_Solve.apply(*item, inverses, definite) for item in zip(terms, vectors, self._plans, strict=True)]
        return Solution(*(torch.stack(part).reshape(batch + part[0].shape) for part in zip(*results, strict=True)))


def _chunks(members: Tensor, size: int, device: torch.device) -> Iterator[_Chunk]:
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
    return torch.view_as_complex(torch.tensordot(weights, torch.view_as_real(matrices), 1))


def _sweep(
    terms: Tensor, vectors: Tensor, chunks: list[_Chunk], solved: Tensor, inverses: bool, definite: bool
) -> Iterator[tuple[_Chunk, Tensor, Tensor]]:
    """Fill ``solved``, chunk by chunk, and yield each chunk with its Cholesky factors and inverses."""
    transposed = terms.mT.contiguous()  # LAPACK wants columns, and would otherwise transpose every matrix
    for chunk in chunks:
        matrices = root = inverse = _combine(chunk.members, transposed).mT
        columns = vectors[chunk.index.clamp(max=len(vectors) - 1)].mT
        if not definite:
            columns = solve_indefinite(matrices, columns)
        elif inverses:
            root = cholesky(matrices)
            inverse = torch.cholesky_inverse(root)
            columns = inverse @ columns
        else:
            root = cholesky(matrices)
            columns = solve_factored(root, columns)
        solved[chunk.index] = columns.mT
        yield chunk, root, inverse


def _outer_sums(plan: _Plan, left: Tensor, right: Tensor | None = None) -> Tensor:
    sums = []
    for at in plan.holders:
        rows = left.index_select(0, at)
        sums.append(rows.mT @ (rows if right is None else right.index_select(0, at)).conj())
    return torch.stack(sums)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        terms: Tensor, vectors: Tensor, plan: _Plan, inverses: bool, definite: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        solved = vectors.new_zeros(len(vectors) + 1, vectors.shape[-1])
        sums = terms.new_zeros(terms.shape if inverses else (0,))
        log_determinant = terms.new_zeros((), dtype=torch.float64)
        for chunk, root, inverse in _sweep(terms, vectors, plan.chunks, solved, inverses, definite):
            if definite:
                log_determinant += 2 * chunk.counts @ diagonal(root).log().sum(-1)
            if inverses:
                sums += _combine(chunk.members.mT * chunk.counts, inverse.mT).mT
        return solved[:-1].detach(), sums, log_determinant

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        terms, _, ctx.plan, _, ctx.definite = inputs
        ctx.save_for_backward(terms, output[0])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        terms, solution = ctx.saved_tensors
        of_solution, of_sums, of_determinant = grads
        with torch.no_grad():
            of_solution = torch.zeros_like(solution) if of_solution is None else of_solution
            solved = solution.new_zeros(len(solution) + 1, solution.shape[-1])
            of_terms = torch.zeros_like(terms)
            inverses = of_sums is not None or of_determinant is not None
            for chunk, _, inverse in _sweep(terms, of_solution, ctx.plan.chunks, solved, inverses, ctx.definite):
                weights = chunk.members.mT * chunk.counts
                if of_sums is not None:
                    of_terms -= _combine(weights, inverse @ _combine(chunk.members, of_sums) @ inverse)
                if of_determinant is not None:
                    of_terms += of_determinant * _combine(weights, inverse)
            outer = _outer_sums(ctx.plan, solved[:-1], solution)
            of_terms -= outer
        zero = sum(tripwire(x) for x in (solution, *grads) if x is not None)
        return of_terms + zero, solved[:-1] + zero, None, None, None
