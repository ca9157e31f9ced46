"""Estimators, arrays and values, as they are written on the command line."""

import ast
import inspect
import re
from collections.abc import Callable
from functools import cache
from typing import Any

from torch import nn

from ..core.arguments import one_of
from ..core.arrays import AXES, Array, LinearArray, PlanarArray
from ..covariance.angular import AngularCovariance
from ..covariance.auto import AutoCovariance
from ..covariance.data_aided import DataAidedCovariance
from ..covariance.gevd import GEVDCovariance
from ..covariance.learned import PRETRAINED, LearnedCovariance
from ..covariance.likelihood import LikelihoodCovariance
from ..covariance.subtraction import SubtractionCovariance
from ..estimator import ChannelEstimator
from ..filters.data_aided import DataAidedFilter
from ..filters.improved import ImprovedMMSEFilter
from ..filters.least_squares import LeastSquaresFilter
from ..filters.mmse import MMSEFilter
from ..filters.tracking import TrackingFilter

HELP = """An estimator is COVARIANCE[:OPTIONS][+FILTER[:OPTIONS]], or just ls.
  covariance  subtraction, gevd, likelihood, angular, auto, auto-array (auto, told the array), learned,
              data-aided, data-aided-array
  filter      tracking (the default; improved, for independent blocks), improved, mmse, data-aided, ls
  options     the module's arguments: gevd:30+mmse, gevd:rank=30,regularizer=auto, learned:weights.pt,
              gevd:30+improved:printed, data-aided:16qam+data-aided:auto"""

ARRAY_HELP = (
    "N for a line, or ROWSxCOLUMNS or ROWSxCOLUMNSx2 for a panel, whose ports may be given another order, the "
    "fastest first, as in 4x4x2:polarization-row-column"
)

COVARIANCES: dict[str, Callable[..., nn.Module]] = {
    "subtraction": SubtractionCovariance,
    "gevd": GEVDCovariance,
    "likelihood": LikelihoodCovariance,
    "angular": AngularCovariance,
    "auto": lambda: AutoCovariance(),
    "auto-array": AutoCovariance,
    "data-aided": lambda constellation="qpsk": DataAidedCovariance(constellation),
    "data-aided-array": lambda array, constellation="qpsk": DataAidedCovariance(constellation, array),
    "learned": lambda path=PRETRAINED: LearnedCovariance.load(path),
}
FILTERS: dict[str, Callable[..., nn.Module]] = {
    "improved": ImprovedMMSEFilter,
    "mmse": MMSEFilter,
    "data-aided": DataAidedFilter,
    "tracking": TrackingFilter,
    "ls": LeastSquaresFilter,
}


def parse_value(text: str) -> Any:
    """A number, list, ``None`` or boolean if ``text`` is one, and else the text."""
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("none", "true", "false") else text)
    except (ValueError, SyntaxError, TypeError):
        return text


def split_values(text: str) -> list[str]:
    """Split at the commas that are not in brackets."""
    return [part.strip() for part in re.split(r",(?![^\[]*\])", text) if part.strip()]


def parse_array(text: str) -> Array:
    """``N`` for a line, ``ROWSxCOLUMNS`` or ``ROWSxCOLUMNSx2`` for a panel, and then its ports' order after a colon."""
    shape, _, order = text.lower().partition(":")
    if not re.fullmatch(r"\d+(x\d+){0,2}", shape) or (order and "x" not in shape):
        raise ValueError(f"array is {text!r}; it needs {ARRAY_HELP}.")
    sizes = [int(size) for size in shape.split("x")]
    if len(sizes) == 1:
        return LinearArray(sizes[0])
    polarizations = sizes[2] if len(sizes) == 3 else 1
    return PlanarArray(sizes[0], sizes[1], polarizations, order=tuple(order.split("-")) if order else AXES)


def _build(kind: str, table: dict[str, Callable[..., nn.Module]], text: str, *first: Any) -> nn.Module:
    name, _, options = text.partition(":")
    make = table[one_of(kind, name.lower(), table)]
    if name.lower() == "learned" and options:
        return make(options.removeprefix("path="))  # The path is not parsed, since a checkpoint's name holds =.
    pairs = [option.partition("=") for option in split_values(options)]
    args = [*first, *(parse_value(key) for key, equals, _ in pairs if not equals)]
    kwargs = {key: parse_value(value) for key, equals, value in pairs if equals}
    known = inspect.signature(make if make not in (MMSEFilter, LeastSquaresFilter) else lambda: None)
    try:
        known.bind(*args, **kwargs)
    except TypeError:
        names = ", ".join(list(known.parameters)[len(first) :]) or "no options"
        raise ValueError(f"{kind} is {text!r}; {name} takes {names}.") from None
    return make(*args, **kwargs)


def parse_filter(spec: str) -> nn.Module:
    """The filter of an estimator's ``spec``."""
    return _build("filter", FILTERS, spec.partition("+")[2] or "tracking")


def estimator_maker() -> Callable[[str, Array | None], ChannelEstimator]:
    """A function from a spec and an array to an estimator. Equal covariance specs get one module, to share fits."""

    @cache
    def covariance(text: str, array: Array | None) -> nn.Module:
        needs_array = text.partition(":")[0].lower() in ("angular", "auto-array", "data-aided-array")
        if not needs_array:
            return _build("covariance", COVARIANCES, text)
        if array is None:
            raise ValueError(f"estimator {text} needs the array; give it with --array.")
        return _build("covariance", COVARIANCES, text, array)

    def make(spec: str, array: Array | None) -> ChannelEstimator:
        spec = "gevd+ls" if spec.lower() == "ls" else spec
        return ChannelEstimator(covariance(spec.partition("+")[0], array), parse_filter(spec))

    return make
