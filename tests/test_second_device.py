"""Every public module and simulator gives on a second device what it gives on the CPU, and leaves it there.

To cover a new name, add a row to `ROWS`. A row is a function of `on`, which hands out inputs on the device under test.
It returns any nesting of tensors and values. `python -m tests.test_second_device NAME` runs one row in this process.
"""

import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import is_dataclass
from functools import cache, cached_property

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchgevd as tg
from tests import second_device
from tests.second_device import CPU, Rules, device

LINE, PANEL = tg.LinearArray(4), tg.PlanarArray(1, 2, 2)
CELL = {"array": LINE, "users": 2, "cells": 2, "pilots": 3, "data_samples": 8, "gain_db": 10.0}
WIDEBAND = {"antennas": 4, "users": 2, "cells": 2, "resource_blocks": 2, "snr_db": 10.0, "additional_position": 1}
FAULTS = ["glitch", "burst", "spike", "loud-data", "nulls", "omitted", "swapped-iq", "shifted", "slipped", "late"]
DOUBLE = {"dtype": torch.complex128}


class Inputs:
    """Small inputs on one device. Calling it moves a tensor, a value or a module there."""

    def __init__(self, device):
        self.device, self.gradients = device, True
        self.drew_on_a_gpu = False

    def __call__(self, value):
        return value.to(self.device)

    def generator(self, other=None):
        self.drew_on_a_gpu |= (other or self.device).type == "cuda"
        return torch.Generator(other or self.device).manual_seed(0)

    @cached_property
    def scenario(self):
        known = tg.Scenario.paper(**CELL).covariances.channel
        return tg.Scenario(self(known), self(known.flip(0) / 10), pilots=3, data_samples=8, array=LINE)

    @cached_property
    def sample(self):
        return self(tg.Scenario.paper(**CELL).sample(24, self.generator(CPU), **DOUBLE))

    @cached_property
    def blocks(self):
        return self.sample.blocks

    @cached_property
    def known(self):
        return self(tg.Scenario.paper(**CELL).covariances)

    @cached_property
    def estimate(self):
        return tg.ImprovedMMSEFilter().posterior(self.blocks, self.known)

    @cached_property
    def deployment(self):
        return self(tg.Deployment.cell_free(stations=3, users=3, antennas=2, pilots=2, data_samples=4, side=100.0))

    @cached_property
    def sent(self):
        return self.deployment.sample(8, self.generator(CPU), **DOUBLE)

    @cached_property
    def network_estimate(self):
        return tg.ImprovedMMSEFilter().posterior(self.sent.blocks, self.deployment.covariances)

    @cached_property
    def slots(self):
        return self(tg.WidebandScenario(**WIDEBAND).sample(2, self.generator(CPU), **DOUBLE))

    @cached_property
    def grid(self):
        return self.slots.grid

    @cached_property
    def wideband_estimate(self):
        return self(tg.ofdm.ChannelEstimator().posterior(self.grid.to(CPU)))


inputs = cache(Inputs)


def with_gradient(on, function, signal):
    """The result of `function(signal)`, and the gradient of its energy if the test asks for that."""
    if not on.gradients:
        return function(signal)
    signal = signal.detach().clone().requires_grad_()
    result = function(signal)
    return result, torch.autograd.grad(tensors_in(result)[0].abs().square().sum(), signal)


def estimated(covariance=None, filter=None, fault=None):
    """The row of a narrowband module: its posterior and a gradient, on blocks that `fault` may have changed."""

    def row(on):
        estimator, blocks = on(tg.ChannelEstimator(covariance, filter)), fault(on) if fault else on.blocks

        def posterior(pilot):
            estimate = estimator.posterior(tg.Blocks(pilot, blocks.data, blocks.pilot_index, power=blocks.power))
            return estimate.channel, estimate.error_variance, estimate[:2].error_covariance()

        return with_gradient(on, posterior, blocks.pilot)

    return row


