"""Learning Doppler spectra from a user's soundings, and the Gaussian posterior of its channel at any other time.

The channel is cut into time series, one for each of its modes over frequency and each beam. A series has the covariance

    C = power K + noise I,    K[t, u] = Σ spectrum[g] exp(2πi ν[g] (t - u)) sinc²(δ (t - u)),

which is that of a spectrum with straight lines between the frequencies ``ν``, which lie ``δ`` apart. The series share
the spectrum, and each has its own power and noise. So a weak beam tells as much about the spectrum's edges as a strong
one, and the edges decide how far ahead a channel can be predicted.

Reference:
    C. E. Rasmussen and C. K. I. Williams, *Gaussian Processes for Machine Learning*, 2006, chapters 2 and 5.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import double, identity, ratio, squared
from ..fit.tiles import positions
from ..tuning import FLOOR

ALIASES = 3  # The frequencies cover the Nyquist band and one alias on each side.
OVERSAMPLING = 8  # They lie this many times closer than the soundings resolve. The correlation ends at as many spans.
NEGLIGIBLE = 0.03  # A mode with less energy than this share of the estimates' error is left out.
MOST_STEPS, SETTLED = 200, 1e-3  # Learning ends once a step adds less than this to a sample's log-likelihood.
# Soundings that are dense enough leave a gap in the spectrum. It is sought with a window of this share of the band,
# and there is none if the density there is this share of the mean.
GAP, FILLED = 0.125, 0.1
QUIET = 0.5  # The spectrum's floor is its mean over this share of the band. A learnt one is too spiky for less.
SPARSE, BLEND = 0.35, 0.15  # Jakes's spectrum fills the band from this rms spread on, and surely from so much more.
STEADY = 0.9  # Soundings that keep this correlation are dense enough, whatever spread the slots seem to show.
ALIASED = 1.0  # Soundings that are too sparse are taken to have at least this rms spread, since it may be any.
# A spectrum that is learnt from `n` series explains them better than their future, by 1 + OVERFIT / (1 + n) times.
OVERFIT = 3.0
JUMP_ODDS, MOST_JUMPS = 12.0, 3  # The phase has jumped if a turn adds so much to the log-likelihood.
RESOLVED = 2  # That window must span this many of the frequencies that the soundings resolve.


class _Model(NamedTuple):
    """``D`` groups of ``A`` series: their ``spectrum`` ``(D or 1, G)``, and ``power`` and ``noise`` ``(D, A, 1)``."""

    spectrum: Tensor
    power: Tensor
    noise: Tensor


class _Kernel:
    """The covariance that each of ``G`` frequencies gives. Time is counted in the usual gap between the soundings."""

    def __init__(self, times: Tensor, weights: Tensor) -> None:
        self.times, self.weights, self.bins = times, weights, OVERSAMPLING * len(times)
        self.frequencies = (positions(ALIASES * self.bins, times.device) + 1 / 2) / self.bins - ALIASES / 2
        waves = self._waves(times) * weights
        self.terms = torch.view_as_real(waves[:, :, None] * waves.conj()[:, None] * self._taper(times)).flatten(1)

    def _waves(self, times: Tensor) -> Tensor:
        return torch.exp(2j * math.pi * self.frequencies[:, None] * times)

    def _taper(self, times: Tensor) -> Tensor:
        return torch.sinc((times[:, None] - self.times) / self.bins).square()

    def eigen(self, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues ``(D, 1, T)`` and eigenvectors ``(D, T, T)`` of ``K``, which make every ``C`` diagonal."""
        matrix = torch.view_as_complex((spectrum @ self.terms).unflatten(-1, (len(self.times), -1, 2)))
        values, vectors = torch.linalg.eigh(matrix)
        return values.clamp(min=0)[:, None], vectors

    def traces(self, matrices: Tensor) -> Tensor:
        """``tr(M ∂K/∂spectrum)`` ``(D, G)`` of positive semidefinite ``matrices``."""
        return (torch.view_as_real(matrices).flatten(1) @ self.terms.T).clamp(min=0)

    def between(self, spectrum: Tensor, wanted: Tensor) -> Tensor:
        """The covariance ``(D, Q, T)`` of the ``wanted`` times with the soundings."""
        known = spectrum[..., None] * self._waves(self.times).conj() * self.weights
        return self._waves(wanted).T @ known * self._taper(wanted)


