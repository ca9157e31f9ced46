"""The wideband modules, beside their bare work."""

from functools import partial

import torch

from tests.support import seed
from torchgevd import ofdm

from .bare import Work, ffts, passes, peer, products, solves
from .cases import SLOTS, SPACING, SYMBOLS, Case, Timed

CG_STEPS = 10  # A solve is granted this many steps of conjugate gradients.


def solve(c: Case, layers: int | None = None) -> Work:
    """An inverse on every subcarrier, and conjugate gradients between the tones and the delays and beams."""
    count, layers = c.B * SLOTS, layers or c.layers
    step = 2 * ffts(count * layers * c.M, 2 * c.F) + products(count * c.F, c.M, c.M, 1, True)
    step += 2 * products(count * layers, c.M, 2 * c.M, c.F, True)
    return solves(count * c.F, c.M, c.M, True) + CG_STEPS * step


def output(c: Case) -> Work:
    return products(c.B * SLOTS * c.layers * c.M, SYMBOLS, 2, c.F, single=True)


def detected(c: Case) -> Timed:
    count = c.B * SLOTS * c.F
    work = solves(count, c.M, SYMBOLS * c.layers, True) + solves(count * SYMBOLS, c.layers, c.layers, True)
    return partial(ofdm.Detector("16qam"), c.grid, ofdm.MMSEFilter().posterior(c.grid, c.fit)), work


def data_aided(c: Case) -> Timed:
    work = 4 * solve(c) + 2 * solves(c.B * SLOTS * SYMBOLS * c.F, c.layers, c.M, True)
    return partial(ofdm.DataAidedFilter("qpsk"), c.grid, c.fit), work


def denoised(c: Case) -> Timed:
    channel = c.stations(lambda generator: c.wideband.sample(SLOTS, generator).channel[:, 0, :, 0])
    csi = channel + 0.3 * torch.randn(channel.shape, dtype=channel.dtype, generator=seed(0))
    return partial(ofdm.denoise, csi, SPACING), 5 * solve(c, layers=1)


def predicted(c: Case) -> Timed:
    estimator, grid = ofdm.ChannelEstimator(c.wideband.array), c.wideband.sample(6, seed(0)).grid
    return partial(estimator.predict, grid, 4e-3), peer("its estimate", partial(estimator.posterior, grid))


def scored(c: Case) -> Timed:
    channel = c.wideband.sample(SLOTS, seed(0)).channel
    return partial(ofdm.nmse, 2 * channel, channel), passes(5, channel)


BATCHED = {
    "ofdm.LeastSquaresFilter": lambda c: (partial(ofdm.LeastSquaresFilter(), c.grid), output(c)),
    "ofdm.LikelihoodCovariance": lambda c: (partial(ofdm.LikelihoodCovariance(c.wideband.array), c.grid), 3 * solve(c)),
    "ofdm.MMSEFilter": lambda c: (partial(ofdm.MMSEFilter(), c.grid, c.fit), 2 * solve(c) + output(c)),
    "ofdm.DataAidedFilter": data_aided,
    "ofdm.ChannelEstimator": lambda c: (partial(ofdm.ChannelEstimator(), c.grid), 5 * solve(c) + output(c)),
    "ofdm.OnlineEstimator": lambda c: (
        partial(ofdm.OnlineEstimator(c.wideband.array), c.grid),
        3 * solve(c) + output(c),
    ),
    "ofdm.Detector": detected,
    "ofdm.denoise": denoised,
}
SINGLE = {"ofdm.ChannelEstimator: predict": predicted, "ofdm.nmse": scored}
