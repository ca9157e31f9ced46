"""The file that ``decode`` writes: transport blocks, and what was measured on each."""

from typing import IO, Any, NamedTuple

import numpy as np

from ..core.versions import VERSIONS, check_stamp, stamp
from .containers import FilePath
from .estimates import read_arrays
from .writing import Writer

VERSION_FIELD = "torchgevd_decoded"
CHUNK = 2**24  # The blocks are copied into the file this many bytes at a time.


class Decoded(NamedTuple):
    """What became of one grant of one slot. The file has an array of each field, with an entry for each grant.

    Attributes:
        index, frame, slot: the slot's place in the input, its frame or else -1, and its number within the frame.
        size: the transport block's bits.
        transmissions: how many were combined, this one included.
        crc: whether the block passed. If not, its bytes are the decoder's best guess.
        delivered: whether it passed here for the first time, so that these grants give each block once.
        trusted: false if it fails in a slot that has lost samples or shows no pilots.
        sinr_db, evm, delay, offset: of each layer; the last three as a ratio, in seconds and in Hz.
    """

    index: int  # type: ignore[assignment]
    frame: int
    slot: int
    rnti: int
    harq_process: int
    mcs: int
    rv: int
    size: int
    transmissions: int
    crc: bool
    delivered: bool
    trusted: bool
    sinr_db: list[float]
    evm: list[float]
    delay: list[float]
    offset: list[float]


TRUTHS = ("crc", "delivered", "trusted")
PER_LAYER = ("sinr_db", "evm", "delay", "offset")
FIELDS = (VERSION_FIELD, *Decoded._fields, "first_byte", "blocks")


def as_arrays(grants: list[Decoded]) -> dict[str, np.ndarray]:
    """An array of each field. Those of layers are ``(grants, most layers)``, filled with NaN."""
    layers = max(len(grant.evm) for grant in grants)
    columns = dict(zip(Decoded._fields, zip(*grants, strict=True), strict=True))
    columns |= {name: tuple(x + [np.nan] * (layers - len(x)) for x in columns[name]) for name in PER_LAYER}
    return {name: np.array(column) for name, column in columns.items()}


def write_decoded(writer: Writer, report: dict[str, np.ndarray], blocks: IO[bytes]) -> None:
    """Write what `as_arrays` gave, and ``blocks``, which holds the bytes of those grants one after the other."""
    for name, values in report.items():
        writer.put(name, values.astype(np.uint8) if name in TRUTHS else values)
    ends = np.cumsum(report["size"] // 8)
    writer.put("first_byte", ends - report["size"] // 8)
    blocks.seek(0)
    for start in range(0, ends[-1], CHUNK):
        part = np.frombuffer(blocks.read(CHUNK), np.uint8)
        writer.put_part("blocks", part, (int(ends[-1]),), (slice(start, start + len(part)),))
    writer.put(VERSION_FIELD, VERSIONS["decoded"])


def read_decoded(path: FilePath) -> dict[str, Any]:
    """What ``decode`` wrote: the arrays that `decode_file` returns, and ``blocks``, with each grant's ``bytes``.

    A block's first bit is the highest of its first byte. In the file, ``blocks`` holds all bytes in a row, and a
    grant's ``size / 8`` bytes begin at its ``first_byte``, which counts from 0.

    Example:
        >>> grant = tg.nr.Grant(rnti=1, allocation=range(2), mcs=4)
        >>> sent = tg.nr.transmit([grant], [torch.ones(grant.size)], 2, slot=0)
        >>> torch.save({"received": sent[None], "spacing": 30e3}, "slot.pt")
        >>> _ = tg.decode_file("slot.pt", "blocks.mat", [grant], first_slot=0)
        >>> tg.io.read_decoded("blocks.mat")["blocks"][0][:3]
        b'\\xff\\xff\\xff'
    """
    arrays = {name: x.numpy() for name, x in read_arrays(path, *FIELDS).items()}
    check_stamp("decoded", stamp("decoded") | {"version": arrays[VERSION_FIELD].item()}, str(path))
    if missing := [name for name in FIELDS if name not in arrays]:
        raise ValueError(f"{path} has no field {missing[0]}; it needs all that decode wrote.")
    grants = arrays["size"].size
    found: dict[str, Any] = {x: arrays[x].reshape((grants, -1) if x in PER_LAYER else -1) for x in Decoded._fields}
    found |= {name: found[name].astype(bool) for name in TRUTHS}
    blocks = np.split(arrays["blocks"].ravel().astype(np.uint8), arrays["first_byte"].ravel()[1:].astype(np.int64))
    return found | {"blocks": [block.tobytes() for block in blocks]}
