"""The paper's MMSE filter: one matrix for each user."""

import torch
from torch import Tensor

from ..linalg.basics import hermitian
from ..model import paper
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.gains import Cases, Gains
from ..model.slots import SlotModel
from .base import Filter, linear_estimate


def mean_gain(terms: Gains, cases: Cases) -> Tensor:
    """``G = θ (θ + J)⁻¹``, with the interference ``J`` averaged over the choice of pilots."""
    signal = terms.signal(cases)
    return paper.mmse_gain(signal, signal + terms.interference(cases))


def mean_interference(model: SlotModel, covariances: Covariances) -> Tensor:
    """``J`` of each user ``(..., K, N, N)``, at the powers of the ``model``."""
    users = torch.eye(model.blocks.users, dtype=torch.float64, device=model.power.device)
    return hermitian(covariances.interference_at(users, model.power[..., None, :]))


class MMSEFilter(Filter):
    """``ĥ = √(P p) R R_pilot⁻¹ z``, which treats all other users as noise.

    ``R_pilot`` is rebuilt from the covariances, at the powers of the blocks that are filtered. After a GEVD at the
    same powers it is ``R_all + (P - α) p R``, which gives the paper's filter exactly, and which also exists with
    fewer blocks than antennas. Powers that change from block to block cost a factorisation for each user and block.

    ``(Blocks, Covariances) -> (..., T, K, N)``.

    Reference:
        Van Rompaey and Moonen, equations (8), (16) and (17).

    Example:
        >>> estimate = tg.MMSEFilter()(test.blocks, tg.GEVDCovariance(rank=6)(train.blocks))
        >>> bool(tg.nmse(estimate, test.channel).mean() < 0.2)
        True
    """

    traceable = True

    def forward(self, blocks: Blocks, covariances: Covariances) -> Tensor:
        model, covariances = SlotModel.of(blocks, covariances)
        if not blocks.has_fixed_power:
            return model.channel(Gains(blocks, covariances).apply(mean_gain))
        own = model.own(covariances)
        pilot = own + mean_interference(model, covariances)
        return model.channel(paper.mmse_filter(own, pilot, blocks.of_users(model.slots)))

    def posterior(self, blocks: Blocks, covariances: Covariances) -> Estimate:
        channel = self(blocks, covariances)
        return linear_estimate(channel, blocks, covariances, mean_gain, averaged=covariances.has_given_interference)
