"""Whether a user's estimate is more than noise.

Chance collisions with other cells give even an inaudible user an estimate, of up to about ``√(P/T)`` times the
interference. A filter made from that passes interference, and can be far worse than guessing zero.
The constants are measured in docs/constants.md.
"""

import torch
from torch import Tensor

from ...linalg.basics import diagonal, inverse, ratio
from ...model.schedule import membership, regression_covariance
from ...model.slots import SlotModel

# A user's score is in standard deviations. Its estimate is dropped below the first value and kept whole above the
# second. The ramp is long because an estimate that only just stands out is mostly too large.
RAMP = (2.5, 5.5)
# The score counts the size of an estimate, in units of its size by chance, with this weight. Inaudible users
# reach one or two of those units. Clear ones reach far more, also where a stronger user masks their energy.
SIZE_WEIGHT = 0.5
# Where all other users of the cell are in doubt too, it is crowded and not inaudible, and a score gains this much.
CROWD_BONUS = 2.5
LEVELS = 4  # The share that is kept is rounded to quarters, so that it is constant under a small change.


def energy_score(model: SlotModel, background: Tensor) -> Tensor:
    """By how many standard deviations each user raises the energy of its slots, ``(..., K)``.

    The energies, measured against ``background``, are replaced by the Gaussian scores of their ranks and
    regressed on who sent. No fit of the user enters, so the test holds on the blocks of the fit.

    Reference:
        B. L. van der Waerden, "Order tests for the two-sample problem and their power", 1952.
    """
    blocks, slots = model.blocks, model.slots.flatten(-3, -2)
    design = membership(blocks.pilot_index, blocks.pilots).double()
    energy = (slots.conj() * (slots @ inverse(background).mT)).real.sum(-1)
    scores = torch.special.ndtri((energy.argsort(-1).argsort(-1).double() + 0.5) / energy.shape[-1])[..., None]
    spread = regression_covariance(blocks.pilot_index, blocks.pilots)
    effect = spread @ (design.mT @ scores)
    variance = (scores - design @ effect).square().sum(-2) / max(1, design.shape[-2] - design.shape[-1])
    return ratio(effect[..., 0], (variance * diagonal(spread)).sqrt())[..., 1:]


def relative_size(own: Tensor, noise: Tensor, chance: Tensor) -> Tensor:
    """The signal-to-noise ratio of an estimate behind its filter, over ``chance``."""
    gain = own @ inverse(own + noise)
    return ratio((gain * own.mT).real.sum((-2, -1)), (gain * noise.mT).real.sum((-2, -1))) / chance


def kept_share(energy: Tensor, size: Tensor) -> Tensor:
    """How much of each user's estimate to keep, from 0 to 1, given its `energy_score` and its `relative_size`."""
    score, (low, high) = energy + SIZE_WEIGHT * size, RAMP
    # Chance puts few users near the ramp, so many of them there are a sign of real users who mask each other.
    doubtful = ((score > low - 1) & (score < high)).double()
    crowd = (doubtful.sum(-1, keepdim=True) - doubtful) / (score.shape[-1] + 1)
    share = (score + CROWD_BONUS * crowd.square() - low) / (high - low)
    return (LEVELS * share.clamp(0, 1)).round() / LEVELS
