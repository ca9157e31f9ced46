"""What a command writes and prints of an evaluation's results."""

import io
import json
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from ..io.writing import write_bytes
from ..lightning.results import LABELS, Results


def write_settings(folder: Path, settings: dict[str, Any]) -> None:
    """Write settings.json."""
    write_bytes(folder / "settings.json", json.dumps(settings, indent=2, default=repr).encode())


def write_tables(folder: Path, name: str, results: Results, reference: str | None) -> None:
    """Write all records as JSON, and a CSV file for each metric, which takes the first one's place in ``name``."""
    results.save(folder / f"{name}.json")
    for metric in results.metrics:
        results.write_csv(folder / f"{re.sub('nmse|bler', metric, name)}.csv", metric, reference)


def write_figures(folder: Path, figures: dict[str, Figure], board: SummaryWriter) -> None:
    """Write each figure as PNG and PDF under its name, and to TensorBoard."""
    for name, figure in figures.items():
        for ending in ("png", "pdf"):
            figure.savefig(content := io.BytesIO(), format=ending)
            write_bytes(folder / f"{name}.{ending}", content.getvalue())
            figure.set_layout_engine("none")  # The layout is found, and finding it again would draw everything twice.
        board.add_figure(f"figures/{name}", figure, close=False)


def print_tables(results: Results, table: Callable[[Results, str], str] | None, reference: str | None) -> None:
    """Print each metric, and the differences from any ``reference``. ``table`` replaces `Results.table`."""
    for metric in results.metrics:
        text = table(results, metric) if table else results.table(metric, intervals=True)
        print(f"\n{LABELS[metric]}, mean over users and runs ({len(results.runs)})\n{text}\n")
        if reference is not None:
            print(f"Its difference from {reference}, run by run\n{results.table(metric, reference=reference)}\n")
    if not table and len(results.runs) > 1 and "bler" not in results.metrics:
        print("After ±: half the width of the 95% confidence interval.")


def print_directions(folder: Path) -> None:
    """Say where the results are, and how to see their curves."""
    print(f"Tables, plots and settings are in {folder}")
    print(f"See the curves with: {_tensorboard_command()} --logdir {folder}")
    print("There, set the smoothing to 0: each point is a mean already.")


def _tensorboard_command() -> str:
    """The TensorBoard beside this Python, since its environment may not be on the PATH."""
    program = Path(sys.executable).with_name("tensorboard")
    if program.is_relative_to(Path.cwd()):
        return os.path.relpath(program)
    return str(program) if program.exists() else program.name
