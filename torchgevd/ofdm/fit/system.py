"""The linear model of the observed elements, and its Gaussian posterior.

A user's channel is a sum of paths, one for each mode in time ``m`` and delay ``d``, each a vector over the antennas:

    h[f, l] = Σ modes[l, m] exp(-2πi f d / D) g[m, d],    g[m, d] ~ CN(0, profile[d] R).

Two eigendecompositions make one user's posterior diagonal: that of the paths' Gram matrix, and the `Pencil` of ``R``
and the mean precision. In those coordinates ``z ~ CN(0, I)``, and with ``y = A z + noise`` the posterior mean solves

    (I + Aᴴ W A) z = Aᴴ W y.

The diagonal leaves out only how users overlap and how ``W`` differs from its mean. So it gives the posterior variance,
and as the preconditioner it lets conjugate gradients finish in a few steps, on any pattern and at any SNR.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.basics import double, identity, reciprocal, safe_sqrt, scale, squared
from ...linalg.first_order import is_tracked
from ...linalg.iterative import Solution, conjugate_gradients, with_implicit_gradient
from ..tuning import Tuning
from . import motion
from .beams import Pencil, eigh
from .interference import Precision
from .observation import Observation
from .plan import Plan
from .prior import Prior

# Where users' delays overlap on few pilots, only their priors part them, and a wrong split leaves a residual that is
# smaller by the SNR. Above this SNR, the solver's tolerance falls alike.
HIGH_SNR = 1e3
BACKWARD = 1e-9  # Each round multiplies the error of the backward pass by the root of the SNR, so that is held small.
EXACT = 1e-16  # In double precision, the solver goes on until finite differences agree with the implicit gradient.


def mean_precision(observed: Observation, precision: Precision) -> tuple[Tensor, Tensor]:
    """Each user's weighted energy ``(B, T, K, F, L)``, and the mean ``(B, T, K, N, N)`` of ``W`` over it."""
    energy = observed.energy
    summed, energy = precision.summed(energy), energy * precision.weight[:, :, None]
    total = double(energy.sum((3, 4)))
    return energy, scale(reciprocal(total), summed) + scale(total == 0, identity(summed))


def responses(coefficients: Tensor, mode: Tensor, cycles: Tensor, frequencies: Tensor) -> Tensor:
    """Sums over paths, for each mode, at the ``frequencies`` ``(..., n)``: ``(B, T, K, n, M, any)``.

    The paths have ``coefficients`` ``(B, T, K, J, any)``, a one-hot ``mode`` ``(B, T, K, J, M)``, and a delay of
    ``cycles`` ``(B, T, K, J)`` for each subcarrier.
    """
    angle = (-2 * math.pi * (frequencies[..., None] * cycles[..., None, :]).frac()).to(coefficients.real.dtype)
    each = coefficients[..., None, :] * mode[..., None]
    return (torch.complex(angle.cos(), angle.sin()) @ each.flatten(-2)).unflatten(-1, each.shape[-2:])


def in_time(modes: Tensor, values: Tensor) -> Tensor:
    """``values`` ``(B, T, K, F, M, any)`` of the ``modes`` ``(B, T, K, L, M)``, summed as ``(B, T, K, F, L, any)``."""
    if modes.shape[-1] == 1:
        return modes[..., None, :, :] * values  # This is far faster than a product over one term.
    return torch.einsum("btklm,btkfmn->btkfln", modes, values)


