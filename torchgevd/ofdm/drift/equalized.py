"""The data of some slots, equalised with the channels that the pilots gave. ``B`` counts the slots."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import double, identity, inverse, inverse_root, squared
from ..detection.equalizer import with_rounding
from ..grid import Grid, allocated

# So many of a user's subcarriers are looked at, evenly spread. More would cost time, and matter only below 0 dB.
MOST_SUBCARRIERS = 192
# A symbol holds a user's data if they have this share of unit power. Pilots whose boost is left out make that 1/3.
LEAST_POWER = 0.2
# Of what signals from unrelated directions would leave outside the users' span, this share marks them as not theirs.
# A user at 120 km/h leaves 0.4 at the end of a slot.
FOREIGN = 0.6
LEAST_GAIN = 1e-4  # An equaliser that passes less of a symbol than this passes only noise.
TINY = 1e-20  # This keeps a quotient finite. All quantities here are relative to the noise, so it has no unit.


class Bursts(NamedTuple):
    """When each user sends its pilots, in symbols. A burst is one symbol or two neighbouring ones.

    Attributes:
        sends: ``(B, K, S)``, whether a symbol has the user's pilots.
        first, last: the middles ``(B, K, 1)`` of its first and its last burst.
        lag: ``(B, K, S)``, each symbol's time after ``first``.
    """

    sends: Tensor
    first: Tensor
    last: Tensor
    lag: Tensor

    @property
    def single(self) -> Tensor:
        """Whether there is only one burst, ``(B, K, 1)``. The pilots then show nothing of the channel's change."""
        return self.first == self.last

    @classmethod
    def of(cls, pilots: Tensor) -> "Bursts":
        """The bursts of ``pilots`` ``(B, K, S, F)``."""
        sends = pilots.any(-1)
        times = torch.arange(sends.shape[-1], dtype=torch.float64, device=sends.device)
        start, end = torch.where(sends, times, len(times)).amin(-1, True), (sends * times).amax(-1, True)
        first = start + (sends & (times == start + 1)).any(-1, True) / 2
        last = end - (sends & (times == end - 1)).any(-1, True) / 2
        return cls(sends, first, last, times - first)


class Equalized(NamedTuple):
    """Each user's data on ``n`` of its own subcarriers.

    Attributes:
        symbols: ``(B, K, S, n)``, the unbiased LMMSE estimates. They are zero where there are no data.
        noise: their error variance ``(B, K, 1, n)`` as the pilots predict it.
        used: ``(B, K, S, n)``, 1 on the elements that hold data and 0 elsewhere.
        present: ``(B, K, S)``, whether a symbol holds the user's own data.
        turn: ``(B, K, 1)``, the frequency offset that the pilots gave, in radians a symbol.
        power: ``(B, K, N)``, the channel's mean power at each antenna.
        strength: ``(B, K, 1)``, that power over the noise, as a mean over the antennas.
        linear: ``(B, F', K, S)``, the biased LMMSE estimates on the subcarriers of all users.
        gain: ``(B, F', K)``, the share of a symbol that is in ``linear``, and zero on other users' subcarriers.
        outside: ``(B, F', N, S)``, what ``linear`` leaves of the whitened signals.
        room: ``(B, F', 1)``, the share of the antennas' dimensions that the users leave free.
    """

    symbols: Tensor
    noise: Tensor
    used: Tensor
    present: Tensor
    turn: Tensor
    power: Tensor
    strength: Tensor
    linear: Tensor
    gain: Tensor
    outside: Tensor
    room: Tensor


