"""What `evaluate` measures for a command line, without its files and figures, which take most of its time."""

import pytorch_lightning as pl

from torchgevd.cli import evaluate, parser


def measured(flags):
    args = parser().parse_args(["evaluate", *flags.split()])
    model, data = evaluate._chosen_mode(args).build(args)
    pl.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False).test(model, data, verbose=False)
    return model.results
