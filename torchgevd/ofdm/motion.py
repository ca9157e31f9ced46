"""How a channel changes within a slot: a frequency offset, and a Doppler spread around it.

The correlation over ``Δ`` symbols is ``exp(i turn Δ - spread Δ² / 2)``, which is Jakes's up to the second order.
On its pilot symbols, a user's channel is a sum of orthogonal polynomials in time, called modes. Pilots on
neighbouring symbols may be one cover code, so each such burst supports only one mode.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.basics import identity, inverse_root, ratio

MODES = 4  # A slot of 5G NR has at most this many bursts of pilots.
START_SPREAD = 0.03**2  # Until it is measured, the spread is that of 60 km/h at 3.5 GHz and a spacing of 30 kHz.
LEAST_SHARE = 1e-6  # No mode has less of the power, so that it can grow again and its gradient stays in range.
JITTER = 1e-7  # This is added to a correlation matrix, which is singular for a user who stands still.


class Motion(NamedTuple):
    """Each user's ``turn`` in radians a symbol, and ``spread`` in the square of that unit, both ``(..., K)``."""

    turn: Tensor
    spread: Tensor


class Timing:
    """When the users send their pilots.

    Args:
        symbols: the indices ``(L,)`` of the symbols that hold pilots.
        sends: whether each user has any there, ``(..., K, L)``.

    Attributes:
        burst: one-hot ``(..., K, L, bursts)``, the burst of each of a user's pilot symbols.
        polynomials: ``(..., K, L, M)``, of unit power over a user's pilot symbols, and zero past its last mode.
    """

    def __init__(self, symbols: Tensor, sends: Tensor) -> None:
        self.symbols, self.sends = symbols.double(), sends.double()
        starts, follows = [sends[..., 0]], symbols.diff() == 1
        for index in range(1, len(symbols)):
            starts.append(sends[..., index] & ~(starts[-1] & follows[index - 1]))
        number = torch.stack(starts, -1).cumsum(-1)
        self.bursts = number[..., -1]
        most = len(symbols) if symbols.is_meta else max(1, int(self.bursts.max()))
        order = torch.arange(most, device=symbols.device)
        self.burst = (number[..., None] == order + 1) * self.sends[..., None]
        self.weight = ratio(self.sends, self.sends.sum(-1, keepdim=True))
        # Times count from the middle of each user's pilots, where its offset turns the channel by nothing.
        self.middle = (self.weight * self.symbols).sum(-1, keepdim=True)
        self.time = self.symbols - self.middle
        used = order[:MODES] < self.bursts[..., None]
        powers = self.time[..., None] ** order[:MODES] * used[..., None, :] * self.sends[..., None]
        gram = powers.mT @ (self.weight[..., None] * powers)
        self.polynomials = powers @ inverse_root(gram + torch.diag_embed(~used)).mT

    def usable(self, motion: Motion) -> Motion:
        """``motion``, with `START_SPREAD` for the users whose spread these pilots show, if none is known."""
        start = START_SPREAD * (self.bursts > 1).double()
        return Motion(motion.turn, torch.where(motion.spread > 0, motion.spread, start))

    def modes(self, motion: Motion) -> Tensor:
        """Each mode's value on the pilot symbols, ``(..., K, L, M)``."""
        return self.polynomials * torch.exp(1j * motion.turn[..., None] * self.time)[..., None]

    def shares(self, motion: Motion) -> Tensor:
        """Each mode's share ``(..., K, M)`` of the channel's power."""
        weighted = self.polynomials * self.weight[..., None]
        shares = (weighted * (_correlation(motion, self.symbols, self.symbols) @ weighted)).sum(-2)
        return shares.clamp(min=LEAST_SHARE) * (weighted != 0).any(-2)

    def interpolation(self, motion: Motion, symbols: int) -> tuple[Tensor, Tensor]:
        """The modes' values ``(..., K, S, M)`` on all symbols, and the share ``(..., K, S)`` that they leave out."""
        every = torch.arange(symbols, dtype=torch.float64, device=self.symbols.device)
        known = _correlation(motion, self.symbols, self.symbols) * self.sends[..., None] * self.sends[..., None, :]
        root = inverse_root(known + JITTER * identity(known))
        cross = (_correlation(motion, every, self.symbols) * self.sends[..., None, :]) @ root.mT
        turns = torch.exp(1j * motion.turn[..., None] * (every - self.middle))
        return cross @ root @ self.polynomials * turns[..., None], (1 - cross.square().sum(-1)).clamp(min=0)

    def turn(self, products: Tensor) -> Tensor:
        """The turn ``(..., K)`` that fits the correlations ``(..., K, bursts - 1)`` of each burst with the last."""
        middle = ratio((self.burst * self.symbols[:, None]).sum(-2), self.burst.sum(-2))
        gap = middle.diff(dim=-1).clamp(min=0)
        angle = torch.where((gap > 0) & (products != 0), products, 1).angle()
        return ratio(angle.sum(-1), gap.sum(-1))


def _correlation(motion: Motion, rows: Tensor, columns: Tensor) -> Tensor:
    return torch.exp(-motion.spread[..., None, None] * (rows[:, None] - columns).square() / 2)
