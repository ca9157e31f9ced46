"""What the data symbols add to the pilots: frequency offsets, phase noise, and the stated error of moving users."""

import math
import random
import warnings
from typing import Any

import torch
from torch import Tensor

import torchgevd as tg
from torchgevd import ofdm
from torchgevd.core.constellations import draw_symbols
from torchgevd.signals.numerology import SYMBOLS, symbol_time

from .tables import header, row

DRAWS = 40
QAMS = ("qpsk", "16qam", "64qam", "256qam")
# Each row's settings for `slot`.
CASES: dict[str, dict[str, Any]] = {
    "Standing": {},
    "Offsets up to 350 Hz": {"offset": 350.0},
    "Offsets up to 3 kHz": {"offset": 3000.0},
    "Two DMRS symbols, 1,700 Hz": {"offset": 1700.0, "exact": True, "additional_position": 1},
    "Phase noise of 3° a symbol": {"wander": math.radians(3)},
    "30 km/h": {"doppler": 97.0},
    "120 km/h": {"doppler": 389.0},
    "Gaussian data, standing": {"data": "gaussian"},
}


def slot(
    draw: int, data: str, *, offset: float = 0.0, exact: bool = False, wander: float = 0.0, **settings: Any
) -> tuple[ofdm.Grid, Tensor]:
    """A slot of one cell whose users send ``data``, and its channels.

    Each user has a frequency ``offset`` in Hz, or unless it is ``exact`` one up to that, and a phase that takes steps
    of ``wander`` radians. The other ``settings`` are those of `WidebandScenario`.
    """
    generator = torch.Generator().manual_seed(draw)
    scenario = tg.WidebandScenario(cells=1, generator=generator, **settings)
    grid, channel = scenario.sample(1, generator)
    shifts = offset * (2 * torch.rand(grid.users, 1, generator=generator) - 1)
    shifts = offset * shifts.sign() if exact else shifts
    steps = wander * torch.randn(grid.users, SYMBOLS, generator=generator)
    phase = (2 * math.pi * symbol_time(grid.spacing) * shifts + steps).cumsum(-1)
    channel = channel * torch.exp(1j * phase)[:, None, :, None]
    noise = torch.randn(grid.received.shape, dtype=channel.dtype, generator=generator) * 10 ** (-scenario.snr_db / 20)
    symbols = 0 if data == "none" else draw_symbols(data, grid.pilots.shape, generator)
    sent = grid.pilots + symbols * ~grid.reserved[:, None]
    return ofdm.Grid((channel * sent[:, :, None]).sum(1) + noise, grid.pilots, grid.spacing, grid.reserved), channel


def drawn(draw: int) -> dict[str, Any]:
    """Random settings for `slot`, with an SNR at which a link would choose that QAM or up to 15 dB more."""
    choose = random.Random(draw)
    antennas, order = choose.choice([1, 2, 4, 8, 16]), choose.randrange(len(QAMS))
    users = choose.randint(1, min(4, antennas))
    snr_db = 4 + 6 * order + choose.uniform(0, 15) - 10 * math.log10(antennas - users + 1) / 2
    sizes = {"antennas": antennas, "users": users, "resource_blocks": choose.choice([2, 4, 8, 20])}
    return sizes | {"data": QAMS[order], "snr_db": snr_db}


def errors(grid: ofdm.Grid, channel: Tensor) -> Tensor:
    """The default estimator's NMSE over all users, and the one that it states."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.EstimationWarning)
        estimate = ofdm.ChannelEstimator().posterior(grid)
    error = torch.stack([(estimate.channel - channel).abs().square().mean(), estimate.error_variance.mean()])
    return error / channel.abs().square().mean()


def accuracy() -> None:
    """offsets, phase noise and motion with few DMRS symbols, on random slots"""
    header("Users", "NMSE", "Over that with no offset", "Above 2", "Stated over true", "Off threefold")
    for name, case in CASES.items():
        still = {key: x for key, x in case.items() if key not in ("offset", "wander")}
        pairs = [[errors(*slot(draw, **drawn(draw) | x)) for x in (case, still)] for draw in range(DRAWS)]
        (true, stated), (plain, _) = torch.tensor([[x.tolist() for x in pair] for pair in pairs]).permute(1, 2, 0).log()
        means = [f"{float(x.mean().exp()):.2g}" for x in (true, true - plain, stated - true)]
        counts = [int(x.sum()) for x in (true - plain > math.log(2), (stated - true).abs() > math.log(3))]
        row(name, means[0], means[1], counts[0], means[2], counts[1])
