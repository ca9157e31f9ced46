"""A radio's samples as a stream of grids."""

import cmath
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import whole
from ..core.notices import LISTED, notify
from ..io.samples import Paths, open_samples
from ..io.streams import Samples
from ..nr.carrier import unexplained_turn
from ..nr.heard import heard_pilots
from ..nr.modulation import demodulate, real_number
from ..nr.positions import misplaced_symbols, symbol_evidence
from ..nr.schedule import Schedule
from ..nr.synchronization import Timing
from ..ofdm import Grid
from ..signals.numerology import BLOCK, SYMBOLS, numbers
from .acquisition import acquire
from .causes import SAME_RATE, Recording
from .settings import SampleSettings
from .tracking.gaps import Gap
from .tracking.timeline import Slot
from .tracking.tracker import Tracker

# A grid has as many slots as keep its users' channels within this many entries, from one slot up to `MOST_SLOTS`.
ENTRIES, MOST_SLOTS = 2**19, 20
PROBES = 8  # The symbols of the DMRS are checked on this many slots, spread over the file.
MOST_SIZE = 2**18  # A symbol may have this many samples, which is 4 GHz at a spacing of 15 kHz.
LEAST_CARRIER = 1e6  # No carrier is this low, so a smaller number is in MHz or GHz.
MOST_COUNT = 2**32  # A slot's count may run on for this many slots, which are weeks.
T = TypeVar("T")


class Stretch(NamedTuple):
    """Slots of a file that are handled together.

    Attributes:
        grid: their signals and pilots.
        slots: each one's count from the start of the first cycle of pilots, ``(T,)``, if that is known. It runs on
            through idle slots and gaps.
        first_samples: the sample at which each begins, ``(T,)``, if the file holds samples.
        trusted: whether each holds its pilots and has lost no samples, ``(T,)``, if that can be checked. A trusted
            slot has the pilots that were heard, and any other those that were given.
        offsets: the frequency offset that was taken out of each, in Hz, ``(T,)``, if the file holds samples.
    """

    grid: Grid
    slots: np.ndarray | None
    first_samples: np.ndarray | None = None
    trusted: np.ndarray | None = None
    offsets: np.ndarray | None = None


def open_radio(paths: Paths, settings: SampleSettings) -> AbstractContextManager[Samples]:
    """The samples in ``paths``, as the files hold them."""
    return open_samples(paths, settings.number_format, settings.antennas, settings.field, settings.axes)


def checked_first_slot(count: Any) -> int:
    """The number of a file's first slot, which may count on through the frames."""
    return numbers("first_slot", [count], MOST_COUNT).item()


def check_symbols(probes: Iterator[tuple[Tensor, np.ndarray]], schedule: Schedule, name: object) -> None:
    """Raise if the DMRS lies on other symbols than the ``schedule`` says, in some slots and their places."""
    evidence = [symbol_evidence(received, schedule, places) for received, places in probes] if schedule.dmrs else []
    if evidence and (words := misplaced_symbols(np.concatenate(evidence), schedule)):
        raise ValueError(f"In {name} {words}.")


def spread_out(slots: Sequence[T]) -> list[T]:
    """Up to `PROBES` of the ``slots``, from the first to the last."""
    return [slots[n] for n in np.linspace(0, len(slots) - 1, min(PROBES, len(slots))).round().astype(int)]


def as_heard(
    received: Tensor, schedule: Schedule, places: np.ndarray, trusted: np.ndarray
) -> tuple[Tensor, Tensor, np.ndarray]:
    """The pilots and the reserved elements that the ``trusted`` slots hold, and which of them hold any."""
    pilots, reserved = schedule(places), schedule.reserved(places)
    if not schedule.dmrs or not trusted.any():
        return pilots, reserved, trusted
    index = np.flatnonzero(trusted)
    heard = heard_pilots(received if trusted.all() else received[index], pilots[index], schedule)
    kept, trusted = heard.any((1, 2, 3)).numpy(), trusted.copy()
    pilots[index[kept]], trusted[index] = heard[kept], kept
    used = (pilots[:, : len(schedule.lengths)] != 0).any(1).unflatten(-1, (-1, BLOCK)).any(-1)
    return pilots, reserved & used.repeat_interleave(BLOCK, -1), trusted


