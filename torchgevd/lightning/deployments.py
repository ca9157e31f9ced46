"""Comparing receivers on whole networks with ``Trainer.test``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import nn
from torch.utils.data import Dataset

from .. import network
from ..core.arguments import one_of
from ..core.arrays import Array
from ..estimator import ChannelEstimator
from ..filters.improved import ImprovedMMSEFilter
from ..filters.least_squares import LeastSquaresFilter
from ..filters.mmse import MMSEFilter
from ..network import Deployment
from ..simulation.settings import seeded
from .base import BaseEvaluation, Scores
from .data import TEST, TRAIN, EvaluationData, Trials
from .results import Results
from .trials import NetworkTrial, Trial

BLOCKS = 100  # A drop has this many blocks to fit on, and as many to measure on, unless told otherwise.


@dataclass
class Receiver:
    """The estimator and the combiners that all stations of a network use. Its results are named ``"combiner, name"``.

    Attributes:
        estimator: a `ChannelEstimator`, a filter for known statistics, or a function that makes one from the array.
        combiners, bound: as for `network.scores`.
        settings: changes of the deployment for this receiver alone, such as ``schedule`` or ``tracked``.

    Example:
        >>> from torchgevd.lightning import Receiver
        >>> Receiver(tg.ChannelEstimator(), ["S-MMSE"], {"schedule": "random"}).combiners
        ['S-MMSE']
    """

    estimator: nn.Module | Callable[[Array | None], nn.Module] = field(default_factory=ImprovedMMSEFilter)
    combiners: Sequence[str] = network.CELLULAR
    settings: Mapping[str, Any] = field(default_factory=dict)
    bound: str | None = None


class NetworkData(EvaluationData):
    """``runs`` independent drops of a network, for each value of one setting.

    The arguments are those of `EvaluationData`, for a `Deployment` or a function that makes one. Both numbers of
    blocks default to 100. A run has the same drop and the same fading at every value, where the value allows that.

    Example:
        >>> from torchgevd.lightning import NetworkData
        >>> NetworkData(sweep={"reuse": [1, 2]}, settings={"cells": 4, "antennas": 4}).source(0, 2).uplink.pilots
        20
    """

    def __init__(
        self,
        deployment: Deployment | Callable[..., Deployment] = Deployment.cellular,
        sweep: Mapping[str, Sequence[Any]] | None = None,
        *,
        blocks: int = BLOCKS,
        test_blocks: int = BLOCKS,
        **rest: Any,
    ) -> None:
        super().__init__(deployment, sweep, blocks=blocks, test_blocks=test_blocks, **rest)  # type: ignore[arg-type]

    def _dataset(self) -> Dataset[Trial | None]:
        return _Drops(self)


class _Drops(Trials):
    """Each run's drop at each value, one after the other."""

    def _trial(self, run: int, step: int) -> NetworkTrial:
        data, value = self.data, self.data.values[step]
        deployment = data.source(run, value)
        if not isinstance(deployment, Deployment):
            raise ValueError(f"NetworkData got a {type(deployment).__name__}; it needs a Deployment.")
        return NetworkTrial(run, value, deployment, value if data.growing else data.blocks, data.test_blocks, data.seed)


class NetworkEvaluation(BaseEvaluation[NetworkTrial, Results]):
    """Measures named receivers on the drops of a `NetworkData`, as `Evaluation` does estimators.

    Each record of its `results` has every user's ``nmse``, uplink ``rate`` and ``downlink`` rate.

    Example:
        >>> from torchgevd.lightning import NetworkData, NetworkEvaluation, Receiver
        >>> model = NetworkEvaluation({"known": Receiver(combiners=["S-MMSE", "MR"])})
        >>> _ = trainer.test(model, NetworkData(cells, runs=1), verbose=False)
        >>> model.results.per_user("MR, known", 100, "downlink").shape
        (1, 8)
    """

    data_type = NetworkData

    def __init__(self, receivers: Mapping[str, Receiver]) -> None:
        methods = {
            f"{one_of('combiner', combiner, network.COMBINERS)}, {name}": receiver.estimator
            for name, receiver in receivers.items()
            for combiner in receiver.combiners
        }
        if not methods:
            raise ValueError("receivers is empty; it needs at least one, by name, with a combiner.")
        super().__init__(methods)
        self.receivers = dict(receivers)

    def measure(self, trial: NetworkTrial) -> dict[str, Scores]:
        drop = trial.deployment
        scores = {}
        for name, receiver in self.receivers.items():
            made = receiver.estimator
            estimator = made if isinstance(made, nn.Module) else made(drop.array).to(self.device)
            changed, learns = drop.replace(**receiver.settings), isinstance(estimator, ChannelEstimator)
            filter = estimator.filter if learns else estimator
            needs_data = not isinstance(filter, ImprovedMMSEFilter | MMSEFilter | LeastSquaresFilter)
            test = changed.sample(trial.test_blocks, seeded(trial.seed, trial.run, TEST), data=needs_data)
            train = changed.sample(trial.blocks, seeded(trial.seed, trial.run, TRAIN)) if learns else None
            found = network.scores(changed, test, receiver.combiners, estimator, train, bound=receiver.bound)
            for combiner, (up, down, nmse) in found.items():
                scores[f"{combiner}, {name}"] = {"nmse": nmse.tolist(), "rate": up.tolist(), "downlink": down.tolist()}
        return scores
