import h5py
import numpy as np
import pytest
import scipy.io

from tests.support import assert_close, normal, seed
from torchgevd.io import read_channels

CIR = normal(2, 1, 4, 3, 2, 5, 6, generator=seed(0)).numpy()  # batch, rx, rx_ant, tx, tx_ant, paths, time


def test_sionna_presets(tmp_path):
    np.save(tmp_path / "a.npy", CIR)
    cir, ofdm = (read_channels(tmp_path / "a.npy", axes=name, pick=[1, 0]) for name in ("sionna-cir", "sionna-ofdm"))
    assert cir.shape == (6, 6, 4) and ofdm.shape == (30, 6, 4)
    assert_close(cir[4, 2 * 2 + 1], CIR[1, 0, :, 2, 1, :, 4].sum(-1))
    assert_close(ofdm[3 * 6 + 4, 2 * 2 + 1], CIR[1, 0, :, 2, 1, 3, 4])


def test_names_and_orders(tmp_path):
    channels = CIR[0, 0, :, :, 0, 0].T
    scipy.io.savemat(tmp_path / "a.mat", {"H": channels.T, "fc": 3.5e9})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/coeff"] = np.stack([channels.real, channels.imag], -1)
    assert_close(read_channels(tmp_path / "a.mat", axes="NKT"), channels)
    assert_close(read_channels(tmp_path / "a.h5"), channels)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({}, "--axes: sionna-cir, sionna-ofdm"),
        ({"axes": "sionna-cir"}, "Choose with --pick 0 0"),
        ({"axes": "sionna-cir", "pick": [2, 0]}, "Choose with --pick"),
        ({"axes": "sionna"}, "axes is sionna"),
        ({"field": "h_freq"}, "no field h_freq"),
    ],
)
def test_what_is_ambiguous_names_the_flag(how, message, tmp_path):
    np.save(tmp_path / "a.npy", CIR)
    with pytest.raises(ValueError, match=message):
        read_channels(tmp_path / "a.npy", **how)
