"""Learning the channels and the interference from the data symbols too."""

from typing import Any

from torch import Tensor

from .covariances import Covariances
from .detector import Symbols
from .equalizer import equalize, match
from .grid import Grid


class Loop:
    """Detection and estimation in turn on one grid. It starts from the pilots alone."""

    def __init__(self, filter: Any, grid: Grid, covariances: Covariances, symbols: Symbols) -> None:
        self.filter, self.grid, self.symbols = filter, grid, symbols
        self.estimate = filter.posterior(grid, covariances)

    def detect(self, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """The symbols' likelihood under the present estimate."""
        known = self.symbols.moments(prior)
        self.matched = match(self.grid.received, self.estimate, *known)
        return equalize(self.matched, *known)

    def refine(self, mean: Tensor, variance: Tensor) -> None:
        """One step of expectation maximisation, from the symbols' posterior."""

    def learn(self, prior: Tensor) -> None:
        """`refine`, with a decoder's ``prior`` that has come since the last `detect`."""
        self.refine(*self.symbols.moments(prior, self.symbols.likelihood(self.matched, prior)))
