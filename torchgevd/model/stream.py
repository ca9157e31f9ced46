"""What a stream keeps of its last blocks, to find loud blocks and to filter across the ends of its chunks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .blocks import Blocks
from .glitches import levels, loud_blocks
from .statistics import Statistics

LEVELS = 64  # A block is compared with this many before it. A rise in level is accepted after half as many.


def kept(x: Tensor) -> Tensor:
    """A copy with no history. One made in inference mode would break a later backward pass."""
    with torch.inference_mode(False):
        return x.detach().clone()


def quiet_statistics(blocks: Blocks, loud: Tensor | None, weight: Tensor | None = None) -> Statistics:
    """The statistics of ``blocks`` with their ``weight``, without the ``loud`` ones."""
    if loud is not None:
        weight = ~loud * (blocks.power.new_ones(()) if weight is None else weight)
    return Statistics._summed(blocks, weight)


def quiet_at_all_stations(loud: Tensor) -> Tensor:
    """The blocks ``(T,)`` that are ``loud`` ``(..., T)`` at no station."""
    return ~loud.reshape(-1, loud.shape[-1]).any(0)


class Past:
    """The levels of the last blocks, their number, and as many of their pilots as a filter wants."""

    def __init__(self, levels: Tensor | None = None, count: int = 0, blocks: Blocks | None = None) -> None:
        self.levels, self.count, self.blocks = levels, count, blocks

    def loud(self, blocks: Blocks) -> Tensor | None:
        """Which of the next ``blocks`` are far louder than their neighbours, as `loud_blocks` gives it."""
        fits = self.levels is not None and self.levels.shape == (*blocks.batch_shape, LEVELS, 2 + blocks.users)
        earlier = self.levels.to(blocks.pilot.device) if self.levels is not None and fits else None
        return loud_blocks(blocks, earlier, self.count)

    def joined(self, blocks: Blocks) -> Blocks:
        """The kept pilots, and then those of ``blocks``. Pilots from another codebook are of no use."""
        earlier = self.blocks and self.blocks.to(blocks.pilot.device, blocks.pilot.dtype)
        if not earlier or not torch.equal(earlier.codebook, blocks.codebook):
            return blocks
        return Blocks.cat([earlier, blocks._with(data=None)])

    def last(self, count: int) -> "Past":
        """The same with at most the last ``count`` of the kept pilots."""
        blocks = self.blocks and self.blocks[max(0, len(self.blocks) - count) :]
        return Past(self.levels, self.count, blocks or None)

    def filtered(self, filter: Callable[..., Any], blocks: Blocks, covariances: Any) -> Any:
        """The channels or the `Estimate` that ``filter`` gives ``blocks`` when it also sees the kept ones."""
        joined = self.joined(blocks)
        result, start = filter(joined, covariances), len(joined) - len(blocks)
        return result[..., start:, :, :] if isinstance(result, Tensor) else result[start:]

    def after(self, blocks: Blocks, memory: int) -> "Past":
        """The past once ``blocks`` have gone by, for a filter with this ``memory``."""
        level = levels(blocks) if self.levels is None else torch.cat([self.levels.to(blocks.power), levels(blocks)], -2)
        recent = self.joined(blocks)._with(data=None)[-memory:] if memory else None
        recent = recent and recent._with(**{name: kept(x) for name, x in recent._children().items()})
        return Past(kept(pad(level, (0, 0, LEVELS, 0))[..., -LEVELS:, :]), self.count + len(blocks), recent or None)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values for ``torch.save``."""
        blocks = None if self.blocks is None else self.blocks._children()
        return {"levels": self.levels, "count": torch.tensor(self.count, device="cpu"), "blocks": blocks}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Past":
        """The past that `state_dict` gave."""
        return cls(state["levels"], int(state["count"]), state["blocks"] and Blocks(data=None, **state["blocks"]))
