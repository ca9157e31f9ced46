"""The numbers of the slots in a file that holds a grid, from their pilots."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..io.streams import Samples
from ..nr.listening import LOOK, PLAIN, Listener, heard_slots, strength
from ..nr.modulation import FFT_STEP, Sampling, modulate
from ..nr.schedule import Schedule
from .acquisition import acquire

BETTER = 2  # A slot gets another number if that has this many times the evidence, as sequences may be alike by chance.


def _sampling(received: Tensor, schedule: Schedule) -> Sampling:
    return Sampling(FFT_STEP * (received.shape[-1] // FFT_STEP + 1) * schedule.spacing, schedule.spacing)


def first_slot_of(received: Tensor, schedule: Schedule, name: Path) -> int:
    """The number of the first of the slots ``received`` ``(T, N, 14, F)``, in the file ``name``.

    The slots are modulated again, so that a grid gets the same search, and the same diagnosis, as a radio's samples.
    """
    sampling = _sampling(received, schedule)
    samples = modulate(received[: schedule.cycle], sampling.rate, schedule.spacing)
    source = Samples(len(samples), samples.shape[1], lambda start, stop: samples[:, start:stop].numpy(), "", (name,))
    timing = acquire(source, sampling, schedule)[0]
    slots, left = divmod(timing.start + sampling.size // 2, sampling.span(0, 1))
    symbols, subcarriers = left // sampling.size, round(timing.frequency_offset / sampling.spacing)
    if symbols or subcarriers:
        raise ValueError(
            f"The pilots lie {symbols} symbols later and {subcarriers} subcarriers higher in {name} than their "
            "settings say. Check those, type_a_position above all, and that the grid begins with a slot."
        )
    return (timing.slot - slots) % schedule.cycle


def number_slots(received: Tensor, schedule: Schedule, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each slot's count, its place in the cycle of pilots, and whether its pilots are heard, all ``(T,)``.

    The slots follow the number ``first``, until one plainly holds the pilots of another: slots were left out there.
    """
    listener = Listener(schedule, _sampling(received, schedule))

    def products(t: np.ndarray, places: np.ndarray) -> Tensor:
        slot, symbol = listener.has_pilots[places % listener.cycle].nonzero()
        signal = received[t[slot], :, symbol].mT
        peak = signal.abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(torch.float32).tiny)
        return listener.templates.of(signal / peak)

    counts = first + np.arange(len(received))
    places, evidence, start = counts.copy(), np.zeros(len(counts)), 0
    others = np.flatnonzero(listener.has_pilots.any(-1))
    while start < len(counts):
        part = np.arange(start, min(start + LOOK, len(counts)))
        start, sends = part[-1] + 1, listener.has_pilots[places[part] % listener.cycle].any(-1)
        if not sends.any():
            continue
        found = products(part, places[part])
        moved = listener.across_restart(found, places[part], part[0] == 0)
        places[start:] += moved[-1] - places[part[-1]]
        places[part], evidence[part] = moved, listener.match(found, moved).evidence
        for t in part[sends & (evidence[part] < max(PLAIN, evidence.max() / BETTER))] if listener.numbered else ():
            each = listener.match(products(np.full_like(others, t), others), others).evidence
            if each.max() > max(PLAIN, BETTER * evidence[t]):
                step = (others[each.argmax()] - places[t]) % listener.cycle
                counts[t:], places[t:], start, evidence[t] = counts[t:] + step, places[t:] + step, t + 1, each.max()
                break
    sends, heard = listener.has_pilots[places % listener.cycle].any(-1), np.zeros(len(counts), bool)
    if sends.any():
        heard[sends] = heard_slots(evidence[sends], strength(evidence[sends]))
    return counts - counts[0] + counts[0] % listener.cycle, places % listener.cycle, heard
