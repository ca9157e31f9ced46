"""All that is known of the channels of some slots, kept so that it can be asked for any time and frequency."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import accumulate, chain, starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .._stored import Stored
from ..core.arguments import as_tensor
from ..core.tracing import opaque
from ..linalg.basics import double, squared
from ..linalg.checks import finite
from ..signals.numerology import BLOCK, symbol_time
from .drift.measure import Drift, measure, turned
from .estimate import Estimate
from .fit import soft_symbols
from .fit.inference import Problem
from .fit.interference import Interference
from .fit.observation import Layout
from .fit.paths import Paths
from .fit.prior import Prior
from .fit.tiles import positions
from .grid import Grid, fits


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch autocast off. It would round the real products inside to three digits, and an interferer has more."""
    active = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    with torch.autocast(device.type, enabled=False) if active else nullcontext():
        yield


class Part(NamedTuple):
    """The posterior of ``B`` slots that were solved together.

    Attributes:
        problem, residual, taken, shares: those of the pilots, from which their interference can be made again.
        prior: the one to start the next round from.
        interference: ``(B, G, N, N)``, in the units of the signals.
        noise: the pilots' own, once `Posterior.refine` has needed it.
        drift: what the data add to the paths, once `Posterior` has needed it.
    """

    layout: Layout
    paths: Paths
    problem: Problem
    residual: Tensor
    shares: Tensor | None
    prior: Prior
    interference: Tensor
    noise: Interference | None = None
    taken: Tensor | None = None
    drift: Drift | None = None


