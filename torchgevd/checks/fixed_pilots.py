"""Whether users always send the same pilot, and whether those of other cells do so too.

Fixed pilots in this cell are harmless if one pilot is spare and the other cells hop or scramble theirs: every slot
then has the background that the spare slot shows. If the other cells' pilots are fixed too, each slot has a
background of its own, and nothing tells a user from the others who send its pilot.
"""

import math

import torch
from torch import Tensor

from ..core.notices import SURPRISE
from ..linalg.basics import cholesky, diagonal, identity, isotropic, ratio, solve_factored, squared
from ..linalg.pencil import Pencil
from ..linalg.singular import RESOLUTION, is_definite
from ..model.blocks import Blocks
from ..model.statistics import Statistics, mean_weight, moments_of
from .description import BLOCKS

# A spare slot counts as louder than the users' slots if it is so in this share of the blocks. Chance gives 1/2.
MAJORITY = 0.75
# The data count as louder if their power is MARGIN times what the spare slots predict. The test waits until a hopping
# interferer is expected to have sent a spare pilot VISITS times. A false alarm then needs a third fewer such blocks,
# which is 2.3 standard deviations for a single interferer, and noise widens that margin.
MARGIN, VISITS = 1.5, 48


def are_fixed(uses: Tensor, count: Tensor) -> Tensor:
    """The users ``(..., K)`` who sent only one pilot, in too many blocks for that to be chance.

    Args:
        uses: how often each user sent each pilot, ``(..., K, P)``.
        count: the number of blocks in which each user sent, ``(..., K)``.
    """
    return ((uses > 0).sum(-1) == 1) & ((count - 1) * math.log(uses.shape[-1]) > SURPRISE)


def is_inseparable(statistics: Statistics) -> tuple[Tensor, Tensor]:
    """Whether the schedule fails to tell the users apart, and whether it is too long to do so by chance, ``(...)``."""
    moments, pilots = moments_of(statistics), statistics.pilots
    design, users = moments.design[..., 0, :, :], moments.uses.shape[-2]
    singular = ~is_definite(design + torch.diag_embed(diagonal(design) == 0))
    # Powers that change make the design matrix regular even with fixed pilots and none spare, so that case is added.
    singular |= ((moments.uses > 0).sum(-1) <= 1).all(-1) & ((moments.uses > 0).sum(-2).amin(-1) > 0)
    count = ratio(moments.uses.sum(-1), mean_weight(statistics)[..., None])
    fewest = count.masked_fill(count == 0, torch.inf).amin(-1).nan_to_num(posinf=0)
    # Random pilots fail to separate with a chance of about K² P^-b, for the b blocks beyond the fewest that could.
    return singular, (fewest - 1 - users / (pilots - 1)) * math.log(pilots) > SURPRISE + 2 * math.log(users)


def _covariance(slots: Tensor, floor: Tensor) -> Tensor:
    return slots.mT @ slots.conj() / slots.shape[-2] + floor


def _spare_is_louder(user_slots: Tensor, spare: Tensor, fixed: Tensor, floor: Tensor) -> Tensor:
    """Whether a ``spare`` slot ``(..., 1, T, N)`` holds senders that the ``user_slots`` ``(..., K, T, N)`` lack.

    If the other cells hop, a spare slot is no louder than a user's in any direction. The first half of the blocks
    finds the directions in which it seems louder, and a sign test on the second half decides.
    """
    half = user_slots.shape[-2] // 2
    of_spare, of_user = (_covariance(x[..., :half, :], floor[..., None, :, :]) for x in (spare, user_slots))
    pencil = Pencil(of_spare, of_spare + of_user)
    directions = torch.linalg.solve_triangular(pencil.root.mH, pencil.spectrum.vectors, upper=True).conj()
    weight = (2 * pencil.values - 1).clamp(min=0).square()[..., None]
    in_spare, in_user = (squared(x[..., half:, :] @ directions) for x in (spare, user_slots))
    louder = ((in_spare - in_user) @ weight)[..., 0]
    sent = user_slots[..., half:, :].any(-1) & fixed[..., None]
    vote = ratio((louder.sign() * sent).sum(-2), sent.sum(-2))
    total = vote.sum(-1)
    return (total.square() > SURPRISE * vote.square().sum(-1)) & (total > (2 * MAJORITY - 1) * sent.any(-2).sum(-1))


def _data_are_louder(blocks: Blocks, slots: Tensor, spare: Tensor, floor: Tensor) -> Tensor:
    """Whether the data hold senders who never send a ``spare`` pilot ``(..., P)``.

    Each block's data are projected off the span of the users' slots. If the other cells hop, what remains is the
    background, which the spare slots show too, plus the error of the users' slots.
    """
    assert blocks.data is not None
    count, (power, data_power) = spare.sum(-1), blocks.powers()
    idle = (slots * spare[..., None, :, None]).flatten(-3, -2)
    background = ratio(idle.mT @ idle.conj(), len(blocks) * count[..., None, None]) + floor
    root = cholesky(background + isotropic(background))[..., None, :, :]
    used, idle, data = (
        torch.linalg.solve_triangular(root, x.to(torch.complex128), upper=False)
        for x in ((slots * ~spare[..., None, :, None]).mT, (slots * spare[..., None, :, None]).mT, blocks.data)
    )
    products = used.mH @ used
    factor = cholesky(products + RESOLUTION * (isotropic(products) + identity(products)))
    idle, data = (squared(x - used @ solve_factored(factor, used.mH @ x)).sum((-3, -2, -1)) for x in (idle, data))
    boost = (data_power / power).amax((-2, -1)).clamp(min=1)
    allowed = MARGIN * boost * (1 + blocks.users / blocks.pilots) * ratio(idle, count)
    return (data / blocks.data.shape[-1] > allowed) & (len(blocks) * count >= VISITS * blocks.pilots)


@torch.no_grad()
def others_are_fixed(blocks: Blocks, fixed: Tensor, total: Tensor, trust_data: Tensor) -> Tensor:
    """The stations ``(...)`` where the signals show that the other cells' pilots are fixed too.

    Args:
        fixed: the users of this cell whose pilots are fixed, ``(..., K)``.
        total: ``R_all``, for its scale.
        trust_data: the stations whose data are at the level that their powers state.
    """
    blocks, floor = blocks[:BLOCKS], RESOLUTION * isotropic(total)
    slots, spare = blocks.slots(), ~blocks.senders().any(-1).any(-2)
    loudest = (squared(slots[..., : len(blocks) // 2, :, :]).sum((-3, -1)) * spare).argmax(-1)
    spare_slot = slots.take_along_dim(loudest[..., None, None, None], -2).transpose(-3, -2)
    found = _spare_is_louder(blocks.of_users(slots).transpose(-3, -2), spare_slot, fixed, floor)
    if blocks.data is not None:
        found |= trust_data & _data_are_louder(blocks, slots, spare, floor)
    return found & spare.any(-1) & fixed.any(-1)
