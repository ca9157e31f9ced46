"""The cheap first pass's estimate: least squares on small windows of the grid, in white noise.

It learns nothing, and so it is also the safe choice for a signal that breaks the estimator's model.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import double, identity, ratio, reciprocal, squared
from ...ofdm import Grid
from ...ofdm.detection.equalizer import Matched
from ...ofdm.grid import fold
from ...signals.numerology import BLOCK
from ..despreading import lag_products, step_of

WINDOW = 2 * BLOCK  # Over this many subcarriers, a parabola follows a path of 300 ns at 30 kHz to within -40 dB.
# These are the prior's rms of a channel's mean, slope and curvature in a window, over the noise's. They only decide
# between the terms that the pilots cannot tell apart, for the lowest one.
IN_FREQUENCY, IN_TIME = (100.0, 30.0, 10.0), (1.0, 0.3)
MOST_FITTED = 0.8  # A fit with more parameters for each element would leave too little to measure the noise on.
MISFIT = 1.25  # What the polynomials miss of the channels raises the antennas' squared correlation by up to this.
DEVIATIONS = 2.0  # Noise passes for white 19 times in 20. A mistake here costs only a search for other cells.


class Rough(NamedTuple):
    """A polynomial in time and frequency for each layer, antenna and window.

    Attributes:
        coefficients: ``(B, windows, K, terms, N)``.
        basis: ``(terms, S, WINDOW)``.
        noise: ``(B,)``, the power of all that the polynomials miss on one element, their own error included.
        ramp: ``(B, S, F)``, the phases of the slot's mean delay and offset, which the polynomials are multiplied by.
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

    def matched(self, received: Tensor) -> Matched:
        """The matched filter of these channels, on ``received`` ``(B, 1, N, S, F)``.

        The sums over the antennas are taken on the coefficients, so the channels themselves are never built.
        """
        basis, subcarriers = self.basis, received.shape[-1]
        weighted = self.coefficients.conj() * reciprocal(self.noise).view(-1, 1, 1, 1, 1)
        products = torch.einsum("bwkdn,bwjen->kjbwde", weighted, self.coefficients)
        gram = torch.einsum("kjbwde,desf->kjbswf", products, basis[:, None] * basis)
        windows = fold(received[:, 0] * self.ramp[:, None].conj(), WINDOW)
        signal = (torch.einsum("bwkdn,bnswf->dkbswf", weighted, windows) * basis[:, None, None, :, None]).sum(0)
        gram, signal = (x.flatten(-2)[..., None, :, :subcarriers].contiguous() for x in (gram, signal))
        return Matched(gram, signal, self.noise)


def rough_fit(grid: Grid) -> Rough:
    """The polynomials that fit the pilots of a patch's ``grid``, once its mean delay and offset are taken out."""
    pilots, received = grid.pilots[:, 0], grid.received[:, 0]
    if (pilots == pilots[:1]).all():
        pilots = pilots[:1]
    taken = pilots.any(1)
    symbols = taken.any(2).any(0).nonzero()[:, 0]
    seen = (taken if grid.reserved is None else taken | grid.reserved[: len(taken), 0])[:, None, symbols]
    pilots, received = pilots[:, :, symbols], received[:, :, symbols] * seen
    basis, ramp = _basis(grid.symbols, symbols).to(received.dtype), _ramp(received, pilots, symbols, grid.symbols)
    # The rows of a window are its elements on the pilots' symbols. Those that hold data are zero.
    design = fold(pilots, WINDOW).permute(0, 3, 1, 2, 4)[:, :, :, None] * basis[:, symbols]
    design = design.flatten(2, 3).flatten(-2).mT
    y = fold(received * ramp[:, None, symbols].conj(), WINDOW).permute(0, 3, 2, 4, 1).flatten(2, 3)
    count = seen.sum((1, 2, 3))
    coefficients, fitted = _least_squares(design, y, _degrees(len(basis), y.device).repeat(1, grid.users), count)
    residual = y - design @ coefficients
    missed, rounding = squared(residual).mean(-1).sum((1, 2)), torch.finfo(y.dtype).eps * squared(y).mean((1, 2, 3))
    noise = missed / (count - fitted).clamp(min=1) * (1 + fitted / count) + rounding
    white = _is_white(residual, (count - fitted) / residual.shape[1])
    return Rough(coefficients.unflatten(2, (grid.users, -1)), basis, noise, ramp, white)


