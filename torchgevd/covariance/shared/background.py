"""A positive definite background that does not follow the noise of its samples."""

from torch import Tensor

from ...linalg.basics import isotropic, scale
from ...linalg.pencil import Pencil
from ...linalg.spectrum import Spectrum
from ...model.statistics import Statistics
from .protection import strong_part, typical_level
from .shrinkage import true_variance

FLOOR = 0.5  # This is measured in docs/constants.md.


def stable_background(statistics: Statistics, own: Tensor) -> Tensor:
    """The mean over the idle slots, pulled toward ``R_all - Σ α p R`` with the weight of ``N`` slots.

    The idle slots give ``B`` without bias, but may be few. The difference is always there, but may be
    indefinite, so its eigenvalues against ``R_all`` are raised to at least `FLOOR`.
    """
    total, weight = statistics.total, own.shape[-1]
    pencil = Pencil(total - scale(statistics.activity / statistics.pilots, own).sum(-3), total)
    difference = pencil.map(pencil.values.clamp(min=FLOOR), (pencil.values > FLOOR).double())
    return scale(1 / (statistics.idle_count + weight), statistics.idle_sum + weight * difference)


def shrunk_background(background: Tensor, samples: Tensor) -> Tensor:
    """``background`` without the spread that ``samples`` ``(...)`` samples give to its eigenvalues."""

    def variance(x: Tensor, spectrum: Tensor) -> Tensor:
        level = typical_level(spectrum)
        return level * true_variance(x / level, spectrum / level, samples[..., None])

    return Spectrum(background).apply(variance)


def white_background(background: Tensor) -> Tensor:
    """``background`` with its power spread evenly over all directions, except for that of jammers."""
    strong = strong_part(background)
    return strong + isotropic(background - strong)
