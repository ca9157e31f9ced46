"""The points of the two figures of Van Rompaey and Moonen."""

from pathlib import Path

import numpy as np


def paper_points(setting: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The values of ``"blocks"`` or ``"pilots"``, and each method's NMSE there: NaN where it is off the chart."""
    path = Path(__file__).parent.parent / "data" / f"nmse_vs_{setting}.csv"
    header, *rows = path.read_text(encoding="utf-8").splitlines()
    values, *curves = np.genfromtxt(rows, delimiter=",").T
    return values.astype(int), dict(zip(header.split(",")[1:], curves, strict=True))
