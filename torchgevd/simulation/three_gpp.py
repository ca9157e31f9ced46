"""Drops of users under 3GPP TR 38.901. Sionna draws their rays, and the scenarios add those up with new phases."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.arguments import one_of, whole
from ..core.arrays import Array, LinearArray
from ..core.memory import check_memory
from ..linalg.basics import scale, squared
from .settings import own_generator

MODELS = {"umi": "UMi", "uma": "UMa"}
LIGHT = 299_792_458.0  # This is its speed in m/s.
CARRIER = 3.5e9
CARRIERS = (0.5e9, 100e9)  # The standard covers this range.
CPU: dict[str, Any] = {"device": "cpu", "precision": "single"}  # Draws are then the same on every machine.
MOST_RAYS = 500  # A user has up to 20 clusters, 4 sub-clusters and a line of sight, with 20 rays in each.
PER_PAIR = 8  # Sionna correlates the parameters of each two users, in about the memory of this many complex numbers.
# Table 7.5-5 splits the two strongest clusters in three. These are each ray's part, and the parts' delays over c_DS.
SUBCLUSTER = (0,) * 8 + (1,) * 4 + (2,) * 4 + (1, 1, 0, 0)
SUBCLUSTER_DELAYS = (0.0, 1.28, 2.56)


class Rays(NamedTuple):
    """Channels ``Σ response · exp(iφ + 2πi (doppler · cosine · t - delay · f))`` over ``C`` clusters of ``R`` rays.

    Attributes:
        response: of each ray at the antennas, ``(..., C, R, N)``.
        cosine: of its angle to the user's direction of travel, ``(..., C, R)``.
        delay: of each cluster in seconds, ``(..., C)``.
    """

    response: Tensor
    cosine: Tensor
    delay: Tensor

    def covariance(self) -> Tensor:
        """Over the antennas, ``(..., N, N)``, for independent phases ``φ``."""
        rows = self.response.flatten(-3, -2)
        return rows.mT @ rows.conj()


@contextmanager
def sionna_seeded(seed: int) -> Iterator[torch.Generator]:
    """Sionna's generator from ``seed`` on. Setting ``config.seed`` would reset the caller's generators too."""
    try:
        with torch.random.fork_rng(devices=[]):  # Sionna seeds torch's own generator when it is first imported.
            from sionna.phy import config
    except ModuleNotFoundError as error:
        raise ValueError(f'The channels of 3GPP need Sionna ({error}); pip install "torchgevd[sionna]".') from None
    generator = config.torch_rng("cpu")
    state = generator.get_state()
    try:
        yield generator.manual_seed(seed)
    finally:
        generator.set_state(state)


def new_seed(generator: torch.Generator | None) -> int:
    """A seed for a layout, drawn from ``generator``; or without one, always the same."""
    if generator is None:
        return 0
    return int(torch.randint(2**62, (), generator=own_generator(generator), device=generator.device))


def checked_model(model: Any, los: Any, carrier: Any) -> str:
    """The name of the ``model`` in lower case, after checking it and its settings."""
    one_of("los", los, (None, False, True))
    if not isinstance(carrier, Real) or not CARRIERS[0] <= float(carrier) <= CARRIERS[1]:
        raise ValueError(
            f"carrier is {carrier!r}; it needs a frequency in Hz, from {CARRIERS[0]:g} to {CARRIERS[1]:g}."
        )
    return one_of("model", str(model).lower(), MODELS)


def checked_station(array: Any, antennas: int) -> Array:
    """``array``, or without one a line of this many ``antennas``."""
    if array is not None and not isinstance(array, Array):
        raise ValueError(f"array is {array!r}; it needs a LinearArray or a PlanarArray.")
    return LinearArray(antennas) if array is None else array


def sionna_model(model: str, array: Array, users: int, los: bool | None, speed: float, carrier: float = CARRIER) -> Any:
    """Sionna's uplink model with a new drop of outdoor users in one sector, without path loss or shadowing."""
    from sionna.phy.channel import gen_single_sector_topology, tr38901

    station, handset = _antennas(array, carrier)
    channel = getattr(tr38901, MODELS[model])(carrier, "low", handset, station, "uplink", False, False, **CPU)
    motion = {"min_ut_velocity": speed, "max_ut_velocity": speed}
    topology = gen_single_sector_topology(1, users, model, indoor_probability=0.0, **motion, **CPU)
    channel.set_topology(*topology, los=None if los is None else bool(los))
    return channel


def sionna_ports(array: Array) -> Tensor:
    """Sionna's number ``(N,)`` for each port of ``array``."""
    (_, columns, rows), (polarization, column, row) = array.shape, array.positions()
    return row + rows * (column + columns * polarization)