def changed(signal=lambda on, x: x, index=lambda x: x):
    return lambda on: tg.Blocks(signal(on, on.blocks.pilot), signal(on, on.blocks.data), index(on.blocks.pilot_index))


def lasting(on):
    return on(tg.Scenario.paper(**CELL).record(40, on.generator(CPU), doppler=[0, 0.02]).sample(40, on.generator(CPU)))


def stations(on):
    """Two stations, of which one has a dead antenna."""
    alive = on(torch.tensor([[1, 1, 1, 1], [1, 1, 0, 1]]))[:, None, :, None]
    return tg.Blocks(on.blocks.pilot * alive, on.blocks.data * alive, on.blocks.pilot_index.expand(2, -1, -1))


def wideband(make):
    def row(on):
        estimator, grid = on(make()), on.grid
        return with_gradient(
            on, lambda y: estimator.posterior(tg.ofdm.Grid(y, grid.pilots, grid.spacing)), grid.received
        )

    return row


def streamed(make, signal):
    """A stream, which also goes on from a state that was stored on the CPU."""

    def row(on):
        first, second, signals = make(), make(), getattr(on, signal)
        first.update(signals.to(CPU))
        second.load_state_dict(first.state_dict())
        return on(second)(signals), second.posterior(signals).error_variance

    return row


def combined(combiner):
    def row(on):
        vectors = combiner(on.blocks, on.known, on.estimate)
        return vectors, tg.spectral_efficiency(vectors, on.sample)

    return row


def network_combined(combiner):
    return lambda on: combiner(on.sent, on.deployment.covariances, on.network_estimate)


def simulated(make, **settings):
    """A simulator on the device takes a generator of either device."""
    return lambda on: [make(on).sample(4, generator, **settings) for generator in (on.generator(), on.generator(CPU))]


def on_the_cpu(row):
    """For a row whose results belong on the CPU, although something of the device goes in."""

    def moved(on):
        results = tensors_in(row(on))
        assert all(x.device == CPU for x in results)
        return [on(x) for x in results]

    return moved


def through_a_file(write, read, signal, ending):
    def row(on):
        write(f"signals.{ending}", getattr(on, signal))
        return read(f"signals.{ending}")

    return on_the_cpu(row)


def harq(on):
    grants = [
        tg.nr.Grant(rnti=1, allocation=[0], mcs=4, ports=(0, 1)),
        tg.nr.Grant(rnti=2, allocation=[1], mcs=9, transform_precoding=True),
    ]
    bits = [on(torch.randint(2, (2, x.size), generator=on.generator(CPU))) for x in grants]
    noise = on(torch.randn(2, 3, 14, 24, generator=on.generator(CPU), **DOUBLE))
    received = tg.nr.transmit(grants, bits, 2, 0) + noise * on(torch.tensor([0.1, 1.2]))[:, None, None, None]
    receiver = tg.nr.PUSCHReceiver(rounds=2, iterations=2)
    found = receiver(received, grants, 0, 30e3, receiver(received, grants, 0, 30e3).soft)
    return found.bits, found.crc_status, found.soft, found.estimate, found.sinr, found.evm, found.delay


def sionna_link(on):
    from sionna.phy.ofdm import ResourceGrid

    grid = ResourceGrid(14, 24, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2], dc_null=False)
    grid.pilot_pattern.pilots = torch.ones_like(grid.pilot_pattern.pilots)
    return on(tg.sionna.ChannelEstimator(grid, LINE))(on.grid.received[:, None], 0.1)


