"""Training an estimator with ``Trainer.fit``."""

import math
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from .. import ofdm
from ..analysis.held_out import negative_log_likelihood
from ..analysis.metrics import nmse
from ..core.arguments import check_type, one_of
from ..core.protocol import FilterModule, needs_covariances
from ..core.versions import check_stamp, stamp
from ..covariance.base import CovarianceEstimator
from ..covariance.gevd import GEVDCovariance
from ..covariance.learned import LearnedCovariance, check_fit
from ..estimator import ChannelEstimator
from ..filters.base import Filter
from ..filters.improved import ImprovedMMSEFilter
from ..model.blocks import Blocks
from .checks import check_trainer, warn_of_other_package
from .episodes import Episode

Pair = tuple[nn.Module, nn.Module]  # A covariance module and a filter.


class Training(LightningModule):
    """Trains a covariance estimator, a filter or both end to end, on the episodes of a `TrainingData`.

    It logs ``train/loss`` and ``validation/loss`` as differences from the rank-free `GEVDCovariance` on the
    same episode, with the same filter or in place of a learnt one `ImprovedMMSEFilter`. For grids the reference is
    least squares. Below zero is better than the reference. In training, a positive difference counts double.

    Args:
        covariance: any covariance module, narrowband or wideband. Default: an untrained `LearnedCovariance`, or
            `ofdm.LikelihoodCovariance` beside a wideband `FilterModule`.
        filter: default: `ImprovedMMSEFilter`, or `ofdm.MMSEFilter` for grids.
        loss: ``"nmse"``, for the logarithm of the mean NMSE, so that easy and hard scenarios count alike; or
            ``"likelihood"``, for `negative_log_likelihood` of the test blocks, which needs no true channels.
        learning_rate: of Adam. It falls to zero along a cosine over the trainer's steps.

    Example:
        >>> from torchgevd.lightning import Training, TrainingData
        >>> model = Training(tg.LearnedCovariance(width=8))
        >>> trainer.fit(model, TrainingData(episodes=2, validation_episodes=1))
        >>> model.covariance.save("weights.pt")
    """

    def __init__(
        self,
        covariance: nn.Module | None = None,
        filter: nn.Module | None = None,
        loss: str = "nmse",
        learning_rate: float = 3e-3,
    ) -> None:
        super().__init__()
        warn_of_other_package()
        self.save_hyperparameters("loss", "learning_rate")  # These are plain values, which load without pickle.
        if covariance is None:
            wideband = isinstance(filter, FilterModule) and not isinstance(filter, Filter)
            covariance = ofdm.LikelihoodCovariance() if wideband else LearnedCovariance()
        if isinstance(covariance, ChannelEstimator | ofdm.ChannelEstimator):
            raise ValueError("covariance is a whole estimator; pass its .covariance and its .filter.")
        self.covariance = covariance
        self.filter = ImprovedMMSEFilter() if filter is None else filter
        self.reference = GEVDCovariance()
        self.loss = one_of("loss", loss, ("nmse", "likelihood"))
        self.learning_rate = learning_rate

    def setup(self, stage: str) -> None:
        check_trainer(self.trainer)

    def _modules_for(self, signals: Blocks | ofdm.Grid) -> tuple[Pair, Pair]:
        """The pair that is trained, and the pair that it is compared with."""
        if not isinstance(signals, ofdm.Grid):
            check_type("An episode's test", signals, Blocks)
            if isinstance(self.filter, ofdm.MMSEFilter):
                raise ValueError("filter is a wideband one, and the episodes hold blocks; give it a wideband scenario.")
            # A filter that learns would show no progress beside itself.
            fixed = ImprovedMMSEFilter() if list(self.filter.parameters()) else self.filter
            return (self.covariance, self.filter), (self.reference, fixed)
        filter = ofdm.MMSEFilter() if type(self.filter) is ImprovedMMSEFilter else self.filter
        if isinstance(self.covariance, CovarianceEstimator) and needs_covariances(filter):
            raise ValueError(
                f"covariance is {type(self.covariance).__name__}, and the episodes hold grids; it needs a wideband "
                "module, such as ofdm.LikelihoodCovariance()."
            )
        if self.loss == "likelihood":
            raise ValueError("loss is 'likelihood', which is narrowband; grids need loss='nmse' and true channels.")
        return (self.covariance, filter), (self.reference, ofdm.LeastSquaresFilter())

    def _score(self, covariance: nn.Module, filter: nn.Module, episode: Episode) -> Tensor:
        if self.loss == "likelihood":
            assert isinstance(episode.test, Blocks)
            return negative_log_likelihood(episode.test, covariance(episode.train)).mean()
        if episode.channel is None:
            raise ValueError("loss is 'nmse', which needs true channels; for a recording use loss='likelihood'.")
        estimate = filter(episode.test, covariance(episode.train) if needs_covariances(filter) else None)
        return (ofdm.nmse if isinstance(episode.test, ofdm.Grid) else nmse)(estimate, episode.channel).mean().log()

    def _difference(self, episode: Episode) -> Tensor:
        trained, reference = self._modules_for(episode.test)
        with torch.no_grad():
            baseline = self._score(*reference, episode)
        return self._score(*trained, episode) - baseline

    def training_step(self, episode: Episode, index: int) -> Tensor:
        difference = self._difference(episode)
        if not difference.requires_grad:
            raise ValueError("The loss depends on no parameter; it needs a module that learns, and is used.")
        self.log("train/loss", difference, batch_size=1, on_step=False, on_epoch=True, sync_dist=True)
        return difference + difference.clamp(min=0)

    def validation_step(self, episode: Episode, index: int) -> None:
        difference = self._difference(episode)
        self.log("validation/loss", difference, batch_size=1, prog_bar=True, sync_dist=True)
        self.log("validation/worst", difference, batch_size=1, reduce_fx="max", sync_dist=True)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)

        # The number of steps is looked up only after the first step. Asking for it starts the loader, which must
        # not happen before a checkpoint has restored the epoch.
        def share(step: int) -> float:
            return (1 + math.cos(math.pi * min(1, step / self.trainer.estimated_stepping_batches))) / 2 if step else 1

        return [optimizer], [{"scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, share), "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(stamp("weights"))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_stamp("weights", checkpoint, "The checkpoint")
        check_fit(self, checkpoint["state_dict"], "The checkpoint")
