"""The receivers that a link compares, by name."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import ofdm
from ..nr.coding.code import Code
from ..nr.coding.decoding import CERTAIN, Decoding
from ..ofdm.detection.equalizer import equalize, match
from ..ofdm.detector import Symbols
from .estimator import ChannelEstimator
from .links import Drop, Link
from .pusch import codes_of, settings
from .receiver import ITERATIONS, ROUNDS, PUSCHReceiver

Receive = Callable[[Drop, float], Tensor]
HELP = """For a link they are receivers:
  torchgevd   PUSCHReceiver, told the array; torchgevd:4x5 has 4 rounds of 5 LDPC iterations
  perfect     the true channels and each resource block's true interference, and one linear pass;
              perfect+idd iterates with the decoder, as we do
  ls, lmmse   Sionna's, with its least squares, or its LMMSE estimator that is told the drop's true covariances;
              add +kbest, +ep or +idd (iterative MMSE-PIC, with the same rounds as ours) for its other detectors"""


def make_receiver(name: str, link: Link, device: torch.device | str = "cpu") -> Receive:
    """The receiver of `HELP` with this ``name``, as a function ``(drop, no) -> bits``."""
    transmitter, plain = link.transmitter(0, device), str(name).lower()
    if found := re.fullmatch(r"torchgevd(?::(\d+)x(\d+))?", plain):
        options: dict[str, Any] = {"rounds": int(found[1]), "iterations": int(found[2])} if found[1] else {}
        receiver = PUSCHReceiver(transmitter, link.array, **options)
        return lambda drop, no: receiver(drop.received(no), no)
    if plain in ("perfect", "perfect+idd"):
        return _perfect(transmitter, plain != "perfect")
    if found := re.fullmatch(r"(ls|lmmse)(?:\+(kbest|ep|idd))?", plain):
        return _sionnas(transmitter, found[1], found[2])
    raise ValueError(f"estimator is {name!r}. {HELP}")


def decode(codes: list[Code], llr: Tensor, again: Callable[[Tensor], Tensor] | None = None) -> Tensor:
    """The bits that our decoder finds in ``llr`` ``[slot, tx, coded bit]``, if it may detect ``again`` with priors."""
    decoding = Decoding(codes[0], llr.shape[:2].numel(), llr)
    for step in range(ROUNDS if again else 1):
        if again and step:
            buffers = decoding.extrinsic().unflatten(0, llr.shape[:2]).unbind(1)
            llr = again(torch.stack([code.from_buffers(x) for code, x in zip(codes, buffers, strict=True)], 1))
        heard = llr.clamp(-CERTAIN, CERTAIN).unbind(1)
        soft = torch.stack([code.to_buffers(x) for code, x in zip(codes, heard, strict=True)], 1)
        decoding.iterate(soft.flatten(0, 1), ITERATIONS)
        if decoding.finished.all():
            break
    return decoding.result()[0].unflatten(0, llr.shape[:2])


def _perfect(transmitter: Any, iterative: bool) -> Receive:
    codes, mask = codes_of(transmitter), transmitter.resource_grid.pilot_pattern.mask
    data, layers, bits = mask[0, 0] == 0, codes[0].layers, codes[0].bits_per_symbol
    adapter = ChannelEstimator(transmitter.resource_grid, one_drop=True)

    def receive(drop: Drop, no: float) -> Tensor:
        grid, covariance = adapter.grid(drop.received(no)), drop.covariance(no)[None]
        truth = ofdm.Estimate(drop.channel[None], torch.zeros_like(drop.channel.real)[None], covariance.mean(-4))
        symbols = Symbols(grid, [bits] * grid.users, data)

        def detect(prior: Tensor | None = None) -> Tensor:
            # These are the steps of `ofdm.Detector`, with a true covariance for each symbol.
            if prior is not None:
                own = prior.unflatten(-1, (-1, layers, bits)).transpose(2, 3).flatten(1, 2)
                prior = own.new_zeros(*grid.pilots.shape, bits).masked_scatter(data[..., None], own)
            known = symbols.moments(prior)
            likelihood = equalize(match(grid.received, truth, covariance, *known), *known)
            return symbols.llr(prior, likelihood)[0][:, :, data].unflatten(1, (-1, layers)).transpose(2, 3).flatten(2)

        return decode(codes, detect(), detect if iterative else None)

    return receive


def _lmmse(transmitter: Any, drop: Drop, options: dict[str, str]) -> Any:
    """Sionna's estimator with the drop's covariances over time, frequency and space, pooled over the users."""
    from sionna.phy.nr import PUSCHLMMSEChannelEstimator

    if drop.history is None:
        raise ValueError("lmmse needs each drop's true covariances, which this link does not give; take ls.")
    rows = (drop.history.movedim(axis, -1).flatten(0, -2) for axis in (-2, -1, -3))
    time, frequency, space = (x.mT @ x.conj() / len(x) for x in rows)
    dmrs = transmitter._dmrs_length, transmitter._dmrs_additional_position, transmitter._num_cdm_groups_without_data
    grid, time = transmitter.resource_grid, time.expand(drop.signal.shape[-2], drop.signal.shape[-2])
    return PUSCHLMMSEChannelEstimator(grid, *dmrs, time, frequency, space, "f-s-t", **options)


def _sionnas(transmitter: Any, estimator: str, detector: str | None) -> Receive:
    from sionna.phy import mimo, nr
    from sionna.phy import ofdm as blocks

    grid, bits = transmitter.resource_grid, int(transmitter._num_bits_per_symbol)
    options, iterative = settings(grid.pilot_pattern.pilots), detector == "idd"
    streams = mimo.StreamManagement(np.ones((1, grid.num_tx), int), grid.num_streams_per_tx)
    qam, count = {"constellation_type": "qam", "num_bits_per_symbol": bits} | options, streams.num_streams_per_rx
    chosen = {
        None: lambda: None,
        "kbest": lambda: blocks.KBestDetector("bit", count, min(64, 2 ** (bits * count)), grid, streams, **qam),
        "ep": lambda: blocks.EPDetector("bit", grid, streams, bits, **options),
        "idd": lambda: blocks.MMSEPICDetector("bit", "app", grid, streams, **qam),
    }[detector]()
    default = nr.PUSCHReceiver(transmitter, mimo_detector=chosen, **options)
    codes = codes_of(transmitter)

    def receive(drop: Drop, no: float) -> Tensor:
        # Sionna takes all that is foreign as white noise, so it is told the mean power of that.
        y, total = drop.received(no), drop.covariance(no).diagonal(0, -2, -1).real.mean()
        estimate = _lmmse(transmitter, drop, options) if estimator == "lmmse" else default._channel_estimator
        h_hat, err_var = estimate(y, total)

        def detect(prior: Tensor) -> Tensor:
            layers = prior.unflatten(-1, (-1, grid.num_streams_per_tx, bits)).transpose(2, 3).flatten(3)
            return default._layer_demapper(default._mimo_detector(y, h_hat, *[layers] * iterative, err_var, total))

        llr = detect(y.real.new_zeros(len(y), len(codes), codes[0].coded_bits))
        return decode(codes, llr, detect) if iterative else default._tb_decoder(llr)[0]

    return receive
