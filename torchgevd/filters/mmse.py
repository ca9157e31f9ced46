"""The paper's MMSE filter: one matrix for each user."""

from torch import Tensor, nn

from ..blocks import Blocks
from ..covariances import Covariances
from ..linalg.basics import solve_indefinite
from ..linalg.singular import null_fill
from .model import SlotModel, for_each_user


def mmse_gain(own: Tensor, interference: Tensor) -> Tensor:
    """``θ (θ + interference)⁻¹``, with a generalised inverse where that is singular."""
    slot = own + interference
    return solve_indefinite(slot + null_fill(slot), own).mH


class MMSEFilter(nn.Module):
    """``ĥ = √(P p) R R_pilot⁻¹ z``, which treats all other users as noise.

    ``R_pilot`` is rebuilt as ``R_all + (P - α) p R``. After a GEVD that is the paper's filter exactly, and it
    also exists with fewer blocks than antennas.

    ``(Blocks, Covariances) -> (..., T, K, N)``.
    """

    def forward(self, blocks: Blocks, covariances: Covariances) -> Tensor:
        model = SlotModel.of(blocks, covariances)
        gain = mmse_gain(model.own, model.interference())
        return model.channel_estimate(for_each_user(gain, blocks.of_users(blocks.slots())))
