"""Positive semidefinite matrices that may be singular."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .basics import cholesky, congruence, diagonal, identity, inverse, isotropic, ratio, trace
from .checks import has_values
from .spectrum import Spectrum

# On a unit diagonal, an eigenvalue below TOLERANCE·n is rounding. That is about 125 dB below the largest.
TOLERANCE = 3e-13
# Diagonal loading by this share of a matrix's power, 90 dB down, is too small to matter and still far above rounding.
RESOLUTION = 1e-9


def _unit_diagonal(matrix: Tensor) -> tuple[Tensor, Tensor]:
    size = diagonal(matrix).abs()
    typical = ratio(size.sum(-1, keepdim=True), (size > 0).sum(-1, keepdim=True))
    root = torch.where(size > 0, size, torch.where(typical > 0, typical, 1)).sqrt()
    outer = root[..., :, None] * root[..., None, :]
    return matrix / outer, outer


def is_definite(matrix: Tensor, margin: float = TOLERANCE) -> Tensor:
    """Whether each matrix is positive definite by more than rounding, ``(...)``.

    Plain Cholesky accepts many singular matrices, so the margin is taken off the diagonal first. A negative
    margin tests for semidefinite matrices.
    """
    unit, _ = _unit_diagonal(matrix.detach())
    return torch.linalg.cholesky_ex(unit - margin * unit.shape[-1] * identity(unit)).info == 0


def null_fill(matrix: Tensor) -> Tensor:
    """A matrix ``F`` on the null space that makes ``matrix + F`` regular.

    ``(matrix + F)⁻¹`` is a generalised inverse, so on the range of ``matrix`` it gives exactly the result of
    the smaller, regular problem. ``F`` is zero for a regular matrix.
    """
    n = matrix.shape[-1]
    if has_values(matrix) and is_definite(matrix).all():
        return torch.zeros_like(matrix)
    unit, outer = _unit_diagonal(matrix)
    # Empty rows are filled apart from the eigenvectors, whose rounding would leak into them.
    empty = (matrix.detach() == 0).all(-1)
    spectrum = Spectrum(unit + torch.diag_embed(empty))
    null = spectrum.values.abs() <= TOLERANCE * n
    projector = spectrum.map(null.double(), torch.zeros_like(spectrum.values))
    return outer * (projector * ~(empty[..., :, None] | empty[..., None, :]) + torch.diag_embed(empty))


def inverse_on_range(matrix: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of ``matrix`` on the range of ``reference``, and the dimension ``(...)`` of that range.

    Both come from diagonal loading by `RESOLUTION`, so they are smooth and need no eigendecomposition.
    """
    floor = RESOLUTION * isotropic(reference)
    projector = reference @ inverse(reference + floor)
    return congruence(projector, inverse(matrix + floor)), trace(projector)


def range_bases(matrices: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Orthonormal columns that span each of some positive semidefinite ``matrices`` ``(B, n, n)``.

    For each rank ``r`` that occurs, it yields the places ``(b,)`` of the matrices and their bases ``(b, n, r)``.
    """
    unit, outer = _unit_diagonal(matrices)
    spectrum = Spectrum(unit)
    kept = spectrum.values > TOLERANCE * matrices.shape[-1]
    # Through the projector, the gradient follows the subspace and not its arbitrary basis.
    spans = spectrum.map(kept.double(), torch.zeros_like(spectrum.values)) @ spectrum.vectors
    spans, ranks = (diagonal(outer).sqrt() * (diagonal(matrices) > 0))[..., None] * spans, kept.sum(-1)
    for rank in sorted(set(ranks.tolist())):
        places = (ranks == rank).nonzero()[:, 0]
        columns = spans[places, :, -rank:]
        yield places, torch.linalg.solve_triangular(cholesky(columns.mH @ columns).mH, columns, upper=True, left=False)
