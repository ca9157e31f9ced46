"""The slots that strong users of other cells hit, told from the clean ones.

Such an interferer is part of the background ``B``, but sends one pilot in ``P``. The other slots are free of it, and
show even the part of a user's channel that lies in its direction.
"""

import torch
from torch import Tensor

from ...linalg.basics import inverse, isotropic, ratio, reciprocal, scale, squared, trace
from ...linalg.gram import gram
from ...linalg.grouped import Groups, Solution
from ...linalg.pencil import Pencil
from ...model.slots import SlotModel

# A slot is hit if it has more than this many times its expected energy. A dominant interferer gives it P times that.
HIT = 1.5


def _beyond(covariance: Tensor, slots: Tensor, count: Tensor) -> Tensor:
    """What ``count`` ``slots`` ``(..., S, N)`` hold beyond ``covariance``, above the edge of Marchenko and Pastur.

    They were chosen for being loud, so that edge is doubled.
    """
    edge = 2 * (1 + (slots.shape[-1] * reciprocal(count)).sqrt()).square()
    sample = scale(reciprocal(count), gram(slots[..., None]))
    return Pencil(sample, covariance).apply(lambda x, _: (x - edge[..., None]).clamp(min=0))


class SplitBackground:
    """A slot's background as a mixture of two: ``clean``, plus ``extra`` if it is hit. Their mean is ``B``.

    Args:
        residual: the slots less their predictions, ``(..., T, P, N)``.
        own: the covariance of each user's part of that, ``(..., K, N, N)``.
        usable: the blocks that are no glitches, ``(..., T, 1, 1)``.
    """

    def __init__(self, model: SlotModel, residual: Tensor, own: Tensor, background: Tensor, usable: Tensor) -> None:
        energies = torch.cat([trace(background)[..., None], trace(own)], dim=-1)
        expected = (model.weights * energies[..., None, :]).sum(-1, keepdim=True)
        usable, residual = usable.expand(*residual.shape[:-1], 1).flatten(-3, -2), residual.flatten(-3, -2)
        loud = squared(residual).sum(-1, keepdim=True) > HIT * expected
        hit, clean = usable & loud, usable & ~loud
        # The clean slots bound their background from above. A white floor at the harmonic mean of B's eigenvalues
        # keeps a few of them from making it too small.
        floor = inverse(isotropic(inverse(background)))
        bound = scale(reciprocal(clean.sum((-2, -1)).double()), gram((residual * clean)[..., None])) + floor
        absent = Pencil(bound, background).apply(lambda x, _: (1 - x).clamp(min=0))
        self.clean = background - absent
        self.extra = scale(ratio(usable.sum((-2, -1)).double(), hit.sum((-2, -1))), absent)
        # A slow interferer turns into directions that the fit never saw. The hit slots that no user sent show those.
        idle = hit & (model.weights[..., 1:] == 0).all(-1, keepdim=True)
        self.extra = self.extra + _beyond(self.clean + self.extra, residual * idle, idle.sum((-2, -1)).double())
        self._weights = torch.cat([model.weights, hit], dim=-1)
        self._groups = Groups(self._weights != 0, model.blocks.antennas, merge=model.blocks.has_fixed_power)

    def solve(self, own: Tensor, slots: Tensor, inverses: bool = False) -> Solution:
        """As `SlotModel.solve`. The sums of inverses have one more entry at their end, for the slots that are hit."""
        terms = torch.cat([self.clean[..., None, :, :], own, self.extra[..., None, :, :]], dim=-3)
        return self._groups.solve(terms, self._weights, slots.flatten(-3, -2), inverses)
