"""Checking what users pass, and turning it into tensors."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg.checks import broadcast, finite


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """``value`` as a tensor on ``device``. Takes NumPy arrays of any stride or byte order, and lists."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            array = array.astype(array.dtype.newbyteorder("="), copy=False)
            if not array.flags.writeable or any(stride < 0 for stride in array.strides):
                array = array.copy()
            value = torch.from_numpy(array)
        except (TypeError, ValueError):
            raise ValueError(f"{name} is a {type(value).__name__}; it needs an array of numbers.") from None
    return value if device is None else value.to(device)


def complex_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """The complex type that holds all of ``dtypes``."""
    return torch.complex128 if {torch.float64, torch.complex128} & set(dtypes) else torch.complex64


def destination(like: Tensor, *args: Any, **kwargs: Any) -> tuple[torch.device, torch.dtype]:
    """Where ``like.to(*args, **kwargs)`` would go. A real type stands for the complex one of its precision."""
    probe = like.new_empty(0, dtype=like.real.dtype).to(*args, **kwargs)
    return probe.device, complex_dtype(probe.dtype)


def whole(name: str, value: Any, least: int) -> int:
    """``value`` as an ``int``, after checking that it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; it needs a whole number of at least {least}.")
    return int(value)


def one_of(name: str, value: Any, choices: Any) -> Any:
    """``value``, after checking that it is among ``choices``."""
    if value not in list(choices):
        raise ValueError(f"{name} is {value!r}; it needs one of {', '.join(map(repr, choices))}.")
    return value


def check_type(name: str, value: Any, kind: type) -> None:
    """Raise unless ``value`` is a ``kind``."""
    if not isinstance(value, kind):
        hint = "".join(f" Pass its .{part}." for part in ("blocks", "grid") if hasattr(value, part))
        raise ValueError(f"{name} is a {type(value).__name__}; it needs {kind.__name__}.{hint}")


def checked_front_end(matrix: Any, antennas: int, device: torch.device | None = None, batch: Any = None) -> Tensor:
    """The matrix ``(..., M, N)`` of a linear front end as complex128. Its leading axes need to fit in ``batch``."""
    matrix = finite("front_end", as_tensor("front_end", matrix, device).to(torch.complex128))
    if matrix.ndim < 2 or matrix.shape[-1] != antennas or not matrix.shape[-2]:
        raise ValueError(
            f"front_end has shape {tuple(matrix.shape)}; it needs (M, N) with N = {antennas}: a row of weights "
            "for each output."
        )
    if batch is not None and broadcast(front_end=matrix.shape[:-2], stations=batch) != batch:
        raise ValueError(
            f"front_end has the leading axes {tuple(matrix.shape[:-2])}; it needs none, or {tuple(batch)}."
        )
    return matrix
