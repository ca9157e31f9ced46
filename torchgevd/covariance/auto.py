"""A mixture of the other estimators, chosen on blocks that they did not see."""

import logging
from functools import partial
from itertools import product

import torch
from torch import Tensor, nn

from ..arrays import Array
from ..blocks import Blocks
from ..covariances import Covariances
from ..linalg.basics import cholesky, diagonal, double, isotropic, scale, solve_factored, squared, trace
from ..linalg.singular import is_definite
from ..notices import flagged, notify
from ..statistics import Statistics
from .angular import check_array, fit_angular
from .background import white_background
from .detection import confidence, energy_score, held_out_score, strength
from .frame import Evidence, Fit
from .gevd import fit_gevd
from .likelihood import estimate_jointly, fit_likelihood
from .slots import Slots, UserViews

FOLD = 4  # one block in this many is held out
PIECES = 2 * (FOLD - 1)  # the most that leaves none empty, given the two folds that a split needs
LOG = logging.getLogger("torchgevd")


def _white(fit: Fit) -> Fit:
    """The same powers with no spatial structure but the jammers: a scaled least squares that needs few blocks."""
    return Fit(isotropic(fit.own), white_background(fit.background), fit.spectrum, fit.rank)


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


def _split(blocks: Blocks) -> tuple[Statistics, Blocks, Blocks]:
    """The statistics and the pilots of the blocks to fit on, and the pilots of the held-out ones.

    The blocks are dealt out by their energy, so that the split does not depend on their order.
    """
    order = squared(double(blocks.pilot)).sum((-2, -1)).argsort(dim=-1, stable=True)
    held = torch.arange(len(blocks), device=order.device) % FOLD == FOLD // 2
    seen = order[..., ~held]

    def part(index: Tensor, data: Tensor | None = None) -> Blocks:
        pilot, data = (
            None if x is None else x.take_along_dim(index[..., None, None], dim=-3) for x in (blocks.pilot, data)
        )
        pilot_index = blocks.pilot_index.take_along_dim(index[..., None], dim=-2)
        return Blocks(pilot, data, pilot_index, blocks.codebook, blocks.power)

    # The data are most of the memory, so only a piece of them is copied at a time.
    pieces = (Statistics.from_blocks(part(index, blocks.data)) for index in seen.tensor_split(PIECES, dim=-1))
    return sum(pieces, start=next(pieces)), part(seen), part(order[..., held])


def _mixtures(count: int, parts: int, device: torch.device) -> Tensor:
    """All shares ``(options, count)`` that are multiples of ``1 / parts`` and add up to 1."""
    whole = [shares for shares in product(range(parts, -1, -1), repeat=count) if sum(shares) == parts]
    return torch.tensor(whole, dtype=torch.float64, device=device) / parts


def _user_shares(candidates: Tensor, views: UserViews, counts: Tensor) -> Tensor:
    """The users' best mixture ``(..., 1, candidates)``, in quarters. The views make a mixture cheap to score.

    All users share it: the few held-out slots of one user are too noisy a judge.
    """
    options, losses = _mixtures(candidates.shape[-1], 4, candidates.device), []
    for shares in options:
        root = cholesky(_mixed(candidates, shares) + views.noise)
        losses.append(counts * (2 * diagonal(root).log().sum(-1) + trace(solve_factored(root, views.sample))))
    return options[torch.stack(losses, dim=-1).sum(-2, keepdim=True).argmin(-1)]


@torch.no_grad()
def _choose(evidence: Evidence, array: Array | None, fits: dict[str, Fit]) -> tuple[Tensor, Tensor]:
    """Each candidate's share in ``B`` and in every user ``(..., 1 + K, candidates)``, and the users' `confidence`.

    ``fits`` are the candidates fitted on all blocks.
    """
    blocks, device, count = evidence.blocks, evidence.samples.device, len(fits)
    assert blocks is not None
    even = evidence.samples.new_full((*blocks.batch_shape, 1 + blocks.users, count), 1 / count)
    if len(blocks) < 2 * FOLD:
        return even, torch.ones_like(evidence.samples)
    statistics, seen, held = _split(blocks)
    if not is_definite(statistics.total).all():
        return even, torch.ones_like(evidence.samples)
    terms = _terms(_candidates(Evidence(statistics, seen, evidence.basis), array))

    slots, centre = Slots(held), _mixed(terms, even)
    views = slots.views(centre[..., 1:, :, :], centre[..., 0, :, :])
    users = _user_shares(terms[..., 1:, :, :, :], views, slots.counts[..., 1:])
    users = users.expand(*blocks.batch_shape, blocks.users, count)
    own, options = _mixed(terms[..., 1:, :, :, :], users), _mixtures(count, 2, device)
    losses = [slots.negative_log_likelihood(own, _mixed(terms[..., 0, :, :, :], shares)) for shares in options]
    shares = torch.cat([options[torch.stack(losses, dim=-1).argmin(-1, keepdim=True)], users], dim=-2)

    score = held_out_score(held, own, views.noise)
    chance = (blocks.pilots / evidence.samples).sqrt()
    size = strength(_mixed(_terms(fits), shares)[..., 1:, :, :], views.noise, chance)
    return shares, confidence(energy_score(blocks, fits["white"].background), score, size)


def fit_auto(evidence: Evidence, array: Array | None = None) -> Fit:
    """See `AutoCovariance`."""
    fits = _candidates(evidence, array)
    shares, confirmed = _choose(evidence, array, fits)
    terms = _mixed(_terms(fits), shares)
    own, statistics = terms[..., 1:, :, :], evidence.statistics
    if flagged((confirmed == 0) & (statistics.pilot_count > 0)):
        notify(
            "weak_users",
            "AutoCovariance cannot tell some users from interference, and gives them zeros: see weights['zero'] "
            "in its result. Give more blocks, or the array.",
        )
    unconfirmed = scale((1 - confirmed) * statistics.activity / statistics.pilots, own).sum(-3)
    weights = dict(zip(fits, (confirmed[..., None] * shares[..., 1:, :]).unbind(-1), strict=True))
    lead, background = fits["likelihood"], terms[..., 0, :, :] + unconfirmed
    return Fit(scale(confirmed, own), background, lead.spectrum, lead.rank, weights | {"zero": 1 - confirmed})


class AutoCovariance(nn.Module):
    """Mixes the rank-free GEVD, likelihood, angular and white fits, by the likelihood of held-out blocks.

    The candidates are fitted on three quarters of the blocks, the shares are chosen on the rest, and the
    candidates are fitted again on all. A user whose estimate those blocks do not bear out is mixed with zero,
    since a filter made of noise is worse than none. The shares are constants to autograd, as they are to a small
    change of the signals. They are in the result's ``weights`` and its ``repr``, and are logged at level INFO.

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
