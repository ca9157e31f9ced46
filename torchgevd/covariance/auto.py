"""The default estimator: a mixture of the joint fits, with weights that are chosen from the signals."""

import logging
from functools import partial

import torch
from torch import Tensor

from ..checks.findings import Findings
from ..core.array_search import NO_LAYOUT, layouts
from ..core.arrays import AntennaLayout, checked_array
from ..core.notices import flagged, notify
from ..linalg.basics import identity, inverse, isotropic, scale, trace, trace_of_product
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.schedule import is_full
from ..model.statistics import Statistics
from .angular import check_blocks, fit_angular
from .base import CovarianceEstimator
from .gevd import Decomposition
from .likelihood import fit_likelihood
from .shared.background import white_background
from .shared.bounds import Bounds
from .shared.detection import kept_share
from .shared.fixed_pilots import fit_shared_slots
from .shared.held_out import angular_share, layout_of
from .shared.observations import Fit, Observations, merged, places_of
from .shared.scoring import JointFit, predicted_nmse
from .shared.slow_fading import independent_blocks, unseen_share
from .shared.strong_interferers import with_strong_interferers

LOG = logging.getLogger("torchgevd")
FADED = 0.7  # A user with more than this share of zero has not reached the threshold of detection, and is reported.
# These stand in for the layout at a station where all cells' pilots are fixed, and where the users take all pilots.
_FIXED_PILOTS, _NONE_SPARE = NO_LAYOUT - 1, NO_LAYOUT - 2


