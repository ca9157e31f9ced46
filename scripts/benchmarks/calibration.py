"""The error that the filters state, over the error that they make."""

import torch

import torchgevd as tg
from tests.cases import GRID, shuffled
from tests.support import seed, stated_over_true
from tests.three_gpp import known_statistics, name_of, train_and_test

from .tables import header, row

SCENARIOS = {"8 users": GRID["none"], "Orthogonal pilots": GRID["none"] | {"schedule": "orthogonal"}}
CHANGES = ("4 pilots", "users 40 dB apart", "random drops, 8 dB shadowing")
CHANNELS = (("UMa", "panel", False), ("UMi", "panel", False), ("UMi", "line", True))
DRAWS = 4


def _cases():
    """Each row's name, and for each draw the array, the blocks to fit on, a test sample and the known statistics."""
    for name, settings in (SCENARIOS | {name: GRID[name] for name in CHANGES}).items():
        scenario = tg.Scenario.paper(**settings)
        draws = ((scenario.sample(100, seed(i)).blocks, scenario.sample(1000, seed(100 + i))) for i in range(DRAWS))
        yield name, ((scenario.array, train, test, scenario.covariances) for train, test in draws)
    for kind in CHANNELS:
        drops = (train_and_test(kind, 100, 100 + drop) for drop in range(DRAWS))
        yield name_of(kind), ((array, train, test, known_statistics(test)) for array, train, test in drops)


def _rows(estimates) -> None:
    """`estimates(array, train, test, known)` gives the `Estimate` of each column."""
    for name, draws in _cases():
        ratios = [torch.stack([stated_over_true(x, draw[2]) for x in estimates(*draw)]) for draw in draws]
        row(name, *(f"{x.min():.2f} to {x.max():.2f}" for x in torch.stack(ratios).log().mean(0).exp()))


def stated_over_true_errors() -> None:
    """the lowest and the highest user, with 32 antennas and fits on 100 blocks, as a geometric mean over 4 draws"""

    def estimates(array, train, test, known) -> list[tg.Estimate]:
        fits = (fit(train) for fit in (shuffled(tg.AutoCovariance()), tg.AutoCovariance(), tg.GEVDCovariance()))
        return [tg.ImprovedMMSEFilter().posterior(test.blocks, fit) for fit in fits]

    header("Scenario", "Auto, ports shuffled", "Auto", "Rank-free GEVD")
    _rows(estimates)


def data_aided() -> None:
    """stated over true error of the data-aided filter with known statistics, in the cases of `calibration`"""
    header("Scenario", "`DataAidedFilter`")
    _rows(lambda array, train, test, known: [tg.DataAidedFilter().posterior(test.blocks, known)])
