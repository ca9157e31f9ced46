"""The demodulation reference signals (DMRS) of the 5G NR uplink, after 3GPP TS 38.211, clause 6.4.1.1."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import one_of, whole
from .numerology import BLOCK, SYMBOLS, check_pilot_size, numbers, sized, slot_numbers
from .sequences import GROUPS, gold_symbols, hopped_sequences
from .tables import ADDITIONAL_DMRS

IDENTITIES = 2**16  # There are this many scrambling identities.
CELL_IDENTITIES = 1008
PORTS = 24  # Type 2 has this many ports in Release 18.


def dmrs(
    ports: int | Iterable[int],
    resource_blocks: int,
    slots: int | Iterable[int] = 0,
    *,
    n_id: int | tuple[int, int] = 1,
    n_scid: int = 0,
    config_type: int = 1,
    length: int = 1,
    additional_position: int = 0,
    cdm_groups_without_data: int | None = None,
    mapping_type: str = "A",
    type_a_position: int = 2,
    symbol_allocation: tuple[int, int] = (0, SYMBOLS),
    allocation: Iterable[int] | None = None,
    first_resource_block: int = 0,
    spacing: float | None = None,
    second_hop: int | None = None,
    transform_precoding: bool = False,
    hopping: str = "neither",
    uplink_r16: bool = False,
    dmrs_symbols: Iterable[int] | None = None,
) -> Tensor:
    """The PUSCH DMRS of 5G NR as the ``pilots`` ``(T, K, 14, F)`` of a `Grid`, in complex64.

    The names and defaults are those of Sionna's ``PUSCHConfig``. For users with different settings or cells, join
    several results along ``K``, with ``torch.cat(parts, 1)``.

    Args:
        ports: the DMRS port of each user, from 0. Type 1 has 4 and type 2 has 6, or twice that with a length of 2.
            Release 18 adds as many again, from port 8 for type 1 and from port 12 for type 2.
        resource_blocks: the width of the grid, with 12 subcarriers each.
        slots: the number of each slot within its frame, such as ``range(4)``.
        n_id, n_scid: the scrambling identity, which is usually the cell's, and its switch. A pair gives the
            identities for an ``n_scid`` of 0 and of 1. With transform precoding ``n_id`` is ``n_ID^RS``.
        config_type: 1 or 2.
        length: 1 or 2 symbols for each burst.
        additional_position: the number of further bursts in the slot, up to 3, or up to 1 with a length of 2.
        cdm_groups_without_data: the pilots have this many times the power of data of unit power. Default: 2, or 3
            if a port lies in the third group.
        mapping_type, type_a_position: where the first burst lies: at that symbol for ``"A"``, and at the start of
            the transmission for ``"B"``.
        symbol_allocation: the first symbol of the transmission, and its duration.
        allocation: the resource blocks of the grid that these users send on, such as ``range(4, 12)``. Default: all.
        first_resource_block: the common resource block at which the grid begins. The sequence counts from common
            resource block 0, which is point A, and may lie below the carrier.
        spacing: of the subcarriers, in Hz. With it ``slots`` may count on, and wraps with the frame.
        second_hop: for hopping within the slot, the resource block at which the allocation begins in its second half.
        transform_precoding: gives the low-PAPR sequence of DFT-s-OFDM (type 1), which begins with the allocation.
        hopping: of that sequence from symbol to symbol: ``"neither"``, ``"group"`` or ``"sequence"``.
        uplink_r16: ``dmrs-Uplink-r16``, which gives each CDM group its own sequence.
        dmrs_symbols: all symbols of the slot that hold the DMRS, as FAPI lists them. ``mapping_type`` and the two
            positions are then not read.

    Reference:
        3GPP TS 38.211, clause 6.4.1.1.

    Example:
        >>> pilots = tg.nr.dmrs([0, 1], resource_blocks=4, slots=range(3), additional_position=1)
        >>> pilots.shape, pilots[0, 0, :, 0].nonzero().flatten().tolist()
        (torch.Size([3, 2, 14, 48]), [2, 11])
    """
    width = whole("resource_blocks", resource_blocks, 1)
    skipped = whole("first_resource_block", first_resource_block, 0)
    groups = one_of("config_type", config_type, (1, 2)) + 1
    if dmrs_symbols is None:
        hops = _bursts(mapping_type, length, additional_position, type_a_position, symbol_allocation, second_hop)
    else:
        hops = _listed_bursts(dmrs_symbols, length, symbol_allocation, second_hop)
    port = _checked_ports(ports, groups, length)
    slots = sized("slots", slots)
    check_pilot_size(slots, len(port), width, skipped)
    group = port // 2 % groups
    boost = math.sqrt(groups_without_data(cdm_groups_without_data, port, groups))
    slot, identities = slot_numbers(slots, spacing)[1][:, None], numbers("n_id", n_id, IDENTITIES)
    if len(identities) > 2:
        raise ValueError(f"n_id is {n_id!r}; it needs one identity, or one for each value of n_scid.")
    one_of("n_scid", n_scid, (0, 1))
    first_hop = np.arange(width) if allocation is None else np.unique(numbers("allocation", allocation, width))
    _check_precoding(transform_precoding, hopping, config_type, uplink_r16, first_hop, port)

    pilots = np.zeros((len(slot), len(port), SYMBOLS, BLOCK * width), dtype=np.complex64)
    per_block = BLOCK // groups
    for hop, bursts in enumerate(hops):
        blocks = _second_hop(first_hop, second_hop, width) if hop else first_hop
        symbols = np.add.outer(bursts, range(length)).flatten()
        place = np.add.outer(per_block * blocks, range(per_block)).flatten()  # Each group's elements count from 0.
        m = np.arange(len(place)) if transform_precoding else place + per_block * skipped
        for user, cover in enumerate(cover_code(port, groups, np.tile(range(length), len(bursts)), m)):
            if transform_precoding:
                identity, starts = int(identities[0]), SYMBOLS * slot + np.repeat(bursts, length)
                sequence = hopped_sequences(identity, starts, len(m), hopping, identity // GROUPS)
            else:
                switch = n_scid ^ int(uplink_r16 and group[user] == 1)
                seeds = dmrs_seeds(SYMBOLS * slot + symbols, identities[switch % len(identities)], switch)
                if uplink_r16 and group[user] == 2:  # Release 16 adds 2¹⁷ ⌊λ / 2⌋ to the seed of CDM group λ.
                    seeds = seeds + 2**17
                sequence = gold_symbols(seeds, m[-1] + 1)[..., m]
            pilots[:, user, symbols[:, None], subcarriers(place, group[user], groups)] = boost * cover * sequence
    return torch.from_numpy(pilots)


def dmrs_seeds(symbols: Any, n_id: Any, n_scid: Any) -> np.ndarray:
    """``c_init`` of ``symbols`` that count from the start of the frame. The arguments broadcast."""
    return 2**17 * (symbols + 1) * (2 * n_id + 1) + 2 * n_id + n_scid


def subcarriers(m: np.ndarray, group: Any, groups: int) -> np.ndarray:
    """Where element ``m`` of a CDM group lies: type 1 has two interleaved combs, and type 2 has pairs in threes."""
    return 2 * m + group if groups == 2 else 6 * (m // 2) + m % 2 + 2 * group


def cover_code(ports: np.ndarray, groups: int, symbol: np.ndarray, m: np.ndarray) -> np.ndarray:
    """``w_f w_t`` ``(ports, symbols, elements)``, where ``symbol`` is each one's place in its burst."""
    port = ports[:, None, None]
    # From one element to the next, odd ports turn by a half, and those of Release 18 by a further quarter.
    quarters = (2 * (port % 2) + port // (4 * groups)) * m + 2 * (port // (2 * groups) % 2) * symbol[:, None]
    return np.array([1, 1j, -1, -1j])[quarters % 4]


def _checked_ports(ports: Any, groups: int, length: int) -> np.ndarray:
    count, enhanced = 2 * groups * length, 4 * groups
    port = numbers("ports", ports, 2 * enhanced)
    if (port % enhanced >= count).any():
        raise ValueError(
            f"ports is {ports!r}; with a length of {length} it needs whole numbers from 0 to {count - 1}, or from "
            f"{enhanced} to {enhanced + count - 1} for Release 18."
        )
    return port


def groups_without_data(given: int | None, port: np.ndarray, groups: int) -> int:
    """The ``given`` number of CDM groups without data, after checking it against the ports, or else its default."""
    needed = int((port // 2 % groups).max()) + 1
    if given is None:
        return max(2, needed)
    if one_of("cdm_groups_without_data", given, range(1, groups + 1)) < needed:
        raise ValueError(
            f"cdm_groups_without_data is {given}, but the ports {port.tolist()} reach into CDM group {needed - 1}; "
            f"it needs at least {needed}."
        )
    return given


def _check_precoding(precoded: bool, hopping: str, kind: int, r16: bool, blocks: np.ndarray, port: np.ndarray) -> None:
    one_of("transform_precoding", precoded, (False, True)), one_of("uplink_r16", r16, (False, True))
    if not precoded and hopping != "neither":
        raise ValueError(f"hopping is {hopping!r}, which needs transform_precoding. For frequency, give second_hop.")
    if precoded and (kind != 1 or r16 or port.max() >= 8 or (np.diff(blocks) > 1).any()):
        raise ValueError(
            "transform_precoding needs config_type 1, ports below 8, an allocation with no gap, and no uplink_r16."
        )


def _second_hop(blocks: np.ndarray, start: Any, width: int) -> np.ndarray:
    moved = blocks - blocks[0] + whole("second_hop", start, 0)
    if moved[-1] >= width:
        raise ValueError(f"second_hop is {start}, so the allocation ends beyond the grid's {width} resource blocks.")
    return moved


def _span(span: Any) -> tuple[int, int]:
    if np.shape(span) != (2,):
        raise ValueError(f"symbol_allocation is {span!r}; it needs the first symbol and the duration, such as (0, 14).")
    return whole("symbol_allocation", span[0], 0), whole("symbol_allocation", span[1], 0)


def _listed_bursts(listed: Any, length: int, span: tuple[int, int], second_hop: int | None) -> list[list[int]]:
    """The first symbol of each burst, in each hop, from a list of all DMRS symbols."""
    symbols, (start, duration) = np.unique(numbers("dmrs_symbols", listed, SYMBOLS)).tolist(), _span(span)
    firsts, end = symbols[:: one_of("length", length, (1, 2))], start + duration
    edges = (start, end) if second_hop is None else (start, start + duration // 2, end)
    hops = [[first for first in firsts if a <= first <= b - length] for a, b in pairwise(edges)]
    if end > SYMBOLS or not all(hops) or [x + i for hop in hops for x in hop for i in range(length)] != symbols:
        raise ValueError(
            f"dmrs_symbols is {symbols} and symbol_allocation {(start, duration)}; they need bursts of length {length} "
            f"within the allocation, some in each hop, and an allocation within {SYMBOLS} symbols."
        )
    return hops


def _bursts(
    mapping: str, length: int, additional: int, position: int, span: tuple[int, int], second_hop: int | None
) -> list[list[int]]:
    """The first symbol of each burst, in each hop."""
    one_of("mapping_type", mapping, ("A", "B"))
    one_of("type_a_position", position, (2, 3))
    one_of("additional_position", additional, range(4 if one_of("length", length, (1, 2)) == 1 else 2))
    start, duration = _span(span)
    hops = 1 if second_hop is None else 2
    first = position if mapping == "A" else 0
    lines = [line for line in ADDITIONAL_DMRS[mapping, length] if line[0] <= duration // hops]
    if not lines or start + duration > SYMBOLS or (mapping == "A" and (start or position + length > duration)):
        raise ValueError(
            f"symbol_allocation is {(start, duration)}; it needs a start and a duration that lie within {SYMBOLS} "
            f"symbols and hold the DMRS, with a duration of at least {hops * ADDITIONAL_DMRS[mapping, length][0][0]} "
            "and, for mapping type A, a start of 0."
        )
    if mapping == "A" and position == 3 and additional == 3:
        raise ValueError("additional_position is 3, which the standard allows only with type_a_position 2.")
    if hops == 1:
        later = lines[-1][min(additional, len(lines[-1]) - 1)] if additional else ()
        return [[start + symbol for symbol in (first, *later)]]
    if length != 1:
        raise ValueError("length is 2; hopping within a slot needs a length of 1.")
    # Table 6.4.1.1.3-6 comes to one rule: a hop's further burst lies four symbols after its first, where that fits.
    middle, end = start + duration // 2, start + duration
    most_bursts = 2 if additional else 1
    return [list(range(a, b, 4))[:most_bursts] for a, b in ((start + first, middle), (middle, end))]
