"""Estimates of the background ``B`` that are positive definite, and less noisy than a sample covariance."""

import torch
from torch import Tensor

from ...linalg.basics import cholesky, hermitian, isotropic, ratio, scale, trace
from ...linalg.pencil import Pencil
from ...linalg.spectrum import Spectrum
from ...model.statistics import Statistics
from .protection import positive, strong_part
from .shrinkage import true_variance
from .tuning import ProtectionTuning, ShrinkageTuning


def at_most(matrices: Tensor, bound: Tensor) -> Tensor:
    """``matrices`` with their generalised eigenvalues against a positive definite ``bound`` clipped at 1."""
    pencil = Pencil(matrices, bound)
    return matrices - pencil.map(*pencil.excess(matrices.shape[-1]))


def loose_bound(mean: Tensor) -> Tensor:
    """An upper bound on a covariance: twice its ``mean`` over some slots.

    A mean of few slots misses some directions, so a white matrix of the same power is added to it.
    """
    return 2 * (mean + isotropic(mean))


def idle_bound(statistics: Statistics) -> Tensor:
    """The `loose_bound` on ``B`` from the idle slots, or ``R_all`` if there are none."""
    idle = ratio(statistics.idle_sum, statistics.idle_count[..., None, None])
    return loose_bound(idle) + scale(trace(idle) <= 0, statistics.total)


def stable_background(statistics: Statistics, own: Tensor, protected: bool) -> Tensor:
    """The mean over the idle slots, pulled toward ``R_all - S`` with the weight of ``N`` slots, for ``S = Σ α p R``.

    The idle slots give ``B`` without bias, but may be few. The difference is always there, but may be indefinite. So
    it is taken as ``R_all (R_all + S)⁻¹ R_all``, which equals it to first order and is definite for a semidefinite
    ``own``. If ``protected``, that is cut to the `idle_bound`, since it would keep half of a strong user of the cell.
    """
    total, weight = statistics.total, own.shape[-1]
    root = cholesky(total + scale(statistics.activity / statistics.pilots, own).sum(-3))
    half = torch.linalg.solve_triangular(root, total, upper=False)
    difference = hermitian(half.mH @ half)
    if protected:
        difference = at_most(difference, idle_bound(statistics))
    return scale(1 / (statistics.idle_count + weight), statistics.idle_sum + weight * difference)


def _bulk_level(spectrum: Tensor, samples: Tensor) -> Tensor:
    """The typical true eigenvalue ``(..., 1)`` behind the rising ``spectrum`` of a mean over ``samples`` ``(..., 1)``.

    With ``T < N`` samples, only the ``T`` largest eigenvalues are above zero, and they hold the power of all ``N``.
    """
    size = spectrum.shape[-1]
    filled = (samples - torch.arange(size - 1, -1, -1, device=spectrum.device)).clamp(0, 1)
    logarithm = positive(spectrum, spectrum).log()
    return ((filled * logarithm).sum(-1, keepdim=True) / filled.sum(-1, keepdim=True)).exp() * filled.mean(-1, True)


def shrunk_background(background: Tensor, samples: Tensor, tuning: ShrinkageTuning) -> Tensor:
    """``background`` without the spread that ``samples`` ``(...)`` samples give to its eigenvalues."""

    def variance(x: Tensor, spectrum: Tensor) -> Tensor:
        level = _bulk_level(spectrum, samples[..., None])
        shrunk = level * true_variance(x / level, spectrum / level, samples[..., None], tuning)
        # Sampling lowers an eigenvalue to Marchenko and Pastur's lower edge at most, so a deeper null is real.
        edge = (1 - (spectrum.shape[-1] / samples[..., None]).sqrt()).clamp(min=0).square() / 2
        return torch.where(edge > 0, torch.minimum(shrunk, ratio(x, edge)), shrunk)

    return Spectrum(background).apply(variance)


def white_background(background: Tensor, tuning: ProtectionTuning) -> Tensor:
    """``background`` with its power spread evenly over all directions, except for that of jammers."""
    strong = strong_part(background, tuning)
    return strong + isotropic(background - strong)
