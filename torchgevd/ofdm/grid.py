"""What a station receives in OFDM slots, and the pilots that it knows to be in them."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from ..core.arguments import as_tensor, checked_front_end, complex_dtype
from ..core.values import Value
from ..linalg.basics import ratio, safe_sqrt, squared
from ..linalg.checks import finite
from ..signals.numerology import BLOCK, SYMBOLS, checked_spacing
from .tuning import FLOOR

UserId = int | str
LONGEST_BURST = 8  # A preamble of Wi-Fi has up to so many training symbols.
# This is the axis of the slots in each field of a grid.
_SLOT_AXES = {"received": -4, "pilots": -4, "neighbors": -4, "reserved": -3, "time": -1, "noise": -1}


def checked_user_ids(user_ids: Any) -> tuple[UserId, ...]:
    """The identities as a tuple of ``int`` and ``str``, after checking that they differ."""
    given = user_ids.tolist() if hasattr(user_ids, "tolist") else user_ids
    if (
        isinstance(given, str | bytes)
        or not isinstance(given, Sequence)
        or not all(isinstance(x, Integral | str) for x in given)
        or len(set(given)) != len(given)
    ):
        raise ValueError(
            f"user_ids is {given!r}; it needs a list with a different whole number or string for each user, such as "
            "its RNTI. Each layer of a user needs its own, such as '17/0' and '17/1'."
        )
    return tuple(str(x) if isinstance(x, str) else int(x) for x in given)


class Grid(Value):
    """``T`` slots of ``S`` OFDM symbols and ``F`` subcarriers: ``y = Σₖ hₖ xₖ + all else`` on each element.

    An element where any user has a pilot holds no data of these users. A stream with its own pilots counts as a
    user. Each slot may have its own pattern. ``grid[a:b]`` slices along ``T``.

    Args:
        received: ``(..., T, N, S, F)``. The subcarriers are evenly spaced, and in rising order. An element that is
            exactly zero on all antennas, such as a null tone, is taken for a gap and not for a measurement.
        pilots: ``(..., T, K, S, F)``: what each user is known to have sent, with its power, and zero elsewhere.
            The leading axes and ``T`` may be left out or be 1, if all share the pilots.
        spacing: of the subcarriers, in Hz.
        reserved: boolean ``(..., T, S, F)`` or ``(S, F)``: further elements that hold no data of these users,
            such as an unused comb of the DMRS. They show the interferers that use only those elements.
        time: ``(..., T)``, the start of each slot in seconds, for slots whose phase is continuous.
        noise: the power of the thermal noise, as a number or ``(..., T)``, if it is known. The interference is still
            learnt, and is never taken to be weaker than this.
        neighbors: the pilots ``(..., T, J, S, F)`` of users of other cells. Their channels are estimated along with
            the others, which helps more than anything else, but are not returned: they stay in the interference.
        user_ids: a whole number or a string for each of the ``K`` users, such as its RNTI. An estimator then knows
            a user again in another grid, at any place and with any pilots. All slots and stations share them.

    Example:
        >>> pilots = tg.ofdm.dmrs(ports=range(4), resource_blocks=6, slots=range(2))
        >>> tg.ofdm.Grid(torch.ones(2, 8, 14, 72, dtype=torch.complex64), pilots, spacing=30e3)
        Grid(batch=(), T=2, N=8, K=4, S=14, F=72, spacing=30000)
    """

    _signals = ("received", "pilots", "neighbors")
    user_ids: tuple[UserId, ...] | None = None

    def __init__(
        self,
        received: Any,
        pilots: Any,
        spacing: float,
        reserved: Any = None,
        time: Any = None,
        *,
        noise: Any = None,
        neighbors: Any = None,
        user_ids: Any = None,
    ) -> None:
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
        self.time, self.noise = (_for_each_slot(name, x, received) for name, x in (("time", time), ("noise", noise)))
        if self.noise is not None and not received.is_meta and (self.noise < 0).any():
            raise ValueError("noise is negative; it needs the noise's power in the units of received, and not in dB.")
        self.neighbors: Tensor | None = self.with_neighbors(neighbors).neighbors
        if user_ids is not None:
            self.user_ids = checked_user_ids(user_ids)
            if len(self.user_ids) != self.users:
                raise ValueError(f"user_ids is {list(self.user_ids)}; it needs one for each of the {self.users} users.")
        if not pilots.is_meta:
            _check_pattern(pilots.flatten(0, -3).any(0), f"{shapes}; {needed}")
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
        single = isinstance(index, int) or getattr(index, "ndim", None) == 0
        index = [range(len(self))[index]] if single else index
        return self.map_fields(lambda x, axis: x[(..., index, *[slice(None)] * (-1 - axis))])

    def map_fields(self, function: Callable[[Tensor, int], Tensor]) -> "Grid":
        """The grid with ``function(field, its negative axis T)`` for each field that has slots. Nothing is checked."""
        fields = {name: (getattr(self, name), axis) for name, axis in _SLOT_AXES.items()}
        return self._with(**{name: function(x, axis) for name, (x, axis) in fields.items() if x is not None})

    def through(self, front_end: Any) -> "Grid":
        """The signals ``F y`` behind a linear ``front_end`` ``(..., M, N)``, such as an analog combiner.

        A known ``noise`` becomes that of the front end's weakest direction, and so stays a lower bound.
        """
        matrix = checked_front_end(front_end, self.antennas, self.received.device, self.batch_shape)
        received = matrix.to(self.received.dtype)[..., None, :, :] @ self.received.flatten(-2)
        noise = self.noise
        if noise is not None:
            noise = noise * torch.linalg.eigvalsh((matrix @ matrix.mH).detach())[..., :1].clamp(min=0)
        return self._with(received=received.unflatten(-1, self.received.shape[-2:]), noise=noise)

    def with_neighbors(self, pilots: Any) -> "Grid":
        """The same grid with these ``neighbors``. ``None``, or pilots of no user, leave it without."""
        if pilots is None or 0 in (pilots := as_tensor("neighbors", pilots, self.received.device)).shape:
            return self._with(neighbors=None)
        slots = self.received.shape[:-3]
        if pilots.ndim < 3 or pilots.shape[-2:] != self.received.shape[-2:] or not fits(pilots.shape[:-3], slots):
            raise ValueError(
                f"neighbors has shape {tuple(pilots.shape)}; it needs (..., T, J, S, F), with the T, S and F of {self}."
            )
        return self._with(neighbors=finite("neighbors", pilots.to(self.received.dtype)).expand(*slots, -1, -1, -1))

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | ({} if self.user_ids is None else {"user_ids": self.user_ids})

    def __repr__(self) -> str:
        sizes = f"T={len(self)}, N={self.antennas}, K={self.users}, S={self.symbols}, F={self.subcarriers}"
        return f"Grid(batch={tuple(self.batch_shape)}, {sizes}, spacing={self.spacing:g})"

    @staticmethod
    def cat(parts: Sequence["Grid"]) -> "Grid":
        """The slots of several grids, one after the other."""
        fields = [{name: x for name in _SLOT_AXES if (x := getattr(part, name)) is not None} for part in parts]
        kinds = {
            (
                part.spacing,
                part.user_ids,
                *((name, x.movedim(_SLOT_AXES[name], 0).shape[1:]) for name, x in found.items()),
            )
            for part, found in zip(parts, fields, strict=True)
        }
        if len(kinds) != 1:
            raise ValueError(
                f"parts is {list(parts)}; it needs grids that differ only in T, all or none with reserved, time, noise "
                "or neighbors, and with the same user_ids."
            )
        return parts[0]._with(**{name: torch.cat([x[name] for x in fields], _SLOT_AXES[name]) for name in fields[0]})


def allocated(grid: Grid) -> Tensor:
    """The resource blocks that hold each user's pilots, ``(..., T, K, 1, F)``.

    Where a user's pilots lie more than a resource block apart, the blocks between them count too.
    """
    heard = (grid.pilots != 0).any(-2)
    position = torch.arange(grid.subcarriers, device=heard.device)
    blocks = max_pool1d(heard.flatten(0, -2).float(), BLOCK, ceil_mode=True).view(*heard.shape[:-1], -1)
    before = torch.where(heard, position, -grid.subcarriers).cummax(-1).values
    after = torch.where(heard, position, 2 * grid.subcarriers).flip(-1).cummin(-1).values.flip(-1)
    comb = pad(after[..., 1:] - before[..., :-1], (0, 1), value=grid.subcarriers).amin(-1, keepdim=True)
    sparse = (comb > BLOCK) & (torch.minimum(position - before, after - position) < comb)
    return ((blocks[..., position // BLOCK] > 0) | sparse)[..., None, :]


def longest_burst(symbols: int) -> int:
    """The most neighbouring symbols with pilots that count as one burst, in a grid of so many ``symbols``.

    A burst is too short to show how the channel changes over the grid. Two symbols may always be one cover code.
    """
    return max(2, min(LONGEST_BURST, symbols // 2))


def without_gaps(grid: Grid) -> Grid:
    """``grid`` with no pilots and nothing reserved on its gaps: the elements that are exactly zero on all antennas.

    Noise is never zero, so those were filled in, as the null tones of Wi-Fi are. A slot that is zero throughout is left
    as it is. So is one in which half of the elements that several users share are zero: with no noise, cover codes
    cancel there if the users' channels are equal.
    """
    if grid.received.is_meta or grid.received[..., 0, :, :].all():
        return grid
    heard, senders = grid.received.any(-3), (grid.pilots != 0).sum(-3)
    shared, lost = (((senders > 1) & x).sum((-2, -1), keepdim=True) for x in (True, ~heard))
    silent = ~(heard & (senders > 0)).any((-2, -1), keepdim=True)
    kept = heard | silent | ((lost > 0) & (2 * lost >= shared))
    pilots, neighbors = (None if x is None else x * kept[..., None, :, :] for x in (grid.pilots, grid.neighbors))
    return grid._with(
        pilots=pilots, neighbors=neighbors, reserved=None if grid.reserved is None else grid.reserved & kept
    )


def _for_each_slot(name: str, value: Any, received: Tensor) -> Tensor | None:
    """Real numbers as ``(..., T)``. Double precision keeps the microseconds of a time that is hours long."""
    if value is None:
        return None
    value = torch.as_tensor(value, dtype=None if hasattr(value, "dtype") else torch.float64, device=received.device)
    if value.is_complex() or not fits(value.shape, received.shape[:-3]):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)} and type {value.dtype}; it needs a real number for each slot, "
            f"(..., T) = {tuple(received.shape[:-3])}."
        )
    return finite(name, value.double()).expand(received.shape[:-3])


def fold(x: Tensor, period: int = BLOCK) -> Tensor:
    """The last axis ``F`` as two, ``(⌈F / period⌉, period)``, filled up with zeros."""
    return pad(x, (0, -x.shape[-1] % period)).unflatten(-1, (-1, period))


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether ``shape`` broadcasts to ``target``."""
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def _slots_look_like_users(pilots: Tensor) -> bool:
    """Whether cover codes make the slots orthogonal, as they do ports, while the users are not."""

    def overlap(x: Tensor) -> Tensor:
        x = x.flatten(-2)
        unit = ratio(x, safe_sqrt(squared(x).sum(-1, keepdim=True)))
        return squared((unit @ unit.mH).triu(1)).max()

    slots = pilots.transpose(-4, -3)
    return bool(overlap(slots) < FLOOR < overlap(pilots) and overlap(slots.abs()) > FLOOR)


def _check_pattern(used: Tensor, axes: str) -> None:
    """Refuse a pattern ``(S, F)`` that is empty, or that lies along time as pilots lie along frequency."""
    symbols, subcarriers = int(used.any(1).sum()), int(used.any(0).sum())
    if not symbols:
        raise ValueError("pilots is all zero, so the grid has no pilots; it needs what each user sent, where it did.")
    if len(used) > SYMBOLS >= used.shape[1] and symbols > subcarriers:
        raise ValueError(
            f"{axes}. The pilots lie on {symbols} symbols and only {subcarriers} subcarriers, so the last two axes "
            "seem swapped. Pass x.transpose(-2, -1) for both."
        )
