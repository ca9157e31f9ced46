"""Any supported file as a flat list of arrays, known from their headers and read on demand."""

import math
import pickle
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy
import torch

from . import hdf5
from .entries import Entry, FileError, in_one_piece, numeric, stacked
from .interrupts import raise_if_interrupted
from .limits import check_size

FilePath = str | PathLike[str]
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
SUPPORTED = ".npz, .npy, .mat (v5 to v7.3), HDF5 or .pt"
# The libraries raise any of these for a damaged file.
_DAMAGE = (
    *(OSError, EOFError, ValueError, TypeError, KeyError, IndexError, RuntimeError, SyntaxError),
    *(zipfile.BadZipFile, zlib.error, struct.error),
)
_MATLAB_NUMBERS = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
LISTED = 20  # A message names at most this many of a file's arrays.


class Container:
    """An open file, recognised by its content and not its name.

    A container can itself be given wherever a path is taken. Opening it again then shares its arrays and leaves it
    open, which matters because a v5 MAT file is loaded whole when it is opened.

    Attributes:
        format: ``"npz"``, ``"npy"``, ``"pt"``, ``"mat"``, ``"mat v7.3"``, ``"hdf5"`` or ``"octave hdf5"``.
    """

    def __init__(self, path: FilePath) -> None:
        self.path, self._stack = Path(path), ExitStack()
        if isinstance(path, Container):
            self.format: str = path.format
            self.entries: list[Entry] = path.entries
            return
        try:
            with self.guard():
                self.format = recognise(self.path)
                self.entries = list(_READERS[self.format](self.path, self._stack))
        except BaseException:
            self.close()
            raise

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)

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
        listed = ", ".join(map(str, self.entries[:LISTED])) or "no arrays"
        return f"{listed}, ..." if len(self.entries) > LISTED else listed

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Turn whatever a library raises on a damaged file into a `FileError` of one line."""
        try:
            yield
            raise_if_interrupted()
        except FileError:
            raise
        except MemoryError:
            raise FileError(f"{self.path} is too large for the memory that is free, by its header. Split it.") from None
        except (*_DAMAGE, scipy.io.matlab.MatReadError) as error:
            if isinstance(error, BlockingIOError) or re.search("unable to lock|already open for write", str(error)):
                raise FileError(
                    f"{self.path} is locked, because a program has it open for writing. Close it there. If that "
                    "program has crashed, run h5clear -s on the file."
                ) from None
            reason = " ".join(str(error).split())[:160] or type(error).__name__
            found = f"{self.path.stat().st_size} bytes of {getattr(self, 'format', 'an archive or HDF5 file')}"
            raise FileError(f"{self.path} is truncated or damaged: found {found} ({reason}). Save it again.") from None

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> "Container":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()


def recognise(path: Path) -> str:
    """The `Container.format` of a file, without listing or loading its arrays."""
    try:
        with open(path, "rb") as file:
            head = file.read(520)
    except OSError as error:
        raise FileError(f"{path} cannot be opened ({error.strerror}); it needs to be a {SUPPORTED} file.") from None
    if head.startswith(b"version https://git-lfs"):
        raise FileError(f"{path} is a Git LFS pointer, and not the data. Fetch those with: git lfs pull")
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
    if not head:
        found = "an empty file."
    elif head.startswith(b"\x80"):
        found = "a pickle, which is never loaded."
    else:
        found = f"a file that starts with {head[:16]!r}. For raw I and Q, give estimate --sample-rate."
    raise FileError(f"{path} is not a {SUPPORTED} file: found {found}")


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype | None]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, numeric(dtype)


def _npy(path: Path, stack: ExitStack) -> Iterator[Entry]:
    with open(path, "rb") as file:
        yield in_one_piece(path.stem, *_npy_header(file), partial(np.load, path, mmap_mode="r", allow_pickle=False))


def _npz(path: Path, stack: ExitStack) -> Iterator[Entry]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def load(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    for member in archive.namelist():
        with archive.open(member) as file:
            header = _npy_header(file) if member.endswith(".npy") else ((), None)
        yield in_one_piece(member.removesuffix(".npy"), *header, partial(load, member))


def _walk(name: str, value: Any) -> Iterator[Entry]:
    """The arrays in dictionaries and MATLAB structs that are already loaded or mapped."""
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        value = "an object of one of MATLAB's classes"
    elif isinstance(value, np.ndarray) and value.dtype.hasobject and value.dtype.names:
        value = {key: value.flat[0][key] if value.size == 1 else value[key] for key in value.dtype.names}
    elif isinstance(value, tuple | list) and any(isinstance(item, torch.Tensor) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _walk(f"{name}/{key}".lstrip("/"), item)
    elif isinstance(value, np.ndarray) and value.dtype.hasobject:
        cells = [list(_walk(name, cell)) for cell in value.flatten("F")]
        yield stacked(name, [cell[0] for cell in cells] if all(len(cell) == 1 for cell in cells) else [])
    elif isinstance(value, torch.Tensor) and value.layout == torch.strided:
        # NumPy has no half-precision complex type and no bfloat16.
        dtype = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}.get(value.dtype, value.dtype)
        kind = numeric(torch.empty(0, dtype=dtype).numpy().dtype)
        yield in_one_piece(name or "tensor", value.shape, kind, lambda: value.to(dtype).numpy(force=True))
    elif isinstance(value, np.ndarray | int | float | list) and not isinstance(value, bool):
        plain = not isinstance(value, list) or all(isinstance(item, int | float) for item in value)
        array = np.asarray(value if plain else None)
        yield in_one_piece(name, array.shape, numeric(array.dtype), lambda: array)
    elif value is not None:
        yield in_one_piece(name, (), None, lambda: value)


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
    try:
        listed = scipy.io.whosmat(file)
    except TypeError:
        # SciPy cannot list a file that holds a string, a datetime or a table, but it can load the rest of it.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.io.matlab.MatReadWarning)
            yield from _walk("", {name: x for name, x in scipy.io.loadmat(file).items() if not name.startswith("__")})
        return
    for name, shape, kind in listed:
        if kind in _MATLAB_NUMBERS and math.prod(shape) > 2**31:
            yield in_one_piece(name, shape, np.dtype(complex), partial(load, name))
        elif kind in _MATLAB_NUMBERS or kind in ("struct", "cell"):
            yield from _walk(name, load(name))
        else:
            yield in_one_piece(name, shape, None, partial(load, name))


def _check_mat_length(file: Any, size: int) -> None:
    """Raise if the elements' lengths run past the file's ``size``. SciPy lists a truncated file without an error."""
    order, end = "<" if file.read(128)[126:] == b"IM" else ">", 128
    while end < size:
        file.seek(end)
        end += 8 + struct.unpack(f"{order}II", file.read(8))[1]
    if end > size:
        raise EOFError(f"it should run to at least {end} bytes")


_READERS: dict[str, Callable[[Path, ExitStack], Iterator[Entry]]] = {
    "npy": _npy,
    "npz": _npz,
    "pt": _pt,
    "mat": _mat,
    "hdf5": hdf5.entries,
    "mat v7.3": partial(hdf5.entries, reverse=True),
    "octave hdf5": partial(hdf5.entries, reverse=True, octave=True),
}
