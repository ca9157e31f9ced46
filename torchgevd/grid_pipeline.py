"""From a file of OFDM slots to a file of estimates."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from . import ofdm
from .core.protocol import needs_covariances, posterior_of, states_error
from .core.versions import VERSIONS
from .io.containers import FilePath, recognise
from .io.estimates import WIDEBAND_FIELD, check_output
from .io.grids import read_grid
from .io.interrupts import interruptible
from .io.writing import writing
from .linalg.basics import ratio, squared


@torch.no_grad()
@interruptible()
def estimate_grid_file(
    path: FilePath,
    out: FilePath,
    estimator: ofdm.ChannelEstimator | None = None,
    *,
    mat_version: str | None = None,
    progress: bool = False,
    force: bool = False,
    **how: Any,
) -> dict[str, Tensor]:
    """Learn from all slots in a file, and write their channels. ``out`` appears only once it is complete.

    It gets ``channel`` and, but for least squares, ``error_variance`` and ``interference`` as in `ofdm.Estimate`,
    and the values that are returned.

    Args:
        estimator: default: ``ofdm.ChannelEstimator()``.
        mat_version, progress, force: as for `estimate_file`.
        **how: ``fields``, ``axes`` and ``spacing``, as for `torchgevd.io.read_grid`.

    Returns:
        For each user ``(..., K)``: ``received_power`` at one antenna and, but for least squares,
        ``predicted_nmse``, ``mean_delay`` and ``delay_spread`` in seconds, and ``offset`` and ``doppler`` in Hz.

    Example:
        >>> tg.io.write_grid("slots.npz", slots.grid)
        >>> tg.estimate_grid_file("slots.npz", "estimates.npz")["predicted_nmse"].shape
        torch.Size([4])
    """
    check_output(Path(path), out, mat_version, force)
    grid, estimator = read_grid(path, **how), estimator or ofdm.ChannelEstimator()
    mat_version = mat_version or ("7.3" if recognise(Path(path)) == "mat v7.3" else None)
    posterior = posterior_of(estimator.filter) if states_error(estimator.filter) else None
    fit = estimator.covariance(grid) if posterior or needs_covariances(estimator.filter) else None
    sums: dict[str, Any] = {}
    with writing(out, mat_version) as writer:
        for slot in tqdm(range(len(grid)), desc="Estimating channels", unit=" slots", disable=not progress):
            parts = vars(posterior(grid[slot], fit)) if posterior else {"channel": estimator.filter(grid[slot], fit)}
            for name, part in parts.items():
                shape, index, axis = list(part.shape), [slice(None)] * part.ndim, len(grid.batch_shape)
                shape[axis], index[axis] = len(grid), slice(slot, slot + 1)
                writer.put_part(name, part, tuple(shape), tuple(index))
                if name != "interference":
                    power = squared(part.cdouble()) if part.is_complex() else part.double()
                    sums[name] = sums.get(name, 0) + power.mean((-5, -3, -2, -1)) / len(grid)
        report = {"received_power": sums["channel"]}
        if posterior and isinstance(fit, ofdm.Covariances):
            report = _report(sums["channel"], sums["error_variance"], fit)
        for name, value in report.items():
            writer.put(name, value)
        writer.put(WIDEBAND_FIELD, VERSIONS["wideband_estimates"])
    return report


def _report(found: Tensor, error: Tensor, fit: ofdm.Covariances) -> dict[str, Tensor]:
    share = ratio(fit.delay_profile, fit.delay_profile.sum(-1, keepdim=True))
    mean = (share * fit.delays).sum(-1)
    return {
        "received_power": found + error,
        "predicted_nmse": ratio(error, found + error),
        "mean_delay": mean,
        "delay_spread": (share * (fit.delays - mean[..., None]).square()).sum(-1).sqrt(),
        "offset": fit.offset,
        "doppler": fit.doppler,
    }
