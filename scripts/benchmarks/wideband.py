"""The tables of docs/wideband.md, on Sionna's 3GPP channels."""

import warnings
from functools import partial
from itertools import product
from unittest.mock import patch

import torch

import torchgevd as tg
from tests.support import seed
from tests.three_gpp import ARRAYS, kronecker, own_cell, pooled_covariances, wideband
from torchgevd import ofdm

from .accuracy import row
from .memory import apart, status
from .speed import report, seconds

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
    # Each column has its slots to fit on, and says whether it is told the array and the neighbours' pilots.
    columns = {
        "Array, 4 slots": (slice(4), True, False),
        "Array, the slot itself": (slice(20, 21), True, False),
        "No array, 4 slots": (slice(4), False, False),
        "No array, 20 slots": (slice(20), False, False),
        "Array and neighbours, 4 slots": (slice(4), True, True),
    }
    row("Channel", "Least squares", "Kronecker", *columns)
    for model, name, point in product(("UMa", "UMi"), ARRAYS, POINTS):
        plain, found = torch.zeros(DROPS, 4), torch.zeros(len(columns), 3, DROPS, 4)
        for drop in range(DROPS):
            grid, channel = wideband(model, ARRAYS[name], 100 + drop, *point)
            plain[drop] = ofdm.nmse(ofdm.LeastSquaresFilter()(own_cell(grid)[UNSEEN]), channel[UNSEEN, :4])
            reference = {x.stop: _reference(grid, channel, point, x) for x in (UNSEEN, slice(20, 21))}
            for index, (train, array, neighbours) in enumerate(columns.values()):
                seen, test = grid if neighbours else own_cell(grid), train if train.start else UNSEEN
                estimate = ofdm.ChannelEstimator(ARRAYS[name] if array else None).posterior(seen[train], seen[test])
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
        "the same, line of sight": {"snr_db": 30, "interference_db": -200, "los": True},
        "120 km/h": moving,
        "120 km/h, 2 bursts": moving | {"additional_position": 1},
        "the same, 30 dB, no interferers": moving | {"additional_position": 1, "snr_db": 30, "interference_db": -200},
    }
    row("Change", "Least squares", "Array", "No array")
    for name, changes in cases.items():
        settings = {"array": panel, "told": panel, "snr_db": 0, "interference_db": -3} | changes
        told, errors = settings.pop("told"), []
        estimators = ofdm.LeastSquaresFilter(), ofdm.ChannelEstimator(told), ofdm.ChannelEstimator()
        for model, drop in product(("UMa", "UMi"), range(3)):
            grid, channel = wideband(model, drop=200 + drop, **settings)
            errors.append(torch.stack([ofdm.nmse(x(own_cell(grid)[0]), channel[:1, :4]) for x in estimators]))
        plain, *ours = torch.cat(errors, 1)
        row(name, f"{plain.mean():.2g}", *(f"{x.mean() / plain.mean():.2f} ({(x / plain).max():.2f})" for x in ours))