def _least_squares(design: Tensor, y: Tensor, choices: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """``c = (AᴴA + I)⁻¹ Aᴴ y`` in each window, and the number ``p`` of parameters that this fits in each slot.

    Each slot takes that one of the ``choices`` ``(M, columns)`` of ``A``'s columns which has the least
    ``|y - A c|² / (count - p)²``. That is the generalised cross-validation of Golub, Heath and Wahba, 1979.
    """
    a, kept = double(design), choices[:, None, None, :, None]
    gram, matched = a.mH @ a * (kept & kept.mT), a.mH @ double(y) * kept
    inverse = torch.linalg.inv_ex(gram + identity(gram)).inverse
    coefficients = inverse @ matched
    explained = ((matched + coefficients).conj() * coefficients).real.sum((2, 3, 4))
    fitted = (1 - inverse.diagonal(0, -2, -1).real).sum((2, 3)).expand_as(explained)
    score = (squared(double(y)).sum((1, 2, 3)) - explained) / (count - fitted).square()
    best = torch.where(fitted < MOST_FITTED * count, score, torch.inf).argmin(0), torch.arange(len(y), device=y.device)
    return coefficients[best].to(y.dtype), fitted[best].to(y.real.dtype)


def _degrees(terms: int, device: torch.device) -> Tensor:
    """Boolean ``(terms, terms)``: for each pair of degrees in time and frequency, the terms of `_basis` up to those."""
    term, count = torch.arange(terms, device=device), len(IN_FREQUENCY)
    return (term // count <= term[:, None] // count) & (term % count <= term[:, None] % count)


def _ramp(received: Tensor, pilots: Tensor, symbols: Tensor, count: int) -> Tensor:
    """The phases ``(B, count, F)`` of the mean delay and offset, from pilots that have the same cover code."""
    step = step_of(pilots[:, 0])
    heard, sent = (x.detach().movedim(1, -1) for x in (received, pilots))
    along_band = (lag_products(heard, step) * lag_products(sent, step).conj()).sum((1, 2)).angle() / step
    length = 2 if len(symbols) > 1 and symbols[1] - symbols[0] == 1 else 1
    along_time = torch.zeros_like(along_band)
    if len(symbols) > length:
        turns = [torch.linalg.vecdot(x[:, 0], x[:, length]) for x in (heard, sent)]
        along_time = (turns[0] * turns[1].conj()).sum(1).angle() / (symbols[length] - symbols[0])
    time, band = (torch.arange(n, device=heard.device) for n in (count, received.shape[-1]))
    return torch.exp(1j * along_time[:, None] * time)[..., None] * torch.exp(1j * along_band[:, None, None] * band)


def _is_white(residual: Tensor, samples: Tensor) -> Tensor:
    """Whether windows ``(B, windows, rows, N)``, each worth these ``samples``, show no direction.

    In white noise, the squared correlation of two antennas has a mean and a deviation of about ``1 / samples``.
    """
    unit = ratio(residual, torch.linalg.vector_norm(residual, dim=-2, keepdim=True))
    pairs = residual.shape[1] * math.comb(residual.shape[-1], 2)
    total = squared((unit.mH @ unit).triu(1)).sum((1, 2, 3)) * samples
    return total < MISFIT * pairs + DEVIATIONS * math.sqrt(pairs)


def _basis(count: int, symbols: Tensor) -> Tensor:
    """Legendre polynomials in frequency, times a line in time if the pilots' ``symbols`` are more than one burst."""
    x, middle = torch.linspace(-1, 1, WINDOW, device=symbols.device), symbols.float().mean()
    in_frequency = torch.stack([x**0, x, 1.5 * x**2 - 0.5]) * x.new_tensor(IN_FREQUENCY)[:, None]
    t = 2 * (torch.arange(count, device=symbols.device) - middle) / count
    in_time = (torch.stack([t**0, t]) * x.new_tensor(IN_TIME)[:, None])[: 2 if symbols[-1] - symbols[0] > 1 else 1]
    return (in_time[:, None, :, None] * in_frequency[:, None]).flatten(0, 1)
