"""Whether slots hold their pilots where a timing says.

If many samples were lost, the pilots are gone. If few were, the channel has moved in delay between two symbols of
pilots. `prefixes` shows in which symbol they were lost.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.notices import SURPRISE
from ..linalg.basics import ratio, squared
from ..signals.numerology import FRAMES, SYMBOLS, slots_per_frame
from .allocations import likeliest_runs
from .modulation import Sampling
from .schedule import Schedule
from .synchronization import Templates, best_delay

# Evidence is counted in standard deviations of chance.
CHANCE = 1.0  # The best of the delays within a prefix gains about this much by chance alone.
PLAIN = 6.0  # Pilots with this much evidence are heard in their own slot. Weaker ones need the slots around it.
STRONGEST = 8.0  # No slot is expected to have more. Half of it keeps a weaker user, and chance seldom gives that.
ABSENT = 0.3  # A symbol with less than this share of the best symbol's evidence holds no pilots.
SWITCH = 4.0  # The log-odds against the pilots' starting or stopping at a given slot.
MOST_PPM = 50  # A radio's clock may be off by this many parts in a million.
SAME_CHANNEL = 0.8  # Two symbols hold the same channel if they are this coherent, relative to what is usual.
# A fade moves the peak over delay a little too. A move counts if it gains this share of the peak, or else this many
# times what two symbols of one channel usually lack of full coherence.
OF_PEAK, OVER_FADING = 0.25, 10.0
LOOK = 20  # This many slots with pilots are judged together.


class Match(NamedTuple):
    """The evidence that ``T`` slots hold their pilots: in each symbol ``(T, 14)``, and by delay ``(T, D)``."""

    by_symbol: np.ndarray
    by_delay: np.ndarray

    @property
    def evidence(self) -> np.ndarray:
        """Each slot's, at its best delay."""
        return self.by_delay.max(-1) - CHANCE

    def lacks_a_symbol(self, has_pilots: np.ndarray) -> np.ndarray:
        """The slots ``(T,)`` in which some symbol plainly lacks its pilots."""
        best = self.by_symbol.max(-1, keepdims=True)
        return (has_pilots & (self.by_symbol < np.minimum(ABSENT * best, best - PLAIN))).any(-1)

    def delay(self, slots: np.ndarray) -> int:
        """The samples by which these of the slots are late."""
        total = torch.from_numpy(self.by_delay[slots].sum(0))
        return best_delay(total, torch.arange(len(total)) - len(total) // 2)


class Steps(NamedTuple):
    """Pairs of slots, which may be one and the same: across which the channel ``jumps``, and where it ``holds``."""

    jumps: list[tuple[int, int]]
    holds: list[tuple[int, int]]


def strength(evidence: np.ndarray) -> float:
    """The evidence of a slot that holds its pilots, from slots of which any share does. It is at least 1."""
    positive = evidence.clip(0)
    return float(np.clip((positive**2).sum() / max(positive.sum(), 1.0), 1, STRONGEST))


def heard_slots(evidence: np.ndarray, expected: float) -> np.ndarray:
    """The likeliest slots to hold pilots, if their ``evidence`` is normal with the mean ``expected``, and else 0."""
    return likeliest_runs(expected * evidence - expected**2 / 2, SWITCH)[1]


class Listener:
    """Compares slots with the pilots of a ``schedule``. A slot's *place* is its number in the schedule's cycle.

    Attributes:
        pilots, has_pilots: those of a cycle, and ``(cycle, 14)``, which symbols hold pilots.
        period: the fewest slots after which both the pilots and the long prefixes repeat.
        numbered: whether a few slots tell their place, as those of a scrambled DMRS do.
        restart: the places that are skipped when the frame number wraps, where the hops of an SRS begin anew.
    """

    def __init__(self, schedule: Schedule, sampling: Sampling) -> None:
        self.sampling, self.cycle, self.frame = sampling, schedule.cycle, slots_per_frame(schedule.spacing)
        self.pilots = pilots = schedule(range(self.cycle))
        self.templates, self.has_pilots = Templates(pilots), (pilots != 0).any((1, 3)).numpy()
        self._row = self.has_pilots.cumsum().reshape(-1, SYMBOLS) - 1  # Each symbol's place among the templates.
        step = max(sampling.half // SYMBOLS, 1)
        divisors = (n for n in range(step, self.cycle + 1, step) if self.cycle % n == 0)
        self.period = next(n for n in divisors if torch.equal(pilots[n:], pilots[: self.cycle - n]))
        self.numbered = not schedule.srs and not all(x.get("transform_precoding") for x in schedule.dmrs)
        self.restart = -FRAMES * self.frame % self.cycle
        # Any one user's pilots despread an element. Symbols are of one kind if the same users' do so throughout.
        sent = pilots.transpose(1, 2).flatten(0, 1)[self.templates.symbols]
        owner = (sent != 0).byte().argmax(1, keepdim=True)
        self._despreader = sent.gather(1, owner)[:, 0].sgn().conj().resolve_conj()
        patterns = [row.tobytes() for row in ((owner[:, 0] + 1) * (self._despreader != 0)).numpy()]
        follows = np.diff(self.templates.symbols, prepend=-2) == 1  # A cover code may turn a burst's second symbol.
        self._kind = list(zip(patterns, follows.tolist(), strict=True))

    def _rows(self, places: np.ndarray) -> np.ndarray:
        return self._row[places % self.cycle][self.has_pilots[places % self.cycle]]

    def match(self, products: Tensor, places: np.ndarray) -> Match:
        """The `Match` of the lag ``products`` ``(lags, J, F)`` of the pilots' symbols in the slots at ``places``."""
        slot, symbol = self.has_pilots[places % self.cycle].nonzero()
        terms = products * self.templates.products[:, self._rows(places)].conj()
        spread = (squared(terms).sum((0, 2)) / 2).sqrt()
        each = self.templates.by_delay(ratio(terms.sum(-1), spread), self.sampling)[0].numpy()
        by_delay, by_symbol = np.zeros((len(places), each.shape[-1])), np.zeros((len(places), SYMBOLS))
        np.add.at(by_delay, slot, each)
        by_delay /= np.sqrt(np.bincount(slot, minlength=len(places)).clip(1))[:, None]
        by_symbol[slot, symbol] = each[np.arange(len(slot)), by_delay.argmax(-1)[slot]]
        return Match(by_symbol, by_delay)

    def across_restart(self, products: Tensor, places: np.ndarray, fresh: bool) -> np.ndarray:
        """``places``, moved on from the frame at which the frame number wraps, if the pilots show that it does.

        If the places are ``fresh`` from a search, that may have told those after the wrap for slots before it.
        """
        if not self.restart:
            return places
        moves = (0, -self.restart, self.restart)
        evidence = {move: self.match(products, places + move).by_symbol.sum(-1) for move in moves}
        best, most = places, evidence[0].sum() + PLAIN
        # Pilots that repeat within a frame do not tell where one begins.
        frames = places // (1 if self.period % self.frame else self.frame)
        for before in moves[: 1 + fresh]:
            for frame in (*np.unique(frames), frames[-1] + 1):
                total = np.where(frames < frame, evidence[before], evidence[before + self.restart]).sum()
                if total > most:
                    best, most = places + before + self.restart * (frames >= frame), total
        return best

    def steps(
        self, spectra: Tensor, places: np.ndarray, starts: np.ndarray, usable: np.ndarray, coherence: float
    ) -> Steps:
        """Between which slots' pilots the channel moves in delay by more than a clock drifts, and where it holds.

        Each symbol's channel is correlated over delay with that of the last symbol of its kind. Between two slots a
        move counts only if the channel is otherwise steady: it may be another user's, or have faded.

        Args:
            spectra: ``(J, F, N)``, of the symbols with pilots.
            starts: each slot's first sample.
            usable: ``(T, 14)``, the symbols to compare.
            coherence: the most that the noise leaves to two symbols of one channel, or less.
        """
        rows = self._rows(places)
        slot, symbol = self.has_pilots[places % self.cycle].nonzero()
        if not len(pairs := self._pairs(rows, usable[slot, symbol])):
            return Steps([], [])
        first, second = pairs.T
        time = starts[slot] + symbol * (self.sampling.size + self.sampling.prefix)
        drift = np.round(MOST_PPM * 1e-6 * (time[second] - time[first]))
        channel = spectra * self._despreader[rows, :, None]
        still, moved, delay, significant = _moves(channel, pairs, drift, self.sampling.size)
        slots = list(zip(slot[first].tolist(), slot[second].tolist(), strict=True))
        within, jumps = slot[first] == slot[second], []
        for n in np.flatnonzero(significant):
            others = (within == within[n]) & (np.arange(len(pairs)) != n)
            usual = float(np.median(moved[others])) if others.any() else coherence
            plain = moved[n] - still[n] > min(OF_PEAK * moved[n], OVER_FADING * (1 - usual))
            steady = usual > SAME_CHANNEL * coherence and significant[others].sum() <= (1 - SAME_CHANNEL) * others.sum()
            if plain and (within[n] or (steady and moved[n] > SAME_CHANNEL * usual)):
                jumps.append(slots[n])
        return Steps(jumps, [slots[n] for n in np.flatnonzero((delay == 0) & (still > SAME_CHANNEL * coherence))])

    def _pairs(self, rows: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Each ``usable`` symbol after the last one of its kind, ``(pairs, 2)``. ``rows`` are their templates."""
        last: dict[object, int] = {}
        pairs = []
        for j in np.flatnonzero(usable).tolist():
            if (kind := self._kind[rows[j]]) in last:
                pairs.append((last[kind], j))
            last[kind] = j
        return np.array(pairs)


def _moves(channel: Tensor, pairs: np.ndarray, drift: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """How the ``channel`` ``(J, F, N)`` moves in delay between ``pairs`` of symbols, whose FFT has this ``size``.

    Returns:
        Each pair's coherence within its ``drift`` in samples, that at the best delay, that delay in samples, and
        whether the second coherence is surely more than the first.
    """
    first, second = pairs.T
    terms, energy = torch.linalg.vecdot(channel[first], channel[second]), squared(channel).sum((1, 2))
    profile = squared(torch.fft.fft(terms, size)).numpy()
    near = np.minimum(np.arange(size), size - np.arange(size)) <= drift[:, None]
    peaks = torch.from_numpy(np.stack([(profile * near).max(-1), profile.max(-1)]))
    still, moved = ratio(peaks, energy[first] * energy[second]).sqrt().numpy()
    # The log-likelihood ratio of the two delays, where all that is not at a delay counts as noise.
    count = (terms != 0).sum(-1)
    left = (1 - ratio(peaks, count * squared(terms).sum(-1))).clamp(min=torch.finfo(peaks.dtype).eps)
    return still, moved, profile.argmax(-1), (count * (left[0] / left[1]).log()).numpy() > SURPRISE
