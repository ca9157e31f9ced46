"""The separate problems of a slot, and where the users' coded bits lie in them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ...ofdm import Estimate, Grid
from ...signals.numerology import BLOCK
from ..coding.code import Code
from .symbols import Precoded, SentSymbols


class User(NamedTuple):
    """What the receiver needs of a grant.

    Attributes:
        pilots: ``(B, layers, 14, F)``.
        hops, data: `Grant.hops` and `Grant.data_mask`, on the CPU.
        precoded: whether it uses transform precoding.
        first_resource_block: the common resource block at which the grid begins.
    """

    code: Code
    pilots: Tensor
    hops: Tensor
    data: Tensor
    precoded: bool = False
    first_resource_block: int = 0


class Member(NamedTuple):
    """One hop of a ``user``: its ``layers`` and flat data ``elements`` in a patch, and its part of the ``bits``."""

    user: int
    layers: slice
    elements: Tensor
    bits: slice
    bits_per_symbol: int

    @property
    def rank(self) -> int:
        """The number of its layers."""
        return self.layers.stop - self.layers.start


class Patch:
    """The smallest rectangle of slots ``(B, N, 14, F)`` that holds some ``hops``: pairs of a user and its hop.

    Attributes:
        place: the rectangle's symbols and subcarriers.
        footprints: boolean ``(K, S, F)``, the elements of each layer's hop. All others are set to zero.
        grid: with the axes ``(B, 1)`` before those of a slot.
        members: a `Member` for each hop.
    """

    def __init__(self, received: Tensor, spacing: float, users: Sequence[User], hops: list[tuple[int, int]]) -> None:
        device = received.device
        used = torch.stack([users[user].hops[hop] for user, hop in hops]).any(0)
        rows, columns = (used.any(axis).nonzero()[:, 0].tolist() for axis in (1, 0))
        self.place = (..., slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1))
        self.first_resource_block = users[hops[0][0]].first_resource_block + columns[0] // BLOCK
        self.members: list[Member] = []
        self._precoded: list[Precoded] = []
        data: list[Tensor] = []
        pilots, footprints = [], []
        for index, hop in hops:
            user, code = users[index], users[index].code
            footprint, own = user.hops[hop][self.place], (user.data & user.hops[hop])[self.place]
            elements, unit = own.flatten().nonzero()[:, 0].to(device), code.layers * code.bits_per_symbol
            start, layers = unit * int((user.data & user.hops[:hop]).sum()), slice(len(data), len(data) + code.layers)
            self.members.append(
                Member(index, layers, elements, slice(start, start + unit * len(elements)), code.bits_per_symbol)
            )
            if user.precoded:
                self._precoded.append(Precoded(layers.start, elements.view(int(own.any(1).sum()), -1)))
            pilots.append(user.pilots[self.place] * footprint.to(device))
            footprints += [footprint] * code.layers
            data += [own] * code.layers
        self.footprints, self._data = torch.stack(footprints).to(device), torch.stack(data).to(device)
        self._inside = used[self.place].to(device)
        reserved = self._inside & ~self._data.any(0)
        self.grid = Grid(
            (received[self.place] * self._inside)[:, None], torch.cat(pilots, 1)[:, None], spacing, reserved
        )

    def symbols(self, grid: Grid) -> SentSymbols:
        """The users' symbols on some slots of this patch."""
        bits = [x.bits_per_symbol for x in self.members for _ in range(x.rank)]
        return SentSymbols(grid, bits, self._data, self._inside, self._precoded)

    def of_members(self, values: Tensor) -> list[Tensor]:
        """Each member's ``(b, elements, layers, ...)`` of ``values`` ``(b, 1, K, S, F, ...)``."""
        flat = values.flatten(0, 1).flatten(2, 3)
        return [flat[:, x.layers].index_select(2, x.elements).transpose(1, 2) for x in self.members]

    def coded(self, llr: Tensor) -> list[Tensor]:
        """Each member's LLRs ``(b, coded bit)``, from those of the grid."""
        return [
            x[..., : member.bits_per_symbol].flatten(1)
            for member, x in zip(self.members, self.of_members(llr), strict=True)
        ]

    def on_grid(self, llr: Sequence[Tensor], shape: torch.Size) -> Tensor:
        """The inverse of `coded`, for slots whose symbols have this ``shape`` ``(..., K, S, F)``."""
        width = max(member.bits_per_symbol for member in self.members)
        whole = llr[0].new_zeros(len(llr[0]), shape[-3], shape[-2:].numel(), width)
        for member, x in zip(self.members, llr, strict=True):
            layers = x.unflatten(1, (len(member.elements), member.rank, member.bits_per_symbol)).transpose(1, 2)
            whole[:, member.layers, :, : member.bits_per_symbol].index_copy_(2, member.elements, layers)
        return whole.view(*shape, width)

    def layers_in_slot(self, users: Sequence[User]) -> list[int]:
        """The place of each of the patch's layers among those of all ``users``."""
        starts = np.cumsum([0, *(user.code.layers for user in users)]).tolist()
        return [k for member in self.members for k in range(starts[member.user], starts[member.user + 1])]

    @property
    def users(self) -> list[int]:
        """The user of each member."""
        return [member.user for member in self.members]

    @property
    def blocks(self) -> slice:
        """The rectangle's resource blocks."""
        return slice(self.place[2].start // BLOCK, self.place[2].stop // BLOCK)

    def cut(self, estimate: Estimate, users: Sequence[User]) -> Estimate:
        """This patch's part of an ``estimate`` of the whole slots."""
        layers = self.layers_in_slot(users)
        channel, variance = (x[self.place][:, :, layers] for x in (estimate.channel, estimate.error_variance))
        return Estimate(channel, variance, estimate.interference[:, :, self.blocks])


def patches_of(received: Tensor, spacing: float, users: Sequence[User]) -> list[Patch]:
    """One patch for each set of hops that overlap, directly or through others. A phase need not last across hops."""
    hops = [(index, hop) for index, user in enumerate(users) for hop in range(len(user.hops))]
    masks = torch.cat([user.hops[..., ::BLOCK].flatten(1) for user in users]).float()
    count, labels = scipy.sparse.csgraph.connected_components((masks @ masks.T).numpy(), directed=False)
    return [Patch(received, spacing, users, [hops[i] for i in np.flatnonzero(labels == n)]) for n in range(count)]
