"""Several processes on this machine."""

import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import distributed

import torchgevd as tg
from tests.support import assert_close, awkward, draw, python
from torchgevd.cli import main
from torchgevd.lightning import Results

COMMAND = "evaluate --estimators gevd known --antennas 6 --users 2 --sweep blocks=20,40 --test-blocks 20"


def assert_same_as_one_process(runs, tmp_path):
    assert main([*COMMAND.split(), "--runs", str(runs), "--out", str(tmp_path / "one")]) == 0
    one, two = (Results.load(tmp_path / name / "nmse_vs_blocks.json") for name in ("one", "two"))
    assert two.runs == list(range(runs)) and len(two.records) == len(one.records)
    for method in one.methods:
        assert two.per_user(method, 40) == pytest.approx(one.per_user(method, 40), rel=1e-5)


def test_two_processes_equal_one_when_one_of_them_has_no_run(tmp_path):
    python("-m", "torchgevd", *COMMAND.split(), "--runs", 1, "--devices", 2, "--out", tmp_path / "two")
    assert_same_as_one_process(1, tmp_path)


def test_two_nodes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(server.getsockname()[1])}
    command = ["-m", "torchgevd", *COMMAND.split(), "--runs", 3, "--num-nodes", 2, "--out", tmp_path / "two"]
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda rank: python(*command, NODE_RANK=rank, **meeting), "01")
    assert "NMSE" in first and "NMSE" not in second
    assert_same_as_one_process(3, tmp_path)


def test_statistics_merge_across_processes(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda rank: python("-m", "tests.lightning.test_processes", rank, tmp_path), "01"))
    for rank in "01":
        merged = tg.Statistics.from_state_dict(torch.load(tmp_path / f"{rank}.pt"))
        for name, whole in tg.Statistics.from_blocks(draw(awkward(), 30).blocks).tensors().items():
            assert_close(getattr(merged, name), whole)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    part = draw(awkward(), 30).blocks[slice(11, None) if rank else slice(11)]
    torch.save(tg.Statistics.from_blocks(part).all_reduce().state_dict(), f"{folder}/{rank}.pt")
    distributed.destroy_process_group()
