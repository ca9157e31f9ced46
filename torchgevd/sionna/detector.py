"""Sionna's OFDM detectors, made to reject the interference that the estimator has learnt."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import ofdm
from ..core.arguments import check_type, whole
from ..core.tracing import opaque
from ..linalg.basics import double, identity, inverse_root, scale, squared, trace
from .estimator import ChannelEstimator


class Detector(nn.Module):
    """Detection that rejects the learnt interference (IRC): ``(y, h_hat, err_var, no) -> llr``.

    It whitens ``y`` and ``h_hat`` by the interference of the ``estimator``'s last call, and hands them to one of
    Sionna's OFDM detectors, which then rightly takes the noise as white. One that takes priors, such as
    ``MMSEPICDetector``, gets the call's keyword ``prior``, or else a flat one.

    Args:
        estimator: the `ChannelEstimator` of the same receiver.
        num_bits_per_symbol: of the QAM, for the default detector: Sionna's LMMSE with max-log LLRs.
        stream_management: Sionna's, for the default detector. Default: one receiver for all streams.
        detector: any of Sionna's OFDM detectors, in place of the default.

    Reference:
        J. H. Winters, "Optimum combining in digital mobile radio with cochannel interference", 1984.

    Example:
        >>> from sionna.phy.nr import PUSCHConfig, PUSCHReceiver, PUSCHTransmitter
        >>> config = PUSCHConfig()
        >>> transmitter = PUSCHTransmitter(config)
        >>> estimator = tg.sionna.ChannelEstimator(transmitter.resource_grid)
        >>> detector = tg.sionna.Detector(estimator, config.tb.num_bits_per_symbol)
        >>> x, bits = transmitter(2)
        >>> torch.equal(PUSCHReceiver(transmitter, estimator, detector)(x, 0.01), bits)
        True
    """

    def __init__(
        self,
        estimator: ChannelEstimator,
        num_bits_per_symbol: int | None = None,
        stream_management: Any = None,
        *,
        detector: Any = None,
    ) -> None:
        super().__init__()
        check_type("estimator", estimator, ChannelEstimator)
        if detector is None:
            from sionna.phy.mimo import StreamManagement
            from sionna.phy.ofdm import LinearDetector

            grid, bits = (
                estimator.resource_grid,
                whole("num_bits_per_symbol", np.asarray(num_bits_per_symbol).item(), 2),
            )
            streams = stream_management or StreamManagement(np.ones((1, grid.num_tx), int), grid.num_streams_per_tx)
            settings = {"precision": grid.precision, "device": grid.device}
            detector = LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", bits, **settings)
        self.estimator, self.detector = estimator, detector

    @opaque
    def forward(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Any = None, *, prior: Any = None) -> Tensor:
        estimator, interference = self.estimator, self.estimator.interference
        if interference is None or (*interference.shape[:2], interference.shape[-1]) != y.shape[:3]:
            raise ValueError(
                "The estimator has not seen this y; the detector needs it to be called first. Give the same "
                "estimator to the receiver and to the detector."
            )
        rounding = torch.finfo(interference.real.dtype).eps * trace(interference)
        whitener = inverse_root(double(interference + scale(rounding, identity(interference)))).to(y.dtype)
        group = (torch.arange(y.shape[-1], device=y.device) - estimator.band.start) // ofdm.Estimate.group_size
        whitener = whitener[:, :, group.clamp(0, whitener.shape[2] - 1)]
        used = whitener[:, :, estimator.effective.to(y.device) + estimator.band.start]
        err_var = torch.as_tensor(err_var, device=y.device).expand(h_hat.shape)
        h_hat, err_var = (
            torch.einsum("brfmn,brnkqsf->brmkqsf", *pair) for pair in ((used, h_hat), (squared(used), err_var))
        )
        y, priors = torch.einsum("brfmn,brnsf->brmsf", whitener, y), self._priors(prior, y)
        return self.detector(y, h_hat, *priors, err_var, err_var.new_ones(()))

    def _priors(self, prior: Any, y: Tensor) -> list[Tensor]:
        """The argument that Sionna's detectors with priors have in their third place, and the others lack."""
        from sionna.phy.ofdm import OFDMDetector, OFDMDetectorWithPrior

        if prior is not None:
            if isinstance(self.detector, OFDMDetector) and not isinstance(self.detector, OFDMDetectorWithPrior):
                raise ValueError(
                    f"prior is given, but {type(self.detector).__name__} takes none; it needs a detector such as "
                    "Sionna's MMSEPICDetector, given as detector=."
                )
            return [prior]
        if not isinstance(self.detector, OFDMDetectorWithPrior):
            return []
        grid = self.estimator.resource_grid
        shape = (len(y), grid.num_tx, grid.num_streams_per_tx, grid.num_data_symbols, self.detector._prior_dim)
        flat = y.real.new_zeros(shape)
        return [flat.flatten(-2) if self.detector._output == "bit" else flat]
