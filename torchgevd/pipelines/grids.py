"""From a file of OFDM slots, or of a radio's samples, to a file of estimates."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import nr, ofdm
from ..core import memory
from ..core.notices import EstimationWarning
from ..core.protocol import needs_covariances
from ..io.containers import FilePath
from ..io.interrupts import interruptible
from ..io.samples import Paths
from ..nr.search import has_dmrs
from ..signals.numerology import BLOCK, SYMBOLS, slots_per_frame
from .destination import Destination
from .output import EstimateWriter, SlotHook
from .settings import GridSettings, SampleSettings
from .slots import RecordedSlots
from .sources import StoredSlots, open_slots


def estimate_grid_file(
    path: FilePath,
    out: FilePath,
    estimator: ofdm.ChannelEstimator | None = None,
    *,
    mat_version: str | None = None,
    progress: bool = False,
    force: bool = False,
    neighbors: bool | None = None,
    each_slot: SlotHook | None = None,
    **how: Any,
) -> dict[str, Tensor]:
    """Learn from all slots in a file, and write their channels. ``out`` appears only once it is complete.

    It gets ``channel`` and, but for least squares, ``error_variance`` and ``interference`` as in `ofdm.Estimate`,
    and the values that are returned. Pilots by their settings are checked, and give ``trusted`` ``(T,)``.

    Args:
        estimator: default: ``ofdm.ChannelEstimator()``.
        mat_version, progress, force: as for `estimate_file`.
        neighbors: whether to find other cells and estimate with their pilots. Default: yes, if the pilots are a
            5G DMRS, the estimator learns, and it has no search of its own. A file's ``neighbor_pilots`` come first.
        each_slot: is called with each trusted slot's `ofdm.Grid` and its `ofdm.Estimate`, or a least-squares channel.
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
    destination = Destination(out, mat_version, force, progress)
    return estimate_slots(path, GridSettings(**how), destination, estimator, neighbors, each_slot)


def estimate_samples_file(
    paths: Paths,
    out: FilePath,
    estimator: ofdm.ChannelEstimator | None = None,
    *,
    mat_version: str | None = None,
    progress: bool = False,
    force: bool = False,
    neighbors: bool | None = None,
    each_slot: SlotHook | None = None,
    tell: Callable[[str], Any] | None = None,
    **how: Any,
) -> dict[str, Tensor]:
    """Synchronise to a radio's samples, demodulate the slots that hold pilots, and write their channels.

    The recording is streamed, and up to 20 slots are fitted at a time. With an HDF5 or v7.3 ``out`` the memory is
    constant. If the pilots are not found, the error names the setting with which they are. ``out`` gets what
    `estimate_grid_file` writes, the grid (``received``, ``pilots``, ``reserved``, ``spacing``), the
    first slots' ``frequency_offset``, and each slot's number ``slot``, ``first_sample``, ``time``, ``removed_offset``
    and ``trusted``. After lost samples the timing is found again. A slot that they cut, or whose pilots are not heard,
    is not trusted: its channels are zero, and their error is the users' whole power.

    Args:
        paths: a file, or one for each antenna, as for `torchgevd.io.read_samples`.
        estimator, mat_version, progress, force, neighbors, each_slot: as for `estimate_grid_file`.
        tell: is called once with a description of the samples and their timing.
        **how: the settings below. It needs ``resource_blocks``, ``dmrs`` or ``srs``, and what the file does not say.
        resource_blocks, spacing, dmrs, srs: as for `nr.Schedule`. An array's file may hold the ``spacing``.
        sample_rate, carrier_frequency: as for `nr.demodulate`, but any rate is taken. Default: the file's.
        number_format, antennas, field, axes: as for `torchgevd.io.read_samples`.
        swap_iq: true for a file that has Q before I.
        start, first_slot, frequency_offset: the sample at which that slot begins, and the offset in Hz. With
            ``start`` nothing is searched for, followed or checked.

    Returns:
        What `estimate_grid_file` does.

    Example:
        >>> tg.nr.modulate(slots.grid.received, 3.84e6, 30e3).T.contiguous().numpy().tofile("radio.dat")
        >>> settings = {"resource_blocks": 6, "spacing": 30e3, "sample_rate": 3.84e6, "dmrs": {"ports": range(4)}}
        >>> report = tg.estimate_samples_file("radio.dat", "out.h5", antennas=8, carrier_frequency=0, **settings)
        >>> report["predicted_nmse"].shape
        torch.Size([4])
    """
    destination = Destination(out, mat_version, force, progress)
    return estimate_slots(paths, SampleSettings(**how), destination, estimator, neighbors, each_slot, tell)


