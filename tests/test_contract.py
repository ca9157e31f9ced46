"""What holds for every exported narrowband estimator and filter. test_protocol.py has what wideband ones share."""

import copy
import io
import pickle
import warnings
from itertools import product

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgevd as tg
from tests.support import (
    COMBINERS,
    COVARIANCES,
    DOUBLE,
    FILTERS,
    assert_close,
    awkward,
    build,
    changed,
    draw,
    normal,
    operations,
    seed,
    stacked,
)
from torchgevd.covariance.auto import FADED

pytestmark = pytest.mark.filterwarnings("ignore:weak_users")  # Small random cells often hold a user who is not heard.

# These run several other fits in turn, and cost ten times as much. The default run gives them the main tests only.
COMPOSITE = ("auto with array", "DataAidedCovariance")
# The costly tests take every estimator with one filter, and every filter with an estimator of each kind.
PAIRS = list(dict.fromkeys([*product(COVARIANCES, ["ImprovedMMSEFilter"]), *product(["rank 2"], FILTERS)]))
MORE_PAIRS = list(dict.fromkeys([*PAIRS, *product(["AutoCovariance"], FILTERS)]))


def each(names, values, quick):
    """Parametrises over `values`, of which those that fail the test `quick` are slow."""
    rows = [value if isinstance(value, tuple) else (value,) for value in values]
    marked = [pytest.param(*row, marks=[] if quick(*row) else [pytest.mark.slow]) for row in rows]
    return pytest.mark.parametrize(names, marked)


each_filter = pytest.mark.parametrize("filter", FILTERS)
each_covariance = each("covariance", COVARIANCES, lambda covariance: covariance not in COMPOSITE)
each_part = each("covariance, filter", MORE_PAIRS, lambda *pair: pair in PAIRS and pair[0] not in COMPOSITE)
each_part_in_full = each("covariance, filter", MORE_PAIRS, lambda *pair: pair in PAIRS)
each_pair = each("covariance, filter", product(COVARIANCES, FILTERS), lambda *pair: pair in PAIRS)


@pytest.fixture(scope="module")
def sample():
    return draw(awkward(antennas=4, activity=[1, 0.8, 1]), 24)


def pair(covariance, filter="ImprovedMMSEFilter", antennas=4):
    return tg.ChannelEstimator(build(covariance, antennas), build(filter))


def assert_slope(function, inputs, tolerance):
    """One backward pass agrees with a central difference, along one direction of all inputs and outputs."""
    inputs, generator, step = [x.detach().clone().requires_grad_() for x in inputs], seed(0), 3e-7
    values = function(*inputs)
    weights = normal(*values.shape, generator=generator, dtype=values.dtype)
    gradients = torch.autograd.grad(values, inputs, weights)
    # Each input moves half along its gradient and half at random, and the further the smaller its gradient is.
    # That way all inputs weigh alike in the slope, and none hides behind the others.
    sizes = torch.stack([g.norm() for g in gradients])
    sizes, directions = sizes.clamp(min=sizes.max() / 100), []
    for gradient, size in zip(gradients, sizes, strict=True):
        random = normal(*gradient.shape, generator=generator, dtype=gradient.dtype)
        directions.append((gradient / size + random / random.norm()) * sizes.max() / size)
    parts = torch.stack([(g.conj() * d).real.sum() for g, d in zip(gradients, directions, strict=True)])
    with torch.no_grad():
        above, below = (function(*(x + s * d for x, d in zip(inputs, directions, strict=True))) for s in (step, -step))
    assert (parts.sum() - (weights * (above - below)).sum() / (2 * step)).abs() <= tolerance * parts.abs().max()


def test_every_exported_module_is_under_contract():
    modules = {
        name for name in tg.__all__ if isinstance(kind := getattr(tg, name), type) and issubclass(kind, torch.nn.Module)
    }
    assert all(isinstance(build(name, 4), tg.CovarianceEstimator) for name in COVARIANCES)
    assert all(isinstance(build(name), tg.Filter) for name in FILTERS)
    bases = {"CovarianceModule", "FilterModule"}
    assert modules - {*COVARIANCES, *FILTERS, *COMBINERS} == {"ChannelEstimator", "OnlineEstimator", *bases}


def from_signals_to_nmse(covariance, filter, sample):
    """A function of all that can be differentiated in a sample, and its inputs."""
    estimator, blocks = pair(covariance, filter), sample.blocks

    def loss(pilot, data, codebook, power):
        signals = tg.Blocks(pilot, data, blocks.pilot_index, codebook, power)
        estimate = estimator.posterior(signals[:18], signals[18:])
        return torch.cat([tg.nmse(estimate, sample.channel[18:]), estimate.error_variance.sum((0, 2))]).log()

    return loss, [x.clone().requires_grad_() for x in (blocks.pilot, blocks.data, blocks.codebook, blocks.power)]


