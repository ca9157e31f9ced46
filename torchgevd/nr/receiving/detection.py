"""One patch's side of the rounds: from the decoders' priors to new LLRs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ...linalg.basics import reciprocal
from ...ofdm import ChannelEstimator, Estimate, Grid
from ...ofdm.data_aided import Loop
from ...ofdm.detection.equalizer import Matched, equalize, match
from ...ofdm.grid import fold
from ..coding.decoding import CERTAIN
from .other_cells import NO_SEARCH, with_other_cells
from .patches import Patch
from .rough import WINDOW, rough_fit
from .symbols import Likelihood

Priors = Callable[[int], Tensor]  # This gives a user's prior LLRs (B, coded bits).
GAP = 1.4  # No block of 5G decodes within this factor, 1.5 dB, of the SINR at which its rate is Shannon's capacity.


class Detection:
    """Detects on the slots of a ``patch`` that still need it.

    Args:
        estimator: solves the pilots.
        slots: the number of each slot, for the search for other cells, or ``None`` for no search.
        known: the patch's true channels and interference, in place of the estimator.
        one_drop: whether the estimator learns from all slots together.
        served: for each member, whether its LLRs count. Default: all.

    Attributes:
        llr: each member's last extrinsic LLRs ``(B, coded bit)``.
        heard: ``(B,)``, false where the patch is all zero.
    """

    def __init__(
        self,
        patch: Patch,
        estimator: ChannelEstimator,
        slots: Sequence[int] | None,
        *,
        known: Estimate | None = None,
        one_drop: bool = False,
        served: Sequence[bool] | None = None,
    ) -> None:
        self.patch, self.estimator, self.slots, self.known, self.one_drop = patch, estimator, slots, known, one_drop
        self.served = [True] * len(patch.members) if served is None else served
        received = patch.grid.received
        self.llr = [received.real.new_zeros(len(received), x.bits.stop - x.bits.start) for x in patch.members]
        self.heard = torch.view_as_real(received.detach()).flatten(1).abs().amax(1) > 0
        self._white = torch.zeros_like(self.heard)  # Where the first pass leaves only noise, no cell is searched for.
        self._loop: Loop | None = None
        self._items = self.heard.nonzero()[:, 0]  # These slots are in the loop.

    def rough(self, needed: Sequence[Tensor]) -> list[Tensor]:
        """The first pass. Tells for each member on which slots it has a chance at the ``needed`` bits in a symbol."""
        grid, fit = self.patch.grid, rough_fit(self.patch.grid)
        self._white = fit.white
        used = fold(self.patch.footprints.any(1), WINDOW).sum(-1)
        capacity, share = torch.log2(1 + fit.sinr().clamp(min=0) / GAP), used / used.sum(-1, keepdim=True)
        chances = [
            self.heard & served & ((capacity.clamp(max=x.bits_per_symbol) * share)[:, x.layers].sum(-1).mean(1) > bits)
            for x, served, bits in zip(self.patch.members, self.served, needed, strict=True)
        ]
        items = torch.stack(chances).any(0).nonzero()[:, 0]
        if len(items):
            grid, fit = _some(grid, items), fit.select(items)
            symbols, channel = self.patch.symbols(grid), fit.channel()
            weighted = (channel.conj() * reciprocal(fit.noise).view(-1, 1, 1, 1, 1, 1)).movedim(2, 0)
            gram, signal = (
                torch.stack([(h * x).sum(-3) for h in weighted]) for x in (channel.movedim(2, 0), grid.received)
            )
            self._take(items, symbols.llr(None, equalize(Matched(gram, signal, gram), *symbols.moments(None))))
        return chances

    def step(self, wanted: Tensor, priors: Priors | None) -> None:
        """Learn from the ``priors``, if there are any, and detect again on the ``wanted`` slots ``(B,)``."""
        items = wanted.nonzero()[:, 0]
        if self.known is not None:
            grid = _some(self.patch.grid, items)
            prior, known = self._prior(priors, items, grid), pytree.tree_map(lambda x: x[items], self.known)
            return self._take(items, self.patch.symbols(grid).llr(prior, self._likelihood(grid, known, prior)))
        loop, started = self._loop, self._loop is not None
        if loop is None:
            self._items = self._items if self.one_drop else items
            self._loop = loop = self._started()
        elif not self.one_drop and not wanted[self._items].all():
            kept = wanted[self._items].nonzero()[:, 0]
            symbols = self.patch.symbols(_some(loop.grid, kept))
            symbols.turns = None if self._symbols.turns is None else self._symbols.turns[kept]
            self._symbols = symbols
            loop.keep(kept, symbols)
            self._items = self._items[kept]
        prior = self._prior(priors, self._items, loop.grid)
        if started:
            loop.learn(prior)
        likelihood = loop.detect(prior)
        if not started:
            self._symbols.find_offsets(likelihood)
        self._take(self._items, self._symbols.llr(prior, likelihood))

    def release(self) -> None:
        """Free the loop's tensors."""
        self._loop = None

    def final_estimate(self, priors: Priors) -> Estimate:
        """The estimate ``(B, 1)`` of all slots, from all that was decoded. It is zero where nothing was heard."""
        if self.known is not None:
            return self.known
        grid, items = self.patch.grid, self.heard.nonzero()[:, 0]
        channel = grid.received.new_zeros(*grid.pilots.shape[:3], *grid.received.shape[2:])
        blocks = grid.received.new_zeros(
            len(channel), 1, grid.subcarriers // Estimate.group_size, grid.antennas, grid.antennas
        )
        estimate = Estimate(channel, torch.zeros_like(channel.real), blocks)
        if not len(items):
            return estimate
        loop = self._loop if len(items) == len(self._items) else None
        self._items, self._loop = items, None
        if loop is None:
            loop = self._started()
            self._symbols.find_offsets(loop.detect(None))  # They must be known before decoded symbols are cancelled.
        prior = self._prior(priors, items, loop.grid)
        loop.learn(prior)
        found, turns = loop.estimate, self._symbols.turns
        found = found if turns is None else found._with(channel=found.channel * turns[:, :, :, None])
        return pytree.tree_map(lambda x, own: x.index_copy(0, items, own.flatten(0, 1)[:, None]), estimate, found)

    def equalized(self, estimate: Estimate) -> Likelihood:
        """The likelihood of the QAM symbols of all slots under an ``estimate``, with no help from the decoders."""
        grid = self.patch.grid
        return self.patch.symbols(grid).despread(None, self._likelihood(grid, estimate, None))

    def _likelihood(self, grid: Grid, estimate: Estimate, prior: Tensor | None) -> Likelihood:
        known = self.patch.symbols(grid).moments(prior)
        return equalize(match(grid.received, estimate, estimate.interference[..., None, :, :, :], *known), *known)

    def _prior(self, priors: Priors | None, items: Tensor, grid: Grid) -> Tensor | None:
        return (
            None
            if priors is None
            else self.patch.on_grid([priors(x.user)[items, x.bits] for x in self.patch.members], grid)
        )

    def _take(self, items: Tensor, llr: Tensor) -> None:
        parts = zip(self.llr, self.patch.coded(llr.clamp(-CERTAIN, CERTAIN)), strict=True)
        self.llr = [new if len(new) == len(old) else old.index_copy(0, items, new) for old, new in parts]

    def _started(self) -> Loop:
        """The loop after the pilots, and after those of the other cells that are heard."""
        grid = _some(self.patch.grid, self._items)
        if self.one_drop:
            grid = grid.map_fields(lambda x, _: x.transpose(0, 1))
        if self.slots is not None:
            numbers = np.array(self.slots)[self._items.tolist()].reshape(grid.received.shape[:2])
            numbers[self._white[self._items].view(numbers.shape).all(1).cpu().numpy()] = NO_SEARCH
            grid = with_other_cells(grid, numbers, self.patch.place[1].start, self.patch.first_resource_block)
        # In white noise, a covariance for each subcarrier would add nothing to the one for the band.
        plain = bool(self._white[self._items].float().mean() > 0.5)
        array: Any = self.estimator.covariance.array
        estimator = ChannelEstimator(array, fast=True) if plain else self.estimator
        self._symbols = self.patch.symbols(grid)
        return Loop(estimator.solve(grid), grid, self._symbols)


def _some(grid: Grid, items: Tensor) -> Grid:
    """Some items of the grid's first axis, in their order."""
    return grid if len(items) == len(grid.received) else grid.map_fields(lambda x, _: x[items])
