"""A wideband covariance module and a filter, joined: for slots at hand, or for a stream of them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.arguments import check_type, whole
from ..core.arrays import AntennaLayout
from ..core.notices import notify
from ..core.protocol import BatchEstimator, StreamEstimator, needs_covariances, posterior_of
from ..signals.numerology import symbol_time
from .covariance import LikelihoodCovariance
from .covariances import Covariances
from .estimate import Estimate
from .filter import MMSEFilter
from .grid import Grid, UserId, checked_user_ids
from .posterior import Posterior
from .prediction import predictor
from .users import Roster, User, keys_of

Search = Callable[[Grid], Any]


def _modules(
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


def fit_is_filter(estimator: Any, grid: Grid) -> bool:
    """Whether the fit's last round is the estimate. Filtering a lone slot with its own fit would count it twice."""
    covariance, filter = estimator.covariance, estimator.filter
    usual = type(covariance) is LikelihoodCovariance and type(filter) is MMSEFilter
    return usual and len(grid) == 1 and covariance.fast == filter.fast


def _solver_of(filter: nn.Module, caller: str = "solve") -> Callable[[Grid, Any], Posterior]:
    if not hasattr(filter, "solve"):
        raise ValueError(
            f"filter is a {type(filter).__name__}, which keeps no posterior; {caller} needs an MMSEFilter."
        )
    return filter.solve  # type: ignore[return-value]


