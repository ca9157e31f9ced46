"""What has been learnt about the users and the interference of a wideband station."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._stored import upgraded
from ..core.arguments import as_tensor, whole
from ..core.values import Value
from ..core.versions import check_stamp, stamp
from ..linalg.basics import hermitian, ratio, squared
from ..linalg.checks import finite
from ..signals.numerology import BLOCK, checked_spacing
from .fit.beams import eigh
from .fit.interference import POOLED_ONLY
from .fit.plan import delay_count
from .grid import fits

# Each field has this many axes after those of the batch.
TENSORS = {
    "beams": 3,
    "power": 3,
    "count": 3,
    "offset": 1,
    "doppler": 1,
    "shift": 1,
    "background": 3,
    "weights": 1,
    "samples": 1,
}
OF_USERS = ("beams", "power", "count", "offset", "doppler", "shift")  # In these, the first of those axes is the users'.
KNOWN = 1e6  # Statistics that are given count as this many slots.
PERIOD = 2 * BLOCK  # The background is kept for this many subcarriers, after which every pattern of 5G repeats.


class Covariances(Value):
    """Each user's power over beams, delays and Doppler, and the interference. `LikelihoodCovariance` makes one.

    A user's channel is a sum of independent paths, one for each of ``A`` beams and ``D`` delays. The values are in
    double precision, in the units of the signals, and in seconds and hertz. So they serve a grid of any width and
    spacing, and `select` makes them serve other users. `from_statistics` makes one from known statistics, and the
    constructor needs only ``beams`` and ``power`` of the attributes.

    Attributes:
        beams: ``(..., K, N, A)``: steering vectors, or with no array the eigenvectors of the user's covariance.
        power: ``(..., K, A, D)``, of each path.
        count: the number of slots ``(..., K, A, D)`` that each power rests on.
        offset: each user's frequency offset ``(..., K)`` in Hz. It is 0 if the pilots lie on one symbol.
        doppler: its rms Doppler spread ``(..., K)`` in Hz. It is 0 if the pilots lie in one burst.
        shift: ``(..., K)``, under one step of `delays`. A user's paths are later than those by so many seconds.
        background: the covariance ``(..., 24, N, N)`` of all else that is received, on every 24th subcarrier.
        weights: the shares ``(..., 3)`` that the interference of a subcarrier took from the residuals near it, from
            those of the whole band, and from white noise.
        samples: the number of elements ``(..., 24)`` that the background rests on.

    Example:
        >>> fit = tg.ofdm.LikelihoodCovariance()(slots.grid)
        >>> fit.channel.shape, fit.delay_profile.shape == (4, len(fit.delays))
        (torch.Size([4, 8, 8]), True)
        >>> tg.ofdm.Covariances.from_state_dict(fit.state_dict()).select([2, 0, None])
        Covariances(batch=(), K=3, N=8, F=72, beams=8, delays=576)
    """

    count: Tensor
    offset: Tensor
    doppler: Tensor
    shift: Tensor
    background: Tensor
    weights: Tensor
    samples: Tensor

    def __init__(
        self,
        spacing: float,
        subcarriers: int,
        *,
        beams: Tensor,
        power: Tensor,
        whole_symbol: bool = True,
        **others: Tensor,
    ) -> None:
        if unknown := sorted(set(others) - set(TENSORS)):
            raise ValueError(f"Covariances has no field {unknown[0]}; it has {', '.join(TENSORS)}.")
        if beams.ndim < 3 or power.shape[:-1] != (*beams.shape[:-2], beams.shape[-1]):
            raise ValueError(
                f"beams has shape {tuple(beams.shape)} and power {tuple(power.shape)}; they need (..., K, N, A) and "
                "(..., K, A, D). Covariances.from_statistics takes covariances and delays."
            )
        self.spacing, self.subcarriers, self._whole_symbol = spacing, subcarriers, whole_symbol
        self.beams, self.power = beams.to(torch.complex128), power.double()
        *batch, users, antennas, _ = beams.shape
        zero = self.power.new_zeros(())
        defaults = {
            "count": (zero + KNOWN).expand(power.shape),
            **dict.fromkeys(("offset", "doppler", "shift"), zero.expand(*batch, users)),
            "background": zero.to(torch.complex128).expand(*batch, PERIOD, antennas, antennas),
            "weights": zero.new_tensor(POOLED_ONLY).expand(*batch, -1),
            "samples": (zero + KNOWN * ("background" in others)).expand(*batch, PERIOD),
        }
        for name, default in defaults.items():
            given = torch.as_tensor(others.get(name, default), dtype=default.dtype, device=zero.device)
            if not fits(given.shape, default.shape):
                raise ValueError(f"{name} has shape {tuple(given.shape)}; it needs {tuple(default.shape)}.")
            setattr(self, name, given.expand(default.shape).contiguous())

    @classmethod
    def from_statistics(
        cls,
        channel: Any,
        delays: Any,
        delay_profile: Any,
        spacing: float,
        subcarriers: int,
        *,
        doppler: Any = 0.0,
        offset: Any = 0.0,
        background: Any = None,
    ) -> "Covariances":
        """Covariances from known statistics. A filter keeps to them unless a slot contradicts them.

        Args:
            channel: each user's covariance over the antennas ``(..., K, N, N)``, which holds its power.
            delays: of its paths, ``(..., K, P)`` or ``(P,)`` in seconds.
            delay_profile: their powers, of the same shape. Only their shares count.
            spacing, subcarriers: of the grids, which set how finely the delays are kept.
            doppler, offset: its rms Doppler spread and frequency offset, as a number or ``(..., K)`` in Hz.
            background: the covariance ``(..., N, N)`` of noise and interference, from which a filter starts.

        Example:
            >>> known = tg.ofdm.Covariances.from_statistics(torch.eye(8).expand(4, 8, 8), [0, 4e-7], [3, 1], 30e3, 72)
            >>> tg.ofdm.MMSEFilter()(slots.grid[0], known).shape
            torch.Size([1, 4, 8, 14, 72])
        """
        channel = finite("channel", as_tensor("channel", channel)).to(torch.complex128)
        if channel.ndim < 3 or channel.shape[-1] != channel.shape[-2]:
            raise ValueError(f"channel has shape {tuple(channel.shape)}; it needs (..., K, N, N).")
        real: dict[str, Any] = {"dtype": torch.float64, "device": channel.device}
        delays, profile = finite("delays", torch.as_tensor(delays, **real)), torch.as_tensor(delay_profile, **real)
        shape = (*channel.shape[:-2], *delays.shape[-1:])
        if (
            not delays.ndim
            or not fits(delays.shape, shape)
            or not fits(profile.shape, shape)
            or not (profile >= 0).all()
        ):
            raise ValueError(
                f"delays has shape {tuple(delays.shape)} and delay_profile {tuple(profile.shape)}; they need (P,) or "
                f"(..., K, P) for the users of channel, {tuple(channel.shape)}, and no negative power."
            )
        spacing, count = checked_spacing(spacing), delay_count(whole("subcarriers", subcarriers, 1))
        place, profile = (delays * spacing * count).expand(shape), profile.expand(shape)
        # The strongest path lies on a delay. Each other one is shared among the four around it, by its distance.
        shift = place.gather(-1, profile.argmax(-1, keepdim=True)).detach()
        shift = shift - shift.round()
        near = (place - shift).floor()[..., None] + torch.arange(-1, 3, **real)
        shares = (
            ratio(profile, profile.sum(-1, keepdim=True))[..., None]
            * ((place - shift)[..., None] - near).sinc().square()
        )
        profile = place.new_zeros(*shape[:-1], count).scatter_add(
            -1, (near.long().flatten(-2) + count // 2) % count, shares.flatten(-2)
        )
        spectrum, beams = eigh(hermitian(channel))
        others = (
            {}
            if background is None
            else {"background": as_tensor("background", background, channel.device)[..., None, :, :]}
        )
        power = spectrum[..., None] * ratio(profile, profile.sum(-1, keepdim=True))[..., None, :]
        others |= {"doppler": doppler, "offset": offset, "shift": shift[..., 0] / (spacing * count)}
        return cls(spacing, subcarriers, beams=beams, power=power, whole_symbol=True, **others)

    def __repr__(self) -> str:
        *batch, users, antennas, beams = self.beams.shape
        sizes = f"K={users}, N={antennas}, F={self.subcarriers}, beams={beams}, delays={self.power.shape[-1]}"
        return f"Covariances(batch={tuple(batch)}, {sizes})"

    @property
    def channel(self) -> Tensor:
        """Each user's covariance over the antennas on any one element, ``(..., K, N, N)``."""
        return (self.beams * self.power.sum(-1)[..., None, :]) @ self.beams.mH

    @property
    def delays(self) -> Tensor:
        """The delays ``(D,)`` in seconds, rising in equal steps."""
        count = self.power.shape[-1]
        early, span = (count // 2, count) if self._whole_symbol else (count // 4, 4 * count)
        return (torch.arange(count, dtype=torch.float64, device=self.power.device) - early) / (span * self.spacing)

    @property
    def delay_profile(self) -> Tensor:
        """Each user's power at each delay, as a mean over the antennas, ``(..., K, D)``."""
        return (squared(self.beams).mean(-2, keepdim=True) @ self.power)[..., 0, :]

    def select(self, users: Sequence[int | None]) -> "Covariances":
        """The same for these ``users``, in this order. ``None`` is a new user, who is learnt from its first slot."""
        known = self.beams.shape[-3]
        if not users or any(user is not None and user not in range(known) for user in users):
            raise ValueError(f"users is {list(users)}; it needs some of 0 to {known - 1}, or None for a new user.")
        index = [0 if user is None else int(user) for user in users]
        old = self.offset.new_tensor([user is not None for user in users])
        paths = {name: getattr(self, name)[..., index, :, :] * old[:, None, None] for name in ("power", "count")}
        motion = {name: getattr(self, name)[..., index] * old for name in ("offset", "doppler", "shift")}
        return self._with(beams=self.beams[..., index, :, :], **paths, **motion)

    def with_users(self, parts: Sequence["Covariances"]) -> "Covariances":
        """The same interference, with the users of all ``parts`` in their order, on the finest of their delays."""
        batch, device = self.offset.shape[:-1], self.offset.device
        if not parts or any(
            part.beams.shape[-2:] != self.beams.shape[-2:] or not fits(part.offset.shape[:-1], batch) for part in parts
        ):
            raise ValueError(f"parts is {list(parts)}; it needs some with the stations, antennas and beams of {self}.")
        parts = [part.to(device).map_fields(lambda x, axis: x.expand(*batch, *x.shape[axis:])) for part in parts]
        finest = max(parts, key=lambda part: part.spacing * part.subcarriers)
        parts = [part._on_delays_of(finest) for part in parts]
        users = {name: torch.cat([getattr(x, name) for x in parts], -TENSORS[name]) for name in OF_USERS}
        return finest._with(**users, **{name: getattr(self, name) for name in TENSORS if name not in OF_USERS})

    def _on_delays_of(self, other: "Covariances") -> "Covariances":
        """Each of the ``other``'s delays gets the power that lies between its two edges."""
        if (self.spacing, self.subcarriers, self._whole_symbol) == (
            other.spacing,
            other.subcarriers,
            other._whole_symbol,
        ):
            return self
        old, new, count = self.delays, other.delays, self.power.shape[-1]
        edges = torch.cat([new, 2 * new[-1:] - new[-2:-1]]) - (new[1] - new[0]) / 2
        place = ((edges - old[0]) / (old[1] - old[0]) + 1 / 2).clamp(0, count)
        below, low = pad(self.power.cumsum(-1), (1, 0)), place.long().clamp(max=count - 1)
        power = torch.lerp(below[..., low], below[..., low + 1], place - low).diff().clamp(min=0)
        return other._with(
            beams=self.beams,
            power=power,
            count=self.count[..., low[:-1]],
            offset=self.offset,
            doppler=self.doppler,
            shift=self.shift,
        )

    def map_fields(self, function: Callable[[Tensor, int], Tensor]) -> "Covariances":
        """The same with ``function(field, its first negative axis after the batch)`` for each field."""
        return self._with(**{name: function(getattr(self, name), -axes) for name, axes in TENSORS.items()})

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers for ``torch.save``, with the version of their format."""
        tensors = {name: getattr(self, name).detach().clone() for name in TENSORS}
        sizes = {"spacing": self.spacing, "subcarriers": self.subcarriers, "whole_symbol": self._whole_symbol}
        return stamp("wideband") | sizes | tensors

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "Covariances":
        """The inverse of `state_dict`."""
        check_stamp("wideband", state)
        state = upgraded("wideband", state)
        if missing := [name for name in ("spacing", "subcarriers", *TENSORS) if name not in state]:
            raise ValueError(f"state lacks {', '.join(missing)}; it needs all that state_dict gave.")
        tensors = {name: state[name] for name in TENSORS}
        return cls(state["spacing"], state["subcarriers"], whole_symbol=state["whole_symbol"], **tensors)
