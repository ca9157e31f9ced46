"""What an evaluation measured."""

import json
import reprlib
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..core.versions import check_stamp, stamp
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
        runs = self.runs
        chosen = [r for r in self.records if (r["method"], r["value"]) == (method, value) and r["run"] in runs]
        return np.array([record[metric] for record in sorted(chosen, key=lambda r: r["run"]) if metric in record])

    def curve(self, method: str, metric: str = "nmse") -> tuple[np.ndarray, np.ndarray]:
        """The mean over users and runs at each value, and its standard deviation over runs."""
        means = [self.per_user(method, value, metric) for value in self.values]
        means = [x.mean(-1) if x.size else np.full(1, np.nan) for x in means]
        return np.array([x.mean() for x in means]), np.array([x.std(ddof=min(1, len(x) - 1)) for x in means])

    def table(self, metric: str = "nmse") -> str:
        """The means as aligned text."""
        columns = [[self.setting, *map(str, self.values)]]
        columns += [[method, *map(_short, self.curve(method, metric)[0])] for method in self.methods]
        return aligned(list(zip(*columns, strict=True)))

    def write_csv(self, path: str | PathLike[str], metric: str = "nmse") -> None:
        """A row for each value: the mean of each method, then its standard deviation over runs."""
        means, spreads = zip(*(self.curve(method, metric) for method in self.methods), strict=True)
        rows = [[self.setting, *self.methods, *(f"{method} std" for method in self.methods)]]
        for value, *row in zip(self.values, *means, *spreads, strict=True):
            rows.append([value, *("" if np.isnan(x) else f"{x:.6g}" for x in row)])
        write_rows(path, rows)

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything as JSON."""
        Path(path).write_text(json.dumps(stamp("results") | asdict(self), default=repr), encoding="utf-8")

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


def _short(x: float) -> str:
    """A mean as a table shows it: with four decimals, or two digits if it is very small or large."""
    if np.isnan(x):
        return "-"
    return f"{x:.4f}" if 1e-3 <= x < 100 else f"{x:.2g}"
