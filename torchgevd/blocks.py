"""What one base station receives."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from .linalg.checks import finite
from .tensors import as_tensor, complex_dtype, destination


def dft_codebook(pilots: int, device: torch.device | None = None) -> Tensor:
    """``exp(-2πi·b·p/P)``, a pilot a row, as complex128 ``(P, P)``."""
    index = torch.arange(pilots, dtype=torch.float64, device=device)
    return torch.exp(-2j * math.pi / pilots * (torch.outer(index, index) % pilots))


def senders_of(pilot_index: Tensor, pilots: int) -> Tensor:
    """Which users sent each slot, boolean ``(..., T, P, K)``."""
    return pilot_index[..., None, :] == torch.arange(pilots, device=pilot_index.device)[:, None]


def checked_codebook(codebook: Any, pilots: int, device: torch.device) -> Tensor:
    """``codebook`` (default: the DFT) as complex128, after checking that ``S Sᴴ = P I``."""
    if codebook is None:
        return dft_codebook(pilots, device)
    rows = as_tensor("codebook", codebook, device).to(torch.complex128)
    if rows.shape != (pilots, pilots):
        raise ValueError(f"codebook has shape {tuple(rows.shape)}; it needs (P, P) = {(pilots, pilots)}.")
    products = finite("codebook", rows).detach() @ rows.detach().mH
    error = (products / pilots - torch.eye(pilots, dtype=torch.float64, device=device)).abs().max()
    if not rows.is_meta and error > 1e-3:
        raise ValueError(
            f"codebook has S Sᴴ / P off the identity by {error:.3g}; it needs orthogonal rows, each of "
            f"squared norm P = {pilots}. Multiply a unitary matrix by √P."
        )
    return rows


def _first(values: Tensor, bad: Tensor) -> str:
    """The first of ``values`` that is ``bad``, and where it is, for an error message."""
    return f"{values.detach()[bad][0]:g}" + (f" at index {bad.nonzero()[0].tolist()}" if bad.ndim else "")


def checked_power(name: str, power: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """``power`` (default: 1) as float64 of the given shape, after checking that it is positive."""
    values = as_tensor(name, 1.0 if power is None else power, device)
    if values.is_complex():
        raise ValueError(f"{name} is complex; it needs real, positive values.")
    values = finite(name, values.double())
    if not values.is_meta and (bad := values <= 0).any():
        got = _first(values, bad)
        raise ValueError(f"{name} is {got}; it needs positive values. A silent user has pilot_index -1.")
    return _expanded(name, values, shape, "(..., K)")


def _expanded(name: str, value: Tensor, shape: tuple[int, ...], axes: str) -> Tensor:
    try:
        return value.expand(shape)
    except RuntimeError:
        raise ValueError(f"{name} has shape {tuple(value.shape)}; it needs {axes} = {tuple(shape)}.") from None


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
    if not bad.is_meta and bad.any():
        raise ValueError(
            f"pilot_index is {_first(values, bad)}; it needs whole numbers "
            f"from 0 to P - 1 = {pilots - 1}, or -1 for a silent user. Subtract 1 if it counts from 1."
        )
    return _expanded("pilot_index", index.long(), (*pilot.shape[:-2], index.shape[-1]), "(..., T, K)")


class Blocks:
    """The signals of ``T`` coherence blocks at ``N`` antennas, with the pilots of the cell's ``K`` users.

    In each block, user ``k`` sends row ``pilot_index[k]`` of the codebook ``S`` and then data ``x``:

        pilot = Σₖ √pₖ hₖ S[pilot_index[k]] + rest,    data = Σₖ √pₖ hₖ xₖ + rest

    where the rest is noise and other cells. Arguments may be tensors or NumPy arrays. The signals set the
    device and the precision; ``codebook`` and ``power`` are held in double precision.

    Args:
        pilot: ``(..., T, N, P)``.
        data: ``(..., T, N, U)``, or ``None``.
        pilot_index: ``(..., T, K)``, from 0, with -1 for a silent user.
        codebook: ``(P, P)``, a pilot a row, with ``S Sᴴ = P I``. Default: ``exp(-2πi·b·p/P)``.
        power: ``(..., K)``, positive. Default: 1.
    """

    # Not a dataclass: Lightning would take that apart, and cast or move its fields one by one.
    def __init__(self, pilot: Any, data: Any, pilot_index: Any, codebook: Any = None, power: Any = None) -> None:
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
        self.power = checked_power("power", power, (*self.batch_shape, self.users), pilot.device)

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
        )

    def __repr__(self) -> str:
        samples = 0 if self.data is None else self.data.shape[-1]
        return (
            f"Blocks(batch={tuple(self.batch_shape)}, T={len(self)}, N={self.antennas}, K={self.users}, "
            f"P={self.pilots}, U={samples}, dtype={self.pilot.dtype}, device={self.pilot.device})"
        )

    def to(self, *args: Any, **kwargs: Any) -> "Blocks":
        """As ``Tensor.to``. A real type chooses the precision, and the signals stay complex."""
        device, dtype = destination(self.pilot, *args, **kwargs)
        return self._with(
            pilot=self.pilot.to(device, dtype),
            data=None if self.data is None else self.data.to(device, dtype),
            pilot_index=self.pilot_index.to(device),
            codebook=self.codebook.to(device),
            power=self.power.to(device),
        )

    def check_finite(self) -> None:
        """Raise an error that locates any NaN or infinity in the signals."""
        finite("pilot", self.pilot)
        if self.data is not None:
            finite("data", self.data)

    def slots(self) -> Tensor:
        """The despread pilots ``z_b = Y conj(s_b) / √P``, as complex128 ``(..., T, P, N)``."""
        pilot = finite("pilot", self.pilot).to(torch.complex128)
        return (self.codebook.conj() / math.sqrt(self.pilots)) @ pilot.mT

    def senders(self) -> Tensor:
        """Which users sent each slot, boolean ``(..., T, P, K)``."""
        return senders_of(self.pilot_index, self.pilots)

    def of_users(self, slots: Tensor) -> Tensor:
        """Each user's own slot out of ``(..., T, P, N)``, as ``(..., T, K, N)``; zero where it is silent."""
        index = self.pilot_index.expand(*slots.shape[:-2], -1)
        rows = torch.arange(index[..., 0].numel(), device=index.device).reshape(*index.shape[:-1], 1)
        flat = (rows * self.pilots + index.clamp(min=0)).flatten()
        own = slots.flatten(0, -2).index_select(0, flat).unflatten(0, index.shape)
        return own.masked_fill_(index[..., None] < 0, 0)

    @staticmethod
    def cat(parts: Sequence["Blocks"]) -> "Blocks":
        """Join blocks along ``T``. They need the same codebook and powers."""
        if any(not torch.equal(part.power, parts[0].power) for part in parts):
            raise ValueError("power differs between the parts; Blocks holds one for each user. Add Statistics.")
        return _joined(parts, lambda tensors, axis: torch.cat(tensors, axis))

    def _with(self, **fields: Any) -> "Blocks":
        blocks = copy.copy(self)
        vars(blocks).update(fields)
        return blocks


def _joined(parts: Sequence[Blocks], join: Any) -> Blocks:
    first = parts[0]
    if any(not torch.equal(part.codebook, first.codebook) for part in parts):
        raise ValueError("codebook differs between the parts; joined Blocks need the same one.")
    if any((part.data is None) != (first.data is None) for part in parts):
        raise ValueError("data is None in some parts only; joined Blocks need it in all or in none.")
    return first._with(
        pilot=join([part.pilot for part in parts], -3),
        data=None if first.data is None else join([part.data for part in parts], -3),
        pilot_index=join([part.pilot_index for part in parts], -2),
    )


def _collate(parts: Sequence[Blocks], **_: Any) -> Blocks:
    stacked = _joined(parts, lambda tensors, axis: torch.stack(tensors))
    return stacked._with(power=torch.stack([part.power for part in parts]))


default_collate_fn_map[Blocks] = _collate  # the documented way to teach DataLoader a new type
