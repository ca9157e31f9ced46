"""Times, beside the NumPy statement of the paper in tests/oracle.py."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import pytorch_lightning as pl
import torch

import torchgevd as tg
from tests import oracle
from tests.support import changed, operations, seed, stacked
from torchgevd.cli.paper import paper_points
from torchgevd.cli.reproduce import evaluation
from torchgevd.lightning import EvaluationData

from .tables import header, row

COLUMNS = ("Time of", "Over that of", "Ratio")


def seconds(function: Callable[[], object], repeats: int = 5) -> float:
    """The best of several times."""
    times = []
    for _ in range(repeats):
        time.sleep(0.2)  # This lets the other library's threads stop spinning.
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def _short(x: float) -> str:
    return f"{x:.{2 if x < 1 else 1 if x < 10 else 0}f}"


def compare(first: str, second: str, times: Iterable[float]) -> None:
    """A row with the ratio of two `times`. A `{}` in a description stands for its time."""
    a, b = times
    row(first.format(f"{_short(a)} s"), second.format(f"{_short(b)} s"), _short(a / b))


def numpy_fit(signals, rank: int | None = 30, moments=None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    pilot, total, share = moments or oracle.moments(signals)
    channel = oracle.covariances(signals, pilot, total, share, rank)
    return channel, total - channel.sum(0), pilot


def numpy_figure(scenario: tg.Scenario, sizes: list[int], test_blocks: int) -> None:
    """One run of the blocks figure's six estimated curves. It borrows our simulator."""
    train, test = (
        scenario.sample(sizes[-1], seed(0)).blocks,
        oracle.signals(scenario.sample(test_blocks, seed(1)).blocks),
    )
    for size in sizes:
        seen = oracle.signals(train[:size])
        moments = oracle.moments(seen)
        for rank in (None, 30, 60):
            channel, background, pilot = numpy_fit(seen, rank, moments)
            oracle.mmse(test, channel, pilot)
            oracle.improved(test, channel, background)


def paper() -> None:
    """NumPy's time over ours, at the paper's size and 1,500 blocks"""
    scenario = tg.Scenario.paper()
    blocks = scenario.sample(1500, seed(0)).blocks
    signals, estimator = oracle.signals(blocks), tg.ChannelEstimator(tg.GEVDCovariance(30), tg.ImprovedMMSEFilter())
    fit = estimator.covariance(blocks)
    plain_filter = seconds(lambda: oracle.improved(signals, fit.channel.numpy(), fit.background.numpy()), 2)
    plain_fit, our_fit = seconds(lambda: numpy_fit(signals), 3), seconds(lambda: estimator.covariance(blocks))
    our_filter = seconds(lambda: estimator.filter(blocks, fit))
    header(*COLUMNS)
    compare("NumPy's improved filter", "Ours ({})", (plain_filter, our_filter))
    compare("NumPy's GEVD fit", "Ours ({})", (plain_fit, our_fit))
    both = plain_fit + plain_filter, seconds(lambda: estimator(blocks))
    compare("NumPy's fit and filter", "Ours ({})", both)
    compare("The default fit", "The GEVD fit", (seconds(lambda: tg.AutoCovariance()(blocks)), our_fit))
    tracking = seconds(lambda: tg.TrackingFilter()(blocks, fit))
    compare("The default filter on independent blocks", "The improved filter", (tracking, our_filter))
    with_error = seconds(lambda: estimator.filter.posterior(blocks, fit), 3)
    compare("The improved filter's `posterior`", "Its channels alone", (with_error, our_filter))
    samples = torch.cat([blocks.pilot, blocks.data], -1).transpose(0, 1).flatten(1).to(torch.complex128)
    compare("The GEVD fit", "Its product `Y Yᴴ` alone, in complex128", (our_fit, seconds(lambda y=samples: y @ y.mH)))
    del samples

    long = scenario.sample(3000, seed(0)).blocks
    times = (seconds(lambda size=size: estimator(long[:size]), 3) for size in (3000, 300))
    compare("Fit and filter on 3,000 blocks", "The same on 300", times)


def figure() -> None:
    """NumPy's time over ours, for one run of the paper's first figure"""
    scenario = tg.Scenario.paper()
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    sizes = paper_points("blocks")[0].tolist()
    data = EvaluationData(scenario, {"blocks": sizes}, test_blocks=1500, runs=1)
    trainer = pl.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    ours = seconds(lambda: trainer.test(evaluation("blocks"), data, verbose=False), 1)
    plain = seconds(lambda: numpy_figure(scenario, sizes, 1500), 1)
    header(*COLUMNS)
    compare("One run of the blocks figure in NumPy", "Ours ({})", (plain, ours))


def stations() -> None:
    """the default estimator on 32 stations of 8 antennas, 4 users and 60 blocks"""
    scenario, estimator = tg.Scenario.paper(antennas=8, users=4), tg.ChannelEstimator()
    items = [scenario.sample(60, seed(station)).blocks for station in range(32)]
    batch = stacked(items)
    broken = stacked([changed(items[0], lambda x: x * (torch.arange(8) > 0)[:, None]), *items[1:]])
    warnings.simplefilter("ignore", tg.EstimationWarning)
    together = seconds(lambda: estimator(batch))
    more = operations(estimator, batch) / operations(estimator, items[0])
    header(*COLUMNS)
    times = seconds(lambda: [estimator(item) for item in items]), together
    compare("A loop over the stations", f"One batch, with {more:.1f} times the torch operations of one station", times)
    compare(
        "That batch with a dead antenna at one station",
        "The same without",
        (seconds(lambda: estimator(broken)), together),
    )


