"""Results in TensorBoard."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from .results import Results

OUTLIER = 1000  # A point this many times above both 1 and its curve's median is left off the chart.
LONGEST_NAME = 60  # A file's name may have 255 bytes, and a letter takes up to four.


def _steps(values: list) -> list[int]:
    """TensorBoard's steps are ascending integers, so other values are numbered."""
    usable = all(isinstance(value, int) and value >= 0 for value in values) and values == sorted(values)
    return values if usable else list(range(len(values)))


def _on_chart(curve: np.ndarray) -> np.ndarray:
    """``curve`` without its huge outliers, which TensorBoard's smoothing would spread over the whole chart."""
    if np.isnan(curve).any():
        return curve
    median = np.sort(curve)[(len(curve) - 1) // 2]
    return np.where(curve > OUTLIER * max(1, median), np.nan, curve)


def _add_curve(writer: SummaryWriter, tag: str, steps: list[int] | range, values: np.ndarray) -> None:
    for step, value in zip(steps, values, strict=True):
        if not np.isnan(value):
            writer.add_scalar(tag, value, step)


def _folders(methods: list[str]) -> list[str]:
    """A folder's name for each method. Those that would be alike on some file system are numbered."""
    names = [re.sub(r"[^\w .+=-]|\.$|^$", "_", method[:LONGEST_NAME]) for method in methods]
    lowered = [name.lower() for name in names]
    return [name if lowered.count(name.lower()) == 1 else f"{name} ({n})" for n, name in enumerate(names, 1)]


def log_results(writer: SummaryWriter, results: Results) -> None:
    """Write the curves, each user's NMSE and the spectrum at the last value, and the settings.

    Each method becomes a TensorBoard run of its own, which gives it a colour and its name on the shared charts,
    also under Custom Scalars. The curves also go to ``writer`` itself, with a tag for each method.
    """
    steps, last, setting = _steps(results.values), results.values[-1], results.setting
    charts = {f"{metric}_vs_{setting}": metric for metric in results.metrics}
    for method, folder in zip(results.methods, _folders(results.methods), strict=True):
        with SummaryWriter(Path(writer.get_logdir()) / folder) as own:
            for chart, metric in charts.items():
                curve = _on_chart(results.curve(method, metric)[0])
                _add_curve(own, f"all_methods/{chart}", steps, curve)
                _add_curve(writer, f"{chart}/{method}", steps, curve)
            for metric, tag in (("nmse", "per_user/nmse"), ("spectrum", "spectrum/generalised_eigenvalues")):
                if (values := results.per_user(method, last, metric)).size:
                    _add_curve(own, f"{tag}_at_{last}_{setting}", range(values.shape[1]), values.mean(0))
    writer.add_custom_scalars({setting: {chart: ["Multiline", [f"^all_methods/{chart}$"]] for chart in charts}})
    settings = json.dumps(
        results.settings | {"steps": dict(zip(steps, results.values, strict=True))}, indent=2, default=repr
    )
    writer.add_text(f"settings/{setting}", f"```\n{settings}\n```")
    writer.add_text(f"table/{setting}", f"```\n{results.table()}\n```")
    writer.flush()


def log_to_tensorboard(loggers: Iterable[Any], results: Results) -> None:
    """Write ``results`` to those of a trainer's ``loggers`` that are TensorBoard's."""
    for logger in loggers:
        # This also finds the TensorBoardLogger of the unified lightning package, which is another class.
        if isinstance(writer := getattr(logger, "experiment", None), SummaryWriter):
            log_results(writer, results)
