"""The model of a pilot slot, which filters, fits, combiners and the diagnosis all use.

Given who in the cell sent it, a slot ``z`` is Gaussian with covariance ``C = B + Σ θₖ`` over its senders.
"""

import torch
from torch import Tensor

from ..core.arguments import check_type
from ..core.notices import at_stations, notify
from ..core.tracing import cached_property
from ..linalg.basics import diagonal, hermitian, scale
from ..linalg.checks import any_or_assert, broadcast, finite
from ..linalg.grouped import Groups, Solution
from ..linalg.pencil import Pencil
from ..linalg.precision import rounded_terms
from ..linalg.singular import RESOLUTION, TOLERANCE, is_definite, null_fill
from .blocks import Blocks
from .covariances import Covariances
from .paper import with_background

LOADING = RESOLUTION  # A singular background gets this share of the signal's diagonal.
# A negative part of θ smaller than this share of the background changes no slot's covariance by more than 1%.
NEGLIGIBLE = 1e-2
# Where a slot's noise is computed as C - θ, this share of θ is left in it, so that rounding cannot make it indefinite.
ROUNDING = 1e-10


class SlotModel:
    """The ``T·P`` slots of some blocks, and who sent each, in double precision.

    Its methods take the covariances as ``own``, ``θₖ = P pₖ Rₖ`` ``(..., K, N, N)``, and ``background``, ``B``
    ``(..., N, N)``, so that a fit can try many on the same slots.

    Args:
        power: the powers ``p`` ``(..., K)`` at which ``θ`` is meant, if the blocks' powers change from block to
            block. Default: each user's largest.
        batch: a batch shape to broadcast the blocks to.
    """

    def __init__(self, blocks: Blocks, power: Tensor | None = None, batch: torch.Size | None = None) -> None:
        self.blocks, self.batch_shape = blocks, blocks.batch_shape if batch is None else batch
        if blocks.has_fixed_power:
            power = blocks.power
        elif power is None:
            power = blocks.power.detach().amax(-2) if len(blocks) else blocks.power.sum(-2) + 1
        self.power = power

    @property
    def is_single(self) -> bool:
        """Whether the signals came in single precision, so that the factorisations may use it too."""
        return self.blocks.pilot.dtype == torch.complex64

    @classmethod
    def of(cls, blocks: Blocks, covariances: Covariances) -> tuple["SlotModel", Covariances]:
        """Check that the two fit. Return the model, and the covariances on its device and in its precision."""
        check_type("blocks", blocks, Blocks)
        check_type("covariances", covariances, Covariances)
        needed = (blocks.users, blocks.antennas, blocks.antennas)
        if covariances.channel.shape[-3:] != needed:
            raise ValueError(
                f"covariances.channel has shape {tuple(covariances.channel.shape)}; it needs "
                f"(..., K, N, N) with (K, N, N) = {needed}, as in blocks."
            )
        model = cls(blocks, batch=broadcast(blocks=blocks.batch_shape, covariances=covariances.batch_shape))
        return model, covariances.to(blocks.pilot.device, torch.complex128)

    def own(self, covariances: Covariances) -> Tensor:
        """``θₖ = P pₖ Rₖ``, what each user adds to its slot, ``(..., K, N, N)``."""
        own = scale(self.blocks.pilots * self.power, hermitian(covariances.channel))
        return own.expand(*self.batch_shape, -1, -1, -1)

    def terms(self, covariances: Covariances, semidefinite: bool = False) -> tuple[Tensor, Tensor]:
        """``own``, with its negative part removed if ``semidefinite``, and a ``background`` that is invertible."""
        own = self.own(covariances)
        background = _regular(hermitian(covariances.background).expand(*self.batch_shape, -1, -1), own)
        return _semidefinite(own, background) if semidefinite else own, background

    @cached_property
    def slots(self) -> Tensor:
        """``z`` ``(..., T, P, N)``."""
        return self.blocks.slots()

    @cached_property
    def senders(self) -> Tensor:
        """The weight of each ``θ`` in each slot, ``(..., T, P, K)``. It is boolean if the powers are fixed."""
        senders = self.blocks.senders()
        if not self.blocks.has_fixed_power:
            senders = senders * self.relative_power()[..., None, :]
        return senders.expand(*self.batch_shape, -1, -1, -1)

    def relative_power(self) -> Tensor:
        """The pilots' powers over those at which ``θ`` is meant, ``(..., T or 1, K)``."""
        return self.blocks.powers()[0] / self.power[..., None, :]

    @cached_property
    def weights(self) -> Tensor:
        """The weights of ``B`` and of each ``θ`` in all slots, ``(..., T·P, 1 + K)``."""
        return with_background(self.senders.flatten(-3, -2))

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self.weights != 0, self.blocks.antennas, merge=self.blocks.has_fixed_power)

    def solve(self, own: Tensor, background: Tensor, inverses: bool = False, slots: Tensor | None = None) -> Solution:
        """``C⁻¹ z`` for all slots, or for other ``slots`` with their senders, with what else `Groups.solve` gives."""
        terms = torch.cat([background[..., None, :, :], own], dim=-3)
        vectors = (self.slots if slots is None else slots).flatten(-3, -2)
        terms = rounded_terms(terms, self.weights, vectors) if self.is_single else terms
        return self._groups.solve(terms, self.weights, vectors, inverses)

    def negative_log_likelihood(self, own: Tensor, background: Tensor) -> Tensor:
        """The mean of ``log det C + zᴴ C⁻¹ z`` over the slots, ``(...)``."""
        solution, slots = self.solve(own, background), self.slots.flatten(-3, -2)
        quadratic = (slots.conj() * solution.vectors).real.sum((-2, -1))
        return (solution.log_determinant + quadratic) / slots.shape[-2]

    def channel(self, in_slot: Tensor) -> Tensor:
        """Estimates of ``√(P p) h`` ``(..., T, K, N)`` as those of ``h``, in the precision of the blocks."""
        factor = (self.blocks.pilots * self.blocks.powers()[0]).rsqrt()[..., None]
        return finite("the channel estimate", (in_slot * factor.to(in_slot.real.dtype)).to(self.blocks.pilot.dtype))


def _regular(background: Tensor, own: Tensor) -> Tensor:
    """``B``, made invertible where it is singular. Dead or duplicated antennas cost no accuracy."""
    if not any_or_assert(~is_definite(background), "background is singular, which a traced graph cannot mend."):
        return background
    everything = background + own.sum(-3)
    background = background + null_fill(everything)
    singular = ~is_definite(background) & is_definite(background, -TOLERANCE)
    if singular.any():
        notify(
            "singular_background",
            f"background is singular where users have signal{at_stations(singular)}; {LOADING:g} of the signal's "
            "diagonal was added.",
            stations=singular,
        )
        background = background + torch.diag_embed(LOADING * singular[..., None] * diagonal(everything))
    return background


def _semidefinite(own: Tensor, background: Tensor) -> Tensor:
    """``θ`` without the negative part that a subtraction estimate has."""
    background = background[..., None, :, :]
    fine = is_definite(own + NEGLIGIBLE * background)
    if own.is_meta or fine.all():
        return own
    pencil = Pencil(own + background, background)
    live = (own != 0).any(-1)  # Rounding in the eigenvectors would otherwise give a dead antenna an estimate.
    positive = pencil.map(*pencil.excess(own.shape[-1])) * (live[..., :, None] & live[..., None, :])
    return torch.where(fine[..., None, None], own, positive)
