"""A filter that also learns each block's channels from its data."""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from ..linalg.basics import concatenate, diagonal, inverse, ratio, scale, squared, trace
from ..linalg.definite import Definite
from ..linalg.first_order import recomputed
from ..linalg.gram import gram
from ..linalg.singular import TOLERANCE
from ..model.arguments import whole
from ..model.blocks import Blocks
from ..model.constellations import checked_constellation, soft_decisions
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.gains import LinearError, error_covariance
from ..model.paper import for_each_user, mmse_gain
from ..model.slots import SlotModel
from .base import Filter
from .improved import ImprovedMMSEFilter, stable_estimate, stable_gain

PILOT_CHUNK = 512  # The improved filter is given this many blocks at a time.
CHUNK = 2**18  # This many entries of the blocks' sample covariances exist at a time.
SAMPLE_SHARE = 0.35  # The block's own share of the combiner's covariance. More would fit the block's own noise.
DECISION_VARIANCE = 0.5
# Data count as at most half as many pilots. The gain is exact at these shares of U and linear between them.
NODES = (0.0, 0.04, 0.2, 0.5)
LINEAR_NODE = 2
# The error that is left is this multiple of the pilots' error, times what the linear step should leave of it plus
# the doubt in the decisions. The factor is a least-squares fit over the scenarios of `scripts/benchmark calibration`.
LEFT = 0.57
SYMBOL_STEPS = 4  # The noise behind a combiner is found in this many steps.


