"""What the samples of some slots show under one lock: whether their pilots are there, and whether they are whole."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.notices import SURPRISE
from ...nr.listening import LOOK, Match, heard_slots, strength
from ...nr.modulation import SETBACK, spectra
from ...nr.prefixes import CLEAR, CORRELATED, OVER_NOISE, SOME, Ends, offset_of
from ...signals.numerology import SYMBOLS
from .offsets import retuned_at, side_of
from .timeline import Slot, Timeline

LOUD_DC = 0.02  # A DC with this share of the power would outweigh the pilots, in its one subcarrier.
STRONG = 1 / 2  # Symbols with this share of the best one's evidence are compared. The others may lack their pilots.


class Look(NamedTuple):
    """``T`` slots under one lock, and what they show. Each array but the first is ``(T,)``.

    Attributes:
        products: ``(T, 14)``, of each symbol's prefix with its end.
        good: the slot's pilots are heard, and it is whole.
        faulty: its pilots are heard, but it is broken, or its delay or offset has jumped since the good slot before.
        broken: it has lost samples that the file does not state.
        clear: a broken symbol would stand out from the noise.
        some_pilots, some_prefixes: at least a part of the slot lies at this timing, as these show.
    """

    slots: list[Slot]
    match: Match
    products: np.ndarray
    good: np.ndarray
    faulty: np.ndarray
    broken: np.ndarray
    clear: np.ndarray
    some_pilots: np.ndarray
    some_prefixes: np.ndarray

    def delay(self, rows: np.ndarray) -> int:
        """The samples by which these of the slots are late, or 0 if their pilots are too weak to tell."""
        is_plain = self.match.by_delay[rows].sum(0).max() ** 2 > 2 * SURPRISE * len(rows)
        return self.match.delay(rows) if is_plain else 0


class Judge:
    """Reads slots and judges them. It learns what is usual in the recording as it goes."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self.listener = timeline, timeline.listener
        self.source, self.sampling = timeline.source, timeline.sampling
        self._strength = 1.0  # The evidence of a slot that holds its pilots.
        self._complete = 0  # The heard slots with all their bursts, less those without.
        self._antenna_noise = np.full(self.source.antennas, np.inf)  # The least that each one's prefixes have shown.

    @property
    def uncertainty(self) -> int:
        """The slots by which the end of the pilots may be misjudged: one, or more if they are weak."""
        return math.ceil(SURPRISE / 2 / self._strength**2)

    def look(self, coming: Iterator[Slot], last: Slot | None = None) -> Look | None:
        """Judge the next slots, if there are any, and note each one's place, offset and whether it is heard.

        The ``last`` good slot, if the lock has one yet, is put first to compare the others with.
        """
        if not (slots := list(islice(coming, LOOK))):
            return None
        is_fresh, spacing = last is None, self.sampling.spacing
        if last is not None:
            slots.insert(0, replace(last, offset=slots[0].offset))
        places = np.array([slot.place for slot in slots])
        has_pilots = self.listener.has_pilots[places % self.listener.cycle]
        signal, ends = self._read(slots, has_pilots)

        # Are the pilots there?
        lagged = self.listener.templates.of(signal)
        places = self.listener.across_restart(lagged, places, is_fresh)
        match = self.listener.match(lagged, places)
        self._strength = max(self._strength, strength(match.evidence))
        heard = heard_slots(match.evidence, self._strength)

        # Is each slot whole?
        uncut = ~np.array([self.timeline.is_cut(slot) for slot in slots])
        broken, blanked, coherence = ends.breaks(has_pilots, heard & uncut)
        lacks_a_burst = self._lacks_a_burst(match, has_pilots, heard)
        if is_fresh:  # A gap of whole symbols breaks none. It shows in a lock's first slot as a burst that is missing.
            broken[heard.argmax()] |= lacks_a_burst[heard.argmax()]
        slipped = self._antenna_slipped(ends) & self.source.separate
        broken |= slipped

        # Does each follow from the one before?
        jumped = np.zeros_like(heard)
        if (whole := heard & uncut & ~broken).any():
            usable = whole[:, None] & (match.by_symbol > STRONG * match.by_symbol.max(-1, keepdims=True))
            starts = np.array([slot.start for slot in slots])
            steps = self.listener.steps(signal, places, starts, usable, np.median(coherence[whole]))
            # Where the channel holds across broken slots, they lost nothing and were only hit by a burst. But pilots
            # that repeat within a frame would also hold across a loss of whole slots.
            for first, second in steps.holds if self.listener.period >= self.listener.frame else ():
                broken[first + 1 : second] &= (blanked | slipped | lacks_a_burst | ~heard)[first + 1 : second]
            for first, second in steps.jumps:
                (broken if first == second else jumped)[second] = True
        good = heard & uncut & ~broken
        products, offset, rows = ends.products.sum(-1), slots[0].offset, np.flatnonzero(good)
        if is_fresh and len(rows) and side_of(products[rows[0]], offset, spacing):  # The search may span a retuning.
            offset = offset_of(products[rows[0]], offset, spacing)[0]
        if (retuned := retuned_at(products[rows], offset, spacing, len(slots) < LOOK)) is not None:
            jumped[rows[retuned]] = True

        for slot, place, is_heard in zip(slots, places.tolist(), heard.tolist(), strict=True):
            slot.place, slot.heard, slot.offset = place, is_heard, offset
        return Look(
            slots,
            match,
            products,
            good,
            faulty=heard & uncut & (broken | jumped),
            broken=broken & uncut,
            clear=(coherence > CLEAR) & ~lacks_a_burst,
            some_pilots=match.by_symbol.max(-1) > SOME,
            some_prefixes=ends.evidence(offset, spacing) > SOME,
        )

    def _lacks_a_burst(self, match: Match, has_pilots: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """The slots ``(T,)`` that lack a burst, unless most do: then the grants have fewer bursts than were given."""
        lacks = match.lacks_a_symbol(has_pilots)
        self._complete += int((heard & ~lacks).sum() - (heard & lacks).sum())
        return lacks & (self._complete >= 0)

    def _antenna_slipped(self, ends: Ends) -> np.ndarray:
        """The slots ``(T,)`` in which an antenna has lost its prefixes but not its power, while another has not."""
        coherence, energy = ends.by_antenna(), ends.energy.sum(1)
        noise = np.where(coherence > CLEAR, (1 - coherence) * energy, np.inf).min(0)
        self._antenna_noise = np.minimum(self._antenna_noise, noise)
        lost = (coherence < CORRELATED) & (energy > OVER_NOISE * self._antenna_noise)
        return lost.any(-1) & (coherence > CLEAR).any(-1)

    def _read(self, slots: list[Slot], has_pilots: np.ndarray) -> tuple[Tensor, Ends]:
        """The subcarriers ``(J, F, N)`` of the symbols with pilots, each of unit peak, and all symbols' `Ends`."""
        sampling, signals, ends = self.sampling, [], []
        width, early = self.listener.pilots.shape[-1], int(SETBACK * sampling.prefix)
        counts, starts = np.array([(slot.count, slot.start) for slot in slots]).T[..., None]
        bodies = starts + sampling.body(SYMBOLS * counts + np.arange(SYMBOLS)) - sampling.start(SYMBOLS * counts)
        for part in self.timeline.parts(slots):
            first = slots[part.start].start
            samples, places = self.source.glance(first, self.timeline.end(slots[part.stop - 1])), bodies[part] - first
            found, dc = Ends.of(samples, sampling, places)
            self.source.check_finite(found.energy.sum(), first)
            ends.append(found)
            if dc.abs().double().square().sum() * sampling.prefix > LOUD_DC * np.median(found.energy.sum(-1)):
                samples = samples - dc[:, None]
            signals.append(spectra(samples, sampling, places[has_pilots[part]], width, early, slots[0].offset))
        signal = torch.cat(signals, 1).permute(1, 2, 0).contiguous()
        peak = torch.view_as_real(signal).abs().amax((1, 2, 3)).clamp(min=torch.finfo(torch.float32).tiny)
        inside = Ends.are_inside(bodies, sampling, self.source.length)[..., None]
        return signal / peak[:, None, None], Ends(*(np.concatenate(x) * inside for x in zip(*ends, strict=True)))
