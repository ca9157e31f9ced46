"""Whether the channels have nonzero means, as with users who stand still or a line of sight of constant phase."""

from torch import Tensor

from ..core.notices import SURPRISE
from ..linalg.basics import ratio, trace
from ..model.statistics import Statistics, group_sums, mean_weight, moments_of


def have_means(statistics: Statistics, precision: Tensor) -> Tensor:
    """Whether the sum of the slots in any group of `Moments` is too large for zero-mean channels, ``(...)``.

    With no mean, ``‖Σ z‖² - Σ ‖z‖²`` is zero on average. Its tail is longest for a channel of rank one, where it is
    exponential. The norms are weighted by ``precision`` ``(..., N, N)``, so that no jammer or strong user dominates.
    """
    sums, first = precision[..., None, :, :] @ group_sums(statistics), moments_of(statistics).first[..., 0, :]
    energy = ratio((first.conj() * (first @ precision.mT)).real.sum(-1), mean_weight(statistics)[..., None])
    return (energy - trace(sums) > SURPRISE * (sums * sums.mT).real.sum((-2, -1)).sqrt()).any(-1)
