"""Train LearnedCovariance. With no arguments this remakes the shipped weights, as logs/train/.../learned.pt."""

import argparse
import inspect
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger

import torchgevd as tg
from torchgevd.io import read_blocks
from torchgevd.lightning import Training, TrainingData, random_episode, recorded_episodes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--episodes", type=int, default=1000, help="in an epoch")
    parser.add_argument("--recording", help="tune the shipped weights on this file, by held-out likelihood")
    parser.add_argument("--blocks", type=int, default=100, help="to fit on in each window of the recording")
    parser.add_argument("--resume", help="a last.ckpt to go on from")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--logs", default="logs")
    args = parser.parse_args()
    torch.set_num_threads(1)  # The matrices are small, and the other core simulates.

    model, draws = Training(), [random_episode, random_episode]
    if args.recording:
        recording = read_blocks(args.recording)
        cut = len(recording) * 3 // 4  # The last quarter validates.
        draws = [recorded_episodes(part, args.blocks) for part in (recording[:cut], recording[cut:])]
        model = Training(tg.LearnedCovariance.pretrained(), loss="likelihood", learning_rate=3e-4)
    data = TrainingData(
        *draws, episodes=args.episodes, validation_episodes=args.episodes // 10 + 1, workers=args.workers
    )

    logger = TensorBoardLogger(args.logs, "train", default_hp_metric=False)
    trainer = pl.Trainer(
        accelerator=args.accelerator,
        max_epochs=args.epochs,
        accumulate_grad_batches=4,
        gradient_clip_val=0.5,
        logger=logger,
        callbacks=[ModelCheckpoint(monitor="validation/loss"), ModelCheckpoint(filename="last")],
    )
    # Lightning before 2.6 has no such argument.
    safely = {"weights_only": True} if "weights_only" in inspect.signature(trainer.fit).parameters else {}
    trainer.fit(model, data, ckpt_path=args.resume, **safely)
    weights = Path(logger.log_dir) / "learned.pt"
    model.covariance.save(weights)
    print(f"Use the result with tg.LearnedCovariance.load({str(weights)!r})")


if __name__ == "__main__":
    try:
        main()
    except ValueError as error:
        raise SystemExit(f"error: {error}") from None
