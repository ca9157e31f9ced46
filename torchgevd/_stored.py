"""How this release opens what earlier ones stored: the old paths of pickled classes, and every migration.

``torch.save`` stores an object as the path of its class and a dictionary of its attributes. So:

- When a module or a class moves, add its old path to `MOVED_MODULES` or `MOVED_CLASSES`.
- When the attributes of a class change, let it inherit from `Stored`, and add a line to `ADDED` or a `migration`.
- When a ``state_dict`` changes, raise its version in ``core/versions.py``, and add to `upgraded`.

All paths are relative to the package, and are imported only when they are needed. tests/files has the samples.
"""

import sys
from collections.abc import Callable, Collection, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

import torch

State = dict[str, Any]

MOVED_MODULES = {
    # Release 884b287
    "arrays": "core.arrays",
    "blocks": "model.blocks",
    "covariances": "model.covariances",
    "diagnosis": "analysis.diagnosis",
    "notices": "core.notices",
    "rates": "analysis.rates",
    "sample": "model.sample",
    "statistics": "model.statistics",
    # Release 33b93cc
    "analysis.cell_free": "network.combiners",
    "covariance.shared.findings": "checks.findings",
    "covariance.shared.lasting": "covariance.shared.means",
    "lightning.network": "lightning.deployments",
    "model.arrays": "core.arrays",
    "model.notices": "core.notices",
    "simulation.deployment": "network.deployment",
    "simulation.layout": "network.layout",
    # Release 2eab69a: the parts of an `ofdm.Posterior`
    "ofdm.inference": "ofdm.fit.inference",
    "ofdm.interference": "ofdm.fit.interference",
    "ofdm.motion": "ofdm.fit.motion",
    "ofdm.observation": "ofdm.fit.observation",
    "ofdm.paths": "ofdm.fit.paths",
    "ofdm.plan": "ofdm.fit.plan",
    "ofdm.prior": "ofdm.fit.prior",
    "ofdm.soft_symbols": "ofdm.fit.soft_symbols",
    "ofdm.system": "ofdm.fit.system",
    "ofdm.tiles": "ofdm.fit.tiles",
}
MOVED_CLASSES = {
    "lightning.data._Trials": "lightning.data.Trials",
    "ofdm.estimator.OnlineEstimator": "ofdm.online.OnlineEstimator",
    "simulation.network.Network": "simulation.cells.HexagonalCells",
    "ofdm.inference.Problem": "_stored.ThirdProblem",
    "ofdm.plan.Plan": "_stored.ThirdPlan",
    "ofdm.prior.Prior": "_stored.ThirdPrior",
    "ofdm.prediction.Slot": "ofdm.prediction.predictor.Slot",
    "ofdm.prediction.Soundings": "ofdm.prediction.soundings.Soundings",
}

# The attributes that a class has gained, with the values under which an older object behaves as it did.
ADDED: dict[str, State] = {
    "analysis.rates.MMSECombiner": {"residual": False},
    "analysis.rates.RZFCombiner": {"regularization": None},
    "network.deployment.Deployment": {"station_power": None},
    "ofdm.covariance.LikelihoodCovariance": {"fast": False},
    "ofdm.covariances.Covariances": {"_whole_symbol": False},
    "ofdm.estimator.ChannelEstimator": {"neighbors": None},
    "ofdm.online.OnlineEstimator": {"neighbors": None, "history": 32, "patience": 2560},
    "ofdm.filter.MMSEFilter": {"fast": False},
    "ofdm.grid.Grid": {"time": None, "noise": None, "neighbors": None},
    "simulation.uplink.Uplink": {"data_power": None, "schedule_repeats": 1},
    "sionna.estimator.ChannelEstimator": {"noise_floor": False, "searches": False, "_place": None},
}

_MIGRATIONS: dict[str, list[Callable[[State], None]]] = {}


class Stored:
    """A base class, listed before ``nn.Module``, whose objects pass through `ADDED` and each `migration` on loading."""

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        for kind in reversed(type(self).__mro__):
            path = f"{kind.__module__}.{kind.__name__}".removeprefix(f"{__package__}.")
            state = ADDED.get(path, {}) | state
            for migrate in _MIGRATIONS.get(path, []):
                migrate(state)
        getattr(super(), "__setstate__", vars(self).update)(state)


def migration(path: str) -> Callable[[Callable[[State], None]], None]:
    """Register a function that edits the stored attributes of the class now at ``path``, or of a subclass, in place.

    It sees the objects of every release, this one included, so it first tests whether it has anything to do.
    """
    return _MIGRATIONS.setdefault(path, []).append


def find(path: str) -> Any:
    """The class at ``path``."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(f".{module}", __package__), name)


@migration("model.covariances.Covariances")
def _derived_fields(state: State) -> None:
    """Release 884b287 stored the batch shape and the interference, which are now derived."""
    state.pop("batch_shape", None)
    if "interference" in state:
        state["_interference"] = state.pop("interference")


@migration("model.covariances.Covariances")
def _diagnostics_apart(state: State) -> None:
    """Up to 2eab69a the diagnostics lay among the model's fields, some of which were stored only if they were set."""
    if "stats" in state:
        return
    stats = {name: state.pop(name, None) for name in ("spectrum", "rank", "weights", "independent_blocks")}
    state["stats"] = {name: x for name, x in stats.items() if x is not None}
    if (weights := stats["weights"]) is not None:  # A fit that was given no array had no share for one.
        weights.setdefault("angular", torch.zeros_like(weights["likelihood"]))
    state["given_interference"] = state.pop("_interference", None)
    for name in ("expected", "power", "overlap", "slot_background", "residual"):
        state.setdefault(name, None)


