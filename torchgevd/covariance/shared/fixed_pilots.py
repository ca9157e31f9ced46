"""Users who always send the same pilot: whether other cells do so too, and what can be learnt if they do.

Fixed own pilots are harmless if a pilot is spare and the other cells hop or scramble: all slots then have the
background that the spare one shows. If the other cells' pilots are fixed too, each slot has a background of its
own, and nothing tells a user from those who share its pilot.
"""

import math

import torch
from torch import Tensor

from ...core.notices import SURPRISE
from ...linalg.basics import cholesky, identity, isotropic, ratio, scale, solve_factored, squared
from ...linalg.pencil import Pencil
from ...linalg.spectrum import Spectrum
from ...model.blocks import Blocks
from ...model.covariances import Covariances
from .background import shrunk_background
from .observations import FLOOR, Fit, Observations

BLOCKS = 512  # This many blocks are looked at.
# A spare slot counts as louder than the users' if that holds in this share of the blocks, where chance gives 1/2.
MOSTLY = 0.75
# The data count as louder if they exceed what the spare slots allow by this factor, once each hopping interferer
# should have been on a spare slot this many times. A third fewer visits are then 2.3 standard deviations off for
# each single interferer, and the noise leaves a further margin.
MARGIN, VISITS = 1.5, 48


def are_fixed(uses: Tensor, count: Tensor) -> Tensor:
    """The users ``(..., K)`` whose ``uses`` ``(..., K, P)`` are all of one pilot, over too many blocks for chance."""
    return ((uses > 0).sum(-1) == 1) & ((count - 1) * math.log(uses.shape[-1]) > SURPRISE)


def _covariance(slots: Tensor, floor: Tensor) -> Tensor:
    return slots.mT @ slots.conj() / slots.shape[-2] + floor


def _spare_is_louder(own: Tensor, spare: Tensor, fixed: Tensor, floor: Tensor) -> Tensor:
    """Whether a ``spare`` slot ``(..., 1, T, N)`` holds senders that the users' ``own`` ``(..., K, T, N)`` lack.

    Under hopping it is no louder than theirs in any direction. The first half of the blocks chooses the directions,
    and the second half is a sign test.
    """
    half = own.shape[-2] // 2
    there, here = (_covariance(x[..., :half, :], floor[..., None, :, :]) for x in (spare, own))
    pencil = Pencil(there, there + here)
    directions = torch.linalg.solve_triangular(pencil.root.mH, pencil.spectrum.vectors, upper=True).conj()
    weight = (2 * pencil.values - 1).clamp(min=0).square()[..., None]
    louder = ((squared(spare[..., half:, :] @ directions) - squared(own[..., half:, :] @ directions)) @ weight)[..., 0]
    sent = own[..., half:, :].any(-1) & fixed[..., None]
    vote = ratio((louder.sign() * sent).sum(-2), sent.sum(-2))
    total = vote.sum(-1)
    return (total.square() > SURPRISE * vote.square().sum(-1)) & (total > (2 * MOSTLY - 1) * sent.any(-2).sum(-1))


def _data_are_louder(blocks: Blocks, slots: Tensor, spare: Tensor, floor: Tensor) -> Tensor:
    """Whether the data hold senders that never come to a ``spare`` pilot ``(..., P)``.

    Off the span of the users' slots, the data hold the background and the error of those slots, and no more.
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
    factor = cholesky(products + FLOOR * (isotropic(products) + identity(products)))
    idle, data = (squared(x - used @ solve_factored(factor, used.mH @ x)).sum((-3, -2, -1)) for x in (idle, data))
    boost = (data_power / power).amax((-2, -1)).clamp(min=1)
    allowed = MARGIN * boost * (1 + blocks.users / blocks.pilots) * ratio(idle, count)
    return (data / blocks.data.shape[-1] > allowed) & (len(blocks) * count >= VISITS * blocks.pilots)


@torch.no_grad()
def others_are_fixed(blocks: Blocks, fixed: Tensor, total: Tensor, trust_data: Tensor) -> Tensor:
    """The stations ``(...)`` where the signals show that other cells' pilots are as fixed as those of some users.

    Args:
        fixed: those users, ``(..., K)``.
        total: ``R_all``, for its scale.
        trust_data: the stations whose data are at the level that their powers state.
    """
    blocks, floor = blocks[:BLOCKS], FLOOR * isotropic(total)
    slots, spare = blocks.slots(), ~blocks.senders().any(-1).any(-2)
    loudest = (squared(slots[..., : len(blocks) // 2, :, :]).sum((-3, -1)) * spare).argmax(-1)
    one = slots.take_along_dim(loudest[..., None, None, None], -2).transpose(-3, -2)
    found = _spare_is_louder(blocks.of_users(slots).transpose(-3, -2), one, fixed, floor)
    if blocks.data is not None:
        found |= trust_data & _data_are_louder(blocks, slots, spare, floor)
    return found & spare.any(-1) & fixed.any(-1)


def fit_shared_slots(seen: Observations, **details: object) -> Covariances:
    """A fit that only takes the noise out of each slot, and shares the rest among the slot's senders.

    The noise is put at half the smallest eigenvalue of ``R_all``. A filter that assumes no more interference than
    there is has no more error than least squares, in any direction. The error is stated as if half of each slot came
    from other cells, since the signals do not say.
    """
    statistics, weights = seen.statistics, seen.model.senders.flatten(-3, -2).double()
    smallest = Spectrum(statistics.total).live_values()[..., 0]
    noise = scale(smallest / 2, identity(statistics.total))
    sharing = ratio((weights.mT @ (weights != 0).double()).sum(-1), weights.sum(-2))
    slot = shrunk_background(statistics.pilot, seen.samples)
    excess = Spectrum(slot - noise[..., None, :, :]).apply(lambda x, _: x.clamp(min=0))
    # Directions that few blocks have not shown yet may hold the channel too.
    unseen = scale(excess.shape[-1] / (excess.shape[-1] + seen.samples) / seen.samples, isotropic(excess))
    own = seen.only_senders(ratio(excess + unseen, sharing[..., None, None]))
    spectrum = Pencil(slot.detach(), noise.detach()[..., None, :, :]).values
    expected = Fit(own / 2, noise + own.sum(-3) / 2)
    return seen.covariances(Fit(own, noise), expected, spectrum=spectrum, rank=(spectrum > 4).sum(-1), **details)
