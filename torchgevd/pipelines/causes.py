"""Why the pilots are not found in a recording: each setting that is often wrong is tried in another way."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..io.samples import RAW, raw_samples
from ..io.streams import Samples, joined
from ..linalg.basics import squared
from ..nr.despreading import lag_products
from ..nr.identities import by_group, candidate_list
from ..nr.modulation import FFT_STEP, Sampling
from ..nr.schedule import Schedule
from ..nr.synchronization import TIE, best_timing, find_prefixes, room_for, strongest_beams, symbol_spectra
from ..signals.dmrs import CELL_IDENTITIES, dmrs_seeds
from ..signals.numerology import BLOCK, SPACINGS, SYMBOLS, slots_per_frame
from ..signals.sequences import GROUPS, gold_symbols

ANTENNAS = (1, 2, 3, 4, 6, 8, 12, 16, 32, 64)
SIZES = tuple(FFT_STEP * n for n in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64))  # Radios use these FFTs.
MAX_SHIFT = 3  # A recording's frequency may be off by this many whole spacings.


class Reading(NamedTuple):
    """One way to read a stretch of a recording, with the words that ask for it."""

    words: str
    samples: Tensor
    sampling: Sampling
    schedule: Schedule

    def usable(self) -> bool:
        """Whether the samples are numbers, and enough for the grid and for a search."""
        fits = BLOCK * self.schedule.resource_blocks <= self.sampling.size
        return fits and self.samples.shape[-1] >= self.sampling.start(3) and bool(self.samples.isfinite().all())

    def has_prefixes(self) -> bool:
        """Whether the samples hold OFDM symbols of this size."""
        return self.usable() and find_prefixes(strongest_beams(self.samples), self.sampling).score > 1

    def score(self) -> float:
        """The score of `synchronize`."""
        pilots = self.schedule(range(self.schedule.cycle))
        return best_timing(self.samples, self.sampling, pilots, room_for(MAX_SHIFT, self.sampling, pilots)).score


def likely_causes(source: Samples, start: int, given: Reading, least: float = 1.0) -> list[str]:
    """The changes with which the pilots score above ``least``, in the stretch that begins at the sample ``start``."""
    scored = [(x.score(), x.words) for x in _other_readings(source, start, given) if x.has_prefixes()]
    best = max((score for score, _ in scored), default=0)
    return [words for score, words in scored if score > max(least, TIE * best)]


def _other_readings(source: Samples, start: int, given: Reading) -> Iterator[Reading]:
    """Other pilots and grids if the samples show OFDM symbols; else other number formats, rates and spacings."""
    _, samples, sampling, schedule = given
    if given.has_prefixes():
        swapped = "I and Q seem swapped, or the spectrum mirrored: give --swap-iq, or leave it out if it is given"
        yield given._replace(words=swapped, samples=samples.conj().resolve_conj())
        yield from _other_identities(given)
        for blocks in range(max(1, schedule.resource_blocks - 4), schedule.resource_blocks + 5):
            with suppress(ValueError):  # An allocation may not fit in a narrower grid.
                words = f"the grid seems to have {blocks} resource blocks: give --resource-blocks {blocks}"
                yield given._replace(words=words, schedule=replace(schedule, resource_blocks=blocks))
        return
    for number_format in RAW if source.raw else ():
        for antennas in ANTENNAS:
            other = joined([raw_samples(path, number_format, antennas) for path in source.paths])
            wrong = []
            if number_format != source.raw:
                wrong.append(f"the number format seems to be {number_format}: give --format {number_format}")
            if other.antennas != source.antennas:
                wrong.append(f"the number of antennas seems to be {other.antennas}: give --antennas {other.antennas}")
            first = start * other.length // max(source.length, 1)
            last = min(other.length, first + min(samples.shape[-1], 4 * samples.numel() // other.antennas))
            yield given._replace(words=", and ".join(wrong), samples=other.read(first, last))
    for size in SIZES:
        rate = size * sampling.spacing
        words = f"the sample rate seems to be {rate:g} Hz: give --sample-rate {rate / 1e6:g}e6"
        yield given._replace(words=words, sampling=Sampling(rate, sampling.spacing))
    for spacing in SPACINGS:
        with suppress(ValueError):  # The rate may not suit this spacing.
            words = f"the spacing seems to be {spacing:g} Hz: give --spacing {spacing / 1e3:g}e3"
            yield Reading(words, samples, Sampling(sampling.rate, spacing), replace(schedule, spacing=spacing))


def _other_identities(given: Reading) -> Iterator[Reading]:
    """The first users' pilots with each other identity that could be theirs."""
    schedule = given.schedule
    kind = "dmrs" if schedule.dmrs else "srs"
    settings = getattr(schedule, kind)[0]
    if kind == "dmrs" and not settings.get("transform_precoding"):
        changes = [dict(zip(("n_id", "n_scid"), _best_scrambling(given), strict=True))]
    else:
        changes = [{"n_id": group} for group in range(GROUPS)]  # With no hopping, only the sequence's group shows.
    for change in changes:
        alone = Schedule(schedule.resource_blocks, schedule.spacing, **{kind: settings | change})
        words = " ".join(f"{name}={value}" for name, value in change.items())
        if "n_scid" not in change:
            words += f" (modulo {GROUPS})"
        yield given._replace(words=f"the pilots' identity seems to be another: give --{kind} {words}", schedule=alone)


def _best_scrambling(given: Reading) -> list[int]:
    """The ``n_id`` and ``n_scid`` whose DMRS fits the first two slots best, at any number of those slots."""
    _, samples, sampling, schedule = given
    settings, beams = schedule.dmrs[0], strongest_beams(samples)
    pilots, groups = replace(schedule, dmrs=settings, srs=())(range(schedule.cycle)), settings.get("config_type", 1) + 1
    counts, signal = symbol_spectra(beams, sampling, find_prefixes(beams, sampling), pilots.shape[-1])
    loudest = int(squared(signal).sum((1, 2)).argmax())
    near = slice(max(loudest - SYMBOLS, 0), loudest + SYMBOLS)
    products = by_group(lag_products(signal[near], 2 * groups) * pilots.any((0, 1, 2)), groups).sum(-2)
    first = BLOCK * settings.get("first_resource_block", 0) // groups
    candidates = candidate_list(np.arange(CELL_IDENTITIES))
    sums = products.new_zeros(len(candidates), SYMBOLS * len(pilots))
    for symbol in pilots.any((1, 3)).flatten().nonzero().flatten().tolist():
        seeds = dmrs_seeds(symbol % (SYMBOLS * slots_per_frame(schedule.spacing)), *candidates.T)
        sequence = torch.from_numpy(gold_symbols(seeds, first + products.shape[-1] + 2))[:, first:]
        alignment = torch.from_numpy((symbol - counts[near]) % sums.shape[-1])
        sums.index_add_(1, alignment, (sequence[:, :-2] * sequence[:, 2:].conj()) @ products.mT)
    return candidates[sums.abs().amax(-1).argmax()].tolist()
