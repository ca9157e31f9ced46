"""From a file of OFDM slots, or of a radio's samples, to a file of estimates."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .. import nr, ofdm
from ..core import memory
from ..core.arguments import as_tensor, whole
from ..io.containers import FilePath, recognise
from ..io.estimates import check_output
from ..io.grids import describe_grid
from ..io.interrupts import interruptible
from ..io.samples import Paths, Samples, open_samples
from ..io.writing import output_format, writing
from ..signals.numerology import BLOCK, SYMBOLS, slots_per_frame
from .acquisition import first_slot_of
from .output import EstimateWriter, SlotHook
from .slots import RecordedSlots


def scheduled_grid(
    path: FilePath, dmrs: Any = (), srs: Any = (), first_slot: int | None = None, **how: Any
) -> tuple[ofdm.Grid, str, int | None]:
    """The grid in a file, how it was read, and its first slot's number if that is given or found."""

    def make_pilots(received: np.ndarray, spacing: float) -> dict[str, Tensor]:
        nonlocal first_slot
        if received.ndim < 4 or 0 in received.shape or received.shape[-2] != SYMBOLS or received.shape[-1] % BLOCK:
            raise ValueError(
                f"{path}: received is read with the shape {received.shape}; pilots by their settings need "
                f"(T, N, {SYMBOLS}, F), with whole resource blocks in F. Another order is given as in --axes FSNT."
            )
        schedule = nr.Schedule(received.shape[-1] // BLOCK, spacing, dmrs, srs)
        if first_slot is None:
            station = as_tensor("received", received[(0,) * (received.ndim - 4)][: schedule.cycle])
            first_slot = first_slot_of(station, schedule, Path(path))
        slots = range(whole("first_slot", first_slot, 0), first_slot + received.shape[-4])
        return {"pilots": schedule(slots), "reserved": schedule.reserved(slots)}

    grid, description = describe_grid(path, make_pilots=make_pilots if dmrs or srs else None, **how)
    return grid, description + f"\nthe first slot is number {first_slot}" * (first_slot is not None), first_slot


def _search(neighbors: bool, dmrs: Any) -> nr.NeighborSearch | None:
    """The search that ``neighbors`` asks for. It counts resource blocks as the first DMRS does."""
    first = dmrs if isinstance(dmrs, dict) else next(iter(dmrs), {})
    return nr.NeighborSearch(first_resource_block=first.get("first_resource_block", 0)) if neighbors else None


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
    neighbors: bool = False,
    each_slot: SlotHook | None = None,
    **how: Any,
) -> dict[str, Tensor]:
    """Learn from all slots in a file, and write their channels. ``out`` appears only once it is complete.

    It gets ``channel`` and, but for least squares, ``error_variance`` and ``interference`` as in `ofdm.Estimate`,
    and the values that are returned.

    Args:
        estimator: default: ``ofdm.ChannelEstimator()``.
        mat_version, progress, force: as for `estimate_file`.
        neighbors: whether to find other cells and estimate with their pilots. Else the estimator's own search, if
            it has one, is used. A file's ``neighbor_pilots`` take the place of both.
        each_slot: is called with each slot's `ofdm.Grid` and its `ofdm.Estimate`, or its channel for least squares.
        **how: ``fields``, ``axes`` and ``spacing``, as for `torchgevd.io.read_grid`. ``dmrs`` and ``srs``, as for
            `nr.Schedule`, take the place of the file's pilots. ``first_slot`` is by default found from the pilots.

    Returns:
        For each user ``(..., K)``: ``received_power`` at one antenna and, but for least squares,
        ``predicted_nmse``, ``mean_delay`` and ``delay_spread`` in seconds, and ``offset`` and ``doppler`` in Hz.
        If other cells are heard, ``neighbor_n_id`` and ``neighbor_power`` ``(..., cells)``, summed over their ports.

    Example:
        >>> tg.io.write_grid("slots.npz", slots.grid)
        >>> tg.estimate_grid_file("slots.npz", "estimates.npz")["predicted_nmse"].shape
        torch.Size([4])
    """
    check_output(Path(path), out, mat_version, force)
    grid, _, first = scheduled_grid(path, **how)
    mat_version = mat_version or ("7.3" if recognise(Path(path)) == "mat v7.3" else None)
    with writing(out, mat_version) as writer, _bar(len(grid), progress) as bar:
        output = EstimateWriter(writer, estimator, _search(neighbors, how.get("dmrs", ())), bar, each_slot)
        output.add(grid, None if first is None else np.arange(first, first + len(grid)))
        return output.finish()


def _bar(slots: int, shown: bool) -> Any:
    return tqdm(total=slots, desc="Estimating channels", unit=" slots", disable=not shown)


