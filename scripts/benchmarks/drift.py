"""What the data symbols add to the pilots: frequency offsets, and the stated error of moving users."""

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

DRAWS = 60
QAMS = ("qpsk", "16qam", "64qam", "256qam")
WIFI_SYMBOLS = 22
PATTERNS: dict[str, dict[str, Any]] = {
    "one": {},
    "two": {"additional_position": 1},
    "double": {"length": 2},
    "mini": {"mapping_type": "B", "symbol_allocation": (4, 4)},
}
# Each row's settings for `slot`.
CASES: dict[str, dict[str, Any]] = {
    "Standing": {},
    "Offsets up to 350 Hz": {"offset": 350.0},
    "The same, transform precoding": {"offset": 350.0, "spread": True},
    "The same, Gaussian data": {"offset": 350.0, "data": "gaussian"},
    "Two DMRS symbols, 1,700 Hz": {"offset": 1700.0, "exact": True, "pattern": "two"},
    "30 km/h": {"doppler": 97.0},
    "120 km/h": {"doppler": 389.0},
}


def _pattern(name: str, users: int, resource_blocks: int) -> tuple[Tensor, Tensor, float]:
    """The pilots ``(1, K, S, F)``, the elements ``(S, F)`` that hold the users' data, and the spacing."""
    if name == "wifi":
        tones = torch.arange(64) - 32
        used = ((tones.abs() <= 26) & (tones != 0)).expand(WIFI_SYMBOLS, -1)
        pilots = used * (torch.arange(WIFI_SYMBOLS) < 2)[:, None] * (1 - 2 * (tones * tones // 7 % 2))
        return pilots[None, None].cfloat(), used & (pilots == 0), 312.5e3
    settings = PATTERNS[name]
    pilots = ofdm.dmrs(range(users), resource_blocks, **settings)
    first, length = settings.get("symbol_allocation", (0, SYMBOLS))
    sends = (torch.arange(SYMBOLS) >= first) & (torch.arange(SYMBOLS) < first + length) & ~pilots.any((0, 1, 3))
    return pilots, sends[:, None].expand(pilots.shape[-2:]), 30e3


def _data(name: str, shape: torch.Size, generator: torch.Generator) -> Tensor:
    """Symbols of unit power, or zeros for "none"."""
    if name == "pi/2-bpsk":
        return draw_symbols("bpsk", shape, generator) * 1j ** (torch.arange(shape[-1]) % 2 + 0.5)
    return torch.zeros(shape) if name == "none" else draw_symbols(name, shape, generator)


def slot(
    draw: int,
    data: str,
    *,
    offset: float = 0.0,
    exact: bool = False,
    wander: float = 0.0,
    pattern: str = "one",
    spread: bool = False,
    interference_db: float | None = None,
    users: int,
    resource_blocks: int,
    **settings: Any,
) -> tuple[ofdm.Grid, Tensor]:
    """A slot whose users send ``data``, with transform precoding if they ``spread`` them, and its channels.

    Each user has a frequency ``offset`` in Hz, or unless it is ``exact`` one up to that, and a phase that takes steps
    of ``wander`` radians. With ``interference_db``, one more sends QPSK on all elements, that far above the noise. The
    other ``settings`` are those of `WidebandScenario`.
    """
    generator = torch.Generator().manual_seed(draw)
    pilots, sends, spacing = _pattern(pattern, users, resource_blocks)
    users = pilots.shape[1]
    settings |= {"subcarrier_spacing": spacing, "delay_spread": 50e-9} if pattern == "wifi" else {}
    scenario = tg.WidebandScenario(cells=1, generator=generator, pilots=pilots[:, [*range(users), 0]], **settings)
    channel, other = scenario.sample(1, generator).channel.split([users, 1], 1)
    shifts = offset * (2 * torch.rand(users, 1, generator=generator) - 1)
    shifts = offset * shifts.sign() if exact else shifts
    steps = wander * torch.randn(users, len(sends), generator=generator)
    channel = (
        channel * torch.exp(1j * (2 * math.pi * symbol_time(spacing) * shifts + steps).cumsum(-1))[:, None, :, None]
    )
    noise = draw_symbols("gaussian", channel[:, 0].shape, generator)
    if interference_db is not None:
        noise += other[:, 0] * draw_symbols("qpsk", sends.shape, generator) * 10 ** (interference_db / 20)
    symbols = _data(data, pilots.shape, generator)
    sent = pilots + (torch.fft.fft(symbols, norm="ortho") if spread else symbols) * sends
    received = (channel * sent[:, :, None]).sum(1) + noise * 10 ** (-scenario.snr_db / 20)
    return ofdm.Grid(received, pilots, spacing, pilots.any((0, 1, 3))[:, None].expand_as(sends)), channel


def drawn(draw: int) -> dict[str, Any]:
    """Random settings for `slot`, with an SNR at which a link would choose that QAM or up to 15 dB more."""
    choose = random.Random(draw)
    antennas, order = choose.choice([1, 2, 4, 8, 16]), choose.randrange(len(QAMS))
    users = choose.randint(1, min(4, antennas))
    snr_db = 4 + 6 * order + choose.uniform(0, 15) - 10 * math.log10(antennas - users + 1) / 2
    sizes = {"antennas": antennas, "users": users, "resource_blocks": choose.choice([1, 2, 4, 8, 20])}
    return sizes | {"data": QAMS[order], "snr_db": snr_db}


def errors(grid: ofdm.Grid, channel: Tensor) -> Tensor:
    """The default estimator's NMSE over all users, and the one that it states."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.EstimationWarning)
        estimate = ofdm.ChannelEstimator().posterior(grid)
    error = torch.stack([(estimate.channel - channel).abs().square().mean(), estimate.error_variance.mean()])
    return error / channel.abs().square().mean()


def accuracy() -> None:
    """offsets and motion with few DMRS symbols, on random slots"""
    header("Users", "NMSE", "Over that with no offset", "Slots above 2", "Stated over true", "Slots off threefold")
    for name, case in CASES.items():
        found = [errors(*slot(draw, **drawn(draw) | case)) for draw in range(DRAWS)]
        still = [
            errors(*slot(draw, **drawn(draw) | case | {"offset": 0.0})) for draw in range(DRAWS) if "offset" in case
        ]
        (true, stated), plain = torch.stack(found).T.log(), torch.stack(still or found)[:, 0].log()
        means = [f"{float(x.mean().exp()):.2g}" for x in (true, true - plain, stated - true)]
        counts = [int(x.sum()) for x in (true - plain > math.log(2), (stated - true).abs() > math.log(3))]
        row(name, means[0], means[1], counts[0], means[2], counts[1])
