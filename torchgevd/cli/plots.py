"""The figures."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..lightning.results import LABELS, Results
from .paper import paper_points

COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#8c6d31"]
PAPER_COLOURS = {
    "MMSE": "#009e73",
    "LS": "#56b4e9",
    "SUBT": "#d55e00",
    "GEVD 30": "#0072b2",
    "GEVD 60": "#333333",
}
AXIS_NAMES = {"blocks": "Coherence blocks T", "pilots": "Pilots P", "slots": "Slots T", "snr_db": "SNR (dB)"}


def _chart(results: Results, title: str, xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(9, 5), dpi=120, layout="constrained")
    runs = len(results.runs)
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel, title=f"{title}, {runs} run{'s' * (runs != 1)}")
    axes.grid(alpha=0.3)
    return figure, axes


def _finish(figure: Figure, axes: Axes, *extra: Line2D) -> Figure:
    axes.legend(
        handles=[*axes.get_legend_handles_labels()[0], *extra],
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
    )
    return figure


def _logarithmic(axes: Axes, which: str) -> None:
    axes.set(**{f"{which}scale": "log"})
    axis, (low, high) = getattr(axes, f"{which}axis"), getattr(axes, f"get_{which}lim")()
    steps = (1, 1.5, 2, 3, 4, 5, 7) if high < 12 * low else (1, 2, 5) if high < 1e3 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _style(index: int, method: str) -> dict[str, Any]:
    known = method.lower().startswith("known")
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": "--" if known else ["-", "-.", ":"][index // len(COLOURS) % 3],
    }


def _draw(axes: Axes, results: Results, method: str, metric: str = "nmse", **style: Any) -> None:
    """A method's mean, in a band of one standard deviation over the runs."""
    numeric = all(isinstance(value, int | float) for value in results.values)
    x = results.values if numeric else list(map(str, results.values))
    mean, spread = results.curve(method, metric)
    axes.plot(x, mean, label=method, **style)
    axes.fill_between(
        x, np.maximum(mean - spread, mean / 3), mean + spread, color=style["color"], alpha=0.15, linewidth=0
    )
    if all(isinstance(value, int) for value in results.values):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def paper_figure(results: Results) -> Figure:
    """One of the paper's figures: our curves, with its points on top."""
    figure, axes = _chart(results, "Lines: ours ± one standard deviation", AXIS_NAMES[results.setting], "NMSE")
    values, points = paper_points(results.setting)
    for method in results.methods:
        colour = next(colour for name, colour in PAPER_COLOURS.items() if method.startswith(name))
        line, marker = (":", "s") if "fixed" in method else ("--", "^") if "impr" in method else ("-", "o")
        _draw(axes, results, method, color=colour, linestyle=line)
        axes.plot(
            values,
            points[method],
            marker,
            color=colour,
            markersize=4,
            fillstyle="full" if line == "-" else "none",
        )
    axes.set_ylim(0.01 if results.setting == "pilots" else 0.05, 2)
    _logarithmic(axes, "y")
    keys = [
        Line2D([], [], color="grey", marker=marker, markerfacecolor=face, linestyle="", label=name)
        for marker, face, name in (("o", "grey", "paper"), ("^", "none", "paper, impr"), ("s", "none", "paper, fixed"))
    ]
    return _finish(figure, axes, *keys)


def beyond_figure(results: Results) -> Figure:
    """The estimators that go past the paper, beside its best curves."""
    figure, axes = _chart(results, "The paper's scenario, on unseen blocks", AXIS_NAMES["blocks"], "NMSE")
    for index, method in enumerate(results.methods):
        known = method.startswith("Known")
        _draw(
            axes,
            results,
            method,
            **({"color": "black", "linestyle": "--"} if known else _style(index, method) | {"marker": "."}),
        )
    values, points = paper_points("blocks")
    for method, marker in (("GEVD 30", "o"), ("GEVD 30 impr", "^")):
        axes.plot(values, points[method], marker + ":", color="grey", markersize=4, label=f"Paper: {method}")
    axes.axhline(np.nanmin(points["GEVD 30 impr"]), color="grey", linewidth=0.8, label="Paper: best point")
    axes.set_ylim(0.07, 0.8)
    _logarithmic(axes, "x")
    _logarithmic(axes, "y")
    return _finish(figure, axes)


def sweep_figure(results: Results, metric: str) -> Figure:
    """Any sweep."""
    name = AXIS_NAMES.get(results.setting, results.setting)
    figure, axes = _chart(results, "Mean ± one standard deviation", name, LABELS[metric])
    for index, method in enumerate(results.methods):
        _draw(axes, results, method, metric, marker="o", markersize=4, **_style(index, method))
    if metric == "nmse":
        _logarithmic(axes, "y")
    if results.setting == "blocks" and len(results.values) > 1:
        _logarithmic(axes, "x")
        if len(results.values) <= 10:
            axes.set_xticks(results.values)
    return _finish(figure, axes)


def rate_distribution(results: Results) -> Figure:
    """The distribution of the rate over users and runs, at the last value of the sweep."""
    last = results.values[-1]
    figure, axes = _chart(results, f"Users at {results.setting} = {last}", LABELS["rate"], "Share of users below")
    for index, method in enumerate(results.methods):
        if (rates := results.per_user(method, last, "rate")).size:
            axes.ecdf(rates.flatten(), label=method, **_style(index, method))
    return _finish(figure, axes)
