"""What tells one cell's DMRS from all else: with its own sequence taken off, it is smooth over frequency.

The elements of a DMRS that lie ``step`` subcarriers apart, 4 for type 1 and 6 for type 2, have the same cover code on
every port. Signals here are ``(T, S, F, N)``, and hold only the symbols that are searched.
"""

import numpy as np
import torch
from torch import Tensor

from ..linalg.basics import ratio, reciprocal, squared

LAGS = 5  # A channel is compared with itself over this many steps, which is 600 kHz for type 1 at 30 kHz.
WINDOW = 12  # A channel is removed from this many elements at a time. For type 1 they span four resource blocks.
MOSTLY_CHANNEL = 0.5  # A mode with a larger Wiener gain holds more of the channel than of all else, and is removed.


def lag_products(signal: Tensor, step: int) -> Tensor:
    """``r[f]ᴴ r[f + step]`` ``(T, S, F)``, with zeros where ``f + step`` leaves the grid."""
    products = torch.linalg.vecdot(signal[..., :-step, :], signal[..., step:, :])
    return torch.nn.functional.pad(products, (0, signal.shape[-2] - products.shape[-1]))


def delay_windows(like: Tensor) -> Tensor:
    """The weights ``(LAGS, windows)`` that turn lag products into the power within each window of delays.

    The windows are Fejér's. They cover all delays that the step tells apart, and each overlaps the next by half.
    """
    lag, count = torch.arange(1, LAGS + 1, device=like.device)[:, None], 2 * (LAGS + 1)
    turns = lag * torch.arange(count, device=like.device) / count
    return ((1 - lag / (LAGS + 1)) * torch.exp(2j * torch.pi * turns)).to(like.dtype)


def whitened(signal: Tensor) -> Tensor:
    """The antennas whitened by their covariance plus its mean eigenvalue, so that no direction drowns the others."""
    flat = signal.flatten(0, -2)
    values, vectors = torch.linalg.eigh((flat.mH @ flat).to(torch.complex128))
    return signal @ (vectors * ratio(values.mean(), values + values.mean()).sqrt()).to(signal.dtype)


def step_of(pilots: Tensor) -> int:
    """The period of a user's ``pilots`` ``(T, S, F)`` along frequency, among those of the DMRS and the SRS."""
    used = pilots != 0
    return max((4, 6, 8), key=lambda step: int((used[..., step:] & used[..., :-step]).sum()))


def remove(signal: Tensor, gain: Tensor, sequence: Tensor, step: int) -> None:
    """Take from ``signal``, in place, whatever is smooth after despreading by ``sequence`` ``(T, S, F)``.

    ``gain`` ``(T, S, F)`` is multiplied by the share of any other signal that stays.
    """
    flat, left = signal.view(-1, signal.shape[-1]), (sequence != 0).contiguous().cpu().numpy()
    while left.any():
        windows = _windows(left, step)
        left.reshape(-1)[windows] = False
        index = torch.from_numpy(windows).to(signal.device)
        spreading = sequence.flatten()[index, None].sgn()
        channel, share = _smooth_part(flat[index] * spreading.conj())
        overlap = torch.bincount(index.flatten())[index, None]
        flat.index_add_(0, index.flatten(), (channel * spreading / -overlap).flatten(0, 1))
        gain.view(-1)[index.unique()] *= 1 - share


def _smooth_part(despread: Tensor) -> tuple[Tensor, Tensor]:
    """The channel in windows ``(W, L, N)``, whatever its delays, and the share of all else that goes with it.

    All else is scrambled, and so has the same power in every mode of a window. The median over the modes is that
    floor, and a Wiener filter takes the modes that are mostly channel. The modes are those of a Toeplitz covariance
    of the whitened antennas: a free one would fit the other cells' signals too, when there are few windows.
    """
    rows, index = whitened(despread).transpose(0, 1).flatten(1), torch.arange(despread.shape[1], device=despread.device)
    covariance = rows @ rows.mH
    by_lag = torch.stack([covariance.diagonal(-lag).mean() for lag in range(len(index))])
    modes = torch.linalg.eigh(by_lag[(index[:, None] - index).abs()].tril())[1]
    taps = modes.mH @ despread
    power = squared(taps).mean((0, 2))
    taken = ratio(power - power.median(), power)
    taken = taken * (taken > MOSTLY_CHANNEL)
    return (modes * taken) @ taps, taken.mean()


def _windows(used: np.ndarray, step: int) -> np.ndarray:
    """The flat indices ``(W, L)`` of half-overlapping windows, which cover each run of at least ``L`` used elements."""
    ahead = used.astype(int)  # This becomes the count of used elements from each one to the end of its run.
    for start in range((used.shape[-1] - 1) // step * step, 0, -step):
        later = ahead[..., start : start + step]
        ahead[..., start - step : start - step + later.shape[-1]] *= 1 + later
    first = used & ~np.pad(used, [(0, 0), (0, 0), (step, 0)])[..., :-step]
    length = min(WINDOW, int(ahead.max()))
    starts = (ahead >= length) & (first | ((ahead - length) % max(length // 2, 1) == 0))
    return np.add.outer(np.flatnonzero(starts), step * np.arange(length))


def without(products: Tensor, template: Tensor, step: int) -> Tensor:
    """Lag ``products`` ``(..., F)`` less the multiple of a sequence's own that fits each symbol and comb best.

    A removal is never exact. What it leaves would speak for the identities whose seeds differ in few bits.
    """
    template, products = template.unflatten(-1, (-1, step)), products.unflatten(-1, (-1, step))
    fitted = (template.conj() * products).sum(-2, keepdim=True) * reciprocal(squared(template).sum(-2, keepdim=True))
    return (products - fitted * template).flatten(-2)
