import warnings

import pytest
import torch

import torchgevd as tg
from tests.support import changed, draw, error_of, paper, seed, stacked

SMALL = {"antennas": 16, "users": 4, "pilots": 5, "data_samples": 20}


def names(blocks, estimator=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.EstimationWarning)
        return set(tg.diagnose(blocks, (estimator or tg.GEVDCovariance())(blocks)).warnings)


def small(blocks=400, number=0, **changes):
    return draw(tg.Scenario.paper(**SMALL | changes), blocks, number).blocks


def test_the_prediction_on_a_small_scenario():
    scenario = tg.Scenario.paper(**SMALL)
    train, test = scenario.sample(400, seed(0)).blocks, scenario.sample(300, seed(1))
    fit = tg.GEVDCovariance()(train)
    report = tg.diagnose(train, fit)
    assert report.predicted_nmse.mean().item() == pytest.approx(error_of(fit, test).mean().item(), rel=0.25)
    assert report.received_power.tolist() == pytest.approx([10**7.87 / 120**3.76] * 4, rel=0.15)


@pytest.mark.slow
def test_the_prediction_on_the_papers_scenario():
    train, test = paper().sample(900, seed(0)).blocks, paper().sample(300, seed(1))
    for estimator in (
        tg.GEVDCovariance(),
        tg.GEVDCovariance(30),
        tg.AutoCovariance(),
        tg.AngularCovariance(paper().array),
    ):
        fit = estimator(train)
        report = tg.diagnose(train, fit)
        assert report.predicted_nmse.mean().item() == pytest.approx(error_of(fit, test).mean().item(), rel=0.25)
        assert not report.warnings
    assert report.received_power.tolist() == pytest.approx([10**7.87 / 120**3.76] * 10, rel=0.15)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"activity": 0.3},
        {"rician_factor": 100.0},
        {"jammer_db": 50.0},
        {"users": 1},
        {"users": 12, "pilots": 16},
        {"gain_range_db": 20.0},
        {"schedule": "orthogonal"},
    ],
)
@pytest.mark.parametrize("number", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in range(1, 5))])
def test_clean_data_gives_no_warning(changes, number):
    assert not names(small(number=number, **changes), tg.AutoCovariance())


@pytest.mark.parametrize(
    ("blocks", "name"),
    [
        (lambda: small(schedule="fixed"), "fixed_pilots"),
        (lambda: small(12), "few_blocks"),
        (lambda: small(activity=[1, 0, 1, 1]), "silent_users"),
        (lambda: small(power=[1, 1e-3, 1, 1]), "weak_users"),
        (lambda: changed(small(), lambda x: x * (torch.arange(16) != 3)[:, None]), "dead_antennas"),
        (lambda: changed(small(), lambda x: x * torch.where(torch.arange(16) != 3, 1, 0.01)[:, None]), "dead_antennas"),
        (lambda: small(schedule="orthogonal", pilots=4), "schedule"),
        (lambda: changed(small(), pilot_index=small().pilot_index[:, [0, 0, 2, 3]]), "schedule"),
        (lambda: changed(small(), pilot_index=small().pilot_index % 2), "schedule"),
        (lambda: stacked([small(), small(schedule="fixed")]), "fixed_pilots"),
    ],
)
def test_a_fault_is_named(blocks, name):
    assert name in names(blocks())


def test_slowly_fading_channels_are_named_also_at_a_random_phase():
    channels = draw(tg.Scenario.paper(**SMALL), 400).channel
    for t in range(1, 400):
        channels[t] = 0.8 * channels[t - 1] + 0.6 * channels[t]
    turn = torch.exp(2j * torch.pi * torch.rand(400, 4, 1, generator=seed(0)))
    for recorded in (channels, channels * turn):
        assert names(tg.Replay(recorded, pilots=5).sample(400, seed(1)).blocks) == {"correlated_blocks"}
