"""A bounded choice of blocks, on which a stream or a long file runs the fits that need the blocks themselves."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from .blocks import Blocks
from .covariances import Covariances
from .stream import kept

# A window holds this many blocks, or this many for each antenna if that is more. The default fit is then within about
# 10% of its error with any number of blocks.
BLOCKS = 1024
BLOCKS_PER_ANTENNA = 10
# The data only serve to measure R_all. So the blocks of a window keep this many data samples in all, for each block
# that it can hold: all of them while the blocks are few, and this many each once it is full.
DATA_SAMPLES = 16
# A stream fits again once this share of any user's blocks is not that of its last fit. So all fits of a growing window
# cost five times the last one, and the error is at most about 10% above that of a fresh fit.
STALE = 0.2


def capacity(antennas: int) -> int:
    """The number of blocks that a window holds."""
    return max(BLOCKS, BLOCKS_PER_ANTENNA * antennas)


def latest(pilot_index: Tensor, count: int) -> Tensor:
    """The places, ascending, of the ``count`` blocks that are the latest of any user at any station.

    If all users always send, these are the last blocks. A user who seldom sends, or has fallen silent, keeps older
    ones. The choice depends on the schedule alone, and so does not bias a fit.
    """
    sent = (pilot_index >= 0).movedim(-2, 0).flatten(1).flip(0)
    # A block's age for a user is the number of blocks since then in which that user sent.
    age = sent.cumsum(0).masked_fill(~sent, len(sent) + 1).amin(1)
    return (len(sent) - 1 - age.argsort(stable=True)[:count]).sort().values


def with_less_data(blocks: Blocks, count: int) -> Blocks:
    """``blocks`` with as many of their first data samples as a window of ``count`` blocks keeps."""
    if blocks.data is None:
        return blocks
    samples = DATA_SAMPLES * max(count, capacity(blocks.antennas)) // max(1, count)
    return blocks._with(data=blocks.data[..., :samples])


def joined(earlier: Blocks, later: Blocks) -> Blocks:
    """`Blocks.cat` for two chunks of a stream, which may differ in their device, precision, codebook and data."""
    earlier = earlier.to(later.pilot.device, later.pilot.dtype)
    if not torch.equal(earlier.codebook, later.codebook):
        # These pilots have the same slots under the later codebook.
        change = earlier.codebook.mH @ later.codebook / later.pilots
        earlier = earlier._with(pilot=earlier.pilot @ change.to(later.pilot.dtype), codebook=later.codebook)
    if earlier.data is None or later.data is None:
        return Blocks.cat([x._with(data=None) for x in (earlier, later)])
    samples = min(earlier.data.shape[-1], later.data.shape[-1])
    return Blocks.cat([earlier._with(data=earlier.data[..., :samples]), later._with(data=later.data[..., :samples])])


def chosen(blocks: Blocks, places: Tensor | slice) -> Blocks:
    """``blocks[places]``, with a power that no longer changes held once, since that is far cheaper to fit."""
    blocks = blocks[places]
    by_block = {name: x for name, x in blocks._powers().items() if blocks._is_by_block(x) and len(blocks)}
    return blocks._with(**{name: x[..., 0, :] for name, x in by_block.items() if (x == x[..., :1, :]).all()})


def _fields(fit: Covariances | None) -> dict[str, Any] | None:
    """What a filter needs of ``fit``, as plain values."""
    return None if fit is None else vars(fit) | {"stats": {}, "expected": _fields(fit.expected)}


def _from_fields(fields: dict[str, Any] | None) -> Covariances | None:
    if fields is None:
        return None
    fit = object.__new__(Covariances)
    fit.__setstate__(fields | {"expected": _from_fields(fields["expected"])})
    return fit


@dataclass(frozen=True)
class Window:
    """The blocks that a stream keeps, oldest first, and its last fit.

    Attributes:
        fitted: which of the blocks that ``fit`` was made from, ``(..., T)``.
    """

    blocks: Blocks
    fitted: Tensor
    fit: Covariances | None = None

    @classmethod
    def of(cls, earlier: "Window | None", blocks: Blocks) -> "Window":
        """The ``earlier`` window, if there is one, followed by ``blocks``."""
        fresh = blocks.pilot_index.new_zeros(blocks.pilot_index.shape[:-1], dtype=torch.bool)
        if earlier is None:
            return cls(blocks, fresh)
        fitted = pad(earlier.fitted.to(fresh.device), (0, len(blocks)))
        return cls(joined(earlier.blocks, blocks), fitted, earlier.fit)

    def cut(self, count: int, all_data: bool) -> "Window":
        """The same with at most the `latest` ``count`` blocks, and without most of their data unless ``all_data``."""
        blocks, fitted = self.blocks, self.fitted
        blocks = blocks if all_data else with_less_data(blocks, min(count, len(blocks)))
        if len(blocks) > count:
            places = latest(blocks.pilot_index, count)
            blocks, fitted = chosen(blocks, places), fitted[..., places]
        return Window(blocks, fitted, self.fit)

    def since(self, start: Tensor) -> Tensor:
        """The mask ``(..., T)`` of each station's blocks from ``start`` ``(...)`` on."""
        return torch.arange(len(self.blocks), device=start.device) >= start[..., None]

    def start_of_fit(self) -> Tensor:
        """The first block ``(...)`` that is left of those in the fit."""
        return self.fitted.byte().argmax(-1)

    def is_stale(self, start: Tensor) -> bool:
        """Whether the blocks from ``start`` ``(...)`` on need a new fit."""
        if self.fit is None or start.is_meta:
            return True
        sent, wanted = self.blocks.pilot_index >= 0, self.since(start)
        other = (sent & (wanted != self.fitted)[..., None]).sum(-2)
        return bool((other > STALE * (sent & wanted[..., None]).sum(-2)).any())

    def kept(self) -> "Window":
        """A copy with no gradient history."""
        return Window(*tree_map_only(Tensor, kept, (self.blocks, self.fitted, self.fit)))

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values for ``torch.save``."""
        return {"blocks": {"data": None} | self.blocks._children(), "fitted": self.fitted, "fit": _fields(self.fit)}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Window":
        """The window that `state_dict` gave."""
        return cls(Blocks(**state["blocks"]), state["fitted"], _from_fields(state["fit"]))
