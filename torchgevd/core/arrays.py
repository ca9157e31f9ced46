"""Antenna arrays, and linear front ends behind them."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .arguments import checked_front_end, one_of, whole

AXES = ("row", "column", "polarization")


def _phases(count: int, spacing: float, sine: Tensor) -> Tensor:
    position = torch.arange(count, dtype=torch.float64, device=sine.device)
    return torch.exp(2j * math.pi * spacing * sine[..., None] * position)


def _check_spacing(spacing: Any) -> None:
    if not (isinstance(spacing, Real) or getattr(spacing, "ndim", None) == 0) or not 0 < float(spacing) < math.inf:
        raise ValueError(f"spacing is {spacing}; it needs a positive number of wavelengths.")


class _Geometry:
    """What a line and a panel share. A line is a panel with one row."""

    antennas: int
    spacing: Any
    order: tuple[str, ...] = AXES

    @property
    def shape(self) -> tuple[int, int, int]:
        """``(polarizations, columns, rows)``."""
        raise NotImplementedError

    @property
    def spacings(self) -> tuple[float, float]:
        """The ``(vertical, horizontal)`` distances between neighbours, in wavelengths."""
        return self.spacing if isinstance(self.spacing, tuple) else (self.spacing, self.spacing)

    def positions(self, device: torch.device | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The polarisation, the column and the row of each port, each ``(N,)``."""
        sizes = dict(zip(reversed(AXES), self.shape, strict=True))
        port, found = torch.arange(self.antennas, device=device), {}
        for axis in self.order:
            port, found[axis] = port // sizes[axis], port % sizes[axis]
        return found["polarization"], found["column"], found["row"]

    def response(self, azimuth: Tensor, elevation: Tensor | None = None) -> Tensor:
        """The phases at the ports of one polarisation ``(..., rows * columns)``, for angles in radians.

        They are ``exp(2πi (x sin(azimuth) cos(elevation) + z sin(elevation)))`` at ``x`` wavelengths across and
        ``z`` up. The angles count from broadside.
        """
        elevation = torch.zeros_like(azimuth) if elevation is None else elevation
        (_, columns, rows), (vertical, horizontal) = self.shape, self.spacings
        across = _phases(columns, horizontal, azimuth.sin() * elevation.cos())
        phases = across[..., :, None] * _phases(rows, vertical, elevation.sin())[..., None, :]
        return (phases if self.order.index("row") < self.order.index("column") else phases.mT).flatten(-2)

    def ports(self, device: torch.device | None = None) -> Tensor:
        """Each port's place ``(N,)`` in a vector that holds the `response` of one polarisation after the other."""
        (polarization, column, row), (_, columns, rows) = self.positions(device), self.shape
        rows_first = self.order.index("row") < self.order.index("column")
        return polarization * rows * columns + (row + rows * column if rows_first else column + columns * row)

    def through(self, front_end: Any) -> "FrontEnd":
        """The array as it is seen behind the linear ``front_end`` ``(M, N)``."""
        return FrontEnd(self, front_end)  # type: ignore[arg-type]


@dataclass(frozen=True)
class LinearArray(_Geometry):
    """A horizontal line of antennas, ``spacing`` wavelengths apart.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*.

    Example:
        >>> tg.LinearArray(8).response(torch.tensor(0.5)).shape
        torch.Size([8])
    """

    antennas: int
    spacing: float = 0.5

    def __post_init__(self) -> None:
        whole("antennas", self.antennas, 1)
        _check_spacing(self.spacing)

    @property
    def shape(self) -> tuple[int, int, int]:
        """``(polarizations, columns, rows)``."""
        return 1, self.antennas, 1


