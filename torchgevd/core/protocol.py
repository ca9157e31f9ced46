"""The protocol that narrowband and wideband estimators share.

    signals ──> covariance module ──> covariances ──> filter ──> channels, or an estimate with its error

The signals are `Blocks` or an `ofdm.Grid`. Both have a length ``T`` in time, along which they can be sliced and
joined with ``cat``. Streams, files and Lightning are written against the classes here, and so serve both kinds.
A plain ``nn.Module`` with the same ``forward`` can stand in for a covariance module or a filter: the functions at
the end of this file give it the defaults.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar

from torch import Tensor, nn

from .._stored import Stored
from .arguments import check_type
from .values import Value

Signals = TypeVar("Signals")
Posterior = TypeVar("Posterior")


class CovarianceModule(Stored, nn.Module):
    """A module ``signals -> covariances``.

    Attributes:
        takes_statistics: whether it also accepts the running sums of the signals, `Statistics`, in their place.
    """

    takes_statistics: ClassVar[bool] = False


class FilterModule(Stored, nn.Module):
    """A module ``(signals, covariances) -> channels``. If it can state its error, it has a method ``posterior``.

    That method takes the same arguments, and returns an estimate with ``channel`` and ``error_variance``.

    Attributes:
        needs_covariances: whether the channels depend on the covariances. If not, an estimator skips its fit.
    """

    needs_covariances: ClassVar[bool] = True


class CallableValue(Value):
    """A value that returns itself when called, so ``online.covariances`` may be written with or without ``()``."""

    def __call__(self) -> Self:
        return self


class _Joined(Stored, nn.Module):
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


class BatchEstimator(_Joined, Generic[Signals, Posterior]):
    """Fits the covariances on ``train``, and estimates the channels of ``test``, or of ``train`` again."""

    def forward(self, train: Signals, test: Signals | None = None) -> Tensor:
        covariances = self.covariance(train) if needs_covariances(self.filter) else None
        return self.filter(train if test is None else test, covariances)

    def posterior(self, train: Signals, test: Signals | None = None) -> Posterior:
        """The same channels with their error, that of the fit included."""
        return posterior_of(self.filter)(train if test is None else test, self.covariance(train))


class StreamEstimator(_Joined, ABC):
    """Learns from each chunk of a stream, and then estimates its channels. Its memory does not grow.

    A subclass has ``forward(signals)``, ``posterior(signals)``, which adds the error, and ``update(signals)``, which
    only learns. Its ``covariances`` can be read as an attribute or called, and are false until signals have arrived.
    ``state_dict`` holds all that was learnt, and ``forgetting``.
    """

    def __init__(self, covariance: nn.Module, filter: nn.Module, forgetting: float) -> None:
        super().__init__(covariance, filter)
        self.forgetting = checked_forgetting(forgetting)

    @abstractmethod
    def reset(self) -> None:
        """Forget everything, as for a new set of users."""

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """What has been learnt, as tensors and plain values."""

    @abstractmethod
    def _load(self, state: Any) -> None:
        """Restore what `get_extra_state` gave in this or an earlier release, or raise and change nothing."""

    def get_extra_state(self) -> dict[str, Any]:
        return self._state() | {"forgetting": self.forgetting}

    def set_extra_state(self, state: Any) -> None:
        self._load(state)
        self.forgetting = state.get("forgetting", self.forgetting)  # The first wideband format lacks it.


def checked_forgetting(forgetting: float) -> float:
    """``forgetting`` as a ``float``, after checking its range."""
    if not 0 < forgetting <= 1:
        raise ValueError(f"forgetting is {forgetting}; it needs a number above 0 and at most 1.")
    return float(forgetting)


def takes_statistics(covariance: nn.Module) -> bool:
    """Whether ``covariance`` accepts `Statistics`. A module that does not say is given the signals."""
    return getattr(covariance, "takes_statistics", False)


def needs_covariances(filter: nn.Module) -> bool:
    """Whether the channels of ``filter`` depend on a fit. A module that does not say is taken to need one."""
    return getattr(filter, "needs_covariances", True)


def memory_of(filter: nn.Module) -> int:
    """How many earlier blocks ``filter`` wants to see before each chunk of a stream."""
    return getattr(filter, "memory", 0)


def states_error(filter: nn.Module) -> bool:
    """Whether ``filter`` has a method ``posterior``."""
    return hasattr(filter, "posterior")


def posterior_of(filter: nn.Module) -> Callable[..., Any]:
    """The method ``posterior`` of ``filter``, or an error that says how to give it one."""
    if not states_error(filter):
        raise ValueError(
            f"filter is a {type(filter).__name__}, which states no error; it needs a method posterior, as "
            "MMSEFilter has."
        )
    return filter.posterior  # type: ignore[return-value]
