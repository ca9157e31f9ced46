"""A wideband covariance module and a filter, joined: for slots at hand, or for a stream of them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..core.arguments import check_type
from ..core.arrays import AntennaLayout
from ..core.protocol import BatchEstimator, StreamEstimator, posterior_of
from .covariance import LikelihoodCovariance
from .covariances import Covariances
from .estimate import Estimate
from .filter import MMSEFilter
from .grid import Grid
from .posterior import Posterior

Search = Callable[[Grid], Any]


def _modules(
    array: AntennaLayout | None, covariance: nn.Module | None, filter: nn.Module | None, fast: bool
) -> tuple[nn.Module, nn.Module]:
    """The given covariance module and filter, or the defaults."""
    if array is not None and covariance is not None:
        raise ValueError("array and covariance are both given; it needs one. Give the array to that module.")
    covariance = LikelihoodCovariance(array, fast=fast) if covariance is None else covariance
    return covariance, MMSEFilter(fast=fast) if filter is None else filter


def _with_neighbors(grid: Grid, search: Search | None) -> Grid:
    """``grid`` with the pilots that the ``search`` finds, unless it has its neighbours already."""
    check_type("grid", grid, Grid)
    if search is None or grid.neighbors is not None:
        return grid
    found = search(grid)
    return grid.with_neighbors(getattr(found, "pilots", found))


def _fit_is_filter(estimator: Any, grid: Grid) -> bool:
    """Whether the fit's last round is the estimate. Filtering a lone slot with its own fit would count it twice."""
    covariance, filter = estimator.covariance, estimator.filter
    usual = type(covariance) is LikelihoodCovariance and type(filter) is MMSEFilter
    return usual and len(grid) == 1 and covariance.fast == filter.fast


def _solver_of(filter: nn.Module) -> Callable[[Grid, Any], Posterior]:
    if not hasattr(filter, "solve"):
        raise ValueError(f"filter is a {type(filter).__name__}, which keeps no posterior; solve needs an MMSEFilter.")
    return filter.solve  # type: ignore[return-value]


class ChannelEstimator(BatchEstimator[Grid, Estimate]):
    """Learns from the pilots of some slots, and estimates the channels of others or the same.

    ``estimator(train, test)`` and ``estimator(grid)`` return ``(..., T, K, N, S, F)``. `posterior` adds the error
    variance and the interference.

    Args:
        array: the antennas' layout, if it is known. It saves most of the slots.
        covariance: a module ``(Grid) -> Covariances``, in place of ``LikelihoodCovariance(array)``.
        filter: in place of `MMSEFilter`.
        fast: give up some accuracy beside other cells, and cost no more than least squares does in Sionna.
        neighbors: a search ``grid -> pilots (..., T, J, S, F)`` for the users of other cells, such as
            `torchgevd.nr.NeighborSearch`. What it finds becomes the grid's ``neighbors``.

    Example:
        >>> estimate = tg.ofdm.ChannelEstimator(wideband.array)(slots.grid)
        >>> baseline = tg.ofdm.LeastSquaresFilter()(slots.grid)
        >>> bool(tg.ofdm.nmse(estimate, slots.channel).mean() < tg.ofdm.nmse(baseline, slots.channel).mean() / 4)
        True
    """

    signal_type = Grid

    def __init__(
        self,
        array: AntennaLayout | None = None,
        *,
        covariance: nn.Module | None = None,
        filter: nn.Module | None = None,
        fast: bool = False,
        neighbors: Search | None = None,
    ) -> None:
        super().__init__(*_modules(array, covariance, filter, fast))
        self.neighbors = neighbors

    def forward(self, train: Grid, test: Grid | None = None) -> Tensor:
        train, test = self._grids(train, test)
        if test is None and _fit_is_filter(self, train):
            return self._solve(train, None).channel()
        return super().forward(train, test)

    def posterior(self, train: Grid, test: Grid | None = None) -> Estimate:
        """The same channels, with their error variance and the interference."""
        train, test = self._grids(train, test)
        if test is None and _fit_is_filter(self, train):
            return self._solve(train, None).estimate()
        return super().posterior(train, test)

    def solve(self, train: Grid, test: Grid | None = None) -> Posterior:
        """The `Posterior`, which gives the channels at any time and frequency, and takes soft data symbols."""
        return self._solve(*self._grids(train, test))

    def _grids(self, train: Grid, test: Grid | None) -> tuple[Grid, Grid | None]:
        search = getattr(self, "neighbors", None)  # Estimators that an earlier release saved whole have none.
        return _with_neighbors(train, search), None if test is None or test is train else _with_neighbors(test, search)

    def _solve(self, train: Grid, test: Grid | None) -> Posterior:
        if test is None and _fit_is_filter(self, train):
            return self.covariance.solve_slot(train)[0]  # type: ignore[operator]
        return _solver_of(self.filter)(train if test is None else test, self.covariance(train))


