"""The elements of a grid that hold known symbols, in the form that the fit and the filter work on.

``B`` counts problems that are solved independently, and ``T`` the slots or tiles of one problem, which share a prior.
Only the ``L`` symbols with pilots are kept. Time is counted in OFDM symbols, and frequency in subcarriers.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.basics import double, ratio, squared
from ...signals.numerology import BLOCK, SYMBOLS
from ..grid import Grid, without_gaps
from ..tuning import Tuning
from .tiles import Tiling

TILE = 4  # A tile spans so many slots. That leaves it one of margin at both ends, and few pilots for a small system.
FEW_SYMBOLS = 4 * TILE  # Those slots have up to so many symbols with a DMRS.


class Observation(NamedTuple):
    """Signals and pilots of unit power, so that single precision has room for any physical unit.

    Attributes:
        received: ``(B, T, F, L, N)``, zero where it is not ``seen``.
        sent: each user's known symbols ``(B, T, K, F, L)``.
        seen: ``(B, T, F, L)``, 1 on the elements that are used and 0 elsewhere.
        symbols: the times ``(L,)``.
        noise: the thermal noise ``(B, T)``, if it is known.
    """

    received: Tensor
    sent: Tensor
    seen: Tensor
    symbols: Tensor
    noise: Tensor | None = None

    @property
    def energy(self) -> Tensor:
        """``|x|²`` ``(B, T, K, F, L)``."""
        return squared(self.sent)


class Layout(NamedTuple):
    """How an `Observation` follows from signals ``(B, T, ..., S, F)``.

    Attributes:
        in_time, in_frequency: its tiles.
        level: the power ``(B,)`` that 1 stands for in the received signals.
        strength: the power ``(B, K)`` that 1 stands for in each user's symbols.
    """

    in_time: Tiling
    in_frequency: Tiling
    level: Tensor
    strength: Tensor

    @property
    def gain(self) -> Tensor:
        """The power ``(B, K)`` that 1 stands for in each user's channel."""
        return self.level[:, None] / self.strength

    @property
    def tiles(self) -> int:
        """The number of tiles of one slot."""
        return self.in_time.number * self.in_frequency.number

    def cut(self, x: Tensor) -> Tensor:
        """The tiles of ``x`` ``(B, T, ..., S, F)``."""
        return self.in_frequency.cut(self.in_time.cut(x, -2), -1)

    def received(self, tiles: Tensor) -> Tensor:
        """Signals ``(B, T, N, L, F)`` as an `Observation` holds them."""
        return (tiles * self.level.rsqrt().to(tiles.real.dtype).view(-1, 1, 1, 1, 1)).transpose(2, 4).contiguous()

    def sent(self, tiles: Tensor, order: int = 1) -> Tensor:
        """The means, or with ``order=2`` the variances, ``(B, T, K, L, F)`` as an `Observation` holds them."""
        return (tiles * (self.strength ** (-order / 2)).to(tiles.real.dtype)[:, None, :, None, None]).mT.contiguous()


def pilot_symbols(sends: Tensor) -> Tensor:
    """The symbols on which any of ``sends`` ``(..., S)`` is set. If none is, the first stands in."""
    used = sends.flatten(0, -2).any(0)
    symbols = torch.arange(len(used), device=used.device) if used.is_meta else used.nonzero()[:, 0]
    return symbols if len(symbols) else symbols.new_zeros(1)


def _in_time(grid: Grid) -> Tiling:
    """Tiles whose margin is the longest time without pilots, so that each symbol has those before and after it.

    The margin is at least a slot, and no more than that if the tiles would hold over `FEW_SYMBOLS` with pilots.
    """
    usual = Tiling.of(grid.symbols, SYMBOLS, TILE)
    if usual.number == 1:
        return usual
    sends = grid.pilots.any(-1).flatten(0, -2).any(0)
    pause = pad(sends, (1, 1), value=True).nonzero()[:, 0].diff().max()
    wide = Tiling.of(grid.symbols, max(SYMBOLS, int(pause)), TILE)
    return wide if len(pilot_symbols(wide.cut(sends[None, None], -1))) <= FEW_SYMBOLS else usual


def observe(grid: Grid, tuning: Tuning) -> tuple[Observation, Layout]:
    """The pilots of a ``grid`` with one batch axis. Its neighbours are the last users."""
    grid = without_gaps(grid)
    tilings = _in_time(grid), Tiling.of(grid.subcarriers, BLOCK, tuning.widest)
    one = torch.ones((), device=grid.received.device)
    layout = Layout(*tilings, one, one)
    pilots = grid.pilots if grid.neighbors is None else torch.cat([grid.pilots, grid.neighbors], 2)
    symbols = pilot_symbols(layout.in_time.cut(pilots.any(-1), -1))

    def kept(x: Tensor) -> Tensor:
        return layout.in_frequency.cut(layout.in_time.cut(x, -2).index_select(-2, symbols), -1)

    pilots = kept(pilots)
    sent = pilots != 0
    seen = sent.any(2)
    if grid.reserved is not None:
        # A symbol on which only other slots have pilots is left out, so that no slot's result depends on theirs.
        seen = seen | (kept(grid.reserved) & seen.any(-1, keepdim=True))
    received = kept(grid.received) * seen[:, :, None]
    layout = layout._replace(
        level=_power(received, (1, 2, 3, 4), grid.antennas * seen.sum((1, 2, 3))),
        strength=_power(pilots, (1, 3, 4), sent.sum((1, 3, 4))),
    )
    noise = None if grid.noise is None else grid.noise.repeat_interleave(layout.tiles, 1) / layout.level[:, None]
    seen = seen.mT.to(received.real.dtype)
    return Observation(layout.received(received), layout.sent(pilots), seen, symbols.double(), noise=noise), layout


def _power(signal: Tensor, axes: tuple[int, ...], count: Tensor) -> Tensor:
    """The mean power, or 1 for silence."""
    power = ratio(squared(double(signal)).sum(axes), count)
    return torch.where(power > 0, power, 1)
