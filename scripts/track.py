"""Follow a stream in which a user moves, by default and with running sums. The curves go to TensorBoard."""

import argparse
import time
from pathlib import Path

import torch
from torch.utils.tensorboard import SummaryWriter

import torchgevd as tg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--logs", type=Path, default=Path("logs"))
folder = parser.parse_args().logs / f"track-{time.strftime('%Y%m%d-%H%M%S')}"

# Directions on a ring: at block 2,000, user 0 changes places with a user of another cell.
ring = tg.Scenario.paper(antennas=32, users=16, cells=1).covariances.channel[[0, 1, 2, 3, 12, 13, 14]]
before, after = tg.Scenario(ring[[0, 2, 3, 5]], ring[[1, 6]]), tg.Scenario(ring[[6, 2, 3, 5]], ring[[1, 0]])

generator = torch.Generator().manual_seed(0)
estimators = {"default": tg.OnlineEstimator()}
estimators |= {f"forgetting {f}": tg.OnlineEstimator(tg.GEVDCovariance(), forgetting=f) for f in (1.0, 0.99)}
writers = {name: SummaryWriter(folder / name) for name in estimators}
print("NMSE of user 0\nblock", *(f"{name:>18}" for name in estimators))
for block in range(0, 4000, 50):
    sample, errors = (before if block < 2000 else after).sample(50, generator), []
    for name, estimator in estimators.items():
        errors.append(tg.nmse(estimator(sample.blocks), sample.channel)[0])
        writers[name].add_scalar("tracking/nmse_of_the_moving_user", errors[-1], block)
    if block % 250 == 0:
        print(f"{block:5d}", *(f"{error:18.3f}" for error in errors))
for writer in writers.values():
    writer.close()
print(f"Curves are in {folder}")
