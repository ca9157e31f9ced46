"""Users who stand or move slowly, so that their channels are correlated over time."""

import math
import random
from itertools import product

import torch

import torchgevd as tg
from tests.support import error_of, seed, stated_over_true, warned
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


def at_random() -> None:
    """warnings, and the worst user's true over stated error on later blocks, for 200 random cells a row"""
    distances = {"0": (0, 0), "0.01 to 0.05": (0.01, 0.05), "0.05 to 0.3": (0.05, 0.3), "0.3 to 20": (0.3, 20)}
    header("Wavelengths covered in the fit", "Warned", "Not warned, and above 1.5", "Not warned, the most")
    for name, (least, most) in (distances | {"Independent blocks": (math.inf, math.inf)}).items():
        draw, unwarned = random.Random(name), []
        for _ in range(200):
            sizes = {"antennas": draw.choice([8, 16, 32]), "users": draw.randint(3, 8), "data_samples": 20}
            scenario = tg.Scenario.paper(**sizes, spread=draw.uniform(5, 30), gain_db=draw.uniform(0, 20))
            blocks, generator = draw.randint(60, 300), seed(draw.getrandbits(32))
            distance = least if least == most else least * (most / least) ** draw.random()
            sample = scenario.record(2 * blocks, generator, doppler=distance / blocks).sample(2 * blocks, generator)
            (fit, found), test = warned(tg.AutoCovariance(), sample.blocks[:blocks]), sample.at[blocks:]
            if not found:
                unwarned.append(1 / stated_over_true(tg.ImprovedMMSEFilter().posterior(test.blocks, fit), test).min())
        row(name, 200 - len(unwarned), sum(int(x > 1.5) for x in unwarned), f"{max(unwarned):.1f}")
