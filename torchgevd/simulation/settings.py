"""The settings and the generator that all sources of signals take."""

import inspect
from typing import Any

import numpy as np
import torch

from ..core.arguments import check_type, whole
from .uplink import Uplink

UPLINK_SETTINGS = tuple(inspect.getfullargspec(Uplink.__init__).kwonlyargs)


def check_settings(settings: dict[str, Any], known: tuple[str, ...]) -> None:
    """Raise an error that lists the ``known`` settings if ``settings`` has another."""
    for name in settings:
        if name not in known:
            raise ValueError(f"{name} is not a setting here; the settings are {', '.join(known)}.")


def seeded(seed: int, *position: int) -> torch.Generator:
    """A generator for the item at ``position``. All numbers are hashed, since a CPU generator keeps only 32 bits."""
    state = np.random.SeedSequence(whole("seed", seed, 0), spawn_key=position).generate_state(1)
    return torch.Generator().manual_seed(int(state[0]))


def own_generator(generator: torch.Generator | None) -> torch.Generator:
    """``generator``, or a new one with a seed from the system. The global one is never touched."""
    if generator is None:
        generator = torch.Generator()
        generator.seed()
    check_type("generator", generator, torch.Generator)
    return generator
