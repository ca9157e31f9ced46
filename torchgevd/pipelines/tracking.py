"""Keeping in step with a recording: where each slot lies, and whether it can be trusted.

A `Lock` is followed from slot to slot while the pilots are heard under it and no slot is broken. Then the search
begins again after the last good slot, and the slots from there on are listed under the lock that it finds.
"""

import bisect
import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.notices import SURPRISE
from ..io.streams import Samples
from ..nr.listening import CORRELATED, OVER_NOISE, Ends, Listener, Match, heard_slots, offset_of, strength
from ..nr.modulation import Sampling, spectra
from ..nr.schedule import Schedule
from ..nr.synchronization import Timing, timing_in
from ..signals.numerology import SYMBOLS
from .acquisition import window_length
from .causes import MAX_SHIFT

LOOK = 20  # This many slots with pilots are judged together.
FEW = 3  # A search first tries this many slots, if they tell their number, so that gaps may follow each other closely.
MOST_DRIFT = 1 / 8  # The timing is corrected once it is off by this share of a prefix. Less stays in the channel.
MOST_OFFSET = 0.02  # An offset of this share of the spacing leaks -29 dB between subcarriers. More is a retuning.
PART = 2**18  # About this many samples of all antennas are read at a time, which stay in the cache.
LOUD_DC = 0.02  # A DC with this share of the power would outweigh the pilots, in its one subcarrier.
SOME = 3.5  # This many standard deviations show that a part of a slot lies at a timing.
CLEAR = 1 - 1 / (2 * OVER_NOISE)  # Above this coherence of the prefixes, a broken symbol stands out from the noise.


class Lock(NamedTuple):
    """A timing. Slots are counted on from ``origin``, the sample at which slot 0 would begin.

    A slot's place in the cycle of pilots is its count plus ``skipped``. The frequency ``offset`` is in Hz.
    """

    origin: int
    skipped: int
    offset: float


@dataclass
class Slot:
    """One slot with pilots. Slots of one ``run`` have no gap between them, or only gaps that the file states."""

    count: int
    place: int
    start: int
    offset: float
    run: int = 0
    heard: bool = False
    trusted: bool = False
    at_gap: bool = False
    products: np.ndarray | None = field(default=None, repr=False)  # Those of its prefixes, if it is trusted.


class Gap(NamedTuple):
    """About ``lost`` samples are missing after the ``sample``; ``None`` if the pilots were not found again."""

    sample: int
    lost: int | None
    stated: bool = False


class _Look(NamedTuple):
    """Some slots under one lock, and what they show. Each array is ``(T,)``."""

    slots: list[Slot]
    match: Match
    products: np.ndarray
    good: np.ndarray  # Its pilots are heard, and no symbol is broken.
    faulty: np.ndarray  # Its pilots are heard, but it is broken, or has jumped since the good slot before.
    broken: np.ndarray
    clear: np.ndarray  # A broken symbol would show.
    partly: np.ndarray  # ``(T, 2)``: it has some pilots, and many prefixes, at this timing.


class _Ending(NamedTuple):
    """How a lock was lost after its last good slot."""

    fault: bool = False  # A later slot was heard, but was broken or had jumped.
    unplaced: bool = False  # It had jumped, and no broken symbol shows where.
    clear: bool = True  # A broken symbol would have shown in the last good slot.
    partly: np.ndarray = np.zeros(2, bool)  # That of the slot after it.


