"""Estimation from a stream of blocks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ._stored import upgraded
from .checks.findings import examine
from .core.arguments import check_type
from .core.notices import SURPRISE, emit
from .core.protocol import StreamEstimator, memory_of, posterior_of, takes_statistics
from .core.versions import check_stamp, stamp
from .covariance.gevd import GEVDCovariance
from .filters.improved import ImprovedMMSEFilter
from .model.blocks import Blocks
from .model.covariances import Covariances
from .model.estimate import Estimate
from .model.statistics import Statistics
from .model.stream import Past, kept


class OnlineEstimator(StreamEstimator):
    """Keeps `Statistics` of all blocks so far, with the weight ``forgetting ** age`` on each.

    Its memory does not grow, and the result does not depend on how the stream is cut into chunks.
    ``estimator(blocks)`` adds the blocks and returns their channels ``(..., T, K, N)``; gradients reach those
    blocks and not the earlier ones. A `TrackingFilter` is also given the last pilots before each chunk.
    ``state_dict`` holds all of that, and the forgetting factor.

    Args:
        covariance: an estimator that takes `Statistics`. Default: the rank-free `GEVDCovariance`.
        filter: default: `ImprovedMMSEFilter`.
        forgetting: above 0 and at most 1. About ``2 / (1 - forgetting)`` blocks count.

    Example:
        >>> online = tg.OnlineEstimator(forgetting=0.995)
        >>> online.update(train.blocks)
        >>> online(test.blocks[:50]).shape
        torch.Size([50, 4, 16])
    """

    signal_type = Blocks

    def __init__(
        self, covariance: nn.Module | None = None, filter: nn.Module | None = None, forgetting: float = 1.0
    ) -> None:
        covariance = GEVDCovariance() if covariance is None else covariance
        super().__init__(covariance, ImprovedMMSEFilter() if filter is None else filter, forgetting)
        if not takes_statistics(covariance):
            raise ValueError(
                f"covariance is {type(self.covariance).__name__}, which needs every block at once; a stream "
                "needs GEVDCovariance, LearnedCovariance or SubtractionCovariance."
            )
        # As a buffer, the statistics would turn real when the module is cast, and DDP would overwrite them.
        self.statistics: Statistics | None = None
        self._past = Past()

    def update(self, blocks: Blocks) -> None:
        """Add ``blocks``, oldest first. If they are refused, the state is unchanged."""
        self._advance(blocks)

    def reset(self) -> None:
        """Forget everything, as for a new set of users."""
        self.statistics, self._past = None, Past()

    @property
    def covariances(self) -> Any:
        """The `Covariances` of the blocks so far, fitted at each access. ``covariances()`` gives the same."""
        return _NoCovariances(self._fit) if self.statistics is None else _CurrentCovariances(self)

    def _fit(self) -> Covariances:
        if self.statistics is None:
            raise ValueError("No blocks have arrived; covariances() needs a call of update() first.")
        return self.covariance(self.statistics)

    def forward(self, blocks: Blocks) -> Tensor:
        return self._past.filtered(self.filter, blocks, self.covariance(self._advance(blocks)))

    def posterior(self, blocks: Blocks) -> Estimate:
        """Add ``blocks``, and return their channels with their error."""
        posterior = posterior_of(self.filter)
        return self._past.filtered(posterior, blocks, self.covariance(self._advance(blocks)))

    def _advance(self, blocks: Blocks) -> Statistics:
        """Add ``blocks`` to the state, and return the new statistics with the gradient history of those blocks."""
        check_type("blocks", blocks, Blocks)
        device = blocks.pilot.device
        age = torch.arange(len(blocks) - 1, -1, -1, dtype=torch.float64, device=device)
        statistics = new = self._past.statistics(blocks, None if self.forgetting == 1 else self.forgetting**age)
        if self.statistics is not None:
            statistics = self.statistics.to(device) * self.forgetting ** len(blocks) + statistics
        # The fit sees only statistics, so the faults that show only in the blocks are tested for here.
        # A shorter chunk has too little evidence to fail those tests.
        if len(blocks) > 2 * SURPRISE:
            for name, warning in examine(new, blocks).warnings.items():
                if name.startswith("wrong") or name == "fixed_pilots":
                    emit(warning)
        self.statistics = statistics.map(lambda _, x: kept(x))
        self._past = self._past.after(blocks, memory_of(self.filter))
        return statistics

    def _state(self) -> dict[str, Any]:
        statistics = None if self.statistics is None else self.statistics.state_dict()
        return stamp("online") | {
            "statistics": statistics,
            "past": self._past.state_dict(),
        }

    def _load(self, state: Any) -> None:
        check_stamp("online", state)
        state = upgraded("online", state)
        self.statistics = None if state["statistics"] is None else Statistics.from_state_dict(state["statistics"])
        self._past = Past.from_state_dict(state["past"])


class _CurrentCovariances(Covariances):
    """A stream's covariances, which also act as the method that returns them: a later call gives the later fit."""

    __slots__ = ("_fit", "_online", "_statistics")  # Slots stay out of ``vars``, which holds a value's fields.

    def __init__(self, online: OnlineEstimator) -> None:
        self._online, self._statistics, self._fit = online, online.statistics, online._fit()
        vars(self).update(vars(self._fit))

    def __call__(self) -> Covariances:
        return self._fit if self._online.statistics is self._statistics else self._online._fit()

    # Copies, saved files and the results of ``to`` and ``detach`` are plain `Covariances`, without the estimator.
    def __reduce_ex__(self, protocol: Any) -> Any:
        return Covariances, (self.channel, self.background), vars(self)

    @classmethod
    def _unflatten(cls, children: Any, context: Any) -> Any:
        return Covariances._unflatten(children, context)


class _NoCovariances:
    """Stands for the covariances of a stream that has had no blocks. It is false, and a call tries the fit."""

    def __init__(self, fit: Callable[[], Covariances]) -> None:
        self._fit = fit

    def __bool__(self) -> bool:
        return False

    def __call__(self) -> Covariances:
        return self._fit()
