"""One drop of the cellular book's network: learn the covariances at all stations in one call, and get the rates."""

import argparse

import torch

import torchgevd as tg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=16)
parser.add_argument("--antennas", type=int, default=32, help="the book has 100")
args = parser.parse_args()

generator = torch.Generator().manual_seed(0)
book = tg.Deployment.cellular(cells=args.cells, antennas=args.antennas, reuse=2, generator=generator)
hopping = book.replace(schedule="random")

for name, network in {"known statistics, fixed pilots": book, "learnt statistics, random pilots": hopping}.items():
    sent = network.sample(100, generator)
    covariances = network.covariances if network is book else tg.AutoCovariance()(network.sample(100, generator).blocks)
    estimate = tg.ImprovedMMSEFilter().posterior(sent.blocks, covariances)
    combiner = tg.MMSECombiner()(sent.blocks, covariances, estimate)
    up = tg.network.uplink_rates(combiner, sent, bound="genie")
    down = tg.network.downlink_rates(tg.network.precoder(combiner, sent), sent)
    print(f"{name}: {up.sum() / args.cells:.1f} up and {down.sum() / args.cells:.1f} down, in bit/s/Hz a cell")
