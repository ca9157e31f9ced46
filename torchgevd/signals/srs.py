"""The sounding reference signals (SRS) of 5G NR, after 3GPP TS 38.211, clause 6.4.1.4."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import one_of, whole
from .numerology import BLOCK, SYMBOLS, check_pilot_size, numbers, sized, slot_numbers
from .sequences import hopped_sequences
from .tables import SRS_WIDTHS

SHIFTS = {2: 8, 4: 12, 8: 6}  # Each comb has this many cyclic shifts.


def srs(
    cyclic_shifts: int | Iterable[int],
    resource_blocks: int,
    slots: int | Iterable[int] = 0,
    *,
    n_id: int,
    ports: int = 1,
    comb: int = 2,
    comb_offset: int | Iterable[int] = 0,
    symbols: Iterable[int] = (13,),
    hopping: str = "neither",
    c_srs: int | None = None,
    b_srs: int = 0,
    b_hop: int = 0,
    n_rrc: int = 0,
    n_shift: int = 0,
    repetition: int = 1,
    period: int = 1,
    slot_offset: int = 0,
    spacing: float | None = None,
) -> Tensor:
    """The SRS of 5G NR as the ``pilots`` ``(T, K, 14, F)`` of a `Grid`, in complex64, with unit power on each element.

    A user sends ``exp(j2π n shift / shifts) r̄(n)`` on its comb, where ``r̄`` is a `low_papr_sequence`. Each port of a
    device counts as a user, so ``K`` is the number of devices times ``ports``.

    Args:
        cyclic_shifts: the shift of each device. The combs 2, 4 and 8 have 8, 12 and 6 shifts.
        resource_blocks: the width of the grid, with 12 subcarriers each.
        slots: the number of each slot within its frame. With ``spacing``, its count from the start of frame 0.
        n_id: ``sequenceId``.
        ports: of each device: 1, 2 or 4. They get the standard's shifts and combs, and follow each other along ``K``.
        comb, comb_offset: every ``comb``-th subcarrier is used, from that offset, which may be each device's own.
        symbols: of the slot, that hold the SRS.
        hopping: of the sequence from symbol to symbol: ``"neither"``, ``"group"`` or ``"sequence"``.
        c_srs, b_srs: the row and the column of the standard's table of bandwidths. Default: the whole grid.
        b_hop: if it is below ``b_srs``, the SRS hops in frequency over the bandwidth of this column.
        n_rrc: ``freqDomainPosition``: the place within the widest bandwidth, in steps of 4 resource blocks.
        n_shift: the resource block of the grid at which the widest bandwidth begins.
        repetition: this many symbols stay on the same subcarriers before each hop.
        period, slot_offset: the SRS is sent in every ``period``-th slot from that offset. Other slots get zeros.
        spacing: of the subcarriers, in Hz. With it ``slots`` may count on, and wraps with the frame.

    Reference:
        3GPP TS 38.211, clause 6.4.1.4.

    Example:
        >>> pilots = tg.nr.srs([0, 6], 16, range(4), n_id=5, comb=4, c_srs=3, b_srs=1)
        >>> pilots.shape, [int(slot[0, 13].nonzero()[0]) // 12 for slot in pilots]
        (torch.Size([4, 2, 14, 192]), [0, 8, 4, 12])
    """
    width, start = whole("resource_blocks", resource_blocks, 1), whole("n_shift", n_shift, 0)
    shift = numbers("cyclic_shifts", cyclic_shifts, SHIFTS[one_of("comb", comb, SHIFTS)])
    offset, symbol = numbers("comb_offset", comb_offset, comb), np.unique(numbers("symbols", symbols, SYMBOLS))
    if len(offset) not in (1, len(shift)):
        raise ValueError(f"comb_offset is {comb_offset!r}; it needs one offset, or one for each of {len(shift)} users.")
    shift, offset = _of_each_port(shift, offset, one_of("ports", ports, (1, 2, 4)), comb)
    slots = sized("slots", slots)
    check_pilot_size(slots, len(shift), width)
    if len(symbol) % whole("repetition", repetition, 1):
        raise ValueError(f"repetition is {repetition}; it needs to divide the number of symbols, {len(symbol)}.")
    count, number = slot_numbers(slots, spacing)
    identity = int(numbers("n_id", [n_id], 2**16)[0])
    since = count - numbers("slot_offset", [slot_offset], whole("period", period, 1))
    hop = np.add.outer(since // period * (len(symbol) // repetition), np.arange(len(symbol)) // repetition)
    if c_srs is None and (b_srs or b_hop or n_rrc):
        raise ValueError("b_srs, b_hop and n_rrc need c_srs, the row of the standard's table of bandwidths.")
    widths = (width - start,) if c_srs is None else bandwidths(c_srs, b_srs)
    if not 0 < widths[0] <= width - start:
        raise ValueError(
            f"With c_srs {c_srs} and n_shift {start} the SRS does not fit in the grid's {width} resource blocks."
        )
    first = start + _first_block(widths, one_of("b_hop", b_hop, range(4)), whole("n_rrc", n_rrc, 0), hop)
    length, left = divmod(BLOCK * widths[-1], comb)
    if left or (length < 36 and length % 6):
        raise ValueError(
            f"{widths[-1]} resource blocks on comb {comb} give no sequence of the standard; use a multiple of 4."
        )
    n = np.arange(length)
    base = hopped_sequences(identity, np.add.outer(SYMBOLS * number, symbol), length, hopping, identity)
    values = base[:, None] * np.exp(2j * np.pi * (shift[:, None, None] * n % SHIFTS[comb]) / SHIFTS[comb])
    subcarrier = BLOCK * first[:, None, :, None] + offset[:, None, None] + comb * n
    pilots = np.zeros((len(count), len(shift), SYMBOLS, BLOCK * width), dtype=np.complex64)
    slot, user, *_ = np.indices(values.shape, sparse=True)
    pilots[slot, user, symbol[:, None], subcarrier] = values
    pilots[since % period != 0] = 0
    return torch.from_numpy(pilots)


def _of_each_port(shift: np.ndarray, offset: np.ndarray, ports: int, comb: int) -> tuple[np.ndarray, np.ndarray]:
    """The cyclic shift and the comb offset of each port of each device, by clauses 6.4.1.4.2 and 6.4.1.4.3.

    The ports spread evenly over the shifts. Of four ports, 1 and 3 move by half the comb if the device's shift is in
    the upper half. Comb 8 has too few shifts for four, so there they always move, and share those of ports 0 and 2.
    """
    shifts, port, shift = SHIFTS[comb], np.arange(ports), shift[:, None]
    paired = ports == 4 and comb == 8
    step = port // 2 * shifts // 2 if paired else port * shifts // ports
    moves = (ports == 4) & (port % 2 == 1) & (paired | (shift >= shifts // 2))
    return ((shift + step) % shifts).flatten(), ((offset[:, None] + moves * comb // 2) % comb).flatten()


def bandwidths(c_srs: int, b_srs: int) -> tuple[int, ...]:
    """``m_SRS,b`` in resource blocks, for ``b`` from 0 to ``b_srs``."""
    return SRS_WIDTHS[int(numbers("c_srs", [c_srs], len(SRS_WIDTHS))[0])][: one_of("b_srs", b_srs, range(4)) + 1]


def _first_block(widths: tuple[int, ...], b_hop: int, n_rrc: int, hop: np.ndarray) -> np.ndarray:
    """Where hop number ``n_SRS`` begins. Each level of the tree of bandwidths adds the place ``n_b`` of its branch."""
    first, above = np.zeros_like(hop), 1  # `above` counts the branches that hop in the levels so far.
    for level in range(1, len(widths)):
        branches, step = widths[level - 1] // widths[level], np.zeros_like(hop)
        if level > b_hop:
            turn = hop // above % branches
            step, above = branches // 2 * turn + (0 if branches % 2 else turn // 2), above * branches
        first = first + widths[level] * ((step + 4 * n_rrc // widths[level]) % branches)
    return first
