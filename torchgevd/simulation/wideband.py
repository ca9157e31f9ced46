"""A light wideband uplink: clusters of rays, 5G NR pilots, and users of other cells."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..core.arguments import complex_dtype, one_of, whole
from ..core.arrays import Array, LinearArray
from ..core.memory import check_memory
from ..nr import dmrs
from ..ofdm import Grid, Sample
from ..signals.numerology import BLOCK, SPACINGS, SYMBOLS, checked_spacing, slots_per_frame, symbol_time
from .geometry import uniform
from .settings import own_generator

RAYS = 10  # Each cluster has this many rays.
CLUSTER_WIDTH = 0.2  # The rays of a cluster spread over this share of the clusters' own spread.
SECTOR = math.radians(60)  # Users lie up to this far from broadside.
FRAME = 20  # The slots' numbers repeat after this many at 30 kHz, and here at a spacing that 5G NR does not have.


def cell_pilots(cell: int, users: int, resource_blocks: int, slots: list[int], additional_position: int) -> Tensor:
    """The DMRS of a cell whose users take the ports in order. Past 4 it has two symbols, and past 8 it is of type 2."""
    if whole("users", users, 1) > 12:
        raise ValueError(f"users is {users}; the DMRS of 5G NR has ports for 12 at most.")
    kind = 1 + (users > 8)
    layout: dict[str, Any] = {"config_type": kind, "length": 1 + (users > 4), "cdm_groups_without_data": kind + 1}
    return dmrs(range(users), resource_blocks, slots, n_id=cell + 1, additional_position=additional_position, **layout)


def slot_numbers(counts: Iterable[int], spacing: float) -> list[int]:
    """The numbers within their frames of slots with these counts."""
    return [count % (slots_per_frame(spacing) if spacing in SPACINGS else FRAME) for count in counts]


def with_data(pilots: Tensor, generator: torch.Generator) -> Tensor:
    """``pilots`` with QPSK on all other symbols."""
    quarters = torch.randint(4, pilots.shape, generator=generator, device=generator.device).to(pilots.device)
    return torch.where((pilots != 0).any(-1, keepdim=True), pilots, torch.exp(0.5j * math.pi * (quarters + 0.5)))


@dataclass(frozen=True)
class WidebandScenario:
    """One station's OFDM uplink. Each user has clusters of rays, with their own delays, angles and Doppler shifts.

    The clusters stay for the scenario's life, and the rays' phases are drawn anew for each slot unless it is
    ``continuous``. The users of every cell take the DMRS ports in order, with their cell's scrambling, and send QPSK
    on all other symbols. Each channel has unit power. For channels of 3GPP, use Sionna with `torchgevd.sionna`.

    Args:
        antennas: on a line, if no array is given.
        array: a `LinearArray` or `PlanarArray`.
        users: in each cell, up to 12. Past 4 the DMRS has two symbols, and past 8 it is of type 2.
        cells: this one and its neighbours.
        resource_blocks: of 12 subcarriers each.
        subcarrier_spacing: in Hz.
        additional_position: the number of further bursts of DMRS in a slot.
        snr_db: of each user, at each antenna.
        interference_db: the power of each user of another cell, over one of this cell.
        clusters: for each user.
        spread: the rms spread of the clusters' angles, in degrees.
        delay_spread: the mean delay of a cluster after the first, in seconds.
        doppler: the largest Doppler shift, in Hz.
        timing_offset: the largest of the users' timing offsets, in seconds.
        frequency_offset: the largest of the users' frequency offsets, in Hz.
        continuous: the rays keep turning from slot to slot, and the grid has its ``time``.
        slot_interval: with continuous channels, every this-many-th slot is received.
        generator: draws the clusters. Default: a fixed draw.

    Example:
        >>> tg.WidebandScenario(antennas=4, resource_blocks=2, doppler=100.0).sample(3, generator).grid
        Grid(batch=(), T=3, N=4, K=4, S=14, F=24, spacing=30000)
    """

    antennas: int = 32
    _: KW_ONLY
    array: Any = None
    users: int = 4
    cells: int = 3
    resource_blocks: int = 24
    subcarrier_spacing: float = 30e3
    additional_position: int = 0
    snr_db: float = 0.0
    interference_db: float = -3.0
    clusters: int = 8
    spread: float = 15.0
    delay_spread: float = 300e-9
    doppler: float = 0.0
    timing_offset: float = 0.0
    frequency_offset: float = 0.0
    continuous: bool = False
    slot_interval: int = 1
    generator: InitVar[torch.Generator | None] = None
    _seed: int = field(default=0, repr=False)

    def __post_init__(self, generator: torch.Generator | None) -> None:
        array = LinearArray(self.antennas) if self.array is None else self.array
        if not isinstance(array, Array):
            raise ValueError(f"array is {array!r}; it needs a LinearArray or a PlanarArray.")
        vars(self).update(array=array, antennas=array.antennas)
        if generator is not None:
            vars(self).update(_seed=int(torch.randint(2**62, (), generator=generator, device=generator.device)))
        whole("users", self.users, 1), one_of("continuous", self.continuous, (False, True))
        if whole("slot_interval", self.slot_interval, 1) > 1 and not self.continuous:
            raise ValueError(f"slot_interval is {self.slot_interval}, which needs continuous=True.")
        whole("cells", self.cells, 1), whole("clusters", self.clusters, 1), checked_spacing(self.subcarrier_spacing)
        for name in (
            "snr_db",
            "interference_db",
            "spread",
            "delay_spread",
            "doppler",
            "timing_offset",
            "frequency_offset",
        ):
            value, signed = getattr(self, name), name.endswith("_db")
            if not isinstance(value, Real) or not math.isfinite(value) or (value < 0 and not signed):
                bound = "" if signed else " of at least 0"
                raise ValueError(f"{name} is {value!r}; it needs a finite number{bound}.")
        self._check_size(1)
        self._pilots(0, [0])  # This refuses a DMRS that the standard does not have.

    def replace(self, **settings: Any) -> "WidebandScenario":
        """The same draw of the clusters with some settings changed."""
        if "antennas" in settings:
            settings.setdefault("array", None)
        return replace(self, **settings)

    def sample(
        self,
        slots: int,
        generator: torch.Generator | None = None,
        *,
        start: int = 0,
        dtype: torch.dtype = torch.complex64,
    ) -> Sample:
        """The signals and the true channels of ``slots`` slots, on the CPU. The generator may be on any device.

        Continuous channels belong to the scenario, and the generator draws only data and noise. Sampled slot number
        ``start + t`` then begins ``(start + t) slot_interval`` slots after the time 0, so a later call can go on.
        """
        self._check_size(whole("slots", slots, 1))
        generator = own_generator(generator)
        draw: dict[str, Any] = {"generator": generator, "device": generator.device}
        first, dtype = int(torch.randint(FRAME, (), **draw)), complex_dtype(dtype)
        counts, time = range(first, first + slots), None
        if self.continuous:
            counts = range(start * self.slot_interval, (start + slots) * self.slot_interval, self.slot_interval)
            time = torch.tensor(counts, dtype=torch.float64) * SYMBOLS * symbol_time(self.subcarrier_spacing)
        numbers = slot_numbers(counts, self.subcarrier_spacing)
        shape = (slots, self.antennas, SYMBOLS, BLOCK * self.resource_blocks)
        received = torch.randn(shape, dtype=dtype, **draw).cpu() * 10 ** (-self.snr_db / 20)
        own = []
        for cell in range(self.cells):
            sent = with_data(self._pilots(cell, numbers).to(dtype), generator)
            for user in range(self.users):
                channel = self._channel(cell, user, slots, time, generator, dtype)
                received += channel * sent[:, user, None] * 10 ** (self.interference_db / 20 if cell else 0)
                own += [] if cell else [channel]
        pilots = self._pilots(0, numbers)
        reserved = (pilots != 0).any(-1, keepdim=True).any(1).expand(-1, -1, shape[-1])
        return Sample(Grid(received, pilots, self.subcarrier_spacing, reserved, time), torch.stack(own, 1))

    def _check_size(self, slots: int) -> None:
        elements = SYMBOLS * (BLOCK * whole("resource_blocks", self.resource_blocks, 1) + RAYS * self.clusters)
        sizes = {name: getattr(self, name) for name in ("antennas", "resource_blocks", "clusters")}
        check_memory(slots * elements * self.antennas * (self.users + 2), slots=slots, **sizes)

    def _pilots(self, cell: int, slots: list[int]) -> Tensor:
        return cell_pilots(cell, self.users, self.resource_blocks, slots, self.additional_position)

    def _channel(
        self, cell: int, user: int, slots: int, starts: Tensor | None, generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        """One user's channel ``(T, N, S, F)``, in slots that begin at the times ``starts`` or else are independent."""
        layout = torch.Generator().manual_seed(self._seed + 12 * cell + user)
        direction, timing, offset = 2 * torch.rand(3, dtype=torch.float64, generator=layout) - 1
        delay = -torch.rand(self.clusters, dtype=torch.float64, generator=layout).log()
        delay[0] = 0
        centres = torch.randn(2, self.clusters, 1, dtype=torch.float64, generator=layout)
        rays = torch.randn(2, self.clusters, RAYS, dtype=torch.float64, generator=layout)
        azimuth, elevation = math.radians(self.spread) * (centres + CLUSTER_WIDTH * rays)
        sides = torch.randn(self.clusters, RAYS, self.array.shape[0], 1, dtype=torch.complex128, generator=layout)
        # Elevations spread far less than azimuths do at a mast, by about 3 in the tables of 3GPP TR 38.901.
        response = self.array.response(SECTOR * direction + azimuth, elevation / 3)
        response = (sides * response[..., None, :]).flatten(-2)[..., self.array.ports()] * (-delay / 2).exp()[
            :, None, None
        ]
        response = response * (self.antennas / response.abs().square().sum()).sqrt()
        heading = 2 * math.pi * torch.rand(self.clusters, RAYS, 1, dtype=torch.float64, generator=layout)
        time = symbol_time(self.subcarrier_spacing) * torch.arange(SYMBOLS)
        shift = self.doppler * heading.cos() + self.frequency_offset * offset
        if starts is None:
            phases = uniform((slots, self.clusters, RAYS, 1), generator).cpu()
        else:
            phases = uniform((self.clusters, RAYS, 1), layout) + shift * starts[:, None, None, None]
        taps = torch.einsum("crn,tcrs->tnsc", response, torch.exp(2j * math.pi * (phases + shift * time)))
        frequency = self.subcarrier_spacing * torch.arange(BLOCK * self.resource_blocks, dtype=torch.float64)
        delay = self.delay_spread * delay + self.timing_offset * timing
        return taps.to(dtype) @ torch.exp(-2j * math.pi * delay[:, None] * frequency).to(dtype)
