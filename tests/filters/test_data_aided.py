"""The two modules that learn from the data symbols."""

from functools import cache

import numpy as np
import pytest
import torch

import torchgevd as tg
from tests import oracle, three_gpp
from tests.cases import shuffled, slow, with_payload, without_twins
from tests.support import assert_close, awkward, changed, draw, error_of, paper, seed, stated_over_true, warned
from torchgevd.linalg.parts import parts_of_at_most
from torchgevd.separation import assignment

SMALL = {"antennas": 32, "users": 5}


@pytest.mark.parametrize(
    ("name", "points", "length"), [("bpsk", [1, -1], 12), ("qpsk", np.exp(0.25j * np.pi * np.arange(1, 8, 2)), 7)]
)
def test_a_lone_user_comes_near_the_posterior_mean_over_all_sequences(name, points, length):
    settings = {"antennas": 12, "users": 1, "cells": 1, "pilots": 2, "spread": 40.0}
    scenario = tg.Scenario.paper(**settings, data_samples=length, constellation=name)
    test, known = draw(scenario, 60), scenario.covariances
    exact = oracle.enumerated(oracle.signals(test.blocks), known.channel[0].numpy(), known.background.numpy(), points)
    exact = torch.from_numpy(exact)[:, None]
    ours, pilots = (tg.nmse(x(test.blocks, known), exact) for x in (tg.DataAidedFilter(name), tg.ImprovedMMSEFilter()))
    # Seven symbols are too few to tell a clean source from chance, so there the filter stays cautious.
    assert ours < (0.15 if length > 10 else 0.5) * pilots


def test_clean_decisions_give_the_estimate_from_the_true_symbols():
    scenario = tg.Scenario.paper(antennas=24, users=3, cells=1, gain_db=10.0, spread=40.0)
    test, known = draw(scenario, 20), scenario.covariances
    sent = torch.cat([test.blocks.codebook[test.blocks.pilot_index], test.symbols], -1)
    received, prior = torch.cat([test.blocks.pilot, test.blocks.data], -1), torch.block_diag(*known.channel)
    information = torch.stack([torch.kron(x.conj() @ x.mT, torch.eye(24)) for x in sent])
    exact = prior @ torch.linalg.solve(
        information @ prior + torch.eye(72), (sent.conj() @ received.mT).flatten(1)[..., None]
    )
    exact = exact.reshape(20, 3, 24)
    ours, pilots = (x(test.blocks, known) for x in (tg.DataAidedFilter(), tg.ImprovedMMSEFilter()))
    assert (ours - exact).norm(dim=-1).median() < 0.5 * (exact - test.channel).norm(dim=-1).median()
    assert tg.nmse(ours, exact).mean() < 0.1 * tg.nmse(pilots, exact).mean()


def test_the_probabilities_are_near_those_of_all_assignments_listed():
    odds = torch.tensor([[20.0, 1.0, 0.1], [20.0, 5.0, 0.2]], dtype=torch.float64)
    table = torch.cat([torch.ones(2, 1), odds], 1)
    joint = torch.outer(*table) * (1 - torch.diag(torch.tensor([0.0, 1, 1, 1])))
    exact = torch.stack([joint.sum(1), joint.sum(0)]) / joint.sum()
    assert_close(assignment.probabilities(torch.arange(3).expand(2, 3), odds, 3), exact, 0.12)


def test_chunks_do_not_change_the_result():
    blocks, estimator = (
        draw(awkward(data_samples=60), 25).blocks,
        tg.ChannelEstimator(tg.DataAidedCovariance(), tg.DataAidedFilter()),
    )
    expected = estimator.posterior(blocks)
    with parts_of_at_most(9):
        in_parts = estimator.posterior(blocks)
        for name in ("channel", "error_variance", "symbols"):
            assert_close(getattr(in_parts, name), getattr(expected, name))


def test_the_filter_with_known_statistics_and_no_twins():
    scenario = without_twins()
    test = scenario.sample(150, seed(0))
    estimate = tg.DataAidedFilter().posterior(test.blocks, scenario.covariances)
    error = (estimate.channel - test.channel).abs().square().sum(-1) / test.channel.abs().square().sum(-1).mean(0)
    assert error.mean() <= 0.024 and error.median() <= 0.006
    # It knows in which blocks it is unsure.
    least_certain = estimate.error_variance.sum(-1).flatten().argsort(descending=True)
    assert error.flatten()[least_certain[:150]].sum() > 0.5 * error.sum()


