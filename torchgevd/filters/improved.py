"""The paper's improved filter, which knows who in the cell shares each slot."""

import torch
from torch import Tensor, nn

from ..blocks import Blocks
from ..covariances import Covariances
from ..linalg.basics import hermitian
from ..linalg.grouped import Groups
from ..linalg.singular import is_definite, null_fill
from ..tensors import one_of
from .model import SlotModel, for_each_user, sum_of_others


def stable_estimate(model: SlotModel) -> Tensor:
    """``θₖ (B + Σ θᵢ)⁻¹ z`` ``(..., T, K, N)``, summing over the slot's senders."""
    blocks, background = model.blocks, model.regular_background()[..., None, :, :]
    senders = blocks.senders().flatten(-3, -2).expand(*model.own.shape[:-3], -1, -1)
    # If every B + K θ is definite, so is every slot's matrix, being a mean of those and of B.
    corners = torch.cat([background, background + blocks.users * model.own], dim=-3)
    solution = Groups(torch.cat([senders.any(-1, keepdim=True), senders], dim=-1), blocks.antennas).solve(
        torch.cat([background, model.own], dim=-3),
        blocks.slots().flatten(-3, -2),
        definite=bool(is_definite(corners).all()),
    )
    return for_each_user(model.own, blocks.of_users(solution.vectors.unflatten(-2, (-1, blocks.pilots))))


def printed_estimate(model: SlotModel) -> Tensor:
    """The same with the matrix ``R_pilot + Σ_{i≠k} (δᵢ P - 1) pᵢ Rᵢ``, which differs between users."""
    blocks, own, pilot = model.blocks, model.own, model.covariances.pilot
    if pilot is None:
        return stable_estimate(model)  # with no sample R_pilot to correct, the two forms are one
    pilot = hermitian(pilot)
    base = pilot - sum_of_others(own) / blocks.pilots
    base = base + null_fill(pilot.sum(-3))[..., None, :, :]
    slots, index = blocks.of_users(blocks.slots()), blocks.pilot_index.expand(*own.shape[:-3], -1, -1)
    solved = []
    for user in range(blocks.users):
        shared = (index == index[..., user, None]) & (index >= 0)
        terms = torch.cat([own[..., :user, :, :], base[..., user, None, :, :], own[..., user + 1 :, :, :]], -3)
        solved.append(Groups(shared, blocks.antennas).solve(terms, slots[..., user, :], definite=False).vectors)
    return for_each_user(own, torch.stack(solved, dim=-2))


class ImprovedMMSEFilter(nn.Module):
    """``ĥ = √(P p) R C⁻¹ z`` with ``C = B + P Σ pᵢ Rᵢ`` over the cell's users on that slot.

    ``C`` is factored once for each set of colliding users, not for each block.

    ``(Blocks, Covariances) -> (..., T, K, N)``.

    Args:
        form: ``"stable"``, or ``"printed"`` for the paper's ``C = R_pilot + Σ_{i≠k} (δᵢ P - 1) pᵢ Rᵢ``. That
            subtracts estimates from an estimate, and is often indefinite.
    """

    def __init__(self, form: str = "stable") -> None:
        super().__init__()
        self.form = one_of("form", form, ("stable", "printed"))

    def extra_repr(self) -> str:
        return f"form={self.form!r}"

    def forward(self, blocks: Blocks, covariances: Covariances) -> Tensor:
        model = SlotModel.of(blocks, covariances)
        return model.channel_estimate((stable_estimate if self.form == "stable" else printed_estimate)(model))
