"""Many linear systems whose matrices are weighted sums of a few shared terms."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .basics import combine, diagonal, inverse_root, solve_lu
from .first_order import tripwire
from .parts import CACHE, part_size


class Chunk(NamedTuple):
    """``G`` groups of every batch item. Positions count the rows of all items together.

    Attributes:
        first: the position of one row of each group, ``(..., G)``.
        counts: the number of rows in each group, ``(..., G)``. It is 0 where an item has run out of groups.
        rows: the positions of those rows, ``(..., G, W)``. Small groups are padded with a position past the end.
    """

    first: Tensor
    counts: Tensor
    rows: Tensor


class Solution(NamedTuple):
    """The result of `Groups.solve`."""

    vectors: Tensor
    inverses: Tensor
    log_determinant: Tensor


class Groups:
    """The ``S`` rows of each batch item, grouped so that work on an ``N×N`` matrix is done once for a group.

    The grouping runs on the device, for all batch items at once. One list of group sizes is read back.

    Args:
        keys: boolean ``(..., S, X)``. Rows with equal keys form a group, and rows with no key set are skipped.
        size: ``N``.
        merge: with ``False``, every row is a group of its own.
    """

    def __init__(self, keys: Tensor, size: int, merge: bool = True) -> None:
        self.shape = keys.shape[:-1]
        self.chunks = list(_chunks(keys, size, merge)) if self.shape.numel() else []

    def take(self, values: Tensor, positions: Tensor) -> Tensor:
        """The rows of ``values`` ``(..., S, X)`` at the ``positions`` of a chunk. Padding repeats the last row."""
        rows = values.expand(*self.shape, -1).flatten(0, -2)
        return rows.index_select(0, positions.clamp(max=len(rows) - 1).flatten()).unflatten(0, positions.shape)

    def fill(self, function: Callable[[Chunk], Tensor], row: Tensor) -> Tensor:
        """Collect ``function(chunk)`` ``(..., G, W or 1, *row.shape)`` as ``(..., S, *row.shape)``.

        The skipped rows are zero. ``row`` gives the shape, type and device of a row.
        """
        result = row.new_zeros(self.shape.numel() + 1, *row.shape)
        for chunk in self.chunks:
            result[chunk.rows] = function(chunk).to(row.dtype)
        return result[:-1].unflatten(0, self.shape)

    def solve(self, terms: Tensor, weights: Tensor, vectors: Tensor, inverses: bool = False) -> Solution:
        """Solve ``Cₛ xₛ = zₛ`` with ``Cₛ = Σₘ weights[s, m] terms[m]``.

        Each distinct matrix is factored once, and again in the backward pass, so that none is ever stored.

        Args:
            terms: Hermitian ``(..., M, N, N)``. They are factored in their own precision.
            weights: real ``(..., S, M)``. The rows of a group need the same weights.
            vectors: ``z`` ``(..., S, N)``.
            inverses: whether to compute ``Σₛ weights[s, m] Cₛ⁻¹`` ``(..., M, N, N)`` too. That needs
                every ``Cₛ`` to be positive definite.

        Returns:
            ``x`` ``(..., S, N)``, those sums of inverses, and ``Σₛ log |det Cₛ|`` ``(...)``.
        """
        terms = terms.expand(*self.shape[:-1], *terms.shape[-3:])
        weights, vectors = (x.expand(*self.shape, -1).contiguous() for x in (weights.double(), vectors))
        return Solution(*_Solve.apply(terms, weights, vectors, self, inverses))


def _sorted_groups(keys: Tensor, merge: bool) -> tuple[Tensor, Tensor]:
    """An order of the rows that puts equal keys together, and the group number at each place, both ``(..., S)``."""
    if not merge:
        order = torch.arange(keys.shape[-2], device=keys.device).expand(keys.shape[:-1])
        return order, order
    group = keys.new_zeros(keys.shape[:-1], dtype=torch.int64)
    # A 64-bit integer has room for the group number so far and for 30 more keys.
    for columns in keys.split(30, dim=-1):
        bits = (columns.long() << torch.arange(columns.shape[-1], device=keys.device)).sum(-1)
        code, order = ((group << 30) + bits).sort(dim=-1, stable=True)
        number = (code.diff(dim=-1, prepend=code[..., :1]) != 0).cumsum(-1)
        group = group.scatter(-1, order, number)
    return order, number


def _chunks(keys: Tensor, size: int, merge: bool) -> Iterator[Chunk]:
    """Sort each item's groups by size, and cut them into chunks that need little padding."""
    batch, length, device = keys.shape[:-2], keys.shape[-2], keys.device
    if torch.compiler.is_compiling():  # A graph's sizes are fixed, so each row is a group of its own.
        rows, used = torch.arange(keys.shape[:-1].numel(), device=device).reshape(*batch, length), keys.any(-1)
        yield Chunk(rows, used.double(), torch.where(used, rows, rows.numel())[..., None])
        return
    order, number = _sorted_groups(keys, merge)
    counts = torch.zeros_like(order).scatter_add_(-1, number, torch.ones_like(order))
    starts = (counts.cumsum(-1) - counts).clamp(max=length - 1)
    counts, ranked = (counts * keys.any(-1).gather(-1, order.gather(-1, starts))).sort(descending=True, stable=True)
    starts = starts.gather(-1, ranked)
    order = order + length * torch.arange(batch.numel(), device=device).reshape(*batch, 1)
    widths = [width for width in counts.reshape(-1, length).amax(0).tolist() if width]
    most, start = max(2, part_size(batch.numel() * size**2, device, CACHE)), 0
    while start < len(widths):
        # A chunk ends where more than about a quarter of a group's row would be padding.
        end = start + sum(4 * (width + 2) >= 3 * widths[start] for width in widths[start : start + most])
        offset, count = torch.arange(widths[start], device=device), counts[..., start:end]
        places = (starts[..., start:end, None] + offset).clamp(max=length - 1)
        rows = order.gather(-1, places.flatten(-2)).reshape(places.shape)
        yield Chunk(rows[..., 0], count.double(), torch.where(offset < count[..., None], rows, order.numel()))
        start = end


