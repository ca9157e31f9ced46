"""Where stations and users are, and the path loss and directions between them.

A position is a complex number ``x + iy`` in metres. Every array's broadside points along ``x``.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

RADIUS = 150.0  # This is the distance from a station to the corners of its hexagonal cell.
SPACING = math.sqrt(3) * RADIUS  # This is the distance between neighbouring stations.
RING = 120.0  # The paper's scenario has its users at this distance from their station.
NEAREST = 35.0  # No user is dropped closer than this to its station.


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Values in ``[0, 1)``, as float64 on the generator's device."""
    return torch.rand(shape, dtype=torch.float64, generator=generator, device=generator.device)


def normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Real Gaussian values of unit variance, as float64 on the generator's device."""
    return torch.randn(shape, dtype=torch.float64, generator=generator, device=generator.device)


def stations(cells: int, device: torch.device) -> Tensor:
    """The first ``cells`` centres of a hexagonal grid: the origin, its six neighbours and the twelve beyond."""
    first = SPACING * torch.exp(1j * (30 + 60 * torch.arange(6, device=device).double()).deg2rad())
    return torch.cat([first.new_zeros(1), first, first + first.roll(-1), 2 * first])[:cells]


def ring(users: int, device: torch.device) -> Tensor:
    """Users spaced evenly on a ring, ``(users,)``."""
    return RING * torch.exp(2j * math.pi / users * (torch.arange(users, device=device).double() + 0.5))


def _outside_nearest(draw: Callable[[], Tensor]) -> Tensor:
    """The positions that ``draw`` gives, each drawn again until it is at least `NEAREST` from the origin."""
    position = draw()
    while (near := position.abs() < NEAREST).any():
        position = torch.where(near, draw(), position)
    return position


def drop(shape: tuple[int, ...], generator: torch.Generator, radius: float = RADIUS) -> Tensor:
    """Users spread uniformly over a hexagon of this ``radius`` around their station, outside `NEAREST`."""

    def draw() -> Tensor:
        a, b, third = uniform((3, *shape), generator)  # A hexagon is three rhombi.
        rotation = torch.exp(2j * math.pi / 3 * (3 * third).floor())
        return radius * rotation * (a + b * complex(-0.5, math.sqrt(0.75)))

    return _outside_nearest(draw)


def drop_in_square(shape: tuple[int, ...], side: float, generator: torch.Generator) -> Tensor:
    """The same in a square."""
    return _outside_nearest(lambda: torch.view_as_complex(side * (uniform((*shape, 2), generator) - 0.5)))


def offsets(origins: Tensor, points: Tensor, side: float | None = None) -> Tensor:
    """From each origin to each point, ``(origins, points)``: the shortest way, if a square of this ``side`` wraps."""
    offset = points - origins[:, None]
    if side is None:
        return offset
    return offset - side * torch.view_as_complex((torch.view_as_real(offset) / side).round())


def directions(offset: Tensor, height: float) -> tuple[Tensor, Tensor]:
    """The azimuth and the elevation, in radians, of users at ``offset`` from a station ``height`` above them."""
    offset = torch.where(offset == 0, 1e-9, offset)  # A user right below a station has no azimuth, and any will do.
    return offset.angle(), -torch.atan(height / offset.abs())


def gain_db(distance: Tensor, at_one_metre: float = 78.7, per_decade: float = 37.6) -> Tensor:
    """The log-distance path loss, as the SNR in dB at one antenna. The defaults are those of the paper's scenario."""
    return at_one_metre - per_decade * distance.log10()
