"""What all stations of a network receive, together with the truth behind it."""

from typing import Any, Self

import torch
from torch import Tensor

from ..core.arguments import as_tensor
from ..core.values import Value
from .blocks import Blocks


def checked_users(users: Any, shape: torch.Size, device: torch.device) -> Tensor:
    """``users`` as indices ``(L, K)``, after checking that each station names a user once at most."""
    index, (stations, everyone) = as_tensor("users", users, device), shape
    if index.ndim != 2 or len(index) != stations or not index.numel() or index.dtype != torch.int64:
        raise ValueError(f"users is {index.dtype} of shape {tuple(index.shape)}; it needs int64 ({stations}, K).")
    if index.min() < 0 or index.max() >= everyone or (index.sort(-1).values.diff() == 0).any():
        raise ValueError(f"users is out of range or repeats; each row needs different users from 0 to {everyone - 1}.")
    return index


class Transmission(Value):
    """``T`` blocks that ``M`` users send and ``L`` stations hear. `Deployment.sample` makes it.

    Each station tracks ``K`` users, whose pilots it knows. All others are its background.

    Attributes:
        users: whom each station tracks, ``(L, K)``, with those that it serves first.
        serving: which stations serve which users, boolean ``(L, M)``.
        channels: of all users at all stations, ``(L, T, M, N)``.
        noise: its covariance at a station, ``(N, N)``.
        symbols: the data of all users ``(T, M, U)``, or ``None``.
        data_share: the share ``U/(P + U)`` of a block that carries data.

    Example:
        >>> sent = cells.sample(50, generator)
        >>> sent.blocks.batch_shape, sent.channel.shape, sent.channels.shape
        (torch.Size([4]), torch.Size([4, 50, 2, 8]), torch.Size([4, 50, 8, 8]))
    """

    _signals = ("channels", "symbols")
    # A deployment leaves these marks of its covariances and its schedule, by which it knows its own samples again.
    _fingerprint: Tensor | None = None
    _fixed: bool | None = None
    _orthogonal: bool | None = None

    def __init__(
        self,
        everyone: Blocks,
        channels: Tensor,
        noise: Tensor,
        symbols: Tensor | None,
        users: Tensor,
        serving: Tensor,
        data_share: float,
    ) -> None:
        self._everyone, self.channels, self.noise, self.symbols = everyone, channels, noise, symbols
        self.users, self.serving, self.data_share = users, serving, data_share

    def __len__(self) -> int:
        return len(self._everyone)

    def __repr__(self) -> str:
        return "Transmission(L={}, T={}, M={}, N={}, K={})".format(*self.channels.shape, self.users.shape[-1])

    @property
    def blocks(self) -> Blocks:
        """What the stations receive, as a batch ``(L,)``, with the pilots of the users that each one tracks."""
        index = self._everyone.pilot_index.take_along_dim(self.users[:, None], -1)
        return self._everyone._with(pilot_index=index, power=self.power[self.users])

    @property
    def channel(self) -> Tensor:
        """The true channels of those users, ``(L, T, K, N)``."""
        stations = torch.arange(len(self.users), device=self.users.device)[:, None]
        return self.channels.transpose(1, 2)[stations, self.users].transpose(1, 2)

    @property
    def power(self) -> Tensor:
        """Of all users, ``(M,)``."""
        return self._everyone.power[0]

    @property
    def served(self) -> Tensor:
        """Which of the users that a station tracks it serves, boolean ``(L, K)``."""
        return self.serving.gather(-1, self.users)

    def view(self, users: Any) -> Self:
        """The same signals, with other ``users`` ``(L, K)`` tracked."""
        return self._with(users=checked_users(users, self.serving.shape, self.users.device))

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As `Blocks.to`."""
        moved = super().to(*args, **kwargs)
        return moved._with(_everyone=moved._everyone.to(moved.channels.dtype))

    def _at(self, stations: slice) -> Self:
        parts = {name: x[stations] for name, x in self._everyone._children().items() if name != "codebook"}
        chosen = {name: getattr(self, name)[stations] for name in ("channels", "users", "serving")}
        return self._with(_everyone=self._everyone._with(**parts), **chosen)
