"""Whole 5G NR uplinks on Sionna's channels, whose draws follow from a seed alone."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..core.arguments import one_of, whole
from ..core.arrays import Array, LinearArray, PlanarArray
from ..core.memory import check_memory
from ..linalg.basics import squared
from ..signals.dmrs import CELL_IDENTITIES
from ..signals.numerology import BLOCK, SYMBOLS, symbol_time
from ..simulation.three_gpp import CPU, sionna_model, sionna_ports, sionna_seeded

SPACING = 30e3
SNAPSHOTS = 24  # A cell's channels are drawn at this many times at least, so that their mean power is steady.
RAYS = 24 * 20  # A channel of TR 38.901 has up to 24 clusters of 20 rays.
RAY_COPIES = 2  # Sionna holds about four arrays of all rays in single precision, which count as two in double.


class Drop(NamedTuple):
    """Some slots of a link, before the level of the noise is chosen.

    Attributes:
        bits: those that were sent, ``[slot, tx, tb_size]``.
        signal: what is received without noise, ``(T, N, S, F)``.
        noise: the noise of unit power, and the cells whose level follows it, in the same shape.
        channel: the users' true channels ``(T, K, N, S, F)``, after precoding.
        interference: the true covariance ``(2, T, S, G, N, N)`` of what is foreign in ``signal``, and of ``noise``.
        history: channels ``(samples, K, N, S or 1, F)`` that show the users' true statistics, if the link has them.
        offsets: each layer's frequency offset ``(K,)`` in Hz, if the link has them.
    """

    bits: Tensor
    signal: Tensor
    noise: Tensor
    channel: Tensor
    interference: Tensor
    history: Tensor | None = None
    offsets: Tensor | None = None

    def received(self, no: float) -> Tensor:
        """``y`` in Sionna's layout, for the thermal noise ``no``."""
        return (self.signal + math.sqrt(no) * self.noise)[:, None]

    def to(self, device: torch.device | str) -> "Drop":
        """The same on another device."""
        return Drop(*(x if x is None else x.to(device) for x in self))  # type: ignore[arg-type]

    def covariance(self, no: float) -> Tensor:
        """The true covariance of all that is not the users' signal, ``(T, S, G, N, N)``."""
        return self.interference[0] + no * self.interference[1]


def in_blocks(channel: Tensor) -> Tensor:
    """The mean of ``Σₖ h hᴴ`` over each resource block, ``(T, S, G, N, N)`` for ``(T, K, N, S, F)``."""
    columns = channel.unflatten(-1, (-1, BLOCK)).permute(0, 3, 4, 2, 1, 5).flatten(-2)
    return columns @ columns.mH / BLOCK


class Link(ABC):
    """What `torchgevd.lightning.LinkEvaluation` needs of a link. A subclass is a frozen dataclass of its settings."""

    axis: ClassVar[str]  # This names what ``snr_db`` is.
    snr_db: ClassVar[tuple[float, ...]]  # The curves of the preset fall within these values.
    has_harq: ClassVar[bool] = False  # With HARQ, a drop's slots are the transmissions of the same blocks.
    array: Any = None
    slots: int = 1  # A drop has this many.

    @property
    def blocks(self) -> int:
        """The transport blocks in a drop."""
        return self.slots * len(self.configs())

    @abstractmethod
    def configs(self, cell: int = 0) -> list[Any]:
        """Sionna's ``PUSCHConfig`` for each user."""

    @abstractmethod
    def _draw(self, generator: torch.Generator) -> Drop:
        """One drop, from Sionna's ``generator``."""

    def transmitter(self, cell: int = 0, device: torch.device | str = "cpu") -> Any:
        """Sionna's ``PUSCHTransmitter`` of all users of a cell. The station's own cell is 0."""
        return _transmitter(self, cell, str(device))

    def no(self, snr_db: float) -> float:
        """The power of the thermal noise at a point of the curve."""
        return 10 ** (-snr_db / 10)

    def draw(self, seed: int) -> Drop:
        """The drop that belongs to ``seed``, on the CPU."""
        with sionna_seeded(whole("seed", seed, 0)) as generator, torch.no_grad():
            return self._draw(generator)


