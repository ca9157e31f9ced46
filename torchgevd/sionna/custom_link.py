"""A link of one's own: any grants of `nr.transmit` on Sionna's TDL or CDL channels, with offsets and HARQ."""

import math
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .. import nr
from ..core.arguments import one_of, whole
from ..core.arrays import Array, LinearArray, PlanarArray
from ..core.memory import check_memory
from ..signals.numerology import SYMBOLS, slots_per_subframe, symbol_time
from .drops import RAY_COPIES, RAYS, Drop, Link, check_band, check_room, in_blocks, on_subcarriers
from .profiles import DELAY_SPREAD, FIXED_PROFILES, PROFILES, draw_paths

Spread = float | tuple[float, float]  # One value for all users, or the range from which each user's is drawn.
VERSIONS = (0, 2, 3, 1)  # The redundancy versions follow each other in this order.
MOST_PORTS = 12  # The DMRS has this many ports, with type 2 and two symbols.
SECTOR = math.radians(60)  # Several users on a CDL lie up to this far from its own direction.
# TS 38.104, clause 8.2, at 30 kHz. Each reference channel G-FR1-… has its settings, and for each number of antennas
# the SNR in dB at which 70% of the peak throughput is required.
_B100 = {"profile": "TDL-B100", "doppler": 400.0, "mcs": 2}
_C300 = {"profile": "TDL-C300", "doppler": 100.0, "mcs": 16}
_A30 = {"profile": "TDL-A30", "doppler": 10.0, "mcs": 20}
STANDARD: dict[str, tuple[dict[str, Any], dict[int, float]]] = {
    "A3-11": (_B100, {2: -2.3, 4: -5.6}),
    "A4-11": (_C300, {2: 10.2, 4: 6.4}),
    "A5-11": (_A30, {2: 12.8, 4: 8.6}),
    "A3-25": (_B100 | {"layers": 2}, {2: 1.3, 4: -2.2}),
    "A4-25": (_C300 | {"layers": 2}, {2: 18.4, 4: 11.2}),
    "A3-32": (_B100 | {"transform_precoding": True}, {2: -2.5}),
    "A5-14": (_A30 | {"resource_blocks": 273}, {8: 5.8}),
}


