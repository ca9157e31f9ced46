"""Finding a field in a file, and reading it as real or complex numbers in a wanted order of axes."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..core.arguments import one_of
from ..core.notices import notify
from .containers import Container
from .entries import Entry, Index

_PAIRS = (("real", "imag"), ("re", "im"), ("i", "q"), ("r", "i"))


@lru_cache
def _plain(name: str) -> str:
    """A name without its letter case and separators: ``pilot_index``, ``pilotIndex`` and ``PILOT-INDEX`` agree."""
    return re.sub(r"[-_ ./]", "", name).lower()


@lru_cache  # Each field is looked for under nine names, among all entries.
def _endings(path: str) -> frozenset[str]:
    """The plain names that an entry answers to: its whole ``path``, and each ending of that."""
    parts = re.split(r"[./]", path)
    return frozenset(_plain("".join(parts[start:])) for start in range(len(parts)))


def _named(entry: Entry, name: str) -> bool:
    return _plain(name) in _endings(entry.name)


def _complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    if real.dtype.kind == "u":
        raise ValueError(
            f"The I/Q samples are {real.dtype}, whose zero level is unknown; they need a signed type. "
            "Subtract the offset first."
        )
    double = real.dtype.itemsize > (4 if real.dtype.kind == "f" else 2)
    result = np.empty(real.shape, np.complex128 if double else np.complex64)
    result.real, result.imag = real, imag
    return result


def checked_axes(
    axes: str | Mapping[str, str] | None, needed: Mapping[str, str], optional_time: Collection[str] = ()
) -> dict[str, str]:
    """The order of axes that a user gave for each field, in capitals, after checking its letters.

    Args:
        axes: the letters by field, or those of the first field of ``needed``.
        needed: the letters that each field must have, in any order.
        optional_time: the fields that may have the axis ``T`` or lack it.
    """
    given = {next(iter(needed)): axes} if isinstance(axes, str) else dict(axes or {})
    for role, letters in given.items():
        wanted = needed[one_of("A field in axes", role, needed)]
        free = "T" if role in optional_time else ""
        given[role] = letters = letters.upper().replace(",", "").replace(" ", "")
        found = letters.replace("B", "").replace("C", "", 1).replace(free, "", 1)
        if sorted(found) != sorted(wanted.replace(free, "")):
            remark = f" T may be {'left out' if 'T' in wanted else 'added'}." if free else ""
            raise ValueError(
                f"axes for {role} is {letters}; it needs the letters {wanted} once each, in the file's order, "
                f"with B for a batch axis and C for real and imaginary parts.{remark}"
            )
    return given


def report_unused(container: Container, used: "Iterable[Field]", missing: Collection[str]) -> list[str]:
    """The names of the arrays that are not ``used``. Warns of those that may be meant as a ``missing`` field."""
    taken, roles = {part.name for field in used for part in field.parts}, {_plain(role): role for role in missing}
    unused = [x.name for x in container.entries if x.name not in taken and x.dtype is not None and 0 not in x.shape]
    for name in unused:
        short = _plain(re.split(r"[./]", name)[-1])
        if likely := difflib.get_close_matches(short, roles, 1, 0.75) or [role for role in roles if role in short]:
            role = roles[likely[0]]
            notify(
                "unused_field",
                f"{container.path}: {name} is not used. If it is meant as {role}, rename it; estimate also takes "
                f"--field {role}={name}.",
            )
    return unused


@dataclass
class Field:
    """One array of a file, or a real and an imaginary one, with a letter for each of its axes.

    ``role`` is our name for it, such as ``pilot``. In ``axes``, ``C`` marks an axis that holds the real and imaginary
    parts, and ``B`` a batch axis.
    """

    role: str
    container: Container
    parts: tuple[Entry, ...]
    axes: str = ""

    @classmethod
    def find(cls, container: Container, role: str, name: str | None = None, flag: str = "") -> "Field | None":
        """The field called ``name``, or else ``role``, at any depth. A given ``name`` must be there."""
        flag, wanted = flag or f"--field {role}=NAME", name or role
        exact = [(entry,) for entry in container.entries if entry.name == name]
        found: list[tuple[Entry, ...]] = [(entry,) for entry in container.entries if _named(entry, wanted)]
        for suffixes in _PAIRS:
            real, imag = ([entry for entry in container.entries if _named(entry, wanted + x)] for x in suffixes)
            found += zip(sorted(real, key=str), sorted(imag, key=str), strict=False)
        found = list(exact or found)
        if len(found) > 1:
            choices = " or ".join(parts[0].name for parts in found)
            raise ValueError(f"{container.path}: {role} could be {choices}. Choose with {flag}.")
        if not found:
            if name is not None:
                raise ValueError(f"{container.path} has no field {name} for {role}; found {container.listing()}.")
            return None
        if any(part.dtype is None or part.shape != found[0][0].shape for part in found[0]):
            listing = " and ".join(map(str, found[0]))
            raise ValueError(f"{container.path}: {role} is {listing}; it needs one array of numbers, or two alike.")
        return cls(role, container, found[0])

    @classmethod
    def require(cls, container: Container, role: str, name: str | None = None) -> "Field":
        """`find`, with an error that lists the file's contents if there is no such field."""
        field = cls.find(container, role, name)
        if field is None:
            raise ValueError(
                f"{container.path} has no field {role}; found {container.listing()}. Name it with --field {role}=NAME."
            )
        return field

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape in the file."""
        return self.parts[0].shape

    @property
    def is_complex(self) -> bool:
        """Whether its entries are complex numbers, without a ``C`` axis."""
        dtype = self.parts[0].dtype
        return len(self.parts) == 2 or (dtype is not None and (dtype.kind == "c" or bool(dtype.names)))

    def labelled(self, axes: str) -> "Field":
        """With ``axes`` as its last axes, and any before them as batch axes.

        A real array with one more axis, of length 2, at the end holds real and imaginary parts there.
        """
        shape, letters = self.stored_shape, axes
        ends_in_pairs = not self.is_complex and len(shape) > len(axes) and shape[-1] == 2
        if ends_in_pairs and "C" not in axes and self.role not in ("pilot_index", "power", "data_power"):
            letters += "C"
        if len(shape) < len(letters) and not self.container.matlab:
            raise ValueError(f"{self.parts[0]} has too few axes for {self.role}; it needs {axes}, or other --axes.")
        field = replace(self, axes=letters.rjust(len(shape), "B"))
        if "C" in letters and (self.is_complex or field.sizes("C") != (2,)):
            raise ValueError(f"--axes {axes} has a C for {self.parts[0]}; that needs a real array with length 2 there.")
        return field

    def sizes(self, letters: str) -> tuple[int, ...]:
        """The lengths of the axes with these letters, in their order."""
        shape = self._padded_shape()
        return tuple(shape[axis] for axis in self._positions(letters))

    def read(self, letters: str, **parts: slice) -> np.ndarray:
        """The array with its axes in the order of ``letters``, cut to ``parts`` on the axes so named."""
        index = tuple(parts.get(letter, slice(None)) for letter in self.axes)
        return self.read_at(index).transpose(self._positions(letters, self.axes.replace("C", "")))

    def read_at(self, index: Index) -> np.ndarray:
        """The entries at ``index``, a slice for each axis, in the file's order and without the ``C`` axis."""
        stored = len(self.stored_shape)
        with self.container.guard():
            arrays = [np.asarray(part.read(index[:stored])) for part in self.parts]
        arrays = [array.reshape(array.shape + (1,) * (len(self.axes) - stored)) for array in arrays]
        if names := arrays[0].dtype.names:
            swapped = tuple(name.lower() for name in names[::-1]) in _PAIRS
            arrays = [arrays[0][name] for name in (names[::-1] if swapped else names)]
        elif "C" in self.axes:
            arrays = list(np.moveaxis(arrays[0], self.axes.index("C"), 0))
        return arrays[0] if len(arrays) == 1 else _complex(*arrays)

    def require_complex(self) -> "Field":
        """Itself, after checking that it holds complex numbers in some form."""
        if not self.is_complex and "C" not in self.axes:
            raise ValueError(
                f"{self.parts[0]} is real, and {self.role} needs complex samples. If an axis holds I and Q, mark "
                f"it C, as in --axes C{self.axes.lstrip('B')}."
            )
        return self

    def __str__(self) -> str:
        form = " (real and imaginary parts)" if len(self.parts) == 2 else ""
        return f"{' + '.join(part.name for part in self.parts)}{form}, axes {self.axes or 'none'}"

    def _padded_shape(self) -> tuple[int, ...]:
        return self.stored_shape + (1,) * (len(self.axes) - len(self.stored_shape))

    def _positions(self, letters: str, axes: str | None = None) -> list[int]:
        return [
            i for letter in letters for i, found in enumerate(self.axes if axes is None else axes) if found == letter
        ]
