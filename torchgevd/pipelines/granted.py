"""From a file and the rows of a table of grants to a stream of slots, each with its own rows."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.notices import SURPRISE, notify
from ..io.containers import Container, FilePath
from ..io.grants import Row
from ..io.received import ReceivedSlots
from ..io.samples import Paths
from ..linalg.basics import ratio, squared
from ..nr.despreading import lag_products
from ..nr.schedule import Schedule
from ..signals.numerology import FRAMES
from .settings import GridSettings, SampleSettings
from .slots import RecordedSlots, checked_first_slot, open_radio
from .sources import open_slots
from .timetable import Timetable, counted_on

LAGS = (4, 6)  # Elements of a DMRS of type 1 and of type 2 that lie this far apart have the same cover code.


class Slot(NamedTuple):
    """A slot that has ``rows``. ``index`` is its place in the file, and ``received`` is ``(N, 14, F)``.

    One that is not ``trusted`` either shows no pilots, as for a weak user, or is ``broken`` by lost samples.
    """

    index: int  # type: ignore[assignment]
    frame: int | None
    number: int
    received: Tensor
    rows: list[Row]
    trusted: bool = True
    broken: bool = False


class Granted(NamedTuple):
    """A file's ``slots`` that have grants, with a ``description`` of how they are read and its `Container.format`."""

    slots: Iterator[Slot]
    spacing: float
    description: str
    format: str | None


@contextmanager
def open_granted(
    paths: Paths,
    settings: GridSettings | SampleSettings,
    rows: Sequence[Row],
    first_frame: int | None,
    check: Callable[[Sequence[FilePath]], Any],
) -> Iterator[Granted]:
    """As `open_slots`, with the pilots of ``rows``. ``first_frame`` is the frame of the file's first whole slot."""
    if isinstance(settings, SampleSettings):
        with open_radio(paths, settings) as samples:
            spacing = samples.spacing if settings.spacing is None else settings.spacing
        # Without a spacing, `open_slots` raises and names all that is missing.
        table = Timetable(rows, 30e3 if spacing is None else spacing)
        if settings.resource_blocks is not None:
            table.check_width(settings.resource_blocks)
        with ExitStack() as stack:
            try:
                with warnings.catch_warnings():
                    # Slots with no grant have no pilots. Those with one are reported by their `trusted`.
                    warnings.filterwarnings("ignore", "pilots_not_heard")
                    with_pilots = replace(settings, dmrs=settings.dmrs or table.dmrs())
                    source = stack.enter_context(open_slots(paths, with_pilots, check))
            except ValueError as error:
                if settings.dmrs or "--dmrs" not in str(error):
                    raise
                raise ValueError(f"{error} Here the grants hold the DMRS's settings, so change them there.") from None
            assert isinstance(source, RecordedSlots)
            yield _of_samples(source, table, first_frame)
    else:
        if not isinstance(paths, str | PathLike):
            raise TypeError(f"path is {paths!r}; a grid is read from one file.")
        check([paths])
        with Container(paths) as container:
            grid = ReceivedSlots(container, settings.fields, settings.axes, settings.spacing)
            yield _of_grid(grid, Timetable(rows, grid.spacing), settings, first_frame)._replace(format=container.format)


def _first_frame(table: Timetable, slots: range, given: int | None) -> tuple[int | None, str]:
    """The frame of the first slot in a file that does not say it, and a line that says if it is assumed."""
    if given is not None or (assumed := table.first_frame(slots)) is None:
        return given, ""
    return (
        assumed,
        f"\nthe file has no frames, and is taken to begin with the table: --first-frame {assumed}",
    )


