"""Whether slots hold their pilots where a timing says, and whether their samples run on unbroken.

Three things show lost samples. The pilots are gone, if many were lost. The channel between two symbols of pilots has
moved in delay, if few were. And the symbol that was cut no longer ends as its cyclic prefix begins.
"""

import math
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
ABSENT = 0.3  # A symbol with less than this share of the best symbol's evidence holds no pilots.
SWITCH = 4.0  # The log-odds against the pilots' starting or stopping at a given slot.
MOST_PPM = 50  # A radio's clock may be off by this many parts in a million.
SAME_CHANNEL = 0.8  # Two symbols hold the same channel if they are this coherent, relative to what is usual.
# A symbol is broken if its prefix and its end differ by this many times the usual, and by this share of their energy.
# The first keeps noise from counting, and the second echoes and a signal that has no noise.
OVER_NOISE, OF_ENERGY = 5.0, 0.25
CORRELATED = 0.3  # Prefixes that are this coherent with their symbols' ends are no chance match.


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


def strength(evidence: np.ndarray) -> float:
    """The evidence of a slot that holds its pilots, from slots of which any share does. It lies from 1 to `PLAIN`."""
    positive = evidence.clip(0)
    return float(np.clip((positive**2).sum() / max(positive.sum(), 1.0), 1, PLAIN))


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

    def jumps(
        self, spectra: Tensor, places: np.ndarray, starts: np.ndarray, usable: np.ndarray, coherence: float
    ) -> list[tuple[int, int]]:
        """The pairs of slots between whose pilots the channel moves in delay, by more than a clock drifts.

        Each symbol's channel is correlated over delay with that of the last symbol of its kind. Between two slots a
        move counts only if the channel is otherwise steady: it may be another user's, or have faded.

        Args:
            spectra: ``(J, F, N)``, of the symbols with pilots.
            starts: each slot's first sample.
            usable: ``(T, 14)``, the symbols to compare.
            coherence: the most that the noise leaves to two symbols of one channel, or less.
        """
        size, rows = self.sampling.size, self._rows(places)
        slot, symbol = self.has_pilots[places % self.cycle].nonzero()
        last: dict[object, int] = {}
        pairs = []
        for j in np.flatnonzero(usable[slot, symbol]):
            if (kind := self._kind[rows[j]]) in last:
                pairs.append((last[kind], j))
            last[kind] = j
        if not pairs:
            return []
        first, second = np.array(pairs).T
        channel = spectra * self._despreader[rows, :, None]
        terms, energy = torch.linalg.vecdot(channel[first], channel[second]), squared(channel).sum((1, 2))
        profile = squared(torch.fft.fft(terms, size)).numpy()
        time = starts[slot] + symbol * (size + self.sampling.prefix)
        drift = np.round(MOST_PPM * 1e-6 * (time[second] - time[first]))
        near = np.minimum(np.arange(size), size - np.arange(size)) <= drift[:, None]
        peaks = torch.from_numpy(np.stack([(profile * near).max(-1), profile.max(-1)]))
        still, moved = ratio(peaks, energy[first] * energy[second]).sqrt().numpy()
        # The log-likelihood ratio of the two delays, where all that is not at a delay counts as noise.
        count = (terms != 0).sum(-1)
        left = (1 - ratio(peaks, count * squared(terms).sum(-1))).clamp(min=torch.finfo(peaks.dtype).eps)
        significant = (count * (left[0] / left[1]).log()).numpy() > SURPRISE
        within, found = slot[first] == slot[second], []
        for n in np.flatnonzero(significant):
            others = (within == within[n]) & (np.arange(len(pairs)) != n)
            usual = float(np.median(moved[others])) if others.any() else coherence
            # A fade moves the peak a little too, by no more than it lowers the usual coherence.
            plain = moved[n] - still[n] > min(OF_ENERGY * moved[n], 2 * OVER_NOISE * (1 - usual))
            steady = usual > SAME_CHANNEL * coherence and significant[others].sum() <= (1 - SAME_CHANNEL) * others.sum()
            if plain and (within[n] or (steady and moved[n] > SAME_CHANNEL * usual)):
                found.append((int(slot[first[n]]), int(slot[second[n]])))
        return found