def test_the_fit_closes_half_of_the_gap_between_the_pilots_fit_and_known_statistics():
    known, sample = _signals("qpsk")
    aided, plain = (
        error_of(shuffled(fit)(sample.blocks[:30]), sample.at[60:])  # With an array, the pilots leave no gap.
        for fit in (tg.DataAidedCovariance(), tg.AutoCovariance())
    )
    floor = error_of(known, sample.at[60:]).mean()
    assert aided.mean() - floor < 0.5 * (plain.mean() - floor)


@pytest.mark.slow
@pytest.mark.parametrize(("blocks", "target"), [(30, 0.25), (100, 0.165)])
def test_the_fit_reaches_its_targets_with_no_array(blocks, target):
    fit = shuffled(tg.DataAidedCovariance())(paper().sample(blocks, seed(0)).blocks)
    test = paper().sample(200, seed(1))
    estimate = tg.ImprovedMMSEFilter().posterior(test.blocks, fit)
    assert tg.nmse(estimate, test.channel).mean() <= target and 0.8 < stated_over_true(estimate, test).mean() < 1.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:correlated_blocks")  # A line of sight does last from block to block.
def test_the_fit_beats_the_likelihood_fit_on_3gpp_channels():
    drops = [three_gpp.train_and_test(three_gpp.KINDS[number], 30, 2 * number) for number in (0, 1)]
    ours, theirs = (
        torch.cat([error_of(fit(train), test) for _, train, test in drops])
        for fit in (tg.DataAidedCovariance(), tg.LikelihoodCovariance())
    )
    assert ours.mean() < theirs.mean() and (ours / theirs).log().mean() < -0.04


@cache
def _signals(case):
    settings = {
        "16qam": {"constellation": "16qam"},
        "gaussian": {"constellation": "gaussian"},
        "bpsk": {"constellation": "bpsk"},
    }
    settings |= {
        "10 samples": {"data_samples": 10},
        "20 dB weaker": {"gain_db": -20.0},
        "one cell": {"gain_db": 20.0, "cells": 1},
    }
    scenario = tg.Scenario.paper(**SMALL | {"data_samples": 100} | settings.get(case, {}))
    sample = scenario.sample(260, seed(0))
    return scenario.covariances, sample if case in (*settings, "qpsk") else with_payload(sample, case)


HOSTILE = [(case, "qpsk") for case in ("gaussian", "bpsk", "16qam", "10 samples", "20 dB weaker", "one cell")]
HOSTILE += [(case, "qpsk") for case in ("same", "constant", "padded", "zeros")] + [("qpsk", "bpsk"), ("qpsk", "64qam")]
QUICK = ("gaussian", "20 dB weaker", "same")


@pytest.mark.parametrize(("case", "assumed"), [x if x[0] in QUICK else slow(*x) for x in HOSTILE])
def test_data_never_hurt_a_user(case, assumed):
    known, sample = _signals(case)
    train, test = sample.blocks[:60], sample.at[60:]
    assert (error_of(known, test, tg.DataAidedFilter(assumed)) <= 1.03 * error_of(known, test)).all()
    aided, plain = (
        error_of(warned(fit, train)[0], test) for fit in (tg.DataAidedCovariance(assumed), tg.AutoCovariance())
    )
    assert (aided <= 1.03 * plain).all()


@pytest.mark.slow
def test_the_fit_leaves_users_that_the_pilots_hardly_show_to_them():
    sample = tg.Scenario.paper(gain_db=-20.0).sample(120, seed(0))
    fits = (warned(fit, sample.blocks[:60])[0] for fit in (tg.DataAidedCovariance(), tg.AutoCovariance()))
    assert torch.div(*(error_of(fit, sample.at[60:]) for fit in fits)).max() <= 1.03


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "16qam", "64qam"])
def test_each_constellation_is_found_and_decided(name):
    scenario = tg.Scenario.paper(antennas=24, users=3, cells=1, gain_db=15.0, spread=40.0, constellation=name)
    test, known = scenario.sample(20, seed(0)), scenario.covariances
    for assumed in (name, "auto"):
        estimate = tg.DataAidedFilter(assumed).posterior(test.blocks, known)
        assert tg.bit_error_rate(estimate, test.symbols, name).mean() < 0.01
        assert (estimate.symbols - test.symbols).abs().square().mean() < 0.005
        assert tg.nmse(estimate, test.channel).mean() < 0.5 * error_of(known, test).mean()


