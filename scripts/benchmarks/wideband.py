"""The wideband tables of docs/results.md, on Sionna's 3GPP channels."""

import time
import warnings
from collections.abc import Callable, Iterable
from functools import cache, partial
from itertools import product

import torch

import torchgevd as tg
from tests.ofdm import patterns
from tests.ofdm.textbook import one_user, several_users, wiener
from tests.support import operations, seed
from tests.three_gpp import ARRAYS, channel_model, kronecker, own_cell, pooled_covariances, wideband
from torchgevd import ofdm

from .memory import apart, status
from .speed import COLUMNS, compare
from .tables import header, row

POINTS = ((0, -3), (10, 0))  # These are the SNR, and the power of each interferer over that of a user, in dB.
DROPS = 10
UNSEEN = slice(20, 22)


def _scores(estimate: ofdm.Estimate, channel: torch.Tensor) -> torch.Tensor:
    """The NMSE of the cell's own users, and the NMSE that is stated for them."""
    stated = estimate.error_variance[:, :4].sum((0, 2, 3, 4)) / channel[:, :4].abs().square().sum((0, 2, 3, 4))
    return torch.stack([ofdm.nmse(estimate.channel[:, :4], channel[:, :4]), stated])


def _reference(grid: ofdm.Grid, channel: torch.Tensor, point: tuple[int, int], slots: slice) -> torch.Tensor:
    noise = 10 ** (-point[0] / 10) + 8 * 10 ** (point[1] / 10)
    estimate = kronecker(own_cell(grid)[slots], *pooled_covariances(channel[:, :4]), noise)
    return ofdm.nmse(estimate, channel[slots, :4])


def accuracy() -> None:
    """NMSE over the Kronecker LMMSE's (that of the worst user; stated over true error), on unseen slots, 10 drops"""
    # Each column has its slots to fit on, and says whether it is told the array and the neighbours, and is fast.
    columns = {
        "Array, 4 slots": (slice(4), True, False, False),
        "Array, the slot itself": (slice(20, 21), True, False, False),
        "The same, fast": (slice(20, 21), True, False, True),
        "No array, 4 slots": (slice(4), False, False, False),
        "No array, 20 slots": (slice(20), False, False, False),
        "Array and neighbours, 4 slots": (slice(4), True, True, False),
    }
    header("Channel", "Least squares", "Kronecker", *columns)
    for model, name, point in product(("UMa", "UMi"), ARRAYS, POINTS):
        plain, found = torch.zeros(DROPS, 4), torch.zeros(len(columns), 3, DROPS, 4)
        for drop in range(DROPS):
            grid, channel = wideband(model, ARRAYS[name], 100 + drop, *point)
            plain[drop] = ofdm.nmse(ofdm.LeastSquaresFilter()(own_cell(grid)[UNSEEN]), channel[UNSEEN, :4])
            reference = {x.stop: _reference(grid, channel, point, x) for x in (UNSEEN, slice(20, 21))}
            for index, (train, array, neighbours, fast) in enumerate(columns.values()):
                seen = own_cell(grid).with_neighbors(grid.pilots[:, 4:] if neighbours else None)
                test = train if train.start else UNSEEN
                estimator = ofdm.ChannelEstimator(ARRAYS[name] if array else None, fast=fast)
                estimate = estimator.posterior(seen[train], None if test == train else seen[test])
                found[index, :2, drop] = _scores(estimate, channel[test])
                found[index, 2, drop] = reference[test.stop]
        cells = [
            f"{error.mean() / usual.mean():.2f} ({(error / usual).max():.2f}; {stated.mean() / error.mean():.2f})"
            for error, stated, usual in found
        ]
        row(f"{model} {name}, {point[0]} dB", plain.mean().item(), found[0, 2].mean().item(), *cells)


