"""What a station receives in OFDM slots, and the pilots that it knows to be in them."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch

from ..core.arguments import as_tensor, complex_dtype
from ..core.values import Value
from ..linalg.checks import finite

SYMBOLS = 14  # A slot of 5G NR or LTE has this many OFDM symbols.
ORTHOGONAL = 1e-5  # A correlation below this is rounding.
BLOCK = 12  # A resource block has this many subcarriers.


def symbol_time(spacing: float) -> float:
    """The seconds from one OFDM symbol to the next. The normal cyclic prefixes of a slot add up to one symbol."""
    return (1 + 1 / SYMBOLS) / spacing


def checked_spacing(spacing: Any) -> float:
    """The subcarrier spacing as a ``float``, after checking that it is one positive number."""
    number = isinstance(spacing, Real) or (getattr(spacing, "ndim", None) == 0 and not complex(spacing).imag)
    if not number or not 0 < float(spacing) < math.inf:
        raise ValueError(f"spacing is {spacing!r}; it needs the subcarrier spacing in Hz, such as 30e3.")
    return float(spacing)


class Grid(Value):
    """``T`` slots of ``S`` OFDM symbols and ``F`` subcarriers: ``y = Σₖ hₖ xₖ + all else`` on each element.

    An element where any user has a pilot holds no data of these users. A stream with its own pilots counts as a
    user, and so does a user of another cell whose pilots are known. ``grid[a:b]`` slices along ``T``.

    Args:
        received: ``(..., T, N, S, F)``. The subcarriers are evenly spaced, and in rising order.
        pilots: ``(..., T, K, S, F)``: what each user is known to have sent, with its power, and zero elsewhere.
            The leading axes and ``T`` may be left out or be 1, if all share the pilots.
        spacing: of the subcarriers, in Hz.
        reserved: boolean ``(..., T, S, F)`` or ``(S, F)``: further elements that hold no data of these users,
            such as an unused comb of the DMRS. They show the interferers that use only those elements.

    Example:
        >>> pilots = tg.ofdm.dmrs(ports=range(4), resource_blocks=6, slots=range(2))
        >>> tg.ofdm.Grid(torch.ones(2, 8, 14, 72, dtype=torch.complex64), pilots, spacing=30e3)
        Grid(batch=(), T=2, N=8, K=4, S=14, F=72, spacing=30000)
    """

    _signals = ("received", "pilots")

    def __init__(self, received: Any, pilots: Any, spacing: float, reserved: Any = None) -> None:
        received = as_tensor("received", received)
        pilots = as_tensor("pilots", pilots, received.device)
        shapes = f"received has shape {tuple(received.shape)} and pilots {tuple(pilots.shape)}"
        needed = "they need the axes (..., T, N, S, F) and (..., T, K, S, F): slots, antennas or users, symbols and "
        needed += "subcarriers"
        if received.ndim < 4 or pilots.ndim < 3 or 0 in (*received.shape, *pilots.shape):
            raise ValueError(f"{shapes}; {needed}, and none of them empty.")
        slots = received.shape[:-3]
        if pilots.shape[-2:] != received.shape[-2:] or not fits(pilots.shape[:-3], slots):
            raise ValueError(f"{shapes}; {needed}, with the same T, S and F. Are two axes swapped?")
        dtype = complex_dtype(received.dtype)
        self.received = finite("received", received.to(dtype))
        self.pilots = finite("pilots", pilots.to(dtype)).expand(*slots, -1, -1, -1)
        self.spacing, self.reserved = checked_spacing(spacing), None
        if reserved is not None:
            reserved = as_tensor("reserved", reserved, received.device)
            if reserved.shape[-2:] != received.shape[-2:] or not fits(reserved.shape[:-2], slots):
                raise ValueError(
                    f"reserved has shape {tuple(reserved.shape)}; it needs (S, F) = {tuple(received.shape[-2:])}, "
                    "or (..., T, S, F) as in received."
                )
            self.reserved = (reserved != 0).expand(*slots, -1, -1)
        if not pilots.is_meta:
            _check_pattern((pilots != 0).flatten(0, -3).any(0), f"{shapes}; {needed}")
            if len(self) == self.users > 1 and _slots_look_like_users(self.pilots.detach()):
                raise ValueError(
                    f"{shapes}; {needed}. The slots' pilots are orthogonal and the users' are not, so T and K of "
                    "pilots seem swapped. Pass pilots.transpose(-4, -3)."
                )

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes."""
        return self.received.shape[:-4]

    @property
    def antennas(self) -> int:
        """``N``."""
        return self.received.shape[-3]

    @property
    def users(self) -> int:
        """``K``."""
        return self.pilots.shape[-3]

    @property
    def symbols(self) -> int:
        """``S``."""
        return self.received.shape[-2]

    @property
    def subcarriers(self) -> int:
        """``F``."""
        return self.received.shape[-1]

    def __len__(self) -> int:
        return self.received.shape[-4]

    def __getitem__(self, index: Any) -> "Grid":
        index = [range(len(self))[index]] if isinstance(index, int) else index
        reserved = None if self.reserved is None else self.reserved[..., index, :, :]
        return self._with(**{x: vars(self)[x][..., index, :, :, :] for x in self._signals}, reserved=reserved)

    def __repr__(self) -> str:
        sizes = f"T={len(self)}, N={self.antennas}, K={self.users}, S={self.symbols}, F={self.subcarriers}"
        return f"Grid(batch={tuple(self.batch_shape)}, {sizes}, spacing={self.spacing:g})"

    @staticmethod
    def cat(parts: Sequence["Grid"]) -> "Grid":
        """The slots of several grids, one after the other."""
        kinds = {(x.batch_shape, x.antennas, x.pilots.shape[-3:], x.spacing, x.reserved is None) for x in parts}
        if len(kinds) != 1:
            raise ValueError(
                f"parts is {list(parts)}; it needs grids that differ only in T, all or none with reserved."
            )
        signals = {name: torch.cat([vars(part)[name] for part in parts], -4) for name in Grid._signals}
        reserved = [part.reserved for part in parts if part.reserved is not None]
        return parts[0]._with(**signals, reserved=torch.cat(reserved, -3) if reserved else None)


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether ``shape`` broadcasts to ``target``."""
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def _slots_look_like_users(pilots: torch.Tensor) -> bool:
    """Whether cover codes make the slots orthogonal, as they do ports, while the users are not."""

    def overlap(x: torch.Tensor) -> torch.Tensor:
        unit = torch.nn.functional.normalize(x.flatten(-2), dim=-1, eps=1e-30)
        return (unit @ unit.mH).triu(1).abs().max()

    slots = pilots.transpose(-4, -3)
    return bool(overlap(slots) < ORTHOGONAL < overlap(pilots) and overlap(slots.abs()) > ORTHOGONAL)


def _check_pattern(used: torch.Tensor, axes: str) -> None:
    """Refuse a pattern ``(S, F)`` that is empty, or that lies along time as pilots lie along frequency."""
    symbols, subcarriers = int(used.any(1).sum()), int(used.any(0).sum())
    if not symbols:
        raise ValueError("pilots is all zero, so the grid has no pilots; it needs what each user sent, where it did.")
    if len(used) > SYMBOLS >= used.shape[1] and symbols > subcarriers:
        raise ValueError(
            f"{axes}. The pilots lie on {symbols} symbols and only {subcarriers} subcarriers, so the last two axes "
            "seem swapped. Pass x.transpose(-2, -1) for both."
        )
