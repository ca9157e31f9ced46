"""What each tuned constant of the covariance estimators is worth: the table of docs/constants.md."""

import warnings
from functools import cache
from unittest.mock import patch

import torch

import torchgevd as tg
from tests.cases import GRID
from tests.support import error_of, seed
from tests.three_gpp import KINDS, train_and_test

from .accuracy import row

ESTIMATORS = {
    "GEVD": lambda array: tg.GEVDCovariance(),
    "Likelihood": lambda array: tg.LikelihoodCovariance(),
    "Angular": tg.AngularCovariance,
    "Auto": lambda array: tg.AutoCovariance(),
}
# Each line names a constant, the value that takes its effect away, and the estimator that depends on it most.
CHANGES = [
    ("shared.shrinkage.WIDTH", 1.0, "GEVD"),
    ("shared.shrinkage.SMALL", 0.0, "GEVD"),
    ("shared.shrinkage.FADE", 1e-6, "GEVD"),
    ("shared.background.FLOOR", 0.01, "GEVD"),
    ("shared.protection.MARGIN", 0.0, "Likelihood"),
    ("shared.protection.LEAK", 0.0, "Likelihood"),
    ("shared.protection.SURE", 0.0, "Likelihood"),
    ("shared.protection.DOUBLINGS", 1, "Likelihood"),
    ("shared.protection.STRONG", 1e30, "Angular"),
    ("shared.bounds.HEADROOM", 1e6, "Likelihood"),
    ("shared.bounds.QUIET", 1.0, "Likelihood"),
    ("likelihood.DAMPING", 1.0, "Likelihood"),
    ("likelihood.PRIOR", 0.0, "Likelihood"),
    ("angular.INNER_STEPS", 1, "Angular"),
    ("angular.PRIOR", 0.0, "Angular"),
    ("angular.SHARPNESS", 1, "Angular"),
    ("angular.START_SHARPNESS", 1, "Angular"),
    ("shared.angular_grid.LINE_OVERSAMPLING", 4, "Angular"),
    ("shared.angular_grid.PANEL_OVERSAMPLING", 4, "Angular"),
    ("shared.angular_grid.PHASE_GATE", 1e-9, "Angular"),
    ("auto.STEPS", 1, "Auto"),
    ("auto.EVEN", 0.0, "Auto"),
    ("shared.detection.DIRECTION_WEIGHT", 0.0, "Auto"),
    ("shared.detection.CROWD", 0.0, "Auto"),
    ("shared.guests.LOUD", 1e30, "Auto"),
]


@cache
def _cases() -> dict[str, list[tuple]]:
    """Two draws of each case, each as its array, its blocks to fit on, and a test sample."""
    settings = [(name, GRID[name], size) for name in GRID if name != "256 antennas" for size in (60, 300)]
    settings += [("the paper's", {}, 30), ("jammer of 50 dB", GRID["none"] | {"jammer_db": 50.0}, 300)]
    cases: dict[str, list[tuple]] = {}
    for draw in range(2):
        for name, setting, size in settings:
            scenario = tg.Scenario.paper(generator=seed(draw), **setting)
            train, test = (
                scenario.sample(size, seed(100 + draw)),
                scenario.replace(data_samples=0).sample(300, seed(draw)),
            )
            cases.setdefault(f"{name}, {size} blocks", []).append((scenario.array, train.blocks, test))
        for number, kind in enumerate(KINDS):
            for size in (60, 300):
                name = f"3GPP {kind[0]} {kind[1]} {'LOS' if kind[2] else 'NLOS'}, {size} blocks"
                cases.setdefault(name, []).append(train_and_test(kind, size, 2 * number + draw))
    return cases


def _errors(estimator: str) -> dict[str, torch.Tensor]:
    return {
        name: torch.cat([error_of(ESTIMATORS[estimator](array)(train), test) for array, train, test in draws])
        for name, draws in _cases().items()
    }


def without_each() -> None:
    """NMSE with a constant's effect taken away, over the NMSE with it"""
    warnings.simplefilter("ignore", tg.EstimationWarning)
    usual = {name: _errors(name) for name in ESTIMATORS}
    row("Constant", "Set to", "Estimator", "Grid", "3GPP", "Worst case", "Worst user")
    for name, value, estimator in CHANGES:
        with patch(f"torchgevd.covariance.{name}", value):
            errors = _errors(estimator)
        ratios = {case: (errors[case].mean() / usual[estimator][case].mean()).item() for case in errors}
        means = (
            torch.tensor([x for case, x in ratios.items() if case.startswith("3GPP") == real]).log().mean().exp().item()
            for real in (False, True)
        )
        worst = max(ratios, key=ratios.__getitem__)
        before, after = (max(x.max().item() for x in table.values()) for table in (usual[estimator], errors))
        label = f"`{name.removeprefix('shared.')}`"
        row(label, str(value), estimator, *means, f"{ratios[worst]:.2f}: {worst}", f"{before:.2f} → {after:.2f}")
