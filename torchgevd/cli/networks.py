"""The figures and tables of ``reproduce`` for the two textbook networks."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.notices import EstimationWarning
from ..network import CELLULAR, Deployment
from .flags import given
from .modes.layout import RANDOM, receiver

if TYPE_CHECKING:
    from ..lightning import Results

REUSE = [1, 2, 4]
DROPS, LEARNT_DROPS = 20, 2
REFERENCE = "S-MMSE, known"
BOOK = {"station_power": 200.0, "scattering": "exact"}  # These make `Deployment.cell_free` the book's own.
CLUSTERED = ("central MMSE", "partial MMSE", "local MMSE", "MR")
# The summaries name each receiver's statistics in these words.
STATISTICS = {
    "known": "Known",
    "known-random": "Known",
    "auto": "Auto",
    "data-aided": "Data-aided",
}


def _sum_rates(known: "Results", learnt: "Results | None", users: int) -> list[tuple[Any, ...]]:
    """The rows of sum_rates.csv: the sum of the rates in one cell, with the drops and the uplink bound behind it.

    The ``learnt`` methods run on few drops. The reference that ran beside them, on those same drops, is called
    ``known-fixed``.
    """
    rows = []
    parts = [(known, "estimates")] if learnt is None else [(known, "estimates"), (learnt, "genie")]
    for results, bound in parts:
        for value, method in product(results.values, results.methods):
            name = f"{method}-fixed" if results is learnt and method == REFERENCE else method
            rates = (users * results.per_user(method, value, metric).mean() for metric in ("rate", "downlink"))
            rows.append((value, *name.split(", "), *(f"{rate:.2f}" for rate in rates), len(results.runs), bound))
    return sorted(rows, key=lambda row: row[0])


def _mean_and_edge(results: "Results", method: str, value: Any) -> list[float]:
    """The mean and the 5th percentile of the users' rates, in the uplink and then in the downlink."""
    links = (results.per_user(method, value, metric) for metric in ("rate", "downlink"))
    return [x for rates in links for x in (rates.mean(), np.percentile(rates, 5))]


def _user_rates(results: "Results") -> list[tuple[Any, ...]]:
    """The rows of user_rates.csv."""
    rows = []
    for value, method in product(results.values, results.methods):
        cells = [f"{x:.3f}" for x in _mean_and_edge(results, method, value)]
        rows.append((value, *method.split(", "), len(results.runs), *cells))
    return rows


def _sum_rate_summary(known: "Results", users: int) -> list[list[Any]]:
    """A header, and for each reuse factor each combiner's sum rates with known statistics."""

    def cell(combiner: str, reuse: int) -> str:
        rates = (known.per_user(f"{combiner}, known", reuse, metric).mean() for metric in ("rate", "downlink"))
        return " / ".join(f"{users * rate:.1f}" for rate in rates)

    return [["Reuse", *CELLULAR], *([reuse, *(cell(x, reuse) for x in CELLULAR)] for reuse in known.values)]


def _user_rate_summary(results: "Results", methods: Sequence[tuple[str, str]], book: str) -> list[list[Any]]:
    """A header, and a row for each of the ``(combiner, receiver)`` that ran. ``book`` names the book's pilots."""
    columns = [f"{link}, {figure}" for link in ("Up", "Down") for figure in ("mean", "5th percentile")]
    rows = [["Statistics", "Pilots", "Combiner", *columns]]
    for combiner, name in methods:
        if (method := f"{combiner}, {name}") in results.methods:
            labels = STATISTICS[name], book if name == "known" else "Random", combiner[0].upper() + combiner[1:]
            rows.append([*labels, *(f"{x:.2f}" for x in _mean_and_edge(results, method, results.values[0]))])
    return rows


def _print_summary(rows: list[list[Any]]) -> None:
    from ..lightning.tables import markdown

    print(f"Summary\n\n{markdown(rows)}\n")


def _write(path: Path, header: tuple[str, ...], rows: list[tuple[Any, ...]]) -> None:
    from ..lightning.tables import aligned, write_rows

    write_rows(path, [header, *rows])
    print(f"\n{path.name}, in bit/s/Hz\n{aligned([header, *rows])}\n")


