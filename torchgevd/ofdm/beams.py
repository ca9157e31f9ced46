"""The directions in space over which a user's power is spread."""

import math

import torch
from torch import Tensor

from ..core.arrays import AntennaLayout, FrontEnd
from ..linalg.basics import congruence, double, identity, inverse_root, scale, trace
from ..linalg.spectrum import Spectrum, with_real_pivots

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
        beams = torch.einsum("...pna,...pq->...qna", beams, _eigenvectors(between))
    return beams.transpose(-3, -2).flatten(-2).expand(*covariance.shape[:-1], -1).to(covariance.dtype)


def beam_count(array: AntennaLayout | None, antennas: int) -> int:
    """``A``."""
    if array is None:
        return antennas
    sides, *axes = (array.array if isinstance(array, FrontEnd) else array).shape
    return sides * math.prod(OVERSAMPLING * size for size in axes if size > 1)


def _eigenvectors(matrix: Tensor) -> Tensor:
    """With their largest entries real, so that they are a function of the matrix."""
    # The tilt breaks the ties between entries of equal size.
    tilt = torch.linspace(1, 0.9, matrix.shape[-1], device=matrix.device)[:, None]
    return with_real_pivots(Spectrum(matrix).live_vectors(), tilt)


def _steering(position: Tensor, count: int) -> Tensor:
    size = OVERSAMPLING * count if count > 1 else 1
    return torch.exp(2j * math.pi * position[:, None] * torch.arange(size, device=position.device).double() / size)


def pencil_beams(covariance: Tensor, information: Tensor) -> Tensor:
    """The beams ``(..., N, N)`` that make a user's covariance and the interference's precision both diagonal.

    They are the generalised eigenvectors of the narrowband method.
    """
    information = double(information)
    size = trace(information)
    loading = torch.where(size > 0, size * torch.finfo(covariance.real.dtype).eps, 1)
    information = information + scale(loading, identity(information))
    root = inverse_root(information)
    return (root.mH @ _eigenvectors(congruence(root @ information, double(covariance)))).to(covariance.dtype)
