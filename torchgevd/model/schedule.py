"""Who sent which pilot, and whether that tells the users apart."""

import torch
from torch import Tensor

from ..linalg.basics import diagonal, inverse
from ..linalg.parts import CACHE, part_size
from ..linalg.singular import is_definite
from .paper import with_background


def senders_of(pilot_index: Tensor, pilots: int) -> Tensor:
    """Which users sent each slot, boolean ``(..., T, P, K)``."""
    return pilot_index[..., None, :] == torch.arange(pilots, device=pilot_index.device)[:, None]


def membership(pilot_index: Tensor, pilots: int) -> Tensor:
    """The matrix ``[1, who sent each slot]``, boolean ``(..., T·P, 1 + K)``."""
    return with_background(senders_of(pilot_index, pilots).flatten(-3, -2))


def repeats(pilot_index: Tensor, pilots: int) -> int:
    """For how many blocks a random schedule is kept, as over the subcarriers of a slot. A fixed one gives 1."""
    if pilot_index.is_meta:
        return 1
    before, after = pilot_index[..., :-1, :], pilot_index[..., 1:, :]
    both_sent = (before >= 0) & (after >= 0)
    changes = (both_sent & (before != after)).sum(-2)
    if not changes.any():
        return 1
    # Of the users who hop, each new draw changes the pilot with the chance 1 - 1/P.
    pairs = (both_sent.sum(-2) * (changes > 0)).sum()
    return max(1, round(float(pairs * (1 - 1 / pilots) / changes.sum())))


def first_of_draws(pilot_index: Tensor) -> Tensor:
    """The first block of each independent draw of one station's schedule ``(T, K)``.

    A schedule may be kept over the subcarriers of a slot. Its rows then repeat in runs, or the whole of it repeats.
    """
    rows, lengths = pilot_index.unique_consecutive(dim=0, return_counts=True)
    returns = (rows[1:] == rows[0]).all(-1).nonzero()[:, 0] + 1
    periods = (x for x in returns.tolist() if 2 * x <= len(rows) and torch.equal(rows[x:], rows[:-x]))
    return (lengths.cumsum(0) - lengths)[: next(periods, None)]


def _design_gram(pilot_index: Tensor, pilots: int) -> Tensor:
    """``Dᴴ D`` for the matrix ``D`` of `membership`, with a 1 on the diagonal for a user who never sends."""
    users = pilot_index.shape[-1]
    products = pilot_index.new_zeros(*pilot_index.shape[:-2], users + 1, users + 1, dtype=torch.float64)
    step = part_size(pilot_index[..., :1, :].numel() * pilots, pilot_index.device, CACHE)
    for part in pilot_index.split(step, dim=-2):
        members = membership(part, pilots).double()
        products += members.mT @ members
    return products + torch.diag_embed(diagonal(products) == 0)


def is_separable(pilot_index: Tensor, pilots: int) -> Tensor:
    """Whether the matrix of `membership` has full column rank, users who never send aside, ``(...)``."""
    return is_definite(_design_gram(pilot_index, pilots))


def is_full(pilot_index: Tensor, pilots: int) -> Tensor:
    """Whether every block deals all pilots to as many users, and not always in the same way, ``(...)``."""
    ascending, users = pilot_index.sort(-1).values, pilot_index.shape[-1]
    one_each = (ascending == torch.arange(users, device=pilot_index.device)).all((-2, -1))
    return one_each & (pilot_index != pilot_index[..., :1, :]).any((-2, -1)) & (users == pilots)


def regression_samples(pilot_index: Tensor, pilots: int) -> Tensor:
    """How many slots the schedule is worth for the background and for each user, ``(..., 1 + K)``.

    For the background these are idle slots. For a user they are slots with a known background: almost ``T`` with
    random pilots, and ``T/2`` with orthogonal ones and one to spare.
    """
    return 1 / diagonal(regression_covariance(pilot_index, pilots))


def regression_covariance(pilot_index: Tensor, pilots: int) -> Tensor:
    """``(Dᴴ D)⁻¹`` ``(..., 1 + K, 1 + K)``: the error of a regression of slots of unit variance on who sent them."""
    return inverse(_design_gram(pilot_index, pilots))
