"""The paper's estimator, and its rank-free form."""

from functools import partial

import torch
from torch import Tensor

from ..linalg.basics import congruence
from ..linalg.pencil import Rank, checked_rank
from ..linalg.spectrum import Function
from ..model import paper
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.statistics import Statistics
from .base import CovarianceEstimator
from .shared.background import stable_background
from .shared.observations import Fit, Observations
from .shared.protection import taper
from .shared.regularizer import Regularizer, checked_regularizer, regularized
from .shared.shrinkage import clear_modes, shrunk_excess

# The cell's other users make the doubtful modes of R_pilot noisy, so that only this share of them is real.
REAL = 0.5


class Decomposition:
    """The GEVD of every user's ``{R_pilot, R_all}``, and the estimates that can be made from it."""

    def __init__(self, seen: Observations) -> None:
        self.seen, self.pilot, self.total = seen, seen.statistics.pilot, seen.statistics.total
        self.pencil = paper.decompose(self.pilot, self.total)
        self.spectrum = self.pencil.spectrum.live_values()
        self.rank_free = partial(shrunk_excess, samples=seen.samples[..., None])

    def fit(self, rank: int | Tensor | Function | None = None, protected: bool = True) -> Fit:
        """The paper's `gevd`, by the rank-free rule if there is no ``rank``, with a background and a `taper`."""
        seen, statistics, rank = self.seen, self.seen.statistics, self.rank_free if rank is None else rank
        own = seen.only_senders(paper.gevd(self.pencil, rank, statistics.pilots, statistics.activity))
        background = stable_background(statistics, own, protected)
        if protected:
            spectrum = self.spectrum
            modes = rank(spectrum, spectrum) if callable(rank) else self.pencil.excess(rank)[1] * (spectrum - 1)
            fading = taper(own, modes, self.pilot, self.total[..., None, :, :], seen.samples, statistics.pilots)
            own = congruence(fading, own)
        return Fit(own, background)

    def covariances(self, fit: Fit, rank: int | Tensor | None = None) -> Covariances:
        """A ``fit`` as users get it. What the truth is expected to be does not depend on how it was made."""
        expected, values = self.fit(partial(self.rank_free, faded=1 - REAL)), self.pencil.values
        kept = (
            clear_modes(values, self.seen.samples[..., None]) if rank is None else self.pencil.excess(rank)[1].sum(-1)
        )
        return self.seen.covariances(fit, expected, spectrum=self.spectrum, rank=kept.long())


class GEVDCovariance(CovarianceEstimator):
    """Each user's covariance from the generalised eigenvalues of ``{R_pilot, R_all}``.

    With ``R_pilot = Q diag(σ) Qᴴ`` and ``R_all = Q Qᴴ``, for a user who sends in a share ``α`` of the blocks,

        p R = Σ (σ - 1) q qᴴ / (P - α)    over the ``rank`` largest σ > 1.

    ``(Blocks or Statistics) -> Covariances``.

    Args:
        rank: one number, one for each user, or ``None`` to shrink all ``σ`` by a rule that needs no rank.
        regularizer: as in `SubtractionCovariance`.
        protect: whether to keep strong interferers out of the estimate. Default: only without a ``rank``,
            so that with one this is exactly the paper's estimator.

    Reference:
        Van Rompaey and Moonen, equations (13) to (15).

    Example:
        >>> tg.GEVDCovariance(rank=5)(train.blocks).rank.tolist()
        [5, 5, 5, 5]
    """

    takes_statistics = True

    def __init__(self, rank: Rank | None = None, regularizer: Regularizer = None, protect: bool | None = None) -> None:
        super().__init__()
        if rank is not None:
            rank = rank.tolist() if hasattr(rank, "tolist") else rank  # Plain values follow any device.
            checked_rank(rank, None, torch.device("cpu"))
        self.rank = rank
        self.regularizer = checked_regularizer(regularizer)
        self.protect = rank is None if protect is None else protect

    def extra_repr(self) -> str:
        return f"rank={self.rank}, regularizer={self.regularizer!r}, protect={self.protect}"

    def statistics(self, blocks: Blocks | Statistics) -> Statistics:
        statistics = regularized(super().statistics(blocks), self.regularizer)
        users, antennas = statistics.pilot_sum.shape[-3:-1]
        rank = None if self.rank is None else checked_rank(self.rank, antennas, torch.device("cpu"))
        if isinstance(rank, Tensor) and rank.shape != (users,):
            raise ValueError(f"rank has shape {tuple(rank.shape)}; it needs one number, or K = {users} of them.")
        return statistics

    def fit(self, seen: Observations) -> Covariances:
        gevd = Decomposition(seen)
        rank = None if self.rank is None else checked_rank(self.rank, None, seen.samples.device)
        return gevd.covariances(gevd.fit(rank, self.protect), rank)
