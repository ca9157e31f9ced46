"""A light wideband uplink: clusters of rays, 5G NR pilots, and users of other cells."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.arguments import as_tensor, complex_dtype, one_of, whole
from ..core.memory import check_memory
from ..linalg.basics import identity, scale, squared
from ..linalg.checks import finite
from ..nr import dmrs
from ..ofdm import Covariances, Grid, Sample
from ..signals.dmrs import IDENTITIES
from ..signals.numerology import BLOCK, SPACINGS, SYMBOLS, checked_spacing, slots_per_frame, symbol_time
from . import three_gpp
from .geometry import uniform
from .settings import own_generator, seeded
from .three_gpp import Rays

RAYS = 10  # Each cluster has this many rays.
CLUSTER_WIDTH = 0.2  # The rays of a cluster spread over this share of the clusters' own spread.
SECTOR = math.radians(60)  # Users lie up to this far from broadside.
PORTS = 12  # The DMRS has at most this many.
MOST_DB = 300  # Beyond this level, a power no longer fits in single precision.
SIZES = ("users", "resource_blocks")  # Given pilots set these.
FRAME = 20  # The slots' numbers repeat after this many at 30 kHz, and here at a spacing that 5G NR does not have.


def cell_pilots(cell: int, users: int, resource_blocks: int, slots: list[int], additional_position: int) -> Tensor:
    """The DMRS of a cell whose users take the ports in order. Past 4 it has two symbols, and past 8 it is of type 2."""
    if whole("users", users, 1) > PORTS:
        raise ValueError(f"users is {users}; the DMRS of 5G NR has ports for 12 at most.")
    kind = 1 + (users > 8)
    layout: dict[str, Any] = {"config_type": kind, "length": 1 + (users > 4), "cdm_groups_without_data": kind + 1}
    return dmrs(range(users), resource_blocks, slots, n_id=cell + 1, additional_position=additional_position, **layout)


def slot_numbers(counts: Iterable[int], spacing: float) -> list[int]:
    """The numbers within their frames of slots with these counts."""
    return [count % (slots_per_frame(spacing) if spacing in SPACINGS else FRAME) for count in counts]


def qpsk(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Random symbols of unit power, on the generator's device."""
    points = torch.exp(0.5j * math.pi * (torch.arange(4, device=generator.device) + 0.5))
    return points[torch.randint(4, shape, generator=generator, device=generator.device)]


def with_data(pilots: Tensor, generator: torch.Generator) -> Tensor:
    """A cell's ``pilots`` ``(T, K, S, F)`` with QPSK on the symbols that hold none."""
    has_pilots = (pilots != 0).any(-1, keepdim=True).any(-3, keepdim=True)
    return torch.where(has_pilots, pilots, qpsk(pilots.shape, generator).to(pilots.device))


class _User(NamedTuple):
    """A user's ``rays`` with its timing offset, and their Doppler shifts and phases at the time 0, ``(C, R)``."""

    rays: Rays
    shift: Tensor
    phase: Tensor


