"""One station's narrowband modules and scores, beside their bare work or a peer."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import scipy
import torch

import torchgevd as tg
from tests import oracle

from .bare import Work, eigenvalues, passes, peer, products, solves
from .cases import Case, Timed

STEPS = 3  # A likelihood fit is granted this many steps of Fisher scoring.
WINDOW, CHUNKS, CHUNK = 1024, 5, 42  # A stream with a full window fits once in this many chunks of this length.


def sums(c: Case) -> Work:
    return products(c.B, c.N, c.T * (c.P + c.U + c.K), c.N)


def gevd(c: Case) -> Work:
    return sums(c) + solves(2 * c.B * c.K, c.N, c.N) + eigenvalues(c.B * c.K, c.N)


def scoring(c: Case) -> Work:
    """A step of Fisher scoring."""
    return solves(c.sets, c.N, c.N) + products(c.B, c.N, c.T * (c.P + c.K), c.N) + eigenvalues(c.B * c.K, c.N)


def likelihood(c: Case) -> Work:
    return gevd(c) + STEPS * scoring(c)


def despreading(c: Case) -> Work:
    return products(c.B, c.T * c.N, c.P, c.P)


def gains(c: Case) -> Work:
    return solves(c.B * c.K, c.N, c.N) + products(c.B * c.K, c.T, c.N, c.N)


def improved(c: Case) -> Work:
    return solves(c.sets, c.N, c.T * c.K * c.B // c.sets + 1) + gains(c)


def separation(c: Case) -> Work:
    """For each block, the data's subspace, and four rounds of detecting and estimating."""
    count = c.B * c.T
    rounds = 8 * products(count, c.K, c.N, c.U, single=True)
    return improved(c) + products(count, c.N, c.U, c.N, single=True) + rounds + solves(count, c.N, c.K)


def zero_forcing(c: Case) -> Work:
    return products(c.B * c.T, c.K, c.N, c.K) + solves(c.B * c.T, c.K, c.N)


def fitted(module: Callable, work: Callable[[Case], Work]) -> Callable[[Case], Timed]:
    return lambda c: (partial(module, c.blocks), work(c))


def filtered(filter: Callable, work: Callable[[Case], Work]) -> Callable[[Case], Timed]:
    return lambda c: (partial(filter, c.blocks, c.known), work(c))


def combined(combiner: Callable, work: Callable[[Case], Work]) -> Callable[[Case], Timed]:
    return lambda c: (partial(combiner, c.blocks, c.known, tg.ImprovedMMSEFilter()(c.blocks, c.known)), work(c))


def angular(c: Case) -> Timed:
    spectra = 6 * STEPS * solves(c.B * c.K, c.N, 3 * c.N)
    return partial(tg.AngularCovariance(c.scenario.array), c.blocks), likelihood(c) + spectra


def streamed(c: Case) -> Timed:
    """New chunks for a stream that has run for long, from one of its fits to the next."""
    blocks, stream = replace(c, T=WINDOW + CHUNKS * CHUNK).blocks, tg.OnlineEstimator()
    stream(blocks[:WINDOW])

    def ours():
        later = copy.copy(stream)
        return [later(blocks[start : start + CHUNK]) for start in range(WINDOW, len(blocks), CHUNK)]

    chunk = replace(c, T=CHUNK)
    return ours, likelihood(replace(c, T=WINDOW, U=16)) + CHUNKS * (sums(chunk) + improved(chunk))


def numpy_paper(c: Case) -> Timed:
    signals, rank = oracle.signals(c.blocks), c.N // 3

    def plain():
        pilot, total, share = oracle.moments(signals)
        oracle.mmse(signals, oracle.covariances(signals, pilot, total, share, rank), pilot)

    return partial(tg.ChannelEstimator(tg.GEVDCovariance(rank), tg.MMSEFilter()), c.blocks), peer("NumPy", plain)


