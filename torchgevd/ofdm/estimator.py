"""A wideband covariance module and a filter, joined: for slots at hand, or for a stream of them."""

from typing import Any

from torch import Tensor, nn

from ..core.arrays import AntennaLayout
from ..core.protocol import BatchEstimator, StreamEstimator, posterior_of
from .covariance import LikelihoodCovariance
from .covariances import Covariances
from .estimate import Estimate
from .filter import MMSEFilter
from .grid import Grid


def _modules(
    array: AntennaLayout | None, covariance: nn.Module | None, filter: nn.Module | None
) -> tuple[nn.Module, nn.Module]:
    """The given covariance module and filter, or the defaults."""
    if array is not None and covariance is not None:
        raise ValueError("array and covariance are both given; it needs one. Give the array to that module.")
    return LikelihoodCovariance(array) if covariance is None else covariance, MMSEFilter() if filter is None else filter


class ChannelEstimator(BatchEstimator[Grid, Estimate]):
    """Learns from the pilots of some slots, and estimates the channels of others or the same.

    ``estimator(train, test)`` and ``estimator(grid)`` return ``(..., T, K, N, S, F)``. `posterior` adds the error
    variance and the interference.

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

    signal_type = Grid

    def __init__(
        self,
        array: AntennaLayout | None = None,
        *,
        covariance: nn.Module | None = None,
        filter: nn.Module | None = None,
    ) -> None:
        super().__init__(*_modules(array, covariance, filter))


class OnlineEstimator(StreamEstimator):
    """Carries what it has learnt from slot to slot, in constant memory.

    Each call learns from its slots, and then estimates their channels ``(..., T, K, N, S, F)``. Gradients stop at
    the earlier calls. ``state_dict`` holds all that was learnt, and ``forgetting``.

    Args:
        array: as for `ChannelEstimator`.
        forgetting: what was learnt counts this much less with each slot, so it lasts ``1 / (1 - forgetting)``.
        covariance: a module ``(Grid, earlier Covariances or None, forgetting) -> Covariances``.
        filter: in place of `MMSEFilter`.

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
    ) -> None:
        super().__init__(*_modules(array, covariance, filter), forgetting)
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
        return posterior_of(self.filter)(grid, self.update(grid))

    def reset(self) -> None:
        """Forget everything, as for a new set of users."""
        self.covariances = None

    def _state(self) -> dict[str, Any]:
        return {} if self.covariances is None else self.covariances.state_dict()

    def _load(self, state: Any) -> None:
        self.covariances = Covariances.from_state_dict(state) if set(state) - {"forgetting"} else None
