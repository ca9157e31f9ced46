"""Channels of 3GPP TR 38.901 whose users stand or move slowly, so that they are correlated over time."""

from itertools import product

import torch

import torchgevd as tg
from tests.support import error_of, seed
from tests.three_gpp import ARRAYS, CARRIER, channel_model, known_statistics

from .tables import header, row, with_worst

RATE = 1000.0  # This many blocks come in a second.
SPEEDS = {"standing": 0.0, "walking": 1.0, "driving": 15.0}


def three_gpp() -> None:
    """mean NMSE and that of the worst user, fitted on 300 blocks of 1 ms and measured on the next 300, 2 drops"""
    header("Channel", "Users", "Auto", "Auto, `TrackingFilter`", "Known statistics", "Known, `TrackingFilter`")
    decibels = torch.cat([torch.linspace(-5, 15, 5), torch.linspace(-15, 0, 15)])
    for model, los, (name, speed) in product(("UMa", "UMi"), (False, True), SPEEDS.items()):
        errors = []
        for drop, array in enumerate(ARRAYS.values()):
            paths, _ = channel_model(model, array, 20, drop, los, speed)(600, RATE)
            channels = paths.sum(-2)[0, 0, :, :, 0].permute(2, 1, 0)
            channels = channels / channels.abs().square().mean((0, 2), keepdim=True).sqrt()
            replay = tg.Replay(channels * 10 ** (decibels[:, None] / 20), 5, noise=1.0, data_samples=40)
            train, test = replay.sample(300, seed(drop)).blocks, replay.sample(300, seed(100 + drop), start=300)
            pairs = product((tg.AutoCovariance()(train), known_statistics(test)), (None, tg.TrackingFilter()))
            errors.append(torch.stack([error_of(fit, test, filter) for fit, filter in pairs]))
        cells = map(with_worst, torch.cat(errors, dim=1))
        row(f"{model}, {'LOS' if los else 'NLOS'}", f"{name}, {speed * CARRIER / 3e8 / RATE:.2g}", *cells)
