"""The paper's estimator, and its rank-free form."""

from functools import partial

import torch
from torch import Tensor

from ..linalg.basics import congruence, ratio
from ..linalg.pencil import Rank, checked_rank
from ..linalg.spectrum import Function
from ..model import paper
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.statistics import Statistics
from .base import CovarianceEstimator
from .shared.background import stable_background
from .shared.observations import Fit, Observations
from .shared.orthogonal import reference_of
from .shared.protection import taper
from .shared.regularizer import Regularizer, checked_regularizer, regularized
from .shared.shrinkage import shrunk_excess, significant_modes


class Decomposition:
    """The GEVD of every user's ``{R_pilot, R_all}``, and the estimates that can be made from it."""

    def __init__(self, observations: Observations) -> None:
        self.observations, self.pilot = observations, observations.statistics.pilot
        self.reference = reference_of(observations)
        self.total, self.samples = self.reference.total, self.reference.samples[..., None]
        self.pencil = paper.decompose(self.pilot, self.total)
        self.spectrum = self.pencil.spectrum.live_values()
        self.rank_free = partial(shrunk_excess, samples=self.samples, tuning=observations.tuning.shrinkage)

    def fit(self, rank: int | Tensor | Function | None = None, protected: bool = True) -> Fit:
        """The paper's `gevd` with a background. Without a ``rank`` it uses the rank-free rule, `shrunk_excess`."""
        observations, statistics = self.observations, self.observations.statistics
        rank = self.rank_free if rank is None else rank
        own = observations.only_senders(paper.gevd(self.pencil, rank, statistics.pilots, statistics.activity))
        background = self.background(own, protected)
        if protected:
            # The taper keeps strong interferers out. It needs the values of σ - 1 that the estimate has kept.
            spectrum = self.spectrum
            if callable(rank):
                modes = rank(spectrum, spectrum)
            else:
                _, is_kept = self.pencil.excess(rank)
                modes = is_kept * (spectrum - 1)
            _, samples, interference, sample, _ = self.reference
            tuning = observations.tuning.protection
            own = congruence(taper(own, modes, sample, interference, samples, statistics.pilots, tuning), own)
        return Fit(own, background)

    def background(self, own: Tensor, protected: bool) -> Tensor:
        """The `stable_background` beside the users ``own``, or that of the idle slots where pilots are orthogonal."""
        background = stable_background(self.observations.statistics, own, protected)
        if self.reference.background is None:
            return background
        return torch.where(self.observations.orthogonal[..., None, None], self.reference.background, background)

    def _expected_excess(self, x: Tensor, spectrum: Tensor) -> Tensor:
        """The rank-free rule with the faded modes put back, in proportion to the user's NMSE in whitened space.

        For a strong user those modes are mostly chance collisions. A weak user has more modes than the fit shows.
        """
        modes = self.rank_free(spectrum, spectrum)
        nmse = ratio((modes / (1 + modes)).sum(-1, keepdim=True), modes.sum(-1, keepdim=True))
        return self.rank_free(x, spectrum, faded=1 - nmse)

    def covariances(self, fit: Fit, rank: int | Tensor | None = None) -> Covariances:
        """A ``fit`` as `Covariances`. Their ``expected`` comes from the rank-free rule, however ``fit`` was made."""
        expected, values = self.fit(self._expected_excess), self.pencil.values
        kept = significant_modes(values, self.samples) if rank is None else self.pencil.excess(rank)[1].sum(-1)
        return self.observations.covariances(fit, expected, spectrum=self.spectrum, rank=kept.long())


class GEVDCovariance(CovarianceEstimator):
    """Each user's covariance from the generalised eigenvalues of ``{R_pilot, R_all}``.

    With ``R_pilot = Q diag(σ) Qᴴ`` and ``R_all = Q Qᴴ``, for a user who sends in a share ``α`` of the blocks,

        p R = Σ (σ - 1) q qᴴ / (P - α)    over the ``rank`` largest σ > 1.

    If the cell's users never share a pilot, the idle slots take the place of ``R_all``.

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
    traceable = True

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
