"""A radio's samples as a stream of grids."""

import cmath
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import whole
from ..core.notices import notify
from ..io.samples import Paths, Samples, open_samples
from ..nr.carrier import unexplained_turn
from ..nr.modulation import Sampling, demodulate, real_number
from ..nr.schedule import Schedule
from ..nr.synchronization import Timing, remaining_delay
from ..ofdm import Grid
from ..signals.numerology import BLOCK
from .acquisition import acquire
from .settings import SampleSettings

# A grid has as many slots as keep its users' channels within this many entries, from one slot up to `MOST_SLOTS`.
ENTRIES, MOST_SLOTS = 2**19, 20
# The timing is corrected once it is off by this share of a prefix. A smaller delay stays in the channel.
MOST_DRIFT = 1 / 8


class Stretch(NamedTuple):
    """Slots of a file that are handled together.

    Attributes:
        grid: their signals and pilots.
        slots: each one's count from the start of the first cycle of pilots, ``(T,)``, if that is known.
        first_samples: the sample at which each begins, ``(T,)``, if the file holds samples.
    """

    grid: Grid
    slots: np.ndarray | None
    first_samples: np.ndarray | None = None


def open_radio(paths: Paths, settings: SampleSettings) -> AbstractContextManager[Samples]:
    """The samples in ``paths``, as the files hold them."""
    return open_samples(paths, settings.number_format, settings.antennas, settings.field, settings.axes)


def _signal(source: Samples, settings: SampleSettings) -> tuple[Schedule, Sampling]:
    """The pilots and the sampling, from the settings or else from the file. All that is missing is named at once."""
    spacing = source.spacing if settings.spacing is None else settings.spacing
    rate = source.sample_rate if settings.sample_rate is None else settings.sample_rate
    if spacing is None or settings.resource_blocks is None or not settings.has_pilots or rate is None:
        is_missing = {
            "--spacing 30e3": spacing is None,
            "--resource-blocks 51": settings.resource_blocks is None,
            "--dmrs n_id=1": not settings.has_pilots,
            "--sample-rate 30.72e6": rate is None,
        }
        flags = " ".join(flag for flag, missing in is_missing.items() if missing)
        raise ValueError(f"{source.paths[0]} is read as a radio's samples, which need settings: {flags}.")
    schedule = Schedule(settings.resource_blocks, spacing, settings.dmrs, settings.srs)
    sampling = Sampling(rate, spacing)
    sampling.check_width(BLOCK * schedule.resource_blocks)
    return schedule, sampling


def _with_iq_swapped(source: Samples) -> Samples:
    """Q + jI is j times the conjugate of I + jQ."""
    return replace(source, load=lambda start, stop: 1j * np.conj(source.load(start, stop)))