class _Refiner:
    """Updates pilot estimates of ``g = √p h``, at the power of the data, a few blocks at a time."""

    def __init__(self, model: SlotModel, covariances: Covariances, constellation: str, rounds: int) -> None:
        blocks, self.constellation, self.rounds = model.blocks, constellation, rounds
        assert blocks.data is not None
        own, background = model.terms(covariances, semidefinite=True)
        # Where the powers change from block to block, the gains are those of the mean powers.
        in_pilot, in_data = (power.mean(-2) / model.power for power in blocks.powers())
        signal, own, alone = scale(in_data / blocks.pilots, own), scale(in_pilot, own), background[..., None, :, :]
        # The gains assume the error of a pilot with no collision in the cell. More would spoil the clean blocks.
        error = scale(in_data / (blocks.pilots * in_pilot), error_covariance(mmse_gain(own, own + alone), own, alone))
        rest = alone + signal.sum(-3, keepdim=True) - signal
        precisions = [inverse(error + rest / (share * blocks.data.shape[-1])) for share in NODES[1:]]
        gains = [error @ precision for precision in precisions]
        self.gains, self.precision = torch.cat(gains, dim=-2), precisions[LINEAR_NODE - 1]
        self.removed = ratio(trace(gains[LINEAR_NODE - 1] @ error), trace(error))
        self.unexplained = (background + error.sum(-3))[..., None, :, :]
        power, data_power = blocks.powers()
        self.pooled = (power == data_power).all((-2, -1))[..., None, None, None]

    def __call__(self, first: Tensor, pilot: Tensor, data: Tensor, detect: bool) -> tuple[Tensor, ...]:
        """New estimates from ``first``; with ``detect``, also the share of its error that is left, and the symbols."""
        data, count = data.to(torch.complex128), data.shape[-1] + self.pooled * pilot.shape[-1]
        sample = gram(torch.cat([data, self.pooled * pilot], dim=-1)[..., None, :, :])
        model = first.mT @ first.conj() + self.unexplained
        mixed = Definite(torch.addcmul(model, sample, SAMPLE_SHARE / (1 - SAMPLE_SHARE) / count.double()))
        combiner = mixed.solve(first)  # Its scale does not matter.

        # Linear decisions pull the estimate into the space that this block's channels span.
        observed = combiner @ sample.mT
        change = _on_scale(observed, first, for_each_user(self.precision, first))[0] - first
        linear = first + for_each_user(self.gains.chunk(len(NODES) - 1, dim=-2)[LINEAR_NODE - 1], change)

        # Users whose estimates look alike would trade decisions, so the data count less for them.
        overlap = first.conj() @ combiner.mT
        alike = ratio(squared(overlap), diagonal(overlap)[..., None] * diagonal(overlap)[..., None, :])
        distinct = (2 - alike.sum(-1)).clamp(min=0).square()
        probe, estimate, share = for_each_user(self.precision, linear), linear, 0 * distinct
        for _ in range(self.rounds * (self.constellation != "gaussian")):
            output = mixed.solve(estimate).conj() @ data
            nonlinear, agreement = self._nonlinear_part(output)
            observed, size = _on_scale(nonlinear.conj() @ data.mT / data.shape[-1], linear, probe)
            # As much agreement as three symbols give comes about by chance.
            quality = ratio(torch.minimum(agreement, size), squared(nonlinear).mean(-1)) - 3 / data.shape[-1]
            share = NODES[-1] * distinct * quality
            estimate = linear + self._gain(share, observed - linear)
        remaining = LEFT * (2 - self.removed[..., None, :] - share.clamp(0, NODES[-1]) / NODES[-1])
        if not detect:
            return (estimate,)
        combiner = mixed.solve(estimate).conj()
        symbols = self._symbols(combiner @ data, (combiner * estimate).real.sum(-1, keepdim=True))
        return estimate, remaining.clamp(max=1), symbols

    def _symbols(self, output: Tensor, gain: Tensor) -> Tensor:
        """The posterior means of the symbols in a combiner's ``output``, which holds them with about this ``gain``."""
        power = squared(output).mean(-1, keepdim=True)
        unit = torch.where(power > 0, power, 1).rsqrt()
        output, gain = output * unit, (gain * unit).clamp(max=1)
        if self.constellation == "gaussian":
            return gain * output
        # The gain and the noise are fitted to the output by expectation maximisation, from the filter's own start.
        signal = torch.full_like(gain, 1 / (1 + DECISION_VARIANCE))
        gain, noise = signal.sqrt(), 1 - signal
        for _ in range(SYMBOL_STEPS):
            mean, variance = soft_decisions(self.constellation, output / gain, (noise / gain.square())[..., None])
            energy = (squared(mean) + variance).mean(-1, keepdim=True)
            gain = ((output * mean.conj()).real.mean(-1, keepdim=True) / energy).clamp(min=TOLERANCE)
            noise = (1 - gain.square() * energy).clamp(min=TOLERANCE)
        return mean

    def _nonlinear_part(self, output: Tensor) -> tuple[Tensor, Tensor]:
        """Soft decisions less their linear part, and their squared correlation with the symbols.

        The linear part would feed the combiner's own errors back. What is left is uncorrelated with Gaussian
        interference, and vanishes for Gaussian symbols, so a wrong constellation does no harm.
        """
        power = squared(output).mean(-1, keepdim=True)
        output = output * ((1 + DECISION_VARIANCE) / torch.where(power > 0, power, 1)).sqrt()
        mean, variance = soft_decisions(self.constellation, output, DECISION_VARIANCE)
        part = mean - variance.mean(-1, keepdim=True) / DECISION_VARIANCE * output
        return part, (output * part.conj()).real.mean(-1).square() / (1 + DECISION_VARIANCE)

    def _gain(self, share: Tensor, change: Tensor) -> Tensor:
        """``E (E + Q/t)⁻¹ change`` for ``t = share · U`` pilots' worth of data."""
        reached = torch.stack([((share - a) / (b - a)).clamp(0, 1) for a, b in pairwise(NODES)], dim=-1)
        weights = -reached.diff(append=torch.zeros_like(reached[..., :1]))
        return (weights[..., None] * for_each_user(self.gains, change).unflatten(-1, (len(NODES) - 1, -1))).sum(-2)


def _on_scale(observed: Tensor, estimate: Tensor, probe: Tensor) -> tuple[Tensor, Tensor]:
    """``observed / a`` and ``|a|²``, for the factor ``a`` that fits it best to ``estimate``."""
    factor = ratio((probe.conj() * observed).sum(-1), (probe.conj() * estimate).real.sum(-1))
    return observed * ratio(factor.conj(), squared(factor))[..., None], squared(factor)


