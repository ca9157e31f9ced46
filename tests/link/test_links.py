"""The preset links, their baselines, and the counting of block errors."""

import csv

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from sionna.phy import config

import torchgevd as tg
from tests.support import FILES, assert_close, events, python, script
from torchgevd import cli
from torchgevd.lightning import BlockErrors, LinkData, LinkEvaluation
from torchgevd.sionna import CellularLink, NeuralRxLink
from torchgevd.sionna.baselines import make_receiver

SMALL = CellularLink(tg.LinearArray(4), users=2, cells=2, resource_blocks=1)


def evaluate(model, data):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    pl.Trainer(accelerator="cpu", **quiet).test(model, data, verbose=False)
    return model.results


@pytest.mark.parametrize("link", [SMALL, NeuralRxLink(1)])
def test_a_drop_follows_from_its_seed_and_leaves_other_generators_alone(link):
    config.seed = 1
    before = config.torch_rng("cpu").get_state(), torch.get_rng_state()
    first = link.draw(5)
    assert torch.equal(before[0], config.torch_rng("cpu").get_state()) and torch.equal(before[1], torch.get_rng_state())
    config.seed = 2
    assert torch.equal(first.received(0.1), link.draw(5).received(0.1))
    assert not torch.equal(first.bits, link.draw(6).bits)


def test_nvidias_link_has_its_published_axis_and_pilots():
    link = NeuralRxLink(4)
    assert NeuralRxLink(132).configs()[0].tb_size == 40976
    assert -10 * np.log10(link.no(1.0)) == pytest.approx(3.315, abs=0.1)
    drop, pilots = link.draw(0), tg.sionna.ChannelEstimator(link.transmitter().resource_grid).grid
    pilots = pilots(drop.received(0)).pilots[0, 0]
    assert pilots.any(-1).any(1).nonzero()[:, 1].tolist() == [2, 11]
    assert_close((drop.channel * pilots[:, :, None]).sum(1)[:, :, [2, 11]], drop.signal[:, :, [2, 11]], 1e-5)


def test_the_cells_true_interference_is_what_is_received():
    link = CellularLink(tg.LinearArray(2), users=1, resource_blocks=2, burst_db=10.0, speed=30.0, slots=20)
    drop, no = link.draw(0), 0.5
    sent = link.transmitter()._resource_grid_mapper(
        link.transmitter()._mapper(link.transmitter()._tb_encoder(drop.bits))[:, :, None]
    )
    rest = drop.received(no)[:, 0] - (drop.channel * sent).sum(1)
    power, stated = rest.abs().square().mean((0, 1, 3)), drop.covariance(no).diagonal(0, -2, -1).real.mean((0, 2, 3))
    assert ((power / stated - 1).abs() < 0.2).all()
    assert (stated[4:11] > 8).all() and (stated[:4] < 2).all() and (stated[11:] < 2).all()


@pytest.mark.parametrize(
    "name", ["torchgevd:2x3", "perfect", "ls", pytest.param("ls+kbest", marks=pytest.mark.slow), "ls+ep", "lmmse+idd"]
)
@pytest.mark.filterwarnings("ignore:weak_users")
def test_every_receiver_decodes_a_clean_slot_and_fails_in_noise(name):
    drop, receive = SMALL.draw(0), make_receiver(name, SMALL)
    assert torch.equal(receive(drop, 1e-3), drop.bits) and (receive(drop, 2.0) != drop.bits).any(-1).all()


def test_each_point_stops_on_its_own_errors_and_all_get_the_same_drops():
    seen = {"right": [], "wrong": []}

    def receiver(name):
        def receive(drop, no):
            seen[name].append(drop.signal.sum())
            return drop.bits if name == "right" or no < 0.5 else 1 - drop.bits

        return lambda link, device: receive

    model = LinkEvaluation({name: receiver(name) for name in seen}, errors=3)
    results = evaluate(model, LinkData(SMALL, [10, 0], runs=4))
    assert [results.point(name, snr)[::3] for name in seen for snr in (0, 10)] == [(0, 8), (0, 8), (1, 4), (0, 8)]
    assert seen["wrong"] == seen["right"][:4] + seen["right"][5::2] and len({complex(x) for x in seen["right"]}) == 4


