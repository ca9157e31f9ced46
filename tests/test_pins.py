"""A seeded NMSE for every estimator and filter, which must stay within 10%.

A change that is meant to move a result changes its row. `python -m tests.test_pins` prints what each row gives now.
"""

from functools import cache
from itertools import pairwise

import pytest
import torch

import torchgevd as tg
from tests.cases import shuffled
from tests.support import seed

TOLERANCE = 0.1
LINE, SHORT_LINE, PANEL = tg.LinearArray(32), tg.LinearArray(16), tg.PlanarArray(4, 4, 2)
CELL = {"blocks": 60, "antennas": 32, "users": 5, "pilots": 6, "data_samples": 60}
CASES = {
    "a ring of users": CELL,
    "users 30 dB apart": CELL | {"gain_range_db": 30.0},
    "12 users on 4 pilots": CELL | {"users": 12, "pilots": 4, "cells": 1, "gain_db": 20.0, "spread": 5.0},
    "a panel, 12 blocks": CELL | {"array": PANEL, "antennas": None, "clusters": 3, "gain_db": 10.0, "blocks": 12},
    "wideband": {"array": SHORT_LINE, "resource_blocks": 6, "snr_db": 5.0},
    "wideband, moving users": {
        "array": SHORT_LINE,
        "resource_blocks": 6,
        "snr_db": 10.0,
        "additional_position": 1,
        "doppler": 300.0,
        "timing_offset": 5e-7,
        "frequency_offset": 300.0,
    },
}


@cache
def drawn(case):
    """The scenario, a sample to fit on, and an unseen one."""
    if case.startswith("wideband"):
        scenario = tg.WidebandScenario(generator=seed(0), **CASES[case])
        return scenario, scenario.sample(4, seed(1)), scenario.sample(4, seed(2))
    settings = dict(CASES[case])
    blocks = settings.pop("blocks")
    scenario = tg.Scenario.paper(generator=seed(0), **settings)
    return scenario, scenario.sample(blocks, seed(1)), scenario.sample(100, seed(2))


# Each of these turns modules into a run, which takes what `drawn` gives and returns the estimates and the truth.


def fitted(covariance, filter=None):
    return lambda _, train, test: (tg.ChannelEstimator(covariance, filter)(train.blocks, test.blocks), test.channel)


def miswired(covariance):
    return lambda _, train, test: (
        tg.ImprovedMMSEFilter()(test.blocks, shuffled(covariance)(train.blocks)),
        test.channel,
    )


def known(filter):
    return lambda scenario, _, test: (filter(test.blocks, scenario.covariances), test.channel)


def walking(filter):
    def run(scenario, *_):
        walk = scenario.record(200, seed(3), doppler=0.02).sample(200, seed(4))
        return filter(walk.blocks, scenario.covariances), walk.channel

    return run


def after_a_change(**settings):
    """A stream that has first learnt the users in other places."""

    def run(scenario, train, test):
        earlier = tg.Scenario(scenario.covariances.channel.roll(1, 0), pilots=6, data_samples=60)
        online = tg.OnlineEstimator(**settings)
        online.update(earlier.sample(600, seed(5)).blocks)
        online.update(train.blocks)
        return online(test.blocks), test.channel

    return run


def wideband(array=None, **settings):
    return lambda _, train, test: (tg.ofdm.ChannelEstimator(array, **settings)(train.grid, test.grid), test.channel)


def slot_by_slot(array):
    def run(_, train, test):
        online = tg.ofdm.OnlineEstimator(array, forgetting=0.95)
        for slot in range(len(train.grid)):
            online.update(train.grid[slot])
        return online(test.grid), test.channel

    return run


