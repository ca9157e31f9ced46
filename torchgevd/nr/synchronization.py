"""Finding the slots in a recording that starts anywhere: symbols from the prefixes, and slots from the pilots."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import as_tensor, whole
from ..core.notices import SURPRISE
from ..linalg.basics import ratio, reciprocal, squared
from ..linalg.checks import finite
from ..signals.numerology import BLOCK, SYMBOLS
from .despreading import lag_products
from .modulation import Sampling, checked_samples, spectra

BEAMS = 4  # The search listens on this many of the strongest beams.
LAGS = 6  # The pilots are compared with themselves at this many distances in frequency, ...
REACH = 48  # ... up to this many subcarriers, after which twelve shifts of an SRS on comb 4 repeat.
CANCELLED = 0.5  # Products of unit size have cancelled if their magnitudes sum to less than this in a symbol.
LOUD, QUIET = 5, 0.1  # A part of the samples with this many times the power at this quantile may be another's.
TIE = 0.9  # Of the offsets that score within this share of the best, the smallest is taken.


@dataclass(frozen=True)
class Timing:
    """What `synchronize` returns.

    Attributes:
        start: the sample at which the first whole slot begins. It may be a little below 0, within the prefix.
        slot: that slot's place in ``pilots``, which is its number.
        frequency_offset: in Hz.
        offset_error: the standard error of that offset, in Hz.
        score: of the pilots' match, over its threshold.
        coherence: of that match, from 0 for noise to 1 for a clean signal on a flat channel.

    Example:
        >>> frame = tg.nr.dmrs(0, 6, range(20))
        >>> tg.nr.synchronize(tg.nr.modulate(frame[3:5], 3.84e6, 30e3), 3.84e6, 30e3, frame).slot
        3
    """

    start: int
    slot: int
    frequency_offset: float
    offset_error: float
    score: float
    coherence: float


class Prefixes(NamedTuple):
    """The sample at which half a millisecond seems to begin, the offset within half a spacing, and their evidence."""

    start: int
    offset: float
    offset_error: float
    score: float


def strongest_beams(samples: Tensor) -> Tensor:
    """``samples`` ``(N, n)`` on their strongest beams, with no DC and a peak of 1."""
    samples = samples - samples.mean(-1, keepdim=True)
    samples = samples / (float(torch.view_as_real(samples).abs().max()) or 1.0)
    beams = torch.linalg.eigh((samples @ samples.mH).to(torch.complex128))[1][:, -BEAMS:]
    return beams.mH.to(samples.dtype) @ samples


def find_prefixes(samples: Tensor, sampling: Sampling) -> Prefixes:
    """Where ``Σ r[n]* r[n + size]`` over the prefixes of all symbols peaks. Its phase gives the frequency offset.

    The score is the peak over its threshold, and above 1 shows OFDM symbols of this size.

    Reference:
        van de Beek, Sandell and Börjesson, "ML estimation of time and frequency offset in OFDM systems", 1997.
    """
    size, period, pad = sampling.size, sampling.start(sampling.half), torch.nn.functional.pad
    products = torch.linalg.vecdot(samples[:, :-size], samples[:, size:], dim=0).to(torch.complex128)
    total = pad(products, (1, -len(products) % period + period + sampling.prefix)).cumsum(0)
    sums = (total[sampling.prefix :] - total[: -sampling.prefix])[:-1].unflatten(0, (-1, period))
    folded, places = sums.sum(0), (sampling.body(np.arange(sampling.half)) - sampling.prefix).tolist()
    match = torch.stack([folded.roll(-place) for place in places]).sum(0)
    # A tone correlates everywhere alike, and only the prefixes stand out from that.
    peaks = squared(match - match.mean())
    start = int(peaks.argmax())
    terms = torch.stack([sums[:, (start + place) % period] for place in places]) * match[start].sgn().conj()
    error = float(terms.imag.square().sum().sqrt() * reciprocal(terms.real.sum())) * sampling.spacing / (2 * math.pi)
    # Most starts lie far from any prefix, so their median gives the level of an exponential law.
    score = peaks[start] * reciprocal(peaks.median() / math.log(2) * SURPRISE)
    return Prefixes(start, float(match[start].angle()) * sampling.spacing / (2 * math.pi), error, float(score.sqrt()))


def symbol_spectra(samples: Tensor, sampling: Sampling, prefixes: Prefixes, width: int) -> tuple[np.ndarray, Tensor]:
    """The whole symbols in ``samples``: their count from ``prefixes.start``, and their subcarriers ``(J, F, N)``."""
    symbols = np.arange(-sampling.half, samples.shape[-1] // sampling.size)
    bodies, early = prefixes.start + sampling.body(symbols), sampling.prefix // 2
    inside = (bodies >= early) & (bodies - early + sampling.size <= samples.shape[-1])
    return symbols[inside], spectra(samples, sampling, bodies[inside], width, early, prefixes.offset).permute(1, 2, 0)


class Templates:
    """The lag products that ``pilots`` ``(P, K, 14, F)`` leave in a signal, whatever the channels are.

    Attributes:
        symbols: the ``U`` symbols that hold pilots, counted from the first slot's start.
        lags: in subcarriers: the shortest at which the users' products do not cancel.
        products: ``(lags, U, F)``, summed over the users and tapered over the lags.
    """

    def __init__(self, pilots: Tensor) -> None:
        pilots = pilots.permute(0, 2, 3, 1).flatten(0, 1)
        self.symbols = (pilots != 0).any((1, 2)).nonzero().flatten().cpu().numpy()
        pilots = pilots[self.symbols].sgn()
        found: dict[int, Tensor] = {}
        for lag in range(1, REACH + 1):
            if len(found) == LAGS:
                break
            products = lag_products(pilots, lag)
            if products.abs().sum() > CANCELLED * len(pilots):
                found[lag] = products * (1 - len(found) / LAGS)
        if not found:
            raise ValueError("pilots is all zero, or too sparse to synchronise on; it needs a DMRS or an SRS.")
        self.lags, self.products = list(found), torch.stack(list(found.values()))

    def of(self, spectra: Tensor) -> Tensor:
        """The lag products ``(lags, ..., F)`` of ``spectra`` ``(..., F, N)``."""
        return torch.stack([lag_products(spectra, lag) for lag in self.lags])

    def by_delay(self, sums: Tensor, sampling: Sampling) -> tuple[Tensor, Tensor]:
        """The match ``(..., D)`` of ``sums`` ``(lags, ...)`` at each delay within a prefix, and those in samples."""
        delays = torch.arange(-sampling.prefix, sampling.prefix + 1, device=sums.device)
        turns = torch.tensor(self.lags, device=sums.device)[:, None] * delays / sampling.size
        match = (sums.movedim(0, -1) @ torch.exp(2j * torch.pi * turns).to(sums.dtype)).real
        return match, delays


def best_delay(match: Tensor, delays: Tensor) -> int:
    """The peak of ``match`` ``(D,)`` nearest to zero, of those that tie. The shifts of an SRS repeat over delay."""
    padded = torch.nn.functional.pad(match, (1, 1), value=-math.inf)
    peaks = (match >= padded[:-2]) & (match >= padded[2:]) & (match >= torch.minimum(match.max(), TIE * match.max()))
    return int(delays[peaks][delays[peaks].abs().argmin()])


def best_timing(samples: Tensor, sampling: Sampling, pilots: Tensor, max_shift: int) -> Timing:
    """The best guess of `synchronize`, however poor."""
    samples, templates, cycle = strongest_beams(samples), Templates(pilots), SYMBOLS * len(pilots)
    prefixes, width = find_prefixes(samples, sampling), pilots.shape[-1]
    symbols, signal = symbol_spectra(samples, sampling, prefixes, width + 2 * max_shift)
    products = templates.of(signal)
    # An alignment is the number, within the cycle of pilots, of the symbol that begins at `prefixes.start`.
    alignment = torch.from_numpy((templates.symbols - symbols[:, None]).flatten() % cycle).to(samples.device)

    def aligned(signal: Tensor, template: Tensor) -> Tensor:
        pairs = (signal @ template.mH).flatten(1)
        return pairs.new_zeros(len(pairs), cycle).index_add_(1, alignment, pairs)

    shifts = sorted(range(-max_shift, max_shift + 1), key=lambda shift: abs(prefixes.offset + shift * sampling.spacing))
    guesses = []
    for shift in shifts:
        part = products[..., max_shift + shift : max_shift + shift + width]
        match, delays = templates.by_delay(aligned(part, templates.products), sampling)
        # With no pilots there, the match is a sum of terms with random phases, and so has this spread.
        spread = (aligned(squared(part), squared(templates.products)).sum(0) / 2).sqrt()
        # Symbols that are all but empty, as in a recording with no noise, would otherwise match by their leakage.
        score = match.amax(-1) * reciprocal(
            spread.clamp(min=float(spread.max()) * torch.finfo(spread.dtype).eps ** 0.5)
        )
        # Where the pilots repeat from slot to slot, the long prefixes decide.
        ties = (score >= score.max() * (1 - 1e-4)).nonzero().flatten().tolist() or [int(score.argmax())]
        best = min(ties, key=lambda number: number % sampling.half)
        most = aligned(part.abs(), templates.products.abs())[:, best].sum()
        guesses.append((float(score[best]), shift, best, best_delay(match[best], delays), match[best].max() / most))
    highest = max(guess[0] for guess in guesses)
    evidence, shift, number, delay, coherence = next(x for x in guesses if x[0] >= min(highest, TIE * highest))

    # The prefixes may have put the long one on another symbol, so the symbols with pilots fix the start on average.
    used = symbols[np.isin((symbols + number) % cycle, templates.symbols)]
    used = used if len(used) else symbols
    origin = round(np.mean(prefixes.start + delay + sampling.body(used) - sampling.body(used + number)))
    slot = number // SYMBOLS - sampling.half
    while origin + sampling.start(SYMBOLS * slot) < -sampling.prefix // 2:
        slot += 1
    threshold = math.sqrt(2 * (SURPRISE + math.log(cycle * len(shifts))))
    start, offset = int(origin + sampling.start(SYMBOLS * slot)), prefixes.offset + shift * sampling.spacing
    return Timing(start, slot % len(pilots), offset, prefixes.offset_error, evidence / threshold, float(coherence))


def with_levelled(samples: Tensor, sampling: Sampling) -> list[Tensor]:
    """``samples`` ``(N, n)`` and, if they hold a loud burst, a copy with no part louder than the quiet ones.

    Junk, or the downlink's slots, may drown all else. Sparse pilots are bursts too, so a search has to try both.
    """
    samples = samples - samples.mean(-1, keepdim=True)
    power = squared(samples.to(torch.complex128)).sum(0)
    power = torch.nn.functional.avg_pool1d(power[None], sampling.size // 4, ceil_mode=True)[0]
    quiet = power.kthvalue(math.ceil(QUIET * len(power))).values
    if not power.max() > LOUD * quiet > 0:
        return [samples]
    gain = ratio(quiet, power).clamp(max=1).sqrt().repeat_interleave(sampling.size // 4)
    return [samples, samples * gain[: samples.shape[-1]].to(samples.real.dtype)]


def timing_in(samples: Tensor, sampling: Sampling, pilots: Tensor, max_shift: int) -> Timing:
    """The `best_timing` of ``samples``, which may hold junk, with as many shifts as the FFT has room for."""
    shift = min(max_shift, (sampling.size - pilots.shape[-1]) // 2)
    guesses = [best_timing(x, sampling, pilots, shift) for x in with_levelled(samples.nan_to_num(0, 0, 0), sampling)]
    return max(guesses, key=lambda timing: timing.score)


@torch.no_grad()
def synchronize(samples: Any, sample_rate: float, spacing: float, pilots: Any, *, max_shift: int = 3) -> Timing:
    """The start and the number of the first whole slot in ``samples`` ``(N, samples)``, and the frequency offset.

    The cyclic prefixes give the symbols' timing, and the offset within half a spacing. The pilots then give the
    symbols' numbers, the whole spacings of the offset, and the fine timing, which puts the strongest paths at a
    delay of zero. A few slots are enough, and the cost grows with the samples. Pilots that are not found raise an
    error. Pilots that are the same in every slot, as an SRS without hopping is, tell no number.

    Args:
        sample_rate, spacing: as for `demodulate`.
        pilots: ``(P, K, 14, F)``, of the slots 0 to ``P - 1``, after which they repeat. For a DMRS that is a frame.
        max_shift: offsets of up to this many whole spacings are tried.

    Example:
        >>> frame = tg.nr.dmrs(0, 6, range(20), n_id=7, additional_position=1)
        >>> samples = tg.nr.modulate(frame[4:8], 3.84e6, 30e3)[:, 500:]
        >>> timing = tg.nr.synchronize(samples, 3.84e6, 30e3, frame)
        >>> timing.start, timing.slot
        (1420, 5)
    """
    samples, sampling = finite("samples", checked_samples(samples)), Sampling(sample_rate, spacing)
    pilots = as_tensor("pilots", pilots, samples.device).to(samples.dtype)
    if samples.ndim != 2 or samples.shape[-1] < sampling.start(3):
        raise ValueError(
            f"samples has shape {tuple(samples.shape)}; it needs (N, samples), with no batch and at least the "
            f"{sampling.start(3)} samples of three symbols."
        )
    if pilots.ndim != 4 or pilots.shape[2] != SYMBOLS or pilots.shape[3] % BLOCK or 0 in pilots.shape:
        raise ValueError(f"pilots has shape {tuple(pilots.shape)}; it needs (P, K, {SYMBOLS}, F), as `dmrs` gives.")
    sampling.check_width(pilots.shape[-1])
    timing = timing_in(samples, sampling, pilots, whole("max_shift", max_shift, 0))
    if not timing.score > 1:
        symbols = find_prefixes(strongest_beams(samples), sampling).score > 1
        cause = (
            "They hold OFDM symbols of this size, so check the pilots' identity and settings, and the order of I and Q."
            if symbols
            else "No cyclic prefixes show either, so check the sample rate, the spacing and the order of the axes."
        )
        raise ValueError(f"The pilots are not found in the samples. {cause}")
    return timing
