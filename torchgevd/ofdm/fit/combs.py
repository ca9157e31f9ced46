"""The subcarriers on which each user sends. On a comb of 5G they are a half or a third, and so is the work."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.first_order import is_tracked


class Combs(NamedTuple):
    """Moves values between the whole band ``(B, T, K, F, ...)`` and each user's own ``(B, T, K, C, ...)``.

    Attributes:
        subcarriers: ``(B, T, K, C)``. A user with fewer than ``C`` is filled up with some on which it is silent.
        picked, held: flat indices, of those among all, and of the one that stands in for each of the band.
    """

    subcarriers: Tensor
    picked: Tensor
    held: Tensor

    @classmethod
    def of(cls, sent: Tensor) -> "Combs":
        """Those of the symbols ``sent`` ``(B, T, K, F, L)``. Trained ones have a gradient on the whole band."""
        used, band = sent.any(-1), sent.shape[3]
        rank = used.cumsum(-1)
        size = band if is_tracked(sent) else max(1, int(rank.max()))
        if size == band:
            every = torch.arange(band, device=sent.device)
            return cls(every.expand(used.shape), every[:0], every[:0])
        subcarriers = used.byte().argsort(dim=-1, descending=True, stable=True)[..., :size]
        user = torch.arange(used.shape[:3].numel(), device=sent.device).view(*used.shape[:3], 1)
        held = (rank - 1).clamp(min=0).add(user, alpha=size)
        return cls(subcarriers, subcarriers.add(user, alpha=band).flatten(), held.flatten())

    def own(self, x: Tensor) -> Tensor:
        """Each user's values on its own subcarriers."""
        return _rows(x, self.picked)

    def on_band(self, x: Tensor) -> Tensor:
        """Undo `own`. Where a user is silent, it keeps the value of its last subcarrier."""
        return _rows(x, self.held)


def _rows(x: Tensor, index: Tensor) -> Tensor:
    return x.flatten(0, 3).index_select(0, index).unflatten(0, (*x.shape[:3], -1)) if len(index) else x
