"""The demodulation reference signals (DMRS) of the 5G NR uplink, after 3GPP TS 38.211, clause 6.4.1.1."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import one_of, whole
from .grid import BLOCK, SYMBOLS

# Tables 6.4.1.1.3-3 and -4 of the standard. For a mapping type and a DMRS length, each line has the least duration
# of the transmission, and the additional symbols when 1, 2 or 3 are asked for. A short line repeats its last entry.
ADDITIONAL: dict[tuple[str, int], list[tuple[Any, ...]]] = {
    ("A", 1): [
        (4, ()),
        (8, (7,)),
        (10, (9,), (6, 9)),
        (12, (9,), (6, 9), (5, 8, 11)),
        (13, (11,), (7, 11), (5, 8, 11)),
    ],
    ("A", 2): [(4, ()), (10, (8,)), (13, (10,))],
    ("B", 1): [(1, ()), (5, (4,)), (8, (6,), (3, 6)), (10, (8,), (4, 8), (3, 6, 9)), (12, (10,), (5, 10), (3, 6, 9))],
    ("B", 2): [(5, ()), (8, (5,)), (10, (7,)), (12, (9,))],
}
WARM_UP = 1600  # The standard drops this many bits from the start of its pseudo-random sequence.


def gold_sequence(seeds: np.ndarray, length: int) -> np.ndarray:
    """The bits ``(seeds, length)`` of the standard's pseudo-random sequence (clause 5.2.1)."""
    first, second = np.zeros((2, len(seeds), 31 + WARM_UP + length + 28), dtype=np.uint8)
    first[:, 0], second[:, :31] = 1, seeds[:, None] >> np.arange(31) & 1
    # A new bit depends on none of the 27 before it, so 28 can be made at once.
    for n in range(0, WARM_UP + length, 28):
        first[:, n + 31 : n + 59] = first[:, n : n + 28] ^ first[:, n + 3 : n + 31]
        second[:, n + 31 : n + 59] = np.bitwise_xor.reduce([second[:, n + i : n + i + 28] for i in range(4)])
    return (first ^ second)[:, WARM_UP : WARM_UP + length]


def _symbols(mapping: str, length: int, additional: int, position: int, start: int, duration: int) -> list[int]:
    """The first symbol of each burst."""
    one_of("mapping_type", mapping, ("A", "B"))
    one_of("type_a_position", position, (2, 3))
    one_of("additional_position", additional, range(4 if one_of("length", length, (1, 2)) == 1 else 2))
    lines = [line for line in ADDITIONAL[mapping, length] if line[0] <= duration]
    if not lines or start + duration > SYMBOLS or (mapping == "A" and (start or position + length > duration)):
        raise ValueError(
            f"symbol_allocation is {(start, duration)}; it needs a start and a duration that lie within {SYMBOLS} "
            f"symbols and hold the DMRS, with a duration of at least {ADDITIONAL[mapping, length][0][0]} and, for "
            "mapping type A, a start of 0."
        )
    if mapping == "A" and position == 3 and additional == 3:
        raise ValueError("additional_position is 3, which the standard allows only with type_a_position 2.")
    later = lines[-1][min(additional, len(lines[-1]) - 1)] if additional else ()
    return [start + symbol for symbol in (position if mapping == "A" else 0, *later)]


