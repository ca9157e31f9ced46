"""The default estimator: a mixture of the joint fits, with weights that are chosen from the signals."""

import logging
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..checks.findings import Findings
from ..core.arrays import AntennaLayout, checked_array
from ..core.notices import flagged, notify
from ..linalg.basics import cholesky, diagonal, double, isotropic, scale, solve_factored, squared, trace
from ..linalg.singular import is_definite
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.schedule import is_separable
from ..model.slots import SlotModel
from ..model.statistics import Statistics
from .angular import check_blocks, fit_angular
from .base import CovarianceEstimator
from .gevd import Decomposition
from .likelihood import fit_likelihood
from .shared.background import white_background
from .shared.bounds import Bounds
from .shared.detection import kept_share
from .shared.fixed_pilots import fit_shared_slots
from .shared.observations import Fit, Observations, merged
from .shared.scoring import JointFit, predicted_nmse, scoring_step
from .shared.slow_fading import independent_blocks, widened
from .shared.strong_interferers import with_strong_interferers

FOLDS = 4  # One block in this many is held out.
LOG = logging.getLogger("torchgevd")


def _candidates(observations: Observations, array: AntennaLayout | None) -> list[JointFit]:
    """The likelihood fit and, given an array, the angular fit, from one start."""
    bounds, steps = Bounds(observations), observations.tuning.auto.steps
    start = bounds(Decomposition(observations).fit())
    fits = [fit_likelihood(observations, start, bounds, steps, protected=True)]
    return fits if array is None else [*fits, fit_angular(observations, array, start, steps, calibrate=True)]


