"""Who gets which pilot, and which stations serve whom."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..core.arguments import as_tensor, whole


def reuse_groups(cells: int, reuse: int, device: torch.device) -> Tensor:
    """The set of pilots ``(cells,)`` of each cell in a square grid: a checkerboard for 2, and else square tiles."""
    across = math.isqrt(cells)
    possible = sorted({n * n for n in range(1, across + 1) if across % n == 0} | ({2} if across % 2 == 0 else set()))
    if whole("reuse", reuse, 1) not in possible:
        raise ValueError(
            f"reuse is {reuse}, which cannot tile {across}×{across} cells that wrap around; it needs one of "
            f"{', '.join(map(str, possible))}."
        )
    row, column = torch.cartesian_prod(*[torch.arange(across, device=device)] * 2).unbind(-1)
    tile = math.isqrt(reuse)
    return (row + column) % 2 if reuse == 2 else row % tile * tile + column % tile


def in_turn(home: Tensor, pilots: int) -> Tensor:
    """The pilots ``(M,)`` of users who take them in turn, in the order of their ``home`` stations."""
    return home.argsort(stable=True).argsort() % pilots


def least_contaminated(gain: Tensor, pilots: int) -> Tensor:
    """The pilots ``(M,)`` of users who join one by one. Each takes the least contaminated at its strongest station.

    Reference:
        Demir, Björnson and Sanguinetti, *Foundations of User-Centric Cell-Free Massive MIMO*, pilot assignment.
    """
    heard, chosen = gain.new_zeros(len(gain), pilots), []
    for column in gain.T:
        chosen.append(heard[column.argmax()].argmin())
        heard[:, chosen[-1]] += column
    return torch.stack(chosen)


def clusters(gain: Tensor, assignment: Tensor) -> Tensor:
    """Who serves whom ``(L, M)``: a station serves its strongest user on each pilot.

    Each user is also served by its strongest station.
    """
    pilots = assignment.expand_as(gain)
    best = gain.new_zeros(len(gain), int(assignment.max()) + 1).scatter_reduce(1, pilots, gain, "amax")
    return ((gain == best.gather(1, pilots)) | one_hot(gain.argmax(0), len(gain)).T.bool()) & (gain > 0)


def checked_serving(serving: Any, gain: Tensor) -> Tensor:
    """``serving`` as a mask ``(L, M)``. It may also be each user's station ``(M,)``, or ``None`` for the strongest."""
    stations, users = gain.shape
    mask = gain.argmax(0) if serving is None else as_tensor("serving", serving, gain.device)
    if mask.shape == (users,) and mask.dtype != torch.bool:
        mask = torch.arange(stations, device=gain.device)[:, None] == mask
    if mask.shape != gain.shape or not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            f"serving has shape {tuple(mask.shape)}; it needs each user's station, (M,) = ({users},), a boolean "
            f"mask (L, M) = {tuple(gain.shape)}, or 'clusters'."
        )
    if alone := (~(mask.bool() & (gain > 0)).any(0)).nonzero()[:, 0].tolist():
        raise ValueError(
            f"Users {alone} are served by no station that hears them. Give each a station from 0 to {stations - 1} "
            "in serving, at which its covariance is not zero, or leave it out."
        )
    return mask.bool()


def tracked_users(gain: Tensor, serving: Tensor, tracked: int | str | None) -> Tensor:
    """Each station's own users in their order, and then the strongest others, ``(L, K)``."""
    count = 0
    if tracked == "all":
        count = gain.shape[1]
    elif tracked is not None:
        count = whole("tracked", tracked, 1)  # type: ignore[arg-type]
    order = torch.where(serving, torch.inf, gain).argsort(dim=-1, descending=True, stable=True)
    return order[:, : max(count, int(serving.sum(-1).max()))]
