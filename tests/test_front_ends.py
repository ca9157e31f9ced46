"""Linear front ends, and panels with other spacings and port orders."""

import math
from itertools import permutations

import pytest
import torch

import torchgevd as tg
from tests.support import assert_close, changed, draw, error_of, normal, seed, stacked
from torchgevd.cli.specs import parse_array

CELL = tg.Scenario.paper(antennas=48, users=5, data_samples=40)
AXES = ("row", "column", "polarization")


def phase_shifters(outputs, number=0):
    return normal(outputs, 48, generator=seed(number)).sgn() / math.sqrt(48)


def test_the_angular_fit_works_behind_an_analog_combiner():
    combiner = phase_shifters(32)
    train, test = draw(CELL, 40).blocks.through(combiner), draw(CELL, 300, 1).through(combiner)
    told, untold, known = (
        error_of(fit, test).mean()
        for fit in (
            tg.AngularCovariance(CELL.array.through(combiner))(train),
            tg.AutoCovariance()(train),
            CELL.covariances.through(combiner),
        )
    )
    assert told < 1.25 * known and told < 0.7 * untold


def test_each_station_has_its_own_front_end_also_beside_a_dead_output():
    combiners = torch.stack([phase_shifters(12, 0), phase_shifters(12, 1)])
    combiners[1, 4] = 0
    blocks = stacked([draw(CELL, 30, station).blocks for station in range(2)]).through(combiners)
    with pytest.warns(tg.EstimationWarning, match="dead_antennas"):
        fit = tg.AutoCovariance(CELL.array.through(combiners))(blocks)
        for station, combiner in enumerate(combiners):
            alone = tg.AutoCovariance(CELL.array.through(combiner))(draw(CELL, 30, station).blocks.through(combiner))
            assert_close(fit.channel[station], alone.channel, 1e-6)


def test_gradients_reach_the_front_end():
    scenario = tg.Scenario.paper(antennas=6, users=2, pilots=3, cells=2, data_samples=4)
    sample = draw(scenario, 20)

    def loss(matrix):
        behind = sample.through(matrix)
        return error_of(tg.AngularCovariance(scenario.array.through(matrix))(behind.blocks), behind)

    assert torch.autograd.gradcheck(loss, normal(4, 6, generator=seed(0)).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("order", list(permutations(AXES))[1:])
def test_a_port_order_renumbers_the_scenario_and_the_fit(order):
    usual, other = tg.PlanarArray(2, 3, 2), tg.PlanarArray(2, 3, 2, order=order)
    ports = torch.arange(12).reshape(2, 3, 2).permute([2 - AXES.index(axis) for axis in reversed(order)]).flatten()
    for settings in ({"jammer_db": 10.0}, {"clusters": 2, "rician_factor": 1.0}):
        first, second = (tg.Scenario.paper(array=x, users=2, cells=2, **settings) for x in (usual, other))
        assert_close(second.covariances.channel, first.covariances.channel[:, ports][..., ports])
        assert_close(second.covariances.background, first.covariances.background[ports][:, ports])
    blocks = draw(first, 20).blocks
    fit = tg.AngularCovariance(other)(changed(blocks, lambda x: x[:, ports]))
    assert_close(fit.channel, tg.AngularCovariance(usual)(blocks).channel[:, ports][..., ports], 1e-7)
    assert parse_array("2x3x2:" + "-".join(order)) == other


def test_each_axis_has_its_spacing():
    azimuth, elevation = torch.tensor(0.3).double(), torch.tensor(0.2).double()
    phase = tg.PlanarArray(2, 3, spacing=(0.8, 0.4)).response(azimuth, elevation).angle() / (2 * math.pi)
    assert phase[1:3].tolist() == pytest.approx([0.8 * math.sin(0.2), 0.4 * math.sin(0.3) * math.cos(0.2)])
