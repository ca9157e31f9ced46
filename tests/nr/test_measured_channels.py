"""Replaying measured wideband channels."""

import numpy as np
import pytest
import scipy.io
import torch

import torchgevd as tg
from tests.support import seed
from torchgevd.lightning import Results

RESPONSES = tg.WidebandScenario(4, users=3, resource_blocks=5).sample(4, seed(0)).channel[..., 0, :56]


def test_gaps_carry_no_signal_and_the_noise_follows_the_other_tones():
    responses = RESPONSES.clone()
    responses[..., 20:30], responses[1, 0, 2, 40] = 0, torch.nan
    grid, channel = tg.WidebandReplay(responses, 312.5e3, users=3, snr_db=20.0).sample(3, seed(0), start=1)
    assert not grid.pilots[..., 20:30].any() and not channel[0, 0, :, :, 40].any()
    assert grid.pilots[:2, :2, 2, 40].bool().tolist() == [[False, True], [True, True]]
    noise = (grid.received - torch.einsum("tknsf,tksf->tnsf", channel, grid.pilots))[:, :, 2]
    power = responses.nan_to_num(0).abs().square().mean((0, 2, 3)).median() * 56 / 46
    assert noise.abs().square().mean() == pytest.approx(float(power) / 100, rel=0.15)


def test_the_other_users_are_other_cells():
    grid, channel = tg.WidebandReplay(RESPONSES[..., :48], 30e3, users=[2], snr_db=30.0).sample(4, seed(0))
    assert torch.equal(channel[:, 0, :, 5], RESPONSES[:, 2, :, :48]) and tg.nr.find_neighbors(grid).n_id == [2, 3]


@pytest.mark.parametrize("shared", ["synthetic", "each antenna", "ray tracing"])
def test_sionnas_paths_become_its_frequency_responses(tmp_path, shared):
    from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies

    gains = torch.randn(2, 1, 3, 3, 2, 3, 4, dtype=torch.complex64, generator=seed(0))
    delays = 1e-6 * torch.rand((2, 1, 3, 3, 2, 3) if shared == "each antenna" else (2, 1, 3, 3), generator=seed(1))
    expected = cir_to_ofdm_channel(subcarrier_frequencies(24, 30e3), gains, delays)
    batch, pick = (1, [0]) if shared == "ray tracing" else (slice(None), [1, 0])
    torch.save({"a": gains[batch], "tau": delays[batch]}, tmp_path / "paths.pt")
    torch.save(expected[batch], tmp_path / "tones.pt")
    paths = tg.io.read_responses(tmp_path / "paths.pt", None, "sionna-cir", pick, spacing=30e3, resource_blocks=2)
    torch.testing.assert_close(paths, tg.io.read_responses(tmp_path / "tones.pt", None, "sionna-ofdm", pick))
    torch.testing.assert_close(paths[2, 3, 1], expected[1, 0, 1, 1, 1, 2])


def test_evaluate_scores_only_the_measured_tones(run):
    responses = RESPONSES[:, :2].clone()
    responses[..., :6] = torch.nan
    scipy.io.savemat("csi.mat", {"csi": np.delete(responses[..., :55].permute(0, 3, 2, 1).numpy(), 27, 1)})
    flags = "--axes TFNK --dc-left-out --subcarrier-spacing 30e3 --snr-db 20 --runs 1 --out out"
    assert "4 slots, 2 users, 4 antennas and 55 tones" in run(f"evaluate --wideband --channels csi.mat {flags}")
    results = Results.load("out/nmse_vs_slots.json")
    # The gaps hold an eighth of the band, and so would put the error far above this.
    assert results.curve("likelihood")[0][0] < min(results.curve("ls")[0][0], 0.01)


def test_mistakes_are_named(run):
    np.savez("tones.npz", channel=RESPONSES)
    np.savez("paths.npz", gains=np.ones((2, 4, 3), complex), tau=np.array([0.0, 40, 90]))
    for flags, words in (
        ("tones.npz", "--subcarrier-spacing"),
        ("tones.npz --subcarrier-spacing 30e3 --axes TKN", "F for tones"),
        ("tones.npz --subcarrier-spacing 30e3 --axes TKFN", "at least 12 tones"),
        ("tones.npz --subcarrier-spacing 30e3 --slots 4", "overlap"),
        ("tones.npz --subcarrier-spacing 30e3 --doppler 5", "no meaning"),
        ("paths.npz --subcarrier-spacing 30e3 --axes TNS", "--resource-blocks"),
        ("paths.npz --subcarrier-spacing 30e3 --axes TNS --resource-blocks 2", "in seconds"),
        ("paths.npz --subcarrier-spacing 30e3 --axes TSN --resource-blocks 2", "the gains' axes"),
    ):
        assert words in run(f"evaluate --wideband --channels {flags}", 2)
