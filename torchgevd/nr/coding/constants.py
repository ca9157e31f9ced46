"""Tensors that follow from settings alone, and are built once."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar

import torch

Settings = ParamSpec("Settings")
Result = TypeVar("Result")


def remembered(function: Callable[Settings, Result]) -> Callable[Settings, Result]:
    """Keep the last results. They are built outside of inference mode, since a later call may need gradients."""

    @wraps(function)
    def built(*args: Settings.args, **kwargs: Settings.kwargs) -> Result:
        with torch.inference_mode(False):
            return function(*args, **kwargs)

    return lru_cache(64)(built)  # type: ignore[return-value]
