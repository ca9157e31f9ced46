"""The users' symbols on a patch, with transform precoding."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.constellations import Constellation
from ...ofdm import Grid
from ...ofdm.detector import Symbols
from .offsets import hidden_offset

Likelihood = tuple[Tensor, Tensor]


class Precoded(NamedTuple):
    """A ``layer`` with transform precoding, and its flat ``elements`` ``(OFDM symbols, subcarriers)``."""

    layer: int
    elements: Tensor

    def of(self, values: Tensor) -> Tensor:
        """This layer's part of ``values`` ``(b, T, K, S, F, ...)``, with the axes of ``elements``."""
        return values[:, :, self.layer].flatten(2, 3)[:, :, self.elements]

    def put(self, values: Tensor, own: Tensor) -> Tensor:
        """``values`` with ``own`` in the place of this layer's part."""
        flat = values.flatten(3, 4).clone()
        flat[:, :, self.layer, self.elements] = own
        return flat.view(values.shape)


class SentSymbols(Symbols):
    """`Symbols` on exactly the elements ``data`` ``(K, S, F)``, even where another user has a pilot there.

    The elements of a ``precoded`` layer are the DFT of its QAM symbols, and so nearly Gaussian. Its priors and LLRs
    are those of the QAM symbols, each in the place of the element with its number. The first likelihood also shows
    such a layer's `hidden_offset`, which from then on counts as a part of what the layer sent.

    Reference:
        M. Tüchler and J. Hagenauer, "Linear time and frequency domain turbo equalization", 2001.
    """

    def __init__(self, grid: Grid, bits: Sequence[int], data: Tensor, inside: Tensor, precoded: list[Precoded]) -> None:
        spread = {x.layer for x in precoded}
        super().__init__(grid, [0 if k in spread else own for k, own in enumerate(bits)], data)
        self.data, self.free = data.expand(grid.pilots.shape), self.free & inside
        self.precoded, self._qam = precoded, Symbols(grid, bits, data)
        self._qam.data = self.data
        self.turns: dict[int, Tensor] = {}

    def turned(self, channel: Tensor) -> Tensor:
        """A ``channel`` ``(b, T, K, N, S, F)`` with the precoded layers' hidden offsets."""
        for layer, turns in self.turns.items():
            channel = channel.select_scatter(channel[:, :, layer] * turns[:, :, None], 2, layer)
        return channel

    def moments(self, prior: Tensor | None, likelihood: Likelihood | None = None) -> tuple[Tensor, Tensor]:
        mean, variance = super().moments(prior, likelihood)
        if prior is None and likelihood is None:
            return mean, variance
        despread = likelihood and self.despread(prior, likelihood)
        for layer in self.precoded:
            own = self._spread_moments(layer, prior, despread)
            mean, variance = layer.put(mean, own[0]), layer.put(variance, own[1])
        return mean, variance

    def llr(self, prior: Tensor | None, likelihood: Likelihood) -> Tensor:
        return self._qam.llr(prior, self.despread(prior, likelihood))

    def despread(self, prior: Tensor | None, likelihood: Likelihood) -> Likelihood:
        """The likelihood of the QAM symbols, from that of the elements: MMSE equalisation in frequency."""
        output, precision = likelihood
        for layer in self.precoded:
            own = layer.of(output), layer.of(precision)
            if layer.layer not in self.turns:
                self.turns[layer.layer] = self._hidden_turns(layer, _equalized(*own, 0.0, 1.0))
            matched, common = _equalized(
                *own, *((0.0, 1.0) if prior is None else self._spread_moments(layer, prior, None))
            )
            output, precision = layer.put(output, matched * self._turn(layer).conj()), layer.put(precision, common)
        return output, precision

    def _hidden_turns(self, layer: Precoded, despread: Likelihood) -> Tensor:
        """The factors ``(b, T, S, 1)`` of the layer's `hidden_offset`."""
        pilots = self.pilots[0, 0, layer.layer].any(-1).nonzero()[:, 0]
        lags = torch.arange(self.pilots.shape[-2], device=pilots.device) - pilots[0]
        offset = hidden_offset(self._qam.bits[layer.layer], *despread, lags[self._rows(layer)], lags[pilots])
        return torch.exp(1j * offset[..., None, None] * lags[:, None]).to(self.pilots.dtype)

    def _rows(self, layer: Precoded) -> Tensor:
        """The OFDM symbols that hold the layer's data."""
        return layer.elements[:, 0] // self.pilots.shape[-1]

    def _turn(self, layer: Precoded) -> Tensor:
        """Those symbols' factors, which are 1 until a likelihood has come."""
        return (
            self.turns[layer.layer][:, :, self._rows(layer)] if layer.layer in self.turns else self.pilots.new_ones(())
        )

    def _spread_moments(
        self, layer: Precoded, prior: Tensor | None, despread: Likelihood | None
    ) -> tuple[Tensor, Tensor]:
        """The mean of a precoded layer's elements, and their variance, which is one for each OFDM symbol."""
        nothing = torch.zeros_like(layer.of(self.pilots))
        output, precision = (nothing, nothing.real) if despread is None else map(layer.of, despread)
        constellation = Constellation(self._qam.bits[layer.layer])
        mean, variance = constellation.moments(output, precision, None if prior is None else layer.of(prior))
        return torch.fft.fft(mean, norm="ortho") * self._turn(layer), variance.mean(-1, keepdim=True)


def _equalized(output: Tensor, precision: Tensor, mean: Tensor | float, variance: Tensor | float) -> Likelihood:
    """The extrinsic likelihood of each row's inverse DFT, from that of its elements and their prior."""
    weights = 1 / (1 + precision * variance)
    weights = weights / weights.mean(-1, keepdim=True)
    common = (weights * precision).mean(-1, keepdim=True)
    return torch.fft.ifft(weights * (output - precision * mean) + common * mean, norm="ortho"), common
