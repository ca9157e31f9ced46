"""Any supported file as a flat list of arrays, known from their headers and read on demand."""

import math
import pickle
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import torch

from .limits import check_size

FilePath = str | PathLike[str]
Index = tuple[slice, ...]
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
SUPPORTED = ".npz, .npy, .mat (v5 to v7.3), HDF5 or .pt"
_DAMAGE = (
    *(OSError, EOFError, ValueError, TypeError, KeyError, IndexError, RuntimeError, MemoryError, SyntaxError),
    *(zipfile.BadZipFile, zlib.error, struct.error, scipy.io.matlab.MatReadError),
)
_MATLAB_NUMBERS = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


class FileError(ValueError):
    """A file cannot be read as it is."""


@dataclass
class Entry:
    """One array. ``name`` is its path in the file, and ``shape`` is as its author saw it."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype | None  # None for anything but numbers
    read: Callable[[Index], np.ndarray]

    def __str__(self) -> str:
        return f"{self.name} {self.shape}" if self.dtype is not None else f"{self.name} (not numbers)"


class Container:
    """An open file, recognised by its content and not its name.

    Attributes:
        format: ``"npz"``, ``"npy"``, ``"pt"``, ``"mat"``, ``"mat v7.3"``, ``"hdf5"`` or ``"octave hdf5"``.
    """

    def __init__(self, path: FilePath) -> None:
        self.path, self._stack = Path(path), ExitStack()
        try:
            with self.guard():
                self.format = _recognise(self.path)
                self.entries = list(_READERS[self.format](self.path, self._stack))
        except BaseException:
            self.close()
            raise

    @property
    def matlab(self) -> bool:
        """Whether trailing axes of length 1 may have been dropped, and vectors made into matrices."""
        return self.format in ("mat", "mat v7.3", "octave hdf5")

    @property
    def streams(self) -> bool:
        """Whether a part of an array can be read without the rest."""
        return self.format in ("hdf5", "mat v7.3", "octave hdf5")

    def listing(self) -> str:
        """The contents on one line."""
        return ", ".join(map(str, self.entries[:20])) + ", ..." * (len(self.entries) > 20) or "no arrays"

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Turn whatever a library raises on a damaged file into one line."""
        try:
            yield
        except FileError:
            raise
        except _DAMAGE as error:
            reason = " ".join(str(error).split())[:160] or type(error).__name__
            found = f"{self.path.stat().st_size} bytes of {getattr(self, 'format', 'an archive or HDF5 file')}"
            raise FileError(f"{self.path} is truncated or damaged: found {found} ({reason}). Save it again.") from None

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> "Container":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()


def _recognise(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            head = file.read(520)
    except OSError as error:
        raise FileError(f"{path} cannot be opened ({error.strerror}); it needs to be a {SUPPORTED} file.") from None
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            return "pt" if any(name.endswith("/data.pkl") for name in archive.namelist()) else "npz"
    if head.startswith(b"MATLAB 7.3"):
        return "mat v7.3"
    if head[126:128] in (b"IM", b"MI") or head.startswith(b"MATLAB"):
        return "mat"
    if head.startswith(HDF5_SIGNATURE) or h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            names = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
            return "octave hdf5" if any("OCTAVE_NEW_FORMAT" in file[name].attrs for name in names[:1]) else "hdf5"
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        raise FileError(f"{path} is in Octave's own format; it needs MATLAB's. Save it with: save -v7")
    found = "a pickle, which is never loaded" if head[:1] == b"\x80" else f"a file that starts with {head[:16]!r}"
    raise FileError(f"{path} is not a {SUPPORTED} file: found {found if head else 'an empty file'}.")


def _numeric(dtype: np.dtype) -> np.dtype | None:
    parts = [dtype[name] for name in dtype.names] if dtype.names and len(dtype.names) == 2 else [dtype]
    return dtype if all(part.kind in "biufc" for part in parts) else None


def _whole(name: str, shape: tuple[int, ...], dtype: np.dtype | None, load: Callable[[], Any]) -> Entry:
    """An entry that is loaded in one piece when first read."""
    once = cache(load)
    return Entry(name, tuple(shape), dtype, lambda index: once()[index])


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype | None]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, _numeric(dtype)


def _npy(path: Path, stack: ExitStack) -> Iterator[Entry]:
    with open(path, "rb") as file:
        yield _whole(path.stem, *_npy_header(file), partial(np.load, path, mmap_mode="r", allow_pickle=False))


