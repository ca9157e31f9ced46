"""What is known, or was learnt, about the channels of one cell."""

from typing import Any

import torch
from torch import Tensor

from ..core.arguments import as_tensor, checked_front_end, complex_dtype
from ..core.array_search import NO_LAYOUT, layouts
from ..core.values import Value
from ..linalg.basics import combine, congruence, scale
from ..linalg.checks import broadcast, hermitian_matrices

_PER_USER = ("channel", "given_interference", "pilot", "slot_background")
_PER_STATION = ("background", "total", "residual")
_STATS = ("spectrum", "rank", "weights", "independent_blocks", "layout")


class Covariances(Value):
    """Each user's channel covariance and the background. Built by hand, it stands for known statistics.

    Args:
        channel: ``R`` of each user, without its power, ``(..., K, N, N)``.
        background: ``B``, noise plus other cells, ``(..., N, N)``.
        interference: the mean covariance of all else in a user's slot, ``(..., K, N, N)``. `MMSEFilter` then uses it
            as it is, at any powers. Without it, the filter computes it from the powers of its blocks.
        expected: the best guess of the true `Covariances`: the fit plus the eigenmodes that shrinkage removed.
            Filters compute their gains from the fit, and their error from ``expected``.
        pilot: the sample ``R_pilot`` ``(..., K, N, N)``, for the printed form of the improved filter.
        total: the sample ``R_all`` ``(..., N, N)``.
        power: the users' powers ``(..., K)`` in the fit or the scenario.
        overlap: the mean weight ``(..., K, K)`` of user ``i``'s ``p R`` in user ``k``'s slot. Default: 1 for ``i ≠ k``.
        slot_background: replaces ``B`` in each user's slot where other cells have fixed pilots, ``(..., K, N, N)``.
        residual: what the sample ``R_all`` holds beyond ``B + Σ α p R``, ``(..., N, N)``. `MMSEFilter` includes it, as
            the paper's filter does.
        stats: a fit's diagnostics, on which no filter depends: `spectrum`, `rank`, `weights`, `independent_blocks`,
            and the ``layout`` behind `found_array`. The dictionary ``.stats`` holds those that were given.

    Reference:
        Van Rompaey and Moonen, equation (9).

    Example:
        >>> known = tg.Covariances(torch.eye(16).expand(4, 16, 16), 2 * torch.eye(16))
        >>> known.to(torch.float64).channel.dtype
        torch.complex128
    """

    _signals = (*_PER_USER, *_PER_STATION)

    def __init__(
        self,
        channel: Any,
        background: Any,
        *,
        interference: Tensor | None = None,
        expected: "Covariances | None" = None,
        pilot: Tensor | None = None,
        total: Tensor | None = None,
        power: Tensor | None = None,
        overlap: Tensor | None = None,
        slot_background: Tensor | None = None,
        residual: Tensor | None = None,
        **stats: Any,
    ) -> None:
        if unknown := sorted(stats.keys() - set(_STATS)):
            raise TypeError(f"Covariances got the unknown arguments {unknown}; its diagnostics are {list(_STATS)}.")
        channel = as_tensor("channel", channel)
        background = as_tensor("background", background, channel.device)
        if channel.ndim < 3:
            raise ValueError(f"channel has shape {tuple(channel.shape)}; it needs (..., K, N, N).")
        dtype = complex_dtype(channel.dtype, background.dtype)
        self.channel = hermitian_matrices("channel", channel.to(dtype))
        self.background = hermitian_matrices("background", background.to(dtype))
        if background.shape[-1] != channel.shape[-1]:
            raise ValueError(
                f"background has shape {tuple(background.shape)}; it needs (..., N, N) with "
                f"N = {channel.shape[-1]}, as in channel."
            )
        broadcast(channel=channel.shape[:-3], background=background.shape[:-2])
        given = {"interference": interference, "pilot": pilot, "expected.channel": getattr(expected, "channel", None)}
        for name, value in given.items():
            if value is not None and value.shape[-3:] != channel.shape[-3:]:
                raise ValueError(f"{name} has shape {tuple(value.shape)}; it needs {tuple(channel.shape)}.")
        self.given_interference, self.expected, self.pilot, self.total = interference, expected, pilot, total
        self.power, self.overlap, self.slot_background, self.residual = power, overlap, slot_background, residual
        self.stats = {name: x for name, x in stats.items() if x is not None}

    def __repr__(self) -> str:
        users, antennas = self.channel.shape[-3:-1]
        sizes = f"batch={tuple(self.batch_shape)}, K={users}, N={antennas}"
        shares = [f"{name} {share.mean():.0%}" for name, share in (self.weights or {}).items() if share.any()]
        found = [f"found {self.found_array}"] if not self.batch_shape and self.found_array else []
        return f"Covariances({', '.join([sizes, *shares, *found])})"

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes ``...``."""
        return torch.broadcast_shapes(self.channel.shape[:-3], self.background.shape[:-2])

    @property
    def spectrum(self) -> Tensor | None:
        """The generalised eigenvalues behind a fit, ascending, ``(..., K, N)``."""
        return self.stats.get("spectrum")

    @property
    def rank(self) -> Tensor | None:
        """The number of modes that stand out of the noise, ``(..., K)``."""
        return self.stats.get("rank")

    @property
    def weights(self) -> dict[str, Tensor] | None:
        """What `AutoCovariance` chose: each candidate's share ``(..., K)``, by name."""
        return self.stats.get("weights")

    @property
    def independent_blocks(self) -> Tensor | None:
        """After `AutoCovariance`, what each user's blocks are worth in independent ones, ``(..., K)``."""
        return self.stats.get("independent_blocks")

    @property
    def found_array(self) -> Any:
        """The `LinearArray` or `PlanarArray` that `AutoCovariance` found and used, or ``None``; lists for a batch.

        The signals show the order of the ports, but neither their spacing nor which axis is upright.
        """

        def named(place: Any) -> Any:
            if isinstance(place, list):
                return [named(x) for x in place]
            return None if place == NO_LAYOUT else layouts(self.channel.shape[-1])[place]

        return named(self.stats["layout"].tolist()) if "layout" in self.stats else None

    def _with_stats(self, **stats: Any) -> "Covariances":
        """A copy with some diagnostics replaced. ``None`` removes one."""
        return self._with(stats={name: x for name, x in (self.stats | stats).items() if x is not None})

    @property
    def interference(self) -> Tensor | None:
        """All else in each user's slot ``(..., K, N, N)``: as it was given, or at the powers of the fit."""
        if self.has_given_interference or self.power is None:
            return self.given_interference
        users = torch.eye(self.channel.shape[-3], dtype=torch.float64, device=self.channel.device)
        return self.interference_at(users, self.power[..., None, :])

    @interference.setter
    def interference(self, value: Tensor | None) -> None:
        self.given_interference = value

    @property
    def has_given_interference(self) -> bool:
        """Whether ``interference`` was given, and so does not follow the powers."""
        return self.given_interference is not None

    def interference_at(self, user: Tensor, power: Tensor) -> Tensor:
        """``B + Σ αᵢ pᵢ Rᵢ`` over the other users: all else in a slot, averaged over the choice of pilots.

        Args:
            user: whose slot is meant in each of ``G`` cases, as a row of the identity, ``(..., G, K)``.
            power: all users' powers in each case, ``(..., G or 1, K)``.
        """
        if self.given_interference is not None:
            return combine(user, self.given_interference.to(self.channel.dtype))
        overlap = 1 - user if self.overlap is None else user @ self.overlap
        result = combine(overlap * power, self.channel) + self.background_of(user)
        if self.residual is None or self.power is None:
            return result
        # The residual was measured at the powers of the fit, so it is faded out as the powers move away from those.
        nearness = (-(power / self.power[..., None, :]).log().square().sum(-1)).exp()
        return result + scale(nearness.to(result.real.dtype), self.residual[..., None, :, :])

    def background_of(self, user: Tensor) -> Tensor:
        """Noise and other cells in the slot of each ``user`` ``(..., G, K)``, as ``(..., G or 1, N, N)``."""
        return self.background[..., None, :, :] if self.slot_background is None else combine(user, self.slot_background)

    def through(self, front_end: Any) -> "Covariances":
        """The covariances ``F R Fᴴ`` behind a linear ``front_end`` ``(..., M, N)``.

        The spectrum, the rank and the layout do not hold for them, and are dropped.
        """
        matrix = checked_front_end(front_end, self.channel.shape[-1], self.channel.device)
        factors = dict.fromkeys(_PER_USER, matrix[..., None, :, :]) | dict.fromkeys(_PER_STATION, matrix)
        mapped = {
            name: congruence(factor, x.to(torch.complex128)).to(self.channel.dtype)
            for name, factor in factors.items()
            if (x := getattr(self, name)) is not None
        }
        expected = None if self.expected is None else self.expected.through(matrix)
        return self._with(**mapped, expected=expected)._with_stats(spectrum=None, rank=None, layout=None)
