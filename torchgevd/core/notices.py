"""Warnings about the data, and the words that locate a problem in a batch of stations."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

import torch
from torch import Tensor

from ..linalg.checks import any_or_assert, has_values

LISTED = 8  # A message names this many stations, and counts the rest.
SURPRISE = 16.0  # A test of the data fails when its p-value is below exp(-SURPRISE).

_silenced: ContextVar[tuple[str, ...]] = ContextVar("silenced", default=())


class EstimationWarning(UserWarning):
    """The data could not determine part of a result, or something was regularised without being asked.

    Its text is ``"name: message"``, so ``warnings.filterwarnings`` can select it by its name.

    Attributes:
        name: the kind of problem, such as ``"dead_antennas"``.
        message: what was found, and what to do about it.

    Example:
        >>> import warnings
        >>> scenario = tg.Scenario.paper(antennas=8, users=2, activity=[1, 0])
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fit = tg.GEVDCovariance()(scenario.sample(50, generator).blocks)
        >>> caught[0].message.name
        'silent_users'
    """

    name = ""
    _users: Tensor | None = None
    _stations: Tensor | None = None

    @property
    def message(self) -> str:
        return str(self).removeprefix(f"{self.name}: ")

    @property
    def users(self) -> list[int]:
        """The users that it is about, at any station. The list is empty if it is not about particular users."""
        return [] if self._users is None else _indices(self._users)

    @property
    def stations(self) -> list[tuple[int, ...]]:
        """The stations that it is about, as indices into the batch. The list is empty if there is no batch."""
        mask = self._stations if self._users is None else self._users.any(-1)
        return [] if mask is None or not mask.ndim else [tuple(index) for index in mask.nonzero().tolist()]

    def _reworded(self, message: str) -> Self:
        """The same warning with another message."""
        warning = copy.copy(self)
        warning.args = (f"{self.name}: {message}",)
        return warning


def notice(
    name: str, message: str, *, users: Tensor | None = None, stations: Tensor | None = None
) -> EstimationWarning:
    """A warning to pass to `emit` later. It is about the masks ``users`` ``(..., K)`` or ``stations`` ``(...)``."""
    warning = EstimationWarning(f"{name}: {message}")
    warning.name, warning._users, warning._stations = name, users, stations
    return warning


def emit(warning: EstimationWarning) -> None:
    """Issue ``warning``. All of them come from this one line, so Python's default filter shows each text once."""
    if not warning.name.startswith(_silenced.get()):
        warnings.warn(warning, stacklevel=1)


@contextmanager
def silenced(*names: str) -> Iterator[None]:
    """Within this context, this thread issues no warning whose name starts with one of ``names``."""
    if torch.compiler.is_compiling():  # A graph issues no warnings, and cannot hold a context variable.
        yield
        return
    token = _silenced.set(_silenced.get() + names)
    try:
        yield
    finally:
        _silenced.reset(token)


def notify(name: str, message: str, *, users: Tensor | None = None, stations: Tensor | None = None) -> None:
    """Issue the `notice` with these arguments."""
    emit(notice(name, message, users=users, stations=stations))


def _indices(mask: Tensor) -> list[int]:
    return mask.reshape(-1, mask.shape[-1]).any(0).nonzero().flatten().tolist()


def at_stations(mask: Tensor) -> str:
    """Words such as `` at station [3]`` for the places where ``mask`` ``(...)`` is set; none without a batch."""
    if not mask.ndim:
        return ""
    found = mask.nonzero().tolist()
    rest = f" and {len(found) - LISTED} more" if len(found) > LISTED else ""
    stations = "stations" if len(found) > 1 else "station"
    return f" at {stations} {', '.join(map(str, found[:LISTED]))}{rest}"


def flagged(mask: Tensor) -> str:
    """Words such as ``[2, 5] at station [3]`` for the users or antennas set in ``mask`` ``(..., K)``, or none."""
    if not has_values(mask) or not mask.any():
        return ""
    return f"{_indices(mask)}{at_stations(mask.any(-1))}"


def refuse_stations(mask: Tensor, message: str) -> None:
    """Raise ``ValueError(message)`` if any of ``mask`` ``(...)`` is set, with those stations for ``{at}``."""
    if any_or_assert(mask, message):
        raise ValueError(message.replace("{at}", at_stations(mask)))
