"""Curves to compare estimators with, from the true statistics of a scenario."""

from torch import nn


class KnownStatistics(nn.Module):
    """A reference curve: ``filter`` on the test blocks, with the scenario's true covariances.

    For a `Replay` those are the sample covariances of its channels. A `WidebandScenario` needs a wideband filter,
    such as `ofdm.MMSEFilter`.

    Example:
        >>> from torchgevd.lightning import Evaluation, KnownStatistics
        >>> model = Evaluation({"floor": KnownStatistics(tg.ImprovedMMSEFilter())})
    """

    def __init__(self, filter: nn.Module) -> None:
        super().__init__()
        self.filter = filter


class ClosedForm(nn.Module):
    """A reference curve with no sampling noise: `Scenario.nmse` of ``filter``, under ``schedule`` if one is given.

    Example:
        >>> from torchgevd.lightning import ClosedForm, Evaluation
        >>> model = Evaluation({"MMSE, fixed pilots": ClosedForm("mmse", "fixed")})
    """

    def __init__(self, filter: str = "mmse", schedule: str | None = None) -> None:
        super().__init__()
        self.filter, self.schedule = filter, schedule
