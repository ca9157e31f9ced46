"""What the commands do differently for wideband grids."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .. import nr, ofdm
from ..core.arguments import one_of
from ..core.arrays import Array
from ..pipelines.grids import estimate_grid_file, estimate_samples_file
from ..simulation import WidebandScenario
from . import radio, reading, specs

SETTINGS = tuple(field.name for field in fields(WidebandScenario) if not field.name.startswith("_"))
ESTIMATORS = ("ls", "likelihood", "angular")
OPTIONS = {
    "fast": "give up some accuracy for several times the speed",
    "neighbors": "find other cells' DMRS, and estimate with them",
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


def make_estimator(
    spec: str, array: Array | None, fast: bool = False, neighbors: bool = False
) -> ofdm.ChannelEstimator:
    """The wideband estimator that ``spec`` names. Least squares takes neither option."""
    name = one_of("estimator, for a wideband grid,", SAME.get(spec.lower(), spec.lower()), ESTIMATORS)
    if name == "angular" and array is None:
        raise ValueError(f"estimator {spec} needs the array; give it with --array.")
    if name == "ls":
        return ofdm.ChannelEstimator(filter=ofdm.LeastSquaresFilter())
    return ofdm.ChannelEstimator(
        array if name == "angular" else None, fast=fast, neighbors=nr.NeighborSearch(memory=0) if neighbors else None
    )


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("wideband grids and samples")
    for name, text in OPTIONS.items():
        group.add_argument(f"--{name}", action="store_true", help=text)
    group.add_argument(
        "--plot", nargs="?", const=True, metavar="FILE", help="draw the first slot; default: OUT with the ending .png"
    )


def _names(args: Namespace, first: str) -> dict[str, Any]:
    radio.refuse(args, ["index_base"], "a wideband grid" if first == "received" else "a radio's samples")
    return reading.how(args, first=first)


def how(args: Namespace) -> dict[str, Any]:
    """The arguments of `estimate_grid_file` that say how the grid is read."""
    given = _names(args, "received")
    pilots = radio.pilot_settings(args) | {"first_slot": args.first_slot}
    return {"fields": given["fields"], "axes": given["axes"], "spacing": args.spacing} | pilots


def sample_format(args: Namespace) -> dict[str, Any]:
    """The arguments of `read_samples`."""
    given = _names(args, "samples")
    for name in (*given["fields"], *given["axes"]):
        one_of("A field of a file of samples", name, ["samples"])
    names = {"field": given["fields"].get("samples"), "axes": given["axes"].get("samples")}
    return names | {"number_format": args.format, "antennas": args.antennas}


def estimate(args: Namespace) -> None:
    """The ``estimate`` command, for a grid."""
    _estimate(args, partial(estimate_grid_file, args.file, **how(args)))


def estimate_samples(args: Namespace) -> None:
    """The ``estimate`` command, for a radio's samples."""
    settings = sample_format(args) | radio.settings(args)
    _estimate(args, partial(estimate_samples_file, [args.file, *args.more], tell=print, **settings))


def _estimate(args: Namespace, run: Callable[..., dict[str, Tensor]]) -> None:
    array = None if args.array is None else specs.parse_array(args.array)
    spec = args.estimator or ("likelihood" if array is None else "angular")
    estimator = make_estimator(spec, array, args.fast)
    first: list[tuple[ofdm.Grid, Any]] = []
    plot = None if args.plot is None else Path(args.out).with_suffix(".png") if args.plot is True else Path(args.plot)
    if plot is not None:
        from . import slot_plots  # Only this flag needs matplotlib.

        slot_plots.check_path(plot, args.force)

    def keep_first(grid: ofdm.Grid, estimate: Any) -> None:
        if plot is not None and not first and grid.pilots.any():
            first.append((grid, estimate))

    options = {"mat_version": args.mat_version, "progress": True, "force": args.force, "neighbors": args.neighbors}
    report = run(args.out, estimator, each_slot=keep_first, **options)
    print(f"Used the wideband estimator {spec}")
    columns = {name: value for name, value in report.items() if name in COLUMNS}
    print("".join(f"{title:>16}" for title in ("user", *(COLUMNS[name][0] for name in columns))))
    for index in np.ndindex(*report["received_power"].shape):
        values = (f"{value[index] * COLUMNS[name][1]:16.3g}" for name, value in columns.items())
        print(f"{', '.join(map(str, index)):>16}{''.join(values)}")
    if args.neighbors:
        _print_neighbors(report)
    print(f"Wrote {args.out}")
    if plot is not None:
        slot_plots.save(slot_plots.slot_figure(*first[0], array), plot)
        print(f"Wrote {plot}")


def _print_neighbors(report: dict[str, Tensor]) -> None:
    if "neighbor_n_id" not in report:
        return print("No other cell was heard.")
    print("".join(f"{title:>16}" for title in ("other cell", "power", "over ours (dB)")))
    for index in np.ndindex(*report["neighbor_power"].shape):
        if power := report["neighbor_power"][index]:
            level = 10 * (power / report["received_power"][index[:-1]].sum()).log10()
            name = "".join(f"{station}, " for station in index[:-1]) + f"n_id {report['neighbor_n_id'][index]}"
            print(f"{name:>16}{power:16.3g}{level:16.1f}")
