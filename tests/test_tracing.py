"""The paper's modules as one graph, and the others as one opaque step of a compiled model."""

import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torchgevd as tg
from tests.support import changed, seed

SCENARIO = tg.Scenario.paper(antennas=6, users=2, pilots=4, data_samples=5)
FIRST, SECOND = (SCENARIO.sample(200, seed(x), dtype=torch.complex128).blocks for x in (0, 1))
slow = pytest.mark.slow


def exported(module, *arguments):
    return torch.export.export(module, arguments).module()


def compiled(module, *_, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(module, fullgraph=True, backend=backend)


def optimized(module, *_):
    return compiled(module, backend="inductor")


class Model(nn.Module):
    """An estimator within a model that takes plain tensors."""

    def __init__(self, covariance):
        super().__init__()
        self.estimator = tg.ChannelEstimator(covariance, tg.MMSEFilter())

    def forward(self, pilot, data, pilot_index, power):
        return self.estimator(tg.Blocks(pilot, data, pilot_index, power=power))


@pytest.mark.parametrize("trace", [exported, pytest.param(compiled, marks=slow)])
@pytest.mark.parametrize("filter", [tg.LeastSquaresFilter(), tg.MMSEFilter()], ids=["ls", "mmse"])
def test_a_filter_is_one_graph_that_checks_its_input(trace, filter):
    known = SCENARIO.covariances
    graph = trace(filter, FIRST, known)
    assert_close(graph(SECOND, known), filter(SECOND, known))
    with pytest.raises((RuntimeError, ValueError), match="pilot has NaN"):
        graph(SECOND._with(pilot=SECOND.pilot * torch.nan), known)


@pytest.mark.parametrize("lengths", [[200], pytest.param([200, 90, 70], marks=slow)])
def test_the_papers_estimator_compiles_to_one_graph(lengths):
    estimator = tg.ChannelEstimator(tg.GEVDCovariance(2), tg.MMSEFilter())
    graph = compiled(estimator, backend="eager")
    for length in lengths:
        assert_close(graph(FIRST[:length], SECOND), estimator(FIRST[:length], SECOND))


@slow
@pytest.mark.parametrize(
    ("trace", "covariance"),
    [
        (exported, tg.SubtractionCovariance()),
        (exported, tg.GEVDCovariance()),
        (compiled, tg.GEVDCovariance(3)),
        (compiled, tg.SubtractionCovariance("auto")),
    ],
)
def test_a_traced_fit_treats_faults_as_the_module_does(trace, covariance):
    still = SCENARIO.record(200, seed(2), doppler=0, dtype=torch.complex128).sample(200, seed(3)).blocks
    loud = changed(SECOND, lambda x: x * (1 + 1e3 * (torch.arange(200) == 7))[:, None, None])
    alone = tg.Scenario.paper(antennas=6, users=2, pilots=4, data_samples=5, cells=1, noise=1e-9, spread=5)
    noiseless = alone.sample(200, seed(4), dtype=torch.complex128).blocks
    graph = trace(covariance, FIRST)
    for blocks in (SECOND, still, loud, SECOND._with(data=3 * SECOND.data), noiseless):
        with warnings.catch_warnings(action="ignore", category=tg.EstimationWarning):
            expected = covariance(blocks)
        assert_close(tree_leaves(graph(blocks)), tree_leaves(expected), rtol=1e-4, atol=1e-6)
    with pytest.raises(RuntimeError, match="dead antenna"):
        graph(changed(SECOND, lambda x: x * (torch.arange(6) > 0)[:, None]))


@slow
@pytest.mark.parametrize(("trace", "powers"), [(exported, (200, 2)), (compiled, (200, 2)), (optimized, (2,))])
def test_a_model_around_the_estimator_has_its_results_and_gradients(trace, powers):
    model, power = Model(tg.GEVDCovariance([2, 3])), 1 + torch.rand(powers, generator=seed(0)) / 10
    graph = trace(model, FIRST.pilot, FIRST.data, FIRST.pilot_index, power)

    def with_gradient(function):
        pilot = SECOND.pilot.clone().requires_grad_()
        channel = function(pilot, SECOND.data, SECOND.pilot_index, power)
        return channel, torch.autograd.grad(channel.abs().square().sum(), pilot)

    assert_close(with_gradient(graph), with_gradient(model))
    with pytest.raises(RuntimeError, match="pilot_index needs whole numbers"):
        graph(SECOND.pilot, SECOND.data, SECOND.pilot_index + 1, power)


def test_an_export_is_saved_with_only_the_operators_of_torch(tmp_path):
    torch.export.save(torch.export.export(tg.LeastSquaresFilter(), (FIRST,)), tmp_path / "ls.pt2")
    with torch.serialization.safe_globals([tg.Blocks]):  # The file holds the example input too.
        program = torch.export.load(tmp_path / "ls.pt2")
    assert_close(program.module()(SECOND), tg.LeastSquaresFilter()(SECOND))
    assert not any("torchgevd" in str(node.target) for node in program.graph.nodes)
    with pytest.raises(ValueError, match="cannot be exported"):
        torch.export.export(tg.ChannelEstimator(), (FIRST,))


@slow
@pytest.mark.parametrize(
    "kind", ["default", "posterior", "stream", "combiner", "wideband", "solve", "predict", "denoise"]
)
def test_another_module_is_one_opaque_step(kind):
    grid, known = (
        tg.WidebandScenario(4, cells=1, resource_blocks=2, snr_db=10.0, continuous=True).sample(2, seed(0)).grid,
        SCENARIO.covariances,
    )
    estimator, wideband, stream = tg.ChannelEstimator(), tg.ofdm.ChannelEstimator(), tg.OnlineEstimator()
    combiner, channel = tg.MMSECombiner(), estimator(FIRST)
    csi = grid.received[:, :, 2]
    step = {
        "default": lambda: estimator(FIRST),
        "posterior": lambda: estimator.posterior(FIRST).error_variance,
        "stream": lambda: stream(FIRST),
        "combiner": lambda: combiner(FIRST, known, channel),
        "wideband": lambda: wideband(grid),
        "solve": lambda: wideband.solve(grid).channel(),
        "predict": lambda: wideband.predict(grid, 1e-3).channel,
        "denoise": lambda: tg.ofdm.denoise(csi, 30e3).channel,
    }[kind]
    graphs = []

    def counted(graph, _):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    result = torch.compile(lambda x: x.sin() * step(), backend=counted)(torch.ones(()))
    stream.reset()
    assert_close(result, torch.ones(()).sin() * step())
    assert len(graphs) == 2  # One comes before the step, and one after it.
