"""A whole network: every user's channel to every station, and one transmission that all of them hear."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._stored import Stored
from ..core.arguments import as_tensor, complex_dtype, one_of, whole
from ..core.arrays import Array, LinearArray, checked_array
from ..core.constellations import draw_normal
from ..core.memory import check_memory
from ..linalg.basics import combine, concatenate, scale, trace
from ..linalg.parts import CACHE, part_size
from ..linalg.spectrum import square_root
from ..model.blocks import checked_power
from ..model.covariances import Covariances
from ..model.transmission import Transmission, checked_users
from ..simulation.scenario import Scenario
from ..simulation.settings import check_settings, own_generator
from ..simulation.uplink import Uplink, checked_covariance
from . import access, closed_form, powers
from . import layout as layouts
from .layout import Layout

SENDING = ("noise", "pilots", "data_samples", "power", "constellation", "codebook", "assignment")
PROPAGATION = ("height", "gain_db", "exponent", "noise_dbm", "spread", "elevation_spread", "scattering")
SCHEDULES = ("random", "orthogonal", "fixed", "assigned")
SETTINGS = ("serving", "schedule", "tracked", "station_power", *SENDING)
# This many entries of the covariances are factored at a time. It fixes the order of the random draws, so a seed
# gives the same channels on every device, and `part_size` may not choose it.
DRAWN_AT_ONCE = 2**21
LOADING = 1e-10  # With this share of its power on the diagonal, a covariance of low rank has a Cholesky factor.
TOLERANCE = 1e-6  # Settings that agree to this share are the same but for rounding, in either precision.


def _root(covariance: Tensor) -> Tensor:
    """``A`` with ``A Aᴴ = R``: the Cholesky factor, or the slower Hermitian square root where that fails."""
    power, loaded = trace(covariance) / covariance.shape[-1], covariance.clone()
    loaded.diagonal(dim1=-2, dim2=-1).add_(torch.where(power > 0, LOADING * power, 1)[..., None])
    root, failed = torch.linalg.cholesky_ex(loaded)
    return square_root(covariance) if failed.any() else root if (power > 0).all() else scale(power > 0, root)


def _faded(covariance: Tensor, fading: Tensor, line: bool) -> Tensor:
    """Channels ``(..., T, N)`` of this ``covariance``, from white ``fading``.

    With ``line``, the covariances are a `Layout`'s closed form for a line. Each is then ``D S Dᴴ``, with a diagonal
    ``D`` of phases and a real ``S``, which is cheaper to factor.
    """
    if not line:
        return fading @ _root(covariance).to(fading.dtype).mT
    size, column = covariance.shape[-1], covariance[..., 0].contiguous()
    by_lag = torch.cat([column[..., 1:].flip(-1), column], -1).abs()
    root = _root(by_lag.unfold(-1, size, 1).flip(-2).mT).to(fading.real.dtype)
    parts = root @ torch.view_as_real(fading).reshape(*fading.shape[:-2], size, -1)
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2))).mT * column.sgn().to(fading.dtype)[..., None, :]


def _split(settings: dict[str, Any]) -> dict[str, Any]:
    """Take the settings of the `Layout` out of ``settings``."""
    check_settings(settings, SETTINGS + PROPAGATION)
    return {name: settings.pop(name) for name in PROPAGATION if name in settings}


def _array(antennas: int | None, array: Array | None, default: int) -> Array:
    if array is not None and not isinstance(array, Array):
        raise ValueError(f"array is {array!r}; it needs a LinearArray or a PlanarArray.")
    if array is not None and antennas not in (None, array.antennas):
        raise ValueError(f"antennas is {antennas}; it needs the size of array, {array.antennas}.")
    return array or LinearArray(default if antennas is None else antennas)


class Deployment(Stored):
    """``L`` stations of ``N`` antennas and ``M`` users, with Rayleigh fading that is new in each block.

    Take a ready one from `cellular` or `cell_free`, or give your own positions or covariances. Samples and rates are
    differentiable in the powers, positions and covariances.

    Args:
        channel: a `Layout`, or ``R`` ``(L, M, N, N)`` without the powers.
        serving: each user's station ``(M,)``, a boolean mask ``(L, M)``, or ``"clusters"`` for the cell-free book's:
            a station serves its strongest user on each assigned pilot. Default: each user's strongest station.
        schedule: ``"random"`` in each block; ``"orthogonal"``, dealt anew in each block by each user's strongest
            serving station, with no two of its users on one pilot; ``"fixed"``, dealt in turn, cell after cell; or
            ``"assigned"`` as in the cell-free book, where a user takes the least contaminated pilot at its strongest
            station.
            An ``assignment`` replaces the pilots of the last two.
        tracked: how many users' pilots a station knows, or ``"all"``: those that it serves, and then the strongest.
            Default: as many as the busiest station serves.
        station_power: each station's largest mean power in the downlink, one number or ``(L,)``, which is shared out
            as in `network.limited_precoder`. Default: no limit, and each user is sent its own uplink power.
        array: the array, kept for estimators that want it.
        **uplink: ``noise``, ``pilots``, ``data_samples``, ``power``, ``constellation``, ``codebook`` and
            ``assignment``, as for `Scenario`, with a value for each of the ``M`` users where that has one for ``K``.

    Attributes:
        layout: the `Layout`, if one was given.
        users: whom each station tracks, ``(L, K)``.

    Example:
        >>> network = tg.Deployment.cellular(cells=4, users=2, antennas=8, schedule="random", pilots=4)
        >>> sent = network.sample(100, generator)
        >>> tg.ChannelEstimator(tg.GEVDCovariance())(sent.blocks).shape
        torch.Size([4, 100, 2, 8])
    """

    def __init__(self, channel: Any, serving: Any = None, *, array: Array | None = None, **settings: Any) -> None:
        self.layout = channel if isinstance(channel, Layout) else None
        self.channel = checked_covariance("channel", channel) if self.layout is None else self.layout.covariances()
        if self.channel.ndim != 4 or not self.channel.numel():
            raise ValueError(f"channel has shape {tuple(self.channel.shape)}; it needs (L, M, N, N), or a Layout.")
        self.array = array if self.layout is None else self.layout.array
        if self.array is not None:
            checked_array(self.array, self.channel.shape[-1])
        self._configure({"serving": serving} | settings)

    def _configure(self, settings: dict[str, Any]) -> None:
        check_settings(settings, SETTINGS)
        self._settings, sending = settings, {name: settings[name] for name in SENDING if name in settings}
        schedule = one_of("schedule", settings.get("schedule", "random"), SCHEDULES)
        gain, serving = trace(self.channel.detach()), settings["serving"]
        sending["schedule"] = "fixed" if schedule in ("fixed", "assigned") else "random"
        sizes = (gain.shape[1], 0, self.channel.shape[-1], gain.device)
        self.uplink = Uplink(*sizes, **sending)
        clustered = isinstance(serving, str)
        if clustered:
            one_of("serving", serving, ("clusters",))
        if self.uplink.assignment is None and (clustered or schedule == "assigned"):
            self.uplink.assignment = access.least_contaminated(gain, self.uplink.pilots)
        if clustered:
            assert self.uplink.assignment is not None
            serving = access.clusters(gain, self.uplink.assignment)
        self.serving = access.checked_serving(serving, gain)
        home = (gain * self.serving).argmax(0)
        if schedule == "orthogonal":  # The cells are known only now, since clusters depend on the assignment.
            sending.update(schedule=schedule, home=home)
            self.uplink = Uplink(*sizes, **sending)
        if self.uplink.assignment is None:
            self.uplink.assignment = access.in_turn(home, self.uplink.pilots)
        self.users = access.tracked_users(gain, self.serving, settings.get("tracked"))
        limit = settings.get("station_power")
        self.station_power = (
            None if limit is None else checked_power("station_power", limit, gain.shape[:1], gain.device)
        )

    @classmethod
    def cellular(
        cls,
        *,
        cells: int = 16,
        users: int = 10,
        antennas: int | None = None,
        array: Array | None = None,
        reuse: int = 1,
        shadowing_db: float = 10.0,
        generator: torch.Generator | None = None,
        **settings: Any,
    ) -> "Deployment":
        """One drop of the running example of Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*.

        Square cells of 250 m wrap around, each with ``users`` users at 100 mW and a line of 100 antennas. There are
        ``users · reuse`` fixed pilots; an orthogonal schedule has at least one to spare. ``settings`` are those of
        the constructor and of `Layout`. Without a ``generator`` the drop is always the same.
        """
        generator, propagation = generator or torch.Generator().manual_seed(0), _split(settings)
        layout = layouts.cellular(cells, users, _array(antennas, array, 100), shadowing_db, generator, **propagation)
        groups = access.reuse_groups(cells, reuse, generator.device)
        everyone = torch.arange(cells * users, device=generator.device)
        book: dict[str, Any] = {"serving": everyone // users, "schedule": "fixed", "power": 100.0}
        if "pilots" not in settings and "codebook" not in settings:
            book |= {
                "pilots": max(2, users * reuse, users + (settings.get("schedule") == "orthogonal")),
                "assignment": groups[everyone // users] * users + everyone % users,
            }
        elif reuse != 1:
            raise ValueError("reuse is given beside pilots or a codebook; it needs to set their number alone.")
        return cls(layout, **book | settings)

    @classmethod
    def cell_free(
        cls,
        *,
        stations: int = 400,
        users: int = 40,
        antennas: int | None = None,
        array: Array | None = None,
        side: float = 1000.0,
        shadowing_db: float = 4.0,
        generator: torch.Generator | None = None,
        **settings: Any,
    ) -> "Deployment":
        """One drop of Demir, Björnson and Sanguinetti, *Foundations of User-Centric Cell-Free Massive MIMO*.

        Access points of one antenna stand 10 m above users at 100 mW, in a square of this ``side`` that wraps around.
        Ten pilots are assigned, and clusters serve the users. The other arguments are as for `cellular`.
        The book itself also has ``station_power=200.0`` and ``scattering="exact"``.
        """
        generator, propagation = generator or torch.Generator().manual_seed(0), _split(settings)
        array = _array(antennas, array, 1)
        layout = layouts.cell_free(stations, users, array, side, shadowing_db, generator, **propagation)
        book: dict[str, Any] = {"serving": "clusters", "schedule": "assigned", "power": 100.0}
        return cls(layout, **book | settings)

    def __repr__(self) -> str:
        return "Deployment(L={}, M={}, N={}, K={})".format(*self.channel.shape[:3], self.users.shape[-1])

    def replace(self, **settings: Any) -> "Deployment":
        """The same channels with other settings, such as ``power``, ``schedule`` or ``tracked``."""
        other = copy.copy(self)
        # An assignment for another number of pilots would not fit.
        book = settings.get("codebook")
        pilots = settings.get("pilots") or (self.uplink.pilots if book is None else len(book))
        stale = {} if pilots == self.uplink.pilots else {"assignment": None, "pilots": pilots}
        other._configure(self._settings | stale | settings)
        return other

    def moved(self, *, stations: Any = None, users: Any = None) -> "Deployment":
        """The same with other positions. The shadowing, the pilots and who serves whom stay as they are."""
        if self.layout is None:
            raise ValueError("This deployment was made from covariances; moving it needs a Layout.")
        positions = {"stations": stations, "users": users}
        given: Any = {name: as_tensor(name, x, self.channel.device) for name, x in positions.items() if x is not None}
        other = copy.copy(self)
        other.layout = replace(self.layout, **given)
        other.channel = other.layout.covariances()
        if other.channel.shape != self.channel.shape:
            raise ValueError("stations or users has another length; moving needs a place for each, as in layout.")
        other._settings = self._settings | {"serving": self.serving, "assignment": self.uplink.assignment}
        return other

    def to(self, device: Any) -> "Deployment":
        """The same on another device. The covariances stay in double precision."""
        other = copy.copy(self)
        other.layout = None if self.layout is None else self.layout.to(device)
        other.uplink = copy.copy(self.uplink)
        for part in (other, other.uplink):
            vars(part).update({name: x.to(device) for name, x in vars(part).items() if isinstance(x, Tensor)})
        return other

    @property
    def gain(self) -> Tensor:
        """``β = tr(R)/N`` of each user at each station, ``(L, M)``."""
        return trace(self.channel) / self.channel.shape[-1]

    @property
    def covariances(self) -> Covariances:
        """The true statistics of the users that each station tracks, as a batch ``(L,)``."""
        return self.known(self.users)

    def known(self, users: Any, stations: slice = slice(None)) -> Covariances:
        """The true statistics at some ``stations``, if those track these ``users`` ``(stations, K)``."""
        channel, uplink = self.channel[stations], self.uplink
        users = checked_users(users, channel.shape[:2], channel.device)
        sizes = {"stations": len(users), "users": channel.shape[1], "tracked": users.shape[1]}
        overlaps = channel.shape[1] if uplink.schedule != "random" else 0  # Each tracked user has one with every user.
        check_memory(users.numel() * (overlaps + channel[0, 0].numel()), **sizes)
        untracked = uplink.power * torch.ones_like(channel[..., 0, 0].real).scatter(-1, users, 0)
        own = channel[torch.arange(len(users), device=users.device)[:, None], users]
        background = uplink.noise + combine(untracked[:, None], channel)[:, 0]
        # These matrices were checked in the constructor, and checking all of them again would be slow.
        known = Covariances(own[:, :1], background)._with(channel=own)
        if uplink.schedule != "random":
            overlap = uplink.pilots * uplink.sharing(users)
            known.overlap, known.power = overlap.take_along_dim(users[:, None], -1), uplink.power[users]
            # An untracked user weighs 1 in a slot, as in the background, unless it is fixed or of the same cell.
            if ((overlap - 1).abs() * untracked[:, None] > TOLERANCE * untracked[:, None]).any():
                known.slot_background = uplink.noise + combine(overlap * untracked[:, None], channel)
        return known

    def scenario(self, station: int) -> Scenario:
        """The view from one ``station``: the users that it tracks are the cell's own, and the rest interfere."""
        if whole("station", station, 0) >= len(self.users):
            raise ValueError(f"station is {station}; it needs a number from 0 to {len(self.users) - 1}.")
        own, uplink = self.users[station], self.uplink
        others = torch.ones_like(self.serving[0]).index_fill(0, own, False).nonzero()[:, 0]
        order = torch.cat([own, others])
        return Scenario(
            self.channel[station, own],
            self.channel[station, others],
            array=self.array,
            power=uplink.power[own],
            interference_power=uplink.power[others],
            assignment=uplink.fixed_index()[order],
            home=None if uplink.home is None else uplink.home[order],
            **{
                name: getattr(uplink, name)
                for name in ("noise", "data_samples", "constellation", "schedule", "codebook")
            },
        )

    def closed_form(self) -> tuple[Tensor, Tensor]:
        """The uplink and downlink rates ``(M,)`` of MR, on the estimates of `MMSEFilter` with known statistics.

        They are those of the use-and-then-forget bound, and of the hardening bound with ``normalize="average"``.
        With a ``station_power``, the stations precode apart.
        """
        limit = self.station_power
        allocated = None if limit is None else powers.local_powers(self.gain, self.serving, limit)
        return closed_form.network_rates(self.channel, self.serving, self.uplink, allocated)

    def _fingerprint(self) -> Tensor:
        """``R x`` ``(L, M, N)`` for one vector ``x`` with no pattern, which tells these covariances from others."""
        port = torch.arange(self.channel.shape[-1], dtype=torch.float64, device=self.channel.device)
        return self.channel.detach() @ torch.exp(1j * port.square())

    def _differences(self, sent: Transmission) -> list[str]:
        """The settings in which the deployment that made ``sent`` differs from this one.

        Whom the stations track is not among them, since it does not change the signals.
        """
        (stations, _, users, antennas), uplink, blocks = sent.channels.shape, self.uplink, sent._everyone
        if (stations, users, antennas) != self.channel.shape[:3]:
            return ["sizes"]

        def close(ours: Tensor, theirs: Tensor) -> bool:
            error = (ours.detach() - theirs.detach().to(ours.device)).abs()
            return bool((error <= TOLERANCE * ours.detach().abs().amax(-1, keepdim=True)).all())

        fixed, index = uplink.schedule == "fixed", blocks.pilot_index[0].to(self.users.device)
        kind = sent._fixed in (None, fixed) and sent._orthogonal in (None, uplink.schedule == "orthogonal")
        same = {
            "channels": sent._fingerprint is None or close(self._fingerprint(), sent._fingerprint),
            "serving": torch.equal(self.serving, sent.serving.to(self.users.device)),
            "power": close(uplink.power[:, None], sent.power[:, None]),
            "noise": close(uplink.noise, sent.noise),
            "pilots": uplink.pilots == blocks.pilots,
            "data_samples": uplink.data_samples / (uplink.pilots + uplink.data_samples) == sent.data_share,
            "schedule": kind and (not fixed or bool((index == uplink.fixed_index()).all())),
        }
        return [name for name, equal in same.items() if not equal]

    def sample(
        self,
        blocks: int,
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype = torch.complex64,
        data: bool = True,
    ) -> Transmission:
        """Draw ``blocks`` independent blocks. Without ``data`` only pilots are sent, but rates still count the data."""
        blocks, generator, dtype = whole("blocks", blocks, 1), own_generator(generator), complex_dtype(dtype)
        (stations, users, antennas), uplink = self.channel.shape[:3], copy.copy(self.uplink)
        share = uplink.data_samples / (uplink.pilots + uplink.data_samples)
        uplink.data_samples *= data
        each = 2 * users + uplink.pilots + uplink.data_samples
        check_memory(stations * blocks * antennas * each, blocks=blocks, stations=stations, users=users)

        def faded(covariance: Tensor) -> Tensor:
            fading = draw_normal((len(covariance), users, blocks, antennas), generator).to(covariance.device, dtype)
            line = self.layout is not None and self.layout._has_closed_form
            step = part_size(antennas * max(antennas, blocks), covariance.device, CACHE)
            pairs = zip(covariance.flatten(0, 1).split(step), fading.flatten(0, 1).split(step), strict=True)
            each = concatenate((_faded(*pair, line) for pair in pairs), len(covariance) * users, dim=0)
            return each.unflatten(0, (-1, users)).permute(2, 1, 0, 3)

        parts = self.channel.split(math.ceil(DRAWN_AT_ONCE / self.channel[0].numel()))
        channels = concatenate(map(faded, parts), stations, dim=2)
        # The uplink treats the antennas of all stations as one large array.
        sent = uplink.send(channels.flatten(-2), generator)
        everyone = sent.blocks._with(
            **{
                name: x.unflatten(1, (stations, antennas)).transpose(0, 1)
                for name in ("pilot", "data")
                if (x := getattr(sent.blocks, name)) is not None
            },
            pilot_index=sent.blocks.pilot_index.expand(stations, -1, -1),
            power=uplink.power.expand(stations, -1),
        )
        channels = channels.permute(2, 0, 1, 3)
        made = Transmission(everyone, channels, uplink.noise, sent.symbols, self.users, self.serving, share)
        fixed, orthogonal = uplink.schedule == "fixed", uplink.schedule == "orthogonal"
        return made._with(_fingerprint=self._fingerprint(), _fixed=fixed, _orthogonal=orthogonal)
