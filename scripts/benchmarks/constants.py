"""What each tuned constant of the covariance estimators is worth: the NMSE without it over the NMSE with it."""

import warnings
from functools import cache

import torch

import torchgevd as tg
from tests.cases import GRID, tuned
from tests.support import error_of, seed
from tests.three_gpp import KINDS, name_of, train_and_test

from .tables import header, row

ESTIMATORS = {
    "GEVD": lambda array: tg.GEVDCovariance(),
    "Likelihood": lambda array: tg.LikelihoodCovariance(),
    "Angular": tg.AngularCovariance,
    "Auto": lambda array: tg.AutoCovariance(),
}
# Each line names a field of `Tuning`, the value that takes its effect away, and the estimator that depends on it most.
CHANGES = [
    ("shrinkage.resolution", 0.5, "GEVD"),
    ("protection.margin", 0.0, "Likelihood"),
    ("protection.leak", 0.0, "Likelihood"),
    ("protection.strong", 1e30, "Angular"),
    ("bounds.quiet_share", 1.0, "Likelihood"),
    ("angular.inner_steps", 1, "Angular"),
    ("angular.prior", 0.0, "Angular"),
    ("angular.sharpness", 1, "Angular"),
    ("angular.start_sharpness", 1, "Angular"),
    ("angular.margin", 0.0, "Angular"),
    ("angular.oversampling", 2, "Angular"),
    ("auto.steps", 1, "Auto"),
    ("auto.angular_steps", 1, "Auto"),
]
# These are there for the sake of single users, and so the worst user is printed for them.
FOR_SINGLE_USERS = [
    ("auto.direction_weight", 0.0, "Auto"),
    ("interferer_level", 1e30, "Auto"),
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
                name = f"3GPP {name_of(kind)}, {size} blocks"
                cases.setdefault(name, []).append(train_and_test(kind, size, 2 * number + draw))
    return cases


def _errors(estimator: str, changes: dict[str, float]) -> dict[str, torch.Tensor]:
    return {
        name: torch.cat(
            [error_of(tuned(ESTIMATORS[estimator](array), changes)(train), test) for array, train, test in draws]
        )
        for name, draws in _cases().items()
    }


def _table(changes: list[tuple], worst_user: bool) -> None:
    warnings.simplefilter("ignore", tg.EstimationWarning)
    usual = {name: _errors(name, {}) for name in {estimator for *_, estimator in changes}}
    header("Constant", "Set to", "Estimator", "Grid", "3GPP", "Worst case", *["Worst user"] * worst_user)
    for name, value, estimator in changes:
        errors = _errors(estimator, {name: value})
        ratios = {case: (errors[case].mean() / usual[estimator][case].mean()).item() for case in errors}
        means = (
            torch.tensor([x for case, x in ratios.items() if case.startswith("3GPP") == real]).log().mean().exp().item()
            for real in (False, True)
        )
        worst = max(ratios, key=ratios.__getitem__)
        size = f"{ratios[worst]:#.3g}".rstrip(".")
        before, after = (max(x.max().item() for x in table.values()) for table in (usual[estimator], errors))
        users = [f"{before:.2f} → {after:.2f}"] * worst_user
        row(f"`{name}`", f"{value:g}", estimator, *means, f"{size}: {worst}", *users)


def without_each() -> None:
    """NMSE with a constant's effect taken away, over the NMSE with it"""
    _table(CHANGES, worst_user=False)


def for_single_users() -> None:
    """the same for the constants that protect single users, with the worst user's NMSE before and after"""
    _table(FOR_SINGLE_USERS, worst_user=True)
