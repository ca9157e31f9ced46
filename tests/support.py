"""Helpers that many tests use."""

import inspect
import io
import itertools
import os
import runpy
import subprocess
import sys
import warnings
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from unittest.mock import patch

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils._python_dispatch import TorchDispatchMode

import torchgevd as tg

ROOT = Path(__file__).parent.parent
FILES = ROOT / "tests" / "files"
DOUBLE = torch.complex128
# A module joins the contract tests by being exported under a name with one of these endings.
COVARIANCES = [name for name in tg.__all__ if name.endswith("Covariance")] + ["rank 2", "auto with array"]
FILTERS = [name for name in tg.__all__ if name.endswith("Filter")] + ["printed"]
COMBINERS = [name for name in tg.__all__ if name.endswith("Combiner")]


def seed(number):
    return torch.Generator().manual_seed(number)


def build(name, antennas=None):
    """An exported module with its defaults, or one of the variants named above."""
    variants = {
        "rank 2": lambda: tg.GEVDCovariance(2),
        "auto with array": lambda: tg.AutoCovariance(tg.LinearArray(antennas)),
        "printed": lambda: tg.ImprovedMMSEFilter("printed"),
        "LearnedCovariance": tg.LearnedCovariance.pretrained,
    }
    if name in variants:
        return variants[name]()
    array = inspect.signature(getattr(tg, name)).parameters.get("array")
    needs_array = array is not None and array.default is inspect.Parameter.empty
    return getattr(tg, name)(*[tg.LinearArray(antennas or 1)] * needs_array)


def normal(*shape, generator, dtype=DOUBLE):
    return torch.randn(*shape, dtype=dtype, generator=generator)


def unitary(n, generator):
    return torch.linalg.qr(normal(n, n, generator=generator)).Q


def definite(*batch, n, generator):
    x = normal(*batch, n, 2 * n, generator=generator)
    return x @ x.mH / (2 * n)


@cache
def paper():
    return tg.Scenario.paper()


def awkward(number=0, antennas=6, **changes):
    """A small scenario with unequal powers, coloured noise and a codebook that is not the DFT."""
    generator = seed(number)
    settings = {
        "users": 3,
        "cells": 2,
        "placement": "random",
        "spread": 25.0,
        "data_samples": 12,
        "power": [0.5, 1.0, 3.0],
        "noise": definite(n=antennas, generator=generator),
        "codebook": 2 * unitary(4, generator),
    }
    return tg.Scenario.paper(antennas=antennas, generator=generator, **settings | changes)


def draw(scenario, blocks, number=0):
    return scenario.sample(blocks, seed(number), dtype=DOUBLE)


def changed(blocks, signal=lambda x: x, **fields):
    """`blocks` with `signal` applied to pilot and data, and other fields replaced."""
    same = {name: getattr(blocks, name) for name in ("pilot_index", "codebook", "power", "data_power")}
    signals = {"pilot": signal(blocks.pilot), "data": None if blocks.data is None else signal(blocks.data)}
    return tg.Blocks(**same | signals | fields)


def stacked(items):
    return torch.utils.data.default_collate(list(items))


def assert_close(actual, expected, tolerance=1e-8):
    """Equal to within `tolerance` of the largest expected entry."""
    actual, expected = torch.as_tensor(actual).detach(), torch.as_tensor(expected).detach()
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


def error_of(covariances, test, filter=None):
    """Each user's NMSE on unseen blocks."""
    return tg.nmse((filter or tg.ImprovedMMSEFilter())(test.blocks, covariances), test.channel)


def mean_errors(scenario, estimators, blocks, draws, test_blocks=200):
    """The mean NMSE of each covariance estimator with the improved filter, over users and independent draws."""
    quiet = scenario.replace(data_samples=0)
    total = torch.zeros(len(estimators))
    for number in range(draws):
        train, test = scenario.sample(blocks, seed(number)), quiet.sample(test_blocks, seed(1000 + number))
        total += torch.stack([error_of(estimator(train.blocks), test).mean().detach() for estimator in estimators])
    return (total / draws).tolist()


def warned(function, *arguments):
    """The result of a call, and its `EstimationWarning`s as messages by name."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tg.EstimationWarning)
        result = function(*arguments)
    return result, dict(str(x.message).split(": ", 1) for x in caught if x.category is tg.EstimationWarning)


def stated_over_true(estimate, test):
    """Each user's stated error over its true one."""
    return estimate.error_variance.sum((-3, -1)) / (estimate.channel - test.channel).abs().square().sum((-3, -1))


def operations(function, *arguments, names=("",), views=True):
    """How many torch operations, with one of `names` in theirs, a call issues."""
    seen = []

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            seen.extend([str(operation)] * (views or not (operation.is_view or "_unsafe_view" in str(operation))))
            return operation(*args, **kwargs or {})

    with Counter():
        function(*arguments)
    return sum(any(name in operation for name in names) for operation in seen)


def positions(shape):
    return itertools.product(*map(range, shape))


def python(*arguments, cwd=ROOT, **environment):
    """Run Python in a process of its own, and return what it printed."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    return done.stdout


def script(name, *arguments):
    """Run a file of scripts/ in this process, which saves importing torch again, and return what it printed."""
    printed, threads = io.StringIO(), torch.get_num_threads()
    with patch.object(sys, "argv", [name, *map(str, arguments)]), redirect_stdout(printed):
        runpy.run_path(str(ROOT / name), run_name="__main__")
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
    return printed.getvalue()


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0}).Reload()
