"""What an evaluation measured."""

import json
import reprlib
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..core.arguments import one_of
from ..core.versions import check_stamp, stamp
from ..io.writing import write_bytes
from .tables import aligned, write_rows

LABELS = {
    "nmse": "NMSE",
    "rate": "Spectral efficiency (bit/s/Hz)",
    "ber": "Bit error rate",
    "downlink": "Downlink rate (bit/s/Hz)",
    "bler": "Block error rate",
    "throughput": "Throughput (share of the peak)",
}
FIELDS = {"setting": str, "values": list, "methods": list, "records": list, "settings": dict}
TAIL = 0.025  # A 95% interval leaves this much on each side.


class Interval(NamedTuple):
    """A mean at each value of a sweep, and the two ends of its 95% confidence interval."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass
class Results:
    """Each user's NMSE, rate and bit error rate, for every run, method and value of the swept ``setting``.

    A record holds ``run``, ``value``, ``method``, ``nmse`` (a list over users) and, where they exist, ``rate``,
    ``ber``, ``downlink`` and ``spectrum`` (the generalised eigenvalues, descending, averaged over the users).

    Example:
        >>> from torchgevd.lightning import Results
        >>> record = {"run": 0, "value": 30, "method": "gevd", "nmse": [0.25, 0.75]}
        >>> Results("blocks", [30], ["gevd"], [record]).curve("gevd")[0].tolist()
        [0.5]
    """

    setting: str
    values: list[Any]
    methods: list[str]
    records: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def runs(self) -> list[int]:
        """The runs that are complete. Only those are reported."""
        done: dict[int, int] = {}
        for record in self.records:
            done[record["run"]] = done.get(record["run"], 0) + 1
        return sorted(run for run, count in done.items() if count == len(self.values) * len(self.methods))

    @property
    def metrics(self) -> list[str]:
        """``"nmse"``, and ``"rate"``, ``"ber"`` and ``"downlink"`` if they were measured."""
        return [metric for metric in LABELS if any(metric in record for record in self.records)]

    def per_user(self, method: str, value: Any, metric: str = "nmse") -> np.ndarray:
        """``(runs, K)``; empty where the metric was not measured."""
        runs = set(self.runs)
        chosen = [r for r in self.records if r["method"] == method and r["value"] == value and r["run"] in runs]
        return np.array([record[metric] for record in sorted(chosen, key=lambda r: r["run"]) if metric in record])

    def curve(self, method: str, metric: str = "nmse") -> tuple[np.ndarray, np.ndarray]:
        """The mean over users and runs at each value, and its standard deviation over runs."""
        means = self._of_runs(method, metric)
        return np.array([x.mean() for x in means]), np.array([x.std(ddof=min(1, len(x) - 1)) for x in means])

    def interval(self, method: str, metric: str = "nmse") -> Interval:
        """The same mean at each value, and the ends of its 95% confidence interval, by Student's t over the runs.

        The users of a run share its layout and its noise, so each run counts once. One run gives NaN for the ends.
        """
        mean, low, high = _intervals(self._of_runs(method, metric))
        return Interval(mean, np.maximum(low, 0), high)

    def difference(self, method: str, reference: str, metric: str = "nmse", db: bool = False) -> Interval:
        """The same for ``method`` minus ``reference`` in each run, or with ``db`` for their ratio in decibels.

        Both saw the same signals, so the luck of a run cancels. A difference can thus be certain where the two
        curves' own intervals overlap.
        """
        own, other = (self._of_runs(name, metric) for name in (method, reference))
        with np.errstate(divide="ignore", invalid="ignore"):
            return _intervals([10 * np.log10(a / b) if db else a - b for a, b in zip(own, other, strict=True)])

    def table(self, metric: str = "nmse", *, intervals: bool = False, reference: str | None = None) -> str:
        """The means as aligned text, with their ``intervals`` or not; or the `difference` from a ``reference``."""
        columns = [[self.setting, *map(str, self.values)]]
        for method in self.methods:
            if reference is None:
                columns.append([method, *_cells(self.interval(method, metric), intervals)])
            elif method != reference:
                columns.append([method, *_cells(self.difference(method, reference, metric), True, "+")])
        return aligned(list(zip(*columns, strict=True)))

    def write_csv(self, path: str | PathLike[str], metric: str = "nmse", reference: str | None = None) -> None:
        """A row for each value: each method's mean, then its standard deviation over runs, then its `interval`.

        With a ``reference``, each other method's `difference` from it follows.
        """
        columns = [(method, self.curve(method, metric)[0]) for method in self.methods]
        columns += [(f"{method} std", self.curve(method, metric)[1]) for method in self.methods]
        for method in self.methods:
            columns += zip((f"{method} low", f"{method} high"), self.interval(method, metric)[1:], strict=True)
        for method in self.methods:
            if reference is not None and method != reference:
                names = (f"{method} minus {reference}{end}" for end in ("", " low", " high"))
                columns += zip(names, self.difference(method, reference, metric), strict=True)
        rows = [[self.setting, *(name for name, _ in columns)]]
        for value, *row in zip(self.values, *(column for _, column in columns), strict=True):
            rows.append([value, *("" if np.isnan(x) else f"{x:.6g}" for x in row)])
        write_rows(path, rows)

    def _of_runs(self, method: str, metric: str) -> list[np.ndarray]:
        """At each value, the mean over the users in each run; one NaN where the metric was not measured."""
        scores = [self.per_user(one_of("method", method, self.methods), value, metric) for value in self.values]
        return [x.mean(-1) if x.size else np.full(1, np.nan) for x in scores]

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything as JSON."""
        write_bytes(Path(path), json.dumps(stamp("results") | asdict(self), default=repr).encode())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Results":
        """Read what `save` wrote."""
        try:
            stored = json.loads(Path(path).read_text(encoding="utf-8-sig"))
        except ValueError as error:
            raise ValueError(f"{path} is not JSON in UTF-8 ({error}); it needs what Results.save wrote.") from None
        check_stamp("results", stored, str(path))
        for name, kind in FIELDS.items():
            if not isinstance(stored.get(name), kind):
                raise ValueError(f"{path} has {reprlib.repr(stored.get(name))} for {name}; it needs a {kind.__name__}.")
        for index, record in enumerate(stored["records"]):
            if not _is_record(record, of_link="link" in stored["settings"]):
                raise ValueError(
                    f"{path} has {reprlib.repr(record)} for record {index}; it needs a whole number run, a value, a "
                    "method, and lists of numbers for nmse and any rate."
                )
        return cls(*(stored[name] for name in FIELDS))


