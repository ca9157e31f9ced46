"""The method of the paper, one equation a function. Everything else in the package wraps these.

R. Van Rompaey and M. Moonen, "GEVD-based Low-Rank Channel Covariance Matrix Estimation and MMSE Channel
Estimation for Uplink Cellular Massive MIMO Systems". Equation numbers are the paper's, and three things are
written differently:

- ``P`` is its ``τ_p``, and a *slot* ``z`` is its despread signal ``y^pilot`` divided by ``√P``.
- ``own`` is ``θ = P p R``, the covariance that a user adds to its slot. The filters estimate ``√(P p) h``.
- A user may send in only a share ``α`` of the blocks. The paper has ``α = 1``.
"""

import math

import torch
from torch import Tensor

from ..linalg.basics import scale, solve_lu
from ..linalg.grouped import Groups
from ..linalg.pencil import Pencil
from ..linalg.precision import rounded_terms
from ..linalg.singular import null_fill
from ..linalg.spectrum import Function


def despread(pilot: Tensor, codebook: Tensor) -> Tensor:
    """Equation (6): the slots ``z_b = Y conj(s_b) / √P`` ``(..., P, N)`` of the pilot samples ``(..., N, P)``."""
    return (codebook.conj() / math.sqrt(len(codebook))) @ pilot.mT


def subtraction(pilot: Tensor, total: Tensor, pilots: int, activity: Tensor) -> Tensor:
    """Equation (12): ``p R = (R_pilot - R_all) / (P - α)``, returned as ``θ`` ``(..., K, N, N)``.

    ``pilot`` is ``R_pilot`` ``(..., K, N, N)`` of equation (9), and ``total`` is ``R_all`` ``(..., N, N)`` of (11).
    """
    return scale(pilots / (pilots - activity), pilot - _beside(pilot, total))


def decompose(pilot: Tensor, total: Tensor) -> Pencil:
    """Equations (13) and (14): ``R_pilot = Σ σ q qᴴ`` and ``R_all = Σ q qᴴ``, for each user."""
    return Pencil(pilot, _beside(pilot, total))


def gevd(pencil: Pencil, rank: int | Tensor | Function, pilots: int, activity: Tensor) -> Tensor:
    """Equation (15): ``p R = Σ (σ - 1) q qᴴ / (P - α)`` over the ``rank`` largest ``σ > 1``, returned as ``θ``.

    ``rank`` may also be a function, whose values then replace each ``σ - 1``.
    """
    excess = pencil.apply(rank) if callable(rank) else pencil.map(*pencil.excess(rank))
    return scale(pilots / (pilots - activity), excess)


def mmse_gain(own: Tensor, slot: Tensor, regular: bool = False) -> Tensor:
    """Equation (8): ``G = θ C⁻¹`` for a slot of covariance ``C``. It is the paper's ``√P · √(P p) Wᴴ``.

    A singular ``C`` gets a generalised inverse, unless it is known to be ``regular``, which saves the test.
    """
    return solve_lu(slot if regular else slot + null_fill(slot), own)[0].mH


def mmse_filter(own: Tensor, pilot: Tensor, slots: Tensor) -> Tensor:
    """Equations (16) and (17): ``θ R_pilot⁻¹ z`` for each user's own ``slots`` ``(..., T, K, N)``."""
    return for_each_user(mmse_gain(own, pilot), slots)


def improved_filter(own: Tensor, background: Tensor, senders: Tensor, slots: Tensor, single: bool = False) -> Tensor:
    """Equation (19), second line: ``θₖ C⁻¹ z`` with ``C = B + Σ δᵢ θᵢ``, as ``(..., T, K, N)``.

    Args:
        own, background: ``θ`` ``(..., K, N, N)``, and the noise and other cells ``B`` ``(..., N, N)``.
        senders: ``δ`` ``(..., T, P, K)``, which says who sent each slot. If powers change from block to block,
            it holds each sender's power over that of its ``θ``.
        slots: ``z`` ``(..., T, P, N)``.
        single: whether to work in single precision where the covariances' range allows it.
    """
    flat = senders.flatten(-3, -2)
    groups = Groups(flat != 0, slots.shape[-1], merge=flat.dtype == torch.bool)
    terms = torch.cat([background[..., None, :, :], own], dim=-3)
    weights, slots = with_background(flat), slots.flatten(-3, -2)
    terms = rounded_terms(terms, weights, slots) if single else terms
    own, solved = own.to(terms.dtype), groups.solve(terms, weights, slots.to(terms.dtype)).vectors
    # Each user takes the slot that it sent, and a silent user gets zero.
    weight, slot = senders.max(-2)
    return for_each_user(own, of_users(solved.unflatten(-2, senders.shape[-3:-1]), slot).mul_(weight[..., None]))


def printed_slot_covariance(pilot: Tensor, colliding: Tensor, others: Tensor, pilots: int) -> Tensor:
    """Equation (20): ``C = R_pilot + Σ (δᵢ P - 1) pᵢ Rᵢ`` over the other users, the improved filter as printed.

    ``colliding`` is ``Σ δᵢ θᵢ`` and ``others`` is ``Σ θᵢ``, both over the cell's other users.
    """
    return pilot + colliding - others / pilots


def with_background(senders: Tensor) -> Tensor:
    """The weights ``[1, δ]`` ``(..., 1 + K)`` of the background and of the users in a slot."""
    return torch.cat([torch.ones_like(senders[..., :1]), senders], dim=-1)


def _beside(pilot: Tensor, total: Tensor) -> Tensor:
    """``R_all`` with an axis for the users, unless each user already has its own."""
    return total if total.ndim == pilot.ndim else total[..., None, :, :]


def of_users(slots: Tensor, index: Tensor) -> Tensor:
    """The slots at ``index`` ``(..., T, K)`` out of ``(..., T, P, N)``, as ``(..., T, K, N)``."""
    index = index.expand(*slots.shape[:-2], -1)
    blocks = torch.arange(index[..., 0].numel(), device=index.device).reshape(*index.shape[:-1], 1)
    return slots.flatten(0, -2).index_select(0, (blocks * slots.shape[-2] + index).flatten()).unflatten(0, index.shape)


def for_each_user(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Apply each user's matrix ``(..., K, N, N)`` to its vectors ``(..., T, K, N)``."""
    return (vectors.transpose(-3, -2) @ matrices.mT).transpose(-3, -2)
