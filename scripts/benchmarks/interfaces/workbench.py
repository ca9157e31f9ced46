"""The simulators beside their bare work or Sionna, and Lightning beside the same steps in plain Python."""

from collections.abc import Callable
from functools import partial

import pytorch_lightning as pl
import torch

import torchgevd as tg
from tests.support import seed
from torchgevd import lightning, network, ofdm
from torchgevd.simulation import three_gpp

from .bare import Work, noise, peer, products
from .cases import SLOTS, SPACING, SYMBOLS, Case, Timed

CELLS, CLUSTERS = 7, 8  # These are the scenarios' defaults.


def sending(c: Case) -> Work:
    return noise(c.T * c.N * (c.P + c.U)) + products(c.T, c.N, CELLS * c.K, c.P + c.U, True)


def sampled(c: Case) -> Timed:
    fading = noise(c.T * c.N * CELLS * c.K) + products(CELLS * c.K, c.T, c.N, c.N, True)
    return partial(c.scenario.sample, c.T, seed(0)), fading + sending(c)


def replayed(c: Case) -> Timed:
    return partial(c.scenario.record(c.T, seed(0)).sample, c.T, seed(0)), sending(c)


def sampled_slots(c: Case) -> Timed:
    channels = products(2 * c.layers, SLOTS * c.M * SYMBOLS, CLUSTERS, c.F, True)
    return partial(c.wideband.sample, SLOTS, seed(0)), noise(SLOTS * c.M * SYMBOLS * c.F) + channels


def replayed_slots(c: Case) -> Timed:
    replay = tg.WidebandReplay(c.wideband.sample(SLOTS, seed(0)).channel[..., 0, :], SPACING, users=c.layers)
    work = noise(SLOTS * c.M * SYMBOLS * c.F) + products(SLOTS * c.F, c.M, c.layers, SYMBOLS, True)
    return partial(replay.sample, SLOTS, seed(0)), work


def dropped(c: Case) -> Timed:
    def ours():
        three_gpp.drop.cache_clear()
        tg.Scenario.three_gpp("umi", array=c.scenario.array, users=c.K, cells=1, data_samples=0).sample(c.T, seed(0))

    def theirs():
        with three_gpp.sionna_seeded(0):
            three_gpp.sionna_model("umi", c.scenario.array, c.K, None, 10.0)(c.T, 10.0)

    return ours, peer("Sionna", theirs)


def trainer(**settings) -> pl.Trainer:
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
    return pl.Trainer(accelerator="cpu", logger=False, **quiet, **settings)


def tested(model: pl.LightningModule, data: pl.LightningDataModule) -> Callable[[], object]:
    return lambda: trainer().test(model, data, verbose=False)


def narrowband_run(c: Case) -> Work:
    def run():
        scenario = tg.Scenario.paper(**c.settings)
        train, test = scenario.sample(c.T, seed(0)), scenario.sample(c.T, seed(1))
        tg.nmse(tg.ChannelEstimator()(train.blocks, test.blocks), test.channel)

    return peer("Python", run)


def wideband_run(c: Case) -> Work:
    def run():
        train, test = c.wideband.sample(SLOTS, seed(0)), c.wideband.sample(SLOTS, seed(1))
        ofdm.nmse(ofdm.ChannelEstimator()(train.grid, test.grid), test.channel)

    return peer("Python", run)


def network_run(c: Case) -> Work:
    def run():
        drop = tg.Deployment.cellular(cells=4, users=c.K, antennas=c.N)
        network.scores(drop, drop.sample(100, seed(0), data=False))

    return peer("Python", run)


def link_run(link) -> Work:
    receiver = tg.sionna.PUSCHReceiver(link.transmitter(), link.array)
    return peer("Python", lambda: receiver(link.draw(0).received(0.1), 0.1))


def evaluation(c: Case) -> Timed:
    data = lightning.EvaluationData(blocks=c.T, test_blocks=c.T, runs=2, settings=c.settings)
    return tested(lightning.Evaluation({"a": tg.ChannelEstimator()}), data), 2 * narrowband_run(c)


def wideband_evaluation(c: Case) -> Timed:
    data = lightning.EvaluationData(c.wideband, blocks=SLOTS, test_blocks=SLOTS, runs=1)
    return tested(lightning.Evaluation({"a": ofdm.ChannelEstimator()}), data), wideband_run(c)


def network_evaluation(c: Case) -> Timed:
    data = lightning.NetworkData(partial(tg.Deployment.cellular, cells=4, users=c.K, antennas=c.N), runs=1)
    return tested(lightning.NetworkEvaluation({"a": lightning.Receiver()}), data), network_run(c)


def link_evaluation(c: Case) -> Timed:
    return tested(lightning.LinkEvaluation(["torchgevd"]), lightning.LinkData(c.link, [10], runs=1)), link_run(c.link)


def training(c: Case) -> Timed:
    data, covariance = lightning.TrainingData(c.scenario, episodes=2, blocks=c.T), tg.LearnedCovariance()
    optimizer = torch.optim.Adam(covariance.parameters())

    @torch.enable_grad()
    def ours():
        trainer(max_epochs=1, limit_val_batches=0).fit(lightning.Training(covariance), data)

    @torch.enable_grad()
    def step():
        train, test = c.scenario.sample(c.T, seed(0)), c.scenario.sample(48, seed(1))
        tg.nmse(tg.ImprovedMMSEFilter()(test.blocks, covariance(train.blocks)), test.channel).mean().backward()
        optimizer.step()

    return ours, 2 * peer("Python", step)


BATCHED: dict[str, Callable[[Case], Timed]] = {}
SINGLE = {
    "Scenario": sampled,
    "Scenario: a drop of 3GPP": dropped,
    "Replay": replayed,
    "WidebandScenario": sampled_slots,
    "WidebandReplay": replayed_slots,
    "lightning.Evaluation": evaluation,
    "lightning.Evaluation: wideband": wideband_evaluation,
    "lightning.Training": training,
    "lightning.NetworkEvaluation": network_evaluation,
    "lightning.LinkEvaluation": link_evaluation,
}
