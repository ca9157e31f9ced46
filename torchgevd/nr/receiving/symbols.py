"""The users' symbols on a patch, with transform precoding."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.constellations import Constellation
from ...ofdm import Grid
from ...ofdm.detector import Symbols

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
    are those of the QAM symbols, each in the place of the element with its number.

    Reference:
        M. Tüchler and J. Hagenauer, "Linear time and frequency domain turbo equalization", 2001.
    """

    def __init__(self, grid: Grid, bits: Sequence[int], data: Tensor, inside: Tensor, precoded: list[Precoded]) -> None:
        spread = {x.layer for x in precoded}
        super().__init__(grid, [0 if k in spread else own for k, own in enumerate(bits)], data)
        self.data, self.free = data.expand(grid.pilots.shape), self.free & inside
        self._precoded, self._qam = precoded, Symbols(grid, bits, data)
        self._qam.data = self.data

    def moments(self, prior: Tensor | None, likelihood: Likelihood | None = None) -> tuple[Tensor, Tensor]:
        mean, variance = super().moments(prior, likelihood)
        if prior is None and likelihood is None:
            return mean, variance
        despread = likelihood and self.despread(prior, likelihood)
        for layer in self._precoded:
            own = self._spread_moments(layer, prior, despread)
            mean, variance = layer.put(mean, own[0]), layer.put(variance, own[1])
        return mean, variance

    def llr(self, prior: Tensor | None, likelihood: Likelihood) -> Tensor:
        return self._qam.llr(prior, self.despread(prior, likelihood))

    def despread(self, prior: Tensor | None, likelihood: Likelihood) -> Likelihood:
        """The likelihood of the QAM symbols, from that of the elements: MMSE equalisation in frequency."""
        output, precision = likelihood
        for layer in self._precoded:
            own, gain = layer.of(output), layer.of(precision)
            mean, variance = self._spread_moments(layer, prior, None) if prior is not None else (0 * own, 1.0)
            weights = 1 / (1 + gain * variance)
            weights = weights / weights.mean(-1, keepdim=True)
            common = (weights * gain).mean(-1, keepdim=True)
            matched = torch.fft.ifft(weights * (own - gain * mean) + common * mean, norm="ortho")
            output, precision = layer.put(output, matched), layer.put(precision, common)
        return output, precision

    def _spread_moments(
        self, layer: Precoded, prior: Tensor | None, despread: Likelihood | None
    ) -> tuple[Tensor, Tensor]:
        """The mean of a precoded layer's elements, and their variance, which is one for each OFDM symbol."""
        nothing = torch.zeros_like(layer.of(self.pilots))
        output, precision = (nothing, nothing.real) if despread is None else map(layer.of, despread)
        constellation = Constellation(self._qam.bits[layer.layer])
        mean, variance = constellation.moments(output, precision, None if prior is None else layer.of(prior))
        return torch.fft.fft(mean, norm="ortho"), variance.mean(-1, keepdim=True)
