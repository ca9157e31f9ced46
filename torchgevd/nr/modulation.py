"""Between samples and the resource grid, after 3GPP TS 38.211, clauses 5.3.1 and 5.4."""

import math
from itertools import groupby
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import as_tensor, complex_dtype, whole
from ..core.memory import check_memory
from ..linalg.parts import CACHE, part_size
from ..signals.numerology import BLOCK, SYMBOLS, slots_per_subframe

FFT_STEP = 128  # A prefix is 9/128 of a symbol, so it has whole samples only if the FFT's size is a multiple of this.
SETBACK = 0.25  # By default the window begins this share of the prefix early.


def real_number(name: str, value: Any) -> float:
    """``value`` as a ``float``, after checking that it is one finite number."""
    if not (isinstance(value, Real) or getattr(value, "ndim", None) == 0) or not math.isfinite(value):
        raise ValueError(f"{name} is {value!r}; it needs a finite number.")
    return float(value)


class Sampling:
    """Where the symbols of a numerology lie at a sample rate. Symbols and samples count from a subframe's start.

    Attributes:
        size, prefix: the samples in a symbol's FFT, and in its usual cyclic prefix.
        half: the symbols in half a millisecond, the first of which has a longer prefix.
    """

    def __init__(self, sample_rate: float, spacing: float) -> None:
        self.rate, self.half = real_number("sample_rate", sample_rate), SYMBOLS * slots_per_subframe(spacing) // 2
        self.spacing, steps = float(spacing), self.rate / float(spacing) / FFT_STEP
        if steps < 1 / 2 or not math.isclose(steps, round(steps)):
            step = FFT_STEP * self.spacing
            raise ValueError(
                f"sample_rate is {self.rate:g} Hz; at a spacing of {self.spacing:g} Hz it needs a multiple of "
                f"{step:g}, such as {step * max(math.ceil(steps), 1):g}. Resample other rates first."
            )
        self.size, self.prefix = FFT_STEP * round(steps), 9 * round(steps)
        self._longer = round(steps) * slots_per_subframe(spacing)

    def start(self, symbol: Any) -> Any:
        """The first sample of a symbol's prefix."""
        return symbol * (self.size + self.prefix) - self._longer * (-symbol // self.half)

    def body(self, symbol: Any) -> Any:
        """The first sample after a symbol's prefix."""
        return self.start(symbol + 1) - self.size

    def span(self, first_slot: int, slots: Any) -> Any:
        """The samples in this many slots. At 60 kHz and above, slots differ in length."""
        return self.start(SYMBOLS * (first_slot + slots)) - self.start(SYMBOLS * first_slot)

    def whole_slots(self, first_slot: int, samples: int) -> int:
        """The number of slots that end within this many samples."""
        slots = samples * self.half // (SYMBOLS * self.start(self.half)) + 1
        while slots > 0 and self.span(first_slot, slots) > samples:
            slots -= 1
        return max(slots, 0)

    def carrier_phase(self, symbols: np.ndarray, carrier_frequency: float) -> np.ndarray:
        """``exp(-j2π f₀ t)``, where ``t`` is the end of each symbol's prefix within its subframe."""
        turns = real_number("carrier_frequency", carrier_frequency) * self.body(symbols % (2 * self.half)) / self.rate
        return np.exp(-2j * np.pi * (turns % 1))

    def check_width(self, subcarriers: int) -> None:
        """Raise unless this many subcarriers fit in the FFT."""
        if subcarriers > self.size:
            raise ValueError(
                f"The grid has {subcarriers} subcarriers, but a sample rate of {self.rate:g} Hz holds only {self.size} "
                f"at a spacing of {self.spacing:g} Hz. Check the rate, the spacing and the number of resource blocks."
            )


def checked_samples(samples: Any) -> Tensor:
    """``samples`` as a complex tensor ``(..., N, samples)``."""
    samples = as_tensor("samples", samples)
    if samples.ndim < 2 or not samples.is_complex() or 0 in samples.shape:
        raise ValueError(
            f"samples has shape {tuple(samples.shape)} and type {samples.dtype}; it needs complex numbers with the "
            "axes (..., N, samples). For one antenna, pass samples[None]."
        )
    return samples.to(complex_dtype(samples.dtype))


def spectra(
    samples: Tensor, sampling: Sampling, bodies: np.ndarray, width: int, early: int, offset: float, phase: Any = 1
) -> Tensor:
    """The ``width`` central subcarriers ``(..., symbols, width)`` of the symbols whose bodies begin at ``bodies``.

    The windows begin ``early`` samples before that. The frequency ``offset``, in Hz, is taken out with a phase of zero
    at the first sample, and each symbol is multiplied by its ``phase``.
    """
    size, first, turns = sampling.size, bodies - early, offset / sampling.rate
    # Between two long prefixes the windows are evenly spaced, so each such run is one view of the samples.
    # The runs also end with each part of the symbols, which is small enough to stay in the cache.
    step, count = size + sampling.prefix, part_size(samples[..., :size].numel(), samples.device, CACHE)
    begins = np.flatnonzero((np.diff(first, prepend=0) != step) | (np.arange(len(first)) % count == 0))
    edges = np.stack([first[begins], first[np.append(begins[1:], 0) - 1] + size], -1).flatten()
    runs = samples.split(np.diff(edges, prepend=0, append=samples.shape[-1]).tolist(), -1)[1::2]
    # One ramp takes out the offset and moves the lowest subcarrier to the FFT's first bin.
    ramp, by_symbol, by_bin = (
        torch.from_numpy(x).to(samples.device, samples.dtype)
        for x in (
            np.exp(2j * np.pi * (width // 2 / size - turns) * np.arange(size)),
            phase * np.exp(-2j * np.pi * (turns * first % 1)),
            np.exp(2j * np.pi * early / size * (np.arange(width) - width // 2)),
        )
    )
    # Writing each part in its place saves a copy, but would cost a copy for each part in the backward pass.
    grid, parts = None if samples.requires_grad else samples.new_empty(*samples.shape[:-1], len(first), width), []
    for n, group in groupby(zip(runs, (begins // count).tolist(), strict=True), itemgetter(1)):
        windows, place = [run.unfold(-1, size, step) for run, _ in group], slice(n * count, (n + 1) * count)
        part = torch.fft.fft(torch.cat(windows, -2).mul_(ramp) if len(windows) > 1 else windows[0] * ramp)
        out = None if grid is None else grid[..., place, :]
        parts.append(torch.mul(part[..., :width], by_symbol[place, None] * by_bin, out=out))
    return torch.cat(parts, -2) if grid is None else grid


def demodulate(
    samples: Any,
    sample_rate: float,
    spacing: float,
    resource_blocks: int,
    *,
    carrier_frequency: float = 0,
    first_slot: int = 0,
    frequency_offset: float = 0,
    setback: float = SETBACK,
) -> Tensor:
    """The resource grid ``(..., T, N, 14, F)`` of ``samples`` ``(..., N, samples)`` that begin with a slot.

    Each symbol is the FFT of its samples with no scaling, as in MATLAB, times ``exp(j2π f₀ t)``, where ``t`` is the
    end of its prefix within the subframe. Subcarrier ``F / 2`` lies at DC. Samples after the last whole slot are left
    out. The result is differentiable.

    Args:
        sample_rate: in Hz: a multiple of 128 times the spacing.
        spacing: of the subcarriers, in Hz: 15, 30, 60 or 120 kHz, with the normal cyclic prefix.
        resource_blocks: the width of the grid, with 12 subcarriers each.
        carrier_frequency: ``f₀`` in Hz, whose phase the sender took out of each symbol; 0 if it took none.
        first_slot: the number of the first slot, which sets the long prefixes and the phases.
        frequency_offset: in Hz, to be taken out of the samples, as `synchronize` finds it.
        setback: the window begins this share of the prefix early, so that paths may come that much before the
            slot's start. The rest of the prefix is for late paths. The phase that this adds is taken out.

    Reference:
        3GPP TS 38.211, clauses 5.3.1 and 5.4.

    Example:
        >>> samples = tg.nr.modulate(slots.grid.received, 3.84e6, 30e3, carrier_frequency=3.5e9)
        >>> grid = tg.nr.demodulate(samples, 3.84e6, 30e3, 6, carrier_frequency=3.5e9)
        >>> torch.allclose(grid, slots.grid.received, atol=1e-4)
        True
    """
    samples, sampling = checked_samples(samples), Sampling(sample_rate, spacing)
    width, first_slot = BLOCK * whole("resource_blocks", resource_blocks, 1), whole("first_slot", first_slot, 0)
    sampling.check_width(width)
    if not 0 <= real_number("setback", setback) <= 1:
        raise ValueError(f"setback is {setback!r}; it needs a share of the prefix, from 0 to 1.")
    slots = sampling.whole_slots(first_slot, samples.shape[-1])
    if not slots:
        raise ValueError(
            f"samples has shape {tuple(samples.shape)}, and one slot takes {sampling.span(first_slot, 1)} samples on "
            "the last axis. The recording is cut within its first slot, or the rate or the order of the axes is wrong."
        )
    symbols = SYMBOLS * first_slot + np.arange(SYMBOLS * slots)
    bodies, offset = (
        sampling.body(symbols) - sampling.start(symbols[0]),
        real_number("frequency_offset", frequency_offset),
    )
    phase = sampling.carrier_phase(symbols, carrier_frequency).conj()
    grid = spectra(samples, sampling, bodies, width, round(setback * sampling.prefix), offset, phase)
    return grid.unflatten(-2, (slots, SYMBOLS)).transpose(-4, -3)


def modulate(
    grid: Any,
    sample_rate: float,
    spacing: float,
    resource_blocks: int | None = None,
    *,
    carrier_frequency: float = 0,
    first_slot: int = 0,
) -> Tensor:
    """The samples ``(..., N, samples)`` of a resource ``grid`` ``(..., T, N, 14, F)``: the inverse of `demodulate`.

    The arguments are those of `demodulate`, and ``resource_blocks`` may be left out. The symbols are not windowed.

    Example:
        >>> tg.nr.modulate(tg.nr.dmrs([0, 1], 6, range(2)), 3.84e6, 30e3).shape
        torch.Size([2, 3840])
    """
    grid, sampling = as_tensor("grid", grid), Sampling(sample_rate, spacing)
    if grid.ndim < 4 or 0 in grid.shape or grid.shape[-2] != SYMBOLS or grid.shape[-1] % BLOCK:
        raise ValueError(
            f"grid has shape {tuple(grid.shape)}; it needs (..., T, N, {SYMBOLS}, F), with whole resource blocks in F."
        )
    width = grid.shape[-1]
    if resource_blocks is not None and BLOCK * whole("resource_blocks", resource_blocks, 1) != width:
        raise ValueError(f"resource_blocks is {resource_blocks}, but grid has {width} subcarriers; leave it out.")
    sampling.check_width(width)
    check_memory(grid[..., 0].numel() * sampling.size, symbols=grid[..., 0].numel(), fft_size=sampling.size)
    symbols = SYMBOLS * whole("first_slot", first_slot, 0) + np.arange(SYMBOLS * grid.shape[-4])
    phase = torch.from_numpy(sampling.carrier_phase(symbols, carrier_frequency))
    grid = grid.transpose(-4, -3).flatten(-3, -2) * phase.to(grid.device, complex_dtype(grid.dtype))[:, None]
    bodies = torch.fft.ifft(torch.nn.functional.pad(grid, (0, sampling.size - width)).roll(-width // 2, -1)).unbind(-2)
    prefixes = (sampling.body(symbols) - sampling.start(symbols)).tolist()
    return torch.cat([x for body, n in zip(bodies, prefixes, strict=True) for x in (body[..., -n:], body)], -1)
