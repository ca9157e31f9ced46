"""Covariances as power spectra over a grid of directions."""

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, normalize

from ...core.arrays import Array
from ...linalg.basics import congruence, ratio, squared, trace
from ...linalg.spectrum import EPS
from .tuning import AngularTuning

PANEL_POINTS = 64  # An axis of a panel gets no more grid points than this, unless that halves its oversampling.
SECTORS = 16  # An axis is cut into at most this many sectors, each about as wide as a user's beam.


def _grid_size(columns: int, rows: int, tuning: AngularTuning) -> list[int]:
    """The number of grid points on the horizontal and on the vertical axis."""
    factor = tuning.oversampling
    if min(columns, rows) == 1:
        return [factor * n if n > 1 else 1 for n in (columns, rows)]
    return [min(factor * n, max(factor // 2 * n, PANEL_POINTS)) for n in (columns, rows)]


def _coherencies(polarizations: int, device: torch.device) -> Tensor:
    """Flattened ``2×2`` matrices ``(states, 4)`` of 26 pure polarisations, spread over the Poincaré sphere."""
    if polarizations == 1:
        return torch.ones(1, 1, dtype=torch.complex128, device=device)
    points = [point for point in product((-1, 0, 1), repeat=3) if any(point)]
    q, u, v = normalize(torch.tensor(points, dtype=torch.float64, device=device)).unbind(-1)
    return torch.stack([1 + q + 0j, u - 1j * v, u + 1j * v, 1 - q + 0j], dim=-1)


class AngularGrid:
    """``θ = Σ γ a aᴴ`` over responses ``a`` on an even grid of spatial frequencies, which is a tight frame.

    The grid covers the whole circle of frequencies, so it suits any spacing. `covariance` and its adjoint
    `periodogram` both go through the table of antenna lags and an FFT, at ``O(N²)``.

    Args:
        phases: each antenna's phase factor ``(..., N)``, if they are not all 1.
        basis: the coordinates of the matrices as columns ``(..., 1, N, r)``, if they are not the antennas. Behind
            a front end ``F`` they are ``Fᴴ``.
    """

    def __init__(
        self,
        array: Array,
        device: torch.device,
        tuning: AngularTuning,
        phases: Tensor | None = None,
        basis: Tensor | None = None,
    ) -> None:
        polarizations, columns, rows = array.shape
        across, up = _grid_size(columns, rows, tuning)
        side, column, row = array.positions(device)
        lag = (column[:, None] - column) % across * up + (row[:, None] - row) % up
        self._index = ((side[:, None] * polarizations + side) * across * up + lag).flatten()
        self._table = (polarizations**2, across, up)
        self._coherency = _coherencies(polarizations, device)
        self._phases = None if phases is None else (phases[..., :, None] * phases[..., None, :].conj())[..., None, :, :]
        self._basis, self._size = basis, array.antennas
        self._shape, self._places = array.shape, (side * columns + column) * rows + row

    def covariance(self, spectrum: Tensor) -> Tensor:
        """``θ`` ``(..., M, N, N)`` from ``γ`` ``(..., M, states, across, up)``."""
        lags = torch.fft.ifft2(torch.einsum("...sxy,sp->...pxy", spectrum + 0j, self._coherency), norm="forward")
        matrices = lags.flatten(-3).index_select(-1, self._index).unflatten(-1, (self._size, self._size))
        matrices = matrices if self._phases is None else matrices * self._phases
        return matrices if self._basis is None else congruence(self._basis.mH, matrices)

    def periodogram(self, matrices: Tensor) -> Tensor:
        """``aᴴ X a`` on the grid, for positive semidefinite ``X`` ``(..., M, N, N)``."""
        matrices = matrices if self._basis is None else congruence(self._basis, matrices)
        matrices = matrices if self._phases is None else matrices * self._phases.conj()
        lags = matrices.new_zeros(*matrices.shape[:-2], *self._table).flatten(-3)
        lags = lags.index_add(-1, self._index, matrices.flatten(-2)).unflatten(-1, self._table)
        power = torch.einsum("...pxy,sp->...sxy", torch.fft.fft2(lags), self._coherency.conj()).real
        # The transform leaves rounding of either sign where the power is zero.
        return torch.maximum(power, 64 * EPS * power.amax((-3, -2, -1), keepdim=True))

    def sector_powers(self, vectors: Tensor) -> Tensor:
        """The power of ``vectors`` ``(..., S, N)`` in ``B`` sectors that cover all directions, ``(..., B, S)``."""
        vectors = vectors if self._basis is None else vectors @ self._basis[..., 0, :, :].mT
        # The phases' products with that of the first antenna are the phases, but for a common one.
        vectors = vectors if self._phases is None else vectors * self._phases[..., 0].conj()
        beams = squared(torch.fft.fft2(vectors[..., self._places.argsort()].unflatten(-1, self._shape))).sum(-3)
        sectors = adaptive_avg_pool2d(
            beams.flatten(0, -3), (min(beams.shape[-2], SECTORS), min(beams.shape[-1], SECTORS))
        )
        return sectors.reshape(*vectors.shape[:-1], -1).mT

    def spectrum_near(self, matrices: Tensor, sharpness: int) -> Tensor:
        """A smooth ``γ`` near ``matrices``: their periodogram to the power ``sharpness``, scaled to their trace."""
        power = self.periodogram(matrices) ** sharpness
        return power * ratio(trace(matrices), trace(self.covariance(power)))[..., None, None, None]
