"""Figures of `Results`, sized for a journal's column."""

import re
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..core.arguments import one_of
from .results import LABELS, Interval, Results

COLUMN = 3.5  # A column of an IEEE journal is this many inches wide.
FONT = 8
DEEPEST = 10  # A band ends at this factor below its mean, since an interval that reaches zero has no logarithm.
GROUP_WIDTH = 0.6  # The error bars at one value fill this share of the space between two values.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#8c6d31", "#b2182b"]
MARKERS = "os^Dv<>PX*"
AXIS_NAMES = {
    "blocks": "Coherence blocks $T$",
    "slots": "Slots $T$",
    "pilots": "Pilots $P$",
    "antennas": "Antennas $N$",
    "users": "Users $K$",
    "snr_db": "SNR (dB)",
    "spread": "Angular spread (degrees)",
    "block_doppler": "Doppler shift (cycles a block)",
    "doppler": "Doppler shift (Hz)",
    "reuse": "Pilot reuse factor",
}
NAMES = {
    "ls": "Least squares",
    "gevd": "GEVD",
    "subtraction": "Subtraction",
    "likelihood": "Likelihood",
    "angular": "Angular",
    "auto": "Auto",
    "auto-array": "Auto with array",
    "learned": "Learned GEVD",
    "data-aided-array": "data-aided with array",
    "known": "Known statistics",
    "mmse": "MMSE",
    "improved": "improved MMSE",
}
SPEC_STARTS = (*NAMES, "data-aided")  # A method whose name begins with one of these words is written as a command's.


def literal(text: Any) -> str:
    """A user's ``text`` as matplotlib needs it, which would read ``$…$`` as a formula and hide a leading ``_``."""
    return re.sub("^_", " _", str(text).replace("$", r"\$"))


def proper_name(method: str) -> str:
    """``GEVD 30, MMSE`` for the ``gevd:30+mmse`` of a command line. Other names stay."""
    if not re.match(rf"({'|'.join(SPEC_STARTS)})($|[:+]| \()", method):
        return literal(method)
    parts = [re.sub(r"^[a-z-]+", lambda word: NAMES.get(word[0], word[0]), part) for part in method.split("+")]
    return literal(", ".join(part.replace(":", " ") for part in parts))


class _Figure(Figure):
    """A figure that is saved as journals ask: with embedded TrueType fonts, and at 300 dots an inch."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "savefig.dpi": 300}):
            super().savefig(*arguments, **options)


def chart(xlabel: str, ylabel: str, curves: int, panels: int = 1) -> tuple[Figure, list[Axes]]:
    """Panels one above the other, with room below for a legend of this many ``curves``."""
    figure = _Figure(figsize=(COLUMN, 0.8 + 1.7 * panels + 0.075 * curves), dpi=200, layout="constrained")
    charts = list(figure.subplots(panels, sharex=True, squeeze=False)[:, 0])
    for axes in charts:
        axes.grid(alpha=0.3, linewidth=0.5)
        axes.tick_params(labelsize=FONT - 1)
        axes.set_ylabel(ylabel, fontsize=FONT)
    charts[-1].set_xlabel(xlabel, fontsize=FONT)
    return figure, charts


def with_legend(figure: Figure, axes: Axes) -> Figure:
    handles, labels = axes.get_legend_handles_labels()
    columns = 2 if max(map(len, labels), default=0) <= 24 else 1
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=FONT - 1)
    return figure


def logarithmic(axes: Axes, which: str) -> None:
    axes.set(**{f"{which}scale": "log"})
    axis, (low, high) = getattr(axes, f"{which}axis"), getattr(axes, f"get_{which}lim")()
    steps = (1, 1.5, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5) if high < 400 * low else (1,)
    axis.set_major_locator(MaxNLocator(5) if high < 4 * low else LogLocator(subs=steps, numticks=12))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def metric_label(metric: str, db: bool) -> str:
    return f"{LABELS[metric]} (dB)" if db and metric == "nmse" else LABELS[metric]


def scaled(values: Any, db: bool) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(values) if db else np.asarray(values)


def nmse_axis(axes: Axes, db: bool, limits: tuple[float, float] | None = None) -> None:
    if limits:
        axes.set_ylim(*scaled(limits, db))
    if not db:
        logarithmic(axes, "y")


def method_style(index: int, method: str) -> dict[str, Any]:
    """Each method has its own marker, so that the curves differ in grey too."""
    known = method.lower().startswith("known")
    return {
        "color": "black" if known else COLOURS[index % len(COLOURS)],
        "linestyle": "--" if known else ["-", "-.", ":"][index // len(MARKERS) % 3],
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 3,
        "linewidth": 1,
    }


def draw_method(axes: Axes, results: Results, method: str, metric: str, db: bool, style: dict[str, Any]) -> None:
    """A method's mean, with its 95% confidence interval."""
    mean, low, high = results.interval(method, metric)
    shown = scaled([mean, np.maximum(low, mean / DEEPEST), high], db and metric == "nmse")
    _curve(axes, results, method, Interval(*shown), style)


