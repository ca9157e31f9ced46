"""Links of Sionna's own transmitter: those of two published receivers, and one of several cells."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..core.arguments import one_of, whole
from ..core.arrays import Array, LinearArray, PlanarArray
from ..core.memory import check_memory
from ..linalg.basics import squared
from ..signals.dmrs import CELL_IDENTITIES
from ..signals.numerology import BLOCK, SYMBOLS, symbol_time
from ..simulation.three_gpp import CPU, sionna_model, sionna_ports
from .drops import RAY_COPIES, RAYS, Drop, Link, check_band, check_room, in_blocks, on_subcarriers

SPACING = 30e3
SNAPSHOTS = 24  # A cell's channels are drawn at this many times at least, so that their mean power is steady.


def _config(resource_blocks: int, mcs: int, port: int, additional_position: int) -> Any:
    from sionna.phy.nr import PUSCHConfig

    config = PUSCHConfig()
    config.carrier.n_size_grid, config.carrier.subcarrier_spacing = resource_blocks, SPACING / 1e3
    config.dmrs.dmrs_port_set, config.dmrs.additional_position, config.tb.mcs_index = [port], additional_position, mcs
    return config


def _check_shared(link: Any) -> None:
    one_of("additional_position", link.additional_position, range(4))
    check_band(link.resource_blocks)
    if not 3 <= whole("mcs", link.mcs, 0) <= 28:
        raise ValueError(f"mcs is {link.mcs}; it needs an index of table 1 from 3 to 28, which Sionna can encode.")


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
            users.append(on_subcarriers(gains[:, 0, :, 0], delays[0, 0, 0], self.resource_blocks, SPACING))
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
        if self.speed:
            speed, symbols, samples, rate = self.speed, SYMBOLS, SYMBOLS * self.slots, 1 / symbol_time(SPACING)
        else:  # Slots without motion are snapshots of a walk, 0.1 s apart.
            speed, symbols, samples, rate = 3.0, 1, max(SNAPSHOTS, self.slots), 10.0
        gains, delays = sionna_model("umi", self.array, users, False, speed)(samples, rate)
        gains = gains[0, 0, sionna_ports(self.array), :, 0]
        channel = on_subcarriers(gains, delays[0, 0], self.resource_blocks, SPACING)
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