def gradients() -> None:
    """forward plus backward over forward, from the signals to NMSE"""
    sample = tg.Scenario.paper().sample(1500, seed(0))
    cases = {
        "GEVD 30, MMSE filter": (tg.GEVDCovariance(30), tg.MMSEFilter(), 1500),
        "GEVD 30, improved filter": (tg.GEVDCovariance(30), None, 1500),
        "rank-free GEVD, improved filter": (tg.GEVDCovariance(), None, 1500),
        "likelihood, improved filter": (tg.LikelihoodCovariance(), None, 300),
        "angular, improved filter": (tg.AngularCovariance(tg.LinearArray(100)), None, 300),
        "rank-free GEVD, data-aided filter": (tg.GEVDCovariance(), tg.DataAidedFilter(), 300),
    }
    ratios = {}
    for name, (covariance, filter, size) in cases.items():
        estimator, truth = tg.ChannelEstimator(covariance, filter), sample.channel[:size]
        blocks = changed(sample.blocks[:size], lambda x: x.clone().requires_grad_())

        def loss(estimator=estimator, blocks=blocks, truth=truth):
            return tg.nmse(estimator(blocks), truth).mean()

        forward = seconds(loss, 3)
        with torch.enable_grad():
            both = seconds(lambda b=blocks: torch.autograd.grad(loss(), [b.pilot, b.data]), 3)
        ratios[f"{name}, {size} blocks"] = both / forward
    header(*COLUMNS)
    spread = f"{min(ratios.values()):.1f} to {max(ratios.values()):.1f}"
    row("Forward and backward, for six pairs of modules", "Forward", spread)
    print("", *(f"- {name}: {ratio:.1f}" for name, ratio in ratios.items()), sep="\n")


def joint() -> None:
    """the joint fits over the GEVD fit at 300 blocks, and their growth with 40 users"""
    scenario = tg.Scenario.paper()
    blocks = scenario.sample(300, seed(0)).blocks
    base = seconds(lambda: tg.GEVDCovariance(30)(blocks))
    crowded = tg.Scenario.paper(users=40).sample(800, seed(0)).blocks
    header(*COLUMNS)
    for name, fit in (("likelihood", tg.LikelihoodCovariance()), ("angular", tg.AngularCovariance(scenario.array))):
        times = seconds(lambda fit=fit: fit(blocks), 3), base
        compare(f"The {name} fit, 300 blocks", "The GEVD fit", times)
        times = (seconds(lambda fit=fit, size=size: fit(crowded[:size]), 1) for size in (800, 200))
        compare(f"The {name} fit, 40 users, 800 blocks", "The same on 200", times)


def data_aided() -> None:
    """the data-aided modules over those that use only the pilots, at the paper's size"""
    scenario = tg.Scenario.paper()
    blocks, known = scenario.sample(600, seed(0)).blocks, scenario.covariances
    fits = (seconds(lambda fit=fit: fit(blocks[:100]), 3) for fit in (tg.DataAidedCovariance(), tg.AutoCovariance()))
    header(*COLUMNS)
    compare("The data-aided fit, 100 blocks ({})", "The default fit", fits)
    filters = tg.DataAidedFilter(), tg.ImprovedMMSEFilter()
    times = (seconds(lambda x=x: x(blocks, known), 3) for x in filters)
    compare("The data-aided filter, 600 blocks ({})", "The improved filter", times)


def networks() -> None:
    """one drop of each textbook network, with 100 realisations and known statistics"""

    def ours() -> None:
        drop = tg.Deployment.cellular(tracked="all")
        tg.network.scores(drop, drop.sample(100, seed(0), data=False), bound="estimates")

    def plain() -> None:
        drop = tg.Deployment.cellular()
        oracle.cellular_rates(
            drop.channel.numpy(), drop.uplink.assignment.numpy(), 100, 10, 100, np.random.default_rng(0)
        )

    header(*COLUMNS)
    compare("NumPy's loops over a cellular drop", "Ours ({})", (seconds(plain, 1), seconds(ours, 2)))
    for combiner in (tg.network.CentralMMSECombiner(), tg.network.LocalMMSECombiner()):
        times = []
        for factor in (10, 1):
            drop = tg.Deployment.cell_free(stations=400 * factor, users=40 * factor, side=1000 * factor**0.5)
            sent, known = drop.sample(100, seed(0), data=False), drop.covariances

            def work(sent=sent, known=known, combiner=combiner) -> None:
                combiner(sent, known, tg.ImprovedMMSEFilter().posterior(sent.blocks, known))

            times.append(seconds(work, 2))
            del sent, work
        compare(f"`{type(combiner).__name__}`, 4,000 access points", "The same with 400", times)