def sionna_panel(array: Array, pattern: str, carrier: float) -> Any:
    """Sionna's ``PanelArray`` for ``array``, whose elements have the ``pattern`` "38.901" or "omni"."""
    from sionna.phy.channel.tr38901 import PanelArray

    (polarizations, columns, rows), (vertical, horizontal) = array.shape, array.spacings
    kind = ("dual", "cross") if polarizations == 2 else ("single", "V")
    spacing = {"element_vertical_spacing": float(vertical), "element_horizontal_spacing": float(horizontal)}
    return PanelArray(rows, columns, *kind, pattern, carrier, **spacing, **CPU)


def _antennas(array: Array, carrier: float) -> tuple[Any, Any]:
    """The station's panel, with the standard's element pattern, and a user's one omnidirectional antenna."""
    return sionna_panel(array, "38.901", carrier), sionna_panel(LinearArray(1), "omni", carrier)


def _ray_by_ray(
    step: Any, samples: int, rate: float, k_factor: Tensor, rays: Any, topology: Any, cluster_spread: Tensor
) -> tuple[Tensor, Tensor]:
    """The standard's ``step`` 11 without its sum over each cluster: a gain and a delay for each of ``C · R`` rays.

    The two strongest clusters keep their first part, and their other parts follow the ordinary clusters. The last
    cluster is the line of sight.
    """
    from sionna.phy.channel import tr38901

    count = len(SUBCLUSTER)
    angles = {name: getattr(rays, name).flatten(3)[..., None] for name in ("aoa", "aod", "zoa", "zod", "xpr")}
    powers = (rays.powers / count).repeat_interleave(count, -1)
    delays = torch.ones_like(powers).cumsum(-1)  # The step only sorts by them, and these keep the order.
    gains = step(samples, rate, k_factor, tr38901.Rays(delays=delays, powers=powers, **angles), topology)[0]
    # The step adds the line of sight to the first ray. With one ray of no power, it gives the line of sight alone.
    first = {name: x[..., :1, :] for name, x in angles.items()}
    silent = tr38901.Rays(delays=delays[..., :1], powers=0 * powers[..., :1], **first)
    direct = step(samples, rate, k_factor, silent, topology)[0]
    gains[:, :, :, :1] -= direct
    gains = gains.unflatten(3, (-1, count))

    strongest, part = rays.powers.topk(2).indices, torch.tensor(SUBCLUSTER)[:, None, None, None]
    place = strongest[..., None, None, None, None].expand(-1, -1, -1, -1, *gains.shape[4:])
    split = gains.gather(3, place)
    clusters = [gains.scatter(3, place, split * (part == 0)), split * (part == 1), split * (part == 2)]
    clusters.append(pad(direct, (0, 0) * 3 + (0, count - 1))[:, :, :, None])
    later = [rays.delays.gather(3, strongest) + x * cluster_spread[..., None] for x in SUBCLUSTER_DELAYS[1:]]
    delays = torch.cat([rays.delays, *later, rays.delays[..., :1]], 3)
    return torch.cat(clusters, 3).flatten(3, 4), delays.repeat_interleave(count, -1)


def check_size(users: int, antennas: int) -> None:
    """Raise if a `drop` cannot fit in memory. ``users`` are those of all cells."""
    check_memory(8 * MOST_RAYS * users * antennas + PER_PAIR * users**2, users=users, antennas=antennas)


@lru_cache(maxsize=2)  # A sweep and a scenario's samples ask for the same drop again.
def drop(model: str, array: Array, users: int, seed: int, los: bool | None = None, carrier: float = CARRIER) -> Rays:
    """The `Rays` of ``users`` users, each with unit power at an antenna. The last cluster is the line of sight.

    With ``φ = 0`` they add up to what `sionna_model` gives from the same ``seed``.
    """
    check_size(whole("users", users, 1), array.antennas)
    # A tensor cached in inference mode would break a later backward pass.
    with sionna_seeded(seed), torch.inference_mode(False), torch.no_grad():
        from sionna.phy.channel.tr38901 import ChannelCoefficientsGenerator

        channel, (station, handset) = sionna_model(model, array, users, los, 1.0, carrier), _antennas(array, carrier)
        step = ChannelCoefficientsGenerator(carrier, handset, station, subclustering=False, **CPU)
        vars(channel)["_cir_sampler"] = partial(_ray_by_ray, step)
        # At 1 m/s the two samples are a quarter of a wavelength apart, so a ray turns by π/2 times its cosine.
        gains, delays = channel(2, 4 * carrier / LIGHT)
        gains = gains[0, 0, sionna_ports(array), :, 0].movedim(0, -1).unflatten(1, (-1, len(SUBCLUSTER)))
        response, later = gains.to(torch.complex128).unbind(-2)
        cosine = (response.conj() * later).sum(-1).angle() / (math.pi / 2)
        gain = (array.antennas / squared(response).sum((1, 2, 3))).sqrt()
        return Rays(scale(gain[:, None], response), cosine, delays[0, 0, :, :: len(SUBCLUSTER)].double())
