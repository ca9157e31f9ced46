"""How 5G NR divides time into frames, slots and symbols, after 3GPP TS 38.211, clauses 4.3 and 5.3.1."""

import math
import reprlib
from collections.abc import Iterable, Sized
from itertools import islice
from numbers import Real
from operator import length_hint
from typing import Any

import numpy as np

from ..core.memory import check_memory
from ..core.notices import LISTED

SYMBOLS = 14  # A slot of 5G NR or LTE has this many OFDM symbols.
BLOCK = 12  # A resource block has this many subcarriers.
MOST_BLOCKS = 2**16  # Pilots are made for this many resource blocks, far more than any carrier has.
MOST_LISTED = 2**20  # An iterator tells no length and may have no end, so it is read only this far.

BASE_SPACING = 15e3  # At this spacing a slot lasts one subframe of 1 ms.
SPACINGS = tuple(BASE_SPACING * 2**mu for mu in range(7))
SUBFRAMES = 10  # A frame has this many subframes.
FRAMES = 1024  # The frames' numbers repeat after this many.


def symbol_time(spacing: float) -> float:
    """The seconds from one OFDM symbol to the next. The normal cyclic prefixes of a slot add up to one symbol."""
    return (1 + 1 / SYMBOLS) / spacing


def checked_spacing(spacing: Any) -> float:
    """The subcarrier spacing as a ``float``, after checking that it is one positive number."""
    number = isinstance(spacing, Real) or (getattr(spacing, "ndim", None) == 0 and not complex(spacing).imag)
    if not number or not 0 < float(spacing) < math.inf:
        raise ValueError(f"spacing is {spacing!r}; it needs the subcarrier spacing in Hz, such as 30e3.")
    return float(spacing)


def slots_per_subframe(spacing: float) -> int:
    """``2^μ``, for a subcarrier spacing in Hz that the standard has."""
    if checked_spacing(spacing) not in SPACINGS:
        raise ValueError(f"spacing is {spacing!r}; 5G NR needs 15e3, 30e3, 60e3 or a further doubling, in Hz.")
    return round(float(spacing) / BASE_SPACING)


def slots_per_frame(spacing: float) -> int:
    """The count after which the slots' numbers repeat."""
    return SUBFRAMES * slots_per_subframe(spacing)


def sized(name: str, values: Any) -> Any:
    """``values``, or a list of them if they come from an iterator."""
    if isinstance(values, Sized) or not isinstance(values, Iterable):
        return values
    if len(listed := list(islice(values, MOST_LISTED + 1))) > MOST_LISTED:
        raise ValueError(f"{name} is an iterator that goes on and on; the limit is {MOST_LISTED:,} numbers.")
    return listed


def numbers(name: str, values: Any, limit: int, remedy: str = "") -> np.ndarray:
    """One or more whole numbers from 0 to ``limit - 1``, as an array with one axis."""
    plain = values.tolist() if hasattr(values, "tolist") else sized(name, values)
    if isinstance(values, range) and values and not all(0 <= end < limit for end in (values[0], values[-1])):
        plain = [values[0], values[-1]]  # This fails below, and spares listing a range of any length.
    found = np.asarray(list(plain) if isinstance(plain, Iterable) else [plain])
    if found.ndim > 1 or found.dtype.kind not in "iu" or not ((found >= 0) & (found < limit)).all():
        shown = repr(values) if found.size <= LISTED else f"{found.size} numbers, {reprlib.repr(plain)}"
        raise ValueError(f"{name} is {shown}; it needs one or more whole numbers from 0 to {limit - 1}.{remedy}")
    return found.astype(np.int64)


def check_pilot_size(slots: Any, users: int, resource_blocks: int, first_resource_block: int = 0) -> None:
    """Raise if pilots of this size cannot be made. ``slots`` needs to be `sized`, and is not listed here."""
    for name, blocks in (("resource_blocks", resource_blocks), ("first_resource_block", first_resource_block)):
        if blocks > MOST_BLOCKS:
            raise ValueError(f"{name} is {blocks:,}; the limit is {MOST_BLOCKS:,}, and a carrier has at most 275.")
    count = (slots.stop - slots.start) // slots.step if isinstance(slots, range) else length_hint(slots, 1)
    sizes = {"slots": count, "users": users, "resource_blocks": resource_blocks}
    check_memory(count * users * SYMBOLS * BLOCK * resource_blocks, **sizes)


def slot_numbers(slots: Any, spacing: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's count from the start of frame 0, and its number within its frame.

    Without a ``spacing`` the frame's length is unknown, so the slots are taken to lie in frame 0.
    """
    if spacing is None:
        counts = numbers("slots", slots, slots_per_frame(SPACINGS[-1]), " Give spacing, and they wrap with the frame.")
        return counts, counts
    counts = numbers("slots", slots, 2**62) % (FRAMES * slots_per_frame(spacing))
    return counts, counts % slots_per_frame(spacing)
