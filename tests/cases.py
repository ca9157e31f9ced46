"""Scenarios away from the paper's. The tests take the small ones, and the benchmark all."""

import random
from dataclasses import replace
from itertools import product

import pytest
import torch

import torchgevd as tg
from tests.support import changed, error_of, mean_errors, seed
from torchgevd.core.constellations import draw_symbols

PANEL = {"array": tg.PlanarArray(4, 4, 2), "antennas": None, "clusters": 3, "spread": 25.0}
CELL = {"antennas": 32, "users": 5, "data_samples": 40}
_CHANGES = {
    "none": {},
    "8 antennas": {"antennas": 8},
    "256 antennas": {"antennas": 256},
    "2 users, 32 pilots": {"users": 2, "pilots": 32},
    "40 users": {"users": 40},
    "4 pilots": {"pilots": 4},
    "40 users, 4 pilots, 8 antennas": {"users": 40, "pilots": 4, "antennas": 8},
    "spread 2°": {"spread": 2.0},
    "spread 60°": {"spread": 60.0},
    "users 40 dB apart": {"gain_range_db": 40.0},
    "users 40 dB apart, from 20 dB weaker": {"gain_range_db": 40.0, "gain_db": -20.0},
    "random drops, 8 dB shadowing": {"placement": "random", "shadowing_db": 8.0},
    "line of sight": {"rician_factor": 30.0},
    "one cell, 20 dB stronger, spread 60°": {"cells": 1, "gain_db": 20.0, "spread": 60.0, "users": 2, "pilots": 32},
    "3 clusters on a 4×4×2 panel": PANEL,
    "the panel, users 40 dB apart": PANEL | {"gain_range_db": 40.0},
}
GRID = {name: {"antennas": 32, "users": 8} | change for name, change in _CHANGES.items()}

# Training has none of these arrays or spreads, no Laplacian profile and no 19 cells.
HELD_OUT = {
    "the paper's": {},
    "20 antennas, 20 users, 32 pilots": {"antennas": 20, "users": 20, "pilots": 32},
    "32 antennas, 5 users": {"antennas": 32, "users": 5},
    "48 antennas, Laplacian spread": {"antennas": 48, "users": 6, "profile": "laplacian", "spread": 8.0},
    "64 antennas, spread 2°": {"antennas": 64, "users": 6, "spread": 2.0},
    "64 antennas, spread 60°": {"antennas": 64, "users": 6, "spread": 60.0},
    "64 antennas, random drops in 19 cells": {"antennas": 64, "users": 8, "cells": 19, "placement": "random"},
    "128 antennas, spread 20°": {"antennas": 128, "users": 8, "spread": 20.0},
    "3 clusters on a 4×4×2 panel": PANEL | {"users": 6},
}


def slow(*values):
    """A parameter set that only `scripts/test --all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def all_but(values, *later):
    """The `values` as parameters, of which the default run leaves out the `later` ones."""
    assert set(later) < set(values)
    return [slow(x) if x in later else x for x in values]


def sweep(*axes, shift=0):
    """Every combination of the `axes`. The default run takes just enough of them to use each value of each axis.

    Tests that give different `shift`s pair the first axis with the others differently.
    """
    steps = range(max(map(len, axes)))
    quick = {tuple((step + shift * (n > 0)) % len(axis) for n, axis in enumerate(axes)) for step in steps}
    places = product(*(range(len(axis)) for axis in axes))
    return [(pytest.param if at in quick else slow)(*(x[i] for x, i in zip(axes, at, strict=True))) for at in places]


def tuned(module, changes):
    """`module`, with fields of its `tuning` changed, as by {"shrinkage.resolution": 1.0}."""

    def with_field(settings, path, value):
        name, _, rest = path.partition(".")
        return replace(settings, **{name: with_field(getattr(settings, name), rest, value) if rest else value})

    for path, value in changes.items():
        module.tuning = with_field(module.tuning, path, value)
    return module


def random_settings(number):
    """A mix of the grid's changes, with arrays and spreads that training does not have."""
    pick = random.Random(number).choice
    sizes = {"antennas": pick([10, 20, 32, 48, 64]), "users": pick([2, 4, 8, 16]), "pilots": pick([4, 6, 10, 20, 32])}
    kinds = [{}, {}, {"placement": "random"}, {"placement": "random", "shadowing_db": 8.0}, {"rician_factor": 10.0}]
    return sizes | {"spread": pick([2.0, 5.0, 10.0, 20.0, 40.0, 60.0])} | pick([*kinds, {"gain_range_db": 40.0}, PANEL])


def grid_errors(settings, blocks, draw):
    """Each user's NMSE (4, K): least squares, Auto on shuffled ports, Auto, and known statistics."""
    scenario = tg.Scenario.paper(generator=seed(draw), **settings)
    train = scenario.sample(blocks, seed(100 + draw)).blocks
    test = scenario.replace(data_samples=0).sample(300, seed(200 + draw))
    fits = shuffled(tg.AutoCovariance())(train), tg.AutoCovariance()(train), scenario.covariances
    return torch.stack([error_of(None, test, tg.LeastSquaresFilter()), *(error_of(fit, test) for fit in fits)])


def shuffled(estimator):
    """The covariance `estimator` behind ports that are wired in a random order, so that no array fits them."""

    def fit(blocks):
        order = torch.randperm(blocks.antennas, generator=seed(0))
        result = estimator(changed(blocks, lambda x: x[..., order, :]))
        return result.through(torch.eye(blocks.antennas)[order.argsort()])

    return fit


def edge_rates(estimators, schedule, **settings):
    """Each user's uplink rate on the textbook network: with known statistics, then with each fit on 100 blocks."""
    generator = seed(0)
    network = tg.Deployment.cellular(schedule=schedule, generator=generator, **settings)
    train, test = network.sample(100, generator).blocks, network.sample(50, generator, data=False)
    fits = network.covariances, *(estimator(train) for estimator in estimators)
    combiners = (tg.MMSECombiner()(test.blocks, x, tg.ImprovedMMSEFilter()(test.blocks, x)) for x in fits)
    return [tg.network.uplink_rates(x, test, bound="genie") for x in combiners]


def worst_tenth(rates):
    return rates.sort().values[: len(rates) // 10].mean()


def learned_ratio(settings, blocks_per_antenna, draws):
    scenario = tg.Scenario.paper(**settings)
    estimators = [tg.LearnedCovariance.pretrained(), tg.GEVDCovariance()]
    learned, rank_free = mean_errors(scenario, estimators, round(blocks_per_antenna * scenario.antennas), draws, 100)
    return learned / rank_free


def without_twins(**settings):
    """The paper's scenario with its ring turned by 9°, so that no user is another's mirror image."""
    return tg.Scenario.paper(ring_rotation=-9.0, **settings)


def with_payload(sample, kind):
    """`sample` with other data from all cells: the "same", one "constant", or half "padded" or "zeros"."""
    blocks, generator = sample.blocks, seed(7)
    gains = torch.cat([sample.channel * blocks.power.sqrt().float()[:, None], sample.interference], 1).mT
    symbols = draw_symbols("qpsk", (len(blocks), gains.shape[-1], blocks.data.shape[-1]), generator)
    half = symbols.shape[-1] // 2
    if kind == "same":
        symbols = symbols[:, :1].expand_as(symbols)
    else:
        symbols[..., 0 if kind == "constant" else half :] = 0 if kind == "zeros" else symbols[0, 0, 0].item()
    noise = torch.randn(blocks.data.shape, dtype=gains.dtype, generator=generator)
    return sample._replace(blocks=changed(blocks, data=gains @ symbols + noise))
