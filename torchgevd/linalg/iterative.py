"""Solving a large system that is known only by its product with a vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .first_order import first_order, is_tracked

Product = Callable[[Tensor], Tensor]


class Solution(NamedTuple):
    """The ``value`` that a solver found, whether each system ``converged``, and the ``steps`` that it took."""

    value: Tensor
    converged: Tensor
    steps: int


def conjugate_gradients(
    product: Product, right: Tensor, preconditioner: Tensor, tolerance: Tensor, most_steps: int
) -> Solution:
    """``A⁻¹ right`` for a positive definite ``A``, with a diagonal ``preconditioner`` ``M``.

    The leading axes of ``right`` that ``tolerance`` has are independent systems, and the others form one vector.
    Each system stops on its own, once its residual has ``rᴴ M r ≤ tolerance``.

    Reference:
        M. R. Hestenes and E. Stiefel, "Methods of conjugate gradients for solving linear systems", 1952.
    """
    spread = (..., *[None] * (right.ndim - tolerance.ndim))
    preconditioner = preconditioner.to(right.dtype)

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vecdot(*(torch.view_as_real(x).flatten(tolerance.ndim) for x in (a, b)))

    solution, residual, direction = torch.zeros_like(right), right, preconditioner * right
    size, steps = inner(residual, direction), 0
    while not (done := ~(size > tolerance)).all() and steps < most_steps:
        image = product(direction)
        length = (size / inner(direction, image)).masked_fill(done, 0)[spread]
        solution, residual = solution.addcmul(length, direction), residual.addcmul(length, image, value=-1)
        scaled = preconditioner * residual
        last, size, steps = size, inner(residual, scaled), steps + 1
        direction = scaled.addcmul((size / last).masked_fill(done, 0)[spread], direction)
    return Solution(solution, size <= tolerance, steps)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(residual: Tensor, solve: Product) -> Tensor:
        return torch.zeros_like(residual)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.solve = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        with torch.no_grad():
            return ctx.solve(grad.resolve_conj()), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return ctx.solve(tangent)


def with_implicit_gradient(solution: Tensor, residual: Tensor, solve: Product) -> Tensor:
    """``solution`` of the Hermitian system ``A x = b``, with the derivative ``dx = A⁻¹ d(b - A x)``.

    ``residual`` is ``b - A solution`` with its history, and ``solve`` applies ``A⁻¹``. The backward pass is one more
    solve, and no step of the first is kept.
    """
    if not is_tracked(residual):
        return solution
    return first_order(solution + _Implicit.apply(residual, solve), residual)
