"""Data symbols of unit power: how they are drawn, and what a noisy observation says of them and of their bits."""

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from .arguments import one_of

BITS = {"qpsk": 2, "16qam": 4, "gaussian": 0, "bpsk": 1, "64qam": 6, "256qam": 8}
DISCRETE = tuple(name for name, bits in BITS.items() if bits)


def checked_constellation(name: object, *more: str) -> str:
    """The standard spelling of ``name``, which may be written as in "QPSK" or "16-QAM", or be one of ``more``."""
    plain, known = str(name).lower().replace("-", "").replace("_", ""), (*BITS, *more)
    return one_of("constellation", plain if plain in known else name, known)


@cache
def _axis_table(depth: int, axes: int) -> tuple[list[float], list[list[int]]]:
    """The levels of an axis that carries ``depth`` bits, and for each of those bits its value at each level."""
    count = 2**depth
    labels = [[level >> (depth - 1 - bit) & 1 for level in range(count)] for bit in range(depth)]
    # The standard nests the bits: for 64-QAM a level is (1 - 2b₀)(4 - (1 - 2b₂)(2 - (1 - 2b₄))).
    levels = [0] * count
    for power, label in enumerate(reversed(labels)):
        levels = [(1 - 2 * bit) * (2**power - inner) for bit, inner in zip(label, levels, strict=True)]
    unit_power = math.sqrt(3 / (axes * (count**2 - 1)))  # The mean square of ±1, ±3, ... is (count² - 1)/3.
    return [level * unit_power for level in levels], labels


