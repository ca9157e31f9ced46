"""All users and the background, fitted jointly from every pilot slot."""

from functools import partial

from ..core.arguments import whole
from ..linalg.basics import congruence, scale, trace
from ..linalg.pencil import Pencil
from ..model.covariances import Covariances
from ..model.schedule import regression_covariance
from .base import CovarianceEstimator
from .gevd import Decomposition
from .shared.background import shrunk_background
from .shared.bounds import Bounds
from .shared.observations import Fit, Observations
from .shared.protection import taper
from .shared.scoring import STEPS, JointFit, predicted_nmse, views
from .shared.shrinkage import shrunk_excess
from .shared.strong_interferers import with_strong_interferers

# All users move at once, so full steps would swing where they overlap. The second goes this share of the way,
# and later ones ever less, as in stochastic approximation. It spares the worst user: see docs/constants.md.
DAMPING = 0.7
# The start of B counts as this many idle slots for each antenna. Without that prior, the users' fits would take
# a little more of the background with every step.
PRIOR = 2.0
# What a fit misses is its doubtful modes, times this, times its NMSE up to 1/2. The factor is a least-squares fit.
HIDDEN = 5.0


def _levelled(seen: Observations, fit: Fit) -> Fit:
    """``fit``, scaled down if it explains more than ``R_all`` holds, as far as the cell is crowded.

    Users who all move at once would each make up for that whole excess, and overshoot by their number on a slot.
    """
    statistics = seen.statistics
    explained = fit.background + scale(statistics.activity / statistics.pilots, fit.own).sum(-3)
    excess = trace(explained) / trace(statistics.total)
    load = statistics.activity.sum(-1) / statistics.pilots
    factor = excess.clamp(min=1) ** (-load.square() / (1 + load.square()))
    return Fit(scale(factor[..., None], fit.own), scale(factor, fit.background))


def fit_likelihood(seen: Observations, start: Fit, bounds: Bounds, steps: int, protected: bool) -> JointFit:
    """See `LikelihoodCovariance`."""
    blocks, fit = seen.model.blocks, start
    rule = partial(shrunk_excess, samples=seen.samples[..., None])
    idle, prior = 1 / regression_covariance(blocks.pilot_index, blocks.pilots)[..., 0, 0], PRIOR * blocks.antennas
    for step in range(steps):
        fit = _levelled(seen, fit)
        view = views(seen.model, fit)
        pencil = Pencil(seen.above_floor(view.sample), view.noise)
        own = seen.only_senders(pencil.apply(rule))
        if protected:
            spectrum = pencil.spectrum.live_values()
            fading = taper(own, rule(spectrum, spectrum), view.sample, view.noise, seen.samples, blocks.pilots)
            own = congruence(fading, own)
        background = view.background + scale(prior / (prior + idle), start.background - view.background)
        background = shrunk_background(seen.above_floor(background), idle + blocks.antennas)
        damped = Fit(fit.own + DAMPING / max(1, step) * (own - fit.own), background)
        # The start understates a strong user, and in the first step the others take up the difference.
        fit = damped if step else bounds(Fit(own, background))
    doubtful = seen.only_senders(pencil.apply(lambda x, all: rule(x, all, faded=0) - rule(x, all)))
    doubtful = congruence(fading, doubtful) if protected else doubtful
    # A clear user's doubtful modes are mostly chance collisions. A weak user has more modes than the fit can see.
    factor = HIDDEN * predicted_nmse(fit.own, view.noise).clamp(max=0.5)
    return JointFit(fit, scale(factor, doubtful), view.noise, pencil.values)


class LikelihoodCovariance(CovarianceEstimator):
    """Fits ``z ~ CN(0, B + Σ θₖ)`` over each slot's senders, with ``θ = P p R`` and no model of the array.

    A step cancels the cell's other users from each user's slots, and applies the rank-free rule to what is
    left. That is Fisher scoring with shrinkage, and it settles in a few steps. ``B`` takes steps of expectation
    maximisation, with a prior at its start.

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

    def _fit(self, seen: Observations) -> Covariances:
        bounds = Bounds(seen)
        start = bounds(Decomposition(seen).fit(protected=self.protect))
        return fit_likelihood(seen, start, bounds, self.steps, self.protect).covariances(seen)
