"""A small object of each public class that holds state, for `torch.save` to store whole.

objects_v3.pt, evaluations_v3.pt and sionna_v3.pt hold these as release 2eab69a saved them, beside the numbers that
they then gave. To add a release's samples, run this file with that release on the path: python objects.py FOLDER v4.
"""

import sys
from pathlib import Path

import pytorch_lightning as pl
import torch

import torchgevd as tg
from torchgevd import lightning


def seed(number):
    return torch.Generator().manual_seed(number)


def estimators():
    array = tg.LinearArray(4)
    scenario = tg.Scenario.paper(array=array, users=2, cells=2, pilots=3, data_samples=8, gain_db=10.0)
    blocks, online = (
        scenario.sample(24, seed(0)).blocks,
        tg.OnlineEstimator(tg.GEVDCovariance(), tg.TrackingFilter(4), 0.9),
    )
    online.update(blocks)
    fits = [tg.AutoCovariance(array)(blocks), tg.GEVDCovariance(2)(blocks), scenario.covariances]
    fits += [tg.Covariances(fits[1].channel, fits[1].background, interference=fits[1].interference)]
    filters = [tg.ImprovedMMSEFilter(), tg.DataAidedFilter(), tg.TrackingFilter()]

    wideband = tg.WidebandScenario(2, users=2, resource_blocks=2, snr_db=10.0, doppler=50.0, continuous=True)
    grid, channel = wideband.sample(2, seed(0))
    named = tg.ofdm.Grid(grid.received, grid.pilots, grid.spacing, user_ids=["a", 7], time=grid.time)
    stream = tg.ofdm.OnlineEstimator(wideband.array, 0.9, history=4, patience=9)
    stream.update(named)
    wideband_fit = stream.covariances()
    deployment = tg.Deployment.cell_free(stations=3, users=2, antennas=2, pilots=2, data_samples=2, side=100.0)
    return {
        "scenario": scenario,
        "blocks": blocks,
        "fits": fits,
        "estimates": [filter.posterior(blocks[:4], fits[0]) for filter in filters],
        "estimators": [
            tg.ChannelEstimator(filter=filters[0]),
            tg.ChannelEstimator(tg.DataAidedCovariance(), tg.DataAidedFilter()),
        ],
        "online": online,
        "online_fit": online.covariances(),
        "deployment": deployment,
        "wideband_scenario": wideband,
        "wideband_replay": tg.WidebandReplay(channel[..., 0, :].clone(), 30e3, users=2),
        "grid": named,
        "wideband_fit": wideband_fit,
        "posteriors": [tg.ofdm.ChannelEstimator().solve(named[:1]), tg.ofdm.MMSEFilter().solve(named, wideband_fit)],
        "wideband_estimators": [
            tg.ofdm.ChannelEstimator(wideband.array, fast=True),
            tg.ofdm.ChannelEstimator(filter=tg.ofdm.DataAidedFilter("qpsk", 1)),
        ],
        "wideband_online": stream,
        "searching": tg.ofdm.OnlineEstimator(neighbors=tg.nr.NeighborSearch(3)),
        "detector": tg.ofdm.Detector(["qpsk", "16qam"]),
        "schedule": tg.nr.Schedule(4, 30e3, dmrs={"ports": [0, 1], "slots": [4]}, srs={"n_id": 3, "period": 2}),
    }


def numbers(stored):
    """What those objects hold. No change of an estimator may change these."""
    wideband_fits = stored["wideband_fit"], stored["wideband_online"].covariances()
    return {
        "fits": [[x.channel, x.background, x.interference] for x in [*stored["fits"], stored["online_fit"]]],
        "diagnostics": [stored["fits"][1].spectrum, stored["fits"][1].rank, stored["fits"][0].weights],
        "independent_blocks": stored["fits"][0].independent_blocks,
        "filtered": [tg.ImprovedMMSEFilter().posterior(stored["blocks"][:2], x).error_variance for x in stored["fits"]],
        "estimates": [[x.channel, x.error_covariance()] for x in stored["estimates"]],
        "statistics": stored["online"].statistics.pilot_sum,
        "drawn": [stored[name].sample(1, seed(1)).blocks.pilot for name in ("scenario", "deployment")],
        "grids": [stored[x].sample(1, seed(1)).grid.received[..., 2, :] for x in stored if x.endswith(DRAWS)],
        "wideband_fits": [[x.channel, x.delays, x.delay_profile, x.doppler, x.background] for x in wideband_fits],
        "posteriors": [x.channel(time=[0.0, 3e-4]) for x in stored["posteriors"]],
        "errors": [x.estimate(time=[1e-4]).error_variance for x in stored["posteriors"]],
        "prediction": stored["wideband_online"].predict(2e-3, [7]).channel[..., 0, :],
        "schedule": stored["schedule"](range(3, 5)).sum(-2),
    }