class RecordedSlots:
    """The whole slots with pilots in ``source``. Making it synchronises; iterating over it demodulates.

    Attributes:
        slots: each one's count from the start of the cycle of pilots in which the recording begins.
        size: the most slots in one `Stretch`.
        confirmed: whether the signals show that the carrier frequency is right.
    """

    format = None  # Samples may come in several files, so the output takes no format from them.

    def __init__(self, source: Samples, settings: SampleSettings) -> None:
        schedule, self.sampling = _signal(source, settings)
        if settings.swap_iq:
            source = _with_iq_swapped(source)
        self.source, self.schedule = source, schedule
        carrier = source.carrier_frequency if settings.carrier_frequency is None else settings.carrier_frequency
        self.carrier = 0.0 if carrier is None else carrier
        start, first_slot, frequency_offset = settings.start, settings.first_slot, settings.frequency_offset
        if start is None and (first_slot is not None or frequency_offset is not None):
            raise ValueError("first_slot and frequency_offset need start; without it, all three are found.")
        self._searched = start is None
        if start is None:
            self.timing, found = acquire(source, self.sampling, schedule)
        else:
            offset = real_number("frequency_offset", frequency_offset or 0)
            self.timing = Timing(whole("start", start, 0), whole("first_slot", first_slot or 0, 0), offset, 0, 0, 0)
        self.slots, self._drift = self._whole_slots(), 0
        pilots = schedule([0])
        self.size = min(max(ENTRIES // (pilots.numel() * source.antennas), 1), MOST_SLOTS)
        self.confirmed = False
        if start is None:
            self._check_carrier(self.slots[self._first_samples(self.slots) >= found - self.sampling.prefix])
        if not self.confirmed and carrier is None and schedule.dmrs:
            notify(
                "unknown_carrier",
                f"{source.paths[0]} does not say its carrier frequency, and its signals cannot confirm 0. If that is "
                "wrong, the channels have the wrong phase on all symbols but the pilots'. Give --carrier.",
            )

    def _whole_slots(self) -> np.ndarray:
        first, name, slack = self.timing.slot, self.source.paths[0], self.sampling.prefix
        left = self.source.length - self.timing.start
        count = self.sampling.whole_slots(first, left + slack)
        slots, cycle = np.arange(first, first + count), self.schedule.cycle
        has_pilots = self.schedule(range(cycle)).any((1, 2, 3)).numpy()
        slots = slots[has_pilots[slots % cycle]]
        if not len(slots):
            raise ValueError(
                f"{name} holds no whole slot with pilots: it is cut within a slot. A slot begins at sample "
                f"{self.timing.start} and takes {self.sampling.span(first, 1)}, of {self.source.length} in all."
            )
        if (left := left - self.sampling.span(first, count)) > self.sampling.size:
            notify("partial_slot", f"{name} is cut within a slot; its last {left} samples are left out.")
        return slots

    def _first_samples(self, slots: np.ndarray) -> np.ndarray:
        return self.timing.start + self._drift + self.sampling.span(self.timing.slot, slots - self.timing.slot)

    def _received(self, slots: np.ndarray, carrier: float) -> Tensor:
        """The demodulated ``slots`` ``(T, N, 14, F)``, with the frequency offset taken out."""
        sampling, offset, parts = self.sampling, self.timing.frequency_offset, []
        for slot, first in zip(slots.tolist(), self._first_samples(slots).tolist(), strict=True):
            samples = self.source.read(first, first + sampling.span(slot, 1))
            if not torch.view_as_real(samples).isfinite().all():
                raise ValueError(
                    f"{self.source.paths[0]} holds NaN or infinite values after sample {first}; cut it there."
                )
            how = {"carrier_frequency": carrier, "first_slot": slot, "frequency_offset": offset}
            grid = demodulate(samples, sampling.rate, sampling.spacing, self.schedule.resource_blocks, **how)
            # `demodulate` counts the offset's phase from the slot's start; this counts it from the file's.
            parts.append(grid * cmath.exp(-2j * cmath.pi * (offset / sampling.rate * first % 1)))
        return torch.cat(parts)

    def _check_carrier(self, slots: np.ndarray) -> None:
        """Raise if the first of ``slots`` contradict the carrier frequency, and note whether they confirm it."""
        slots = slots[: self.size] if len(slots) else self.slots[-1:]

        def turn(carrier: float) -> float | None:
            received, spacing = self._received(slots, carrier), self.sampling.spacing
            return unexplained_turn(received, self.schedule(slots), spacing, self.timing.offset_error)

        if hertz := turn(self.carrier):
            fits = "It fits 0, as from a simulator that leaves the carrier's phase out. " if turn(0) == 0 else ""
            raise ValueError(
                f"The carrier frequency seems not to be {self.carrier:.10g} Hz: the symbols of {self.source.paths[0]} "
                f"turn by {hertz:.0f} Hz more than their prefixes do. {fits}Give the sender's with --carrier, to the "
                "Hz, or give --start to go on with no checks."
            )
        self.confirmed = hertz is not None

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator[Stretch]:
        """Each stretch in turn. The timing follows the drift of the radio's clock."""
        self._drift, unheard = 0, []
        for slots in np.array_split(self.slots, math.ceil(len(self) / self.size)):
            received, pilots = self._received(slots, self.carrier), self.schedule(slots)
            delay = remaining_delay(received, pilots, self.sampling)
            if delay is None:
                unheard.append(int(self._first_samples(slots)[0]))
            elif self._searched and abs(delay) > MOST_DRIFT * self.sampling.prefix:
                self._drift += delay
                received = self._received(slots, self.carrier)
            grid = Grid(received, pilots, self.sampling.spacing, self.schedule.reserved(slots))
            yield Stretch(grid, slots, self._first_samples(slots))
        if unheard:
            notify(
                "pilots_not_heard",
                f"{self.source.paths[0]} shows no pilots in {len(unheard)} stretches, the first from sample "
                f"{unheard[0]}, so their channels mean nothing. The users were idle, or the radio dropped samples: "
                "if so, cut the recording there.",
            )

    def __str__(self) -> str:
        source, timing = self.source, self.timing
        found = f" ± {timing.offset_error:.0f}" if self._searched else ""
        doubt = "" if self.confirmed else " (not confirmed: if it is wrong, so are the phases between the pilots)"
        return (
            f"{source} at {self.sampling.rate / 1e6:g} MHz, "
            f"carrier {self.carrier / 1e6:.10g} MHz{doubt}\n"
            f"slot {timing.slot} begins at sample {timing.start}; frequency offset "
            f"{timing.frequency_offset:.0f}{found} Hz; whole slots with pilots: {len(self.slots)}"
        )