def _step(kernel: _Kernel, model: _Model, series: Tensor, shared: bool) -> tuple[_Model, Tensor]:
    """The model after one fixed-point step up the likelihood, and the mean log-likelihood of a sample before it.

    Each parameter ``θ`` is multiplied by ``yᴴ C⁻¹ C' C⁻¹ y / tr(C⁻¹ C')`` with ``C' = ∂C/∂θ``. That is 1 at a maximum.
    """
    spectrum, power, noise = model
    values, vectors = kernel.eigen(spectrum)
    rotated = series @ vectors.conj()
    energy, precision = squared(rotated), 1 / (power * values + noise)
    likelihood = (precision.log() - energy * precision).mean()

    def factor(slope: Tensor) -> Tensor:
        return ratio((energy * precision * slope).sum(-1, keepdim=True), slope.sum(-1, keepdim=True))

    power = power * factor(precision * values)
    precision = 1 / (power * values + noise)
    noise = (noise * factor(precision)).clamp(min=FLOOR**2)
    precision = 1 / (power * values + noise)
    solved = (rotated * precision) @ vectors.mT
    found = (solved * power).mT @ solved.conj()
    expected = (vectors * (power * precision).sum(1, keepdim=True)) @ vectors.mH
    if shared:
        found, expected = found.sum(0, keepdim=True), expected.sum(0, keepdim=True)
    return _Model(spectrum * ratio(kernel.traces(found), kernel.traces(expected)), power, noise), likelihood


