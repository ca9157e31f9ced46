"""All users and the background, fitted jointly from every pilot slot."""

from functools import partial

import torch

from ..core.arguments import whole
from ..linalg.basics import congruence, identity, isotropic, scale, trace
from ..linalg.pencil import Pencil
from ..model.covariances import Covariances
from ..model.schedule import regression_samples
from .base import CovarianceEstimator
from .gevd import Decomposition
from .shared.background import shrunk_background
from .shared.bounds import Bounds
from .shared.observations import Fit, Observations
from .shared.protection import taper
from .shared.scoring import JointFit, predicted_nmse, scoring_step
from .shared.shrinkage import shrunk_excess
from .shared.strong_interferers import with_strong_interferers
from .shared.tuning import STEPS

# The stated error assumes that a fit misses the eigenmodes which shrinkage removed, times this factor, times the
# user's NMSE up to `MISSED_NMSE_CAP`. The factor was fitted by least squares to simulated errors.
MISSED = 5.0
MISSED_NMSE_CAP = 0.5
# With orthogonal pilots nearly every slot has a user, who would absorb whatever the few idle slots missed of B. So a
# user counts only from this many standard errors above B.
ORTHOGONAL_MARGIN = 1.5


def _scaled_to_total(observations: Observations, fit: Fit) -> Fit:
    """``fit``, scaled down if it predicts more power than ``R_all`` has. The more users share a slot, the more so.

    All users are updated at once. Each would remove that whole excess, and together they would overshoot by a factor
    of their number on a slot.
    """
    statistics = observations.statistics
    explained = fit.background + scale(statistics.activity / statistics.pilots, fit.own).sum(-3)
    excess = trace(explained) / trace(statistics.total)
    # `load` is the mean number of senders on a slot. The exponent rises with it from 0 to 1.
    load = statistics.activity.sum(-1) / statistics.pilots
    factor = excess.clamp(min=1) ** (-load.square() / (1 + load.square()))
    return Fit(scale(factor[..., None], fit.own), scale(factor, fit.background))


def _inverse_step_size(step: int) -> float:
    """1 over the share of the way from the last fit to a new one that the ``step``, counted from 0, goes.

    All users are updated at once, so full steps would oscillate where users overlap. So the first three results are
    averaged with weights 1, 2 and 3, and a later n-th step goes 1/n of the way.
    """
    return 1 + (step / 2 if step < STEPS else step)


def fit_likelihood(observations: Observations, start: Fit, bounds: Bounds, steps: int, protected: bool) -> JointFit:
    """Fisher scoring with shrinkage, for ``z ~ CN(0, B + Σ θₖ)`` over each slot's senders, from the fit ``start``.

    Each step cancels the cell's other users from each user's slots, takes the GEVD of that sample covariance against
    its noise, and shrinks the eigenvalues to get ``θₖ``. If ``protected``, strong interferers are tapered out of it.
    """
    blocks, fit, tuning = observations.model.blocks, start, observations.tuning
    # A slot that no user of the cell sends is idle, and shows B alone. The other slots tell of B too, and all
    # together are worth `idle` such slots.
    worth = regression_samples(blocks.pilot_index, blocks.pilots)
    idle, orthogonal = worth[..., 0], observations.orthogonal
    # Where nobody has to be cancelled, all of a user's slots count in full, and the margin covers the error of B.
    samples = torch.where(orthogonal[..., None], observations.samples, worth[..., 1:].clamp(min=1))
    margin = 1 + ORTHOGONAL_MARGIN * orthogonal * idle.rsqrt()
    rule = partial(shrunk_excess, samples=samples[..., None], tuning=tuning.shrinkage)
    # The first estimate of B counts as N idle slots. Without that prior, the users' covariances would absorb a little
    # more of the background with every step.
    prior = blocks.antennas
    for step in range(steps):
        fit = _scaled_to_total(observations, fit)
        scored = scoring_step(observations.model, fit)
        # Each user's θ is what its sample covariance holds above the noise, with the eigenvalues shrunk.
        pencil = Pencil(observations.above_floor(scored.sample), scale(margin[..., None], scored.noise))
        own = observations.only_senders(pencil.apply(rule))
        if protected:
            spectrum = pencil.spectrum.live_values()
            modes = rule(spectrum, spectrum)
            tapering = taper(
                own, modes, scored.sample, scored.noise, observations.samples, blocks.pilots, tuning.protection
            )
            own = congruence(tapering, own)
        # B is pulled toward its start by the prior, and its eigenvalues are shrunk too. With orthogonal pilots that
        # start is shrunk already, and a second time would hand the other cells' users to this cell's.
        background = scored.background + scale(prior / (prior + idle), start.background - scored.background)
        background = observations.above_floor(background)
        shrunk = shrunk_background(background, idle + prior, tuning.shrinkage)
        background = torch.where(orthogonal[..., None, None], background, shrunk)
        if step == 0:
            # The start underestimates a strong user. Without the bounds, this step would give the rest to the others.
            fit = bounds(Fit(own, background))
        else:
            fit = Fit(fit.own + (own - fit.own) / _inverse_step_size(step), background)
    # The stated error needs the weak eigenmodes that the last step faded out: the rule without fading, less the rule.
    removed = observations.only_senders(pencil.apply(lambda x, values: rule(x, values, faded=0) - rule(x, values)))
    removed = congruence(tapering, removed) if protected else removed
    # For a strong user the removed modes are mostly chance collisions. A weak user has more modes than the fit shows.
    factor = MISSED * predicted_nmse(fit.own, scored.noise).clamp(max=MISSED_NMSE_CAP)
    missed = scale(factor, removed)
    if protected:
        # What the taper hid is unknown and not zero, so it is expected to hold the user's mean power in each direction.
        missed = missed + congruence(identity(tapering) - tapering, isotropic(fit.own))
    return JointFit(fit, missed, scored, pencil.values)


class LikelihoodCovariance(CovarianceEstimator):
    """Fits ``z ~ CN(0, B + Σ θₖ)`` over each slot's senders, with ``θ = P p R`` and no model of the array.

    A step cancels the cell's other users from each user's slots, and applies the rank-free rule to the
    residual. That is Fisher scoring with shrinkage, and it settles in a few steps. ``B`` takes steps of expectation
    maximisation, with a prior centred on its first estimate.

    ``(Blocks) -> Covariances``.

    Args:
        steps: each costs one ``N×N`` inverse for every set of senders that occurs.
        protect: whether to keep strong interferers out of the estimate.

    Reference:
        T. W. Anderson, "Asymptotically efficient estimation of covariance matrices with linear structure", 1973.

    Example:
        >>> tg.LikelihoodCovariance()(train.blocks)
        Covariances(batch=(), K=4, N=16)
    """

    def __init__(self, steps: int = STEPS, protect: bool = True) -> None:
        super().__init__()
        self.steps = whole("steps", steps, 1)
        self.protect = protect

    def extra_repr(self) -> str:
        return f"steps={self.steps}, protect={self.protect}"

    def fit(self, seen: Observations) -> Covariances:
        return with_strong_interferers(self._fit, seen)

    def _fit(self, observations: Observations) -> Covariances:
        bounds = Bounds(observations)
        start = bounds(Decomposition(observations).fit(protected=self.protect))
        return fit_likelihood(observations, start, bounds, self.steps, self.protect).covariances(observations)
