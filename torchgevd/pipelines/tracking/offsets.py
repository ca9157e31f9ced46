"""The frequency offset of a recording's slots, from their prefixes."""

import math
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...core.notices import SURPRISE
from ...nr.prefixes import SOME, offset_of
from .timeline import Slot

MOST_OFFSET = 0.02  # An offset of this share of the spacing leaks -29 dB between subcarriers. More is a retuning.
STAYS = 3  # A user's own Doppler shift comes and goes with its grants. An offset that stays this long is the radio's.


def side_of(products: np.ndarray, offset: float, spacing: float) -> int:
    """+1 or -1 if one slot's prefix ``products`` ``(14,)`` lie surely above or below the ``offset``, and else 0."""
    if abs(products.sum()) < SOME / math.sqrt(2) * np.linalg.norm(products):  # They may be all noise.
        return 0
    found, error = offset_of(products, offset, spacing)
    is_apart = abs(found - offset) > MOST_OFFSET * spacing + math.sqrt(SURPRISE) * error
    return int(np.sign(found - offset)) if is_apart else 0


def retuned_at(products: np.ndarray, offset: float, spacing: float, file_ends: bool) -> int | None:
    """The slot from which the ``products`` ``(T, 14)`` stay on one side of the ``offset``, if there is one.

    It is never the first. A change in the last few slots counts only if the ``file_ends`` with them.
    """
    if len(products) < 2 or not (side := side_of(products[-1], offset, spacing)):
        return None
    first = len(products) - 1
    while first > 0 and side_of(products[first - 1], offset, spacing) == side:
        first -= 1
    return max(first, 1) if len(products) - first >= STAYS or file_ends else None


class _Tuning(NamedTuple):
    """``slots`` that share one ``offset``, with its standard ``error``, in Hz."""

    slots: list[Slot]
    offset: float
    error: float

    @staticmethod
    def of(slots: list[Slot], spacing: float) -> "_Tuning":
        trusted = [slot for slot in slots if slot.trusted]
        products = np.array([slot.products for slot in trusted])
        return _Tuning(slots, *offset_of(products, (trusted or slots)[-1].offset, spacing))

    def agrees_with(self, other: "_Tuning", spacing: float) -> bool:
        chance = math.sqrt(SURPRISE) * math.hypot(self.error, other.error)
        return abs(self.offset - other.offset) < min(chance, spacing / 2)


def settle_offsets(slots: list[Slot], spacing: float) -> float:
    """Give each run of ``slots`` the offset that its trusted ones show, together with the runs before it that agree.

    Returns:
        The standard error of the first run's offset, in Hz.
    """
    tunings: list[_Tuning] = []
    for _, run in groupby(slots, lambda slot: slot.run):
        tuning = _Tuning.of(list(run), spacing)
        if tunings and tuning.agrees_with(tunings[-1], spacing):
            tuning = _Tuning.of(tunings.pop().slots + tuning.slots, spacing)
        tunings.append(tuning)
    for tuning in tunings:
        for slot in tuning.slots:
            slot.offset = tuning.offset
    return tunings[0].error if tunings else 0.0
