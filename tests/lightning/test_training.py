import inspect

import pytest
import pytorch_lightning as pl
import torch

import torchgevd as tg
from tests.support import FILES, seed
from torchgevd.lightning import Episode, Training, TrainingData, recorded_episodes

SCENARIO = tg.Scenario.paper(antennas=12, users=3, pilots=4, data_samples=10)
needs_weights_only = pytest.mark.skipif(
    "weights_only" not in inspect.signature(pl.Trainer.fit).parameters, reason="needs Lightning 2.6"
)


def episode(generator):
    train, test = SCENARIO.sample(12, generator), SCENARIO.sample(30, generator)
    return Episode(train.blocks, test.blocks, test.channel)


def trainer(epochs, *callbacks):
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
    }
    return pl.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=list(callbacks), **quiet)


@pytest.mark.parametrize("loss", ["nmse", "likelihood"])
def test_a_few_steps_lower_the_loss_of_one_episode(loss):
    fixed = episode(seed(0))
    model, data = Training(loss=loss), TrainingData(lambda _: fixed, episodes=5, validation_episodes=1)
    before = trainer(1).validate(model, data, verbose=False)[0]["validation/loss"]
    trainer(1).fit(model, data)
    assert trainer(1).validate(model, data, verbose=False)[0]["validation/loss"] < before - 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["nmse", "likelihood"])
def test_training_beats_the_rank_free_rule(loss):
    draw = episode if loss == "nmse" else recorded_episodes(SCENARIO.sample(2000, seed(0)).blocks, 12)
    model, fit = Training(loss=loss), trainer(1)
    fit.fit(model, TrainingData(draw, episodes=80, validation_episodes=2))
    unseen = TrainingData(episode, validation_episodes=30, seed=1)
    assert fit.validate(Training(model.covariance), unseen, verbose=False)[0]["validation/loss"] < -0.02


@needs_weights_only
def test_resuming_equals_an_unbroken_run(tmp_path):
    class Save(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.save_checkpoint(tmp_path / f"{trainer.current_epoch}.ckpt")

    data, unbroken, resumed = TrainingData(episode, episodes=4, validation_episodes=1), Training(), Training()
    trainer(3, Save()).fit(unbroken, data)
    trainer(3).fit(resumed, data, ckpt_path=tmp_path / "0.ckpt", weights_only=True)
    assert all(map(torch.equal, unbroken.parameters(), resumed.parameters()))


@needs_weights_only
def test_a_checkpoint_of_another_size_is_refused():
    with pytest.raises(ValueError, match="checkpoint does not fit"):
        trainer(2).fit(Training(), TrainingData(episode), ckpt_path=FILES / "checkpoint_v1.ckpt", weights_only=True)


def test_the_nmse_loss_refuses_a_recording():
    with pytest.raises(ValueError, match="use loss='likelihood'"):
        trainer(1).fit(Training(), TrainingData(recorded_episodes(SCENARIO.sample(80, seed(0)).blocks, 12)))


class Gain(tg.FilterModule):
    """Least squares times a learnt factor."""

    needs_covariances = False

    def __init__(self):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.ones(()))

    def forward(self, grid, covariances):
        return self.factor * tg.ofdm.LeastSquaresFilter()(grid)


def test_a_wideband_filter_is_trained_on_a_scenario():
    scenario = tg.WidebandScenario(2, users=1, cells=1, resource_blocks=1, snr_db=-10.0)
    model, data = (
        Training(filter=Gain(), learning_rate=0.1),
        TrainingData(scenario, episodes=8, validation_episodes=2, test_blocks=10),
    )
    trainer(1).fit(model, data)
    assert trainer(1).validate(model, data, verbose=False)[0]["validation/loss"] < -0.5
    with pytest.raises(ValueError, match="needs a wideband module"):
        trainer(1).fit(Training(), data)


def test_a_narrowband_filter_that_learns_is_not_compared_with_itself():
    class Scaled(Gain):
        def forward(self, blocks, covariances):
            return self.factor * tg.LeastSquaresFilter()(blocks)

    model, data = Training(tg.GEVDCovariance(), Scaled()), TrainingData(SCENARIO, validation_episodes=1)
    assert trainer(1).validate(model, data, verbose=False)[0]["validation/loss"] > 0.3


def test_the_episodes_of_a_replay_do_not_overlap():
    replay = SCENARIO.record(20, seed(0))
    first = next(iter(TrainingData(replay, blocks=15, test_blocks=5).train_dataloader()))
    assert len(first.train) == 15 and torch.equal(first.channel, replay.channels[15:, :3])


@pytest.mark.parametrize(
    ("modules", "draw", "words"),
    [
        ({}, lambda generator: tuple(episode(generator)), "draw gives a tuple"),
        ({}, lambda generator: Episode(*[SCENARIO.sample(12, generator)] * 2), r"Pass its \.blocks"),
        ({"covariance": tg.ChannelEstimator()}, episode, "whole estimator"),
        ({"covariance": tg.LearnedCovariance(), "filter": tg.ofdm.MMSEFilter()}, episode, "episodes hold blocks"),
        ({"filter": tg.LeastSquaresFilter()}, episode, "depends on no parameter"),
    ],
)
def test_what_cannot_be_trained_is_named(modules, draw, words):
    with pytest.raises(ValueError, match=words):
        trainer(1).fit(Training(**modules), TrainingData(draw, episodes=1, validation_episodes=1))
