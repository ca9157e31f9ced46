"""Nonlinear shrinkage, which undoes the spread that sampling gives to eigenvalues and needs no rank."""

import torch
from torch import Tensor

from ...linalg.basics import squared
from ...linalg.singular import RESOLUTION
from .tuning import ShrinkageTuning


def _weak_variance(spectrum: Tensor, samples: Tensor) -> Tensor:
    """The true variance along the weakest sample eigenvectors, which includes those with eigenvalue zero.

    It is the formula of `true_variance` at ``z = -max(1, N/T)``, one typical eigenvalue below zero.
    """
    weight = 1 / (spectrum + (spectrum.shape[-1] / samples).clamp(min=1))
    degrees = (spectrum * weight).sum(-1, keepdim=True)
    # A sample of T vectors has at most T modes. Weighted or regularised statistics can seem to have more.
    return degrees / (1 - degrees / samples).clamp(min=1 / (samples + 1)) / weight.sum(-1, keepdim=True)


def true_variance(x: Tensor, spectrum: Tensor, samples: Tensor, tuning: ShrinkageTuning) -> Tensor:
    """Estimate the true variance along a sample eigenvector with eigenvalue ``x``.

    This is nonlinear shrinkage, with the Stieltjes transform taken from the sample:

        ξ(x) = x / |1 + (1/T) Σⱼ λⱼ / (z - λⱼ)|²,    z = x (1 - iη),    η = resolution / √T

    Args:
        x, spectrum: ``(..., N)``, on a scale where the bulk is near 1.
        samples: ``T``, ``(..., 1)``.

    Reference:
        O. Ledoit and S. Péché, "Eigenvectors of some large sample covariance matrix ensembles", 2011.
    """
    x, spectrum = x.clamp(min=RESOLUTION), spectrum.clamp(min=0)
    width = tuning.resolution * samples.rsqrt()
    gap, imaginary = x[..., :, None] - spectrum[..., None, :], width * x
    weight = spectrum[..., None, :] / (gap.square() + imaginary.square()[..., None])
    # The eigenvalue's own term, i/η, is left out.
    stieltjes = torch.complex((weight * gap).sum(-1), weight.sum(-1) * imaginary - 1 / width) / samples
    # With few samples a small eigenvalue says little about its own direction, and gets the variance of all weak ones.
    # Small means below `lowest`, which is about (N/T)² for many samples and tends to the bulk's level of 1 for few.
    lowest = (spectrum.shape[-1] / (spectrum.shape[-1] + samples)).square()
    reliability = x.square() / (x.square() + lowest.square())
    return reliability * x / squared(1 + stieltjes) + (1 - reliability) * _weak_variance(spectrum, samples)


def shrunk_excess(
    x: Tensor, spectrum: Tensor, samples: Tensor, tuning: ShrinkageTuning, faded: Tensor | float = 1.0
) -> Tensor:
    """The rank-free rule's value for ``σ - 1``: `true_variance` minus 1, faded out where it is within its own error.

    A filter does better without such marginal eigenmodes, but they are still expected to hold some of the channel.
    ``faded`` says how far they are removed, from 0 for not at all to 1 for the full rule.
    """
    size = spectrum.shape[-1]
    # With about as many antennas as samples or more, the samples miss part of the signal, in unknown directions.
    floor = (_weak_variance(spectrum.clamp(min=0), samples) - 1).clamp(min=0) / (1 + (samples / size).square())
    excess = (true_variance(x, spectrum, samples, tuning) - 1 - floor).clamp(min=0)
    threshold = tuning.resolution**2 * size**0.5 / samples
    # The fading is a smooth step from 0 to 1, at the excess whose square is the variance of its own estimate.
    return floor + excess * (1 - faded * threshold / (excess.square() + threshold))


def significant_modes(spectrum: Tensor, samples: Tensor) -> Tensor:
    """How many eigenvalues lie above ``(1 + √(N/T))²``, Marchenko and Pastur's edge for pure noise, ``(...)``."""
    return (spectrum > (1 + (spectrum.shape[-1] / samples).sqrt()).square()).sum(-1)
