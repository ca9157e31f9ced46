"""A mixture of the other estimators, chosen on blocks that they did not see."""

import logging
from functools import partial
from itertools import product

import torch
from torch import Tensor, nn

from ..arrays import Array
from ..blocks import Blocks
from ..covariances import Covariances
from ..linalg.basics import cholesky, diagonal, double, isotropic, squared, trace
from ..linalg.singular import is_definite
from ..statistics import Statistics
from .angular import check_array, fit_angular
from .frame import Evidence, Fit
from .gevd import fit_gevd
from .likelihood import estimate_jointly, fit_likelihood
from .protection import strong_part
from .slots import Slots

FOLD = 4  # one block in this many is held out
PARTS = 4  # the shares are multiples of 1 / PARTS
LOG = logging.getLogger("torchgevd")


def _white(fit: Fit) -> Fit:
    """The same powers with no spatial structure but the jammers: a scaled least squares that needs few blocks."""
    strong = strong_part(fit.background)
    return Fit(isotropic(fit.own), strong + isotropic(fit.background - strong), fit.spectrum, fit.rank)


def _candidates(evidence: Evidence, array: Array | None) -> dict[str, Fit]:
    start = fit_gevd(evidence)
    fits = {"likelihood": fit_likelihood(evidence, start=start), "gevd": start}
    fits["white"] = _white(fits["likelihood"])
    if array is not None:
        fits["angular"] = fit_angular(evidence, array, start=start)
    return fits


def _terms(fits: dict[str, Fit]) -> Tensor:
    """``B`` and every ``θ`` of each candidate, ``(..., 1 + K, N, N, candidates)``."""
    return torch.stack([torch.cat([fit.background[..., None, :, :], fit.own], -3) for fit in fits.values()], -1)


def _mixed(terms: Tensor, shares: Tensor) -> Tensor:
    return (terms * shares[..., None, None, :]).sum(-1)


def _split(blocks: Blocks) -> tuple[Blocks, Blocks]:
    """Deal the blocks out by their energy, so that the split does not depend on their order."""
    order = squared(double(blocks.pilot)).sum((-2, -1)).argsort(dim=-1, stable=True)
    held = torch.arange(len(blocks), device=order.device) % FOLD == FOLD // 2

    def part(index: Tensor) -> Blocks:
        pilot, data = (
            None if x is None else x.take_along_dim(index[..., None, None], dim=-3) for x in (blocks.pilot, blocks.data)
        )
        pilot_index = blocks.pilot_index.take_along_dim(index[..., None], dim=-2)
        return Blocks(pilot, data, pilot_index, blocks.codebook, blocks.power)

    return part(order[..., ~held]), part(order[..., held])


@torch.no_grad()
def _choose(evidence: Evidence, array: Array | None, count: int) -> Tensor:
    """The shares ``(..., 1 + K, count)`` of the candidates with the best held-out likelihood."""
    blocks, device = evidence.blocks, evidence.samples.device
    assert blocks is not None
    even = evidence.samples.new_full((*blocks.batch_shape, 1 + blocks.users, count), 1 / count)
    if len(blocks) < 2 * FOLD:
        return even
    seen, held = _split(blocks)
    statistics = Statistics.from_blocks(seen)
    if not is_definite(statistics.total).all():
        return even
    terms = _terms(_candidates(Evidence(statistics, seen, evidence.basis), array))

    # One look at the held-out slots separates the users, and each mixture is then cheap to score.
    centre, slots = _mixed(terms, even), Slots(held)
    own, background = centre[..., 1:, :, :], centre[..., 0, :, :]
    views = slots.views(own, background)
    background = background + background @ views.gradient @ background
    sample = torch.cat([background[..., None, :, :], views.sample], dim=-3)
    noise = torch.cat([torch.zeros_like(background)[..., None, :, :], views.noise], dim=-3)
    mixtures = [parts for parts in product(range(PARTS, -1, -1), repeat=count) if sum(parts) == PARTS]
    options = torch.tensor(mixtures, dtype=torch.float64, device=device) / PARTS
    losses = []
    for shares in options:
        root = cholesky(_mixed(terms, shares) + noise)
        losses.append(2 * diagonal(root).log().sum(-1) + trace(torch.cholesky_solve(sample, root)))
    loss = slots.counts[..., None] * torch.stack(losses, dim=-1)
    # One user's few slots are a noisy judge, so the other users have as much say again.
    users = loss[..., 1:, :] + loss[..., 1:, :].mean(-2, keepdim=True)
    return options[torch.cat([loss[..., :1, :], users], dim=-2).argmin(-1)]


def fit_auto(evidence: Evidence, array: Array | None = None) -> Fit:
    """See `AutoCovariance`."""
    fits = _candidates(evidence, array)
    shares = _choose(evidence, array, len(fits))
    terms = _mixed(_terms(fits), shares)
    weights = dict(zip(fits, shares[..., 1:, :].unbind(-1), strict=True))
    lead = fits["likelihood"]
    return Fit(terms[..., 1:, :, :], terms[..., 0, :, :], lead.spectrum, lead.rank, weights)


class AutoCovariance(nn.Module):
    """Mixes the rank-free GEVD, likelihood, angular and white fits, by the likelihood of held-out blocks.

    The candidates are fitted on three quarters of the blocks, the shares are chosen on the rest, and the
    candidates are fitted again on all. The shares are constants to autograd, as they are to a small change
    of the signals. They are in the result's ``weights`` and its ``repr``, and are logged at level INFO.

    ``(Blocks) -> Covariances``.

    Args:
        array: adds the angular fit. A wrong array of the right size only costs time.
    """

    def __init__(self, array: Array | None = None) -> None:
        super().__init__()
        self.array = None if array is None else check_array(array)

    def extra_repr(self) -> str:
        return f"array={self.array}"

    def forward(self, blocks: Blocks) -> Covariances:
        array = None if self.array is None else check_array(self.array, blocks)
        covariances = estimate_jointly(partial(fit_auto, array=array), blocks)
        LOG.info("AutoCovariance chose %s", covariances)
        return covariances
