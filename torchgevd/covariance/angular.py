"""The joint fit over angular power spectra."""

import torch
from torch import Tensor

from ..checks.antennas import report_array_mismatch
from ..checks.findings import Findings
from ..core.arguments import whole
from ..core.arrays import AntennaLayout, FrontEnd, checked_array
from ..core.calibration import antenna_phases
from ..linalg.basics import congruence, double, hermitian, inverse, ratio, scale
from ..linalg.pencil import Pencil
from ..linalg.precision import allows_single, is_in_range, norm
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.schedule import regression_samples
from ..model.statistics import Statistics
from .base import CovarianceEstimator
from .gevd import Decomposition
from .shared.angular_grid import AngularGrid
from .shared.bounds import Bounds
from .shared.observations import Fit, Observations
from .shared.protection import strong_part, typical_level
from .shared.scoring import JointFit, scoring_step
from .shared.strong_interferers import with_strong_interferers
from .shared.tuning import STEPS

LEAST_CALIBRATED = 3  # With two antennas, an error of phase cannot be told from a change of direction.


def _grid(observations: Observations, array: AntennaLayout, start: Fit, calibrate: bool) -> AngularGrid:
    """The grid of directions of ``array``, in the coordinates of the fit and with the antennas' phases if found."""
    own, tuning = start.own, observations.tuning.angular
    basis = None if observations.basis is None else observations.basis[..., None, :, :]
    if isinstance(array, FrontEnd):
        columns = array.matrix.to(own.device, torch.complex128).mH
        if columns.ndim > 2 and observations.stations is not None:
            columns = columns.flatten(0, -3)[observations.stations]
        columns = columns[..., None, :, :]
        return AngularGrid(array.array, own.device, tuning, basis=columns if basis is None else columns @ basis)
    ideal = AngularGrid(array, own.device, tuning, basis=basis)
    is_line = array.antennas == max(array.shape[1:])
    if not (calibrate and is_line and array.antennas >= LEAST_CALIBRATED):
        return ideal
    phases = antenna_phases(own if basis is None else congruence(basis, own))
    with torch.no_grad():
        # The true responses lie in the users' signal subspaces, where aᴴ C⁻¹ a is smallest, so the phases are kept
        # only if they lower it. The taper can distort the phases, and beside a very strong user that would cost much.
        precision = inverse(own + start.background[..., None, :, :])
        grids = ideal, AngularGrid(array, own.device, tuning, phases, basis)
        sent = observations.statistics.pilot_count > 0
        before, after = ((grid.periodogram(precision).log().sum((-3, -2, -1)) * sent).sum(-1) for grid in grids)
    return AngularGrid(array, own.device, tuning, torch.where((after < before)[..., None], phases, 1), basis)


def _smoothed(grid: AngularGrid, terms: Tensor, sharpness: int) -> Tensor:
    """A smooth spectrum near each term. The background comes first, and is not sharpened, as it holds the noise."""
    users = grid.spectrum_near(terms[..., 1:, :, :], sharpness)
    return torch.cat([grid.spectrum_near(terms[..., :1, :, :], 1), users], dim=-4)


def _peaks(spectra: Tensor) -> Tensor:
    """What ``spectra`` have above their geometric mean."""
    return (spectra - typical_level(spectra.flatten(-3))[..., None, None]).clamp(min=0)


def _toward(spectra: Tensor, prior: Tensor, share: Tensor) -> Tensor:
    """The geometric mean ``γ^(1 - share) prior^share``, at the power of ``γ``."""
    tiny = torch.finfo(torch.float64).tiny
    mean = torch.lerp(spectra.clamp(min=tiny).log(), prior.clamp(min=tiny).log(), share).flatten(-3).softmax(-1)
    return mean.reshape(spectra.shape) * spectra.sum((-3, -2, -1), keepdim=True)


def _stepped(
    grid: AngularGrid,
    spectra: Tensor,
    prior: Tensor,
    samples: Tensor,
    sample: Tensor,
    noise: Tensor,
    observations: Observations,
) -> Tensor:
    """``spectra`` after some multiplicative updates toward those whose covariance plus ``noise`` is ``sample``."""
    tuning = observations.tuning.angular
    share = (tuning.prior * samples.rsqrt())[..., None, None, None]
    if observations.model.is_single and all(allows_single(x, sample.shape[-1]) for x in (sample, noise, spectra)):
        slot = grid.covariance(spectra) + noise
        sample = sample.to(torch.complex64) if is_in_range(slot, torch.maximum(norm(slot), norm(sample))) else sample
    for _ in range(tuning.inner_steps):
        precision = inverse((grid.covariance(spectra) + noise).to(sample.dtype))
        factor = ratio(grid.periodogram(double(precision @ sample @ precision)), grid.periodogram(double(precision)))
        spectra = _toward(spectra * factor, prior, share)
    return spectra


