"""Channels of 3GPP TR 38.901 whose users stand or move slowly, so that they are correlated over time."""

from itertools import product

import torch

import torchgevd as tg
from tests.support import error_of, stated_over_true, warned
from tests.three_gpp import ARRAYS, BLOCK_RATE, CARRIER, known_statistics, moving

from .tables import header, row, with_worst

SPEEDS = {"standing": 0.0, "walking": 1.0, "driving": 15.0}


def three_gpp() -> None:
    """mean NMSE and that of the worst user, fitted on 300 blocks of 1 ms and measured on the next 300, 2 drops"""
    titles = "Auto", "True over stated error", "Auto, `TrackingFilter`", "Known statistics", "Known, `TrackingFilter`"
    header("Channel", "Users", *titles)
    for model, los, (name, speed) in product(("UMa", "UMi"), (False, True), SPEEDS.items()):
        errors = []
        understated: dict[bool, list[torch.Tensor]] = {False: [], True: []}
        for drop in range(len(ARRAYS)):
            train, test = moving(model, los, speed, drop)
            fit, found = warned(tg.AutoCovariance(), train)
            estimate = tg.ImprovedMMSEFilter().posterior(test.blocks, fit)
            understated["correlated_blocks" in found].append(1 / stated_over_true(estimate, test).min())
            pairs = product((fit, known_statistics(test)), (None, tg.TrackingFilter()))
            errors.append(torch.stack([error_of(fit, test, filter) for fit, filter in pairs]))
        cells = list(map(with_worst, torch.cat(errors, dim=1)))
        cells.insert(1, "; ".join(f"{max(x):.1f}" + ", warned" * warns for warns, x in understated.items() if x))
        row(f"{model}, {'LOS' if los else 'NLOS'}", f"{name}, {speed * CARRIER / 3e8 / BLOCK_RATE:.2g}", *cells)
