"""Undoing the spread that few samples give to eigenvalues, with no rank to choose."""

import torch
from torch import Tensor

from ..linalg.basics import squared


def _floor(spectrum: Tensor, samples: Tensor) -> Tensor:
    """The true variance along the weakest sample eigenvectors, which includes those with eigenvalue zero."""
    ridge = 0.3 * (spectrum.shape[-1] / samples).clamp(min=1)
    weight = 1 / (spectrum + ridge)
    used = (spectrum * weight).sum(-1, keepdim=True)
    level = used / (1 - used / samples).clamp(min=1e-3) / weight.sum(-1, keepdim=True)
    return torch.minimum(level, spectrum.mean(-1, keepdim=True))


def true_variance(x: Tensor, spectrum: Tensor, samples: Tensor) -> Tensor:
    """Estimate the true variance along a sample eigenvector with eigenvalue ``x``.

    This is the nonlinear shrinkage of Ledoit and Péché, with the Stieltjes transform taken from the sample:

        ξ(x) = x / |1 + (1/T) Σⱼ λⱼ / (z - λⱼ)|²,    z = x (1 - iη),    η = 1.5 / √T

    Args:
        x, spectrum: ``(..., N)``, on a scale where the bulk is near 1.
        samples: ``T``, ``(..., 1)``.
    """
    x, spectrum = x.clamp(min=1e-9), spectrum.clamp(min=0)
    width = 1.5 * samples.rsqrt()
    gap, blur = x[..., :, None] - spectrum[..., None, :], width * x
    weight = spectrum[..., None, :] / (gap.square() + blur.square()[..., None])
    # The eigenvalue's own term, i/η, is left out.
    pull = torch.complex((weight * gap).sum(-1), weight.sum(-1) * blur - 1 / width) / samples
    local = torch.minimum(x / squared(1 + pull), 2 * torch.maximum(x, spectrum.mean(-1, keepdim=True)))
    trust = x.square() / (x.square() + (0.3 * spectrum.shape[-1] / samples).square())
    return trust * local + (1 - trust) * _floor(spectrum, samples)


def shrunk_excess(x: Tensor, spectrum: Tensor, samples: Tensor) -> Tensor:
    """What stands for ``σ - 1``: `true_variance` less 1, faded out where it is within its own error."""
    size = spectrum.shape[-1]
    # With about as many antennas as samples or more, part of the signal hides in every direction.
    floor = (_floor(spectrum.clamp(min=0), samples) - 1).clamp(min=0) / (1 + (samples / size).square())
    excess = (true_variance(x, spectrum, samples) - 1 - floor).clamp(min=0)
    error = 1.6 * size**0.25 * samples.rsqrt()
    return floor + excess**3 / (excess.square() + error.square())


def clear_modes(spectrum: Tensor, samples: Tensor) -> Tensor:
    """How many eigenvalues lie above the edge of pure noise, ``(1 + √(N/T))²``, ``(...)``."""
    return (spectrum > (1 + (spectrum.shape[-1] / samples).sqrt()).square()).sum(-1)
