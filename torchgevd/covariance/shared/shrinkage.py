"""Undoing the spread that few samples give to eigenvalues, with no rank to choose.

The constants are measured in docs/constants.md.
"""

import torch
from torch import Tensor

from ...linalg.basics import squared

# The sample's Stieltjes transform is taken this many times 1/√T off the real axis, which smooths it.
WIDTH = 1.5
# Below this multiple of N/T a sample eigenvalue says little about its own direction, and `_floor` takes over.
SMALL = 0.3
# An excess fades out below this multiple of N^¼/√T, which is how far above the bulk a spike first shows.
FADE = 1.6
TINY = 1e-9  # Eigenvalues are kept above this, on a scale where the bulk is near 1, so that no quotient is 0/0.


def _floor(spectrum: Tensor, samples: Tensor) -> Tensor:
    """The true variance along the weakest sample eigenvectors, which includes those with eigenvalue zero.

    It is the formula of `true_variance` at ``z = -max(1, N/T)``, one typical eigenvalue below zero.
    """
    weight = 1 / (spectrum + (spectrum.shape[-1] / samples).clamp(min=1))
    used = (spectrum * weight).sum(-1, keepdim=True)
    # A sample of T vectors has at most T modes. Weighted or regularised statistics can seem to have more.
    return used / (1 - used / samples).clamp(min=1 / (samples + 1)) / weight.sum(-1, keepdim=True)


def true_variance(x: Tensor, spectrum: Tensor, samples: Tensor) -> Tensor:
    """Estimate the true variance along a sample eigenvector with eigenvalue ``x``.

    This is nonlinear shrinkage, with the Stieltjes transform taken from the sample:

        ξ(x) = x / |1 + (1/T) Σⱼ λⱼ / (z - λⱼ)|²,    z = x (1 - iη),    η = WIDTH / √T

    Args:
        x, spectrum: ``(..., N)``, on a scale where the bulk is near 1.
        samples: ``T``, ``(..., 1)``.

    Reference:
        O. Ledoit and S. Péché, "Eigenvectors of some large sample covariance matrix ensembles", 2011.
    """
    x, spectrum = x.clamp(min=TINY), spectrum.clamp(min=0)
    width = WIDTH * samples.rsqrt()
    gap, blur = x[..., :, None] - spectrum[..., None, :], width * x
    weight = spectrum[..., None, :] / (gap.square() + blur.square()[..., None])
    # The eigenvalue's own term, i/η, is left out.
    pull = torch.complex((weight * gap).sum(-1), weight.sum(-1) * blur - 1 / width) / samples
    trust = x.square() / (x.square() + (SMALL * spectrum.shape[-1] / samples).square())
    return trust * x / squared(1 + pull) + (1 - trust) * _floor(spectrum, samples)


def shrunk_excess(x: Tensor, spectrum: Tensor, samples: Tensor, faded: float = 1.0) -> Tensor:
    """What stands for ``σ - 1``: `true_variance` less 1, faded out where it is within its own error.

    A filter does better without such doubtful modes, but they are still expected to hold some of the channel.
    ``faded`` is the share of the fading that is applied.
    """
    size = spectrum.shape[-1]
    # With about as many antennas as samples or more, part of the signal hides in every direction.
    floor = (_floor(spectrum.clamp(min=0), samples) - 1).clamp(min=0) / (1 + (samples / size).square())
    excess = (true_variance(x, spectrum, samples) - 1 - floor).clamp(min=0)
    doubt = FADE**2 * size**0.5 / samples
    return floor + excess * (1 - faded * doubt / (excess.square() + doubt))


def clear_modes(spectrum: Tensor, samples: Tensor) -> Tensor:
    """How many eigenvalues lie above ``(1 + √(N/T))²``, Marchenko and Pastur's edge for pure noise, ``(...)``."""
    return (spectrum > (1 + (spectrum.shape[-1] / samples).sqrt()).square()).sum(-1)
