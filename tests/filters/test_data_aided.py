import pytest

import torchgevd as tg
from tests import oracle
from tests.support import assert_close, awkward, changed, draw, error_of, paper, seed
from torchgevd.filters import data_aided


def test_it_matches_a_numpy_loop_in_any_chunks(monkeypatch):
    scenario = awkward(data_samples=60)
    blocks, known = draw(scenario, 25).blocks, scenario.covariances
    expected = oracle.data_aided(oracle.signals(blocks), known.channel.numpy(), known.background.numpy())
    assert_close(tg.DataAidedFilter()(blocks, known), expected)
    monkeypatch.setattr(data_aided, "PILOT_CHUNK", 7)
    monkeypatch.setattr(data_aided, "CHUNK", 3 * 36)
    assert_close(tg.DataAidedFilter()(blocks, known), expected)


def test_it_goes_below_the_floor_for_pilots_alone():
    errors = [
        error_of(
            tg.AngularCovariance(paper().array)(paper().sample(300, seed(i)).blocks),
            paper().sample(200, seed(9 + i)),
            tg.DataAidedFilter(),
        ).mean()
        for i in range(3)
    ]
    assert sum(errors) / 3 <= 0.09


@pytest.mark.parametrize("sent", ["qpsk", "16qam", "gaussian"])
@pytest.mark.parametrize(
    "settings", [{}, {"gain_db": -15.0}, {"gain_db": -30.0}, {"gain_db": 20.0, "cells": 1}, {"data_samples": 4}]
)
def test_no_constellation_or_snr_makes_it_worse_than_the_improved_filter(sent, settings):
    scenario = tg.Scenario.paper(antennas=32, users=5, constellation=sent, **settings)
    test = scenario.sample(300, seed(1))
    for fit in (scenario.covariances, tg.LikelihoodCovariance()(scenario.sample(300, seed(0)).blocks)):
        pilots_alone = error_of(fit, test).mean()
        for assumed in ("qpsk", "16qam", "gaussian"):
            error = error_of(fit, test, tg.DataAidedFilter(assumed)).mean()
            assert error <= (0.85 if not settings else 1.02) * pilots_alone


def test_without_data_it_is_the_improved_filter():
    blocks, known = changed(draw(awkward(), 10).blocks, data=None), awkward().covariances
    assert_close(tg.DataAidedFilter()(blocks, known), tg.ImprovedMMSEFilter()(blocks, known))


def test_an_unknown_constellation():
    with pytest.raises(ValueError, match="constellation is '8psk'; it needs one of 'qpsk', '16qam', 'gaussian'"):
        tg.DataAidedFilter("8psk")
