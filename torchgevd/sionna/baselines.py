"""The receivers that a link compares, by name."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import nr, ofdm
from ..nr.coding.code import Code
from ..nr.coding.decoding import CERTAIN, Decoding
from ..nr.receiving.rounds import PATIENCE
from ..ofdm.detection.equalizer import equalize, match
from ..ofdm.detector import Symbols
from .custom_link import CustomLink
from .drops import Drop, Link
from .estimator import ChannelEstimator
from .harq import Attempted, own_attempt, with_harq
from .pusch import codes_of, settings
from .receiver import ITERATIONS, ROUNDS, PUSCHReceiver

Receive = Callable[[Drop, float], Tensor]
Detect = Callable[[Tensor], Tensor]  # It turns the priors ``[slot, tx, coded bit]`` into extrinsic LLRs.
HELP = """For a link they are receivers:
  torchgevd   PUSCHReceiver, told the array; torchgevd:5x4 has 5 rounds of 4 LDPC iterations
  perfect     the true channels and each resource block's true interference, and one linear pass;
              perfect+idd iterates with the decoder, as we do
  ls, lmmse   Sionna's, with its least squares, or its LMMSE estimator that is told the drop's true covariances;
              add +kbest, +ep or +idd (iterative MMSE-PIC, with the same rounds as ours) for its other detectors.
              Sionna's decoder has no HARQ, so on a custom link they end in ours."""


def make_receiver(name: str, link: Link, device: torch.device | str = "cpu") -> Receive:
    """The receiver of `HELP` with this ``name``, as a function ``(drop, no) -> bits``."""
    plain = str(name).lower()
    if found := re.fullmatch(r"torchgevd(?::(\d+)x(\d+))?", plain):
        options: dict[str, Any] = {"rounds": int(found[1]), "iterations": int(found[2])} if found[1] else {}
        if isinstance(link, CustomLink):
            return with_harq(link, own_attempt(nr.PUSCHReceiver(link.array, **options), link.subcarrier_spacing))
        receiver = PUSCHReceiver(link.transmitter(0, device), link.array, **options)
        return lambda drop, no: receiver(drop.received(no), no)
    if plain in ("perfect", "perfect+idd"):
        if isinstance(link, CustomLink):
            told = nr.PUSCHReceiver(rounds=1 if plain == "perfect" else ROUNDS)
            return with_harq(link, own_attempt(told, link.subcarrier_spacing, knows_truth=True))
        return _perfect(link.transmitter(0, device), plain != "perfect")
    if found := re.fullmatch(r"(ls|lmmse)(?:\+(kbest|ep|idd))?", plain):
        sionnas = _Sionnas(link.transmitter(0, device), found[1], found[2])
        return with_harq(link, sionnas.attempt) if isinstance(link, CustomLink) else sionnas.receive
    raise ValueError(f"estimator is {name!r}. {HELP}")


def decode(
    codes: list[Code], llr: Tensor, again: Detect | None = None, earlier: Sequence[Tensor | None] = ()
) -> tuple[Tensor, Tensor, Tensor]:
    """The bits, CRC status and soft bits ``[slot, tx, ...]`` from our decoder, for ``llr`` ``[slot, tx, coded bit]``.

    It may detect ``again`` with priors, and adds each user's ``earlier`` soft bits.
    """
    decoding = Decoding(codes[0], llr.shape[:2].numel(), llr)
    before = llr.new_zeros(len(codes), codes[0].soft_bits)
    for user, x in enumerate(earlier):
        before[user] = 0 if x is None else x
    for step in range(ROUNDS if again else 1):
        if again and step:
            buffers = (decoding.extrinsic().unflatten(0, llr.shape[:2]) + before).unbind(1)
            llr = again(torch.stack([code.from_buffers(x) for code, x in zip(codes, buffers, strict=True)], 1))
        heard = llr.clamp(-CERTAIN, CERTAIN).unbind(1)
        soft = torch.stack([code.to_buffers(x) for code, x in zip(codes, heard, strict=True)], 1) + before
        decoding.iterate(soft.flatten(0, 1), ITERATIONS, patience=PATIENCE if again else None)
        if decoding.finished.all():
            break
    bits, passed = (x.unflatten(0, llr.shape[:2]) for x in decoding.result())
    return bits, passed, soft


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

        return decode(codes, detect(), detect if iterative else None)[0]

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


class _Sionnas:
    """Sionna's receiver, with one of its estimators and detectors."""

    def __init__(self, transmitter: Any, estimator: str, detector: str | None) -> None:
        from sionna.phy import mimo
        from sionna.phy import nr as sionna_nr
        from sionna.phy import ofdm as blocks

        grid, bits = transmitter.resource_grid, int(transmitter._num_bits_per_symbol)
        self.transmitter, self.estimator, self.iterative = transmitter, estimator, detector == "idd"
        self.options = options = settings(grid.pilot_pattern.pilots)
        streams = mimo.StreamManagement(np.ones((1, grid.num_tx), int), grid.num_streams_per_tx)
        qam, count = {"constellation_type": "qam", "num_bits_per_symbol": bits} | options, streams.num_streams_per_rx
        chosen = {
            None: lambda: None,
            "kbest": lambda: blocks.KBestDetector("bit", count, min(64, 2 ** (bits * count)), grid, streams, **qam),
            "ep": lambda: blocks.EPDetector("bit", grid, streams, bits, **options),
            "idd": lambda: blocks.MMSEPICDetector("bit", "app", grid, streams, **qam),
        }[detector]()
        self.default = sionna_nr.PUSCHReceiver(transmitter, mimo_detector=chosen, **options)
        self.codes = codes_of(transmitter)

    def _detected(self, drop: Drop, no: float) -> tuple[Tensor, Detect | None]:
        """The first LLRs, and how to detect again if this detector can."""
        # Sionna takes all that is foreign as white noise, so it is told the mean power of that.
        y, total = drop.received(no), drop.covariance(no).diagonal(0, -2, -1).real.mean()
        default, code = self.default, self.codes[0]
        is_lmmse = self.estimator == "lmmse"
        estimate = _lmmse(self.transmitter, drop, self.options) if is_lmmse else default._channel_estimator
        h_hat, err_var = estimate(y, total)

        def detect(prior: Tensor) -> Tensor:
            layers = prior.unflatten(-1, (-1, code.layers, code.bits_per_symbol)).transpose(2, 3).flatten(3)
            priors = [layers] if self.iterative else []
            return default._layer_demapper(default._mimo_detector(y, h_hat, *priors, err_var, total))

        return detect(y.real.new_zeros(len(y), len(self.codes), code.coded_bits)), detect if self.iterative else None

    def receive(self, drop: Drop, no: float) -> Tensor:
        """The bits of all slots, from Sionna's decoder unless the detector iterates."""
        llr, again = self._detected(drop, no)
        return self.default._tb_decoder(llr)[0] if again is None else decode(self.codes, llr, again)[0]

    def attempt(self, slot: Drop, no: float, grants: list[nr.Grant], earlier: list[Tensor | None]) -> Attempted:
        """An `Attempt` at one transmission."""
        bits, passed, soft = decode([grant.code for grant in grants], *self._detected(slot, no), earlier)
        return list(bits[0]), list(passed[0]), list(soft[0])
