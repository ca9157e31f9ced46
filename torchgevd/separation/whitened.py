"""A block's data after whitening, where the matched filter is the MMSE combiner."""

import torch
from torch import Tensor

from ..linalg.basics import cholesky, diagonal, identity, inverse_root, ratio, scale, squared, trace
from .decisions import unit_power


def each_row(matrix: Tensor, rows: Tensor) -> Tensor:
    """A station's ``matrix`` ``(..., 1, N, N)`` applied to its ``rows`` ``(..., T, M, N)``, in one product."""
    return (rows.flatten(-3, -2) @ matrix[..., 0, :, :].mT).unflatten(-2, rows.shape[-3:-1])


def coherence(products: Tensor) -> Tensor:
    """The squared correlations ``(..., M, M)`` of vectors with these inner ``products``."""
    norm = diagonal(products)
    return ratio(squared(products), norm[..., :, None] * norm[..., None, :])


class Expected:
    """A ``covariance`` ``(..., 1, N, N)`` that data should have, with its Cholesky factor and the inverses of both.

    ``antennas`` ``(..., 1, 1, 1)`` counts those that are alive.
    """

    def __init__(self, covariance: Tensor, antennas: Tensor) -> None:
        self.antennas = antennas
        self.root, self.whitener = cholesky(covariance), inverse_root(covariance)
        self.precision = self.whitener.mH @ self.whitener

    def filters(self, channels: Tensor) -> Tensor:
        """The rows ``gᴴ C⁻¹`` for ``channels`` ``(..., T, M, N)``."""
        return each_row(self.precision, channels).conj()


class Whitened:
    """``L⁻¹ Y`` for data ``Y`` ``(..., T, N, U)``, with ``L Lᴴ = C + Y Yᴴ/N`` for their ``expected`` covariance ``C``.

    So ``C`` counts as ``N`` samples beside the block's own. The data are first whitened by ``C`` alone. That leaves
    values of similar size, so the work for each block can be done in the precision of the signals. Channels are rows,
    ``(..., T, M, N)``, and so are symbols, ``(..., T, M, U)``.
    """

    def __init__(self, data: Tensor, expected: Expected) -> None:
        data, self._expected = expected.whitener.to(data.dtype) @ data, expected
        energy = torch.view_as_real(data.detach()).flatten(-3).norm(dim=-1)
        # Data whose fourth power would overflow are a fault, and are left out.
        data = torch.where((energy**4).isfinite()[..., None, None], data, 0)
        sample = data @ data.mH / expected.antennas
        # Loading by a few rounding errors keeps the sum definite where a few samples are far larger than the rest.
        self._root = cholesky(sample + scale(1 + 4 * torch.finfo(data.dtype).eps * trace(sample), identity(sample)))
        self.data = torch.linalg.solve_triangular(self._root, data, upper=False)

    def white(self, channels: Tensor) -> Tensor:
        """``channels`` in these coordinates."""
        channels = each_row(self._expected.whitener, channels).to(self.data.dtype)
        return torch.linalg.solve_triangular(self._root, channels.mT, upper=False).mT

    def coloured(self, channels: Tensor) -> Tensor:
        """White ``channels`` back at the antennas, in double precision."""
        return each_row(self._expected.root, (channels @ self._root.mT).to(torch.complex128))

    def output(self, channels: Tensor) -> Tensor:
        """The outputs of the MMSE combiners for white ``channels``, at unit power."""
        return unit_power(channels.conj() @ self.data)

    def matched(self, symbols: Tensor) -> Tensor:
        """``Y conj(x)`` for each row of ``symbols``, as white channels."""
        return symbols.conj() @ self.data.mT