def _posterior(kernel: _Kernel, model: _Model, series: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The mean ``p k C⁻¹ y`` and the variance ``p Σ spectrum - p² k C⁻¹ kᴴ`` ``(D, A, Q)`` of noiseless ``series``.

    ``p`` is the power, and ``k`` the row of ``K`` between a wanted time and the soundings.
    """
    values, vectors = kernel.eigen(model.spectrum)
    gain, between = model.power / (model.power * values + model.noise), kernel.between(model.spectrum, wanted) @ vectors
    variance = model.power * (model.spectrum.sum(-1)[:, None, None] - gain @ squared(between).mT)
    return (series @ vectors.conj() * gain) @ between.mT, variance.clamp(min=0)


def _correlation(series: Tensor) -> Tensor:
    """That of neighbouring soundings, or 1 if there is only one."""
    later, earlier = series[..., 1:], series[..., :-1]
    return ratio((later * earlier.conj()).sum().abs(), later.norm() * earlier.norm()).where(later.any(), 1)


def _first_spectrum(kernel: _Kernel, correlation: Tensor, spread: Tensor) -> Tensor:
    """A flat spectrum ``(1, G)``, shared out among aliases. Evenly spaced soundings leave those shares as they are.

    The shares follow a Gaussian spectrum that loses as much ``correlation`` between two soundings as the series do, and
    is no narrower than the ``spread`` that the slots themselves show. So a steady channel is taken to be a slow one. A
    Gaussian spectrum of the variance ``σ²`` has the correlation ``exp(-2π² σ²)`` after one gap.
    """
    variance = spread.square().maximum(correlation.clamp(FLOOR, 1 - FLOOR).log() / (-2 * math.pi**2))
    shares = (-kernel.frequencies.square() / (2 * variance + FLOOR)).view(ALIASES, -1).softmax(0)
    return (shares.view(1, -1) + FLOOR) / kernel.bins


def _emptiest(model: _Model, size: int, share: float) -> Tensor:
    """The spectrum's lowest mean density over a ``share`` of the band, as a power for each of ``size`` entries."""
    density = model.spectrum.view(ALIASES, -1).sum(0) * model.power.sum() / size
    width = round(share * len(density))
    return torch.cat([density, density[: width - 1]]).unfold(0, width, 1).mean(-1).min() * len(density)


def _aliasing(model: _Model, excess: Tensor, size: int) -> Tensor:
    """How sure it is, from 0 to 1, that the soundings are too sparse: their spectrum then fills the whole band.

    ``excess`` is the white noise beyond the estimates' error, which is channel too. ``size`` counts the entries.
    """
    mean = model.spectrum.sum() * model.power.sum() / size
    return (ratio(_emptiest(model, size, GAP) + excess, mean + excess) / FILLED).clamp(max=1)


def _gain(unknown: Tensor, aliasing: Tensor, distance: Tensor, spread: Tensor) -> Tensor:
    """The factor ``(Q,)`` that shrinks a prediction which leaves the share ``unknown`` of the power unexplained.

    Where little is predictable, much of that little is chance in the learnt spectrum, hence ``1 - unknown²``. With
    ``aliasing`` the soundings say nothing of the times between them. What remains at a ``distance`` from the nearest
    one is the correlation of a Gaussian spectrum with the rms ``spread``.
    """
    aliased = (-2 * (math.pi * spread.clamp(min=ALIASED) * distance).square()).exp()
    return (1 - unknown.square()) * torch.lerp(torch.ones_like(aliased), aliased, aliasing)


def _learnt(kernel: _Kernel, series: Tensor, noise: Tensor, spread: Tensor) -> _Model:
    """The model with one spectrum for all ``series`` that `_step` leads to, from this ``noise`` on."""
    power, best = squared(series).mean(-1, keepdim=True), -math.inf
    model = _Model(_first_spectrum(kernel, _correlation(series), spread), power, power.clamp(max=noise) / 2 + FLOOR**2)
    for _ in range(MOST_STEPS):
        model, likelihood = _step(kernel, model, series, shared=True)
        if not likelihood - best > SETTLED:
            break
        best = float(likelihood)
    return model


def _jump(kernel: _Kernel, model: _Model, series: Tensor, until: Tensor) -> Tensor | None:
    """The factors ``(T,)`` that undo a jump of the phase before the time ``until``, if the ``series`` have one.

    Let ``a`` and ``b`` be their parts before and after some gap, and ``c = aᴴ C⁻¹ b``. The best turn of ``a`` is
    ``-c / |c|``, which adds ``2 (|c| + Re c)`` to the log-likelihood.
    """
    values, vectors = kernel.eigen(model.spectrum)
    white = series[..., None] * vectors.conj()[:, None] * (model.power * values + model.noise).rsqrt()[..., None, :]
    before = white.cumsum(-2)
    products = (before.conj() * (before[..., -1:, :] - before)).sum((0, 1, 3))
    odds = 2 * (products.abs() + products.real)
    best, last = (odds * (kernel.times.roll(-1) <= until)).max(0)
    return torch.where(kernel.times <= kernel.times[last], -products[last].sgn(), 1) if best > JUMP_ODDS else None


def extrapolate(
    channel: Tensor, error: Tensor, times: Tensor, wanted: Tensor, beams: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor]:
    """One user's channel ``(Q, N, F)`` at the ``wanted`` times ``(Q,)``, and its mean error variance ``(Q,)``.

    Gradients take the learnt modes and spectra for constants.

    Args:
        channel: its estimates ``(T, N, F)``.
        error: their mean error variance ``(T,)``.
        times: theirs ``(T,)``, in units of the usual gap between them, as is ``wanted``.
        beams: ``(N, A)``, which span all antennas.
        spread: the rms Doppler spread as far as it is known, in cycles for each gap.
    """
    level = squared(double(channel.detach())).mean()
    if not level > FLOOR * error.mean():
        return channel.new_zeros(len(wanted), *channel.shape[1:]), error.mean().expand(len(wanted))
    unit, error = double(channel) / level.sqrt(), (error / level).clamp(min=FLOOR)
    # The modes over frequency are the estimates' own. Unlike a grid of delays, they keep a path in one piece.
    _, strength, modes = torch.linalg.svd(unit.detach().flatten(0, 1), full_matrices=False)
    energy = strength.square() / unit.numel()
    kept = energy >= (NEGLIGIBLE * error.mean()).clamp(max=energy[0])
    modes, weights = modes[kept], (error.mean() / error).sqrt()
    beams = beams * (squared(beams).sum() / len(beams)).rsqrt()
    series = beams.mH @ (unit @ modes.mH).permute(2, 1, 0) * weights
    kernel, seen, size = _Kernel(times, weights), series.detach(), unit[0].numel()

    noise = error.mean() * size / seen[..., 0].numel()
    shared = _learnt(kernel, seen, noise, spread)
    for _ in range(MOST_JUMPS):
        if (turns := _jump(kernel, shared, seen, wanted.min() + 1 / 2)) is None:
            break
        series, seen = series * turns, seen * turns
        shared = _learnt(kernel, seen, noise, spread)
    # Each mode takes one step of its own from the shared spectrum. It has too few series for more, and would flatter
    # its own error, so the stated error is that of the shared spectrum.
    mean = _posterior(kernel, _step(kernel, shared, seen, shared=False)[0], series, wanted)[0]
    variance = _posterior(kernel, shared, seen, torch.cat([wanted, times[-1:] + 1]))[1].sum((0, 1)) / size
    total = shared.power.sum() * shared.spectrum.sum() / size
    own = shared.power * shared.spectrum.sum()
    unknown = 1 - (1 - ratio(variance, total)).clamp(min=0) ** (1 + OVERFIT / (1 + (own / (own + shared.noise)).sum()))
    white = shared.noise.sum() / size
    # A few soundings resolve no gap. They are taken for too sparse as far as even the next one is unknown.
    aliasing = unknown[-1].square() * (len(times) > 1)
    if GAP * len(times) >= RESOLVED:
        aliasing = aliasing.maximum(_aliasing(shared, (white - error.mean()).clamp(min=0), size).square())
    aliasing = aliasing.maximum(((spread - SPARSE) / BLEND).clamp(0, 1) * (_correlation(seen) < STEADY))
    gain = _gain(unknown[:-1], aliasing, (wanted[:, None] - times).abs().amin(-1), spread)
    # The estimates' error beyond their noise is channel that they lack, and white noise beyond their error is channel
    # that changes too fast. Neither is predicted. The spectrum's flat floor is noise too, and `variance` has it.
    lacking = error.mean() - white - _emptiest(shared, size, QUIET).minimum(variance[:-1])
    lost = lacking.clamp(min=0) + (white - error.mean()).clamp(min=0) + energy[~kept].sum()
    # The fitted power is that of the fast changes, which decide the error nearby. Far ahead it is the measured power.
    missed = (1 - gain.square() * (1 - unknown[:-1])).clamp(min=0)
    variance = missed * torch.lerp(total, (1 - white).clamp(min=0), missed.sqrt()) + lost
    duals = torch.linalg.solve((gram := beams @ beams.mH) + FLOOR * identity(gram), beams)
    mean = (duals @ mean * gain * level.sqrt()).permute(2, 1, 0)
    return mean.to(channel.dtype) @ modes.to(channel.dtype), level * variance