class Tracker:
    """Lists the ``slots`` of a recording, and the ``gaps`` between them. Call `follow`, or else `assume`.

    Attributes:
        first: the timing of the first whole slot, with pilots or without.
        offset_error: the standard error of the first slots' frequency offset, in Hz.
    """

    first: Timing

    def __init__(self, source: Samples, sampling: Sampling, schedule: Schedule) -> None:
        self.source, self.sampling, self.schedule = source, sampling, schedule
        self.listener, self._recorded = Listener(schedule, sampling), source.recorded()
        self.slots: list[Slot] = []
        self.gaps = [Gap(start, stop - start, True) for start, stop in source.holes]
        self.offset_error, self._strength, self._run = 0.0, 1.0, 0
        self._lock: Lock | None = None  # The lock of the last good slot.
        self._ending, self._complete = _Ending(), 0  # The heard slots with all their bursts, less those without.
        self._antenna_noise = np.full(source.antennas, np.inf)  # The least that each one's clear prefixes have shown.

    def assume(self, timing: Timing) -> None:
        """List the slots from the one that ``timing`` names, with no check but for the holes that the file states."""
        self._lock, self.first = self._lock_of(timing), timing
        self.slots = list(self._scheduled(self._lock, timing.slot))
        for slot in self.slots:
            slot.heard, slot.trusted = True, not self._is_cut(slot)

    def follow(self, timing: Timing, found: int) -> None:
        """List all slots, given a ``timing`` that holds somewhere in the search's window from the sample ``found``."""
        first = self._lock_of(timing)
        candidate: tuple[Lock, int] | None = (first, found + window_length(self.source, self.sampling, self.schedule))
        position = 0
        while candidate is not None:
            lock, until = self._earliest(*candidate, position)
            listed = len(self.slots)
            self._keep_to(lock, until)
            slot_length = self.sampling.span(1, 1)
            position = (
                self._end(self.slots[-1])
                if len(self.slots) > listed
                else max(position, until - FEW * slot_length) + slot_length
            )
            candidate = self._search(position, self.source.length)
        rest = list(self._scheduled(self._lock or first, self._next_count(self._lock or first)))
        if self._lock is not None and rest:
            if self._ending.unplaced or not (self._ending.clear or self._ending.partly.all()):
                self._distrust(self.slots[::-1])
            if self._ending.fault:
                self.gaps.append(Gap(self._end(self.slots[-1]), None))
        self.slots += [replace(slot, run=self._run) for slot in rest]
        self.gaps.sort(key=lambda gap: gap.sample)
        self._settle_offsets()
        self._number(timing)

    def _number(self, timing: Timing) -> None:
        """Count from the cycle in which the file begins, and note which slots lie at the gaps."""
        if not self.slots:
            return
        first = self.slots[0]
        lock = Lock(first.start - self.sampling.span(0, first.count), 0, first.offset)
        count = min(self._first_count(lock, -self.sampling.prefix // 2), first.count)
        cycles = count - count % self.listener.cycle
        self.first = replace(timing, start=lock.origin + self.sampling.span(0, count), slot=count - cycles)
        for slot in self.slots:
            slot.count -= cycles
        for gap in self.gaps:
            after = bisect.bisect_right(self.slots, gap.sample, key=self._end)
            for slot in self.slots[after : after + 2]:
                slot.at_gap = True

    # Where the slots lie

    def _lock_of(self, timing: Timing) -> Lock:
        """The lock of a search's result. Of the counts that the pilots allow, it takes that of the smallest loss."""
        old, count, length = self._lock, timing.slot, self.sampling.span(1, 1)
        if old is None:
            return Lock(timing.start - self.sampling.span(0, count), 0, timing.frequency_offset)
        # A radio may also insert samples, if fewer than it drops.
        period = self.listener.period
        slack = length if period >= self.listener.frame else self.sampling.prefix
        least = self.sampling.whole_slots(0, timing.start - slack - old.origin - 1) + 1
        count = least + (timing.slot - old.skipped - least) % period
        return Lock(timing.start - self.sampling.span(0, count), old.skipped, timing.frequency_offset)

    def _first_count(self, lock: Lock, sample: int) -> int:
        """The count of the first slot that begins at the ``sample`` or later. It may be negative."""
        frames, rest = divmod(sample - lock.origin - 1, self.sampling.span(0, self.listener.frame))
        return frames * self.listener.frame + self.sampling.whole_slots(0, rest) + 1

    def _next_count(self, lock: Lock) -> int:
        """The count of the first slot under ``lock`` that comes after all that are listed."""
        if not self.slots:
            return self._first_count(lock, -self.sampling.prefix // 2)
        return max(self.slots[-1].count + 1, self._first_count(lock, self.slots[-1].start + self.sampling.size))

    def _end(self, slot: Slot) -> int:
        return slot.start + self.sampling.span(slot.count, 1)

    def _recorded_after(self, sample: int) -> tuple[int, int]:
        """The first recorded span that ends after the ``sample``, or else the last."""
        index = bisect.bisect_right(self._recorded, sample, key=lambda span: span[1])
        return self._recorded[min(index, len(self._recorded) - 1)]

    def _is_cut(self, slot: Slot) -> bool:
        """Whether the file says that some of the slot's samples were lost."""
        start, stop = self._recorded_after(slot.start)
        return start > max(slot.start, 0) or stop < min(self._end(slot), self.source.length)

    def _scheduled(self, lock: Lock, count: int) -> Iterator[Slot]:
        """The slots with pilots from ``count`` on that end within the file, but for those that were lost whole."""
        has_pilots = self.listener.has_pilots.any(-1).tolist()
        while True:
            slot = Slot(count, count + lock.skipped, lock.origin + self.sampling.span(0, count), lock.offset)
            if self._end(slot) > self.source.length + self.sampling.prefix:
                return
            if (resumes := self._recorded_after(slot.start)[0]) >= self._end(slot):
                count = self._first_count(lock, resumes + 1) - 1
                continue
            if has_pilots[slot.place % len(has_pilots)]:
                yield slot
            count += 1

    # Searching

    def _search(self, start: int, stop: int) -> tuple[Lock, int] | None:
        """The first lock that is found between two samples, and the end of the window that shows it."""
        slot, whole = self.sampling.span(0, 1), window_length(self.source, self.sampling, self.schedule)
        lengths = sorted({min(FEW * slot, whole), whole} if self.listener.numbered else {whole})
        while (start := max(start, self._recorded_after(start)[0])) + self.sampling.start(FEW) <= stop:
            for end in dict.fromkeys(min(start + length, stop) for length in lengths):
                timing = timing_in(self.source.read(start, end), self.sampling, self.listener.pilots, MAX_SHIFT)
                if timing.score > 1:
                    return self._lock_of(replace(timing, start=start + timing.start)), end
            start, lengths = stop if end == stop else end - slot, [whole]
        return None

    def _earliest(self, lock: Lock, until: int, position: int) -> tuple[Lock, int]:
        """``lock``, or one that holds before it: a window with a gap in it shows only its louder side."""
        lock, good, stop = self._first_good(lock, position)
        # Pilots that are the same on every symbol match a part of a slot at the wrong timing too.
        least = 0 if self.listener.numbered else self.sampling.span(0, 2)
        while position + least <= stop < until and (earlier := self._search(position, stop)):
            other, other_good, other_stop = self._first_good(earlier[0], position)
            if not other_good or (good and other_stop + self.sampling.span(0, 1) // 2 > stop):
                break
            lock, until, good, stop = other, earlier[1], other_good, other_stop
        return lock, until

    def _first_good(self, lock: Lock, position: int) -> tuple[Lock, bool, int]:
        """``lock`` aligned on its first good slots after a sample, whether it has any soon, and where they begin."""
        count = max(self._next_count(lock), self._first_count(lock, position - self.sampling.size))
        if not (look := self._look(self._scheduled(lock, count), None)):
            return lock, False, position
        good = np.flatnonzero(look.good)
        if not len(good):
            return lock, False, look.slots[-1].start
        aligned = lock._replace(origin=lock.origin + self._delay(look, good[:FEW]))
        return aligned, True, look.slots[good[0]].start if good[0] else position

    def _delay(self, look: _Look, slots: np.ndarray) -> int:
        """The samples by which these slots are late, or 0 if their pilots are too weak to tell."""
        plain = look.match.by_delay[slots].sum(0).max() ** 2 > 2 * SURPRISE * len(slots)
        return look.match.delay(slots) if plain else 0

    # Following

    def _keep_to(self, lock: Lock, until: int) -> None:
        """List the slots up to the last good one under ``lock``. Before the sample ``until`` they may all be idle."""
        waiting: list[Slot] = []  # These come after the last good slot.
        last: Slot | None = None
        count = self._next_count(lock)
        while look := self._look(self._scheduled(lock, count), last):
            new = np.arange(last is not None, len(look.slots))
            good = new[look.good[new] & ~(look.faulty[new] & (last is not None))]
            begun = 0 if last is not None else int(good[0]) if len(good) else len(look.slots)
            fault = next((t for t in new if t > begun and look.faulty[t]), None)
            good = good[good < (len(look.slots) if fault is None else fault)]
            if len(good):
                lock = self._corrected(lock, look, good)
                if last is None:
                    self._resume(lock, look, good)
                for slot in waiting + look.slots[new[0] : good[-1] + 1]:
                    slot.run, slot.start = self._run, lock.origin + self.sampling.span(0, slot.count)
                    self.slots.append(slot)
                waiting, last, self._lock = [], self.slots[-1], lock
            if last is not None:
                end = good[-1] if len(good) else 0
                unplaced = fault is not None and not look.broken[end : fault + 1].any()
                self._ending = _Ending(
                    fault is not None, unplaced, look.clear[end], look.partly[end + 1 : end + 2].any(0)
                )
                if fault is not None or not len(good):
                    return
                count = last.count + 1
            elif look.slots[-1].start < until:
                waiting, count = waiting + look.slots, look.slots[-1].count + 1
            else:
                return

    def _corrected(self, lock: Lock, look: _Look, good: np.ndarray) -> Lock:
        """Trust the ``good`` slots, and move the lock with the clock's drift and the wrap of the frame number."""
        for t in good:
            look.slots[t].trusted, look.slots[t].products = True, look.products[t]
        delay, last = self._delay(look, good), look.slots[good[-1]]
        drift = delay if abs(delay) > MOST_DRIFT * self.sampling.prefix else 0
        return Lock(lock.origin + drift, last.place - last.count, last.offset)

    def _resume(self, lock: Lock, look: _Look, good: np.ndarray) -> None:
        """Note the gap before a new lock, unless it is the old one after idle slots."""
        if self._lock is None:
            return
        lost, retuned = self._lock.origin - lock.origin, abs(self._lock.offset - lock.offset) / self.sampling.spacing
        self._run += 1
        ending, first, sampling = self._ending, good[0], self.sampling
        if not (ending.fault or abs(lost) > sampling.prefix / 2 or retuned > 1 / 2):
            return
        self.gaps.append(Gap(self._end(self.slots[-1]), lost))
        # If good slots meet at the gap, one of them is broken unseen.
        unplaced = ending.unplaced or look.slots[first].start < self._end(self.slots[-1]) + sampling.size
        # Noise may hide where the gap lies. A good slot is still safe if its timing reaches into a slot between the
        # two. Prefixes show that only if the gap has moved them.
        moved = 2 * sampling.prefix < (lost + sampling.prefix) % (sampling.size + sampling.prefix)
        between = np.array([True, moved]) & (first > 0)
        if not ((ending.clear and not unplaced) or (ending.partly & between).any()):
            self._distrust(self.slots[::-1])
        before = look.partly[first - 1] & between
        if not first and lost > sampling.size:  # The slot before is not listed, since the last good one lies there.
            slots = islice(self._scheduled(lock, look.slots[0].count - 1), 1)
            if (other := self._look(slots, None)) and other.slots[0].count < look.slots[0].count:
                before = other.partly[0, :1]
        if not ((look.clear[first] and not unplaced) or before.any()):
            self._distrust([look.slots[t] for t in good])

    def _distrust(self, slots: list[Slot]) -> None:
        """Distrust the first of ``slots``, or as many as the end of weak pilots may be misjudged by."""
        for slot in slots[: math.ceil(SURPRISE / 2 / self._strength**2)]:
            slot.trusted = False

    def _look(self, scheduled: Iterator[Slot], last: Slot | None) -> _Look | None:
        """Judge the next slots. The ``last`` good one, if the lock has one, is put first to compare them with."""
        slots = list(islice(scheduled, LOOK))
        if not slots:
            return None
        slots = slots if last is None else [replace(last, offset=slots[0].offset), *slots]
        listener, places = self.listener, np.array([slot.place for slot in slots])
        has_pilots = listener.has_pilots[places % listener.cycle]
        signal, ends = self._read(slots, has_pilots)
        lagged = listener.templates.of(signal)
        places = listener.across_restart(lagged, places, last is None)
        match, cut = listener.match(lagged, places), np.array([self._is_cut(slot) for slot in slots])
        self._strength = max(self._strength, strength(match.evidence))
        heard = heard_slots(match.evidence, self._strength)
        broken, coherence = ends.breaks(has_pilots, heard & ~cut)
        # A gap of whole symbols may break none. It shows in a lock's first or last slot, as a burst that is missing.
        partial = match.lacks_a_symbol(has_pilots)
        self._complete += int((heard & ~partial).sum() - (heard & partial).sum())
        partial &= self._complete >= 0  # Else the grants have fewer bursts than were given.
        broken[heard.argmax()] |= last is None and partial[heard.argmax()]
        if self.source.separate:
            broken |= self._slipped(ends)
        whole, jumped = heard & ~cut & ~broken, np.zeros_like(heard)
        if whole.any():
            usable = whole[:, None] & (match.by_symbol > match.by_symbol.max(-1, keepdims=True) / 2)
            starts = np.array([slot.start for slot in slots])
            for first, second in listener.jumps(signal, places, starts, usable, float(np.median(coherence[whole]))):
                (broken if first == second else jumped)[second] = True
        good = heard & ~cut & ~broken
        products = ends.products.sum(-1)
        offset = self._offset(products, good, slots[0].offset, last is None, jumped)
        for slot, place, is_heard in zip(slots, places.tolist(), heard.tolist(), strict=True):
            slot.place, slot.heard, slot.offset = place, is_heard, offset
        faulty = heard & ~cut & (broken | jumped)
        partly = np.stack([match.by_symbol.max(-1), ends.evidence(offset, self.sampling.spacing)], -1) > SOME
        return _Look(slots, match, products, good, faulty, broken & ~cut, (coherence > CLEAR) & ~partial, partly)

    def _slipped(self, ends: Ends) -> np.ndarray:
        """The slots ``(T,)`` in which an antenna has lost its prefixes but not its power, while another has not."""
        coherence, energy = ends.by_antenna(), ends.energy.sum(1)
        noise = np.where(coherence > CLEAR, (1 - coherence) * energy, np.inf).min(0)
        self._antenna_noise = np.minimum(self._antenna_noise, noise)
        lost = (coherence < CORRELATED) & (energy > OVER_NOISE * self._antenna_noise)
        return lost.any(-1) & (coherence > CLEAR).any(-1)

    def _offset(self, products: np.ndarray, good: np.ndarray, offset: float, fresh: bool, jumped: np.ndarray) -> float:
        """The lock's offset, which a ``fresh`` one takes from its first slots. Marks in ``jumped`` where it changes."""
        index, spacing = np.flatnonzero(good), self.sampling.spacing

        def side(t: int) -> float:
            found, error = offset_of(products[t], offset, spacing)
            if abs(products[t].sum()) < SOME / math.sqrt(2) * np.linalg.norm(products[t]):  # It may be all noise.
                return 0.0
            return np.sign(found - offset) * (abs(found - offset) > MOST_OFFSET * spacing + math.sqrt(SURPRISE) * error)

        if fresh and len(index) and side(index[0]):
            offset = offset_of(products[index[0]], offset, spacing)[0]
        # A user's own Doppler shift comes and goes with its grants, but a retuning stays.
        if len(index) > 1 and (last := side(index[-1])):
            moved = next((n for n in range(len(index) - 1, 0, -1) if side(index[n - 1]) != last), 0)
            jumped[index[max(moved, 1)]] |= len(index) - moved >= FEW or len(good) < LOOK
        return offset

    def _read(self, slots: list[Slot], has_pilots: np.ndarray) -> tuple[Tensor, Ends]:
        """The subcarriers ``(J, F, N)`` of the symbols with pilots, each of unit peak, and all symbols' `Ends`."""
        sampling, signals, ends = self.sampling, [], []
        counts, starts = np.array([(slot.count, slot.start) for slot in slots]).T
        bodies = (
            sampling.body(SYMBOLS * counts[:, None] + np.arange(SYMBOLS)) - sampling.start(SYMBOLS * counts)[:, None]
        )
        bodies += starts[:, None]
        for part in adjacent(slots, self.source, sampling):
            first = slots[part.start].start
            samples, places = self.source.glance(first, self._end(slots[part.stop - 1])), bodies[part] - first
            found, dc = Ends.of(samples, sampling, places)
            check_finite(found.energy.sum(), self.source, first)
            ends.append(found)
            if dc.abs().double().square().sum() * sampling.prefix > LOUD_DC * np.median(found.energy.sum(-1)):
                samples = samples - dc[:, None]
            width, early = self.listener.pilots.shape[-1], sampling.prefix // 4
            signals.append(spectra(samples, sampling, places[has_pilots[part]], width, early, slots[0].offset))
        signal = torch.cat(signals, 1).permute(1, 2, 0).contiguous()
        peak = torch.view_as_real(signal).abs().amax((1, 2, 3)).clamp(min=torch.finfo(torch.float32).tiny)
        # A symbol that reaches past the file's first or last sample cannot be judged.
        inside = (bodies >= sampling.prefix) & (bodies + sampling.size <= self.source.length + sampling.prefix // 8)
        return signal / peak[:, None, None], Ends(
            *(np.concatenate(x) * inside[..., None] for x in zip(*ends, strict=True))
        )

    def _settle_offsets(self) -> None:
        """Give each run the offset that its trusted slots show, together with the runs before it that agree."""
        runs: dict[int, list[Slot]] = {}
        for slot in self.slots:
            runs.setdefault(slot.run, []).append(slot)
        groups: list[tuple[list[Slot], float, float]] = []
        for run in runs.values():
            offset, error = self._measured(run)
            if groups and abs(offset - groups[-1][1]) < min(
                math.sqrt(SURPRISE) * math.hypot(error, groups[-1][2]), self.sampling.spacing / 2
            ):
                run = groups.pop()[0] + run
                offset, error = self._measured(run)
            groups.append((run, offset, error))
        for run, offset, _ in groups:
            for slot in run:
                slot.offset = offset
        self.offset_error = groups[0][2] if groups else 0.0

    def _measured(self, run: list[Slot]) -> tuple[float, float]:
        trusted = [slot for slot in run if slot.trusted]
        return offset_of(
            np.array([slot.products for slot in trusted]), (trusted or run)[-1].offset, self.sampling.spacing
        )


def adjacent(slots: Sequence[Slot], source: Samples, sampling: Sampling) -> Iterator[slice]:
    """``slots`` in parts that follow each other in the file, and are small enough to be read together."""
    first = 0
    for n, slot in enumerate(slots, 1):
        end, after = slot.start + sampling.span(slot.count, 1), slots[n] if n < len(slots) else None
        follows = after and (after.count, after.start, after.offset) == (slot.count + 1, end, slot.offset)
        if not follows or (end - slots[first].start) * source.antennas >= PART:
            yield slice(first, n)
            first = n


def check_finite(total: complex, source: Samples, start: int) -> None:
    """Raise unless the ``total`` of some samples from ``start`` on is a number."""
    if not cmath.isfinite(total):
        raise ValueError(f"{source.paths[0]} holds NaN or infinite values after sample {start}; cut it there.")