def _mixed(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    return first + scale(share, second - first)


def _split(observations: Observations) -> tuple[Observations, Blocks, Tensor]:
    """The blocks to fit on, the held-out ones, and the stations ``(...)`` at which the former allow a fit.

    Every fourth block in the order of energy is held out, so that the split does not depend on their order in time.
    """
    blocks = observations.model.blocks
    order = squared(double(blocks.pilot)).sum((-2, -1)).argsort(dim=-1, stable=True)
    held = blocks.take(order[..., FOLDS // 2 :: FOLDS])
    place = torch.arange(len(blocks) - len(held), device=order.device)
    rest = blocks._with(data=None).take(order[..., place + (place + FOLDS - 1 - FOLDS // 2) // (FOLDS - 1)])
    # The data take most of the memory and time. So the held-out statistics are subtracted from those of all blocks.
    whole, part = observations.statistics, Statistics._summed(held)
    assert part.moments is not None
    part = part._of_slots(whole.total_count == whole.pilots * whole.block_count, part.moments.slot_sum)
    statistics = tree_map(torch.sub, whole, part)
    usable = is_definite(statistics.total) & is_separable(rest.pilot_index, rest.pilots)
    return replace(observations, statistics=statistics, blocks=rest), held, usable


@torch.no_grad()
def _angular_shares(observations: Observations, array: AntennaLayout) -> Tensor:
    """The angular fit's share in the users and in the background, ``(2, ...)``. It is 1/2 if nothing can be tested."""
    count = observations.statistics.block_count
    shares = count.new_full((2, count.numel()), 0.5)
    if len(observations.model.blocks) >= 2 * FOLDS:
        rest, held, usable = _split(observations)
        if usable.all():
            return _best_shares(rest, held, array)
        if len(stations := usable.flatten().nonzero()[:, 0]):
            shares[:, stations] = _angular_shares(observations.select(stations), array)
    return shares.reshape(2, *count.shape)


def _best_shares(rest: Observations, held: Blocks, array: AntennaLayout) -> Tensor:
    """The shares ``(2, ...)`` that give the ``held`` blocks the highest likelihood, when fitted on the ``rest``.

    The choice is between either fit and their mean. All users get one share, because a single user has too few
    held-out slots to choose its own.
    """
    half = torch.full_like(rest.statistics.block_count, 0.5)
    (likelihood, *_), (angular, *_) = _candidates(rest, array)
    model = SlotModel(held, rest.statistics.power)
    shares = half.new_tensor([0, 0.5, 1])
    own = _mixed(likelihood.own, angular.own, half[..., None])
    centre = Fit(own, _mixed(likelihood.background, angular.background, half))
    # The users' share is chosen in one scoring step from the centre, which saves a pass over the slots for each share.
    scored, counts, losses = scoring_step(model, centre), (held.pilot_index >= 0).sum(-2), []
    for share in shares:
        root = cholesky(_mixed(likelihood.own, angular.own, share) + scored.noise)
        of_slot = 2 * diagonal(root).log().sum(-1) + trace(solve_factored(root, scored.sample))
        losses.append((counts * of_slot).sum(-1))
    users = shares[torch.stack(losses).argmin(0)]
    own = _mixed(likelihood.own, angular.own, users[..., None])
    backgrounds = (_mixed(likelihood.background, angular.background, x) for x in shares)
    losses = [model.negative_log_likelihood(own, x) for x in backgrounds]
    return torch.stack([users, shares[torch.stack(losses).argmin(0)]])


class AutoCovariance(CovarianceEstimator):
    """The likelihood fit and, given an array, the angular fit, mixed by how well each explains the signals.

    The likelihood fit is mixed with a white covariance of its power, by ``N/(N + T)`` times its predicted NMSE.
    With an array, both fits are also made on three quarters of the blocks, and the likelihood of the rest sets
    the angular fit's share. A user who does not stand out of the interference is then mixed with zero, since a
    filter made of noise is worse than none. A user whose channel lasts over many blocks is shrunk toward white by its
    number of independent blocks, which is the result's ``independent_blocks``, with a warning if those are few.

    The shares are in the result's ``weights`` and its ``repr``, and are logged at level INFO. Those of the angular
    fit and of zero are chosen from a list, and so have no gradient. The GEVD is only the start of the fits, so its
    share is 0.

    ``(Blocks) -> Covariances``.

    Args:
        array: adds the angular fit. A wrong array of the right size only costs time.

    Reference:
        O. Ledoit and M. Wolf, "A well-conditioned estimator for large-dimensional covariance matrices", 2004, for
        the mixture with a white covariance.

    Example:
        >>> fit = tg.AutoCovariance(scenario.array)(train.blocks)
        >>> bool(fit.weights["angular"].mean() > 0.5)
        True
    """

    _fits_shared_slots = True

    def __init__(self, array: AntennaLayout | None = None) -> None:
        super().__init__()
        self.array = None if array is None else checked_array(array)

    def extra_repr(self) -> str:
        return f"array={self.array}"

    def statistics(self, blocks: Blocks | Statistics) -> Statistics:
        if self.array is not None:
            assert isinstance(blocks, Blocks)
            check_blocks(self.array, blocks)
        return super().statistics(blocks)

    def fit(self, seen: Observations) -> Covariances:
        shared = seen.shared
        if shared is None or shared.is_meta or not shared.any():
            return with_strong_interferers(self._fit, seen)
        fixed, hopping = (mask.flatten().nonzero()[:, 0] for mask in (shared, ~shared))
        none = seen.samples.new_zeros(len(fixed), seen.samples.shape[-1], dtype=torch.float32)
        names = ("gevd", "white", *["angular"] * (self.array is not None), "zero")
        weights = {"likelihood": 1 + none} | dict.fromkeys(names, none)
        part = seen.select(fixed)
        parts = [(fixed, fit_shared_slots(part, weights=weights)._with(independent_blocks=part.samples))]
        if len(hopping):
            parts.append((hopping, with_strong_interferers(self._fit, seen.select(hopping))))
        return merged(parts, shared.shape)

    def _fit(self, observations: Observations) -> Covariances:
        joint, *others = _candidates(observations, self.array)
        (own, background), missed, statistics = joint.fit, joint.missed, observations.statistics
        # The part of a channel that few blocks do not show has no known direction, so that share of the fit is white.
        nmse, tuning = predicted_nmse(own, background[..., None, :, :]), observations.tuning
        isotropy = nmse / (1 + observations.samples / own.shape[-1])
        expected, own = own + missed, _mixed(own, isotropic(own), isotropy)
        share, white = torch.zeros_like(isotropy), white_background(background.detach(), tuning.protection)
        if self.array is not None:
            (angular, *_), (users, of_background) = others[0], _angular_shares(observations, self.array)
            share = users[..., None].expand_as(share)
            own, expected = _mixed(own, angular.own, share), _mixed(expected, angular.own, share)
            background = _mixed(background, angular.background, of_background)
        samples, independent = observations.samples, independent_blocks(observations, own)
        own, expected = (widened(x, independent, samples) for x in (own, expected))
        kept = kept_share(observations.model, white, observations.samples, tuning.auto)
        dropped = scale(1 - kept, own)
        # The power that is dropped from a user was still received, so it is added to the background.
        fit = Fit(own - dropped, background + scale(statistics.activity / statistics.pilots, dropped).sum(-3))
        white_share = kept * (1 - share) * isotropy.detach().float()
        weights = {"likelihood": kept * (1 - share) - white_share, "gevd": 0 * kept, "white": white_share}
        weights |= {"angular": kept * share} if self.array is not None else {}
        result = joint._replace(fit=fit, missed=expected - fit.own)
        return result.covariances(observations, weights=weights | {"zero": 1 - kept})._with(
            independent_blocks=independent
        )

    def _report(self, result: Covariances, statistics: Statistics, findings: Findings) -> None:
        assert result.weights is not None
        weak = (result.weights["zero"] == 1) & (statistics.pilot_count > 0)
        # If the recording was described wrongly, that is the likely cause, and more blocks would not help.
        if not any(name.startswith("wrong") for name in findings.warnings) and (users := flagged(weak)):
            notify(
                "weak_users",
                f"AutoCovariance cannot tell users {users} from interference, and gives them zeros: see "
                "weights['zero'] in its result. Give more blocks, or the array.",
                users=weak,
            )
        count, antennas = result.independent_blocks, result.channel.shape[-1]
        assert count is not None
        # Few blocks alone are allowed for in the stated error. So the count has to be below theirs too.
        if users := flagged(slow := (count < antennas) & (2 * count < statistics.effective_count)):
            notify(
                "correlated_blocks",
                f"The channels of users {users} change so slowly that their blocks count as about "
                f"{count[slow].median():.0f} independent ones, for N = {antennas} antennas. The fit was shrunk for "
                "that, but its stated error may be too low on later blocks. Fit on blocks that span a longer time, "
                "and use TrackingFilter, which gains from slow channels.",
                users=slow,
            )
        LOG.info("AutoCovariance chose %s", result)