@dataclass(frozen=True)
class WidebandScenario:
    """One station's OFDM uplink. Each user has clusters of rays, with their own delays, angles and Doppler shifts.

    The clusters stay for the scenario's life, and the rays' phases are drawn anew for each slot unless it is
    ``continuous``. The users of every cell take the DMRS ports in order, with their cell's scrambling, and send QPSK
    on all other symbols. Each channel has unit power. For channels of 3GPP, see `three_gpp`.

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
        pilots: ``(K, S, F)`` in place of the DMRS, with their power; or ``(T, K, S, F)``, which the slots take in turn.
            They set ``users`` and the band, and samples are differentiable in them. The other cells send them with a
            scrambling of their own. A symbol that holds any pilot holds no data.
        model: ``"umi"`` or ``"uma"`` for channels of 3GPP TR 38.901, which need Sionna.
        los: with a model, whether the users have a line of sight. Default: drawn by their distance.
        carrier: with a model, in Hz.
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
    pilots: Any = field(default=None, repr=False)
    model: str | None = None
    los: bool | None = None
    carrier: float = three_gpp.CARRIER
    generator: InitVar[torch.Generator | None] = None
    _seed: int = field(default=0, repr=False)

    def __post_init__(self, generator: torch.Generator | None) -> None:
        array = three_gpp.checked_station(self.array, self.antennas)
        vars(self).update(array=array, antennas=array.antennas)
        if generator is not None:
            vars(self).update(_seed=three_gpp.new_seed(generator))
        self._check_model()
        if self.pilots is not None:
            self._take_pilots()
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
        if max(-self.snr_db, self.interference_db) > MOST_DB:
            raise ValueError(
                f"snr_db is {self.snr_db} and interference_db {self.interference_db}; noise and interference need to "
                f"lie within {MOST_DB} dB above the users."
            )
        if self.cells >= IDENTITIES:
            raise ValueError(f"cells is {self.cells:,}; the DMRS has scramblings for {IDENTITIES - 1:,} at most.")
        self._check_size(1)
        self._pilots(0, [0])  # This refuses a DMRS that the standard does not have.

    @classmethod
    def three_gpp(cls, model: str, *, generator: torch.Generator | None = None, **settings: Any) -> "WidebandScenario":
        """One drop of outdoor users under 3GPP TR 38.901, whose ``model`` is ``"umi"`` or ``"uma"``. It needs Sionna.

        It takes the settings of the class, but for ``clusters``, ``spread`` and ``delay_spread``. All users lie in the
        station's sector, and travel in random directions at the speed that gives ``doppler``.

        Example:
            >>> umi = tg.WidebandScenario.three_gpp("umi", array=tg.LinearArray(4), users=2, generator=generator)
            >>> umi.sample(1, generator).grid
            Grid(batch=(), T=1, N=4, K=2, S=14, F=288, spacing=30000)
        """
        return cls(model=three_gpp.checked_model(model, None, three_gpp.CARRIER), generator=generator, **settings)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_users"}  # They follow from the seed.

    def replace(self, **settings: Any) -> "WidebandScenario":
        """The same draw of the clusters with some settings changed."""
        if "antennas" in settings:
            settings.setdefault("array", None)
        if settings.get("pilots") is not None:  # New pilots bring their own sizes.
            settings = {name: getattr(WidebandScenario, name) for name in SIZES} | settings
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
        first, dtype = int(torch.randint(max(FRAME, self._turns), (), **draw)), complex_dtype(dtype)
        counts, time = range(first, first + slots), None
        if self.continuous:
            counts = range(start * self.slot_interval, (start + slots) * self.slot_interval, self.slot_interval)
            time = torch.tensor(counts, dtype=torch.float64) * SYMBOLS * symbol_time(self.subcarrier_spacing)
        received = torch.randn((slots, self.antennas, *self._elements), dtype=dtype, **draw).cpu()
        received *= 10 ** (-self.snr_db / 20)
        pilots, own = [self._pilots(cell, counts).to(dtype) for cell in range(self.cells)], []
        for cell in range(self.cells):
            sent = with_data(pilots[cell], generator) * 10 ** (self.interference_db / 20 if cell else 0)
            for user in range(self.users):
                channel = self._channel(self._users[cell * self.users + user], slots, time, generator, dtype)
                received.addcmul_(channel, sent[:, user, None])
                own += [] if cell else [channel.expand(received.shape)]
        reserved = (pilots[0] != 0).any(-1, keepdim=True).any(1).expand(-1, -1, received.shape[-1])
        return Sample(Grid(received, pilots[0], self.subcarrier_spacing, reserved, time), torch.stack(own, 1))

    @property
    def covariances(self) -> Covariances:
        """The true statistics for `ofdm.MMSEFilter`: each user's covariance, delay profile and motion."""
        rays = Rays(*map(torch.stack, zip(*(x.rays for x in self._users), strict=True)))
        own, shift = Rays(*(x[: self.users] for x in rays)), torch.stack([x.shift for x in self._users[: self.users]])
        power, space = squared(own.response).mean(-1), rays.covariance()
        offset = (power * shift).sum((1, 2))  # Each user's rays have a power of 1 together.
        spread = (power * (shift - offset[:, None, None]).square()).sum((1, 2)).sqrt()
        level = squared(self._pilots(0, [0])[0]).sum(0).detach()
        level = 10 ** (self.interference_db / 10) * level.sum() / level.count_nonzero() / self.users
        background = 10 ** (-self.snr_db / 10) * identity(space) + level * space[self.users :].sum(0)
        sizes = self.subcarrier_spacing, self._elements[1]
        return Covariances.from_statistics(
            space[: self.users], own.delay, power.sum(-1), *sizes, doppler=spread, offset=offset, background=background
        )

    @property
    def _elements(self) -> tuple[int, ...]:
        """``(S, F)``."""
        return (SYMBOLS, BLOCK * self.resource_blocks) if self.pilots is None else tuple(self.pilots.shape[-2:])

    @property
    def _turns(self) -> int:
        """The number of given pilots that the slots take in turn."""
        return 1 if self.pilots is None else math.prod(self.pilots.shape[:-3])

    def _check_model(self) -> None:
        unused = ("los", "carrier") if self.model is None else ("clusters", "spread", "delay_spread")
        for name in unused:
            if getattr(self, name) != getattr(WidebandScenario, name):
                raise ValueError(f"{name} has no meaning with model={self.model!r}; leave it out.")
        if self.model is not None:
            vars(self).update(model=three_gpp.checked_model(self.model, self.los, self.carrier))

    def _take_pilots(self) -> None:
        """Check the given pilots, and take the sizes from them. A tensor is kept, so that it follows an optimiser."""
        pilots = as_tensor("pilots", self.pilots)
        if pilots.ndim not in (3, 4) or not finite("pilots", pilots).any():
            raise ValueError(
                f"pilots has shape {tuple(pilots.shape)}; it needs (K, S, F) or (T, K, S, F), and not only zeros."
            )
        if self.additional_position:
            raise ValueError("additional_position has no meaning with pilots of your own; leave it out.")
        sizes = dict(zip(SIZES, (pilots.shape[-3], math.ceil(pilots.shape[-1] / BLOCK)), strict=True))
        for name, size in sizes.items():
            if getattr(self, name) not in (size, getattr(WidebandScenario, name)):
                raise ValueError(f"{name} is {getattr(self, name)}, and pilots {tuple(pilots.shape)} has {size}.")
        vars(self).update(pilots=pilots, **sizes)

    def _check_size(self, slots: int) -> None:
        whole("resource_blocks", self.resource_blocks, 1)
        symbols, subcarriers = self._elements
        rays = RAYS * self.clusters if self.model is None else three_gpp.MOST_RAYS
        channels = slots * symbols * (subcarriers + rays) * self.antennas * (self.users + 2)
        each_user = slots * symbols * subcarriers + rays * self.antennas  # Its pilots and its rays.
        sizes = {name: getattr(self, name) for name in ("antennas", "resource_blocks", "clusters", "cells")}
        check_memory(channels + self.cells * self.users * each_user, slots=slots, **sizes)
        if self.model is not None:
            three_gpp.check_size(self.cells * self.users, self.antennas)

    def _pilots(self, cell: int, counts: Sequence[int]) -> Tensor:
        """What the users of a ``cell`` send as pilots ``(T, K, S, F)``, in the slots of these counts."""
        slots = slot_numbers(counts, self.subcarrier_spacing)
        if self.pilots is None:
            return cell_pilots(cell, self.users, self.resource_blocks, slots, self.additional_position)
        given = self.pilots.cpu().reshape(-1, *self.pilots.shape[-3:])
        given = given[[count % self._turns for count in counts]]
        scrambling = [qpsk((1, *self._elements), seeded(cell, number)) for number in slots]
        return given * torch.stack(scrambling) if cell else given

    @cached_property
    def _users(self) -> list[_User]:
        """Those of all cells, this one's first."""
        return [self._user(cell, user) for cell in range(self.cells) for user in range(self.users)]

    def _user(self, cell: int, user: int) -> _User:
        layout = torch.Generator().manual_seed(self._seed + max(PORTS, self.users) * cell + user)
        direction, timing, offset = 2 * torch.rand(3, dtype=torch.float64, generator=layout) - 1
        if self.model is None:
            rays = self._clusters(SECTOR * direction, layout)
        else:
            drop = three_gpp.drop(self.model, self.array, self.cells * self.users, self._seed, self.los, self.carrier)
            rays = Rays(*(x[cell * self.users + user] for x in drop))
        shift = self.doppler * rays.cosine + self.frequency_offset * offset
        return _User(rays._replace(delay=rays.delay + self.timing_offset * timing), shift, uniform(shift.shape, layout))

    def _clusters(self, direction: Tensor, layout: torch.Generator) -> Rays:
        """Clusters about a ``direction``, with exponential delays and powers that fall with those."""
        delay = -torch.rand(self.clusters, dtype=torch.float64, generator=layout).log()
        delay[0] = 0
        centres = torch.randn(2, self.clusters, 1, dtype=torch.float64, generator=layout)
        rays = torch.randn(2, self.clusters, RAYS, dtype=torch.float64, generator=layout)
        azimuth, elevation = math.radians(self.spread) * (centres + CLUSTER_WIDTH * rays)
        sides = torch.randn(self.clusters, RAYS, self.array.shape[0], 1, dtype=torch.complex128, generator=layout)
        # Elevations spread far less than azimuths do at a mast, by about 3 in the tables of 3GPP TR 38.901.
        response = self.array.response(direction + azimuth, elevation / 3)
        response = scale((-delay / 2).exp(), (sides * response[..., None, :]).flatten(-2)[..., self.array.ports()])
        heading = 2 * math.pi * torch.rand(self.clusters, RAYS, dtype=torch.float64, generator=layout)
        return Rays(
            response * (self.antennas / squared(response).sum()).sqrt(), heading.cos(), self.delay_spread * delay
        )

    def _channel(
        self, user: _User, slots: int, starts: Tensor | None, generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        """One user's channel ``(T, N, S or 1, F)``, in slots that begin at the times ``starts`` or are independent."""
        (rays, shift, phase), (symbols, subcarriers) = user, self._elements
        if starts is None:
            phases = uniform((slots, *shift.shape), generator).cpu()
        else:
            phases = phase + shift * starts[:, None, None]
        time = symbol_time(self.subcarrier_spacing) * torch.arange(symbols if shift.any() else 1)
        turns = phases[..., None] + shift[..., None] * time
        taps = torch.einsum("crn,tcrs->tnsc", rays.response, torch.exp(2j * math.pi * turns))
        frequency = self.subcarrier_spacing * torch.arange(subcarriers, dtype=torch.float64)
        return taps.to(dtype) @ torch.exp(-2j * math.pi * rays.delay[:, None] * frequency).to(dtype)
