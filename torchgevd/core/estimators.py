"""The one estimator and the one stream. Each joins a covariance module to a filter.

Their calls are written here, once. The narrowband and the wideband subclasses choose the default modules, and fill in
the steps that depend on the kind of signals.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

from torch import Tensor, nn

from .._stored import Stored
from .arguments import check_type
from .protocol import checked_forgetting, needs_covariances, posterior_of
from .tracing import Module, is_traceable

Signals = TypeVar("Signals")
Fit = TypeVar("Fit")
Estimate = TypeVar("Estimate")


class _TwoStages(Stored, Module):
    """A covariance module and a filter for one kind of signals.

    Attributes:
        signal_type: `Blocks` or `ofdm.Grid`.
    """

    signal_type: ClassVar[type]

    def __init__(self, covariance: nn.Module, filter: nn.Module) -> None:
        super().__init__()
        check_type("covariance", covariance, nn.Module)
        check_type("filter", filter, nn.Module)
        self.covariance, self.filter = covariance, filter

    def _prepared(self, signals: Any) -> Any:
        """The signals as both modules are to see them."""
        return signals


class BatchEstimator(_TwoStages, Generic[Signals, Estimate]):
    """Fits the covariances on ``train``, and estimates the channels of ``test``, or of ``train`` again."""

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        """Whether the modules that a call runs can all become part of one graph."""
        return is_traceable(self.filter) and (is_traceable(self.covariance) or not needs_covariances(self.filter))

    def forward(self, train: Signals, test: Signals | None = None) -> Tensor:
        train, test = self._prepared_pair(train, test)
        covariances = self._fit(train, test) if needs_covariances(self.filter) else None
        return self.filter(train if test is None else test, covariances)

    def posterior(self, train: Signals, test: Signals | None = None) -> Estimate:
        """The same channels in an ``Estimate``, with their error."""
        train, test = self._prepared_pair(train, test)
        return posterior_of(self.filter)(train if test is None else test, self._fit(train, test))

    def _prepared_pair(self, train: Signals, test: Signals | None) -> tuple[Signals, Signals | None]:
        """Both, prepared. ``test`` is ``None`` if it is ``train`` again."""
        return self._prepared(train), None if test is None or test is train else self._prepared(test)

    def _fit(self, train: Signals, test: Signals | None) -> Any:
        """The covariances from ``train``, for the users of ``test``."""
        return self.covariance(train)


class StreamEstimator(_TwoStages, ABC, Generic[Signals, Fit, Estimate]):
    """Learns from each chunk of a stream, and then estimates its channels. Its memory does not grow.

    ``state_dict`` holds all that was learnt, and ``forgetting``.
    """

    _unit: ClassVar[str]  # What the stream is made of, for messages.

    def __init__(self, covariance: nn.Module, filter: nn.Module, forgetting: float) -> None:
        super().__init__(covariance, filter)
        self.forgetting = checked_forgetting(forgetting)

    def forward(self, signals: Signals, /) -> Tensor:
        return self._learn_and_filter(self._prepared(signals), self.filter)

    def posterior(self, signals: Signals, /) -> Estimate:
        """Learn from ``signals``, and return their channels in an ``Estimate``, with their error."""
        return self._learn_and_filter(self._prepared(signals), posterior_of(self.filter))

    def update(self, signals: Signals, /) -> None:
        """Only learn from ``signals``, oldest first."""
        self._update(self._prepared(signals))

    def covariances(self) -> Fit:
        """What has been learnt so far. A narrowband stream runs its fit at each call."""
        if (covariances := self._current()) is None:
            raise ValueError(f"No {self._unit} have arrived; covariances() needs a call of update() first.")
        return covariances

    @abstractmethod
    def reset(self) -> None:
        """Forget everything, as for a new set of users."""

    def get_extra_state(self) -> dict[str, Any]:
        return self._state() | {"forgetting": self.forgetting}

    def set_extra_state(self, state: Any) -> None:
        self._load(state)
        self.forgetting = state.get("forgetting", self.forgetting)  # A state that has none leaves it as it is.

    @abstractmethod
    def _update(self, signals: Signals) -> None:
        """Add ``signals`` to what has been learnt."""

    @abstractmethod
    def _learn_and_filter(self, signals: Signals, filter: Callable[..., Any]) -> Any:
        """Add ``signals``, and return ``filter(signals, covariances)``. Gradients stop at the earlier chunks."""

    @abstractmethod
    def _current(self) -> Fit | None:
        """The covariances of the signals so far, or ``None`` before the first."""

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """What has been learnt, as tensors and plain values."""

    @abstractmethod
    def _load(self, state: Any) -> None:
        """Restore what `get_extra_state` gave, or raise and change nothing."""
