"""The protocol that narrowband and wideband estimators share.

    signals ──> covariance module ──> covariances ──> filter ──> channels, or an estimate with its error

The signals are `Blocks` or an `ofdm.Grid`. Both have a length ``T`` in time, along which they can be sliced and
joined with ``cat``. Streams, files and Lightning are written against this protocol, and so serve both kinds.
A plain ``nn.Module`` with the same ``forward`` can stand in for a covariance module or a filter: the functions at
the end of this file give it the defaults.
"""

from collections.abc import Callable
from typing import Any, ClassVar

from torch import nn

from .._stored import Stored
from .tracing import Module


class CovarianceModule(Stored, Module):
    """The base of a module ``signals -> covariances``. A wideband one subclasses it directly.

    A narrowband one subclasses `CovarianceEstimator`, which adds the checks of its input.

    Attributes:
        takes_statistics: whether it also accepts the running sums of the signals, `Statistics`, in their place.
        decodes_data: whether it needs every data sample of a block. Otherwise a stream or a long file, which keeps a
            bounded number of blocks for it, keeps only some.

    Example:
        >>> isinstance(tg.ofdm.LikelihoodCovariance(), tg.CovarianceModule)
        True
    """

    takes_statistics: ClassVar[bool] = False
    decodes_data: ClassVar[bool] = False


class FilterModule(Stored, Module):
    """The base of a module ``(signals, covariances) -> channels``. A wideband filter subclasses it directly.

    If it can state its error, it has a method ``posterior``, which takes the same arguments and returns an estimate
    with ``channel`` and ``error_variance``. A narrowband filter subclasses `Filter`.

    Attributes:
        needs_covariances: whether the channels depend on the covariances. If not, an estimator skips its fit.

    Example:
        >>> isinstance(tg.ofdm.MMSEFilter(), tg.FilterModule)
        True
    """

    needs_covariances: ClassVar[bool] = True


def checked_forgetting(forgetting: float) -> float:
    """``forgetting`` as a ``float``, after checking its range."""
    if not 0 < forgetting <= 1:
        raise ValueError(f"forgetting is {forgetting}; it needs a number above 0 and at most 1.")
    return float(forgetting)


def takes_statistics(covariance: nn.Module) -> bool:
    """Whether ``covariance`` accepts `Statistics`. A module that does not say is given the signals."""
    return getattr(covariance, "takes_statistics", False)


def decodes_data(covariance: nn.Module) -> bool:
    """Whether ``covariance`` needs every data sample. A module that does not say is given them all."""
    return getattr(covariance, "decodes_data", True)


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
