"""A 5G uplink with two neighbouring cells in Sionna: block error rate against SNR. Copy this file and change it.

Each cell has four users on all four DMRS ports, on 3GPP UMi channels. Each neighbour is as strong as the noise.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from sionna.phy import config, nr
from sionna.phy.channel import cir_to_ofdm_channel, gen_single_sector_topology, subcarrier_frequencies, tr38901

import torchgevd as tg

CARRIER, SPACING, USERS, SLOTS = 3.5e9, 30e3, 4, 4
BITS = 4  # Modulation and coding scheme 14, Sionna's default, is 16-QAM at a rate of 0.54.


def transmitter(cell, resource_blocks):
    users = [nr.PUSCHConfig(n_rnti=port + 1) for port in range(USERS)]
    for port, user in enumerate(users):
        user.carrier.n_cell_id, user.carrier.n_size_grid, user.carrier.subcarrier_spacing = cell, resource_blocks, 30
        user.dmrs.dmrs_port_set = [port]
    return nr.PUSCHTransmitter(users)


def draw_channels(array, subcarriers, slots):
    """One drop of all three cells' users, as (slots, N, users, F) of unit power. The slots lie 0.1 s apart."""
    station = tr38901.PanelArray(array.rows, array.columns, "dual", "cross", "38.901", CARRIER)
    handset = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
    model = tr38901.UMi(CARRIER, "low", handset, station, "uplink", False, False)
    speed = {"min_ut_velocity": 3.0, "max_ut_velocity": 3.0}
    model.set_topology(*gen_single_sector_topology(1, 3 * USERS, "umi", indoor_probability=0.0, **speed), los=False)
    h = cir_to_ofdm_channel(subcarrier_frequencies(subcarriers, SPACING), *model(slots, 10.0))[0, 0, :, :, 0]
    return (h / h.abs().square().mean((0, 2, 3), keepdim=True).sqrt()).permute(2, 0, 1, 3)


def in_blocks(x):
    """The mean of x xᴴ over each resource block, for x (slots, N, any, F), as [slots, 1, blocks, N, N]."""
    x = x.unflatten(-1, (-1, 12)).permute(0, 3, 1, 2, 4).flatten(-2)
    return (x @ x.mH / 12)[:, None]


class Told(tg.sionna.ChannelEstimator):
    """Hands given channels (slots, N, K, F) and interference to the same detector as ours, for the references."""

    def tell(self, channel, interference):
        self.channel, self.interference = (
            channel[:, None, :, :, None, None].expand(-1, -1, -1, -1, -1, 14, -1),
            interference,
        )

    def forward(self, y, no):
        return self.channel, torch.zeros(())


def aerial(y, pilots, frequency, noise):
    """The method of NVIDIA Aerial: a filter for each antenna, then a shrunk covariance for each resource block.

    The filter here is the exact LMMSE for the true covariance over frequency. The shrinkage is OAS, from Chen,
    Wiesel, Eldar and Hero, "Shrinkage algorithms for MMSE covariance estimation", 2010, for complex samples.
    """
    solved = torch.linalg.solve(frequency * (pilots.mT @ pilots.conj()) + noise * torch.eye(len(frequency)), y.mT).mT
    channel = (solved[:, :, None] * pilots.conj()) @ frequency.mT
    sample, size = in_blocks((y - (channel * pilots).sum(2))[:, :, None]), y.shape[1]
    trace, square = sample.diagonal(0, -2, -1).real.sum(-1), sample.abs().square().sum((-2, -1))
    share = ((trace**2 - square / size) / ((12 - 1 / size) * (square - trace**2 / size))).clamp(max=1)[..., None, None]
    return channel, (1 - share) * sample + share * (trace / size)[..., None, None] * torch.eye(size)


