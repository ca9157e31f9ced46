"""The elements of a grid that hold pilots, in the form that the fit and the filter work on.

Here the slots are the first axis, so that what is the same in all slots broadcasts. Only the ``L`` symbols with
pilots are kept, and all signals have unit power, so that single precision has room for any physical unit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..core.arguments import check_type
from ..linalg.basics import double, ratio, squared
from ..linalg.first_order import recomputed
from . import delays
from .grid import Grid
from .motion import Timing

CHUNK = 2**19  # On the CPU, slots are taken together until their matrices, one a subcarrier, have this many entries.
ACCELERATED = 64  # Other devices take this many times more, since they need large batches to be busy.


class Slots(NamedTuple):
    """The tensors that differ from slot to slot.

    Attributes:
        received: ``(T, ..., L, N, F)``, zero where it may hold data.
        pilots: ``(T, ..., K, L, F)``, times `delays.ramp`.
        seen: ``(T, ..., L, F)``, 1 on the elements that hold no data and 0 elsewhere.
        leak, coherence: as `delays.coupling` gives them.
    """

    received: Tensor
    pilots: Tensor
    seen: Tensor
    leak: Tensor
    coherence: Tensor


def pilot_symbols(sends: Tensor) -> tuple[Tensor, bool]:
    """The symbols on which any of ``sends`` ``(..., S)`` is set, and whether none is. Then the first stands in."""
    used = sends.flatten(0, -2).any(0)
    symbols = torch.arange(len(used), device=used.device) if used.is_meta else used.nonzero()[:, 0]
    return (symbols, False) if len(symbols) else (symbols.new_zeros(1), True)


class Observed:
    """A grid's `Slots`, with what they share.

    Attributes:
        empty: whether the grid has no pilots, as a slice of idle slots may.
        level: the power ``(...)`` that 1 stands for in the received signals.
        gain: the power ``(..., K)`` that 1 stands for in each user's channel.
    """

    def __init__(self, grid: Grid) -> None:
        check_type("grid", grid, Grid)
        if not len(grid):
            raise ValueError("grid has no slots; it needs at least one.")
        sent = (grid.pilots != 0).movedim(-4, 0)
        symbols, self.empty = pilot_symbols(sent.any(-1))
        sent, seen = sent[..., symbols, :], sent.any(-3)[..., symbols, :]
        if grid.reserved is not None:
            seen = seen | (grid.reserved[..., symbols, :].movedim(-3, 0) & (not self.empty))
        received = grid.received[..., symbols, :].movedim(-4, 0).transpose(-3, -2) * seen[..., None, :]
        pilots = grid.pilots[..., symbols, :].movedim(-4, 0)
        self.level = _power(received, (0, -3, -2, -1), seen.sum((0, -2, -1)) * grid.antennas)
        strength = _power(pilots, (0, -2, -1), sent.sum((0, -2, -1)))
        self.gain = self.level[..., None] / strength
        received = received * self.level.rsqrt().to(received.real.dtype)[..., None, None, None]
        pilots = pilots * strength.rsqrt().to(received.real.dtype)[..., None, None]
        pilots = pilots * delays.ramp(grid.subcarriers, pilots)
        entries = grid.batch_shape.numel() * grid.subcarriers * grid.antennas**2
        self.step = max(1, CHUNK * (1 if pilots.is_cpu else ACCELERATED) // entries)
        coupling = self.map(delays.coupling, pilots)
        self.slots = Slots(received.contiguous(), pilots, seen.to(received.real.dtype), *coupling)
        self.timing = Timing(symbols, sent.any(-1).any(0))

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function`` on a few slots at a time, and run again in the backward pass, so that memory stays small.

        Every tensor in its arguments and its results has the slots as its first axis.
        """
        leaves, structure = pytree.tree_flatten(arguments)
        parts = zip(*(leaf.split(self.step) for leaf in leaves), strict=True)
        results = [recomputed(lambda *part: function(*pytree.tree_unflatten(part, structure)), *part) for part in parts]
        return results[0] if len(results) == 1 else pytree.tree_map(lambda *x: torch.cat(x), *results)


def _power(signal: Tensor, axes: tuple[int, ...], count: Tensor) -> Tensor:
    """The mean power, or 1 for silence. No result depends on it, so it needs no gradient."""
    power = ratio(squared(double(signal.detach())).sum(axes), count)
    return torch.where(power > 0, power, 1)
