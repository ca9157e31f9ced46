"""Every public module, function and command, each beside a peer or beside the bare work that its method needs.

A row is a function of a `Case`, which gives what to time and the `Work` to compare it with. Its key starts with the
public names that it covers, and any remark follows a colon. Each file has the rows that take a batch in `BATCHED`, and
the others in `SINGLE`.
"""

import contextlib
import inspect
import logging
import re
import resource
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable

import torch

from scripts.reference import PUBLIC

from ..tables import header, row
from . import files, narrowband, networks, radio, wideband, workbench
from .cases import CASES

ENOUGH = 0.15  # A call is repeated until it has taken this many seconds in all.
GROUPS = (narrowband, networks, wideband, radio, workbench, files)
BATCHED = {name: timed for group in GROUPS for name, timed in group.BATCHED.items()}
SINGLE = {name: timed for group in GROUPS for name, timed in group.SINGLE.items()}
ROWS = {"small": BATCHED | SINGLE | files.FIXED, "large": BATCHED | SINGLE, "batch": BATCHED}
# These are base classes, or only name a curve, or only choose what a timed scenario or recording gives.
UNTIMED = {"CovarianceModule", "FilterModule", "covariance.CovarianceEstimator", "filters.Filter"}
UNTIMED |= {
    "lightning.KnownStatistics",
    "lightning.ClosedForm",
    "lightning.random_episode",
    "lightning.recorded_episodes",
}


def without_a_row() -> list[str]:
    """The public modules and functions that no row covers."""
    covered = UNTIMED | {name for key in ROWS["small"] for name in key.partition(":")[0].split(", ")}
    timed = (name for name, x in PUBLIC.items() if not inspect.isclass(x) or issubclass(x, torch.nn.Module))
    return [name for name in timed if name not in covered]


def processor_time() -> float:
    """That of this process, and of those that it has waited for."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def seconds(function: Callable[[], object]) -> float:
    """The best processor time of two calls, and of more while they are short."""
    times: list[float] = []
    while len(times) < 2 or (sum(times) < ENOUGH and len(times) < 20):
        start = processor_time()
        function()
        times.append(processor_time() - start)
    return min(times)


def summarize(ratios: dict[str, dict[str, float]]) -> None:
    header("Input", "Rows", "Median ratio", "Within 3", "The worst")
    for size, of_rows in ratios.items():
        if values := list(of_rows.values()):
            worst = sorted(of_rows, key=of_rows.__getitem__, reverse=True)[:3]
            named = "; ".join(f"`{name}` {of_rows[name]:.1f}" for name in worst)
            row(size, len(values), f"{statistics.median(values):.1f}", sum(x <= 3 for x in values), named)
    every = [(ratio, f"{name}, {size}") for size, of_rows in ratios.items() for name, ratio in of_rows.items()]
    print("\nThe ten worst:", "; ".join(f"{name}: {ratio:.1f}" for ratio, name in sorted(every, reverse=True)[:10]))


def everything(pattern: str = "") -> None:
    """processor times of every module and command; --rows selects some by a regular expression on "NAME, SIZE" """
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    header("What", "Size", "ms", "Beside", "ms", "Ratio")
    ratios: dict[str, dict[str, float]] = {size: {} for size in ROWS}
    failed = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for size, rows in ROWS.items():
            case = CASES[size]()
            for name in (name for name in rows if re.search(pattern, f"{name}, {size}")):
                try:
                    ours, work = rows[name](case)
                    mine, theirs = seconds(ours), seconds(work)
                except (Exception, SystemExit) as error:  # The other rows are still worth their time.
                    failed.append(f"{name}, {size}: {error!r}")
                    continue
                ratios[size][name] = mine / theirs
                row(name, size, f"{1e3 * mine:.2f}", work.name, f"{1e3 * theirs:.2f}", f"{mine / theirs:.2f}")
    summarize(ratios)
    if failed:
        sys.exit("\n".join(["These rows failed:", *failed]))
