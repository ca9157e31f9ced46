"""The figures of ``reproduce``."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..lightning.figures import (
    AXIS_NAMES,
    COLOURS,
    FONT,
    chart,
    distribution,
    draw_method,
    logarithmic,
    method_style,
    metric_label,
    nmse_axis,
    scaled,
    with_legend,
)
from ..lightning.results import Results
from .paper import TOP, paper_points

LINKS = {"rate": "uplink", "downlink": "downlink"}
# The nine curves of the paper's figures share three panels, which are named by these parts of their names.
PANELS = {"Known statistics": ("fixed", "random"), "Improved MMSE filter": ("impr",), "MMSE filter": ("",)}


def paper_figure(results: Results, db: bool = False) -> Figure:
    """One of the paper's figures in three panels: our curves as lines, and its points as open markers."""
    figure, charts = chart(AXIS_NAMES[results.setting], metric_label("nmse", db), 0, len(PANELS))
    (values, points), left = paper_points(results.setting), list(results.methods)
    for axes, (title, parts) in zip((charts[0], charts[2], charts[1]), PANELS.items(), strict=True):
        methods = [method for method in left if any(part in method for part in parts)]
        left = [method for method in left if method not in methods]
        keys = []
        style: dict[str, Any]
        for index, method in enumerate(methods):
            style = method_style(index, method) | {"linestyle": ["-", "--", "-."][index % 3], "fillstyle": "none"}
            draw_method(axes, results, method, "nmse", db, style | {"marker": ""})
            keys.append(Line2D([], [], label=method.removesuffix(" impr"), **style))
            style.update(linestyle="", markeredgewidth=0.6)
            axes.plot(values, scaled(points[method], db), **style)
        nmse_axis(axes, db, (0.01 if results.setting == "pilots" else 0.05 if axes is charts[0] else 0.1, TOP))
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
    figure, (axes,) = chart(AXIS_NAMES["blocks"], metric_label("nmse", db), len(results.methods) + 6)
    for index, method in enumerate(results.methods):
        draw_method(axes, results, method, "nmse", db, method_style(index, method))
    values, points = paper_points("blocks")
    for method, marker in (("GEVD 30", "x"), ("GEVD 30 impr", "+")):
        style: dict[str, Any] = {"color": "grey", "markersize": 3, "linewidth": 0.7, "label": f"Paper: {method}"}
        axes.plot(values, scaled(points[method], db), marker + ":", **style)
    nmse_axis(axes, db, (0.05, 0.8))
    logarithmic(axes, "x")
    return with_legend(figure, axes)


def cell_free_figures(results: Results, ending: str = "") -> dict[str, Figure]:
    """The distributions of the users' rates in the uplink and the downlink, with this ``ending`` to their names."""
    return {f"{name}_distribution{ending}": distribution(results, x, where=False) for x, name in LINKS.items()}


def textbook_figures(results: Results, name: str, users: int) -> dict[str, Figure]:
    """Each method's sum rate per cell in the uplink and the downlink, as bars for each reuse factor."""
    figure, charts = chart("Pilot reuse factor", "", len(results.methods), len(LINKS))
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
    return {f"sum_rates_{name}": with_legend(figure, charts[0])}
