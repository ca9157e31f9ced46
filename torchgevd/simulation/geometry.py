"""Hexagonal cells and the users in them. A position is a complex number, in metres from the station."""

import math

import torch
from torch import Tensor

RADIUS = 150.0  # This is the distance from a station to the corners of its cell.
RING = 120.0
NEAREST = 35.0


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Values in ``[0, 1)``, as float64 on the generator's device."""
    return torch.rand(shape, dtype=torch.float64, generator=generator, device=generator.device)


def normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Real Gaussian values of unit variance, as float64 on the generator's device."""
    return torch.randn(shape, dtype=torch.float64, generator=generator, device=generator.device)


def stations(cells: int, device: torch.device) -> Tensor:
    """The centre, its six neighbours and the twelve beyond, cut to ``(cells,)``."""
    first = math.sqrt(3) * RADIUS * torch.exp(1j * (30 + 60 * torch.arange(6, device=device).double()).deg2rad())
    return torch.cat([first.new_zeros(1), first, first + first.roll(-1), 2 * first])[:cells]


def ring(users: int, device: torch.device) -> Tensor:
    """Users spaced evenly on a ring, ``(users,)``."""
    return RING * torch.exp(2j * math.pi / users * (torch.arange(users, device=device).double() + 0.5))


def drop(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Users spread uniformly over a hexagon, outside `NEAREST`."""
    position = torch.zeros(shape, dtype=torch.complex128, device=generator.device)
    while (near := position.abs() < NEAREST).any():
        a, b, third = uniform((3, *shape), generator)  # A hexagon is three rhombi.
        turn = torch.exp(2j * math.pi / 3 * (3 * third).floor())
        position = torch.where(near, RADIUS * turn * (a + b * complex(-0.5, math.sqrt(0.75))), position)
    return position


def gain_db(distance: Tensor) -> Tensor:
    """The SNR at each antenna for unit power and unit noise, ``78.7 - 37.6 log₁₀(d)``."""
    return 78.7 - 37.6 * distance.log10()