@lru_cache(16)
def _transmitter(link: Link, cell: int, device: str) -> Any:
    from sionna.phy.nr import PUSCHTransmitter

    with torch.inference_mode(False):  # It outlives the evaluation that may first ask for it.
        return PUSCHTransmitter(link.configs(cell), **CPU | {"device": device})


def _config(resource_blocks: int, mcs: int, port: int, additional_position: int) -> Any:
    from sionna.phy.nr import PUSCHConfig

    config = PUSCHConfig()
    config.carrier.n_size_grid, config.carrier.subcarrier_spacing = resource_blocks, SPACING / 1e3
    config.dmrs.dmrs_port_set, config.dmrs.additional_position, config.tb.mcs_index = [port], additional_position, mcs
    return config


def _check_shared(link: Any) -> None:
    one_of("additional_position", link.additional_position, range(4))
    if whole("resource_blocks", link.resource_blocks, 1) > 275:
        raise ValueError(f"resource_blocks is {link.resource_blocks}; a carrier of 5G NR has at most 275.")
    if not 3 <= whole("mcs", link.mcs, 0) <= 28:
        raise ValueError(f"mcs is {link.mcs}; it needs an index of table 1 from 3 to 28, which Sionna can encode.")


def check_room(antennas: int, layers: int, resource_blocks: int, slots: int) -> None:
    """Raise if a drop's channels and its covariances of the interference, with their copies, do not fit in memory."""
    each_block = antennas * (2 * layers * BLOCK + 3 * antennas)
    sizes = {"antennas": antennas, "layers": layers, "resource_blocks": resource_blocks, "slots": slots}
    check_memory(slots * SYMBOLS * resource_blocks * each_block, **sizes)


