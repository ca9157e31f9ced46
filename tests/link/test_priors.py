"""Sionna's detectors with priors, behind the adapter."""

import numpy as np
import pytest
import torch
from sionna.phy import config
from sionna.phy.mapping import QAMSource
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import MaximumLikelihoodDetectorWithPrior, MMSEPICDetector, ResourceGrid, ResourceGridMapper

import torchgevd as tg
from tests.support import normal, seed


@pytest.mark.parametrize("kind", [MMSEPICDetector, MaximumLikelihoodDetectorWithPrior])
def test_priors_reach_the_detector(kind):
    config.seed = 0
    grid = ResourceGrid(14, 24, 30e3, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2])
    symbols, sent = QAMSource(2, return_bits=True)([1, 2, 1, grid.num_data_symbols])
    channel = torch.tensor([[1, 0.8], [0.6j, 0.8j]]).view(1, 1, 2, 2, 1, 1)
    y = (channel * ResourceGridMapper(grid)(symbols)[:, :, 0]).sum(3)
    y = y + 0.3 * normal(*y.shape, generator=seed(0), dtype=y.dtype)
    estimator, streams = tg.sionna.ChannelEstimator(grid), StreamManagement(np.ones((1, 2), int), 1)
    inner = kind("bit", "app", grid, streams, constellation_type="qam", num_bits_per_symbol=2)
    detector, estimate = tg.sionna.Detector(estimator, detector=inner), estimator(y, 0.09)
    prior = 20 * (2 * sent - 1) * torch.tensor([0, 1])[:, None, None]
    blind, helped = (((detector(y, *estimate, 0.09, prior=x) > 0) != sent)[0, 0].float().mean() for x in (None, prior))
    assert helped < blind / 2 < 0.15
    with pytest.raises(ValueError, match="takes none"):
        tg.sionna.Detector(estimator, 2)(y, *estimate, 0.09, prior=prior)
