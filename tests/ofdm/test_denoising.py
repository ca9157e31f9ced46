"""Measured responses with no pilots, in Python and through the command."""

import numpy as np
import pytest
import torch

from tests.ofdm.patterns import clusters
from tests.support import seed
from torchgevd import ofdm
from torchgevd.cli import main

TONES = torch.arange(64) - 32
MEASURED = (TONES.abs() <= 28) & (TONES != 0)
TRUE = clusters(6, 1, 3, 1, 64, seed(0), spread=600e-9)[:, 0, :, 0].cfloat()
NOISY = TRUE + 0.1**0.5 * torch.randn(TRUE.shape, dtype=TRUE.dtype, generator=seed(1))


def error(channel, tones=MEASURED):
    return (torch.as_tensor(channel) - TRUE[..., tones]).abs().square().mean()


def test_gaps_may_be_zero_or_nan_and_the_error_is_halved_and_stated():
    zeros, nan = (ofdm.denoise(NOISY.where(MEASURED, gap).numpy(), 312.5e3) for gap in (0, torch.nan))
    assert isinstance(nan, ofdm.Estimate) and torch.equal(zeros.channel, nan.channel)
    assert len(nan) == 6 and nan[2:4].error_variance.shape == (2, 3, 64) and "T=6, N=3, F=64" in repr(nan)
    found = error(nan.channel[..., MEASURED])
    assert found < 0.05 and 1 / 3 < nan.error_variance[..., MEASURED].mean() / found < 3
    assert error(nan.channel[..., [32]], [32]) < 0.05


def test_a_lost_antenna_leaves_the_rest_of_its_packet():
    csi = NOISY.clone()
    csi[0, 1] = torch.nan
    clean = ofdm.denoise(csi, 312.5e3)
    assert (clean.channel - TRUE)[0, ::2].abs().square().mean() < 0.1
    assert not clean.channel[0, 1].any() and clean.error_variance[0, 1].mean() > 0.1


@pytest.mark.parametrize(("noise", "most"), [(0.03, 0.5), (0.01, 0.5)])
@pytest.mark.filterwarnings("ignore::torchgevd.EstimationWarning")
def test_a_half_empty_band_whose_parts_have_their_own_timing(noise, most):
    tones = torch.arange(256)
    delays = 0.2 * torch.rand(4, 1, 4, generator=seed(2))[..., tones // 64]
    true = 2**0.5 * (tones >= 128) * torch.exp(-2j * torch.pi * delays * tones)
    clean = ofdm.denoise(true + noise**0.5 * torch.randn(true.shape, dtype=true.dtype, generator=seed(3)), 312.5e3)
    found = (clean.channel - true).abs().square().mean()
    assert found < most * noise and 1 / 3 < clean.error_variance.mean() / found < 3


def test_junk_on_null_tones_counts_as_a_gap():
    junk = 30 * torch.isin(TONES, torch.tensor([-32, -31, 0]))
    found, expected = (ofdm.denoise(NOISY.where(MEASURED, gap), 312.5e3).channel for gap in (junk, 0))
    assert torch.equal(found, expected)


def test_clean_responses_stay_as_they_are():
    assert error(ofdm.denoise(TRUE.where(MEASURED, 0), 312.5e3).channel[..., MEASURED]) < 1e-4


@pytest.mark.parametrize(
    ("csi", "message"), [(NOISY[0], r"\(\.\.\., T, N, F\)"), (0 * NOISY, "all gaps"), (NOISY / 0, "infinite|all gaps")]
)
def test_bad_responses_are_named(csi, message):
    with pytest.raises(ValueError, match=message):
        ofdm.denoise(csi, 312.5e3)


def test_the_command_denoises_a_file(tmp_path, capsys):
    source, out = tmp_path / "csi.npz", tmp_path / "out.npz"
    np.savez(source, csi=NOISY.where(MEASURED, torch.nan).numpy(), spacing=312.5e3)
    assert main(["estimate", str(source), "--axes", "TNF", "--out", str(out)]) == 0
    assert error(np.load(out)["channel"][..., MEASURED]) < 0.05
    np.savez(source, mine=NOISY[..., MEASURED].mT[..., None].numpy(), other=np.ones((2, 2, 2), complex))
    flags = ["estimate", str(source), "--axes", "TFNK", "--field", "csi=mine", "--dc-left-out", "--out", str(out)]
    assert main([*flags, "--force"]) != 0 and "--spacing" in capsys.readouterr().err
    assert main([*flags, "--force", "--spacing", "312.5e3"]) == 0
    assert error(np.load(out)["channel"][:, 0]) < 0.05
