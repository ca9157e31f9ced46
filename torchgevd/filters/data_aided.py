"""A filter that also learns each block's channels from its data."""

from functools import partial

import torch
from torch import Tensor

from ..core.arguments import whole
from ..core.constellations import checked_constellation
from ..linalg.basics import concatenate, ratio, squared
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.gains import LinearError
from ..model.slots import SlotModel
from ..separation.block import Mixture, Separation
from ..separation.detection import detect
from ..separation.prior import Prior
from ..separation.tuning import SeparationTuning
from .base import Filter
from .improved import ImprovedMMSEFilter, stable_gain


def _channel(mixture: Mixture) -> Tensor:
    return ratio(mixture.mean(), mixture.amplitude)


def _moments(prior: Prior, constellation: str, mixture: Mixture) -> tuple[Tensor, ...]:
    """The channels, the symbols, the share of the pilots' error that remains, and the error that is added."""
    symbols = detect(constellation, mixture.mean(), mixture.data, prior.rest).to(mixture.data.dtype)
    remaining = mixture.probability * prior.remaining_error(mixture.pilots)
    spread = (mixture.probability * squared(mixture.channel - mixture.mean()[..., None, :])).sum((-2, -1))[..., None]
    # A separated source is free of the cell's other senders, so its error does not follow that of the block's pilots.
    added = spread + (remaining[..., 1:, :] * prior.error).sum(-2)
    return _channel(mixture), symbols, remaining[..., 0, :], ratio(added, mixture.amplitude.square())


class DataAidedFilter(Filter):
    """Separates a block's senders by their data, and refines the improved filter's estimates with their symbols.

    Decided symbols ``x`` act as more pilots: ``Y xᴴ/‖x‖²`` is ``g = √p h`` plus noise. It enters by a Kalman step,
    ``ĝ + E (E + Q/t)⁻¹ (Y xᴴ/‖x‖² - ĝ)``, for the pilot estimate's error ``E``, the interference ``Q``, and the
    number of pilots ``t`` that the decisions are worth. Decisions may lock on to another sender, so the result is
    the mean over the sources that could be the user's, each with its probability, and an estimate that stays near
    the pilots. `posterior` states the error of that mixture, and returns the soft symbols.

    Without data this is `ImprovedMMSEFilter`. Data that break the model, as a shared payload does, count less.

    ``(Blocks, Covariances) -> (..., T, K, N)``.

    Args:
        constellation: ``"bpsk"``, ``"qpsk"``, ``"16qam"``, ``"64qam"``, ``"256qam"``, ``"auto"`` to find each
            sender's in each block among the first four, or ``"gaussian"`` to make no decisions.
        rounds: of decisions, in each stage of the separation.

    Attributes:
        tuning: as `CovarianceEstimator.tuning`.

    Reference:
        J. Ma and L. Ping, "Data-aided channel estimation in large antenna systems", 2014.

    Example:
        >>> estimate = tg.DataAidedFilter().posterior(test.blocks, scenario.covariances)
        >>> bool((estimate.symbols.real.sign() == test.symbols.real.sign()).float().mean() > 0.9)
        True
    """

    tuning = SeparationTuning()

    def __init__(self, constellation: str = "qpsk", rounds: int = 2) -> None:
        super().__init__()
        self.constellation = checked_constellation(constellation, "auto")
        self.rounds = whole("rounds", rounds, 1)

    def extra_repr(self) -> str:
        return f"constellation={self.constellation!r}, rounds={self.rounds}"

    def forward(self, blocks: Blocks, covariances: Covariances) -> Tensor:
        model, covariances = SlotModel.of(blocks, covariances)
        if blocks.data is None or not len(blocks):
            return ImprovedMMSEFilter()(blocks, covariances)
        parts = Separation(model, covariances, self.constellation, self.rounds, self.tuning).map(
            _channel, ImprovedMMSEFilter()
        )
        return concatenate(parts, len(blocks), dim=-3, dtype=blocks.pilot.dtype)

    def posterior(self, blocks: Blocks, covariances: Covariances) -> Estimate:
        model, covariances = SlotModel.of(blocks, covariances)
        if blocks.data is None or not len(blocks):
            return ImprovedMMSEFilter().posterior(blocks, covariances)
        separation = Separation(model, covariances, self.constellation, self.rounds, self.tuning)
        parts = separation.map(partial(_moments, separation.prior, self.constellation), ImprovedMMSEFilter())
        channel, symbols, remaining, added = (torch.cat(x, dim=-3) for x in zip(*parts, strict=True))
        error = LinearError(blocks, covariances, stable_gain)
        variance = error.compute(torch.float64)
        share = remaining + ratio(added, variance.sum(-1, keepdim=True))
        return Estimate(channel.to(blocks.pilot.dtype), share * variance, symbols, _error=error.scaled(share[..., 0]))
