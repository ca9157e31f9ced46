"""From an MCS to the size of a transport block (TS 38.214, 6.1.4), and on to its code blocks (TS 38.212, 5.2.2)."""

import math
from typing import NamedTuple

from ...core.arguments import one_of, whole
from .crc import CRC16, CRC24A, CRC24B, Crc
from .ldpc import LIFTINGS, Graph
from .tables import MCS, PRECODED_MCS, SMALL_SIZES

INDICES = 32  # An MCS index has five bits.
SMALL = SMALL_SIZES[-1]  # Up to this size, a block has the short CRC and its size comes from a table.
LONGEST = {1: 8448, 2: 3840}  # A code block of each base graph has at most this many bits.


def modulation_and_rate(index: int, table: int, precoded: bool) -> tuple[int, float | None]:
    """The bits in a symbol, and the target code rate. An index that is reserved for retransmissions has no rate."""
    rows = (PRECODED_MCS if precoded else MCS)[one_of("mcs_table", table, MCS)]
    if whole("mcs", index, 0) >= INDICES:
        raise ValueError(f"mcs is {index}; it needs an index from 0 to {INDICES - 1}.")
    schemes = [(bits, rate / 1024) for bits, rates in rows.items() for rate in rates]
    reserved = [2, *rows]  # The first of these is the q of the tables with transform precoding.
    return schemes[index] if index < len(schemes) else (reserved[index - INDICES], None)


def transport_block_size(information: float, rate: float) -> int:
    """The size that clause 5.1.3.2 of TS 38.214 gives to ``N_info`` bits of ``information`` at a target ``rate``."""
    if information <= SMALL:
        step = 2 ** max(3, math.floor(math.log2(information)) - 6)
        return next(size for size in SMALL_SIZES if size >= information // step * step)
    step = 2 ** (math.floor(math.log2(information - CRC24A.length)) - 5)
    total = max(LONGEST[2], step * math.floor((information - CRC24A.length) / step + 0.5)) + CRC24A.length
    longest = LONGEST[2 if rate <= 0.25 else 1]
    blocks = 1 if total <= longest else math.ceil(total / (longest - CRC24B.length))
    return 8 * blocks * math.ceil(total / (8 * blocks)) - CRC24A.length


class Segments(NamedTuple):
    """How a transport block of ``size`` bits is cut into ``blocks`` code blocks of one LDPC ``graph``."""

    size: int
    blocks: int
    graph: Graph

    @classmethod
    def of(cls, size: int, rate: float) -> "Segments":
        """The standard's choice for a target ``rate`` (TS 38.212, 6.2.2 and 5.2.2)."""
        base = 2 if size <= 292 or rate <= 0.25 or (size <= SMALL and rate <= 0.67) else 1
        total = size + _block_crc(size).length
        blocks = 1 if total <= LONGEST[base] else math.ceil(total / (LONGEST[base] - CRC24B.length))
        if total % blocks:
            raise ValueError(
                f"tb_size is {size}, which does not divide into {blocks} code blocks; it needs one of the standard's "
                "sizes, in bits."
            )
        used = 22 if base == 1 else next(n for least, n in ((640, 10), (560, 9), (192, 8), (0, 6)) if total > least)
        length = cls(size, blocks, Graph(base, 0)).length
        return cls(size, blocks, Graph(base, min(z for z in LIFTINGS if used * z >= length)))

    @property
    def transport_crc(self) -> Crc:
        """The CRC of the whole transport block."""
        return _block_crc(self.size)

    @property
    def crc(self) -> Crc:
        """The CRC in which each code block ends."""
        return CRC24B if self.blocks > 1 else self.transport_crc

    @property
    def length(self) -> int:
        """``K'``: the bits of a code block with its CRC, and without the fillers."""
        return (self.size + self.transport_crc.length) // self.blocks + (CRC24B.length if self.blocks > 1 else 0)


def _block_crc(size: int) -> Crc:
    return CRC16 if size <= SMALL else CRC24A