class OnlineEstimator(StreamEstimator):
    """Carries what it has learnt from slot to slot, in constant memory.

    Each call learns from its slots, and then estimates their channels ``(..., T, K, N, S, F)``. Gradients stop at
    the earlier calls. ``state_dict`` holds all that was learnt, and ``forgetting``.

    Args:
        array: as for `ChannelEstimator`.
        forgetting: what was learnt counts this much less with each slot, so it lasts ``1 / (1 - forgetting)``.
        covariance: a module ``(Grid, earlier Covariances or None, forgetting) -> Covariances``.
        filter, fast, neighbors: as for `ChannelEstimator`.

    Attributes:
        covariances: what it has learnt, or ``None`` before the first slot. ``covariances()`` gives the same.

    Example:
        >>> online = tg.ofdm.OnlineEstimator(wideband.array, forgetting=0.95)
        >>> [online(slots.grid[t]).shape[0] for t in range(2)]
        [1, 1]
    """

    signal_type = Grid

    def __init__(
        self,
        array: AntennaLayout | None = None,
        forgetting: float = 1.0,
        *,
        covariance: nn.Module | None = None,
        filter: nn.Module | None = None,
        fast: bool = False,
        neighbors: Search | None = None,
    ) -> None:
        super().__init__(*_modules(array, covariance, filter, fast), forgetting)
        self.neighbors = neighbors
        self.covariances: Covariances | None = None

    def update(self, grid: Grid) -> Covariances:
        """Learn from ``grid``, and return all that is now known."""
        return self._learn(self._searched(grid))

    def forward(self, grid: Grid) -> Tensor:
        grid = self._searched(grid)
        return self._solve(grid).channel() if _fit_is_filter(self, grid) else self.filter(grid, self._learn(grid))

    def posterior(self, grid: Grid) -> Estimate:
        """A call that also gives the error variance and the interference."""
        grid = self._searched(grid)
        if _fit_is_filter(self, grid):
            return self._solve(grid).estimate()
        return posterior_of(self.filter)(grid, self._learn(grid))

    def solve(self, grid: Grid) -> Posterior:
        """A call that gives the `Posterior`."""
        return self._solve(self._searched(grid))

    def _searched(self, grid: Grid) -> Grid:
        return _with_neighbors(grid, getattr(self, "neighbors", None))

    def _learn(self, grid: Grid) -> Covariances:
        fit = self.covariance(grid, self.covariances, self.forgetting)
        self.covariances = fit.detach()
        return fit

    def _solve(self, grid: Grid) -> Posterior:
        if not _fit_is_filter(self, grid):
            return _solver_of(self.filter)(grid, self._learn(grid))
        posterior, fit = self.covariance.solve_slot(grid, self.covariances, self.forgetting)  # type: ignore[operator]
        self.covariances = fit.detach()
        return posterior

    def reset(self) -> None:
        """Forget everything, as for a new set of users."""
        self.covariances = None

    def _state(self) -> dict[str, Any]:
        return {} if self.covariances is None else self.covariances.state_dict()

    def _load(self, state: Any) -> None:
        self.covariances = Covariances.from_state_dict(state) if set(state) - {"forgetting"} else None
