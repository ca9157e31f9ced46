"""Fading that lasts from block to block."""

import math

import torch
from torch import Tensor

from ..core.constellations import draw_normal
from ..linalg.parts import part_size
from .geometry import uniform

SPARE_RAYS, MOST_RAYS = 16, 1024


def jakes(doppler: float, blocks: int, antennas: int, generator: torch.Generator) -> Tensor:
    """White Gaussian fading ``(T, N)`` with the correlation ``J₀(2π f τ)``, for a ``doppler`` of ``f`` cycles a block.

    It is a sum of rays with Gaussian gains, from directions spread evenly around the user. With ``π f T`` rays
    the correlation is exact at every lag. No more than `MOST_RAYS` are used, which keeps it exact at the short lags.
    An infinite ``doppler`` gives independent blocks.

    Reference:
        W. C. Jakes, *Microwave Mobile Communications*, 1974.
    """
    if math.isinf(doppler):
        return draw_normal((blocks, antennas), generator).to(torch.complex128)
    rays, device = min(MOST_RAYS, math.ceil(math.pi * doppler * blocks) + SPARE_RAYS), generator.device
    direction = math.pi / rays * (torch.arange(rays, device=device) + uniform((), generator))
    gains = draw_normal((rays, antennas), generator).to(torch.complex128) / math.sqrt(rays)
    times = torch.arange(blocks, dtype=torch.float64, device=device).split(part_size(rays, device))
    return torch.cat([torch.exp(2j * math.pi * doppler * torch.outer(x, direction.cos())) @ gains for x in times])
