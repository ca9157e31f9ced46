"""The figures of a link's block errors and throughput."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..lightning.block_errors import SHARE, TARGET, BlockErrors
from ..lightning.figures import chart, literal, logarithmic, method_style, with_legend
from ..lightning.results import LABELS


def draw_curve(axes: Axes, results: BlockErrors, method: str, **style: Any) -> None:
    """One receiver's rates with their 95% intervals. A point without errors has no place on a logarithmic axis."""
    rate, low, high, _ = np.array([results.point(method, value) for value in results.values]).T
    rate = np.where(rate > 0, rate, np.nan)
    axes.errorbar(results.values, rate, np.abs([rate - low, high - rate]), elinewidth=0.5, capsize=1.5, **style)


def block_error_figure(results: BlockErrors) -> Figure:
    """All receivers' block error rates against SNR."""
    figure, (axes,) = chart(results.settings.get("axis", "SNR (dB)"), LABELS["bler"], len(results.methods))
    for index, method in enumerate(results.methods):
        draw_curve(axes, results, method, label=literal(method), **method_style(index, method))
    axes.axhline(TARGET, color="grey", linewidth=0.5)
    blocks = max(results.point(method, value)[3] for method in results.methods for value in results.values)
    axes.set(ylim=(min(TARGET, 1 / blocks) / 2, 1.2), xlim=(results.values[0] - 0.5, results.values[-1] + 0.5))
    logarithmic(axes, "y")
    return with_legend(figure, axes)


def throughput_figure(results: BlockErrors) -> Figure:
    """All receivers' throughputs against SNR, with their 95% intervals and any requirement of the standard."""
    peak = results.settings["peak_rate"] / 1e6
    figure, (axes,) = chart(results.settings["axis"], "Throughput (Mbit/s)", len(results.methods) + 1)
    for index, method in enumerate(results.methods):
        rate, low, high, _ = peak * np.array([results.throughput(method, value) for value in results.values]).T
        style: dict[str, Any] = {"label": literal(method), "elinewidth": 0.5, "capsize": 1.5} | method_style(
            index, method
        )
        axes.errorbar(results.values, rate, [rate - low, high - rate], **style)
    axes.axhline(SHARE * peak, color="grey", linewidth=0.5)
    if (required := results.settings.get("required_snr_db")) is not None:
        axes.plot(required, SHARE * peak, "k*", label="Required by TS 38.104")
    axes.set_ylim(0, 1.05 * peak)
    return with_legend(figure, axes)
