"""Block error rates with their confidence intervals."""

from itertools import pairwise
from os import PathLike

import numpy as np
from scipy.special import betaincinv, stdtrit

from .results import Results
from .tables import aligned, write_rows

TARGET = 0.1  # Receivers are compared where they reach this block error rate, at which 5G's link adaptation aims.
TAIL = 0.025  # A 95% interval leaves this much on each side.


class BlockErrors(Results):
    """What a `LinkEvaluation` measured. A record's ``bler`` has a 1 for each block of its drop that failed, and a 0
    for each other. A record without it belongs to a point that already had enough errors.

    Example:
        >>> from torchgevd.lightning import BlockErrors
        >>> drops = [[1, 0, 0, 0], [0, 0, 0, 0]] * 25
        >>> records = [{"run": run, "value": 3, "method": "ours", "bler": x} for run, x in enumerate(drops)]
        >>> [round(x, 3) for x in BlockErrors("snr_db", [3], ["ours"], records).point("ours", 3)]
        [0.125, 0.082, 0.18, 200]
    """

    def point(self, method: str, value: float) -> tuple[float, float, float, int]:
        """The block error rate, the two ends of its 95% confidence interval, and the number of blocks.

        The blocks of a drop tend to fail together. So Clopper and Pearson's interval is taken for as many independent
        blocks as would give the variance between the drops (Korn and Graubard, 1998). Where all drops agree, each
        counts as one block.
        """
        failed = self.per_user(method, value, "bler")
        if not failed.size:
            return np.nan, np.nan, np.nan, 0
        drops, rate = len(failed), float(failed.mean())
        variance = failed.mean(1).var(ddof=1) / drops if drops > 1 else 0
        count: float = drops  # The number of independent blocks that the drops are worth.
        if variance:
            count = np.clip(rate * (1 - rate) / variance, drops, failed.size)
            # The variance is itself estimated from few drops, which Student's t allows for.
            count *= (stdtrit(failed.size, 1 - TAIL) / stdtrit(drops - 1, 1 - TAIL)) ** 2
        wrong, right = rate * count, (1 - rate) * count
        low = betaincinv(wrong, right + 1, TAIL) if wrong else 0
        high = betaincinv(wrong + 1, right, 1 - TAIL) if right else 1
        return rate, float(low), float(high), failed.size

    def crossing(self, method: str, target: float = TARGET) -> float:
        """The SNR at which the rate last falls to ``target``, linear in its logarithm; NaN if that is out of range."""
        points = [(value, *self.point(method, value)) for value in sorted(self.values)]
        # A point without errors counts as half an error.
        logs = [(value, np.log(max(rate, 0.5 / blocks) / target)) for value, rate, _, _, blocks in points if blocks]
        for (before, above), (after, below) in reversed(list(pairwise(logs))):
            if above > 0 >= below:
                return float(before + (after - before) * above / (above - below))
        return np.nan

    def table(self, metric: str = "bler") -> str:
        """Each rate with its interval and its blocks, and each receiver's `crossing`."""

        def cell(rate: float, low: float, high: float, blocks: int) -> str:
            return f"{rate:.3f} ({low:.3f} to {high:.3f}; {blocks})" if blocks else "-"

        rows = [[str(value), *(cell(*self.point(method, value)) for method in self.methods)] for value in self.values]
        reached = ["-" if np.isnan(snr) else f"{snr:.1f} dB" for snr in map(self.crossing, self.methods)]
        table = aligned([[self.setting, *self.methods], *rows, [f"{TARGET:.0%} at", *reached]])
        return f"{table}\nIn brackets: the 95% confidence interval, and the number of transport blocks."

    def write_csv(self, path: str | PathLike[str], metric: str = "bler") -> None:
        """A row for each SNR: the rate of each receiver, then the low ends, the high ends and the blocks."""
        kinds = ("", " low", " high", " blocks")
        rows = [[self.setting, *(method + kind for kind in kinds for method in self.methods)]]
        for value in self.values:
            columns = np.array([self.point(method, value) for method in self.methods]).T
            rows.append([str(value), *("" if np.isnan(x) else f"{x:.6g}" for x in columns.flat)])
        write_rows(path, rows)
