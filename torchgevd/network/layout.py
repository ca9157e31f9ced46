"""Where the stations and users of a network are, and the covariances that follow. Lengths are in metres."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..core.arguments import as_tensor, one_of, whole
from ..core.arrays import Array, LinearArray
from ..core.memory import check_memory
from ..linalg.basics import scale, squared
from ..linalg.checks import finite
from ..linalg.spectrum import square_root
from ..simulation import geometry, scattering
from ..simulation.geometry import normal, uniform

# Thermal noise over 20 MHz with a noise figure of 7 dB, in dBm. Gains are stated over it, so powers are in mW.
NOISE_DBM = -174 + 10 * math.log10(20e6) + 7
CELL = 250.0  # This is the side of a square cell.
DECORRELATION = 9.0  # The shadowing of two users this far apart has a correlation of 1/2.
REDRAWS = 100  # A user's shadowing is drawn again at most this often. With the book's values, a few dozen times do.
WORKSPACE = 6  # The distances, angles and gains of one pair of positions take the room of this many complex numbers.


def _number(name: str, value: Any, least: float = 0.0) -> float:
    if not isinstance(value, Real) or not math.isfinite(value) or value < least:  # type: ignore[operator]
        bound = f" from {least:g}" if least > -math.inf else ""
        raise ValueError(f"{name} is {value!r}; it needs a finite number{bound}.")
    return float(value)


def _points(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    points = as_tensor(name, value, device)
    points = torch.view_as_real(points) if points.is_complex() else points
    if points.ndim != 2 or points.shape[-1] != 2 or not len(points):
        raise ValueError(f"{name} has shape {tuple(points.shape)}; it needs an x and a y for each, (count, 2).")
    return finite(name, points.double())


def _offsets(origins: Tensor, points: Tensor, side: float | None) -> Tensor:
    """`geometry.offsets` for positions that are real pairs ``(count, 2)``."""
    return geometry.offsets(torch.complex(*origins.unbind(-1)), torch.complex(*points.unbind(-1)), side)


def _check_size(stations: int, users: int, antennas: int, correlated: bool = False) -> None:
    """Raise if the covariances do not fit in memory, with the correlation of all users' shadowing if ``correlated``."""
    numbers = stations * users * (2 * antennas**2 + WORKSPACE) + correlated * WORKSPACE * users**2
    check_memory(numbers, stations=stations, users=users, antennas=antennas)


@dataclass(frozen=True, eq=False)
class Layout:
    """Positions and propagation. The defaults are those of the cellular book, but for the shadowing.

    Every array's broadside points along ``x``. Paths are Gaussian around a user's direction. On a line, small
    spreads have the closed form ``exp(2πi x sin θ - (2π x σ cos θ)²/2)`` at a lag of ``x`` wavelengths.

    Attributes:
        stations, users: ``(L, 2)`` and ``(M, 2)``.
        array: of every station.
        side: of the square that wraps around, or ``None`` for an open plane.
        height: of the stations above the users.
        gain_db, exponent: the gain is ``gain_db - 10 exponent log₁₀(d)``, over a noise of ``noise_dbm``.
        shadowing_db: added to it: one number, or ``(L, M)``.
        spread, elevation_spread: standard deviations, in degrees.
        scattering: ``"approximate"`` for that closed form, as in the cellular book, or ``"exact"`` for the integral
            over both angles, as in the cell-free one. A panel is always integrated; if it has one row, only
            ``"exact"`` counts the spread in elevation.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*, the local scattering model.

    Example:
        >>> layout = tg.network.Layout([[0, 0], [300, 0]], [[50, 20], [250, -80], [140, 90]], tg.LinearArray(8))
        >>> layout.covariances().shape
        torch.Size([2, 3, 8, 8])
    """

    stations: Tensor
    users: Tensor
    array: Array
    side: float | None = None
    height: float = 0.0
    gain_db: float = -35.3
    exponent: float = 3.76
    noise_dbm: float = round(NOISE_DBM, 2)
    shadowing_db: Any = 0.0
    spread: float = 10.0
    elevation_spread: float = 0.0
    scattering: str = "approximate"

    def __post_init__(self) -> None:
        users = _points("users", self.users)
        stations = _points("stations", self.stations, users.device)
        shadowing = finite("shadowing_db", as_tensor("shadowing_db", self.shadowing_db, users.device).double())
        if shadowing.shape not in ((), (len(stations), len(users))):
            sizes = tuple(shadowing.shape), len(stations), len(users)
            raise ValueError("shadowing_db has shape {}; it needs one number, or (L, M) = ({}, {}).".format(*sizes))
        if not isinstance(self.array, Array):
            raise ValueError(f"array is {self.array!r}; it needs a LinearArray or a PlanarArray.")
        for name in ("height", "gain_db", "exponent", "noise_dbm", "spread", "elevation_spread"):
            _number(name, getattr(self, name), -math.inf if "db" in name else 0)
        one_of("scattering", self.scattering, ("approximate", "exact"))
        if self.side is not None:
            _number("side", self.side, 1e-3)
        vars(self).update(stations=stations, users=users, shadowing_db=shadowing)

    def to(self, device: Any) -> "Layout":
        """The same on another device."""
        return replace(self, users=self.users.to(device))

    @property
    def _has_closed_form(self) -> bool:
        """Whether the covariances are the closed form, which is exact for a single antenna."""
        return isinstance(self.array, LinearArray) and (self.scattering == "approximate" or self.array.antennas == 1)

    def decibels(self) -> Tensor:
        """The SNR of 1 mW at each antenna, in dB, ``(L, M)``."""
        _check_size(len(self.stations), len(self.users), 1)
        square = squared(_offsets(self.stations, self.users, self.side)) + self.height**2
        if (square == 0).any():
            station, user = (square == 0).nonzero()[0].tolist()
            raise ValueError(f"User {user} stands on station {station}; it needs some distance, or a height.")
        return geometry.gain_db(square.sqrt(), self.gain_db - self.noise_dbm, 10 * self.exponent) + self.shadowing_db

    def covariances(self) -> Tensor:
        """``R`` ``(L, M, N, N)``, differentiable in the positions."""
        size = self.array.antennas
        _check_size(len(self.stations), len(self.users), size)
        gain, offset = 10 ** (self.decibels() / 10), _offsets(self.stations, self.users, self.side)
        if not gain.isfinite().all():
            raise ValueError("A gain is too large for a number; it needs a lower gain_db, shadowing_db or exponent.")
        azimuth, elevation = geometry.directions(offset, self.height)
        across, up = math.radians(self.spread), math.radians(self.elevation_spread)
        if not isinstance(self.array, LinearArray) or not self._has_closed_form:
            angles, exact = (azimuth.flatten(), elevation.flatten()), self.scattering == "exact"
            rings = scattering.one_ring(self.array, *angles, across, up, "gaussian", both_angles=exact)
            return scale(gain, rings.unflatten(0, gain.shape))
        sine = azimuth.sin() * elevation.cos()
        variance = (across * azimuth.cos() * elevation.cos()).square() + (up * azimuth.sin() * elevation.sin()).square()
        lag = 2 * math.pi * self.array.spacing * torch.arange(size - 1, -size, -1, device=gain.device).double()
        # Without the clamp, products of these entries would be denormal numbers, with which a CPU is slow.
        decay = (-variance[..., None] * lag.square() / 2).clamp(min=-35)
        table = gain[..., None] * torch.complex(decay, sine[..., None] * lag).exp()
        return table.unfold(-1, size, 1).flip(-2)


