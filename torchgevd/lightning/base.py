"""What every evaluation does around its measurement: collect the records of all processes, and log them."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import distributed

from .._stored import Stored
from .board import log_to_tensorboard
from .checks import check_trainer, warn_of_other_package
from .data import EvaluationData, Trial
from .mailbox import Mailbox
from .results import Results


class BaseEvaluation(Stored, LightningModule):
    """Turns the trials of an `EvaluationData` into `Results`. A subclass writes `measure`.

    Args:
        methods: the names of the curves.
    """

    _results: Results

    def __init__(self, methods: Sequence[str]) -> None:
        super().__init__()
        self.results, self._mailbox = Results("", [], list(methods)), Mailbox()
        warn_of_other_package(stacklevel=4)

    def measure(self, trial: Trial) -> dict[str, dict[str, list[float]]]:
        """For each method, each metric of `Results` as a list over the users."""
        raise NotImplementedError

    @property
    def results(self) -> Results:
        """What the last ``Trainer.test`` measured."""
        self._results = self._mailbox.receive() or self._results
        return self._results

    @results.setter
    def results(self, results: Results) -> None:
        self._results = results

    def _methods(self) -> list[str]:
        return self.results.methods

    def setup(self, stage: str) -> None:
        check_trainer(self.trainer)

    def on_test_start(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        self._mailbox.receive()  # Unread results of an earlier test would replace those of this one.
        if not isinstance(data, EvaluationData):
            raise ValueError("Evaluation got no data module; it needs Trainer.test(..., datamodule=EvaluationData()).")
        self.results = Results(data.setting, data.values, self._methods(), settings=data.describe())

    def test_step(self, trial: Trial | None, index: int) -> dict[str, Any]:
        if trial is None:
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
        if not results.values:
            return
        for metric, method in product(results.metrics[:1], results.methods):
            value = torch.tensor(results.curve(method, metric)[0][-1], dtype=torch.float64, device=self.device)
            self.log(f"final_{metric}/{method}", value, sync_dist=True, reduce_fx="max")
        if self.trainer.is_global_zero:
            self._mailbox.send(results)
            log_to_tensorboard(self.loggers, results)
