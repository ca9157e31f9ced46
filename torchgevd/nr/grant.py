"""What was scheduled for one user in one slot."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import one_of, whole
from ..signals.dmrs import IDENTITIES, dmrs, groups_without_data, subcarriers
from ..signals.numerology import BLOCK, SYMBOLS, numbers
from .coding.code import Code
from .coding.sizes import Segments, modulation_and_rate, transport_block_size

MOST_BLOCKS = 275  # A carrier has at most this many resource blocks.
MOST_LAYERS = 4  # One transport block has at most this many.
MOST_ELEMENTS = 156  # The size of a transport block counts at most this many elements of a resource block.
LARGEST = 1_277_992  # This is the size on the most blocks and layers, at the highest MCS.
DATA_IDENTITIES, VERSIONS = 1024, 4
DMRS_SETTINGS = (
    *("n_id", "n_scid", "config_type", "length", "additional_position", "cdm_groups_without_data", "mapping_type"),
    *("type_a_position", "symbol_allocation", "allocation", "first_resource_block", "second_hop"),
    *("transform_precoding", "hopping", "uplink_r16", "dmrs_symbols"),
)


@dataclass(frozen=True, kw_only=True)
class Grant:
    """One user's PUSCH in one slot. The settings that are not listed here are those of `dmrs`.

    Args:
        rnti: the user's identity, which scrambles its data.
        allocation: its resource blocks, counted from the grid's first.
        mcs: the index in the table. The last three or four are for retransmissions, and need `retransmission`.
        mcs_table: 1 (up to 64-QAM), 2 (256-QAM) or 3 (low rates). With ``transform_precoding`` these are the
            standard's tables for that, with QPSK in place of π/2-BPSK.
        ports: the DMRS port of each layer.
        rv: the redundancy version.
        data_id: scrambles the data, in place of ``n_id``.
        overhead: ``xOverhead``, the elements of each resource block that the size does not count.
        tb_size: the transport block's bits, in place of those that follow from the other settings.
        target_rate: in place of the MCS's. It chooses the size and the base graph.
        buffer_size: ``TBS_LBRM`` in bits, for rate matching with a limited buffer.

    Reference:
        3GPP TS 38.214, clause 6.1.4.

    Example:
        >>> grant = tg.nr.Grant(rnti=17, allocation=range(4, 12), mcs=14, additional_position=1)
        >>> grant.size, grant.coded_bits, grant.retransmission(rv=2, allocation=range(4)).size
        (2472, 4608, 2472)
    """

    rnti: int
    allocation: Iterable[int]
    mcs: int
    mcs_table: int = 1
    ports: int | Iterable[int] = (0,)
    rv: int = 0
    n_id: int | tuple[int, int] = 1
    data_id: int | None = None
    n_scid: int = 0
    config_type: int = 1
    length: int = 1
    additional_position: int = 0
    cdm_groups_without_data: int | None = None
    mapping_type: str = "A"
    type_a_position: int = 2
    symbol_allocation: tuple[int, int] = (0, SYMBOLS)
    first_resource_block: int = 0
    second_hop: int | None = None
    transform_precoding: bool = False
    hopping: str = "neither"
    uplink_r16: bool = False
    dmrs_symbols: Iterable[int] | None = None
    overhead: int = 0
    tb_size: int | None = None
    target_rate: float | None = None
    buffer_size: int | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _plain(getattr(self, field.name)))
        blocks = np.unique(numbers("allocation", self.allocation, MOST_BLOCKS)).tolist()
        object.__setattr__(self, "allocation", tuple(blocks))
        object.__setattr__(self, "ports", self.ports if isinstance(self.ports, tuple) else (self.ports,))
        _check_below("rnti", self.rnti, IDENTITIES)
        _check_below("rv", self.rv, VERSIONS)
        if self.data_id is not None:
            _check_below("data_id", self.data_id, DATA_IDENTITIES)
        if self.second_hop is not None:
            _check_below("second_hop", self.second_hop, MOST_BLOCKS)
        for name in ("transform_precoding", "uplink_r16"):
            one_of(name, getattr(self, name), (False, True))
        one_of("overhead", self.overhead, (0, 6, 12, 18))
        self._check_layers()
        if not self.coded_bits:
            raise ValueError(f"symbol_allocation is {self.symbol_allocation}, which the DMRS fills; it needs data too.")
        if self.code.buffer < self.code.segments.length:
            raise ValueError(f"buffer_size is {self.buffer_size}; it needs at least the block's {self.size} bits.")

    def _check_layers(self) -> None:
        ports: Any = self.ports
        if not 0 < len(set(ports)) == len(ports) <= MOST_LAYERS:
            raise ValueError(f"ports is {ports}; it needs a different port for each of 1 to {MOST_LAYERS} layers.")
        if self.transform_precoding and (self.layers > 1 or self.cdm_groups_without_data == 1):
            raise ValueError("transform_precoding needs one layer, and two CDM groups without data.")

    def replace(self, **changes: Any) -> "Grant":
        """The same grant with other settings."""
        return dataclasses.replace(self, **changes)

    def retransmission(self, rv: int, **changes: Any) -> "Grant":
        """The grant that sends the same transport block again, perhaps with another allocation or MCS."""
        return self.replace(rv=rv, tb_size=self.size, target_rate=self.rate, **changes)

    @property
    def layers(self) -> int:
        """One for each port."""
        return len(self.ports)  # type: ignore[arg-type]

    @property
    def bits_per_symbol(self) -> int:
        """2 for QPSK, up to 8 for 256-QAM."""
        return modulation_and_rate(self.mcs, self.mcs_table, self.transform_precoding)[0]

    @property
    def rate(self) -> float:
        """The target code rate."""
        rate = modulation_and_rate(self.mcs, self.mcs_table, self.transform_precoding)[1]
        if self.target_rate is None:
            if rate is None:
                raise ValueError(
                    f"mcs is {self.mcs}, which table {self.mcs_table} reserves for retransmissions; it needs the first "
                    "transmission's tb_size and target_rate, which first.retransmission(rv, mcs=...) gives."
                )
            return rate
        if not isinstance(self.target_rate, Real) or not 0 < self.target_rate < 1:
            raise ValueError(f"target_rate is {self.target_rate!r}; it needs a number between 0 and 1.")
        return float(self.target_rate)

    @cached_property
    def coded_bits(self) -> int:
        """The bits that are sent."""
        blocks: Any = self.allocation
        return int(self._data_in_block.sum()) * len(blocks) * self.layers * self.bits_per_symbol

    @cached_property
    def size(self) -> int:
        """The transport block's bits."""
        if self.tb_size is not None:
            if whole("tb_size", self.tb_size, 1) > LARGEST:
                raise ValueError(f"tb_size is {self.tb_size}; a transport block has at most {LARGEST} bits.")
            return self.tb_size
        elements = int(self._data_in_block.sum())
        if (counted := min(MOST_ELEMENTS, elements - self.overhead)) < 1:
            raise ValueError(f"overhead is {self.overhead}; it needs less than a resource block's {elements} elements.")
        return transport_block_size(self.coded_bits // elements * counted * self.rate, self.rate)

    @cached_property
    def code(self) -> Code:
        """The coding of this transmission."""
        identity = self.n_id[self.n_scid % len(self.n_id)] if isinstance(self.n_id, tuple) else self.n_id
        seed = 2**15 * self.rnti + (identity if self.data_id is None else self.data_id)
        limit = None if self.buffer_size is None else whole("buffer_size", self.buffer_size, 1)
        segments = Segments.of(self.size, self.rate)
        return Code(segments, self.coded_bits, self.bits_per_symbol, self.layers, seed, self.rv, limit)

    def pilots(self, resource_blocks: int, slot: int | Iterable[int], spacing: float | None = None) -> Tensor:
        """The DMRS ``(layers, 14, F)`` on a grid of this width, or ``(T, layers, 14, F)`` for several slots."""
        settings = {name: getattr(self, name) for name in DMRS_SETTINGS}
        pilots = dmrs(self.ports, resource_blocks, slot, spacing=spacing, **settings)
        return pilots if isinstance(_plain(slot), tuple) else pilots[0]

    def check_width(self, resource_blocks: int) -> None:
        """Raise unless a grid of this width holds the allocation."""
        if whole("resource_blocks", resource_blocks, 1) < self._width:
            raise ValueError(
                f"The allocation of RNTI {self.rnti} reaches resource block {self._width - 1}, and the grid has "
                f"{resource_blocks}; it needs to count from the grid's first."
            )

    def hops(self, resource_blocks: int) -> Tensor:
        """Boolean ``(hops, 14, F)``: the elements of the user's resource blocks and symbols, in one hop or two."""
        self.check_width(resource_blocks)
        (start, duration), blocks = self.symbol_allocation, np.array(self.allocation)
        mask = np.zeros((1 if self.second_hop is None else 2, SYMBOLS, resource_blocks), dtype=bool)
        end = start + duration // len(mask)
        mask[0][start:end, blocks] = True
        if self.second_hop is not None:
            mask[1][end : start + duration, blocks - blocks[0] + self.second_hop] = True
        return torch.from_numpy(mask.repeat(BLOCK, -1))

    def data_mask(self, resource_blocks: int) -> Tensor:
        """Boolean ``(14, F)``: the elements that hold the user's data."""
        return self.hops(resource_blocks).any(0) & torch.from_numpy(np.tile(self._data_in_block, resource_blocks))

    @property
    def _width(self) -> int:
        """The resource blocks of the narrowest grid that holds the allocation."""
        blocks: Any = self.allocation
        return blocks[-1] + 1 + (0 if self.second_hop is None else max(0, self.second_hop - blocks[0]))

    @cached_property
    def _data_in_block(self) -> np.ndarray:
        """Boolean ``(14, 12)``: the data of a resource block, had it been allocated in both hops."""
        has_pilots, groups = self.pilots(self._width, 0).numpy().any((0, 2)), self.config_type + 1
        silent = np.arange(groups_without_data(self.cdm_groups_without_data, np.array(self.ports), groups))
        data = np.zeros((SYMBOLS, BLOCK), dtype=bool)
        data[self.symbol_allocation[0] : sum(self.symbol_allocation)] = True
        data[np.ix_(has_pilots, subcarriers(np.arange(BLOCK // groups), silent[:, None], groups).flatten())] = False
        return data


def _check_below(name: str, value: Any, limit: int) -> None:
    if whole(name, value, 0) >= limit:
        raise ValueError(f"{name} is {value}; it needs a whole number from 0 to {limit - 1}.")


def _plain(value: Any) -> Any:
    """Arrays and ranges as Python's numbers and tuples. One that is too long for any setting is cut, and so refused."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(_plain(x) for x in islice(value, 2 * MOST_BLOCKS))
    return value
