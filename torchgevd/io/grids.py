"""A file of received OFDM slots, as an `ofdm.Grid`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..core import memory
from ..core.arguments import one_of
from ..ofdm import Grid
from .containers import Container, FilePath
from .fields import Field, checked_axes, report_unused
from .limits import GIB, check_axes, check_size
from .writing import writing

ARRAYS = {"received": "TNSF", "pilots": "TKSF", "neighbor_pilots": "TKSF", "reserved": "TSF"}
AXES = ARRAYS | {"spacing": "", "time": "T", "noise_floor": "T"}
# Users' files often hold a "noise" or "neighbors" that means something else, so these two have longer names there.
IN_GRID = {"neighbor_pilots": "neighbors", "noise_floor": "noise"}
COPIES = 3  # Reading a grid and checking it holds about this many copies of its arrays.
PilotMaker = Callable[[np.ndarray, float], dict[str, Any]]


def holds_grid(path: FilePath, fields: Mapping[str, str] | None = None) -> bool:
    """Whether a file, read with these names of ``fields``, is a wideband grid and no narrowband recording."""
    if fields:
        return bool(set(fields) & set(AXES))
    with Container(path) as container:
        return not Field.find(container, "pilot_index") and any(
            Field.find(container, x) for x in ("received", "pilots")
        )


def labelled(field: Field, given: Mapping[str, str]) -> Field:
    """``field`` with its axes as given, or else in the order of those of ``received``."""
    like = given.get("received", "TNSF").replace("C", "" if field.is_complex or field.role == "reserved" else "C")
    axes = given.get(field.role) or like.replace("N", ARRAYS[field.role][1:-2])
    if field.role not in given and len(field.stored_shape) < len(axes):
        # What all slots and stations share needs no axes for them. MATLAB drops only the last axes, of length 1.
        shorter = axes.replace("B", "")
        if len(field.stored_shape) < len(shorter):
            shorter = shorter.replace("T", "")
        axes = axes if field.container.matlab and axes[-1] in "TK" else shorter
    return field.labelled(axes)


def check_room(container: Container, fields: list[Field]) -> None:
    """Raise, from the headers alone, if the ``fields`` cannot be read whole."""
    for field in fields:
        check_size(f"{container.path}: {field.role}", field.stored_shape)
    # Each real part takes at least 4 bytes once it is read.
    size = sum(math.prod(x.shape) * max(np.dtype(x.dtype).itemsize, 4) for field in fields for x in field.parts)
    if COPIES * size > memory.available():
        raise ValueError(
            f"{container.path} is too large for memory: a grid is read whole, which takes about "
            f"{COPIES * size / GIB:,.0f} GiB here, and the machine has {memory.available() / GIB:,.0f} GiB. Split it "
            "by slots, or give the samples that it came from, which are streamed."
        )


def stored_spacing(container: Container, name: str | None) -> float:
    """The file's field ``spacing``, or that with this ``name``."""
    stored = Field.find(container, "spacing", name)
    if stored is None or any(size != 1 for size in stored.stored_shape) or stored.is_complex:
        raise ValueError(
            f"{container.path} has no field spacing with one number; found {container.listing()}. Give the "
            "subcarrier spacing in Hz, as in --spacing 30e3."
        )
    return float(stored.read_at((slice(None),) * len(stored.stored_shape)).item())


def _time(container: Container, name: str | None, slots: tuple[int, ...]) -> Field | None:
    """The field ``time``. Unless it was named, one that is no number for each slot means something else."""
    fitting = [x for x in container.entries if x.dtype is not None and x.dtype.kind == "f" and x.name == "time"]
    if name is None and not (fitting and fitting[0].shape in (slots, slots[-1:], (1, *slots[-1:]), (*slots[-1:], 1))):
        return None
    return Field.find(container, "time", name or "time")


def _read(field: Field) -> np.ndarray:
    array = np.array(field.read("B" + AXES[field.role]))
    return array if "T" in field.axes else np.expand_dims(array, -len(AXES[field.role]))


def _for_each_slot(field: Field, received: Field) -> np.ndarray:
    """One number, a vector with one for each slot, or the stations and the slots in the order of ``received``."""
    values, axes = np.array(field.read_at((slice(None),) * len(field.stored_shape))), received.axes
    # MATLAB's vectors have two axes, so a row with one number for each slot has to be told from a matrix.
    fitting = all(size in (1, whole) for size, whole in zip(values.shape, received.sizes("TB"), strict=False))
    if axes.endswith("B") and values.ndim == axes.count("B") + 1 and fitting:
        return np.moveaxis(values, 0, -1)
    per_station = axes.startswith("B") and values.shape == (*received.sizes("B"), 1)
    return values.flatten() if values.size in (1, *received.sizes("T")) and not per_station else values


