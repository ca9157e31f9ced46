"""One drop of the cell-free book's network: its rates, and then powers tuned by gradient for the worst users."""

import argparse

import torch

import torchgevd as tg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--stations", type=int, default=100, help="of four antennas each")
parser.add_argument("--users", type=int, default=40)
parser.add_argument("--steps", type=int, default=15)
args = parser.parse_args()

generator = torch.Generator().manual_seed(0)
network = tg.Deployment.cell_free(stations=args.stations, users=args.users, antennas=4, generator=generator)


def report(network: tg.Deployment, combiners: list[str]) -> None:
    sent = network.sample(200, torch.Generator().manual_seed(1), data=False)
    for name, (up, down, _) in tg.network.scores(network, sent, combiners).items():
        print(f"{name:>12}: mean {up.mean():.2f} up and {down.mean():.2f} down; worst user {up.min():.2f} up")


print("bit/s/Hz at full power")
report(network, ["central MMSE", "local MMSE", "MR"])

logits = torch.full((args.users,), 1.5, requires_grad=True)
optimizer = torch.optim.Adam([logits], lr=0.4)
for _ in range(args.steps):
    tuned = network.replace(power=100 * logits.sigmoid())
    rates = tg.network.scores(tuned, tuned.sample(50, generator, data=False), ["local MMSE"])["local MMSE"].uplink
    optimizer.zero_grad()
    (-4 * rates).logsumexp(0).backward()  # This is a soft minimum of the rates.
    optimizer.step()

print("and with tuned powers")
report(network.replace(power=100 * logits.detach().sigmoid()), ["local MMSE"])
