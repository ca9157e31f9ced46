"""What one base station receives."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.arguments import as_tensor, checked_front_end, complex_dtype
from ..core.values import Value
from ..linalg.checks import any_or_assert, finite
from .paper import despread, of_users
from .schedule import senders_of


def dft_codebook(pilots: int, device: torch.device | None = None) -> Tensor:
    """``exp(-2πi·b·p/P)``, a pilot a row, as complex128 ``(P, P)``."""
    index = torch.arange(pilots, dtype=torch.float64, device=device)
    return torch.exp(-2j * math.pi / pilots * (torch.outer(index, index) % pilots))


def checked_codebook(codebook: Any, pilots: int, device: torch.device) -> Tensor:
    """``codebook`` (default: the DFT) as complex128, after checking that ``S Sᴴ = P I``."""
    if codebook is None:
        return dft_codebook(pilots, device)
    rows = as_tensor("codebook", codebook, device).to(torch.complex128)
    if rows.shape != (pilots, pilots):
        raise ValueError(f"codebook has shape {tuple(rows.shape)}; it needs (P, P) = {(pilots, pilots)}.")
    products = finite("codebook", rows).detach() @ rows.detach().mH
    error = (products / pilots - torch.eye(pilots, dtype=torch.float64, device=device)).abs().max()
    if any_or_assert(error > 1e-3, "codebook needs orthogonal rows, each of squared norm P."):
        raise ValueError(
            f"codebook has S Sᴴ / P off the identity by {error:.3g}; it needs orthogonal rows, each of "
            f"squared norm P = {pilots}. Multiply a unitary matrix by √P."
        )
    return rows


def _first(values: Tensor, bad: Tensor) -> str:
    """The first of ``values`` that is ``bad``, and where it is, for an error message."""
    return f"{values.detach()[bad][0]:g}" + (f" at index {bad.nonzero()[0].tolist()}" if bad.ndim else "")


def checked_power(
    name: str, power: Any, shape: tuple[int, ...], device: torch.device, blocks: int | None = None
) -> Tensor:
    """``power`` (default: 1) as float64 of the given ``shape`` ``(..., K)``, after checking that it is positive.

    Given the number of ``blocks``, a ``power`` with one more axis becomes ``(..., T, K)``.
    """
    values = as_tensor(name, 1.0 if power is None else power, device)
    if values.is_complex():
        raise ValueError(f"{name} is complex; it needs real, positive values.")
    values = finite(name, values.double())
    if any_or_assert(bad := values <= 0, f"{name} needs positive values."):
        got = _first(values, bad)
        raise ValueError(f"{name} is {got}; it needs positive values. A silent user has pilot_index -1.")
    if blocks is None:
        return _expanded(name, values, shape, f"(..., K) = {tuple(shape)}")
    by_block = (*shape[:-1], blocks, shape[-1])
    axes = f"(..., K) = {tuple(shape)}, or (..., T, K) = {by_block}"
    return _expanded(name, values, by_block if values.ndim > len(shape) else shape, axes)


def _expanded(name: str, value: Tensor, shape: tuple[int, ...], axes: str) -> Tensor:
    try:
        return value.expand(shape)
    except RuntimeError:
        raise ValueError(f"{name} has shape {tuple(value.shape)}; it needs {axes}.") from None


def _checked_index(pilot_index: Any, pilot: Tensor) -> Tensor:
    index = as_tensor("pilot_index", pilot_index, pilot.device)
    blocks, pilots = pilot.shape[-3], pilot.shape[-1]
    if index.ndim < 2 or index.shape[-2] != blocks or index.shape[-1] == 0:
        raise ValueError(
            f"pilot_index has shape {tuple(index.shape)}; it needs (..., T, K) with T = {blocks}, as in "
            "pilot, and at least one user."
        )
    if index.is_complex() or index.dtype == torch.bool:
        raise ValueError(f"pilot_index has type {index.dtype}; it needs whole numbers.")
    values = finite("pilot_index", index.detach().double())
    bad = (values < -1) | (values >= pilots) | (values != values.round())
    if any_or_assert(bad, "pilot_index needs whole numbers from -1 to P - 1."):
        raise ValueError(
            f"pilot_index is {_first(values, bad)}; it needs whole numbers "
            f"from 0 to P - 1 = {pilots - 1}, or -1 for a silent user. Subtract 1 if it counts from 1."
        )
    shape = (*pilot.shape[:-2], index.shape[-1])
    return _expanded("pilot_index", index.long(), shape, f"(..., T, K) = {shape}")


class Blocks(Value):
    """The signals of ``T`` coherence blocks at ``N`` antennas, with the pilots of the cell's ``K`` users.

    In each block, user ``k`` sends row ``pilot_index[k]`` of the codebook ``S`` and then data ``x``:

        pilot = Σₖ √pₖ hₖ S[pilot_index[k]] + rest,    data = Σₖ √pₖ hₖ xₖ + rest

    where the rest is noise and other cells. Arguments may be tensors or NumPy arrays. The signals set the
    device and the precision; the codebook and the powers are held in double precision. Leading axes are
    stations, which every module treats independently. ``blocks[a:b]`` slices along ``T``.

    Args:
        pilot: ``(..., T, N, P)``.
        data: ``(..., T, N, U)``, or ``None``.
        pilot_index: ``(..., T, K)``, from 0, with -1 for a silent user.
        codebook: ``(P, P)``, a pilot a row, with ``S Sᴴ = P I``. Default: ``exp(-2πi·b·p/P)``.
        power: positive, ``(..., K)``; or ``(..., T, K)``, with every batch axis present, if it changes from block
            to block. Default: 1.
        data_power: the same for the data, if it differs from the power of the pilots.

    Reference:
        Van Rompaey and Moonen, equations (4) and (5).

    Example:
        >>> pilot = torch.randn(50, 8, 4, dtype=torch.complex64, generator=generator)
        >>> blocks = tg.Blocks(pilot, None, torch.randint(4, (50, 3), generator=generator), power=[1, 2, 4])
        >>> blocks[:20]
        Blocks(batch=(), T=20, N=8, K=3, P=4, U=0, dtype=torch.complex64, device=cpu)
    """

    _signals = ("pilot", "data")
    data_power: Tensor | None = None

    def __init__(
        self, pilot: Any, data: Any, pilot_index: Any, codebook: Any = None, power: Any = None, data_power: Any = None
    ) -> None:
        pilot = as_tensor("pilot", pilot)
        if pilot.ndim < 3 or 0 in pilot.shape[:-3] or pilot.shape[-2] == 0:
            raise ValueError(f"pilot has shape {tuple(pilot.shape)}; it needs (..., T, N, P).")
        if pilot.shape[-1] < 2:
            raise ValueError(
                f"pilot has P = {pilot.shape[-1]} on its last axis; it needs at least 2 pilots, since users "
                "are told apart by their choice of pilot."
            )
        if data is not None:
            data = as_tensor("data", data, pilot.device)
            if data.shape[:-1] != pilot.shape[:-1]:
                raise ValueError(
                    f"data has shape {tuple(data.shape)}; it needs (..., T, N, U) with (..., T, N) = "
                    f"{tuple(pilot.shape[:-1])}, as in pilot."
                )
        dtype = complex_dtype(pilot.dtype, pilot.dtype if data is None else data.dtype)
        self.pilot: Tensor = pilot.to(dtype)
        self.data: Tensor | None = None if data is None or data.shape[-1] == 0 else data.to(dtype)
        self.check_finite()
        self.pilot_index = _checked_index(pilot_index, pilot)
        self.codebook = checked_codebook(codebook, self.pilots, pilot.device)
        sizes = (*self.batch_shape, self.users), pilot.device, len(self)
        self.power = checked_power("power", power, *sizes)
        if data_power is not None:
            self.data_power = checked_power("data_power", data_power, *sizes)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes ``...``."""
        return self.pilot.shape[:-3]

    @property
    def antennas(self) -> int:
        """``N``."""
        return self.pilot.shape[-2]

    @property
    def users(self) -> int:
        """``K``."""
        return self.pilot_index.shape[-1]

    @property
    def pilots(self) -> int:
        """``P``."""
        return self.pilot.shape[-1]

    def __len__(self) -> int:
        return self.pilot.shape[-3]

    def __getitem__(self, index: Any) -> "Blocks":
        """The blocks chosen along ``T`` by a slice, indices or a mask. The axis stays for a single index."""
        if isinstance(index, int):
            index = [range(len(self))[index]]
        return self._with(
            pilot=self.pilot[..., index, :, :],
            data=None if self.data is None else self.data[..., index, :, :],
            pilot_index=self.pilot_index[..., index, :],
            **{name: x[..., index, :] for name, x in self._powers().items() if self._is_by_block(x)},
        )

    def __repr__(self) -> str:
        samples = 0 if self.data is None else self.data.shape[-1]
        return (
            f"Blocks(batch={tuple(self.batch_shape)}, T={len(self)}, N={self.antennas}, K={self.users}, "
            f"P={self.pilots}, U={samples}, dtype={self.pilot.dtype}, device={self.pilot.device})"
        )

    @property
    def has_fixed_power(self) -> bool:
        """Whether ``power`` holds one value for all blocks."""
        return not self._is_by_block(self.power)

    def powers(self) -> tuple[Tensor, Tensor]:
        """The powers of the pilots and of the data, each ``(..., T, K)``, or ``(..., 1, K)`` if it is fixed."""
        pilot, data = self.power, self.power if self.data_power is None else self.data_power
        pilot, data = (x if self._is_by_block(x) else x[..., None, :] for x in (pilot, data))
        return pilot, data

    def take(self, index: Tensor) -> "Blocks":
        """The blocks at ``index`` ``(..., T')``, which may differ between the stations."""
        by_block = {name: x for name, x in self._powers().items() if self._is_by_block(x)}
        signals = {name: x for name in self._signals if (x := getattr(self, name)) is not None}
        rows = {name: x.take_along_dim(index[..., None], -2) for name, x in by_block.items()}
        rows |= {name: x.take_along_dim(index[..., None, None], -3) for name, x in signals.items()}
        return self._with(pilot_index=self.pilot_index.take_along_dim(index[..., None], -2), **rows)

    def through(self, front_end: Any) -> "Blocks":
        """The signals ``F y`` behind a linear ``front_end`` ``(..., M, N)``, such as an analog combiner."""
        matrix = checked_front_end(front_end, self.antennas, self.pilot.device, self.batch_shape)
        matrix = matrix.to(self.pilot.dtype)[..., None, :, :]
        return self._with(pilot=matrix @ self.pilot, data=None if self.data is None else matrix @ self.data)

    def check_finite(self) -> None:
        """Raise an error that locates any NaN or infinity in the signals."""
        finite("pilot", self.pilot)
        if self.data is not None:
            finite("data", self.data)

    def slots(self) -> Tensor:
        """The despread pilots ``z_b = Y conj(s_b) / √P``, as complex128 ``(..., T, P, N)``."""
        return despread(finite("pilot", self.pilot).to(torch.complex128), self.codebook)

    def senders(self) -> Tensor:
        """Which users sent each slot, boolean ``(..., T, P, K)``."""
        return senders_of(self.pilot_index, self.pilots)

    def of_users(self, slots: Tensor) -> Tensor:
        """Each user's own slot out of ``(..., T, P, N)``, as ``(..., T, K, N)``; zero where it is silent."""
        return of_users(slots, self.pilot_index.clamp(min=0)).masked_fill_(self.pilot_index[..., None] < 0, 0)

    @staticmethod
    def cat(parts: Sequence["Blocks"]) -> "Blocks":
        """Join blocks along ``T``. They need the same codebook, and may differ in their powers."""

        def joined(powers: list[Tensor]) -> Tensor:
            if all(x.shape[-2] == 1 and torch.equal(x, powers[0]) for x in powers):
                return powers[0][..., 0, :]
            return torch.cat([x.expand(part.pilot_index.shape) for part, x in zip(parts, powers, strict=True)], dim=-2)

        return _joined(parts, torch.cat, joined)

    @classmethod
    def _collate(cls, parts: Sequence["Blocks"], **_: Any) -> "Blocks":
        def joined(powers: list[Tensor]) -> Tensor:
            stacked = torch.stack(torch.broadcast_tensors(*powers))
            return stacked[..., 0, :] if stacked.shape[-2] == 1 else stacked

        return _joined(parts, lambda tensors, axis: torch.stack(tensors), joined)

    def _powers(self) -> dict[str, Tensor]:
        return {name: x for name in ("power", "data_power") if (x := getattr(self, name)) is not None}

    def _is_by_block(self, power: Tensor) -> bool:
        return power.ndim == self.pilot_index.ndim


def _joined(parts: Sequence[Blocks], join: Any, join_powers: Any) -> Blocks:
    first = parts[0]
    if any(not torch.equal(part.codebook, first.codebook) for part in parts):
        raise ValueError("codebook differs between the parts; joined Blocks need the same one.")
    if any((part.data is None) != (first.data is None) for part in parts):
        raise ValueError("data is None in some parts only; joined Blocks need it in all or in none.")
    powers = {"power": join_powers([part.powers()[0] for part in parts])}
    if any(part.data_power is not None for part in parts):
        powers["data_power"] = join_powers([part.powers()[1] for part in parts])
    return first._with(
        pilot=join([part.pilot for part in parts], -3),
        data=None if first.data is None else join([part.data for part in parts], -3),
        pilot_index=join([part.pilot_index for part in parts], -2),
        **powers,
    )
