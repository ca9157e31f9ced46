"""A stream of samples at another rate."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .streams import Samples, merged

PIECE = 2**13  # This many samples of the file are interpolated at a time, margins included.
MARGIN = 512  # This many samples are dropped at each end of a piece. The outer half of them fades in or out.
# The spectrum fades out over this share of the rate, at its two edges together, so a signal may fill the rest. With a
# sharp edge, a loud burst or a gap would ring through its whole piece.
EDGES = 0.02
KEPT = 4  # Reading goes back a little at times, so the last pieces are kept.


def resampled(source: Samples, ratio: float) -> Samples:
    """``source`` at ``ratio`` times its rate, for any real ``ratio`` from about 1 up. Both begin at the same time.

    Each piece's Fourier series ``x(t) = Σₖ X[k] exp(j2π k t / n) / n`` is evaluated at the new times, by the chirp
    z-transform. Unlike a polyphase filter that needs no small fraction, whose rounding would act as a clock's drift.

    Reference:
        Rabiner, Schafer and Rader, "The chirp z-transform algorithm", 1969.
    """
    from scipy import fft, signal  # The second takes long to import, and few calls need it.

    count = math.floor((PIECE - 2 * MARGIN - 1) * ratio)
    series = signal.CZT(PIECE, count, np.exp(2j * np.pi / (ratio * PIECE)))
    fade = signal.windows.tukey(PIECE, MARGIN / PIECE)
    bins, band = np.arange(PIECE) - PIECE // 2, signal.windows.tukey(PIECE, EDGES, sym=False)
    lowest = np.exp(-1j * np.pi * np.arange(count) / ratio) / PIECE  # The transform counts from the lowest bin.

    @lru_cache(KEPT)
    def piece(number: int) -> np.ndarray:
        first, fraction = divmod(number * count / ratio, 1)
        start = int(first) - MARGIN
        spectrum = fft.fftshift(fft.fft(source.read(start, start + PIECE).numpy() * fade), -1)
        spectrum *= band * np.exp(2j * np.pi * bins * (MARGIN + fraction) / PIECE)
        return (series(spectrum) * lowest).astype(np.complex64)

    def load(start: int, stop: int) -> np.ndarray:
        numbers = range(start // count, (stop - 1) // count + 1)
        return np.concatenate([piece(n)[:, max(start - n * count, 0) : stop - n * count] for n in numbers], -1)

    length = round(source.length * ratio)
    holes = merged(((math.floor(start * ratio), math.ceil(stop * ratio)) for start, stop in source.holes), length)
    return replace(source, length=length, load=load, holes=holes, sample_rate=None, origin=None)
