"""What every evaluation does around its measurement: collect the records of all processes, and log them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, ClassVar, Generic, TypeVar

import torch
from pytorch_lightning import LightningModule
from torch import distributed, nn

from .._stored import Stored
from .board import log_to_tensorboard
from .checks import check_trainer, warn_of_other_package
from .data import EvaluationData
from .mailbox import Mailbox
from .results import Results
from .trials import Trial

Scores = dict[str, list[float]]  # Each metric of `Results` as a list over the users.
TrialKind = TypeVar("TrialKind", bound=Trial)
ResultsKind = TypeVar("ResultsKind", bound=Results)


class BaseEvaluation(Stored, LightningModule, Generic[TrialKind, ResultsKind]):
    """Turns the trials of a data module into `Results`, for `Evaluation`, `NetworkEvaluation` and `LinkEvaluation`.

    A subclass names its data module and its kind of results, and writes `measure`.

    Args:
        methods: what is compared, by the name of its curve. Modules among them follow the trainer to its device.
    """

    data_type: ClassVar[type[EvaluationData]] = EvaluationData
    results_type: ClassVar[type[Results]] = Results

    def __init__(self, methods: Mapping[str, Any]) -> None:
        super().__init__()
        self._results, self._mailbox = self.results_type("", [], list(methods)), Mailbox()
        # A ModuleDict would refuse names with dots.
        self.held = nn.ModuleList([x for x in methods.values() if isinstance(x, nn.Module)])
        warn_of_other_package(stacklevel=4)

    def measure(self, trial: TrialKind) -> dict[str, Scores]:
        """The scores of each method."""
        raise NotImplementedError

    @property
    def results(self) -> ResultsKind:
        """What the last ``Trainer.test`` measured."""
        results = self._mailbox.receive() or self._results
        if not isinstance(results, self.results_type):  # The mailbox delivers plain `Results`.
            results = self.results_type(*(getattr(results, field.name) for field in fields(results)))
        self._results = results
        return results  # type: ignore[return-value]

    @results.setter
    def results(self, results: ResultsKind) -> None:
        self._results = results

    def _methods(self) -> list[str]:
        return self.results.methods

    def setup(self, stage: str) -> None:
        check_trainer(self.trainer)

    def on_test_start(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        self._mailbox.receive()  # Unread results of an earlier test would replace those of this one.
        if not isinstance(data, self.data_type):
            needed = self.data_type.__name__
            raise ValueError(
                f"{type(self).__name__} got no {needed}; it needs Trainer.test(..., datamodule={needed}(...))."
            )
        self._results = self.results_type(data.setting, data.values, self._methods(), settings=data.describe())

    def test_step(self, trial: TrialKind | None, index: int) -> dict[str, Any]:
        if trial is None:  # There are more processes than runs, and this one has none.
            return {"records": []}
        place = {"run": trial.run, "value": trial.value}
        records = [place | {"method": method} | scores for method, scores in self.measure(trial).items()]
        self.results.records += records
        return {"records": records}

    def on_test_epoch_end(self) -> None:
        results = self.results
        if self.trainer.world_size > 1:
            parts: list[Any] = [None] * self.trainer.world_size
            with torch.inference_mode(False):
                distributed.all_gather_object(parts, results.records)
            results.records = sorted((record for part in parts for record in part), key=lambda r: r["run"])
        if not results.runs:
            # With fast_dev_run or limit_test_batches, a run may stop before the end of the sweep.
            results.values = [x for x in results.values if any(r["value"] == x for r in results.records)]
        if not results.values or not results.metrics:
            return
        metric = results.metrics[0]  # The NMSE, or a link's block error rate.
        for method in results.methods:
            value = torch.tensor(results.curve(method, metric)[0][-1], dtype=torch.float64, device=self.device)
            self.log(f"final_{metric}/{method}", value, sync_dist=True, reduce_fx="max")
        if self.trainer.is_global_zero:
            self._mailbox.send(results)
            log_to_tensorboard(self.loggers, results)
