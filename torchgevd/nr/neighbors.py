"""Finding other cells' DMRS in a station's own signals."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_type, whole
from ..linalg.basics import reciprocal
from ..ofdm import Grid
from ..signals.dmrs import CELL_IDENTITIES, IDENTITIES, cover_code, dmrs_seeds, subcarriers
from ..signals.numerology import BLOCK, SPACINGS, SYMBOLS, numbers, slot_numbers, slots_per_frame
from ..signals.sequences import gold_symbols
from .allocations import blocks_in_use, port_products
from .despreading import remove, step_of, whitened, without
from .identities import GROUPS, candidate_list, lagged, margins, matches, read_slots

BOOST = 2  # A neighbour's pilots are given this power, as with two CDM groups without data.


@dataclass(frozen=True)
class Cell:
    """One scrambling that was heard.

    Attributes:
        n_id, n_scid, config_type: as for `dmrs`.
        ports: those in use, in the order of their rows in `Neighbors.pilots`.
        resource_blocks: for each port, those of the grid that it used in any slot.
        power: of each port's channel at one antenna, if its pilots have the power 2.
        score: of the test, over its threshold.

    Example:
        >>> cell = tg.nr.find_neighbors(slots.grid).cells[0]
        >>> cell.n_id, cell.ports, cell.resource_blocks[0]
        (2, (0, 1, 2, 3), (0, 1, 2, 3, 4, 5))
    """

    n_id: int
    n_scid: int
    config_type: int
    ports: tuple[int, ...]
    resource_blocks: tuple[tuple[int, ...], ...]
    power: tuple[float, ...]
    score: float


@dataclass(frozen=True, eq=False)
class Neighbors:
    """What `find_neighbors` returns.

    Attributes:
        cells: a `Cell` for each scrambling, in the order of the identities.
        pilots: ``(T, J, S, F)``: the DMRS of all their ports. ``J`` is 0 if no cell was heard.

    Example:
        >>> tg.nr.find_neighbors(slots.grid).pilots.shape
        torch.Size([4, 8, 14, 72])
    """

    cells: tuple[Cell, ...]
    pilots: Tensor

    @property
    def n_id(self) -> list[int]:
        """The scrambling identities that were heard, each once."""
        return sorted({cell.n_id for cell in self.cells})


@torch.no_grad()
def find_neighbors(
    grid: Grid,
    slots: int | Iterable[int] | None = None,
    *,
    n_id: int | Iterable[int] = range(CELL_IDENTITIES),
    false_alarm: float = 1e-3,
    symbols: Iterable[int] | None = None,
    first_resource_block: int = 0,
    expected: Iterable[int] = (),
) -> Neighbors:
    """The other cells whose PUSCH DMRS is heard in ``grid``, which has no batch, with their ports and resource blocks.

    The cells must share our slots, spacing and point A, as in a synchronised network. After our own users are taken
    out, ``r[m]ᴴ r[m + 2l]`` along a CDM group carries ``c[m]* c[m + 2l]`` of every cell's sequence ``c``. Each
    identity is tested against that, for both types of DMRS and both values of ``n_SCID``. The best one is taken out
    too, until none passes. The threshold follows from the first three cumulants of the score of a random sequence.

    Args:
        slots: the number of each slot, or one for all. Default: those that the grid's own DMRS tells.
        n_id: the identities to try, below 65,536. Default: the 1,008 cell identities.
        false_alarm: the most that the chance of finding a cell may be, when there is none.
        symbols: where to search. Default: the symbols that hold pilots or reserved elements.
        first_resource_block: as for `dmrs`.
        expected: identities that were heard before. They get half of the false alarms, and so a lower threshold.

    Example:
        >>> found = tg.nr.find_neighbors(slots.grid)
        >>> found.n_id
        [2, 3]
        >>> channel = tg.ofdm.ChannelEstimator()(slots.grid.with_neighbors(found.pilots))
    """
    check_searchable(grid)
    if grid.batch_shape:
        raise ValueError(f"grid is {grid}; it needs no batch. NeighborSearch takes a batch of stations.")
    first_block = whole("first_resource_block", first_resource_block, 0)
    candidates, chance = _candidates(n_id, list(expected), checked_chance(false_alarm))
    used = free_of_data(grid).any(-1)
    if symbols is not None:
        used = torch.zeros_like(used)
        used[:, numbers("symbols", symbols, SYMBOLS)] = True
    searched = used.any(0).nonzero().flatten().cpu().numpy()
    counts = np.add.outer(SYMBOLS * _slots(grid, slots, first_block), searched)

    signal = (grid.received[:, :, searched] * used[:, None, searched, None]).permute(0, 2, 3, 1).contiguous()
    scale = float(torch.view_as_real(signal).abs().max()) or 1.0  # Fourth powers must stay within single precision.
    signal /= scale
    gain, ours = torch.ones_like(signal[..., 0].real), grid.pilots[:, :, searched]
    for user in ours.unbind(1):
        remove(signal, gain, user, step_of(user))

    heard = _identify(signal.clone(), ours, counts, candidates, chance, first_block)
    cells, parts = [], [ours[:, :0]]
    for cell in heard:
        alone, left = signal.clone(), gain.clone()
        for other in heard:
            if other is not cell:
                remove(alone, left, other.spread(), 2 * other.groups)
        ports, pilots, power = _ports(alone, left, cell, searched, false_alarm)
        blocks = (pilots != 0).unflatten(-1, (-1, BLOCK)).any((0, 2, 4))
        spans = tuple(tuple(row.nonzero().flatten().tolist()) for row in blocks)
        levels = tuple(scale**2 * x for x in power)
        cells.append(Cell(cell.n_id, cell.n_scid, cell.groups - 1, ports, spans, levels, cell.score))
        parts.append(pilots)
    pilots = grid.pilots.new_zeros(len(grid), sum(len(cell.ports) for cell in cells), SYMBOLS, grid.subcarriers)
    pilots[:, :, searched] = torch.cat(parts, 1)
    return Neighbors(tuple(cells), pilots)


class _Scrambling(NamedTuple):
    """An identity that passed the test, with its ``sequence`` ``(T, S, F / groups)`` on the searched symbols."""

    n_id: int
    n_scid: int
    groups: int
    score: float
    sequence: Tensor

    def spread(self) -> Tensor:
        """The sequence ``(T, S, F)`` on every CDM group."""
        pairs = self.sequence.unflatten(-1, (-1, 1) if self.groups == 2 else (-1, 2))
        return pairs.repeat(1, 1, 1, self.groups).flatten(-2)


def _identify(
    signal: Tensor, ours: Tensor, counts: np.ndarray, candidates: np.ndarray, chance: np.ndarray, first_block: int
) -> list[_Scrambling]:
    """The identities in ``signal``, in their order. The best is taken out of it each time, until none passes."""
    found: list[_Scrambling] = []
    known, untried = list(ours.sgn().unbind(1)), np.ones(len(candidates), dtype=bool)
    while True:
        white, margin = whitened(signal), np.zeros((len(GROUPS), len(candidates)))
        for row, groups in zip(margin, GROUPS, strict=True):
            products = lagged(white, groups)
            for template in lagged(torch.stack(known)[..., None], groups).unbind(1):
                products = without(products, template, 2 * groups)
            row[:] = untried * margins(products, groups, counts, candidates, chance / len(GROUPS), first_block)
        kind, best = np.unravel_index(margin.argmax(), margin.shape)
        if not margin[kind, best] > 1:
            return sorted(found, key=lambda cell: cell[:2])
        untried[best] = False
        (n_id, n_scid), groups = candidates[best].tolist(), GROUPS[kind]
        seeds, first = dmrs_seeds(counts, n_id, n_scid), BLOCK * first_block // groups
        if any(matches(user.flatten(0, 1), seeds.flatten(), first_block) for user in ours.unbind(1)):
            continue  # This is our own cell, on elements where the grid lists none of its users.
        sequence = torch.from_numpy(gold_symbols(seeds, first + signal.shape[-2] // groups)[..., first:])
        sequence = sequence.to(signal.device, signal.dtype)
        found.append(_Scrambling(n_id, n_scid, groups, float(margin[kind, best]), sequence))
        known.append(found[-1].spread())
        remove(signal, torch.ones_like(signal[..., 0].real), known[-1], 2 * groups)


def check_searchable(grid: Grid) -> None:
    """Raise unless ``grid`` has the shape of 5G NR slots."""
    check_type("grid", grid, Grid)
    if grid.symbols != SYMBOLS or grid.subcarriers % BLOCK:
        raise ValueError(
            f"grid is {grid}; the search for neighbours needs slots of {SYMBOLS} symbols and whole resource blocks, "
            "with no guard or null subcarriers."
        )


def checked_chance(false_alarm: float) -> float:
    """``false_alarm``, after checking that it is a probability."""
    if not isinstance(false_alarm, Real) or not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm is {false_alarm!r}; it needs a probability between 0 and 1, such as 1e-3.")
    return float(false_alarm)


def free_of_data(grid: Grid) -> Tensor:
    """The elements ``(..., T, S, F)`` on which the grid's users send no data."""
    pilots = (grid.pilots != 0).any(-3)
    return pilots if grid.reserved is None else pilots | grid.reserved


