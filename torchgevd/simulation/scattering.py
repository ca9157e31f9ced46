"""Spatial covariances of unit gain, each a weighted sum over rays. Angles are in radians."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Array
from .geometry import normal, uniform

PROFILES = {"uniform": 1.0, "gaussian": 6.0, "laplacian": 12.0}  # Each profile is integrated over this many spreads.
RAYS = 20  # A cluster has this many rays.
CLUSTER_SPREAD = math.radians(3)
CROSS_POLAR = 10 ** (-8 / 10)  # This share of a ray's power changes its polarisation.

_gauss_legendre = cache(np.polynomial.legendre.leggauss)


def _quadrature(profile: str, spread: float, aperture: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """Offsets and weights that integrate a profile to rounding error, for an array of ``aperture`` wavelengths."""
    reach = min(PROFILES[profile] * spread, math.pi)
    # Each side gets its own Gauss-Legendre rule, since the Laplacian has a kink in the middle.
    nodes, weights = _gauss_legendre(int(2.2 * aperture * reach + 6 + 1.2 * PROFILES[profile]))
    side = torch.as_tensor((nodes + 1) / 2 * reach, device=device)
    weight = torch.tensor(weights, device=device)
    if profile != "uniform" and spread > 0:
        relative = side / spread
        weight = weight * torch.exp(-(relative**2) / 2 if profile == "gaussian" else -math.sqrt(2) * relative)
    return torch.cat([-side, side]), weight.repeat(2) / (2 * weight.sum())


def one_ring(
    array: Array,
    azimuth: Tensor,
    elevation: Tensor,
    spread: float,
    elevation_spread: float,
    profile: str,
    both_angles: bool = False,
) -> Tensor:
    """``R = E[a aᴴ]`` ``(M, N, N)`` for paths scattered around ``M`` directions.

    A spread is the half-width of a uniform profile, and the standard deviation of the others. Two
    polarisations fade independently. An array of one row ignores the spread in elevation, unless ``both_angles``
    is set.
    """
    polarizations, columns, rows = array.shape
    across, weight = _quadrature(profile, spread, array.spacings[1] * columns, azimuth.device)
    up, up_weight = across.new_zeros(1), weight.new_ones(1)
    if rows > 1 or (both_angles and elevation_spread > 0):
        up, up_weight = _quadrature(profile, elevation_spread, max(array.spacings) * (rows + columns), azimuth.device)
    root = torch.outer(weight, up_weight).sqrt().reshape(-1, 1)
    matrices = []
    for centre, height in zip(azimuth, elevation, strict=True):
        rays = root * array.response(*torch.cartesian_prod(centre + across, height + up).unbind(-1))
        matrices.append(torch.block_diag(*[rays.mT @ rays.conj()] * polarizations))
    ports = array.ports(azimuth.device)
    return torch.stack(matrices)[:, ports[:, None], ports]


def polarized(array: Array, response: Tensor, angle: Tensor, phase: Tensor) -> Tensor:
    """A response ``(..., N / polarizations)`` on all ports ``(..., N)``, for an elliptic polarisation."""
    if array.shape[0] == 1:
        return response
    first, second = angle.cos()[..., None], (angle.sin() * torch.exp(1j * phase))[..., None]
    return math.sqrt(2) * torch.cat([first * response, second * response], dim=-1)[..., array.ports(response.device)]


def clustered(
    array: Array,
    azimuth: Tensor,
    elevation: Tensor,
    spread: float,
    elevation_spread: float,
    clusters: int,
    generator: torch.Generator,
) -> Tensor:
    """``R`` ``(M, N, N)`` of a few narrow clusters of rays, with Gaussian centres around ``M`` directions.

    Clusters have exponentially distributed powers and a polarisation each, around which their rays scatter.
    """
    each, rays = (len(azimuth), clusters, 1), (len(azimuth), clusters, RAYS)
    across = azimuth[:, None, None] + spread * normal(each, generator) + CLUSTER_SPREAD * normal(rays, generator)
    up = elevation[:, None, None] + elevation_spread * normal(each, generator)
    up = up + CLUSTER_SPREAD / 2 * normal(rays, generator)
    if array.shape[2] == 1:  # An array of one row sees all rays in its own plane.
        up = torch.zeros_like(up)
    leakage = math.sqrt(CROSS_POLAR) * normal((2, *rays), generator)
    angle, phase = 2 * math.pi * uniform((2, *each), generator) + leakage
    power = -torch.log1p(-uniform(each, generator))
    root = (power / (RAYS * power.sum(1, keepdim=True))).sqrt()[..., None]
    paths = (root * polarized(array, array.response(across, up), angle, phase)).flatten(1, 2)
    return paths.mT @ paths.conj()
