"""Whether a user's estimate is more than noise.

Chance collisions with other cells give even an inaudible user an estimate, of up to about ``√(P/T)`` times the
interference. A filter made from that passes interference, and can be far worse than guessing zero. Two tests regress
the slots on who sent them. No fit of the user enters, so they hold on the blocks of the fit.
"""

import torch
from torch import Tensor

from ...linalg.basics import combine, diagonal, identity, inverse_root, ratio, squared
from ...linalg.gram import gram
from ...model.schedule import membership, regression_covariance
from ...model.slots import SlotModel

PAIRS = 192  # The spread of the second test is measured on the pairs of this many slots.
# The second test has the longer tail, and so half the weight. For inaudible users the sum has this deviation.
DIRECTION_WEIGHT, DEVIATION = 0.5, 1.25
FEW = 4  # From this many blocks or fewer no test has any power, and every positive score counts.
# A user's share rises from none to all over this many standard deviations. It rises as their square, since an
# estimate that only just stands out is mostly too large.
RAMP = 1.25
CROWD = 10  # This many doubtful users get half of their joint score each.
LEVELS = 64  # The share that is kept is rounded to this many steps, so that it is constant under a small change.


def _energy_score(energy: Tensor, design: Tensor, spread: Tensor) -> Tensor:
    """By how many standard deviations each sender raises the Gaussian scores of the ranks of its slots' energies.

    Reference:
        B. L. van der Waerden, "Order tests for the two-sample problem and their power", 1952.
    """
    scores = torch.special.ndtri((energy.argsort(-1).argsort(-1).double() + 0.5) / energy.shape[-1])[..., None]
    effect = spread @ (design.mT @ scores)
    variance = (scores - design @ effect).square().sum(-2) / max(1, design.shape[-2] - design.shape[-1])
    return ratio(effect[..., 0], (variance * diagonal(spread)).sqrt())


def _direction_score(model: SlotModel, white: Tensor, energy: Tensor, design: Tensor, spread: Tensor) -> Tensor:
    """By how many standard deviations each sender turns its slots toward directions of its own.

    The outer products of the slots' unit vectors are regressed on who sent them. The squared size of a sender's
    effect, less what noise adds to it, is zero on average if the sender is not heard.

    Reference:
        S. X. Chen and Y.-L. Qin, "A two-sample test for high-dimensional data", 2010.
    """
    blocks, count = model.blocks, design.shape[-2]
    unit = ratio(white, energy.sqrt()[..., None])
    own = blocks.of_users(unit.unflatten(-2, (len(blocks), -1))).movedim(-3, -1)
    sums = torch.cat([gram(unit.unflatten(-2, (len(blocks), -1)).mT)[..., None, :, :], gram(own[..., None, :, :])], -3)
    effect = combine(spread, sums)
    products = (effect.flatten(-2).conj() @ effect.flatten(-2).mT).real
    left = ((energy > 0).sum(-1) - (effect.conj() * sums).real.sum((-3, -2, -1))) / max(1, count - design.shape[-1])
    # The slots are picked by their energy, so that the pick does not depend on their order.
    picked = energy.argsort(-1)[..., :: max(1, count // PAIRS), None]
    unit, design = unit.take_along_dim(picked, -2), design.take_along_dim(picked, -2)
    fitted = design @ ((unit.conj()[..., None, :, :] @ effect) * unit[..., None, :, :]).real.sum(-1)
    pairs = squared(unit.conj() @ unit.mT) - fitted - fitted.mT + design @ products @ design.mT
    deviation = (2 * (pairs * (1 - identity(pairs))).square().mean((-2, -1))).sqrt()
    return ratio(ratio(diagonal(products), diagonal(spread)) - left[..., None], deviation[..., None])


@torch.no_grad()
def kept_share(model: SlotModel, background: Tensor, samples: Tensor) -> Tensor:
    """How much of each user's estimate to keep ``(..., K)``, from 0 to 1, with ``background`` as the metric."""
    blocks = model.blocks
    design = membership(blocks.pilot_index, blocks.pilots).double()
    spread = regression_covariance(blocks.pilot_index, blocks.pilots)
    white = model.slots.flatten(-3, -2) @ inverse_root(background).mT
    energy = squared(white).sum(-1)
    direction = _direction_score(model, white, energy, design, spread)
    score = ((_energy_score(energy, design, spread) + DIRECTION_WEIGHT * direction) / DEVIATION)[..., 1:]
    # An audible user's score grows with the blocks, so the score that favours it does too, as in Schwarz's criterion.
    least = (2 * (samples / FEW).clamp(min=1).log()).sqrt()
    # Many doubtful users whose scores are mostly positive are a crowd that masks itself, and not inaudible.
    doubt = 1 - ((score - least) / RAMP).clamp(0, 1)
    count = doubt.sum(-1, keepdim=True)
    crowd = ratio((doubt * score).sum(-1, keepdim=True), count.sqrt()) * count / (count + CROWD)
    return (LEVELS * ((torch.maximum(score, crowd) - least) / RAMP).clamp(0, 1).square()).round() / LEVELS