def _candidates(n_id: int | Iterable[int], expected: list[int], false_alarm: float) -> tuple[np.ndarray, np.ndarray]:
    """The pairs ``(I, 2)`` of ``n_id`` and ``n_scid`` to try, and the chance of a false alarm that each is allowed."""
    before = np.unique(numbers("expected", expected, IDENTITIES)) if expected else np.zeros(0, dtype=int)
    candidates = candidate_list(np.union1d(numbers("n_id", n_id, IDENTITIES), before))
    share = np.full(len(candidates), 1 / len(candidates))
    if expected:
        share = (share + np.isin(candidates[:, 0], before) / (2 * len(before))) / 2
    return candidates, false_alarm * share


def _slots(grid: Grid, slots: int | Iterable[int] | None, first_block: int) -> np.ndarray:
    if slots is None:
        slots = counted_on(read_slots(grid, first_block))
    found = slot_numbers(slots, grid.spacing)[1]
    if len(found) not in (1, len(grid)):
        raise ValueError(f"slots has {len(found)} numbers; it needs one for each of the grid's {len(grid)} slots.")
    return np.broadcast_to(found, len(grid))


def counted_on(told: list[int | None], first: int | None = None) -> list[int]:
    """The slots' numbers, where one that is not ``told`` follows the slot before it, or is ``first``."""
    if first is None:
        t = next((t for t, number in enumerate(told) if number is not None), None)
        if t is None:
            raise ValueError(
                "The grid's pilots do not tell the slots' numbers: they are too few, or no DMRS of a cell identity "
                "that counts from first_resource_block. Give the numbers."
            )
        first = ((told[t] or 0) - t) % slots_per_frame(SPACINGS[-1])  # Every frame's length divides this.
    found = [first - 1]
    for number in told:
        found.append(found[-1] + 1 if number is None else number)
    return found[1:]


