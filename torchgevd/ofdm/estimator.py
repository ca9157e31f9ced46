"""The wideband estimator, for slots at hand."""

from typing import Any

from torch import nn

from ..core.arguments import whole
from ..core.arrays import AntennaLayout
from ..core.estimators import BatchEstimator
from ..signals.numerology import symbol_time
from .covariances import Covariances
from .estimate import Estimate
from .grid import Grid
from .posterior import Posterior
from .prediction import predictor
from .stages import Search, chosen_modules, solver_of, with_found_neighbors


class ChannelEstimator(BatchEstimator[Grid, Estimate]):
    """Learns from the pilots of some slots, and estimates the channels of others or the same.

    ``estimator(train, test)`` and ``estimator(grid)`` return ``(..., T, K, N, S, F)``. `posterior` adds the error
    variance and the interference. If both grids have ``user_ids``, ``test`` may hold other users, in any order.

    Args:
        array: the antennas' layout, if it is known. It saves most of the slots.
        covariance: a module ``(Grid) -> Covariances``, in place of ``LikelihoodCovariance(array)``.
        filter: in place of `MMSEFilter`.
        fast: take one interference covariance for the whole band and fewer rounds. Beside other cells, that saves
            about 40% of the time and doubles the error.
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
        super().__init__(*chosen_modules(array, covariance, filter, fast))
        self.neighbors = neighbors

    def solve(self, train: Grid, test: Grid | None = None) -> Posterior:
        """The `Posterior`, which gives the channels at any time and frequency, and takes soft data symbols."""
        train, test = self._prepared_pair(train, test)
        return solver_of(self.filter)(train if test is None else test, self._fit(train, test))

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
        solve, history = solver_of(self.filter, "predict"), whole("history", history, 1)
        grid = self._prepared(grid)
        predictor.check_times(grid)
        fit = self.covariance(grid)
        assert grid.time is not None
        starts = predictor.checked_starts(time, grid.time.min() - symbol_time(grid.spacing))
        if grid.received.is_meta:
            return solve(grid, fit).estimate()[[0] * len(starts)]
        posterior = solve(grid, fit)
        (soundings, slot), fit = predictor.soundings_of(grid, posterior), predictor.with_drift(fit, posterior)
        return predictor.predict([(x, fit.select([k])) for k, x in enumerate(soundings)], slot, starts, history)

    def _fit(self, train: Grid, test: Grid | None) -> Covariances:
        """The covariances from ``train``, for the users of ``test`` if both grids name theirs."""
        fit, known = self.covariance(train), train.user_ids
        if test is None or known is None or test.user_ids in (None, known):
            return fit
        return fit.select([known.index(user) if user in known else None for user in test.user_ids or ()])

    def _prepared(self, grid: Grid) -> Grid:
        return with_found_neighbors(grid, self.neighbors)
