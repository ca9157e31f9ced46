"""Where the slots of a recording lie under a given timing. Nothing here reads a sample."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...io.streams import Samples, Span
from ...nr.listening import Listener
from ...nr.synchronization import Timing

PART = 2**20  # About this many samples of all antennas are read at a time, which is 8 MB.


class Lock(NamedTuple):
    """A timing. Slots are counted on from ``origin``, the sample at which slot 0 would begin.

    A slot's place in the cycle of pilots is its count plus ``skipped``. The frequency ``offset`` is in Hz.
    """

    origin: int
    skipped: int
    offset: float


@dataclass(slots=True)
class Slot:
    """One slot with pilots.

    Attributes:
        count, place: its number since the lock's origin, and in the cycle of pilots.
        start, offset: its first sample, and its frequency offset in Hz.
        run: slots of one run have no gap between them, or only gaps that the file states.
        heard, trusted, at_gap: whether its pilots show, whether it is whole too, and whether a gap lies beside it.
        products: the `Ends.products` ``(14,)`` of its prefixes, if it is trusted.
    """

    count: int
    place: int
    start: int
    offset: float
    run: int = 0
    heard: bool = False
    trusted: bool = False
    at_gap: bool = False
    products: np.ndarray | None = field(default=None, repr=False)


class Timeline:
    """The slots of ``source``, whose pilots and `Sampling` are those of the ``listener``."""

    def __init__(self, source: Samples, listener: Listener) -> None:
        self.source, self.listener, self.sampling = source, listener, listener.sampling
        self._recorded = source.recorded()

    def lock_of(self, timing: Timing, old: Lock | None) -> Lock:
        """The lock of a search's result. Of the counts that the pilots allow, it takes that of the least loss."""
        sampling, period = self.sampling, self.listener.period
        if old is None:
            return Lock(timing.start - sampling.span(0, timing.slot), 0, timing.frequency_offset)
        # A radio may also insert samples, if fewer than it drops.
        inserted = sampling.span(1, 1) if period >= self.listener.frame else sampling.prefix
        least = sampling.whole_slots(0, timing.start - inserted - old.origin - 1) + 1
        count = least + (timing.slot - old.skipped - least) % period
        return Lock(timing.start - sampling.span(0, count), old.skipped, timing.frequency_offset)

    def start(self, lock: Lock, count: int) -> int:
        """The first sample of the slot ``count``."""
        return lock.origin + self.sampling.span(0, count)

    def end(self, slot: Slot) -> int:
        """The sample after the slot's last."""
        return slot.start + self.sampling.span(slot.count, 1)

    def count_from(self, lock: Lock, sample: int) -> int:
        """The count of the first slot that begins at the ``sample`` or later. It may be negative."""
        frame = self.listener.frame
        frames, rest = divmod(sample - lock.origin - 1, self.sampling.span(0, frame))
        return frames * frame + self.sampling.whole_slots(0, rest) + 1

    def count_after(self, lock: Lock, last: Slot | None) -> int:
        """The count of the slot after the ``last``, which may be of another lock; or of the first whole slot."""
        if last is None:
            return self.count_from(lock, -self.sampling.prefix // 2)
        return max(last.count + 1, self.count_from(lock, last.start + self.sampling.size))

    def recorded_after(self, sample: int) -> Span:
        """The first span between the file's stated holes that ends after the ``sample``, or else the last."""
        index = bisect.bisect_right(self._recorded, sample, key=lambda span: span[1])
        return self._recorded[min(index, len(self._recorded) - 1)]

    def is_cut(self, slot: Slot) -> bool:
        """Whether the file says that some of the slot's samples were lost."""
        start, stop = self.recorded_after(slot.start)
        return start > max(slot.start, 0) or stop < min(self.end(slot), self.source.length)

    def slots(self, lock: Lock, count: int) -> Iterator[Slot]:
        """The slots with pilots from ``count`` on that end within the file, but for those that were lost whole."""
        has_pilots = [row.any() for row in self.listener.has_pilots]
        while True:
            slot = Slot(count, count + lock.skipped, self.start(lock, count), lock.offset)
            if self.end(slot) > self.source.length + self.sampling.prefix:
                return
            if (resumes := self.recorded_after(slot.start)[0]) >= self.end(slot):
                count = self.count_from(lock, resumes + 1) - 1
                continue
            if has_pilots[slot.place % len(has_pilots)]:
                yield slot
            count += 1

    def parts(self, slots: Sequence[Slot]) -> Iterator[slice]:
        """``slots`` in parts that follow each other in the file, and are small enough to be read together."""
        first = 0
        for n, slot in enumerate(slots, 1):
            end, after = self.end(slot), slots[n] if n < len(slots) else None
            follows = after and (after.count, after.start, after.offset) == (slot.count + 1, end, slot.offset)
            if not follows or (end - slots[first].start) * self.source.antennas >= PART:
                yield slice(first, n)
                first = n
