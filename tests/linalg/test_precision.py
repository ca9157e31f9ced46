"""Single precision is used where the signals' range allows it, and nowhere else."""

import pytest
import torch

import torchgevd as tg
from tests.support import DOUBLE, changed, seed
from torchgevd.linalg.gram import gram
from torchgevd.linalg.precision import rounded_terms


def difference(found, exact):
    return ((found - exact).norm() / exact.norm()).item()


@pytest.mark.parametrize(
    ("jammer_db", "factor", "is_single"), [(None, 1, True), (70.0, 1, False), (None, 1e-15, False), (None, 1e10, False)]
)
def test_the_results_are_those_of_double_precision(jammer_db, factor, is_single):
    scenario = tg.Scenario.paper(antennas=48, users=3, cells=2, data_samples=30, jammer_db=jammer_db)
    blocks = changed(scenario.sample(120, seed(0)).blocks, lambda x: factor * x)
    assert torch.equal(gram(blocks.data, single=True), gram(blocks.data)) != is_single
    for covariance in (tg.GEVDCovariance(), tg.LikelihoodCovariance()):
        estimator = tg.ChannelEstimator(covariance)
        assert difference(estimator(blocks).to(DOUBLE), estimator(blocks.to(DOUBLE))) < 1e-4


def test_a_jammer_in_a_few_blocks_is_seen_although_the_probe_misses_it():
    samples = torch.randn(400, 48, 100, dtype=torch.complex64, generator=seed(0))
    samples[1] += 3000 * samples[0, :, :1] * samples[0, :1]
    assert torch.equal(gram(samples, single=True), gram(samples))


def test_indefinite_terms_derivatives_and_rounded_products_stay_in_double_precision():
    terms, weights = torch.eye(48, dtype=DOUBLE).repeat(2, 1, 1), torch.ones(5, 2)

    def dtype(terms):
        return rounded_terms(terms, weights, terms[0, :5]).dtype

    assert dtype(terms) == torch.complex64
    assert dtype(terms * torch.tensor([1, -0.9999])[:, None, None]) == dtype(terms.clone().requires_grad_()) == DOUBLE
    with torch.autocast("cpu", torch.bfloat16):
        assert dtype(terms) == DOUBLE
    torch.set_float32_matmul_precision("high")
    try:
        assert dtype(terms) == DOUBLE
    finally:
        torch.set_float32_matmul_precision("highest")
