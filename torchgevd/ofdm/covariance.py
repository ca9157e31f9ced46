"""Learning the users' spectra and the interference from the pilots of some slots."""

from ..core.arguments import whole
from ..core.arrays import AntennaLayout, checked_array
from ..core.protocol import CovarianceModule, checked_forgetting
from ..linalg.parts import MEMORY, part_size
from .covariances import Covariances
from .fit import solver
from .fit.beams import beam_count
from .grid import Grid
from .tuning import Tuning


class LikelihoodCovariance(CovarianceModule):
    """Learns each user's power over beams and delays, its offset and Doppler spread, and the interference.

    After despreading, a user of another cell is spread over all delays by its own scrambling, while a user of
    this cell stays within a few. That separates the two as random pilots do in the narrowband method. Each round
    solves for the channels of all slots, and then moves the powers and the interference up their likelihood.

    ``(Grid) -> Covariances``. Called as ``(grid, earlier, forgetting=1.0)``, it goes on from the `Covariances` of
    earlier slots. Those slots count ``forgetting`` times as much for each new one.

    Args:
        array: the antennas' layout, if it is known. Without it, the beams are learnt too, from more slots.
        steps: the rounds with a covariance for each subcarrier. There are fewer once nothing changes, and more
            while the residual still falls.
        fast: take one interference covariance for the whole band, and one step.

    Reference:
        M. E. Tipping, "Sparse Bayesian learning and the relevance vector machine", 2001.

    Example:
        >>> covariance = tg.ofdm.LikelihoodCovariance(wideband.array)
        >>> covariance(slots.grid[2:], earlier=covariance(slots.grid[:2]))
        Covariances(batch=(), K=4, N=8, F=72, beams=16, delays=576)
    """

    tuning = Tuning()

    def __init__(self, array: AntennaLayout | None = None, steps: int = 2, *, fast: bool = False) -> None:
        super().__init__()
        self.array = None if array is None else checked_array(array)
        self.steps, self.fast = whole("steps", steps, 1), bool(fast)

    def extra_repr(self) -> str:
        return f"array={self.array}, {'fast=True' if self.fast else f'steps={self.steps}'}"

    def forward(self, grid: Grid, earlier: Covariances | None = None, forgetting: float = 1.0) -> Covariances:
        self._check(grid, earlier, forgetting)
        # A long recording is fitted in runs of slots that each go on from the last, which bounds the memory.
        entries, budget = solver.entries(grid), 4 * MEMORY
        size = max(budget // entries, part_size(entries, grid.received.device, budget))
        for start in range(0, len(grid), size):
            run = grid[start : start + size]
            if run.pilots.is_meta or run.pilots.any():
                earlier = solver.fitted(run, earlier, self._method(), forgetting ** len(run))
        assert earlier is not None
        return earlier

    def _method(self) -> solver.Method:
        return solver.Method(self.array, 1 if self.fast else self.steps, not self.fast, self.tuning)

    def _check(self, grid: Grid, earlier: Covariances | None, forgetting: float) -> None:
        checked_forgetting(forgetting)
        solver.check(grid, earlier, self.array)
        if earlier is None and not grid.pilots.is_meta and not grid.pilots.any():
            raise ValueError("grid has no pilots in these slots; it needs some to learn from.")
        if earlier is not None and earlier.beams.shape[-1] != beam_count(self.array, grid.antennas):
            raise ValueError(f"earlier is {earlier}, which another array gave; it needs a fit with array={self.array}.")
