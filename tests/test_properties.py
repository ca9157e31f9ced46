"""Symmetries, on seeded random scenarios."""

from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgevd as tg
from tests.support import COVARIANCES, FILTERS, assert_close, awkward, build, changed, draw, normal, seed, stacked

seeds = st.integers(0, 10_000)
filters = st.sampled_from([name for name in FILTERS if name != "printed"])
each_covariance = pytest.mark.parametrize("covariance", COVARIANCES)
ARRAY_FREE = [name for name in COVARIANCES if name not in ("AngularCovariance", "auto with array")]


def case(number, covariance, filter):
    return tg.ChannelEstimator(build(covariance, 6), build(filter)), draw(awkward(number), 30, number).blocks


@each_covariance
@given(number=seeds, filter=filters, order=st.permutations(range(3)))
def test_permuting_users(covariance, number, filter, order):
    estimator, blocks = case(number, covariance, filter)
    permuted = changed(blocks, pilot_index=blocks.pilot_index[:, order], power=blocks.power[order])
    assert_close(estimator(permuted), estimator(blocks)[:, order])


@each_covariance
@given(number=seeds, filter=filters, order=st.permutations(range(30)))
def test_permuting_blocks(covariance, number, filter, order):
    estimator, blocks = case(number, covariance, filter)
    assert_close(estimator(blocks[order]), estimator(blocks)[order])


@pytest.mark.parametrize("covariance", ARRAY_FREE)
@given(number=seeds, filter=filters, order=st.permutations(range(6)))
def test_permuting_antennas(covariance, number, filter, order):
    estimator, blocks = case(number, covariance, filter)
    assert_close(estimator(changed(blocks, lambda x: x[:, order])), estimator(blocks)[..., order])


@each_covariance
@given(number=seeds, filter=filters)
def test_batched_equals_looped(covariance, number, filter):
    estimator = tg.ChannelEstimator(build(covariance, 6), build(filter))
    items = [draw(awkward(number, power=[1, 2, 1 + i]), 20, i).blocks for i in range(6)]  # as many as antennas
    looped = torch.stack([estimator(item) for item in items])
    assert_close(estimator(stacked([stacked(items)])), looped[None])


@pytest.mark.parametrize("filter", FILTERS)
def test_batch_axes_of_blocks_and_covariances_broadcast(filter):
    items = [draw(awkward(), 20, i).blocks for i in range(2)]
    fits, apply = [tg.GEVDCovariance(2)(item) for item in items], build(filter)
    assert_close(apply(stacked(items), fits[0])[1], apply(items[1], fits[0]))
    if filter != "LeastSquaresFilter":
        assert_close(apply(items[0], tg.GEVDCovariance(2)(stacked(items)))[1], apply(items[0], fits[1]))


@pytest.mark.parametrize("covariance", [name for name in COVARIANCES if name != "SubtractionCovariance"])
@given(number=seeds, blocks=st.integers(5, 40))
def test_estimates_are_hermitian_and_semidefinite(covariance, number, blocks):
    fit = build(covariance, 6)(draw(awkward(number), blocks, number).blocks)
    for matrices, floor in ((fit.channel, -1e-12), (fit.background, 0)):
        assert_close(matrices, matrices.mH, 1e-14)
        assert torch.linalg.eigvalsh(matrices).min() > floor * matrices.abs().max()


@given(number=seeds, rank=st.sampled_from([1, 3, 6, None]))
def test_the_gevd_follows_any_mixing_of_the_antennas(number, rank):
    blocks, mixing = draw(awkward(number), 30).blocks, normal(6, 6, generator=seed(number))
    estimator = tg.GEVDCovariance(rank, protect=False)
    fit, mixed = estimator(blocks), estimator(changed(blocks, lambda x: mixing @ x))
    assert_close(mixed.channel, mixing @ fit.channel @ mixing.mH)
    assert_close(mixed.background, mixing @ fit.background @ mixing.mH)


@given(number=seeds, cuts=st.lists(st.integers(0, 30), max_size=3))
def test_merged_statistics_equal_whole_ones(number, cuts):
    blocks = draw(awkward(number, activity=0.7), 30).blocks
    edges = [0, *sorted(cuts), 30]
    merged = sum(tg.Statistics.from_blocks(blocks[a:b]) for a, b in pairwise(edges))
    for name, whole in tg.Statistics.from_blocks(blocks).tensors().items():
        assert_close(getattr(merged, name), whole, 1e-12)
