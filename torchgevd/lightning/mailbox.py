"""Sending results back from a spawned process to the one that made the module."""

import os
import shutil
import socket
import tempfile
import uuid
import weakref
from pathlib import Path

import psutil

from .results import Results


class Mailbox:
    """A file through which copies of a module reach the original.

    Under ``ddp_spawn`` and ``ddp_notebook`` the tests run on copies in other processes, and Lightning brings back
    only weights and logged metrics. The folder is made when a copy first sends, and removed with the original.
    """

    def __init__(self) -> None:
        self._host, self._owner = socket.gethostname(), os.getpid()
        self._path = Path(tempfile.gettempdir()) / f"torchgevd-{uuid.uuid4().hex}" / "results.json"
        weakref.finalize(self, _remove, self._path.parent, self._owner)

    def send(self, results: Results) -> None:
        """Leave ``results`` for the owner, if that is another process that still runs on this machine."""
        if os.getpid() != self._owner and socket.gethostname() == self._host and psutil.pid_exists(self._owner):
            self._path.parent.mkdir(mode=0o700, exist_ok=True)
            results.save(self._path)

    def receive(self) -> Results | None:
        """Take what a copy has left, if this process is the owner."""
        if os.getpid() != self._owner or not self._path.exists():
            return None
        results = Results.load(self._path)
        self._path.unlink()
        return results


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked process inherits this finaliser.
        shutil.rmtree(folder, ignore_errors=True)
