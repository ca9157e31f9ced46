"""How many items of a long batch to work on at a time."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

# A CPU's budgets, in entries of the largest tensor of a part.
CACHE = 2**18  # This stays in the cache, which suits a few cheap passes over each entry.
MEMORY = 2**21  # This only bounds the memory, which suits long chains of operations, whose overhead is per part.
# An accelerator needs large parts to be busy. It gets one entry for this many bytes of its memory, which leaves room
# for 128 tensors of a part's size in complex double precision.
BYTES_PER_ENTRY = 2048

_most_items: ContextVar[int | None] = ContextVar("most_items", default=None)


def part_size(entries: int, device: torch.device, budget: int = MEMORY) -> int:
    """The number of items to take at a time, at least 1.

    It follows from the device's total memory, and not from what is free, so a second pass cuts the same parts.

    Args:
        entries: what one item adds to the largest tensor of a part.
        device: where the work is done.
        budget: the entries of a part on a CPU, and the fewest on any other device.
    """
    if torch.compiler.is_compiling():  # A graph holds the work once, and not once for each part.
        return sys.maxsize
    if device.type in ("cuda", "xpu"):
        memory = torch.get_device_module(device).get_device_properties(device).total_memory
        budget = max(budget, memory // BYTES_PER_ENTRY)
    size = max(1, budget // max(1, entries))
    return min(size, _most_items.get() or size)


@contextmanager
def parts_of_at_most(items: int) -> Iterator[None]:
    """Within this context, `part_size` is at most ``items`` in this thread, so that a small input has many parts.

    A backward pass may repeat the work of its forward pass, so both must run within the context.
    """
    if items < 1:
        raise ValueError(f"items is {items}; a part needs at least 1.")
    token = _most_items.set(items)
    try:
        yield
    finally:
        _most_items.reset(token)
