"""Block errors of a 5G uplink beside two other cells, with a receiver of your own. Copy this file and change it.

Here that receiver is our reading of NVIDIA Aerial's method, told the true covariance over frequency.
"""

import argparse
from pathlib import Path

import pytorch_lightning as pl
import torch
from sionna.phy import nr

import torchgevd as tg
from torchgevd.cli.link_figures import block_error_figure
from torchgevd.lightning import LinkData, LinkEvaluation


def aerial(link, device):
    """An LMMSE filter for each antenna, then a shrunk covariance for each resource block.

    The shrinkage is OAS, from Chen, Wiesel, Eldar and Hero, "Shrinkage algorithms for MMSE covariance estimation",
    2010, for complex samples.
    """
    transmitter = link.transmitter(device=device)
    adapter = tg.sionna.ChannelEstimator(transmitter.resource_grid, one_drop=True)
    decoder = nr.TBDecoder(transmitter._tb_encoder, device=str(device))

    def receive(drop, no):
        grid, rows = adapter.grid(drop.received(no)), drop.history.flatten(0, -2)
        y, pilots, frequency = grid.received[0, :, :, 2], grid.pilots[0, 0, :, 2], rows.mT @ rows.conj() / len(rows)
        noise = drop.covariance(no).diagonal(0, -2, -1).mean() * torch.eye(grid.subcarriers, device=device)
        solved = torch.linalg.solve(frequency * (pilots.mT @ pilots.conj()) + noise, y.mT).mT
        channel = (solved[:, None] * pilots[:, None].conj()) @ frequency.mT

        residual = (y - (channel * pilots[:, None]).sum(1)).unflatten(-1, (-1, 12)).transpose(1, 2)
        sample, size = residual @ residual.mH / 12, grid.antennas
        trace, square = sample.diagonal(0, -2, -1).real.sum(-1), sample.abs().square().sum((-2, -1))
        share = ((trace**2 - square / size) / ((12 - 1 / size) * (square - trace**2 / size))).clamp(max=1)
        white = (share * trace / size)[..., None, None] * torch.eye(size, device=device)
        interference = (1 - share[..., None, None]) * sample + white

        channel = channel[None, :, :, :, None].expand(-1, -1, -1, -1, grid.symbols, -1)
        llr = tg.ofdm.Detector("16qam")(grid, tg.ofdm.Estimate(channel, 0 * channel.real, interference[None]))
        return decoder(llr[0][:, :, ~grid.reserved[0, 0]].flatten(2))[0]

    return receive


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=10, help="each is one slot of four users (default 10)")
    parser.add_argument("--resource-blocks", type=int, default=8)
    parser.add_argument("--snr-db", type=float, nargs="+", default=list(range(4, 20, 2)))
    parser.add_argument("--out", type=Path, default=Path("logs/link"))
    args = parser.parse_args()

    data = LinkData(tg.sionna.CellularLink(resource_blocks=args.resource_blocks), args.snr_db, runs=args.drops)
    model = LinkEvaluation({"Perfect knowledge": "perfect", "torchgevd": "torchgevd", "Aerial": aerial, "Sionna": "ls"})
    pl.Trainer(accelerator="cpu", default_root_dir=args.out).test(model, data, verbose=False)
    print(model.results.table())
    model.results.write_csv(args.out / "bler.csv")
    block_error_figure(model.results).savefig(args.out / "bler.png")
    print(f"Wrote bler.csv and bler.png in {args.out}")