# A key starts with the public names that its row covers. Any remark follows a colon.
ROWS = {
    "SubtractionCovariance": estimated(tg.SubtractionCovariance("auto")),
    "GEVDCovariance MMSEFilter": estimated(tg.GEVDCovariance(2), tg.MMSEFilter()),
    "GEVDCovariance LeastSquaresFilter": estimated(tg.GEVDCovariance(), tg.LeastSquaresFilter()),
    "GEVDCovariance ImprovedMMSEFilter: printed": estimated(
        tg.GEVDCovariance([1, 2]), tg.ImprovedMMSEFilter("printed")
    ),
    "LearnedCovariance": lambda on: estimated(tg.LearnedCovariance.pretrained())(on),
    "LikelihoodCovariance": estimated(tg.LikelihoodCovariance(steps=1)),
    "AngularCovariance PlanarArray": estimated(tg.AngularCovariance(PANEL, steps=1)),
    "AngularCovariance FrontEnd": estimated(tg.AngularCovariance(tg.LinearArray(6).through(torch.eye(6)[:4]), steps=1)),
    "AutoCovariance LinearArray ChannelEstimator Estimate": estimated(tg.AutoCovariance(LINE)),
    "DataAidedCovariance": estimated(tg.DataAidedCovariance()),
    "DataAidedCovariance: an array": estimated(tg.DataAidedCovariance(array=LINE)),
    "DataAidedFilter": estimated(tg.GEVDCovariance(), tg.DataAidedFilter("auto", rounds=1)),
    "TrackingFilter": estimated(None, tg.TrackingFilter(4), lambda on: lasting(on).blocks),
    "AutoCovariance: a dead antenna at one station": estimated(fault=stations),
    "AutoCovariance: fixed pilots": estimated(fault=changed(index=lambda x: x[:1].expand_as(x))),
    "AutoCovariance: a loud block": estimated(fault=changed(lambda on, x: torch.cat([1e3 * x[:1], x[1:]]))),
    "OnlineEstimator": streamed(lambda: tg.OnlineEstimator(filter=tg.TrackingFilter(4), forgetting=0.9), "blocks"),
    "Blocks Sample": lambda on: (tg.Blocks.cat([on.blocks[:3], on.blocks[5]]), on.sample.at[:2].through(torch.eye(4))),
    "Covariances": lambda on: (on.known.interference, on.known.through(torch.eye(4)[:2])),
    "Statistics": lambda on: (
        tg.Statistics.from_blocks(on.blocks, [0.5] * 24) * 2 + tg.Statistics.from_blocks(on.blocks)
    ),
    "MRCombiner spectral_efficiency": combined(tg.MRCombiner()),
    "RZFCombiner": combined(tg.RZFCombiner()),
    "MMSECombiner": combined(tg.MMSECombiner()),
    "nmse": lambda on: tg.nmse(on.estimate, on.sample.channel),
    "bit_error_rate": lambda on: tg.bit_error_rate(on.sample.symbols.roll(1, 0), on.sample.symbols),
    "negative_log_likelihood": lambda on: tg.negative_log_likelihood(on.blocks, on.known),
    "diagnose Diagnosis": lambda on: ((report := tg.diagnose(on.blocks, on.known)), str(report)),
    "linalg.generalized_eigh": lambda on: tg.linalg.generalized_eigh(on.known.channel + 1, on.known.background)[0],
    "linalg.low_rank_difference": lambda on: with_gradient(
        on, lambda x: tg.linalg.low_rank_difference(x, on.known.background, [1, 2]), on.known.channel
    ),
    "Scenario": simulated(lambda on: on.scenario.replace(activity=[1, 0.5], power=[1, 2], constellation="16qam")),
    "Scenario: fixed pilots": simulated(lambda on: on.scenario.replace(schedule="fixed")),
    "Scenario: closed forms": lambda on: (
        [on.scenario.nmse(filter) for filter in ("ls", "mmse", "improved")],
        on.scenario.spectral_efficiency(),
    ),
    "Scenario simulation.HexagonalCells: a layout from the device's generator": lambda on: on(
        tg.Scenario.paper(
            **CELL, placement="random", shadowing_db=4.0, clusters=2, generator=on.generator()
        ).covariances
    ),
    "Scenario: channels that last": simulated(lambda on: on.scenario.record(8, on.generator(), doppler=0.01)),
    "ScenarioDataset": lambda on: tg.ScenarioDataset(on.scenario, 4, 2)[1],
    "Replay": simulated(lambda on: tg.Replay(on.sample.channel, users=1)),
    "simulation.with_fault": lambda on: [
        tg.simulation.with_fault(on.sample, x, generator=on.generator()) for x in FAULTS
    ],
    "Deployment network.Transmission": simulated(lambda on: on.deployment.replace(schedule="random", tracked="all")),
    "Deployment: a drop from the device's generator": lambda on: [
        on(tg.Deployment.cellular(cells=4, users=1, antennas=2, generator=on.generator())).closed_form(),
        on(tg.Deployment.cell_free(stations=3, users=2, generator=on.generator())).covariances,
    ],
    "Deployment: moved": lambda on: [
        on.deployment.moved(users=users).covariances
        for users in ([[1, 2], [30, 40], [70, 10]], on.deployment.layout.users + 1)
    ],
    "Deployment: one station's view": simulated(lambda on: on.deployment.scenario(1)),
    "network.Layout": lambda on: on(tg.network.Layout([[0, 0]], [[50, 20], [25, -80]], PANEL)).covariances(),
    "network.CentralMMSECombiner": network_combined(tg.network.CentralMMSECombiner()),
    "network.PartialMMSECombiner": network_combined(tg.network.PartialMMSECombiner()),
    "network.limited_precoder": lambda on: [
        tg.network.limited_precoder(on.sent.channel, on.sent, on.deployment.gain, 200.0, central=central)
        for central in (False, True)
    ],
    "network.LocalMMSECombiner": network_combined(tg.network.LocalMMSECombiner()),
    "network.scores network.Scores network.uplink_rates network.downlink_rates network.precoder": lambda on: (
        tg.network.scores(on.deployment, on.sent, ["M-MMSE", "RZF", "MR", "central MMSE"])
    ),
    "network.uplink_rates_given": lambda on: tg.network.uplink_rates_given(
        on.sent.channel, on.sent, on.deployment.covariances, on.network_estimate
    ),
    "WidebandScenario ofdm.Sample": on_the_cpu(
        lambda on: tg.WidebandScenario(**WIDEBAND, generator=on.generator()).sample(2, on.generator())
    ),
    "ofdm.Grid": lambda on: tg.ofdm.Grid.cat(
        [on.grid[1], tg.ofdm.Grid(on.grid.received, on.grid.pilots.cpu(), 30e3, on.grid.reserved.cpu())]
    ),
    "ofdm.LeastSquaresFilter ofdm.nmse": lambda on: tg.ofdm.nmse(
        tg.ofdm.LeastSquaresFilter()(on.grid), on.slots.channel
    ),
    "ofdm.ChannelEstimator ofdm.MMSEFilter ofdm.Estimate": wideband(tg.ofdm.ChannelEstimator),
    "ofdm.Posterior": lambda on: tg.ofdm.ChannelEstimator(fast=True).solve(on.grid).estimate([0.0, 1e-4], [45e3]),
    "ofdm.ChannelEstimator: an array": wideband(lambda: tg.ofdm.ChannelEstimator(LINE)),
    "ofdm.LikelihoodCovariance ofdm.Covariances": lambda on: (
        (fit := tg.ofdm.LikelihoodCovariance(PANEL)(on.grid)).channel,
        fit.delays,
        fit.delay_profile,
    ),
    "ofdm.OnlineEstimator": streamed(lambda: tg.ofdm.OnlineEstimator(forgetting=0.9), "grid"),
    "ofdm.ChannelEstimator: predict": lambda on: tg.ofdm.ChannelEstimator(fast=True).predict(
        on(
            tg.WidebandScenario(4, users=1, cells=1, resource_blocks=1, continuous=True)
            .sample(3, on.generator(CPU), **DOUBLE)
            .grid
        ),
        2e-3,
    ),
    "nr.find_neighbors nr.Neighbors nr.Cell nr.NeighborSearch": lambda on: tg.nr.NeighborSearch()(
        on(tg.WidebandScenario(8, resource_blocks=6).sample(2, on.generator(CPU), **DOUBLE).grid)
    ),
    "nr.modulate nr.demodulate": lambda on: with_gradient(
        on, lambda y: tg.nr.demodulate(tg.nr.modulate(y, 3.84e6, 30e3), 3.84e6, 30e3, 1), on.grid.received
    ),
    "nr.synchronize nr.Timing": lambda on: torch.tensor(
        tg.nr.synchronize(
            tg.nr.modulate(pilots := on(tg.nr.dmrs(0, 8, range(3))), 3.84e6, 30e3)[:, 99:], 3.84e6, 30e3, pilots
        ).start,
        device=on.device,
    ),
    "ofdm.Grid: a front end": lambda on: on.slots.through(torch.eye(4)[:2]),
    "WidebandReplay": lambda on: tg.WidebandReplay(on.slots.channel[..., 0, :], 30e3, 1).sample(2, on.generator(CPU)),
    "ofdm.DataAidedFilter": lambda on: tg.ofdm.ChannelEstimator(filter=tg.ofdm.DataAidedFilter("qpsk"))(on.grid[0]),
    "ofdm.denoise": lambda on: tg.ofdm.denoise(on.slots.channel[:1, 0, :, 0] + 0.1 * on.grid.received[:1, :, 0], 30e3),
    "ofdm.Detector": lambda on: on(tg.ofdm.Detector("16qam"))(on.grid, on.wideband_estimate),
    "io.write_blocks": through_a_file(tg.io.write_blocks, tg.io.read_blocks, "blocks", "npz"),
    "io.write_grid": through_a_file(tg.io.write_grid, tg.io.read_grid, "grid", "mat"),
    "nr.transmit nr.PUSCHReceiver nr.Reception": harq,
    "sionna.ChannelEstimator": sionna_link,
}
# An operation on the simulated device is slow. So the default run leaves out these rows, and most backward passes.
SLOW = ["DataAidedCovariance: an array", "ofdm.ChannelEstimator: an array", "sionna.ChannelEstimator"]
SLOW += ["AutoCovariance: fixed pilots", "AutoCovariance: a loud block"]
QUICK_GRADIENTS = ["GEVDCovariance MMSEFilter", "LikelihoodCovariance", "linalg.low_rank_difference"]
# These take nothing that is on a device, or are base classes, or hand the work to Sionna, which like Lightning runs
# only on the devices that it knows.
WITHOUT_A_ROW = """
EstimationWarning estimate_file estimate_grid_file covariance.CovarianceEstimator covariance.Observations filters.Filter
io.Recording io.read_blocks io.read_channels io.read_estimates io.read_grid ofdm.dmrs sionna.Detector
sionna.PUSCHReceiver sionna.Reception sionna.CellularLink sionna.NeuralRxLink sionna.CustomLink sionna.MDXLink
nr.Grant nr.dmrs nr.low_papr_sequence nr.srs nr.Schedule io.read_samples io.read_responses estimate_samples_file
decode_file io.read_decoded
CovarianceModule FilterModule
"""


