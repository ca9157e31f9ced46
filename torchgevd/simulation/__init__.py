"""The signal model: where users are, how their channels fade, and what the station receives."""

from .cells import HexagonalCells
from .dataset import ScenarioDataset
from .faults import with_fault
from .replay import Replay
from .scenario import Scenario
from .wideband import WidebandScenario
from .wideband_replay import WidebandReplay

__all__ = [
    "HexagonalCells",
    "Replay",
    "Scenario",
    "ScenarioDataset",
    "WidebandReplay",
    "WidebandScenario",
    "with_fault",
]
