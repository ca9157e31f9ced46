"""Where the modules of earlier releases are now, so that old imports and objects saved whole keep working."""

import sys
from importlib import import_module
from types import ModuleType

import torch

MOVED = {
    "arrays": "core.arrays",
    "blocks": "model.blocks",
    "constellations": "core.constellations",
    "covariances": "model.covariances",
    "notices": "core.notices",
    "ofdm.reference_signals": "signals.dmrs",
    "sample": "model.sample",
    "statistics": "model.statistics",
    "tensors": "core.arguments",
    "versions": "core.versions",
    "filters.model": "model.slots",
    "diagnosis": "analysis.diagnosis",
    "held_out": "analysis.held_out",
    "metrics": "analysis.metrics",
    "rates": "analysis.rates",
    "covariance.angular_grid": "covariance.shared.angular_grid",
    "covariance.background": "covariance.shared.background",
    "covariance.ceiling": "covariance.shared.bounds",
    "covariance.detection": "covariance.shared.detection",
    "covariance.frame": "covariance.base",
    "covariance.protection": "covariance.shared.protection",
    "covariance.regularizer": "covariance.shared.regularizer",
    "covariance.shared.findings": "checks.findings",
    "covariance.shared.guests": "covariance.shared.strong_interferers",
    "covariance.shared.lasting": "covariance.shared.means",
    "covariance.shared.wiring": "checks.description",
    "covariance.shrinkage": "covariance.shared.shrinkage",
    "covariance.slots": "covariance.shared.scoring",
    "lightning.network": "lightning.deployments",
    "model.arguments": "core.arguments",
    "model.arrays": "core.arrays",
    "model.constellations": "core.constellations",
    "model.memory": "core.memory",
    "model.notices": "core.notices",
    "model.values": "core.values",
    "model.versions": "core.versions",
    "analysis.cell_free": "network.combiners",
    "analysis.knowledge": "network.knowledge",
    "analysis.network_rates": "network.rates",
    "simulation.access": "network.access",
    "simulation.deployment": "network.deployment",
    "simulation.layout": "network.layout",
    "simulation.network": "simulation.cells",
}
# These single names were moved or renamed. Each old module gets the old name as an attribute.
MOVED_NAMES = {
    "analysis.rates.unexplained": "analysis.rates.disturbance_covariance",
    "core.arrays.Receiver": "core.arrays.AntennaLayout",
    "io.entries.whole": "io.entries.in_one_piece",
    "io.interrupts.held": "io.interrupts.deferred_signals",
    "simulation.Deployment": "network.deployment.Deployment",
    "simulation.Network": "simulation.cells.HexagonalCells",
    "simulation.cells.Network": "simulation.cells.HexagonalCells",
    "simulation.closed_form.network_rates": "network.closed_form.network_rates",
    "filters.base.memory_of": "core.protocol.memory_of",
    "filters.base.needs_covariances": "core.protocol.needs_covariances",
    "filters.base.posterior_of": "core.protocol.posterior_of",
}


def install(public: list[type], lightning: bool = False) -> None:
    """Make each old path lead to what it named, and each of the ``public`` classes known by its old paths.

    The paths into ``lightning`` are installed by that package, since importing it is slow.
    """
    for old, new in MOVED.items():
        if new.startswith("lightning.") == lightning:
            module = sys.modules[f"{__package__}.{old}"] = import_module(f".{new}", __package__)
            _set(old, module)
            # With weights_only, torch looks a class up by its present path, which an old file does not hold.
            moved = [kind for kind in public if kind.__module__ == module.__name__]
            torch.serialization.add_safe_globals([(kind, f"{__package__}.{old}.{kind.__name__}") for kind in moved])
    for old, new in MOVED_NAMES.items():
        if new.startswith("lightning.") == lightning:
            path, _, name = new.rpartition(".")
            parent = _set(old, getattr(import_module(f".{path}", __package__), name))
            if hasattr(parent, "__all__") and (name := old.rpartition(".")[2]) not in parent.__all__:
                parent.__all__.append(name)  # ``from package import *`` gave it too.


def _set(path: str, value: object) -> ModuleType:
    """Set the attribute at ``path``, and return the module that has it."""
    parent, _, name = f"{__package__}.{path}".rpartition(".")
    setattr(module := import_module(parent), name, value)
    return module
