"""Antenna arrays."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .tensors import one_of, whole


def _phases(count: int, spacing: float, sine: Tensor) -> Tensor:
    position = torch.arange(count, dtype=torch.float64, device=sine.device)
    return torch.exp(2j * math.pi * spacing * sine[..., None] * position)


def _check_spacing(spacing: float) -> None:
    if not 0 < spacing < math.inf:
        raise ValueError(f"spacing is {spacing}; it needs a positive number of wavelengths.")


@dataclass(frozen=True)
class LinearArray:
    """A horizontal line of antennas, ``spacing`` wavelengths apart."""

    antennas: int
    spacing: float = 0.5

    def __post_init__(self) -> None:
        whole("antennas", self.antennas, 1)
        _check_spacing(self.spacing)

    @property
    def shape(self) -> tuple[int, int, int]:
        """``(polarizations, columns, rows)``: the axes that the antenna axis unfolds into."""
        return 1, self.antennas, 1

    def response(self, azimuth: Tensor, elevation: Tensor | None = None) -> Tensor:
        """``exp(2πi · spacing · n · sin(azimuth) cos(elevation))`` ``(..., N)``, for angles in radians."""
        return PlanarArray(1, self.antennas, spacing=self.spacing).response(azimuth, elevation)


@dataclass(frozen=True)
class PlanarArray:
    """An upright panel. Its port is ``row + rows * (column + columns * polarization)``, as in Sionna."""

    rows: int
    columns: int
    polarizations: int = 1
    spacing: float = 0.5

    def __post_init__(self) -> None:
        whole("rows", self.rows, 1)
        whole("columns", self.columns, 1)
        one_of("polarizations", self.polarizations, (1, 2))
        _check_spacing(self.spacing)

    @property
    def antennas(self) -> int:
        """``N``, the number of ports."""
        return self.rows * self.columns * self.polarizations

    @property
    def shape(self) -> tuple[int, int, int]:
        """``(polarizations, columns, rows)``: the axes that the antenna axis unfolds into."""
        return self.polarizations, self.columns, self.rows

    def response(self, azimuth: Tensor, elevation: Tensor | None = None) -> Tensor:
        """The phases of one polarisation ``(..., rows * columns)``, for angles in radians from broadside."""
        elevation = torch.zeros_like(azimuth) if elevation is None else elevation
        across = _phases(self.columns, self.spacing, azimuth.sin() * elevation.cos())
        up = _phases(self.rows, self.spacing, elevation.sin())
        return (across[..., :, None] * up[..., None, :]).flatten(-2)


Array = LinearArray | PlanarArray
