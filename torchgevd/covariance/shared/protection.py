"""Keeping strong interferers out of the estimates.

An estimate made in whitened space picks up about ``rank / T`` of the interference when it is coloured again.
Beside a jammer that is far more than the user's own power. Levels here are ratios, so no scale enters.
The constants are measured in docs/constants.md.
"""

import torch
from torch import Tensor

from ...linalg.basics import ratio
from ...linalg.spectrum import EPS, Spectrum

STRONG = 50.0  # A mode counts as a strong interferer this many times (17 dB) above the typical level.
MARGIN = 8.0  # The taper sets in this many times (9 dB) above the interference that the user normally meets.
LEAK = 0.03  # Nor does it set in before the leak reaches this share of the user's power.
SURE = 3.0  # A user's power in a strong mode is believed if it is this many standard deviations above zero.
DOUBLINGS = 40  # A user's own power is looked for in modes up to 2⁴⁰ times (120 dB) above `STRONG`.


def _positive(x: Tensor, spectrum: Tensor) -> Tensor:
    return torch.maximum(x, EPS * spectrum.amax(-1, keepdim=True))


def typical_level(spectrum: Tensor) -> Tensor:
    """The geometric mean of eigenvalues ``(..., N)``, as ``(..., 1)``. A few strong ones hardly move it."""
    return _positive(spectrum, spectrum).log().mean(-1, keepdim=True).exp()


def _quiet_level(spectrum: Tensor) -> Tensor:
    """`typical_level` with the strong modes cut down to `STRONG`, so that it stops rising with their power."""
    level = typical_level(spectrum)
    for _ in range(2):
        level = typical_level(torch.minimum(spectrum, STRONG * level))
    return level


def _below(x: Tensor, level: Tensor) -> Tensor:
    """A smooth step from 1 to 0 at ``level``."""
    return 1 / (1 + (x / level).square())


def strong_part(matrix: Tensor) -> Tensor:
    """The modes of a positive definite ``matrix`` that are far above its typical level."""
    return Spectrum(matrix).apply(lambda x, all: x - x * _below(x.square(), (STRONG * typical_level(all)).square()))


def taper(
    estimate: Tensor, modes: Tensor, sample: Tensor, interference: Tensor, samples: Tensor, pilots: int
) -> Tensor:
    """``F = (I + (J/τ)²)⁻¹``, which fades out the strong modes of ``J``. The protected estimate is ``F θ F``.

    ``τ`` lies `MARGIN` above the mean level of ``J`` in the directions where the user has its power, or higher if
    the leak is harmless there. That power is counted in the ordinary directions, and in strong ones only as far
    as ``sample`` shows it beyond doubt, so that a strong user is not taken for a leak.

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
        highest = (1 + SURE * ((2 * pilots - 1) / samples[..., None]).sqrt()) * values
        certain = (vectors.conj() * (sample.detach() @ vectors)).sum(-2).real - highest
        reaches = STRONG * 2.0 ** torch.arange(DOUBLINGS, dtype=torch.float64, device=values.device)
        passed = _below(values[..., None, :], reaches[:, None] * _quiet_level(values)[..., None]).square()
        powers = (passed * certain[..., None, :]).sum(-1)
        # The first reach within 1% of the best is taken, since rounding would decide among the later ones.
        best = powers.amax(-1, keepdim=True)
        reach = reaches[(powers >= best - 0.01 * best.abs()).int().argmax(-1, keepdim=True)]

    def trusted(x: Tensor, all: Tensor) -> Tensor:
        return _below(x, reach * _quiet_level(all)).square()

    def weighed(weight: Tensor) -> Tensor:
        return (weight.conj() * estimate).real.sum((-2, -1))

    logarithm = spectrum.apply(lambda x, all: trusted(x, all) * (_positive(x, all) / typical_level(all)).log())
    power = weighed(spectrum.apply(trusted))
    usual = typical_level(spectrum.live_values())[..., 0] * ratio(weighed(logarithm), power).exp()
    leak = ((modes / (1 + modes)).sum(-1) + 1) / samples
    level = torch.maximum(MARGIN * usual, LEAK * power / leak)
    return spectrum.apply(lambda x, _: _below(x, level[..., None]))
