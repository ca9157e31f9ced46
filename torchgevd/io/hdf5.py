"""The arrays in an HDF5 file, also as MATLAB and Octave lay them out."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .entries import Entry, FileError, Index, in_one_piece, numeric, stacked

# A read may decompress this many times the data that it returns. Beyond that, the whole array is decompressed once,
# to a temporary file.
WASTE = 1.5


class _Dataset:
    """Reads parts of a dataset, without decompressing the same chunk for each of many parts."""

    def __init__(self, dataset: h5py.Dataset, reverse: bool, stack: ExitStack) -> None:
        self.source: Any = dataset
        self.reverse, self.stack = reverse, stack

    def __call__(self, index: Index) -> np.ndarray:
        index = index[::-1] if self.reverse else index
        if isinstance(self.source, h5py.Dataset):
            self._check_filters()
            if self._is_wasteful(index):
                self._unpack()
        array = np.array(self.source[index]) if isinstance(self.source, np.memmap) else np.asarray(self.source[index])
        return array.T if self.reverse else array

    def _filters(self) -> list[tuple[int, int, Any, bytes]]:
        settings = self.source.id.get_create_plist()
        return [settings.get_filter(i) for i in range(settings.get_nfilters())]

    def _check_filters(self) -> None:
        for code, _, _, name in self._filters():
            if not h5py.h5z.filter_avail(code):
                raise FileError(
                    f"{self.source.file.filename}: {self.source.name} is compressed by HDF5 filter {code} "
                    f"({name.decode(errors='replace') or 'unnamed'}), whose plugin is missing. Install hdf5plugin "
                    "and set HDF5_PLUGIN_PATH to its hdf5plugin.PLUGIN_PATH, or save the file with gzip."
                )

    def _is_wasteful(self, index: Index) -> bool:
        if not self._filters() or not self.source.size:
            return False
        spans = [range(size)[part] for size, part in zip(self.source.shape, index, strict=True)]
        touched = [
            min(size, -(-span.stop // chunk) * chunk) - span.start // chunk * chunk
            for span, chunk, size in zip(spans, self.source.chunks, self.source.shape, strict=True)
        ]
        return math.prod(touched) > WASTE * math.prod(map(len, spans))

    def _unpack(self) -> None:
        file = self.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        try:
            # A memory map of a sparse file would crash the process on a full disk, so the space is written first.
            for start in range(0, self.source.nbytes, 2**24):
                file.write(bytes(min(2**24, self.source.nbytes - start)))
            file.flush()
        except OSError as error:
            raise FileError(
                f"{self.source.name} has to be unpacked to {tempfile.gettempdir()}, which failed ({error.strerror}). "
                "Set TMPDIR to a folder with room, or save the file without compression."
            ) from None
        plain = np.memmap(file, self.source.dtype, "r+", shape=self.source.shape)
        for chunk in self.source.iter_chunks():
            plain[chunk] = self.source[chunk]
        self.source = plain


def _entry(name: str, item: h5py.Dataset, stack: ExitStack, reverse: bool) -> Entry:
    if item.shape is None or {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(item.attrs):
        return in_one_piece(name, (0,), np.dtype(float), partial(np.empty, 0))
    if item.dtype.names and set(item.dtype.names) == {"base", "limit", "increment"}:
        base, limit, step = (float(item[()][part]) for part in ("base", "limit", "increment"))
        # Octave keeps a range such as 1:3 as these three numbers. The margin is for the rounding of its last value.
        count = max(0, math.floor((limit - base) / step + 1e-9) + 1) if step else 0
        return in_one_piece(name, (1, count), np.dtype(float), lambda: base + step * np.arange(count)[None])
    if reverse and h5py.check_ref_dtype(item.dtype):
        parts = [item.file[reference] for reference in item[()].flat if reference]
        plain = all(isinstance(x, h5py.Dataset) and not h5py.check_ref_dtype(x.dtype) for x in parts)
        return stacked(name, [_entry(name, part, stack, reverse) for part in parts] if plain else [])
    text = item.attrs.get("MATLAB_class") in (b"char", "char")
    shape = item.shape[::-1] if reverse else item.shape
    return Entry(name, shape, None if text else numeric(item.dtype), _Dataset(item, reverse, stack))


def entries(path: Path, stack: ExitStack, reverse: bool = False, octave: bool = False) -> Iterator[Entry]:
    """All arrays of the file. With ``reverse`` their axes are reversed, as MATLAB and Octave store them."""
    items: list[tuple[str, Any]] = []
    stack.enter_context(h5py.File(path, "r")).visititems(lambda name, item: items.append((name, item)))
    for name, item in items:
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and (not octave or name.endswith("/value")):
            # Octave stores the variable x as the dataset x/value.
            yield _entry("/".join(name.split("/")[::2]) if octave else name, item, stack, reverse)
