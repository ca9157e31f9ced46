"""The figures, sized for a journal's column."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..lightning.results import LABELS, Interval, Results
from .paper import TOP, paper_points

COLUMN = 3.5  # A column of an IEEE journal is this many inches wide.
FONT = 8
DEEPEST = 10  # A band ends at this factor below its mean, since an interval that reaches zero has no logarithm.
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
LINKS = {"rate": "uplink", "downlink": "downlink"}
# The nine curves of the paper's figures share three panels, which are named by these parts of their names.
PANELS = {"Known statistics": ("fixed", "random"), "Improved MMSE filter": ("impr",), "MMSE filter": ("",)}


def proper_name(method: str) -> str:
    """``GEVD 30, MMSE`` for the ``gevd:30+mmse`` of a command line. Other names stay."""
    parts = [re.sub(r"^[a-z-]+", lambda word: NAMES.get(word[0], word[0]), part) for part in method.split("+")]
    return ", ".join(part.replace(":", " ") for part in parts)


def save(figure: Figure, path: Path) -> None:
    """Write a PNG, or a PDF with the embedded TrueType fonts that journals ask for."""
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=300)


def _chart(xlabel: str, ylabel: str, curves: int, panels: int = 1) -> tuple[Figure, list[Axes]]:
    """Panels one above the other, with room below for a legend of this many ``curves``."""
    figure = Figure(figsize=(COLUMN, 0.8 + 1.7 * panels + 0.075 * curves), dpi=200, layout="constrained")
    charts = list(figure.subplots(panels, sharex=True, squeeze=False)[:, 0])
    for axes in charts:
        axes.grid(alpha=0.3, linewidth=0.5)
        axes.tick_params(labelsize=FONT - 1)
        axes.set_ylabel(ylabel, fontsize=FONT)
    charts[-1].set_xlabel(xlabel, fontsize=FONT)
    return figure, charts


def _legend(figure: Figure, axes: Axes) -> Figure:
    handles, labels = axes.get_legend_handles_labels()
    columns = 2 if max(map(len, labels), default=0) <= 24 else 1
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=FONT - 1)
    return figure


def _logarithmic(axes: Axes, which: str) -> None:
    axes.set(**{f"{which}scale": "log"})
    axis, (low, high) = getattr(axes, f"{which}axis"), getattr(axes, f"get_{which}lim")()
    steps = (1, 1.5, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5) if high < 400 * low else (1,)
    axis.set_major_locator(MaxNLocator(5) if high < 4 * low else LogLocator(subs=steps, numticks=12))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _label(metric: str, db: bool) -> str:
    return f"{LABELS[metric]} (dB)" if db and metric == "nmse" else LABELS[metric]


def _shown(values: Any, db: bool) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(values) if db else np.asarray(values)


def _nmse_axis(axes: Axes, db: bool, limits: tuple[float, float] | None = None) -> None:
    if limits:
        axes.set_ylim(*_shown(limits, db))
    if not db:
        _logarithmic(axes, "y")


def _style(index: int, method: str) -> dict[str, Any]:
    """Each method has its own marker, so that the curves differ in grey too."""
    known = method.lower().startswith("known")
    return {
        "color": "black" if known else COLOURS[index % len(COLOURS)],
        "linestyle": "--" if known else ["-", "-.", ":"][index // len(MARKERS) % 3],
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 3,
        "linewidth": 1,
    }


def _draw(axes: Axes, results: Results, method: str, metric: str, db: bool, style: dict[str, Any]) -> None:
    """A method's mean, with its 95% confidence interval."""
    mean, low, high = results.interval(method, metric)
    shown = _shown([mean, np.maximum(low, mean / DEEPEST), high], db and metric == "nmse")
    _curve(axes, results.values, Interval(*shown), label=proper_name(method), **style)


def _curve(axes: Axes, values: list[Any], interval: Interval, **style: Any) -> None:
    """A line in its band, or error bars if there is one value or the values are not numbers."""
    numeric = all(isinstance(value, int | float) for value in values)
    x = values if numeric else list(map(str, values))
    axes.plot(x, interval.mean, **style)
    if numeric and len(values) > 1:
        axes.fill_between(x, interval.low, interval.high, color=style["color"], alpha=0.15, linewidth=0)
    else:
        lengths = np.abs([interval.low - interval.mean, interval.high - interval.mean])
        axes.errorbar(x, interval.mean, lengths, fmt="none", color=style["color"], elinewidth=0.7, capsize=2)
    if all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def paper_figure(results: Results, db: bool = False) -> Figure:
    """One of the paper's figures in three panels: our curves as lines, and its points as open markers."""
    figure, charts = _chart(AXIS_NAMES[results.setting], _label("nmse", db), 0, len(PANELS))
    (values, points), left = paper_points(results.setting), list(results.methods)
    for axes, (title, parts) in zip((charts[0], charts[2], charts[1]), PANELS.items(), strict=True):
        methods = [method for method in left if any(part in method for part in parts)]
        left = [method for method in left if method not in methods]
        keys = []
        style: dict[str, Any]
        for index, method in enumerate(methods):
            style = _style(index, method) | {"linestyle": ["-", "--", "-."][index % 3], "fillstyle": "none"}
            _draw(axes, results, method, "nmse", db, style | {"marker": ""})
            keys.append(Line2D([], [], label=method.removesuffix(" impr"), **style))
            style.update(linestyle="", markeredgewidth=0.6)
            axes.plot(values, _shown(points[method], db), **style)
        _nmse_axis(axes, db, (0.01 if results.setting == "pilots" else 0.05 if axes is charts[0] else 0.1, TOP))
        above: dict[str, Any] = {
            "loc": "lower center",
            "bbox_to_anchor": (0.5, 0.98),
            "columnspacing": 1,
            "handletextpad": 0.4,
        }
        axes.legend(
            handles=keys, title=title, ncols=3, frameon=False, fontsize=FONT - 2, title_fontsize=FONT - 1, **above
        )
    figure.supxlabel("Lines: torchgevd, on a fitted scenario. Markers: the paper.", fontsize=FONT - 1)
    return figure


