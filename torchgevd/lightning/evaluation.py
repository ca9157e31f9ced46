"""Comparing estimators with ``Trainer.test``."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from .. import ofdm
from ..core.arrays import Array
from ..core.estimators import BatchEstimator
from ..core.protocol import CovarianceModule, FilterModule, needs_covariances, takes_statistics
from ..estimator import ChannelEstimator
from ..filters.base import Filter
from ..model.statistics import Statistics
from ..network import Deployment
from ..simulation import Replay, Scenario, WidebandScenario
from .base import BaseEvaluation, Scores
from .references import ClosedForm, KnownStatistics
from .results import Results
from .scoring import scorer_for
from .trials import LinkTrial, NetworkTrial, Source, StationTrial


class Evaluation(BaseEvaluation[StationTrial, Results]):
    """Measures named estimators on the trials of an `EvaluationData`.

    After ``Trainer.test``, every process has the same `results`, and the call returns each method's NMSE at
    the last value. With a ``TensorBoardLogger``, the curves are logged. Estimators that share a covariance
    module share its fit.

    Args:
        estimators: by name: a `ChannelEstimator` or its wideband twin, a `KnownStatistics`, a `ClosedForm`,
            any module ``(train, test) -> estimate``, or a function that makes one of these from each trial's array.
            A filter or a covariance module alone is joined to the default of the other stage.
        combiner: if given, narrowband estimators also get rates and bit error rates, unless they are modules of your
            own. The bits are detected behind the combiner. With an `MMSECombiner`, a filter that detects the right
            constellation supplies them itself.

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
        super().__init__(estimators)
        if not estimators:
            raise ValueError("estimators is empty; it needs at least one, by name.")
        self.estimators = dict(estimators)
        self.combiner = combiner
        self._forget()

    def _methods(self) -> list[str]:
        return list(self.estimators)

    def _forget(self) -> None:
        """Drop what the trials of one run share: its test sample, reference scores and training signals."""
        self._scorer: Any = None
        self._references: dict[str, Scores] = {}
        self._train: Any = None
        self._statistics: Statistics | None = None

    def on_test_epoch_end(self) -> None:
        self._forget()
        super().on_test_epoch_end()

    def measure(self, trial: StationTrial) -> dict[str, Scores]:
        if isinstance(trial, LinkTrial):
            raise ValueError("Evaluation got a link; its block errors need LinkEvaluation.")
        if isinstance(trial, NetworkTrial) or isinstance(trial.source, Deployment):
            raise ValueError("Evaluation got a Deployment; a whole network needs NetworkEvaluation and NetworkData.")
        modules = {
            name: x if isinstance(x, nn.Module) else x(trial.source.array).to(self.device)
            for name, x in self.estimators.items()
        }
        modules = {name: _completed(x, trial.new_train) for name, x in modules.items()}
        estimators = {name: x for name, x in modules.items() if not isinstance(x, KnownStatistics | ClosedForm)}
        self._take(trial, estimators)
        fits: dict[nn.Module, Any] = {}
        return {
            name: self._estimate(module, fits) if name in estimators else self._reference(name, module, trial.source)
            for name, module in modules.items()
        }

    def _take(self, trial: StationTrial, estimators: dict[str, nn.Module]) -> None:
        """Keep what the estimators need of the training signals, which is often just their statistics."""
        for name, module in estimators.items():
            if isinstance(module, BatchEstimator) and not isinstance(trial.new_train, module.signal_type):
                raise ValueError(
                    f"{name} estimates from {module.signal_type.__name__}, and the scenario gives "
                    f"{type(trial.new_train).__name__}. A narrowband scenario needs ChannelEstimator, and a wideband "
                    "scenario needs ofdm.ChannelEstimator."
                )
        if trial.new_test is not None:
            self._forget()
            self._scorer = scorer_for(trial.new_test, trial.source, self.combiner)
        from_statistics = [_fits_statistics(module) for module in estimators.values()]
        added: Any = trial.new_train
        if any(from_statistics):
            new = Statistics.from_blocks(added)
            self._statistics = new if self._statistics is None else self._statistics + new
        if not all(from_statistics):
            self._train = added if self._train is None else added.cat([self._train, added])

    def _estimate(self, module: nn.Module, fits: dict[nn.Module, Any]) -> Scores:
        """The scores of an estimator. ``fits`` holds this trial's result of each covariance module so far."""
        scorer = self._scorer
        if not isinstance(module, BatchEstimator) or not scorer.uses_fit:
            return scorer.of_channels(module(self._train, scorer.signals))
        if not needs_covariances(module.filter) and self.combiner is None:
            return scorer.of_channels(module.filter(scorer.signals, None))
        if module.covariance not in fits:
            fits[module.covariance] = module.covariance(self._statistics if _fits_statistics(module) else self._train)
        return scorer.of_filter(module.filter, fits[module.covariance])

    def _reference(self, name: str, module: Any, source: Source) -> Scores:
        """The scores of a reference curve, which do not change as the training signals grow."""
        if name in self._references:
            return self._references[name]
        if isinstance(module, ClosedForm) and isinstance(source, Scenario):
            source = source.replace(schedule=module.schedule) if module.schedule else source
            self._references[name] = {"nmse": source.nmse(module.filter).tolist()}
        elif isinstance(module, KnownStatistics) and isinstance(source, Scenario | Replay | WidebandScenario):
            if isinstance(source, WidebandScenario) and isinstance(module.filter, Filter):
                raise ValueError(f"{name} has a narrowband filter; a wideband scenario needs ofdm.MMSEFilter().")
            self._references[name] = self._scorer.of_filter(module.filter, source.covariances)
        else:
            raise ValueError(f"{name} needs true statistics, which this {type(source).__name__} does not give it.")
        return self._references[name]


def _completed(module: nn.Module, signals: Any) -> nn.Module:
    """``module``, or if it is only one stage, an estimator for such ``signals`` around it."""
    estimator = ofdm.ChannelEstimator if isinstance(signals, ofdm.Grid) else ChannelEstimator
    if isinstance(module, FilterModule):
        return estimator(filter=module)
    return estimator(covariance=module) if isinstance(module, CovarianceModule) else module


def _fits_statistics(module: nn.Module) -> bool:
    return isinstance(module, BatchEstimator) and takes_statistics(module.covariance)