@dataclass(frozen=True)
class Constellation:
    """Square QAM with the labels of TS 38.211, 5.1; for one bit the real BPSK ``1 - 2b``; for none a Gaussian.

    The even bits set the real part and the odd bits the imaginary part, so all sums run over the levels of one axis.
    An observation of a symbol ``x`` is given as the likelihood ``exp(2 Re(x* matched) - precision |x|²)``. For
    ``y = x + CN(0, σ²)``, ``matched`` is ``y/σ²`` and ``precision`` is ``1/σ²``. LLRs are ``ln P(1) / P(0)``.
    """

    bits: int

    @classmethod
    def named(cls, name: object) -> "Constellation":
        """The constellation of one of the names in `BITS`."""
        return cls(BITS[checked_constellation(name)])

    @property
    def axes(self) -> int:
        """How many of the real and the imaginary part vary."""
        return 1 if self.bits == 1 else 2

    def levels(self, device: torch.device) -> Tensor:
        """The amplitudes on each axis, ascending, as float64; none for Gaussian symbols."""
        return torch.tensor(sorted(self._table()[0]) if self.bits else [], dtype=torch.float64, device=device)

    def moments(self, matched: Tensor, precision: Tensor, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The symbols' posterior mean and variance ``(...)``, given the LLRs ``prior`` ``(..., bits or more)``."""
        if not self.bits:
            return matched / (1 + precision), 1 / (1 + precision)
        levels, log_posterior = self._log_posterior(matched, precision, prior)
        probability = log_posterior.softmax(0)
        mean = (probability * levels).sum(0)
        variances = (probability * (levels - mean).square()).sum(0).unbind(-1)
        return self._joined(mean), sum(variances[1:], variances[0])

    def evidence(self, matched: Tensor, precision: Tensor) -> Tensor:
        """The logarithm of the likelihood's mean over the constellation, ``(...)``. Silence, ``x = 0``, scores 0."""
        if not self.bits:
            return (matched.real.square() + matched.imag.square()) / (1 + precision) - precision.log1p()
        return self._log_posterior(matched, precision, None)[1].logsumexp(0).sum(-1) - self.bits * math.log(2)

    def extrinsic(self, matched: Tensor, precision: Tensor, prior: Tensor | None, width: int) -> Tensor:
        """Each bit's exact posterior LLR less its own prior, ``(..., width)``, with zeros after the ``bits``."""
        if not self.bits:
            return precision.new_zeros(*precision.shape, width)
        _, log_posterior = self._log_posterior(matched, precision, prior)
        # For each bit, this lists the levels at which it is 0, and then those at which it is 1.
        order = torch.tensor(self._table()[1], device=matched.device).argsort(dim=-1, stable=True)
        zero, one = log_posterior[order.unflatten(-1, (2, -1))].logsumexp(2).unbind(1)
        llr = one - zero if prior is None else one - zero - self._by_axis(prior)
        return pad(llr.movedim(0, -2).flatten(-2), (0, width - self.bits))

    def points(self, bits: Tensor) -> Tensor:
        """The symbols ``(...)``, in complex64, that carry ``bits`` ``(..., bits)``."""
        number = torch.zeros_like(bits[..., : self.axes], dtype=torch.long)
        for bit in bits.unflatten(-1, (-1, self.axes)).unbind(-2):
            number = 2 * number + bit
        return self._joined(torch.tensor(self._table()[0], dtype=torch.float32, device=bits.device)[number])

    def hard_bits(self, symbols: Tensor) -> Tensor:
        """The bits ``(..., bits)``, as booleans, of the points nearest to ``symbols``."""
        parts, unit = self._parts(symbols), min(map(abs, self._table()[0]))
        # The labels nest: the first bit is the sign, and each further one tells the outer half of what is left.
        bits = [parts <= 0]
        for power in reversed(range(1, self.bits // self.axes)):
            parts = parts.abs() - unit * 2**power
            bits.append(parts > 0)
        return torch.cat(bits, -1)

    def soft_decisions(self, received: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The `moments` for rows ``received = x + CN(0, variance)``, with the variance as a mean over each row.

        ``received`` is ``(..., U)``, and the two variances are ``(..., 1)``.
        """
        precision, length = 1 / variance, received.shape[-1]
        if not self.bits:
            return self.moments(received * precision, precision)
        if self.bits == self.axes:
            # With one bit on an axis the posterior mean is a tanh, which costs far less than a sum over the levels.
            level = math.sqrt(1 / self.axes)
            mean = level * torch.tanh(2 * level / variance[..., None] * self._parts(received))
            power = torch.ones_like(variance)
        else:
            levels, log_posterior = self._log_posterior(received * precision, precision, None)
            probability = log_posterior.softmax(0)
            mean = (probability * levels).sum(0)
            # Summing over each row first is much cheaper than a variance for every symbol.
            power = (probability.sum((-2, -1), keepdim=True) * levels.square()).sum(0)[..., 0] / length
        return self._joined(mean), power - mean.square().sum((-2, -1))[..., None] / length

    def log_likelihood(self, received: Tensor, variance: Tensor) -> Tensor:
        """The mean log-density ``(..., 1)`` of each row of ``received``, as in `soft_decisions`, up to a constant."""
        energy = torch.view_as_real(received).square().sum(-1)
        log_density = self.evidence(received * variance.reciprocal(), variance.reciprocal()) - energy / variance
        return log_density.mean(-1, keepdim=True) - variance.log()

    def _table(self) -> tuple[list[float], list[list[int]]]:
        return _axis_table(self.bits // self.axes, self.axes)

    def _parts(self, values: Tensor) -> Tensor:
        """The parts of complex ``values`` that carry bits, ``(..., axes)``."""
        return torch.view_as_real(values.resolve_conj())[..., : self.axes]

    def _joined(self, parts: Tensor) -> Tensor:
        """The inverse of `_parts`."""
        return parts[..., 0] + 0j if self.axes == 1 else torch.view_as_complex(parts.contiguous())

    def _by_axis(self, prior: Tensor) -> Tensor:
        """LLRs ``(..., bits or more)`` as ``(bits / axes, ..., axes)``, kept finite so that they can be subtracted."""
        certain = -math.log(torch.finfo(prior.dtype).tiny)
        return prior[..., : self.bits].clamp(-certain, certain).unflatten(-1, (-1, self.axes)).movedim(-2, 0)

    def _log_posterior(self, matched: Tensor, precision: Tensor, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """The levels, and their log-posterior ``(levels, ..., axes)`` less a constant."""
        levels, labels = (precision.new_tensor(x)[(..., *[None] * (matched.ndim + 1))] for x in self._table())
        log_posterior = levels * (2 * self._parts(matched) - levels * precision[..., None])
        if prior is not None:
            for label, llr in zip(labels, self._by_axis(prior), strict=True):
                log_posterior = log_posterior.addcmul(label, llr)
        return levels, log_posterior


def draw_normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Circular Gaussian values of unit variance, as complex64 on the generator's device."""
    return torch.randn(shape, dtype=torch.complex64, generator=generator, device=generator.device)


def draw_symbols(name: str, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Independent symbols, as complex64 on the generator's device."""
    if name == "gaussian":
        return draw_normal(shape, generator)
    axis = Constellation.named(name).levels(generator.device).float()
    points = axis + 0j if name == "bpsk" else torch.complex(*torch.cartesian_prod(axis, axis).unbind(-1))
    count = math.prod(shape)
    # Each 64-bit random number gives eight symbols, since drawing random numbers takes most of the time.
    words = torch.empty(count // 8 + 1, dtype=torch.int64, device=generator.device)
    octets = words.random_(-(2**63), None, generator=generator).view(torch.uint8)[:count]
    return points.repeat(256 // len(points)).index_select(0, octets.int()).reshape(shape)
