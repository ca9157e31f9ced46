"""The Monte-Carlo runs of an evaluation, over a sweep of one setting."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from .. import ofdm
from .._stored import Stored, old_names
from ..core.arguments import whole
from ..core.memory import check_memory
from ..model.sample import Sample
from ..simulation import Replay, Scenario, WidebandReplay, WidebandScenario
from ..simulation.settings import seeded
from .sampler import NOTHING, RunSampler
from .trials import Source, StationTrial, Trial

WIDEBAND = (WidebandScenario, WidebandReplay)
GROWING = ("blocks", "slots")  # In a sweep of these, each trial adds training blocks to those of the trial before.
SLOTS = 4  # A wideband trial has this many slots to fit on, and as many to measure on, unless told otherwise.
RECORD = 64  # One method's record of a trial takes at least as much memory as this many complex numbers.
LAYOUT, TRAIN, TEST, FADING = range(4)  # These number the random streams of a run.

__getattr__ = old_names(__name__)


class EvaluationData(Stored, LightningDataModule):
    """``runs`` independent draws of training and test blocks, for each value of one setting.

    Each trial is seeded from ``seed`` and its run, so workers and processes do not change the results. Along a
    sweep of ``blocks`` the training blocks grow, and the test blocks stay.

    Args:
        scenario: a `Scenario`, a `Replay`, their wideband twins, or a function ``(generator=, **settings)`` that
            makes one for each run, such as the default, `Scenario.paper`, the class `WidebandScenario`, or
            ``partial(Scenario.three_gpp, "umi")``. A replay is tested on its last blocks.
        sweep: one setting and its values, such as ``{"pilots": [5, 10]}``: ``"blocks"``, or any that
            ``scenario`` takes. A wideband scenario's blocks are its slots, and may be swept as ``"slots"``.
        blocks: to fit on, unless they are swept. Default: 300, or 4 slots.
        test_blocks: unseen blocks to measure on. Default: 500, or 4 slots.
        settings: passed to ``scenario``, except for ``block_doppler``, which is the ``doppler`` of `Scenario.record`.

    Example:
        >>> from torchgevd.lightning import EvaluationData
        >>> EvaluationData(sweep={"pilots": [4, 8]}, settings={"antennas": 16}, runs=2).source(0, 8).pilots
        8
    """

    def __init__(
        self,
        scenario: Source | Callable[..., Source] = Scenario.paper,
        sweep: Mapping[str, Sequence[Any]] | None = None,
        *,
        blocks: int | None = None,
        test_blocks: int | None = None,
        runs: int = 5,
        seed: int = 0,
        settings: Mapping[str, Any] | None = None,
        workers: int = 0,
    ) -> None:
        super().__init__()
        if sweep and (len(sweep) != 1 or not len(next(iter(sweep.values())))):
            raise ValueError(f"sweep is {sweep}; it needs one setting with at least one value.")
        self.scenario, self.settings = scenario, dict(settings or {})
        wideband = _is_wideband(scenario)
        if inspect.isfunction(getattr(scenario, "func", scenario)) and None in (blocks, test_blocks):
            # Only its result tells what kind a user's own function makes, and the default sizes differ a hundredfold.
            first = {name: values[0] for name, values in (sweep or {}).items() if name not in GROWING}
            wideband = isinstance(self._made(self.settings | first, seeded(0)), WIDEBAND)
        blocks = (SLOTS if wideband else 300) if blocks is None else blocks
        test_blocks = (SLOTS if wideband else 500) if test_blocks is None else test_blocks
        sweep = sweep or {"slots" if wideband else "blocks": [blocks]}
        ((self.setting, values),) = sweep.items()
        values = [value.tolist() if hasattr(value, "tolist") else value for value in values]
        # A repeated value would repeat its signals, and count each run twice in the confidence intervals.
        self.values = [value for place, value in enumerate(values) if value not in values[:place]]
        self.growing = self.setting in GROWING
        if self.growing:
            self.values = sorted({whole(self.setting, value, 1) for value in self.values})
        self.blocks, self.test_blocks = whole("blocks", blocks, 1), whole("test_blocks", test_blocks, 1)
        self.runs = whole("runs", runs, 1)
        self.seed, self.workers = whole("seed", seed, 0), whole("workers", workers, 0)
        check_memory(RECORD * self.runs * len(self.values), runs=self.runs)

    def describe(self) -> dict[str, Any]:
        """The settings, to record beside the results."""
        sizes = {"blocks": self.blocks, "test_blocks": self.test_blocks, "runs": self.runs, "seed": self.seed}
        return sizes | self.settings | {self.setting: self.values}

    def source(self, run: int, value: Any) -> Source:
        """The scenario of one run at one value of the sweep."""
        settings = self.settings | ({} if self.growing else {self.setting: value})
        source, doppler = self._made(settings, seeded(self.seed, run, LAYOUT)), settings.get("block_doppler")
        blocks = self.values[-1] if self.growing else self.blocks
        if doppler is not None:
            if not isinstance(source, Scenario):
                raise ValueError("block_doppler is given for channels that have their own fading; it needs a Scenario.")
            source = source.record(blocks + self.test_blocks, seeded(self.seed, run, FADING), doppler=doppler)
        if isinstance(source, Replay | WidebandReplay) and blocks + self.test_blocks > len(source):
            raise ValueError(
                f"blocks = {blocks} and test_blocks = {self.test_blocks} overlap; together they need to fit "
                f"in the {len(source)} recorded blocks."
            )
        if not isinstance(source, WIDEBAND):
            source.uplink.check_size(blocks + self.test_blocks)
        return source

    def _made(self, settings: dict[str, Any], generator: torch.Generator) -> Source:
        settings = {name: value for name, value in settings.items() if name != "block_doppler"}
        if callable(self.scenario):
            return self.scenario(generator=generator, **settings)
        return self.scenario.replace(**settings) if settings else self.scenario

    def test_dataloader(self) -> DataLoader[Trial | None]:
        sampler = RunSampler(self.runs, len(self.values), self.trainer)
        return DataLoader(self._dataset(), None, sampler=sampler, num_workers=self.workers, generator=torch.Generator())

    def _dataset(self) -> Dataset[Trial | None]:
        return Trials(self)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return None if batch is None else batch.to(device)


def _is_wideband(scenario: Any) -> bool:
    """Whether ``scenario`` is a wideband one, its class or a constructor of that, with any arguments filled in."""
    maker = getattr(scenario, "func", scenario)
    return isinstance(scenario, WIDEBAND) or getattr(maker, "__self__", maker) in WIDEBAND


class Trials(Dataset[Trial | None]):
    """Each run's trials, one after the other."""

    def __init__(self, data: EvaluationData) -> None:
        # A worker process gets a copy of this, and the trainer cannot be copied.
        self.data = copy.copy(data)
        self.data.trainer = None
        self._last: tuple[int, Source] | None = None

    def __getitem__(self, index: int) -> Trial | None:
        return None if index == NOTHING else self._trial(*divmod(index, len(self.data.values)))

    def _trial(self, run: int, step: int) -> Trial:
        data = self.data
        value, growing = data.values[step], data.growing
        if not growing or self._last is None or self._last[0] != run:
            self._last = run, data.source(run, value)
        source = self._last[1]
        extends_last = growing and step > 0
        start = data.values[step - 1] if extends_last else 0
        end = value if growing else data.blocks
        train = draw_from(source, end - start, seeded(data.seed, run, TRAIN, start), start)[0]  # Without the truth.
        if extends_last:
            return StationTrial(run, value, source, train, None)
        test = draw_from(source, data.test_blocks, seeded(data.seed, run, TEST), -data.test_blocks)
        return StationTrial(run, value, source, train, test)


def draw_from(source: Source, blocks: int, generator: torch.Generator, start: int) -> Sample | ofdm.Sample:
    """``blocks`` blocks from number ``start`` on. A negative one is the end of a recording, or before time 0."""
    if isinstance(source, Replay | WidebandReplay):
        return source.sample(blocks, generator, start=start % len(source))
    if isinstance(source, WidebandScenario):
        return source.sample(blocks, generator, start=start)
    return source.sample(blocks, generator)
