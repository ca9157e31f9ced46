"""Data symbols of unit power."""

import math

import torch
from torch import Tensor

from .arguments import one_of

# The real and the imaginary part take this many values each. BPSK has no imaginary part.
_LEVELS = {"qpsk": 2, "16qam": 4, "gaussian": 0, "bpsk": 2, "64qam": 8}
DISCRETE = ("bpsk", "qpsk", "16qam", "64qam")


def checked_constellation(name: str, *more: str) -> str:
    """The standard spelling of ``name``, which may be written as in "QPSK" or "16-QAM", or be one of ``more``."""
    plain, known = str(name).lower().replace("-", "").replace("_", ""), (*_LEVELS, *more)
    return one_of("constellation", plain if plain in known else name, known)


def level_scale(count: int, axes: int = 2) -> float:
    """The factor that gives unit power to ``count`` levels ``±1, ±3, ...`` on each of the ``axes``.

    Their mean square is ``(count² - 1)/3``.
    """
    return math.sqrt(3 / (axes * abs(count**2 - 1)))


def levels(name: str, device: torch.device) -> Tensor:
    """The amplitudes on each axis, as float64; none for Gaussian symbols."""
    count = _LEVELS[name]
    steps = 2 * torch.arange(count, dtype=torch.float64, device=device) - (count - 1)
    return steps * level_scale(count, 1 if name == "bpsk" else 2)


def draw_normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Circular Gaussian values of unit variance, as complex64 on the generator's device."""
    return torch.randn(shape, dtype=torch.complex64, generator=generator, device=generator.device)


def draw_symbols(name: str, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Independent symbols, as complex64 on the generator's device."""
    if name == "gaussian":
        return draw_normal(shape, generator)
    axis = levels(name, generator.device).float()
    points = axis + 0j if name == "bpsk" else torch.complex(*torch.cartesian_prod(axis, axis).unbind(-1))
    count = math.prod(shape)
    # Each 64-bit random number gives eight symbols, since drawing random numbers takes most of the time.
    words = torch.empty(count // 8 + 1, dtype=torch.int64, device=generator.device)
    octets = words.random_(-(2**63), None, generator=generator).view(torch.uint8)[:count]
    return points.repeat(256 // len(points)).index_select(0, octets.int()).reshape(shape)


def _axes(name: str, values: Tensor) -> Tensor:
    """The parts of complex ``values`` that carry bits, on a last axis."""
    return torch.view_as_real(values.resolve_conj())[..., : 1 if name == "bpsk" else 2]


def soft_decisions(name: str, received: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior means of symbols ``x`` seen as ``received = x + CN(0, variance)``, and their mean variance.

    ``received`` is ``(..., U)``, and the two variances are ``(..., 1)``.
    """
    if name == "gaussian":
        return received / (1 + variance), variance / (1 + variance)
    parts, variance = _axes(name, received), variance[..., None]
    if _LEVELS[name] == 2:
        size = 1 if name == "bpsk" else math.sqrt(0.5)
        mean = size * torch.tanh(2 * size / variance * parts)
        second = torch.ones_like(variance[..., 0])
    else:
        axis = levels(name, received.device).to(parts.dtype).reshape(-1, *[1] * parts.ndim)
        probability = torch.softmax((2 * parts - axis) * (axis / variance), dim=0)
        mean, second = (
            (probability * axis).sum(0),
            (probability * axis.square()).sum(0).sum((-2, -1))[..., None] / parts.shape[-2],
        )
    remaining = second - mean.square().sum((-2, -1))[..., None] / parts.shape[-2]
    return mean[..., 0] + 0j if name == "bpsk" else torch.view_as_complex(mean), remaining


def log_likelihood(name: str, received: Tensor, variance: Tensor) -> Tensor:
    """The mean ``(..., 1)`` of the log-density of ``received``, as in `soft_decisions`, up to a constant."""
    parts = _axes(name, received)
    axis = levels(name, received.device).to(parts.dtype).reshape(-1, *[1] * parts.ndim)
    fits = ((2 * parts - axis) * (axis / variance[..., None])).logsumexp(0) - math.log(len(axis))
    energy = torch.view_as_real(received).square().sum(-1)
    return (fits.sum(-1) - energy / variance).mean(-1, keepdim=True) - variance.log()


def bits(name: str, symbols: Tensor) -> Tensor:
    """The Gray-coded bits ``(..., bits a symbol)`` of the points nearest to ``symbols``."""
    axis = levels(name, symbols.device)
    place = torch.bucketize(_axes(name, symbols).double().contiguous(), (axis[1:] + axis[:-1]) / 2)
    shifts = torch.arange(len(axis).bit_length() - 1, device=symbols.device)
    return ((place ^ (place >> 1))[..., None] >> shifts).flatten(-2) % 2