def _curve(axes: Axes, results: Results, method: str, interval: Interval, style: dict[str, Any]) -> None:
    """A line in its band. If there is one value, or the values are not numbers, error bars side by side."""
    values, style = results.values, style | {"label": proper_name(method)}
    if len(values) > 1 and all(isinstance(value, int | float) for value in values):
        x, (mean, low, high) = np.sort(values), np.array(interval)[:, np.argsort(values)]
        axes.plot(x, mean, **style)
        axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
        if all(isinstance(value, int) for value in values):
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        return
    places = np.arange(len(values))
    x = places + GROUP_WIDTH * ((results.methods.index(method) + 0.5) / len(results.methods) - 0.5)
    lengths = np.abs([interval.low - interval.mean, interval.high - interval.mean])
    style["linestyle"] = ""
    axes.plot(x, interval.mean, **style)
    axes.errorbar(x, interval.mean, lengths, fmt="none", color=style["color"], elinewidth=0.7, capsize=2)
    axes.set_xticks(places, map(literal, values))
    axes.set_xlim(-0.5, len(values) - 0.5)


def sweep_figure(results: Results, metric: str = "nmse", db: bool = False, *, reference: str | None = None) -> Figure:
    """A matplotlib figure of each method's curve with its 95% confidence interval, one journal column wide.

    Args:
        db: show the NMSE in decibels.
        reference: show each other method's paired difference from this one.

    Example:
        >>> from torchgevd.lightning import Results, sweep_figure
        >>> records = [{"run": run, "value": 30, "method": "gevd", "nmse": [1 / (4 + run)]} for run in range(3)]
        >>> sweep_figure(Results("blocks", [30], ["gevd"], records)).get_figwidth().item()
        3.5
    """
    one_of("metric", metric, results.metrics)
    if reference is not None:
        return _difference_figure(results, metric, one_of("reference", reference, results.methods), db)
    figure, (axes,) = chart(_setting_name(results), metric_label(metric, db), len(results.methods))
    for index, method in enumerate(results.methods):
        draw_method(axes, results, method, metric, db, method_style(index, method))
    if metric == "nmse":
        nmse_axis(axes, db)
    elif metric == "ber" and all((results.curve(method, metric)[0] != 0).all() for method in results.methods):
        logarithmic(axes, "y")
    return _finished_sweep(figure, axes, results)


def _difference_figure(results: Results, metric: str, reference: str, db: bool) -> Figure:
    """Each method's paired difference from the ``reference``, which is the line at zero."""
    db = db and metric == "nmse"
    name, _, unit = metric_label(metric, db).partition(" (")
    label = f"{name}: difference\nfrom {proper_name(reference)}" + (f" ({unit}" if unit else "")
    figure, (axes,) = chart(_setting_name(results), label, len(results.methods))
    axes.axhline(0, color="grey", linewidth=0.7)
    for index, method in enumerate(results.methods):
        if method != reference:
            difference = results.difference(method, reference, metric, db)
            _curve(axes, results, method, difference, method_style(index, method))
    return _finished_sweep(figure, axes, results)


def _setting_name(results: Results) -> str:
    words = re.sub("_db$", " (dB)", results.setting).replace("_", " ")
    return AXIS_NAMES.get(results.setting) or literal(words[:1].upper() + words[1:])


def _remark(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="right", fontsize=FONT - 2, pad=2)


def _finished_sweep(figure: Figure, axes: Axes, results: Results) -> Figure:
    if len(results.runs) > 1:
        _remark(axes, f"95% confidence intervals, {len(results.runs)} runs")
    if results.setting in ("blocks", "slots") and len(results.values) > 1:
        logarithmic(axes, "x")
        if len(results.values) <= 6:
            axes.set_xticks(results.values)
    return with_legend(figure, axes)


def distribution(results: Results, metric: str, db: bool = False, where: bool = True) -> Figure:
    """The distribution of a score over users and runs at the sweep's last value, which is labelled if ``where``."""
    last, db = results.values[-1], db and metric == "nmse"
    figure, (axes,) = chart(metric_label(metric, db), "Share of users below", len(results.methods))
    if where:
        _remark(axes, f"{_setting_name(results)}: {literal(last)}")
    for index, method in enumerate(results.methods):
        if (scores := results.per_user(method, last, metric)).size:
            style: dict[str, Any] = method_style(index, method) | {
                "markevery": max(1, scores.size // 8),
                "drawstyle": "steps-post",
            }
            ordered = np.sort([scores.min(), *scores.flat])  # The first score comes twice, so the steps start at 0.
            axes.plot(scaled(ordered, db), np.linspace(0, 1, len(ordered)), label=proper_name(method), **style)
    axes.set_ylim(0, 1.02)
    if metric == "nmse" and not db:
        logarithmic(axes, "x")
    return with_legend(figure, axes)
