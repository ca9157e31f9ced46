"""Whether a user's estimate is more than noise.

Chance collisions with other cells give even an inaudible user an estimate, of up to about ``√(P/T)`` times the
interference. A filter made from that passes interference, and can be far worse than guessing zero.
"""

import torch
from torch import Tensor

from ..blocks import Blocks
from ..linalg.basics import diagonal, hermitian, inverse, ratio, trace
from .slots import membership


def held_out_score(held: Blocks, own: Tensor, noise: Tensor) -> Tensor:
    """By how many standard deviations unseen blocks bear out each user's estimate ``own``, ``(..., K)``.

    A filter ``W`` lowers the error only if ``zᴴ W z`` is larger on the user's slots than on the others. The slots
    of an inaudible user are a random choice among all, so a test of ranks holds for any interference.
    """
    slots, mine = held.slots().flatten(-3, -2), held.senders().flatten(-3, -2).mT.contiguous()
    gains = hermitian(own @ inverse(own + noise))
    output = torch.stack([(slots.conj() * (slots @ gain.mT)).real.sum(-1) for gain in gains.unbind(-3)], dim=-2)
    count, others = mine.sum(-1).double(), (~mine).sum(-1).double()
    above = output.shape[-1] - torch.searchsorted(output.masked_fill(mine, -torch.inf).sort(-1).values, output)
    scores = -torch.special.ndtri((above.double() + 0.5) / (others[..., None] + 1))
    return ratio(scores.masked_fill(~mine, 0).sum(-1), (count * (1 + count / others)).sqrt())


def energy_score(blocks: Blocks, background: Tensor) -> Tensor:
    """By how many standard deviations each user raises the energy of its slots, ``(..., K)``.

    The energies, measured against ``background``, are replaced by the Gaussian scores of their ranks and
    regressed on who sent. No fit of the user enters, so all blocks can be used.
    """
    slots, design = blocks.slots().flatten(-3, -2), membership(blocks.pilot_index, blocks.pilots).double()
    energy = (slots.conj() * (slots @ inverse(background).mT)).real.sum(-1)
    scores = torch.special.ndtri((energy.argsort(-1).argsort(-1).double() + 0.5) / energy.shape[-1])[..., None]
    spread = inverse(design.mT @ design + torch.diag_embed(design.sum(-2) == 0))
    effect = spread @ design.mT @ scores
    variance = (scores - design @ effect).square().sum(-2) / max(1, design.shape[-2] - design.shape[-1])
    return ratio(effect[..., 0], (variance * diagonal(spread)).sqrt())[..., 1:]


def strength(own: Tensor, noise: Tensor, chance: Tensor) -> Tensor:
    """How far an estimate stands above ``chance = √(P/T)``: where its filter passes signal, plus twice in all.

    Inaudible users reach about 3. Clear ones reach far more, also when too few blocks are held out to prove it.
    """
    gain = own @ inverse(own + noise)
    return (ratio(trace(gain @ own), trace(gain @ noise)) + 2 * trace(own) / trace(noise)) / chance


def confidence(energy: Tensor, held_out: Tensor, strength: Tensor) -> Tensor:
    """How much of each user's estimate to keep, 0 to 1 in quarters.

    An inaudible user's evidence is about 0.7 ± 1.7. The ramp starts well above that, and is long because an
    estimate that only just stands out is mostly too large.
    """
    evidence = energy + held_out + strength / 2
    # Chance puts few users in the doubtful range. Where most of the cell is there, it is crowded and not inaudible.
    doubtful = ((evidence > 4) & (evidence < 12)).double()
    company = (doubtful.sum(-1, keepdim=True) - doubtful) / (evidence.shape[-1] + 1)
    return (4 * ((evidence + 5 * company.square() - 6) / 6).clamp(0, 1)).round() / 4
