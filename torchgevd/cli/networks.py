"""The two textbook networks on the command line: their figures, and the ``--layout`` of ``evaluate``."""

import csv
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.notices import EstimationWarning
from ..network import CELL_FREE, CELLULAR
from ..simulation import Deployment
from . import specs
from .flags import given

if TYPE_CHECKING:
    from ..lightning import Receiver, Results

LAYOUTS: dict[str, Callable[..., Deployment]] = {"textbook": Deployment.cellular, "cell-free": Deployment.cell_free}
SHARED = (
    *("users", "antennas", "array", "shadowing_db", "spread", "elevation_spread", "pilots", "data_samples"),
    *("power", "noise", "constellation", "codebook", "schedule", "tracked"),
)
SETTINGS = {"textbook": (*SHARED, "cells", "reuse"), "cell-free": (*SHARED, "stations", "side")}
HELP = {
    "tracked": "users whose pilots a station knows, or all; M-MMSE is added for those (default: the ones it serves)",
    "reuse": "textbook: the pilot reuse factor (default 1)",
    "stations": "cell-free: access points (default 400)",
    "side": "cell-free: of the square, in metres (default 1000)",
}
REUSE = [1, 2, 4]
RANDOM = {"schedule": "random"}
DROPS, LEARNT_DROPS = 20, 2
REFERENCE = "S-MMSE, known"


def receiver(spec: str, combiners: tuple[str, ...], settings: dict[str, Any]) -> "Receiver":
    """An estimator's ``spec``, with known statistics if it starts with ``known``."""
    from ..lightning import Receiver

    if spec.partition("+")[0].lower() == "known":
        return Receiver(specs.parse_filter(spec), combiners, settings)
    return Receiver(partial(specs.estimator_maker(), spec), combiners, settings)


def receivers(args: Namespace, given_settings: set[str]) -> dict[str, "Receiver"]:
    """Those of ``evaluate``. Unless a schedule is given, learnt statistics get random pilots, which they need."""
    if args.combiner == "none":
        raise ValueError("--combiner is none; --layout measures rates, and needs mmse, rzf or mr.")
    mmse = CELL_FREE[:2] if args.layout == "cell-free" else CELLULAR["tracked" not in given_settings : 2]
    combiners = mmse if args.combiner == "mmse" else (args.combiner.upper(),)
    return {
        spec: receiver(spec, combiners, {} if "schedule" in given_settings or spec.startswith("known") else RANDOM)
        for spec in args.estimators or ["known", "auto"]
    }


def _sum_rates(known: "Results", learnt: "Results | None", users: int) -> list[tuple[Any, ...]]:
    """The rows of sum_rates.csv, a cell.

    The few drops of the ``learnt`` methods are not typical. So each is scaled by what the reference has on all drops
    over what it has on those, which also takes out the small difference between the two bounds.
    """
    rows = []
    for results in (known, learnt) if learnt else (known,):
        for value in results.values:
            for method in results.methods:
                if results is learnt and method == REFERENCE:
                    continue
                rates = [
                    users
                    * results.per_user(method, value, metric).mean()
                    * known.per_user(REFERENCE, value, metric).mean()
                    / results.per_user(REFERENCE, value, metric).mean()
                    for metric in ("rate", "downlink")
                ]
                rows.append((value, *method.split(", "), *(f"{rate:.2f}" for rate in rates)))
    return sorted(rows, key=lambda row: row[0])


def _user_rates(results: "Results") -> list[tuple[Any, ...]]:
    """The mean and the 5th-percentile user of each method, up and down."""
    rows = []
    for value, method in product(results.values, results.methods):
        links = (results.per_user(method, value, metric) for metric in ("rate", "downlink"))
        cells = [f"{x:.3f}" for rates in links for x in (rates.mean(), np.percentile(rates, 5))]
        rows.append((value, *method.split(", "), len(results.runs), *cells))
    return rows


def _write(path: Path, header: tuple[str, ...], rows: list[tuple[Any, ...]]) -> None:
    from ..lightning.results import aligned

    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    print(f"\n{path.name}, in bit/s/Hz\n{aligned([header, *(tuple(map(str, row)) for row in rows)])}\n")


def _write_users(folder: Path, name: str, results: "Results") -> None:
    header = (results.setting, "combiner", "statistics", "drops", "uplink", "uplink_5th", "downlink", "downlink_5th")
    _write(folder / name, header, _user_rates(results))


def reproduce(args: Namespace) -> None:
    """``reproduce --figure textbook`` or ``--figure cell-free``."""
    from ..lightning import NetworkData, NetworkEvaluation, Receiver
    from . import plots
    from .runner import Runner

    # Nearly every drop has some user that a station can hardly hear, and the rates show what that costs.
    warnings.filterwarnings("ignore", "weak_users", EstimationWarning)
    runs, layout = given(args.runs, 2 if args.quick else DROPS), LAYOUTS[args.figure]
    common = {"seed": args.seed, "workers": args.workers, "test_blocks": given(args.test_blocks, 100)}
    if args.figure == "cell-free":
        data, everyone = NetworkData(layout, runs=runs, **common), {"tracked": "all"}
        model = NetworkEvaluation(
            {
                "known": Receiver(combiners=CELL_FREE, settings=everyone),
                "known-random": Receiver(combiners=CELL_FREE[:2], settings=RANDOM | {"tracked": 20}),
                "auto": receiver("auto", CELL_FREE[:2], RANDOM | {"tracked": 20}),
            }
        )
        with Runner(args, "reproduce") as runner:
            runner.evaluate(model, data, "nmse_cell_free", plots.cell_free_figures, quiet=True)
            if runner.first and runner.folder:
                _write_users(runner.folder, "user_rates.csv", model.results)
        return

    known = NetworkEvaluation({"known": Receiver(settings={"tracked": "all"}, bound="estimates")})
    methods = {
        "known": Receiver(combiners=["S-MMSE"]),
        "known-random": Receiver(combiners=["S-MMSE"], settings=RANDOM),
        "auto": receiver("auto", CELLULAR[1:], RANDOM),
    }
    if not args.quick:
        methods["data-aided"] = receiver("data-aided+data-aided", CELLULAR, RANDOM)
        methods["data-aided-array"] = receiver("data-aided-array+data-aided", CELLULAR[:2], RANDOM)
    few, learnt = given(args.learnt_runs, min(runs, 1 if args.quick else LEARNT_DROPS)), NetworkEvaluation(methods)
    every = NetworkData(layout, {"reuse": REUSE}, runs=runs, **common)
    some = NetworkData(layout, {"reuse": REUSE[:1]}, runs=few, **common) if few else None
    users = layout(antennas=1).users.shape[-1]
    with Runner(args, "reproduce") as runner:
        for name, model, data in [("known", known, every), *([("learnt", learnt, some)] if some else [])]:
            figures = partial(plots.textbook_figures, name=name, users=users)
            runner.evaluate(model, data, f"nmse_textbook_{name}", figures, quiet=True)
            # The tables are written after each part, so that an interrupt of the second keeps those of the first.
            if runner.first and runner.folder:
                _write_users(runner.folder, f"user_rates_{name}.csv", model.results)
                rows = _sum_rates(known.results, learnt.results if model is learnt else None, users)
                _write(runner.folder / "sum_rates.csv", ("reuse", "combiner", "statistics", "uplink", "downlink"), rows)