def simulate(array, resource_blocks, snrs, drops):
    """The block error rates at each SNR, by receiver."""
    cells = [transmitter(cell, resource_blocks) for cell in (1, 2, 3)]
    own, grid, errors = cells[0], cells[0].resource_grid, {}

    def ours(**how):
        estimator = tg.sionna.ChannelEstimator(grid, **how)
        return nr.PUSCHReceiver(own, estimator, tg.sionna.Detector(estimator, BITS))

    told = Told(grid)
    reference = nr.PUSCHReceiver(own, told, tg.sionna.Detector(told, BITS))
    receivers = {
        "Perfect knowledge": reference,
        "torchgevd, array, 4 slots": ours(array=array, one_drop=True),
        "torchgevd, array, 1 slot": ours(array=array),
        "torchgevd, no array, 4 slots": ours(one_drop=True),
        "Aerial's method": reference,
        "Sionna LMMSE": None,
        "Sionna least squares": nr.PUSCHReceiver(own),
    }
    for drop in range(drops):
        config.seed = drop
        h = draw_channels(array, grid.fft_size, 24)
        # The baselines are told this drop's true covariances, pooled over its users.
        rows, columns = h[:, :, :USERS].flatten(0, -2), h[:, :, :USERS].movedim(1, -1).flatten(0, -2)
        frequency, space = rows.mT @ rows.conj() / len(rows), columns.mT @ columns.conj() / len(columns)
        lmmse = nr.PUSCHLMMSEChannelEstimator(grid, 1, 0, 2, torch.ones(14, 14) + 0j, frequency, space, "f-s-t")
        receivers["Sionna LMMSE"] = nr.PUSCHReceiver(own, lmmse)
        h, (x, bits) = h[:SLOTS], zip(*(cell(SLOTS) for cell in cells), strict=True)
        parts = h[:, :, :, None] * torch.cat(x, 1)[:, None, :, 0]
        signal, rest = parts[:, :, :USERS].sum(2), parts[:, :, USERS:].sum(2)
        rest = rest + torch.randn(rest.shape, dtype=rest.dtype, generator=torch.Generator().manual_seed(drop))
        for name, receiver in receivers.items():
            wrong = errors.setdefault(name, np.zeros(len(snrs)))
            for index, snr in enumerate(snrs):
                noise = 10 ** (-snr / 10)
                y, total = signal + noise**0.5 * rest, noise * (1 + 2 * USERS)
                if name == "Perfect knowledge":
                    told.tell(h[:, :, :USERS], noise * (in_blocks(h[:, :, USERS:]) + torch.eye(array.antennas)))
                elif name == "Aerial's method":
                    told.tell(*aerial(y[:, :, 2], told.grid(y[:, None]).pilots[0, 0, 0, :, 2], frequency, total))
                failed = (receiver(y[:, None], torch.tensor(total)) != bits[0]).any(-1).float().mean().item()
                wrong[index] += failed / drops
                if not failed:
                    break  # The same noise at a higher SNR would give no errors either.
        print(f"drop {drop + 1} of {drops}", flush=True)
    return errors


def write(errors, snrs, title, folder):
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "bler.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["snr_db", *errors], *np.column_stack([snrs, *errors.values()]).round(5)])
    figure = Figure(figsize=(9, 5), dpi=120, layout="constrained")
    axes = figure.add_subplot(xlabel="SNR at each antenna (dB)", ylabel="Block error rate", yscale="log", title=title)
    styles = ("k--", "C0o-", "C9s-", "C2^-", "C1D-.", "C3v:", "C7x:")
    for (name, rates), style in zip(errors.items(), styles, strict=True):
        axes.plot(snrs, np.where(rates > 0, rates, np.nan), style, label=name)
        reached = (
            f"{np.interp(1, -np.log10(rates + 1e-3), snrs):.1f} dB" if rates[-1] <= 0.1 < rates[0] else "not in range"
        )
        print(f"{name:30s} reaches 10%: {reached}")
    axes.set_ylim(0.01, 1.1)
    axes.grid(alpha=0.3, which="both")
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    figure.savefig(folder / "bler.png")
    print(f"Wrote bler.csv and bler.png in {folder}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=2, help="each has 4 slots, and takes a minute (default 2)")
    parser.add_argument("--resource-blocks", type=int, default=8)
    parser.add_argument("--snr-db", type=float, nargs="+", default=list(range(0, 22, 2)))
    parser.add_argument("--out", type=Path, default=Path("logs/link"))
    args = parser.parse_args()
    snrs = sorted(args.snr_db)
    with torch.no_grad():
        errors = simulate(tg.PlanarArray(2, 4, 2), args.resource_blocks, snrs, args.drops)
    write(errors, snrs, f"16 ports, {args.resource_blocks} resource blocks, 16-QAM, {args.drops} drops", args.out)