def limits() -> None:
    """NMSE over that of least squares (and that of the worst user), from one slot, UMa and UMi, 3 drops each"""
    panel, small, moving = ARRAYS["panel"], tg.LinearArray(4), {"speed": 120 / 3.6, "symbols": 14}
    cases = {
        "none": {},
        "no interferers": {"interference_db": -200},
        "a line taken for the panel": {"told": ARRAYS["line"]},
        "line of sight": {"los": True},
        "4 antennas": {"array": small, "told": small},
        "4 resource blocks": {"blocks": 4},
        "30 dB SNR": {"snr_db": 30},
        "30 dB SNR, no interferers": {"snr_db": 30, "interference_db": -200},
        "120 km/h": moving,
        "120 km/h, 2 bursts": moving | {"additional_position": 1},
    }
    header("Change", "Least squares", "Array", "No array")
    for name, changes in cases.items():
        settings = {"array": panel, "told": panel, "snr_db": 0, "interference_db": -3} | changes
        told, errors = settings.pop("told"), []
        estimators = ofdm.LeastSquaresFilter(), ofdm.ChannelEstimator(told), ofdm.ChannelEstimator()
        for model, drop in product(("UMa", "UMi"), range(3)):
            grid, channel = wideband(model, drop=200 + drop, **settings)
            errors.append(torch.stack([ofdm.nmse(x(own_cell(grid)[0]), channel[:1, :4]) for x in estimators]))
        plain, *ours = torch.cat(errors, 1)
        row(name, f"{plain.mean():.2g}", *(f"{x.mean() / plain.mean():.2f} ({(x / plain).max():.2f})" for x in ours))


@cache
def _umi_paths(drop: int, doppler: float, symbols: int) -> tuple[torch.Tensor, torch.Tensor]:
    gains, delays = channel_model("UMi", patterns.ARRAY, 12, 300 + drop, speed=doppler * 3e8 / 3.5e9)(symbols, 28e3)
    return gains[0, 0, :, :, 0].permute(1, 0, 3, 2), delays[0, 0]


def _umi(shape: tuple[int, ...], drop: int, squeeze: float, delay: float, doppler: float) -> torch.Tensor:
    gains, delays = (x[: shape[1]] for x in _umi_paths(drop, doppler, shape[3] if doppler else 1))
    channel = gains @ torch.exp(
        -2j * torch.pi * 30e3 * (squeeze * delays + delay)[:, None, :, None] * torch.arange(288)
    )
    return (channel / channel.abs().square().mean((1, 2, 3), keepdim=True).sqrt()).expand(shape)


def on_patterns() -> None:
    """the error (stated over true on the pilots' symbols; on all) for real cells' pilots and faults, on UMi"""
    header("Input", "Least squares", "No array", "Array")
    estimators = ofdm.ChannelEstimator(), ofdm.ChannelEstimator(patterns.ARRAY)
    for name in patterns.patterns(24):
        if name in ("slots with different symbols", "a tone 10 dB up", "20 slots joined"):
            continue  # These are for the tests.
        plain, ours = 0.0, torch.zeros(len(estimators), 4)
        for drop in range(4):
            case = patterns.case(name, drop, draw=_umi)
            near = case._replace(scored=case.scored & case.grid.pilots.any(-1, keepdim=True))
            plain += case.error(ofdm.LeastSquaresFilter()(case.grid)).mean() / 4
            for sums, estimate in zip(ours, (x.posterior(case.grid) for x in estimators), strict=True):
                pairs = [(x.error(estimate.channel), x.mean(estimate.error_variance)) for x in (case, near)]
                sums += torch.stack([*pairs[0], *pairs[1]]).mean(1) / 4
        cells = (f"{error:.2g} ({said / true:.2f}; {stated / error:.2g})" for error, stated, true, said in ours)
        row(name[0].upper() + name[1:], f"{plain:.2g}", *cells)


def _against(draws: Iterable, reference: Callable[[ofdm.Grid], torch.Tensor]) -> list[str]:
    """The cells of `at_random` for some cases, each with its array."""
    found = []
    for case, array in draws:
        estimate = ofdm.ChannelEstimator(array).posterior(case.grid)
        error = case.error(estimate.channel).mean()
        found.append([error / case.error(reference(case.grid)).mean(), case.stated_over_true(estimate)])
    gain, stated = torch.tensor(found).T
    shares = (f"{100 * x.float().mean():.1f}%" for x in (gain > 2, stated < 1 / 3, stated > 3))
    return [f"{gain.log().mean().exp():.2g}", f"{gain.max():.2g}", *shares]


def at_random() -> None:
    """the error over a reference's on 500 random grids of each kind, none of which the tests or the tuning have used"""
    warnings.simplefilter("ignore", tg.EstimationWarning)
    numbers, plain = range(1000, 1500), ofdm.LeastSquaresFilter()
    header("Grids", "Reference", "Geometric mean", "Worst", "Above 2", "Stated 3 times too low", "Too high")
    row("One user", "Textbook filter", *_against([(one_user(x)[0], None) for x in numbers], wiener))
    for name, draw in (("Several users", several_users), ("Any pattern", patterns.random_case)):
        row(name, "Least squares", *_against((draw(x)[:2] for x in numbers), plain))


