"""Following one lock after the other through a recording."""

import bisect
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...io.streams import Samples
from ...nr.listening import Listener
from ...nr.modulation import Sampling
from ...nr.schedule import Schedule
from ...nr.synchronization import Timing, timing_in
from ..acquisition import window_length
from ..causes import MAX_SHIFT
from .gaps import Edge, Ending, Gap
from .judging import Judge, Look
from .offsets import settle_offsets
from .timeline import Lock, Slot, Timeline

FEW = 3  # A search first tries this many slots, if they tell their number, so that gaps may follow each other closely.
LEAST_SYMBOLS = 3  # A search needs this many symbols.
MOST_DRIFT = 1 / 8  # The timing is corrected once it is off by this share of a prefix. Less stays in the channel.


class _Found(NamedTuple):
    """A search's ``lock``, which holds somewhere before the sample ``until``."""

    lock: Lock
    until: int


class Tracker:
    """Lists the ``slots`` of a recording, and the ``gaps`` between them. Call `follow`, or else `assume`.

    Attributes:
        first: the timing of the first whole slot, with pilots or without.
    """

    first: Timing

    def __init__(self, source: Samples, sampling: Sampling, schedule: Schedule) -> None:
        self.source, self.sampling, self.listener = source, sampling, Listener(schedule, sampling)
        self.timeline = Timeline(source, self.listener)
        self.slots: list[Slot] = []
        self.gaps = [Gap(start, stop - start, stated=True) for start, stop in source.holes]
        self._judge, self._window = Judge(self.timeline), window_length(source, sampling, schedule)
        self._lock: Lock | None = None  # That of the last good slot.
        self._ending, self._run = Ending(), 0

    def assume(self, timing: Timing) -> None:
        """List the slots from the one that ``timing`` names, with no check but for the holes that the file states."""
        self.first = timing
        self.slots = list(self.timeline.slots(self.timeline.lock_of(timing, None), timing.slot))
        for slot in self.slots:
            slot.heard, slot.trusted = True, not self.timeline.is_cut(slot)

    def follow(self, timing: Timing, start: int) -> None:
        """List all slots, given a ``timing`` that holds somewhere in a search's window from the sample ``start``."""
        first, position, slot_length = self.timeline.lock_of(timing, None), 0, self.sampling.span(1, 1)
        found: _Found | None = _Found(first, start + self._window)
        while found is not None:
            found = self._earliest(found, position)
            if self._keep_to(found):
                position = self.timeline.end(self.slots[-1])
            else:
                position = max(position, found.until - FEW * slot_length) + slot_length
            found = self._search(position, self.source.length)
        self._list_the_rest(self._lock or first)
        self.gaps.sort(key=lambda gap: gap.sample)
        self._mark_gaps()
        self._count_from_the_start(replace(timing, offset_error=settle_offsets(self.slots, self.sampling.spacing)))

    def _next_count(self, lock: Lock) -> int:
        return self.timeline.count_after(lock, self.slots[-1] if self.slots else None)

    def _look(self, lock: Lock, count: int, last: Slot | None = None) -> Look | None:
        return self._judge.look(self.timeline.slots(lock, count), last)

    # Finding a lock

    def _search(self, start: int, stop: int) -> _Found | None:
        """The first lock that is found between two samples, in windows that overlap by a slot."""
        slot, least, window = self.sampling.span(0, 1), self.sampling.start(LEAST_SYMBOLS), self._window
        lengths = [min(FEW * slot, window), window] if self.listener.numbered else [window]
        while (start := max(start, self.timeline.recorded_after(start)[0])) + least <= stop:
            for end in sorted({min(start + length, stop) for length in lengths}):
                timing = timing_in(self.source.read(start, end), self.sampling, self.listener.pilots, MAX_SHIFT)
                if timing.score > 1:
                    return _Found(self.timeline.lock_of(replace(timing, start=start + timing.start), self._lock), end)
            start, lengths = stop if end == stop else end - slot, [window]
        return None

    def _earliest(self, found: _Found, position: int) -> _Found:
        """``found``, or a lock that holds before it: a window with a gap in it shows only its louder side."""
        found, is_good, begins = self._aligned(found, position)
        slot = self.sampling.span(0, 1)
        # Pilots that are the same on every symbol match a part of a slot at the wrong timing too.
        least = 0 if self.listener.numbered else self.sampling.span(0, 2)
        while position + least <= begins < found.until and (earlier := self._search(position, begins)):
            earlier, is_earlier_good, earlier_begins = self._aligned(earlier, position)
            if not is_earlier_good or (is_good and earlier_begins + slot // 2 > begins):
                break
            found, is_good, begins = earlier, True, earlier_begins
        return found

    def _aligned(self, found: _Found, position: int) -> tuple[_Found, bool, int]:
        """``found`` moved onto its first good slots after a sample, whether it has any soon, and where they begin."""
        lock = found.lock
        count = max(self._next_count(lock), self.timeline.count_from(lock, position - self.sampling.size))
        if not (look := self._look(lock, count)):
            return found, False, position
        if not len(good := np.flatnonzero(look.good)):
            return found, False, look.slots[-1].start
        lock = lock._replace(origin=lock.origin + look.delay(good[:FEW]))
        return _Found(lock, found.until), True, look.slots[good[0]].start if good[0] else position

    # Following a lock

    def _keep_to(self, found: _Found) -> bool:
        """List the slots up to the last good one under a lock, and return whether it has any."""
        lock = found.lock
        idle: list[Slot] = []
        look = self._look(lock, self._next_count(lock))
        while look and not look.good.any() and look.slots[-1].start < found.until:
            idle += look.slots
            look = self._look(lock, idle[-1].count + 1)
        if not look or not look.good.any():
            return False
        good, fault = _until_a_fault(look, int(look.good.argmax()))
        lock = self._corrected(lock, look, good)
        self._resume(lock, look, good)
        self._list(lock, idle + look.slots[: good[-1] + 1])
        self._ending = Ending.of(look, good[-1], fault)
        # Each further look begins with the last good slot. It may see that a broken slot after it lost nothing.
        while not self._ending.unplaced and (look := self._look(lock, self.slots[-1].count + 1, self.slots[-1])):
            good, fault = _until_a_fault(look, 0)
            self._ending = Ending.of(look, good[-1], fault)
            if len(good) == 1:
                break
            lock = self._corrected(lock, look, good[1:])
            self._list(lock, look.slots[1 : good[-1] + 1])
        return True

    def _corrected(self, lock: Lock, look: Look, good: np.ndarray) -> Lock:
        """Trust the ``good`` rows, and move the lock with the clock's drift and the wrap of the frame number."""
        for row in good:
            look.slots[row].trusted, look.slots[row].products = True, look.products[row]
        delay, last = look.delay(good), look.slots[good[-1]]
        drift = delay if abs(delay) > MOST_DRIFT * self.sampling.prefix else 0
        return Lock(lock.origin + drift, last.place - last.count, last.offset)

    def _list(self, lock: Lock, slots: list[Slot]) -> None:
        for slot in slots:
            slot.run, slot.start = self._run, self.timeline.start(lock, slot.count)
        self.slots += slots
        self._lock = lock

    # Between two locks

    def _resume(self, lock: Lock, look: Look, good: np.ndarray) -> None:
        """Begin a run with the ``good`` rows. Note the gap before it, unless the old lock goes on after idle slots."""
        if self._lock is None:
            return
        self._run += 1
        sampling, ending, first = self.sampling, self._ending, good[0]
        lost, retuned = self._lock.origin - lock.origin, abs(self._lock.offset - lock.offset)
        if not (ending.fault or abs(lost) > sampling.prefix / 2 or retuned > sampling.spacing / 2):
            return
        self.gaps.append(Gap(end := self.timeline.end(self.slots[-1]), lost))
        before, after = ending.edge, Edge.of(look, first, first - 1)
        if not first:  # No slot is listed between the two locks.
            before = Edge(before.clear)
            after = Edge(after.clear, lost > sampling.size and self._has_some_pilots(lock, look.slots[0].count - 1))
        # If good slots meet at the gap, one of them is broken unseen.
        unplaced = ending.unplaced or look.slots[first].start < end + sampling.prefix
        if not before.is_safe(unplaced, lost, sampling):
            self._distrust(self.slots[-self._judge.uncertainty :])
        is_past_the_break = ending.broken is not None and look.slots[first].start >= self.timeline.end(ending.broken)
        if not (is_past_the_break or after.is_safe(unplaced, lost, sampling)):
            self._distrust([look.slots[row] for row in good[: self._judge.uncertainty]])

    def _has_some_pilots(self, lock: Lock, count: int) -> bool:
        look = self._judge.look(islice(self.timeline.slots(lock, count), 1))
        return look is not None and look.slots[0].count == count and look.some_pilots[0]

    @staticmethod
    def _distrust(slots: list[Slot]) -> None:
        for slot in slots:
            slot.trusted = False

    # Finishing

    def _list_the_rest(self, lock: Lock) -> None:
        """The slots after the last good one. No search finds pilots in them, so only a fault shows a gap there."""
        rest = [replace(slot, run=self._run) for slot in self.timeline.slots(lock, self._next_count(lock))]
        if self._ending.fault:
            self.gaps.append(Gap(self.timeline.end(self.slots[-1]), None))
            if not self._ending.is_safe:
                self._distrust(self.slots[-self._judge.uncertainty :])
        self.slots += rest

    def _mark_gaps(self) -> None:
        """A gap lies in one of the two slots that end after its sample."""
        for gap in self.gaps:
            after = bisect.bisect_right(self.slots, gap.sample, key=self.timeline.end)
            for slot in self.slots[after : after + 2]:
                slot.at_gap = True

    def _count_from_the_start(self, timing: Timing) -> None:
        """Count the slots from the cycle in which the file begins, and set `first`."""
        self.first = timing
        if not self.slots:
            return
        first = self.slots[0]
        lock = Lock(first.start - self.sampling.span(0, first.count), 0, first.offset)
        count = min(self.timeline.count_after(lock, None), first.count)
        cycles = count - count % self.listener.cycle
        self.first = replace(timing, start=self.timeline.start(lock, count), slot=count - cycles)
        for slot in self.slots:
            slot.count -= cycles


def _until_a_fault(look: Look, first: int) -> tuple[np.ndarray, int | None]:
    """The row ``first`` with the good rows after it, as far as the next faulty row; and that row, if there is one."""
    later = np.arange(first + 1, len(look.slots))
    fault = next(iter(later[look.faulty[later]].tolist()), None)
    later = later if fault is None else later[later < fault]
    return np.r_[first, later[look.good[later]]], fault
