"""Writing named arrays in any supported format, atomically."""

import io
import math
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy
import torch

from .containers import FilePath
from .interrupts import deferred_signals, interruptible
from .limits import check_size

FORMATS = {
    ".npz": "npz",
    ".pt": "pt",
    ".pth": "pt",
    ".mat": "mat",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".hdf": "hdf5",
}
MAT_LIMIT = 2**31  # One variable of a v5 file holds fewer bytes than this.


def output_format(path: FilePath, mat_version: str | None = None) -> str:
    """The format that ``path`` asks for, after checking that a file can go there."""
    path = Path(path)
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"out is {path}; it needs one of the endings {', '.join(FORMATS)}.")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"out is {path}; it needs to be a file in a folder that exists.")
    if mat_version not in (None, "5", "7.3"):
        raise ValueError(f"mat_version is {mat_version!r}; it needs '5' or '7.3'.")
    kind = FORMATS[path.suffix.lower()]
    return "mat v7.3" if kind == "mat" and mat_version == "7.3" else kind


class _DeferringFile(io.FileIO):
    """A file that raises a failed write only in `check`, since HDF5 crashes the process if it sees the failure."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0

    def check(self) -> None:
        """Raise the failure, if there was one."""
        if self.failure:
            raise self.failure


class Writer:
    """Collects arrays for one file. HDF5 and v7.3 files are written as the parts come."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self.kind = path, kind
        self.matlab = kind == "mat v7.3"
        self.arrays: dict[str, Any] = {}
        self.raw, self.file = _DeferringFile(path, "x+"), None
        if kind in ("hdf5", "mat v7.3"):
            self.file = h5py.File(self.raw, "w", userblock_size=512 if self.matlab else None)

    def put(self, name: str, value: Any) -> None:
        """Store a whole array."""
        array = _numpy(value)
        self.put_part(name, array, array.shape, (slice(None),) * array.ndim)

    def put_part(self, name: str, value: Any, shape: tuple[int, ...], index: tuple[slice, ...]) -> None:
        """Store the part at ``index``, a slice for each axis, of an array of ``shape``."""
        part = _numpy(value)
        logical = self.matlab and part.dtype == bool
        if self.matlab:
            part, shape, index = _for_matlab(part.astype(np.uint8) if logical else part, shape, index)
        with _named_failure(self.path):
            if name not in self.arrays:
                self.arrays[name] = self._create(name, shape, part.dtype)
                if logical:
                    self.arrays[name].attrs.update(MATLAB_class=np.bytes_("logical"), MATLAB_int_decode=np.int32(1))
            self.arrays[name][index] = part
            self.raw.check()

    def _create(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        if self.file is None:
            check_size(name, shape, remedy="Write to an HDF5 file, which is streamed.")
            if self.kind == "mat" and math.prod(shape) * dtype.itemsize >= MAT_LIMIT:
                raise ValueError(f"{name} takes 2 GiB or more, too much for a v5 file; give --mat-version 7.3.")
            return np.empty(shape, dtype)
        dataset = self.file.create_dataset(name, shape, dtype)
        if self.matlab:
            number = (dtype["real"] if dtype.names else dtype).name
            dataset.attrs["MATLAB_class"] = np.bytes_({"float32": "single", "float64": "double"}.get(number, number))
        return dataset

    def close(self) -> None:
        """Close the file, complete or not."""
        if self.file is not None:
            self.file.close()
        self.raw.close()

    def finish(self) -> None:
        """Complete the file on disk."""
        self.close()
        self.raw.check()
        with open(self.path, "r+b") as file:
            if self.kind == "npz":
                np.savez(file, **self.arrays)
            elif self.kind == "pt":
                torch.save({name: torch.from_numpy(array) for name, array in self.arrays.items()}, file)
            elif self.kind == "mat":
                scipy.io.savemat(file, self.arrays)
            elif self.matlab:
                file.write(
                    b"MATLAB 7.3 MAT-file, written by torchgevd, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM"
                )
            file.flush()
            os.fsync(file.fileno())


def _numpy(value: Any) -> np.ndarray:
    return value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)


def _for_matlab(
    part: np.ndarray, shape: tuple[int, ...], index: tuple[slice, ...]
) -> tuple[np.ndarray, tuple[int, ...], tuple[slice, ...]]:
    """The arguments as MATLAB stores them: at least two axes, reversed, with complex numbers as pairs."""
    missing = max(0, 2 - len(shape))
    part = np.ascontiguousarray(part.reshape((1,) * missing + part.shape).T)
    if part.dtype.kind == "c":
        part = part.view([("real", part.real.dtype), ("imag", part.real.dtype)])
    return part, ((1,) * missing + shape)[::-1], ((slice(None),) * missing + index)[::-1]


@contextmanager
def replacing(path: Path, may_replace: Callable[[], bool] | None = None) -> Iterator[Path]:
    """A hidden file to write to, which becomes ``path`` once the block has ended well, and is removed otherwise.

    All atomic writing goes through here. The file lies beside ``path``, since only a rename on one disk is atomic.
    If ``may_replace`` says no at the end, both files are kept, and the error tells the name of the new one.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}.part")
    with interruptible():
        try:
            yield partial
            if may_replace is not None and not may_replace():
                spare = path.with_name(f"{path.stem}-{uuid.uuid4().hex[:8]}{path.suffix}")
                with _named_failure(path):
                    partial.replace(spare)
                raise FileExistsError(
                    f"Another file appeared at {path} during the run, and was kept. The results are in {spare}."
                )
            with _named_failure(path):
                partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes, may_replace: Callable[[], bool] | None = None) -> None:
    """Write a file that appears at ``path`` only once it is complete."""
    with replacing(path, may_replace) as partial, _named_failure(path):
        partial.write_bytes(content)


@contextmanager
def writing(
    path: FilePath, mat_version: str | None = None, may_replace: Callable[[], bool] | None = None
) -> Iterator[Writer]:
    """A `Writer` whose file appears at ``path`` only once it is complete."""
    kind, path = output_format(path, mat_version), Path(path)
    writer = None
    with replacing(path, may_replace) as partial:
        try:
            with _named_failure(path):
                writer = Writer(partial, kind)
            yield writer
            with _named_failure(path):
                writer.finish()
        finally:
            with deferred_signals():
                if writer is not None:
                    writer.close()


@contextmanager
def _named_failure(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a full disk into an ``OSError`` of one line."""
    try:
        with deferred_signals():
            yield
    except (OSError, RuntimeError) as error:
        reason = os.strerror(code) if (code := getattr(error, "errno", None)) else " ".join(str(error).split())[:120]
        raise OSError(
            f"The output could not be written in {path.resolve().parent} ({reason}), and no file was changed. The disk "
            "may be full, or the size of a file limited. Make room, or choose another folder."
        ) from None