class System:
    """``A`` and ``W`` for the ``J`` paths of each user that matter. Coordinates ``z`` are ``(B, T, K, J, N)``.

    Attributes:
        delay, mode, power: each path's index ``(B, T, K, J)`` among the ``D`` delays, its one-hot mode, and its power.
        covariance, pencil: ``R``, and its `Pencil` with the mean of ``W``.
        vectors: the eigenvectors ``(B, T, K, J, J)`` of the paths' Gram matrix.
        gains: its eigenvalues, rising, and zero for coordinates that the pilots hardly show.
        gain: the pilots' energy ``(B, T, K, M)`` in each mode.
        snr: that of each coordinate.
        heard: the slice of the ``J`` coordinates that the pilots show. The others keep their prior.
        basis: the response ``(B, T, K, C, M, heard)`` of each of those on the user's own `Combs`.
        carriers: the symbols that were sent, times each mode, ``(B, T, K, F, L, M)``.
        space: the response ``(B, T, K, N, N)`` at the antennas.
    """

    def __init__(self, observed: Observation, plan: Plan, prior: Prior, precision: Precision, tuning: Tuning) -> None:
        self.observed, self.precision, self.tuning, self.combs = observed, precision, tuning, plan.combs
        dtype, count = observed.received.dtype, prior.profile.shape[-1]
        self.energy, mean = mean_precision(observed, precision)
        self.covariance = prior.covariance
        self.pencil = pencil = Pencil.of(self.covariance[:, None], mean)
        energy, modes = double(self.energy), motion.modes(observed, prior.offset, prior.spread)

        gain = (energy.sum(-2)[..., None] * squared(modes)).sum(-2)
        snr = ((gain * pencil.values[..., -1:])[..., None] * (prior.profile * plan.width)[:, None, :, None]).flatten(-2)
        snr, index = snr.detach().topk(max(1, int((snr > tuning.negligible).sum(-1).max())))
        kept = snr > tuning.negligible
        mode, self.delay = index // count * kept, index % count
        size = int(mode.max()) + 1
        modes, self.mode = modes[..., :size], mode[..., None] == torch.arange(size, device=mode.device)
        self.power = prior.profile[:, None].take_along_dim(self.delay, -1) * kept

        # The product of two paths depends only on their modes and on their lag, so one transform gives them all.
        pairs = (modes.conj()[..., None] * modes[..., None, :]).flatten(-2)
        products = torch.fft.ifft(pairs.mT @ energy.mT.to(pairs.dtype), count, norm="forward").flatten(-2)
        lag = (self.delay[..., None] - self.delay[..., None, :]) % count
        place, root = (mode[..., None] * size + mode[..., None, :]) * count + lag, safe_sqrt(self.power)
        values, vectors = eigh(
            products.gather(-1, place.flatten(-2)).view(lag.shape) * root[..., None] * root[..., None, :]
        )

        # The delays are denser than the band resolves, so the pilots hardly show the weakest coordinates.
        heard = values * pencil.values[..., -1:] > tuning.negligible**2
        values, self.heard = values * heard, slice(-max(1, int(heard.sum(-1).max())), None)

        self.vectors, self.modes = vectors.to(dtype), modes.to(dtype)
        self.gains, self.gain = values, gain[..., :size]
        self.snr = (values[..., None] * pencil.values[..., None, :]).to(dtype.to_real())
        # Delays count from the strongest, so that a cluster is not torn where the period ends.
        centre = plan.distance[prior.profile.argmax(-1)][:, None, :, None] * tuning.decay
        self.cycles = ((self.delay + prior.shift[:, None, :, None]) / count - centre + 1 / 2) % 1 + (centre - 1 / 2)
        self.paths = (root[..., None] * vectors).to(dtype)
        self.basis = responses(
            (self.paths * heard[..., None, :])[..., self.heard], self.mode, self.cycles, plan.combs.subcarriers
        )
        self.carriers = observed.sent[..., None] * self.modes[:, :, :, None]
        self.space = (pencil.vectors * safe_sqrt(pencil.values)[..., None, :]).mT.to(dtype)
        # Each product needs these, and torch would conjugate them each time.
        self._carriers_conj, self._basis_conj = self.carriers.conj_physical(), self.basis.flatten(3, 4).conj_physical()

    def over_band(self, z: Tensor) -> Tensor:
        """The sums ``(B, T, K, C, M, N)`` of `basis` times ``z``, which has all coordinates or only the `heard`."""
        return (self.basis.flatten(3, 4) @ z[..., self.heard, :]).unflatten(3, self.basis.shape[3:5])

    def of_modes(self, z: Tensor) -> Tensor:
        """Each user's channel ``(B, T, K, F, M, N)`` in each mode. It is right only where the user sends."""
        return self.combs.on_band(self.over_band(z[..., self.heard, :] @ self.space))

    def signal(self, values: Tensor) -> Tensor:
        """``Σ h x`` ``(B, T, F, L, N)`` for the ``values`` that `of_modes` gives."""
        if self.carriers.shape[-2] == 1:  # Products of matrices with a single row are slow.
            return (self.carriers * values).sum(2)
        return torch.einsum("btkflm,btkfmn->btfln", self.carriers, values)

    def despread(self, signal: Tensor) -> Tensor:
        """The adjoint of `signal`."""
        if self.carriers.shape[-2] == 1:
            return self._carriers_conj * signal[:, :, None]
        return torch.einsum("btkflm,btfln->btkfmn", self._carriers_conj, signal)

    def _match(self, values: Tensor) -> Tensor:
        """The adjoint of `of_modes`, but for `space`, for ``values`` that are zero where a user is silent."""
        return self._basis_conj.mT @ self.combs.own(values).flatten(3, 4)

    def _product(self, z: Tensor, received: Tensor | None = None) -> Tensor:
        """``(I + Aᴴ W A) z``, less ``Aᴴ W received`` if that is given."""
        signal = self.signal(self.of_modes(z))
        signal = self.precision(signal if received is None else signal - received)
        return z + self._match(self.despread(signal)) @ self.space.mH

    def solve(self, start: Tensor | None) -> tuple[Solution, Tensor]:
        """The posterior mean of ``z``, from a ``start`` that is a channel ``(B, T, K, F, L, N)``.

        Also how far each problem ``(B,)`` has moved from there, as a squared distance over the posterior's own error.
        """
        left = (1 + self.snr.detach()[..., self.heard, :]).reciprocal()
        share = EXACT if left.dtype == torch.float64 else self.tuning.negligible / 2

        def solved(right: Tensor, tolerance: Tensor) -> Solution:
            return conjugate_gradients(self._product, right, left, tolerance, self.tuning.most_steps)

        with torch.no_grad():
            z = torch.zeros_like(left, dtype=self.basis.dtype)
            if start is not None:
                whiten = (self.pencil.duals.conj() * self.pencil.values.sqrt()[..., None, :]).to(z.dtype)
                z = left * (self._match(in_time(self.modes.mH, start * self.energy[..., None])) @ whiten)
            # The posterior's own error, in the norm of the system, is its number of degrees of freedom.
            error = (1 - left).sum((2, 3, 4)) + 1
            tolerance = (share * (HIGH_SNR * left.amin((2, 3, 4))).clamp(max=1)).clamp(min=EXACT) * error
            solution = solved(-self._product(z, self.observed.received), tolerance)
            moved = (squared(solution.value) / left).sum((1, 2, 3, 4)) / error.sum(1)
        z = z + solution.value
        if any(map(is_tracked, (self.basis, self.space, self.observed.received))):

            def inverse(right: Tensor) -> Tensor:
                size = right.abs().amax((2, 3, 4), keepdim=True).clamp(min=torch.finfo(left.dtype).tiny)
                return (
                    size
                    * solved(right / size, min(share, BACKWARD) * (left * squared(right / size)).sum((2, 3, 4))).value
                )

            z = with_implicit_gradient(z, -self._product(z, self.observed.received), inverse)
        return solution._replace(value=pad(z, (0, 0, self.snr.shape[-2] - z.shape[-2], 0))), moved
