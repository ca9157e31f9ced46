"""One patch's side of the rounds: from the decoders' priors to new LLRs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ...ofdm import ChannelEstimator, Estimate, Grid
from ...ofdm.data_aided import Loop
from ...ofdm.detection.equalizer import Matched, equalize, match
from ...ofdm.grid import fold
from ..coding.decoding import CERTAIN
from .other_cells import NO_SEARCH, solved, with_other_cells
from .patches import Patch
from .rough import WINDOW, rough_fit
from .symbols import Likelihood, SentSymbols

Priors = Callable[[int], Tensor]  # This gives a user's prior LLRs (B, coded bits).
GAP = 1.4  # No block of 5G decodes within this factor, 1.5 dB, of the SINR at which its rate is Shannon's capacity.
MOSTLY = 0.5  # A batch shares one estimator: the fast one, if more than this share of its slots have white noise.


class Filtered(NamedTuple):
    """The slots ``items`` of a patch after the ``matched`` filter of an estimate, and the ``symbols`` on them."""

    items: Tensor
    symbols: SentSymbols
    matched: Matched

    def on(self, wanted: Tensor) -> "Filtered":
        """The same for those of its slots that are ``wanted`` ``(B,)``."""
        if len(kept := wanted[self.items].nonzero()[:, 0]) == len(self.items):
            return self
        gram, signal, interference = self.matched
        matched = Matched(gram[:, :, kept], signal[:, kept], interference[kept])
        return Filtered(self.items[kept], self.symbols.select(kept), matched)


class Detection:
    """Detects on the slots of a ``patch`` that still need it.

    `rough` and `estimate` make a new estimate of the channels and detect with it. `cancel` detects again with the last
    one, which costs far less.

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
        self._filtered: Filtered | None = None  # Once there is a loop, this holds the slots that are in it.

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
            grid = _some(grid, items)
            self._filtered = Filtered(items, self.patch.symbols(grid), fit.select(items).matched(grid.received))
            self._detect(self._filtered, None)
        return chances

    def estimate(self, wanted: Tensor, priors: Priors | None) -> None:
        """One round on the ``wanted`` slots ``(B,)``. The first learns from the pilots alone."""
        if not (wanted := wanted & self.heard).any():
            return
        if self.known is not None:
            items = wanted.nonzero()[:, 0]
            grid, known = _some(self.patch.grid, items), pytree.tree_map(lambda x: x[items], self.known)
            symbols = self.patch.symbols(grid)
            prior = self._prior(priors, items, symbols)
            return self._take(items, symbols.llr(prior, _likelihood(grid, symbols, known, prior)))
        if self._loop is None:
            likelihood, prior = self._start((self.heard if self.one_drop else wanted).nonzero()[:, 0], priors)
        else:
            self._keep(wanted)
            likelihood, prior = self._learn(priors)
        assert self._filtered is not None
        self._take(self._filtered.items, self._filtered.symbols.llr(prior, likelihood))

    def cancel(self, wanted: Tensor, priors: Priors) -> None:
        """Detect again on the ``wanted`` slots, if the ``priors`` can take out any interference between symbols."""
        filtered = self._filtered
        if filtered is not None and filtered.symbols.interfere and wanted[filtered.items].any():
            self._detect(filtered if self.one_drop else filtered.on(wanted), priors)

    def release(self) -> None:
        """Free the tensors of the last estimate."""
        self._loop = self._filtered = None

    def final_estimate(self, priors: Priors) -> Estimate:
        """The estimate ``(B, 1)`` of all slots, from all that was decoded. It is zero where nothing was heard."""
        if self.known is not None:
            return self.known
        grid, items = self.patch.grid, self.heard.nonzero()[:, 0]
        channel = grid.received.new_zeros(*grid.pilots.shape[:3], *grid.received.shape[2:])
        groups, antennas = grid.subcarriers // Estimate.group_size, grid.antennas
        interference = channel.new_zeros(len(channel), 1, groups, antennas, antennas)
        estimate = Estimate(channel, torch.zeros_like(channel.real), interference)
        if not len(items):
            return estimate
        if self._loop is None or self._filtered is None or len(self._filtered.items) < len(items):
            self._start(items, None)
        assert self._loop is not None and self._filtered is not None
        loop, symbols = self._loop, self._filtered.symbols
        self.release()
        loop.learn(self._prior(priors, items, symbols))
        found, turns = loop.estimate, symbols.turns
        found = found if turns is None else found._with(channel=found.channel * turns[:, :, :, None])
        return pytree.tree_map(lambda x, own: x.index_copy(0, items, own.flatten(0, 1)[:, None]), estimate, found)

    def equalized(self, estimate: Estimate) -> Likelihood:
        """The likelihood of the QAM symbols of all slots under an ``estimate``, with no help from the decoders."""
        symbols = self.patch.symbols(self.patch.grid)
        return symbols.despread(None, _likelihood(self.patch.grid, symbols, estimate, None))

    def _start(self, items: Tensor, priors: Priors | None) -> tuple[Likelihood, Tensor | None]:
        """Start the loop from the pilots, with those of the other cells that are heard, and detect."""
        grid, white = _some(self.patch.grid, items), self._white[items]
        if self.one_drop:
            grid = grid.map_fields(lambda x, _: x.transpose(0, 1))
        if self.slots is not None:
            numbers = np.array(self.slots)[items.tolist()].reshape(grid.received.shape[:2])
            numbers[white.view(numbers.shape).all(1).cpu().numpy()] = NO_SEARCH
            grid = with_other_cells(grid, numbers, self.patch.place[1].start, self.patch.first_resource_block)
        # In white noise, a covariance for each subcarrier would add nothing to the one for the band.
        array: Any = self.estimator.covariance.array
        estimator = ChannelEstimator(array, fast=True) if white.float().mean() > MOSTLY else self.estimator
        symbols = self.patch.symbols(grid)
        self._loop, prior = Loop(solved(estimator, grid), grid, symbols), self._prior(priors, items, symbols)
        likelihood = self._loop.detect(prior)
        symbols.find_offsets(likelihood)  # They must be known before decoded symbols are cancelled.
        self._filtered = Filtered(items, symbols, self._loop.matched)
        return likelihood, prior

    def _keep(self, wanted: Tensor) -> None:
        """Let the slots that are not ``wanted`` leave the loop, unless all are learnt from together."""
        assert self._loop is not None and self._filtered is not None
        if not self.one_drop and not (kept := wanted[self._filtered.items]).all():
            self._filtered = self._filtered.on(wanted)
            self._loop.keep(kept.nonzero()[:, 0], self._filtered.symbols)

    def _learn(self, priors: Priors | None) -> tuple[Likelihood, Tensor | None]:
        """Estimate again with the soft symbols, and detect."""
        assert self._loop is not None and self._filtered is not None
        prior = self._prior(priors, self._filtered.items, self._filtered.symbols)
        self._loop.learn(prior)
        likelihood = self._loop.detect(prior)
        self._filtered = self._filtered._replace(matched=self._loop.matched)
        return likelihood, prior

    def _detect(self, filtered: Filtered, priors: Priors | None) -> None:
        items, symbols, matched = filtered
        prior = self._prior(priors, items, symbols)
        self._take(items, symbols.llr(prior, equalize(matched, *symbols.moments(prior))))

    def _prior(self, priors: Priors | None, items: Tensor, symbols: SentSymbols) -> Tensor | None:
        if priors is None:
            return None
        return self.patch.on_grid([priors(x.user)[items, x.bits] for x in self.patch.members], symbols.pilots.shape)

    def _take(self, items: Tensor, llr: Tensor) -> None:
        parts = zip(self.llr, self.patch.coded(llr.clamp(-CERTAIN, CERTAIN)), strict=True)
        self.llr = [new if len(new) == len(old) else old.index_copy(0, items, new) for old, new in parts]


def _likelihood(grid: Grid, symbols: SentSymbols, estimate: Estimate, prior: Tensor | None) -> Likelihood:
    known = symbols.moments(prior)
    return equalize(match(grid.received, estimate, estimate.interference[..., None, :, :, :], *known), *known)


def _some(grid: Grid, items: Tensor) -> Grid:
    """Some items of the grid's first axis, in their order."""
    return grid if len(items) == len(grid.received) else grid.map_fields(lambda x, _: x[items])