def beyond_figure(results: Results, db: bool = False) -> Figure:
    """The estimators that go past the paper, beside its best curves."""
    figure, (axes,) = _chart(AXIS_NAMES["blocks"], _label("nmse", db), len(results.methods) + 6)
    for index, method in enumerate(results.methods):
        _draw(axes, results, method, "nmse", db, _style(index, method))
    values, points = paper_points("blocks")
    for method, marker in (("GEVD 30", "x"), ("GEVD 30 impr", "+")):
        style: dict[str, Any] = {"color": "grey", "markersize": 3, "linewidth": 0.7, "label": f"Paper: {method}"}
        axes.plot(values, _shown(points[method], db), marker + ":", **style)
    _nmse_axis(axes, db, (0.05, 0.8))
    _logarithmic(axes, "x")
    return _legend(figure, axes)


def sweep_figure(results: Results, metric: str, db: bool = False) -> Figure:
    """Any sweep."""
    figure, (axes,) = _chart(_setting_name(results), _label(metric, db), len(results.methods))
    for index, method in enumerate(results.methods):
        _draw(axes, results, method, metric, db, _style(index, method))
    if metric == "nmse":
        _nmse_axis(axes, db)
    elif metric == "ber" and all((results.curve(method, metric)[0] != 0).all() for method in results.methods):
        _logarithmic(axes, "y")
    return _finished_sweep(figure, axes, results)


def difference_figure(results: Results, metric: str, reference: str, db: bool = False) -> Figure:
    """Each method's paired difference from the ``reference``, which is the line at zero."""
    db = db and metric == "nmse"
    name, _, unit = _label(metric, db).partition(" (")
    label = f"{name}: difference\nfrom {proper_name(reference)}" + (f" ({unit}" if unit else "")
    figure, (axes,) = _chart(_setting_name(results), label, len(results.methods))
    axes.axhline(0, color="grey", linewidth=0.7)
    for index, method in enumerate(results.methods):
        if method != reference:
            difference = results.difference(method, reference, metric, db)
            _curve(axes, results.values, difference, label=proper_name(method), **_style(index, method))
    return _finished_sweep(figure, axes, results)


def _setting_name(results: Results) -> str:
    name = AXIS_NAMES.get(results.setting) or results.setting.replace("_db", " (dB)").replace("_", " ")
    return name[0].upper() + name[1:]


def _finished_sweep(figure: Figure, axes: Axes, results: Results) -> Figure:
    if len(results.runs) > 1:
        axes.set_title(f"95% confidence intervals, {len(results.runs)} runs", loc="right", fontsize=FONT - 2, pad=2)
    if results.setting in ("blocks", "slots") and len(results.values) > 1:
        _logarithmic(axes, "x")
        if len(results.values) <= 6:
            axes.set_xticks(results.values)
    return _legend(figure, axes)


def distribution(results: Results, metric: str, db: bool = False, where: bool = True) -> Figure:
    """The distribution of a score over users and runs at the sweep's last value, which is labelled if ``where``."""
    last, db = results.values[-1], db and metric == "nmse"
    label = f"{_label(metric, db)} at {results.setting} = {last}" if where else _label(metric, db)
    figure, (axes,) = _chart(label, "Share of users below", len(results.methods))
    for index, method in enumerate(results.methods):
        if (scores := results.per_user(method, last, metric)).size:
            style: dict[str, Any] = _style(index, method) | {
                "markevery": max(1, scores.size // 8),
                "drawstyle": "steps-post",
            }
            shares = np.arange(1, scores.size + 1) / scores.size
            axes.plot(_shown(np.sort(scores.flatten()), db), shares, label=proper_name(method), **style)
    axes.set_ylim(0, 1.02)
    if metric == "nmse" and not db:
        _logarithmic(axes, "x")
    return _legend(figure, axes)


def cell_free_figures(results: Results, ending: str = "") -> dict[str, Figure]:
    """The distributions of the users' rates in the uplink and the downlink, with this ``ending`` to their names."""
    return {f"{name}_distribution{ending}": distribution(results, x, where=False) for x, name in LINKS.items()}


def textbook_figures(results: Results, name: str, users: int) -> dict[str, Figure]:
    """Each method's sum rate per cell in the uplink and the downlink, as bars for each reuse factor."""
    figure, charts = _chart("Pilot reuse factor", "", len(results.methods), len(LINKS))
    width = 0.8 / len(results.methods)
    for axes, (metric, link) in zip(charts, LINKS.items(), strict=True):
        for index, method in enumerate(results.methods):
            places = np.arange(len(results.values)) - 0.4 + (index + 0.5) * width
            hatch = "////" if index >= len(COLOURS) else ""  # It tells apart two methods of one colour.
            style: dict[str, Any] = {"color": COLOURS[index % len(COLOURS)], "hatch": hatch}
            mean, _, high = users * np.array(results.interval(method, metric))
            axes.bar(
                places, mean, width, yerr=high - mean, error_kw={"linewidth": 0.5}, label=method, zorder=2, **style
            )
        axes.set_ylabel(f"{link.capitalize()} (bit/s/Hz a cell)", fontsize=FONT)
        axes.set_xticks(range(len(results.values)), results.values)
    return {f"sum_rates_{name}": _legend(figure, charts[0])}