@torch.no_grad()
@interruptible()
def estimate_slots(
    paths: Paths,
    settings: GridSettings | SampleSettings,
    destination: Destination,
    estimator: ofdm.ChannelEstimator | None = None,
    neighbors: bool | None = None,
    each_slot: SlotHook | None = None,
    tell: Callable[[str], Any] | None = None,
) -> dict[str, Tensor]:
    """The wideband pipeline behind `estimate_grid_file` and `estimate_samples_file`, which describe its arguments."""
    with open_slots(paths, settings, destination.check) as source:
        if tell is not None:
            tell(str(source))
        if isinstance(source, RecordedSlots):
            _check_room(source, destination)
        if neighbors is None:
            neighbors = _worth_searching(source, settings, estimator)
        search = nr.NeighborSearch(first_resource_block=settings.first_resource_block) if neighbors else None
        with (
            destination.open(source.format) as writer,
            destination.bar("Estimating channels", len(source), "slots") as bar,
            warnings.catch_warnings(),
        ):
            if isinstance(source, RecordedSlots):  # The FFT was ours, so a jump in mid-band is another signal's.
                warnings.filterwarnings("ignore", "subcarrier_order", EstimationWarning)
            output = EstimateWriter(writer, estimator, search, bar, each_slot)
            if isinstance(source, RecordedSlots):
                _add_recording(output, source)
            else:
                for stretch in source:
                    output.add(stretch.grid, stretch.slots, stretch.trusted)
            return output.finish()


def _worth_searching(
    source: StoredSlots | RecordedSlots,
    settings: GridSettings | SampleSettings,
    estimator: ofdm.ChannelEstimator | None,
) -> bool:
    """Whether other cells are searched for by default."""
    if estimator is not None and (getattr(estimator, "neighbors", None) or not needs_covariances(estimator.filter)):
        return False
    if isinstance(source, RecordedSlots) or settings.has_pilots:
        return bool(settings.dmrs)
    return has_dmrs(source.grid)


def _add_recording(output: EstimateWriter, recording: RecordedSlots) -> None:
    """Write the channels together with the demodulated slots, so that the output can itself be read as a grid."""
    for grid, slots, first_samples, trusted, offsets in recording:
        assert slots is not None and first_samples is not None and grid.reserved is not None
        output.put_slots(
            {
                "slot": slots % slots_per_frame(grid.spacing),
                "first_sample": first_samples,
                "received": grid.received,
                "pilots": grid.pilots,
                "time": first_samples / recording.rate,
                "removed_offset": offsets,
                "reserved": grid.reserved.byte(),
            }
        )
        output.add(grid, slots, trusted)
    output.writer.put("spacing", float(recording.schedule.spacing))
    output.writer.put("frequency_offset", recording.timing.frequency_offset)


def _check_room(recording: RecordedSlots, destination: Destination) -> None:
    """Raise if the output has to be held in memory, and would take more than half of it."""
    schedule, antennas = recording.schedule, recording.source.antennas
    channels = antennas * schedule([0]).numel()
    signals = antennas * SYMBOLS * BLOCK * schedule.resource_blocks
    interference = antennas**2 * schedule.resource_blocks
    # A complex entry takes 8 bytes, and each channel's error variance 4 more.
    size = len(recording) * (12 * channels + 8 * (signals + interference))
    if not destination.streams and 2 * size > memory.available():
        raise ValueError(
            f"out is {destination.path}, which takes {size / 1e9:,.0f} GB in memory; write to .h5, which is streamed."
        )
