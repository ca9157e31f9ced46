"""5G NR and the adapters for Sionna, beside Sionna's own blocks or bare FFTs."""

from functools import partial

import torch

import torchgevd as tg
from torchgevd import nr

from .bare import Work, ffts, noise, peer, products
from .cases import SLOTS, SPACING, SYMBOLS, Case, Timed

NOISE = torch.tensor(0.1)
SCRAMBLINGS, LAGS = 2 * 1008, 5  # A search tries every cell identity with both values of n_SCID, at this many lags.


def symbols(c: Case) -> Work:
    return ffts(c.B * SLOTS * SYMBOLS * c.M, int(c.rate / SPACING))


def sionnas_receiver(c: Case) -> Work:
    from sionna.phy.nr import PUSCHReceiver

    return peer("Sionna's receiver", partial(PUSCHReceiver(c.link.transmitter()), c.y, NOISE))


def searched(c: Case) -> Timed:
    """With one other cell there are two rounds, and each tries both types of DMRS."""
    work = (
        2
        * c.B
        * SLOTS
        * (products(LAGS, SCRAMBLINGS, c.F // 2, 1, True) + products(LAGS, SCRAMBLINGS, c.F // 3, 1, True))
    )
    return partial(nr.NeighborSearch(memory=0), c.grid), work


def estimated(c: Case, fast: bool = False) -> Timed:
    from sionna.phy.nr import PUSCHLSChannelEstimator

    grid = c.link.transmitter().resource_grid
    theirs = partial(PUSCHLSChannelEstimator(grid, 1, c.link.additional_position, 2, "lin"), c.y, NOISE)
    ours = partial(tg.sionna.ChannelEstimator(grid, c.link.array, fast=fast), c.y, NOISE)
    return ours, peer("Sionna's least squares", theirs)


def detected(c: Case) -> Timed:
    from sionna.phy.mimo import StreamManagement
    from sionna.phy.nr import PUSCHReceiver

    transmitter, bits = c.link.transmitter(), c.link.configs()[0].tb.num_bits_per_symbol
    estimator = tg.sionna.ChannelEstimator(transmitter.resource_grid, c.link.array)
    streams = StreamManagement(torch.ones(1, c.link.users, dtype=torch.int64).numpy(), 1)
    ours = PUSCHReceiver(transmitter, estimator, tg.sionna.Detector(estimator, bits, streams))
    return partial(ours, c.y, NOISE), sionnas_receiver(c)


def transmitted(c: Case) -> Timed:
    grants, bits, _ = c.granted
    theirs = peer("Sionna's transmitter", partial(c.link.transmitter(), c.B))
    return partial(nr.transmit, grants, bits, c.resource_blocks, 0), theirs


def received(c: Case) -> Timed:
    grants, _, slot = c.granted
    return partial(nr.PUSCHReceiver(c.wideband.array), slot, grants, 0, SPACING), sionnas_receiver(c)


def pilots(c: Case) -> Timed:
    configs = c.link.configs()
    theirs = peer("Sionna", lambda: [config.dmrs_grid for config in configs])
    return partial(nr.dmrs, range(len(configs)), c.resource_blocks, [0]), theirs


BATCHED = {
    "nr.NeighborSearch, nr.find_neighbors": searched,
    "nr.modulate": lambda c: (partial(nr.modulate, c.grid.received, c.rate, SPACING), symbols(c)),
    "nr.demodulate": lambda c: (partial(nr.demodulate, c.samples, c.rate, SPACING, c.resource_blocks), symbols(c)),
    "nr.transmit": transmitted,
    "nr.PUSCHReceiver": received,
    "sionna.ChannelEstimator": estimated,
    "sionna.ChannelEstimator: fast": partial(estimated, fast=True),
    "sionna.Detector": detected,
    "sionna.PUSCHReceiver": lambda c: (
        partial(tg.sionna.PUSCHReceiver(c.link.transmitter(), c.link.array), c.y, NOISE),
        sionnas_receiver(c),
    ),
}
SINGLE = {
    "nr.synchronize": lambda c: (
        partial(nr.synchronize, c.samples, c.rate, SPACING, c.grid.pilots),
        ffts(7 * c.M * c.layers, 2 ** c.samples.shape[-1].bit_length()),
    ),
    "nr.dmrs, ofdm.dmrs": pilots,
    "nr.srs, nr.low_papr_sequence": lambda c: (
        partial(nr.srs, [0, 2, 4, 6], 4 * c.resource_blocks, range(SLOTS), n_id=5),
        noise(SLOTS * 4 * SYMBOLS * 4 * c.F),
    ),
}
