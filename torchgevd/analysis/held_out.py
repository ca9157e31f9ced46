"""A score for covariances that needs no true channels."""

from torch import Tensor

from ..linalg.checks import finite
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.slots import SlotModel


def negative_log_likelihood(blocks: Blocks, covariances: Covariances) -> Tensor:
    """The mean of ``(log det C + zᴴ C⁻¹ z) / N`` over the pilot slots, with ``C = B + P Σ p R`` of the senders.

    On blocks that the fit did not see, lower is better, and it ranks estimators much as their NMSE does. It
    does not notice a jammer leaking into a user's covariance, which is small after whitening. Returns ``(...)``.

    Example:
        >>> fits = scenario.covariances, tg.GEVDCovariance(rank=2)(train.blocks)
        >>> known, poor = (tg.negative_log_likelihood(test.blocks, fit) for fit in fits)
        >>> bool(known < poor)
        True
    """
    model, covariances = SlotModel.of(blocks, covariances)
    score = model.negative_log_likelihood(*model.terms(covariances, semidefinite=True))
    return finite("the likelihood", score / blocks.antennas)