class Ends(NamedTuple):
    """``Σ r[n]* r[n + size]`` over each symbol's prefix, and the energy of both its factors, ``(T, 14, N)``."""

    products: np.ndarray
    energy: np.ndarray

    @staticmethod
    def of(samples: Tensor, sampling: Sampling, bodies: np.ndarray) -> tuple["Ends", Tensor]:
        """From ``samples`` ``(N, n)``, less the radio's DC ``(N,)``, which would correlate too and is also returned.

        The prefix's edges are left out, since echoes of other symbols lie there.
        """
        inner = np.arange(sampling.prefix // 4, sampling.prefix - sampling.prefix // 8) - sampling.prefix
        index = bodies[..., None] + inner
        both = torch.from_numpy(samples.numpy().T.take(np.stack([index, index + sampling.size]), 0))
        # The median over the symbols is not moved by a loud burst.
        dc = torch.view_as_complex(torch.view_as_real(both.mean((0, 3))).flatten(0, 1).median(0).values)
        first, second = (both - dc).transpose(-1, -2).to(torch.complex128, memory_format=torch.contiguous_format)
        energy = torch.linalg.vecdot(first, first).real + torch.linalg.vecdot(second, second).real
        return Ends(torch.linalg.vecdot(first, second).numpy(), energy.numpy()), dc

    def by_antenna(self) -> np.ndarray:
        """Each antenna's coherence in each slot, ``(T, N)``."""
        return 2 * abs(self.products.sum(1)) / self.energy.sum(1).clip(np.finfo(float).tiny)

    def breaks(self, has_pilots: np.ndarray, heard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which slots have a broken symbol, and each slot's coherence ``(T,)`` if it had none, which noise limits."""
        products, energy = self.products.sum(-1), self.energy.sum(-1)
        turn = np.exp(-1j * np.angle(products.sum(-1, keepdims=True)))
        difference = (energy - 2 * (products * turn).real).clip(0)
        level = (energy * has_pilots).sum(-1) / has_pilots.sum(-1)
        # A slot shows its own noise if most of its symbols are whole. Otherwise the quietest slot stands in.
        own, whole = np.median(difference, -1), (difference < (1 - CORRELATED) * energy).mean(-1) > 1 / 2
        noise = np.where(whole, own, own[heard].min() if heard.any() else own)
        least = OF_ENERGY * np.maximum(energy, level[:, None])
        broken = (difference > np.maximum(OVER_NOISE * noise[:, None], least + 2 * noise[:, None])).any(-1)
        # After a long gap all later symbols are broken. Together they stand out from more noise than one does.
        count = np.arange(1, SYMBOLS)
        factor = 1 + (OVER_NOISE - 1) * np.sqrt(1 / count + 1 / count[::-1])
        for order in (slice(None), slice(None, None, -1)):
            head, bound = (x[:, order].cumsum(-1)[:, :-1] for x in (difference, least))
            tail = difference.sum(-1, keepdims=True) - head
            broken |= (head > np.maximum(factor * tail * count / count[::-1], bound)).any(-1)
        return broken, (1 - noise / level.clip(np.finfo(float).tiny)).clip(0)

    def evidence(self, offset: float, spacing: float) -> np.ndarray:
        """That each slot has prefixes at this timing and frequency offset, ``(T,)``."""
        products = self.products.sum(-1)
        turned = (products * np.exp(-2j * np.pi * offset / spacing)).real.sum(-1)
        return turned / np.sqrt((abs(products) ** 2).sum(-1) / 2).clip(np.finfo(float).tiny)


def offset_of(products: np.ndarray, near: float, spacing: float) -> tuple[float, float]:
    """The frequency offset within half a spacing of ``near`` that the prefixes' ``products`` show, and its error."""
    total, hertz = products.sum(), spacing / (2 * math.pi)
    if not total:
        return near, math.inf
    error = np.linalg.norm((products * (total.conjugate() / abs(total))).imag) / abs(total)
    return near + hertz * float(np.angle(total * np.exp(-1j * near / hertz))), hertz * float(error)