def cellular(
    cells: int, users: int, array: Array, shadowing_db: float, generator: torch.Generator, **rest: Any
) -> Layout:
    """Square cells that wrap around, with ``users`` each.

    A user's shadowing is drawn again until no station is stronger than its own.
    """
    across, device = math.isqrt(whole("cells", cells, 1)), generator.device
    if across**2 != cells:
        raise ValueError(f"cells is {cells}; a square grid needs a square number, such as {across**2}.")
    shadowing_db = _number("shadowing_db", shadowing_db)
    _check_size(cells, cells * whole("users", users, 1), array.antennas)
    home = torch.arange(cells, device=device).repeat_interleave(users)
    stations = CELL * (torch.cartesian_prod(*[torch.arange(across, device=device).double()] * 2) + 0.5)
    local = torch.view_as_real(geometry.drop_in_square(home.shape, CELL, generator))
    layout = Layout(stations, stations[home] + local, array, CELL * across, **rest)
    unshadowed, shadowing = layout.decibels(), shadowing_db * normal((cells, len(home)), generator)

    def outdone() -> Tensor:
        total = unshadowed + shadowing
        return total.amax(0) > total.gather(0, home[None])[0]

    for _ in range(REDRAWS):
        if not (wrong := outdone()).any():
            return replace(layout, shadowing_db=shadowing)
        shadowing = torch.where(wrong, shadowing_db * normal((cells, len(home)), generator), shadowing)
    # Draws fail this often only where distance hardly counts. The nearest station, which is the user's own, then swaps
    # its value for the largest. With no path loss at all, that has the same distribution as drawing on.
    pair = torch.stack([home, torch.where(outdone(), shadowing.argmax(0), home)])
    return replace(layout, shadowing_db=shadowing.scatter(0, pair, shadowing.gather(0, pair).flip(0)))


def cell_free(
    stations: int, users: int, array: Array, side: float, shadowing_db: float, generator: torch.Generator, **rest: Any
) -> Layout:
    """Access points and users anywhere in a square that wraps around. Nearby users have correlated shadowing."""
    sizes = whole("stations", stations, 1), whole("users", users, 1)
    side, shadowing_db = _number("side", side, 1e-3), _number("shadowing_db", shadowing_db)
    _check_size(*sizes, array.antennas, correlated=True)
    book: dict[str, Any] = {
        "height": 10.0,
        "gain_db": -30.5,
        "exponent": 3.67,
        "spread": 15.0,
        "elevation_spread": 15.0,
    }
    points, people = (side * uniform((size, 2), generator) for size in sizes)
    layout = Layout(points, people, array, side, **book | rest)
    correlation = 2 ** (-_offsets(people, people, side).abs() / DECORRELATION)
    return replace(layout, shadowing_db=shadowing_db * normal(sizes, generator) @ square_root(correlation))
