"""Making sure that Ctrl-C and a request to terminate both end the work, and leave time to clean up.

Python drops an exception that is raised while an object is being freed, and h5py frees objects all the time. So a
signal is also recorded, and raised again at the next safe place.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_received: list[int] = []
_deferring: list[bool] = []


def raise_if_interrupted() -> None:
    """Raise for a signal that came within `interruptible`, in case its first exception was dropped."""
    if _received:
        raise KeyboardInterrupt if _received[0] == signal.SIGINT else SystemExit(128 + _received[0])


def _handle(number: int, frame: Any) -> None:
    _received.append(number)
    if not _deferring:
        raise_if_interrupted()


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Put off the signals of `interruptible` to the end of this block, since HDF5 may crash if a write is cut short."""
    _deferring.append(True)
    try:
        yield
    finally:
        _deferring.pop()
    raise_if_interrupted()


@contextmanager
def interruptible() -> Iterator[None]:
    """In this block, Ctrl-C and termination raise an exception that cannot be lost. A program's own handlers stay."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    ours = [x for x in numbers if signal.getsignal(x) in (signal.SIG_DFL, signal.default_int_handler)]
    hook = sys.unraisablehook
    with ExitStack() as stack:
        for number in ours:
            stack.callback(_received.clear)
            stack.callback(signal.signal, number, signal.signal(number, _handle))
        stack.callback(setattr, sys, "unraisablehook", hook)
        sys.unraisablehook = lambda dropped: None if _received else hook(dropped)
        yield
        raise_if_interrupted()
