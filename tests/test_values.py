"""Blocks, Statistics, Covariances and nmse: what they take, and what they refuse."""

import pickle

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

import torchgevd as tg
from tests.support import DOUBLE, assert_close, awkward, changed, draw, stacked


@pytest.fixture(scope="module")
def blocks():
    return draw(awkward(), 10).blocks


def with_entry(x, value):
    x = x.clone().to(torch.result_type(x, value))
    x.view(-1)[2] = value
    return x


@pytest.mark.parametrize(
    ("field", "spoil", "message"),
    [
        ("pilot", lambda x: x[0], r"pilot has shape \(6, 4\); it needs \(..., T, N, P\)"),
        ("pilot", lambda x: x[..., :1], "pilot has P = 1.*at least 2"),
        ("pilot", lambda x: with_entry(x, np.nan), r"pilot has NaN or infinity at index \[0, 0, 2\]"),
        ("pilot", lambda x: "signal", "pilot is a str"),
        ("data", lambda x: x[:, :5], r"data has shape \(10, 5, 12\).*\(10, 6\)"),
        ("data", lambda x: with_entry(x, np.inf), "data has NaN"),
        ("pilot_index", lambda x: x[:9], r"pilot_index has shape \(9, 3\).*T = 10"),
        ("pilot_index", lambda x: x.expand(2, 10, 3), "pilot_index has shape"),
        ("pilot_index", lambda x: with_entry(x, 4), r"pilot_index is 4 at index \[0, 2\].*P - 1 = 3"),
        ("pilot_index", lambda x: with_entry(x, -2), "pilot_index is -2"),
        ("pilot_index", lambda x: with_entry(x, 0.5), "pilot_index is 0.5"),
        ("codebook", lambda x: x[:3], r"codebook has shape \(3, 4\)"),
        ("codebook", lambda x: x + 0.1, "codebook.*orthogonal"),
        ("codebook", lambda x: x / 2, "squared norm P = 4"),
        ("power", lambda x: x[:2], r"power has shape \(2,\).*\(3,\)"),
        ("power", lambda x: with_entry(x, 0), r"power is 0 at index \[2\]"),
        ("power", lambda x: with_entry(x, np.nan), "power has NaN"),
    ],
)
def test_bad_blocks(blocks, field, spoil, message):
    with pytest.raises(ValueError, match=message):
        changed(blocks, **{field: spoil(getattr(blocks, field))})


def test_numpy_arrays_of_any_layout_and_mixed_precision(blocks):
    pilot, data = blocks.pilot.numpy()[::-1].astype(">c16")[::-1], blocks.data.numpy().astype("c8")
    read = tg.Blocks(pilot, np.asfortranarray(data), blocks.pilot_index.numpy().astype("u1"))
    assert torch.equal(read.pilot, blocks.pilot) and torch.equal(read.pilot_index, blocks.pilot_index)
    assert read.data.dtype == DOUBLE and read.power.tolist() == [1, 1, 1]
    assert_close(read.codebook, np.fft.fft(np.eye(4)), 1e-15)


def test_slices_casts_and_collation(blocks):
    batch = stacked([blocks, blocks])
    assert torch.equal(batch[2:5].data[1], blocks.data[2:5]) and len(batch[-1]) == 1
    assert torch.equal(tg.Blocks.cat([blocks[:3], blocks[3:]]).pilot_index, blocks.pilot_index)
    for asked, kept in ((torch.float32, torch.complex64), (torch.bfloat16, torch.complex64), (torch.float64, DOUBLE)):
        cast = blocks.to(asked)
        assert (cast.pilot.dtype, cast.data.dtype, cast.pilot_index.dtype) == (kept, kept, torch.int64)
    assert all(x.is_meta for x in vars(blocks.to("meta")).values())
    with pytest.raises(ValueError, match="codebook differs"):
        stacked([blocks, changed(blocks, codebook=None)])


