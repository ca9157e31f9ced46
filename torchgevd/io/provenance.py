"""Which input an output file was made from, so that a run replaces only its own earlier results."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .containers import Container

SOURCE_FIELD = "torchgevd_source"
PIECES, PIECE = 64, 2**20  # A file is known by this many evenly spread pieces of this many bytes: all of a small one.


def fingerprint(paths: Iterable[Path]) -> str:
    """A digest of these files' sizes and contents. It does not change when they are moved, renamed or copied."""
    digest = hashlib.sha256()
    for path in filter(Path.is_file, paths):
        size = path.stat().st_size
        digest.update(f"{size} bytes".encode())
        with open(path, "rb") as file:
            for start in np.linspace(0, max(size - PIECE, 0), min(PIECES, size // PIECE + 1)):
                file.seek(int(start))
                digest.update(file.read(PIECE))
    return digest.hexdigest()


def seal(source: str, fields: Iterable[str]) -> np.ndarray:
    """The value of `SOURCE_FIELD`. It covers the ``fields``' names, so a file that a user added to counts as theirs."""
    text = "\n".join([source, *sorted(set(fields) - {SOURCE_FIELD})])
    return np.array(list(hashlib.sha256(text.encode()).digest()), np.uint8)


def was_made_from(path: Path, source: str) -> bool:
    """Whether the file at ``path`` has the `seal` of this ``source``."""
    try:
        with Container(path) as container, container.guard():
            entries = {entry.name: entry for entry in container.entries}
            expected, stored = seal(source, entries), entries.get(SOURCE_FIELD)
            if stored is None or np.prod(stored.shape) != len(expected):
                return False
            return np.array_equal(np.ravel(stored.read((slice(None),) * len(stored.shape))), expected)
    except ValueError:
        return False