def _npz(path: Path, stack: ExitStack) -> Iterator[Entry]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def load(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    for member in archive.namelist():
        with archive.open(member) as file:
            header = _npy_header(file) if member.endswith(".npy") else ((), None)
        yield _whole(member.removesuffix(".npy"), *header, partial(load, member))


def _walk(name: str, value: Any) -> Iterator[Entry]:
    """The arrays in dictionaries and MATLAB structs that are already loaded or mapped."""
    if isinstance(value, np.ndarray) and value.dtype.hasobject and value.dtype.names and value.size == 1:
        value = {key: value.flat[0][key] for key in value.dtype.names}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _walk(f"{name}/{key}".lstrip("/"), item)
    elif isinstance(value, torch.Tensor) and value.layout == torch.strided:
        # NumPy has no half-precision complex type and no bfloat16.
        dtype = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}.get(value.dtype, value.dtype)
        kind = _numeric(torch.empty(0, dtype=dtype).numpy().dtype)
        yield _whole(name or "tensor", value.shape, kind, lambda: value.to(dtype).numpy(force=True))
    elif isinstance(value, np.ndarray | int | float | list) and not isinstance(value, bool):
        plain = not isinstance(value, list) or all(isinstance(item, int | float) for item in value)
        array = np.asarray(value if plain else None)
        yield _whole(name, array.shape, _numeric(array.dtype), lambda: array)
    elif value is not None:
        yield _whole(name, (), None, lambda: value)


def _pt(path: Path, stack: ExitStack) -> Iterator[Entry]:
    with zipfile.ZipFile(path) as archive:
        try:
            check_size(str(path), (math.ceil(sum(member.file_size for member in archive.infolist()) / 8),))
        except ValueError as error:
            raise FileError(str(error)) from None
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except pickle.UnpicklingError:
        raise FileError(
            f"{path} holds Python objects, which are never unpickled; it needs a dictionary of tensors."
        ) from None
    yield from _walk("", stored)


def _mat(path: Path, stack: ExitStack) -> Iterator[Entry]:
    file = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    _check_mat_length(file, path.stat().st_size)

    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(file, variable_names=[name])[name]

    # The header does not say whether an array is complex, so all but oversized ones are read to find out.
    for name, shape, kind in scipy.io.whosmat(file):
        if kind in _MATLAB_NUMBERS and math.prod(shape) > 2**31:
            yield _whole(name, shape, np.dtype(complex), partial(load, name))
        elif kind in _MATLAB_NUMBERS or (kind == "struct" and math.prod(shape) == 1):
            yield from _walk(name, load(name))
        else:
            yield _whole(name, shape, None, partial(load, name))


def _check_mat_length(file: Any, size: int) -> None:
    """SciPy lists what is left of a truncated file without a word, so follow the elements to its end."""
    order, end = "<" if file.read(128)[126:] == b"IM" else ">", 128
    while end < size:
        file.seek(end)
        end += 8 + struct.unpack(f"{order}II", file.read(8))[1]
    if end > size:
        raise EOFError(f"it should run to at least {end} bytes")


def _hdf5(path: Path, stack: ExitStack, reverse: bool = False, octave: bool = False) -> Iterator[Entry]:
    items: list[tuple[str, Any]] = []
    stack.enter_context(h5py.File(path, "r")).visititems(lambda name, item: items.append((name, item)))

    def read(dataset: h5py.Dataset, index: Index) -> np.ndarray:
        return np.asarray(dataset[index[::-1]]).T if reverse else np.asarray(dataset[index])

    for name, item in items:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or (octave and not name.endswith("/value")):
            continue
        shape = (0,) if item.shape is None or {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(item.attrs) else item.shape
        text = item.attrs.get("MATLAB_class") in (b"char", "char")
        yield Entry(
            "/".join(name.split("/")[::2]) if octave else name,  # Octave keeps each value one level down
            shape[::-1] if reverse else shape,
            None if text else _numeric(item.dtype),
            partial(read, item),
        )


_READERS: dict[str, Callable[[Path, ExitStack], Iterator[Entry]]] = {
    "npy": _npy,
    "npz": _npz,
    "pt": _pt,
    "mat": _mat,
    "hdf5": _hdf5,
    "mat v7.3": partial(_hdf5, reverse=True),
    "octave hdf5": partial(_hdf5, reverse=True, octave=True),
}
