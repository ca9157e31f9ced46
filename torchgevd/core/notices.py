"""Warnings about the data, and the words that locate a problem in a batch of stations."""

import warnings

from torch import Tensor

LISTED = 8  # A message names this many stations, and counts the rest.
SURPRISE = 16.0  # A test of the data fails when chance has a probability below exp(-SURPRISE).


class EstimationWarning(UserWarning):
    """The data could not determine part of a result, or something was regularised without being asked.

    Each message starts with a name, such as ``dead_antennas``, by which it can be filtered.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.filterwarnings("ignore", "silent_users", tg.EstimationWarning)
        ...     scenario = tg.Scenario.paper(antennas=8, users=2, activity=[1, 0])
        ...     fit = tg.GEVDCovariance()(scenario.sample(50, generator).blocks)
    """


def notify(name: str, message: str) -> None:
    """Warn by name. All messages come from this one line, so Python's default filter shows each of them once."""
    warnings.warn(f"{name}: {message}", EstimationWarning, stacklevel=1)


def at_stations(mask: Tensor) -> str:
    """Words such as `` at station [3]`` for the places where ``mask`` ``(...)`` is set; none without a batch."""
    if not mask.ndim:
        return ""
    found = mask.nonzero().tolist()
    rest = f" and {len(found) - LISTED} more" * (len(found) > LISTED)
    return f" at station{'s' * (len(found) > 1)} {', '.join(map(str, found[:LISTED]))}{rest}"


def flagged(mask: Tensor) -> str:
    """Words such as ``[2, 5] at station [3]`` for the users or antennas set in ``mask`` ``(..., K)``, or none."""
    if mask.is_meta or not mask.any():
        return ""
    return f"{mask.reshape(-1, mask.shape[-1]).any(0).nonzero().flatten().tolist()}{at_stations(mask.any(-1))}"


def refuse_stations(mask: Tensor, message: str) -> None:
    """Raise ``ValueError(message)`` if any of ``mask`` ``(...)`` is set, with those stations for ``{at}``."""
    if not mask.is_meta and mask.any():
        raise ValueError(message.replace("{at}", at_stations(mask)))
