"""Keeping strong interferers out of the estimates.

An estimate made in whitened space picks up about ``rank / T`` of the interference when it is mapped back.
With a jammer, that is far more than the user's own power. All levels here are ratios, so the scale of the signals
does not matter.
"""

import math

import torch
from torch import Tensor

from ...linalg.basics import ratio, trace_of_product
from ...linalg.singular import TOLERANCE
from ...linalg.spectrum import EPS, Spectrum
from .tuning import ProtectionTuning


def positive(x: Tensor, spectrum: Tensor) -> Tensor:
    """Eigenvalues ``x``, raised to the rounding error of the largest in their ``spectrum``."""
    return torch.maximum(x, EPS * spectrum.amax(-1, keepdim=True))


def typical_level(spectrum: Tensor) -> Tensor:
    """The geometric mean of eigenvalues ``(..., N)``, as ``(..., 1)``. A few strong ones hardly move it."""
    return positive(spectrum, spectrum).log().mean(-1, keepdim=True).exp()


def _quiet_level(spectrum: Tensor, strong: float) -> Tensor:
    """`typical_level` with the modes clipped at ``strong`` times it, so that it does not rise with their power."""
    level = typical_level(spectrum)
    for _ in range(2):
        level = typical_level(torch.minimum(spectrum, strong * level))
    return level


def _below(x: Tensor, level: Tensor) -> Tensor:
    """A smooth step from 1 to 0 at ``level``."""
    return 1 / (1 + (x / level).square())


def strong_part(matrix: Tensor, tuning: ProtectionTuning) -> Tensor:
    """The eigenmodes of a positive definite ``matrix`` that are far above its typical level."""

    def strong(x: Tensor, spectrum: Tensor) -> Tensor:
        return x - x * _below(x.square(), (tuning.strong * typical_level(spectrum)).square())

    return Spectrum(matrix).apply(strong)


def taper(
    estimate: Tensor,
    modes: Tensor,
    sample: Tensor,
    interference: Tensor,
    samples: Tensor,
    pilots: int,
    tuning: ProtectionTuning,
) -> Tensor:
    """``F = (I + (J/τ)²)⁻¹``, which fades out the strong modes of ``J``. The protected estimate is ``F θ F``.

    ``τ`` lies a margin above the mean level of ``J`` in the directions where the user has its power. It is higher if
    interference at that level leaks too little to matter. The user's power is counted in all ordinary modes of
    ``J``, and in its strong modes as far as ``sample`` shows significant power there. So a strong user, who is itself
    a strong mode of ``J``, is not taken for a leak.

    Args:
        estimate: ``θ`` ``(..., K, N, N)``.
        modes: its eigenvalues against ``J``, ``(..., K, N)``.
        sample: the sample covariance of ``θ + J`` that it came from, which has no leak but more noise.
        interference: ``J``, by which the estimate was whitened, ``(..., K or 1, N, N)``.
        samples: ``T`` ``(..., K)``.
    """
    spectrum = Spectrum(interference)
    values, vectors = spectrum.values, spectrum.vectors
    with torch.no_grad():
        # A strong interferer is on one slot in P and fades, so the sample is off by √((2P - 1)/T) of the interference.
        # The largest of N such errors is about √(2 log N) times that.
        highest = (1 + (2 * math.log(values.shape[-1]) * (2 * pilots - 1) / samples[..., None]).sqrt()) * values
        significant = (vectors.conj() * (sample.detach() @ vectors)).sum(-2).real - highest
        # The modes of J below a cutoff count toward the user's power, and each doubling of the cutoff is tried, over
        # the whole range that the arithmetic resolves.
        doublings = torch.arange(math.ceil(-math.log2(TOLERANCE)), dtype=torch.float64, device=values.device)
        cutoffs = tuning.strong * 2.0**doublings
        levels = cutoffs[:, None] * _quiet_level(values, tuning.strong)[..., None]
        passed = _below(values[..., None, :], levels).square()
        powers = (passed * significant[..., None, :]).sum(-1)
        # The lowest cutoff that loses a negligible power is taken. Among higher ones, rounding would decide.
        best = powers.amax(-1, keepdim=True)
        cutoff = cutoffs[(powers >= best - tuning.leak * best.abs()).int().argmax(-1, keepdim=True)]

    def counted(x: Tensor, values: Tensor) -> Tensor:
        return _below(x, cutoff * _quiet_level(values, tuning.strong)).square()

    def power_in(weight: Tensor) -> Tensor:
        return trace_of_product(estimate, weight)

    def log_level(x: Tensor, values: Tensor) -> Tensor:
        return counted(x, values) * (positive(x, values) / typical_level(values)).log()

    # `usual` is the geometric mean of J's eigenvalues, weighted by the user's power in each. `leak` is the share of
    # the interference that the estimate picks up: its effective rank, plus one, over T. `level` is τ.
    logarithm = spectrum.apply(log_level)
    power = power_in(spectrum.apply(counted))
    usual = typical_level(spectrum.live_values())[..., 0] * ratio(power_in(logarithm), power).exp()
    leak = ((modes / (1 + modes)).sum(-1) + 1) / samples
    level = torch.maximum(tuning.margin * usual, tuning.leak * power / leak)
    return spectrum.apply(lambda x, _: _below(x, level[..., None]))
