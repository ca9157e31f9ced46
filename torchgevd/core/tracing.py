"""How a module behaves under ``torch.compile`` and ``torch.export``: as part of the graph, or as one opaque step."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, Generic, TypeVar

import torch
from torch import nn

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])
ENTRIES = ("forward", "posterior", "update", "covariances", "solve", "predict")  # A module works through these.


class Module(nn.Module):
    """The base of the package's modules. Unless one is ``traceable``, a compiled model runs it as it is, in one step.

    Most modules choose their sizes and their number of rounds from the signals. A compiler would cut them into
    hundreds of small graphs, and compile those again for new signals.

    Attributes:
        traceable: whether ``forward`` can become part of one graph.
    """

    traceable = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("torchgevd."):  # The methods that users write are left to the compiler.
            for name in ENTRIES:
                if callable(method := vars(cls).get(name)):
                    setattr(cls, name, _entry(method))


def opaque(function: Function) -> Function:
    """Makes a compiled model run ``function`` as it is, in one step, and ``torch.export`` refuse it."""
    hidden = torch._disable_dynamo(function)

    @wraps(function)
    def step(*arguments: Any, **options: Any) -> Any:
        # Loading the compiler takes seconds, and nothing can be compiling before it is loaded.
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **options)
        if torch.compiler.is_exporting():
            raise ValueError(
                f"{function.__qualname__} takes steps that depend on the signals, and cannot be exported. "
                "GEVDCovariance, SubtractionCovariance, MMSEFilter and LeastSquaresFilter can."
            )
        return hidden(*arguments, **options)

    return step  # type: ignore[return-value]


def _entry(method: Callable[..., Any]) -> Callable[..., Any]:
    as_one_step, is_forward = opaque(method), method.__name__ == "forward"

    @wraps(method)
    def entry(self: Module, *arguments: Any, **options: Any) -> Any:
        return (method if is_forward and self.traceable else as_one_step)(self, *arguments, **options)

    return entry


class cached_property(Generic[Result]):
    """``functools.cached_property`` without the lock that it has before Python 3.12, which cannot be compiled."""

    def __init__(self, function: Callable[[Any], Result]) -> None:
        self.function, self.name, self.__doc__ = function, function.__name__, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        setattr(instance, self.name, value := self.function(instance))
        return value


def is_traceable(module: nn.Module) -> bool:
    """Whether ``module`` can become part of one graph. A module that does not say is left to the compiler."""
    return getattr(module, "traceable", True)
