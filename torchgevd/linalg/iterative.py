"""Solving a large system that is known only by its product with a vector."""

from collections.abc import Callable

import torch
from torch import Tensor


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], right: Tensor, preconditioner: Tensor, steps: int, axes: int
) -> Tensor:
    """``A⁻¹ right`` for a positive definite ``A``, after a fixed number of steps, so with no host-device sync.

    The last ``axes`` of the complex ``right`` form one vector, and those before it are independent systems. The
    ``preconditioner`` is diagonal. Entries where it is zero stay zero.
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        a, b = (torch.view_as_real(x).flatten(-axes - 1) for x in (a, b))
        return torch.linalg.vecdot(a, b)[(..., *[None] * axes)]

    solution, residual = torch.zeros_like(right), right
    direction = preconditioner * residual
    size = inner(residual, direction)
    # Once a system has converged, its quotients would be rounding over rounding. With this they go to zero.
    limits = torch.finfo(size.dtype)
    floor = limits.eps**1.5 * size + limits.tiny**0.5
    for _ in range(steps):
        image = product(direction)
        length = (size / (inner(direction, image).clamp(min=0) + floor)).to(right.dtype)
        solution, residual = torch.addcmul(solution, length, direction), torch.addcmul(residual, -length, image)
        scaled = preconditioner * residual
        last, size = size, inner(residual, scaled)
        direction = torch.addcmul(scaled, (size / (last + floor)).to(right.dtype), direction)
    return solution