@each_part_in_full
def test_the_slope_from_signals_to_nmse(covariance, filter, sample):
    assert_slope(*from_signals_to_nmse(covariance, filter, sample), 1e-5)


@pytest.mark.slow
@each_part
def test_gradcheck_from_signals_to_nmse(covariance, filter, sample):
    loss, inputs = from_signals_to_nmse(covariance, filter, sample)
    assert torch.autograd.gradcheck(loss, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)


@each_covariance
def test_the_slope_with_fewer_blocks_than_antennas_and_a_jammer(covariance):
    scenario = tg.Scenario.paper(antennas=12, users=2, pilots=3, data_samples=5, jammer_db=25.0)
    train, test = draw(scenario, 9), draw(scenario, 4, 1)
    estimator = pair(covariance, antennas=12)
    if covariance == "SubtractionCovariance":
        estimator.covariance.regularizer = "auto"

    def loss(pilot):
        return tg.nmse(estimator(changed(train.blocks, pilot=pilot), test.blocks), test.channel).log()

    assert_slope(loss, [train.blocks.pilot], 1e-4)


@each("covariance, filter", MORE_PAIRS, lambda covariance, _: covariance == "rank 2")
def test_second_derivatives_are_right_or_raise(covariance, filter, sample):
    estimator, direction = pair(covariance, filter), normal(*sample.blocks.pilot.shape, generator=seed(0))

    def slope(step):
        loss = tg.nmse(estimator(changed(sample.blocks, pilot=sample.blocks.pilot + step * direction)), sample.channel)
        return torch.autograd.grad(loss.sum(), step, create_graph=True)[0]

    zero, above, below = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0, 1e-5, -1e-5))
    try:
        (second,) = torch.autograd.grad(slope(zero), zero)
    except RuntimeError as error:
        assert "first derivatives only" in str(error)
    else:
        assert_close(second, (slope(above) - slope(below)) / 2e-5, 1e-5)


@pytest.mark.parametrize("filter", [name for name in FILTERS if build(name).needs_covariances])
def test_gradients_reach_given_covariances(filter, sample):
    known = awkward(antennas=4).covariances

    def loss(channel, background):
        return tg.nmse(build(filter)(sample.blocks, tg.Covariances(channel, background)), sample.channel)

    assert_slope(loss, [known.channel, known.background], 1e-5)


@pytest.mark.parametrize(
    "make", [tg.SubtractionCovariance, lambda w: tg.GEVDCovariance(2, w), lambda w: tg.GEVDCovariance(None, w)]
)
def test_gradients_reach_the_regularizer(make, sample):
    weight = torch.nn.Parameter(torch.tensor(0.2, dtype=torch.float64))
    assert list(make(weight).parameters()) == [weight]
    assert torch.autograd.gradcheck(lambda w: make(w)(sample.blocks).channel, weight, fast_mode=True)


@each_pair
def test_shapes_types_and_silence(covariance, filter, sample):
    blocks = sample.blocks.to(torch.complex64)
    estimator = pair(covariance, filter)
    estimate, fit = estimator(blocks), estimator.covariance(blocks)
    assert estimate.shape == sample.channel.shape and estimate.dtype == torch.complex64
    assert torch.equal(estimate.abs().sum(-1) == 0, blocks.pilot_index < 0)
    assert estimator.filter(blocks[:0], fit).shape == (0, 3, 4)
    posterior = estimator.filter.posterior(blocks, fit)
    assert torch.equal(posterior.channel, estimate) and posterior.error_variance.dtype == torch.float32
    assert torch.equal(posterior.error_variance.sum(-1) == 0, blocks.pilot_index < 0)
    assert_close(posterior.error_covariance().diagonal(dim1=-2, dim2=-1), posterior.error_variance, 1e-5)
    assert estimator.filter.posterior(blocks[:0], fit).error_covariance().shape == (0, 3, 4, 4)


@each_covariance
def test_complex64_gradients_are_close(covariance, sample):
    def gradient(dtype):
        blocks = sample.blocks.to(dtype)
        blocks = changed(blocks, pilot=blocks.pilot.clone().requires_grad_())
        return torch.autograd.grad(tg.nmse(pair(covariance)(blocks), sample.channel).mean(), blocks.pilot)[0]

    assert_close(gradient(torch.complex64), gradient(DOUBLE), 1e-2)


