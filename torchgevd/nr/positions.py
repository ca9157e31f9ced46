"""On which symbols a DMRS really lies, and which settings would put it there."""

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg.basics import ratio, squared
from ..signals.dmrs import PORTS, dmrs
from ..signals.numerology import SYMBOLS, numbers
from .despreading import lag_products
from .listening import ABSENT, PLAIN
from .schedule import Schedule

PRESENT = 0.6  # A symbol with this share of the best symbol's evidence holds the DMRS too.
# These settings place the DMRS within a slot.
POSITIONS: dict[str, Any] = {
    "type_a_position": (2, 3),
    "additional_position": (0, 1, 2, 3),
    "length": (1, 2),
    "mapping_type": "AB",
}


def symbol_evidence(received: Tensor, schedule: Schedule, slots: np.ndarray) -> np.ndarray:
    """The evidence ``(T, entries, 14)`` for each DMRS of the schedule on every symbol, in standard deviations."""
    signal = (received / (float(received.abs().max()) or 1.0)).permute(0, 2, 3, 1)
    found = np.zeros((len(slots), len(schedule.dmrs), SYMBOLS))
    for n, settings in enumerate(schedule.dmrs):
        if settings.get("transform_precoding") and settings.get("second_hop") is not None:
            continue  # Its sequence depends on the hop.
        kept = ("n_id", "n_scid", "config_type", "first_resource_block", "transform_precoding", "hopping", "uplink_r16")
        same: dict[str, Any] = {name: settings[name] for name in kept if name in settings}
        same["spacing"] = schedule.spacing
        if settings.get("second_hop") is None:
            same["allocation"] = settings.get("allocation")
        groups = settings.get("config_type", 1) + 1
        ports = np.unique(numbers("ports", settings["ports"], PORTS) // 2 % groups) * 2  # One port of each CDM group.
        parts = (
            dmrs(ports, schedule.resource_blocks, slots, mapping_type="B", symbol_allocation=(symbol, 1), **same)
            for symbol in range(SYMBOLS)
        )
        pilots = sum(parts, torch.zeros(())).sum(1)[..., None]
        # Release 18's cover codes repeat only at the second of these lags.
        steps = (2 * groups, 4 * groups)
        terms = torch.stack([lag_products(signal, step) * lag_products(pilots, step).conj() for step in steps])
        sums = terms.sum(-1)
        turn = sums.gather(-1, sums.abs().argmax(-1, keepdim=True)).sgn()  # All symbols have the best one's delay.
        found[:, n] = ratio((sums * turn.conj()).real.sum(0), (squared(terms).sum((0, 3)) / 2).sqrt()).numpy()
    return found


def misplaced_symbols(evidence: np.ndarray, schedule: Schedule) -> str | None:
    """What to tell a user whose DMRS, by the `symbol_evidence`, lies on other symbols than its settings say."""
    patterns = [_pattern(settings, schedule) for settings in schedule.dmrs]
    for settings, pattern, found in zip(schedule.dmrs, patterns, evidence.transpose(1, 0, 2), strict=True):
        given = pattern.any(-1)
        found = found[found[:, given].max(-1) > PLAIN / 2]
        total = found.sum(0) / math.sqrt(max(len(found), 1))
        best = total[given].max()
        missing = given & (total < ABSENT * best) & (total < best - PLAIN)
        extra = ~given & (total > max(PRESENT * best, PLAIN))
        heard = given & ~missing | extra
        # Other entries may be the same sequence on other symbols, as the grants of a table are.
        alike = [x.any(-1) for x in patterns if (x.any(0) & pattern.any(0)).any()]
        explained = np.any([np.zeros(SYMBOLS, bool), *(x for x in alike if not (x & ~heard).any())], 0)
        unexplained = extra & ~np.any(alike, 0)
        if unexplained.any() or (missing.any() and (heard & ~explained).any()):
            return (
                f"the DMRS is heard on the symbols {np.flatnonzero(heard).tolist()}, but its settings put it on "
                f"{np.flatnonzero(given).tolist()}: {_remedy(settings, schedule, heard)}"
            )
    return None


def _pattern(settings: dict[str, Any], schedule: Schedule) -> np.ndarray:
    """The elements ``(14, F)`` that a DMRS lies on."""
    first: dict[str, Any] = settings | {"slots": 0}
    return dmrs(resource_blocks=schedule.resource_blocks, **first)[0].any(0).numpy()


def _remedy(settings: dict[str, Any], schedule: Schedule, heard: np.ndarray) -> str:
    """The fewest changes of the `POSITIONS` that put a DMRS on the symbols ``heard``."""
    fitting: list[list[str]] = []
    for values in product(*POSITIONS.values()):
        other = dict(zip(POSITIONS, values, strict=True))
        changes = {name: x for name, x in other.items() if x != settings.get(name, POSITIONS[name][0])}
        try:
            if np.array_equal(_pattern(settings | changes, schedule).any(-1), heard):
                fitting.append([f"{name}={x}" for name, x in changes.items()])
        except ValueError:  # The standard does not have every combination.
            continue
    if not fitting:
        return f"check its {', '.join(POSITIONS)} and symbol_allocation"
    fewest = min(fitting, key=len)
    return f"give --dmrs {' '.join(fewest)}"
