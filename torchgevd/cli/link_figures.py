"""The figure of a link's block errors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..lightning.block_errors import TARGET, BlockErrors
from ..lightning.results import LABELS
from .plots import _chart, _legend, _logarithmic, _style


def draw_curve(axes: Axes, results: BlockErrors, method: str, **style: Any) -> None:
    """One receiver's rates with their 95% intervals. A point without errors has no place on a logarithmic axis."""
    rate, low, high, _ = np.array([results.point(method, value) for value in results.values]).T
    rate = np.where(rate > 0, rate, np.nan)
    axes.errorbar(results.values, rate, np.abs([rate - low, high - rate]), elinewidth=0.5, capsize=1.5, **style)


def block_error_figure(results: BlockErrors) -> Figure:
    """All receivers' block error rates against SNR."""
    figure, (axes,) = _chart(results.settings.get("axis", "SNR (dB)"), LABELS["bler"], len(results.methods))
    for index, method in enumerate(results.methods):
        draw_curve(axes, results, method, label=method, **_style(index, method))
    axes.axhline(TARGET, color="grey", linewidth=0.5)
    blocks = max(results.point(method, value)[3] for method in results.methods for value in results.values)
    axes.set(ylim=(min(TARGET, 1 / blocks) / 2, 1.2), xlim=(results.values[0] - 0.5, results.values[-1] + 0.5))
    _logarithmic(axes, "y")
    return _legend(figure, axes)
