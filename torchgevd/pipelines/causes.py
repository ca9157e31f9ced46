"""Why the pilots are not found in a recording: each setting that is often wrong is tried in another way."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..io.resampling import resampled
from ..io.samples import RAW, raw_samples
from ..io.streams import Samples, joined
from ..linalg.basics import squared
from ..nr.despreading import lag_products
from ..nr.identities import by_group, candidate_list
from ..nr.modulation import FFT_STEP, Sampling, real_number
from ..nr.schedule import Schedule
from ..nr.synchronization import TIE, find_prefixes, strongest_beams, symbol_spectra, timing_in, with_levelled
from ..signals.dmrs import CELL_IDENTITIES, dmrs_seeds
from ..signals.numerology import BLOCK, SPACINGS, SYMBOLS, slots_per_frame
from ..signals.sequences import GROUPS, gold_symbols

ANTENNAS = (1, 2, 3, 4, 6, 8, 12, 16, 32, 64)
SIZES = tuple(FFT_STEP * n for n in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64))  # Radios use these FFTs.
SAME_RATE = 1e-8  # Radios report their rates with rounding errors. No clock is as good as this.
MAX_SHIFT = 3  # A recording's frequency may be off by this many whole spacings.


class Recording(NamedTuple):
    """The samples as the files hold them, and the rate that they are said to have."""

    source: Samples
    rate: float

    def on_grid(self, spacing: float) -> tuple[Samples, Sampling]:
        """The samples at the next rate at which every prefix has whole samples, and that rate's `Sampling`."""
        if not real_number("sample_rate", self.rate) >= BLOCK * spacing:
            raise ValueError(
                f"sample_rate is {self.rate:g} Hz, which holds no resource block. Give it in Hz, as in 30.72e6."
            )
        step = FFT_STEP * spacing
        sampling = Sampling(step * math.ceil(self.rate / step * (1 - SAME_RATE)), spacing)
        if math.isclose(sampling.rate, self.rate, rel_tol=SAME_RATE):
            return self.source, sampling
        return resampled(self.source, sampling.rate / self.rate), sampling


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
        tries = with_levelled(self.samples, self.sampling) if self.usable() else ()
        return any(find_prefixes(strongest_beams(x), self.sampling).score > 1 for x in tries)

    def score(self) -> float:
        """The score of `synchronize`."""
        pilots = self.schedule(range(self.schedule.cycle))
        return timing_in(self.samples, self.sampling, pilots, MAX_SHIFT).score


def likely_causes(file: Recording, start: int, given: Reading, least: float = 1.0) -> list[str]:
    """The changes with which the pilots score above ``least``, in the stretch that begins at the sample ``start``."""
    scored = [(x.score(), x.words) for x in _other_readings(file, start, given) if x.has_prefixes()]
    best = max((score for score, _ in scored), default=0)
    return [words for score, words in scored if score > max(least, TIE * best)]


def _other_readings(file: Recording, start: int, given: Reading) -> Iterator[Reading]:
    """Other pilots and grids if the samples show OFDM symbols; else other number formats, rates and spacings."""
    _, samples, sampling, schedule = given
    if given.has_prefixes():
        swapped = "I and Q seem swapped, or the spectrum mirrored: give --swap-iq, or leave it out if it is given"
        yield given._replace(words=swapped, samples=samples.conj().resolve_conj())
        yield from _other_identities(given)
        yield from _other_positions(given)
        for blocks in range(max(1, schedule.resource_blocks - 4), schedule.resource_blocks + 5):
            with suppress(ValueError):  # An allocation may not fit in a narrower grid.
                words = f"the grid seems to have {blocks} resource blocks: give --resource-blocks {blocks}"
                yield given._replace(words=words, schedule=replace(schedule, resource_blocks=blocks))
        return
    source, scale = file.source, file.rate / sampling.rate
    for number_format in RAW if source.raw else ():
        for antennas in ANTENNAS:
            other = joined([raw_samples(path, number_format, antennas) for path in source.paths])
            wrong = []
            if number_format != source.raw:
                wrong.append(f"the number format seems to be {number_format}: give --format {number_format}")
            if other.antennas != source.antennas:
                wrong.append(f"the number of antennas seems to be {other.antennas}: give --antennas {other.antennas}")
            other = Recording(other, file.rate).on_grid(sampling.spacing)[0]
            first = round(start * scale * other.length / max(source.length, 1))
            last = min(other.length, first + min(samples.shape[-1], 4 * samples.numel() // other.antennas))
            yield given._replace(words=", and ".join(wrong), samples=other.read(first, last))
    stored = source.read(round(start * scale), round((start + samples.shape[-1]) * scale))
    for size in SIZES:
        rate = size * sampling.spacing
        words = f"the sample rate seems to be {rate:g} Hz: give --sample-rate {rate / 1e6:g}e6"
        yield given._replace(words=words, samples=stored, sampling=Sampling(rate, sampling.spacing))
    for spacing in SPACINGS:
        with suppress(ValueError):  # The rate may not suit this spacing.
            words = f"the spacing seems to be {spacing:g} Hz: give --spacing {spacing / 1e3:g}e3"
            words += f", unless the sample rate is {file.rate * sampling.spacing / spacing:g} Hz"
            other, grid = file.on_grid(spacing)
            first, last = (round(x * grid.rate / sampling.rate) for x in (start, start + samples.shape[-1]))
            yield Reading(words, other.read(first, last), grid, replace(schedule, spacing=spacing))


def _other_positions(given: Reading) -> Iterator[Reading]:
    """The first users' DMRS with each setting that moves its first symbol or its subcarriers set the other way."""
    for settings in given.schedule.dmrs[:1]:
        for name, (usual, rare) in (("type_a_position", (2, 3)), ("mapping_type", "AB"), ("config_type", (1, 2))):
            value = rare if settings.get(name, usual) == usual else usual
            with suppress(ValueError):  # The standard does not have every combination.
                other = replace(given.schedule, dmrs=settings | {name: value}, srs=())
                yield given._replace(
                    words=f"the DMRS seems to lie elsewhere: give --dmrs {name}={value}", schedule=other
                )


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