def compiled(c: Case) -> Timed:
    estimator = tg.ChannelEstimator()
    model = torch.compile(lambda x: estimator(x), backend="eager")
    return partial(model, c.blocks), peer("itself", partial(estimator, c.blocks))


def differentiated(c: Case) -> Timed:
    estimator, blocks = tg.ChannelEstimator(), c.blocks
    followed = tg.Blocks(blocks.pilot.clone().requires_grad_(), blocks.data, blocks.pilot_index)
    ours = torch.enable_grad()(lambda: estimator(followed).abs().square().sum().backward())
    return ours, peer("forward", partial(estimator, blocks))


def pencil(function: Callable) -> Callable[[Case], Timed]:
    def timed(c: Case) -> Timed:
        a, b = c.known.channel, c.known.background
        return partial(function, a, b), peer("SciPy", lambda: [scipy.linalg.eigh(x, b.numpy()) for x in a.numpy()])

    return timed


def rate(c: Case) -> Timed:
    return partial(tg.spectral_efficiency, c.sample.channel, c.sample), products(c.T, c.K, c.N, 7 * c.K + c.N)


BATCHED = {
    "Statistics": fitted(tg.Statistics.from_blocks, sums),
    "SubtractionCovariance": fitted(tg.SubtractionCovariance(), gevd),
    "GEVDCovariance": fitted(tg.GEVDCovariance(), gevd),
    "LearnedCovariance": lambda c: (partial(tg.LearnedCovariance.pretrained(), c.blocks), gevd(c)),
    "LikelihoodCovariance": fitted(tg.LikelihoodCovariance(), likelihood),
    "AngularCovariance": angular,
    "AutoCovariance": fitted(tg.AutoCovariance(), likelihood),
    "DataAidedCovariance": fitted(tg.DataAidedCovariance(), lambda c: likelihood(c) + 2 * separation(c)),
    "LeastSquaresFilter": filtered(tg.LeastSquaresFilter(), despreading),
    "MMSEFilter": filtered(tg.MMSEFilter(), lambda c: despreading(c) + gains(c)),
    "ImprovedMMSEFilter": filtered(tg.ImprovedMMSEFilter(), improved),
    "TrackingFilter": filtered(tg.TrackingFilter(), lambda c: scoring(c) + improved(c)),
    "DataAidedFilter": filtered(tg.DataAidedFilter(), separation),
    "ChannelEstimator": fitted(tg.ChannelEstimator(), lambda c: likelihood(c) + improved(c)),
    "ChannelEstimator: with its error": fitted(
        tg.ChannelEstimator().posterior, lambda c: likelihood(c) + improved(c) + 2 * solves(c.sets, c.N, c.N)
    ),
    "ChannelEstimator: forward and backward": differentiated,
    "OnlineEstimator": streamed,
    "MRCombiner": combined(tg.MRCombiner(), lambda c: products(c.B * c.T * c.K, 1, 1, c.N, single=True)),
    "RZFCombiner": combined(tg.RZFCombiner(), zero_forcing),
    "MMSECombiner": combined(tg.MMSECombiner(), lambda c: gains(c) + zero_forcing(c)),
    "negative_log_likelihood": filtered(tg.negative_log_likelihood, lambda c: despreading(c) + improved(c)),
}
SINGLE = {
    "ChannelEstimator: the paper's": numpy_paper,
    "ChannelEstimator: in a compiled model": compiled,
    "diagnose": filtered(tg.diagnose, lambda c: gevd(c) + scoring(c) + improved(c)),
    "linalg.generalized_eigh": pencil(tg.linalg.generalized_eigh),
    "linalg.low_rank_difference": pencil(partial(tg.linalg.low_rank_difference, rank=4)),
    "nmse": lambda c: (partial(tg.nmse, 2 * c.sample.channel, c.sample.channel), passes(5, c.sample.channel)),
    "bit_error_rate": lambda c: (
        partial(tg.bit_error_rate, 2 * c.sample.symbols, c.sample.symbols),
        passes(8, c.sample.symbols),
    ),
    "spectral_efficiency": rate,
}
