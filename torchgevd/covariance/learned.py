"""The GEVD estimator with a trained map of its eigenvalues."""

import pickle
from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from ..core.arguments import whole
from ..core.versions import check_stamp, stamp
from ..linalg.basics import isotropic, scale
from ..linalg.spectrum import Spectrum
from ..model.covariances import Covariances
from .base import CovarianceEstimator
from .gevd import Decomposition
from .shared.background import shrunk_background, white_background
from .shared.observations import Fit, Observations
from .shared.protection import typical_level
from .shared.shrinkage import shrunk_excess
from .shared.tuning import ShrinkageTuning

PRETRAINED = Path(__file__).parent.parent / "data" / "learned.pt"
FEATURES, OUTPUTS = 16, 5
PREFIX = "covariance."  # A training checkpoint puts this before the names of these weights.

# The numbers in the functions below only scale the network's inputs and outputs to a range near 1. The weights were
# trained with them, so they are part of the stored format and must not change.


def _distance_from_white(total: Tensor) -> list[Tensor]:
    """How far ``R_all`` is from white, which the generalised eigenvalues cannot show. Each is ``(..., 1, 1)``."""
    values = Spectrum(total).live_values()[..., None, :]
    values = values / typical_level(values)
    measures = values.mean(-1, keepdim=True).log(), values.log().square().mean(-1, keepdim=True)
    return [2 * x / (0.5 + x) - 1 for x in measures] + [2 * (1 / (1 + values**4)).mean(-1, keepdim=True) - 1]


def _features(
    x: Tensor, spectrum: Tensor, samples: Tensor, rule: Tensor, pilots: int, users: int, cell: list[Tensor]
) -> Tensor:
    """The network's inputs for each eigenvalue, ``(..., N, FEATURES)``. All are free of scale and bounded."""
    size = spectrum.shape[-1]
    load = size / samples
    level, levels = ((values.clamp(min=0) + 0.05).log() for values in (x, spectrum))
    above = torch.sigmoid(4 * (levels[..., None, :] - level[..., :, None])).mean(-1)
    local = [
        level / 2,
        torch.asinh((x - 1) / load.sqrt()) / 2,
        rule.log1p(),
        4 * above - 2,
        (x / pilots).tanh(),
    ]
    moments = [levels, levels.square() / 4, 4 * torch.sigmoid(4 * (spectrum / (1 + load.sqrt()) ** 2 - 1))]
    overall = [moment.mean(-1, keepdim=True) for moment in moments] + [spectrum.mean(-1, keepdim=True).log1p()]
    sizes = [load, *(load.new_tensor(n) for n in (pilots / 10, size / 32, users / pilots))]
    return torch.stack(torch.broadcast_tensors(*local, *overall, *cell, *((n.log() / 2).tanh() * 2 for n in sizes)), -1)


def _toward(matrices: Tensor, target: Tensor, share: Tensor) -> Tensor:
    return matrices + scale(share.clamp(0, 1), target - matrices)


