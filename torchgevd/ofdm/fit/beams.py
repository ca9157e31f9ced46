"""The directions in space over which a user's power is spread."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.arrays import AntennaLayout, FrontEnd
from ...linalg.basics import cholesky, double, scale, trace
from ...linalg.spectrum import Spectrum
from ..tuning import FLOOR

OVERSAMPLING = 2  # Each axis of an array gets this many beams for each element.


def array_beams(array: AntennaLayout, covariance: Tensor) -> Tensor:
    """The steering vectors ``(..., K, N, A)`` of a grid of angles, given rough covariances ``(..., K, N, N)``.

    On a panel with two polarisations, each user has them in its own two principal polarisations. A line of sight
    then needs one beam, and not two whose phases are free.
    """
    layout = array.array if isinstance(array, FrontEnd) else array
    (sides, columns, rows), (side, column, row) = layout.shape, layout.positions(covariance.device)
    across, up = _steering(column, columns), _steering(row, rows)
    beams = (across[:, :, None] * up[:, None, :]).flatten(1) / math.sqrt(layout.antennas / sides)
    beams = (side == torch.arange(sides, device=side.device)[:, None])[..., None] * beams
    if isinstance(array, FrontEnd):
        matrix = array.matrix.to(beams)
        matrix = scale((trace(matrix @ matrix.mH) / array.antennas).rsqrt(), matrix)
        beams = matrix[..., None, None, :, :] @ beams
    if sides == 2:
        between = torch.einsum("...pna,...qna->...pq", beams.conj(), double(covariance)[..., None, :, :] @ beams)
        beams = torch.einsum("...pna,...pq->...qna", beams, eigh(between)[1])
    return beams.transpose(-3, -2).flatten(-2).expand(*covariance.shape[:-1], -1).to(covariance.dtype)


def beam_count(array: AntennaLayout | None, antennas: int) -> int:
    """``A``."""
    if array is None:
        return antennas
    sides, *axes = (array.array if isinstance(array, FrontEnd) else array).shape
    return sides * math.prod(OVERSAMPLING * size for size in axes if size > 1)


def _steering(position: Tensor, count: int) -> Tensor:
    size = OVERSAMPLING * count if count > 1 else 1
    return torch.exp(2j * math.pi * position[:, None] * torch.arange(size, device=position.device).double() / size)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues and the eigenvectors of positive semidefinite matrices, with finite gradients at ties."""
    spectrum = Spectrum(matrix, precision=FLOOR)  # White noise ties eigenvalues only up to single precision.
    return spectrum.live_values().clamp(min=0), spectrum.live_vectors()


class Pencil(NamedTuple):
    """The generalised eigenvalue decomposition of a user's covariance ``R`` and the interference's precision ``W``.

    It is that of the narrowband method: ``R = vectors diag(values) vectorsᴴ`` and ``vectorsᴴ W vectors = I``.

    Attributes:
        values: ``(..., N)``, rising.
        vectors, duals: ``(..., N, N)``, with ``duals = W vectors``.
    """

    values: Tensor
    vectors: Tensor
    duals: Tensor

    @classmethod
    def of(cls, covariance: Tensor, precision: Tensor) -> "Pencil":
        root = cholesky(precision)
        values, vectors = eigh(root.mH @ covariance @ root)
        own = torch.linalg.solve_triangular(root.mH, vectors, upper=True)
        return cls(values + FLOOR**2 * values[..., -1:], own, root @ vectors)
