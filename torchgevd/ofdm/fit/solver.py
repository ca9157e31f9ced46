"""From a grid to its `Posterior` and its `Covariances`: the batch is cut into parts, and each is solved and checked."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ...core.arguments import check_type
from ...core.arrays import AntennaLayout, FrontEnd
from ...core.memory import check_memory
from ...core.notices import at_stations
from ...linalg.basics import combine, double, ratio
from ...linalg.parts import part_size
from ...signals.numerology import BLOCK
from ..covariances import Covariances
from ..grid import Grid, fits, fold, longest_burst
from ..posterior import Part, Posterior, full_precision
from ..tuning import Tuning
from . import diagnosis, inference, learning, memory, rounds
from .beams import beam_count
from .diagnosis import Findings
from .inference import Problem, Progress, Round, State
from .interference import Interference
from .observation import Layout, observe
from .paths import Paths
from .plan import delay_count, plan
from .tiles import positions


class Method(NamedTuple):
    """The ``array``, the ``steps`` with a covariance on each subcarrier, and the ``tuning``."""

    array: AntennaLayout | None
    steps: int
    local: bool
    tuning: Tuning


def entries(grid: Grid) -> int:
    """The size of one slot's largest tensors, which hold a matrix for each subcarrier."""
    return grid.subcarriers * grid.antennas * max(grid.antennas, grid.users * grid.symbols // 4)


def check(grid: Grid, known: Covariances | None, array: AntennaLayout | None) -> None:
    """Refuse what cannot be solved, before any work is done."""
    check_type("grid", grid, Grid)
    if not len(grid):
        raise ValueError("grid has no slots; it needs at least one.")
    if array is not None and array.antennas != grid.antennas:
        raise ValueError(
            f"array is {array}, with {array.antennas} antennas, and grid is {grid}; they need the same N. Are two "
            "axes of received swapped? It needs (..., T, N, S, F)."
        )
    if isinstance(array, FrontEnd) and not fits(array.matrix.shape[:-2], grid.batch_shape):
        raise ValueError(
            f"The front end has shape {tuple(array.matrix.shape)}; it needs one matrix for each station of {grid}."
        )
    if known is not None:
        check_type("covariances", known, Covariances)
        *batch, users, antennas, _ = known.beams.shape
        if not fits(batch, grid.batch_shape) or (users, antennas) != (grid.users, grid.antennas):
            raise ValueError(
                f"{known} do not suit {grid}; they need the same stations, users K and antennas N. For other users, "
                "pass covariances.select(users)."
            )
    if grid.received.is_cpu:
        # The work holds about five tensors of the size of `entries`, which is counted in numbers of 16 bytes.
        check_memory(
            5 * entries(grid) * grid.received.element_size() / 16, antennas=grid.antennas, subcarriers=grid.subcarriers
        )
    if not grid.received.is_meta:
        diagnosis.check_grid(grid)


def filtered(grid: Grid, known: Covariances, method: Method) -> Posterior:
    """The posterior of each slot on its own."""
    if grid.received.is_meta:
        return Posterior(grid, [])
    slots = grid.received.shape[:-3]
    known = known.to(grid.received.device)
    stations = torch.arange(known.offset.shape[:-1].numel(), device=grid.received.device)
    stations = stations.view(*known.offset.shape[:-1], 1).expand(slots).flatten()
    single = grid.map_fields(lambda x, axis: x.reshape(slots.numel(), 1, *x.shape[x.ndim + axis + 1 :]))
    parts, found = _in_parts(single, known, stations, method, None, slots)
    diagnosis.report(pytree.tree_map(lambda x: x.reshape(*slots, *x.shape[2:]), found), grid)
    return Posterior(grid, parts)


def fitted(grid: Grid, known: Covariances | None, method: Method, keep: float) -> Covariances:
    """The covariances of all slots together, in which what is ``known`` counts ``keep`` times as much as before."""
    batch, device = grid.batch_shape, grid.received.device
    if grid.received.is_meta:
        return _shapes(grid, method.array)
    stations = torch.arange(batch.numel(), device=device)
    if known is not None:
        known = known.to(device).map_fields(lambda x, axis: x.expand(*batch, *x.shape[axis:]))
    flat = grid.map_fields(lambda x, axis: x.reshape(batch.numel(), *x.shape[axis:]))
    fits, found = _in_parts(flat, known, stations, method, keep, batch)
    diagnosis.report(pytree.tree_map(lambda x: x.reshape(*batch, *x.shape[1:]), found), grid)
    return _cat(fits).map_fields(lambda x, axis: x.reshape(*batch, *x.shape[axis:]))


def _in_parts(
    grid: Grid,
    known: Covariances | None,
    stations: Tensor,
    method: Method,
    keep: float | None,
    batch: torch.Size,
) -> tuple[list, Findings]:
    """Solve a ``grid`` with one batch axis, whose items are of these ``stations`` among the ``known`` ones.

    Each part gives its `Covariances`, or with no ``keep`` its `Part` of the posterior.
    """
    size, findings = part_size(len(grid) * entries(grid), grid.received.device), []
    parts: list = []
    known = known and known.map_fields(lambda x, axis: x.reshape(-1, *x.shape[axis:]))
    for start in range(0, len(stations), size):
        place = slice(start, start + size)
        some, earlier = _items(grid, place), known and _items(known, stations[place])
        array = method.array if known is None else None
        if isinstance(array, FrontEnd) and array.matrix.ndim > 2:
            array = array.array.through(array.matrix.expand(*batch, -1, -1).flatten(0, -3)[place])
        with full_precision(grid.received.device):
            layout, problem = _problem(some, earlier, array, method.tuning)
            _refuse_alike(problem, start, batch, len(grid) == 1 and keep is None and known is not None)
            problem, state, progress = _settled(problem, layout, earlier, array, keep is not None)
            last, noise, state = rounds.refine(problem, state, progress, method.steps, method.local)
            peaks = inference.peaks_of(problem, last)._replace(outside=state.outside)
            paths = Paths.of(problem, last, peaks)
            usual = torch.zeros_like(layout.level) if earlier is None else memory.level(earlier)
            findings.append(diagnosis.examine(some, layout, problem, last, peaks, paths, usual))
            if keep is not None:
                parts.append(memory.remember(some, layout, problem, last, noise, state.support, earlier, keep))
            else:
                blocks = _interference(some, layout, problem, last, noise, earlier)
                parts.append(
                    Part(layout, paths, problem, state.rest[0], noise.shares, last.prior, blocks, None, state.rest[1])
                )
        del last, noise, state  # They hold the largest tensors, and the next part should not find them still there.
    return parts, _cat(findings)


def _settled(
    problem: Problem, layout: Layout, known: Covariances | None, array: AntennaLayout | None, is_fit: bool
) -> tuple[Problem, State, Progress]:
    """What `rounds.settle` gives from the ``known`` users on, and the problem in which lost users are new ones."""
    state = rounds.first_state(problem, None if known is None else memory.background(known, layout, problem.observed))
    if known is not None:
        state = state._replace(shares=known.weights[:, None].to(state.shares).expand_as(state.shares))
        state = state._replace(support=memory.support(problem)) if is_fit else state
    settled = rounds.settle(problem, state, array)
    if known is not None:
        problem, settled = rounds.anew(problem, memory.level(known) / layout.level, settled, array)
    return problem, *settled


def _items(value: Any, index: Tensor | slice) -> Any:
    """Some items of a grid or of covariances with one batch axis."""
    return value.map_fields(lambda x, _: x[index])


def _cat(parts: list) -> Any:
    return parts[0] if len(parts) == 1 else pytree.tree_map(lambda *x: torch.cat(x), *parts)


def _problem(
    grid: Grid, known: Covariances | None, array: AntennaLayout | None, tuning: Tuning
) -> tuple[Layout, Problem]:
    observed, layout = observe(grid, tuning)
    slots = (observed.sent != 0).any(-1).any(-1).unflatten(1, (len(grid), -1)).any(2).sum(1).double()
    if known is None:
        prior, earlier = learning.empty_prior(observed, array), torch.zeros_like(slots)
    else:
        prior, earlier = memory.recall(known, layout, grid.spacing)
    pattern = plan(observed, prior.profile.shape[-1], tuning, longest_burst(grid.symbols))
    return layout, Problem(observed, pattern, prior, earlier * prior.profile.any(-1), slots, tuning)


def _refuse_alike(problem: Problem, start: int, batch: torch.Size, each_slot: bool) -> None:
    """Refuse users who cannot be told apart, in a part that begins at this place of the ``batch``."""
    alike = (problem.plan.overlap > 1 - problem.tuning.negligible).triu(1)
    if alike.any():
        item, first, second = alike.nonzero()[0].tolist()
        where = (torch.arange(batch.numel()) == start + item).view(batch)
        raise ValueError(
            f"Users {first} and {second} send the same pilots, up to a factor"
            f"{at_stations(where.any(-1) if each_slot else where)}, so they cannot be told apart; they need different "
            "ports or scrambling identities."
        )


def _interference(
    grid: Grid, layout: Layout, problem: Problem, last: Round, noise: Interference, known: Covariances | None
) -> Tensor:
    """`Estimate.interference` ``(B, G, N, N)`` of single slots. The signals of the neighbours are part of it."""
    observed = problem.observed
    blocks = noise.in_blocks(observed)
    if grid.neighbors is not None:
        rows = (last.channel * observed.sent[..., None])[:, :, grid.users :].movedim(3, -1)
        rows = fold(rows).permute(0, 1, 5, 4, 2, 3, 6).flatten(4)
        blocks = blocks + ratio(double(rows @ rows.mH), fold(observed.seen.sum(-1)).sum(-1)[..., None, None])
    # A tile without pilots gets the mean of the others, and a slot without any gets that of the earlier slots.
    seen = observed.seen.any(-1).any(-1)
    blocks = blocks * layout.level.view(-1, 1, 1, 1, 1)
    usual = combine(ratio(seen.double(), seen.sum(1, keepdim=True))[:, None], blocks.mean(2))
    if known is not None:
        earlier = combine(ratio(known.samples, known.samples.sum(-1, keepdim=True))[:, None], known.background)
        usual = torch.where(seen.any(1)[:, None, None, None], usual, earlier)
    blocks = torch.where(seen[..., None, None, None], blocks, usual[:, :, None])
    tiling = layout.in_frequency.scaled(BLOCK)
    if tiling.number > 1:
        places, index = tiling.locate(positions(-(-grid.subcarriers // BLOCK), blocks.device))
        places = places.long().repeat(layout.in_time.number, 1)[None, :, :, None, None]
        blocks = tiling.join(blocks.take_along_dim(places, 2), -3, index)
    return blocks.mean(1).to(grid.received.dtype)


def _shapes(grid: Grid, array: AntennaLayout | None) -> Covariances:
    """Covariances on the ``meta`` device, which has shapes and no values to solve for."""
    users, antennas, beams = grid.users, grid.antennas, beam_count(array, grid.antennas)
    paths, period = (users, beams, delay_count(grid.subcarriers)), 2 * BLOCK
    shapes: dict[str, tuple[int, ...]] = {
        "beams": (users, antennas, beams),
        "background": (period, antennas, antennas),
        "power": paths,
    }
    shapes |= {
        "count": paths,
        "offset": (users,),
        "doppler": (users,),
        "shift": (users,),
        "weights": (3,),
        "samples": (period,),
    }
    tensors = {
        name: torch.empty(*grid.batch_shape, *shape, dtype=torch.cdouble if index < 2 else torch.double, device="meta")
        for index, (name, shape) in enumerate(shapes.items())
    }
    return Covariances(grid.spacing, grid.subcarriers, whole_symbol=True, **tensors)
