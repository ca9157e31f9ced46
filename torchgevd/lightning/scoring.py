"""The scores of estimated channels against a sample that the fit did not see."""

from typing import Any

from torch import Tensor, nn

from .. import ofdm
from ..analysis.metrics import bit_error_rate, nmse
from ..analysis.rates import MMSECombiner, equalized, spectral_efficiency
from ..core.constellations import DISCRETE
from ..filters.base import Filter
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.sample import Sample
from ..simulation import Replay, WidebandReplay
from .base import Scores


class WidebandScorer:
    """Each user's NMSE on a wideband sample.

    Attributes:
        signals: what an estimator may see of the sample.
        uses_fit: whether scores depend on the covariances, so that the fit and the filter have to be run apart.
    """

    uses_fit = False

    def __init__(self, test: ofdm.Sample, source: Any, combiner: nn.Module | None) -> None:
        self.signals, self.test = test.grid, test
        # A recording has no truth in its gaps, so they are not scored.
        self.measured = test.channel.any(-3, keepdim=True) if isinstance(source, WidebandReplay) else True

    def of_channels(self, estimate: Any) -> Scores:
        return {"nmse": ofdm.nmse(estimate * self.measured, self.test.channel).tolist()}

    def of_filter(self, filter: nn.Module, covariances: ofdm.Covariances) -> Scores:
        return self.of_channels(filter(self.signals, covariances.to(self.test.channel.device)))


class NarrowbandScorer:
    """The same for a narrowband sample. With a ``combiner``, a filter also gets rates and bit error rates."""

    uses_fit = True

    def __init__(self, test: Sample, source: Any, combiner: nn.Module | None) -> None:
        self.signals, self.test, self.combiner = test.blocks, test, combiner
        self.constellation = source.uplink.constellation
        # A recorded user whose channel is zero has no NMSE.
        self.users = source.audible.to(test.channel.device) if isinstance(source, Replay) else slice(None)

    def of_channels(self, estimate: Tensor | Estimate) -> Scores:
        channel = estimate.channel if isinstance(estimate, Estimate) else estimate
        return {"nmse": nmse(channel[..., self.users, :], self.test.channel[..., self.users, :]).tolist()}

    def of_filter(self, filter: nn.Module, covariances: Covariances) -> Scores:
        test, estimate = self.test, self._filtered(filter, covariances)
        scores = self.of_channels(estimate)
        if covariances.spectrum is not None:
            scores["spectrum"] = covariances.spectrum.mean(0).flip(0).tolist()
        if self.combiner is None or test.blocks.data is None:
            return scores
        combiner = self.combiner(test.blocks, covariances, estimate)
        scores["rate"] = spectral_efficiency(combiner, test)[self.users].tolist()
        if self.constellation in DISCRETE and test.symbols is not None:
            symbols = getattr(estimate, "symbols", None)
            symbols = equalized(combiner, test.blocks, estimate) if symbols is None else symbols
            scores["ber"] = bit_error_rate(symbols, test.symbols, self.constellation)[self.users].tolist()
        return scores

    def _filtered(self, filter: nn.Module, covariances: Covariances) -> Tensor | Estimate:
        """The channels, with their error if the combiner will use it."""
        if isinstance(self.combiner, MMSECombiner) and isinstance(filter, Filter) and self.signals.data is not None:
            estimate = filter.posterior(self.signals, covariances)
            # Symbols that were detected for another constellation than the one sent say little about its bits.
            matches = getattr(filter, "constellation", "auto") in ("auto", self.constellation)
            return estimate if matches else estimate._with(symbols=None)
        return filter(self.signals, covariances)


def scorer_for(test: Any, source: Any, combiner: nn.Module | None) -> Any:
    """The scorer of this kind of sample."""
    return (WidebandScorer if isinstance(test, ofdm.Sample) else NarrowbandScorer)(test, source, combiner)
