"""The signal model: where users are, how their channels fade, and what the station receives."""

from .dataset import ScenarioDataset
from .deployment import Deployment
from .faults import with_fault
from .network import Network
from .replay import Replay
from .scenario import Scenario
from .wideband import WidebandScenario

__all__ = ["Deployment", "Network", "Replay", "Scenario", "ScenarioDataset", "WidebandScenario", "with_fault"]
