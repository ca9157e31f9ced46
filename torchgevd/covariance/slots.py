"""The likelihood of the pilot slots, which the joint fits share.

Given its senders, a slot is Gaussian with covariance ``C = B + Σ θₖ``.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..blocks import Blocks, senders_of
from ..linalg.basics import congruence, diagonal, hermitian, inverse, ratio, scale
from ..linalg.grouped import Groups, Solution
from ..statistics import Statistics


def membership(pilot_index: Tensor, pilots: int) -> Tensor:
    """The matrix ``[1, who sent each slot]``, boolean ``(..., T·P, 1 + K)``."""
    senders = senders_of(pilot_index, pilots).flatten(-3, -2)
    return torch.cat([torch.ones_like(senders[..., :1]), senders], dim=-1)


def is_separable(pilot_index: Tensor, pilots: int) -> bool:
    """Whether the matrix of `membership` has full column rank, users who never send aside."""
    users = pilot_index.shape[-1]
    products = pilot_index.new_zeros(*pilot_index.shape[:-2], users + 1, users + 1, dtype=torch.float64)
    for part in pilot_index.split(4096, dim=-2):
        members = membership(part, pilots).double()
        products += members.mT @ members
    rank = torch.linalg.matrix_rank(products, hermitian=True, rtol=1e-11)
    return bool((rank == (diagonal(products) > 0).sum(-1)).all())


def check_separable(blocks: Blocks) -> None:
    """Raise unless the schedule lets a joint fit tell the users and the background apart."""
    if not is_separable(blocks.pilot_index, blocks.pilots):
        raise ValueError(
            f"pilot_index is a schedule from which the {blocks.users} users cannot be told apart, from each "
            f"other or from the background, in {len(blocks)} blocks. It needs pilots chosen at random and "
            "independently, and enough blocks. For fixed pilots, use LeastSquaresFilter."
        )


@dataclass
class UserViews:
    """Each user's slots with the cell's other senders cancelled, as far as the current fit allows.

    They act as samples of covariance ``θₖ + noise``. Equating that to ``sample`` is a step of Fisher scoring.

    Attributes:
        sample, noise: ``(..., K, N, N)``.
        gradient: of the mean log-likelihood with respect to ``B``, ``(..., N, N)``.
    """

    sample: Tensor
    noise: Tensor
    gradient: Tensor


class Slots:
    """All ``T·P`` slots, grouped by their senders."""

    def __init__(self, blocks: Blocks, batch: torch.Size | None = None) -> None:
        self.vectors = blocks.slots().flatten(-3, -2)
        self.groups = Groups(
            membership(blocks.pilot_index, blocks.pilots).expand(*(batch or blocks.batch_shape), -1, -1),
            blocks.antennas,
        )
        self.counts = self.groups.members.sum(-2).double()

    def _solve(self, own: Tensor, background: Tensor, inverses: bool) -> Solution:
        terms = torch.cat([background[..., None, :, :], own], dim=-3)
        return self.groups.solve(terms, self.vectors, inverses=inverses)

    def negative_log_likelihood(self, own: Tensor, background: Tensor) -> Tensor:
        """The mean of ``log det C + zᴴ C⁻¹ z`` over the slots, ``(...)``."""
        solution = self._solve(own, background, inverses=False)
        quadratic = (self.vectors.conj() * solution.vectors).real.sum((-2, -1))
        return (solution.log_determinant + quadratic) / self.counts[..., 0]

    def views(self, own: Tensor, background: Tensor) -> UserViews:
        """Look at the slots through the fit ``own``, ``background``. This is the costly part of a step."""
        solution, counts = self._solve(own, background, inverses=True), self.counts[..., None, None]
        expected = ratio(solution.inverses, counts)
        observed = ratio(self.groups.outer_sums(solution.vectors), counts)
        # A user with no slots gets a view that agrees with the fit.
        absent = (counts[..., 1:, :, :] == 0) * inverse(own + background[..., None, :, :])
        model = inverse(expected[..., 1:, :, :] + absent)
        sample = congruence(model, observed[..., 1:, :, :] + absent)
        return UserViews(sample, hermitian(model - (1 - 1e-10) * own), (observed - expected)[..., 0, :, :])


def background_step(statistics: Statistics, views: UserViews, own: Tensor, background: Tensor) -> Tensor:
    """One EM step for ``B``, in which ``R_all`` counts as ``N`` more slots with all users at mean power."""
    size = background.shape[-1]
    precision = inverse(background + scale(statistics.activity / statistics.pilots, own).sum(-3))
    from_total = congruence(precision, statistics.total) - precision
    share = size / (size + statistics.pilots * statistics.block_count)
    return background + congruence(background, scale(1 - share, views.gradient) + scale(share, from_total))
