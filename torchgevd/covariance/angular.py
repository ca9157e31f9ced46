"""The joint fit over angular power spectra."""

from functools import partial

import torch
from torch import nn

from ..arrays import Array
from ..blocks import Blocks
from ..covariances import Covariances
from ..linalg.basics import congruence, hermitian, inverse, ratio
from ..linalg.pencil import Pencil
from ..tensors import check_type, whole
from .angular_grid import AngularGrid, antenna_phases
from .ceiling import Ceiling
from .frame import Evidence, Fit
from .gevd import fit_gevd
from .likelihood import STEPS, estimate_jointly
from .protection import strong_part
from .shrinkage import clear_modes
from .slots import Slots, background_step

INNER_STEPS = 6


def check_array(array: Array, blocks: Blocks | None = None) -> Array:
    """``array``, after checking that it is one, with as many antennas as ``blocks``."""
    if not isinstance(array, Array):
        raise ValueError(f"array is {array!r}; it needs a LinearArray or a PlanarArray.")
    if blocks is not None:
        check_type("blocks", blocks, Blocks)
        if array.antennas != blocks.antennas:
            raise ValueError(
                f"array is {array}, with {array.antennas} antennas; it needs N = {blocks.antennas}, as in blocks."
            )
    return array


def fit_angular(
    evidence: Evidence,
    array: Array,
    steps: int = STEPS,
    protected: bool = True,
    calibrate: bool = True,
    start: Fit | None = None,
) -> Fit:
    """See `AngularCovariance`. It starts from the rank-free GEVD fit, unless given that as ``start``."""
    assert evidence.blocks is not None
    statistics, slots, basis = evidence.statistics, Slots(evidence.blocks), evidence.basis
    start = start or fit_gevd(evidence, protected=protected)
    own, background = Ceiling(slots, statistics)(start.own, start.background)
    phases = None
    if calibrate and array.antennas == max(array.shape[1:]) > 2:
        phases = antenna_phases(own if basis is None else congruence(basis, own))
    grid = AngularGrid(array, own.device, phases, basis)

    # The background comes first. Its strong modes stay off the grid: a jammer needs no direction.
    strong = strong_part(background)
    # Sidelobes fade only slowly in the steps, so the users start sharp. The background keeps its noise floor.
    rest = (background - strong)[..., None, :, :]
    spectra = torch.cat([grid.spectrum_near(rest, 1), grid.spectrum_near(own, 2)], dim=-4)
    terms = grid.covariance(spectra)
    for _ in range(steps):
        own, background = terms[..., 1:, :, :], terms[..., 0, :, :] + strong
        views = slots.views(own, background)
        background = background_step(statistics, views, own, background)
        strong = strong_part(background)
        sample = torch.cat([background[..., None, :, :], views.sample], dim=-3)
        noise = torch.cat([strong[..., None, :, :], views.noise], dim=-3)
        for _ in range(INNER_STEPS):
            precision = inverse(terms + noise)
            spectra = spectra * ratio(grid.periodogram(precision @ sample @ precision), grid.periodogram(precision))
            terms = grid.covariance(spectra)

    # A protected start is enough: the steps weigh by C⁻¹, and let no interferer back in. The model then even
    # supplies the part of a channel that a jammer hides, which a taper would cut away.
    own = hermitian(terms[..., 1:, :, :])
    spectrum = Pencil(views.sample.detach(), views.noise.detach()).values
    rank = clear_modes(spectrum, evidence.samples[..., None])
    return Fit(own, hermitian(terms[..., 0, :, :]) + strong, spectrum, rank)


class AngularCovariance(nn.Module):
    """The likelihood of `LikelihoodCovariance`, with each covariance a power spectrum over directions.

    ``θ = Σ γ a aᴴ`` with ``γ ≥ 0``, for the array's responses ``a``. That leaves ``O(N)`` unknowns in place of
    ``N²``. They take multiplicative steps ``γ ← γ · aᴴC⁻¹ S C⁻¹a / aᴴC⁻¹a``.

    ``(Blocks) -> Covariances``.

    Args:
        array: a `LinearArray` or `PlanarArray` with ``N`` ports.
        steps, protect: as in `LikelihoodCovariance`.
        calibrate: whether to find unknown antenna phases. Only a line allows it.
    """

    def __init__(self, array: Array, steps: int = STEPS, protect: bool = True, calibrate: bool = True) -> None:
        super().__init__()
        self.array = check_array(array)
        self.steps = whole("steps", steps, 1)
        self.protect = protect
        self.calibrate = calibrate

    def extra_repr(self) -> str:
        return f"array={self.array}, steps={self.steps}, protect={self.protect}, calibrate={self.calibrate}"

    def forward(self, blocks: Blocks) -> Covariances:
        array = check_array(self.array, blocks)
        fit = partial(fit_angular, array=array, steps=self.steps, protected=self.protect, calibrate=self.calibrate)
        return estimate_jointly(fit, blocks)
