"""What the commands do differently for wideband grids."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

import numpy as np

from .. import ofdm
from ..core.arguments import one_of
from ..core.arrays import Array
from ..grid_pipeline import estimate_grid_file
from ..simulation import WidebandScenario
from . import reading, specs

SETTINGS = tuple(field.name for field in fields(WidebandScenario) if not field.name.startswith("_"))
ESTIMATORS = ("ls", "likelihood", "angular")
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


def make_estimator(spec: str, array: Array | None) -> ofdm.ChannelEstimator:
    """The wideband estimator that ``spec`` names."""
    name = one_of("estimator, for a wideband grid,", SAME.get(spec.lower(), spec.lower()), ESTIMATORS)
    if name == "angular" and array is None:
        raise ValueError(f"estimator {spec} needs the array; give it with --array.")
    if name == "ls":
        return ofdm.ChannelEstimator(filter=ofdm.LeastSquaresFilter())
    return ofdm.ChannelEstimator(array if name == "angular" else None)


def how(args: Namespace) -> dict[str, Any]:
    """The arguments of `read_grid`."""
    if args.index_base is not None:
        raise ValueError(
            f"--index-base is for narrowband recordings, and {args.file} is a wideband grid; leave it out."
        )
    given = reading.how(args, first="received")
    return {"fields": given["fields"], "axes": given["axes"], "spacing": args.spacing}


def estimate(args: Namespace) -> None:
    """The ``estimate`` command."""
    array = None if args.array is None else specs.parse_array(args.array)
    spec = args.estimator or ("likelihood" if array is None else "angular")
    estimator = make_estimator(spec, array)
    report = estimate_grid_file(
        args.file, args.out, estimator, mat_version=args.mat_version, progress=True, force=args.force, **how(args)
    )
    print(f"Used the wideband estimator {spec}")
    print("".join(f"{title:>16}" for title in ("user", *(COLUMNS[name][0] for name in report))))
    for index in np.ndindex(*report["received_power"].shape):
        values = (f"{value[index] * COLUMNS[name][1]:16.3g}" for name, value in report.items())
        print(f"{', '.join(map(str, index)):>16}{''.join(values)}")
    print(f"Wrote {args.out}")
