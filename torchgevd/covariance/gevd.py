"""The paper's estimator, and its rank-free form."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from ..blocks import Blocks
from ..covariances import Covariances
from ..linalg.basics import scale
from ..linalg.pencil import Pencil, Rank, checked_rank
from ..statistics import Statistics
from .background import slot_gain, stable_background
from .frame import Evidence, Fit, estimate, statistics_of
from .protection import protect
from .regularizer import Regularizer, checked_regularizer, regularized
from .shrinkage import clear_modes, shrunk_excess

Rule = Callable[[Tensor, Tensor, Tensor], Tensor]


def fit_gevd(
    evidence: Evidence, rank: int | Tensor | None = None, protected: bool = True, rule: Rule = shrunk_excess
) -> Fit:
    """See `GEVDCovariance`. Without a ``rank``, ``rule(σ, spectrum, samples)`` stands for ``σ - 1``."""
    statistics, samples = evidence.statistics, evidence.samples
    pilot, total, gain = statistics.pilot, statistics.total[..., None, :, :], slot_gain(statistics)
    pencil = Pencil(pilot, total)
    live = pencil.spectrum.live_values()
    if rank is None:
        excess = rule(live, live, samples[..., None])
        own = pencil.apply(lambda x, spectrum: rule(x, spectrum, samples[..., None]))
        kept = clear_modes(pencil.values, samples[..., None])
    else:
        value, slope = pencil.excess(rank)
        excess, own, kept = slope * (live - 1), pencil.map(value, slope), slope.sum(-1).long()
    own = evidence.only_senders(scale(gain, own))
    background = stable_background(statistics, own)
    if protected:
        modes = ((excess / (1 + excess)).sum(-1) + 1) / samples
        # Chance collisions with a strong user make the difference this noisy, three standard deviations.
        error = 3 * (statistics.pilots / samples).sqrt()
        own = protect(own, scale(gain, pilot - total), total, gain * modes, gain * error)
    return Fit(own, background, live, kept)


class GEVDCovariance(nn.Module):
    """Each user's covariance from the generalised eigenvalues of ``{R_pilot, R_all}``.

    With ``R_pilot = Q diag(σ) Qᴴ`` and ``R_all = Q Qᴴ``, for a user who sends in a share ``α`` of the blocks,

        p R = Σ (σ - 1) q qᴴ / (P - α)    over the ``rank`` largest σ > 1.

    ``(Blocks or Statistics) -> Covariances``.

    Args:
        rank: one number, one for each user, or ``None`` to shrink all ``σ`` by a rule that needs no rank.
        regularizer: as in `SubtractionCovariance`.
        protect: whether to keep strong interferers out of the estimate. Default: only without a ``rank``,
            so that with one this is exactly the paper's estimator.
    """

    takes_statistics = True

    def __init__(self, rank: Rank | None = None, regularizer: Regularizer = None, protect: bool | None = None) -> None:
        super().__init__()
        if rank is not None:
            rank = rank.tolist() if hasattr(rank, "tolist") else rank  # plain values follow any device
            checked_rank(rank, None, torch.device("cpu"))
        self.rank = rank
        self.regularizer = checked_regularizer(regularizer)
        self.protect = rank is None if protect is None else protect

    def extra_repr(self) -> str:
        return f"rank={self.rank}, regularizer={self.regularizer!r}, protect={self.protect}"

    def forward(self, blocks: Blocks | Statistics) -> Covariances:
        statistics = regularized(statistics_of(blocks), self.regularizer)
        users, antennas = statistics.pilot_sum.shape[-3:-1]
        rank = None if self.rank is None else checked_rank(self.rank, antennas, statistics.pilot_sum.device)
        if isinstance(rank, Tensor) and rank.shape != (users,):
            raise ValueError(f"rank has shape {tuple(rank.shape)}; it needs one number, or K = {users} of them.")
        return estimate(partial(fit_gevd, rank=rank, protected=self.protect), statistics)
