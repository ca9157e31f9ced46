"""What the data symbols add: the tables of docs/results.md."""

import warnings
from itertools import product

import torch

import torchgevd as tg
from tests.cases import shuffled, tuned, with_payload, without_twins
from tests.support import error_of, seed
from tests.three_gpp import KINDS, known_statistics, train_and_test

from .tables import header, row

DRAWS = 2
# Each case has the settings of its scenario, or the name of its payload.
HOSTILE = {
    "Gaussian symbols": {"constellation": "gaussian"},
    "BPSK": {"constellation": "bpsk"},
    "16-QAM": {"constellation": "16qam"},
    "10 data samples": {"data_samples": 10},
    "20 dB less SNR": {"gain_db": -20.0},
    "One payload from all users": "same",
    "One constant symbol": "constant",
    "Half of the block padded with one symbol": "padded",
    "Half of the block padded with zeros": "zeros",
}
# Each line names a field of `Tuning`, and a value that takes most of its effect away. Those of the separation are
# measured on the filter, and the others on the fit.
CHANGES = [
    ("separation.linear_worth", 1e-3),
    ("separation.same_coherence", 2.0),
    ("separation.candidates", 1),
    ("separation.clean_quality", 0.3),
    ("separation.coefficient_variance", 10.0),
    ("separation.log_odds", 0.0),
    ("data_aided.found_share", 1e-3),
    ("data_aided.reference_nmse", 1e-6),
]


def accuracy() -> None:
    """NMSE at the paper's size from 60 blocks, 2 draws of 200 unseen ones"""
    rotated, paper = without_twins(), tg.Scenario.paper()
    filters = tg.ImprovedMMSEFilter(), tg.DataAidedFilter()
    tests = [paper.sample(200, seed(1000 + draw)) for draw in range(DRAWS)]

    def mean(filter, fits: list[tg.Covariances]) -> float:
        return torch.stack([error_of(fit, test, filter) for fit, test in zip(fits, tests, strict=True)]).mean().item()

    header("Covariances", "Improved filter", "`DataAidedFilter`")
    estimators = {
        "Auto, ports shuffled": shuffled(tg.AutoCovariance()),
        "Data-aided, ports shuffled": shuffled(tg.DataAidedCovariance()),
        "Auto": tg.AutoCovariance(),
        "Data-aided": tg.DataAidedCovariance(),
    }
    for name, estimator in estimators.items():
        fits = [estimator(paper.sample(60, seed(draw)).blocks) for draw in range(DRAWS)]
        row(name, *(mean(filter, fits) for filter in filters))
    row("Known", paper.nmse("improved").mean().item(), mean(filters[1], [paper.covariances] * DRAWS))
    tests = [rotated.sample(200, seed(draw)) for draw in range(DRAWS)]
    row("Known, users rotated", *(mean(filter, [rotated.covariances] * DRAWS) for filter in filters))


def three_gpp() -> None:
    """mean NMSE on Sionna's channels from 30 blocks, 2 drops of each array"""
    titles = "Auto", "Data-aided fit", "With `DataAidedFilter`", "Data-aided fit over Auto, by user"
    header("Channel", *titles, "Known statistics")
    for model, los in product(("UMa", "UMi"), (False, True)):
        errors = []
        for (number, kind), drop in product(enumerate(KINDS), range(2)):
            if (kind[0], kind[2]) == (model, los):
                _, train, test = train_and_test(kind, 30, 2 * number + drop)
                fits = tg.AutoCovariance()(train), tg.DataAidedCovariance()(train), known_statistics(test)
                errors.append(
                    torch.stack([*(error_of(x, test) for x in fits), error_of(fits[1], test, tg.DataAidedFilter())])
                )
        plain, aided, known, both = torch.cat(errors, dim=1)
        spread = f"{(aided / plain).min():.2f} to {(aided / plain).max():.2f}"
        row(
            f"{model}, {'LOS' if los else 'NLOS'}",
            *(x.mean().item() for x in (plain, aided, both)),
            spread,
            known.mean().item(),
        )


def harm() -> None:
    """the worst user's NMSE over that of the pilot-only counterpart, at the paper's size, 2 draws of 60 blocks each"""
    warnings.simplefilter("ignore", tg.EstimationWarning)
    header("Sent", "Fit", "Filter")
    for name, case in HOSTILE.items():
        settings = {} if isinstance(case, str) else case
        scenario, errors = tg.Scenario.paper(**settings), torch.zeros(4, 10, dtype=torch.float64)
        for draw in range(DRAWS):
            sample = scenario.sample(120, seed(draw))
            sample = sample if settings else with_payload(sample, case)
            train, test, known = sample.blocks[:60], sample.at[60:], scenario.covariances
            fits = (error_of(fit(train), test) for fit in (tg.DataAidedCovariance(), tg.AutoCovariance()))
            errors += torch.stack([*fits, error_of(known, test, tg.DataAidedFilter()), error_of(known, test)])
        row(name, *(f"{x:.2f}" for x in (errors[::2] / errors[1::2]).amax(-1)))


def constants() -> None:
    """NMSE with a constant's effect taken away, over the NMSE with it"""
    rotated, paper = without_twins(), tg.Scenario.paper()
    drops = [train_and_test(kind, 30, 2 * number)[1:] for number, kind in enumerate(KINDS[:4])]
    trains = [[(paper.sample(30, seed(0)).blocks, paper.sample(200, seed(1)))], drops]
    tests = [[(rotated.covariances, rotated.sample(200, seed(0)))], [(known_statistics(x), x) for _, x in drops]]

    def errors(fit: bool, changes: dict[str, float]) -> list[torch.Tensor]:
        if fit:
            estimator = tuned(tg.DataAidedCovariance(), changes)
            return [torch.cat([error_of(estimator(a), b) for a, b in cases]) for cases in trains]
        filter = tuned(tg.DataAidedFilter(), changes)
        return [torch.cat([error_of(a, b, filter) for a, b in cases]) for cases in tests]

    usual = {fit: errors(fit, {}) for fit in (False, True)}
    header("Constant", "Set to", "The paper's size", "3GPP", "Worst user")
    for name, value in CHANGES:
        fit = name.startswith("data_aided")
        pairs = list(zip(errors(fit, {name.removeprefix("separation."): value}), usual[fit], strict=True))
        ratios = *((a.mean() / b.mean()).item() for a, b in pairs), max((a / b).max().item() for a, b in pairs)
        row(f"`{name}`", f"{value:g}", *(f"{x:.2f}" for x in ratios))
