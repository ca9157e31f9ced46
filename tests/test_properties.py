"""Symmetries, on seeded random scenarios."""

import zlib
from itertools import count, pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgevd as tg
from tests.cases import slow, sweep
from tests.support import COVARIANCES, FILTERS, assert_close, awkward, build, changed, draw, normal, seed, stacked
from torchgevd.model.schedule import is_separable

pytestmark = pytest.mark.filterwarnings("ignore:weak_users")  # Small random cells often hold a user who is not heard.

seeds = st.integers(0, 10_000)
STABLE_FILTERS = [name for name in FILTERS if name != "printed"]
ARRAY_FREE = [name for name in COVARIANCES if name not in ("AngularCovariance", "auto with array")]


def each_pair(covariances=COVARIANCES, shift=0):
    return pytest.mark.parametrize(("covariance", "filter"), sweep(covariances, STABLE_FILTERS, shift=shift))


@pytest.fixture
def number(request):
    """A seed that differs from one test case to the next."""
    return zlib.crc32(request.node.name.encode()) % 10_000


def case(number, covariance, filter):
    return tg.ChannelEstimator(build(covariance, 6), build(filter)), draw(awkward(number), 30, number).blocks


def shuffled(size, number):
    """A random order in which nothing keeps its place."""
    order = torch.randperm(size, generator=seed(number))
    return order.roll(1)[order.argsort()]


def assert_same(actual, expected):
    """Zeros have every symmetry, so they do not count."""
    assert expected.any()
    assert_close(actual, expected)


@each_pair()
def test_permuting_users(covariance, filter, number):
    (estimator, blocks), order = case(number, covariance, filter), shuffled(3, number)
    permuted = changed(blocks, pilot_index=blocks.pilot_index[:, order], power=blocks.power[order])
    assert_same(estimator(permuted), estimator(blocks)[:, order])


@each_pair(shift=1)
def test_permuting_blocks(covariance, filter, number):
    (estimator, blocks), order = case(number, covariance, filter), shuffled(30, number)
    assert_same(estimator(blocks[order]), estimator(blocks)[order])


@each_pair(ARRAY_FREE, shift=2)
def test_permuting_antennas(covariance, filter, number):
    (estimator, blocks), order = case(number, covariance, filter), shuffled(6, number)
    assert_same(estimator(changed(blocks, lambda x: x[:, order])), estimator(blocks)[..., order])


@each_pair(shift=3)
def test_batched_equals_looped(covariance, filter, number):
    estimator = tg.ChannelEstimator(build(covariance, 6), build(filter))
    # With as many stations as antennas, a mix-up of those two axes would raise no error.
    items = [draw(awkward(number, power=[1, 2, 1 + i]), 20, i).blocks for i in range(6)]
    together = estimator(stacked([stacked(items)]))
    for station in shuffled(6, number)[:2]:
        assert_same(together[0, station], estimator(items[station]))


@pytest.mark.parametrize("filter", FILTERS)
def test_batch_axes_of_blocks_and_covariances_broadcast(filter):
    items = [draw(awkward(), 20, i).blocks for i in range(2)]
    fits, apply = [tg.GEVDCovariance(2)(item) for item in items], build(filter)
    assert_same(apply(stacked(items), fits[0])[1], apply(items[1], fits[0]))
    if filter != "LeastSquaresFilter":
        assert_same(apply(items[0], tg.GEVDCovariance(2)(stacked(items)))[1], apply(items[0], fits[1]))


@pytest.mark.parametrize("covariance", [name for name in COVARIANCES if name != "SubtractionCovariance"])
@pytest.mark.parametrize("blocks", [5, 27, *map(slow, (6, 8, 11, 15, 20, 40))])
def test_estimates_are_hermitian_and_semidefinite(covariance, blocks, number):
    draws = (draw(awkward(number), blocks, x).blocks for x in count(number))
    # A short random schedule may fail to tell the users apart, and the joint fits rightly refuse that.
    fit = build(covariance, 6)(next(x for x in draws if is_separable(x.pilot_index, x.pilots)))
    for matrices, floor in ((fit.channel, -1e-12), (fit.background, 0)):
        assert_close(matrices, matrices.mH, 1e-14)
        assert torch.linalg.eigvalsh(matrices).min() > floor * matrices.abs().max()


@given(number=seeds, rank=st.sampled_from([1, 3, 6, None]))
def test_the_gevd_follows_any_mixing_of_the_antennas(number, rank):
    blocks, mixing = draw(awkward(number), 30).blocks, normal(6, 6, generator=seed(number))
    estimator = tg.GEVDCovariance(rank, protect=False)
    fit, mixed = estimator(blocks), estimator(changed(blocks, lambda x: mixing @ x))
    assert_same(mixed.channel, mixing @ fit.channel @ mixing.mH)
    assert_same(mixed.background, mixing @ fit.background @ mixing.mH)


@given(number=seeds, cuts=st.lists(st.integers(0, 30), max_size=3))
def test_merged_statistics_equal_whole_ones(number, cuts):
    blocks = draw(awkward(number, activity=0.7), 30).blocks
    edges = [0, *sorted(cuts), 30]
    merged = sum(tg.Statistics.from_blocks(blocks[a:b]) for a, b in pairwise(edges))
    for name, whole in tg.Statistics.from_blocks(blocks).tensors().items():
        assert_close(getattr(merged, name), whole, 1e-12)