class DataAidedFilter(Filter):
    """Refines the improved filter's estimates with soft decisions on the block's data.

    The data are combined with the estimates, and the decisions ``w`` are used as more pilots: ``Y wᴴ`` is
    a multiple of ``g = √p h`` plus noise. It enters by a Kalman step, ``ĝ ← ĝ + E (E + Q/t)⁻¹ (Y wᴴ/a - ĝ)``, for
    the pilot estimate's error ``E`` and the interference ``Q``. The decisions count as ``t`` pilots, which is
    measured in each block. Without data this is `ImprovedMMSEFilter`. `posterior` also returns the soft symbols,
    and states as its error a share of the improved filter's.

    ``(Blocks, Covariances) -> (..., T, K, N)``.

    Args:
        constellation: ``"qpsk"``, ``"16qam"``, or ``"gaussian"`` for unknown symbols.
        rounds: of decisions. Gaussian symbols take one linear step instead.

    Reference:
        J. Ma and L. Ping, "Data-aided channel estimation in large antenna systems", 2014.

    Example:
        >>> estimate = tg.DataAidedFilter().posterior(test.blocks, scenario.covariances)
        >>> bool((estimate.symbols.real.sign() == test.symbols.real.sign()).float().mean() > 0.9)
        True
    """

    def __init__(self, constellation: str = "qpsk", rounds: int = 2) -> None:
        super().__init__()
        self.constellation = checked_constellation(constellation)
        self.rounds = whole("rounds", rounds, 1)

    def extra_repr(self) -> str:
        return f"constellation={self.constellation!r}, rounds={self.rounds}"

    def forward(self, blocks: Blocks, covariances: Covariances) -> Tensor:
        model, covariances = SlotModel.of(blocks, covariances)
        if blocks.data is None or not len(blocks):
            return ImprovedMMSEFilter()(blocks, covariances)
        return concatenate((part[0] for part in self._parts(model, covariances, False)), len(blocks), dim=-3)

    def posterior(self, blocks: Blocks, covariances: Covariances) -> Estimate:
        model, covariances = SlotModel.of(blocks, covariances)
        if blocks.data is None or not len(blocks):
            return ImprovedMMSEFilter().posterior(blocks, covariances)
        channel, remaining, symbols = zip(*self._parts(model, covariances, True), strict=True)
        error = LinearError(blocks, covariances, stable_gain).scaled(torch.cat(remaining, dim=-2))
        variance, dtype = error.compute(blocks.pilot.real.dtype), blocks.pilot.dtype
        return Estimate(torch.cat(channel, dim=-3), variance, torch.cat(symbols, dim=-3).to(dtype), _error=error)

    def _parts(self, model: SlotModel, covariances: Covariances, detect: bool) -> Iterator[tuple[Tensor, ...]]:
        blocks = model.blocks
        blocks.check_finite()
        refine, terms = _Refiner(model, covariances, self.constellation, self.rounds), model.terms(covariances)
        step = max(1, CHUNK // terms[1].numel())
        for start in range(0, len(blocks), PILOT_CHUNK):
            part = blocks[start : start + PILOT_CHUNK]
            assert part.data is not None
            power, amplitude = (x.expand(part.pilot_index.shape)[..., None] for x in part.powers())
            amplitude = amplitude.sqrt()
            first = stable_estimate(SlotModel(part, model.power, model.batch_shape), *terms)
            first = first * amplitude * (blocks.pilots * power).rsqrt()
            pieces = (x.split(step, dim=-3) for x in (amplitude, first, part.pilot, part.data))
            for root, *chunk in zip(*pieces, strict=True):
                # Recomputing in the backward pass saves keeping an N×N matrix for each block.
                refined, *rest = recomputed(refine, *chunk, detect)
                yield (refined / root).to(blocks.pilot.dtype), *rest
