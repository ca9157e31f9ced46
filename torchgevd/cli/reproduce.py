"""Draw the paper's figures, with its points overlaid.

blocks and pilots are the paper's two figures, on a scenario that was fitted to its curves. beyond shows the
estimators that go past it, on the default scenario. textbook and cell-free give the rates of two whole networks, with
known statistics and with learnt ones.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..filters.improved import ImprovedMMSEFilter
from ..simulation import Scenario
from . import networks, specs
from .flags import add_run_arguments, given
from .modes.layout import LAYOUTS
from .paper import FITTED, REGULARIZER, TOP, as_charted, comparison, paper_points

if TYPE_CHECKING:
    from ..lightning import Evaluation, Results

PAPER = {"SUBT": f"subtraction:{REGULARIZER}", "GEVD 30": "gevd:30", "GEVD 60": "gevd:60"}
BEYOND = {
    "GEVD 30": "gevd:30",
    "Rank-free GEVD": "gevd",
    "Learned GEVD": "learned",
    "Likelihood (no array)": "likelihood",
    "Auto (the default)": "auto",
    "Auto, data-aided filter": "auto+data-aided",
}
QUICK = {
    "blocks": [100, 300, 500, 900, 1500, 2100, 2900],
    "pilots": [2, 4, 7, 10, 15, 20],
    "beyond": [30, 100, 300, 900],
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--figure", choices=(*QUICK, *LAYOUTS), help="default: blocks and pilots")
    parser.add_argument("--quick", action="store_true", help="fewer points, 2 runs and 300 test blocks")
    parser.add_argument("--learnt-runs", type=int, help="textbook: drops with learnt statistics, or 0 (default 2)")
    add_run_arguments(parser, runs=20)


def evaluation(figure: str) -> "Evaluation":
    """The methods of a figure."""
    from ..lightning import ClosedForm, Evaluation, KnownStatistics

    make, array = specs.estimator_maker(), Scenario.paper(cells=1, users=1).array
    if figure == "beyond":
        methods = {name: make(spec, array) for name, spec in BEYOND.items()}
        return Evaluation(methods | {"Known statistics": KnownStatistics(ImprovedMMSEFilter())})
    curves: dict[str, Any] = {
        "MMSE fixed": ClosedForm("mmse", "fixed"),
        "MMSE random": ClosedForm("mmse"),
        "LS fixed": ClosedForm("ls", "fixed"),
    }
    for name, spec in PAPER.items():
        curves |= {name: make(f"{spec}+mmse", array), f"{name} impr": make(spec, array)}
    return Evaluation(curves)


def _beside_the_paper(results: "Results", _: str) -> str:
    """The table of one of the paper's figures, and how its curves differ from the paper's."""
    from ..lightning.tables import aligned, markdown

    return (
        f"{aligned(as_charted(results))}\n\nSummary\n\n{markdown(comparison(results))}\n\n"
        f"Values above {TOP:g} are off the chart; the CSV file has ours. The paper states neither its geometry nor a\n"
        f"regulariser, so the scenario and SUBT's regulariser of {REGULARIZER} were fitted to its curves."
    )


def run(args: Namespace, quick: Mapping[str, list[int]] = QUICK) -> None:
    """The command. ``quick`` has the points of each figure under ``--quick``."""
    if args.learnt_runs is not None and args.figure != "textbook":
        raise ValueError("--learnt-runs needs --figure textbook.")
    if args.figure in LAYOUTS:
        return networks.reproduce(args, LAYOUTS[args.figure])
    # Imported here, so that the other commands start without Lightning and matplotlib.
    from ..lightning import EvaluationData
    from . import plots
    from .runner import Runner

    scenario = Scenario.paper() if args.figure == "beyond" else Scenario.paper(**FITTED)
    jobs = []
    for figure in [args.figure] if args.figure else ["blocks", "pilots"]:
        full = [30, 50, 100, 200, 300, 500, 900, 1500, 2900] if figure == "beyond" else paper_points(figure)[0].tolist()
        data = EvaluationData(
            scenario,
            {"pilots" if figure == "pilots" else "blocks": quick[figure] if args.quick else full},
            blocks=1500,
            test_blocks=given(args.test_blocks, 300 if args.quick else 500),
            runs=given(args.runs, 2 if args.quick else 20),
            seed=args.seed,
            workers=args.workers,
        )
        jobs.append((figure, data))
    with Runner(args, "reproduce") as runner:
        for figure, data in jobs:
            name = "nmse_beyond" if figure == "beyond" else f"nmse_vs_{figure}"
            draw = plots.beyond_figure if figure == "beyond" else plots.paper_figure
            runner.evaluate(
                evaluation(figure),
                data,
                name,
                lambda results: {name: draw(results, args.db)},  # noqa: B023
                table=None if figure == "beyond" else _beside_the_paper,
            )