def _ports(
    signal: Tensor, gain: Tensor, cell: _Scrambling, symbols: np.ndarray, false_alarm: float
) -> tuple[tuple[int, ...], Tensor, list[float]]:
    """A cell's ports, their pilots ``(T, J, S, F)`` on the searched ``symbols``, and their channels' powers."""
    bursts: list[list[int]] = []
    for s, symbol in enumerate(symbols):
        if bursts and len(bursts[-1]) == 1 and symbols[s - 1] == symbol - 1:
            bursts[-1].append(s)
        else:
            bursts.append([s])
    groups, sequence, m = cell.groups, cell.sequence.cpu().numpy(), np.arange(cell.sequence.shape[-1])
    sent = blocks_in_use(port_products(whitened(signal), cell.sequence, groups, bursts), false_alarm)
    ports, restored = np.flatnonzero(sent.any((1, 2, 3))), signal * reciprocal(gain)[..., None]
    products = port_products(restored, cell.sequence, groups, bursts)[..., 0].cpu().numpy() / signal.shape[-1]
    power = [float(abs(products[port][sent[port]].sum()) / products[port][sent[port]].size / BOOST) for port in ports]

    burst_of = np.repeat(np.arange(len(bursts)), [len(burst) for burst in bursts])
    covers = cover_code(ports, groups, np.concatenate([np.arange(len(burst)) for burst in bursts]), m)
    pilots = np.zeros((len(ports), *signal.shape[:-1]), dtype=np.complex64)
    for row, port, cover in zip(pilots, ports, covers, strict=True):
        on = sent[port][:, burst_of].repeat(BLOCK // groups, -1)
        row[..., subcarriers(m, port // 2 % groups, groups)] = BOOST**0.5 * cover * sequence * on
    return tuple(ports.tolist()), torch.from_numpy(pilots).to(signal.device, signal.dtype).transpose(0, 1), power
