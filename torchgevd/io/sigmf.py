"""Recordings, collections and archives in the Signal Metadata Format (SigMF), after version 1.2 of its specification.

The ``sigmf`` library interprets the metadata. The places of the samples are worked out here, because it misreads the
headers of later captures, takes one recording of an archive, and ignores the captures' starts and global indices.
"""

import bisect
import json
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from ..core.arguments import whole
from .containers import FilePath
from .entries import FileError
from .limits import check_axes
from .streams import Samples, interleaved, merged

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"
DATATYPE = re.compile(r"[cr](f32|f64|[iu]32|[iu]16|[iu]8)(_le|_be)?")
LONGEST = 2**44  # This many samples are days at any radio's rate, and their times are still exact in floating point.
# Damaged files, and metadata of the wrong form, raise any of these.
_DAMAGE = (
    *(OSError, EOFError, ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError, OverflowError),
    *(tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)


class _Member(NamedTuple):
    """A file in a folder or in an archive. ``path`` is the file on disk that holds it."""

    path: Path
    size: int
    open: Callable[[], IO[bytes]]


_Find = Callable[[PurePosixPath], _Member | None]


class _Capture(NamedTuple):
    """``length`` samples that begin at the ``byte`` of the dataset, and at the radio's own count ``first``."""

    first: int
    length: int
    byte: int


def _on_disk(path: Path) -> Path | None:
    """The file of this name, whose ending may be in upper case."""
    return next((x for x in (path, path.with_suffix(path.suffix.upper())) if x.is_file()), None)


def entry_point(path: FilePath) -> Path | None:
    """The metadata, collection or archive that a name stands for, or ``None`` if it is no name of SigMF.

    The name may also be that of a dataset, conforming or not, or lack its ending.
    """
    path = Path(path)
    if not path.name or path.suffix.lower() in (META, COLLECTION):
        return path if path.name else None
    if path.suffix.lower() == DATA:
        return _on_disk(path.with_suffix(META)) or path.with_suffix(META)
    if not path.is_file():
        for ending in (META, COLLECTION, ARCHIVE):
            if found := _on_disk(Path(f"{path}{ending}")):
                return found
    for beside in (_on_disk(Path(f"{path}{META}")), _on_disk(path.with_suffix(META))):
        if beside and _dataset_of(beside) == path.name:
            return beside
    return path if ARCHIVE in path.name.lower() else _on_disk(Path(f"{path}{META}"))


def _dataset_of(meta: Path) -> str | None:
    try:
        return json.loads(meta.read_bytes())["global"].get("core:dataset")
    except _DAMAGE:
        return None


def open_sigmf(path: Path, stack: ExitStack) -> list[Samples]:
    """Each recording behind the `entry_point` ``path``. The files stay open until ``stack`` closes."""
    from sigmf.error import SigMFError  # The library takes long to import, and few calls need it.

    try:
        if path.suffix.lower() not in (META, COLLECTION):
            find, names = _archive(path, stack)
        else:
            find, names = _folder(path.parent, stack), [PurePosixPath(path.name)]
            if path.suffix.lower() == COLLECTION:
                names = [PurePosixPath(f"{stream}{META}") for stream in _streams(_parsed(find, names[0]))]
        return [_recording(path, find, name) for name in names]
    except (SigMFError, *_DAMAGE) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else " ".join(str(error).split())[:200]
        raise FileError(f"{path} cannot be read as SigMF: {reason.rstrip('.')}.") from None


def _folder(folder: Path, stack: ExitStack) -> _Find:
    def find(name: PurePosixPath) -> _Member | None:
        path = _on_disk(folder / name) or _on_disk(folder / name.with_suffix(name.suffix.lower()))
        if path is None:
            return None
        return _Member(path, path.stat().st_size, lambda: stack.enter_context(path.open("rb")))

    return find


def _archive(path: Path, stack: ExitStack) -> tuple[_Find, list[PurePosixPath]]:
    """The members of an archive, and its recordings in the order of its collection, or else of their names.

    Nothing is extracted. A compressed archive is unpacked as it is read.
    """
    listed: list[tuple[str, int, Any]]
    if path.suffix.lower() == ".zip":
        zipped = stack.enter_context(zipfile.ZipFile(path))
        listed = [(x.filename, x.file_size, lambda x=x: zipped.open(x)) for x in zipped.infolist()]
    else:

        def opened(member: tarfile.TarInfo) -> Any:
            """Each member has its own place in the archive, so that antennas can be read in turn with no rewinding."""
            return stack.enter_context(tarfile.open(path)).extractfile(member)

        with tarfile.open(path) as tar:
            listed = [(x.name, x.size, lambda x=x: opened(x)) for x in tar if x.isfile()]
    # macOS adds a file whose name begins with "._" for each real one.
    listed = [x for x in listed if "/._" not in f"/{x[0]}"]
    members = {_lowered(PurePosixPath(name)): _Member(path, size, opener) for name, size, opener in listed}

    def find(name: PurePosixPath) -> _Member | None:
        return members.get(_lowered(name))

    names = sorted((name for name in members if name.suffix == META), key=_in_natural_order)
    if not names:
        raise ValueError(f"the archive holds no {META} file")
    for collection in (name for name in members if name.suffix == COLLECTION):
        by_stem = {name.stem: name for name in names}
        return find, [by_stem[PurePosixPath(stream).name] for stream in _streams(_parsed(find, collection))]
    return find, names


def _lowered(name: PurePosixPath) -> PurePosixPath:
    return name.with_suffix(name.suffix.lower())


def _in_natural_order(name: PurePosixPath) -> str:
    """A key that puts ``rx2`` before ``rx10``."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), str(name))


def _parsed(find: _Find, name: PurePosixPath) -> Any:
    if (member := find(name)) is None:
        raise ValueError(f"there is no {name}")
    return json.loads(member.open().read())


def _streams(collection: Any) -> list[str]:
    """The base names of a collection's recordings. Each is listed as an object, or as a tuple of name and hash."""
    streams = collection["collection"]["core:streams"]
    if not streams:
        raise ValueError("its core:streams lists no recording")
    return [(x["name"] if isinstance(x, dict) else x[0]).removesuffix(META) for x in streams]


def _recording(path: Path, find: _Find, name: PurePosixPath) -> Samples:
    from sigmf.sigmffile import SigMFFile, dtype_info

    metadata = SigMFFile({"captures": [], "annotations": []} | _parsed(find, name))
    about, captures = metadata.get_global_info(), metadata.get_captures() or [{}]
    kind, antennas = about["core:datatype"], whole("core:num_channels", about.get("core:num_channels", 1), 1)
    check_axes(str(name), N=antennas)
    if not DATATYPE.fullmatch(kind.lower()) or kind.lower().startswith("r"):
        raise ValueError(f"its datatype is {kind}; it needs complex samples, such as cf32_le or ci16_le")
    number = dtype_info(kind.lower())["component_dtype"]
    dataset = name.with_name(PurePosixPath(about.get("core:dataset") or f"{name.stem}{DATA}").name)
    meta, data, size = find(name), find(dataset), 2 * antennas * number.itemsize
    if meta is None or data is None:
        raise ValueError(f"its dataset {dataset} is missing")
    pieces = _captures(about, captures, size, data.size)
    if not pieces:
        raise ValueError(f"its dataset {dataset} holds no samples")
    if (length := pieces[-1].first + pieces[-1].length - pieces[0].first) > LONGEST:
        raise ValueError(f"its core:global_index spans {length:,} samples; the limit is {LONGEST:,}")
    carriers = {float(capture["core:frequency"]) for capture in captures if "core:frequency" in capture}
    if len(carriers) > 1:
        raise ValueError(f"it has captures at the frequencies {sorted(carriers)}; it needs one. Split it")
    file, origin = data.open(), pieces[0].first
    starts, ends = [x.first - origin for x in pieces], [x.first - origin + x.length for x in pieces]

    def part(n: int, start: int, stop: int) -> np.ndarray:
        parts = np.empty(2 * antennas * (stop - start), number)
        try:
            file.seek(pieces[n].byte + (start - starts[n]) * size)
            if file.readinto(parts.view(np.uint8)) != parts.nbytes:  # type: ignore[attr-defined]
                raise EOFError("it ends before its samples do")
        except _DAMAGE as error:
            raise FileError(f"{data.path} is truncated or damaged: {error}.") from None
        return interleaved(parts, antennas)

    def load(start: int, stop: int) -> np.ndarray:
        touched = range(bisect.bisect_right(ends, start), bisect.bisect_left(starts, stop))
        if touched and starts[touched[0]] <= start and stop <= ends[touched[0]]:
            return part(touched[0], start, stop)
        samples = np.zeros((antennas, stop - start), np.complex64)
        for n in touched:
            first, last = max(start, starts[n]), min(stop, ends[n])
            samples[:, first - start : last - start] = part(n, first, last)
        return samples

    rate = about.get("core:sample_rate")
    return Samples(
        antennas,
        ends[-1],
        load,
        f"SigMF {kind}",
        tuple(dict.fromkeys((path, meta.path, data.path))),
        sample_rate=None if rate is None else float(rate),
        carrier_frequency=next(iter(carriers), None),
        origin=origin,
        identity=f"{name.name} in {meta.path.resolve()}" if meta.path == data.path else str(meta.path.resolve()),
        holes=merged(zip(ends, starts[1:], strict=False), ends[-1]),
    )


def _captures(about: dict[str, Any], captures: list[dict[str, Any]], size: int, total: int) -> list[_Capture]:
    """Where each capture lies in a dataset of ``total`` bytes, whose samples take ``size`` bytes each.

    Samples before the first capture belong to none. A capture that the end of the file cuts keeps its whole samples.
    """

    def number(fields: dict[str, Any], name: str, default: int = 0) -> int:
        value = fields.get(f"core:{name}", default)  # Some writers have only floating-point numbers.
        return whole(f"core:{name}", int(value) if isinstance(value, float) and value.is_integer() else value, 0)

    captures = sorted(captures, key=lambda capture: number(capture, "sample_start"))
    starts, offset = [number(capture, "sample_start") for capture in captures], number(about, "offset")
    if starts[0] < offset:  # Indices should be absolute, but these count from the dataset's first sample.
        starts = [start + offset for start in starts]
    found: list[_Capture] = []
    end, headers = total - number(about, "trailing_bytes"), 0
    for capture, start, stop in zip(captures, starts, [*starts[1:], offset + total], strict=True):
        headers += number(capture, "header_bytes")
        byte = headers + (start - offset) * size
        # A count that is left out or runs backwards tells of no loss, so the capture follows the one before it.
        follows = found[-1].first + found[-1].length if found else 0
        index = max(number(capture, "global_index", follows if found else start), follows)
        if (count := min(stop - start, (end - byte) // size)) > 0:
            found.append(_Capture(index, count, byte))
    return found
