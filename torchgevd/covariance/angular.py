"""The joint fit over angular power spectra."""

import torch
from torch import Tensor

from ..checks.antennas import report_array_mismatch
from ..checks.findings import Findings
from ..core.arguments import whole
from ..core.arrays import AntennaLayout, FrontEnd, checked_array
from ..linalg.basics import congruence, hermitian, inverse, ratio
from ..linalg.pencil import Pencil
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.statistics import Statistics
from .base import CovarianceEstimator
from .gevd import Decomposition
from .shared.angular_grid import AngularGrid, antenna_phases
from .shared.bounds import Bounds
from .shared.observations import Fit, Observations
from .shared.protection import strong_part
from .shared.scoring import STEPS, JointFit, views
from .shared.strong_interferers import with_strong_interferers

# A look at the slots costs an inverse for each set of senders, and a step of the spectra one for each user. So the
# spectra take this many steps for each look.
INNER_STEPS = 6
# The prior on a spectrum's shape has this weight times 1/√T, which is how the spectrum's own noise falls.
PRIOR = 0.4
# That prior is the spectrum's own periodogram to this power, which keeps a beam's width and drops its sidelobes.
SHARPNESS = 3
# The start is sharpened less, since the highest peak of a weak user's first fit may be another user's.
START_SHARPNESS = 2


def _grid(seen: Observations, array: AntennaLayout, start: Fit, calibrate: bool) -> AngularGrid:
    """The directions of ``array``, in the coordinates of the fit."""
    own = start.own
    basis = None if seen.basis is None else seen.basis[..., None, :, :]
    if isinstance(array, FrontEnd):
        columns = array.matrix.to(own.device, torch.complex128).mH
        if columns.ndim > 2 and seen.stations is not None:
            columns = columns.flatten(0, -3)[seen.stations]
        columns = columns[..., None, :, :]
        return AngularGrid(array.array, own.device, basis=columns if basis is None else columns @ basis)
    ideal = AngularGrid(array, own.device, basis=basis)
    if not calibrate or not array.antennas == max(array.shape[1:]) > 2:
        return ideal
    phases = antenna_phases(own if basis is None else congruence(basis, own))
    with torch.no_grad():
        # The right responses lie in a user's subspace, where the inverse of its slot's covariance is smallest. Beside
        # a very strong user, phases that only the taper has bent would cost much, and this test refuses them.
        precision = inverse(own + start.background[..., None, :, :])
        grids = ideal, AngularGrid(array, own.device, phases, basis)
        before, after = (grid.periodogram(precision).log().sum((-4, -3, -2, -1)) for grid in grids)
    return AngularGrid(array, own.device, torch.where((after < before)[..., None], phases, 1), basis)


def _smoothed(grid: AngularGrid, terms: Tensor, sharpness: int) -> Tensor:
    """A smooth spectrum near each term. The background comes first, and is not sharpened, as it holds the noise."""
    users = grid.spectrum_near(terms[..., 1:, :, :], sharpness)
    return torch.cat([grid.spectrum_near(terms[..., :1, :, :], 1), users], dim=-4)


def _toward(spectra: Tensor, prior: Tensor, share: Tensor) -> Tensor:
    """The geometric mean ``γ^(1 - share) prior^share``, at the power of ``γ``."""
    tiny = torch.finfo(torch.float64).tiny
    mean = torch.lerp(spectra.clamp(min=tiny).log(), prior.clamp(min=tiny).log(), share).flatten(-3).softmax(-1)
    return mean.reshape(spectra.shape) * spectra.sum((-3, -2, -1), keepdim=True)


def _stepped(
    grid: AngularGrid, spectra: Tensor, prior: Tensor, samples: Tensor, sample: Tensor, noise: Tensor
) -> Tensor:
    """``spectra`` after `INNER_STEPS` toward those whose covariance, with ``noise``, explains ``sample``."""
    share = (PRIOR * samples.rsqrt())[..., None, None, None]
    for _ in range(INNER_STEPS):
        precision = inverse(grid.covariance(spectra) + noise)
        factor = ratio(grid.periodogram(precision @ sample @ precision), grid.periodogram(precision))
        spectra = _toward(spectra * factor, prior, share)
    return spectra


def on_array(seen: Observations, array: AntennaLayout, fit: Fit, samples: Tensor) -> Tensor:
    """The spectra's covariances that best explain ``fit.own``, a mean over ``samples`` ``(..., K)`` clean channels."""
    grid, noise = _grid(seen, array, fit, calibrate=True), fit.background[..., None, :, :]
    spectra = grid.spectrum_near(fit.own, START_SHARPNESS)
    for _ in range(STEPS):
        prior = grid.spectrum_near(grid.covariance(spectra), SHARPNESS)
        spectra = _stepped(grid, spectra, prior, samples, fit.own + noise, noise)
    return hermitian(grid.covariance(spectra))


