"""Share a power budget among the users by gradient, through simulator, estimator, filter and combiner."""

import argparse

import torch

import torchgevd as tg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--objective", choices=("worst", "geometric"), default="worst", help="of the users' rates")
parser.add_argument("--steps", type=int, default=150)
parser.add_argument("--budget", type=float, default=1.0, help="the mean power of a user")
parser.add_argument("--seed", type=int, default=0, help="of the layout and the signals")
args = parser.parse_args()

generator = torch.Generator().manual_seed(args.seed)
scenario = tg.Scenario.paper(antennas=32, users=6, placement="random", shadowing_db=4.0, generator=generator)
covariance, filter, combiner = tg.GEVDCovariance(), tg.ImprovedMMSEFilter(), tg.MMSECombiner()


def powers(logits: torch.Tensor) -> torch.Tensor:
    return args.budget * scenario.users * logits.softmax(0)


def rates(logits: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
    sender = scenario.replace(power=powers(logits))
    train, test = sender.sample(200, generator), sender.sample(200, generator)
    fit = covariance(train.blocks)
    return tg.spectral_efficiency(combiner(test.blocks, fit, filter(test.blocks, fit)), test)


def objective(rates: torch.Tensor, sharpness: float = 1e4) -> torch.Tensor:
    """A soft minimum lets the second worst user have a gradient too."""
    logs = rates.log()
    return (logs.mean() if args.objective == "geometric" else -(-sharpness * logs).logsumexp(0) / sharpness).exp()


inversion = -scenario.covariances.channel.diagonal(dim1=-2, dim2=-1).real.mean(-1).log()
logits = (inversion / 2).requires_grad_()
optimizer = torch.optim.Adam([logits], lr=0.15)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
for _ in range(args.steps):
    optimizer.zero_grad()
    (-objective(rates(logits, generator), sharpness=20).log()).backward()
    optimizer.step()
    schedule.step()

print(f"{args.objective} rate in bit/s/Hz on 20 unseen draws, and the powers")
with torch.no_grad():
    for name, choice in {"equal": 0 * logits, "path-loss inversion": inversion, "tuned": logits}.items():
        unseen = torch.Generator().manual_seed(args.seed + 10**6)
        mean = torch.stack([rates(choice, unseen) for _ in range(20)]).mean(0)
        print(f"{name:>20}  {objective(mean):.3f}  ", *(f"{power:6.3f}" for power in powers(choice)))
