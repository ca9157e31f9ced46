"""Pilots that are learnt through the wideband estimator, as in docs/lightning.md, beside the DMRS."""

import torch

import torchgevd as tg
from tests.support import seed

from .tables import header, row

STEPS, DROPS = 30, 20


def error(pilots: torch.Tensor, drop: int) -> torch.Tensor:
    generator, unit = seed(drop), pilots / pilots.abs().square().mean((1, 2), keepdim=True).sqrt()
    scenario = tg.WidebandScenario.three_gpp("umi", antennas=2, cells=1, snr_db=20.0, pilots=unit, generator=generator)
    grid, channel = scenario.sample(4, generator)
    return tg.ofdm.nmse(tg.ofdm.ChannelEstimator()(grid), channel).mean()


def learnt() -> None:
    """NMSE on 20 unseen UMi drops, with one symbol of 24 subcarriers"""
    header("Users", "DMRS", "Random pilots", "After 30 steps", "Drops on which they beat the DMRS")
    dmrs = torch.cat([tg.nr.dmrs(range(4), 2, [0], n_scid=scrambling)[0, :, 2:3] for scrambling in (0, 1)])
    for users in (8, 4):
        start = torch.randn(users, 1, 24, dtype=torch.complex64, generator=seed(0))
        pilots = start.clone().requires_grad_()
        optimizer = torch.optim.Adam([pilots], lr=0.1)
        with torch.enable_grad():
            for step in range(STEPS):
                optimizer.zero_grad()
                error(pilots, step).log().backward()
                optimizer.step()
        errors = torch.tensor([[error(x, 100 + drop) for drop in range(DROPS)] for x in (dmrs[:users], start, pilots)])
        row(users, *(f"{x:.4f}" for x in errors.mean(1)), int((errors[2] < errors[0]).sum()))
