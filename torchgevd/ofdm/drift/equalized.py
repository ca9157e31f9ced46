"""The data of some slots, equalised with the channels that the pilots gave. ``B`` counts the slots."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import double, identity, inverse_root
from ...signals.numerology import BLOCK
from ..detection.equalizer import with_rounding
from ..grid import Grid, fold, longest_burst

# At most so many of a user's subcarriers are looked at, evenly spread. More cost time, and matter only below 0 dB.
MOST_SUBCARRIERS = 192
# A symbol holds a user's data if they have this share of unit power. Pilots whose boost is left out make that 1/3.
LEAST_POWER = 0.2
# Of what signals from unrelated directions would leave outside the users' span, this share marks them as not theirs.
# A user at 120 km/h leaves 0.4 at the end of a slot.
FOREIGN = 0.6
LEAST_GAIN = 1e-4  # An equaliser that passes less of a symbol than this passes only noise.
TINY = 1e-12  # This keeps a quotient finite. All quantities here are relative to the noise, so it has no unit.


class Bursts(NamedTuple):
    """When each user sends its pilots, in symbols. A burst has up to `longest_burst` neighbouring ones.

    Attributes:
        sends: ``(B, K, S)``, whether a symbol has the user's pilots.
        first: the middle ``(B, K, 1)`` of its first burst.
        span: the time ``(B, K, 1)`` from its first burst to its last.
        single: ``(B, K, 1)``, whether there is only one. The pilots then show nothing of the channel's change.
        lag: ``(B, K, S)``, each symbol's time after ``first``.
    """

    sends: Tensor
    first: Tensor
    span: Tensor
    single: Tensor
    lag: Tensor

    @classmethod
    def of(cls, sends: Tensor) -> "Bursts":
        """The bursts of pilots that lie on the symbols ``sends``."""
        times = torch.arange(sends.shape[-1], dtype=torch.float64, device=sends.device)
        start, end = sends.max(-1, keepdim=True).indices, (sends * times).amax(-1, keepdim=True)
        width = (sends & (sends.cumsum(-1) > times - start) & (times > start)).sum(-1, keepdim=True).double()
        width = width.where(width < longest_burst(len(times)), 1)
        span, first = (end - start - width).clamp(min=0), start.add(width, alpha=1 / 2)
        return cls(sends, first, span, span == 0, times - first)


class Equalized(NamedTuple):
    """The users' data on the ``F'`` subcarriers that are looked at.

    Attributes:
        symbols: ``(B, K, S, F')``, the unbiased LMMSE estimates.
        noise: their error variance ``(B, K, 1, F')`` as the pilots predict it.
        used: ``(B, K, S, F')``, whether an element holds the user's data and is looked at.
        present: ``(B, K, S)``, whether a symbol holds the user's own data.
        power, count: ``(B, K, S)``, the data's power on each symbol, and the weight of that measurement.
        turn: ``(B, K, 1)``, the frequency offset that the pilots gave, in radians a symbol.
        blocks: ``(B, F')``, the resource block of each subcarrier.
        received, whitened: the signals ``(B, F', N, S)`` and the channels ``(B, F', N, K)``, over the noise.
        linear: ``(B, F', K, S)``, the biased LMMSE estimates.
        gain: ``(B, K, F')``, the share of a symbol that is in ``linear``. It is zero where a user is not looked at.
        outside: ``(B, F', N, S)``, what ``linear`` leaves of the whitened signals.
        room: ``(B, 1, F')``, the share of the antennas' dimensions that the users leave free.
    """

    symbols: Tensor
    noise: Tensor
    used: Tensor
    present: Tensor
    power: Tensor
    count: Tensor  # type: ignore[assignment]
    turn: Tensor
    blocks: Tensor
    received: Tensor
    whitened: Tensor
    linear: Tensor
    gain: Tensor
    outside: Tensor
    room: Tensor


def energy(x: Tensor, axis: int) -> Tensor:
    """``Σ |x|²`` along an ``axis`` of complex numbers."""
    return torch.linalg.vecdot(x, x, dim=axis).real


def blocks_of(pilots: Tensor) -> Tensor:
    """The subcarriers ``(B, K, F)`` of the resource blocks that hold each user's ``pilots`` ``(B, K, S, F)``."""
    return fold(pilots.any(-2)).any(-1).repeat_interleave(BLOCK, -1)[..., : pilots.shape[-1]]


def equalize(grid: Grid, channel: Tensor, interference: Tensor, bursts: Bursts, spread: Tensor | None) -> Equalized:
    """The data of a ``grid`` of ``B`` slots, with one equaliser for each subcarrier.

    With ``H`` the whitened channels in the middle of the pilots, that is ``W = (I + Hᴴ H)⁻¹ Hᴴ``. User ``k``'s symbol
    is ``wₖᴴ y / wₖᴴ hₖ(s)``, so it is free of whatever change of its own channel the pilots have shown.

    Args:
        channel: ``(B, K, N, S, F)``.
        interference: ``(B, G, N, N)``. Its mean over the band is used.
        spread: the users ``(B, K, 1)`` whose transform precoding is to be undone, if any.
    """
    own, taken, received = blocks_of(grid.pilots), grid.pilots.any(1), grid.received
    free, chosen = ~(taken if grid.reserved is None else taken | grid.reserved), own
    places = torch.arange(grid.subcarriers, device=own.device)
    if grid.subcarriers > MOST_SUBCARRIERS:
        rank = own.cumsum(-1)
        chosen = rank % (rank[..., -1:] / MOST_SUBCARRIERS).ceil().clamp(min=1) == 0
        chosen = own & (chosen if spread is None else chosen | spread)
        places = chosen.any((0, 1)).nonzero()[:, 0]
        free, own, chosen, received, channel = (x[..., places] for x in (free, own, chosen, received, channel))
    middle = bursts.first.add(bursts.span, alpha=1 / 2).long()
    held = channel.gather(3, middle[..., None, None].expand_as(channel[:, :, :, :1]))[:, :, :, 0] * own[:, :, None]

    noise = with_rounding(interference.mean(1), energy(held.flatten(1, 2), 1).amax(-1))
    root = inverse_root(double(noise)).to(held.dtype)[:, None]
    y, h = ((root[:, 0] @ x.flatten(2)).view(x.shape).permute(0, 3, 1, 2) for x in (received, held.transpose(1, 2)))
    exact = double(h)
    gram = exact.mH @ exact
    left = torch.linalg.inv_ex(gram + identity(gram)).inverse
    filters = (left @ exact.mH).to(h.dtype)
    linear = filters @ y
    outside = y - h @ linear
    response = (
        (filters.flatten(1, 2) @ root[:, 0]).view(filters.shape).permute(0, 2, 3, 1)[:, :, :, None] * channel
    ).sum(2)
    error = left.diagonal(dim1=-2, dim2=-1).real.mT.to(h.real.dtype)
    gain = (1 - error).clamp(min=LEAST_GAIN)
    symbols = linear.permute(0, 2, 3, 1) * response.conj() / ((response * response.conj()).real + LEAST_GAIN**2)
    noise, used = (error / gain)[:, :, None], free[:, None] & chosen[:, :, None]
    gain, room = gain * chosen, (1 - own.sum(1, keepdim=True, dtype=gain.dtype) / grid.antennas).clamp(min=0)
    if spread is not None:
        symbols, noise = _despread(symbols, noise, gain, spread[..., 0] & chosen.any(-1))

    weight = used * gain.square()[:, :, None]
    count = weight.sum(-1)
    power = (((symbols * symbols.conj()).real - noise) * weight).sum(-1) / (count + TINY)
    with torch.no_grad():
        turn = torch.linalg.vecdot(response[:, :, :-1], response[:, :, 1:] * chosen[:, :, None]).sum(-1, True).angle()
        # Signals from unrelated directions would leave the share `room` of their power outside the users' span.
        total, beside = (energy(x, 2) for x in (y, outside))
        foreign = beside - room.mT * (FOREIGN * total + (1 - FOREIGN) * grid.antennas)
        present = (power > LEAST_POWER) & ((gain * room.sign()) @ foreign <= 0)
    used = used & present[..., None]
    measured = symbols, noise, used, present, power, count * present, turn
    return Equalized(*measured, (places // BLOCK).expand(len(y), -1), y, h, linear, gain, outside, room)


def _despread(symbols: Tensor, noise: Tensor, gain: Tensor, users: Tensor) -> tuple[Tensor, Tensor]:
    """``symbols`` and their ``noise``, after an inverse DFT over the subcarriers of each of these ``users`` ``(B, K)``.

    The biased estimates are transformed, since unbiased ones would spread the noise of a deep fade over all symbols.
    """
    symbols, noise = symbols.clone(), noise.clone()
    for slot, user in users.nonzero().tolist():
        own = gain[slot, user] > 0
        shares = gain[slot, user, own]
        mean = shares.mean()
        symbols[slot, user, :, own] = torch.fft.ifft(symbols[slot, user][:, own] * shares / mean, norm="ortho")
        noise[slot, user] = (1 - mean) / mean
    return symbols, noise
