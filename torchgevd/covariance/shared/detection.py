"""Detection of the users: whether each one's estimate is more than noise.

Chance collisions with other cells give even an inaudible user an estimate, of up to about ``√(P/T)`` times the
interference. A filter made from that passes interference, and can be far worse than guessing zero. The tests regress
the slots on who sent them. They do not use the user's estimate, so they need no held-out blocks.
"""

import math

import torch
from torch import Tensor

from ...linalg.basics import combine, diagonal, identity, inverse_root, ratio, squared
from ...linalg.checks import has_values
from ...linalg.gram import gram
from ...model.schedule import membership, regression_covariance
from ...model.slots import SlotModel
from .angular_grid import AngularGrid
from .tuning import AutoTuning

PAIRS = 192  # The variance of the direction test is measured on all pairs of this many slots.
# The kept share is a logistic function of the score. It is one half this many standard deviations above the threshold,
# since a barely significant estimate is mostly too large, and it has this slope for each standard deviation.
HALF_KEPT, STEEPNESS = 0.3, 3.0
# The share is rounded up to a multiple of this, so that it is constant under a small change of the input, and is never
# zero. An estimate 60 dB down passes no interference, but still points a combiner, whose rate does not need its size.
LEAST_KEPT = 2.0**-10


def _freedom(design: Tensor) -> Tensor:
    """The degrees of freedom ``(...)`` that a regression leaves. A user who never sends takes none."""
    return (design.shape[-2] - design.any(-2).sum(-1)).clamp(min=1)


def _energy_score(energy: Tensor, design: Tensor, design_inverse: Tensor) -> Tensor:
    """By how many standard deviations each sender raises the energy of its slots, in a rank test with normal scores.

    Reference:
        B. L. van der Waerden, "Order tests for the two-sample problem and their power", 1952.
    """
    scores = torch.special.ndtri((energy.argsort(-1).argsort(-1).double() + 0.5) / energy.shape[-1])[..., None]
    effect = design_inverse @ (design.mT @ scores)
    variance = (scores - design @ effect).square().sum(-2) / _freedom(design)[..., None]
    return ratio(effect[..., 0], (variance * diagonal(design_inverse)).sqrt())


def _direction_score(model: SlotModel, white: Tensor, energy: Tensor, design: Tensor, design_inverse: Tensor) -> Tensor:
    """By how many standard deviations each sender's slots differ from the others in their direction.

    The outer products of the slots' unit vectors are regressed on who sent them. The squared size of a sender's
    effect, minus what noise adds to it, is zero on average if the sender is not heard.

    Reference:
        S. X. Chen and Y.-L. Qin, "A two-sample test for high-dimensional data", 2010.
    """
    blocks, count = model.blocks, design.shape[-2]
    unit = ratio(white, energy.sqrt()[..., None])
    own = blocks.of_users(unit.unflatten(-2, (len(blocks), -1))).movedim(-3, -1)
    sums = torch.cat([gram(unit.unflatten(-2, (len(blocks), -1)).mT)[..., None, :, :], gram(own[..., None, :, :])], -3)
    effect = combine(design_inverse, sums)
    products = (effect.flatten(-2).conj() @ effect.flatten(-2).mT).real
    residual = ((energy > 0).sum(-1) - (effect.conj() * sums).real.sum((-3, -2, -1))) / _freedom(design)
    # The slots are picked by their energy, so that the pick does not depend on their order.
    picked = energy.argsort(-1)[..., :: max(1, count // PAIRS), None]
    unit, design = unit.take_along_dim(picked, -2), design.take_along_dim(picked, -2)
    fitted = design @ ((unit.conj()[..., None, :, :] @ effect) * unit[..., None, :, :]).real.sum(-1)
    pairs = squared(unit.conj() @ unit.mT) - fitted - fitted.mT + design @ products @ design.mT
    deviation = (2 * (pairs * (1 - identity(pairs))).square().mean((-2, -1))).sqrt()
    return ratio(ratio(diagonal(products), diagonal(design_inverse)) - residual[..., None], deviation[..., None])


def _sector_score(powers: Tensor, design: Tensor, design_inverse: Tensor) -> Tensor:
    """The highest `_energy_score` among the ``powers`` ``(..., B, S)`` of ``B`` sectors, less what chance gives one."""
    scores = _energy_score(powers, design[..., None, :, :], design_inverse[..., None, :, :])
    return scores.amax(-2) - math.sqrt(2 * math.log(powers.shape[-2]))


def _kept(score: Tensor, threshold: Tensor) -> Tensor:
    """The share of an estimate to keep at this ``score``."""
    kept = torch.sigmoid(STEEPNESS * (score - threshold - HALF_KEPT))
    return LEAST_KEPT * (kept / LEAST_KEPT).ceil().clamp(min=1)


@torch.no_grad()
def kept_share(
    model: SlotModel, background: Tensor, samples: Tensor, tuning: AutoTuning, grid: AngularGrid | None, on_grid: Tensor
) -> Tensor:
    """How much of each user's estimate to keep ``(..., K)``: at most 1, and never 0.

    The slots are whitened by ``background``. At the stations ``on_grid`` ``(...)``, whose fit uses the directions of
    ``grid``, a user may also stand out in one sector alone.
    """
    blocks = model.blocks
    design = membership(blocks.pilot_index, blocks.pilots).double()
    design_inverse = regression_covariance(blocks.pilot_index, blocks.pilots)
    whitener = inverse_root(background)
    white = model.slots.flatten(-3, -2) @ whitener.mT
    energy = squared(white).sum(-1)
    score = _energy_score(energy, design, design_inverse)[..., 1:]  # Entry 0 is the background.
    if blocks.antennas > 1:  # One antenna shows no direction, and that test would measure rounding.
        direction = _direction_score(model, white, energy, design, design_inverse)[..., 1:]
        # Both scores are standard normal for a user who is not heard, and so is this sum.
        score = (score + tuning.direction_weight * direction) / math.hypot(1, tuning.direction_weight)
    # An audible user's score grows with the blocks, so the threshold may grow too, as in Schwarz's criterion.
    threshold = (2 * samples.log()).sqrt()
    if grid is not None and not (has_values(score) and (_kept(score, threshold) == 1).all()):
        in_sector = _sector_score(grid.sector_powers(white @ whitener.conj()), design, design_inverse)[..., 1:]
        score = torch.where(on_grid[..., None], torch.maximum(score, in_sector), score)
    # Weak users hide each other, so they are also tested jointly: mostly positive scores show that they are there.
    # They hide each other only on shared slots, so that test counts for half when they are as many as the pilots.
    weak = (1 - (score - threshold).clamp(0, 1)) * design[..., 1:].any(-2)
    count = weak.sum(-1, keepdim=True)
    joint = ratio((weak * score).sum(-1, keepdim=True), count.sqrt()) * count / (count + blocks.pilots)
    return _kept(torch.maximum(score, joint), threshold)
