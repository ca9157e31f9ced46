"""What all links share: a `Link` draws a `Drop`, which follows from a seed alone."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..core.arguments import whole
from ..core.memory import check_memory
from ..nr.grant import MOST_BLOCKS
from ..signals.numerology import BLOCK, SYMBOLS
from ..simulation.three_gpp import CPU, sionna_seeded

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


def check_band(resource_blocks: int) -> None:
    """Raise unless a carrier can be this wide."""
    if whole("resource_blocks", resource_blocks, 1) > MOST_BLOCKS:
        raise ValueError(f"resource_blocks is {resource_blocks}; a carrier of 5G NR has at most {MOST_BLOCKS}.")


def check_room(antennas: int, layers: int, resource_blocks: int, slots: int) -> None:
    """Raise if a drop's channels and its covariances of the interference, with their copies, do not fit in memory."""
    each_block = antennas * (2 * layers * BLOCK + 3 * antennas)
    sizes = {"antennas": antennas, "layers": layers, "resource_blocks": resource_blocks, "slots": slots}
    check_memory(slots * SYMBOLS * resource_blocks * each_block, **sizes)


def on_subcarriers(gains: Tensor, delays: Tensor, resource_blocks: int, spacing: float) -> Tensor:
    """Paths ``(..., paths, times)`` with ``delays`` ``(..., paths)`` as ``(..., times, F)``."""
    frequencies = spacing * (torch.arange(BLOCK * resource_blocks) - BLOCK * resource_blocks // 2)
    return gains.mT @ torch.exp(-2j * math.pi * delays[..., None] * frequencies)
