"""What filters with known statistics achieve, without simulation.

``covariance`` is ``R`` of every user in every cell, ``(K + J, N, N)``, with this cell's first.
"""

import torch
from torch import Tensor

from ..core.arguments import one_of
from ..core.memory import check_memory
from ..linalg.basics import combine, scale, squared, trace
from ..linalg.parts import CACHE, part_size
from ..model.gains import error_covariance
from ..model.paper import mmse_gain
from .geometry import uniform
from .uplink import Uplink

ENUMERATED_USERS = 11  # Up to this many users, every set of them that may share a pilot is listed.
DRAWN_SETS = 2048  # With more users, this many sets are drawn at random.


def _powers(uplink: Uplink) -> tuple[Tensor, Tensor]:
    """Every user's power, and the chance that it sends, each ``(K + J,)``."""
    others = uplink.interference_power
    return torch.cat([uplink.power, others]), torch.cat([uplink.activity, torch.ones_like(others)])


def collision_probability(uplink: Uplink) -> Tensor:
    """The probability that user ``i`` sends the same pilot as another user ``k``, ``(K, K + J)``."""
    users, activity = len(uplink.power), _powers(uplink)[1]
    check_memory(3 * users * len(activity), users=users)  # Each caller holds a few tables of this size.
    return activity * uplink.sharing(torch.arange(users, device=activity.device))


def _error(gain: Tensor, own: Tensor, rest: Tensor) -> Tensor:
    """The NMSE of ``gain @ z`` for a slot of covariance ``own + rest``."""
    return error_covariance(gain, own, rest, diagonal=True).sum(-1) / trace(own)


def overlap(uplink: Uplink) -> Tensor:
    """The mean weight of each user's ``p R`` in the slot of each user of this cell, ``(K, K + J)``."""
    return uplink.pilots * collision_probability(uplink)


def interference(covariance: Tensor, uplink: Uplink) -> Tensor:
    """The covariance of all else in each user's slot, ``(K, N, N)``."""
    return uplink.noise + combine(overlap(uplink) * _powers(uplink)[0], covariance)


def nmse(covariance: Tensor, uplink: Uplink, filter: str) -> Tensor:
    """``1 - tr(θ C⁻¹ θ) / tr θ`` for the MMSE filters, with ``θ = P p R`` and the slot's covariance ``C``."""
    one_of("filter", filter, ("mmse", "improved", "ls"))
    users = len(uplink.power)
    own, rest = scale(uplink.pilots * uplink.power, covariance[:users]), interference(covariance, uplink)
    if filter == "ls":
        return trace(rest) / trace(own)
    if filter == "mmse":
        return _error(mmse_gain(own, own + rest), own, rest)
    sharing = collision_probability(uplink)[:, :users]
    outside = rest - combine(sharing, own)  # This is the noise and the other cells, in each user's slot.
    cell = torch.arange(users, device=own.device) if uplink.home is None else uplink.home[:users]
    errors, step = [], part_size(own[0].numel(), own.device, CACHE)
    for user in range(users):
        error = sharing.new_zeros(())
        for sets, chance in zip(*(x.split(step) for x in _collisions(sharing[user], cell)), strict=True):
            inside = combine(sets, own)
            gain = mmse_gain(own[user], outside[user] + own[user] + inside)
            error = error + chance @ _error(gain, own[user], outside[user] + inside)
        errors.append(error)
    return torch.stack(errors)


def _collisions(chance: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
    """The sets of users that may join a slot ``(S, K)``, and their probabilities ``(S,)``.

    Users with the same ``cell`` ``(K,)`` never join together. Sets rarer than 1e-5 are left out.
    With too many users to list the sets, a seeded sample of them is used.
    """
    users, device = len(chance), chance.device
    mates = (cell[:, None] == cell).double()
    if users > ENUMERATED_USERS:
        draws = uniform((DRAWN_SETS, users), torch.Generator().manual_seed(0)).to(device)
        # A cell has one draw, and each of its users an interval of that draw's range.
        draws = draws[:, mates.argmax(-1)] - mates.tril(-1) @ chance
        sets, weight = ((draws >= 0) & (draws < chance)).unique(dim=0, return_counts=True)
    else:
        sets = (torch.arange(2**users, device=device)[:, None] >> torch.arange(users, device=device)) % 2 == 1
        joined, is_first = sets.double() @ mates, mates.tril(-1).sum(-1) == 0
        nobody = torch.where(is_first & (joined == 0), 1 - mates @ chance, 1)
        weight = torch.where(sets, chance, nobody).prod(-1) * (joined <= 1).all(-1)
        sets, weight = sets[weight > 1e-5], weight[weight > 1e-5]
    return sets, weight.double() / weight.sum()


def spectral_efficiency(covariance: Tensor, uplink: Uplink) -> Tensor:
    """The use-and-then-forget bound for the combiner ``v = G z`` with the MMSE gain ``G``, ``(K,)``.

    For Gaussian channels, ``E|vᴴhᵢ|² = tr(V Rᵢ) + qᵢ P pᵢ |tr(G Rᵢ)|²``, where ``V = E[v vᴴ]`` given that user
    ``i`` sends, and ``qᵢ`` is the chance that it then shares the slot.
    """
    users, (power, activity), sharing = len(uplink.power), _powers(uplink), collision_probability(uplink)
    theta = scale(uplink.pilots * power, covariance)
    slot = theta[:users] + interference(covariance, uplink)
    gain = mmse_gain(theta[:users], slot)
    spread = gain @ slot @ gain.mH
    itself = torch.eye(*sharing.shape, dtype=torch.bool, device=sharing.device)
    # A user who sends is on the slot more often than `slot`, a mean over all blocks, allows for.
    extra = torch.stack([trace(g @ theta @ g.mH @ covariance) for g in gain]) * sharing * (1 - activity)
    diffuse = torch.where(itself, 1, activity) * torch.einsum("kab,iba->ki", spread, covariance).real + extra
    coherent = uplink.pilots * power * squared(torch.einsum("kab,iba->ki", gain, covariance))
    in_data = torch.cat([uplink.power if uplink.data_power is None else uplink.data_power, power[users:]])
    disturbance = (in_data * (diffuse + sharing * coherent)).sum(-1) + trace(spread @ uplink.noise)
    sinr = in_data[:users] * coherent.diagonal() / disturbance
    return uplink.activity * uplink.data_samples / (uplink.pilots + uplink.data_samples) * torch.log2(1 + sinr)
