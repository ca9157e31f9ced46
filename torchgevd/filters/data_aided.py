"""A filter that also learns each block's channels from its data."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..blocks import Blocks
from ..constellations import checked_constellation, soft_decisions
from ..covariances import Covariances
from ..linalg.basics import concatenate, diagonal, hermitian, inverse, ratio, squared
from ..linalg.definite import Definite
from ..linalg.first_order import is_tracked
from ..linalg.gram import gram
from ..tensors import whole
from .improved import stable_estimate
from .model import SlotModel, for_each_user, sum_of_others

PILOT_CHUNK = 512  # blocks given to the improved filter at a time
CHUNK = 2**18  # entries of the blocks' sample covariances that exist at a time
SAMPLE_SHARE = 0.35  # of the combiner's covariance; more would fit the block's own noise
DECISION_VARIANCE = 0.5
# Data count as at most half as many pilots. The gain is exact at these shares of U and linear between them.
NODES = (0.0, 0.04, 0.2, 0.5)
LINEAR_NODE = 2


class _Refiner:
    """Updates pilot estimates of ``g = √p h`` with the data, a few blocks at a time."""

    def __init__(self, model: SlotModel, samples: int, constellation: str, rounds: int) -> None:
        self.constellation, self.rounds = constellation, rounds
        background, pilots = model.regular_background(), model.blocks.pilots
        own, alone = model.semidefinite_own(), background[..., None, :, :]
        # The error of a pilot with no collision in the cell. Assuming more would spoil the clean blocks.
        error = hermitian(own @ inverse(own + alone) @ alone) / pilots
        rest = alone + sum_of_others(own) / pilots
        precisions = [inverse(error + rest / (share * samples)) for share in NODES[1:]]
        self.gains = torch.cat([error @ precision for precision in precisions], dim=-2)
        self.precision = precisions[LINEAR_NODE - 1]
        self.unexplained = (background + error.sum(-3))[..., None, :, :]

    def __call__(self, first: Tensor, pilot: Tensor, data: Tensor) -> Tensor:
        """New estimates from ``first`` ``(..., T, K, N)``."""
        data, count = data.to(torch.complex128), data.shape[-1] + pilot.shape[-1]
        sample = gram(torch.cat([data, pilot], dim=-1)[..., None, :, :])
        model = first.mT @ first.conj() + self.unexplained
        mixed = Definite(torch.add(model, sample, alpha=SAMPLE_SHARE / (1 - SAMPLE_SHARE) / count))
        combiner = mixed.solve(first)  # its scale does not matter

        # Linear decisions pull the estimate into the space that this block's channels span.
        observed = combiner @ sample.mT
        change = _on_scale(observed, first, for_each_user(self.precision, first))[0] - first
        linear = first + for_each_user(self.gains.chunk(len(NODES) - 1, dim=-2)[LINEAR_NODE - 1], change)
        if self.constellation == "gaussian":
            return linear

        # Users whose estimates look alike would trade decisions, so the data count less for them.
        overlap = first.conj() @ combiner.mT
        alike = ratio(squared(overlap), diagonal(overlap)[..., None] * diagonal(overlap)[..., None, :])
        purity = (2 - alike.sum(-1)).clamp(min=0).square()
        probe, estimate = for_each_user(self.precision, linear), linear
        for _ in range(self.rounds):
            output = mixed.solve(estimate).conj() @ data
            news, strength = self._news(output)
            observed, size = _on_scale(news.conj() @ data.mT / data.shape[-1], linear, probe)
            # Three symbols' worth of agreement is chance.
            worth = ratio(torch.minimum(strength, size), squared(news).mean(-1)) - 3 / data.shape[-1]
            estimate = linear + self._gain(NODES[-1] * purity * worth, observed - linear)
        return estimate

    def _news(self, output: Tensor) -> tuple[Tensor, Tensor]:
        """Soft decisions less their linear part, and their squared correlation with the symbols.

        The linear part would feed the combiner's own errors back. What is left is uncorrelated with Gaussian
        interference, and vanishes for Gaussian symbols, so a wrong constellation does no harm.
        """
        power = squared(output).mean(-1, keepdim=True)
        output = output * ((1 + DECISION_VARIANCE) / torch.where(power > 0, power, 1)).sqrt()
        mean, variance = soft_decisions(self.constellation, output, DECISION_VARIANCE)
        news = mean - variance.mean(-1, keepdim=True) / DECISION_VARIANCE * output
        return news, (output * news.conj()).real.mean(-1).square() / (1 + DECISION_VARIANCE)

    def _gain(self, share: Tensor, change: Tensor) -> Tensor:
        """``E (E + Q/t)⁻¹ change`` for ``t = share · U`` pilots' worth of data."""
        reached = torch.stack([((share - a) / (b - a)).clamp(0, 1) for a, b in pairwise(NODES)], dim=-1)
        weights = -reached.diff(append=torch.zeros_like(reached[..., :1]))
        return (weights[..., None] * for_each_user(self.gains, change).unflatten(-1, (len(NODES) - 1, -1))).sum(-2)


