"""Writing named arrays in any supported format, atomically."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import torch

from .containers import FilePath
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


def check_output(source: Path, path: FilePath, mat_version: str | None) -> None:
    """Raise, before any work is done, if the results of ``source`` cannot go to ``path``."""
    output_format(path, mat_version)
    if Path(path).exists() and source.exists() and Path(path).samefile(source):
        raise ValueError(f"out is {path}, which is the input; it needs to be another file.")


class Writer:
    """Collects arrays for one file. HDF5 and v7.3 files are written as the parts come."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self.kind = path, kind
        self.matlab = kind == "mat v7.3"
        self.arrays: dict[str, Any] = {}
        self.file = None
        if kind in ("hdf5", "mat v7.3"):
            self.file = h5py.File(path, "x", userblock_size=512 if self.matlab else None)

    def put(self, name: str, value: Any) -> None:
        """Store a whole array."""
        array = _numpy(value)
        self.put_part(name, array, array.shape, (slice(None),) * array.ndim)

    def put_part(self, name: str, value: Any, shape: tuple[int, ...], index: tuple[slice, ...]) -> None:
        """Store the part at ``index``, a slice for each axis, of an array of ``shape``."""
        part = _numpy(value)
        if self.matlab:
            part, shape, index = _for_matlab(part, shape, index)
        if name not in self.arrays:
            self.arrays[name] = self._create(name, shape, part.dtype)
        self.arrays[name][index] = part

    def _create(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        if self.file is None:
            check_size(name, shape, remedy="Write to an HDF5 file, which is streamed.")
            if self.kind == "mat" and np.prod(shape) * dtype.itemsize >= MAT_LIMIT:
                raise ValueError(f"{name} takes 2 GiB or more, too much for a v5 file; give --mat-version 7.3.")
            return np.empty(shape, dtype)
        dataset = self.file.create_dataset(name, shape, dtype)
        if self.matlab:
            number = (dtype["real"] if dtype.names else dtype).name
            dataset.attrs["MATLAB_class"] = np.bytes_({"float32": "single", "float64": "double"}.get(number, number))
        return dataset

    def finish(self) -> None:
        """Complete the file on disk."""
        if self.file is not None:
            self.file.close()
        with open(self.path, "xb" if self.file is None else "r+b") as file:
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
    """At least two axes, in reverse order, with complex numbers as a compound of ``real`` and ``imag``."""
    missing = max(0, 2 - len(shape))
    part = np.ascontiguousarray(part.reshape((1,) * missing + part.shape).T)
    if part.dtype.kind == "c":
        part = part.view([("real", part.real.dtype), ("imag", part.real.dtype)])
    return part, ((1,) * missing + shape)[::-1], ((slice(None),) * missing + index)[::-1]


@contextmanager
def writing(path: FilePath, mat_version: str | None = None) -> Iterator[Writer]:
    """A `Writer` whose file appears at ``path`` only once it is complete."""
    kind, path = output_format(path, mat_version), Path(path)
    writer = Writer(path.with_name(f".{uuid.uuid4().hex}.part"), kind)
    try:
        yield writer
        writer.finish()
        writer.path.replace(path)
    finally:
        if writer.file is not None:
            writer.file.close()
        writer.path.unlink(missing_ok=True)