def test_the_bit_error_rate_counts_gray_coded_bits_of_those_who_sent():
    sent = torch.tensor([[[1 + 1j, 3 - 1j], [0, 0]], [[1 + 1j, 1 + 1j], [3 + 3j, 3 + 3j]]]) / 10**0.5
    moved = torch.tensor([[[2 + 0j, 0], [5, 5]], [[0, 0], [-4, 0.9]]]) / 10**0.5
    assert tg.bit_error_rate(sent + moved, sent, "16-QAM").tolist() == [1 / 16, 2 / 8]
    with pytest.raises(ValueError, match="a filter that detects them"):
        tg.bit_error_rate(tg.Estimate(sent, 1.0), sent)


MISSED = pytest.mark.xfail(strict=True, reason="On a line of sight, data at a gain of 0.7 give 0.92 of the error.")


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({}, 0.85),
        slow({"cells": 1, "gain_db": 15.0}, 0.85),
        slow({"rician_factor": 30.0}, 1.0),
        pytest.param({"rician_factor": 30.0}, 0.85, marks=[pytest.mark.slow, MISSED]),
    ],
    ids=str,
)
def test_data_at_another_gain_than_the_pilots(settings, most):
    scenario = tg.Scenario.paper(antennas=12, users=3, **settings)
    test, known = scenario.sample(60, seed(0)), scenario.covariances
    turn, decades = torch.rand(2, 60, 1, 1, generator=seed(1))
    drawn = (2j * torch.pi * turn).exp() * 10 ** (4 * decades - 2)
    from_pilots = error_of(known, test).mean()
    for gain in (0, np.exp(1j * np.pi / 9), np.exp(1j * np.pi / 4), 0.5, 0.7, drawn):
        estimate = tg.DataAidedFilter()(changed(test.blocks, data=test.blocks.data * gain), known)
        assert tg.nmse(estimate, test.channel).mean() < (1.0001 if isinstance(gain, int) else most) * from_pilots


def test_the_symbols_of_turned_and_scaled_data_are_found():
    scenario = tg.Scenario.paper(antennas=24, users=3, cells=1, gain_db=15.0, spread=40.0, constellation="16qam")
    test = scenario.sample(20, seed(0))
    blocks = changed(test.blocks, data=test.blocks.data * 0.4 * np.exp(0.35j))
    estimate = tg.DataAidedFilter("16qam").posterior(blocks, scenario.covariances)
    assert tg.bit_error_rate(estimate, test.symbols, "16qam").mean() < 0.01


def test_a_huge_sample_leaves_its_block_to_the_pilots():
    known, sample = _signals("qpsk")
    test = sample.at[:4]
    data = test.blocks.data.clone()
    data[1, 3, 5] = 3e38
    estimate = tg.DataAidedFilter().posterior(changed(test.blocks, data=data), known)
    assert estimate.symbols.isfinite().all() and tg.nmse(estimate, test.channel).mean() < error_of(known, test).mean()


def test_without_data_they_are_their_counterparts():
    blocks, known = changed(draw(awkward(), 30).blocks, data=None), awkward().covariances
    assert_close(tg.DataAidedFilter()(blocks, known), tg.ImprovedMMSEFilter()(blocks, known))
    assert_close(tg.DataAidedCovariance()(blocks).channel, tg.AutoCovariance()(blocks).channel)


@pytest.mark.parametrize("module", [tg.DataAidedFilter, tg.DataAidedCovariance])
def test_an_unknown_constellation(module):
    with pytest.raises(ValueError, match="constellation is '8psk'; it needs one of 'qpsk', '16qam', 'gaussian'"):
        module("8psk")
