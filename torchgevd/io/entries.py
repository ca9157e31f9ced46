"""One array of a file, known from its header and read on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

Index = tuple[slice, ...]


class FileError(ValueError):
    """A file cannot be read as it is."""


@dataclass
class Entry:
    """One array. ``name`` is its path in the file, and ``shape`` is that in the program that saved it."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype | None  # This is None for anything but numbers.
    read: Callable[[Index], np.ndarray]
    cells: bool = False  # This tells whether the first axis is that of a MATLAB cell or struct array.

    def __str__(self) -> str:
        return f"{self.name} {self.shape}" if self.dtype is not None else f"{self.name} (not numbers)"


def numeric(dtype: np.dtype) -> np.dtype | None:
    """``dtype`` if it is a number or a pair of them."""
    parts = [dtype[name] for name in dtype.names] if dtype.names and len(dtype.names) == 2 else [dtype]
    return dtype if all(part.kind in "biufc" for part in parts) else None


def in_one_piece(name: str, shape: tuple[int, ...], dtype: np.dtype | None, load: Callable[[], Any]) -> Entry:
    """An entry that is loaded in one piece when first read."""
    once = cache(load)
    return Entry(name, tuple(shape), dtype, lambda index: once()[index])


def stacked(name: str, parts: Sequence[Entry]) -> Entry:
    """The ``parts`` of a cell or struct array along a new first axis, if they are numbers of one shape."""
    if len({part.shape for part in parts}) != 1 or any(part.dtype is None for part in parts):
        return in_one_piece(name, (), None, lambda: None)

    def load(part: Entry) -> np.ndarray:
        array = part.read((slice(None),) * len(part.shape))
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    # MATLAB stores a cell without its imaginary part if that is zero, so the cells' types may differ.
    dtype = np.result_type(
        *(np.result_type(x[0], np.complex64) if x.names else x for part in parts if (x := part.dtype) is not None)
    )
    entry = in_one_piece(name, (len(parts), *parts[0].shape), dtype, lambda: np.stack([load(part) for part in parts]))
    return replace(entry, cells=True)