class LearnedCovariance(CovarianceEstimator):
    """The rank-free `GEVDCovariance`, with its value ``f`` for each ``σ`` changed to ``max(0, f eᵃ + b)``.

    A small network gives ``a`` and ``b`` from ``σ``, summaries of the spectrum and of ``R_all``, ``N/T``, ``P``,
    ``K`` and ``N``. Three more outputs, averaged over the spectrum, say how far to shrink the result and the
    background toward white. Untrained, all five are zero. One set of weights serves any array.

    ``(Blocks or Statistics) -> Covariances``.

    Args:
        width: of the two hidden layers.
        generator: draws the hidden layers' first weights. Without one they are always the same.

    Example:
        >>> tg.LearnedCovariance.pretrained()(train.blocks)
        Covariances(batch=(), K=4, N=16)
    """

    takes_statistics = True

    def __init__(self, width: int = 64, generator: torch.Generator | None = None) -> None:
        super().__init__()
        sizes = [FEATURES, whole("width", width, 1), width]
        generator = generator or torch.Generator().manual_seed(0)
        hidden = [
            torch.randn(width, n, dtype=torch.float32, generator=generator, device=generator.device) / n**0.5
            for n in sizes[:-1]
        ]
        self.weights = nn.ParameterList([*hidden, hidden[0].new_zeros(OUTPUTS, width)])
        self.biases = nn.ParameterList([weight.new_zeros(len(weight)) for weight in self.weights])

    @classmethod
    def pretrained(cls) -> "LearnedCovariance":
        """With the shipped weights, which ``scripts/train.py`` makes."""
        return cls.load(PRETRAINED)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "LearnedCovariance":
        """From a file written by `save`, or from a checkpoint of `torchgevd.lightning.Training`."""
        weights = _read_weights(path)
        model = cls(len(weights["weights.0"]))
        check_fit(model, weights, str(path))
        model.load_state_dict(weights)
        return model

    def save(self, path: str | PathLike[str]) -> None:
        """Write the weights alone."""
        torch.save(stamp("weights") | {"state_dict": dict(self.state_dict())}, path)

    def fit(self, seen: Observations) -> Covariances:
        statistics, samples = seen.statistics, seen.samples[..., None]
        users, tuning = statistics.pilot_count.shape[-1], seen.tuning
        cell = _distance_from_white(statistics.total)
        network = partial(self._network, tuning.shrinkage, statistics.pilots, users, cell)

        def rule(x: Tensor, spectrum: Tensor) -> Tensor:
            value, (factor, offset, *_) = network(x, spectrum, samples)
            return (value * factor.exp() + 0.3 * offset).clamp(min=0)

        gevd = Decomposition(seen)
        fit = gevd.fit(rule)
        _, (_, _, white, smooth, flat) = network(gevd.spectrum, gevd.spectrum, samples)
        own = _toward(fit.own, isotropic(fit.own), 0.3 * white.mean(-1))
        slots = statistics.pilots * statistics.block_count + own.shape[-1]
        shrunk = shrunk_background(fit.background, slots, tuning.shrinkage)
        background = _toward(fit.background, shrunk, smooth.mean((-2, -1)))
        background = _toward(background, white_background(background, tuning.protection), 0.4 * flat.mean((-2, -1)))
        return gevd.covariances(Fit(own, background))

    def _network(
        self,
        tuning: ShrinkageTuning,
        pilots: int,
        users: int,
        cell: list[Tensor],
        x: Tensor,
        spectrum: Tensor,
        samples: Tensor,
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The rank-free value at ``x``, and the network's outputs there."""
        value = shrunk_excess(x, spectrum, samples, tuning)
        signal = _features(x, spectrum, samples, value, pilots, users, cell)
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            signal = linear(signal.tanh() if layer else signal, weight.to(signal), bias.to(signal))
        # The outputs fade with many blocks, where the rule is already exact.
        load = spectrum.shape[-1] / samples
        return value, ((load / (load + 0.15))[..., None] * 3 * (signal / 3).tanh()).unbind(-1)


def check_fit(module: nn.Module, weights: Mapping[str, Any], name: str) -> None:
    """Raise unless ``weights`` have the names and shapes of those of ``module``."""
    found, needed = (
        {key: tuple(getattr(value, "shape", ())) for key, value in state.items()}
        for state in (weights, module.state_dict())
    )
    if found != needed:
        raise ValueError(f"{name} does not fit: its weights have shapes {found}; this model needs {needed}.")


def _read_weights(path: str | PathLike[str]) -> dict[str, Tensor]:
    """The `LearnedCovariance` weights in a weights file or a training checkpoint. Nothing is unpickled."""
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise ValueError(f"{path} does not exist; it needs to be a checkpoint or a weights file.") from None
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError, ValueError):
        raise ValueError(f"{path} is damaged or not a checkpoint; it needs weights saved by torchgevd.") from None
    check_stamp("weights", stored, str(path))
    weights = {key.removeprefix(PREFIX): value for key, value in stored.get("state_dict", {}).items()}
    if "weights.0" not in weights:
        raise ValueError(f"{path} does not fit: it holds {list(weights)[:8]}; it needs those of LearnedCovariance.")
    return weights
