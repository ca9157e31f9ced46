"""When single precision is enough.

It halves the time of large products and factorisations, and does far better on most GPUs. But its rounding is 72 dB
below a matrix's largest eigenvalue, and would bury the noise beside a strong jammer. So the range is measured first.
"""

import torch
from torch import Tensor

from .basics import identity, scale, squared
from .checks import has_values
from .first_order import is_tracked

LEAST_SIZE = 48  # Smaller matrices gain too little to pay for the test.
# The largest ratio of a matrix's norm to its least eigenvalue, 35 dB. Rounding then stays 35 dB below that eigenvalue.
RANGE = 3e3
LARGEST_NORM = 1e20  # Norms between this and its inverse neither overflow nor underflow in products.


def allows_single(x: Tensor, size: int) -> bool:
    """Whether work on ``x``, with matrices of this ``size``, may be done in single precision if its range is small.

    Derivatives are left in double precision, and so are products that TF32 or autocast would round further.
    """
    if size < LEAST_SIZE or not has_values(x) or is_tracked(x):
        return False
    kind = x.device.type
    matmul = torch.backends.mkldnn.matmul if kind == "cpu" else torch.backends.cuda.matmul  # type: ignore[attr-defined]
    is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return matmul.fp32_precision in ("none", "ieee") and not is_cast


def norm(matrices: Tensor) -> Tensor:
    """The Frobenius norms ``(...)``."""
    return squared(matrices).sum((-2, -1)).sqrt()


def is_in_range(matrices: Tensor, largest: Tensor) -> bool:
    """Whether all eigenvalues of Hermitian ``matrices`` lie within `RANGE` of their ``largest`` ``(...)``."""
    definite = torch.linalg.cholesky_ex(matrices - scale(largest / RANGE, identity(matrices))).info == 0
    return bool((definite & (largest < LARGEST_NORM) & (largest > 1 / LARGEST_NORM)).all())


def rounded_terms(terms: Tensor, weights: Tensor, vectors: Tensor) -> Tensor:
    """The ``terms`` for `Groups.solve`, in single precision if that is enough for all their weighted sums.

    Each sum needs to hold the first term once, which then bounds its least eigenvalue.
    """
    if not weights.numel() or not all(allows_single(x, terms.shape[-1]) for x in (terms, weights, vectors)):
        return terms
    # The other terms may be slightly indefinite, by a part of the first one that they cannot use up together.
    first, weights = terms[..., 0, :, :], weights.double()
    slack = first[..., None, :, :] / (2 * weights.sum(-1).amax())
    if torch.linalg.cholesky_ex(terms[..., 1:, :, :] + slack).info.any():
        return terms
    largest = (weights @ norm(terms)[..., None]).amax((-2, -1))
    return terms.to(torch.complex64) if is_in_range(first, largest) else terms