def _solve_chunk(matrices: Tensor, rows: Tensor, inverses: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The solutions for ``rows`` ``(..., W, N)``, the log-determinants and, if they are asked for, the inverses."""
    if not inverses:
        solved, pivots = solve_lu(matrices, rows.mT)
        return solved.mT, pivots.abs().log().sum(-1), matrices
    half = inverse_root(matrices)
    transposed = half.mT @ half.conj()
    return rows @ transposed, -2 * diagonal(half).log().sum(-1), transposed.mT


class _Solve(torch.autograd.Function):
    # LAPACK wants its matrices by columns. Combining the transposed terms saves it a copy of every matrix.

    @staticmethod
    def forward(
        terms: Tensor, weights: Tensor, vectors: Tensor, groups: Groups, inverses: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        transposed = terms.mT.resolve_conj().contiguous()
        sums = vectors.new_zeros(terms.shape if inverses else (0,))
        log_determinant = weights.new_zeros(terms.shape[:-3])

        rounded = vectors.to(terms.dtype)

        def of_chunk(chunk: Chunk) -> Tensor:
            weight, rows = groups.take(weights, chunk.first), groups.take(rounded, chunk.rows)
            solved, logarithm, inverse = _solve_chunk(combine(weight, transposed).mT, rows, inverses)
            log_determinant.add_((chunk.counts * logarithm).sum(-1))
            if inverses:
                sums.add_(combine((weight * chunk.counts[..., None]).mT, inverse.mT))
            return solved

        solved = groups.fill(of_chunk, vectors.new_empty(vectors.shape[-1])).detach()
        return solved, sums.mT.contiguous() if inverses else sums, log_determinant

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        terms, weights, _, ctx.groups, _ = inputs
        ctx.save_for_backward(terms, weights, output[0])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        (terms, weights, solution), groups = ctx.saved_tensors, ctx.groups
        of_solution, of_sums, of_determinant = grads
        inverses = of_sums is not None or of_determinant is not None

        def of_chunk(chunk: Chunk) -> Tensor:
            weight, counts = groups.take(weights, chunk.first), chunk.counts[..., None, None]
            is_row = (chunk.rows < groups.shape.numel())[..., None]
            rows = groups.take(of_solution, chunk.rows) * is_row
            solved, _, inverse = _solve_chunk(combine(weight, transposed).mT, rows, inverses)
            of_matrices = -solved.mT @ groups.take(solution, chunk.rows).conj()
            if of_sums is not None:
                of_matrices -= counts * (inverse @ combine(weight, of_sums) @ inverse)
            if of_determinant is not None:
                of_matrices += counts * of_determinant[..., None, None, None] * inverse
            of_terms.add_(combine(weight.mT, of_matrices))
            if ctx.needs_input_grad[1]:
                # The first row gets the gradient of its whole group. Use merge=False to get each row's own.
                change = _inner_products(of_matrices, terms)
                change = change if of_sums is None else change + _inner_products(counts * inverse, of_sums)
                of_weights.view(-1, weights.shape[-1]).index_add_(0, chunk.first.flatten(), change.flatten(0, -2))
            return solved

        with torch.no_grad():
            transposed = terms.mT.resolve_conj().contiguous()
            of_solution = torch.zeros_like(solution) if of_solution is None else of_solution.contiguous()
            of_terms, of_weights = terms.new_zeros(terms.shape), torch.zeros_like(weights)
            of_vectors = groups.fill(of_chunk, solution.new_empty(solution.shape[-1]))
        zero = sum(tripwire(x) for x in (solution, *grads) if x is not None)
        return of_terms + zero, of_weights + zero, of_vectors + zero, None, None


def _inner_products(first: Tensor, second: Tensor) -> Tensor:
    """``Re tr(Aᴴ B)`` ``(..., G, M)`` for all pairs from ``(..., G, N, N)`` and ``(..., M, N, N)``."""
    return (first.flatten(-2).conj() @ second.flatten(-2).mT).real
