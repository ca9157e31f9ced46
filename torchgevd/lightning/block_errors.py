"""Block error rates and throughputs, with their confidence intervals."""

from itertools import pairwise
from os import PathLike
from typing import Any

import numpy as np
from scipy.special import betaincinv, stdtrit

from .results import TAIL, Results
from .tables import aligned, write_rows

TARGET = 0.1  # Receivers are compared where they reach this block error rate, at which 5G's link adaptation aims.
SHARE = 0.7  # TS 38.104 states its requirements at this share of the peak throughput.


class BlockErrors(Results):
    """What a `LinkEvaluation` measured. A record's ``bler`` has a 1 for each block of its drop that failed, and a 0
    for each other. A record without it belongs to a point that already had enough errors.

    On a `torchgevd.sionna.CustomLink`, ``bler`` is that of first transmissions. A record then also has each block's
    number of ``transmissions`` and whether it was ``lost`` after the last, which give the metric ``"throughput"``.

    Example:
        >>> from torchgevd.lightning import BlockErrors
        >>> drops = [[1, 0, 0, 0], [0, 0, 0, 0]] * 25
        >>> records = [{"run": run, "value": 3, "method": "ours", "bler": x} for run, x in enumerate(drops)]
        >>> [round(x, 3) for x in BlockErrors("snr_db", [3], ["ours"], records).point("ours", 3)]
        [0.125, 0.082, 0.18, 200]
    """

    @property
    def metrics(self) -> list[str]:
        """``"bler"``, and ``"throughput"`` if the link has HARQ."""
        return super().metrics + (["throughput"] if any("lost" in record for record in self.records) else [])

    def curve(self, method: str, metric: str = "bler") -> tuple[np.ndarray, np.ndarray]:
        """The mean at each value and its deviation over the drops; for the throughput, half its 95% interval."""
        if metric != "throughput":
            return super().curve(method, metric)
        share, low, high, _ = np.array([self.throughput(method, value) for value in self.values]).T
        return share, (high - low) / 2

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

    def throughput(self, method: str, value: float) -> tuple[float, float, float, int]:
        """The blocks that passed over all transmissions, its 95% confidence interval, and the number of blocks.

        The interval is that of a ratio of two means over the drops. Each block starts on a fresh draw, so slow
        fading counts a little worse than in one long run, whose good stretches hold more blocks.
        """
        lost, sent = (self.per_user(method, value, name) for name in ("lost", "transmissions"))
        if not lost.size:
            return np.nan, np.nan, np.nan, 0
        passed, sent, drops = (1 - lost).sum(1), sent.sum(1), len(lost)
        share = float(passed.sum() / sent.sum())
        # With no variance to go by, a drop of another kind may still have this chance (Clopper and Pearson).
        margin = 1 - TAIL ** (1 / drops)
        if drops > 1 and (deviation := (passed - share * sent).std(ddof=1)) > np.finfo(np.float32).eps:
            margin = float(stdtrit(drops - 1, 1 - TAIL) * deviation / sent.mean() / np.sqrt(drops))
        return share, max(share - margin, 0), min(share + margin, 1), lost.size

    def reaching(self, method: str, share: float = SHARE) -> float:
        """The SNR at which the throughput last rises to ``share`` of the peak; NaN if that is out of range."""
        points = [(value, self.throughput(method, value)[0]) for value in sorted(self.values)]
        return _last_fall([(value, share - reached) for value, reached in points if not np.isnan(reached)])

    def crossing(self, method: str, target: float = TARGET) -> float:
        """The SNR at which the rate last falls to ``target``, linear in its logarithm; NaN if that is out of range."""
        points = [(value, *self.point(method, value)) for value in sorted(self.values)]
        # A point without errors counts as half an error.
        logs = [(value, np.log(max(rate, 0.5 / blocks) / target)) for value, rate, _, _, blocks in points if blocks]
        return _last_fall(logs)

    def table(self, metric: str = "bler", **_: Any) -> str:
        """Each rate or throughput with its interval and its blocks, and each receiver's `crossing` or `reaching`."""

        def cell(rate: float, low: float, high: float, blocks: int) -> str:
            return f"{rate:.3f} ({low:.3f} to {high:.3f}; {blocks})" if blocks else "-"

        is_share = metric == "throughput"
        point, target, find = (
            (self.throughput, SHARE, self.reaching) if is_share else (self.point, TARGET, self.crossing)
        )
        rows = [[str(value), *(cell(*point(method, value)) for method in self.methods)] for value in self.values]
        reached = ["-" if np.isnan(snr) else f"{snr:.1f} dB" for snr in map(find, self.methods)]
        lines = [aligned([[self.setting, *self.methods], *rows, [f"{target:.0%} at", *reached]])]
        lines.append("In brackets: the 95% confidence interval, and the number of transport blocks.")
        if not is_share and "throughput" in self.metrics:
            lines.append("These are first transmissions.")
        if is_share and (peak := self.settings.get("peak_rate")):
            lines.append(f"The peak is {peak / 1e6:.4g} Mbit/s.")
        if is_share and (required := self.settings.get("required_snr_db")) is not None:
            lines.append(f"TS 38.104 requires {SHARE:.0%} at {required:g} dB, of a radio with all its impairments.")
        return "\n".join(lines)

    def write_csv(self, path: str | PathLike[str], metric: str = "bler", reference: str | None = None) -> None:
        """A row for each SNR: the rate or throughput of each receiver, then the low ends, high ends and blocks."""
        kinds, point = ("", " low", " high", " blocks"), self.throughput if metric == "throughput" else self.point
        rows = [[self.setting, *(method + kind for kind in kinds for method in self.methods)]]
        for value in self.values:
            columns = np.array([point(method, value) for method in self.methods]).T
            rows.append([str(value), *("" if np.isnan(x) else f"{x:.6g}" for x in columns.flat)])
        write_rows(path, rows)


def _last_fall(points: list[tuple[float, float]]) -> float:
    """Where the straight lines through ``points`` last fall to zero, or NaN."""
    for (before, above), (after, below) in reversed(list(pairwise(points))):
        if above > 0 >= below:
            return float(before + (after - before) * above / (above - below))
    return np.nan
