"""Compare estimators with Lightning. Copy this file and change it."""

import argparse

import pytorch_lightning as pl
from pytorch_lightning.loggers import TensorBoardLogger

import torchgevd as tg
from torchgevd.lightning import Evaluation, EvaluationData, KnownStatistics

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=5)
parser.add_argument("--accelerator", default="cpu")
parser.add_argument("--devices", type=int, default=1)
parser.add_argument("--num-nodes", type=int, default=1)
parser.add_argument("--logs", default="logs")
args = parser.parse_args()

scenario = tg.Scenario.paper(antennas=32, users=5)
data = EvaluationData(scenario, {"blocks": [30, 100, 300]}, test_blocks=200, runs=args.runs, seed=0)
model = Evaluation(
    {
        "GEVD 10": tg.ChannelEstimator(tg.GEVDCovariance(rank=10), tg.MMSEFilter()),
        "Default": tg.ChannelEstimator(),
        "Angular": tg.ChannelEstimator(tg.AngularCovariance(scenario.array)),
        "Known statistics": KnownStatistics(tg.ImprovedMMSEFilter()),
    },
    combiner=tg.MMSECombiner(),
)

logger = TensorBoardLogger(args.logs, "evaluate", default_hp_metric=False)
trainer = pl.Trainer(accelerator=args.accelerator, devices=args.devices, num_nodes=args.num_nodes, logger=logger)
trainer.test(model, datamodule=data, verbose=False)
if trainer.is_global_zero:
    print(f"NMSE\n{model.results.table()}\nbit/s/Hz\n{model.results.table('rate')}\nCurves are in {logger.log_dir}")