def on_subcarriers(gains: Tensor, delays: Tensor, resource_blocks: int, spacing: float = SPACING) -> Tensor:
    """Paths ``(..., paths, times)`` with ``delays`` ``(..., paths)`` as ``(..., times, F)``."""
    frequencies = spacing * (torch.arange(BLOCK * resource_blocks) - BLOCK * resource_blocks // 2)
    return gains.mT @ torch.exp(-2j * math.pi * delays[..., None] * frequencies)


@dataclass(frozen=True)
class NeuralRxLink(Link):
    """The link on which NVIDIA published its neural receivers (NVlabs/neural_rx, ``nrx_large``).

    Two users with two antennas and one layer each send to four uncorrelated antennas. One has TDL-B100 and the other
    TDL-C300, with Doppler shifts drawn from 0 up to 400 and 100 Hz. Its ``snr_db`` is Eb/N0, as Sionna's ``ebnodb2no``
    counts it with the resource grid. A drop is one slot.

    Args:
        resource_blocks: at 30 kHz.
        mcs: the index in table 1.
        additional_position: the number of further DMRS symbols.

    Example:
        >>> link = tg.sionna.NeuralRxLink(resource_blocks=4)
        >>> drop, no = link.draw(seed=0), link.no(snr_db=10.0)
        >>> torch.equal(tg.sionna.PUSCHReceiver(link.transmitter())(drop.received(no), no), drop.bits)
        True
    """

    axis = "Eb/N0 (dB)"
    snr_db: ClassVar[tuple[float, ...]] = (0, 1, 2, 3, 4, 5)
    antennas: ClassVar[int] = 4
    ports: ClassVar[tuple[int, ...]] = (0, 2)  # Each user has one.

    resource_blocks: int = 132
    mcs: int = 14
    additional_position: int = 1

    def __post_init__(self) -> None:
        _check_shared(self)

    def configs(self, cell: int = 0) -> list[Any]:
        users = [_config(self.resource_blocks, self.mcs, port, self.additional_position) for port in self.ports]
        for user in users:
            user.num_antenna_ports, user.precoding, user.tpmi, user.dmrs.n_scid = 2, "codebook", 2, 1
        return users

    def no(self, snr_db: float) -> float:
        from sionna.phy.utils import ebnodb2no

        sender = self.transmitter()
        bits, rate = int(sender._num_bits_per_symbol), float(sender._target_coderate)
        return float(ebnodb2no(snr_db, bits, rate, sender.resource_grid, **CPU))

    def _profiles(self, generator: torch.Generator) -> list[tuple[str, float | None, float]]:
        """Each user's TDL, its delay spread unless the TDL has its own, and the most that its Doppler shift may be."""
        return [("B100", None, 400), ("C300", None, 100)]

    def _channels(self, generator: torch.Generator) -> Tensor:
        """``(1, K, N, antennas of the user, S, F)``."""
        from sionna.phy import SPEED_OF_LIGHT
        from sionna.phy.channel.tr38901 import TDL

        carrier, rate, users = 2.14e9, 1 / self.transmitter().resource_grid.ofdm_symbol_duration, []
        for profile, spread, doppler in self._profiles(generator):
            speed = doppler * SPEED_OF_LIGHT / carrier
            model = TDL(profile, spread, carrier, max_speed=speed, num_rx_ant=self.antennas, num_tx_ant=2, **CPU)
            gains, delays = model(1, SYMBOLS, rate)
            users.append(on_subcarriers(gains[:, 0, :, 0], delays[0, 0, 0], self.resource_blocks))
        return torch.stack(users, 1)

    def _draw(self, generator: torch.Generator) -> Drop:
        sent, bits = self.transmitter()(1)
        channel = self._channels(generator)
        signal = (channel * sent[:, :, None]).sum((1, 3))
        precoder = torch.as_tensor(self.transmitter()._pusch_configs[0].precoding_matrix).to(channel)
        channel = (channel * precoder[..., None]).sum(3)
        white = torch.eye(self.antennas, dtype=signal.dtype).expand(1, SYMBOLS, self.resource_blocks, -1, -1)
        noise = torch.randn(signal.shape, dtype=signal.dtype, generator=generator)
        return Drop(bits, signal, noise, channel, torch.stack([0 * white, white]))


@dataclass(frozen=True)
class MDXLink(NeuralRxLink):
    """The link on which the neural receiver MDX was published (Mahdi-Abdollahpour/mdx, ``eval_16x4_tdla``).

    It is `NeuralRxLink` with 16 antennas, and four users on the ports 0 to 3. Each has TDL-A with a delay spread drawn
    from 10 to 300 ns, and a Doppler shift from 0 to 325 Hz. The arguments are the same.

    Example:
        >>> tg.sionna.MDXLink(resource_blocks=2).draw(seed=0).channel.shape
        torch.Size([1, 4, 16, 14, 24])
    """

    snr_db = (-9, -8, -7, -6, -5, -4, -3, -2, -1, 0)
    antennas, ports = 16, (0, 1, 2, 3)

    resource_blocks: int = 273

    def _profiles(self, generator: torch.Generator) -> list[tuple[str, float | None, float]]:
        spreads = torch.empty(len(self.ports)).uniform_(10e-9, 300e-9, generator=generator)
        return [("A", spread, 325) for spread in spreads.tolist()]


@dataclass(frozen=True)
class CellularLink(Link):
    """A cell and its neighbours on 3GPP's UMi at 3.5 GHz, with no line of sight. All use the same DMRS ports.

    Each user's channel has unit power, and ``snr_db`` is a user's at each antenna.

    Args:
        array: a `LinearArray`, or a `PlanarArray` with one or two polarisations.
        users: in each cell, up to 4.
        cells: this one and its neighbours.
        resource_blocks: at 30 kHz.
        mcs: the index in table 1.
        additional_position: the number of further DMRS symbols.
        neighbor_position: the neighbours' first DMRS symbol, 2 or 3. This cell's is 2.
        interference_db: each user of another cell, over the noise.
        burst_db: if given, one more user of another cell sends on the symbols 4 to 10 only, this far above ours.
        speed: of all users in m/s. At 0 each slot has its own fading, and otherwise a drop's slots follow each other.
        slots: in a drop.

    Example:
        >>> tg.sionna.CellularLink(resource_blocks=2).draw(seed=0).received(no=0.1).shape
        torch.Size([1, 1, 16, 14, 24])
    """

    axis = "SNR at each antenna (dB)"
    snr_db = (6, 8, 10, 12, 14, 16, 18, 20)

    array: Array = field(default_factory=lambda: PlanarArray(2, 4, 2))
    users: int = 4
    cells: int = 3
    resource_blocks: int = 8
    mcs: int = 14
    additional_position: int = 0
    neighbor_position: int = 2
    interference_db: float = 0.0
    burst_db: float | None = None
    speed: float = 0.0
    slots: int = 1

    def __post_init__(self) -> None:
        _check_shared(self)
        one_of("users", self.users, range(1, 5)), whole("cells", self.cells, 1), whole("slots", self.slots, 1)
        one_of("neighbor_position", self.neighbor_position, (2,) if self.additional_position == 3 else (2, 3))
        for name in ("interference_db", "speed", "burst_db"):
            value = getattr(self, name)
            if name == "burst_db" and value is None:
                continue
            if not isinstance(value, Real) or not math.isfinite(value) or (name == "speed" and value < 0):
                bound = " of at least 0" if name == "speed" else ""
                raise ValueError(f"{name} is {value!r}; it needs a finite number{bound}.")
        if not isinstance(self.array, LinearArray | PlanarArray):
            raise ValueError(f"array is {self.array!r}; it needs a LinearArray or a PlanarArray.")
        if self.cells >= CELL_IDENTITIES:
            raise ValueError(f"cells is {self.cells}; 5G NR has identities for {CELL_IDENTITIES - 1} besides 0.")
        antennas, users = self.array.antennas, self.users * self.cells
        samples = SYMBOLS * self.slots if self.speed else max(SNAPSHOTS, self.slots)
        entries = antennas * users * samples * (RAY_COPIES * RAYS + BLOCK * self.resource_blocks)
        check_memory(entries, antennas=antennas, cells=self.cells, users=self.users, slots=self.slots)
        check_room(antennas, users, self.resource_blocks, self.slots)

    def configs(self, cell: int = 0) -> list[Any]:
        users = [_config(self.resource_blocks, self.mcs, port, self.additional_position) for port in range(self.users)]
        for number, user in enumerate(users, 1):
            user.n_rnti, user.carrier.n_cell_id = number, cell + 1
            user.dmrs.type_a_position = self.neighbor_position if cell else 2
        return users

    def _channels(self, users: int) -> Tensor:
        """``(at least the drop's slots, users, N, S or 1, F)``."""
        # Slots without motion are snapshots of a walk, 0.1 s apart.
        speed, symbols = self.speed or 3.0, SYMBOLS if self.speed else 1
        samples, rate = (
            (SYMBOLS * self.slots, 1 / symbol_time(SPACING)) if self.speed else (max(SNAPSHOTS, self.slots), 10.0)
        )
        gains, delays = sionna_model("umi", self.array, users, False, speed)(samples, rate)
        channel = on_subcarriers(gains[0, 0, sionna_ports(self.array), :, 0], delays[0, 0], self.resource_blocks)
        channel = channel / squared(channel).mean((0, 2, 3), keepdim=True).sqrt()
        return channel.unflatten(2, (-1, symbols)).permute(2, 1, 0, 3, 4)

    def _draw(self, generator: torch.Generator) -> Drop:
        count = self.users * self.cells
        history = self._channels(count + (self.burst_db is not None))
        own, others, burst = history[: self.slots].tensor_split((self.users, count), 1)
        sent, bits = zip(*(self.transmitter(cell)(self.slots) for cell in range(self.cells)), strict=True)
        ours, theirs = torch.cat(sent, 1).tensor_split([self.users], 1)
        others, symbol = others * 10 ** (self.interference_db / 20), torch.arange(SYMBOLS)[:, None]
        burst = burst * 10 ** ((self.burst_db or 0) / 20) * ((symbol >= 4) & (symbol <= 10))
        signal = (own * ours).sum(1)
        noise = torch.randn(signal.shape, dtype=signal.dtype, generator=generator) + (others * theirs).sum(1)
        sudden = torch.randn(len(own), burst.shape[1], 1, *signal.shape[-2:], dtype=own.dtype, generator=generator)
        steady = in_blocks(others) + torch.eye(self.array.antennas)
        interference = torch.stack(torch.broadcast_tensors(in_blocks(burst), steady))
        own = own.expand(-1, -1, -1, SYMBOLS, -1)
        return Drop(bits[0], signal + (burst * sudden).sum(1), noise, own, interference, history[:, : self.users])