@each_covariance
def test_modules_survive_casts_autocast_pickling_and_state_dict(covariance, sample):
    # The data-aided filter is costly, so one estimator tries it.
    filter = "DataAidedFilter" if covariance == "rank 2" else "ImprovedMMSEFilter"
    estimator, blocks = pair(covariance, filter), sample.blocks.to(torch.complex64)
    expected = estimator(blocks)
    stored, restored = io.BytesIO(), pair(covariance, filter)
    torch.save(estimator.state_dict(), stored)
    restored.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    for other in (restored, pickle.loads(pickle.dumps(estimator)), copy.deepcopy(estimator).double().to("cpu")):
        assert torch.equal(other(blocks), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(estimator(blocks), expected)
    assert_close(estimator.to(torch.bfloat16)(blocks), expected, 0.05)


@each("covariance, filter", MORE_PAIRS, lambda *pair: pair == ("AutoCovariance", "ImprovedMMSEFilter"))
def test_no_tensor_is_made_on_the_default_device(covariance, filter, sample):
    estimator, blocks = pair(covariance, filter), sample.blocks
    expected = estimator(blocks)
    pilot = blocks.pilot.clone().requires_grad_()

    class NoMeta(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            assert not any(x.is_meta for x in tree_leaves(result) if isinstance(x, torch.Tensor)), function
            return result

    # The signals are on the CPU, so anything made without naming its device lands on another one.
    with torch.device("meta"), NoMeta():
        estimate = estimator.posterior(changed(blocks, pilot=pilot))
        (tg.nmse(estimate, sample.channel).sum() + estimate.error_variance.sum()).backward()
    assert_close(estimate.channel, expected)


@each("covariance", COVARIANCES, lambda covariance: covariance in ("GEVDCovariance", "AutoCovariance"))
def test_host_syncs_grow_with_neither_the_blocks_nor_the_stations(covariance):
    # On a GPU these wait for the device or copy to it. Those that do nothing on the CPU show only as Python calls.
    waiting = ("_local_scalar_dense", "nonzero", "unique", "equal", "eigh", "svd", "check_errors")
    copying = ("tolist", "cpu", "numpy", "tensor", "as_tensor", "new_tensor", "from_numpy")

    class Copies(TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.count += getattr(function, "__name__", "") in copying
            return function(*args, **kwargs or {})

    scenario, estimator, counts = (
        tg.Scenario.paper(antennas=4, users=8, pilots=4, data_samples=4),
        pair(covariance),
        set(),
    )
    for stations, size in ((1, 100), (1, 1000), (6, 100)):
        blocks = stacked(draw(scenario, size, station).blocks for station in range(stations))
        with warnings.catch_warnings(action="ignore"), Copies() as copies:
            waits = operations(estimator, blocks, names=waiting)
        # Naming the users and stations in a warning reads them back: two searches, each copied to the host.
        warned = isinstance(estimator.covariance, tg.AutoCovariance)
        warned = warned and (estimator.covariance(blocks).weights["zero"] > FADED).any().item()
        counts.add((waits - 2 * warned, copies.count - 2 * warned))
    assert len(counts) == 1 and min(counts.pop()) > 0


@each("covariance, filter", MORE_PAIRS, lambda covariance, _: covariance == "rank 2")
def test_the_backward_pass_keeps_no_matrix_for_each_block(covariance, filter):
    scenario = tg.Scenario.paper(antennas=128, users=2, cells=1, pilots=2, data_samples=2)
    estimator = pair(covariance, filter, 128)

    def kept(size):
        blocks, storages = draw(scenario, size).blocks, {}

        def pack(x):
            storages[x.untyped_storage().data_ptr()] = x.untyped_storage()
            return x.detach()  # The tensor itself would make a cycle with its graph, which is never freed.

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda x: x):
            estimator(changed(blocks, lambda x: x.clone().requires_grad_()))
        return sum(storage.nbytes() for storage in storages.values())

    assert (kept(260) - kept(130)) / 130 < 128**2 * 16 / 2


@each_covariance
def test_inference_mode_does_not_break_a_later_backward_pass(covariance):
    power = torch.ones(3, dtype=torch.float64, requires_grad=True)
    scenario, estimator = awkward(antennas=4, power=power), pair(covariance)
    with torch.inference_mode():
        estimator(draw(scenario, 24).blocks)
    sample = draw(scenario, 24)
    tg.nmse(estimator(sample.blocks), sample.channel).sum().backward()
    assert power.grad.isfinite().all() and power.grad.abs().min() > 0


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@each_covariance
@each_filter
def test_cuda_matches_the_cpu(covariance, filter, sample):
    results = []
    for device in ("cpu", "cuda"):
        blocks = changed(sample.blocks.to(device), lambda x: x.clone().requires_grad_())
        estimate = pair(covariance, filter).to(device)(blocks)
        assert estimate.device.type == device
        results.append([estimate, *torch.autograd.grad(estimate.abs().square().sum(), blocks.pilot)])
    for on_cpu, on_gpu in zip(*results, strict=True):
        assert_close(on_gpu.cpu(), on_cpu, 1e-6)


def test_the_global_generator_is_left_alone():
    before = torch.get_rng_state()
    blocks = tg.Scenario.paper(antennas=4, users=2, placement="random").sample(20).blocks
    for covariance in COVARIANCES:
        pair(covariance)(blocks)
    tg.LearnedCovariance(generator=seed(1))
    assert torch.equal(torch.get_rng_state(), before)
