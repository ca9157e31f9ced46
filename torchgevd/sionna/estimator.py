"""The wideband estimator in the layouts of Sionna's receivers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import ofdm
from .._stored import Stored
from ..core.arguments import as_tensor
from ..core.arrays import AntennaLayout
from ..nr.identities import read_slots
from ..nr.receiving.other_cells import with_other_cells
from ..ofdm.grid import fits
from ..signals.numerology import SPACINGS, SYMBOLS


def _pilots(resource_grid: Any) -> tuple[Tensor, Tensor]:
    """The pilots ``(K, S, effective subcarriers)`` of a ``ResourceGrid``, and the elements that hold no data."""
    if not hasattr(resource_grid, "effective_subcarrier_ind"):
        hint = " Pass its .resource_grid." if hasattr(resource_grid, "resource_grid") else ""
        raise ValueError(f"resource_grid is a {type(resource_grid).__name__}; it needs Sionna's ResourceGrid.{hint}")
    mask, values = resource_grid.pilot_pattern.mask != 0, resource_grid.pilot_pattern.pilots
    pilots = values.new_zeros(mask.shape).masked_scatter(mask, values).flatten(0, 1)
    if not pilots.any():
        raise ValueError("resource_grid has no pilots; it needs a pilot_pattern, such as 'kronecker'.")
    reserved = mask.flatten(0, 1).all(0)
    if not (pilots * reserved).any():
        raise ValueError("All pilots of resource_grid share their elements with data; it needs some that do not.")
    return pilots * reserved, reserved


def _place_in_frame(grids: list[Any]) -> tuple[int, list[int]] | None:
    """`ChannelEstimator.place_in_frame`. Sionna's grid holds only the symbols of the allocation, and no slot number."""
    from sionna.phy.nr import PUSCHPilotPattern

    spacing, spare = grids[0].subcarrier_spacing, SYMBOLS - grids[0].num_ofdm_symbols
    if spacing not in SPACINGS or not all(isinstance(grid.pilot_pattern, PUSCHPilotPattern) for grid in grids):
        return None
    pilots = torch.stack([_pilots(grid)[0].detach().cpu() for grid in grids])
    for first in range(spare + 1):
        slots = nn.functional.pad(pilots, (0, 0, first, spare - first))
        numbers: Any = read_slots(ofdm.Grid(slots[:, :1], slots, spacing), 0)
        if None not in numbers:
            return first, numbers
    return None


