"""Simulated blocks for a ``DataLoader``."""

from collections.abc import Callable

import torch
from torch.utils.data import Dataset

from ..core.arguments import whole
from ..model.sample import Sample
from .scenario import Scenario
from .settings import seeded


class ScenarioDataset(Dataset[Sample]):
    """``length`` independent samples of ``blocks`` blocks each.

    An item depends on ``seed`` and its index alone, not on workers, processes or the order of access.

    Args:
        scenario: a `Scenario`, or a function that draws one for each item from a generator.

    Example:
        >>> loader = torch.utils.data.DataLoader(tg.ScenarioDataset(scenario, blocks=30, length=6), batch_size=3)
        >>> next(iter(loader)).channel.shape
        torch.Size([3, 30, 4, 16])
    """

    def __init__(
        self,
        scenario: Scenario | Callable[[torch.Generator], Scenario],
        blocks: int,
        length: int,
        seed: int = 0,
    ) -> None:
        self.scenario = scenario
        self.blocks = whole("blocks", blocks, 1)
        self.length = whole("length", length, 1)
        self.seed = whole("seed", seed, 0)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Sample:
        generator = seeded(self.seed, range(self.length)[index])
        scenario = self.scenario(generator) if callable(self.scenario) else self.scenario
        return scenario.sample(self.blocks, generator)
