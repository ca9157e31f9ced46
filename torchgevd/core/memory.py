"""Refusing at once a job that cannot fit in this machine's memory."""

from pathlib import Path

import psutil

COMPLEX = 16  # A complex number in double precision takes this many bytes.
# A fit holds about this many N×N matrices for each user at its peak, as measured on the rank-free GEVD.
FIT_MATRICES = 14


def available() -> int:
    """The bytes of memory that this machine has, or that its container may use."""
    try:
        return min(psutil.virtual_memory().total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return psutil.virtual_memory().total


def check_memory(numbers: float, **sizes: int) -> None:
    """Raise if this many complex ``numbers`` do not fit. ``sizes`` are the settings that they follow from."""
    # Every machine that runs torch has 1 GiB, so most calls need not ask the system.
    if numbers * COMPLEX > 2**30 and numbers * COMPLEX > available():
        named = ", ".join(f"{name} = {size:,}" for name, size in sizes.items())
        raise ValueError(
            f"With {named}, this needs about {numbers * COMPLEX / 1e9:,.0f} GB of memory, and the machine has "
            f"{available() / 1e9:,.0f} GB. Lower the size that is meant to be smaller."
        )