def constants() -> None:
    """NMSE with a constant's effect taken away, over the NMSE with it: the mean, and the worst case"""
    warnings.simplefilter("ignore", tg.EstimationWarning)
    changes = {
        "model.SIGNIFICANCE": 1.0,
        "model.DAMPING": 0.0,
        "covariance.SEARCH": 0.0,
        "covariance.STEPS": 2,
        "system.PEAK": 1e30,
        "system.ROUNDS": 0,
        "prior.SHARPNESS": 0,
        "prior.PULL": 1e9,
        "prior.ISOTROPY": 1e-6,
        "filter.PULL": 1e9,
        "filter.PASSES": 1,
    }
    cases = {
        "UMa panel, 0 dB": ("UMa", ARRAYS["panel"], 0, -3, 12, 4),
        "UMi line, 10 dB": ("UMi", ARRAYS["line"], 10, 0, 12, 4),
        "UMa panel, 30 dB, alone": ("UMa", ARRAYS["panel"], 30, -200, 12, 2),
        "UMi line, -10 dB, 4 blocks": ("UMi", ARRAYS["line"], -10, -3, 4, 1),
    }

    def errors() -> dict[str, float]:
        found: dict[str, float] = {}
        for (name, (model, array, *point, blocks, slots)), told, drop in product(
            cases.items(), (True, False), range(2)
        ):
            grid, channel = wideband(model, array, drop, *point, blocks=blocks)
            test, name = UNSEEN if slots > 1 else slice(1), name + ", no array" * (not told)
            fit = ofdm.LikelihoodCovariance(array if told else None, ofdm.covariance.STEPS)(own_cell(grid)[:slots])
            estimate = ofdm.MMSEFilter()(own_cell(grid)[test], fit)
            found[name] = found.get(name, 0) + ofdm.nmse(estimate, channel[test, :4]).mean().item()
        return found

    usual = errors()
    row("Constant", "Set to", "Mean", "Worst case")
    for name, value in changes.items():
        with patch(f"torchgevd.ofdm.{name}", value):
            ratios = {case: error / usual[case] for case, error in errors().items()}
        worst, mean = max(ratios, key=ratios.__getitem__), torch.tensor(list(ratios.values())).log().mean().exp()
        row(f"`{name}`", f"{value:g}", f"{mean:.2f}", f"{ratios[worst]:.2f}: {worst}")


def _largest(slots: int) -> float:
    scenario = tg.WidebandScenario(array=tg.PlanarArray(4, 8, 2), resource_blocks=273)
    with torch.no_grad():
        ofdm.ChannelEstimator(scenario.array).posterior(scenario.sample(slots, seed(0)).grid)
    return status("VmHWM")


def speed() -> None:
    """fit plus filter on 4 slots of 32 antennas and 4 users, beside Sionna's LMMSE; its growth; its memory"""
    from sionna.phy.nr import PUSCHLMMSEChannelEstimator

    array, times = ARRAYS["line"], []
    for blocks in (24, 240):
        grid = tg.WidebandScenario(resource_blocks=blocks).sample(4, seed(0)).grid
        times.append(seconds(partial(ofdm.ChannelEstimator(array), grid), 2))
    report("240 resource blocks over 24", *times[::-1], "(at most 13)")
    for slots in (1, 4):
        print(f"  273 resource blocks, 64 antennas, {slots} slots, with the error: {apart(_largest, slots):.2f} GB")
    grid, channel = wideband("UMi", array, 100, *POINTS[0])
    resource_grid, noise = tg.sionna.CellularLink(resource_blocks=24).transmitter(299).resource_grid, 1 + 8 * 10**-0.3
    frequency, space = (x.to(torch.complex64) for x in pooled_covariances(channel[:, :4]))
    theirs = PUSCHLMMSEChannelEstimator(resource_grid, 1, 0, 2, torch.ones(14, 14) + 0j, frequency, space, "f-s-t")
    ours, y = tg.sionna.ChannelEstimator(resource_grid, array), grid.received[:1, None].expand(-1, -1, -1, 14, -1)
    found: list[torch.Tensor] = []
    slow, fast = (
        seconds(lambda x=x: found.append(x(y, torch.tensor(noise))[0]), n) for x, n in ((theirs, 1), (ours, 2))
    )
    report("Sionna's LMMSE over ours, with the error, one slot", slow, fast, "(at least 10; aim for 100)")
    errors = [ofdm.nmse(x[:, 0, :, :, 0, 2:3].transpose(1, 2), channel[:1, :4]).mean() for x in found[:2]]
    exact = _reference(grid, channel, POINTS[0], slice(1)).mean()
    print(f"  NMSE there: Sionna's {errors[0]:.3f}, Kronecker {exact:.3f}, ours {errors[1]:.3f}")
