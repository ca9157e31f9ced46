"""Comparing estimators with ``Trainer.test``."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, distributed, nn
from torch.utils.tensorboard import SummaryWriter

from .. import ofdm
from ..analysis.metrics import bit_error_rate, nmse
from ..analysis.rates import MMSECombiner, equalized, spectral_efficiency
from ..core.arrays import Array
from ..core.constellations import DISCRETE
from ..core.protocol import needs_covariances
from ..estimator import ChannelEstimator
from ..filters.base import Filter
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.sample import Sample
from ..model.statistics import Statistics
from ..simulation import Deployment, Replay, Scenario, WidebandScenario
from .board import log_results
from .checks import check_trainer, warn_of_other_package
from .data import EvaluationData, Source, Trial
from .results import Results


class KnownStatistics(nn.Module):
    """A reference curve: ``filter`` on the test blocks, with the scenario's true covariances.

    For a `Replay` those are the sample covariances of its channels.

    Example:
        >>> from torchgevd.lightning import Evaluation, KnownStatistics
        >>> model = Evaluation({"floor": KnownStatistics(tg.ImprovedMMSEFilter())})
    """

    def __init__(self, filter: nn.Module) -> None:
        super().__init__()
        self.filter = filter


class ClosedForm(nn.Module):
    """A reference curve with no sampling noise: `Scenario.nmse` of ``filter``, under ``schedule`` if one is given.

    Example:
        >>> from torchgevd.lightning import ClosedForm, Evaluation
        >>> model = Evaluation({"MMSE, fixed pilots": ClosedForm("mmse", "fixed")})
    """

    def __init__(self, filter: str = "mmse", schedule: str | None = None) -> None:
        super().__init__()
        self.filter, self.schedule = filter, schedule


class Evaluation(LightningModule):
    """Measures named estimators on the trials of an `EvaluationData`.

    After ``Trainer.test``, every process has the same `results`, and the call returns each method's NMSE at
    the last value. With a ``TensorBoardLogger``, the curves are logged. Estimators that share a covariance
    module share its fit.

    Args:
        estimators: by name: a `ChannelEstimator` or its wideband twin, a `KnownStatistics`, a `ClosedForm`,
            any module ``(train, test) -> estimate``, or a function that makes one of these from each trial's array.
        combiner: if given, rates and bit error rates are measured too, for all narrowband estimators but modules
            of your own. The bits are those behind the combiner, or with an `MMSECombiner` those that a filter detects,
            if it knows their constellation.

    Example:
        >>> from torchgevd.lightning import Evaluation, EvaluationData
        >>> model = Evaluation({"default": tg.ChannelEstimator()})
        >>> _ = trainer.test(model, EvaluationData(scenario, blocks=50, test_blocks=50, runs=1), verbose=False)
        >>> model.results.per_user("default", 50).shape
        (1, 4)
    """

    def __init__(
        self,
        estimators: Mapping[str, nn.Module | Callable[[Array | None], nn.Module]],
        combiner: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if not estimators:
            raise ValueError("estimators is empty; it needs at least one, by name.")
        self.estimators = dict(estimators)
        self.combiner = combiner
        # A list, since the names may hold dots.
        self.held = nn.ModuleList([x for x in estimators.values() if isinstance(x, nn.Module)])
        self.results = Results("", [], list(estimators))
        self._forget()
        warn_of_other_package()
        # Under ddp_spawn and ddp_notebook the tests run on copies of this module, which send their results by a file.
        self._home, self._mailbox = os.getpid(), Path(tempfile.mkdtemp(prefix="torchgevd-")) / "results.json"
        weakref.finalize(self, _remove, self._mailbox.parent, self._home)

    @property
    def results(self) -> Results:
        """What the last ``Trainer.test`` measured."""
        if os.getpid() == self._home and self._mailbox.exists():
            self._results = Results.load(self._mailbox)
            self._mailbox.unlink()
        return self._results

    @results.setter
    def results(self, results: Results) -> None:
        self._results = results

    def setup(self, stage: str) -> None:
        check_trainer(self.trainer)

    def _forget(self) -> None:
        self._test: Any = None
        self._constellation = ""
        self._scored: Any = slice(None)
        self._known: dict[str, dict[str, Any]] = {}
        self._blocks: Any = None
        self._statistics: Statistics | None = None

    def on_test_start(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if os.getpid() == self._home:
            self._mailbox.unlink(missing_ok=True)
        if not isinstance(data, EvaluationData):
            raise ValueError("Evaluation got no data module; it needs Trainer.test(..., datamodule=EvaluationData()).")
        self.results = Results(data.setting, data.values, list(self.estimators), settings=data.describe())

    def test_step(self, trial: Trial | None, index: int) -> dict[str, Any]:
        if trial is None:
            return {"records": []}
        if isinstance(trial.source, Deployment):
            raise ValueError("Evaluation got a Deployment; a whole network needs NetworkEvaluation and NetworkData.")
        modules = {
            name: x if isinstance(x, nn.Module) else x(trial.source.array).to(self.device)
            for name, x in self.estimators.items()
        }
        self._take(trial, [x for x in modules.values() if not isinstance(x, KnownStatistics | ClosedForm)])
        fits: dict[nn.Module, Covariances] = {}
        records = [
            {"run": trial.run, "value": trial.value, "method": name} | self._measure(name, module, trial.source, fits)
            for name, module in modules.items()
        ]
        self.results.records += records
        return {"records": records}

    def _take(self, trial: Trial, modules: list[nn.Module]) -> None:
        """Keep what the estimators need of the training blocks: often just their statistics."""
        if trial.test is not None:
            self._forget()
            self._test = trial.test
            self._constellation = (
                "" if isinstance(trial.source, WidebandScenario) else trial.source.uplink.constellation
            )
            self._scored = trial.source.audible.to(self.device) if isinstance(trial.source, Replay) else slice(None)
        summed = [_takes_statistics(module) for module in modules]
        if any(summed):
            new = Statistics.from_blocks(trial.train)
            self._statistics = new if self._statistics is None else self._statistics + new
        if not all(summed):
            self._blocks = trial.train if self._blocks is None else trial.train.cat([self._blocks, trial.train])

    def _reference(self, name: str, module: KnownStatistics | ClosedForm, source: Source) -> dict[str, Any]:
        if isinstance(source, WidebandScenario) or (isinstance(source, Replay) and isinstance(module, ClosedForm)):
            raise ValueError(f"{name} needs true statistics, which only a narrowband Scenario has.")
        if isinstance(module, ClosedForm):
            assert isinstance(source, Scenario)
            source = source.replace(schedule=module.schedule) if module.schedule else source
            return {"nmse": source.nmse(module.filter).tolist()}
        assert self._test is not None
        known = source.covariances
        return self._scores(self._filtered(module.filter, self._test.blocks, known), self._test, known)

    def _measure(
        self, name: str, module: nn.Module, source: Source, fits: dict[nn.Module, Covariances]
    ) -> dict[str, Any]:
        if isinstance(module, KnownStatistics | ClosedForm):
            if name not in self._known:
                self._known[name] = self._reference(name, module, source)
            return self._known[name]
        test = self._test
        assert test is not None
        if isinstance(test, ofdm.Sample):
            if isinstance(module, ChannelEstimator):
                raise ValueError(f"{name} is a narrowband estimator; a wideband scenario needs ofdm.ChannelEstimator.")
            return {"nmse": ofdm.nmse(module(self._blocks, test.grid), test.channel).tolist()}
        if not isinstance(module, ChannelEstimator):
            return self._scores(module(self._blocks, test.blocks), test, None)
        if not needs_covariances(module.filter) and self.combiner is None:
            return self._scores(module.filter(test.blocks, None), test, None)
        if module.covariance not in fits:
            fits[module.covariance] = module.covariance(self._statistics if _takes_statistics(module) else self._blocks)
        fit = fits[module.covariance]
        return self._scores(self._filtered(module.filter, test.blocks, fit), test, fit)

    def _filtered(self, filter: nn.Module, blocks: Blocks, covariances: Covariances) -> Tensor | Estimate:
        """The channels, with their error if the combiner will use it."""
        if isinstance(self.combiner, MMSECombiner) and isinstance(filter, Filter) and blocks.data is not None:
            estimate = filter.posterior(blocks, covariances)
            # Decisions for another constellation than the one that was sent say little of its bits.
            knows = getattr(filter, "constellation", "auto") in ("auto", self._constellation)
            return estimate if knows else estimate._with(symbols=None)
        return filter(blocks, covariances)

    def _scores(self, estimate: Tensor | Estimate, test: Sample, covariances: Covariances | None) -> dict[str, Any]:
        channel = estimate.channel if isinstance(estimate, Estimate) else estimate
        scores = {"nmse": nmse(channel[..., self._scored, :], test.channel[..., self._scored, :])}
        if covariances is not None and covariances.spectrum is not None:
            scores["spectrum"] = covariances.spectrum.mean(0).flip(0)
        if covariances is not None and self.combiner is not None and test.blocks.data is not None:
            combiner = self.combiner(test.blocks, covariances, estimate)
            scores["rate"] = spectral_efficiency(combiner, test)[self._scored]
            if self._constellation in DISCRETE and test.symbols is not None:
                symbols = getattr(estimate, "symbols", None)
                symbols = equalized(combiner, test.blocks, estimate) if symbols is None else symbols
                scores["ber"] = bit_error_rate(symbols, test.symbols, self._constellation)[self._scored]
        return {name: value.tolist() for name, value in scores.items()}

    def on_test_epoch_end(self) -> None:
        self._forget()
        if self.trainer.world_size > 1:
            parts: list[Any] = [None] * self.trainer.world_size
            with torch.inference_mode(False):
                distributed.all_gather_object(parts, self.results.records)
            self.results.records = sorted((record for part in parts for record in part), key=lambda r: r["run"])
        if not self.results.runs:
            # With fast_dev_run or limit_test_batches, a run may stop before the end of the sweep.
            self.results.values = [x for x in self.results.values if any(r["value"] == x for r in self.results.records)]
        if not self.results.values:
            return
        if os.getpid() != self._home and self.trainer.is_global_zero and self._mailbox.parent.exists():
            self.results.save(self._mailbox)
        for method in self.results.methods:
            value = torch.tensor(self.results.curve(method)[0][-1], dtype=torch.float64, device=self.device)
            self.log(f"final_nmse/{method}", value, sync_dist=True, reduce_fx="max")
        for logger in self.loggers:
            # This also takes the TensorBoardLogger of the unified lightning package, which is another class.
            if self.trainer.is_global_zero and isinstance(writer := getattr(logger, "experiment", None), SummaryWriter):
                log_results(writer, self.results)
                vars(logger)["log_metrics"] = partial(_without_epoch, logger)


def _without_epoch(logger: Any, metrics: dict[str, float], step: int | None = None) -> None:
    """Stands in for one call of ``log_metrics``. Lightning adds an epoch, which means nothing in a test."""
    del logger.log_metrics
    logger.log_metrics({name: value for name, value in metrics.items() if name != "epoch"}, step)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def _takes_statistics(module: nn.Module) -> bool:
    return isinstance(module, ChannelEstimator) and getattr(module.covariance, "takes_statistics", False)