def _chosen(own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Evenly spread subcarriers among each user's ``own`` ``(B, K, F)``.

    Returns:
        Those of all users ``(F',)``, each user's places ``(B, K, n)`` among them, and which of those places count.
    """
    size, steps = own.shape[-1], torch.arange(min(own.shape[-1], MOST_SUBCARRIERS), device=own.device)
    if size <= MOST_SUBCARRIERS:
        return steps, steps.expand(own.shape), own
    rank = own.cumsum(-1)
    count = rank[..., -1:]
    wanted = steps * count.clamp(min=MOST_SUBCARRIERS) // MOST_SUBCARRIERS
    subcarriers, places = torch.searchsorted(rank, wanted + 1).clamp(max=size - 1).unique(return_inverse=True)
    return subcarriers, places, wanted < count


def equalize(grid: Grid, channel_at: Callable[[Tensor], Tensor], interference: Tensor, bursts: Bursts) -> Equalized:
    """The data of a ``grid`` of ``B`` slots, with one equaliser for each subcarrier.

    With ``H`` the whitened channels in the middle of the pilots, that is ``W = (I + Hᴴ H)⁻¹ Hᴴ``. User ``k``'s symbol
    is ``wₖᴴ y / wₖᴴ hₖ(s)``, so it is free of whatever change of its own channel the pilots have shown.

    Args:
        channel_at: gives the channels ``(B, K, N, S, F')`` on some subcarriers ``(F',)``.
        interference: ``(B, G, N, N)``. Its mean over the band is used.
    """
    own, taken = allocated(grid)[:, :, 0], grid.pilots.any(1)
    subcarriers, places, counts = _chosen(own)
    free = ~(taken if grid.reserved is None else taken | grid.reserved)
    free, own, received = (x.index_select(-1, subcarriers) for x in (free, own, grid.received))
    channel = channel_at(subcarriers.double())
    middle = ((bursts.first + bursts.last) / 2).long().clamp(max=grid.symbols - 1)
    held = channel.take_along_dim(middle[..., None, None], 3)[:, :, :, 0] * own[:, :, None]
    mine = torch.zeros_like(own, dtype=torch.int64).scatter_add(-1, places, counts.long())
    power = (squared(held) * mine[:, :, None]).sum(-1) / mine.sum(-1, keepdim=True).clamp(min=1)

    root = inverse_root(double(with_rounding(interference.mean(1), power.sum((1, 2))))).to(held.dtype)
    y, h = ((root @ x.flatten(2)).view(x.shape).permute(0, 3, 1, 2) for x in (received, held.transpose(1, 2)))
    gram = double(h.mH @ h)
    left = inverse(gram + identity(gram))
    filters = left.to(h.dtype) @ h.mH
    linear = filters @ y
    error = left.diagonal(dim1=-2, dim2=-1).real.to(power.dtype)
    gain = (1 - error).clamp(min=0)
    response = ((filters @ root[:, None]).permute(0, 2, 3, 1)[:, :, :, None] * channel).sum(2)
    outside = y - h @ linear
    room = (1 - own.sum(1)[..., None] / grid.antennas).clamp(min=0).to(gain.dtype)

    symbols = linear.permute(0, 2, 3, 1) * response.conj() / (squared(response) + LEAST_GAIN**2)
    noise = (error / gain.clamp(min=LEAST_GAIN)).mT[:, :, None]
    symbols, noise, used = (x.take_along_dim(places[:, :, None], -1) for x in (symbols, noise, free[:, None]))
    used = (used & counts[:, :, None]).to(noise.dtype)
    symbols, gain = symbols * used, gain * mine.mT
    turn = (response[:, :, 1:] * response[:, :, :-1].conj() * mine[:, :, None]).detach().sum((2, 3)).angle()
    strength = (squared(h).mean(2) * mine.mT).sum(1) / mine.sum(-1).clamp(min=1)
    present = _present(symbols, noise, used, y, outside, room, gain)
    fields = turn[..., None], power, strength[..., None], linear * free.mT[:, :, None], gain, outside, room
    return Equalized(symbols, noise, used, present, *fields)


@torch.no_grad()
def _present(
    symbols: Tensor, noise: Tensor, used: Tensor, received: Tensor, outside: Tensor, room: Tensor, gain: Tensor
) -> Tensor:
    """Whether each symbol ``(B, K, S)`` holds the user's own data, and not noise or the data of somebody else.

    The equaliser's output must have some power. And signals from unrelated directions would leave the share ``room``
    of their power outside the users' span, so no more than `FOREIGN` times that may lie there.
    """
    weight = used / (1 + noise).square()
    loud = ((squared(symbols) - noise - LEAST_POWER) * weight).sum(-1) > 0
    antennas = received.shape[2]
    total, beside = (torch.linalg.vector_norm(x, dim=2).square() for x in (received, outside))
    foreign = (beside - antennas * room - FOREIGN * room * (total - antennas)) * (room > 0)
    return loud & (gain.mT @ foreign <= 0)
