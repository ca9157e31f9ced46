"""What an estimator is trained on: blocks to fit, and unseen blocks to judge the fit."""

import inspect
import math
from collections.abc import Callable, Sized
from functools import partial
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..core.arguments import whole
from ..core.arrays import Array, LinearArray, PlanarArray
from ..model.blocks import Blocks
from ..ofdm import Grid
from ..simulation import Scenario
from ..simulation.geometry import uniform
from ..simulation.settings import seeded
from .data import SLOTS, WIDEBAND, draw_from
from .sampler import RunSampler
from .trials import Source

Draw = Source | Callable[..., Any]
BLOCKS, TEST_BLOCKS = 100, 48
TRAINING, VALIDATION = range(2)  # These number the two random streams of episodes.
# Training uses only these. Other spreads, line arrays of other sizes, and larger panels are held out for testing.
SPREADS = (1.0, 1.5, 3.0, 4.5, 6.5, 13.0, 16.0, 28.0, 36.0, 48.0, 75.0)
ARRAYS: list[Array] = [
    *map(LinearArray, (8, 12, 16, 24, 28, 40, 56)),
    PlanarArray(2, 4, 2),
    PlanarArray(4, 6),
]


class Episode(NamedTuple):
    """``train`` and ``test`` blocks or grids of one scenario, and the true ``channel`` of ``test`` if it is known.

    Example:
        >>> from torchgevd.lightning import Episode
        >>> episode = Episode(train.blocks, test.blocks, test.channel)
    """

    train: Blocks | Grid
    test: Blocks | Grid
    channel: Tensor | None = None


def random_episode(generator: torch.Generator) -> Episode:
    """An episode of a random scenario. It has from ``N/3`` to ``20 N`` training blocks, most often about ``N``.

    Example:
        >>> from torchgevd.lightning import random_episode
        >>> len(random_episode(generator).test)
        48
    """

    def between(low: float, high: float) -> float:
        return low + (high - low) * uniform((), generator).item()

    def log_uniform(low: float, high: float) -> float:
        return math.exp(between(math.log(low), math.log(high)))

    def among(*options: Any) -> Any:
        return options[int(between(0, len(options)))]

    array, pilots = among(*ARRAYS), round(log_uniform(4, 24))
    activity = among(*[1.0] * 7, between(0.4, 1))
    scenario = Scenario.paper(
        generator=generator,
        array=array,
        users=round(log_uniform(2, 14)),
        cells=among(1, 3, 4, 7, 7, 7),
        placement=among("ring", "random"),
        gain_db=between(-8, 12),
        shadowing_db=among(0.0, 0.0, 4.0),
        spread=among(*SPREADS),
        profile=among("uniform", "gaussian"),
        clusters=among(0, 0, 0, 2, 5),
        rician_factor=among(0.0, 0.0, 0.0, 0.0, 5.0),
        jammer_db=among(*[None] * 9, between(0, 40)),
        pilots=pilots,
        activity=activity,
        data_samples=among(0, 20, 60, 200 - pilots, 200 - pilots, 200 - pilots),
    )
    blocks = round(array.antennas * among(log_uniform(0.6, 1.6), log_uniform(0.33, 20)))
    train = scenario.sample(round(max(blocks, 8, 2 * array.antennas / pilots + 1) / activity), generator)
    test = scenario.sample(TEST_BLOCKS, generator)
    return Episode(train.blocks, test.blocks, test.channel)


def _window(recorded: int, blocks: int, test_blocks: int, generator: torch.Generator) -> int:
    """A random start for ``blocks`` and the ``test_blocks`` that follow, among this many ``recorded`` ones."""
    if whole("blocks", blocks, 1) + whole("test_blocks", test_blocks, 1) > recorded:
        raise ValueError(
            f"blocks = {blocks} and test_blocks = {test_blocks} need to fit in the {recorded} recorded blocks."
        )
    return int(torch.randint(recorded - blocks - test_blocks + 1, (), generator=generator))


def _recorded_episode(recording: Blocks, blocks: int, test_blocks: int, generator: torch.Generator) -> Episode:
    start = _window(len(recording), blocks, test_blocks, generator)
    return Episode(recording[start : start + blocks], recording[start + blocks : start + blocks + test_blocks])


