"""What the commands do differently for wideband grids."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import simple_separated_format, tabulate
from torch import Tensor

from .. import nr, ofdm
from ..core.arguments import one_of
from ..core.arrays import Array
from ..io.samples import Paths
from ..nr.search import has_dmrs
from ..pipelines.destination import Destination
from ..pipelines.grids import estimate_slots
from ..pipelines.settings import GridSettings, SampleSettings
from ..simulation import WidebandScenario
from . import specs

SETTINGS = tuple(field.name for field in fields(WidebandScenario) if field.repr)
ESTIMATORS = ("ls", "likelihood", "angular")
OPTIONS = {
    "fast": "give up some accuracy beside other cells, for fewer rounds",
    "neighbors": "find other cells' DMRS, and estimate with them; the default where the pilots are a 5G DMRS",
    "no_neighbors": "do not search for other cells",
}
FLAGS = (*OPTIONS, "plot")
# The narrowband names of the default estimators mean the same here.
SAME = {"auto": "likelihood", "auto-array": "angular"}
HELP = "For wideband grids they are ls (interpolated), likelihood (no array) and angular (told the array)."
# Each column of the report has a title, and a factor from the unit of the file to that of the title.
COLUMNS = {
    "received_power": ("power", 1),
    "predicted_nmse": ("predicted NMSE", 1),
    "mean_delay": ("delay (ns)", 1e9),
    "delay_spread": ("spread (ns)", 1e9),
    "offset": ("offset (Hz)", 1),
    "doppler": ("Doppler (Hz)", 1),
}


class _SearchWherePossible(nr.NeighborSearch):
    """Finds no cell in a grid whose pilots are no 5G DMRS, where its base class raises."""

    def forward(self, grid: ofdm.Grid, slots: Any = None) -> Tensor:
        return super().forward(grid, slots) if has_dmrs(grid) else grid.pilots[..., :0, :, :]


def make_estimator(
    spec: str, array: Array | None, fast: bool = False, neighbors: bool | None = False
) -> ofdm.ChannelEstimator:
    """The wideband estimator that ``spec`` names. Least squares takes neither option. See `wants_neighbors`."""
    name = one_of("estimator, for a wideband grid,", SAME.get(spec.lower(), spec.lower()), ESTIMATORS)
    if name == "angular" and array is None:
        raise ValueError(f"estimator {spec} needs the array; give it with --array.")
    if name == "ls":
        return ofdm.ChannelEstimator(filter=ofdm.LeastSquaresFilter())
    search = {True: nr.NeighborSearch, None: _SearchWherePossible}.get(neighbors)
    return ofdm.ChannelEstimator(array if name == "angular" else None, fast=fast, neighbors=search and search(memory=0))


def wants_neighbors(args: Namespace) -> bool | None:
    """Whether the flags ask for a search for other cells; ``None`` if they leave it to the pilots."""
    if args.neighbors and args.no_neighbors:
        raise ValueError("--neighbors and --no-neighbors are both given; it needs one or neither.")
    return args.neighbors if args.neighbors or args.no_neighbors else None


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("wideband grids and samples")
    for name, text in OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", action="store_true", help=text)
    group.add_argument(
        "--plot", nargs="?", const=True, metavar="FILE", help="draw the first slot; default: OUT with the ending .png"
    )


def estimate(args: Namespace, paths: Paths, settings: GridSettings | SampleSettings, destination: Destination) -> None:
    """The ``estimate`` command, for a grid or a radio's samples."""
    array = None if args.array is None else specs.parse_array(args.array)
    spec = args.estimator or ("likelihood" if array is None else "angular")
    estimator = make_estimator(spec, array, args.fast)
    plot = plot_path(args)
    if plot is not None:
        from . import slot_plots  # Only this flag needs matplotlib.

        destination = replace(destination, also=partial(slot_plots.check_path, plot, args.force))
    first: list[tuple[ofdm.Grid, Any]] = []

    def keep_first(grid: ofdm.Grid, estimate: Any) -> None:
        if plot is not None and not first and grid.pilots.any():
            first.append((grid, estimate))

    tell = print if isinstance(settings, SampleSettings) else None
    report = estimate_slots(paths, settings, destination, estimator, wants_neighbors(args), keep_first, tell)
    print(f"Used the wideband estimator {spec}")
    print(_users_table(report))
    if args.neighbors or "neighbor_n_id" in report:
        print(_neighbors_table(report) if "neighbor_n_id" in report else "No other cell was heard.")
    print(f"Wrote {args.out}")
    if plot is not None:
        slot_plots.save(slot_plots.slot_figure(*first[0], array), plot, args.force, destination.source)
        print(f"Wrote {plot}")


def plot_path(args: Namespace) -> Path | None:
    """Where ``--plot`` draws, if it is given."""
    if args.plot is True:  # The flag was given with no name.
        return Path(args.out).with_suffix(".png")
    return None if args.plot is None else Path(args.plot)


def _users_table(report: dict[str, Tensor]) -> str:
    """A row for each user, whose number follows that of its station in a batch."""
    names = [name for name in report if name in COLUMNS]
    rows = [
        [", ".join(map(str, index)), *(f"{report[name][index] * COLUMNS[name][1]:.3g}" for name in names)]
        for index in np.ndindex(*report["received_power"].shape)
    ]
    return _table(["user", *(COLUMNS[name][0] for name in names)], rows)


def _neighbors_table(report: dict[str, Tensor]) -> str:
    """A row for each other cell at each station that hears it."""
    rows = []
    for index in np.ndindex(*report["neighbor_power"].shape):
        if power := report["neighbor_power"][index]:
            station = index[:-1]
            level = 10 * (power / report["received_power"][station].sum()).log10()
            name = ", ".join([*map(str, station), f"n_id {report['neighbor_n_id'][index]}"])
            rows.append([name, f"{power:.3g}", f"{level:.1f}"])
    return _table(["other cell", "power", "over ours (dB)"], rows)


def _table(titles: list[str], rows: list[list[str]]) -> str:
    """Right-aligned columns of 16 characters, so that both tables line up. `tabulate` adds two to each title."""
    headers = [title.rjust(14) for title in titles]
    return tabulate(rows, headers, simple_separated_format(""), stralign="right", disable_numparse=True)
