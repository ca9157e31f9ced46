"""Finding the line or panel that received some signals.

Waves from far away give the same covariance to all pairs of ports that lie the same way apart and have the same two
polarisations. So a layout says which entries of a covariance are equal. Averaging those entries of a sample covariance
removes noise if the layout is right, and signal if it is wrong. The layouts are therefore compared by how well the
average of one half of the signals predicts the other half.

This shows neither the spacing nor which axis is upright, and a fit over all spatial frequencies needs neither.
"""

from functools import cache

import torch
from torch import Tensor

from ..linalg.basics import diagonal, identity, ratio, scale, squared, trace
from .arrays import Array, LinearArray, PlanarArray
from .calibration import antenna_phases
from .notices import SURPRISE

NO_LAYOUT = -1
LEAST_PORTS = 8  # With fewer ports, a layout saves too few unknowns to be worth a second fit.
# A layout has to predict this share of what the sample covariances predict with no layout. Shuffled ports give far
# less, and a real array with its small faults far more.
LEAST_SHARE = 0.7
# Every panel's model holds a line's, and so predicts a line's signals almost as well. A layout with more unknowns is
# taken only if it predicts this many times as much, and more than chance would add to that.
CLEARLY_BETTER = 1.002
# The pair of polarisations may change slowest, fastest or between the two axes.
_ORDERS = (("row", "column", "polarization"), ("polarization", "row", "column"), ("row", "polarization", "column"))


def _unknowns(array: Array) -> int:
    """How many different entries a covariance on ``array`` has."""
    polarizations, columns, rows = array.shape
    return polarizations**2 * (2 * columns - 1) * (2 * rows - 1)


@cache
def layouts(ports: int) -> tuple[Array, ...]:
    """Each way to number so many ``ports`` along a line or a panel. The line is first, and the unknowns then rise."""
    if ports < LEAST_PORTS:
        return ()
    found: list[Array] = [LinearArray(ports)]
    found += [PlanarArray(rows, ports // rows) for rows in range(2, ports) if ports % rows == 0]
    for rows in range(1, ports // 2):
        if ports % (2 * rows) == 0:
            # With a single row, the last order is the same as the second.
            orders = _ORDERS if rows > 1 else _ORDERS[:2]
            found += [PlanarArray(rows, ports // (2 * rows), 2, order=order) for order in orders]
    return tuple(sorted(found, key=_unknowns))


def _lag_sums(matrices: Tensor, array: Array, live: Tensor) -> Tensor:
    """The coordinates ``(..., lags)`` of ``matrices`` ``(..., N, N)`` in an orthonormal basis of the array's model.

    Each is the sum of some entries that should be equal, over the root of the number of those that are ``live``.
    """
    (polarizations, columns, rows), (side, column, row) = array.shape, array.positions(matrices.device)
    across, up = column[:, None] - column + columns - 1, row[:, None] - row + rows - 1
    lag = ((side[:, None] * polarizations + side) * (2 * columns - 1) + across) * (2 * rows - 1) + up

    def summed(x: Tensor) -> Tensor:
        entries = x.flatten(-2)
        return x.new_zeros(*x.shape[:-2], _unknowns(array)).scatter_add(-1, lag.flatten().expand_as(entries), entries)

    return summed(matrices) * summed(live).clamp(min=1).rsqrt()


def _predicted(fitted: Tensor, held: Tensor) -> Tensor:
    """The energy ``(...)`` of ``held`` ``(..., 2, K, n)`` that the best positive multiple of ``fitted`` explains."""
    fitted, held = (torch.view_as_real(x).flatten(-4) for x in (fitted, held))
    return ratio((fitted * held).sum(-1).clamp(min=0).square(), fitted.square().sum(-1))


@torch.no_grad()
def find_layout(halves: Tensor) -> Tensor:
    """Which of the `layouts` received some signals, as its place in that list ``(...)``, or `NO_LAYOUT`.

    A line is also found behind unknown phases of its antennas. Ports that are zero throughout are left out.

    Args:
        halves: the sample covariances ``(..., 2, K, N, N)`` of ``K`` sources, on two independent halves of the
            signals. Scale each sample to unit length first, so that no source or loud sample outweighs the rest.
    """
    arrays = layouts(halves.shape[-1])
    if not arrays:
        return torch.full(halves.shape[:-4], NO_LAYOUT, device=halves.device)
    heard = diagonal(halves).sum((-3, -2), keepdim=True) > 0
    live = (heard[..., :, None] & heard[..., None, :]).to(halves.real.dtype)
    # Every layout predicts a white covariance, so that part is no evidence.
    coloured = halves - scale(ratio(trace(halves), trace(live)), live * identity(live))
    scores = [_predicted(x := _lag_sums(coloured, array, live), x.flip(-3)) for array in arrays]
    # The line gets a second try with the phases that each half shows.
    phases = antenna_phases(halves)[..., None, :]
    undone = phases[..., :, None].conj() * phases[..., None, :]
    calibrated = _predicted(*(_lag_sums(x * undone, arrays[0], live) for x in (coloured, coloured.flip(-4))))
    score = torch.stack([torch.maximum(scores[0], calibrated), *scores[1:]], dim=-1)
    best, entries = score.amax(-1), coloured.flatten(-2)
    # By chance, the score is about the squared difference of the halves in one entry.
    chance = squared(entries.diff(dim=-3)).mean((-3, -2, -1))
    place = (CLEARLY_BETTER * score >= (best - SURPRISE * chance)[..., None]).int().argmax(-1)
    is_found = (best > SURPRISE * chance) & (best > LEAST_SHARE * _predicted(entries, entries.flip(-3)))
    return torch.where(is_found, place, NO_LAYOUT)
