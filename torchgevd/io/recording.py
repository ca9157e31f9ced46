"""A file of received signals, as `Blocks`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..core.arguments import one_of
from ..linalg.parts import part_size
from ..model.blocks import Blocks
from .containers import Container, FilePath
from .fields import Field, checked_axes, report_unused
from .limits import STREAMED, check_axes, check_size
from .writing import writing

AXES = {"pilot": "TNP", "data": "TNU", "pilot_index": "TK", "codebook": "PS", "power": "K", "data_power": "K"}
POWERS = ("power", "data_power")
BUDGET = 2**23  # A chunk has this many received samples, since each read from a file has a large overhead.


class Recording:
    """An open file with the fields of `Blocks`. Use it in a ``with`` statement.

    Names match in any letter case, at any depth of structs or groups. Complex values may be native, two
    arrays (``pilot_real`` and ``pilot_imag``), or pairs on a last axis of length 2, in floats or integers.

    Args:
        path: a ``.npz``, ``.mat``, HDF5 or ``.pt`` file.
        fields: the file's names for any of ``pilot``, ``data``, ``pilot_index``, ``codebook``, ``power``
            and ``data_power``.
        axes: the order of the axes of ``pilot``, such as ``"NPT"``, which ``data`` follows; or one for each
            field by name.
        index_base: 0 or 1. Default: 1 if the largest index is ``P``, 0 if the smallest is 0.

    Example:
        >>> tg.io.write_blocks("signals.h5", train.blocks)
        >>> with tg.io.Recording("signals.h5") as recording:
        ...     sum(len(blocks) for blocks in recording.chunks())
        100
    """

    def __init__(
        self,
        path: FilePath,
        fields: Mapping[str, str] | None = None,
        axes: str | Mapping[str, str] | None = None,
        index_base: int | None = None,
    ) -> None:
        self._names = {one_of("A key of fields", role, AXES): name for role, name in (fields or {}).items()}
        self._axes = checked_axes(axes, AXES, POWERS)
        one_of("index_base", index_base, (None, 0, 1))
        self.container = Container(path)
        self.fields: dict[str, Field] = {}
        try:
            self._find_signals()
            self._find_index()
            self._check_sizes()
            self._codebook, self._powers = self._read_codebook(), [self._read_power(role) for role in POWERS]
            self.index_base, self.schedule = self._read_index(index_base)
            self.unused = report_unused(self.container, self.fields.values(), [x for x in AXES if x not in self.fields])
        except BaseException:
            self.close()
            raise

    def __len__(self) -> int:
        return self.fields["pilot"].sizes("T")[0]

    @property
    def samples(self) -> int:
        """The number of complex values in the signals."""
        return math.prod(self.batch_shape) * len(self) * self.antennas * (self.pilots + self.data_samples)

    def read(self, start: int = 0, stop: int | None = None) -> Blocks:
        """The blocks from ``start`` up to ``stop``."""
        span = slice(start, stop)
        shape = (
            *self.batch_shape,
            len(range(len(self))[span]),
            self.antennas,
            self.pilots + self.data_samples,
        )
        check_size("The signal", shape, remedy="Read it in chunks, as estimate_file does for a long file.")
        pilot, data = (
            self.fields[role].read("B" + AXES[role], T=span) if role in self.fields else None
            for role in ("pilot", "data")
        )
        powers = [x if x is None or x.ndim < len(shape) - 1 else x[..., span, :] for x in self._powers]
        try:
            return Blocks(pilot, data, self.schedule[..., span, :], self._codebook, *powers)
        except ValueError as error:
            where = f", counting blocks from {start}" if start else ""
            raise ValueError(f"{self.container.path}{where}: {error}") from None

    def chunks(self) -> Iterator[Blocks]:
        """All blocks in order, some tens of megabytes at a time."""
        step = part_size(self.samples // len(self), torch.device("cpu"), BUDGET)
        return (self.read(start, start + step) for start in range(0, len(self), step))

    def describe(self) -> str:
        """How the file is read."""
        default = {"data": "none", "codebook": "the DFT", "power": "1 for every user", "data_power": "as power"}
        lines = [f"{role}: {self.fields.get(role) or 'not in the file, so ' + default[role]}" for role in AXES]
        sizes = f"T = {len(self)} blocks, N = {self.antennas} antennas, K = {self.users} users, "
        sizes += f"P = {self.pilots} pilots, U = {self.data_samples} data samples"
        if self.batch_shape:
            sizes += f", batch {self.batch_shape}"
        lines += [sizes, f"pilots count from {self.index_base}"]
        if self.unused:
            lines.append(f"not used: {', '.join(self.unused)}")
        return "\n".join(lines)

    def close(self) -> None:
        self.container.close()

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def _optional(self, role: str) -> Field | None:
        field = Field.find(self.container, role, self._names.get(role))
        return None if field is None or 0 in field.stored_shape else field

    def _find_signals(self) -> None:
        pilot = Field.require(self.container, "pilot", self._names.get("pilot"))
        pilot = self.fields["pilot"] = pilot.labelled(self._axes.get("pilot", "TNP")).require_complex()
        self.batch_shape, (self.antennas, self.pilots), self.data_samples = (
            pilot.sizes("B"),
            pilot.sizes("NP"),
            0,
        )
        if 0 in pilot.stored_shape:
            raise ValueError(f"{pilot.parts[0]} is empty; pilot needs at least one block.")
        if (data := self._optional("data")) is not None:
            like_pilot = pilot.axes.replace("P", "U").replace("C", "" if data.is_complex else "C")
            data = self.fields["data"] = data.labelled(self._axes.get("data", like_pilot)).require_complex()
            if data.sizes("BTN") != pilot.sizes("BTN"):
                raise ValueError(
                    f"{pilot.parts[0]} read as {pilot.axes} and {data.parts[0]} read as {data.axes} disagree; they "
                    "need the same blocks T and antennas N. Give the order of their axes, as in --axes NPT."
                )
            (self.data_samples,) = data.sizes("U")

    def _find_index(self) -> None:
        found = Field.require(self.container, "pilot_index", self._names.get("pilot_index"))
        pilot, batch, rank = self.fields["pilot"], "B" * len(self.batch_shape), len(found.stored_shape)
        if "pilot_index" in self._axes:
            readings = [found.labelled(self._axes["pilot_index"])]
        else:
            # One user's indices may have lost their axis K, and a batch may share one schedule.
            orders = [batch + "TK", "TK", batch + "KT", "KT", "TK" + batch, "KT" + batch]
            readings = [replace(found, axes=order) for order in dict.fromkeys(orders) if len(order) >= rank]
        fitting = [x for x in readings if x.sizes("T") == (len(self),) and x.sizes("B") in ((), self.batch_shape)]
        if not fitting or found.is_complex:
            raise ValueError(
                f"{found.parts[0]} does not fit {pilot.parts[0]} read as {pilot.axes}; it needs whole numbers for "
                f"T = {len(self)} blocks. Give the order of the axes of pilot, as in --axes NPT."
            )
        if len(fitting) > 1 and pilot.axes.replace("C", "") != batch + "TNP" and math.prod(found.stored_shape) > 1:
            choices = " or ".join(f"--axes pilot_index={x.axes}" for x in fitting)
            raise ValueError(f"{found.parts[0]} can be read in several orders. Choose with {choices}.")
        self.fields["pilot_index"] = fitting[0]
        (self.users,) = fitting[0].sizes("K")

    def _check_sizes(self) -> None:
        name = str(self.container.path)
        check_axes(name, N=self.antennas, K=self.users, P=self.pilots, U=self.data_samples)
        for role, field in self.fields.items():
            if self.container.streams and role != "pilot_index":
                check_size(f"{name}: {role}", field.stored_shape, STREAMED)
            else:
                check_size(f"{name}: {role}", field.stored_shape, remedy="Split it, or use HDF5, which is streamed.")
        check_size(f"{name}: covariance", (*self.batch_shape, self.users, self.antennas, self.antennas))

    def _read_codebook(self) -> np.ndarray | None:
        if (found := self._optional("codebook")) is None:
            return None
        field = self.fields["codebook"] = found.labelled(self._axes.get("codebook", "PS"))
        if field.sizes("BPS") != (self.pilots, self.pilots):
            raise ValueError(f"{found.parts[0]} does not fit; codebook needs (P, P) with P = {self.pilots}.")
        return field.read("PS")

    def _read_power(self, role: str) -> np.ndarray | None:
        if (found := self._optional(role)) is None:
            return None
        shape, batch, users = found.stored_shape, self.batch_shape, self.users
        field = found.labelled(self._axes[role]) if role in self._axes else replace(found, axes="K" * len(shape))
        lengths = [n for n in field.sizes("BTK") if n != 1]
        fixed = [] if "T" in field.axes else [((*batch, users), "K"), ((users,), "K"), ((), "K")]
        by_block = [((*batch, len(self), users), "TK"), ((*[1] * len(batch), len(self), users), "TK")]
        # MATLAB makes a vector a row or a column, so axes of length 1 are ignored in matching the shape.
        for target, axes in fixed + by_block:
            if lengths == [n for n in target if n != 1]:
                self.fields[role] = replace(field, axes=field.axes if role in self._axes else axes)
                return field.read("BTK").reshape(target)
        raise ValueError(
            f"{found.parts[0]} does not fit; {role} needs one value for each of the K = {users} users, or T × K of "
            f"them with T = {len(self)}. For the other order, give --axes {role}=KT."
        )

    def _read_index(self, base: int | None) -> tuple[int, torch.Tensor]:
        index = self.fields["pilot_index"].read("BTK")
        where = f"{self.container.path}: pilot_index"
        if not (index == np.round(index)).all() or not np.isfinite(index).all():
            raise ValueError(
                f"{where} has values that are not whole numbers; it needs pilot numbers, or -1 for silence."
            )
        if index.min() < -1 or index.max() > self.pilots or (base == 0 and index.max() == self.pilots):
            raise ValueError(
                f"{where} runs from {index.min():g} to {index.max():g}, with P = {self.pilots} pilots; it needs 0 to "
                "P - 1 or, with --index-base 1, 1 to P, and -1 for a silent user."
            )
        if base is None:
            from_one, from_zero = index.max() == self.pilots, (index == 0).any()
            if from_one == from_zero:
                raise ValueError(
                    f"{where} runs from {index.min():g} to {index.max():g}, with P = {self.pilots} pilots, so it is "
                    "unclear whether it counts from 0 or 1. Give --index-base 0 or --index-base 1 (then 0 is silence)."
                )
            base = int(from_one)
        return base, torch.from_numpy(np.maximum(index.astype(np.int16) - base, -1))


def read_blocks(path: FilePath, **how: Any) -> Blocks:
    """All blocks of a file. ``how`` takes the arguments of `Recording`.

    Example:
        >>> tg.io.write_blocks("signals.mat", train.blocks)
        >>> torch.equal(tg.io.read_blocks("signals.mat").pilot, train.blocks.pilot)
        True
    """
    with Recording(path, **how) as recording:
        return recording.read()


def write_blocks(path: FilePath, blocks: Blocks, mat_version: str | None = None) -> None:
    """Write the fields of ``blocks`` in the format that the ending of ``path`` names. Pilots count from 0.

    Example:
        >>> tg.io.write_blocks("signals.mat", train.blocks, mat_version="7.3")
    """
    with writing(path, mat_version) as writer:
        for role in AXES:
            if (value := getattr(blocks, role)) is not None:
                writer.put(role, value)
