"""Many stations in one call."""

import pytest
import torch

import torchgevd as tg
from tests.cases import slow
from tests.support import assert_close, build, changed, draw, operations, seed, stacked

SMALL = tg.Scenario.paper(antennas=8, users=4)


@pytest.fixture(scope="module")
def items():
    return [draw(SMALL, 60, station).blocks for station in range(32)]


def without(blocks, *antennas):
    return changed(blocks, lambda x: x.index_fill(-2, torch.tensor(antennas), 0))


@pytest.mark.parametrize("covariance", ["AutoCovariance", slow("auto with array"), slow("GEVDCovariance")])
def test_32_stations_take_at_most_twice_the_operations_of_one(covariance, items):
    estimator = tg.ChannelEstimator(build(covariance, 8))
    for call in (estimator, estimator.posterior):
        assert operations(call, stacked(items)) <= 2 * operations(call, items[0])


def test_dead_antennas_cost_one_more_fit_however_many_stations_have_one(items):
    estimator = tg.ChannelEstimator()
    broken = [without(item, station % 8) if station % 4 == 1 else item for station, item in enumerate(items)]
    with pytest.warns(tg.EstimationWarning, match=r"Antennas \[1, 5\] at stations \[1\], \[5\], \[9\]"):
        assert operations(estimator, stacked(broken)) <= 2.2 * operations(estimator, stacked(items))


@pytest.mark.filterwarnings("ignore::torchgevd.EstimationWarning")
@pytest.mark.parametrize("covariance", [slow("AutoCovariance"), "auto with array", "rank 2"])
def test_each_station_gets_what_it_would_get_alone(covariance, items):
    repeated = changed(items[3], lambda x: x[:, [0, 1, 2, 3, 4, 5, 6, 6]])
    silent = changed(items[4], pilot_index=items[4].pilot_index.index_fill(1, torch.tensor(2), -1))
    mixed = [items[0], without(items[1], 0), without(items[2], 3, 7), repeated, silent, items[5]]
    estimator = tg.ChannelEstimator(build(covariance, 8))
    together = estimator.posterior(stacked([stacked(mixed[:3]), stacked(mixed[3:])]))
    for station, item in enumerate(mixed):
        alone = estimator.posterior(item)
        assert alone.channel.any()
        assert_close(together.channel[divmod(station, 3)], alone.channel, 1e-7)
        assert_close(together.error_variance[divmod(station, 3)], alone.error_variance, 1e-7)


@pytest.mark.parametrize("covariance", ["AutoCovariance", slow("auto with array")])
@pytest.mark.filterwarnings("ignore:weak_users")
def test_a_strong_interferer_at_one_station_leaves_the_others_alone(covariance):
    weak, disturbed = (
        draw(tg.Scenario.paper(antennas=8, users=12, **x), 60).blocks
        for x in ({"gain_db": -16.0, "phase_error": 30.0}, {"interferer_db": 30.0})
    )
    alone, together = (build(covariance, 8)(x) for x in (weak, stacked([weak, disturbed])))
    assert ((alone.weights["zero"] > 0) & (alone.weights["zero"] < 1)).any()
    assert_close(together.channel[0], alone.channel)


def test_each_station_gets_its_own_array():
    arrays = [tg.LinearArray(16), tg.PlanarArray(2, 4, 2), None]
    cells = (tg.Scenario.paper(array=x or arrays[0], users=3, clusters=2, data_samples=0) for x in arrays)
    line, panel, other = (draw(cell, 60).blocks for cell in cells)
    items = [line, panel, changed(other, lambda x: x[:, torch.randperm(16, generator=seed(0))])]
    together = tg.AutoCovariance()(stacked(items))
    assert together.found_array == arrays
    for station, item in enumerate(items):
        assert_close(together.channel[station], tg.AutoCovariance()(item).channel)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: changed(x, torch.zeros_like), r"zero throughout at station \[2\]"),
        (lambda x: changed(x, pilot_index=x.pilot_index[:, [0, 0, 2, 3]]), r"pilot_index at station \[2\] is"),
    ],
)
def test_an_error_names_the_station(spoil, message, items):
    with pytest.raises(ValueError, match=message):
        tg.ChannelEstimator()(stacked([*items[:2], spoil(items[2]), items[3]]))
