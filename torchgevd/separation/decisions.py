"""Soft decisions on a combiner's output ``o = √s x + noise`` of unit power, whose signal share ``s`` is not known."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.constellations import Constellation
from ..core.notices import SURPRISE
from ..linalg.basics import ratio, squared

# A signal share is kept this far from 0 and from 1, so that a quotient keeps half the digits of single precision.
MARGIN = torch.finfo(torch.float32).eps ** 0.5
# With "auto", each sender's constellation is found among these. 256-QAM has to be named.
CANDIDATES = ("bpsk", "qpsk", "16qam", "64qam")


def inner(a: Tensor, b: Tensor) -> Tensor:
    """``Re Σ conj(a) b`` over the last axis, which stays with length 1."""
    a, b = (torch.view_as_real(x.resolve_conj()).flatten(-2) for x in (a, b))
    return torch.linalg.vecdot(a, b)[..., None]


def unit_power(output: Tensor) -> Tensor:
    """Each row of ``output`` ``(..., U)`` at a mean power of 1, or zero."""
    power = inner(output, output) / output.shape[-1]
    return output * torch.where(power > 0, power, 1).rsqrt().to(output.dtype)


class Decisions(NamedTuple):
    """The soft decisions on the outputs ``(..., M, U)``.

    Attributes:
        symbols: the posterior means.
        share: ``s`` after a step of expectation maximisation, ``(..., M, 1)``.
        slope: the mean derivative of the symbols with respect to the output, ``(..., M, 1)``.
    """

    symbols: Tensor
    share: Tensor
    slope: Tensor

    @classmethod
    def of(cls, output: Tensor, share: Tensor, symbols: Tensor, variance: Tensor) -> "Decisions":
        """From the posterior ``symbols`` and their mean ``variance`` at the ``share`` that was assumed."""
        agreement, energy = (inner(x, symbols) / output.shape[-1] for x in (output, symbols))
        fitted = ratio(agreement.square(), energy + variance).clamp(MARGIN, 1 - MARGIN)
        return cls(symbols, fitted, variance * share.sqrt() / (1 - share))

    def extrinsic(self, output: Tensor) -> tuple[Tensor, Tensor]:
        """The extrinsic soft symbols, and their squared correlation with ``x``, ``(..., M, 1)``.

        They are the posterior means minus ``slope`` times the output. By Stein's lemma that is uncorrelated with
        Gaussian interference, so it feeds none of the combiner's errors back. For Gaussian symbols it is only noise.
        """
        extrinsic = torch.addcmul(self.symbols, output, -self.slope)
        return extrinsic, ratio(
            inner(output, extrinsic).clamp(min=0).square(), inner(extrinsic, extrinsic) * output.shape[-1]
        )


def is_real(name: str, output: Tensor) -> Tensor:
    """Whether each output's points lie on a line, ``(..., M, 1)``.

    The mean of ``o²`` is ``s`` for BPSK. For the other constellations it is noise of variance ``1/U``.
    This is tested whatever the constellation's ``name``, since two BPSK senders can look like one QPSK sender.
    """
    moment = (output * output).mean(-1, keepdim=True)
    return (squared(moment) > SURPRISE / output.shape[-1]) | (name == "bpsk")


def aligned(output: Tensor, real: Tensor) -> Tensor:
    """``output`` with its phase corrected by the second-power or fourth-power estimator, up to 180° or 90°."""
    squares = output * output
    moment = torch.where(real, squares.sum(-1, keepdim=True), -(squares * squares).sum(-1, keepdim=True))
    return output * torch.exp(-1j * torch.where(moment == 0, 1, moment).angle() / torch.where(real, 2, 4))


def sign_decisions(output: Tensor, real: Tensor, share: Tensor | float) -> Decisions:
    """Decisions on the signs alone, which separate the senders of any square constellation, and of BPSK."""
    share = share if isinstance(share, Tensor) else torch.full_like(real, share, dtype=output.real.dtype)
    size = ((1 + real.to(share.dtype)) / 2).sqrt()
    parts = torch.view_as_real(torch.where(real, output.real + 0j, output)).flatten(-2)
    symbols = size * torch.tanh(2 * size * share.sqrt() / (1 - share) * parts)
    symbols = torch.view_as_complex(symbols.unflatten(-1, (-1, 2)))
    return Decisions.of(output, share, symbols, 1 - inner(symbols, symbols) / output.shape[-1])


def decide(name: str, output: Tensor, share: Tensor, steps: int) -> Decisions:
    """Decisions on the full constellation, after ``steps`` that refit the ``share`` of `sign_decisions`.

    With ``"auto"``, each output gets the constellation under which it is most likely.
    """
    if name != "auto":
        # Signs explain only a part of a larger constellation's power: 0.8 of 16-QAM.
        constellation = Constellation.named(name)
        amplitudes = constellation.levels(share.device)
        explained = amplitudes.abs().mean().square() / amplitudes.square().mean()
        share = (share / explained).clamp(max=1 - MARGIN)
        for _ in range(steps):
            symbols, variance = constellation.soft_decisions(output * share.rsqrt(), (1 - share) / share)
            result = Decisions.of(output, share, symbols, variance)
            share = result.share
        return result
    fits = [decide(x, output, share, steps) for x in CANDIDATES]
    with torch.no_grad():
        scores = [
            Constellation.named(x).log_likelihood(output * fit.share.rsqrt(), (1 - fit.share) / fit.share)
            - fit.share.log()
            for x, fit in zip(CANDIDATES, fits, strict=True)
        ]
        best = torch.stack(scores).argmax(0, keepdim=True)
    return Decisions(*(torch.stack(parts).take_along_dim(best, 0)[0] for parts in zip(*fits, strict=True)))
