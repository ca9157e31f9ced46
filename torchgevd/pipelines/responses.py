"""From a file of measured frequency responses, with no pilots, to a file of denoised ones."""

import torch

from .. import ofdm
from ..io.containers import Container
from ..io.grids import stored_spacing
from ..io.interrupts import interruptible
from ..io.responses import read_responses
from ..linalg.basics import double, ratio, squared
from .destination import Destination


@torch.no_grad()
@interruptible()
def denoise_responses(
    file: Container,
    destination: Destination,
    estimator: ofdm.ChannelEstimator,
    *,
    axes: str,
    field: str | None = None,
    spacing: float | None = None,
    dc_left_out: bool = False,
) -> torch.Tensor:
    """Write `ofdm.denoise` of the responses in ``file``, and return each user's ``predicted_nmse`` ``(K,)``.

    The output's ``channel`` and ``error_variance`` are ``(T, K, N, F)``, with no ``K`` unless ``axes`` has one. They
    have the input's tones. ``spacing`` defaults to the file's. The rest is as for `torchgevd.io.read_responses`.
    """
    destination.check([file.path])
    spacing = stored_spacing(file, None) if spacing is None else spacing
    csi = read_responses(file.path, field, axes, dc_left_out=dc_left_out).transpose(0, 1)
    clean, tones = ofdm.denoise(csi, spacing, estimator), torch.arange(csi.shape[-1])
    measured = ~csi.isnan() & (csi != 0)
    error, power = (
        (double(x) * measured).sum((1, 2, 3)) for x in (clean.error_variance, squared(double(clean.channel)))
    )
    tones = tones[tones != (len(tones) - 1) // 2] if dc_left_out else tones
    with destination.open(file.format) as writer:
        for name, x in (("channel", clean.channel), ("error_variance", clean.error_variance)):
            writer.put(name, (x.transpose(0, 1) if "K" in axes.upper() else x[0])[..., tones])
        writer.put("predicted_nmse", nmse := ratio(error, power))
        writer.put("spacing", float(spacing))
    return nmse
