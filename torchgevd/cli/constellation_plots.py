"""The picture that ``decode --plot`` draws."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure
from torch import Tensor

from ..io.decoded import Decoded
from ..nr import Grant
from .slot_plots import COLUMNS, POINTS

NAMES = {1: "π/2-BPSK", 2: "QPSK", 4: "16-QAM", 6: "64-QAM", 8: "256-QAM"}
REACH = 1.6  # The axes end here, which leaves room for noise around the corners of 256-QAM at 1.15.


def constellation_figure(grants: Sequence[tuple[Decoded, Grant, Tensor]]) -> Figure:
    """A panel for each grant, with its equalised symbols ``(layers, n)`` in a colour for each layer."""
    columns = min(len(grants), COLUMNS)
    rows = math.ceil(len(grants) / columns)
    figure = Figure(figsize=(0.4 + 3 * columns, 0.3 + 3.3 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).flatten()
    for axes, (result, grant, symbols) in zip(panels, grants, strict=False):
        most = POINTS * max(1, grant.bits_per_symbol - 4)  # A dense constellation needs more points to show.
        for layer, points in enumerate(symbols.numpy(force=True)):
            points = points[:: len(points) // most + 1]
            size = 1 if len(points) > POINTS else 4
            axes.scatter(points.real, points.imag, s=size, linewidths=0, rasterized=True, label=f"Layer {layer}")
        if grant.layers > 1:
            axes.legend(fontsize="x-small", markerscale=2, ncols=2, loc="upper center")
        axes.set(xlim=(-REACH, REACH), ylim=(-REACH, REACH), aspect="equal", xlabel="I", ylabel="Q")
        axes.set_title(
            f"Index {result.index}, RNTI {result.rnti}, {NAMES[grant.bits_per_symbol]}\n"
            f"CRC {'passed' if result.crc else 'failed'}, EVM {max(result.evm):.1%}",
            fontsize="medium",
            color="black" if result.crc else "firebrick",
        )
    for axes in panels[len(grants) :]:
        axes.remove()
    return figure