def recorded_slots(
    source: Samples, resource_blocks: int | None, spacing: float | None, dmrs: Any, srs: Any, **timing: Any
) -> RecordedSlots:
    """The slots in ``source``, after checking that all that is needed to find them is given."""
    spacing = source.spacing if spacing is None else spacing
    needed = {"--spacing 30e3": spacing, "--resource-blocks 51": resource_blocks, "--dmrs n_id=1": dmrs or srs or None}
    needed["--sample-rate 30.72e6"] = source.sample_rate or timing.get("sample_rate")
    if missing := [flag for flag, value in needed.items() if value is None]:
        raise ValueError(f"{source.paths[0]} is read as a radio's samples, which need settings: {' '.join(missing)}.")
    return RecordedSlots(source, nr.Schedule(resource_blocks, spacing, dmrs, srs), **timing)  # type: ignore[arg-type]


@torch.no_grad()
@interruptible()
def estimate_samples_file(
    paths: Paths,
    out: FilePath,
    estimator: ofdm.ChannelEstimator | None = None,
    *,
    resource_blocks: int,
    spacing: float | None = None,
    dmrs: Any = (),
    srs: Any = (),
    sample_rate: float | None = None,
    carrier_frequency: float | None = None,
    swap_iq: bool = False,
    start: int | None = None,
    first_slot: int | None = None,
    frequency_offset: float | None = None,
    mat_version: str | None = None,
    progress: bool = False,
    force: bool = False,
    neighbors: bool = False,
    each_slot: SlotHook | None = None,
    tell: Callable[[str], Any] | None = None,
    **how: Any,
) -> dict[str, Tensor]:
    """Synchronise to a radio's samples, demodulate the slots that hold pilots, and write their channels.

    The recording is streamed, and up to 20 slots are fitted at a time. With an HDF5 or v7.3 ``out`` the memory is
    constant. If the pilots are not found, the error names the setting with which they are. ``out`` gets what
    `estimate_grid_file` writes, the grid (``received``, ``pilots``, ``reserved``, ``spacing``), the
    ``frequency_offset`` that was taken out, and each slot's number ``slot``, ``first_sample`` and ``time``.

    Args:
        paths: a file, or one for each antenna, as for `torchgevd.io.read_samples`.
        resource_blocks, spacing, dmrs, srs: as for `nr.Schedule`. An array's file may hold the ``spacing``.
        sample_rate, carrier_frequency: as for `nr.demodulate`. Default: the file's, and else a carrier of 0.
        swap_iq: for a file that has Q before I.
        start, first_slot, frequency_offset: the sample at which that slot begins, and the offset in Hz. With
            ``start`` nothing is searched for, followed or checked.
        estimator, mat_version, progress, force, neighbors, each_slot: as for `estimate_grid_file`.
        tell: is called once with a description of the samples and their timing.
        **how: ``number_format``, ``antennas``, ``field`` and ``axes``, as for `torchgevd.io.read_samples`.

    Returns:
        What `estimate_grid_file` does.

    Example:
        >>> tg.nr.modulate(slots.grid.received, 3.84e6, 30e3).T.contiguous().numpy().tofile("radio.dat")
        >>> settings = {"resource_blocks": 6, "spacing": 30e3, "sample_rate": 3.84e6, "dmrs": {"ports": range(4)}}
        >>> report = tg.estimate_samples_file("radio.dat", "out.h5", antennas=8, carrier_frequency=0, **settings)
        >>> report["predicted_nmse"].shape
        torch.Size([4])
    """
    with open_samples(paths, **how) as source:
        for path in source.paths:
            check_output(path, out, mat_version, force)
        timing = {"start": start, "first_slot": first_slot, "frequency_offset": frequency_offset}
        radio = {"sample_rate": sample_rate, "carrier_frequency": carrier_frequency, "swap_iq": swap_iq}
        recording = recorded_slots(source, resource_blocks, spacing, dmrs, srs, **radio, **timing)
        if tell is not None:
            tell(str(recording))
        schedule, count = recording.schedule, len(recording.slots)
        # A slot's channels and their errors take 12 bytes an entry, and its signals and its interference 8.
        size = (
            count
            * source.antennas
            * (12 * schedule([0]).numel() + 8 * (SYMBOLS * BLOCK + source.antennas) * resource_blocks)
        )
        if output_format(out, mat_version) not in ("hdf5", "mat v7.3") and 2 * size > memory.available():
            raise ValueError(
                f"out is {out}, which takes {size / 1e9:,.0f} GB in memory; write to .h5, which is streamed."
            )
        with writing(out, mat_version) as writer, _bar(count, progress) as bar:
            output = EstimateWriter(writer, estimator, _search(neighbors, schedule.dmrs), bar, each_slot)
            for grid, slots, first in recording:
                places = {"slot": slots % slots_per_frame(grid.spacing), "first_sample": first}
                signals = {name: getattr(grid, name) for name in ("received", "pilots")}
                output.put_slots(
                    places
                    | signals
                    | {"time": first / recording.sampling.rate, "reserved": schedule.reserved(slots).byte()}
                )
                output.add(grid, slots)
            writer.put("spacing", float(schedule.spacing))
            writer.put("frequency_offset", recording.timing.frequency_offset)
            return output.finish()
