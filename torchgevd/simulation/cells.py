"""The paper's geometry: from the settings of hexagonal cells to the covariances at the central station."""

import cmath
import math
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from ..core.arguments import one_of, whole
from ..core.arrays import Array, LinearArray
from ..core.memory import check_memory
from ..linalg.basics import scale
from . import geometry, scattering

HEIGHT = 23.5  # The station is this many metres above the users. That only sets the elevation at a panel with rows.
# These settings may be negative.
SIGNED = ("gain_db", "jammer_db", "jammer_azimuth", "interferer_db", "ring_rotation", "grid_rotation")


@dataclass(frozen=True)
class HexagonalCells:
    """The propagation settings of `Scenario.paper`. The defaults are close to the paper. Angles are in degrees.

    Attributes:
        antennas: ``N`` of a line array; 100 unless ``array`` is given.
        array: any `LinearArray` or `PlanarArray`.
        users: ``K``, in each cell.
        cells: 1 to 19.
        placement: ``"ring"`` at 120 m, or ``"random"`` in the cell.
        gain_db: added to every user's SNR.
        gain_range_db: the cell's own users get extra gains from 0 to this, evenly spaced.
        shadowing_db: standard deviation of log-normal shadowing.
        spread: in azimuth: the half-width of a uniform profile, the standard deviation of the others.
        elevation_spread: the same in elevation, for a panel with rows.
        profile: ``"uniform"``, ``"gaussian"`` or ``"laplacian"``.
        clusters: 0 for the one-ring model, or the number of clusters of rays in each channel.
        rician_factor: line-of-sight power over scattered power, for the cell's own users.
        phase_error: standard deviation of an unknown phase at each antenna.
        noise_correlation: between neighbouring antennas; it decays exponentially.
        jammer_db: a jammer's power over the noise at each antenna, or ``None``.
        jammer_azimuth: its direction.
        interferer_db: the power of the first user of the next cell over that of the first of this one, or ``None``.
        ring_rotation: turns each ring of users about its station, counterclockwise.
        grid_rotation: turns the cells about the central station, whose neighbours are otherwise at 30° + 60°·i.
        station_distance: between neighbouring stations, in metres.
    """

    antennas: int | None = None
    array: Array | None = None
    users: int = 10
    cells: int = 7
    placement: str = "ring"
    gain_db: float = 0.0
    gain_range_db: float = 0.0
    shadowing_db: float = 0.0
    spread: float = 10.0
    elevation_spread: float = 5.0
    profile: str = "uniform"
    clusters: int = 0
    rician_factor: float = 0.0
    phase_error: float = 0.0
    noise_correlation: float = 0.0
    jammer_db: float | None = None
    jammer_azimuth: float = 25.0
    interferer_db: float | None = None
    ring_rotation: float = 0.0
    grid_rotation: float = 0.0
    station_distance: float = geometry.SPACING

    def __post_init__(self) -> None:
        whole("users", self.users, 1)
        whole("clusters", self.clusters, 0)
        if whole("cells", self.cells, 1) > 19:
            raise ValueError(f"cells is {self.cells}; it needs 1 to 19.")
        one_of("placement", self.placement, ("ring", "random"))
        one_of("profile", self.profile, scattering.PROFILES)
        if self.array is not None and not isinstance(self.array, Array):
            raise ValueError(f"array is {self.array!r}; it needs a LinearArray or a PlanarArray.")
        if self.antennas not in (None, self.station.antennas):
            raise ValueError(f"antennas is {self.antennas}; it needs the size of array, {self.station.antennas}.")
        sizes = {"cells": self.cells, "users": self.users, "antennas": self.station.antennas, "clusters": self.clusters}
        # A scenario keeps about five copies of each user's covariance.
        check_memory(
            self.cells * self.users * self.station.antennas**2 * 5
            + self.cells * self.users * self.clusters * self.station.antennas,
            **sizes,
        )
        for field in fields(self):
            value, signed = getattr(self, field.name), field.name in SIGNED
            if field.type is float or (signed and value is not None):
                number = isinstance(value, int | float) and math.isfinite(value)
                if not number or (value < 0 and not signed):
                    need = "a finite number" + ("" if signed else " of at least 0")
                    raise ValueError(f"{field.name} is {value!r}; it needs {need}.")
        if self.interferer_db is not None and self.cells == 1:
            raise ValueError("interferer_db is given with cells = 1; it needs another cell.")
        if self.station_distance < (least := 2 * (geometry.RING if self.placement == "ring" else geometry.NEAREST)):
            raise ValueError(
                f"station_distance is {self.station_distance}; with placement={self.placement!r} it needs at least "
                f"{least:g} m, so that the users fit in their cells."
            )
        if self.noise_correlation >= 1:
            raise ValueError(f"noise_correlation is {self.noise_correlation}; it needs to be below 1.")

    @property
    def station(self) -> Array:
        """The array."""
        return self.array or LinearArray(100 if self.antennas is None else self.antennas)

    def draw(self, generator: torch.Generator) -> dict[str, Any]:
        """The arguments of `Scenario` that describe one draw of these cells."""
        array, users, device = self.station, self.users, generator.device
        shape, turn = (self.cells, users), cmath.rect(1, math.radians(self.grid_rotation))
        size = self.station_distance / geometry.SPACING
        if self.placement == "ring":
            local = geometry.ring(users, device) * cmath.rect(1, math.radians(self.ring_rotation))
        else:
            local = turn * geometry.drop(shape, generator, size * geometry.RADIUS)
        position = (size * turn * geometry.stations(self.cells, device)[:, None] + local).flatten()
        decibels = geometry.gain_db(position.abs()) + self.gain_db
        decibels += self.shadowing_db * geometry.normal(position.shape, generator)
        decibels[:users] += torch.linspace(0, self.gain_range_db, users, dtype=torch.float64, device=device)
        if self.interferer_db is not None:
            decibels[users] = decibels[0] + self.interferer_db
        gain = 10 ** (decibels / 10)

        azimuth, elevation = geometry.directions(position, HEIGHT)
        if array.shape[2] == 1:  # An array of one row sees all users in its own plane.
            elevation = torch.zeros_like(elevation)
        where = (array, azimuth, elevation, math.radians(self.spread), math.radians(self.elevation_spread))
        if self.clusters:
            covariance = scale(gain, scattering.clustered(*where, self.clusters, generator))
        else:
            covariance = scale(gain, scattering.one_ring(*where, self.profile))
        angle, phase = 2 * math.pi * geometry.uniform((2, users), generator)
        direct = scattering.polarized(array, array.response(azimuth[:users], elevation[:users]), angle, phase)
        share = self.rician_factor / (1 + self.rician_factor)

        error = torch.exp(1j * math.radians(self.phase_error) * geometry.normal((array.antennas,), generator))
        calibration = torch.outer(error, error.conj())
        return {
            "channel": (1 - share) * covariance[:users] * calibration,
            "interference": covariance[users:] * calibration,
            "noise": self._noise(device) * calibration,
            "line_of_sight": (share * gain[:users, None]).sqrt() * direct * error if share else None,
            "array": array,
        }

    def _noise(self, device: torch.device) -> Tensor:
        array = self.station
        port = torch.arange(array.antennas, dtype=torch.float64, device=device)
        noise = (self.noise_correlation ** (port[:, None] - port).abs()).to(torch.complex128)
        if self.jammer_db is None:
            return noise
        jammer = array.response(port.new_tensor(math.radians(self.jammer_azimuth))).repeat(array.shape[0])
        jammer = jammer[array.ports(device)]
        return noise + 10 ** (self.jammer_db / 10) * torch.outer(jammer, jammer.conj())