class ChannelEstimator(Stored, nn.Module):
    """`torchgevd.ofdm.ChannelEstimator` in Sionna's layouts: ``(y, no) -> (h_hat, err_var)``.

    ``y`` is ``[batch, rx, rx_ant, symbol, fft_size]``, and both results are
    ``[batch, rx, rx_ant, tx, stream, symbol, effective subcarrier]``. The noise is learnt with the
    interference. Each receiver learns on its own.

    Args:
        resource_grid: Sionna's ``ResourceGrid``, such as a ``PUSCHTransmitter``'s. Or a list with one for each
            batch item, where the pilots change from slot to slot.
        array: the layout of each receiver's antennas. Sionna's ``PanelArray(4, 4, "dual", ...)`` is
            ``PlanarArray(4, 4, 2)``.
        one_drop: whether the batch holds the slots of one drop, so that it learns from all of them together.
            Otherwise each item is its own drop.
        forgetting: if given, each call goes on from the last, as `torchgevd.ofdm.OnlineEstimator` does.
        fast: as for `torchgevd.ofdm.ChannelEstimator`.
        neighbors: whether to search for other cells, where the pilots are the DMRS of 5G. Default: yes, unless
            ``fast``. Or a search of one's own, as for `torchgevd.ofdm.ChannelEstimator`.
        noise_floor: whether ``no`` is the thermal noise alone, below which the interference cannot lie. By default
            ``no`` is not read, since for Sionna's own estimators it has to include the interference.

    Attributes:
        resource_grid: the first grid. Assign another, or a list, when the next slot has other pilots.
        interference: that of the last call, ``[batch, rx, group of 12 subcarriers, rx_ant, rx_ant]``. The groups
            count from the first effective subcarrier, and include a null at DC.

    Example:
        >>> from sionna.phy.ofdm import ResourceGrid
        >>> grid = ResourceGrid(14, 48, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2])
        >>> y = grid.pilot_pattern.pilots.view(1, 1, 1, 1, 48).expand(3, 1, 4, 14, 48)
        >>> h_hat, err_var = tg.sionna.ChannelEstimator(grid, tg.LinearArray(4))(y, 0.1)
        >>> h_hat.shape
        torch.Size([3, 1, 4, 1, 1, 14, 48])
    """

    def __init__(
        self,
        resource_grid: Any,
        array: AntennaLayout | None = None,
        *,
        one_drop: bool = False,
        forgetting: float | None = None,
        fast: bool = False,
        noise_floor: bool = False,
        neighbors: Callable[[ofdm.Grid], Any] | bool | None = None,
    ) -> None:
        super().__init__()
        self.resource_grid, self.one_drop, self.noise_floor = resource_grid, one_drop, noise_floor
        self.online = forgetting is not None
        self.searches = not fast if neighbors is None else neighbors is True
        neighbors = None if isinstance(neighbors, bool) else neighbors
        self.estimator: Any = (
            ofdm.ChannelEstimator(array, fast=fast, neighbors=neighbors)
            if forgetting is None
            else ofdm.OnlineEstimator(array, forgetting, fast=fast, neighbors=neighbors)
        )
        self.interference: Tensor | None = None

    @property
    def resource_grid(self) -> Any:
        """The first grid. It is no submodule, since ``.to(torch.float32)`` would then drop half of its pilots."""
        return self._grids[0]

    @resource_grid.setter
    def resource_grid(self, resource_grid: Any) -> None:
        grids = list(resource_grid) if isinstance(resource_grid, Sequence) else [resource_grid]
        if len({_pilots(grid)[0].shape for grid in grids}) != 1:
            raise ValueError("resource_grid needs one grid, or several with the same streams, symbols and subcarriers.")
        effective = torch.as_tensor(np.asarray(grids[0].effective_subcarrier_ind), dtype=torch.long)
        # A null at DC stays in the grid, so that the subcarriers are evenly spaced.
        self.band = slice(int(effective[0]), int(effective[-1]) + 1)
        self.effective, self._grids = effective - effective[0], grids
        self._place: tuple[tuple[int, list[int]] | None] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        # nn.Module would register a grid as a submodule, and never call the setter.
        (object.__setattr__ if name == "resource_grid" else nn.Module.__setattr__)(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"interference": None}  # It may hold the graph of the last call.

    def _on_band(self, values: Sequence[Tensor]) -> Tensor:
        stacked = torch.stack(list(values))
        spread = stacked.new_zeros(*stacked.shape[:-1], self.band.stop - self.band.start)
        return spread.index_copy(-1, self.effective.to(stacked.device), stacked)

    def place_in_frame(self) -> tuple[int, list[int]] | None:
        """The grids' first symbol within its slot and each one's slot number, if their pilots are a DMRS that tells."""
        if self._place is None:
            self._place = (_place_in_frame(self._grids),)
        return self._place[0]

    def pattern(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The pilots ``(grids, K, S, F)`` and the elements without data, after checking that ``y`` suits them."""
        sizes = (self.resource_grid.num_ofdm_symbols, self.resource_grid.fft_size)
        if y.ndim != 5 or y.shape[-2:] != sizes or len(self._grids) not in (1, len(y)):
            batch = "batch" if len(self._grids) == 1 else len(self._grids)
            raise ValueError(
                f"y has shape {tuple(y.shape)}; it needs [{batch}, rx, rx_ant, symbol, fft_size] with "
                f"{sizes[0]} symbols and an fft_size of {sizes[1]}. Are two axes swapped?"
            )
        # The pilots are read anew in each call, since they may be trained.
        pilots, reserved = map(self._on_band, zip(*map(_pilots, self._grids), strict=True))
        return pilots, reserved

    def grid(self, y: Tensor, no: Any = None) -> ofdm.Grid:
        """``y`` as a `Grid` with the batch axes ``(rx,)`` for one drop, and else ``(batch, rx)``."""
        y = as_tensor("y", y)
        (pilots, reserved), y = self.pattern(y), y[..., self.band]
        spacing, noise = self.resource_grid.subcarrier_spacing, _thermal_noise(no, y) if self.noise_floor else None
        if self.one_drop:
            return ofdm.Grid(y.transpose(0, 1), pilots, spacing, reserved, noise=None if noise is None else noise.T)
        noise = None if noise is None else noise[..., None]
        return ofdm.Grid(y[:, :, None], pilots[:, None, None], spacing, reserved[:, None, None], noise=noise)

    def forward(self, y: Tensor, no: Any = None) -> tuple[Tensor, Tensor]:
        # The sizes inside depend on the signals, which torch.compile cannot trace.
        run = torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run
        return run(y, no)

    def _run(self, y: Tensor, no: Any) -> tuple[Tensor, Tensor]:
        grid = self.grid(y, no)
        if self.searches and not grid.received.is_meta and (place := self.place_in_frame()):
            grid = with_other_cells(grid, np.reshape(place[1], -1 if self.one_drop else (-1, 1, 1)), place[0])
        estimate = self.estimator.posterior(grid)
        channel, variance, self.interference = (
            x.transpose(0, 1) if self.one_drop else x[:, :, 0]
            for x in (estimate.channel, estimate.error_variance, estimate.interference)
        )
        h_hat, err_var = (x.transpose(2, 3).unflatten(3, (self.resource_grid.num_tx, -1)) for x in (channel, variance))
        if len(self.effective) == h_hat.shape[-1]:
            return h_hat, err_var
        return h_hat[..., self.effective.to(y.device)], err_var[..., self.effective.to(y.device)]


def _thermal_noise(no: Any, y: Tensor) -> Tensor:
    """Sionna's ``no``, a number or the first axes of ``[batch, rx, rx_ant]``, at the quietest antenna."""
    if no is None:
        raise ValueError("no is None; with noise_floor=True it needs the power of the thermal noise.")
    no = torch.as_tensor(no, device=y.device)
    if no.ndim > 3 or not fits(no.shape, y.shape[: no.ndim]):
        raise ValueError(
            f"no has shape {tuple(no.shape)}; it needs a number, or the first axes of {tuple(y.shape[:3])}."
        )
    return no[(..., *[None] * (3 - no.ndim))].amin(-1).expand(y.shape[:2])
