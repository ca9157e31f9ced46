"""Estimation from a stream of blocks."""

from typing import Any

import torch
from torch import Tensor, nn

from .core.arguments import check_type
from .core.notices import SURPRISE, notify
from .core.versions import check_stamp, stamp
from .covariance.gevd import GEVDCovariance
from .covariance.shared.findings import examine
from .filters.base import memory_of, posterior_of
from .filters.improved import ImprovedMMSEFilter
from .model.blocks import Blocks
from .model.covariances import Covariances
from .model.estimate import Estimate
from .model.statistics import Statistics
from .model.stream import Past, kept


class OnlineEstimator(nn.Module):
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

    _past = Past()  # Estimators that were saved whole by the first release have none of their own.

    def __init__(
        self, covariance: nn.Module | None = None, filter: nn.Module | None = None, forgetting: float = 1.0
    ) -> None:
        super().__init__()
        self.covariance = GEVDCovariance() if covariance is None else covariance
        self.filter = ImprovedMMSEFilter() if filter is None else filter
        if not getattr(self.covariance, "takes_statistics", False):
            raise ValueError(
                f"covariance is {type(self.covariance).__name__}, which needs every block at once; a stream "
                "needs GEVDCovariance, LearnedCovariance or SubtractionCovariance."
            )
        if not 0 < forgetting <= 1:
            raise ValueError(f"forgetting is {forgetting}; it needs a number above 0 and at most 1.")
        self.forgetting = float(forgetting)
        # It is no buffer, because casting the module would make it real, and DDP would overwrite it.
        self.statistics: Statistics | None = None

    def update(self, blocks: Blocks) -> None:
        """Add ``blocks``, oldest first. If they are refused, the state is unchanged."""
        self._advance(blocks)

    def covariances(self) -> Covariances:
        """The estimate from the blocks so far."""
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
        check_type("blocks", blocks, Blocks)
        device = blocks.pilot.device
        age = torch.arange(len(blocks) - 1, -1, -1, dtype=torch.float64, device=device)
        statistics = new = self._past.statistics(blocks, None if self.forgetting == 1 else self.forgetting**age)
        if self.statistics is not None:
            statistics = self.statistics.to(device) * self.forgetting ** len(blocks) + statistics
        # The fit sees only statistics, so what takes the blocks themselves is looked for here.
        if len(blocks) > 2 * SURPRISE:
            for name, message in examine(new, blocks).warnings.items():
                if name.startswith("wrong") or name == "fixed_pilots":
                    notify(name, message)
        self.statistics = statistics.map(lambda _, x: kept(x))
        self._past = self._past.after(blocks, memory_of(self.filter))
        return statistics

    def get_extra_state(self) -> dict[str, Any]:
        statistics = None if self.statistics is None else self.statistics.state_dict()
        return stamp("online") | {
            "forgetting": self.forgetting,
            "statistics": statistics,
            "past": self._past.state_dict(),
        }

    def set_extra_state(self, state: Any) -> None:
        check_stamp("online", state)
        self.statistics = None if state["statistics"] is None else Statistics.from_state_dict(state["statistics"])
        self.forgetting = state["forgetting"]
        self._past = Past.from_state_dict(state["past"]) if "past" in state else Past()
