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
from .shared.observations import Fit, Observations, merged, places_of
from .shared.scoring import JointFit, predicted_nmse, scoring_step
from .shared.slow_fading import independent_blocks, widened
from .shared.strong_interferers import with_strong_interferers

LOG = logging.getLogger("torchgevd")
FOLDS = 4  # The blocks are ranked by energy, and one of each group of this many is held out.
HELD_PLACE = 2  # It is one from the middle of its group, so that both sets have about the same energies.
LEAST_BLOCKS = 2 * FOLDS  # With fewer blocks than this, at most one would be held out, and nothing is tested.
EVEN_SHARE = 0.5
ANGULAR_SHARES = (0, EVEN_SHARE, 1)  # The choice is between the likelihood fit, the mean of both, and the angular fit.


def _candidates(seen: Observations, array: AntennaLayout | None) -> tuple[JointFit, JointFit | None]:
    """The likelihood fit and, given an array, the angular fit. Both iterate from the paper's GEVD estimate."""
    bounds, steps = Bounds(seen), seen.tuning.auto.steps
    start = bounds(Decomposition(seen).fit())
    likelihood = fit_likelihood(seen, start, bounds, steps, protected=True)
    return likelihood, None if array is None else fit_angular(seen, array, start, steps, calibrate=True)


