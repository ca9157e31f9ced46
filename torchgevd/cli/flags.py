"""The flags that the simulating commands share."""

from argparse import ArgumentParser


def add_run_arguments(parser: ArgumentParser, runs: int) -> None:
    group = parser.add_argument_group("runs")
    group.add_argument("--runs", type=int, help=f"Monte-Carlo runs (default {runs})")
    group.add_argument("--test-blocks", type=int, help="unseen blocks to measure on (default 500; 100 for a network)")
    group.add_argument("--seed", type=int, default=0)
    group.add_argument("--out", metavar="DIR", help="default: a new folder in logs/")
    group.add_argument("--db", action="store_true", help="draw the NMSE in dB")
    group.add_argument("--accelerator", default="cpu", choices=("cpu", "cuda", "gpu", "auto"))
    group.add_argument("--devices", default="1", help="processes on each node, or a list of GPUs; they share the runs")
    group.add_argument("--num-nodes", type=int, default=1)
    group.add_argument("--workers", type=int, default=0, help="DataLoader workers that simulate")


def given(value: int | None, default: int) -> int:
    """A flag's value, or its default. Unlike ``value or default`` it keeps a zero, for the checks to refuse."""
    return default if value is None else value
