"""From a file of signals to a file of estimates."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..analysis.diagnosis import BLOCKS, Diagnosis, diagnose_with_notices
from ..core.arguments import whole
from ..core.memory import FIT_MATRICES, check_memory
from ..core.notices import EstimationWarning, emit, notice
from ..core.protocol import decodes_data, memory_of, takes_statistics
from ..core.versions import VERSIONS
from ..estimator import ChannelEstimator
from ..filters.base import fitting_for
from ..filters.least_squares import LeastSquaresFilter
from ..io.containers import FilePath
from ..io.estimates import PER_USER, VERSION_FIELD
from ..io.interrupts import interruptible
from ..io.recording import Recording
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.schedule import is_full, is_separable
from ..model.statistics import Statistics
from ..model.stream import Past, quiet_at_all_stations, quiet_statistics
from ..model.window import DATA_SAMPLES, capacity, chosen, latest
from .destination import Destination
from .settings import BlockSettings

STREAM_ABOVE = 2**29
SAMPLE_BYTES = 8  # Signals are counted as complex64.
COPIES = 8  # A fit holds about this many times its signals, so a long file's gets that much less than `stream_above`.
STRETCH = 64  # Blocks are taken from a long file in runs of this many, in which a fit can see how fast channels fade.
GOLDEN = (5**0.5 - 1) / 2  # The multiples of this number, modulo 1, are spread evenly however many of them are taken.


def estimate_file(
    path: FilePath,
    out: FilePath,
    estimator: ChannelEstimator | None = None,
    *,
    mat_version: str | None = None,
    progress: bool = False,
    force: bool = False,
    stream_above: int = STREAM_ABOVE,
    **how: Any,
) -> Diagnosis:
    """Estimate the channels of all blocks in a file, and write them with the covariances.

    ``out`` gets ``channel`` ``(..., T, K, N)``, ``covariance`` ``(..., K, N, N)``, ``background`` ``(..., N, N)``
    and the diagnosis for each user. It appears only once it is complete. The diagnosis's warnings are also
    raised as `EstimationWarning`.

    Args:
        estimator: default: ``ChannelEstimator()``. It is least squares if the schedule does not tell the users apart.
        mat_version: ``"5"`` or ``"7.3"``. Default: 7.3 if the input is, else 5.
        progress: whether to show progress bars.
        force: whether to replace a file at ``out`` that is no earlier output for this input. The input never is.
        stream_above: a file with more bytes of signals than this, by default 512 MiB, counts as long. A fit
            that needs the blocks themselves then gets a bounded number of them, from all parts of the file.
        **how: ``fields``, ``axes`` and ``index_base``, as for `torchgevd.io.Recording`.

    Example:
        >>> tg.io.write_blocks("signals.npz", train.blocks)
        >>> tg.estimate_file("signals.npz", "estimates.npz").predicted_nmse.shape
        torch.Size([4])
    """
    destination = Destination(out, mat_version, force, progress)
    return estimate_blocks(path, BlockSettings(**how), destination, estimator, stream_above)


@torch.no_grad()
@interruptible()
def estimate_blocks(
    path: FilePath,
    settings: BlockSettings,
    destination: Destination,
    estimator: ChannelEstimator | None = None,
    stream_above: int = STREAM_ABOVE,
) -> Diagnosis:
    """The narrowband pipeline behind `estimate_file`. It reads the file twice: to fit, and then to filter."""
    most_samples = whole("stream_above", stream_above, 0) // SAMPLE_BYTES
    destination.check([path])
    with Recording(path, **vars(settings)) as recording, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimationWarning)
        stations, sizes = math.prod(recording.batch_shape), {"antennas": recording.antennas, "users": recording.users}
        check_memory(FIT_MATRICES * stations * (recording.users + 1) * recording.antennas**2, **sizes)
        estimator = estimator or _default(recording)
        covariances, statistics = _fit(estimator, recording, most_samples, destination)
        head = _head(recording, most_samples)
        diagnosis, notices = diagnose_with_notices(head, covariances, statistics, estimator.filter)
        del head
        diagnosis.method = f"{estimator.covariance} and {estimator.filter}, giving {covariances}"
        if recording.unused:
            diagnosis.method += f"; not used from the file: {', '.join(recording.unused)}"
        with destination.open(recording.container.format) as writer:
            shape, start = (*recording.batch_shape, len(recording), recording.users, recording.antennas), 0
            past = Past()
            for blocks in _chunks(recording, "Estimating channels", destination):
                index = [slice(None)] * len(shape)
                index[-3] = slice(start, start + len(blocks))
                start += len(blocks)
                writer.put_part("channel", past.filtered(estimator.filter, blocks, covariances), shape, tuple(index))
                past = past.after(blocks, memory_of(estimator.filter))
            writer.put("covariance", covariances.channel)
            writer.put("background", covariances.background)
            for name in PER_USER:
                writer.put(name, getattr(diagnosis, name))
            writer.put(VERSION_FIELD, VERSIONS["estimates"])
    _report(diagnosis, notices, [warning.message for warning in caught])
    return diagnosis


def _report(diagnosis: Diagnosis, notices: dict[str, EstimationWarning], caught: list[Warning | str]) -> None:
    """Add the ``caught`` warnings to the diagnosis, and issue one warning for each name in it."""
    first: dict[str, EstimationWarning] = {}
    for warning in caught:
        if not isinstance(warning, EstimationWarning) or not warning.name:
            warnings.warn(warning, stacklevel=3)
            continue
        first.setdefault(warning.name, warning)
        known = diagnosis.warnings.setdefault(warning.name, warning.message)
        # Each chunk of a long file names its own loud blocks.
        if warning.name == "loud_blocks" and warning.message not in known:
            diagnosis.warnings[warning.name] += f" {warning.message}"
    first |= notices
    for name, message in diagnosis.warnings.items():
        emit(first[name]._reworded(message) if name in first else notice(name, message))


def _default(recording: Recording) -> ChannelEstimator:
    if not (is_separable(recording.schedule, recording.pilots) | is_full(recording.schedule, recording.pilots)).all():
        return ChannelEstimator(filter=LeastSquaresFilter())
    return ChannelEstimator()


def _fit(
    estimator: ChannelEstimator, recording: Recording, most_samples: int, destination: Destination
) -> tuple[Covariances, Statistics]:
    """The covariances, and the statistics of the whole file. Only a short file is ever read at once."""
    covariance, past, statistics, parts = estimator.covariance, Past(), 0, []
    is_sampled = recording.samples > most_samples and not takes_statistics(covariance)
    data_samples = recording.data_samples if decodes_data(covariance) else min(recording.data_samples, DATA_SAMPLES)
    wanted = _sampled(recording, most_samples, data_samples) if is_sampled else None
    for blocks in _chunks(recording, "Reading", destination):
        loud = past.loud(blocks)
        if wanted is not None:
            taken = wanted[past.count : past.count + len(blocks)]
            taken = taken if loud is None else taken & quiet_at_all_stations(loud)
            data = blocks.data if blocks.data is None else blocks.data[..., :data_samples]
            parts += [blocks._with(data=data)[taken]] if taken.any() else []
        statistics += quiet_statistics(blocks, loud)  # type: ignore[assignment]
        past = past.after(blocks, 0)
    assert isinstance(statistics, Statistics)
    with fitting_for(estimator.filter):
        if takes_statistics(covariance):
            return covariance(statistics), statistics
        return covariance(chosen(Blocks.cat(parts), slice(None)) if is_sampled else recording.read()), statistics


def _sampled(recording: Recording, most_samples: int, data_samples: int) -> Tensor:
    """The mask ``(T,)`` of a long file's fitted blocks: runs from all over it, with some of every user."""
    each = math.prod(recording.batch_shape) * recording.antennas * (recording.pilots + data_samples)
    count = max(capacity(recording.antennas), most_samples // (COPIES * each))
    run = torch.arange(len(recording), device=recording.schedule.device) // STRETCH
    order = (run.double() * GOLDEN % 1).argsort(stable=True)
    return torch.zeros_like(run, dtype=torch.bool).index_fill(
        0, order[latest(recording.schedule[..., order, :], count)], True
    )


def _head(recording: Recording, most_samples: int) -> Blocks:
    """The first blocks, as many as the diagnosis looks at, but beyond a few no more than half of ``most_samples``."""
    return recording.read(0, max(STRETCH, min(BLOCKS, most_samples // 2 * len(recording) // recording.samples)))


def _chunks(recording: Recording, task: str, destination: Destination) -> Iterator[Blocks]:
    with destination.bar(task, len(recording), "blocks") as bar:
        for blocks in recording.chunks():
            yield blocks
            bar.update(len(blocks))