def tensors_in(result):
    """The tensors in any nesting of containers, values and dataclasses."""
    leaves = tree_leaves(result)
    nested = [tensors_in(vars(x)) if is_dataclass(x) else [x] for x in leaves if torch.is_tensor(x) or is_dataclass(x)]
    return [x for part in nested for x in part]


def compare(name, gradients=True):
    """Run a row on both devices. This process must have the second one."""
    inputs(CPU).gradients = inputs(device()).gradients = gradients
    with warnings.catch_warnings(action="ignore", category=tg.EstimationWarning):
        expected = tensors_in(ROWS[name](inputs(CPU)))
        with Rules():
            found = tensors_in(ROWS[name](inputs(device())))
    assert expected and [x.device for x in found] == [device()] * len(expected), "A result is not on the device."
    assert_same_values(found, expected)


def assert_same_values(found, expected):
    for on_cpu, on_device in zip(expected, found, strict=True):
        size = on_cpu.detach().abs().max().item() if on_cpu.numel() and on_cpu.dtype != torch.bool else 0
        torch.testing.assert_close(on_device.detach().cpu(), on_cpu.detach(), rtol=0, atol=1e-4 * size)


def refused(expression):
    """Whether the device refuses an expression. `x` and `here` are on it, and `y` and `host` are not."""
    with Rules():
        names = {"x": torch.ones(3, device=device()), "here": torch.Generator(device()), "y": torch.ones(3)}
        try:
            eval(expression, {"torch": torch, "host": torch.Generator()} | names)
        except (RuntimeError, TypeError):
            return True
    return False


