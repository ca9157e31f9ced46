"""Each special case and threshold of the wideband fit, with signals on which the estimate is worse without it."""

import math
from dataclasses import replace
from functools import cache
from importlib import import_module

import pytest
import torch

import torchgevd as tg
from tests.ofdm.patterns import Case, case, clusters, through
from tests.ofdm.textbook import one_user, several_users
from tests.support import normal, seed
from tests.three_gpp import ARRAYS, own_cell, wideband
from torchgevd import nr, ofdm
from torchgevd.ofdm.fit import textbook

pytestmark = pytest.mark.filterwarnings("ignore::torchgevd.EstimationWarning")


def scenario(number, slots=1, array=True, **settings):
    cell = tg.WidebandScenario(generator=seed(number), **settings)
    grid, channel = cell.sample(slots, seed(number))
    return Case(grid, channel, grid.pilots == grid.pilots), cell.array if array else None, None


def jammed(number, antennas, blocks, decibels):
    drawn, array, _ = scenario(number, antennas=antennas, users=2, cells=1, resource_blocks=blocks, snr_db=20.0)
    jammer = normal(antennas, 1, 1, generator=seed(number)) * normal(14, 12 * blocks, generator=seed(99 + number))
    received = drawn.grid.received + 10 ** (decibels / 20) * jammer.cfloat()
    return drawn._replace(grid=ofdm.Grid(received, drawn.grid.pilots, 30e3)), array, None


def two_clusters(number):
    """Each half of the band has its own diffuse cluster, as in measured CSI."""
    halves = [clusters(1, 1, 1, 14, 240, seed(number + x), 8e-7, delay, paths=40) for x, delay in ((0, 0), (9, -5e-6))]
    return through(torch.where(torch.arange(240) < 120, *halves), nr.dmrs(0, 20), 15.0, number), None, None


def timing_jump(number, delays=(-3e-6, 5.5e-6), users=1, antennas=2, blocks=8):
    before, after = (clusters(1, users, antennas, 14, 12 * blocks, seed(number), delay=x) for x in delays)
    pilots = nr.dmrs(range(users), blocks)
    return through(after, pilots), None, through(before, pilots, number=1).grid


def unlisted_port(number):
    drawn = through(clusters(1, 2, 4, 14, 96, seed(number)), nr.dmrs([0, 1], 8))
    grid = ofdm.Grid(drawn.grid.received, drawn.grid.pilots[:, :1], 30e3)
    return Case(grid, drawn.channel[:, :1], drawn.scored[:, :1]), None, None


def no_noise(number):
    grid, channel = tg.WidebandScenario(4, users=2, cells=1, resource_blocks=2, snr_db=300.0).sample(1, seed(number))
    return Case(grid, channel, grid.pilots == grid.pilots), tg.LinearArray(4), None


def neighbours_of_3gpp(number):
    everyone, channel = wideband("UMa", ARRAYS["panel"], number, 10, -10, blocks=8)
    grid = own_cell(everyone).with_neighbors(everyone.pilots[:, 4:])[0]
    return Case(grid, channel[:1, :4], grid.pilots == grid.pilots), ARRAYS["panel"], None


def neighbours(number):
    channel = clusters(1, 12, 16, 14, 96, seed(number), 700e-9, paths=24)
    pilots = torch.cat([nr.dmrs(range(4), 8, n_id=x) for x in range(3)], 1)
    drawn = through(channel, pilots, 15.0)
    grid = ofdm.Grid(drawn.grid.received, pilots[:, :4], 30e3, neighbors=pilots[:, 4:])
    return Case(grid, channel[:, :4], drawn.scored[:, :4]), None, None


def strong_and_weak(number):
    channel = clusters(1, 2, 8, 14, 96, seed(number)) * torch.tensor([1, 0.02])[:, None, None, None]
    return through(channel, nr.dmrs([0, 1], 8, config_type=2), 45.0), None, None


def half_a_turn(number):
    turn = torch.exp(1j * torch.arange(14)[:, None] * math.pi / 5.2)
    return (
        through(clusters(1, 2, 4, 14, 48, seed(number)) * turn, nr.dmrs([0, 1], 4, additional_position=2), 5.0),
        None,
        None,
    )


def half_a_band(number):
    """The lower half holds next to nothing."""
    channel = clusters(1, 1, 1, 14, 240, seed(number), 1.5e-6, paths=40) * torch.where(torch.arange(240) < 130, 0.03, 1)
    return through(channel, nr.dmrs(0, 20), 15.0, number), None, None


def louder_slot(number):
    before, after = (clusters(1, 1, 2, 14, 48, seed(number)) * x for x in (0.3, 1))
    return through(after, nr.dmrs(0, 4), 10.0), None, through(before, nr.dmrs(0, 4), 10.0, 1).grid