def describe_grid(
    path: FilePath,
    fields: Mapping[str, str] | None = None,
    axes: str | Mapping[str, str] | None = None,
    spacing: float | None = None,
    make_pilots: PilotMaker | None = None,
) -> tuple[Grid, str]:
    """`read_grid`, and in words how the file was read.

    ``make_pilots`` takes the received slots and the spacing, and gives the fields ``pilots`` and ``reserved``.
    """
    names = {one_of("A key of fields", role, AXES): name for role, name in (fields or {}).items()}
    given = checked_axes(axes, ARRAYS, ARRAYS)
    with Container(path) as container:
        if make_pilots is not None and Field.find(container, "received", names.get("received")) is None:
            raise ValueError(
                f"{container.path} has no field received; found {container.listing()}. Name a grid with --field "
                "received=NAME. For a radio's samples, give --resource-blocks."
            )
        found = {"received": labelled(Field.require(container, "received", names.get("received")), given)}
        if make_pilots is None:
            if Field.find(container, "pilots", names.get("pilots")) is None:
                raise ValueError(
                    f"{container.path} has no field pilots; found {container.listing()}. Name it with --field "
                    "pilots=NAME, or give the pilots' settings with --dmrs or --srs."
                )
            found["pilots"] = labelled(Field.require(container, "pilots", names.get("pilots")), given)
        found["received"].require_complex()
        stored, noise = (Field.find(container, role, names.get(role)) for role in ("spacing", "noise_floor"))
        for role in ("neighbor_pilots", "reserved"):
            field = Field.find(container, role, names.get(role))
            if field is not None and 0 not in field.stored_shape:
                found[role] = labelled(field, given)
        if spacing is None:
            spacing = stored_spacing(container, names.get("spacing"))
        check_axes(
            str(path), N=found["received"].sizes("N")[0], K=found["pilots"].sizes("K")[0] if "pilots" in found else 1
        )
        check_room(container, list(found.values()))
        time = _time(container, names.get("time"), found["received"].sizes("BT"))
        numbers = [x for x in (time, noise) if x is not None and 0 not in x.stored_shape]
        unused = report_unused(container, filter(None, [*found.values(), *numbers, stored]), {"reserved"} - set(found))
        arrays = {role: _read(field) for role, field in found.items()}
        arrays |= {field.role: _for_each_slot(field, found["received"]) for field in numbers}
    lines = [f"{role}: {field}" for role, field in found.items()]
    if make_pilots is not None:
        arrays = make_pilots(arrays["received"], spacing) | arrays
    try:
        grid = Grid(spacing=spacing, **{IN_GRID.get(role, role): x for role, x in arrays.items()})
    except ValueError as error:
        renamed = "".join(
            f" Its {IN_GRID[role]} is the file's {role}." for role in IN_GRID if IN_GRID[role] in str(error)
        )
        raise ValueError(
            f"{path}, read with {'; '.join(lines)}: {error}{renamed} Another order is given as in --axes FSNT."
        ) from None
    lines.append(repr(grid))
    if unused:
        lines.append(f"not used: {', '.join(unused)}")
    return grid, "\n".join(lines)


def read_trusted(path: FilePath, slots: int) -> np.ndarray | None:
    """The field ``trusted`` that ``estimate`` writes beside a grid, if the file has it for this many slots."""
    with Container(path) as container:
        for entry in container.entries:
            if entry.name == "trusted" and entry.dtype is not None and math.prod(entry.shape) == slots:
                with container.guard():
                    return np.ravel(entry.read((slice(None),) * len(entry.shape))) != 0
    return None


def read_grid(
    path: FilePath,
    fields: Mapping[str, str] | None = None,
    axes: str | Mapping[str, str] | None = None,
    spacing: float | None = None,
) -> Grid:
    """The fields ``received``, ``pilots``, ``spacing`` and, if they are there, ``reserved`` and ``time`` of a file.

    Its ``neighbor_pilots`` and ``noise_floor`` become the grid's ``neighbors`` and ``noise``. Formats, names and
    complex values are as for `Recording`.

    Args:
        fields: the file's names for any of those fields.
        axes: the order of the axes of ``received``, such as ``"FSNT"``, which the others follow; or one for each
            field by name. Default: ``"TNSF"``.
        spacing: in Hz, in place of the file's.

    Example:
        >>> tg.io.write_grid("slots.mat", slots.grid)
        >>> tg.io.read_grid("slots.mat")
        Grid(batch=(), T=4, N=8, K=4, S=14, F=72, spacing=30000)
    """
    return describe_grid(path, fields, axes, spacing)[0]


def write_grid(path: FilePath, grid: Grid, mat_version: str | None = None) -> None:
    """Write the fields of ``grid`` that `read_grid` reads, in the format that the ending of ``path`` names.

    Those are all but ``user_ids``.

    Example:
        >>> tg.io.write_grid("slots.h5", slots.grid)
    """
    with writing(path, mat_version) as writer:
        for role in AXES:
            value = getattr(grid, IN_GRID.get(role, role))
            if value is not None:
                writer.put(role, value.byte() if role == "reserved" else value)
