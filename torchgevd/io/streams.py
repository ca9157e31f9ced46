"""A radio's samples as a stream that is read on demand, whatever file holds it."""

import cmath
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

Span = tuple[int, int]  # The first sample, and the one after the last.


@dataclass
class Samples:
    """The samples of ``antennas`` antennas, ``length`` each, which are read on demand.

    Attributes:
        description: how they are read, in words.
        paths: every file that they come from.
        raw: the number format, if the files do not say it themselves.
        sample_rate, carrier_frequency, spacing: in Hz, if the files say them.
        origin: the radio's own count at the first sample, if the files say it.
        holes: the samples that the files say were lost, in rising order. They are read as zeros.
        format: the `Container.format`, if the samples are an array.
        separate: whether the antennas lie in several files, each of which may lose samples of its own.
        identity: of a SigMF recording, which is the same under all its names.
    """

    antennas: int
    length: int
    load: Callable[[int, int], Any]
    description: str
    paths: tuple[Path, ...] = ()
    raw: str | None = None
    sample_rate: float | None = None
    carrier_frequency: float | None = None
    spacing: float | None = None
    origin: int | None = None
    holes: tuple[Span, ...] = ()
    format: str | None = None
    separate: bool = False
    identity: str | None = None

    def read(self, start: int, stop: int) -> Tensor:
        """The samples ``(N, stop - start)`` in complex64, with zeros before the first and after the last."""
        first, last = max(start, 0), min(stop, self.length)
        samples = np.zeros((self.antennas, stop - start), dtype=np.complex64)
        if first < last:
            with np.errstate(all="ignore"):  # Bytes read in a wrong format may be any number, or none.
                samples[:, first - start : last - start] = self.load(first, last)
        return torch.from_numpy(samples)

    def glance(self, start: int, stop: int) -> Tensor:
        """`read` for a caller that looks at few of the samples: they may stay in the order of the file."""
        if not 0 <= start < stop <= self.length:
            return self.read(start, stop)
        with np.errstate(all="ignore"):
            return torch.from_numpy(np.require(self.load(start, stop), np.complex64, "W"))

    def check_finite(self, total: complex, start: int) -> None:
        """Raise unless the ``total`` of some samples from ``start`` on is a number."""
        if not cmath.isfinite(total):
            raise ValueError(f"{self.paths[0]} holds NaN or infinite values after sample {start}; cut it there.")

    def recorded(self) -> list[Span]:
        """The spans between the holes."""
        edges = [0, *(edge for hole in self.holes for edge in hole), self.length]
        return [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop]

    def __str__(self) -> str:
        return f"{self.antennas} × {self.length} samples ({self.description})"


def interleaved(parts: np.ndarray, antennas: int) -> np.ndarray:
    """The samples ``(N, n)`` of numbers that run I, Q for each antenna in turn. Integers get the range ±1."""
    numbers = parts.astype(np.float32, copy=False)
    if parts.dtype.kind != "f":
        half = 2.0 ** (8 * parts.itemsize - 1)
        numbers = numbers / np.float32(half) - 1 if parts.dtype.kind == "u" else numbers / np.float32(half)
    return numbers.view(np.complex64).reshape(-1, antennas).T


def merged(spans: Iterable[Span], length: int) -> tuple[Span, ...]:
    """The parts of ``spans`` that lie from 0 to ``length``, in order, with those that touch made one."""
    found: list[Span] = []
    for start, stop in sorted((max(start, 0), min(stop, length)) for start, stop in spans):
        if found and start <= found[-1][1]:
            found[-1] = (found[-1][0], max(stop, found[-1][1]))
        elif start < stop:
            found.append((start, stop))
    return tuple(found)


def skipped(parts: Sequence[Samples]) -> list[int]:
    """For each of ``parts``, the samples that it has before the last of them begins."""
    origins = [part.origin for part in parts if part.origin is not None]
    return [0 if part.origin is None else max(origins) - part.origin for part in parts]


def joined(parts: Sequence[Samples]) -> Samples:
    """The antennas of all ``parts`` in step, for as long as all have samples."""
    if len(parts) == 1:
        return parts[0]
    stated: dict[str, Any] = {}
    for name in ("raw", "sample_rate", "carrier_frequency", "spacing"):
        values = {getattr(part, name) for part in parts} - {None}
        if len(values) > 1:
            raise ValueError(f"The files differ in their {name}: {sorted(values)}; they need to be of one recording.")
        stated[name] = next(iter(values), None)
    placed = list(zip(parts, skipped(parts), strict=True))
    length = min(part.length - skip for part, skip in placed)
    if length <= 0 and any(skip for _, skip in placed):
        raise ValueError(
            f"The files begin at the global indices {[part.origin for part in parts]} and share no sample; they need "
            "to be the antennas of one recording."
        )
    return Samples(
        sum(part.antennas for part in parts),
        length,
        lambda start, stop: np.concatenate([part.load(start + skip, stop + skip) for part, skip in placed]),
        "; ".join(dict.fromkeys(part.description for part in parts)),
        tuple(dict.fromkeys(path for part in parts for path in part.paths)),
        holes=merged(((a - skip, b - skip) for part, skip in placed for a, b in part.holes), length),
        format=parts[0].format,
        separate=True,
        **stated,
    )
