"""Solving with one factorisation, and a backward pass that does not go through it."""

from typing import Any

import torch
from torch import Tensor

from .basics import cholesky, solve_factored


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, root: Tensor, columns: Tensor) -> Tensor:
        solution = solve_factored(root, columns)
        ctx.save_for_backward(matrix, root, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, Tensor]:
        matrix, root, solution = ctx.saved_tensors
        of_columns = _Solve.apply(matrix, root, grad)
        return -of_columns @ solution.mH, None, of_columns


class Definite:
    """Positive definite matrices ``(..., n, n)``, factored once for many solves."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.root = matrix, cholesky(matrix.detach())

    def solve(self, rows: Tensor) -> Tensor:
        """``matrix⁻¹ x`` for each row ``x`` of ``(..., m, n)``. Its gradient costs ``n² m``, not ``n³``."""
        return _Solve.apply(self.matrix, self.root, rows.mT).mT