def fit_angular(seen: Observations, array: AntennaLayout, start: Fit, steps: int, calibrate: bool) -> JointFit:
    """See `AngularCovariance`."""
    grid = _grid(seen, array, start, calibrate)
    samples = torch.cat([seen.statistics.block_count[..., None], seen.samples], dim=-1)
    # The strong modes of the background stay off the grid, since a jammer needs no direction.
    strong = strong_part(start.background)
    terms = torch.cat([(start.background - strong)[..., None, :, :], start.own], dim=-3)
    spectra = _smoothed(grid, terms, START_SHARPNESS)
    terms = grid.covariance(spectra)
    for _ in range(steps):
        view = views(seen.model, Fit(terms[..., 1:, :, :], terms[..., 0, :, :] + strong))
        view = view._replace(background=seen.above_floor(view.background))
        strong, prior = strong_part(view.background), _smoothed(grid, terms, SHARPNESS)
        sample = torch.cat([view.background[..., None, :, :], view.sample], dim=-3)
        noise = torch.cat([strong[..., None, :, :], view.noise], dim=-3)
        spectra = _stepped(grid, spectra, prior, samples, sample, noise)
        terms = grid.covariance(spectra)

    # A protected start is enough, because the steps weigh by C⁻¹ and let no interferer back in. The model then
    # even supplies the part of a channel that a jammer hides, which a taper would cut away.
    fit = Fit(hermitian(terms[..., 1:, :, :]), hermitian(terms[..., 0, :, :]) + strong)
    spectrum = Pencil(view.sample.detach(), view.noise.detach()).values
    return JointFit(fit, torch.zeros_like(fit.own), view.noise, spectrum)


def check_blocks(array: AntennaLayout, blocks: Blocks) -> None:
    """Raise unless ``blocks`` can have come from ``array``."""
    checked_array(array, blocks.antennas)
    if isinstance(array, FrontEnd) and array.matrix.shape[:-2] not in ((), blocks.batch_shape):
        raise ValueError(
            f"array has front ends for the stations {tuple(array.matrix.shape[:-2])}; it needs one for all, or "
            f"{tuple(blocks.batch_shape)}, as in blocks."
        )


class AngularCovariance(CovarianceEstimator):
    """The likelihood of `LikelihoodCovariance`, with each covariance a power spectrum over directions.

    ``θ = Σ γ a aᴴ`` with ``γ ≥ 0``, for the array's responses ``a``. That leaves ``O(N)`` unknowns in place of
    ``N²``. They take multiplicative steps ``γ ← γ · aᴴC⁻¹ S C⁻¹a / aᴴC⁻¹a``. Alone, those would end in a
    few spikes that follow the noise. So each step is followed by a pull toward a smooth spectrum, which weakens as
    ``1/√T``, and the fit settles.

    ``(Blocks) -> Covariances``.

    Args:
        array: a `LinearArray` or `PlanarArray` with ``N`` ports, or a `FrontEnd` with ``N`` outputs.
        steps, protect: as in `LikelihoodCovariance`.
        calibrate: whether to find unknown antenna phases. Only a line with no front end allows it.

    Reference:
        B. W. Silverman, M. C. Jones, J. D. Wilson and D. W. Nychka, "A smoothed EM approach to indirect estimation
        problems", 1990.

    Example:
        >>> tg.AngularCovariance(tg.LinearArray(16))(train.blocks)
        Covariances(batch=(), K=4, N=16)
    """

    def __init__(self, array: AntennaLayout, steps: int = STEPS, protect: bool = True, calibrate: bool = True) -> None:
        super().__init__()
        self.array = checked_array(array)
        self.steps = whole("steps", steps, 1)
        self.protect = protect
        self.calibrate = calibrate

    def extra_repr(self) -> str:
        return f"array={self.array}, steps={self.steps}, protect={self.protect}, calibrate={self.calibrate}"

    def statistics(self, blocks: Blocks | Statistics) -> Statistics:
        assert isinstance(blocks, Blocks)
        check_blocks(self.array, blocks)
        return super().statistics(blocks)

    def _report(self, result: Covariances, statistics: Statistics, found: Findings) -> None:
        report_array_mismatch(result, statistics)

    def fit(self, seen: Observations) -> Covariances:
        return with_strong_interferers(self._fit, seen)

    def _fit(self, seen: Observations) -> Covariances:
        start = Bounds(seen)(Decomposition(seen).fit(protected=self.protect))
        return fit_angular(seen, self.array, start, self.steps, self.calibrate).covariances(seen)
