"""The generalised eigenvalue decomposition of a Hermitian pencil ``{a, b}``."""

import math
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from .basics import cholesky, hermitian, whiten
from .checks import broadcast, hermitian_matrices, refuse
from .singular import is_definite
from .spectrum import EPS, Function, Spectrum, with_real_pivots

Rank = int | Sequence[int] | Tensor


class Pencil:
    """``a = Q diag(σ) Qᴴ`` and ``b = Q Qᴴ``, for double-precision ``a`` and positive definite ``b``."""

    def __init__(self, a: Tensor, b: Tensor, precision: float = EPS) -> None:
        self.root = cholesky(b)
        # Whitening the difference makes σ exactly 1 where a equals b.
        self.spectrum = Spectrum(whiten(self.root, a - b), precision, shift=1.0)
        self.values = self.spectrum.values
        self._basis = self.root @ self.spectrum.vectors

    def map(self, value: Tensor, slope: Tensor) -> Tensor:
        """``Σ f(σ) q qᴴ``, given ``f`` and ``f'`` at `values`. See `Spectrum.map`."""
        return self.spectrum.map(value, slope, self._basis)

    def apply(self, function: Function) -> Tensor:
        """``Σ f(σ) q qᴴ`` for ``f = function(·, σ)``. See `Spectrum.apply`."""
        return self.spectrum.apply(function, self._basis)

    def excess(self, rank: int | Tensor) -> tuple[Tensor, Tensor]:
        """Value and slope of the map that is ``σ - 1`` on the ``rank`` largest ``σ > 1`` and 0 elsewhere."""
        place = torch.arange(self.values.shape[-1] - 1, -1, -1, device=self.values.device)
        wanted = place < (rank[..., None] if isinstance(rank, Tensor) else rank)
        keep = (wanted & (self.values - 1 > self.spectrum.resolution())).double()
        return keep * (self.values - 1), keep


def checked_rank(rank: Rank, size: int | None, device: torch.device) -> int | Tensor:
    """``rank`` as an integer or an integer tensor, after checking that it lies in ``0..size``."""
    need = "it needs whole numbers from 0 to N" + ("." if size is None else f" = {size}.")
    limit = math.inf if size is None else size
    if isinstance(rank, (int, Integral)) and not isinstance(rank, bool):
        if not 0 <= int(rank) <= limit:
            raise ValueError(f"rank is {rank}; {need}")
        return int(rank)
    ranks = None if rank is None or isinstance(rank, str) else torch.as_tensor(rank, device=device)
    if ranks is None or ranks.is_floating_point() or ranks.is_complex() or ranks.dtype == torch.bool:
        raise ValueError(f"rank is {rank!r}; {need}")
    shown = "" if isinstance(rank, Tensor) else f" {rank}"
    return refuse(ranks, (ranks < 0) | (ranks > limit), f"rank{shown} is out of range{{at}}; {need}")


def _checked_pencil(a: Tensor, b: Tensor) -> tuple[Pencil, torch.dtype]:
    a, b = hermitian_matrices("a", torch.as_tensor(a)), hermitian_matrices("b", torch.as_tensor(b))
    if a.shape[-1] != b.shape[-1]:
        raise ValueError(f"a has shape {tuple(a.shape)} and b {tuple(b.shape)}; they need the same size N.")
    broadcast(a=a.shape[:-2], b=b.shape[:-2])
    dtype = torch.promote_types(torch.promote_types(a.dtype, b.dtype), torch.float32)
    work = torch.promote_types(dtype, torch.float64)
    a, b = hermitian(a.to(work)), hermitian(b.to(work))
    message = (
        "b is singular or indefinite{at}; it needs to be positive definite. Average it over at least N "
        "independent samples in double precision, or add a multiple of the identity."
    )
    # Rounding a singular matrix to single precision leaves eigenvalues of either sign, of about this size.
    margin = max(4 * EPS, torch.finfo(dtype).eps / a.shape[-1])
    return Pencil(a, refuse(b, ~is_definite(b, margin), message), torch.finfo(dtype).eps), dtype


def generalized_eigh(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Solve ``a x = σ b x``, as ``scipy.linalg.eigh(a, b)`` does.

    Each eigenvector's largest entry is made real and positive, so that it is a function of the input. At tied
    eigenvalues single eigenvectors have no derivative: the gradient stays finite and leaves out rotations
    within the tied space. Use `low_rank_difference` for a result that is smooth there.

    Args:
        a: Hermitian, ``(..., N, N)``.
        b: Hermitian positive definite, ``(..., N, N)``. Batch axes broadcast.

    Returns:
        ``σ`` ``(..., N)``, ascending, and ``X`` ``(..., N, N)`` with ``Xᴴ b X = I`` and ``Xᴴ a X = diag(σ)``.

    Reference:
        G. H. Golub and C. F. Van Loan, *Matrix Computations*, the symmetric-definite problem.

    Example:
        >>> tg.linalg.generalized_eigh(torch.tensor([[8.0, 0], [0, 3]]), torch.tensor([[4.0, 0], [0, 1]]))[0]
        tensor([2., 3.])
    """
    pencil, dtype = _checked_pencil(a, b)
    vectors = torch.linalg.solve_triangular(pencil.root.mH, pencil.spectrum.live_vectors(), upper=True)
    vectors = with_real_pivots(vectors).to(dtype)
    return pencil.spectrum.live_values().to(vectors.real.dtype), vectors


def low_rank_difference(a: Tensor, b: Tensor, rank: Rank) -> Tensor:
    """The positive part of ``a - b`` of at most the given rank, measured against ``b``.

    With ``a = Q diag(σ) Qᴴ`` and ``b = Q Qᴴ``, this is ``Σ (σ - 1) q qᴴ`` over the ``rank`` largest ``σ > 1``.

    The gradient is exact at tied eigenvalues. Where none exists it is finite: a tie across the cut gets the
    mean of the two slopes, 1/2, and ``σ = 1`` counts as dropped. Second derivatives raise.

    Args:
        a: Hermitian, ``(..., N, N)``.
        b: Hermitian positive definite, ``(..., N, N)``. Batch axes broadcast.
        rank: from 0 to ``N``; one number, or one for each matrix ``(...)``.

    Returns:
        Hermitian positive semidefinite ``(..., N, N)``, in the precision of the input.

    Reference:
        Van Rompaey and Moonen, equation (15).

    Example:
        >>> tg.linalg.low_rank_difference(torch.tensor([3.0, 2.0, 0.5]).diag(), torch.eye(3), rank=1).diagonal()
        tensor([2., 0., 0.])
    """
    pencil, dtype = _checked_pencil(a, b)
    kept = checked_rank(rank, pencil.values.shape[-1], pencil.values.device)
    if isinstance(kept, Tensor):
        broadcast(rank=kept.shape, matrices=pencil.values.shape[:-1])
    return pencil.map(*pencil.excess(kept)).to(dtype)
