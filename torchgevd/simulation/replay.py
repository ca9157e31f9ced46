"""Recorded channels in place of drawn ones."""

from functools import cached_property
from typing import Any

import torch

from ..core.arguments import as_tensor, complex_dtype, whole
from ..core.arrays import Array
from ..core.notices import flagged, notify
from ..linalg.basics import double, ratio, scale, squared
from ..linalg.checks import finite
from ..linalg.gram import gram
from ..model.covariances import Covariances
from ..model.sample import Sample
from .settings import UPLINK_SETTINGS, check_settings, own_generator
from .uplink import Uplink

BLOCKS = 1000  # `check_fading` looks at this many blocks.
CORRELATED = 0.3  # At this correlation, neighbouring blocks count for a fifth less than independent ones.


def own_users_first(users: Any, count: int) -> tuple[list[int], list[int]]:
    """The cell's own among ``count`` recorded users, and all of them with those first."""
    everyone = range(count)
    if not isinstance(users, list | tuple):
        own = list(everyone if users is None else range(whole("users", users, 1)))
    else:
        own = [whole("users", user, 0) for user in users]
    if not own or max(own) >= len(everyone) or len(set(own)) < len(own):
        raise ValueError(f"users is {users}; it needs some of the {len(everyone)} recorded users, each once.")
    return own, own + [user for user in everyone if user not in own]


class Replay:
    """Sends pilots, data and noise through recorded channels.

    Args:
        channels: ``(T, M, N)``: blocks, users and antennas.
        users: the cell's own users: a number ``K`` for the first ``K``, or their indices. The others belong
            to other cells. Default: all.
        snr_db: sets the noise, as the median over the cell's users of the SNR at each antenna with unit
            power. Default: 10, unless ``noise`` is given.
        array: the array, kept for estimators that want it.
        **uplink: as for `Scenario`.

    Attributes:
        audible: whether each of the cell's users has a channel that is not all zero, ``(K,)``.

    Example:
        >>> replay = tg.Replay(test.channel, users=2, snr_db=5.0)
        >>> replay.sample(50, generator, start=100).interference.shape
        torch.Size([50, 2, 16])
    """

    def __init__(
        self,
        channels: Any,
        users: int | list[int] | None = None,
        *,
        snr_db: float | None = None,
        array: Array | None = None,
        **uplink: Any,
    ) -> None:
        check_settings(uplink, ("users", "snr_db", "array", *UPLINK_SETTINGS))
        channels = finite("channels", as_tensor("channels", channels))
        if channels.ndim != 3 or not channels.numel():
            raise ValueError(f"channels has shape {tuple(channels.shape)}; it needs (T, users, N).")
        own, order = own_users_first(users, channels.shape[1])
        channels = channels.to(complex_dtype(channels.dtype))
        self.channels = channels if order == sorted(order) else channels[:, order]
        self.users, self.antennas, self.array = len(own), channels.shape[-1], array
        self._settings: dict[str, Any] = uplink | {"users": self.users, "array": array, "snr_db": snr_db}
        self.audible = self.channels[:, : self.users].any(2).any(0)
        if not self.audible.any():
            raise ValueError(f"channels is zero for all of the cell's users, {own}; it needs some that are heard.")
        if silent := flagged(~self.audible):
            message = f"Users {silent} have channels of zero. They are left out of the SNR and the scores."
            notify("zero_channels", message, users=~self.audible)
        if "noise" not in uplink:
            gain = squared(double(self.channels[:, : self.users].detach())).mean((0, 2))[self.audible].quantile(0.5)
            uplink["noise"] = gain * 10 ** (-(10 if snr_db is None else snr_db) / 10)
        elif snr_db is not None:
            raise ValueError("snr_db and noise are both given; the noise needs to be set by one of them.")
        self.uplink = Uplink(self.users, len(order) - self.users, self.antennas, channels.device, **uplink)

    def replace(self, **settings: Any) -> "Replay":
        """The same channels with other settings."""
        return Replay(self.channels, **self._settings | settings)

    @cached_property
    def covariances(self) -> Covariances:
        """The sample covariances of all recorded blocks, which stand in for true statistics. No estimator sees them."""
        everyone = gram(self.channels.transpose(0, 1)[..., None]) / len(self)
        others = scale(self.uplink.interference_power, everyone[self.users :])
        return Covariances(everyone[: self.users], self.uplink.noise + others.sum(0))

    def check_fading(self) -> None:
        """Warn if the channels do not fade from block to block, or are too few: their axes may then be wrong."""
        channels = self.channels[:BLOCKS].detach()
        together = (channels[:-1].conj() * channels[1:]).sum((0, 2)).abs()
        correlation = ratio(together, squared(channels).sum((0, 2)))[channels.any(2).any(0)]
        # By chance, independent blocks have an rms correlation of up to 1/√T, reached by a channel of rank one.
        if len(correlation) and correlation.mean() > max(CORRELATED, 3 / len(channels) ** 0.5):
            notify(
                "correlated_blocks",
                "Neighbouring blocks have similar channels, so the test blocks are not unseen and the scores are too "
                "good. Let the users move, space the blocks further apart, or check --axes.",
            )
        if len(self) < self.antennas:
            notify(
                "few_blocks", f"There are {len(self)} blocks, fewer than the {self.antennas} antennas. Check --axes."
            )

    def __len__(self) -> int:
        return len(self.channels)

    def sample(
        self, blocks: int, generator: torch.Generator | None = None, *, start: int = 0, power: Any = None
    ) -> Sample:
        """Send through the ``blocks`` recorded blocks from ``start`` on, in their order, as `Scenario.sample` does."""
        end = whole("start", start, 0) + whole("blocks", blocks, 1)
        if end > len(self):
            raise ValueError(f"blocks runs to {end}; it needs to stay within the {len(self)} recorded blocks.")
        return self.uplink.send(self.channels[start:end], own_generator(generator), power)
