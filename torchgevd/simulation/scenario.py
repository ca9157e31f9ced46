"""A base station, the users it hears, and how they send."""

import math
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.arguments import as_tensor, complex_dtype, whole
from ..core.arrays import Array
from ..core.constellations import draw_normal
from ..core.memory import check_memory
from ..linalg.basics import combine, scale
from ..linalg.checks import finite
from ..linalg.first_order import is_tracked
from ..linalg.spectrum import square_root
from ..model.covariances import Covariances
from ..model.sample import Sample
from . import closed_form, three_gpp
from .cells import HexagonalCells
from .fading import jakes
from .geometry import uniform
from .replay import Replay
from .settings import UPLINK_SETTINGS, check_settings, own_generator
from .uplink import Uplink, checked_covariance

CELL_SETTINGS = tuple(field.name for field in fields(HexagonalCells))
THREE_GPP_SETTINGS = ("antennas", "array", "users", "cells", "snr_db", "interference_db", "los", "carrier")


def _levels(name: str, value: Any, count: int) -> Tensor:
    """One level in dB, or one for each of ``count`` users, as ``(count,)``."""
    levels = as_tensor(name, value).cpu()
    if levels.is_complex() or levels.shape not in ((), (count,)) or not levels.isfinite().all():
        raise ValueError(f"{name} is {value}; it needs one finite number, or one for each of the {count} users.")
    return levels.double().expand(count)


