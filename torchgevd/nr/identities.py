"""Testing which scrambling identities a set of lag products holds."""

from itertools import product

import numpy as np
import scipy
import torch
from torch import Tensor

from ..linalg.basics import squared
from ..linalg.parts import CACHE, part_size
from ..ofdm import Grid
from ..signals.dmrs import CELL_IDENTITIES, dmrs_seeds, subcarriers
from ..signals.numerology import BLOCK, SYMBOLS, slots_per_frame
from ..signals.sequences import gold_symbols, gold_words
from .despreading import LAGS, delay_windows, lag_products

GROUPS = (2, 3)  # The two types of DMRS have this many CDM groups. Their steps are twice as long.
MATCH = 0.99  # Pilots that correlate with a sequence by more than this are that sequence, but for rounding.


def by_group(values: Tensor, groups: int) -> Tensor:
    """``values`` ``(..., F)`` as ``(..., groups, F / groups)``, each CDM group in the order of its sequence."""
    index = subcarriers(np.arange(values.shape[-1] // groups), np.arange(groups)[:, None], groups)
    return values[..., torch.from_numpy(index).to(values.device)]


def _sequences(seeds: np.ndarray, end: int, like: Tensor) -> Tensor:
    return torch.from_numpy(gold_symbols(seeds, end)).to(like.device, like.dtype)


def lagged(signal: Tensor, groups: int) -> Tensor:
    """The `lag_products` ``(LAGS, ..., F)`` at the first multiples of this type's step."""
    return torch.stack([lag_products(signal, 2 * groups * lag) for lag in range(1, LAGS + 1)])


def margins(
    products: Tensor, groups: int, symbols: np.ndarray, candidates: np.ndarray, chance: np.ndarray, first_block: int
) -> np.ndarray:
    """The score ``(I,)`` of each of the ``candidates`` ``(I, 2)``, ``n_id`` and ``n_scid``, over its threshold.

    ``products`` ``(LAGS, T, S, F)`` are from `lagged`, and ``symbols`` ``(T, S)`` count from the start of the frame.
    The score is the despread power within the best window of delays, less its mean. That is a quadratic form
    ``cᴴ A c`` in the sequence. An absent identity's ``c`` is random, so its score has cumulants that follow from
    ``A`` alone, whatever the noise is. They give the score that it passes with its ``chance`` ``(I,)``.
    """
    # All CDM groups, and symbols with the same number, have the same sequence. Their terms are summed first.
    distinct, index = np.unique(symbols.flatten(), return_inverse=True)
    terms = products.new_zeros(LAGS, len(distinct), products.shape[-1])
    terms.index_add_(1, torch.from_numpy(index).to(terms.device), products.flatten(1, 2))
    terms, length = by_group(terms, groups).sum(-2), products.shape[-1] // groups

    sums, first = terms.new_zeros(LAGS, len(candidates)), BLOCK * first_block // groups
    size = part_size(first + length, terms.device, CACHE)
    for (s, symbol), start in product(enumerate(distinct), range(0, len(candidates), size)):
        part = slice(start, start + size)
        sequence = _sequences(dmrs_seeds(symbol, *candidates[part].T), first + length, terms)[:, first:]
        conjugate = sequence.conj().resolve_conj()
        for lag in range(1, min(LAGS + 1, length // 2)):
            weights = sequence[:, : -2 * lag] * conjugate[:, 2 * lag :]
            sums[lag - 1, part] += weights @ terms[lag - 1, s, : -2 * lag]
    windows = delay_windows(terms)
    score = 2 * (sums.mT @ windows).real.amax(-1).double().cpu().numpy()
    chances, which = np.unique(chance / windows.shape[1], return_inverse=True)
    return score / _thresholds(terms * windows[:, :1, None], chances)[which]


def _thresholds(bands: Tensor, chances: np.ndarray) -> np.ndarray:
    """The quantiles of the shifted gamma law with the cumulants ``0``, ``tr A²`` and ``2 tr A³``, from A's ``bands``.

    A shift in delay changes neither trace. A skew below zero is taken as none, which only raises the threshold.
    """
    variance = 2 * float(squared(bands.to(torch.complex128)).sum())
    if not variance:
        return np.full_like(chances, np.inf)
    triangles = sum(
        (bands[a - 1] * bands[b - 1].roll(-2 * a, -1) * bands[a + b - 1].conj()).to(torch.complex128).sum().real
        for a in range(1, LAGS)
        for b in range(1, LAGS + 1 - a)
    )
    scale = 6 * float(triangles) / variance
    if scale <= torch.finfo(torch.float32).eps * variance**0.5:  # With so little skew the gamma law would only round.
        return -scipy.special.ndtri(chances) * variance**0.5
    return scale * scipy.special.gammainccinv(variance / scale**2, chances) - variance / scale


def matches(pilots: Tensor, seeds: np.ndarray, first_block: int) -> np.ndarray:
    """Whether one user's ``pilots`` ``(S, F)`` are a DMRS with the ``seeds`` ``(..., S)``, on any port."""
    found = np.zeros(seeds.shape[:-1], dtype=bool)
    for groups in GROUPS:
        products = by_group(lag_products(pilots.sgn()[..., None], 2 * groups), groups).sum(-2)
        if not products.any():
            continue
        first = BLOCK * first_block // groups
        sequence = _sequences(seeds, first + products.shape[-1] + 2, pilots)[..., first:]
        weights = sequence[..., :-2] * sequence[..., 2:].conj()
        found |= ((weights * products).sum((-2, -1)).abs() > MATCH * squared(products).sum()).cpu().numpy()
    return found


def _may_match(pilots: Tensor, seeds: np.ndarray, first_block: int) -> np.ndarray:
    """A quick test of one symbol's ``pilots`` ``(F,)``, which leaves few of the ``seeds`` for `matches`.

    The square of a QPSK symbol is ``±j``, as its two bits agree or differ, and no cover code changes it. So the squares
    of 16 pilots are compared with 32 bits of each sequence, up to one common sign.
    """
    found = np.zeros(seeds.shape, dtype=bool)
    for groups in GROUPS:
        squares = by_group(pilots.sgn().square(), groups).sum(0)[:16].cpu().numpy()
        places = 4 ** np.arange(len(squares))
        sent, opposite = places @ (squares != 0), places @ ((squares * squares[abs(squares).argmax()].conj()).real < 0)
        words = gold_words(seeds, 2 * BLOCK * first_block // groups)
        differ = (words ^ words >> 1) & sent
        found |= (differ == opposite) | (differ == sent - opposite)
    return found


def candidate_list(n_id: np.ndarray) -> np.ndarray:
    """Each of these identities with both values of ``n_scid``, as ``(I, 2)``."""
    return np.stack([np.repeat(n_id, 2), np.tile([0, 1], len(n_id))], -1)


def read_slots(grid: Grid, first_block: int) -> list[int | None]:
    """The number of each slot, as its own DMRS tells it; ``None`` where it does not. The grid has no batch."""
    frame, every = np.arange(slots_per_frame(grid.spacing)), candidate_list(np.arange(CELL_IDENTITIES))
    found: list[int | None] = []
    last = every[:0]  # The identity of the slot before is tried first, which spares the search.
    for slot in grid.pilots.detach():
        pilots, numbers = slot[(slot != 0).sum((-2, -1)).argmax()], frame[:0]
        symbols = (pilots != 0).any(-1).nonzero().flatten().cpu().numpy()
        # Eight resource blocks of a user's pilots hold more bits than a seed does, for either type.
        start = int((pilots != 0).any(0).int().argmax()) // BLOCK
        pilots = pilots[symbols, BLOCK * start : BLOCK * (start + 8)]
        for candidates in (last, every):
            if len(candidates) and len(symbols) and not len(numbers):
                first = dmrs_seeds(SYMBOLS * frame[:, None] + symbols[0], *candidates.T)
                numbers, which = np.nonzero(_may_match(pilots[0], first, first_block + start))
                if len(numbers):
                    seeds = dmrs_seeds(SYMBOLS * numbers[:, None] + symbols, *candidates[which].T[..., None])
                    found_in_full = matches(pilots, seeds, first_block + start)
                    numbers, which = numbers[found_in_full], which[found_in_full]
                last = candidates[which] if len(numbers) == 1 else last
        found.append(int(numbers[0]) if len(numbers) == 1 else None)
    return found
