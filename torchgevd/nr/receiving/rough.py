"""The cheap first pass's estimate: least squares on small windows of the grid, in white noise.

It learns nothing, and so it is also the safe choice for a signal that breaks the estimator's model.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import identity, ratio, squared
from ...ofdm import Grid
from ...ofdm.grid import fold
from ...signals.numerology import BLOCK

WINDOW = 2 * BLOCK  # Over this many subcarriers, a parabola follows a path of 300 ns at 30 kHz to within -40 dB.
# These are the prior's rms of a channel's mean, slope and curvature in a window, over the noise's. They only decide
# between the terms that the pilots cannot tell apart, for the lowest one.
IN_FREQUENCY, IN_TIME = (100.0, 30.0, 10.0), (1.0, 0.3)


class Rough(NamedTuple):
    """A polynomial in time and frequency for each layer, antenna and window.

    Attributes:
        coefficients: ``(B, windows, K, terms, N)``.
        basis: ``(terms, S, WINDOW)``.
        noise: ``(B,)``, the power of all that the polynomials miss on one element, their own error included.
    """

    coefficients: Tensor
    basis: Tensor
    noise: Tensor

    def select(self, items: Tensor) -> "Rough":
        """The same for some of the slots."""
        return Rough(self.coefficients[items], self.basis, self.noise[items])

    def sinr(self) -> Tensor:
        """Each layer's SINR ``(B, K, windows)`` after MMSE equalisation, in the middle of each window."""
        channel = self.coefficients[..., 0, :] * self.basis[0, 0, 0]
        gram = ratio(channel @ channel.mH, self.noise[:, None, None, None]).to(torch.complex128)
        return (1 / torch.linalg.inv_ex(gram + identity(gram)).inverse.diagonal(0, -2, -1).real - 1).mT

    def channel(self, subcarriers: int) -> Tensor:
        """``(B, 1, K, N, S, F)``."""
        channel = torch.einsum("bwkdn,dsf->bknswf", self.coefficients, self.basis)
        return channel.flatten(-2)[:, None, ..., :subcarriers]


def rough_fit(grid: Grid) -> Rough:
    """``(AᴴA + I)⁻¹ Aᴴ y`` in each window of a patch's ``grid``, where ``A`` holds the pilots times the basis."""
    pilots, received = grid.pilots[:, 0], grid.received[:, 0]
    if (pilots == pilots[:1]).all():
        pilots = pilots[:1]
    taken = (pilots != 0).any(1)
    symbols = taken.any(2).any(0).nonzero()[:, 0]
    basis = _basis(grid.symbols, symbols).to(received.dtype)
    # Rows are a window's elements on the pilots' symbols. Those that hold data are zero.
    seen = (taken if grid.reserved is None else taken | grid.reserved[: len(taken), 0])[:, None, symbols]
    design = fold(pilots[:, :, symbols], WINDOW).permute(0, 3, 1, 2, 4)[:, :, :, None] * basis[:, symbols]
    design = design.flatten(2, 3).flatten(-2).mT.to(torch.complex128)
    y = fold(received[:, :, symbols] * seen, WINDOW).permute(0, 3, 2, 4, 1).flatten(2, 3)
    gram = design.mH @ design
    inverse = torch.linalg.inv_ex(gram + identity(gram)).inverse
    coefficients = (inverse @ design.mH).to(y.dtype) @ y
    missed = squared(y - design.to(y.dtype) @ coefficients).mean(-1).sum((1, 2))
    fitted, count = (1 - inverse.diagonal(0, -2, -1).real).sum((1, 2)).to(missed.dtype), seen.sum((1, 2, 3))
    rounding = torch.finfo(missed.dtype).eps * squared(y).mean((1, 2, 3))
    noise = missed / (count - fitted).clamp(min=1) * (1 + fitted / count) + rounding
    return Rough(coefficients.unflatten(2, (grid.users, -1)), basis, noise)


def _basis(count: int, symbols: Tensor) -> Tensor:
    """Legendre polynomials in frequency, times a line in time if the pilots' ``symbols`` are more than one burst."""
    x, middle = torch.linspace(-1, 1, WINDOW, device=symbols.device), symbols.float().mean()
    in_frequency = torch.stack([x**0, x, 1.5 * x**2 - 0.5]) * x.new_tensor(IN_FREQUENCY)[:, None]
    t = 2 * (torch.arange(count, device=symbols.device) - middle) / count
    in_time = (torch.stack([t**0, t]) * x.new_tensor(IN_TIME)[:, None])[: 2 if symbols[-1] - symbols[0] > 1 else 1]
    return (in_time[:, None, :, None] * in_frequency[:, None]).flatten(0, 1)
