"""A score for covariances that needs no true channels."""

from torch import Tensor

from .blocks import Blocks
from .covariance.slots import Slots
from .covariances import Covariances
from .filters.model import SlotModel
from .linalg.checks import finite


def negative_log_likelihood(blocks: Blocks, covariances: Covariances) -> Tensor:
    """The mean of ``(log det C + zᴴ C⁻¹ z) / N`` over the pilot slots, with ``C = B + P Σ p R`` of the senders.

    On blocks that the fit did not see, lower is better, and it ranks estimators much as their NMSE does. It
    does not notice a jammer's leak, which is small once whitened. Returns ``(...)``.
    """
    model = SlotModel.of(blocks, covariances)
    slots = Slots(blocks, model.background.shape[:-2])
    score = slots.negative_log_likelihood(model.semidefinite_own(), model.regular_background())
    return finite("the likelihood", score / blocks.antennas)