def _mixed(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    """``(1 - share) first + share second``."""
    return first + scale(share, second - first)


def _above_zero(seen: Observations, own: Tensor, background: Tensor) -> Tensor:
    """``own``, with white power added until ``tr(B⁻¹ θ)`` is ``1/√T``, which the slots cannot tell from zero.

    A fit of exactly zero would leave its user no rate, and would state that its error is zero too.
    """
    precision = inverse(background)[..., None, :, :]
    lacking = (seen.samples.rsqrt() - trace_of_product(precision, own)).clamp(min=0)
    return own + seen.only_senders(scale(lacking / trace(precision), identity(own)))


def _candidates(seen: Observations, array: AntennaLayout | None) -> tuple[JointFit, JointFit, Tensor]:
    """The likelihood fit, the angular fit and its share ``(...)``. Both iterate from the paper's GEVD estimate.

    A fit that gets no share at any station is not made, and the other one stands in for it.
    """
    bounds, steps = Bounds(seen), seen.tuning.auto.steps
    start = bounds(Decomposition(seen).fit())
    if array is None:
        likelihood = fit_likelihood(seen, start, bounds, steps, protected=True)
        return likelihood, likelihood, torch.zeros_like(seen.statistics.block_count)
    angular = fit_angular(seen, array, start, seen.tuning.auto.angular_steps, calibrate=True)
    share = angular_share(seen, angular)
    if not share.is_meta and (share == 1).all():
        return angular, angular, share
    return fit_likelihood(seen, start, bounds, steps, protected=True), angular, share


class AutoCovariance(CovarianceEstimator):
    """Finds the array in the signals, and mixes the angular fit on it with the likelihood fit, which needs none.

    The array may be a line, also with unknown phases, or a panel, with at least 8 ports in order. The likelihood of a
    quarter of the blocks sets the angular fit's share, and the result's ``found_array`` names the layout.
    The likelihood fit is mixed with a white covariance of its power, by ``N/(N + T)`` times its predicted NMSE.
    A user who does not stand out of the interference is scaled down, since a filter made of noise passes
    interference. It is never set to zero, and so keeps a rate. A user whose channel lasts over many blocks is shrunk
    further by its number of independent blocks, which is the result's ``independent_blocks``.

    The shares are in the result's ``weights`` and its ``repr``, and are logged at level INFO. Those of the angular
    fit and of zero are chosen from a list, and so have no gradient. The GEVD is only the start of the fits, unless
    orthogonal users take all pilots. Nothing then shows the background to a joint fit, and the GEVD is the result.

    ``(Blocks) -> Covariances``.

    Args:
        array: replaces the search, as a `FrontEnd` has to. A wrong array of the right size only costs time.

    Reference:
        O. Ledoit and M. Wolf, "A well-conditioned estimator for large-dimensional covariance matrices", 2004, for
        the mixture with a white covariance.

    Example:
        >>> fit = tg.AutoCovariance()(train.blocks)
        >>> fit.found_array, bool(fit.weights["angular"].mean() > 0.5)
        (LinearArray(antennas=16, spacing=0.5), True)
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
        """Fit the stations that have the same array together, and those whose schedule needs a fallback apart."""
        ports = seen.model.blocks.antennas if seen.basis is None else seen.basis.shape[-2]
        found = layouts(ports) if self.array is None else ()
        layout = layout_of(seen) if found else torch.full_like(seen.statistics.block_count, NO_LAYOUT, dtype=torch.long)
        blocks = seen.model.blocks
        kinds = layout.masked_fill(seen.none_spare | is_full(blocks.pilot_index, blocks.pilots), _NONE_SPARE)
        kinds = kinds if seen.shared is None else kinds.masked_fill(seen.shared, _FIXED_PILOTS)

        def of_kind(kind: int, seen: Observations) -> Covariances:
            fit = (
                self._fallback(seen, kind)
                if kind < NO_LAYOUT
                else self._fit_on(seen, found[kind] if kind >= 0 else self.array)
            )
            assert fit.weights is not None
            # An array that the held-out blocks have refused does not count as found.
            return fit._with_stats(layout=torch.where(fit.weights["angular"].any(-1), max(kind, NO_LAYOUT), NO_LAYOUT))

        present = [NO_LAYOUT] if kinds.is_meta else kinds.unique().tolist()
        if len(present) == 1:
            return of_kind(present[0], seen)
        groups = {kind: places_of(kinds == kind) for kind in present}
        return merged([(places, of_kind(kind, seen.select(places))) for kind, places in groups.items()], kinds.shape)

    def _fit_on(self, seen: Observations, array: AntennaLayout | None) -> Covariances:
        """The fit at stations whose users hop between pilots, and which all have this ``array``."""
        return with_strong_interferers(partial(self._mixture, array=array), seen)

    def _fallback(self, seen: Observations, kind: int) -> Covariances:
        """`fit_shared_slots` or the GEVD, with the same diagnostics as `_mixture`, so that all can form one batch."""
        nothing = torch.zeros_like(seen.samples, dtype=torch.float32)
        weights = self._weights(kept=1 + nothing, angular=nothing, white=nothing)
        if kind == _FIXED_PILOTS:
            return fit_shared_slots(seen, weights=weights, independent_blocks=seen.samples)
        gevd, weights = Decomposition(seen), weights | {"likelihood": nothing, "gevd": 1 + nothing}
        return gevd.covariances(gevd.fit())._with_stats(weights=weights, independent_blocks=seen.samples)

    def _mixture(self, seen: Observations, array: AntennaLayout | None) -> Covariances:
        """Fit the candidates, and mix them.

        ``own`` is each user's ``θ = P p R``, from which the filter makes its gains. ``expected`` adds the weak
        eigenmodes that shrinkage removed, and serves only to state the error.
        """
        likelihood, angular, share = _candidates(seen, array)
        (own, background), statistics, tuning = likelihood.fit, seen.statistics, seen.tuning
        expected = own + likelihood.missed

        # Few blocks miss some directions of a channel, and a filter would null those. So the fit is mixed with a
        # multiple of the identity, by N/(N + T) times its predicted NMSE: most for a weak user with few blocks.
        white_share = predicted_nmse(own, background[..., None, :, :]) / (1 + seen.samples / own.shape[-1])
        own = _mixed(own, isotropic(own), white_share)

        # A channel that changes slowly gives fewer independent samples than blocks, and is shrunk further: toward the
        # angular fit if that counts, and else toward white.
        independent = independent_blocks(seen, own)
        unseen, has_array = unseen_share(own, independent, seen.samples), (share > 0)[..., None, None, None]
        own, expected = (_mixed(x, angular.fit.own.where(has_array, isotropic(x)), unseen) for x in (own, expected))

        # The angular fit has fewer unknowns but trusts the array, so held-out blocks decide how much it counts.
        own = _mixed(own, angular.fit.own, share[..., None])
        expected = _mixed(expected, angular.fit.own + angular.missed, share[..., None])
        background = _mixed(background, angular.fit.background, share)
        own, expected = (_above_zero(seen, x, background) for x in (own, expected))

        # A user who is not detected is faded out. Its power was still received, so it moves to the background.
        whitening = white_background(background.detach(), tuning.protection)
        kept = kept_share(seen.model, whitening, seen.samples, tuning.auto, angular.grid, share > 0)
        dropped = scale(1 - kept, own)
        fit = Fit(own - dropped, background + scale(statistics.activity / statistics.pilots, dropped).sum(-3))

        weights = self._weights(kept, share[..., None], white_share.detach().float())
        spectrum = torch.where(share[..., None, None] == 1, angular.spectrum, likelihood.spectrum)
        mixture = likelihood._replace(fit=fit, missed=expected - fit.own, spectrum=spectrum)
        return mixture.covariances(seen, weights=weights, independent_blocks=independent)

    def _weights(self, kept: Tensor, angular: Tensor, white: Tensor) -> dict[str, Tensor]:
        """Each candidate's share ``(..., K)`` in the result, from the shares of the three mixing steps."""
        without_array = kept * (1 - angular)
        return {
            "likelihood": without_array - without_array * white,
            "gevd": torch.zeros_like(kept),
            "white": without_array * white,
            "angular": kept * angular,
            "zero": 1 - kept,
        }

    def _report(self, result: Covariances, statistics: Statistics, findings: Findings) -> None:
        assert result.weights is not None
        weak = (result.weights["zero"] > FADED) & (statistics.pilot_count > 0)
        # If the recording was described wrongly, that is the likely cause, and more blocks would not help.
        if not any(name.startswith("wrong") for name in findings.warnings) and (users := flagged(weak)):
            notify(
                "weak_users",
                f"AutoCovariance cannot tell users {users} from interference, and scales their estimates down: see "
                "weights['zero'] in its result. Give more blocks.",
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
                "or use TrackingFilter, the default of ChannelEstimator, which follows slow channels.",
                users=slow,
            )
        LOG.info("AutoCovariance chose %s", result)
