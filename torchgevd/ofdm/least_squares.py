"""The usual baseline: least squares on the pilots, with linear interpolation between them."""

from typing import Any

import torch
from torch import Tensor

from ..core.arguments import check_type
from ..core.protocol import FilterModule
from ..linalg.basics import ratio, reciprocal, squared
from .fit.observation import pilot_symbols
from .grid import Grid


def _bursts(symbols: Tensor, sends: Tensor) -> Tensor:
    """One-hot ``(..., L, bursts)``: the burst of each pilot symbol. Two neighbouring symbols may be one cover code."""
    starts, follows = [sends[..., 0]], symbols.diff() == 1
    for index in range(1, len(symbols)):
        starts.append(sends[..., index] & ~(starts[-1] & follows[index - 1]))
    number = torch.stack(starts, -1).cumsum(-1)
    most = len(symbols) if symbols.is_meta else max(1, int(number.max()))
    return (number[..., None] == torch.arange(1, most + 1, device=symbols.device)) & sends[..., None]


def _interpolated(values: Tensor, places: Tensor, valid: Tensor, size: int) -> Tensor:
    """``values`` ``(..., any, n)`` at the ``valid`` ones of ``places`` ``(..., n)``, on ``0..size - 1``.

    Beyond the first and the last place they are held.
    """
    places, order = torch.where(valid, places, 2.0 * size).sort(-1)
    wanted = torch.arange(size, dtype=places.dtype, device=places.device).expand(*places.shape[:-1], -1).contiguous()
    after, last = (
        torch.searchsorted(places.detach().contiguous(), wanted),
        (valid.sum(-1, keepdim=True) - 1).clamp(min=0),
    )
    ends = (after - 1).clamp(min=0).minimum(last), after.minimum(last)
    low, high = (places.gather(-1, end) for end in ends)
    first, second = (
        values.gather(-1, order.gather(-1, end)[..., None, :].expand(*values.shape[:-1], -1)) for end in ends
    )
    return first + ratio(wanted - low, high - low)[..., None, :] * (second - first)


class LeastSquaresFilter(FilterModule):
    """``ĥ = Σ x* y / Σ |x|²`` over each pair of a user's pilot subcarriers and each burst, then linear interpolation.

    Those sums undo the cover codes of 5G NR. It learns nothing, and needs no covariances.

    ``(Grid) -> (..., T, K, N, S, F)``.

    Reference:
        3GPP TS 38.211, clause 6.4.1.1.3, for the cover codes.

    Example:
        >>> tg.ofdm.LeastSquaresFilter()(slots.grid).shape
        torch.Size([4, 4, 8, 14, 72])
    """

    needs_covariances = False

    def forward(self, grid: Grid, covariances: Any = None) -> Tensor:
        check_type("grid", grid, Grid)
        sends = (grid.pilots != 0).any(-1)
        symbols = pilot_symbols(sends)
        burst = _bursts(symbols, sends[..., symbols]).to(grid.pilots.real.dtype)
        pilots = burst.mT[..., None] * grid.pilots[..., None, symbols, :]
        matched = torch.einsum("...kblf,...nlf->...kbnf", pilots.conj(), grid.received[..., symbols, :])
        energy = squared(pilots).sum(-2)
        pair = ((energy > 0).cumsum(-1) - 1).clamp(min=0) // 2
        subcarrier = torch.arange(grid.subcarriers, device=pair.device)
        total, place = (torch.zeros_like(x).scatter_add(-1, pair, x) for x in (energy, energy * subcarrier))
        sums = torch.zeros_like(matched).scatter_add(-1, pair[..., None, :].expand_as(matched), matched)
        bursts = _interpolated(sums * reciprocal(total)[..., None, :], ratio(place, total), total > 0, grid.subcarriers)
        count = burst.sum(-2)
        times = ratio((burst * symbols[:, None]).sum(-2), count)
        # All antennas and subcarriers share the bursts' weights in each symbol, so one product applies them.
        weights = _interpolated(torch.diag_embed(torch.ones_like(times)), times, count > 0, grid.symbols)
        return weights.mT[..., None, :, :].to(bursts.dtype) @ bursts.transpose(-3, -2)