def recorded_episodes(
    recording: Blocks, blocks: int, test_blocks: int = TEST_BLOCKS
) -> Callable[[torch.Generator], Episode]:
    """Episodes cut from a recording: a window of ``blocks`` blocks, and the ``test_blocks`` that follow.

    Example:
        >>> from torchgevd.lightning import recorded_episodes
        >>> len(recorded_episodes(test.blocks, 30)(generator).train)
        30
    """
    _window(len(recording), blocks, test_blocks, torch.Generator())  # This refuses sizes that do not fit.
    return partial(_recorded_episode, recording, blocks, test_blocks)


def _episode(draw: Any, blocks: int | None, test_blocks: int | None, generator: torch.Generator) -> Episode:
    """What ``draw`` gives if that is an episode, and otherwise one sampled from the scenario that it is or gives."""
    source = draw
    if callable(draw):
        source = draw(generator=generator) if "generator" in inspect.signature(draw).parameters else draw(generator)
    if isinstance(source, Episode):
        return source
    if not hasattr(source, "sample"):
        raise ValueError(f"draw gives a {type(source).__name__}; it needs to give an Episode, a scenario or a replay.")
    usual = (SLOTS, 1) if isinstance(source, WIDEBAND) else (BLOCKS, TEST_BLOCKS)
    blocks, test_blocks, start = blocks or usual[0], test_blocks or usual[1], 0
    if isinstance(source, Sized):
        start = _window(len(source), blocks, test_blocks, generator)
    train, test = draw_from(source, blocks, generator, start), draw_from(source, test_blocks, generator, start + blocks)
    return Episode(train[0], test[0], test.channel)


class _Episodes(Dataset[Episode]):
    def __init__(self, draw: Callable[[torch.Generator], Episode], seed: int, stream: int, length: int) -> None:
        self.draw, self.seed, self.stream, self.length = draw, seed, stream, length

    def __len__(self) -> int:
        return self.length  # With overfit_batches, Lightning uses its own sampler, which needs a length.

    def __getitem__(self, index: int) -> Episode:
        return self.draw(seeded(self.seed, self.stream, index))


class TrainingData(LightningDataModule):
    """New episodes in every epoch, and the same ones for every validation.

    An episode is seeded from its epoch and its index, so a resumed run sees what an unbroken one would.

    Args:
        draw: makes an `Episode` from a generator. Default: `random_episode`. It may also be a scenario or a replay,
            narrowband or wideband, or make one for each episode, as ``partial(Scenario.three_gpp, "umi")`` does.
        validation_draw: the same for validation, for example on another part of a recording.
        episodes, validation_episodes: in an epoch, over all processes.
        blocks, test_blocks: that an episode takes from a scenario. Default: 100 and 48, or 4 slots and 1.

    Example:
        >>> from torchgevd.lightning import TrainingData, recorded_episodes
        >>> data = TrainingData(recorded_episodes(test.blocks, 30), episodes=100)
    """

    def __init__(
        self,
        draw: Draw = random_episode,
        validation_draw: Draw | None = None,
        *,
        episodes: int = 1000,
        validation_episodes: int = 100,
        seed: int = 0,
        workers: int = 0,
        blocks: int | None = None,
        test_blocks: int | None = None,
    ) -> None:
        super().__init__()
        sizes = {"blocks": blocks, "test_blocks": test_blocks}
        blocks, test_blocks = (None if size is None else whole(name, size, 1) for name, size in sizes.items())
        draws = draw, draw if validation_draw is None else validation_draw
        self.draws = [partial(_episode, x, blocks, test_blocks) for x in draws]
        self.counts = whole("episodes", episodes, 1), whole("validation_episodes", validation_episodes, 1)
        self.seed, self.workers = whole("seed", seed, 0), whole("workers", workers, 0)

    def setup(self, stage: str) -> None:
        # A resumed trainer starts loading before it has counted the finished epoch, and would repeat that one.
        if self.trainer is not None:
            self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]

    def _loader(self, stream: int) -> DataLoader[Episode]:
        # Processes take their steps together, so each needs the same number.
        processes = 1 if self.trainer is None else self.trainer.world_size
        count = math.ceil(self.counts[stream] / processes) * processes
        sampler = RunSampler(count, 1, self.trainer, fresh=stream == TRAINING)
        episodes = _Episodes(self.draws[stream], self.seed, stream, self.counts[stream])
        return DataLoader(episodes, None, sampler=sampler, num_workers=self.workers, generator=torch.Generator())

    def train_dataloader(self) -> DataLoader[Episode]:
        return self._loader(TRAINING)

    def val_dataloader(self) -> DataLoader[Episode]:
        return self._loader(VALIDATION)
