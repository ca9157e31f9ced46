"""The accuracy tables of docs/results.md: mean NMSE with the improved filter, on unseen blocks."""

import warnings
from functools import partial
from itertools import product

import torch

import torchgevd as tg
from tests.cases import GRID, HELD_OUT, grid_errors, learned_ratio, random_settings, shuffled
from tests.support import error_of, mean_errors, normal, seed
from tests.three_gpp import KINDS, known_statistics, name_of, train_and_test

from .tables import header, row, with_worst


def against_blocks() -> None:
    """the paper's scenario, 3 draws"""
    scenario, sizes = tg.Scenario.paper(), (30, 100, 300, 1500)
    estimators = {
        "Rank-free GEVD": tg.GEVDCovariance(),
        "Learned": tg.LearnedCovariance.pretrained(),
        "Likelihood": tg.LikelihoodCovariance(),
        "Auto": tg.AutoCovariance(),
        "Auto, ports shuffled": shuffled(tg.AutoCovariance()),
    }
    ranks = [tg.GEVDCovariance(rank) for rank in (30, 15, 20, 25, 40, 60, 100)]
    table: dict[str, list[float]] = {}
    for size in sizes:
        errors = mean_errors(scenario, [*ranks, *estimators.values()], size, 3, 400)
        column = {"GEVD 30": errors[0], "GEVD, best fixed rank": min(errors[: len(ranks)])}
        for name, value in (column | dict(zip(estimators, errors[len(ranks) :], strict=True))).items():
            table.setdefault(name, []).append(value)
    header("Blocks", *sizes)
    for name, values in table.items():
        row(name, *values)
    uncalibrated, orthogonal = tg.Scenario.paper(phase_error=180.0), tg.Scenario.paper(schedule="orthogonal")

    def default_on(changed: tg.Scenario) -> list[float]:
        return [mean_errors(changed, [tg.AutoCovariance()], size, 3, 400)[0] for size in sizes]

    row("Auto, antennas of unknown phase", *default_on(uncalibrated))
    row("Known statistics", *[scenario.nmse("improved").mean().item()] * len(sizes))
    row("Orthogonal pilots: Auto", *default_on(orthogonal))
    row("Orthogonal pilots: known statistics", *[orthogonal.nmse("improved").mean().item()] * len(sizes))


def jammer() -> None:
    """NMSE over that of known statistics, with 32 antennas, 5 users and 400 blocks, 5 draws"""
    estimators = [
        tg.GEVDCovariance(10),
        tg.GEVDCovariance(10, protect=True),
        tg.GEVDCovariance(),
        shuffled(tg.AutoCovariance()),
        tg.AutoCovariance(),
    ]
    header("Jammer (dB)", "GEVD 10", "GEVD 10, protected", "Rank-free", "Auto, ports shuffled", "Auto")
    signature = normal(32, 1, generator=seed(0))
    cases = {level: {"jammer_db": level} for level in (0, 10, 20, 30, 50, 70)}
    cases["70, random signature"] = {"noise": torch.eye(32) + 1e7 * signature @ signature.mH}
    for level, settings in cases.items():
        scenario = tg.Scenario.paper(antennas=32, users=5, **settings)
        known, *errors = mean_errors(scenario, [lambda _, s=scenario: s.covariances, *estimators], 400, 5)
        row(level, *(f"{error / known:,.2f}" for error in errors))


def grid() -> None:
    """AutoCovariance away from the paper's scenario, from 60 / 300 blocks, 2 draws"""
    header("Change", "Least squares", "Auto, ports shuffled", "Auto", "Worst user", "Known statistics")
    for name, settings in GRID.items():
        errors = torch.stack([torch.stack([grid_errors(settings, size, x) for x in range(2)]) for size in (60, 300)])
        plain, free, with_array, known = errors.mean((1, 3)).T.tolist()
        autos = (" / ".join(f"{x:.3f}" for x in pair) for pair in (free, with_array))
        row(
            name,
            plain[0] if plain[0] < 1 else f"{plain[0]:#.3g}".rstrip("."),
            *autos,
            errors[:, :, 1:3].max().item(),
            known[0],
        )
    errors = [grid_errors(random_settings(n), (30, 100, 300)[n % 3], n) for n in range(150)]
    above = sum(int((x[1:3].mean(-1) > x[0].mean().clamp(max=1)).sum()) for x in errors)
    users = torch.cat([x[1:3].flatten() for x in errors])
    print(f"\n150 random mixes, with ports shuffled and in order: {above} fits above least squares or zero")
    print(f"{(users > 1.05).sum()} of {len(users)} users above 1.05, the worst at {users.max():.2f}")


def learned() -> None:
    """the pretrained estimator's NMSE over the rank-free rule's, on scenarios kept out of training, 5 draws"""
    loads = (0.5, 1, 3, 12)
    header("Scenario", *(f"T = {load} N" for load in loads))
    for name, settings in HELD_OUT.items():
        row(name, *(learned_ratio(settings, load, 5) for load in loads))
    ratios = torch.tensor([[learned_ratio(random_settings(n), load, 5) for load in loads] for n in range(40)])
    row("40 random mixes: median", *ratios.median(0).values.tolist())
    row("40 random mixes: worst", *ratios.amax(0).tolist())


def three_gpp() -> None:
    """mean NMSE and that of the worst user on Sionna's channels, from 60 / 300 blocks, 2 drops"""
    warnings.simplefilter("ignore", tg.EstimationWarning)  # A line of sight lasts from block to block.
    header("Channel", "Rank-free GEVD", "Auto, ports shuffled", "Auto", "Auto, given the array", "Known statistics")
    for number, kind in enumerate(KINDS):
        errors = torch.zeros(5, 2, 2, 5)
        for drop, (column, size) in product(range(2), enumerate((60, 300))):
            array, train, test = train_and_test(kind, size, 2 * number + drop)
            autos = shuffled(tg.AutoCovariance()), tg.AutoCovariance(), tg.AutoCovariance(array)
            fits = [estimator(train) for estimator in (tg.GEVDCovariance(), *autos)]
            for line, fit in enumerate([*fits, known_statistics(test)]):
                errors[line, column, drop] = error_of(fit, test)
        cells = [" / ".join(map(with_worst, line)) for line in errors]
        row(name_of(kind), *cells[:-1], cells[-1].split(" / ")[0])


def steps() -> None:
    """the joint fits against their number of steps, 3 draws"""
    counts = (1, 3, 10, 30)
    header("Fit", "Scenario", *counts)
    for name, settings, size in (("The paper's", {}, 30), ("The paper's", {}, 100), ("32 antennas", GRID["none"], 60)):
        scenario = tg.Scenario.paper(**settings)
        for label, make in (
            ("Angular", partial(tg.AngularCovariance, scenario.array)),
            ("Likelihood", tg.LikelihoodCovariance),
        ):
            row(label, f"{name}, {size} blocks", *mean_errors(scenario, list(map(make, counts)), size, 3))
