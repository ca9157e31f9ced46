"""Cutting a wide or long grid into overlapping tiles, which are solved like slots that share one prior."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad


class Tiling(NamedTuple):
    """``number`` tiles of ``size`` along one axis, which start ``stride`` apart."""

    number: int
    size: int
    stride: int

    @classmethod
    def of(cls, length: int, unit: int, most: int) -> "Tiling":
        """Tiles of at most ``most`` units, which each have a margin of one ``unit`` at both ends."""
        units = math.ceil(length / unit)
        if units <= most:
            return cls(1, length, length)
        count = math.ceil((units - 2) / (most - 2))
        stride = unit * math.ceil((units - 2) / count)
        return cls(count, stride + 2 * unit, stride)

    def scaled(self, unit: int) -> "Tiling":
        """The same tiles, counted in groups of ``unit``."""
        return Tiling(self.number, math.ceil(self.size / unit), math.ceil(self.stride / unit))

    def cut(self, x: Tensor, axis: int) -> Tensor:
        """``x`` ``(B, T, ...)`` as ``(B, T·number, ...)``, with ``size`` along the negative ``axis``."""
        if self.number == 1:
            return x
        missing = self.size + (self.number - 1) * self.stride - x.shape[axis]
        tiles = pad(x.movedim(axis, -1), (0, missing)).unfold(-1, self.size, self.stride)
        return tiles.movedim(-2, 2).flatten(1, 2).movedim(-1, axis)

    def locate(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """Deal ``places`` ``(n,)`` on the whole axis to the tiles that are best for them.

        Returns:
            Each tile's places ``(number, m)``, counted from its own start, and the index ``(n,)`` of each given place
            among those ``number·m``.
        """
        if self.number == 1:
            return places[None], torch.arange(len(places), device=places.device)
        tile = ((places - (self.size - self.stride) / 2) // self.stride).long().clamp(0, self.number - 1)
        rank = one_hot(tile, self.number).cumsum(0).gather(1, tile[:, None])[:, 0] - 1
        most = int(rank.max()) + 1
        index = tile * most + rank
        local = places.new_zeros(self.number * most).index_copy(0, index, places - tile * self.stride)
        return local.view(self.number, most), index

    def join(self, x: Tensor, axis: int, index: Tensor) -> Tensor:
        """Undo `cut` for values ``x`` ``(B, T·number, ...)`` at the places that `locate` gave with this ``index``."""
        if self.number == 1:
            return x
        return x.unflatten(1, (-1, self.number)).movedim(2, axis - 1).flatten(axis - 1, axis).index_select(axis, index)


def positions(length: int, device: torch.device) -> Tensor:
    """``0, 1, ..., length - 1`` in double precision."""
    return torch.arange(length, dtype=torch.float64, device=device)
