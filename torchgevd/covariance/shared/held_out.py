"""What held-out blocks say about the array: which layout it has, and how far a fit may trust that."""

from functools import partial

import torch
from torch import Tensor

from ...checks.changes import neighbor_correlation
from ...core.array_search import find_layout
from ...core.notices import SURPRISE
from ...linalg.basics import (
    cholesky,
    diagonal,
    hermitian,
    identity,
    inverse,
    inverse_root,
    ratio,
    reciprocal,
    scale,
    solve_factored,
    squared,
    trace,
)
from ...linalg.pencil import Pencil
from .background import stable_background
from .observations import Observations
from .protection import strong_part
from .scoring import JointFit
from .shrinkage import shrunk_excess

FOLDS = 4  # One block of this many is held out.
HELD_PLACE = 2  # It is one from the middle of its group, so that both sets have about the same energies.
LEAST_BLOCKS = 2 * FOLDS  # With fewer blocks than this, at most one would be held out, and nothing is tested.
FOLDS_IN_TIME = (1, 3, 0, HELD_PLACE)
EVEN_SHARE = 0.5
ANGULAR_SHARES = (0, EVEN_SHARE, 1)  # The choice is between the likelihood fit, the mean of both, and the angular fit.


def _folds(seen: Observations) -> Tensor:
    """Each block's fold ``(..., T)``, from 0 to `FOLDS` - 1. The even folds are one half of the blocks.

    Blocks are dealt by their rank in energy, which does not depend on their order. But where channels last, a block
    is almost a copy of its neighbours. Each fold is then one stretch of time, and the held one is at the end.
    """
    blocks, slots = seen.model.blocks, seen.model.slots.detach()
    rank = squared(slots).sum((-2, -1)).argsort(dim=-1, stable=True).argsort(-1)
    stretch = torch.arange(len(blocks), device=rank.device) * FOLDS // len(blocks)
    white = blocks.of_users(slots).transpose(-3, -2) @ inverse_root(seen.statistics.total.detach()).mT[..., None, :, :]
    lasts = (neighbor_correlation(white) > SURPRISE).any(-1, keepdim=True)
    return torch.where(lasts, rank.new_tensor(FOLDS_IN_TIME)[stretch], rank % FOLDS)


def _sums(slots: Tensor, chosen: Tensor) -> Tensor:
    """``Σ z zᴴ`` ``(..., K, N, N)`` of the users' ``slots`` ``(..., K, T, N)`` in the ``chosen`` ``(..., T)``."""
    return (slots * chosen[..., None, :, None]).mT @ slots.conj()


def layout_of(seen: Observations) -> Tensor:
    """`find_layout` ``(...)`` from the users' slots in one half of the blocks, and in the other."""
    statistics, blocks = seen.statistics.detach(), seen.model.blocks
    # A jammer would fill every slot with one direction, which says little about the layout. So it is taken out.
    background = stable_background(statistics, torch.zeros_like(statistics.pilot_sum), protected=True)
    quiet = identity(background) - strong_part(background, seen.tuning.protection) @ inverse(background)
    to_ports = quiet if seen.basis is None else seen.basis.detach() @ quiet
    slots = blocks.of_users(seen.model.slots.detach()).transpose(-3, -2) @ to_ports.mT[..., None, :, :]
    unit, odd = slots * reciprocal(squared(slots).sum(-1, keepdim=True).sqrt()), _folds(seen) % 2 == 1
    unit = unit.to(blocks.pilot.dtype)  # At unit length, the signals' own precision is enough.
    return find_layout(torch.stack([_sums(unit, odd), _sums(unit, ~odd)], dim=-4).to(torch.complex128))


@torch.no_grad()
def angular_share(seen: Observations, angular: JointFit) -> Tensor:
    """Which of the `ANGULAR_SHARES` ``(...)`` gives the held-out slots the highest likelihood.

    The rival of the ``angular`` fit is one step of the likelihood fit from it, on the other slots. All users get one
    share, because a single user has too few held-out slots to choose its own.
    """
    blocks, slots, noise = seen.model.blocks, angular.step.slots, angular.step.noise
    shares = seen.samples.new_tensor(ANGULAR_SHARES)
    if len(blocks) < LEAST_BLOCKS:
        return torch.full_like(seen.statistics.block_count, EVEN_SHARE)
    held = _folds(seen) == HELD_PLACE
    held_count, count = (((blocks.pilot_index >= 0) & x[..., None]).sum(-2) for x in (held, ~held))
    rule = partial(shrunk_excess, samples=count.double().clamp(min=1)[..., None], tuning=seen.tuning.shrinkage)
    free = Pencil(seen.above_floor(ratio(hermitian(_sums(slots, ~held)), count[..., None, None])), noise).apply(rule)
    tested, losses = _sums(slots, held), []
    for share in shares:
        root = cholesky(free + scale(share, angular.fit.own - free) + noise)
        # The negative log-likelihood of a slot z is log det C + zᴴ C⁻¹ z.
        losses.append((2 * held_count * diagonal(root).log().sum(-1) + trace(solve_factored(root, tested))).sum(-1))
    return shares[torch.stack(losses).argmin(0)]
