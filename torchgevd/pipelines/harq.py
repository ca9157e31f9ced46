"""Following each user's HARQ processes through a recording, so that retransmissions are combined."""

from typing import NamedTuple

from torch import Tensor

from ..io.grants import Row
from ..nr import Grant

# The soft bits of this many processes are kept, which is all 16 of 32 users. The longest unused ones go first.
PROCESSES = 512


class Block(NamedTuple):
    """A transport block so far. ``soft`` sums its ``transmissions``, and ``passed`` has its bytes once known."""

    grant: Grant
    ndi: bool | None
    soft: Tensor | None = None
    transmissions: int = 0
    passed: bytes | None = None


class Processes:
    """The last block of each RNTI and HARQ process."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[int, int], Block] = {}

    def block_of(self, row: Row) -> Block:
        """The block that ``row`` sends, with the row's grant. It raises if only a missing first one knew the size."""
        last = self._blocks.get(_key(row))
        if last is not None and _repeats(row, last):
            grant = row.grant(tb_size=last.grant.size, target_rate=last.grant.rate)
            if grant.size == last.grant.size:
                # The soft bits of a block that has passed would outweigh new data that is marked wrongly. So version
                # 0, which can be decoded alone, goes without them.
                return last._replace(grant=grant, soft=None if last.passed and not grant.rv else last.soft)
        return Block(row.grant(), row.ndi)

    def keep(self, row: Row, block: Block) -> None:
        """Note the ``block`` after the transmission of ``row``."""
        self._blocks.pop(_key(row), None)
        self._blocks[_key(row)] = block
        if len(self._blocks) > PROCESSES:
            del self._blocks[next(iter(self._blocks))]


def _key(row: Row) -> tuple[int, int]:
    return row.layout.rnti, row.harq_process


def _repeats(row: Row, last: Block) -> bool:
    if row.new_data is not None:
        return not row.new_data
    return row.layout.rv != 0 if row.ndi is None else row.ndi == last.ndi
