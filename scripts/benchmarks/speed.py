"""Times, beside the NumPy statement of the paper in tests/oracle.py."""

import logging
import time
import warnings
from collections.abc import Callable

import numpy as np
import pytorch_lightning as pl
import torch

import torchgevd as tg
from tests import oracle
from tests.support import changed, operations, seed, stacked
from torchgevd.cli.paper import paper_points
from torchgevd.cli.reproduce import evaluation
from torchgevd.lightning import EvaluationData


def seconds(function: Callable[[], object], repeats: int = 5) -> float:
    """The best of several times."""
    times = []
    for _ in range(repeats):
        time.sleep(0.2)  # This lets the other library's threads stop spinning.
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def report(name: str, first: float, second: float, goal: str = "") -> None:
    print(f"  {name:52s} {first:8.3f} s / {second:7.3f} s = {first / second:5.1f}  {goal}", flush=True)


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
    signals, estimator = oracle.signals(blocks), tg.ChannelEstimator(tg.GEVDCovariance(30))
    fit = estimator.covariance(blocks)
    plain_filter = seconds(lambda: oracle.improved(signals, fit.channel.numpy(), fit.background.numpy()), 2)
    plain_fit, our_fit = seconds(lambda: numpy_fit(signals), 3), seconds(lambda: estimator.covariance(blocks))
    our_filter = seconds(lambda: estimator.filter(blocks, fit))
    report("improved filter", plain_filter, our_filter, "(at least 25)")
    report("fit", plain_fit, our_fit)
    report("fit plus improved filter", plain_fit + plain_filter, seconds(lambda: estimator(blocks)), "(at least 10)")
    report("the default fit over the GEVD fit", seconds(lambda: tg.AutoCovariance()(blocks)), our_fit, "(at most 5)")
    with_error = seconds(lambda: estimator.filter.posterior(blocks, fit), 3)
    report("the filter's posterior over its channels alone", with_error, our_filter)
    samples = torch.cat([blocks.pilot, blocks.data], -1).transpose(0, 1).flatten(1).to(torch.complex128)
    report("our fit over its bare complex128 product Y Yᴴ", our_fit, seconds(lambda y=samples: y @ y.mH))
    del samples

    long = scenario.sample(3000, seed(0)).blocks
    times = (seconds(lambda size=size: estimator(long[:size]), 3) for size in (3000, 300))
    report("ours: 3,000 blocks over 300", *times, "(about 10 at most)")


def figure() -> None:
    """NumPy's time over ours, for one run of the paper's first figure"""
    scenario = tg.Scenario.paper()
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    sizes = paper_points("blocks")[0].tolist()
    data = EvaluationData(scenario, {"blocks": sizes}, test_blocks=1500, runs=1)
    trainer = pl.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    ours = seconds(lambda: trainer.test(evaluation("blocks"), data, verbose=False), 1)
    report(
        "one run of the blocks figure", seconds(lambda: numpy_figure(scenario, sizes, 1500), 1), ours, "(at least 10)"
    )


def stations() -> None:
    """the default estimator on 32 stations of 8 antennas, 4 users and 60 blocks"""
    scenario, estimator = tg.Scenario.paper(antennas=8, users=4), tg.ChannelEstimator()
    items = [scenario.sample(60, seed(station)).blocks for station in range(32)]
    batch = stacked(items)
    broken = stacked([changed(items[0], lambda x: x * (torch.arange(8) > 0)[:, None]), *items[1:]])
    warnings.simplefilter("ignore", tg.EstimationWarning)
    together = seconds(lambda: estimator(batch))
    report("a loop over one batch", seconds(lambda: [estimator(item) for item in items]), together, "(at least 5)")
    report("with a dead antenna at one station, over without", seconds(lambda: estimator(broken)), together)
    print(f"  torch operations: {operations(estimator, batch)}, and {operations(estimator, items[0])} for one station")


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
    for name, (covariance, filter, size) in cases.items():
        estimator, truth = tg.ChannelEstimator(covariance, filter), sample.channel[:size]
        blocks = changed(sample.blocks[:size], lambda x: x.clone().requires_grad_())

        def loss(estimator=estimator, blocks=blocks, truth=truth):
            return tg.nmse(estimator(blocks), truth).mean()

        forward = seconds(loss, 3)
        with torch.enable_grad():
            both = seconds(lambda b=blocks: torch.autograd.grad(loss(), [b.pilot, b.data]), 3)
        report(f"{name}, {size} blocks", both, forward, "(at most 4)")


def joint() -> None:
    """the joint fits over the GEVD fit at 300 blocks, and their growth with 40 users"""
    scenario = tg.Scenario.paper()
    blocks = scenario.sample(300, seed(0)).blocks
    base = seconds(lambda: tg.GEVDCovariance(30)(blocks))
    crowded = tg.Scenario.paper(users=40).sample(800, seed(0)).blocks
    for name, fit in (("likelihood", tg.LikelihoodCovariance()), ("angular", tg.AngularCovariance(scenario.array))):
        report(f"{name} over GEVD 30", seconds(lambda fit=fit: fit(blocks), 3), base, "(at most 20)")
        times = (seconds(lambda fit=fit, size=size: fit(crowded[:size]), 1) for size in (800, 200))
        report(f"{name}, 40 users: 800 blocks over 200", *times, "(about 4 at most)")


def data_aided() -> None:
    """the data-aided modules over those that use only the pilots, at the paper's size"""
    scenario = tg.Scenario.paper()
    blocks, known = scenario.sample(600, seed(0)).blocks, scenario.covariances
    fits = (seconds(lambda fit=fit: fit(blocks[:100]), 3) for fit in (tg.DataAidedCovariance(), tg.AutoCovariance()))
    report("the fit, 100 blocks", *fits, "(at most 5)")
    filters = tg.DataAidedFilter(), tg.ImprovedMMSEFilter()
    report("the filter, 600 blocks", *(seconds(lambda x=x: x(blocks, known), 3) for x in filters), "(at most 36)")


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

    report("cellular: NumPy's loops over ours", seconds(plain, 1), seconds(ours, 2), "(at least 5)")
    for combiner in (tg.network.CentralMMSECombiner(), tg.network.LocalMMSECombiner()):
        times = []
        for factor in (10, 1):
            drop = tg.Deployment.cell_free(stations=400 * factor, users=40 * factor, side=1000 * factor**0.5)
            sent, known = drop.sample(100, seed(0), data=False), drop.covariances

            def work(sent=sent, known=known, combiner=combiner) -> None:
                combiner(sent, known, tg.ImprovedMMSEFilter().posterior(sent.blocks, known))

            times.append(seconds(work, 2))
            del sent, work
        report(f"{type(combiner).__name__}: 4,000 stations over 400", *times, "(at most 13)")
