"""The cheap first pass's estimate: least squares on small windows of the grid, in white noise.

It learns nothing, and so it is also the safe choice for a signal that breaks the estimator's model.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import identity, ratio, squared
from ...ofdm import Grid
from ...ofdm.grid import fold
from ...signals.numerology import BLOCK
from ..despreading import lag_products, step_of

WINDOW = 2 * BLOCK  # Over this many subcarriers, a parabola follows a path of 300 ns at 30 kHz to within -40 dB.
# These are the prior's rms of a channel's mean, slope and curvature in a window, over the noise's. They only decide
# between the terms that the pilots cannot tell apart, for the lowest one.
IN_FREQUENCY, IN_TIME = (100.0, 30.0, 10.0), (1.0, 0.3)
DEVIATIONS = 2.0  # Noise passes for white 19 times in 20. A mistake here costs only a search for other cells.


class Rough(NamedTuple):
    """A polynomial in time and frequency for each layer, antenna and window.

    Attributes:
        coefficients: ``(B, windows, K, terms, N)``.
        basis: ``(terms, S, WINDOW)``.
        noise: ``(B,)``, the power of all that the polynomials miss on one element, their own error included.
        ramp: ``(B, F)``, the phases of the slot's mean delay, which the polynomials are multiplied by.
        white: ``(B,)``, whether what they miss is as uncorrelated between the antennas as noise is.
    """

    coefficients: Tensor
    basis: Tensor
    noise: Tensor
    ramp: Tensor
    white: Tensor

    def select(self, items: Tensor) -> "Rough":
        """The same for some of the slots."""
        return Rough(self.coefficients[items], self.basis, self.noise[items], self.ramp[items], self.white[items])

    def sinr(self) -> Tensor:
        """Each layer's SINR ``(B, K, windows)`` after MMSE equalisation, in the middle of each window."""
        channel = self.coefficients[..., 0, :] * self.basis[0, 0, 0]
        gram = ratio(channel @ channel.mH, self.noise[:, None, None, None]).to(torch.complex128)
        return (1 / torch.linalg.inv_ex(gram + identity(gram)).inverse.diagonal(0, -2, -1).real - 1).mT

    def channel(self) -> Tensor:
        """``(B, 1, K, N, S, F)``."""
        channel = torch.einsum("bwkdn,dsf->bknswf", self.coefficients, self.basis)
        return (channel.flatten(-2)[..., : self.ramp.shape[1]] * self.ramp[:, None, None, None])[:, None]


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
    ramp = _ramp(received[:, :, symbols].detach(), pilots[:, :, symbols].detach())
    y = fold(received[:, :, symbols] * (seen * ramp.conj()[:, None, None]), WINDOW).permute(0, 3, 2, 4, 1).flatten(2, 3)
    gram = design.mH @ design
    inverse = torch.linalg.inv_ex(gram + identity(gram)).inverse
    coefficients = (inverse @ design.mH).to(y.dtype) @ y
    residual = y - design.to(y.dtype) @ coefficients
    missed = squared(residual).mean(-1).sum((1, 2))
    fitted, count = (1 - inverse.diagonal(0, -2, -1).real).sum((1, 2)).to(missed.dtype), seen.sum((1, 2, 3))
    rounding = torch.finfo(missed.dtype).eps * squared(y).mean((1, 2, 3))
    noise = missed / (count - fitted).clamp(min=1) * (1 + fitted / count) + rounding
    white = _is_white(residual, (count - fitted) / residual.shape[1])
    return Rough(coefficients.unflatten(2, (grid.users, -1)), basis, noise, ramp, white)


def _ramp(received: Tensor, pilots: Tensor) -> Tensor:
    """The phases ``(B, F)`` of the mean delay, from the turn between pilots that have the same cover code."""
    step = step_of(pilots[:, 0])
    heard, sent = (lag_products(x.movedim(1, -1), step) for x in (received, pilots))
    turn = (heard * sent.conj()).sum((1, 2)).angle() / step
    return torch.exp(1j * turn[:, None] * torch.arange(received.shape[-1], device=turn.device))


def _is_white(residual: Tensor, samples: Tensor) -> Tensor:
    """Whether windows ``(B, windows, rows, N)``, each worth these ``samples``, show no direction.

    In white noise, the squared correlation of two antennas has a mean and a deviation of about ``1 / samples``.
    """
    unit = ratio(residual, torch.linalg.vector_norm(residual, dim=-2, keepdim=True))
    pairs = residual.shape[1] * math.comb(residual.shape[-1], 2)
    total = squared((unit.mH @ unit).triu(1)).sum((1, 2, 3)) * samples
    return total < pairs + DEVIATIONS * math.sqrt(pairs)


def _basis(count: int, symbols: Tensor) -> Tensor:
    """Legendre polynomials in frequency, times a line in time if the pilots' ``symbols`` are more than one burst."""
    x, middle = torch.linspace(-1, 1, WINDOW, device=symbols.device), symbols.float().mean()
    in_frequency = torch.stack([x**0, x, 1.5 * x**2 - 0.5]) * x.new_tensor(IN_FREQUENCY)[:, None]
    t = 2 * (torch.arange(count, device=symbols.device) - middle) / count
    in_time = (torch.stack([t**0, t]) * x.new_tensor(IN_TIME)[:, None])[: 2 if symbols[-1] - symbols[0] > 1 else 1]
    return (in_time[:, None, :, None] * in_frequency[:, None]).flatten(0, 1)