def _largest(slots: int) -> float:
    scenario = tg.WidebandScenario(array=tg.PlanarArray(4, 8, 2), resource_blocks=273)
    with torch.no_grad():
        ofdm.ChannelEstimator(scenario.array).posterior(scenario.sample(slots, seed(0)).grid)
    return status("VmHWM")


def _seconds(*functions, repeats: int = 4) -> list[float]:
    """The best processor time of each function. They take turns, so that a busy machine slows them alike."""
    times = torch.zeros(repeats, len(functions))
    for turn, (index, function) in product(range(repeats), enumerate(functions)):
        start = time.process_time()
        function()
        times[turn, index] = time.process_time() - start
    return times.amin(0).tolist()


def speed() -> None:
    """a batch of four single slots beside Sionna's least squares; a stream; gradients; growth; operations; memory"""
    from sionna.phy.nr import PUSCHLSChannelEstimator

    array, resource_grid = ARRAYS["panel"], tg.sionna.CellularLink(resource_blocks=24).transmitter(299).resource_grid
    # All four have the scrambling of that transmitter.
    grids = [wideband(model, array, 100, *point)[0] for model, point in product(("UMa", "UMi"), POINTS)]
    y = torch.cat([grid.received[:1, None].expand(-1, -1, -1, 14, -1) for grid in grids])
    theirs = partial(PUSCHLSChannelEstimator(resource_grid, 1, 0, 2, "lin"), y, torch.tensor(1.0))
    default, fast, searching = (
        tg.sionna.ChannelEstimator(resource_grid, array, **x) for x in ({"neighbors": False}, {"fast": True}, {})
    )
    warnings.simplefilter("ignore", tg.EstimationWarning)

    def backward() -> None:
        with torch.enable_grad():
            default(y.clone().requires_grad_())[0].abs().square().sum().backward()

    plain, usual, quick, found, both = _seconds(theirs, *(partial(x, y) for x in (default, fast, searching)), backward)
    header(*COLUMNS)
    compare("The estimate and its error, {}", "Sionna's least squares, {}", (usual, plain))
    compare("`fast=True`, {}", "Sionna's least squares, {}", (quick, plain))
    compare("With a search for other cells, {}", "Sionna's least squares, {}", (found, plain))
    compare("Forward and backward, {}", "Forward, {}", (both, usual))
    grid, online, fresh = own_cell(grids[1]), ofdm.OnlineEstimator(array), ofdm.ChannelEstimator(array).posterior
    online.update(grid[:4])
    compare(
        "A slot of a stream, {}", "A fresh fit, {}", _seconds(*(partial(x, grid[5]) for x in (online.posterior, fresh)))
    )
    wide = (tg.WidebandScenario(array=array, resource_blocks=x).sample(1, seed(0)).grid for x in (240, 24))
    compare("240 resource blocks, {}", "24, {}", _seconds(*(partial(fresh, x) for x in wide), repeats=2))
    cells = [tg.WidebandScenario(x, cells=2, resource_blocks=12, snr_db=10.0) for x in (160, 16)]
    calls = (partial(ofdm.ChannelEstimator(x.array).posterior, x.sample(2, seed(0)).grid) for x in cells)
    compare("160 antennas, 12 resource blocks, {}", "16, {}", _seconds(*calls, repeats=2))
    header("A slot of 4 antennas and 6 resource blocks", "Torch operations, views left out")
    small = tg.WidebandScenario(4, resource_blocks=6)
    slots, estimator = [small.sample(2, seed(x)).grid for x in range(8)], ofdm.ChannelEstimator(small.array)
    estimator(slots[0])  # The textbook model's windows are made once for each pattern.
    for name, arguments in (
        ("Alone", [(estimator, x[1]) for x in slots]),
        ("With a fit at hand", [(estimator.filter, x[1], estimator.covariance(x[0])) for x in slots]),
    ):
        row(name, f"{sum(operations(*x, views=False) for x in arguments) / len(slots):,.0f}")
    header("273 resource blocks, 64 antennas", "Peak memory, GB")
    for slots in (1, 4):
        row(f"{slots} slot{'s' * (slots > 1)}", f"{apart(_largest, slots):.1f}")
