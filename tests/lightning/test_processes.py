"""Several processes on this machine."""

import gc
import multiprocessing
import os
import socket
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import pytest
import pytorch_lightning as pl
import torch
from torch import distributed

import torchgevd as tg
from tests.support import assert_close, awkward, draw, python
from torchgevd.cli import main
from torchgevd.lightning import Evaluation, EvaluationData, Results

COMMAND = "evaluate --estimators gevd known --antennas 6 --users 2 --sweep blocks=20,40 --test-blocks 20"


def can_fork():
    """A forked process need not import torch again, but it may hang after this one has used threads or CUDA."""
    return sys.platform == "linux" and torch.get_num_threads() == 1 and not torch.cuda.is_initialized()


def assert_same_as_one_process(runs, tmp_path):
    assert main([*COMMAND.split(), "--runs", str(runs), "--out", str(tmp_path / "one")]) == 0
    one, two = (Results.load(tmp_path / name / "nmse_vs_blocks.json") for name in ("one", "two"))
    assert two.runs == list(range(runs)) and len(two.records) == len(one.records)
    for method in one.methods:
        assert two.per_user(method, 40) == pytest.approx(one.per_user(method, 40), rel=1e-5)


@pytest.mark.slow
def test_two_processes_equal_one_when_one_of_them_has_no_run(tmp_path):
    python("-m", "torchgevd", *COMMAND.split(), "--runs", 1, "--devices", 2, "--out", tmp_path / "two")
    assert_same_as_one_process(1, tmp_path)


@pytest.mark.slow
def test_two_nodes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(server.getsockname()[1])}
    command = ["-m", "torchgevd", *COMMAND.split(), "--runs", 3, "--num-nodes", 2, "--out", tmp_path / "two"]
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda rank: python(*command, NODE_RANK=rank, **meeting), "01")
    assert "NMSE" in first and "NMSE" not in second
    assert_same_as_one_process(3, tmp_path)


def test_forked_processes_send_back_the_results_of_one_and_leave_no_folder(tmp_path, monkeypatch):
    if not can_fork():
        pytest.skip("needs a process that can be forked")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def records(**flags):
        model = Evaluation({"gevd": tg.ChannelEstimator(tg.GEVDCovariance())})
        assert not list(tmp_path.glob("torchgevd-*"))
        trainer = pl.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False, **flags)
        with patch.dict(os.environ):  # Lightning leaves the port of its meeting there.
            trainer.test(model, EvaluationData(awkward(), blocks=20, test_blocks=9, runs=3), verbose=False)
        return model.results.per_user("gevd", 20)

    alone = records()
    assert alone.shape == (3, 3) and records(strategy="ddp_fork", devices=2) == pytest.approx(alone, rel=1e-5)
    gc.collect()
    assert not list(tmp_path.glob("torchgevd-*"))


def merge(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    part = draw(awkward(), 30).blocks[slice(11, None) if rank else slice(11)]
    torch.save(tg.Statistics.from_blocks(part).all_reduce().state_dict(), f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


def test_statistics_merge_across_processes(tmp_path):
    with multiprocessing.get_context("fork" if can_fork() else "spawn").Pool(2) as pool:
        pool.starmap_async(merge, [(0, tmp_path), (1, tmp_path)], chunksize=1).get(timeout=200)
    for rank in "01":
        merged = tg.Statistics.from_state_dict(torch.load(tmp_path / f"{rank}.pt"))
        for name, whole in tg.Statistics.from_blocks(draw(awkward(), 30).blocks).tensors().items():
            assert_close(getattr(merged, name), whole)
