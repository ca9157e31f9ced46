"""Functions of a Hermitian matrix, differentiated by divided differences."""

from collections.abc import Callable

import torch
from torch import Tensor

from .basics import diagonal, hermitian, identity
from .first_order import first_order, is_tracked
from .parts import part_size

EPS = torch.finfo(torch.float64).eps
Function = Callable[[Tensor, Tensor], Tensor]
MOST_MATRICES = 2**14  # cuSOLVER's batched eigh is reported to refuse about 32,000 matrices, however small they are.


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh`` of ``(..., n, n)``, on at most `MOST_MATRICES` matrices at a time."""
    step = min(MOST_MATRICES, part_size(1, matrix.device))
    if matrix.shape[:-2].numel() <= step:
        return torch.linalg.eigh(matrix)
    values, vectors = zip(*map(torch.linalg.eigh, matrix.flatten(0, -3).split(step)), strict=True)
    return torch.cat(values).reshape(matrix.shape[:-1]), torch.cat(vectors).reshape(matrix.shape)


class Spectrum:
    """The eigendecomposition ``A = U diag(λ) Uᴴ`` of double-precision Hermitian matrices ``(..., n, n)``.

    Autograd never enters ``eigh``, whose backward pass divides by eigenvalue gaps. `values` (ascending) and
    `vectors` are constants. Derivatives come from the expansion of Daleckii and Krein,

        f(A + dA) = U (diag f(λ) + Δ ∘ (Uᴴ dA U)) Uᴴ,   Δᵢⱼ = (f(λᵢ) - f(λⱼ)) / (λᵢ - λⱼ),

    written out with ``dA = A - A.detach()``. That is zero in value and linear in ``A``, so every mode of
    automatic differentiation gets the exact first derivative from it.

    ``precision`` is the relative rounding of the data behind ``A``, and ``shift`` is added to the eigenvalues.
    """

    def __init__(self, matrix: Tensor, precision: float = EPS, shift: float = 0.0) -> None:
        self.matrix = matrix
        self.precision = precision
        values, self.vectors = eigh(matrix.detach())
        self.values = values + shift
        self.change = None
        if is_tracked(matrix):
            self.change = self.vectors.mH @ hermitian(matrix - matrix.detach()) @ self.vectors

    def map(self, value: Tensor, slope: Tensor, basis: Tensor | None = None) -> Tensor:
        """``V f(Λ) Vᴴ``, given ``value = f(λ)`` and ``slope = f'(λ)`` at `values`, each ``(..., n)``.

        ``V`` is ``U``, or ``basis = L U`` for ``L f(A) Lᴴ``. Gradients also flow through ``value``, to the
        parameters of ``f``.
        """
        return self._assemble(value, slope, basis, off_diagonal=False)

    def apply(self, function: Function, basis: Tensor | None = None) -> Tensor:
        """`map` for a differentiable ``function(x, λ)``, elementwise in ``x`` and symmetric in ``λ``."""
        live = self.live_values()
        value = slope = function(live, live)
        if self.change is not None:
            # Autograd gives the diagonal of Δ. Only tied pairs need this slope, which is good to 1e-9.
            step = 1e-6 * self.values.abs() + self.resolution() + torch.finfo(torch.float64).tiny
            with torch.no_grad():
                above, below = (function(self.values + sign * step, self.values) for sign in (1, -1))
            slope = (above - below) / (2 * step)
        return self._assemble(value, slope, basis, off_diagonal=True)

    def _assemble(self, value: Tensor, slope: Tensor, basis: Tensor | None, off_diagonal: bool) -> Tensor:
        basis = self.vectors if basis is None else basis
        left = basis * value[..., None, :]
        if self.change is None:
            return hermitian(left @ basis.mH)
        differences = self._divided_differences(value.detach(), slope.detach())
        if off_diagonal:
            differences = differences * (1 - identity(differences))
        return first_order(hermitian((left + basis @ (differences * self.change)) @ basis.mH), self.matrix)

    def live_values(self) -> Tensor:
        """`values` with their derivative. A symmetric function of them has an exact gradient at ties too."""
        if self.change is None:
            return self.values
        return first_order(self.values + diagonal(self.change), self.matrix)

    def live_vectors(self) -> Tensor:
        """`vectors` with their derivative, leaving out rotations within a tied eigenspace, which have none."""
        if self.change is None:
            return self.vectors
        gap, tied = self._gaps()
        rotation = torch.where(tied, 0, -1 / torch.where(tied, 1, gap)) * self.change
        return first_order(self.vectors + self.vectors @ rotation, self.matrix)

    def resolution(self) -> Tensor:
        """How far rounding may have moved each eigenvalue, ``(..., n)``."""
        size = self.values.abs()
        return 32 * self.precision * size + 64 * EPS * size.amax(-1, keepdim=True)

    def _gaps(self) -> tuple[Tensor, Tensor]:
        gap = self.values[..., :, None] - self.values[..., None, :]
        return gap, gap.abs() <= _pairs(self.resolution())

    def _divided_differences(self, value: Tensor, slope: Tensor) -> Tensor:
        gap, tied = self._gaps()
        step = value[..., :, None] - value[..., None, :]
        mean_slope = _pairs(slope) / 2
        # For close eigenvalues the mean slope is more accurate than a quotient of tiny differences. But if it does not
        # predict the change of f, then f has a jump or a kink between them, and the quotient is right.
        smooth = (step - mean_slope * gap).abs() <= 1e-11 * _pairs(value.abs() + (slope * self.values).abs())
        close = gap.abs() <= 1e-4 * _pairs(self.values.abs())
        return torch.where(tied | (smooth & close), mean_slope, step / torch.where(tied, 1, gap))


def with_real_pivots(vectors: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """Each column of ``vectors``, times the phase that makes its largest entry positive. Rows have a ``weight``."""
    pivot = vectors.gather(-2, (vectors.detach().abs() * weight).argmax(-2, keepdim=True))
    return vectors * (pivot.abs() / pivot)


def _pairs(x: Tensor) -> Tensor:
    return x[..., :, None] + x[..., None, :]


def square_root(matrix: Tensor) -> Tensor:
    """The Hermitian square root of positive semidefinite matrices. Its slope at zero is taken as zero."""
    spectrum = Spectrum(matrix)
    positive = spectrum.values > spectrum.resolution()
    root = torch.where(positive, spectrum.values, 1).sqrt()
    return spectrum.map(positive * root, positive / (2 * root))
