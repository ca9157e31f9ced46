"""The pilots of a whole recording, from their settings."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import whole
from ..signals.dmrs import PORTS, dmrs
from ..signals.numerology import BLOCK, SYMBOLS, check_pilot_size, numbers, sized, slots_per_frame
from ..signals.srs import bandwidths, srs

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Schedule:
    """Which pilots each slot holds. ``schedule(slots)`` gives them ``(T, K, 14, F)``, the users of the DMRS first.

    Args:
        resource_blocks, spacing: of the grid, the spacing in Hz.
        dmrs: the further arguments of `dmrs`, or a list of them for users with different settings. Here ``slots``
            lists the slots of each frame in which the users send. Default: all, and port 0.
        srs: likewise for `srs`. Default: the cyclic shift 0.

    Example:
        >>> schedule = tg.nr.Schedule(8, 30e3, dmrs={"ports": [0, 1], "slots": [4]}, srs={"n_id": 3, "period": 2})
        >>> schedule(range(3, 7)).any((2, 3)).int().tolist()
        [[0, 0, 0], [1, 1, 1], [0, 0, 0], [0, 0, 1]]
    """

    resource_blocks: int
    spacing: float
    dmrs: Any = ()
    srs: Any = ()

    def __post_init__(self) -> None:
        whole("resource_blocks", self.resource_blocks, 1)
        vars(self).update(dmrs=_listed(dmrs, self.dmrs, {"ports": 0}), srs=_listed(srs, self.srs, {"cyclic_shifts": 0}))
        if not self.dmrs and not self.srs:
            raise ValueError("dmrs and srs are both empty; a schedule needs the settings of one.")
        if any("n_id" not in settings for settings in self.srs):
            raise ValueError("The SRS has no n_id; it needs its sequenceId.")
        users = self([0]).shape[1]  # This refuses settings that the standard does not have.
        check_pilot_size(range(self.cycle), users, self.resource_blocks)

    @property
    def cycle(self) -> int:
        """The slots after which the pilots repeat: a frame, or several if an SRS has a long period or many hops."""
        widths = [bandwidths(x["c_srs"], x.get("b_srs", 0)) if x.get("c_srs") is not None else (1,) for x in self.srs]
        periods = (x.get("period", 1) * (w[0] // w[-1]) for x, w in zip(self.srs, widths, strict=True))
        return math.lcm(slots_per_frame(self.spacing), *periods)

    @property
    def lengths(self) -> list[int]:
        """The symbols in a burst, for each user of the DMRS."""
        return [x.get("length", 1) for x in self.dmrs for _ in numbers("ports", x["ports"], PORTS)]

    def __call__(self, slots: Iterable[int]) -> Tensor:
        slots = self._listed_slots(slots, len(self.dmrs + self.srs))
        sounding = [srs(resource_blocks=self.resource_blocks, slots=slots, spacing=self.spacing, **x) for x in self.srs]
        return torch.cat([self._dmrs(x, slots) for x in self.dmrs] + sounding, 1)

    def reserved(self, slots: Iterable[int]) -> Tensor:
        """The elements ``(T, 14, F)`` of the CDM groups that the DMRS keeps free of data, for `ofdm.Grid`."""
        slots = self._listed_slots(slots, 1)
        free = torch.zeros(len(slots), SYMBOLS, BLOCK * self.resource_blocks, dtype=torch.bool)
        for settings in self.dmrs:
            # The DMRS's power over that of the data equals the number of CDM groups without data.
            groups = round(float(self._dmrs(settings | {"slots": None}, [0]).abs().max()) ** 2)
            free |= self._dmrs(settings | {"ports": range(0, 2 * groups, 2)}, slots).any(1)
        return free

    def _listed_slots(self, slots: Iterable[int], users: int) -> list[int]:
        slots = sized("slots", slots)
        check_pilot_size(slots, users, self.resource_blocks)
        return list(slots)

    def _dmrs(self, settings: dict[str, Any], slots: list[int]) -> Tensor:
        arguments: dict[str, Any] = settings | {"slots": slots}
        pilots = dmrs(resource_blocks=self.resource_blocks, spacing=self.spacing, **arguments)
        if settings.get("slots") is not None:
            frame = slots_per_frame(self.spacing)
            pilots[~torch.from_numpy(np.isin(np.mod(slots, frame), numbers("slots", settings["slots"], frame)))] = 0
        return pilots


def setting_names(function: Callable[..., Tensor]) -> list[str]:
    """The arguments of `dmrs` or `srs` that a `Schedule` takes."""
    own = ("resource_blocks", "spacing", "slots") if function is srs else ("resource_blocks", "spacing")
    return [name for name in inspect.signature(function).parameters if name not in own]


def _listed(
    function: Callable[..., Tensor], given: Settings | Sequence[Settings], default: Settings
) -> tuple[Any, ...]:
    listed = tuple({**default, **settings} for settings in ([given] if isinstance(given, Mapping) else given))
    if unknown := {name for settings in listed for name in settings} - set(setting_names(function)):
        raise ValueError(
            f"{function.__name__} has no setting {min(unknown)}; it takes {', '.join(setting_names(function))}."
        )
    return listed
