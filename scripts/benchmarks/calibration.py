"""The error that the filters state, over the error that they make."""

import torch

import torchgevd as tg
from tests.cases import GRID
from tests.support import seed, stated_over_true
from tests.three_gpp import KINDS, known_statistics, train_and_test

from .accuracy import row

CHANGES = (
    "none",
    "4 pilots",
    "spread 2°",
    "spread 60°",
    "line of sight",
    "3 clusters on a 4×4×2 panel",
    "users 40 dB apart",
    "random drops, 8 dB shadowing",
)
DRAWS = 4


def _ratios(array, train, test, known) -> torch.Tensor:
    """Each user's ratio for each column of the table."""
    fits = known, *(fit(train) for fit in (tg.AutoCovariance(), tg.AutoCovariance(array), tg.GEVDCovariance()))
    estimates = [tg.ImprovedMMSEFilter().posterior(test.blocks, fit) for fit in fits]
    estimates.append(tg.DataAidedFilter().posterior(test.blocks, known))
    return torch.stack([stated_over_true(estimate, test) for estimate in estimates])


def _row(name: str, ratios: list[torch.Tensor]) -> None:
    row(name, *(f"{x.min():.2f} to {x.max():.2f}" for x in torch.stack(ratios).log().mean(0).exp()))


def stated_over_true_errors() -> None:
    """the lowest and the highest user, with 32 antennas and fits on 100 blocks, as a geometric mean over 4 draws"""
    row("Scenario", "Known statistics", "Auto", "Auto, given the array", "Rank-free GEVD", "Data-aided, known")
    for name, settings in ({"5 users": {"antennas": 32, "users": 5}} | {name: GRID[name] for name in CHANGES}).items():
        scenario = tg.Scenario.paper(**settings)
        draws = ((scenario.sample(100, seed(i)).blocks, scenario.sample(1000, seed(100 + i))) for i in range(DRAWS))
        _row(name, [_ratios(scenario.array, train, test, scenario.covariances) for train, test in draws])
    for kind in KINDS[::2] + KINDS[1::4]:
        drops = (train_and_test(kind, 100, 100 + drop) for drop in range(DRAWS))
        name = f"{kind[0]} {kind[1]}, {'LOS' if kind[2] else 'NLOS'}"
        _row(name, [_ratios(array, train, test, known_statistics(test)) for array, train, test in drops])