class Posterior(Stored):
    """What ``solve`` returns: the paths of each user in each slot, with their error.

    It is far smaller than an `Estimate`, and gives one for the grid's own elements or for any others.

    Example:
        >>> posterior = tg.ofdm.ChannelEstimator().solve(slots.grid)
        >>> posterior.estimate()
        Estimate(batch=(), T=4, K=4, N=8, S=14, F=72, dtype=torch.complex64)
        >>> posterior.estimate(time=[1e-4], frequency=[0.0, 45e3]).channel.shape
        torch.Size([4, 4, 8, 1, 2])
    """

    def __init__(self, grid: Grid, parts: list[Part]) -> None:
        # The data are read later, when the caller's buffer may hold other slots.
        self._grid = grid._with(received=grid.received.clone()) if any(x.drift is None for x in parts) else grid
        self._parts, self._starts = list(parts), [0, *accumulate(len(x.interference) for x in parts)]

    @opaque
    def channel(self, time: Any = None, frequency: Any = None) -> Tensor:
        """The posterior mean ``(..., T, K, N, S', F')``.

        Args:
            time: ``(S',)`` in seconds after each slot's first symbol. Default: the grid's symbols.
            frequency: ``(F',)`` in Hz above the grid's first subcarrier. Default: the grid's subcarriers.
        """
        return self._at(time, frequency, with_error=False)[0]

    @opaque
    def estimate(self, time: Any = None, frequency: Any = None) -> Estimate:
        """`channel` with its error variance, and the interference of the grid's own resource blocks."""
        channel, variance = self._at(time, frequency, with_error=True)
        grid = self._grid
        if grid.received.is_meta:
            blocks = (-(-grid.subcarriers // BLOCK), grid.antennas, grid.antennas)
            return Estimate(channel, variance, channel.new_empty(*channel.shape[:-4], *blocks))
        interference = torch.cat([part.interference for part in self._parts])
        return Estimate(channel, variance, interference.unflatten(0, channel.shape[:-4]))

    def _drift(self) -> Drift:
        """What the data have added to the pilots' estimate, with the axes ``(..., T)`` in place of ``B``."""
        drifts, slots = [self._drift_of(x) for x in range(len(self._parts))], self._grid.received.shape[:-3]
        return Drift(*(torch.cat(x).unflatten(0, slots) for x in zip(*drifts, strict=True)))

    def _slots_of(self, index: int) -> Grid:
        """The slots of the part with this ``index``, along one axis."""
        own = slice(*self._starts[index : index + 2])
        return self._grid.map_fields(lambda x, axis: x.reshape(-1, *x.shape[x.ndim + axis + 1 :])[own])

    def _drift_of(self, index: int, channel: Tensor | None = None) -> Drift:
        """That part's drift. ``channel`` is what its paths give on the grid's own elements, if that is at hand."""
        part, grid, device = self._parts[index], self._grid, self._grid.received.device
        if part.drift is not None:
            return part.drift
        with full_precision(device):
            if channel is None:
                own = positions(grid.symbols, device), positions(grid.subcarriers, device)
                channel = part.paths.at(part.layout, *own, grid.users, False)[0]
            drift = measure(self._slots_of(index), channel, part.interference)
        if channel.requires_grad == part.paths.gains.requires_grad:  # A later call may need the gradient.
            self._parts[index] = part._replace(drift=drift)
        return drift

    def _at(self, time: Any, frequency: Any, with_error: bool) -> list[Tensor]:
        grid, device = self._grid, self._grid.received.device
        times = _places("time", time, symbol_time(grid.spacing), grid.symbols, device)
        frequencies = _places("frequency", frequency, grid.spacing, grid.subcarriers, device)
        slots, is_own = grid.received.shape[:-3], time is None and frequency is None
        if grid.received.is_meta:
            channel = grid.received.new_empty(*slots, grid.users, grid.antennas, len(times), len(frequencies))
            return [channel, channel.real]

        def of_part(index: int, part: Part) -> list[Tensor]:
            channel, *variance = part.paths.at(part.layout, times, frequencies, grid.users, with_error)
            if is_own and not with_error and part.drift is None:
                return [turned(self._slots_of(index), channel, part.interference)]
            drift, when = self._drift_of(index, channel if is_own else None), None if time is None else times
            channel = channel * drift.factor(when).to(channel.dtype)[:, :, None, :, None]
            return [channel, *(x + drift.variance(when).to(x.dtype)[..., None] for x in variance)]

        with full_precision(device):
            return [x.unflatten(0, slots) for x in _joined(starmap(of_part, enumerate(self._parts)), slots.numel())]

    def _of_items(self, items: Tensor) -> "Posterior":
        """The same for these rising ``items`` of the grid's first axis, which has no other batch axis or more slots."""
        parts, start = [], 0
        for part in self._parts:
            size = len(part.interference)
            own, start = items[(items >= start) & (items < start + size)] - start, start + size
            parts += [pytree.tree_map_with_path(partial(_of_slots, own, size), part)] if len(own) else []
        return Posterior(self._grid.map_fields(lambda x, _: x[items]), parts)

    @opaque
    def refine(self, grid: Grid, mean: Any, variance: Any, interference: Any) -> "Posterior":
        """The posterior after one more round, in which the data symbols count too.

        That is a step of expectation maximisation. It also goes on learning the users' delays, angles and motion.

        Args:
            grid: the one that was solved.
            mean, variance: the posterior ``(..., T, K, S, F)`` of each user's symbols, with their power. Both are zero
                where a user sends nothing, and neither is read on the pilots' elements.
            interference: the covariance ``(..., T, S or 1, G, N, N)`` of all else on the data of each resource block.
        """
        if (shape := grid.pilots.shape) != self._grid.pilots.shape or grid.antennas != self._grid.antennas:
            raise ValueError(f"grid is {grid}; it needs the one that was solved, {self._grid}.")
        blocks = (*shape[:-3], grid.symbols, -(-grid.subcarriers // BLOCK), grid.antennas, grid.antennas)
        given = []
        for name, x, wanted in (
            ("mean", mean, shape),
            ("variance", variance, shape),
            ("interference", interference, blocks),
        ):
            x = finite(name, as_tensor(name, x, grid.received.device))
            if x.ndim < 4 or not fits(x.shape, wanted):
                raise ValueError(f"{name} has shape {tuple(x.shape)}; it needs {tuple(wanted)}.")
            inner = (x.shape[-4], *blocks[-3:]) if name == "interference" else shape[-3:]
            given.append(x.expand(*shape[:-3], *inner).reshape(-1, 1, *inner))
        received, sizes = (
            grid.received.reshape(-1, 1, *grid.received.shape[-3:]),
            [len(x.residual) for x in self._parts],
        )
        with full_precision(received.device):
            parts = [part._replace(drift=self._drift_of(index)) for index, part in enumerate(self._parts)]
            each = zip(parts, *(x.split(sizes) for x in (received, *given)), strict=True)
            return Posterior(self._grid, [_refined(*arguments) for arguments in each])


def _of_slots(slots: Tensor, size: int, path: Any, x: Any) -> Any:
    """A leaf of a `Part` of this ``size``, for some of its ``slots``. Vectors but the `level` are shared by all."""
    if not isinstance(x, Tensor) or (x.ndim < 2 and pytree.keystr(path) != ".layout.level"):
        return x
    return x.expand(size, *x.shape[1:])[slots]


def _refined(part: Part, received: Tensor, mean: Tensor, variance: Tensor, interference: Tensor) -> Part:
    layout, paths, users = part.layout, part.paths, mean.shape[2]
    if part.noise is None:
        noise = soft_symbols.pilot_noise(part.problem, part.residual, part.taken, part.shares)
        problem, prior = soft_symbols.without_neighbors(part.problem, part.prior, paths, users)
        layout = layout._replace(strength=layout.strength[:, :users])
        part = part._replace(layout=layout, problem=problem, prior=prior, noise=noise)
    if part.drift is not None:
        # The paths are fitted to symbols that carry the drift's phase, so that it stays theirs to add.
        mean = mean * part.drift.factor()[:, None, :, :, None]
        known = (squared(mean) - variance) * (variance > 0)
        part = part._replace(drift=part.drift.followed(known.sum((1, 3, 4))[..., None] >= 0))
    covariance = double(interference.to(received.dtype)) / layout.level.view(-1, 1, 1, 1, 1, 1)
    if layout.in_time.number > 1:
        covariance = layout.in_time.cut(covariance.expand(-1, -1, received.shape[-2], -1, -1, -1), -4)
    covariance = layout.in_frequency.scaled(BLOCK).cut(covariance, -3).transpose(2, 3)
    inside = layout.cut(torch.ones_like(received[:, :, 0].real)).mT
    sent = layout.sent(layout.cut(mean.to(received.dtype))), layout.sent(layout.cut(variance.to(inside.dtype)), 2)
    data = soft_symbols.Data(layout.received(layout.cut(received)), *sent, inside, covariance)
    paths, prior = soft_symbols.refine(part.problem, data, part.prior, part.noise, paths)  # type: ignore[arg-type]
    return part._replace(paths=paths, prior=prior)


def _places(name: str, given: Any, unit: float, size: int, device: torch.device) -> Tensor:
    if given is None:
        return positions(size, device)
    places = torch.as_tensor(given, dtype=torch.float64, device=device)
    if places.ndim != 1 or not len(places):
        raise ValueError(f"{name} has shape {tuple(places.shape)}; it needs one axis, with at least one value.")
    return finite(name, places) / unit


def _joined(parts: Iterator[list[Tensor]], length: int) -> list[Tensor]:
    """Each of the parts' results, joined along the first axis."""
    first = next(parts)
    if len(first[0]) == length or first[0].requires_grad:
        return [x[0] if len(x) == 1 else torch.cat(x) for x in zip(first, *parts, strict=True)]
    # The results are the largest tensors of all, so only one part of them is held twice.
    whole, start = [x.new_empty(length, *x.shape[1:]) for x in first], 0
    for part in chain([first], parts):
        for target, x in zip(whole, part, strict=True):
            target[start : start + len(x)] = x
        start += len(part[0])
    return whole