class ChannelEstimator(BatchEstimator[Grid, Estimate]):
    """Learns from the pilots of some slots, and estimates the channels of others or the same.

    ``estimator(train, test)`` and ``estimator(grid)`` return ``(..., T, K, N, S, F)``. `posterior` adds the error
    variance and the interference. If both grids have ``user_ids``, ``test`` may hold other users, in any order.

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
        if test is None and fit_is_filter(self, train):
            return self._solve(train, None).channel()
        fit = self._fit(train, test) if needs_covariances(self.filter) else None
        return self.filter(train if test is None else test, fit)

    def posterior(self, train: Grid, test: Grid | None = None) -> Estimate:
        """The same channels, with their error variance and the interference."""
        train, test = self._grids(train, test)
        if test is None and fit_is_filter(self, train):
            return self._solve(train, None).estimate()
        return posterior_of(self.filter)(train if test is None else test, self._fit(train, test))

    def solve(self, train: Grid, test: Grid | None = None) -> Posterior:
        """The `Posterior`, which gives the channels at any time and frequency, and takes soft data symbols."""
        return self._solve(*self._grids(train, test))

    def predict(self, grid: Grid, time: Any, *, history: int = 32) -> Estimate:
        """The channels ``(..., T', K, N, S, F)`` of slots that start at ``time``, with their error variance.

        Each user's Doppler spectra are learnt from its estimates in ``grid``, and the prediction is the posterior mean
        under those. It falls to zero far ahead. The interference is that of the last slot. Gradients take the spectra
        for constants.

        Args:
            grid: slots with their ``time``, at any intervals, whose phase is continuous.
            time: one number or ``(T',)``, in seconds on the clock of ``grid.time``.
            history: each user's prediction rests on this many of its slots, those nearest to ``time``.

        Example:
            >>> moving = tg.WidebandScenario(8, cells=1, resource_blocks=2, snr_db=20.0, doppler=100.0, continuous=True)
            >>> grid, channel = moving.sample(20, generator)
            >>> ahead = tg.ofdm.ChannelEstimator(moving.array).predict(grid[:16], grid.time[19:])
            >>> bool(tg.ofdm.nmse(ahead, channel[19:]).mean() < tg.ofdm.nmse(channel[15:16], channel[19:]).mean() / 10)
            True
        """
        solve, history = _solver_of(self.filter, "predict"), whole("history", history, 1)
        grid = self._grids(grid, None)[0]
        predictor.check_times(grid)
        fit = self.covariance(grid)
        assert grid.time is not None
        starts = predictor.checked_starts(time, grid.time.min() - symbol_time(grid.spacing))
        if grid.received.is_meta:
            return solve(grid, fit).estimate()[[0] * len(starts)]
        soundings, slot = predictor.soundings_of(grid, solve(grid, fit))
        return predictor.predict([(x, fit.select([k])) for k, x in enumerate(soundings)], slot, starts, history)

    def _fit(self, train: Grid, test: Grid | None) -> Covariances:
        """The covariances from ``train``, for the users of ``test`` if both grids name theirs."""
        fit, known = self.covariance(train), train.user_ids
        if test is None or known is None or test.user_ids in (None, known):
            return fit
        return fit.select([known.index(user) if user in known else None for user in test.user_ids or ()])

    def _grids(self, train: Grid, test: Grid | None) -> tuple[Grid, Grid | None]:
        search = self.neighbors
        test = None if test is train else test
        return with_found_neighbors(train, search), None if test is None else with_found_neighbors(test, search)

    def _solve(self, train: Grid, test: Grid | None) -> Posterior:
        if test is None and fit_is_filter(self, train):
            return self.covariance.solve_slot(train)[0]  # type: ignore[operator]
        return _solver_of(self.filter)(train if test is None else test, self._fit(train, test))


class OnlineEstimator(StreamEstimator):
    """Carries what it has learnt from slot to slot, in constant memory.

    Each call learns from its slots, and then estimates their channels ``(..., T, K, N, S, F)``. Gradients stop at
    the earlier calls. ``state_dict`` holds all that was learnt, and ``forgetting``.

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

    Attributes:
        covariances: what it has learnt of the latest grid's users, or ``None`` before the first slot.
            ``covariances()`` gives the same.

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
        history: int = 32,
        patience: int = 2560,
    ) -> None:
        super().__init__(*_modules(array, covariance, filter, fast), forgetting)
        self.history, self.patience = whole("history", history, 0), whole("patience", patience, 0)
        self._roster = Roster()
        self.neighbors = neighbors
        self.covariances: Covariances | None = None

    @property
    def user_ids(self) -> list[UserId]:
        """The identities of all users that the stream knows, idle or not."""
        return [key for key in self._roster.users if not isinstance(key, tuple)]

    def update(self, grid: Grid) -> Covariances:
        """Learn from ``grid``, and return all that is now known of its users."""
        grid = self._searched(grid)
        return self._solve(grid)[1] if self._records(grid) else self._learn(grid)

    def forward(self, grid: Grid) -> Tensor:
        grid = self._searched(grid)
        if fit_is_filter(self, grid) or self._records(grid):
            return self._solve(grid)[0].channel()
        return self.filter(grid, self._learn(grid))

    def posterior(self, grid: Grid) -> Estimate:
        """A call that also gives the error variance and the interference."""
        grid = self._searched(grid)
        if fit_is_filter(self, grid) or self._records(grid):
            return self._solve(grid)[0].estimate()
        return posterior_of(self.filter)(grid, self._learn(grid))

    def solve(self, grid: Grid) -> Posterior:
        """A call that gives the `Posterior`."""
        return self._solve(self._searched(grid))[0]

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
            ...     fit = online.update(grid[t])
            >>> online.predict(grid.time[-1] + 1e-3)
            Estimate(batch=(), T=1, K=4, N=8, S=14, F=24, dtype=torch.complex64)
        """
        _solver_of(self.filter, "predict")
        roster, latest = self._roster, self.covariances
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
        self.covariances, self._roster = None, Roster()

    def _searched(self, grid: Grid) -> Grid:
        return with_found_neighbors(grid, self.neighbors)

    def _records(self, grid: Grid) -> bool:
        """Whether ``grid`` adds to the history from which the stream predicts."""
        return grid.time is not None and not grid.time.is_meta and self.history > 0 and hasattr(self.filter, "solve")

    def _earlier(self, grid: Grid) -> Covariances | None:
        """What is known of the users of ``grid``, in its order."""
        latest = self.covariances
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
        latest, self.covariances = self.covariances, fit.detach()
        if isinstance(fit, Covariances):
            if latest is not None and (places := latest.offset.shape[-1]) != grid.users:
                self._roster.forget(keys_of(None, places))
            self._roster.remember(grid, self.covariances, self.patience)
        return fit

    def _learn(self, grid: Grid) -> Covariances:
        return self._keep(grid, self.covariance(grid, self._earlier(grid), self.forgetting))

    def _solve(self, grid: Grid) -> tuple[Posterior, Covariances]:
        if self._records(grid):
            predictor.check_times(grid)
        if fit_is_filter(self, grid):
            posterior, fit = self.covariance.solve_slot(grid, self._earlier(grid), self.forgetting)  # type: ignore[operator]
            self._keep(grid, fit)
        else:
            posterior = _solver_of(self.filter)(grid, fit := self._learn(grid))
        if self._records(grid):
            self._roster.record(grid, *predictor.soundings_of(grid, posterior), self.history)
        return posterior, fit

    def _state(self) -> dict[str, Any]:
        return {} if self.covariances is None else self.covariances.state_dict() | self._roster.state()

    def _load(self, state: Any) -> None:
        covariances = Covariances.from_state_dict(state) if set(state) - {"forgetting"} else None
        self.covariances, self._roster = covariances, Roster.from_state(state)
