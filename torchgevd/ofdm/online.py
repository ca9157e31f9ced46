"""The wideband estimator for a stream of slots."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.arguments import whole
from ..core.arrays import AntennaLayout
from ..core.estimators import StreamEstimator
from ..core.notices import notify
from ..signals.numerology import symbol_time
from .covariances import Covariances
from .estimate import Estimate
from .grid import Grid, UserId, checked_user_ids
from .posterior import Posterior
from .prediction import predictor
from .stages import Search, chosen_modules, solver_of, with_found_neighbors
from .users import Roster, User, keys_of


class OnlineEstimator(StreamEstimator[Grid, Covariances, Estimate]):
    """Carries what it has learnt from slot to slot, in constant memory.

    Each call learns from its slots, and then estimates their channels ``(..., T, K, N, S, F)``. Gradients stop at
    the earlier calls. ``state_dict`` holds all that was learnt, and ``forgetting``. ``covariances()`` gives
    what is known of the latest grid's users.

    Grids with ``user_ids`` may each hold any users, with any pilots. A user's prior waits unchanged for its next grant.
    Without identities a user is known by its place, and all are learnt anew, with a warning, when ``K`` changes.

    Args:
        array: as for `ChannelEstimator`.
        forgetting: what was learnt counts this much less with each slot, so it lasts ``1 / (1 - forgetting)``.
        covariance: a module ``(Grid, earlier Covariances or None, forgetting) -> Covariances``.
        filter, fast, neighbors: as for `ChannelEstimator`.
        history: `predict` rests on this many of each user's latest slots that had a ``time``. With 0 none are kept.
        patience: a named user who has sent nothing for more than this many of the stream's slots is forgotten. The
            default is the longest period of an SRS in 3GPP TS 38.331.

    Example:
        >>> online = tg.ofdm.OnlineEstimator(wideband.array, forgetting=0.95)
        >>> [online(slots.grid[t]).shape[0] for t in range(2)]
        [1, 1]
    """

    signal_type = Grid
    _unit = "slots"

    def __init__(
        self,
        array: AntennaLayout | None = None,
        forgetting: float = 1.0,
        *,
        covariance: nn.Module | None = None,
        filter: nn.Module | None = None,
        fast: bool = False,
        neighbors: Search | None = None,
        history: int = 32,
        patience: int = 2560,
    ) -> None:
        super().__init__(*chosen_modules(array, covariance, filter, fast), forgetting)
        self.history, self.patience = whole("history", history, 0), whole("patience", patience, 0)
        self._roster = Roster()
        self.neighbors = neighbors
        self._covariances: Covariances | None = None

    @property
    def user_ids(self) -> list[UserId]:
        """The identities of all users that the stream knows, idle or not."""
        return [key for key in self._roster.users if not isinstance(key, tuple)]

    def forward(self, grid: Grid) -> Tensor:
        return super().forward(grid)

    def posterior(self, grid: Grid) -> Estimate:
        """Learn from ``grid``, and return its channels ``(..., T, K, N, S, F)`` with their error."""
        return super().posterior(grid)

    def update(self, grid: Grid) -> None:
        """Only learn from ``grid``. `covariances` then gives all that is known of its users."""
        super().update(grid)

    def solve(self, grid: Grid) -> Posterior:
        """A call that gives the `Posterior`."""
        return self._solve(self._prepared(grid))[0]

    def predict(self, time: Any, user_ids: Sequence[UserId] | None = None) -> Estimate:
        """The slots that start at ``time`` ``(T',)``, as `ChannelEstimator.predict` gives them. Nothing is learnt.

        It rests on the earlier grids that had a ``time``, and has the ``S`` and ``F`` of the latest of those.

        Args:
            time: in seconds, on the clock of ``grid.time``.
            user_ids: any of the known users, idle or not. Default: those of the latest grid.

        Example:
            >>> moving = tg.WidebandScenario(8, cells=1, resource_blocks=2, doppler=50.0, continuous=True)
            >>> grid, online = moving.sample(4, generator).grid, tg.ofdm.OnlineEstimator(moving.array)
            >>> for t in range(4):
            ...     online.update(grid[t])
            >>> online.predict(grid.time[-1] + 1e-3)
            Estimate(batch=(), T=1, K=4, N=8, S=14, F=24, dtype=torch.complex64)
        """
        solver_of(self.filter, "predict")
        roster, latest = self._roster, self._covariances
        if roster.slot is None or latest is None:
            raise ValueError("No grid with a time has arrived; predict needs some, made as in Grid(..., time=).")
        named = roster.user_ids if user_ids is None else checked_user_ids(user_ids)
        if user_ids is not None and (not named or set(named) - set(self.user_ids)):
            raise ValueError(f"user_ids is {list(named or ())}; it needs some of the known users, {self.user_ids}.")
        users = []
        for place, key in enumerate(keys_of(named, latest.offset.shape[-1])):
            user = roster.users.get(key, User())
            users.append((user.soundings, user.covariances or latest.select([None if named else place])))
        times = [x.time.min() for x, _ in users if x is not None]
        if not times:
            raise ValueError("These users have sent no pilots in a grid with a time; predict needs some.")
        first = torch.stack(times).min() - roster.slot.symbols * symbol_time(roster.slot.spacing)
        return predictor.predict(users, roster.slot, predictor.checked_starts(time, first), self.history)

    def forget(self, user_ids: Sequence[UserId]) -> None:
        """Drop all that is known of these users, as when they leave the cell. Unknown ones are ignored."""
        self._roster.forget(checked_user_ids(user_ids))

    def reset(self) -> None:
        """Forget everything, as for a new set of users."""
        self._covariances, self._roster = None, Roster()

    def _prepared(self, grid: Grid) -> Grid:
        return with_found_neighbors(grid, self.neighbors)

    def _update(self, grid: Grid) -> None:
        self._learn_and_record(grid)

    def _learn_and_filter(self, grid: Grid, filter: Callable[..., Any]) -> Any:
        return filter(grid, self._learn_and_record(grid))

    def _learn_and_record(self, grid: Grid) -> Covariances:
        # The history is made of posteriors, so the filter has to solve the grid for it.
        return self._solve(grid)[1] if self._records(grid) else self._learn(grid)

    def _current(self) -> Covariances | None:
        return self._covariances

    def _records(self, grid: Grid) -> bool:
        """Whether ``grid`` adds to the history from which the stream predicts."""
        return grid.time is not None and not grid.time.is_meta and self.history > 0 and hasattr(self.filter, "solve")

    def _earlier(self, grid: Grid) -> Covariances | None:
        """What is known of the users of ``grid``, in its order."""
        latest = self._covariances
        # Covariances of another class are their own module's business, and it refuses other antennas itself.
        if not isinstance(latest, Covariances) or latest.beams.shape[-2] != grid.antennas:
            return latest
        if grid.user_ids is not None:
            return self._roster.recall(grid, latest)
        if latest.offset.shape[-1] == grid.users:
            return latest
        notify(
            "users_changed",
            "The number of users has changed, and the grid does not say who is who, so all are learnt anew. To keep "
            "what is known of each, pass Grid(..., user_ids=).",
        )
        return latest.select([None] * grid.users)

    def _keep(self, grid: Grid, fit: Covariances) -> Covariances:
        latest, self._covariances = self._covariances, fit.detach()
        if isinstance(fit, Covariances):
            if latest is not None and (places := latest.offset.shape[-1]) != grid.users:
                self._roster.forget(keys_of(None, places))
            self._roster.remember(grid, self._covariances, self.patience)
        return fit

    def _learn(self, grid: Grid) -> Covariances:
        return self._keep(grid, self.covariance(grid, self._earlier(grid), self.forgetting))

    def _solve(self, grid: Grid) -> tuple[Posterior, Covariances]:
        """Learn from ``grid``, solve it, and add it to the history if it has times."""
        solve = solver_of(self.filter)
        if self._records(grid):
            predictor.check_times(grid)
        fit = self._learn(grid)
        posterior = solve(grid, fit)
        if self._records(grid):
            self._record(grid, posterior)
        return posterior, fit

    def _record(self, grid: Grid, posterior: Posterior) -> None:
        """Add the soundings of ``grid`` to the history, and what its data show of the users' motion to their priors."""
        self._roster.record(grid, *predictor.soundings_of(grid, posterior), self.history)
        if isinstance(self._covariances, Covariances):
            self._covariances = predictor.with_drift(self._covariances, posterior, len(grid))
            self._roster.revise(grid, self._covariances)

    def _state(self) -> dict[str, Any]:
        return {} if self._covariances is None else self._covariances.state_dict() | self._roster.state()

    def _load(self, state: Any) -> None:
        covariances = Covariances.from_state_dict(state) if set(state) - {"forgetting"} else None
        self._covariances, self._roster = covariances, Roster.from_state(state)
