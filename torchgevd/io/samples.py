"""A radio's samples in files: SigMF, raw I and Q, or an array in any supported format."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path

import numpy as np
from torch import Tensor

from ..core.arguments import one_of, whole
from ..core.memory import check_memory
from ..core.notices import notify
from .containers import Container, FilePath
from .entries import FileError
from .fields import Field
from .limits import check_axes
from .sigmf import DATA, entry_point, open_sigmf
from .streams import Samples, interleaved, joined, skipped
from .writing import FORMATS

RAW = {"float32": "<f4", "int16": "<i2", "int8": "i1", "float64": "<f8"}
# These are the names that SigMF and UHD have for the raw formats.
SAME = {"cf32": "float32", "fc32": "float32", "ci16": "int16", "sc16": "int16", "ci8": "int8", "sc8": "int8"}
SAME |= {"cf64": "float64", "fc64": "float64"}
NAMES = ("samples", "waveform", "rx_waveform", "iq")
Paths = FilePath | Sequence[FilePath]


def is_sigmf(path: FilePath) -> bool:
    """Whether the name is that of a SigMF recording, dataset, archive or collection, with or without its ending."""
    return entry_point(path) is not None


def raw_samples(path: Path, number_format: str, antennas: int) -> Samples:
    """A file of nothing but I and Q, with the antennas interleaved. Integers are scaled so that their range is ±1."""
    number = np.dtype(RAW[number_format])
    size = 2 * antennas * number.itemsize

    def load(start: int, stop: int) -> np.ndarray:
        return interleaved(np.fromfile(path, number, 2 * antennas * (stop - start), offset=start * size), antennas)

    return Samples(antennas, path.stat().st_size // size, load, f"raw {number_format} I and Q", (path,), number_format)


def _default_axes(shape: tuple[int, ...]) -> str:
    """The longer axis is time."""
    if len(shape) == 1:
        return "T"
    return "TN" if shape and shape[0] > shape[-1] else "NT"


def _array(container: Container, name: str | None, axes: str | None) -> Samples:
    found = next(filter(None, (Field.find(container, x, name, "--field samples=NAME") for x in NAMES)), None)
    if found is None:
        arrays = [entry for entry in container.entries if entry.dtype is not None and np.prod(entry.shape) > 1]
        if len(arrays) != 1:
            raise ValueError(
                f"{container.path} has no field samples; found {container.listing()}. Name it with "
                "--field samples=NAME."
            )
        found = Field("samples", container, (arrays[0],))
    shape = found.stored_shape[: None if found.is_complex else -1]
    field = found.labelled((axes or _default_axes(shape)).upper()).require_complex()
    if sorted(field.axes.replace("C", "", 1).replace("N", "", 1)) != ["T"]:
        raise ValueError(
            f"{container.path}: {found.parts[0]} is read as {field.axes}; samples need the axes N (antennas) and T "
            "(time), with C for real and imaginary parts. Give their order with --axes."
        )
    antennas, length = (*field.sizes("N"), 1)[0], field.sizes("T")[0]
    if not container.streams and container.format != "npy":
        check_memory(antennas * length / 2, antennas=antennas, samples=length)

    def number(role: str) -> float | None:
        stored = Field.find(container, role)
        if stored is None or np.prod(stored.stored_shape) != 1 or stored.is_complex:
            return None
        return float(stored.read_at((slice(None),) * len(stored.stored_shape)).item())

    return Samples(
        antennas,
        length,
        lambda start, stop: field.read("NT", T=slice(start, stop)),
        str(field),
        (container.path,),
        sample_rate=number("sample_rate"),
        carrier_frequency=number("carrier_frequency"),
        spacing=number("spacing"),
        format=container.format,
    )


def _sigmf(path: Path, entry: Path, raw: str | None, antennas: int, stack: ExitStack) -> list[Samples]:
    """The recordings behind ``entry``. A ``raw`` format has to agree with them, or reads a dataset that is alone."""
    if raw is not None and path.suffix.lower() == DATA and path.is_file() and not entry.is_file():
        return [raw_samples(path, raw, antennas)]
    parts = open_sigmf(entry, stack)
    for part in parts:
        kind = part.description.split()[-1]
        if raw not in (None, SAME.get(kind.lower().removesuffix("_le"))):
            raise ValueError(f"number_format is {raw}, but {entry} says that it has {kind}. Leave out --format.")
    return parts


def _check_distinct(parts: list[Samples]) -> None:
    """A pattern such as ``rx.*`` names a SigMF recording twice, which would pass for twice the antennas."""
    names = [part.identity for part in parts if part.identity]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"The recording {twice[0]} is named twice. Give only its metadata, or only its collection.")


@contextmanager
def open_samples(
    paths: Paths,
    number_format: str | None = None,
    antennas: int | None = None,
    field: str | None = None,
    axes: str | None = None,
) -> Iterator[Samples]:
    """The samples in ``paths``, with the arguments of `read_samples`."""
    files = [paths] if isinstance(paths, str | PathLike) else list(paths)
    if not files or len({Path(file).resolve() for file in files}) < len(files):
        raise ValueError(f"The files are {list(map(str, files))}; it needs one or more, and each only once.")
    raw = one_of("number_format", SAME.get(name := (number_format or "float32").lower(), name), RAW)
    each, left = (1, 0) if antennas is None else divmod(whole("antennas", antennas, 1), len(files))
    if left:
        raise ValueError(f"antennas is {antennas}, which {len(files)} files cannot share evenly.")
    with ExitStack() as stack:
        parts = []
        for file in files:
            path = Path(file)
            if not isinstance(file, Container) and (entry := entry_point(path)):
                parts += _sigmf(path, entry, number_format and raw, each, stack)
            elif isinstance(file, Container) or (path.suffix.lower() in (*FORMATS, ".npy") and number_format is None):
                parts.append(_array(stack.enter_context(Container(file)), field, axes))
            elif not path.is_file():
                raise FileError(f"{path} cannot be opened; there is no such file.")
            else:
                parts.append(raw_samples(path, raw, each))
        _check_distinct(parts)
        samples = joined(parts)
        check_axes(str(files[0]), N=samples.antennas)
        if antennas not in (None, samples.antennas):
            raise ValueError(f"antennas is {antennas}, but {files[0]} says that it has {samples.antennas}.")
        lengths = [part.length - skip for part, skip in zip(parts, skipped(parts), strict=True)]
        if len(set(lengths)) > 1:
            notify("unequal_files", f"The files have {lengths} samples. Some seem cut; all are read to the shortest.")
        yield samples


def read_samples(
    paths: Paths,
    number_format: str | None = None,
    antennas: int | None = None,
    field: str | None = None,
    axes: str | None = None,
) -> Tensor:
    """The samples ``(N, samples)`` in one file, or in one for each antenna, whole and in complex64.

    A name with ``.sigmf`` is SigMF. The endings of `Recording` and ``.npy`` are arrays. All else is raw I and Q.
    SigMF is read from its first capture on, with zeros for the samples that its global indices say were lost. Its
    antennas are put in step by those indices.

    Args:
        number_format: of raw files, little-endian: ``"float32"`` (the default), ``"int16"``, ``"int8"`` or
            ``"float64"``. Integers are scaled so that their range is ±1.
        antennas: in all raw files together. Within a file they are interleaved, sample by sample.
        field: an array's name. Default: ``samples``, ``waveform``, ``rx_waveform``, ``iq``, or the only one.
        axes: of an array: ``N`` for antennas, ``T`` for time, ``C`` for I and Q. Default: the longer axis is time.

    Example:
        >>> torch.arange(12, dtype=torch.int16).numpy().tofile("radio.dat")
        >>> 2**15 * tg.io.read_samples("radio.dat", "int16", antennas=2)[0]
        tensor([0.+1.j, 4.+5.j, 8.+9.j])
    """
    with open_samples(paths, number_format, antennas, field, axes) as samples:
        check_memory(samples.antennas * samples.length, antennas=samples.antennas, samples=samples.length)
        return samples.read(0, samples.length)