def test_statistics_have_a_fixed_size_and_merge_across_powers(blocks):
    few, many = (tg.Statistics.from_blocks(part).tensors() for part in (blocks[:1], blocks))
    assert [x.shape for x in few.values()] == [x.shape for x in many.values()]
    merged = tg.Statistics.from_blocks(blocks) + tg.Statistics.from_blocks(changed(blocks, power=3 * blocks.power))
    assert_close(merged.power, 2 * blocks.power)
    with pytest.raises(ValueError, match="same sizes"):
        merged + tg.Statistics.from_blocks(changed(blocks, lambda x: x[:, :3]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: tg.GEVDCovariance(7)(b), "rank is 7.*N = 6"),
        (lambda b: tg.GEVDCovariance([1, 7, 2])(b), r"rank \[1, 7, 2\].*N = 6"),
        (lambda b: tg.GEVDCovariance([1, 2])(b), "rank has shape.*K = 3"),
        (lambda b: tg.GEVDCovariance(-1), "rank is -1"),
        (lambda b: tg.GEVDCovariance(2, 1.5), "regularizer is 1.5"),
        (lambda b: tg.SubtractionCovariance("ledoit"), "regularizer is 'ledoit'"),
        (lambda b: tg.GEVDCovariance()(draw(awkward(), 3)), "blocks is a Sample.*Pass its .blocks"),
        (lambda b: tg.LikelihoodCovariance()(tg.Statistics.from_blocks(b)), "blocks is a Statistics"),
        (lambda b: tg.ImprovedMMSEFilter("paper"), "form is 'paper'"),
        (lambda b: tg.MMSEFilter()(b, awkward(antennas=4).covariances), r"\(3, 4, 4\).*\(3, 6, 6\)"),
        (lambda b: tg.Covariances(torch.eye(3)[None], torch.eye(4)), "background has shape"),
        (lambda b: tg.Covariances(torch.ones(1, 3, 3).tril(), torch.eye(3)), "channel differs from its conjugate"),
        (lambda b: tg.Covariances(torch.eye(3)[None], torch.eye(3) / 0), "background has NaN"),
        (lambda b: tg.nmse(torch.ones(2, 3, 4), torch.ones(2, 4, 3)), "same .T, K, N."),
        (lambda b: tg.nmse(torch.ones(2, 3, 4), torch.zeros(2, 3, 4)), "channel is zero"),
        (lambda b: tg.nmse(torch.ones(2, 3, 4) * np.nan, torch.ones(2, 3, 4)), "estimate has NaN"),
        (lambda b: tg.PlanarArray(2, 2, 3), "polarizations is 3"),
        (lambda b: tg.PlanarArray(2, 2, spacing=(0.5, 0)), "spacing is 0"),
        (lambda b: tg.PlanarArray(2, 2, order=("row", "column")), "order is.*'polarization'"),
        (lambda b: b.through(torch.ones(6, 3)), r"front_end has shape \(6, 3\).*N = 6"),
        (lambda b: b.through(torch.ones(2, 3, 6)), "front_end has the leading axes"),
        (lambda b: changed(b, power=torch.ones(9, 3)), r"power has shape \(9, 3\).*\(10, 3\)"),
        (lambda b: changed(b, data_power=0), "data_power is 0"),
        (lambda b: tg.Estimate(torch.ones(2, 3, 4), torch.ones(2, 3)), "error_variance is"),
        (lambda b: tg.LeastSquaresFilter().posterior(b), "covariances is None"),
        (lambda b: tg.ChannelEstimator(filter=torch.nn.Identity()).posterior(b), "states no error"),
        (lambda b: tg.LinearArray(0), "antennas is 0"),
    ],
)
def test_bad_arguments(blocks, call, message):
    with pytest.raises(ValueError, match=message):
        call(blocks)


def test_nmse_is_a_ratio_of_energies_for_each_user():
    channel = 1e-25 * torch.tensor([[[1j], [2]], [[3], [2j]]])
    estimate = 1e-25 * torch.tensor([[[-1j], [2]], [[3], [0j]]])
    assert tg.nmse(estimate, channel).tolist() == pytest.approx([0.4, 0.5])


def test_values_are_pytrees_that_move_detach_and_collate(blocks):
    tracked = changed(blocks, lambda x: x.clone().requires_grad_())
    fit = tg.AutoCovariance()(tracked)
    estimate = tg.DataAidedFilter().posterior(tracked, fit)
    for value in (tracked, fit, estimate, tg.Statistics.from_blocks(tracked)):
        leaves, structure = tree_flatten(value)
        assert all(isinstance(leaf, torch.Tensor) for leaf in leaves) and len(leaves) > 2
        assert type(tree_unflatten(leaves, structure)) is type(value)
        assert all(leaf.is_meta for leaf in tree_leaves(value.to("meta")))
        assert not any(leaf.requires_grad for leaf in tree_leaves(value.detach()))
    single = estimate.to(torch.float32)
    assert {single.channel.dtype, single.symbols.dtype, single.error_covariance().dtype} == {torch.complex64}
    assert single.error_variance.dtype == torch.float32
    assert_close(stacked([estimate, estimate])[2:4].error_covariance()[1], estimate.error_covariance()[2:4])
    assert_close(tg.MMSEFilter()(blocks, stacked([fit, fit]))[1], tg.MMSEFilter()(blocks, fit))
    assert_close(pickle.loads(pickle.dumps(estimate.detach())).error_covariance(), estimate.error_covariance())


def test_a_sample_keeps_its_symbols_and_stays_a_tuple_of_four():
    sample = draw(awkward(cells=1, noise=0.0, activity=0.7, data_power=[4, 1, 9]), 20)
    blocks, channel, _, _ = sample
    assert sample[:60] == tuple(sample) and len(sample) == 4
    assert_close((channel * torch.tensor([2, 1, 3])[:, None]).mT @ sample.symbols, blocks.data, 1e-6)
    part = sample.at[5:9]
    assert torch.equal(part.symbols, sample.symbols[5:9]) and torch.equal(part.blocks.pilot, blocks.pilot[5:9])
    for same in (pickle.loads(pickle.dumps(sample)), sample._replace(noise=None), sample.to("cpu")):
        assert torch.equal(same.symbols, sample.symbols)
    assert stacked([sample, sample]).at[-1].symbols.shape == (2, 1, 3, 12)


def test_covariances_keep_their_diagnostics_apart_and_an_assignment_changes_one_field():
    scenario = tg.Scenario.paper(antennas=4, users=2)
    blocks = scenario.sample(20, torch.Generator().manual_seed(0)).blocks
    fit = tg.GEVDCovariance(2)(blocks)
    assert fit.stats.keys() == {"spectrum", "rank"} and fit.rank.tolist() == [2, 2] and fit.weights is None
    assert torch.equal(tg.MMSEFilter()(blocks, fit), tg.MMSEFilter()(blocks, fit._with(stats={})))
    before = dict(vars(fit))
    fit.interference = doubled = 2 * fit.interference
    assert fit.interference is doubled
    assert [name for name, x in vars(fit).items() if x is not before[name]] == ["given_interference"]
    with pytest.raises(TypeError, match="ranks"):
        tg.Covariances(fit.channel, fit.background, ranks=fit.rank)
    with pytest.raises(ValueError, match="different fields"):
        torch.utils.data.default_collate([fit._with(stats={}), fit])
