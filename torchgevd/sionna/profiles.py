"""One user's paths on a TDL or CDL of TR 38.901, from Sionna."""

import math
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..core.arrays import Array, LinearArray, PlanarArray
from ..linalg.basics import squared
from ..simulation.three_gpp import CARRIER, CPU, sionna_panel, sionna_ports, sionna_seeded

FIXED_PROFILES = ("TDL-A30", "TDL-B100", "TDL-C300")  # Those of TS 38.104, annex G, have their spread in their names.
PROFILES = (*(f"{kind}-{letter}" for kind in ("TDL", "CDL") for letter in "ABCDE"), *FIXED_PROFILES)
DELAY_SPREAD = 100e-9  # TR 38.901 calls this one nominal.


def draw_paths(
    profile: str,
    antennas: Array | int,
    layers: int,
    samples: int,
    interval: float,
    *,
    delay_spread: float,
    doppler: float,
    azimuth: float,
) -> tuple[Tensor, Tensor]:
    """The gains ``(layers, N, paths, samples)`` of unit mean power, ``interval`` seconds apart, and their delays.

    ``antennas`` is a number for a TDL. For a CDL it is an array, which is turned by ``azimuth``.
    """
    from sionna.phy import SPEED_OF_LIGHT
    from sionna.phy.channel import tr38901

    speed = doppler * SPEED_OF_LIGHT / CARRIER
    options = {"carrier_frequency": CARRIER, "min_speed": speed, "max_speed": speed} | CPU
    if isinstance(antennas, int):
        options |= {"num_rx_ant": antennas, "num_tx_ant": layers}
        model = tr38901.TDL(profile[4:], None if profile in FIXED_PROFILES else delay_spread, **options)
        ports, power = torch.arange(antennas), 1.0
    else:
        model = _cdl(profile, delay_spread, antennas, layers, azimuth, options)
        ports, power = sionna_ports(antennas), _cdl_power(profile, antennas.shape[0])
    gains, delays = model(1, samples, 1 / interval)
    return gains[0, 0, ports, 0].transpose(0, 1) / math.sqrt(power), delays[0, 0, 0]


def _cdl(profile: str, spread: float, array: Array, layers: int, azimuth: float, options: dict[str, Any]) -> Any:
    """Sionna's model, with the station turned by ``azimuth`` and a line of ``layers`` antennas at the user."""
    from sionna.phy.channel import tr38901

    station, handset = (sionna_panel(x, "omni", CARRIER) for x in (array, LinearArray(layers)))
    arrays = {"ut_array": handset, "bs_array": station, "bs_orientation": torch.tensor([azimuth, 0.0, 0.0])}
    return tr38901.CDL(profile[4:], spread, direction="uplink", **arrays, **options)


@cache
def _cdl_power(profile: str, polarizations: int) -> float:
    """The mean power of a CDL at one port, to 1%. Scaling each drop by its own power would take out its fading."""
    with sionna_seeded(0):
        options = {"carrier_frequency": CARRIER} | CPU
        model = _cdl(profile, DELAY_SPREAD, PlanarArray(1, 1, polarizations), 1, 0.0, options)
        return float(squared(model(1000, 1, 1.0)[0]).sum(-2).mean())