def _of_samples(source: RecordedSlots, table: Timetable, first_frame: int | None) -> Granted:
    first, last, period = source.first_slot, source.slots[-1].count, table.period
    frame, remark = _first_frame(table, range(first % period, first % period + last - first + 1), first_frame)
    frames = None if frame is None else range(frame, frame + last // period - first // period + 1)
    broken = {slot.count for slot in source.slots if not slot.trusted and (slot.heard or slot.at_gap)}

    def slots() -> Iterator[Slot]:
        for stretch in source:
            assert stretch.slots is not None and stretch.trusted is not None
            for count, received, trusted in zip(
                stretch.slots.tolist(), stretch.grid.received, stretch.trusted.tolist(), strict=True
            ):
                own = None if frame is None else frame + count // period - first // period
                index, number = count - first, _number(table, count - first, count % period)
                if rows := table.rows_of(index, own, number, frames):
                    yield Slot(index, own and own % FRAMES, number, received, rows, trusted, count in broken)

    return Granted(slots(), source.sampling.spacing, f"{source}{remark}", source.format)


def _number(table: Timetable, index: int, found: int) -> int:
    """The number of the slot at ``index`` in samples. The table's wins, since some pilots are alike in all slots."""
    stated = table.number_of(index, None)
    if stated is None:
        return found
    if shift := (stated - found) % table.period:
        notify(
            "other_slot_numbers",
            f"The table's slot numbers lie {shift} after those that the search found, and are used. If no CRC passes, "
            "check the column index: it counts the file's whole slots from 0.",
        )
    return stated


def _of_grid(grid: ReceivedSlots, table: Timetable, settings: GridSettings, first_frame: int | None) -> Granted:
    table.check_width(grid.resource_blocks)
    for row in table.rows:
        if row.index is not None and row.index >= len(grid):
            raise ValueError(f"{row.place}: index is {row.index}; {grid.path} has the slots 0 to {len(grid) - 1}.")
    (numbers, doubt), remark = _slot_numbers(grid, table, settings), ""
    if grid.frames is not None and first_frame is None:
        frames = counted_on(grid.frames, FRAMES, 0).tolist()
    else:
        counts = counted_on(numbers, table.period, 1)
        frame, remark = _first_frame(table, range(counts[0], counts[-1] + 1), first_frame)
        frames = [None] * len(grid) if frame is None else (frame + counts // table.period).tolist()
    places = list(zip(range(len(grid)), frames, numbers.tolist(), strict=True))
    # The laps of slots that lie seconds apart can only be guessed, so they count only where the numbers repeat.
    repeats = len({(frame and frame % FRAMES, number) for _, frame, number in places}) < len(places) or table.repeats
    span = range(frames[0], frames[-1] + 1) if repeats and frames[0] is not None else None
    rows = [table.rows_of(*place, span) for place in places]  # A mistake then shows before any work is done.
    slots = (
        Slot(index, frame and frame % FRAMES, number, grid[index], rows[index])
        for index, frame, number in places
        if rows[index]
    )
    return Granted(slots, grid.spacing, f"{grid}{doubt}{remark}", None)


def _slot_numbers(grid: ReceivedSlots, table: Timetable, settings: GridSettings) -> tuple[np.ndarray, str]:
    """Each slot's number: from the settings, the file, the table or the pilots, whichever is first to tell it.

    With them comes a line that says if they are in doubt.
    """
    if settings.first_slot is not None:
        return (checked_first_slot(settings.first_slot) + np.arange(len(grid))) % table.period, ""
    if grid.numbers is not None:
        return grid.numbers, ""
    frames = [None] * len(grid) if grid.frames is None else grid.frames.tolist()
    is_alone = len(set(frames)) == len(frames)
    stated = [table.number_of(index, frame if is_alone else None) for index, frame in enumerate(frames)]
    heard, is_clear = np.zeros(len(grid), int), True
    if any(x is None and table.may_have_rows(index, frames[index]) for index, x in enumerate(stated)):
        schedule = Schedule(grid.resource_blocks, grid.spacing, settings.dmrs or table.dmrs())
        heard, is_clear = _heard_numbers(grid, schedule, table.period)
    doubt = "" if is_clear else "\nthe pilots show the slots' numbers only faintly; if no CRC passes, give --first-slot"
    return np.array([found if x is None else x for x, found in zip(stated, heard, strict=True)]), doubt


def _heard_numbers(grid: ReceivedSlots, schedule: Schedule, period: int) -> tuple[np.ndarray, bool]:
    """The numbers that the pilots show, and whether clearly. Slots count as consecutive, unless one plainly is not.

    With its own sequence taken off, a DMRS is smooth over frequency. So the products of nearby received elements,
    ``r``, match those of the pilots, ``p``. For other sequences, ``|Σ r p*|² / Σ |r p*|²`` is exponential with mean 1.
    """

    def products(signal: Tensor) -> Tensor:
        return torch.stack([lag_products(signal.movedim(-3, -1), lag) for lag in LAGS], -3).flatten(-3)

    templates = torch.stack([products(schedule([number])[0].sgn()) for number in range(period)]).conj()
    scores = np.zeros((len(grid), period))
    for index in range(len(grid)):
        received = grid[index].nan_to_num(0, 0, 0)
        heard = products(received / (float(received.abs().max()) or 1.0)).to(templates.dtype)
        scores[index] = ratio(squared(templates @ heard), squared(templates) @ squared(heard)).numpy()
    places = np.arange(len(grid))
    consecutive = (np.arange(period)[:, None] + places) % period
    # A slot that is taken to hold no pilots scores 0, and one that holds others 1. Neither is evidence.
    totals = np.where(scores > 0, scores - 1, 0)[places, consecutive].sum(1)
    expected = consecutive[totals.argmax()]
    is_elsewhere = (scores.max(1) > SURPRISE) & (scores.max(1) > 2 * scores[places, expected])
    return np.where(is_elsewhere, scores.argmax(1), expected), bool(totals.max() > SURPRISE)