def _signal(source: Samples, settings: SampleSettings) -> tuple[Schedule, float, float]:
    """The pilots, the rate and the carrier, from the settings or the file. All that is missing is named at once."""
    spacing = source.spacing if settings.spacing is None else settings.spacing
    rate = source.sample_rate if settings.sample_rate is None else settings.sample_rate
    carrier = source.carrier_frequency if settings.carrier_frequency is None else settings.carrier_frequency
    if (
        spacing is None
        or settings.resource_blocks is None
        or not settings.has_pilots
        or rate is None
        or carrier is None
    ):
        is_missing = {
            "--spacing 30e3": spacing is None,
            "--resource-blocks 51": settings.resource_blocks is None,
            "--dmrs n_id=1": not settings.has_pilots,
            "--sample-rate 30.72e6": rate is None,
            "--carrier 3619.2e6 (in Python, carrier_frequency; 0 if the sender left its phase out)": carrier is None,
        }
        flags = " ".join(flag for flag, missing in is_missing.items() if missing)
        raise ValueError(f"{source.paths[0]} is read as a radio's samples, which need settings: {flags}.")
    schedule = Schedule(settings.resource_blocks, spacing, settings.dmrs, settings.srs)
    rate, carrier = real_number("sample_rate", rate), real_number("carrier_frequency", carrier)
    if (width := BLOCK * schedule.resource_blocks) * spacing > rate or rate > MOST_SIZE * spacing:
        raise ValueError(
            f"The grid has {width} subcarriers at a spacing of {spacing:g} Hz, so it needs a sample rate from "
            f"{width * spacing:g} to {MOST_SIZE * spacing:g} Hz, and not {rate:g}. Check the rate, the spacing and the "
            "number of resource blocks."
        )
    if 0 < carrier < LEAST_CARRIER:
        raise ValueError(f"The carrier frequency is {carrier:g} Hz; give it in Hz, as in --carrier 3619.2e6, or 0.")
    if source.length < SYMBOLS * width:
        raise ValueError(
            f"{source.paths[0]} has {source.length} samples and a slot of {width} subcarriers takes over "
            f"{SYMBOLS * width}, so it is cut within a slot."
        )
    return schedule, rate, carrier


def _given_timing(settings: SampleSettings, length: int, rate: float) -> Timing | None:
    """The timing in a file of ``length`` samples at its own ``rate``, if the settings give one."""
    if settings.start is None:
        if settings.first_slot is not None or settings.frequency_offset is not None:
            raise ValueError("first_slot and frequency_offset need start; without it, all three are found.")
        return None
    start, offset = whole("start", settings.start, 0), real_number("frequency_offset", settings.frequency_offset or 0)
    if start >= length:
        raise ValueError(f"start is {start}; it needs one of the file's {length} samples.")
    if abs(offset) > rate / 2:
        raise ValueError(f"frequency_offset is {offset:g} Hz; it needs to lie within half the sample rate.")
    return Timing(start, checked_first_slot(settings.first_slot or 0), offset, 0, 0, 0)


def _with_iq_swapped(source: Samples) -> Samples:
    """Q + jI is j times the conjugate of I + jQ."""
    return replace(source, load=lambda start, stop: 1j * np.conj(source.load(start, stop)))


