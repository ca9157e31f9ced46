"""Estimation from a stream of blocks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ._stored import upgraded
from .checks.findings import examine
from .core.arguments import check_type
from .core.estimators import StreamEstimator
from .core.notices import SURPRISE, emit
from .core.protocol import memory_of, takes_statistics
from .core.versions import check_stamp, stamp
from .covariance.gevd import GEVDCovariance
from .filters.improved import ImprovedMMSEFilter
from .model.blocks import Blocks
from .model.covariances import Covariances
from .model.estimate import Estimate
from .model.statistics import Statistics
from .model.stream import Past, kept


class OnlineEstimator(StreamEstimator[Blocks, Covariances, Estimate]):
    """Keeps `Statistics` of all blocks so far, with the weight ``forgetting ** age`` on each.

    Its memory does not grow, and the result does not depend on how the stream is cut into chunks.
    ``estimator(blocks)`` adds the blocks and returns their channels ``(..., T, K, N)``; gradients reach those
    blocks and not the earlier ones. A `TrackingFilter` is also given the last pilots before each chunk.
    ``state_dict`` holds all of that, and the forgetting factor. Blocks that are refused leave it unchanged.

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
    _unit = "blocks"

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

    def forward(self, blocks: Blocks) -> Tensor:
        return super().forward(blocks)

    def posterior(self, blocks: Blocks) -> Estimate:
        """Add ``blocks``, and return their channels ``(..., T, K, N)`` with their error."""
        return super().posterior(blocks)

    def update(self, blocks: Blocks) -> None:
        """Only add ``blocks``, oldest first. No fit is run."""
        super().update(blocks)

    def reset(self) -> None:
        """Forget everything, as for a new set of users."""
        self.statistics, self._past = None, Past()

    def _update(self, blocks: Blocks) -> None:
        self._advance(blocks)

    def _learn_and_filter(self, blocks: Blocks, filter: Callable[..., Any]) -> Any:
        before = self._past
        return before.filtered(filter, blocks, self.covariance(self._advance(blocks)))

    def _current(self) -> Covariances | None:
        return None if self.statistics is None else self.covariance(self.statistics)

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
