"""Estimating grids one after the other into one file, and summing up their users."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import nr, ofdm
from ..core.protocol import needs_covariances, posterior_of, states_error
from ..core.versions import VERSIONS
from ..io.estimates import WIDEBAND_FIELD
from ..io.writing import Writer
from ..linalg.basics import ratio, squared
from ..ofdm.stages import with_found_neighbors

SlotHook = Callable[[ofdm.Grid, Any], Any]


def _delay_and_motion(fit: ofdm.Covariances) -> dict[str, Tensor]:
    """Each user's mean and rms spread of its power delay profile, frequency offset and Doppler spread."""
    share = ratio(fit.delay_profile, fit.delay_profile.sum(-1, keepdim=True))
    mean = (share * fit.delays).sum(-1)
    spread = (share * (fit.delays - mean[..., None]).square()).sum(-1).sqrt()
    return {"mean_delay": mean + fit.shift, "delay_spread": spread, "offset": fit.offset, "doppler": fit.doppler}


def _check_range(power: float, dtype: torch.dtype) -> None:
    """Raise if errors beside this ``power`` would be written as zero or as infinite."""
    if power and not torch.finfo(dtype).tiny <= power <= torch.finfo(dtype).max:
        raise ValueError(f"The channels' power is {power:.2g}, which {dtype} cannot hold. Scale the signals toward 1.")


class EstimateWriter:
    """Takes grids in the order of their slots. ``bar`` is a progress bar that knows the number of all slots."""

    def __init__(
        self,
        writer: Writer,
        estimator: ofdm.ChannelEstimator | None,
        search: nr.NeighborSearch | None,
        bar: Any,
        each_slot: SlotHook | None,
    ) -> None:
        self.writer, self.estimator = writer, estimator or ofdm.ChannelEstimator()
        self.search = search or getattr(self.estimator, "neighbors", None)
        self.bar, self.each_slot, self.done = bar, each_slot, 0
        self.skipped: list[int] = []
        self._last: dict[str, Tensor] = {}  # The arrays of the last slot that was estimated.
        self.sums: dict[str, Any] = defaultdict(float)
        self.cells: dict[int, Any] = defaultdict(float)  # Each identity's power at each station, summed over slots.

    def put_slots(self, arrays: Mapping[str, Any], axis: int = 0, first: int | None = None) -> None:
        """Write these arrays, whose slots lie along ``axis``, from the slot ``first``. Default: as the next slots."""
        first = self.done if first is None else first
        for name, part in arrays.items():
            shape, index = list(part.shape), [slice(None)] * part.ndim
            shape[axis], index[axis] = self.bar.total, slice(first, first + shape[axis])
            self.writer.put_part(name, part, tuple(shape), tuple(index))

    def add(self, grid: ofdm.Grid, slots: np.ndarray | None, trusted: np.ndarray | None = None) -> None:
        """Learn from ``grid``, and write the channels of its slots, whose numbers are ``slots`` if they are known.

        Pilots in a slot that is not ``trusted`` are neither learnt from nor used: `finish` fills in that slot.
        """
        used = np.ones(len(grid), bool)
        if trusted is not None:
            self.put_slots({"trusted": trusted})
            has_pilots = (grid.pilots != 0).movedim(-4, 0).flatten(1).any(1).numpy()
            used = (trusted | ~has_pilots) & (trusted & has_pilots).any()
        if used.any():
            index = np.flatnonzero(used)
            part = grid if used.all() else grid[index.tolist()]
            self._estimate(part, None if slots is None else slots[index], self.done + index)
        self.skipped += (self.done + np.flatnonzero(~used)).tolist()
        self.done += len(grid)
        self.bar.update(int((~used).sum()))

    def _estimate(self, grid: ofdm.Grid, slots: np.ndarray | None, rows: np.ndarray) -> None:
        grid, filter = self._with_neighbors(grid, slots), self.estimator.filter
        fit = self.estimator.covariance(grid) if states_error(filter) or needs_covariances(filter) else None
        power: Any = 0
        for t in range(len(grid)):
            if states_error(filter):
                result = posterior_of(filter)(grid[t], fit)
                parts = {name: getattr(result, name) for name in ("channel", "error_variance", "interference")}
                self.sums["error"] += result.error_variance.mean((-5, -3, -2, -1), dtype=torch.float64)
            else:
                parts = {"channel": (result := filter(grid[t], fit))}
            power = power + squared(parts["channel"].to(torch.complex128)).mean((-5, -3, -2, -1))
            self.put_slots(parts, len(grid.batch_shape), rows[t])
            self._last = parts
            if self.each_slot is not None:
                self.each_slot(grid[t], result)
            self.bar.update()
        self.sums["power"] += power
        if states_error(filter) and isinstance(fit, ofdm.Covariances):
            for name, value in _delay_and_motion(fit).items():
                self.sums[name] += power * value[..., : grid.users]

    def _with_neighbors(self, grid: ofdm.Grid, slots: np.ndarray | None) -> ofdm.Grid:
        if grid.neighbors is not None or not isinstance(self.search, nr.NeighborSearch):
            return with_found_neighbors(grid, self.search)
        pilots = self.search(grid, slots)
        for station, found in enumerate(self.search.found):
            active = iter(found.pilots.any((2, 3)).sum(0).tolist())
            for cell in found.cells:
                level = torch.zeros(len(self.search.found), dtype=torch.float64)
                level[station] = sum(power * next(active) for power in cell.power)
                self.cells[cell.n_id] += level.reshape(grid.batch_shape)
        return grid.with_neighbors(pilots)

    def finish(self) -> dict[str, Tensor]:
        """Write and return the report. Over several grids, a user's values are weighted by its power in each."""
        sums, slots = dict(self.sums), self.done - len(self.skipped)
        if not slots:
            raise ValueError("No slot with pilots is trusted, so there is nothing to estimate.")
        power, error = sums.pop("power"), sums.pop("error", None)
        report = {"received_power": power / slots}
        if error is not None:
            _check_range(float(power.max()) / slots, self._last["error_variance"].dtype)
        if sums:
            report = {"received_power": (power + error) / slots, "predicted_nmse": ratio(error, power + error)}
            report |= {name: ratio(value, power) for name, value in sums.items()}
        if n_id := sorted(self.cells):
            levels = torch.stack([self.cells[x] for x in n_id], -1) / slots
            report |= {"neighbor_n_id": torch.tensor(n_id).expand(levels.shape), "neighbor_power": levels}
        self._fill_skipped(report["received_power"])
        for name, value in report.items():
            self.writer.put(name, value)
        self.writer.put(WIDEBAND_FIELD, VERSIONS["wideband_estimates"])
        return report

    def _fill_skipped(self, power: Tensor) -> None:
        """Nothing is known of an untrusted slot's channels: their estimate is zero, and its error their ``power``."""
        parts = self._last | {"channel": torch.zeros_like(self._last["channel"])}
        if (error := parts.get("error_variance")) is not None:
            parts["error_variance"] = power[..., None, :, None, None, None].to(error.dtype).expand_as(error)
        for row in self.skipped:
            self.put_slots(parts, power.ndim - 1, row)
