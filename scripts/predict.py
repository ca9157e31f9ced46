"""Precode the downlink by RZF on held and on predicted channels, and plot the rate against the users' speed."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchgevd as tg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--speeds", type=float, nargs="+", default=[0, 10, 20, 30, 45, 60, 90], help="in km/h")
parser.add_argument("--drops", type=int, default=2)
parser.add_argument("--out", type=Path, default=Path("prediction.png"))
args = parser.parse_args()

WAVELENGTH = 3e8 / 3.5e9
SNR_DB = 10.0  # This holds for each user's pilots at each antenna, and for the downlink's whole power at each user.
SOUNDINGS, INTERVAL = 16, 5  # The users sound every 2.5 ms, and the station sends in the four slots in between.


def sum_rate(known: torch.Tensor, error_variance: torch.Tensor, channel: torch.Tensor) -> torch.Tensor:
    """The bit/s/Hz of all users over the true ``channel`` (T, K, N, S, F), with RZF on the ``known`` one."""
    known, error_variance, channel = (x.permute(0, 3, 4, 1, 2) for x in (known, error_variance, channel))
    users, noise = known.shape[-2], 10 ** (-SNR_DB / 10)
    # What is not known of the channels leaks to the other users as noise does, so it adds to the regularisation.
    loading = users * noise + error_variance.mean(-1).sum(-1)
    precoder = torch.linalg.solve(known @ known.mH + loading[..., None, None] * torch.eye(users), known).mH
    precoder = torch.nn.functional.normalize(precoder, dim=-2) / users**0.5
    power = (channel @ precoder).abs().square()
    wanted = power.diagonal(dim1=-2, dim2=-1)
    return (1 + wanted / (power.sum(-1) - wanted + noise)).log2().sum(-1).mean()


def rates(speed: float, drop: int) -> torch.Tensor:
    generator = torch.Generator().manual_seed(drop)
    settings = {"cells": 1, "resource_blocks": 4, "snr_db": SNR_DB, "doppler": speed / 3.6 / WAVELENGTH}
    scenario = tg.WidebandScenario(16, **settings, continuous=True, generator=generator)
    uplink = scenario.replace(slot_interval=INTERVAL).sample(SOUNDINGS, generator).grid
    downlink = scenario.sample(INTERVAL - 1, generator, start=(SOUNDINGS - 1) * INTERVAL + 1)

    estimator, true = tg.ofdm.ChannelEstimator(scenario.array), downlink.channel
    ahead, last = estimator.predict(uplink, downlink.grid.time), estimator.posterior(uplink, uplink[-1])
    choices = (true, 0 * true.real), (ahead.channel, ahead.error_variance), (last.channel, last.error_variance)
    return torch.stack([sum_rate(known, error, true) for known, error in choices])


names, curves = ("true channel", "prediction", "last estimate"), []
print("Downlink sum rate in bit/s/Hz\n km/h", *(f"{name:>14}" for name in names))
for speed in args.speeds:
    curves.append(torch.stack([rates(speed, drop) for drop in range(args.drops)]).mean(0))
    print(f"{speed:5g}", *(f"{rate:14.1f}" for rate in curves[-1]), flush=True)

figure = Figure(figsize=(6, 3.8), layout="constrained")
axes = figure.subplots()
for name, curve, style in zip(names, torch.stack(curves).T, ("k--", "C0o-", "C1s-"), strict=True):
    axes.plot(args.speeds, curve, style, label=f"RZF on the {name}")
axes.set(xlabel="Speed (km/h)", ylabel="Downlink sum rate (bit/s/Hz)", ylim=(0, None))
axes.set_title("16 antennas, 4 users, 3.5 GHz, a sounding every 2.5 ms", fontsize="medium")
axes.grid(alpha=0.3), axes.legend()
figure.savefig(args.out, dpi=110)
print(f"The plot is in {args.out}")