# Each gives a `Case`, an array, and the slots to fit on if they are others.
SIGNALS = {
    "one user": lambda n: (one_user(n)[0], None, None),
    "several users": lambda n: (*several_users(n)[:2], None),
    "interferers": lambda n: scenario(n, antennas=16, resource_blocks=8, snr_db=15.0),
    "interferers on four antennas": lambda n: scenario(
        n, antennas=4, cells=2, users=2, resource_blocks=12, snr_db=25.0
    ),
    "interferers on one comb": lambda n: scenario(n, 2, False, antennas=2, users=2, resource_blocks=2, snr_db=10.0),
    "a jammer": lambda n: jammed(n, 16, 6, 25),
    "a jammer on six pilots": lambda n: jammed(n, 2, 1, 25),
    "a tone": lambda n: (case("a tone 40 dB up", n, 6), None, None),
    "two clusters": two_clusters,
    "a timing jump": timing_jump,
    "a timing advance": lambda n: timing_jump(n, (0, -1.5e-6), 2, 8, 2),
    "an unlisted port": unlisted_port,
    "neighbours": neighbours,
    "a strong and a weak user": strong_and_weak,
    "half a turn": half_a_turn,
    "half a band": half_a_band,
    "a louder slot": louder_slot,
    "no noise": no_noise,
    "neighbours of 3GPP": neighbours_of_3gpp,
}


@cache
def drawn(name, number):
    return SIGNALS[name](number)


def error(name, number):
    """The geometric mean of the users' errors."""
    signals, array, train = drawn(name, number)
    return signals.error(ofdm.ChannelEstimator(array)(train or signals.grid, signals.grid)).log().mean().exp()


def switch(monkeypatch, rule, value):
    """Set a name of a module in ``ofdm/fit``, or a field of `Tuning`."""
    module, name = rule.split(".")
    if module != "tuning":
        return monkeypatch.setattr(import_module(f"torchgevd.ofdm.fit.{module}"), name, value)
    for kind in ofdm.LikelihoodCovariance, ofdm.MMSEFilter:
        monkeypatch.setattr(kind, "tuning", replace(kind.tuning, **{name: value}))


# Each row is a rule, the value that switches it off, signals, their number, and the least factor that it is worth.
RULES = [
    ("tuning.odds", 0.0, "one user", 21, 1.3),
    ("tuning.sparsity", 0.0, "interferers", 0, 1.2),
    ("tuning.outlier", 1e9, "a tone", 1, 10),
    ("tuning.reach", 0, "interferers", 1, 2),
    ("tuning.settled", 1e9, "a jammer", 0, 5),
    ("tuning.most_rounds", 1, "a jammer", 0, 5),
    ("rounds.CROWDED", 0.99, "neighbours of 3GPP", 0, 1.2),
    ("rounds.WHITE_ROUNDS", 1, "neighbours", 1, 1.2),
    ("rounds.FAINT", 0.0, "no noise", 0, 3),
    ("rounds.RISEN", 1e9, "a timing advance", 0, 2),
    ("rounds.MOVED", 1e9, "interferers", 1, 1.1),
    ("rounds.anew", lambda problem, _, settled, __: (problem, settled), "a timing jump", 0, 100),
    ("textbook.SURE", 1e9, "a jammer", 1, 10),
    ("textbook.TAIL", 1.0, "no noise", 0, 3),
    ("textbook.NEIGHBOURS", (0, 1), "one user", 28, 1.2),
    ("plan.UNLISTED", 0, "an unlisted port", 0, 10),
    ("plan.LIKELY_ALIAS", 0.9, "a strong and a weak user", 3, 5),
    ("peaks.CLUSTER_HEIGHT", 1e9, "two clusters", 0, 1.3),
    ("interference.CHANCE", 0.0, "a jammer on six pilots", 0, 10),
    ("interference.DISTINCT", 1e9, "interferers on one comb", 2, 2),
    ("interference.USUAL", 0.5, "half a band", 0, 2),
    ("subcarriers.SHARPNESS", 1, "interferers on four antennas", 1, 1.2),
    ("subcarriers.SPARE_DIRECTIONS", 0, "interferers on four antennas", 1, 1.1),
    ("learning.KNOWN_STEP", 0.0, "a louder slot", 0, 1.2),
    ("learning.SIGNIFICANT", 0, "several users", 3, 1.3),
    ("learning.SLOWEST", 0.0, "several users", 10, 1.3),
    ("motion.CLEARLY", 1e9, "half a turn", 0, 3),
]


@pytest.mark.parametrize(("rule", "value", "signals", "number", "factor"), RULES, ids=[x[0] for x in RULES])
def test_the_estimate_is_worse_without_the_rule(monkeypatch, rule, value, signals, number, factor):
    usual = error(signals, number)
    switch(monkeypatch, rule, value)
    for name in ("_family", "_decomposed"):  # These remember the windows.
        monkeypatch.setattr(textbook, name, cache(getattr(textbook, name).__wrapped__))
    assert error(signals, number) > factor * usual