class Scenario:
    """Correlated Rayleigh or Rician channels, ``h = R^½ w + m e^{iφ}``, drawn independent in each block.

    Build one from your own matrices, from a cellular layout with `paper`, from a drop with `three_gpp`, or as one
    station's view of a network with `Deployment.scenario`.
    Samples are differentiable in the covariances, powers, noise and codebook.

    Args:
        channel: ``R`` of this cell's users, without their powers, ``(K, N, N)``.
        interference: ``R`` of the other cells' users, ``(J, N, N)``.
        line_of_sight: ``m`` of this cell's users, ``(K, N)``. It adds ``m mᴴ`` to their covariances.
        array: the array, kept for estimators that want it.
        **uplink: ``noise``, ``pilots``, ``data_samples``, ``power``, ``data_power``, ``interference_power``,
            ``constellation``, ``schedule``, ``schedule_repeats``, ``assignment``, ``home``, ``codebook`` and
            ``activity``; see `Uplink`.

    Reference:
        Van Rompaey and Moonen, equations (1) to (5).

    Example:
        >>> small = tg.Scenario.paper(antennas=8, users=2, pilots=4)
        >>> small.sample(30, generator).channel.shape
        torch.Size([30, 2, 8])
        >>> bool((small.nmse("improved") < small.nmse("ls")).all())
        True
    """

    def __init__(
        self,
        channel: Any,
        interference: Any = None,
        *,
        line_of_sight: Any = None,
        array: Array | None = None,
        **uplink: Any,
    ) -> None:
        check_settings(uplink, UPLINK_SETTINGS)
        channel = checked_covariance("channel", channel)
        if channel.ndim != 3 or not len(channel):
            raise ValueError(f"channel has shape {tuple(channel.shape)}; it needs (K, N, N).")
        self.users, self.antennas, device = len(channel), channel.shape[-1], channel.device
        others = channel[:0] if interference is None else checked_covariance("interference", interference, device)
        if others.shape[1:] != channel.shape[1:]:
            raise ValueError(f"interference has shape {tuple(others.shape)}; it needs (J, N, N), N = {self.antennas}.")
        if line_of_sight is not None:
            line_of_sight = finite(
                "line_of_sight", as_tensor("line_of_sight", line_of_sight, device).to(torch.complex128)
            )
            if line_of_sight.shape != channel.shape[:2]:
                shapes = tuple(line_of_sight.shape), tuple(channel.shape[:2])
                raise ValueError("line_of_sight has shape {}; it needs (K, N) = {}.".format(*shapes))
        self.array = array
        self.uplink = Uplink(self.users, len(others), self.antennas, device, **uplink)
        self._scattered = torch.cat([channel, others])
        self._direct: Tensor | None = line_of_sight
        self._root: Tensor | None = None
        self._settings = uplink

    @classmethod
    def paper(cls, *, generator: torch.Generator | None = None, **settings: Any) -> "Scenario":
        """The paper's seven cells, changed by any settings of `HexagonalCells` and of the constructor's ``uplink``.

        ``generator`` draws what is random in the layout; without one, the layout is always the same.
        """
        check_settings(settings, CELL_SETTINGS + UPLINK_SETTINGS)
        cells = HexagonalCells(**{name: settings.pop(name) for name in CELL_SETTINGS if name in settings})
        if "noise" in settings and (cells.jammer_db is not None or cells.noise_correlation):
            raise ValueError("noise is given beside jammer_db or noise_correlation; it needs to come alone.")
        return cls(**cells.draw(generator or torch.Generator().manual_seed(0)) | settings)

    @classmethod
    def three_gpp(
        cls,
        model: str,
        *,
        array: Array | None = None,
        users: int = 4,
        generator: torch.Generator | None = None,
        antennas: int | None = None,
        cells: int = 3,
        snr_db: Any = 0.0,
        interference_db: Any = -3.0,
        los: bool | None = None,
        carrier: float = three_gpp.CARRIER,
        **uplink: Any,
    ) -> "Scenario":
        """One drop of outdoor users under 3GPP TR 38.901, whose ``model`` is ``"umi"`` or ``"uma"``. It needs Sionna.

        Each user's ``R`` is the sum over its rays, and its line of sight keeps its power. That of another cell's user
        fades as one more ray. All users lie in the station's sector, and the levels stand in for path loss.

        Args:
            array: default: a line of ``antennas``, or of 32.
            users: ``K`` in each of the ``cells``.
            generator: draws the drop; without one, it is always the same.
            snr_db: of this cell's users at each antenna, with unit power and noise: one number or ``(K,)``.
            interference_db: the other cells' users over the mean of ``snr_db``: one number or ``(J,)``.
            los: whether the users have a line of sight. Default: drawn by their distance, as in the standard.
            carrier: in Hz.
            **uplink: as in the constructor.

        Example:
            >>> umi = tg.Scenario.three_gpp("umi", array=tg.PlanarArray(2, 2, 2), users=3, generator=generator)
            >>> umi.sample(50, generator).interference.shape
            torch.Size([50, 6, 8])
        """
        check_settings(uplink, THREE_GPP_SETTINGS + UPLINK_SETTINGS)
        model = three_gpp.checked_model(model, los, carrier)
        array = three_gpp.checked_station(array, 32 if antennas is None else antennas)
        if antennas not in (None, array.antennas):
            raise ValueError(f"antennas is {antennas}; it needs the size of array, {array.antennas}.")
        everyone, seed = whole("users", users, 1) * whole("cells", cells, 1), three_gpp.new_seed(generator)
        check_memory(5 * everyone * array.antennas**2, users=users, cells=cells, antennas=array.antennas)
        three_gpp.check_size(everyone, array.antennas)
        own = _levels("snr_db", snr_db, users)
        gain = 10 ** (torch.cat([own, own.mean() + _levels("interference_db", interference_db, everyone - users)]) / 20)
        rays = scale(gain[:, None], three_gpp.drop(model, array, everyone, seed, los, carrier).response)
        direct, scattered, others = rays[:users, -1, 0], rays[:users, :-1].flatten(1, 2), rays[users:].flatten(1, 2)
        channel, interference = (x.mT @ x.conj() for x in (scattered, others))
        return cls(channel, interference, line_of_sight=direct if direct.any() else None, array=array, **uplink)

    def replace(self, **uplink: Any) -> "Scenario":
        """The same channels with other ``uplink`` settings, such as ``power`` or ``pilots``."""
        own, others = self._scattered.split([self.users, len(self._scattered) - self.users])
        other = Scenario(own, others, line_of_sight=self._direct, array=self.array, **self._settings | uplink)
        other._root = self._root
        return other

    @property
    def pilots(self) -> int:
        """``P``."""
        return self.uplink.pilots

    @property
    def power(self) -> Tensor:
        """The powers of this cell's users, ``(K,)``."""
        return self.uplink.power

    @property
    def covariances(self) -> Covariances:
        """The true statistics, for which `MMSEFilter` is the best linear filter under any schedule."""
        everyone = self._everyone()
        uplink, users = self.uplink, self.users
        others = scale(uplink.interference_power, everyone[users:])
        known, overlap = Covariances(everyone[:users], uplink.noise + others.sum(0)), closed_form.overlap(uplink)
        if uplink.schedule == "fixed" or not overlap[:, users:].all():
            known.slot_background = uplink.noise + combine(overlap[:, users:], others)
        if uplink.schedule != "random" or (uplink.activity < 1).any():
            known.overlap, known.power = overlap[:, :users], uplink.power
        return known

    def nmse(self, filter: str = "mmse") -> Tensor:
        """The NMSE ``(K,)`` with known statistics, in closed form: ``"mmse"``, ``"improved"`` or ``"ls"``."""
        return closed_form.nmse(self._everyone(), self.uplink, filter)

    def spectral_efficiency(self) -> Tensor:
        """The rates ``(K,)`` of `MMSEFilter` with known statistics and MR combining, in closed form."""
        if self._direct is not None:
            raise ValueError("line_of_sight is set; the closed-form rate needs Rayleigh fading. Simulate it.")
        return closed_form.spectral_efficiency(self._scattered, self.uplink)

    def sample(
        self,
        blocks: int,
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype = torch.complex64,
        power: Any = None,
    ) -> Sample:
        """Draw ``blocks`` independent blocks. A seed gives the same signals in either precision.

        ``power`` ``(T, K)`` gives this cell's users another power in each block.
        """
        blocks, generator, dtype = whole("blocks", blocks, 1), own_generator(generator), complex_dtype(dtype)
        self.uplink.check_size(blocks)
        everyone, device = len(self._scattered), self._scattered.device
        fading = draw_normal((everyone, blocks, self.antennas), generator).to(device, dtype)
        channels = (fading @ self._square_root().to(dtype).mT).transpose(0, 1)
        if self._direct is not None:
            phase = torch.exp(2j * math.pi * uniform((blocks, self.users, 1), generator)).to(device)
            own = channels[:, : self.users] + (phase * self._direct).to(dtype)
            channels = torch.cat([own, channels[:, self.users :]], dim=1)
        return self.uplink.send(channels, generator, power)

    def record(
        self,
        blocks: int,
        generator: torch.Generator | None = None,
        *,
        doppler: Any = math.inf,
        steady_line_of_sight: bool = False,
        dtype: torch.dtype = torch.complex64,
    ) -> Replay:
        """Draw ``blocks`` blocks of channels that are correlated in time, as a `Replay` with the true statistics.

        Args:
            doppler: the largest Doppler shift of Jakes fading, in cycles a block: 0 for users who stand still, and
                infinite for independent blocks. It is one number, or one for each user of all cells, ``(K + J,)``;
                or ``(K,)``, which the other cells' users take in turn.
            steady_line_of_sight: whether the line of sight keeps its phase. Otherwise it has the Doppler shift of a
                random direction of travel, or a new phase in each block if the blocks are independent.
        """
        blocks, generator, everyone = whole("blocks", blocks, 1), own_generator(generator), len(self._scattered)
        self.uplink.check_size(blocks)
        shifts, device = as_tensor("doppler", doppler).double().cpu(), self._scattered.device
        if shifts.shape not in ((), (self.users,), (everyone,)) or not (shifts >= 0).all():
            raise ValueError(
                f"doppler is {doppler}; it needs 1, K = {self.users} or K + J = {everyone} numbers from 0."
            )
        shifts = shifts.flatten().repeat(everyone)[:everyone]
        fading = torch.stack([jakes(x, blocks, self.antennas, generator) for x in shifts.tolist()]).to(device)
        channels = (fading @ self._square_root().mT).transpose(0, 1)
        if self._direct is not None:
            start, direction, *independent = uniform((2 + blocks, self.users), generator).to(device)
            shift, time = shifts[: self.users].to(device), torch.arange(blocks, device=device)[:, None]
            advance = time * shift.nan_to_num(posinf=0) * (2 * math.pi * direction).cos()
            phase = start + torch.where(shift.isinf(), torch.stack(independent), advance) * (not steady_line_of_sight)
            direct = torch.exp(2j * math.pi * phase)[..., None] * self._direct
            channels = channels + pad(direct, (0, 0, 0, everyone - self.users))
        settings = {"noise": 1.0} | self._settings
        replay = Replay(channels.to(complex_dtype(dtype)), self.users, array=self.array, **settings)
        replay.covariances = self.covariances
        return replay

    def _everyone(self) -> Tensor:
        if self._direct is None:
            return self._scattered
        own = self._scattered[: self.users] + self._direct[:, :, None] * self._direct[:, None, :].conj()
        return torch.cat([own, self._scattered[self.users :]])

    def _square_root(self) -> Tensor:
        if is_tracked(self._scattered):
            return square_root(self._scattered)
        if self._root is None:
            # A tensor cached in inference mode would break a later backward pass.
            with torch.inference_mode(False), torch.no_grad():
                self._root = square_root(self._scattered.detach().clone())
        return self._root