def _mixed(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    """``(1 - share) first + share second``."""
    return first + scale(share, second - first)


def _split(seen: Observations) -> tuple[Observations, Blocks, Tensor]:
    """The blocks to fit on, the held-out ones, and the stations ``(...)`` at which the former allow a fit.

    The blocks are held out by their rank in energy, so that the split does not depend on their order in time.
    """
    blocks = seen.model.blocks
    by_energy = squared(double(blocks.pilot)).sum((-2, -1)).argsort(dim=-1, stable=True)
    held = blocks.take(by_energy[..., HELD_PLACE::FOLDS])
    kept = torch.tensor([x for x in range(len(blocks)) if x % FOLDS != HELD_PLACE], device=by_energy.device)
    rest = blocks._with(data=None).take(by_energy[..., kept])
    # The data take most of the memory and time. So the held-out statistics are subtracted from those of all blocks.
    whole, part = seen.statistics, Statistics._summed(held)
    assert part.moments is not None
    without_data = whole.total_count == whole.pilots * whole.block_count
    statistics = tree_map(torch.sub, whole, part._of_slots(without_data, part.moments.slot_sum))
    usable = is_definite(statistics.total) & is_separable(rest.pilot_index, rest.pilots)
    return replace(seen, statistics=statistics, blocks=rest), held, usable


@torch.no_grad()
def _angular_shares(seen: Observations, array: AntennaLayout) -> Tensor:
    """The angular fit's share in the users and in the background, ``(2, ...)``, by validation on held-out blocks.

    A station at which nothing can be tested gets the mean of both fits.
    """
    count = seen.statistics.block_count
    shares = count.new_full((2, count.numel()), EVEN_SHARE)
    if len(seen.model.blocks) >= LEAST_BLOCKS:
        rest, held, usable = _split(seen)
        if usable.all():
            return _best_shares(rest, held, array)
        if len(stations := places_of(usable)):
            shares[:, stations] = _angular_shares(seen.select(stations), array)
    return shares.reshape(2, *count.shape)


def _best_shares(rest: Observations, held: Blocks, array: AntennaLayout) -> Tensor:
    """The `ANGULAR_SHARES` ``(2, ...)`` that give the ``held`` blocks the highest likelihood, fitted on the ``rest``.

    All users get one share, because a single user has too few held-out slots to choose its own.
    """
    by_likelihood, by_angles = _candidates(rest, array)
    assert by_angles is not None
    likelihood, angular, model = by_likelihood.fit, by_angles.fit, SlotModel(held, rest.statistics.power)
    half = torch.full_like(rest.statistics.block_count, EVEN_SHARE)
    shares = half.new_tensor(ANGULAR_SHARES)
    own = _mixed(likelihood.own, angular.own, half[..., None])
    centre = Fit(own, _mixed(likelihood.background, angular.background, half))
    # The users' share is chosen in one scoring step from the centre, which saves a pass over the slots for each share.
    scored, counts, losses = scoring_step(model, centre), (held.pilot_index >= 0).sum(-2), []
    for share in shares:
        root = cholesky(_mixed(likelihood.own, angular.own, share) + scored.noise)
        # A slot's mean negative log-likelihood is log det C + tr(C⁻¹ S), for its sample covariance S.
        of_slot = 2 * diagonal(root).log().sum(-1) + trace(solve_factored(root, scored.sample))
        losses.append((counts * of_slot).sum(-1))
    of_users = shares[torch.stack(losses).argmin(0)]
    # The background's share is then chosen by the exact likelihood.
    own = _mixed(likelihood.own, angular.own, of_users[..., None])
    backgrounds = (_mixed(likelihood.background, angular.background, x) for x in shares)
    losses = [model.negative_log_likelihood(own, x) for x in backgrounds]
    return torch.stack([of_users, shares[torch.stack(losses).argmin(0)]])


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
        """The mixture at the stations whose users hop between pilots, and a fallback where all pilots are fixed."""
        shared = seen.shared
        if shared is None or shared.is_meta or not shared.any():
            return with_strong_interferers(self._mixture, seen)
        fixed, hopping = places_of(shared), places_of(~shared)
        parts = [(fixed, self._fallback(seen.select(fixed)))]
        if len(hopping):
            parts.append((hopping, with_strong_interferers(self._mixture, seen.select(hopping))))
        return merged(parts, shared.shape)

    def _fallback(self, seen: Observations) -> Covariances:
        """`fit_shared_slots`, with the same diagnostics as `_mixture`, so that the two can form one batch."""
        nothing = torch.zeros_like(seen.samples, dtype=torch.float32)
        weights = self._weights(kept=1 + nothing, angular=nothing, white=nothing)
        return fit_shared_slots(seen, weights=weights, independent_blocks=seen.samples)

    def _mixture(self, seen: Observations) -> Covariances:
        """Fit the candidates, and mix them.

        ``own`` is each user's ``θ = P p R``, from which the filter makes its gains. ``expected`` adds the weak
        eigenmodes that shrinkage removed, and serves only to state the error.
        """
        likelihood, angular = _candidates(seen, self.array)
        (own, background), statistics, tuning = likelihood.fit, seen.statistics, seen.tuning
        expected = own + likelihood.missed
        whitening = white_background(background.detach(), tuning.protection)  # Users are detected against this.

        # Few blocks miss some directions of a channel, and a filter would null those. So the fit is mixed with a
        # multiple of the identity, by N/(N + T) times its predicted NMSE: most for a weak user with few blocks.
        white_share = predicted_nmse(own, background[..., None, :, :]) / (1 + seen.samples / own.shape[-1])
        own = _mixed(own, isotropic(own), white_share)

        # The angular fit has fewer unknowns but trusts the array, so held-out blocks decide how much it counts.
        angular_share = torch.zeros_like(white_share)
        if self.array is not None and angular is not None:
            of_users, of_background = _angular_shares(seen, self.array)
            angular_share = of_users[..., None].expand_as(angular_share)
            own, expected = (_mixed(x, angular.fit.own, angular_share) for x in (own, expected))
            background = _mixed(background, angular.fit.background, of_background)

        # A channel that changes slowly gives fewer independent samples than blocks, and is shrunk further toward white.
        independent = independent_blocks(seen, own)
        own, expected = (widened(x, independent, seen.samples) for x in (own, expected))

        # A user who is not detected is faded out. Its power was still received, so it moves to the background.
        kept = kept_share(seen.model, whitening, seen.samples, tuning.auto)
        dropped = scale(1 - kept, own)
        fit = Fit(own - dropped, background + scale(statistics.activity / statistics.pilots, dropped).sum(-3))

        weights = self._weights(kept, angular_share, white_share.detach().float())
        mixture = likelihood._replace(fit=fit, missed=expected - fit.own)
        return mixture.covariances(seen, weights=weights, independent_blocks=independent)

    def _weights(self, kept: Tensor, angular: Tensor, white: Tensor) -> dict[str, Tensor]:
        """Each candidate's share ``(..., K)`` in the result, from the shares of the three mixing steps."""
        without_array = kept * (1 - angular)
        weights = {
            "likelihood": without_array - without_array * white,
            "gevd": torch.zeros_like(kept),
            "white": without_array * white,
        }
        if self.array is not None:
            weights["angular"] = kept * angular
        return weights | {"zero": 1 - kept}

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
        # The stated error already allows for a short recording, so warn only if slow fading has halved its worth too.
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
