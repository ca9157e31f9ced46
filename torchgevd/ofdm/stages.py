"""How the wideband estimator and stream choose and call their stages: neighbour search, fit and filter."""

from collections.abc import Callable
from typing import Any

from torch import nn

from ..core.arguments import check_type
from ..core.arrays import AntennaLayout
from .covariance import LikelihoodCovariance
from .filter import MMSEFilter
from .grid import Grid
from .posterior import Posterior

Search = Callable[[Grid], Any]


def chosen_modules(
    array: AntennaLayout | None, covariance: nn.Module | None, filter: nn.Module | None, fast: bool
) -> tuple[nn.Module, nn.Module]:
    """The given covariance module and filter, or the defaults."""
    if array is not None and covariance is not None:
        raise ValueError("array and covariance are both given; it needs one. Give the array to that module.")
    covariance = LikelihoodCovariance(array, fast=fast) if covariance is None else covariance
    return covariance, MMSEFilter(fast=fast) if filter is None else filter


def with_found_neighbors(grid: Grid, search: Search | None) -> Grid:
    """``grid`` with the pilots that the ``search`` finds, unless it has its neighbours already."""
    check_type("grid", grid, Grid)
    if search is None or grid.neighbors is not None:
        return grid
    if not callable(search):
        raise ValueError(f"neighbors is {search!r}; it needs a search, such as torchgevd.nr.NeighborSearch().")
    found = search(grid)
    return grid.with_neighbors(getattr(found, "pilots", found))


def solver_of(filter: nn.Module, caller: str = "solve") -> Callable[[Grid, Any], Posterior]:
    if not hasattr(filter, "solve"):
        raise ValueError(
            f"filter is a {type(filter).__name__}, which keeps no posterior; {caller} needs an MMSEFilter."
        )
    return filter.solve  # type: ignore[return-value]
