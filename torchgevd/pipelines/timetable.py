"""Which rows of a table of grants belong to which slot of a file."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..io.grants import Row
from ..nr.grant import DMRS_SETTINGS
from ..signals.numerology import FRAMES, slots_per_frame

PATTERNS = 8  # Slots are found by the DMRS of this many kinds of grant, the most frequent. More add little but time.
MOST_PROCESSES = 2**16  # The standard has up to 32 HARQ processes, and a log may number them in its own way.


class Timetable:
    """``rows`` by their slots, at a subcarrier ``spacing`` in Hz."""

    def __init__(self, rows: Sequence[Row], spacing: float) -> None:
        self.rows, self.period = rows, slots_per_frame(spacing)
        self._by_index: dict[int, list[Row]] = defaultdict(list)
        self._by_frame: dict[int, list[tuple[int, Row]]] = defaultdict(list)
        self._recurring: list[Row] = []
        self._named: list[int] = []  # The slots that rows name by their frames, counted from frame 0.
        count = None
        for row in rows:
            _check_numbers(row, self.period)
            if row.index is not None:
                self._by_index[row.index].append(row)
            elif row.frame is not None and row.slot is not None:
                # The frames' numbers wrap. A row lies in the lap that puts it nearest to the row above.
                count = row.frame if count is None else count + (row.frame - count + FRAMES // 2) % FRAMES - FRAMES // 2
                self._by_frame[row.frame].append((count, row))
                self._named.append(self.period * count + min(row.slot))
            else:
                self._recurring.append(row)
        self._earliest = min(self._named, default=0) // self.period

    @property
    def repeats(self) -> bool:
        """Whether rows give one RNTI the same frame and slot again, as they do in a log of over 1024 frames."""
        named = [(x.layout.rnti, x.frame, x.slot) for rows in self._by_frame.values() for _, x in rows]
        return len(set(named)) < len(named)

    def first_frame(self, slots: range) -> int | None:
        """The frame of the first of a file's ``slots``, which count from that frame's start, if rows name frames.

        The table is taken to begin within a frame of the file, before or after: whichever places more of its rows.
        """

        def placed(frame: int) -> int:
            return sum(count - self.period * frame in slots for count in self._named)

        return max((self._earliest + step for step in (0, -1, 1)), key=placed) % FRAMES if self._named else None

    def number_of(self, index: int, frame: int | None) -> int | None:
        """The number that the rows give to the slot at ``index``, which is the file's only one in ``frame``."""
        rows = self._by_index.get(index) or [row for _, row in self._by_frame.get(frame, [])]  # type: ignore[arg-type]
        numbers = {number for row in rows for number in row.slot or ()}
        return numbers.pop() if len(numbers) == 1 else None

    def may_have_rows(self, index: int, frame: int | None) -> bool:
        """Whether the slot at ``index`` has rows under some number. Without its ``frame``, any frame may be its own."""
        by_frame = bool(self._by_frame) if frame is None else frame in self._by_frame
        return index in self._by_index or by_frame or bool(self._recurring)

    def rows_of(self, index: int, frame: int | None, number: int, frames: range | None = None) -> list[Row]:
        """The rows of one slot. ``frame`` counts on past 1023, through all the ``frames`` of the file.

        Without ``frames``, the frame's number is matched in whichever lap it lies.
        """
        rows = list(self._by_index.get(index, []))
        for row in rows:
            if row.slot is not None and number not in row.slot:
                raise ValueError(
                    f"{row.place}: slot is {row.slot[0]}, but the slot at index {index} has the number {number}. "
                    "The column index is a slot's place in the file, from 0."
                )
        if frame is not None:
            named = [(count, x) for count, x in self._by_frame.get(frame % FRAMES, []) if number in (x.slot or ())]
            if frames is not None and len(frames) > FRAMES:
                # In a file of several laps, the table begins within half a lap of the file.
                lag = FRAMES * round((frames[0] - self._earliest) / FRAMES)
                named = [(count, x) for count, x in named if count + lag == frame]
            rows += [x for _, x in named]
        rows += [row for row in self._recurring if row.slot is None or number in row.slot]
        _check_distinct(rows)
        return rows

    def check_width(self, resource_blocks: int) -> None:
        """Raise for a grant that does not fit in the grid."""
        for grant, row in {row.layout: row for row in reversed(self.rows)}.items():
            try:
                grant.check_width(resource_blocks)
            except ValueError as error:
                raise ValueError(f"{row.place}: {error}") from None

    def dmrs(self) -> list[dict[str, Any]]:
        """The settings of an `nr.Schedule` that has these grants' pilots, by which the slots can be found.

        A schedule repeats with each frame. So grants that differ only in where and when they send are merged.
        """
        counts: Counter[tuple[Any, ...]] = Counter()
        merged: dict[tuple[Any, ...], dict[str, set[int]]] = defaultdict(lambda: defaultdict(set))
        for row in self.rows:
            settings = {name: getattr(row.layout, name) for name in ("ports", *DMRS_SETTINGS)}
            # The sequence of transform precoding begins with the allocation, and so does a second hop.
            is_fixed = row.layout.transform_precoding or row.layout.second_hop is not None
            varying = {name: settings.pop(name) for name in (["ports"] if is_fixed else ["ports", "allocation"])}
            counts[kind := tuple(settings.items())] += 1
            # A row with an index holds whatever number the search gives to its slot.
            slots = row.slot if row.slot and row.index is None else range(self.period)
            for name, values in (varying | {"slots": slots}).items():
                merged[kind][name].update(values)
        kinds = [kind for kind, _ in counts.most_common()]
        for kind in kinds[PATTERNS:]:  # The slots of the other kinds must still be read.
            merged[kinds[0]]["slots"] |= merged[kind]["slots"]
        return [dict(kind) | {name: sorted(x) for name, x in merged[kind].items()} for kind in kinds[:PATTERNS]]


def counted_on(numbers: np.ndarray, period: int, least_step: int) -> np.ndarray:
    """Numbers that wrap with ``period`` as a count that rises by at least ``least_step`` each time."""
    steps = (np.diff(numbers) - least_step) % period + least_step
    return numbers[0] + np.concatenate([[0], np.cumsum(steps)]).astype(np.int64)


def _check_numbers(row: Row, period: int) -> None:
    if row.slot is not None and max(row.slot) >= period:
        raise ValueError(
            f"{row.place}: slot is {max(row.slot)}; it needs the number within a frame, from 0 to {period - 1} at this "
            "spacing. A slot's place in the file goes in a column index."
        )
    if row.frame is not None and row.frame >= FRAMES:
        raise ValueError(f"{row.place}: frame is {row.frame}; it needs a number from 0 to {FRAMES - 1}.")
    if row.harq_process >= MOST_PROCESSES:
        raise ValueError(f"{row.place}: harq_process is {row.harq_process}; it needs a number below {MOST_PROCESSES}.")


def _check_distinct(rows: list[Row]) -> None:
    """A user cannot send two grants on the same symbol."""
    taken: dict[tuple[int, int], Row] = {}
    for row in rows:
        first, length = row.layout.symbol_allocation
        for symbol in range(first, first + length):
            if (other := taken.setdefault((row.layout.rnti, symbol), row)) is not row:
                raise ValueError(
                    f"{row.place} gives RNTI {row.layout.rnti} a second grant in the slot of {other.place}. Remove "
                    "one, or tell their slots apart: by a column index for the place in the file, or by frame and slot."
                )
