"""The combiners, precoders and rates of a cell-free network, whose `N` stations have 4 antennas for `2 K` users."""

from collections.abc import Callable
from functools import partial

import torchgevd as tg
from tests.support import seed
from torchgevd import network

from .bare import Work, noise, passes, products, solves
from .cases import Case, Timed


def central(c: Case) -> Work:
    """For each block and user, a system of all users."""
    count, users = c.T // 4 * 2 * c.K, 2 * c.K
    return solves(count, users, 1) + products(count, users, 4 * c.N, users)


def local(c: Case) -> Work:
    return solves(c.T // 4 * c.N, 4, 2 * c.K)


def cross_gains(c: Case) -> Work:
    """Each user's vector against each user's channel."""
    return products(c.T // 4, 2 * c.K, 4 * c.N, 2 * c.K)


def estimate_of(c: Case) -> tg.Estimate:
    return tg.ImprovedMMSEFilter().posterior(c.sent.blocks, c.deployment.covariances)


def combined(combiner: Callable, work: Callable[[Case], Work]) -> Callable[[Case], Timed]:
    return lambda c: (partial(combiner, c.sent, c.deployment.covariances, estimate_of(c)), work(c))


def given_estimates(c: Case) -> Timed:
    estimate = estimate_of(c)
    ours = partial(network.uplink_rates_given, estimate.channel, c.sent, c.deployment.covariances, estimate)
    return ours, cross_gains(c) + local(c)


def drawn(c: Case) -> Timed:
    blocks, users = c.T // 4, 2 * c.K
    work = noise(blocks * 4 * c.N * (users + c.sent.blocks.pilots)) + products(c.N * users, blocks, 4, 4, single=True)
    return partial(c.deployment.sample, blocks, seed(0), data=False), work


BATCHED: dict[str, Callable[[Case], Timed]] = {}  # A network is a batch of stations already.
SINGLE = {
    "Deployment": drawn,
    "network.CentralMMSECombiner": combined(network.CentralMMSECombiner(), central),
    "network.PartialMMSECombiner": combined(network.PartialMMSECombiner(), central),
    "network.LocalMMSECombiner": combined(network.LocalMMSECombiner(), local),
    "network.precoder": lambda c: (partial(network.precoder, c.sent.channel, c.sent), passes(4, c.sent.channel)),
    "network.limited_precoder": lambda c: (
        partial(network.limited_precoder, c.sent.channel, c.sent, c.deployment.gain, 200.0, central=False),
        passes(4, c.sent.channel),
    ),
    "network.uplink_rates": lambda c: (partial(network.uplink_rates, c.sent.channel, c.sent), cross_gains(c)),
    "network.downlink_rates": lambda c: (partial(network.downlink_rates, c.sent.channel, c.sent), cross_gains(c)),
    "network.uplink_rates_given": given_estimates,
    "network.scores": lambda c: (
        partial(network.scores, c.deployment, c.sent, ["central MMSE"]),
        2 * local(c) + central(c) + 2 * cross_gains(c),
    ),
}
