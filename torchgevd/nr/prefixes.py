"""Whether a slot's samples run on unbroken: a symbol that lost samples no longer ends as its cyclic prefix begins."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..signals.numerology import SYMBOLS
from .modulation import Sampling

# A symbol is broken if its prefix and its end differ by this many times the usual, and by this share of their energy.
# The first keeps noise from counting, and the second echoes and a signal that has no noise.
OVER_NOISE, OF_ENERGY = 5.0, 0.25
CLEAR = 1 - 1 / (2 * OVER_NOISE)  # Above this coherence of the prefixes, a broken symbol stands out from the noise.
CORRELATED = 0.3  # Prefixes that are this coherent with their symbols' ends are no chance match.
SOME = 3.5  # This many standard deviations show that a part of a slot lies at a timing.
BLANKED = 0.05  # A prefix and an end that are less coherent than even chance makes them: one of the two is zeros.
ECHOES = 1 / 4  # This share of a prefix is left out at each end, where the symbols before and after it reach.


class Breaks(NamedTuple):
    """What the prefixes show of each slot, ``(T,)``.

    Attributes:
        broken: it has a broken symbol, from lost samples or from a burst of interference.
        blanked: such a symbol holds zeros, which some radios write for the samples that they lost.
        coherence: that of its prefixes if none were broken, which the noise limits.
    """

    broken: np.ndarray
    blanked: np.ndarray
    coherence: np.ndarray


class Ends(NamedTuple):
    """``Σ r[n]* r[n + size]`` over each symbol's prefix, and the energy of both its factors, ``(T, 14, N)``."""

    products: np.ndarray
    energy: np.ndarray

    @staticmethod
    def of(samples: Tensor, sampling: Sampling, bodies: np.ndarray) -> tuple["Ends", Tensor]:
        """From ``samples`` ``(N, n)``, less the radio's DC ``(N,)``, which would correlate too and is also returned."""
        margin = int(ECHOES * sampling.prefix)
        index = bodies[..., None] + np.arange(margin - sampling.prefix, -margin)
        both: Tensor = torch.from_numpy(samples.numpy().T.take(np.stack([index, index + sampling.size]), 0))
        # The median over the symbols is not moved by a loud burst.
        dc = torch.view_as_complex(torch.view_as_real(both.mean((0, 3))).flatten(0, 1).median(0).values)
        first, second = (both - dc).transpose(-1, -2).to(torch.complex128, memory_format=torch.contiguous_format)
        energy = torch.linalg.vecdot(first, first).real + torch.linalg.vecdot(second, second).real
        return Ends(torch.linalg.vecdot(first, second).numpy(), energy.numpy()), dc

    @staticmethod
    def are_inside(bodies: np.ndarray, sampling: Sampling, length: int) -> np.ndarray:
        """Which of the symbols that begin at ``bodies`` can be judged in a file of ``length`` samples."""
        return (bodies >= sampling.prefix) & (bodies + sampling.size <= length + int(ECHOES * sampling.prefix))

    def by_antenna(self) -> np.ndarray:
        """Each antenna's coherence in each slot, ``(T, N)``."""
        return 2 * abs(self.products.sum(1)) / self.energy.sum(1).clip(np.finfo(float).tiny)

    def breaks(self, has_pilots: np.ndarray, heard: np.ndarray) -> Breaks:
        """Which slots have a broken symbol. Those that are ``heard`` ``(T,)`` show the noise."""
        products, energy = self.products.sum(-1), self.energy.sum(-1)
        turn = np.exp(-1j * np.angle(products.sum(-1, keepdims=True)))
        difference = (energy - 2 * (products * turn).real).clip(0)
        level = ((energy * has_pilots).sum(-1) / has_pilots.sum(-1))[:, None]
        # A slot shows its own noise if most of its symbols are whole. Otherwise the quietest slot stands in.
        own, whole = np.median(difference, -1), (difference < (1 - CORRELATED) * energy).mean(-1) > 1 / 2
        noise = np.where(whole, own, own[heard].min() if heard.any() else own)[:, None]
        least = OF_ENERGY * np.maximum(energy, level)
        broken = difference > np.maximum(OVER_NOISE * noise, least + 2 * noise)
        # A symbol with no samples is taken to be as the others.
        at_one_end = _broken_at_one_end(np.where(energy > 0, difference, own[:, None]), least)
        return Breaks(
            broken.any(-1) | at_one_end,
            blanked=(broken & (2 * abs(products) < BLANKED * energy)).any(-1),
            coherence=(1 - noise / level.clip(np.finfo(float).tiny))[:, 0].clip(0),
        )

    def evidence(self, offset: float, spacing: float) -> np.ndarray:
        """That each slot has prefixes at this timing and frequency offset, ``(T,)``."""
        products = self.products.sum(-1)
        turned = (products * np.exp(-2j * np.pi * offset / spacing)).real.sum(-1)
        return turned / np.sqrt((abs(products) ** 2).sum(-1) / 2).clip(np.finfo(float).tiny)


def _broken_at_one_end(difference: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The slots ``(T,)`` whose first or last symbols are all broken, as they are beside a long gap.

    Together they stand out from more noise than one does. ``difference`` ``(T, 14)`` is between each prefix and its
    symbol's end, and ``least`` is what a break has to reach.
    """
    broken, count = np.zeros(len(difference), bool), np.arange(1, SYMBOLS)
    rest = count[::-1]
    factor = 1 + (OVER_NOISE - 1) * np.sqrt(1 / count + 1 / rest)  # A ratio of two means scatters as this root.
    for order in (slice(None), slice(None, None, -1)):
        head, bound = (x[:, order].cumsum(-1)[:, :-1] for x in (difference, least))
        tail = difference.sum(-1, keepdims=True) - head
        broken |= (head > np.maximum(factor * tail * count / rest, bound)).any(-1)
    return broken


def offset_of(products: np.ndarray, near: float, spacing: float) -> tuple[float, float]:
    """The frequency offset within half a spacing of ``near`` that the prefixes' ``products`` show, and its error."""
    total, hertz = products.sum(), spacing / (2 * math.pi)
    if not total:
        return near, math.inf
    error = np.linalg.norm((products * (total.conjugate() / abs(total))).imag) / abs(total)
    return near + hertz * float(np.angle(total * np.exp(-1j * near / hertz))), hertz * float(error)