@dataclass(frozen=True)
class PlanarArray(_Geometry):
    """An upright panel of ``rows × columns`` elements, each with one or two ports.

    Args:
        spacing: in wavelengths: one number, or ``(vertical, horizontal)``.
        order: how the ports are numbered, with the index that changes fastest first. The default is Sionna's,
            ``port = row + rows * (column + columns * polarization)``. QuaDRiGa starts with ``"polarization"``,
            and DeepMIMO with ``"column"``.

    Reference:
        3GPP TR 38.901, the antenna model.

    Example:
        >>> panel = tg.PlanarArray(2, 4, 2, spacing=(0.8, 0.5), order=("polarization", "row", "column"))
        >>> panel.antennas, panel.positions()[0][:4].tolist()
        (16, [0, 1, 0, 1])
    """

    rows: int
    columns: int
    polarizations: int = 1
    spacing: float | tuple[float, float] = 0.5
    order: tuple[str, ...] = AXES

    def __post_init__(self) -> None:
        whole("rows", self.rows, 1)
        whole("columns", self.columns, 1)
        one_of("polarizations", self.polarizations, (1, 2))
        if isinstance(self.spacing, tuple | list):
            if len(self.spacing) != 2:
                raise ValueError(f"spacing is {self.spacing}; it needs one number, or (vertical, horizontal).")
            object.__setattr__(self, "spacing", tuple(self.spacing))
        for spacing in self.spacings:
            _check_spacing(spacing)
        if not isinstance(self.order, tuple | list) or sorted(map(str, self.order)) != sorted(AXES):
            raise ValueError(f"order is {self.order!r}; it needs {AXES} in any order, the fastest first.")
        object.__setattr__(self, "order", tuple(self.order))

    def __repr__(self) -> str:
        sizes = f"rows={self.rows}, columns={self.columns}, polarizations={self.polarizations}"
        order = "" if self.order == AXES else f", order={self.order}"
        return f"PlanarArray({sizes}, spacing={self.spacing}{order})"

    @property
    def antennas(self) -> int:  # type: ignore[override]
        """``N``, the number of ports."""
        return self.rows * self.columns * self.polarizations

    @property
    def shape(self) -> tuple[int, int, int]:
        """``(polarizations, columns, rows)``."""
        return self.polarizations, self.columns, self.rows


Array = LinearArray | PlanarArray


class FrontEnd:
    """An array behind a linear map, such as an analog combiner, a beam selection or a calibration.

    The station sees ``F y`` in place of the antennas' ``y``. Make one with ``array.through(F)``, and give it to
    an estimator in place of the array. `Blocks`, `Sample` and `Covariances` have the same ``through``.

    Args:
        array: a `LinearArray` or `PlanarArray` with ``N`` ports.
        matrix: ``F`` ``(M, N)``, or ``(..., M, N)`` with one for each station.

    Example:
        >>> combiner = torch.eye(8).repeat_interleave(2, dim=1)  # Each output adds two neighbouring antennas.
        >>> estimator = tg.ChannelEstimator(tg.AngularCovariance(scenario.array.through(combiner)))
        >>> estimator(train.blocks.through(combiner)).shape
        torch.Size([100, 4, 8])
    """

    def __init__(self, array: Array, matrix: Any) -> None:
        if not isinstance(array, Array):
            raise ValueError(f"array is {array!r}; it needs a LinearArray or a PlanarArray.")
        checked = checked_front_end(matrix, array.antennas)
        # A tensor is kept as it is given, so that the front end follows an optimiser's steps on it.
        self.array, self.matrix = array, matrix if isinstance(matrix, Tensor) else checked

    def __repr__(self) -> str:
        return f"FrontEnd({self.array}, {self.antennas} outputs)"

    @property
    def antennas(self) -> int:
        """``M``, the number of outputs."""
        return self.matrix.shape[-2]

    def through(self, front_end: Any) -> "FrontEnd":
        """The same behind one more linear map."""
        matrix = checked_front_end(front_end, self.antennas, self.matrix.device)
        return FrontEnd(self.array, matrix @ self.matrix.to(torch.complex128))


AntennaLayout = Array | FrontEnd


def checked_array(array: Any, antennas: int | None = None) -> AntennaLayout:
    """``array``, after checking that it is one, and that it has as many outputs as the signals have ``antennas``."""
    if not isinstance(array, AntennaLayout):
        raise ValueError(f"array is {array!r}; it needs a LinearArray or a PlanarArray, or a FrontEnd behind one.")
    if antennas not in (None, array.antennas):
        raise ValueError(f"array is {array}, with {array.antennas} antennas; it needs N = {antennas}, as in blocks.")
    return array
