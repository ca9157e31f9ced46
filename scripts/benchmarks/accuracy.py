"""The accuracy tables of docs/results.md: mean NMSE with the improved filter, on unseen blocks."""

from functools import partial
from itertools import product

import torch

import torchgevd as tg
from tests.cases import GRID, HELD_OUT, grid_errors, learned_ratio, miswired_auto, random_settings
from tests.support import error_of, mean_errors, normal, seed
from tests.three_gpp import KINDS, known_statistics, train_and_test


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{x:.3f}" if isinstance(x, float) else str(x) for x in cells) + " |", flush=True)


def targets() -> None:
    """the paper's scenario, 5 draws"""
    scenario, sizes = tg.Scenario.paper(), (30, 100, 300, 900, 1500)
    estimators = {
        "Rank-free GEVD": tg.GEVDCovariance(),
        "Learned": tg.LearnedCovariance.pretrained(),
        "Likelihood": tg.LikelihoodCovariance(),
        "Auto": tg.AutoCovariance(),
        "Data-aided": tg.DataAidedCovariance(),
        "Angular": tg.AngularCovariance(scenario.array),
        "Auto, given the array": tg.AutoCovariance(scenario.array),
        "Auto, given a 5×10×2 panel instead": tg.AutoCovariance(tg.PlanarArray(5, 10, 2)),
        "Auto, given the line with its ports shuffled": miswired_auto,
    }
    ranks = [tg.GEVDCovariance(rank) for rank in (30, 15, 20, 25, 40, 60, 100)]
    errors = torch.tensor([mean_errors(scenario, [*estimators.values(), *ranks], size, 5, 400) for size in sizes]).T
    row("Blocks", *sizes)
    row("GEVD 30", *errors[len(estimators)].tolist())
    row("GEVD, best fixed rank", *errors[len(estimators) :].amin(0).tolist())
    for name, values in zip(estimators, errors.tolist(), strict=False):
        row(name, *values)
    bent = tg.Scenario.paper(phase_error=30.0)
    row(
        "Angular, phases off by 30° rms",
        *(mean_errors(bent, [estimators["Angular"]], size, 5, 400)[0] for size in sizes),
    )
    row("Known statistics", scenario.nmse("improved").mean().item())


def jammer() -> None:
    """NMSE over that of known statistics, with 32 antennas, 5 users and 400 blocks, 5 draws"""
    array = tg.LinearArray(32)
    estimators = [
        tg.GEVDCovariance(10),
        tg.GEVDCovariance(10, protect=True),
        tg.GEVDCovariance(),
        tg.LikelihoodCovariance(),
        tg.AutoCovariance(),
        tg.AutoCovariance(array),
    ]
    row("Jammer (dB)", "GEVD 10", "GEVD 10, protected", "Rank-free", "Likelihood", "Auto", "Auto, array")
    signature = normal(32, 1, generator=seed(0))
    cases = {level: {"jammer_db": level} for level in (0, 10, 20, 30, 50, 70)}
    cases["70, random signature"] = {"noise": torch.eye(32) + 1e7 * signature @ signature.mH}
    for level, settings in cases.items():
        scenario = tg.Scenario.paper(antennas=32, users=5, **settings)
        known, *errors = mean_errors(scenario, [lambda _, s=scenario: s.covariances, *estimators], 400, 5)
        row(level, *(f"{error / known:,.2f}" for error in errors))


def grid() -> None:
    """AutoCovariance away from the paper's scenario, 2 draws"""
    row("Change", "Blocks", "Least squares", "Auto", "worst user", "Auto, array", "worst user", "Known")
    for name, settings in GRID.items():
        for size in (60, 300):
            errors = torch.stack([grid_errors(settings, size, draw) for draw in range(2)], dim=1)
            means, worst = errors.mean((1, 2)).tolist(), errors.amax((1, 2)).tolist()
            row(name, size, means[0], means[1], worst[1], means[2], worst[2], means[3])
    errors = [grid_errors(random_settings(n), (30, 100, 300)[n % 3], n) for n in range(150)]
    above = sum(int((x[1:3].mean(-1) > x[0].mean().clamp(max=1)).sum()) for x in errors)
    users = torch.cat([x[1:3].flatten() for x in errors])
    print(f"150 random mixes, without and with the array: {above} fits above least squares or zero")
    print(f"{(users > 1.05).sum()} of {len(users)} users above 1.05, the worst at {users.max():.2f}")


def learned() -> None:
    """the pretrained estimator's NMSE over the rank-free rule's, on scenarios kept out of training, 5 draws"""
    loads = (0.5, 1, 3, 12)
    row("Scenario", *(f"T = {load} N" for load in loads))
    for name, settings in HELD_OUT.items():
        row(name, *(learned_ratio(settings, load, 5) for load in loads))
    ratios = torch.tensor([[learned_ratio(random_settings(n), load, 5) for load in loads] for n in range(40)])
    row("40 random mixes: median", *ratios.median(0).values.tolist())
    row("40 random mixes: worst", *ratios.amax(0).tolist())


def three_gpp() -> None:
    """mean NMSE and that of the worst user on Sionna's channels, from 60 / 300 blocks, 2 drops"""
    row("Channel", "Rank-free GEVD", "Auto", "Auto, given the array", "Known statistics")
    for number, kind in enumerate(KINDS):
        errors = torch.zeros(4, 2, 2, 5)
        for drop, (column, size) in product(range(2), enumerate((60, 300))):
            array, train, test = train_and_test(kind, size, 2 * number + drop)
            fits = [estimator(train) for estimator in (tg.GEVDCovariance(), *map(tg.AutoCovariance, (None, array)))]
            for line, fit in enumerate([*fits, known_statistics(test)]):
                errors[line, column, drop] = error_of(fit, test)
        cells = [" / ".join(f"{x.mean():.3f} ({x.max():.2f})" for x in line) for line in errors]
        row(f"{kind[0]} {kind[1]}, {'LOS' if kind[2] else 'NLOS'}", *cells[:3], cells[3].split(" / ")[0])


def steps() -> None:
    """the joint fits against their number of steps, 3 draws"""
    counts = (1, 3, 10, 30)
    row("Fit", "Scenario", *counts)
    for name, settings, size in (("The paper's", {}, 30), ("The paper's", {}, 100), ("32 antennas", GRID["none"], 60)):
        scenario = tg.Scenario.paper(**settings)
        for label, make in (
            ("Angular", partial(tg.AngularCovariance, scenario.array)),
            ("Likelihood", tg.LikelihoodCovariance),
        ):
            row(label, f"{name}, {size} blocks", *mean_errors(scenario, list(map(make, counts)), size, 3))
