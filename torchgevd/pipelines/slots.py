"""A recording's slots as a stream of grids."""

import cmath
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import whole
from ..core.notices import notify
from ..io.samples import Samples
from ..nr.carrier import unexplained_turn
from ..nr.modulation import Sampling, demodulate, real_number
from ..nr.schedule import Schedule
from ..nr.synchronization import Timing, remaining_delay
from ..ofdm import Grid
from ..signals.numerology import BLOCK
from .acquisition import acquire

# A grid has as many slots as keep its users' channels within this many entries, from one slot up to `MOST_SLOTS`.
ENTRIES, MOST_SLOTS = 2**19, 20


class RecordedSlots:
    """The whole slots with pilots in ``source``. The arguments are those of `estimate_samples_file`.

    Attributes:
        slots: each one's count from the start of the cycle of pilots in which the recording begins.
        confirmed: whether the signals show that the carrier frequency is right.
    """

    def __init__(
        self,
        source: Samples,
        schedule: Schedule,
        sample_rate: float | None = None,
        carrier_frequency: float | None = None,
        swap_iq: bool = False,
        start: int | None = None,
        first_slot: int | None = None,
        frequency_offset: float | None = None,
    ) -> None:
        rate = source.sample_rate if sample_rate is None else sample_rate
        if rate is None:
            raise ValueError(f"{source.paths[0]} does not say its sample rate; give it, as in --sample-rate 30.72e6.")
        if swap_iq:
            source = replace(source, load=lambda *span, load=source.load: 1j * np.conj(load(*span)))  # type: ignore[misc]
        self.source, self.schedule, self.sampling = source, schedule, Sampling(rate, schedule.spacing)
        self.carrier = (source.carrier_frequency or 0.0) if carrier_frequency is None else carrier_frequency
        self.sampling.check_width(BLOCK * schedule.resource_blocks)
        if start is None and (first_slot is not None or frequency_offset is not None):
            raise ValueError("first_slot and frequency_offset need start; without it, all three are found.")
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
        if not self.confirmed and carrier_frequency is None and source.carrier_frequency is None and schedule.dmrs:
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
        slots = slots[self.schedule(range(cycle)).any((1, 2, 3)).numpy()[slots % cycle]]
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
        sampling, offset, parts = self.sampling, self.timing.frequency_offset, []
        for slot, first in zip(slots.tolist(), self._first_samples(slots).tolist(), strict=True):
            samples = self.source.read(first, first + sampling.span(slot, 1))
            if not torch.view_as_real(samples).isfinite().all():
                raise ValueError(
                    f"{self.source.paths[0]} holds NaN or infinite values after sample {first}; cut it there."
                )
            how = {"carrier_frequency": carrier, "first_slot": slot, "frequency_offset": offset}
            grid = demodulate(samples, sampling.rate, sampling.spacing, self.schedule.resource_blocks, **how)
            parts.append(grid * cmath.exp(-2j * cmath.pi * (offset / sampling.rate * first % 1)))
        return torch.cat(parts)

    def _check_carrier(self, slots: np.ndarray) -> None:
        slots = slots[: self.size] if len(slots) else self.slots[-1:]

        def turn(carrier: float) -> float | None:
            received, spacing = self._received(slots, carrier), self.sampling.spacing
            return unexplained_turn(received, self.schedule(slots), spacing, self.timing.offset_error)

        if hertz := turn(self.carrier):
            fits = "It fits 0, as from a simulator that leaves the carrier's phase out. " * (turn(0) == 0)
            raise ValueError(
                f"The carrier frequency seems not to be {self.carrier:.10g} Hz: the symbols of {self.source.paths[0]} "
                f"turn by {hertz:.0f} Hz more than their prefixes do. {fits}Give the sender's with --carrier, to the "
                "Hz, or give --start to go on with no checks."
            )
        self.confirmed = hertz is not None

    def __iter__(self) -> Iterator[tuple[Grid, np.ndarray, np.ndarray]]:
        """Each grid, with its slots' counts and first samples. The timing follows the drift of the radio's clock."""
        self._drift, unheard = 0, []
        for slots in np.array_split(self.slots, -(-len(self.slots) // self.size)):
            received, pilots = self._received(slots, self.carrier), self.schedule(slots)
            delay = remaining_delay(received, pilots, self.sampling)
            if delay is None:
                unheard.append(int(self._first_samples(slots)[0]))
            elif self.timing.score and abs(delay) > self.sampling.prefix / 8:
                self._drift += delay
                received = self._received(slots, self.carrier)
            grid = Grid(received, pilots, self.sampling.spacing, self.schedule.reserved(slots))
            yield grid, slots, self._first_samples(slots)
        if unheard:
            notify(
                "pilots_not_heard",
                f"{self.source.paths[0]} shows no pilots in {len(unheard)} stretches, the first from sample "
                f"{unheard[0]}, so their channels mean nothing. The users were idle, or the radio dropped samples: "
                "if so, cut the recording there.",
            )

    def __str__(self) -> str:
        source, timing = self.source, self.timing
        found = f" ± {timing.offset_error:.0f}" * bool(timing.score)
        doubt = " (not confirmed: if it is wrong, so are the phases between the pilots)" * (not self.confirmed)
        return (
            f"{source} at {self.sampling.rate / 1e6:g} MHz, "
            f"carrier {self.carrier / 1e6:.10g} MHz{doubt}\n"
            f"slot {timing.slot} begins at sample {timing.start}; frequency offset "
            f"{timing.frequency_offset:.0f}{found} Hz; whole slots with pilots: {len(self.slots)}"
        )