def on_array(observations: Observations, array: AntennaLayout, fit: Fit, samples: Tensor) -> Tensor:
    """The angular model's fit to ``fit.own``, which is the sample covariance of ``samples`` ``(..., K)`` channels."""
    grid, noise = _grid(observations, array, fit, calibrate=True), fit.background[..., None, :, :]
    tuning = observations.tuning.angular
    spectra = grid.spectrum_near(fit.own, tuning.start_sharpness)
    for _ in range(STEPS):
        prior = grid.spectrum_near(grid.covariance(spectra), tuning.sharpness)
        spectra = _stepped(grid, spectra, prior, samples, fit.own + noise, noise, observations)
    return hermitian(grid.covariance(spectra))


def fit_angular(observations: Observations, array: AntennaLayout, start: Fit, steps: int, calibrate: bool) -> JointFit:
    """Fisher scoring from the fit ``start``, with each term ``Σ γ a aᴴ`` over the array's responses ``a``, ``γ ≥ 0``.

    Each step cancels the cell's other users from each user's slots, and updates the spectra ``γ`` toward that sample
    covariance. ``terms`` and ``spectra`` hold the background first, and then the users.
    """
    grid = _grid(observations, array, start, calibrate)
    tuning, protection = observations.tuning.angular, observations.tuning.protection
    samples = torch.cat([observations.statistics.block_count[..., None], observations.samples], dim=-1)
    # The strong modes of the background stay off the grid, since a jammer need not be a plane wave.
    strong = strong_part(start.background, protection)
    weak = (start.background - strong)[..., None, :, :]
    # A multiplicative step cannot leave zero, so each user starts with at least what a single slot of noise would add.
    terms = torch.cat([weak, start.own + observations.only_senders(scale(1 / observations.samples, weak))], dim=-3)
    spectra = _smoothed(grid, terms, tuning.start_sharpness)
    terms = grid.covariance(spectra)
    # A user of another cell is on one slot in P, so its mean over T slots is off by √((P - 1)/T). Where it is too high,
    # the fit would take that for the user. So the background's peaks, which are such users, are raised by a margin.
    blocks = observations.model.blocks
    worth = regression_samples(blocks.pilot_index, blocks.pilots)[..., 1:]
    margin = tuning.margin * ((blocks.pilots - 1) / worth).sqrt()
    for _ in range(steps):
        scored = scoring_step(observations.model, Fit(terms[..., 1:, :, :], terms[..., 0, :, :] + strong))
        scored = scored._replace(background=observations.above_floor(scored.background))
        strong, prior = strong_part(scored.background, protection), _smoothed(grid, terms, tuning.sharpness)
        peaks = grid.covariance(_peaks(spectra[..., :1, :, :, :]))
        sample = torch.cat([scored.background[..., None, :, :], scored.sample], dim=-3)
        noise = torch.cat([strong[..., None, :, :], scored.noise + scale(margin, peaks)], dim=-3)
        spectra = _stepped(grid, spectra, prior, samples, sample, noise, observations)
        terms = grid.covariance(spectra)

    # Only the start needs the taper, because the steps weight by C⁻¹ and so let no interferer back in. The array model
    # then supplies the part of a channel that a jammer hides, which a taper would remove.
    fit = Fit(hermitian(terms[..., 1:, :, :]), hermitian(terms[..., 0, :, :]) + strong)
    spectrum = Pencil(scored.sample.detach(), scored.noise.detach()).values
    # Where a user does have power, the margin took some of it. The stated error puts that back, up to as much again.
    taken = margin[..., None, None, None] * _peaks(spectra[..., :1, :, :, :])
    missed = hermitian(grid.covariance(torch.minimum(taken, spectra[..., 1:, :, :, :])))
    return JointFit(fit, missed, scored, spectrum, grid)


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

    def _report(self, result: Covariances, statistics: Statistics, findings: Findings) -> None:
        report_array_mismatch(result, statistics)

    def fit(self, seen: Observations) -> Covariances:
        return with_strong_interferers(self._fit, seen)

    def _fit(self, observations: Observations) -> Covariances:
        bounds = Bounds(observations)
        start = bounds(Decomposition(observations).fit(protected=self.protect))
        return fit_angular(observations, self.array, start, self.steps, self.calibrate).covariances(observations)
