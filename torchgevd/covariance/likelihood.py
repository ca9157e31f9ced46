"""All users and the background, fitted jointly from every pilot slot."""

from functools import partial

from torch import Tensor, nn

from ..blocks import Blocks
from ..covariances import Covariances
from ..linalg.basics import inverse, trace
from ..linalg.pencil import Pencil
from ..tensors import check_type, whole
from .background import shrunk_background
from .ceiling import Ceiling
from .frame import Evidence, Fit, estimate, statistics_of
from .gevd import fit_gevd
from .protection import protect
from .shrinkage import clear_modes, shrunk_excess
from .slots import Slots, UserViews, background_step, check_separable

STEPS = 3


def estimate_jointly(fit: "partial[Fit]", blocks: Blocks) -> Covariances:
    """`estimate` for a fit that works on the slots."""
    check_type("blocks", blocks, Blocks)
    check_separable(blocks)
    return estimate(fit, statistics_of(blocks), blocks)


def _protected(own: Tensor, views: UserViews, samples: Tensor, pilots: int) -> Tensor:
    """An estimate ``own`` made from ``views``, with strong interferers kept out."""
    modes = (trace(inverse(own + views.noise) @ own) + 1) / samples
    # A strong user of another cell is on one slot in P, which makes the sample this noisy.
    return protect(own, views.sample - views.noise, views.noise, modes, 4 * (pilots / samples).sqrt())


def fit_likelihood(evidence: Evidence, steps: int = STEPS, protected: bool = True, start: Fit | None = None) -> Fit:
    """See `LikelihoodCovariance`. It starts from the rank-free GEVD fit, unless given that as ``start``."""
    assert evidence.blocks is not None
    statistics, slots, samples = evidence.statistics, Slots(evidence.blocks), evidence.samples
    start, ceiling = start or fit_gevd(evidence, protected=protected), Ceiling(slots, statistics)
    own, background = ceiling(start.own, start.background)
    for step in range(steps):
        views = slots.views(own, background)
        pencil = Pencil(views.sample, views.noise)
        update = evidence.only_senders(pencil.apply(partial(shrunk_excess, samples=samples[..., None])))
        if protected:
            update = _protected(update, views, samples, statistics.pilots)
        background = shrunk_background(background_step(statistics, views, own, background), statistics)
        if step == 0:  # the start understates a strong user, and the others have just taken up the difference
            own, background = ceiling(update, background)
        else:  # all users move at once, so full steps would swing where they overlap
            own = own + 0.7 * (update - own)
    return Fit(own, background, pencil.values, clear_modes(pencil.values, samples[..., None]))


class LikelihoodCovariance(nn.Module):
    """Fits ``z ~ CN(0, B + Σ θₖ)`` over each slot's senders, with ``θ = P p R`` and no model of the array.

    A step cancels the cell's other users from each user's slots, and applies the rank-free rule to what is
    left. That is Fisher scoring with shrinkage, and it settles in a few steps. ``B`` takes EM steps.

    ``(Blocks) -> Covariances``.

    Args:
        steps: each costs one ``N×N`` inverse for every set of senders that occurs.
        protect: whether to keep strong interferers out of the estimate.
    """

    def __init__(self, steps: int = STEPS, protect: bool = True) -> None:
        super().__init__()
        self.steps = whole("steps", steps, 1)
        self.protect = protect

    def extra_repr(self) -> str:
        return f"steps={self.steps}, protect={self.protect}"

    def forward(self, blocks: Blocks) -> Covariances:
        return estimate_jointly(partial(fit_likelihood, steps=self.steps, protected=self.protect), blocks)