def start(folder):
    os.chdir(folder)
    torch.set_num_threads(1)
    second_device.install()


@pytest.fixture(scope="module")
def process(tmp_path_factory):
    """Calls a function in a process that has the second device."""
    if not second_device.SUPPORTED:
        pytest.skip(f"torch {torch.__version__} is too old to simulate a device.")
    context, folder = multiprocessing.get_context("spawn"), tmp_path_factory.mktemp("device")
    with ProcessPoolExecutor(1, context, initializer=start, initargs=[folder]) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


@pytest.mark.parametrize("name", [name for name in ROWS if name not in SLOW])
def test_the_results_are_those_of_the_cpu_and_stay_on_the_device(name, process):
    process(compare, name, name in QUICK_GRADIENTS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ROWS)
def test_so_are_the_gradients(name, process):
    process(compare, name)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.filterwarnings("ignore::torchgevd.EstimationWarning")
@pytest.mark.parametrize("name", ROWS)
def test_cuda_gives_the_results_and_gradients_of_the_cpu(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gpu = Inputs(torch.device("cuda", 0))
    expected, found = (tensors_in(ROWS[name](on)) for on in (inputs(CPU), gpu))
    assert expected and [x.device for x in found] == [gpu.device] * len(expected), "A result is not on the GPU."
    if gpu.drew_on_a_gpu:  # Its generator gives other numbers than the CPU's.
        assert [(x.ndim, x.dtype) for x in found] == [(x.ndim, x.dtype) for x in expected]
        assert not any(x.isnan().any() for x in found)
    else:
        assert_same_values(found, expected)


def test_the_device_has_cudas_rules(process):
    wrong = ["x + y", "x @ y", "y[0].add_(x[0])", "torch.stack([x[0], y[0]])", "y[x.long()]", "x.gather(0, y.long())"]
    wrong += ["x.numpy()", "x.long() @ x.long()", "torch.rand(3, generator=here)", "x.normal_(generator=host)"]
    wrong += ["torch.rand(3, generator=host, device=x.device)"]
    right = ["x * y[0]", "y[0] * x", "x[y.long()]", "x[[0, 1]]", "y.copy_(x)", "x.tolist()", "x.new_tensor([1, 2]) + 1"]
    right += [
        "torch.rand(3, generator=here, device=x.device)",
        "torch.where(x > 0, x, 0)",
        "(x * 1j).conj() @ (x * 1j)",
    ]
    assert [expression for expression in wrong + right if process(refused, expression)] == wrong


def test_every_public_name_has_a_row():
    from scripts.reference import PUBLIC

    covered = {name for key in ROWS for name in key.partition(":")[0].split()} | set(WITHOUT_A_ROW.split())
    missing = {name for name in PUBLIC if not name.startswith("lightning.")} - covered
    # A class or function that is exported at two paths needs one row.
    missing = {name for name in missing if PUBLIC[name] not in [PUBLIC.get(other) for other in covered]}
    assert missing == set(), "Add a row to ROWS, or the name to WITHOUT_A_ROW if no tensor goes in."


if __name__ == "__main__":
    second_device.install()
    for key in ROWS:
        if any(word in key for word in sys.argv[1:]):
            compare(key)
            print(f"{key}: the same on both devices")
