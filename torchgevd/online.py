"""Estimation from a stream of blocks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ._stored import upgraded
from .checks.changes import last_change
from .checks.findings import examine
from .core.arguments import check_type
from .core.estimators import StreamEstimator
from .core.notices import SURPRISE, emit
from .core.protocol import decodes_data, memory_of, takes_statistics
from .core.versions import check_stamp, stamp
from .covariance.auto import AutoCovariance
from .covariance.gevd import GEVDCovariance
from .covariance.recent import fit_since
from .filters.base import fitting_for
from .filters.tracking import TrackingFilter
from .linalg.first_order import is_tracked
from .model.blocks import Blocks
from .model.covariances import Covariances
from .model.estimate import Estimate
from .model.statistics import Statistics
from .model.stream import Past, kept, quiet_at_all_stations, quiet_statistics
from .model.window import Window, capacity

TESTED_EVERY = 32  # A stream looks for a change after this many blocks, which is about the fewest that show one.


class OnlineEstimator(StreamEstimator[Blocks, Covariances, Estimate]):
    """Learns from each chunk of a stream and then estimates its channels, in bounded memory.

    By default it keeps a window of its last 1,024 blocks, or 10 for each antenna if that is more, and older ones of
    users who seldom send. It looks for the last point at which any user's covariance changed, and fits the blocks since
    then. It fits again when a fifth of them are new, so most chunks cost only the filter.
    A module that takes `Statistics` is instead given those of all blocks, with the weight ``forgetting ** age`` on
    each, and is run for every chunk.

    ``estimator(blocks)`` adds the blocks and returns their channels ``(..., T, K, N)``; gradients reach those
    blocks and not the earlier ones. A `TrackingFilter` is also given the last pilots before each chunk.
    ``state_dict`` holds all of that, and the forgetting factor. Blocks that are refused leave it unchanged.

    Args:
        covariance: any covariance module. Default: `AutoCovariance`.
        filter: default: `TrackingFilter`.
        forgetting: above 0 and at most 1. At most about ``2 / (1 - forgetting)`` blocks count.

    Example:
        >>> online = tg.OnlineEstimator()
        >>> online.update(train.blocks)
        >>> online(test.blocks[:50]).shape
        torch.Size([50, 4, 16])
    """

    signal_type = Blocks
    _unit = "blocks"

    def __init__(
        self, covariance: nn.Module | None = None, filter: nn.Module | None = None, forgetting: float = 1.0
    ) -> None:
        covariance = AutoCovariance() if covariance is None else covariance
        super().__init__(covariance, TrackingFilter() if filter is None else filter, forgetting)
        # As a buffer, the statistics would turn real when the module is cast, and DDP would overwrite them.
        self.statistics: Statistics | None = None
        self._past = Past()
        self._window: Window | None = None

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
        self.statistics, self._past, self._window = None, Past(), None

    def _update(self, blocks: Blocks) -> None:
        self._keep(blocks, *self._with_chunk(blocks))

    def _learn_and_filter(self, blocks: Blocks, filter: Callable[..., Any]) -> Any:
        before, (statistics, window) = self._past, self._with_chunk(blocks)
        if window is None or self._sums_know_more(statistics, window):
            self._keep(blocks, statistics, window)
            return before.filtered(filter, blocks, self._fit_sums(statistics))
        window = self._refitted(window, len(blocks))
        self._keep(blocks, statistics, window)
        # The blocks before a change would only mislead a tracking filter.
        if start := int(window.start_of_fit().min()):
            before = before.last(len(window.blocks) - start - len(blocks))
        return before.filtered(filter, blocks, window.fit)

    def _current(self) -> Covariances | None:
        if self.statistics is None:
            return None
        if self._window is None or self._sums_know_more(self.statistics, self._window):
            return self._fit_sums(self.statistics)
        return self._fit_since(self._window.blocks, last_change(self._window.blocks))

    def _capacity(self, antennas: int) -> int:
        """The window's length. Equal weights on ``(1 + f)/(1 - f)`` blocks are as good as the weights ``f ** age``."""
        most, forgetting = capacity(antennas), self.forgetting
        return most if forgetting == 1 else min(most, round((1 + forgetting) / (1 - forgetting)))

    def _with_chunk(self, blocks: Blocks) -> tuple[Statistics, Window | None]:
        """The statistics and the window with ``blocks`` added, and with the gradient history of those."""
        check_type("blocks", blocks, Blocks)
        device, loud = blocks.pilot.device, self._past.loud(blocks)
        age = torch.arange(len(blocks) - 1, -1, -1, dtype=torch.float64, device=device)
        statistics = new = quiet_statistics(blocks, loud, None if self.forgetting == 1 else self.forgetting**age)
        if self.statistics is not None:
            statistics = self.statistics.to(device) * self.forgetting ** len(blocks) + statistics
        # A fit may not follow, or see only statistics, so the faults that show only in the blocks are tested for here.
        # A shorter chunk has too little evidence to fail those tests.
        if len(blocks) > 2 * SURPRISE:
            for name, warning in examine(new, blocks).warnings.items():
                if name.startswith("wrong") or name == "fixed_pilots":
                    emit(warning)
        if takes_statistics(self.covariance):
            return statistics, None
        window = Window.of(self._window, blocks if loud is None else blocks[quiet_at_all_stations(loud)])
        # A chunk that is longer than the window is fitted whole.
        return statistics, window.cut(max(len(blocks), self._capacity(blocks.antennas)), decodes_data(self.covariance))

    def _keep(self, blocks: Blocks, statistics: Statistics, window: Window | None) -> None:
        """Make those the state, now that ``blocks`` have gone by."""
        self.statistics = statistics.map(lambda _, x: kept(x))
        self._past = self._past.after(blocks, memory_of(self.filter))
        self._window = window and window.cut(self._capacity(blocks.antennas), decodes_data(self.covariance)).kept()

    def _sums_know_more(self, statistics: Statistics, window: Window) -> bool:
        """Whether the window lacks most of the blocks that it could hold, as after loading a state that had none."""
        if takes_statistics(self.covariance):
            return True
        count = statistics.block_count.max().clamp(max=self._capacity(window.blocks.antennas))
        return not count.is_meta and bool(len(window.blocks) <= count / 2)

    def _fit_sums(self, statistics: Statistics) -> Covariances:
        """The fit of the sums. The GEVD stands in for a module that needs blocks."""
        return (self.covariance if takes_statistics(self.covariance) else GEVDCovariance())(statistics)

    def _fit_since(self, blocks: Blocks, start: Tensor) -> Covariances:
        with fitting_for(self.filter):
            return fit_since(self.covariance, blocks, start)

    def _refitted(self, window: Window, chunk: int) -> Window:
        """``window`` with a fit that suits its last ``chunk`` blocks. That is its last fit, unless it is stale."""
        start, count = window.start_of_fit(), self._past.count
        if window.is_stale(start) or (count + chunk) // TESTED_EVERY > count // TESTED_EVERY:
            # A change within the chunk has to wait for the next, since the chunk's earlier blocks need the fit too.
            start = last_change(window.blocks).clamp(max=max(0, len(window.blocks) - chunk))
        is_learning = any(is_tracked(x) for x in self.covariance.parameters())
        if not (window.is_stale(start) or is_learning):
            return window
        return Window(window.blocks, window.since(start), self._fit_since(window.blocks, start))

    def _state(self) -> dict[str, Any]:
        return stamp("online") | {
            "statistics": None if self.statistics is None else self.statistics.state_dict(),
            "past": self._past.state_dict(),
            "window": self._window and self._window.state_dict(),
        }

    def _load(self, state: Any) -> None:
        check_stamp("online", state)
        state = upgraded("online", state)
        statistics = None if state["statistics"] is None else Statistics.from_state_dict(state["statistics"])
        past, window = Past.from_state_dict(state["past"]), state["window"] and Window.from_state_dict(state["window"])
        self.statistics, self._past, self._window = statistics, past, window