class RecordedSlots:
    """The whole slots with pilots in ``source``. Making it finds and checks them all; iterating demodulates them.

    Samples are counted at the file's own rate, from its first capture, with the losses that it states put back.

    Attributes:
        slots: each one's place in the file and in the cycle of pilots, after any resampling.
        first_slot: the count of the file's first whole slot, with pilots or without.
        gaps: where samples were lost.
        size: the most slots in one `Stretch`.
        confirmed: whether the signals show that the carrier frequency is right.
    """

    def __init__(self, source: Samples, settings: SampleSettings) -> None:
        self.schedule, self.rate, self.carrier = _signal(source, settings)
        self.stored, self.name, self.format = source, source.paths[0], source.format
        file = Recording(_with_iq_swapped(source) if settings.swap_iq else source, self.rate)
        self.source, self.sampling = file.on_grid(self.schedule.spacing)
        self.size = min(max(ENTRIES // (self.schedule([0]).numel() * source.antennas), 1), MOST_SLOTS)
        timing = _given_timing(settings, source.length, self.rate)
        tracker, self._checked = Tracker(self.source, self.sampling, self.schedule), timing is None
        if timing is None:
            tracker.follow(*acquire(self.source, self.sampling, self.schedule, file))
        else:
            tracker.assume(replace(timing, start=round(timing.start * self.sampling.rate / self.rate)))
        self.slots, self.gaps, self._timeline, self.confirmed = tracker.slots, tracker.gaps, tracker.timeline, False
        self._check_whole(tracker.first)
        trusted = [slot for slot in self.slots if slot.trusted]
        self.timing = replace(tracker.first, frequency_offset=trusted[0].offset)
        self.first_slot = self.timing.slot
        if self._checked:
            probes = ((self._received([x], self.carrier), self._places([x])) for x in spread_out(trusted))
            check_symbols(probes, self.schedule, self.name)
            self._check_carrier(trusted[: self.size])
        self._notify()

    def _stored(self, sample: Any) -> Any:
        """A sample's number at the file's own rate."""
        return np.rint(sample * (self.rate / self.sampling.rate)).astype(np.int64)

    def _check_whole(self, timing: Timing) -> None:
        if not self.slots:
            raise ValueError(
                f"{self.name} holds no whole slot with pilots: it is cut within a slot. A slot begins at sample "
                f"{self._stored(timing.start)} and takes {self._stored(self.sampling.span(timing.slot, 1))}, of "
                f"{self.stored.length} in all."
            )
        if not any(slot.trusted for slot in self.slots):
            raise ValueError(
                f"The pilots are found in {self.name}, but no slot with them is whole: each has lost samples or is "
                "cut, or the sample rate is not quite right."
            )

    def _notify(self) -> None:
        last = self.slots[-1]
        left = self.source.length - last.start
        left -= self.sampling.span(last.count, self.sampling.whole_slots(last.count, left + self.sampling.prefix))
        if left > self.sampling.size:
            notify(
                "partial_slot", f"{self.name} is cut within a slot; its last {self._stored(left)} samples are left out."
            )
        if self.gaps:
            listed = "; ".join(map(self._words, self.gaps[:LISTED]))
            more = f"; and {len(self.gaps) - LISTED} more" if len(self.gaps) > LISTED else ""
            notify("lost_samples", f"{self.name} has gaps, and the slots at them are not trusted: {listed}{more}.")
        if unheard := [slot for slot in self.slots if not slot.trusted and not slot.at_gap]:
            notify(
                "pilots_not_heard",
                f"{self.name} lacks all or some of the pilots in {len(unheard)} slots, the first from sample "
                f"{self._stored(unheard[0].start)}, so they are not trusted. The users were idle or too weak, or "
                "another signal took their place.",
            )

    def _words(self, gap: Gap) -> str:
        sample = self._stored(gap.sample)
        if gap.lost is None:
            return f"the signal breaks after sample {sample}, and is not found again"
        lost = self._stored(gap.lost)
        if gap.stated:
            return f"{lost} samples were lost at sample {sample}, as the file says"
        if not lost:
            return f"the signal breaks or is retuned after sample {sample}, and goes on in step"
        return f"about {abs(lost)} samples were {'lost' if lost > 0 else 'inserted'} after sample {sample}"

    def _received(self, slots: Sequence[Slot], carrier: float) -> Tensor:
        """The demodulated ``slots`` ``(T, N, 14, F)``, with the frequency offset taken out."""
        sampling, parts = self.sampling, []
        for part in self._timeline.parts(slots):
            slot = slots[part.start]
            samples = self.source.read(slot.start, slot.start + sampling.span(slot.count, part.stop - part.start))
            self.source.check_finite(complex(samples.sum()), slot.start)
            how = {"carrier_frequency": carrier, "first_slot": slot.count, "frequency_offset": slot.offset}
            grid = demodulate(samples, sampling.rate, sampling.spacing, self.schedule.resource_blocks, **how)
            # `demodulate` counts the offset's phase from the part's start; this counts it from the file's.
            parts.append(grid * cmath.exp(-2j * cmath.pi * (slot.offset / sampling.rate * slot.start % 1)))
        return torch.cat(parts)

    def _places(self, slots: Sequence[Slot]) -> np.ndarray:
        """A place that was found is one within the cycle. One that was given counts from frame 0."""
        places = np.array([slot.place for slot in slots])
        return places % self.schedule.cycle if self._checked else places

    def _check_carrier(self, slots: Sequence[Slot]) -> None:
        """Raise if ``slots`` contradict the carrier frequency, and note whether they confirm it."""

        def turn(carrier: float) -> float | None:
            received, pilots = self._received(slots, carrier), self.schedule(self._places(slots))
            return unexplained_turn(received, pilots, self.sampling.spacing, self.timing.offset_error)

        if hertz := turn(self.carrier):
            fits = "It fits 0, as from a simulator that leaves the carrier's phase out. " if turn(0) == 0 else ""
            raise ValueError(
                f"The carrier frequency seems not to be {self.carrier:.10g} Hz: the symbols of {self.name} "
                f"turn by {hertz:.0f} Hz more than their prefixes do. {fits}Give the sender's with --carrier, to the "
                "Hz, or give --start to go on with no checks."
            )
        self.confirmed = hertz is not None

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator[Stretch]:
        """Each stretch in turn. None reaches across a gap, unless the file states its length."""
        for _, group in groupby(self.slots, lambda slot: slot.run):
            run = list(group)
            for part in np.array_split(np.arange(len(run)), math.ceil(len(run) / self.size)):
                yield self._stretch(run[part[0] : part[-1] + 1])

    def _stretch(self, slots: list[Slot]) -> Stretch:
        received, places = self._received(slots, self.carrier), self._places(slots)
        counts, starts, trusted, offsets = map(
            np.array, zip(*((x.count, x.start, x.trusted, x.offset) for x in slots), strict=True)
        )
        if self._checked:
            pilots, reserved, trusted = as_heard(received, self.schedule, places, trusted)
        else:
            pilots, reserved = self.schedule(places), self.schedule.reserved(places)
        grid = Grid(received, pilots, self.sampling.spacing, reserved)
        return Stretch(grid, counts, self._stored(starts), trusted, offsets)

    def __str__(self) -> str:
        timing, trusted = self.timing, sum(slot.trusted for slot in self.slots)
        found = f" ± {timing.offset_error:.0f}" if self._checked else ""
        doubt = "" if self.confirmed else " (not confirmed: if it is wrong, so are the phases between the pilots)"
        resampled = (
            ""
            if math.isclose(self.rate, self.sampling.rate, rel_tol=SAME_RATE)
            else f", resampled to {self.sampling.rate / 1e6:g} MHz"
        )
        lines = [
            f"{self.stored} at {self.rate / 1e6:.8g} MHz{resampled}, carrier {self.carrier / 1e6:.10g} MHz{doubt}",
            f"slot {timing.slot % self.schedule.cycle} begins at sample {self._stored(timing.start)}; frequency offset "
            f"{timing.frequency_offset:.0f}{found} Hz; whole slots with pilots: {len(self)}, trusted: {trusted}",
        ]
        return "\n".join(lines + [f"gap: {self._words(gap)}" for gap in self.gaps])