# Methods in one group share their signals, and the group is chosen so that no two of them have the same error.
PINS = {
    ("a ring of users", "fits"): [
        ("SubtractionCovariance", fitted(tg.SubtractionCovariance()), 0.53),
        ("GEVDCovariance, rank 4", fitted(tg.GEVDCovariance(4)), 0.406),
        ("GEVDCovariance", fitted(tg.GEVDCovariance()), 0.283),
        ("AutoCovariance, shuffled ports", miswired(tg.AutoCovariance()), 0.205),
        ("DataAidedCovariance, shuffled ports", miswired(tg.DataAidedCovariance()), 0.132),
        ("AutoCovariance", fitted(tg.AutoCovariance()), 0.116),
    ],
    ("a ring of users", "the paper's filter"): [
        ("SubtractionCovariance, regularised", fitted(tg.SubtractionCovariance("auto"), tg.MMSEFilter()), 0.367),
        ("GEVDCovariance, rank 2", fitted(tg.GEVDCovariance(2), tg.MMSEFilter()), 0.546),
    ],
    ("a ring of users", "known statistics"): [
        ("LeastSquaresFilter", known(tg.LeastSquaresFilter()), 1.5),
        ("ImprovedMMSEFilter, printed", known(tg.ImprovedMMSEFilter("printed")), 0.113),
        ("DataAidedFilter, no decisions", known(tg.DataAidedFilter("gaussian")), 0.0812),
        ("DataAidedFilter", known(tg.DataAidedFilter()), 0.0377),
    ],
    ("a ring of users", "walking"): [
        ("ImprovedMMSEFilter", walking(tg.ImprovedMMSEFilter()), 0.108),
        ("TrackingFilter", walking(tg.TrackingFilter()), 0.0408),
    ],
    ("a ring of users", "a stream"): [
        ("OnlineEstimator", after_a_change(), 0.114),
        ("OnlineEstimator, forgetting", after_a_change(covariance=tg.GEVDCovariance(), forgetting=0.99), 0.254),
    ],
    ("users 30 dB apart", "fits"): [
        ("GEVDCovariance", fitted(tg.GEVDCovariance()), 0.732),
        ("LearnedCovariance", fitted(tg.LearnedCovariance.pretrained()), 0.409),
        ("LikelihoodCovariance", fitted(tg.LikelihoodCovariance()), 0.0622),
        ("AngularCovariance", fitted(tg.AngularCovariance(LINE)), 0.036),
    ],
    ("users 30 dB apart", "known statistics"): [
        ("MMSEFilter", known(tg.MMSEFilter()), 0.055),
        ("ImprovedMMSEFilter", known(tg.ImprovedMMSEFilter()), 0.0346),
    ],
    ("12 users on 4 pilots", "fits"): [
        ("LikelihoodCovariance, one step", fitted(tg.LikelihoodCovariance(steps=1)), 0.319),
        ("LikelihoodCovariance", fitted(tg.LikelihoodCovariance()), 0.162),
        ("AutoCovariance, array", fitted(tg.AutoCovariance(LINE)), 0.116),
    ],
    ("a panel, 12 blocks", "fits"): [
        ("AutoCovariance, a wrong array", fitted(tg.AutoCovariance(LINE)), 0.295),
        ("DataAidedCovariance", fitted(tg.DataAidedCovariance()), 0.19),
        ("DataAidedCovariance, DataAidedFilter", fitted(tg.DataAidedCovariance(), tg.DataAidedFilter()), 0.0957),
    ],
    ("wideband", "fits"): [
        ("ofdm.LeastSquaresFilter", wideband(filter=tg.ofdm.LeastSquaresFilter()), 0.797),
        ("ofdm.ChannelEstimator", wideband(), 0.0498),
        ("ofdm.ChannelEstimator, array", wideband(SHORT_LINE), 0.0244),
        ("ofdm.DataAidedFilter, array", wideband(SHORT_LINE, filter=tg.ofdm.DataAidedFilter("qpsk")), 0.00618),
    ],
    ("wideband", "a stream"): [
        ("ofdm.OnlineEstimator", slot_by_slot(None), 0.0510),
        ("ofdm.OnlineEstimator, array", slot_by_slot(SHORT_LINE), 0.0216),
    ],
    ("wideband, moving users", "fits"): [
        ("ofdm.LeastSquaresFilter", wideband(filter=tg.ofdm.LeastSquaresFilter()), 0.616),
        (
            "ofdm.LikelihoodCovariance, ofdm.MMSEFilter",
            wideband(covariance=tg.ofdm.LikelihoodCovariance(), filter=tg.ofdm.MMSEFilter()),
            0.0320,
        ),
        ("ofdm.ChannelEstimator, array", wideband(SHORT_LINE), 0.0193),
    ],
}
ROWS = {f"{case}; {group}; {name}": (case, run, pin) for (case, group), rows in PINS.items() for name, run, pin in rows}


def error(case, run):
    """The NMSE of a run, as a mean over the users."""
    with torch.no_grad():
        estimate, channel = run(*drawn(case))
    return (tg.ofdm.nmse if case.startswith("wideband") else tg.nmse)(estimate, channel).mean().item()


@pytest.mark.parametrize("row", ROWS)
def test_the_nmse_is_the_pinned_one(row):
    case, run, pin = ROWS[row]
    assert error(case, run) == pytest.approx(pin, rel=TOLERANCE)


@pytest.mark.parametrize("group", PINS, ids="; ".join)
def test_no_pin_would_accept_another_method_of_its_group_or_zeros(group):
    zeros = 1.0
    pins = sorted([zeros, *(pin for *_, pin in PINS[group])])
    assert all(lower < (1 - TOLERANCE) * higher for lower, higher in pairwise(pins))


def test_every_estimator_and_filter_has_a_pin():
    exported = [*tg.__all__, *(f"ofdm.{name}" for name in tg.ofdm.__all__)]
    methods = {name for name in exported if name.endswith(("Covariance", "Filter", "OnlineEstimator"))}
    pinned = {word for rows in PINS.values() for name, *_ in rows for word in name.split(", ")}
    assert methods - pinned == set(), "Add a row to PINS."


if __name__ == "__main__":
    for row, (case, run, pin) in ROWS.items():
        print(f"{error(case, run):<8.3g} pinned at {pin:<8} {row}")