@pytest.mark.parametrize("together", [0.0, 0.5, 1.0])
def test_the_interval_covers_the_rate_however_the_blocks_of_a_drop_fail_together(together):
    random, points = np.random.default_rng(0), []
    for _ in range(200):
        chance = np.where(random.random((20, 1)) < together, random.random((20, 1)), random.random((20, 8)))
        records = [{"run": run, "value": 0, "method": "a", "bler": x} for run, x in enumerate((chance < 0.2).tolist())]
        points.append(BlockErrors("snr_db", [0], ["a"], records).point("a", 0))
    rate, low, high, _ = np.array(points).T
    assert ((low < 0.2) & (high > 0.2)).mean() >= 0.9 and (high - low).mean() < 1.5 * 2 * 1.96 * rate.std()


def test_the_crossing_is_linear_in_the_logarithm():
    records = [
        {"run": 0, "value": snr, "method": "a", "bler": [1] * n + [0] * (100 - n)} for snr, n in enumerate((90, 20, 5))
    ]
    results = BlockErrors("snr_db", [0, 1, 2], ["a"], records)
    assert results.crossing("a") == pytest.approx(1.5) and np.isnan(results.crossing("a", 0.01))


FLAGS = ["evaluate", "--link", "neural-rx", "--resource-blocks", "1", "--estimators", "perfect", "ls"]


def test_the_command_writes_tables_curves_and_a_figure(tmp_path, capsys):
    assert cli.main([*FLAGS, "--sweep", "snr_db=-9,20", "--blocks", "6", "--errors", "2", "--out", str(tmp_path)]) == 0
    low, high = csv.DictReader((tmp_path / "bler_vs_snr_db.csv").read_text().splitlines())
    assert (low["ls"], low["ls blocks"], high["ls"], high["ls blocks"]) == ("1", "2", "0", "6")
    assert "confidence" in capsys.readouterr().out and (tmp_path / "bler_vs_snr_db.png").exists()
    assert BlockErrors.load(tmp_path / "bler_vs_snr_db.json").point("perfect", 20)[::3] == (0, 6)
    assert [x.value for x in events(tmp_path / "bler_vs_snr_db").Scalars("bler_vs_snr_db/ls")] == [1, 0]


@pytest.mark.slow
def test_two_processes_share_the_drops(tmp_path):
    flags = [*FLAGS, "--snr-db", "3", "--runs", "5", "--out"]
    python("-m", "torchgevd", *flags, tmp_path / "two", "--devices", 2)
    cli.main([*flags, str(tmp_path / "one")])
    one, two = (BlockErrors.load(tmp_path / name / "bler_vs_snr_db.json") for name in ("one", "two"))
    assert one.records == two.records


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--estimators", "gevd"], "perfect"),
        (["--estimators", "lmmse"], "true covariances"),
        (["--cells", "2"], "no meaning"),
        (["--sweep", "mcs=4,5"], "snr_db"),
        (["--snr-db", "high"], "finite numbers"),
        (["--runs", "1", "--blocks", "4"], "both"),
    ],
)
def test_the_command_names_what_is_wrong(flags, words, tmp_path, capsys):
    assert cli.main([*FLAGS, *flags, "--out", str(tmp_path)]) == 2 and words in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:weak_users")
def test_the_example_script(tmp_path):
    script("scripts/link.py", "--drops", 1, "--resource-blocks", 1, "--snr-db", -3, 30, "--out", tmp_path)
    low, high = np.loadtxt(tmp_path / "bler.csv", delimiter=",", skiprows=1)[:, 1:5]
    assert (low == 1).all() and (high[:2] == 0).all() and high[2] < 1 and (tmp_path / "bler.png").exists()


def test_stored_results_of_a_link_still_load():
    results = BlockErrors.load(FILES / "results_link_v1.json")
    assert results.point("ls", 14)[::3] == (33 / 64, 64) and results.crossing("perfect") == pytest.approx(
        10.5, abs=0.05
    )
