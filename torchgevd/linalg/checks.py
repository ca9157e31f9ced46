"""Checks of values that also raise under ``vmap``, ``torch.compile`` and ``torch.export``."""

import torch
from torch import Tensor

from .basics import diagonal


def has_values(x: Tensor) -> bool:
    """Whether Python can branch on ``x``. It cannot while a graph is traced, or on torch's meta device."""
    return not (torch.compiler.is_compiling() or x.is_meta)


def any_or_assert(bad: Tensor, message: str) -> bool:
    """Whether any of ``bad`` is set. A traced graph goes on as if none is, and asserts that when it runs."""
    if torch.compiler.is_compiling():
        torch._assert_async(~bad.any(), message.replace("{at}", ""))
    return has_values(bad) and bool(bad.any())


def _raise_at_first(bad: Tensor, message: str) -> None:
    if bad.device.type != "meta" and bad.any():
        index = bad.nonzero()[0].tolist()
        raise ValueError(message.replace("{at}", f" at index {index}" if index else ""))


@torch.library.custom_op("torchgevd::refuse", mutates_args=())
def _refuse_compiled(bad: Tensor, message: str) -> Tensor:
    _raise_at_first(bad, message)
    return bad.new_zeros(())


_refuse_compiled.register_fake(lambda bad, message: bad.new_zeros(()))
_refuse_compiled.register_vmap(lambda info, dims, bad, message: (_refuse_compiled(bad, message), None))


def refuse(x: Tensor, bad: Tensor, message: str) -> Tensor:
    """Raise ``ValueError(message)`` if any of ``bad`` is set, with its index for ``{at}``; else return ``x``.

    Go on with the returned tensor: a compiler drops a check whose result is unused.
    """
    if torch.compiler.is_exporting():  # An exported program holds only torch's own operators.
        any_or_assert(bad, message)
        return x
    if torch.compiler.is_compiling():
        return x + _refuse_compiled(bad, message)
    _raise_at_first(torch.func.debug_unwrap(bad), message)
    return x


def finite(name: str, x: Tensor) -> Tensor:
    """Return ``x``, or raise an error that gives the index of its first NaN or infinity."""
    # A sum is one fast pass, and it is finite only if every term is.
    if has_values(x) and torch.func.debug_unwrap(x.detach().sum().isfinite()).all():
        return x
    message = f"{name} has NaN or infinity{{at}}; it needs finite values. Remove or repair those entries."
    return refuse(x, ~x.detach().isfinite(), message)


def hermitian_matrices(name: str, x: Tensor) -> Tensor:
    """Return ``x`` after checking that it is finite, square and Hermitian up to rounding."""
    if x.ndim < 2 or x.shape[-1] != x.shape[-2] or x.shape[-1] == 0:
        raise ValueError(f"{name} has shape {tuple(x.shape)}; it needs square matrices (..., N, N).")
    x = finite(name, x)
    value = x.detach()
    size = torch.maximum(value.abs().amax((-2, -1)), diagonal(value).abs().sum(-1))
    # Wide enough for single-precision sums and for the steps of a finite-difference check.
    bad = (value - value.mH).abs() > 1e-3 * size[..., None, None] / x.shape[-1] ** 0.5
    message = (
        f"{name} differs from its conjugate transpose{{at}}; it needs Hermitian matrices. "
        "If that is rounding, pass (x + x.mH) / 2."
    )
    return refuse(x, bad, message)


def broadcast(**shapes: tuple[int, ...]) -> torch.Size:
    """The common shape of the named batch shapes, or an error that lists them."""
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        found = " and ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The leading batch axes disagree: {found}; they need to broadcast.") from None
