"""`ofdm.denoise` on measured Wi-Fi channels, with noise added."""

import warnings
from pathlib import Path

import torch

import torchgevd as tg

from .tables import header, row

SNR_DB, PACKETS = 10, 30
# Each file has its axes, its spacing, whether it leaves out the middle tone, and the distances of its tones from that.
FILES = {
    "wifi_ubilocate_4x4.mat": ("TFKN", 312.5e3, False, range(129)),
    "wifi_atheros_3x2.npz": ("TFNK", 312.5e3, True, range(29)),
    "nexmon_43455c0.npz": ("TF", 312.5e3, False, range(4, 123)),
    "feitcsi_hesu80.npz": ("TFNK", 78125.0, False, range(499)),
}


def recordings(folder: Path | None) -> None:
    """the error of denoised Wi-Fi channels over that of their input at 10 dB; it needs --recordings"""
    if folder is None:
        raise SystemExit("denoising needs --recordings FOLDER.")
    header("File", "Gaps as NaN", "Gaps as zeros", "Stated over true")
    for name, (axes, spacing, dc_left_out, tones) in FILES.items():
        true = (
            tg.io.read_responses(folder / name, axes=axes, dc_left_out=dc_left_out)[:PACKETS].transpose(0, 1).cfloat()
        )
        distance = (torch.arange(true.shape[-1]) - true.shape[-1] // 2).abs()
        measured = ~true.isnan() & (true != 0) & (distance >= tones.start) & (distance < tones.stop)
        power = true[measured].abs().square().mean() * 10 ** (-SNR_DB / 10)
        noise = torch.randn(true.shape, dtype=true.dtype, generator=torch.Generator().manual_seed(0)) * power.sqrt()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tg.EstimationWarning)
            found = [tg.ofdm.denoise((true + noise).where(measured, gap), spacing) for gap in (torch.nan, 0)]
        errors = [(x.channel - true)[measured].abs().square().mean() for x in found]
        stated = found[0].error_variance[measured].mean() / errors[0]
        row(f"`{name}`", *(f"{x / power:.2f}" for x in errors), f"{stated:.1f}")