DRAWS = ("wideband_scenario", "wideband_replay")


def tested(model, data):
    """``model`` after a test on ``data``, as a user would save it."""
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    pl.Trainer(accelerator="cpu", **quiet).test(model, data, verbose=False)
    data.trainer = None  # A pickled trainer would tie the sample to one version of Lightning.
    return model, data


def evaluations():
    methods = {
        "gevd": tg.ChannelEstimator(tg.GEVDCovariance()),
        "floor": lightning.KnownStatistics(tg.ImprovedMMSEFilter()),
        "closed": lightning.ClosedForm(),
    }
    sizes = {"blocks": 20, "test_blocks": 8, "runs": 1}
    cells = tg.Deployment.cell_free(stations=3, users=2, antennas=2, pilots=2, data_samples=2, side=100.0)
    small = {"antennas": 4, "users": 2, "cells": 2}
    return {
        "narrowband": (
            lightning.Evaluation(methods, tg.MRCombiner()),
            lightning.EvaluationData(sweep={"pilots": [3, 4]}, settings=small, **sizes),
        ),
        "wideband": (
            lightning.Evaluation({"ls": tg.ofdm.ChannelEstimator(filter=tg.ofdm.LeastSquaresFilter())}),
            lightning.EvaluationData(
                tg.WidebandScenario(2, users=2, resource_blocks=2), blocks=1, test_blocks=1, runs=1
            ),
        ),
        "network": (
            lightning.NetworkEvaluation({"known": lightning.Receiver(combiners=["MR"])}),
            lightning.NetworkData(cells, **sizes),
        ),
    }


def training():
    return lightning.Training(tg.LearnedCovariance(4)), lightning.TrainingData(episodes=2, validation_episodes=1)


def link_evaluation():
    link = tg.sionna.CellularLink(resource_blocks=2, cells=1)
    return lightning.LinkEvaluation(["ls"]), lightning.LinkData(link, [-20, 30], runs=1)


def adapters():
    """These are stored apart, since they hold Sionna's own objects."""
    from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter
    from sionna.phy.ofdm import ResourceGrid

    grid = ResourceGrid(14, 24, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2])
    estimator, transmitter = (
        tg.sionna.ChannelEstimator(grid, tg.LinearArray(2)),
        PUSCHTransmitter(PUSCHConfig(n_size_bwp=2)),
    )
    sent, bits = transmitter(1)
    received = sent + 0.1 * torch.randn(sent.shape, dtype=sent.dtype, generator=seed(0))
    receiver = tg.sionna.PUSCHReceiver(transmitter)
    return {
        "estimator": estimator,
        "detector": tg.sionna.Detector(estimator, 2),
        "receiver": receiver,
        "reception": receiver.receive(received, 0.01),
        "received": received,
        "bits": bits,
        "link": tested(*link_evaluation()),
        "neural_link": tg.sionna.NeuralRxLink(2),
    }


def save(folder, version):
    with torch.no_grad():
        stored, measured = estimators(), {name: tested(*pair) for name, pair in evaluations().items()}
        records = {name: [dict(x) for x in model.results.records] for name, (model, _) in measured.items()}
        values = [stored["blocks"][:4], *stored["fits"][:2], stored["grid"][:1], stored["wideband_fit"]]
        torch.save(stored | {"numbers": numbers(stored)}, folder / f"objects_{version}.pt")
        torch.save(values, folder / f"values_{version}.pt")
        torch.save(measured | {"records": records, "training": training()}, folder / f"evaluations_{version}.pt")
        torch.save(adapters(), folder / f"sionna_{version}.pt")


if __name__ == "__main__":
    save(Path(sys.argv[1]), sys.argv[2])
