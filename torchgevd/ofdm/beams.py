"""The directions in space over which a user's power is spread."""

import math

import torch
from torch import Tensor

from ..linalg.basics import congruence, double, identity, inverse_root, scale, trace
from ..linalg.spectrum import Spectrum
from ..model.arrays import FrontEnd, Receiver

OVERSAMPLING = 2  # Each axis of an array gets this many beams for each element.


def array_beams(array: Receiver, covariance: Tensor) -> Tensor:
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
        beams = torch.einsum("...pna,...pq->...qna", beams, Spectrum(between).live_vectors())
    return beams.transpose(-3, -2).flatten(-2).expand(*covariance.shape[:-1], -1).to(covariance.dtype)


def _steering(position: Tensor, count: int) -> Tensor:
    size = OVERSAMPLING * count if count > 1 else 1
    return torch.exp(2j * math.pi * position[:, None] * torch.arange(size, device=position.device).double() / size)


def pencil_beams(covariance: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    """The beams ``(..., N, N)`` that make a user's covariance and the interference's precision both diagonal.

    They are the generalised eigenvectors of the narrowband method. Also returns their inverse.
    """
    information = double(information)
    size = trace(information)
    loading = torch.where(size > 0, size * torch.finfo(covariance.real.dtype).eps, 1)
    information = information + scale(loading, identity(information))
    root = inverse_root(information)
    whitener = root @ information
    vectors = Spectrum(congruence(whitener, double(covariance))).live_vectors()
    return (root.mH @ vectors).to(covariance.dtype), (vectors.mH @ whitener).to(covariance.dtype)
