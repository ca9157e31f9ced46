"""Received signals together with the truth behind them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import default_collate
from torch.utils.data._utils.collate import default_collate_fn_map

from ..core.arguments import checked_front_end, destination
from ..linalg.basics import congruence
from .blocks import Blocks


class _Fields(NamedTuple):
    blocks: Blocks
    channel: Tensor
    interference: Tensor
    noise: Tensor


class Sample(_Fields):
    """Simulated blocks and what an estimator never sees.

    It unpacks and indexes as the tuple ``(blocks, channel, interference, noise)``, so its blocks are sliced
    with ``sample.at[a:b]``. Code that rebuilds it from those four, as torch's ``tree_map`` does, drops the symbols.

    Attributes:
        blocks: what the station receives.
        channel: the channels of the cell's users, ``(..., T, K, N)``; zero where a user is silent.
        interference: ``√p h`` of the users in other cells, ``(..., T, J, N)``.
        noise: the covariance of the noise, jammers included, ``(..., N, N)``.
        symbols: the data that the cell's users sent, at unit power, ``(..., T, K, U)``; zero where a user is
            silent, and ``None`` without data.

    Example:
        >>> first = train.at[:60]
        >>> len(first.blocks), first.channel.shape, first.symbols.shape
        (60, torch.Size([60, 4, 16]), torch.Size([60, 4, 190]))
    """

    symbols: Tensor | None = None

    def __new__(
        cls, blocks: Blocks, channel: Tensor, interference: Tensor, noise: Tensor, symbols: Tensor | None = None
    ) -> "Sample":
        sample = super().__new__(cls, blocks, channel, interference, noise)
        sample.symbols = symbols
        return sample

    def _replace(self, **fields: Any) -> "Sample":  # type: ignore[override]
        symbols = fields.pop("symbols", self.symbols)
        return Sample(*_Fields(*self)._replace(**fields), symbols)

    @property
    def at(self) -> "_Slicer":
        """``sample.at[index]`` is the sample of the blocks ``sample.blocks[index]``."""
        return _Slicer(self)

    def to(self, *args: Any, **kwargs: Any) -> "Sample":
        """As `Blocks.to`. The noise covariance stays in double precision."""
        where = destination(self.channel, *args, **kwargs)
        moved = self.channel.to(*where), self.interference.to(*where), self.noise.to(where[0])
        return Sample(self.blocks.to(*where), *moved, None if self.symbols is None else self.symbols.to(*where))

    def through(self, front_end: Any) -> "Sample":
        """The signals, channels and noise behind a linear ``front_end`` ``(..., M, N)``."""
        blocks, matrix = self.blocks.through(front_end), checked_front_end(front_end, self.blocks.antennas)
        matrix = matrix.to(self.channel.device)
        channel, interference = (x @ matrix.mT.to(x.dtype)[..., None, :, :] for x in self[1:3])
        return Sample(blocks, channel, interference, congruence(matrix, self.noise.to(torch.complex128)), self.symbols)


class _Slicer:
    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    def __getitem__(self, index: Any) -> Sample:
        blocks, channel, interference, noise = self.sample
        index = [range(len(blocks))[index]] if isinstance(index, int) else index
        symbols = None if self.sample.symbols is None else self.sample.symbols[..., index, :, :]
        return Sample(blocks[index], channel[..., index, :, :], interference[..., index, :, :], noise, symbols)


def _collate(parts: Sequence[Sample], **_: Any) -> Sample:
    symbols = [part.symbols for part in parts if part.symbols is not None]
    blocks, channel, interference, noise = (default_collate(list(field)) for field in zip(*parts, strict=True))
    return Sample(blocks, channel, interference, noise, torch.stack(symbols) if len(symbols) == len(parts) else None)


default_collate_fn_map[Sample] = _collate
