"""The users' symbols on a patch, with transform precoding."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.constellations import Constellation
from ...ofdm import Grid
from ...ofdm.detector import Symbols
from .offsets import hidden_phases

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

    A data element that is zero on all antennas is an erasure, as where a radio has dropped samples. It says nothing of
    the bits, and to the estimator it is one on which nothing was sent.

    Attributes:
        turns: ``(b, T, K, S, 1)``, the offsets that `find_offsets` has found. They count as a part of what was sent.

    Reference:
        M. Tüchler and J. Hagenauer, "Linear time and frequency domain turbo equalization", 2001.
    """

    def __init__(self, grid: Grid, bits: Sequence[int], data: Tensor, inside: Tensor, precoded: list[Precoded]) -> None:
        spread = {x.layer for x in precoded}
        super().__init__(grid, [0 if k in spread else own for k, own in enumerate(bits)], data)
        self.data, self.free = data.expand(grid.pilots.shape), self.free & inside
        self.precoded, self._qam = precoded, Symbols(grid, bits, data)
        self._qam.data = self.data
        erased = data.any(0) & ~grid.received.any(-3)
        self._heard = ~erased[:, :, None] if erased.any() else None
        self.data, self.free = self.data & ~erased[:, :, None], self.free & ~erased
        self.turns: Tensor | None = None
        self._grid, self._settings = grid, (bits, data, inside, precoded)

    @property
    def interfere(self) -> bool:
        """Whether an element can hold several QAM symbols: those of several layers, or of a precoded one."""
        return len(self.bits) > 1 or bool(self.precoded)

    def select(self, items: Tensor) -> "SentSymbols":
        """The same for some items of the first axis."""
        some = SentSymbols(self._grid.map_fields(lambda x, _: x[items]), *self._settings)
        some.turns = None if self.turns is None else self.turns[items]
        return some

    def find_offsets(self, likelihood: Likelihood) -> None:
        """Set `turns` from the `hidden_phases` of each layer."""
        (output, precision), data = self.despread(None, likelihood), self._qam.data[0, 0]
        phases = [
            hidden_phases(bits, output[:, :, k], precision[:, :, k], data[k], sends.any(-1).nonzero()[:, 0])
            for k, (bits, sends) in enumerate(zip(self._qam.bits, self.pilots[0, 0], strict=True))
        ]
        if any(x.any() for x in phases):
            self.turns = torch.exp(1j * torch.stack(phases, 2)[..., None]).to(output.dtype)

    def moments(self, prior: Tensor | None, likelihood: Likelihood | None = None) -> tuple[Tensor, Tensor]:
        if prior is None and likelihood is None:
            return super().moments(None)
        mean, variance = super().moments(prior, None if likelihood is None else self._turned_back(likelihood))
        despread = None if likelihood is None else self.despread(prior, likelihood)
        for layer in self.precoded:
            own = self._spread_moments(layer, prior, despread)
            mean, variance = (layer.put(x, y * layer.of(self.data)) for x, y in zip((mean, variance), own, strict=True))
        return mean if self.turns is None else torch.where(self.data, mean * self.turns, mean), variance

    def llr(self, prior: Tensor | None, likelihood: Likelihood) -> Tensor:
        return self._qam.llr(prior, self.despread(prior, likelihood))

    def despread(self, prior: Tensor | None, likelihood: Likelihood) -> Likelihood:
        """The likelihood of the QAM symbols, from that of the elements. A precoded layer is equalised by MMSE."""
        output, precision = self._turned_back(likelihood)
        if self._heard is not None:
            output, precision = output * self._heard, precision * self._heard
        for layer in self.precoded:
            known = (0.0, 1.0) if prior is None else self._spread_moments(layer, prior, None)
            matched, common = _equalized(layer.of(output), layer.of(precision), *known)
            output, precision = layer.put(output, matched), layer.put(precision, common)
        return output, precision

    def _turned_back(self, likelihood: Likelihood) -> Likelihood:
        return likelihood if self.turns is None else (likelihood[0] * self.turns.conj(), likelihood[1])

    def _spread_moments(
        self, layer: Precoded, prior: Tensor | None, despread: Likelihood | None
    ) -> tuple[Tensor, Tensor]:
        """The mean of a precoded layer's elements, and their variance, which is one for each OFDM symbol."""
        nothing = torch.zeros_like(layer.of(self.pilots))
        output, precision = (nothing, nothing.real) if despread is None else map(layer.of, despread)
        constellation = Constellation(self._qam.bits[layer.layer])
        mean, variance = constellation.moments(output, precision, None if prior is None else layer.of(prior))
        return torch.fft.fft(mean, norm="ortho"), variance.mean(-1, keepdim=True)


def _equalized(output: Tensor, precision: Tensor, mean: Tensor | float, variance: Tensor | float) -> Likelihood:
    """The extrinsic likelihood of each row's inverse DFT, from that of its elements and their prior."""
    weights = 1 / (1 + precision * variance)
    weights = weights / weights.mean(-1, keepdim=True)
    common = (weights * precision).mean(-1, keepdim=True)
    return torch.fft.ifft(weights * (output - precision * mean) + common * mean, norm="ortho"), common