def _is_record(record: Any, of_link: bool) -> bool:
    needed = {"run", "value", "method"} if of_link else {"run", "value", "method", "nmse"}
    if not isinstance(record, dict) or not needed <= set(record):
        return False
    scores = [record.get(name, []) for name in (*LABELS, "spectrum", "transmissions", "lost")]
    return isinstance(record["run"], int) and all(
        isinstance(score, list) and all(isinstance(x, int | float) for x in score) for score in scores
    )


def _intervals(samples: list[np.ndarray]) -> Interval:
    """The mean of each of the ``samples``, with its confidence interval."""
    mean = np.array([x.mean() for x in samples])
    half = [stdtrit(len(x) - 1, 1 - TAIL) * np.sqrt(x.var(ddof=1) / len(x)) if len(x) > 1 else np.nan for x in samples]
    return Interval(mean, mean - half, mean + half)


def _cells(interval: Interval, with_width: bool, sign: str = "") -> list[str]:
    """Each mean as text, with the half-width of its interval if that is wanted and known."""
    return [
        f"{_short(mean, sign)} ± {_short(half)}" if with_width and np.isfinite(half) else _short(mean, sign)
        for mean, half in zip(interval.mean, interval.high - interval.mean, strict=True)
    ]


def _short(x: float, sign: str = "") -> str:
    """A mean as a table shows it: with four decimals, or two digits if it is very small or large."""
    if np.isnan(x):
        return "-"
    return f"{x:{sign}.4f}" if 1e-3 <= abs(x) < 100 else f"{x:{sign}.2g}"
