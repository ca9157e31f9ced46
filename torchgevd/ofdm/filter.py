"""The MMSE estimate of wideband channels, and its error."""

from torch import Tensor

from ..core.arguments import check_type
from ..core.protocol import FilterModule
from .covariances import Covariances
from .estimate import Estimate
from .fit import solver
from .grid import Grid
from .posterior import Posterior
from .tuning import Tuning

STEPS = 2  # The first step's residual still holds a part of the users, which the second step's interference is rid of.


class MMSEFilter(FilterModule):
    """The posterior mean of all users' channels on every element, jointly over antennas, subcarriers and symbols.

    ``ĥ = R Xᴴ (X R Xᴴ + Q)⁻¹ y``, by conjugate gradients. ``R`` is the learnt prior, moved toward what the slot
    shows, and ``Q`` the slot's own interference on each subcarrier. Each slot is filtered on its own.

    ``(Grid, Covariances) -> (..., T, K, N, S, F)``.

    Args:
        fast: take one ``Q`` for the whole band, and one step.

    Reference:
        S. M. Kay, *Fundamentals of Statistical Signal Processing: Estimation Theory*, the Bayesian linear model.

    Example:
        >>> fit = tg.ofdm.LikelihoodCovariance()(slots.grid[:3])
        >>> tg.ofdm.MMSEFilter()(slots.grid[3], fit).shape
        torch.Size([1, 4, 8, 14, 72])
    """

    tuning = Tuning()

    def __init__(self, *, fast: bool = False) -> None:
        super().__init__()
        self.fast = bool(fast)

    def extra_repr(self) -> str:
        return "fast=True" if self.fast else ""

    def forward(self, grid: Grid, covariances: Covariances) -> Tensor:
        return self.solve(grid, covariances).channel()

    def posterior(self, grid: Grid, covariances: Covariances) -> Estimate:
        """The same channels, with their error variance and the interference."""
        return self.solve(grid, covariances).estimate()

    def solve(self, grid: Grid, covariances: Covariances) -> Posterior:
        """The `Posterior` that both come from."""
        check_type("covariances", covariances, Covariances)
        solver.check(grid, covariances, None)
        return solver.filtered(
            grid, covariances, solver.Method(None, 1 if self.fast else STEPS, not self.fast, self.tuning)
        )
