"""Finding the first slot of a recording, or saying why it cannot be found."""

from dataclasses import replace

import numpy as np

from ..io.streams import Samples
from ..nr.modulation import Sampling
from ..nr.schedule import Schedule
from ..nr.synchronization import Timing, timing_in
from ..signals.numerology import SYMBOLS
from .causes import MAX_SHIFT, Reading, Recording, likely_causes

STRETCH = 2**22  # The search reads about this many samples of all antennas at a time.
STRETCHES = 12  # It tries this many stretches from the start on, and as many again over the rest of the recording.
CLEAR = 0.3  # A match that is less coherent than this may be a chance likeness to the true pilots.


def window_length(source: Samples, sampling: Sampling, schedule: Schedule) -> int:
    """The samples that a search reads at a time: a cycle of pilots and a slot, if memory allows."""
    slot = sampling.span(0, 1)
    return min(source.length, max(3 * slot, min(STRETCH // source.antennas, (schedule.cycle + 1) * slot)))


def acquire(
    source: Samples, sampling: Sampling, schedule: Schedule, file: Recording | None = None
) -> tuple[Timing, int]:
    """A `Timing`, carried back to the first whole slot in ``source``, and the sample from which it was found.

    If ``source`` is resampled, ``file`` has the samples as they are stored, on which other settings are tried.
    """
    file = file or Recording(source, sampling.rate)
    slot, pilots = sampling.span(0, 1), schedule(range(schedule.cycle))
    length = window_length(source, sampling, schedule)
    loudest, loudest_start = -1.0, 0
    for start in _stretch_starts(source.length, length, slot):
        reading = Reading("", source.read(start, start + length), sampling, schedule)
        if not reading.usable():
            loudest_start = start
            break
        timing = timing_in(reading.samples, sampling, pilots, MAX_SHIFT)
        if timing.score > 1:
            if timing.coherence < CLEAR and (causes := likely_causes(file, start, reading, 2 * timing.score)):
                raise ValueError(f"The pilots match {source.paths[0]} only faintly: {'; or '.join(causes)}.")
            return _from_the_start(timing, start, sampling, schedule.cycle), start
        if (level := float(reading.samples.abs().mean())) > loudest:
            loudest, loudest_start = level, start
    reading = Reading("", source.read(loudest_start, loudest_start + length), sampling, schedule)
    raise ValueError(f"The pilots are not found in {source.paths[0]}: {_why(file, loudest_start, reading)}.")


def _stretch_starts(samples: int, length: int, slot: int) -> list[int]:
    """Where to search: first in stretches of ``length`` that overlap by a ``slot``, then spread over the rest."""
    last = samples - length
    starts = [min(n * (length - slot), last) for n in range(STRETCHES)] if last else [0]
    further = min(STRETCHES, (last - starts[-1]) // max(length, 1))
    starts += np.linspace(starts[-1], last, further + 1).tolist()
    return list(dict.fromkeys(map(int, starts)))


def _from_the_start(timing: Timing, start: int, sampling: Sampling, cycle: int) -> Timing:
    """The ``timing`` of a stretch that begins at the sample ``start``, carried back to the first whole slot."""
    origin = start + timing.start - sampling.span(0, timing.slot)
    slot = timing.slot - (start + timing.start) // sampling.span(1, 1) - 1
    while origin + sampling.start(SYMBOLS * slot) < -sampling.prefix // 2:
        slot += 1
    return replace(timing, start=origin + sampling.start(SYMBOLS * slot), slot=slot % cycle)


def _why(file: Recording, start: int, reading: Reading) -> str:
    """The likeliest reason why the pilots are not found in ``reading``, which begins at the sample ``start``."""
    source, samples, sampling = file.source, reading.samples, reading.sampling
    if source.length and not samples.any():
        return "it holds only zeros"
    if causes := likely_causes(file, start, reading):
        return "; or ".join(causes)
    if not samples.isfinite().all():
        return "it holds NaN or infinite values. Check the number format and the byte order"
    if source.length < (slot := round(sampling.span(1, 1) * file.rate / sampling.rate)):
        return f"it has {source.length} samples and a slot takes {slot}, so it is cut within a slot"
    if reading.has_prefixes():
        return (
            "it holds OFDM symbols of this size, so check the pilots' identity, ports and allocation, the number of "
            "resource blocks, first_resource_block, and that the radio was tuned to the middle of the grid"
        )
    return (
        "it shows no OFDM symbols of this size either, so check the sample rate, the spacing, the number format and "
        "the number of antennas, and that a signal was recorded"
    )