def dmrs(
    ports: int | Iterable[int],
    resource_blocks: int,
    slots: int | Iterable[int] = 0,
    *,
    n_id: int = 1,
    n_scid: int = 0,
    config_type: int = 1,
    length: int = 1,
    additional_position: int = 0,
    cdm_groups_without_data: int = 2,
    mapping_type: str = "A",
    type_a_position: int = 2,
    symbol_allocation: tuple[int, int] = (0, SYMBOLS),
    allocation: Iterable[int] | None = None,
    first_resource_block: int = 0,
) -> Tensor:
    """The PUSCH DMRS of 5G NR as the ``pilots`` ``(T, K, 14, F)`` of a `Grid`, in complex64.

    The names and defaults are those of Sionna's ``PUSCHConfig``. For users with different settings or cells, join
    several results along ``K``, with ``torch.cat(parts, 1)``. Transform precoding and hopping are left out.

    Args:
        ports: the DMRS port of each user, from 0. Type 1 has 4 and type 2 has 6, or twice that with a length of 2.
        resource_blocks: the width of the grid, with 12 subcarriers each.
        slots: the number of each slot within its frame, such as ``range(4)``.
        n_id, n_scid: the scrambling identity, which is usually the cell's, and its switch.
        config_type: 1 or 2.
        length: 1 or 2 symbols for each burst.
        additional_position: the number of further bursts in the slot, up to 3, or up to 1 with a length of 2.
        cdm_groups_without_data: the pilots have this many times the power of data of unit power.
        mapping_type, type_a_position: where the first burst lies: at that symbol for ``"A"``, and at the start of
            the transmission for ``"B"``.
        symbol_allocation: the first symbol of the transmission, and its duration.
        allocation: the resource blocks that these users send on, such as ``range(4, 12)``. Default: all.
        first_resource_block: the number of the grid's first resource block within the carrier.

    Reference:
        3GPP TS 38.211, clause 6.4.1.1.

    Example:
        >>> pilots = tg.ofdm.dmrs([0, 1], resource_blocks=4, slots=range(3), additional_position=1)
        >>> pilots.shape, pilots[0, 0, :, 0].nonzero().flatten().tolist()
        (torch.Size([3, 2, 14, 48]), [2, 11])
    """
    width, skipped = (
        whole("resource_blocks", resource_blocks, 1),
        whole("first_resource_block", first_resource_block, 0),
    )
    groups = one_of("config_type", config_type, (1, 2)) + 1
    start, duration = (whole("symbol_allocation", x, 0) for x in symbol_allocation)
    bursts = _symbols(mapping_type, length, additional_position, type_a_position, start, duration)
    port = _numbers("ports", ports, 2 * groups * length)[:, None, None]
    slot = _numbers("slots", slots, 640)[:, None]
    (identity,) = _numbers("n_id", [n_id], 2**16)
    boost = math.sqrt(one_of("cdm_groups_without_data", cdm_groups_without_data, range(1, groups + 1)))
    symbols = np.add.outer(bursts, range(length)).flatten()
    seeds = (
        2**17 * (SYMBOLS * slot + symbols + 1) * (2 * identity + 1) + 2 * identity + one_of("n_scid", n_scid, (0, 1))
    )
    # Each group of ports has two subcarriers in every `2 * groups`: every other one for type 1, a pair for type 2.
    subcarrier = np.arange(BLOCK * skipped, BLOCK * (skipped + width))
    period, place = np.divmod(subcarrier, 2 * groups)
    second, group = np.divmod(place, 2) if config_type == 1 else np.divmod(place, 2)[::-1]
    signs = 1 - 2.0 * gold_sequence(seeds.flatten() % 2**31, 4 * (period[-1] + 1))
    sequence = ((signs[:, ::2] + 1j * signs[:, 1::2]) / math.sqrt(2))[:, 2 * period + second]
    cover = (-1) ** (port % 2 * second + port // (2 * groups) * (np.arange(len(symbols)) % length)[:, None])
    blocks = np.arange(width) if allocation is None else _numbers("allocation", allocation, width)
    sent = (port // 2 % groups == group) & np.isin(subcarrier // BLOCK - skipped, blocks)
    pilots = np.zeros((len(slot), len(port), SYMBOLS, len(subcarrier)), dtype=np.complex64)
    pilots[:, :, symbols] = boost * sequence.reshape(len(slot), 1, len(symbols), -1) * cover * sent
    return torch.from_numpy(pilots)


def _numbers(name: str, values: Any, limit: int) -> np.ndarray:
    numbers = np.atleast_1d(np.asarray(values if np.ndim(values) or not isinstance(values, Iterable) else list(values)))
    if numbers.ndim > 1 or numbers.dtype.kind not in "iu" or not ((numbers >= 0) & (numbers < limit)).all():
        raise ValueError(f"{name} is {values!r}; it needs one or more whole numbers from 0 to {limit - 1}.")
    return numbers.astype(np.int64)
