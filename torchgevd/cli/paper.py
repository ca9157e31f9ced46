"""The points of the two figures of Van Rompaey and Moonen, and the scenario that was fitted to them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ..lightning import Results

# The paper does not state its geometry, so these settings of `Scenario.paper` were fitted to its curves. They put the
# neighbours at 60°·i and the users at 36°·k. The gain makes the noise 0.16 of a user's power, which fits LS fixed.
FITTED: dict[str, Any] = {
    "station_distance": 300.0,
    "grid_rotation": -30.0,
    "ring_rotation": -18.0,
    "spread": 15.0,
    "gain_db": 7.44,
}
REGULARIZER = 0.07  # The paper allows one and gives no value. This one was fitted to its SUBT curve.
TOP = 2.0  # The charts end at this NMSE.
COMPARED = {"blocks": (100, 300, 900, 1500, 2900), "pilots": (2, 4, 10, 20)}
# From these values on, the summary gives each curve's largest difference from the paper's.
SETTLED = {"blocks": 900, "pilots": 8}


def paper_points(setting: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The values of ``"blocks"`` or ``"pilots"``, and each method's NMSE there: NaN where it is off the chart."""
    path = Path(__file__).parent.parent / "data" / f"nmse_vs_{setting}.csv"
    header, *rows = path.read_text(encoding="utf-8").splitlines()
    values, *curves = np.genfromtxt(rows, delimiter=",").T
    return values.astype(int), dict(zip(header.split(",")[1:], curves, strict=True))


def as_charted(results: "Results") -> list[list[str]]:
    """A header, and for each value of the setting the NMSE of each curve."""
    curves = zip(results.values, *(results.curve(method)[0] for method in results.methods), strict=True)
    rows = [[str(value), *("off chart" if x > TOP else f"{x:.4f}" for x in row)] for value, *row in curves]
    return [[results.setting, *results.methods], *rows]


def comparison(results: "Results") -> list[list[str]]:
    """A header, and for each curve our NMSE beside the paper's at a few values, and their largest difference."""
    setting, (values, points) = results.setting, paper_points(results.setting)
    shown = [value for value in results.values if value in COMPARED[setting]]
    rows = [["Ours / the paper's", *(f"{x:,} {setting}" for x in shown), f"Largest difference from {SETTLED[setting]}"]]
    for method in results.methods:
        ours = dict(zip(results.values, results.curve(method)[0], strict=True))
        theirs = dict(zip(values, points[method], strict=True))
        pairs = {value: (ours[value], theirs.get(value, np.nan)) for value in ours}
        cells = [" / ".join(f"{x:.3f}" if x <= TOP else "off" for x in pairs[value]) for value in shown]
        differences = [a / b - 1 for value, (a, b) in pairs.items() if value >= SETTLED[setting] and b <= TOP]
        rows.append([method, *cells, f"{max(differences, key=abs):+.1%}" if differences else "-"])
    return rows
