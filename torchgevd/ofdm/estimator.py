"""A wideband covariance module and a filter, joined: for slots at hand, or for a stream of them."""

from typing import Any

from torch import Tensor, nn

from ..core.arguments import check_type
from ..core.arrays import AntennaLayout
from .covariance import LikelihoodCovariance, checked_forgetting
from .covariances import Covariances
from .estimate import Estimate
from .filter import MMSEFilter
from .grid import Grid
from .least_squares import LeastSquaresFilter


class ChannelEstimator(nn.Module):
    """Learns from the pilots of some slots, and estimates the channels of others or the same.

    ``estimator(train, test)`` and ``estimator(grid)`` return ``(..., T, K, N, S, F)``.

    Args:
        array: the antennas' layout, if it is known. It saves most of the slots.
        covariance: a module ``(Grid) -> Covariances``, in place of ``LikelihoodCovariance(array)``.
        filter: in place of `MMSEFilter`.

    Example:
        >>> estimate = tg.ofdm.ChannelEstimator(wideband.array)(slots.grid)
        >>> baseline = tg.ofdm.LeastSquaresFilter()(slots.grid)
        >>> bool(tg.ofdm.nmse(estimate, slots.channel).mean() < tg.ofdm.nmse(baseline, slots.channel).mean() / 4)
        True
    """

    def __init__(
        self,
        array: AntennaLayout | None = None,
        *,
        covariance: nn.Module | None = None,
        filter: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if array is not None and covariance is not None:
            raise ValueError("array and covariance are both given; it needs one. Give the array to that module.")
        self.covariance = LikelihoodCovariance(array) if covariance is None else covariance
        self.filter = MMSEFilter() if filter is None else filter
        check_type("covariance", self.covariance, nn.Module)
        check_type("filter", self.filter, nn.Module)

    def forward(self, train: Grid, test: Grid | None = None) -> Tensor:
        covariances = None if isinstance(self.filter, LeastSquaresFilter) else self.covariance(train)
        return self.filter(train if test is None else test, covariances)

    def posterior(self, train: Grid, test: Grid | None = None) -> Estimate:
        """The same channels, with their error variance and the interference."""
        posterior: Any = getattr(self.filter, "posterior", None)
        if posterior is None:
            raise ValueError(f"filter is {self.filter}, which states no error; posterior needs one like MMSEFilter.")
        return posterior(train if test is None else test, self.covariance(train))


class OnlineEstimator(nn.Module):
    """Carries what it has learnt from slot to slot, in constant memory.

    Each call learns from its slots, and then estimates their channels ``(..., T, K, N, S, F)``. Gradients stop at
    the earlier calls. ``state_dict`` holds all that was learnt.

    Args:
        array: as for `ChannelEstimator`.
        forgetting: what was learnt counts this much less with each slot, so it lasts ``1 / (1 - forgetting)``.

    Attributes:
        covariances: what it has learnt, or ``None`` before the first slot.

    Example:
        >>> online = tg.ofdm.OnlineEstimator(wideband.array, forgetting=0.95)
        >>> [online(slots.grid[t]).shape[0] for t in range(2)]
        [1, 1]
    """

    def __init__(self, array: AntennaLayout | None = None, forgetting: float = 1.0) -> None:
        super().__init__()
        self.covariance, self.filter = LikelihoodCovariance(array), MMSEFilter()
        self.forgetting = checked_forgetting(forgetting)
        self.covariances: Covariances | None = None

    def update(self, grid: Grid) -> Covariances:
        """Learn from ``grid``, and return all that is now known."""
        fit = self.covariance(grid, self.covariances, self.forgetting)
        self.covariances = fit.detach()
        return fit

    def forward(self, grid: Grid) -> Tensor:
        return self.filter(grid, self.update(grid))

    def posterior(self, grid: Grid) -> Estimate:
        """A call that also gives the error variance and the interference."""
        return self.filter.posterior(grid, self.update(grid))

    def reset(self) -> None:
        """Forget everything, as for a new set of users."""
        self.covariances = None

    def get_extra_state(self) -> dict[str, Any]:
        return {} if self.covariances is None else self.covariances.state_dict()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.covariances = Covariances.from_state_dict(state) if state else None
