import numpy as np
import pytest
import scipy.linalg
import torch

from tests import oracle
from tests.support import DOUBLE, assert_close, definite, normal, seed
from torchgevd.linalg import generalized_eigh, low_rank_difference


def pencil(*batch, n=5):
    generator = seed(0)
    return 2 * definite(*batch, n=n, generator=generator), definite(*batch, n=n, generator=generator)


def test_generalized_eigh_matches_scipy():
    a, b = pencil()
    values, vectors = generalized_eigh(a, b)
    assert_close(values, scipy.linalg.eigh(a.numpy(), b.numpy())[0])
    assert_close(vectors.mH @ b @ vectors, torch.eye(5))
    assert_close(vectors.mH @ a @ vectors, values.diag())


@pytest.mark.parametrize("rank", [0, 1, 3, 5])
def test_low_rank_difference_matches_numpy(rank):
    a, b = pencil()
    assert_close(low_rank_difference(a, b, rank), oracle.low_rank_difference(a.numpy(), b.numpy(), rank))


def test_batch_of_size_n_with_a_rank_each_and_a_shared_b():
    a, b = pencil(5)
    looped = torch.stack([low_rank_difference(a[i], b[0], i) for i in range(5)])
    assert_close(low_rank_difference(a, b[0], [0, 1, 2, 3, 4]), looped)


def test_equal_matrices_have_rank_zero():
    a, _ = pencil()
    assert not low_rank_difference(a, a, 5).any()


@pytest.mark.parametrize("factor", [1e-30, 1e20])
def test_scale_does_not_matter(factor):
    a, b = (x.to(torch.complex64) for x in pencil())
    assert_close(low_rank_difference(factor * a, factor * b, 2) / factor, low_rank_difference(a, b, 2), 1e-5)


def test_types_are_kept_and_promoted():
    a, b = pencil()
    assert low_rank_difference(a.real.float(), b.real.float(), 2).dtype == torch.float32
    assert low_rank_difference(a.to(torch.complex64), b.real, 2).dtype == DOUBLE
    assert generalized_eigh(a.to(torch.complex64), b.to(torch.complex64))[0].dtype == torch.float32


@pytest.mark.parametrize("dtype", [DOUBLE, torch.complex64])
def test_every_matrix_of_31_samples_of_32_antennas_is_refused(dtype):
    for number in range(40):
        x = normal(32, 31, generator=seed(number))
        with pytest.raises(ValueError, match="b is singular"):
            generalized_eigh(torch.eye(32, dtype=dtype), (x @ x.mH).to(dtype))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, b: (a.tril(), b, 2), "a differs from its conjugate transpose"),
        (
            lambda a, b: (a, b.index_put((torch.tensor(0), torch.tensor(3)), b.new_tensor(np.nan)), 2),
            r"b has NaN.*\[0, 3\]",
        ),
        (lambda a, b: (a, -b, 2), "b is singular or indefinite"),
        (lambda a, b: (a, b[:4, :4], 2), "same size"),
        (lambda a, b: (a[:4], b, 2), "square"),
        (lambda a, b: (a.expand(2, 5, 5), b.expand(3, 5, 5), 2), "batch axes"),
        (lambda a, b: (a, b, 6), "rank is 6.*N = 5"),
        (lambda a, b: (a, b, -1), "rank is -1"),
        (lambda a, b: (a, b, 1.5), "rank is 1.5"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        low_rank_difference(*change(*pencil()))
