"""Learning the channels and the interference from the data symbols too."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils import _pytree as pytree

from ..core.arguments import whole
from ..core.constellations import Constellation
from ..core.protocol import FilterModule
from .covariances import Covariances
from .detection.data_interference import residual_moments, shrunk
from .detection.equalizer import Matched, crosstalk, equalize, match
from .detector import Constellations, Symbols
from .drift.qam import POWERS
from .estimate import Estimate
from .filter import MMSEFilter
from .grid import Grid
from .posterior import Posterior

# A user's slot is tested for the constellations of these many bits: the QAMs of 5G, and Gaussian symbols.
TESTED_BITS = (2, 4, 6, 8, 0)
Decide = Callable[[Symbols, Any, tuple[Tensor, Tensor]], tuple[Tensor, Tensor]]


class Loop:
    """Detection and estimation in turn on one grid, from the ``posterior`` of its pilots on."""

    def __init__(self, posterior: Posterior, grid: Grid, symbols: Symbols) -> None:
        self.posterior, self.grid, self.symbols = posterior, grid, symbols
        self.estimate = posterior.estimate()
        self._from_pilots = self.estimate.interference

    def detect(self, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """The symbols' likelihood under the present estimate."""
        known, estimate = self.symbols.moments(prior), self.estimate
        self.matched = match(self.grid.received, estimate, estimate.interference[..., None, :, :, :], *known)
        return equalize(self.matched, *known)

    def keep(self, items: Tensor, symbols: Symbols) -> None:
        """After `detect`, go on with only these rising ``items`` of a batch of single slots, and their ``symbols``."""
        self.posterior, self.symbols = self.posterior._of_items(items), symbols
        self.grid, self.estimate = (pytree.tree_map(lambda x: x[items], value) for value in (self.grid, self.estimate))
        gram, signal, interference = self.matched
        self.matched = Matched(gram[:, :, items], signal[:, items], interference[items])
        self._from_pilots = self._from_pilots[items]

    def learn(self, prior: Tensor | None, decide: Decide | None = None) -> None:
        """Estimate again from the symbols' posterior, with a decoder's ``prior`` that has come since `detect`."""
        grid, symbols, last, known = self.grid, self.symbols, self.estimate, self.symbols.moments(prior)
        mean, variance = (decide or type(symbols).moments)(symbols, prior, equalize(self.matched, *known))
        leaks = crosstalk(self.matched, known[1], mean * symbols.data, variance)
        cleaned = grid._with(received=grid.received - (last.channel * leaks[..., None, :, :]).sum(-4))
        self.posterior = self.posterior.refine(cleaned, mean, variance, self.matched.interference)
        new = self.posterior.estimate()
        moments = residual_moments(grid.received, new.channel, mean, variance, symbols.free)
        interference = shrunk(*moments, self._from_pilots, last.interference)
        self.estimate = Estimate(new.channel, new.error_variance, interference)


def _best(scores: list[Tensor], given: Tensor | list[bool], used: Tensor) -> Tensor:
    """The index ``(..., 1, 1)`` of the model whose ``scores`` add up highest over the ``used`` elements.

    One that is not the ``given`` one has to win by the logarithm of their number, as in Schwarz's criterion.
    """
    totals = torch.stack([(score * used).sum((-2, -1)) for score in scores], -1)
    margin = torch.as_tensor(given, device=used.device) * used.sum((-2, -1))[..., None].log1p()
    return (totals + margin).argmax(-1)[..., None, None]


def _best_explained(symbols: Symbols, _: Any, likelihood: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """The symbols' posterior mean and variance, under the model that explains each user's slot best.

    First the symbols on which it is silent are found, then its power, and then its constellation.
    """
    output, precision = likelihood
    kinds = [Constellation(bits) for bits in dict.fromkeys([*TESTED_BITS, *symbols.bits])]
    data, powers = symbols.data.expand(output.shape), precision.new_tensor(POWERS)
    with torch.no_grad():
        gaussian = [Constellation(0).evidence(output * power.sqrt(), precision * power) for power in powers]
        # Each OFDM symbol is tested on its own: Gaussian data against silence, whose evidence is 0.
        sending, silent, used = (x[..., None, :] for x in (gaussian[0], torch.zeros_like(precision), data))
        data = data & (_best([sending, silent], [True, False], used) == 0)[..., 0]
        # Further from the pilots, a change of power may be the channel's own.
        pilots = pad((symbols.pilots != 0).any(-1), (1, 1))
        power = powers[_best(gaussian, powers == 1, data & pilots.unfold(-1, 3, 1).any(-1)[..., None])]
    output, precision = output * power.sqrt(), precision * power
    with torch.no_grad():
        given = torch.tensor([[kind.bits == own for kind in kinds] for own in symbols.bits])
        choice = _best([kind.evidence(output, precision) for kind in kinds], given, data)
    mean, variance = torch.zeros_like(output), torch.zeros_like(precision)
    for index in set(choice.flatten().tolist()):
        own = kinds[index].moments(output, precision)
        mean, variance = (torch.where(choice == index, *pair) for pair in zip(own, (mean, variance), strict=True))
    return torch.where(data, mean * power.sqrt(), symbols.pilots), variance * power * data


class DataAidedFilter(FilterModule):
    """`MMSEFilter`, and then some rounds in which the detected data count as further pilots. It needs no decoder.

    Each round detects as `Detector` does, and hands each symbol's posterior mean and variance to the same model as the
    pilots, with its array and its neighbours. So the channel is followed away from the pilots too. The estimate's
    interference is that of the data symbols. ``(Grid, Covariances) -> (..., T, K, N, S, F)``.

    The data are taken to have unit power, and to lie where `Detector` takes them; calls take its ``allocation`` too.
    It notices symbols on which a user is silent, and pilots whose boost of 3 or 4.8 dB is given wrongly.

    Args:
        constellation: as for `Detector`. Where another one explains a user's slot far better, that is
            used.
        rounds: of detection and estimation.

    Reference:
        A. P. Dempster, N. M. Laird and D. B. Rubin, "Maximum likelihood from incomplete data via the EM algorithm",
        1977.

    Example:
        >>> grid, channel = wideband.replace(snr_db=10.0, cells=1).sample(1, generator)
        >>> plain, aided = (tg.ofdm.ChannelEstimator(filter=x)(grid) for x in (None, tg.ofdm.DataAidedFilter("qpsk")))
        >>> bool(tg.ofdm.nmse(aided, channel).mean() < tg.ofdm.nmse(plain, channel).mean() / 2)
        True
    """

    def __init__(self, constellation: str | Sequence[str], rounds: int = 4) -> None:
        super().__init__()
        self.constellation, self._constellations = constellation, Constellations(constellation)
        self.rounds, self.from_pilots = whole("rounds", rounds, 1), MMSEFilter()

    def extra_repr(self) -> str:
        return f"{self.constellation!r}, rounds={self.rounds}"

    def forward(self, grid: Grid, covariances: Covariances, *, allocation: Any = None) -> Tensor:
        return self.posterior(grid, covariances, allocation=allocation).channel

    def posterior(self, grid: Grid, covariances: Covariances, *, allocation: Any = None) -> Estimate:
        """The same channels, with their error variance and the interference."""
        symbols = self._constellations.on(grid, allocation)
        loop = Loop(self.from_pilots.solve(grid, covariances), grid, symbols)
        for _ in range(0 if grid.received.is_meta else self.rounds):
            loop.detect(None)
            loop.learn(None, _best_explained)
        return loop.estimate