def _on_scale(observed: Tensor, estimate: Tensor, probe: Tensor) -> tuple[Tensor, Tensor]:
    """``observed / a`` and ``|a|²``, for the factor ``a`` that fits it best to ``estimate``."""
    factor = ratio((probe.conj() * observed).sum(-1), (probe.conj() * estimate).real.sum(-1))
    return observed * ratio(factor.conj(), squared(factor))[..., None], squared(factor)


class DataAidedFilter(nn.Module):
    """Refines the improved filter's estimates with soft decisions on the block's data.

    The data are combined with the estimates, and the decisions ``w`` are used as more pilots: ``Y wᴴ`` is
    a multiple of ``g = √p h`` plus noise. It enters by a Kalman step, ``ĝ ← ĝ + E (E + Q/t)⁻¹ (Y wᴴ/a - ĝ)``, for
    the pilot estimate's error ``E`` and the interference ``Q``. The worth ``t`` of the decisions is measured in
    each block. Without data this is `ImprovedMMSEFilter`.

    ``(Blocks, Covariances) -> (..., T, K, N)``.

    Args:
        constellation: ``"qpsk"``, ``"16qam"``, or ``"gaussian"`` for unknown symbols.
        rounds: of decisions. Gaussian symbols take one linear step instead.
    """

    def __init__(self, constellation: str = "qpsk", rounds: int = 2) -> None:
        super().__init__()
        self.constellation = checked_constellation(constellation)
        self.rounds = whole("rounds", rounds, 1)

    def extra_repr(self) -> str:
        return f"constellation={self.constellation!r}, rounds={self.rounds}"

    def forward(self, blocks: Blocks, covariances: Covariances) -> Tensor:
        model = SlotModel.of(blocks, covariances)
        if blocks.data is None or not len(blocks):
            return model.channel_estimate(stable_estimate(model))
        blocks.check_finite()
        return concatenate(self._parts(model, blocks.data), len(blocks), dim=-3)

    def _parts(self, model: SlotModel, data: Tensor) -> Iterator[Tensor]:
        blocks, root = model.blocks, model.blocks.pilots**0.5
        refine = _Refiner(model, data.shape[-1], self.constellation, self.rounds)
        step = max(1, CHUNK // model.background.numel())
        for number, piece in enumerate(data.split(PILOT_CHUNK, dim=-3)):
            part = blocks[number * PILOT_CHUNK : (number + 1) * PILOT_CHUNK]
            first = stable_estimate(replace(model, blocks=part)) / root
            for chunk in zip(*(x.split(step, dim=-3) for x in (first, part.pilot, piece)), strict=True):
                # Recomputing in the backward pass saves keeping an N×N matrix for each block.
                tracked = any(map(is_tracked, chunk))
                refined = checkpoint(refine, *chunk, use_reentrant=False) if tracked else refine(*chunk)
                yield model.channel_estimate(root * refined)