def _write_users(folder: Path, name: str, results: "Results") -> None:
    header = (results.setting, "combiner", "statistics", "drops", "uplink", "uplink_5th", "downlink", "downlink_5th")
    _write(folder / name, header, _user_rates(results))


def _cell_free(args: Namespace, layout: Callable[..., Deployment], **sizes: Any) -> None:
    """The book's two networks: single antennas, and a quarter as many access points with four antennas each."""
    from ..lightning import NetworkData, NetworkEvaluation, Receiver
    from . import plots
    from .runner import Runner

    hopping, quarter = RANDOM | {"tracked": 20}, max(1, len(layout().serving) // 4)
    networks = {"": BOOK, "_4_antennas": BOOK | {"stations": quarter, "antennas": 4}}
    jobs = {ending: NetworkData(layout, settings=settings, **sizes) for ending, settings in networks.items()}
    with Runner(args, "reproduce") as runner:
        for ending, data in jobs.items():
            model = NetworkEvaluation(
                {
                    "known": Receiver(combiners=CLUSTERED, settings={"tracked": "all"}),
                    "known-random": Receiver(combiners=CLUSTERED[:3], settings=hopping),
                    "auto": receiver("auto", CLUSTERED[:3], hopping),
                }
            )
            figures = partial(plots.cell_free_figures, ending=ending)
            runner.evaluate(model, data, f"nmse_cell_free{ending}", figures, quiet=True)
            if runner.folder is not None:
                _write_users(runner.folder, f"user_rates{ending}.csv", model.results)
                _print_summary(_user_rate_summary(model.results, list(product(CLUSTERED, STATISTICS)), "Assigned"))


def reproduce(args: Namespace, layout: Callable[..., Deployment]) -> None:
    """``reproduce --figure textbook`` or ``--figure cell-free``, on the drops that ``layout`` makes."""
    from ..lightning import NetworkData, NetworkEvaluation, Receiver
    from . import plots
    from .runner import Runner

    # Nearly every drop has some user that a station can hardly hear, and the rates show what that costs.
    warnings.filterwarnings("ignore", "weak_users", EstimationWarning)
    runs = given(args.runs, 2 if args.quick else DROPS)
    common = {"seed": args.seed, "workers": args.workers, "test_blocks": given(args.test_blocks, 100)}
    if args.figure == "cell-free":
        return _cell_free(args, layout, runs=runs, **common)

    known = NetworkEvaluation({"known": Receiver(settings={"tracked": "all"}, bound="estimates")})
    methods = {
        "known": Receiver(combiners=["S-MMSE"]),
        "known-random": Receiver(combiners=["S-MMSE"], settings=RANDOM),
        "auto": receiver("auto", CELLULAR[1:], RANDOM),
    }
    if not args.quick:
        methods["data-aided"] = receiver("data-aided+data-aided", CELLULAR, RANDOM)
    learnt = NetworkEvaluation(methods)
    learnt_runs = given(args.learnt_runs, min(runs, 1 if args.quick else LEARNT_DROPS))
    jobs = [("known", known, NetworkData(layout, {"reuse": REUSE}, runs=runs, **common))]
    if learnt_runs:
        jobs.append(("learnt", learnt, NetworkData(layout, {"reuse": REUSE[:1]}, runs=learnt_runs, **common)))
    shown = [(combiner, name) for name in STATISTICS for combiner in ("S-MMSE", "M-MMSE")]
    users = layout(antennas=1).users.shape[-1]
    with Runner(args, "reproduce") as runner:
        for name, model, data in jobs:
            figures = partial(plots.textbook_figures, name=name, users=users)
            runner.evaluate(model, data, f"nmse_textbook_{name}", figures, quiet=True)
            # The tables are written after each part, so that an interrupt of the second keeps those of the first.
            if runner.folder is not None:
                _write_users(runner.folder, f"user_rates_{name}.csv", model.results)
                rows = _sum_rates(known.results, learnt.results if model is learnt else None, users)
                header = ("reuse", "combiner", "statistics", "uplink", "downlink", "drops", "bound")
                _write(runner.folder / "sum_rates.csv", header, rows)
                if model is learnt:
                    _print_summary(_user_rate_summary(learnt.results, shown, "Fixed"))
                else:
                    _print_summary(_sum_rate_summary(known.results, users))