@migration("online.OnlineEstimator")
def _stream_without_past(state: State) -> None:
    """Release 884b287 kept nothing of the last blocks, and 2eab69a no window of them."""
    state.setdefault("_past", find("model.stream.Past")())
    state.setdefault("_window", None)


@migration("ofdm.online.OnlineEstimator")
def _wideband_stream(state: State) -> None:
    """Release 33b93cc knew no users by name. Up to 2eab69a, ``covariances`` was an attribute."""
    if "covariances" in state:
        state["_covariances"] = state.pop("covariances")
    state.setdefault("_roster", find("ofdm.users.Roster")())


@migration("ofdm.covariances.Covariances")
def _shared_delays(state: State) -> None:
    """Up to 2eab69a all users had the same delays. In 33b93cc the weights were those of another interference model."""
    state.setdefault("shift", torch.zeros_like(state["offset"]))
    if (weights := state["weights"]).shape[-1] != 3:
        state["weights"] = weights.new_tensor([0.0, 1.0, 0.0]).expand(*weights.shape[:-1], 3)


@migration("ofdm.posterior.Posterior")
def _from_pilots_alone(state: State) -> None:
    """A posterior of 2eab69a took nothing from the data, and so gets a drift of zero."""
    if "_starts" in state:
        return
    grid, parts, state["_starts"] = state["_grid"], [], [0]
    for part in state["_parts"]:
        zero = grid.received.new_zeros(len(part.interference), grid.users, 1, dtype=torch.float64)
        each = zero.repeat(1, 1, grid.symbols)
        parts.append(part._replace(drift=find("ofdm.drift.measure.Drift")(each, each, *[zero] * 5)))
        state["_starts"].append(state["_starts"][-1] + len(zero))
    state["_parts"] = parts


class ThirdPrior:
    """The prior in a posterior of 2eab69a, which had no shift."""

    def __new__(cls, *fields: Any) -> Any:
        return find("ofdm.fit.prior.Prior")(*fields, torch.zeros_like(fields[-1]))


class ThirdPlan:
    """Its plan, which `ThirdProblem` makes anew."""

    def __new__(cls, *_: Any) -> Any:
        return None


class ThirdProblem:
    """Its problem, which also told of jammers."""

    def __new__(cls, observed: Any, _: None, memory: Any, earlier: Any, slots: Any, tuning: Any, __: Any) -> Any:
        plan = find("ofdm.fit.plan.plan")(observed, memory.profile.shape[-1], tuning)
        return find("ofdm.fit.inference.Problem")(observed, plan, memory, earlier, slots, tuning)


@migration("lightning.data.EvaluationData")
def _growing_sweep(state: State) -> None:
    """In release 884b287, only a sweep of ``blocks`` added to the training blocks from trial to trial."""
    state.setdefault("growing", state["setting"] == "blocks")


@migration("lightning.base.BaseEvaluation")
def _evaluation(state: State) -> None:
    """Before 2eab69a, ``results`` was a plain attribute, or the processes passed it through a file."""
    if "results" in state:
        state["_results"] = state.pop("results")
    mailbox = find("lightning.mailbox.Mailbox")
    if not isinstance(state.get("_mailbox"), mailbox):
        state["_mailbox"] = mailbox()


@migration("sionna.receiver.PUSCHReceiver")
def _receiver_as_adapter(state: State) -> None:
    """Release 2eab69a kept a search that remembered nothing, and a cache of Sionna's decoders."""
    state.pop("_codes", None)
    state["_modules"].pop("_search", None)


def without_search(_: Any, state: State, prefix: str, *rest: Any) -> None:
    """A hook for ``load_state_dict`` that drops the entry of that search."""
    state.pop(f"{prefix}_search._extra_state", None)


def upgraded(kind: str, state: Mapping[str, Any]) -> State:
    """A ``state_dict`` of any version of the format ``kind``, with the entries that later versions have added."""
    added: dict[str, State] = {
        "statistics": {"moments": None},
        "online": {"past": {"levels": None, "count": 0, "blocks": None}, "window": None},
        "wideband": {"whole_symbol": False},  # The delays of version 1 span a quarter of an OFDM symbol.
    }
    state = added.get(kind, {}) | dict(state)
    if kind == "wideband" and {"offset", "weights"} <= set(state):
        for migrate in _MIGRATIONS["ofdm.covariances.Covariances"]:
            migrate(state)
    return state


def old_names(module: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for ``module``, which gives pickle the classes that it once had."""
    path = module.removeprefix(f"{__package__}.")

    def lookup(name: str) -> Any:
        if f"{path}.{name}" in MOVED_CLASSES:
            return find(MOVED_CLASSES[f"{path}.{name}"])
        if path in MOVED_MODULES and not name.startswith("__"):
            return find(f"{MOVED_MODULES[path]}.{name}")
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return lookup


def register_old_paths(public: Collection[type]) -> None:
    """Let pickle find each class under its old paths, and the ``public`` ones with ``weights_only`` too.

    An empty module stands in ``sys.modules`` for each one that is gone. Those that are still in ``lightning/`` are
    not imported yet, so each of them sets ``__getattr__ = old_names(__name__)`` itself.
    """
    left = {path.rpartition(".")[0] for path in MOVED_CLASSES if not path.startswith("lightning.")}
    for path in {*MOVED_MODULES, *left}:
        name = f"{__package__}.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name)))["__getattr__"] = old_names(name)
    for kind in public:
        module = kind.__module__.removeprefix(f"{__package__}.")
        paths = [f"{old}.{kind.__name__}" for old, new in MOVED_MODULES.items() if new == module]
        paths += [old for old, new in MOVED_CLASSES.items() if new == f"{module}.{kind.__name__}"]
        torch.serialization.add_safe_globals([(kind, f"{__package__}.{path}") for path in paths])
