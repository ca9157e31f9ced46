"""Users who stand or move slowly, so that their channels are correlated over time."""

import math
import random
import tempfile
import warnings
from itertools import product

import torch

import torchgevd as tg
from tests.support import error_of, seed, stated_over_true, warned
from tests.three_gpp import ARRAYS, BLOCK_RATE, CARRIER, known_statistics, moving

from .tables import header, row, with_worst

SPEEDS = {"standing": 0.0, "walking": 1.0, "driving": 15.0}


def three_gpp() -> None:
    """mean NMSE and that of the worst user, fitted on 300 blocks of 1 ms and measured on the next 300, 2 drops"""
    titles = (
        "`ImprovedMMSEFilter`",
        "True over stated error",
        "The default",
        "True over stated error",
        "Known statistics",
    )
    header("Channel", "Users", *titles)
    for model, los, (name, speed) in product(("UMa", "UMi"), (False, True), SPEEDS.items()):
        errors, of_default = [], []
        understated: dict[bool, list[torch.Tensor]] = {False: [], True: []}
        for drop in range(len(ARRAYS)):
            train, test = moving(model, los, speed, drop)
            fit, found = warned(tg.AutoCovariance(), train)
            estimate = tg.ImprovedMMSEFilter().posterior(test.blocks, fit)
            understated["correlated_blocks" in found].append(1 / stated_over_true(estimate, test).min())
            of_default.append(1 / stated_over_true(tg.TrackingFilter().posterior(test.blocks, fit), test).min())
            pairs = (fit, None), (fit, tg.TrackingFilter()), (known_statistics(test), None)
            errors.append(torch.stack([error_of(fit, test, filter) for fit, filter in pairs]))
        cells = list(map(with_worst, torch.cat(errors, dim=1)))
        cells.insert(2, f"{max(of_default):.1f}")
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


def _streamed(online: tg.OnlineEstimator, blocks: tg.Blocks, chunk: int = 50) -> torch.Tensor:
    return torch.cat([online(blocks[start : start + chunk]) for start in range(0, len(blocks), chunk)])


def _walking(scenario: tg.Scenario, generator: torch.Generator) -> tuple[torch.Tensor, torch.Tensor]:
    sample = scenario.record(600, generator, doppler=0.01).sample(600, generator)
    train, test = sample.blocks[:300], sample.at[300:]
    estimators = tg.ChannelEstimator(), tg.ChannelEstimator(filter=tg.ImprovedMMSEFilter())
    default, other = (tg.nmse(x(train, test.blocks), test.channel) for x in estimators)
    return default, other


def _stream_beside_a_strong_user(scenario: tg.Scenario, generator: torch.Generator) -> tuple[torch.Tensor, ...]:
    sample, online = scenario.replace(power=[1e4, 1, 1, 1]).sample(4000, generator), tg.OnlineEstimator()
    online.update(sample.blocks[:3500])
    test = sample.at[3500:]
    estimates = _streamed(online, test.blocks), tg.ChannelEstimator()(sample.blocks, test.blocks)
    return tuple(tg.nmse(x, test.channel) for x in estimates)


def _file_beside_a_strong_user(scenario: tg.Scenario, generator: torch.Generator) -> tuple[torch.Tensor, ...]:
    sample = scenario.replace(power=[1e4, 1, 1, 1]).sample(4000, generator)
    with tempfile.TemporaryDirectory() as folder:
        tg.io.write_blocks(f"{folder}/in.h5", sample.blocks)
        tg.estimate_file(f"{folder}/in.h5", f"{folder}/out.h5", stream_above=0)
        estimates = tg.io.read_estimates(f"{folder}/out.h5")["channel"], tg.ChannelEstimator()(sample.blocks)
    return tuple(tg.nmse(x, sample.channel) for x in estimates)


def _stream_after_a_move(scenario: tg.Scenario, generator: torch.Generator) -> tuple[torch.Tensor, ...]:
    sample, old, fresh = _cell(generator).sample(400, generator), tg.OnlineEstimator(), tg.OnlineEstimator()
    old.update(scenario.sample(5000, generator).blocks)
    return tuple(tg.nmse(_streamed(x, sample.blocks)[300:], sample.channel[300:]) for x in (old, fresh))


def _standing_beside_an_interferer(_: tg.Scenario, generator: torch.Generator) -> tuple[torch.Tensor, ...]:
    decibels, apart = torch.rand(2, generator=generator) * torch.tensor([20, 0.05]) + torch.tensor([20, 0])
    channels = torch.exp(1j * math.pi * torch.arange(16) * torch.tensor([[0.3], [-0.5], [0.3 + apart]]))
    channels[2] *= 10 ** (decibels / 20)
    sample = tg.Replay(channels.expand(300, -1, -1), 2, noise=1.0).sample(300, generator)
    median = torch.view_as_complex(torch.view_as_real(tg.LeastSquaresFilter()(sample.blocks)).median(0).values)
    return tuple(tg.nmse(x, sample.channel) for x in (tg.ChannelEstimator()(sample.blocks), median.expand(300, -1, -1)))


def _cell(generator: torch.Generator) -> tg.Scenario:
    rotation = 360 * float(torch.rand((), generator=generator))
    return tg.Scenario.paper(antennas=32, users=4, data_samples=20, ring_rotation=rotation)


def defaults() -> None:
    """the defaults' NMSE and that of the worst user, beside a reference: 32 antennas, 4 users on a ring, 4 draws"""
    cases = {
        ("Walking users, 0.01 cycles a block", "`ImprovedMMSEFilter`"): _walking,
        ("A stream, one user 40 dB up", "One fit of all 4,000 blocks"): _stream_beside_a_strong_user,
        ("A long file, the same", "The same"): _file_beside_a_strong_user,
        ("A stream, 300 blocks after all users move", "A new stream"): _stream_after_a_move,
        ("Standing, up to 3° from an interferer 20 to 40 dB up", "The median of LS"): _standing_beside_an_interferer,
    }
    warnings.simplefilter("ignore", tg.EstimationWarning)
    header("Case", "Default", "Reference", "Its NMSE")
    for (name, reference), case in cases.items():
        draws = [case(_cell(generator), generator) for generator in map(seed, range(4))]
        default, other = (with_worst(torch.cat(x)) for x in zip(*draws, strict=True))
        row(name, default, reference, other)
