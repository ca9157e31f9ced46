"""Helpers for autograd: saving memory by recomputing, and raising where a second derivative would be wrong."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint


def is_tracked(x: Tensor) -> bool:
    """Whether any mode of automatic differentiation may be following ``x``."""
    return (
        torch.compiler.is_compiling()
        or (x.requires_grad and torch.is_grad_enabled())
        or torch.func.debug_unwrap(x) is not x
        or forward_ad.unpack_dual(x).tangent is not None
    )


def _refuse(ctx: Any, *_: Any) -> NoReturn:
    raise RuntimeError(
        "torchgevd gives exact first derivatives only, and a second derivative was asked for. "
        "Take finite differences of the gradient instead."
    )


class _Tripwire(torch.autograd.Function):
    generate_vmap_rule = True
    backward = staticmethod(_refuse)
    jvp = staticmethod(_refuse)

    @staticmethod
    def forward(source: Tensor) -> Tensor:
        return torch.zeros((), dtype=source.real.dtype, device=source.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass


def tripwire(source: Tensor) -> Tensor:
    """A zero that raises when differentiated with respect to ``source``. Add it to a derivative."""
    return _Tripwire.apply(source)


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(result: Tensor, source: Tensor) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad + tripwire(ctx.saved_tensors[0]), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: Tensor) -> Tensor:
        return tangent + tripwire(ctx.saved_tensors[0])


def first_order(result: Tensor, source: Tensor) -> Tensor:
    """``result``, made to raise if its derivative is differentiated with respect to ``source``."""
    # A compiled graph refuses double backward by itself, and cannot hold a custom forward-mode rule.
    return result if torch.compiler.is_compiling() else _FirstOrder.apply(result, source)


def recomputed(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, run again in the backward pass so that its intermediate values are not kept."""
    if not torch.is_grad_enabled() or torch.compiler.is_compiling():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
