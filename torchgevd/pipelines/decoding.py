"""From a file of slots or of a radio's samples, and their grants, to a file of transport blocks."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import nr
from ..core.arguments import one_of
from ..core.notices import notify
from ..io.containers import FilePath
from ..io.decoded import Decoded, as_arrays, write_decoded
from ..io.grants import Row, read_grants, row_of
from ..io.interrupts import interruptible
from ..io.samples import Paths, is_sigmf
from ..signals.numerology import FRAMES, numbers
from .destination import Destination
from .granted import Slot, open_granted
from .harq import Block, Processes
from .settings import GridSettings, SampleSettings

# It is called with each grant's results, its grant, and its equalised symbols ``(layers, n)``.
GrantHook = Callable[[Decoded, nr.Grant, Tensor], Any]


def decode_file(
    paths: Paths,
    out: FilePath,
    grants: FilePath | Sequence[Mapping[str, Any] | nr.Grant],
    receiver: nr.PUSCHReceiver | None = None,
    *,
    first_frame: int | None = None,
    mat_version: str | None = None,
    force: bool = False,
    **how: Any,
) -> dict[str, np.ndarray]:
    """Decode a grid or a radio's samples slot by slot, and write the blocks for `torchgevd.io.read_decoded`.

    Retransmissions are combined. ``out`` appears only once it is complete.

    Args:
        grants: a CSV or JSON table, or its rows as dictionaries. ``torchgevd decode --help`` lists the columns.
            An `nr.Grant` in place of a row holds in every slot.
        receiver: default: ``nr.PUSCHReceiver()``.
        first_frame: the frame of the first slot, for rows that name frames in a file that does not.
        mat_version, force: as for `estimate_file`.
        **how: as for `estimate_grid_file`, or for `estimate_samples_file` if ``resource_blocks`` is among them. The
            grants give the pilots.

    Returns:
        Arrays with an entry for each grant: ``index``, the slot's place in the file; ``frame``, or -1; ``slot``,
        ``rnti``, ``harq_process``, ``mcs``, ``rv`` and ``size`` in bits; the ``transmissions`` that were combined;
        ``crc``; ``delivered``, true where a block first passes; and ``trusted``, false where a block fails in a slot
        that has lost samples or shows no pilots. With a column for each layer: ``sinr_db``, ``evm`` as a ratio,
        ``delay`` in seconds and ``offset`` in Hz.

    Example:
        >>> grant = tg.nr.Grant(rnti=7, allocation=range(2), mcs=4)
        >>> sent = tg.nr.transmit([grant], [torch.ones(grant.size)], resource_blocks=4, slot=5)
        >>> torch.save({"received": sent[None], "spacing": 30e3}, "slot.pt")
        >>> rows = [{"index": 0, "slot": 5, "rnti": 7, "allocation": "0-1", "mcs": 4}]
        >>> tg.decode_file("slot.pt", "blocks.h5", rows)["crc"].tolist()
        [True]
    """
    if isinstance(grants, str | PathLike):
        rows = read_grants(grants)[0]
    else:
        rows = [row_of(f"grants[{number}]", row) for number, row in enumerate(grants)]
    is_grid = isinstance(paths, str | PathLike) and not is_sigmf(Path(paths)) and "resource_blocks" not in how
    kind: Any = GridSettings if is_grid else SampleSettings
    for name in how:
        one_of(f"A setting of {'a grid' if is_grid else 'samples'}", name, [field.name for field in fields(kind)])
    destination = Destination(out, mat_version, force, kind="decoded")
    return decode_slots(paths, kind(**how), rows, destination, receiver, first_frame)[0]


@torch.no_grad()
@interruptible()
def decode_slots(
    paths: Paths,
    settings: GridSettings | SampleSettings,
    rows: Sequence[Row],
    destination: Destination,
    receiver: nr.PUSCHReceiver | None = None,
    first_frame: int | None = None,
    each_grant: GrantHook | None = None,
    tell: Callable[[str], Any] | None = None,
) -> tuple[dict[str, np.ndarray], float]:
    """The pipeline behind `decode_file`. It also returns the subcarrier spacing."""
    if not rows:
        raise ValueError("grants is empty; it needs at least one row.")
    if first_frame is not None:
        numbers("first_frame", first_frame, FRAMES)
    receiver, processes = receiver or nr.PUSCHReceiver(), Processes()
    results: list[Decoded] = []
    left = {id(row): row for row in rows}
    with (
        open_granted(paths, settings, rows, first_frame, destination.check) as source,
        destination.open(source.format) as writer,
        # The blocks wait on disk, since their total size is known only at the end.
        tempfile.TemporaryFile(dir=Path(destination.path).parent) as blocks,
    ):
        if tell is not None:
            tell(source.description)
        for slot in source.slots:
            for row in slot.rows:
                left.pop(id(row), None)
            for result, grant, content, symbols in _decode(slot, source.spacing, receiver, processes):
                results.append(result)
                blocks.write(content)
                if each_grant is not None:
                    each_grant(result, grant, symbols)
        _report_left(list(left.values()), bool(results))
        write_decoded(writer, report := as_arrays(results), blocks)
    return report, source.spacing


def _decode(
    slot: Slot, spacing: float, receiver: nr.PUSCHReceiver, processes: Processes
) -> Iterator[tuple[Decoded, nr.Grant, bytes, Tensor]]:
    """The results of each grant of ``slot``, with the grant, its bytes and its equalised symbols."""
    sent = list(_blocks(slot.rows, processes))
    if not sent:
        return
    received = slot.received
    if not (finite := received.isfinite()).all():
        notify("not_finite", f"The slot at index {slot.index} holds NaN or infinite values, which are taken as zeros.")
        received = received.where(finite, 0)
    grants = [block.grant for _, block in sent]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "weak_users")  # The report has each user's SINR.
            reception = receiver(received, grants, slot.number, spacing, [block.soft for _, block in sent])
            sinr = reception.sinr  # The first measure that is read runs the full estimator.
    except ValueError as error:
        raise ValueError(f"The slot at index {slot.index}, whose grants begin at {sent[0][0].place}: {error}") from None
    for k, (row, before) in enumerate(sent):
        grant, crc = before.grant, bool(reception.crc_status[k])
        content = np.packbits(reception.bits[k].bool().numpy(force=True)).tobytes()
        transmissions = 1 if before.soft is None else before.transmissions + 1
        after = Block(grant, row.ndi, reception.soft[k], transmissions, content if crc else before.passed)
        # The soft bits of a slot that was cut at the wrong place would spoil the next transmission.
        processes.keep(row, before if slot.broken and not crc else after)
        result = Decoded(
            index=slot.index,
            frame=next((x for x in (slot.frame, row.frame) if x is not None), -1),
            slot=slot.number,
            rnti=grant.rnti,
            harq_process=row.harq_process,
            mcs=grant.mcs,
            rv=grant.rv,
            size=grant.size,
            transmissions=after.transmissions,
            crc=crc,
            delivered=crc and content != before.passed,
            trusted=slot.trusted or crc,
            sinr_db=(10 * sinr[k].log10()).tolist(),
            evm=reception.evm[k].tolist(),
            delay=reception.delay[k].tolist(),
            offset=reception.offset[k].tolist(),
        )
        yield result, grant, content, reception.symbols[k]


def _blocks(rows: list[Row], processes: Processes) -> Iterator[tuple[Row, Block]]:
    """The block of each row, but for retransmissions whose size only an earlier, unrecorded slot could tell."""
    for row in rows:
        try:
            yield row, processes.block_of(row)
        except ValueError as error:
            notify("no_first_transmission", f"A retransmission whose first is not in the file is left out. {error}")


def _report_left(rows: list[Row], any_decoded: bool) -> None:
    """Warn of the ``rows`` whose slots never came, or raise if nothing was decoded."""
    advice = "A row names its slot by index, its place in the file from 0, or by frame and slot number."
    if not any_decoded:
        raise ValueError(f"No grant could be placed in a slot of the file. {advice}")
    if rows:
        notify(
            "slots_not_found", f"The file lacks the slots of {len(rows)} rows, the first at {rows[0].place}. {advice}"
        )