@dataclass(frozen=True)
class CustomLink(Link):
    """Users on the same resource blocks, each with its own channel of TR 38.901. A drop is one block of each user.

    A drop's slots are that block's transmissions, through which the fading goes on. Each layer has its own antenna,
    and ``snr_db`` is that of all layers of a user at one antenna, on average. The settings from ``delay_spread`` to
    ``frequency_offset`` take a number, or ``[low, high]`` to draw each user's from.

    Args:
        profile: TDL-A to TDL-E, CDL-A to CDL-E, or TDL-A30, TDL-B100 and TDL-C300 of TS 38.104.
        delay_spread: in seconds. Default: 100e-9, or what the profile's name says.
        doppler: the largest Doppler shift, in Hz. The channel is constant within a symbol.
        timing_offset: in seconds, within a prefix.
        frequency_offset: in Hz. It also makes the subcarriers interfere.
        antennas: uncorrelated on a TDL, and a line on a CDL. Default: 4.
        array: for a CDL, a `LinearArray` or `PlanarArray` of isotropic elements, in place of ``antennas``.
        users: they take the DMRS ports in order, up to 12 layers in all.
        layers: of each user, up to 4.
        resource_blocks: of 12 subcarriers each.
        subcarrier_spacing: in Hz.
        mcs: the index in the table.
        mcs_table: 1 (up to 64-QAM), 2 (256-QAM) or 3 (low rates).
        additional_position: the number of further bursts of DMRS.
        transform_precoding: whether the users send DFT-s-OFDM.
        transmissions: the most of one block, with the redundancy versions 0, 2, 3, 1.
        slot_interval: the slots from one transmission to the next. Default: those of 5 ms.

    Example:
        >>> link = tg.sionna.CustomLink("CDL-C", antennas=8, layers=2, resource_blocks=2, transmissions=2)
        >>> drop = link.draw(seed=0)
        >>> first = drop.received(link.no(snr_db=30))[0, 0]
        >>> tg.nr.PUSCHReceiver(link.array)(first, link.grants(), 0, 30e3).crc_status
        [tensor(True)]
    """

    axis = "SNR at each antenna (dB)"
    has_harq = True

    profile: str = "TDL-C"
    delay_spread: Spread | None = None
    doppler: Spread = 100.0
    timing_offset: Spread = 0.0
    frequency_offset: Spread = 0.0
    antennas: int | None = None
    array: Array | None = None
    users: int = 1
    layers: int = 1
    resource_blocks: int = 24
    subcarrier_spacing: float = 30e3
    mcs: int = 14
    mcs_table: int = 1
    additional_position: int = 1
    transform_precoding: bool = False
    transmissions: int = 1
    slot_interval: int | None = None

    def __post_init__(self) -> None:
        vars(self)["profile"] = one_of("profile", str(self.profile).upper(), PROFILES)
        slots_per_subframe(spacing := self.subcarrier_spacing)
        prefix = symbol_time(spacing) - 1 / spacing
        if self.delay_spread is not None and self.profile in FIXED_PROFILES:
            raise ValueError(f"delay_spread is given, and {self.profile} has its own; take {self.profile[:5]}.")
        limits = {"doppler": (0, spacing / 2), "frequency_offset": (-spacing / 2, spacing / 2)}
        limits["timing_offset"] = -prefix, prefix
        if self.delay_spread is not None:
            limits["delay_spread"] = 0, prefix
        for name, (least, most) in limits.items():
            vars(self)[name] = _checked_spread(name, getattr(self, name), least, most)
        self._settle_antennas()
        if whole("users", self.users, 1) * one_of("layers", whole("layers", self.layers, 1), range(1, 5)) > MOST_PORTS:
            raise ValueError(f"users × layers is {self.users * self.layers}; the DMRS has {MOST_PORTS} ports at most.")
        check_band(self.resource_blocks)
        one_of("transform_precoding", self.transform_precoding, (False, True))
        whole("transmissions", self.transmissions, 1), whole("slot_interval", self._interval, 1)
        sizes = {"antennas": self._antennas, "transmissions": self.transmissions, "slot_interval": self._interval}
        check_memory(RAY_COPIES * RAYS * self._antennas * self.layers * self._samples, **sizes)
        check_room(self._antennas, self.users * self.layers, self.resource_blocks, self.transmissions)
        self.grants()  # This refuses settings that the standard does not have.

    def _settle_antennas(self) -> None:
        if self.array is not None:
            if not isinstance(self.array, LinearArray | PlanarArray) or self.profile.startswith("TDL"):
                raise ValueError(
                    f"array is {self.array!r}; it needs a LinearArray or a PlanarArray, and a CDL profile. A TDL has "
                    "no angles, and takes antennas."
                )
            if self.antennas not in (None, self.array.antennas):
                raise ValueError(f"antennas is {self.antennas}, and array has {self.array.antennas}; give one of them.")
        elif self.profile.startswith("CDL"):
            vars(self)["array"] = LinearArray(self._antennas)

    @classmethod
    def standard(cls, name: str, antennas: int | None = None, **changes: Any) -> "CustomLink":
        """The link of a requirement of TS 38.104, clause 8.2, with up to four transmissions.

        Args:
            name: of its reference channel: A3-11, A4-11, A5-11, A3-25, A4-25, A3-32 or A5-14.
            antennas: default: the fewest for which `required_snr_db` is known.
            **changes: any other settings.
        """
        settings, required = STANDARD[one_of("name", str(name).upper().removeprefix("G-FR1-"), STANDARD)]
        antennas = min(required) if antennas is None and changes.get("array") is None else antennas
        shared: dict[str, Any] = {"antennas": antennas, "transmissions": len(VERSIONS)}
        return cls(**settings | shared | changes)

    @property
    def required_snr_db(self) -> float | None:
        """The SNR at which TS 38.104 requires 70% of the peak throughput, if this is one of the `standard` links."""
        for name, (_, required) in STANDARD.items():
            if self._antennas in required and self == self.standard(name, self._antennas):
                return required[self._antennas]
        return None

    @property
    def snr_db(self) -> tuple[float, ...]:  # type: ignore[override]
        """Points 2 dB apart, from below the SNR at which Shannon's bound allows the rate after zero forcing."""
        grant, diversity = self.grants()[0], max(self._antennas - self.users * self.layers, 0) + 1
        bound = (2 ** (grant.rate * grant.bits_per_symbol) - 1) * self.layers / diversity
        first = round(10 * math.log10(bound)) - (2 if self.transmissions == 1 else 6)
        return tuple(range(first, first + 15, 2))

    @property
    def blocks(self) -> int:
        return self.users

    @property
    def peak_rate(self) -> float:
        """All users' bits a second, if each slot holds new blocks that pass."""
        return self.users * self.grants()[0].size / (SYMBOLS * symbol_time(self.subcarrier_spacing))

    @property
    def suits_sionna(self) -> bool:
        """Whether Sionna's receivers take this link."""
        return not self.transform_precoding and self.layers != 3

    def grants(self, transmission: int = 0) -> list[nr.Grant]:
        """Each user's grant in one of a drop's slots, which are all sent as slot number 0."""
        return list(_grants(self, VERSIONS[transmission % len(VERSIONS)]))

    def configs(self, cell: int = 0) -> list[Any]:
        """Sionna's settings with the same pilots and modulation. Its encoder lacks some rates, so the MCS differs."""
        from sionna.phy.nr import PUSCHConfig

        if not self.suits_sionna:
            raise ValueError("Sionna's receivers take neither transform precoding nor 3 layers; take perfect.")
        configs = []
        for grant in self.grants():
            config = PUSCHConfig()
            config.carrier.n_size_grid = self.resource_blocks
            config.carrier.subcarrier_spacing = self.subcarrier_spacing / 1e3
            config.num_layers = config.num_antenna_ports = self.layers
            dmrs = config.dmrs
            dmrs.config_type, dmrs.length, dmrs.dmrs_port_set = grant.config_type, grant.length, list(grant.ports)  # type: ignore[arg-type]
            dmrs.additional_position = grant.additional_position
            dmrs.num_cdm_groups_without_data = grant.cdm_groups_without_data
            config.tb.mcs_table, config.tb.mcs_index = 2, {2: 4, 4: 5, 6: 11, 8: 20}[grant.bits_per_symbol]
            configs.append(config)
        return configs

    def signal(self, channel: Tensor, offsets: Tensor, grants: list[nr.Grant], bits: Tensor) -> Tensor:
        """What arrives ``(N, S, F)`` over one slot's ``channel`` ``(K, N, S, F)``, with the layers' ``offsets``."""
        sent = nr.transmit(grants, list(bits), self.resource_blocks, 0)
        if not offsets.any():
            return (channel * sent[:, None]).sum(0)
        # Within a symbol, an offset is a ramp of phase. The channel has its mean, so this adds only the leakage.
        size = 2 * sent.shape[-1]
        share = (offsets / self.subcarrier_spacing)[:, None, None, None]
        time = (torch.arange(size, device=sent.device) - (size - 1) / 2) / size
        samples = torch.fft.ifft(channel * sent[:, None], size) * torch.exp(2j * math.pi * share * time) / share.sinc()
        return torch.fft.fft(samples.sum(0))[..., : sent.shape[-1]]

    @property
    def _antennas(self) -> int:
        if self.array is not None:
            return self.array.antennas
        return 4 if self.antennas is None else whole("antennas", self.antennas, 1)

    @property
    def _interval(self) -> int:
        return 5 * slots_per_subframe(self.subcarrier_spacing) if self.slot_interval is None else self.slot_interval

    @property
    def _samples(self) -> int:
        """The symbols from the first transmission's first to the last one's last."""
        return SYMBOLS * ((self.transmissions - 1) * self._interval + 1)

    def _paths(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """One user's gains ``(layers, N, paths, symbols)`` of unit mean power, and their delays."""
        doppler = _drawn(self.doppler, generator)
        spread = _drawn(DELAY_SPREAD if self.delay_spread is None else self.delay_spread, generator)
        azimuth = _drawn((-SECTOR, SECTOR), generator) if self.array is not None and self.users > 1 else 0.0
        sizes = self.array or self._antennas, self.layers, self._samples, symbol_time(self.subcarrier_spacing)
        return draw_paths(self.profile, *sizes, delay_spread=spread, doppler=doppler, azimuth=azimuth)

    def _draw(self, generator: torch.Generator) -> Drop:
        spacing, channels, offsets = self.subcarrier_spacing, [], []
        starts = SYMBOLS * self._interval * torch.arange(self.transmissions)
        symbols = (starts[:, None] + torch.arange(SYMBOLS)).flatten()
        for _ in range(self.users):
            gains, delays = self._paths(generator)
            late, offset = _drawn(self.timing_offset, generator), _drawn(self.frequency_offset, generator)
            # An offset turns the channel from symbol to symbol, and leaves a subcarrier the share sinc of itself.
            turn = torch.exp(2j * math.pi * offset * symbol_time(spacing) * symbols)
            turn = turn * torch.tensor(offset / spacing).sinc()
            channels.append(on_subcarriers(gains[..., symbols] * turn, delays + late, self.resource_blocks, spacing))
            offsets += [offset] * self.layers
        channel = torch.cat(channels).unflatten(2, (-1, SYMBOLS)).movedim(2, 0) / math.sqrt(self.layers)
        shifts = torch.tensor(offsets)
        bits = torch.randint(2, (self.users, self.grants()[0].size), generator=generator).float()
        signal = torch.stack([self.signal(x, shifts, self.grants(t), bits) for t, x in enumerate(channel)])
        noise = torch.randn(signal.shape, dtype=signal.dtype, generator=generator)
        leaked = ((shifts / spacing).sinc() ** -2 - 1).sqrt()[:, None, None, None]
        leakage = in_blocks(channel * leaked)
        interference = torch.stack([leakage, torch.eye(self._antennas).expand_as(leakage)])
        return Drop(bits.expand(self.transmissions, -1, -1), signal, noise, channel, interference, offsets=shifts)


@lru_cache(64)
def _grants(link: CustomLink, rv: int) -> tuple[nr.Grant, ...]:
    ports = link.users * link.layers
    kind = 1 if ports <= 8 else 2
    shared: dict[str, Any] = {
        "config_type": kind,
        "length": 1 if ports <= 4 else 2,
        "cdm_groups_without_data": kind + 1,
    }
    shared |= {x: getattr(link, x) for x in ("mcs", "mcs_table", "additional_position", "transform_precoding")}
    shared |= {"allocation": range(link.resource_blocks), "rv": rv}
    return tuple(
        nr.Grant(rnti=user + 1, ports=range(user * link.layers, (user + 1) * link.layers), **shared)
        for user in range(link.users)
    )


def _checked_spread(name: str, value: Any, least: float, most: float) -> Spread:
    ends = tuple(value) if isinstance(value, list | tuple) else (value, value)
    if len(ends) != 2 or not all(isinstance(x, Real) for x in ends) or not least <= ends[0] <= ends[1] <= most:
        raise ValueError(f"{name} is {value!r}; it needs a number from {least:.3g} to {most:.3g}, or [low, high].")
    return float(ends[0]) if ends[0] == ends[1] else (float(ends[0]), float(ends[1]))


def _drawn(value: Spread, generator: torch.Generator) -> float:
    low, high = value if isinstance(value, tuple) else (value, value)
    return low + (high - low) * float(torch.rand((), generator=generator))
