"""The folder that a command writes its results to. One command at a time may hold it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

LOCK = "running"  # A command holds a lock on a file of this name in its folder until it ends.
# A finished or killed run leaves some of these, and a new one would replace them.
EARLIER_RUN = (
    *("settings.json", "unfinished-*.jsonl", "nmse_*", "sum_rates*", "user_rates*", "*_distribution*.p[nd][gf]"),
    *(f"{metric}_*vs_*" for metric in ("rate", "ber", "downlink", "bler", "throughput")),
)


@contextmanager
def claimed_folder(out: str | None, name: str) -> Iterator[Path]:
    """A locked folder that holds no results: ``out``, or a new one in logs/, which is removed if it stays empty."""
    folder = _dated_folder(name) if out is None else Path(out)
    used = f"--out is {out}, which holds an earlier run or is a file; it needs a new folder."
    if folder.is_file():
        raise ValueError(used)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with _locked(folder):
            # The lock comes first, since another run could finish between a look for results and the lock.
            if any(any(folder.glob(pattern)) for pattern in EARLIER_RUN):
                raise ValueError(used)
            yield folder
    finally:
        if out is None and not any(folder.iterdir()):
            folder.rmdir()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The system releases it if this process is killed."""
    path = folder / LOCK
    if path.is_file() and path.stat().st_size:  # Locking would empty the file, and it is not one of ours.
        raise ValueError(f"--out is {folder}, which holds a file named {LOCK}; it needs a new folder.")
    lock = FileLock(path)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise ValueError(f"--out is {folder}, which another run is writing to; it needs a new folder.") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows cannot delete an open file. There, the release deletes it.
            path.unlink()
        lock.release()


def _dated_folder(name: str) -> Path:
    """Make a folder in logs/ with the time in its name. Commands that start in the same second are numbered."""
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in count(1):
        folder = Path("logs", stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    return folder
