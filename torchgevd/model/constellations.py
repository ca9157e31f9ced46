"""Data symbols of unit power."""

import math

import torch
from torch import Tensor

from .arguments import one_of

_LEVELS = {"qpsk": 2, "16qam": 4, "gaussian": 0}  # The real and the imaginary part each take this many values.


def checked_constellation(name: str) -> str:
    """The standard spelling of ``name``, which may be written as in "QPSK" or "16-QAM"."""
    plain = str(name).lower().replace("-", "").replace("_", "")
    return one_of("constellation", plain if plain in _LEVELS else name, _LEVELS)


def levels(name: str, device: torch.device) -> Tensor:
    """The amplitudes on each axis, as float64; none for Gaussian symbols."""
    count = _LEVELS[name]
    steps = 2 * torch.arange(count, dtype=torch.float64, device=device) - (count - 1)
    return steps * math.sqrt(1.5 / abs(count**2 - 1))


def draw_normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Circular Gaussian values of unit variance, as complex64 on the generator's device."""
    return torch.randn(shape, dtype=torch.complex64, generator=generator, device=generator.device)


def draw_symbols(name: str, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Independent symbols, as complex64 on the generator's device."""
    if name == "gaussian":
        return draw_normal(shape, generator)
    axis = levels(name, generator.device).float()
    points = torch.complex(*torch.cartesian_prod(axis, axis).unbind(-1))
    count = math.prod(shape)
    # Each 64-bit draw is cut into bytes, since drawing is what takes the time.
    words = torch.empty(count // 8 + 1, dtype=torch.int64, device=generator.device)
    octets = words.random_(-(2**63), None, generator=generator).view(torch.uint8)[:count]
    return points.repeat(256 // len(points)).index_select(0, octets.int()).reshape(shape)


def soft_decisions(name: str, received: Tensor, variance: float | Tensor) -> tuple[Tensor, Tensor]:
    """The posterior mean and variance of symbols ``x`` seen as ``received = x + CN(0, variance)``."""
    axis = levels(name, received.device)
    parts = torch.view_as_real(received)
    if len(axis) == 2:
        mean = axis[1] * torch.tanh(2 * axis[1] / variance * parts)
        return torch.view_as_complex(mean), 1 - mean.square().sum(-1)
    axis = axis.reshape(-1, *[1] * parts.ndim)
    chance = torch.softmax((2 * parts - axis) * axis / variance, dim=0)
    mean = (chance * axis).sum(0)
    return torch.view_as_complex(mean), ((chance * axis.square()).sum(0) - mean.square()).sum(-1)
