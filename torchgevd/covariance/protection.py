"""Keeping strong interferers out of the estimates.

An estimate made in whitened space picks up about ``rank / T`` of the interference when it is coloured again.
Beside a jammer that is far more than the user's own power. Levels here are ratios, so no scale enters.
"""

import torch
from torch import Tensor

from ..linalg.basics import congruence, ratio
from ..linalg.spectrum import Spectrum

STRONG = 50.0  # times the geometric mean of the eigenvalues: where an interferer counts as strong


def _positive(x: Tensor, spectrum: Tensor) -> Tensor:
    return torch.maximum(x, 1e-15 * spectrum.amax(-1, keepdim=True))


def typical_level(spectrum: Tensor) -> Tensor:
    """The geometric mean of eigenvalues ``(..., N)``, as ``(..., 1)``: a few strong ones hardly move it."""
    return _positive(spectrum, spectrum).log().mean(-1, keepdim=True).exp()


def strong_part(matrix: Tensor) -> Tensor:
    """The modes of a positive definite ``matrix`` that are far above its typical level."""
    return Spectrum(matrix).apply(lambda x, all: x - x / (1 + (x / (STRONG * typical_level(all))) ** 4))


def _below(x: Tensor, level: Tensor) -> Tensor:
    return 1 / (1 + (x / level).square())


def protect(estimate: Tensor, unbiased: Tensor, interference: Tensor, modes: Tensor, error: Tensor) -> Tensor:
    """Taper ``estimate`` to ``F θ F``, where ``F = (I + (J/τ)²)⁻¹`` fades out the strong modes of ``J``.

    ``τ`` is where the leak reaches 3% of the user's power, but stays well above the interference that the
    user normally meets. That power is counted in the ordinary directions, and in stronger ones only as far as
    ``unbiased`` shows it beyond doubt, so that a strong user is not taken for a leak.

    Args:
        estimate: ``θ`` ``(..., K, N, N)``.
        unbiased: a raw estimate of the same, with no leak but more noise.
        interference: ``J``, by which the estimate was whitened, ``(..., K or 1, N, N)``.
        modes: the leak as a share of ``J``, about ``rank / T``, ``(..., K)``.
        error: a bound on the noise of ``unbiased`` as a share of ``J``, ``(..., K)``.
    """
    spectrum = Spectrum(interference)
    values, vectors = spectrum.values, spectrum.vectors
    with torch.no_grad():
        certain = (vectors.conj() * (unbiased.detach() @ vectors)).sum(-2).real - error[..., None] * values
        factors = STRONG * 2.0 ** torch.arange(30, dtype=torch.float64, device=values.device)
        passed = _below(values[..., None, :], factors[:, None] * typical_level(values)[..., None]).square()
        bounds = (passed * certain[..., None, :]).sum(-1)
        # The first level that is about as good as the best, since rounding would decide among the later ones.
        best = bounds.amax(-1, keepdim=True)
        factor = factors[(bounds >= best - 0.01 * best.abs()).int().argmax(-1, keepdim=True)]

    def trusted(x: Tensor, all: Tensor) -> Tensor:
        return _below(x, factor * typical_level(all)).square()

    def weighed(weight: Tensor) -> Tensor:
        return (weight.conj() * estimate).real.sum((-2, -1))

    power = weighed(spectrum.apply(trusted))
    logarithm = spectrum.apply(lambda x, all: trusted(x, all) * (_positive(x, all) / typical_level(all)).log())
    usual = typical_level(spectrum.live_values())[..., 0] * ratio(weighed(logarithm), power).exp()
    level = torch.maximum(0.03 * power / modes, 8 * usual)
    return congruence(spectrum.apply(lambda x, _: _below(x, level[..., None])), estimate)
