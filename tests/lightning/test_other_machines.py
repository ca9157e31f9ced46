"""Trainer flags, start methods and names that other people's machines bring."""

import sys

import lightning_fabric.accelerators
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.loggers import TensorBoardLogger
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

import torchgevd as tg
from tests.support import FILES, awkward, events, python
from torchgevd.cli import specs
from torchgevd.lightning import Evaluation, EvaluationData, Results, Training, TrainingData, sweep_figure
from torchgevd.lightning.checks import check_trainer

QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
SPAWNED = """
import multiprocessing
import pytorch_lightning as pl
import torchgevd as tg
from torchgevd.lightning import Evaluation, EvaluationData

if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    for workers, flags in ((0, {"strategy": "ddp_notebook", "devices": 2}), (0, {"strategy": "ddp_spawn"}), (1, {})):
        model = Evaluation({"gevd": tg.ChannelEstimator(tg.GEVDCovariance())})
        data = EvaluationData(settings={"antennas": 4, "users": 2}, blocks=20, test_blocks=9, runs=2, workers=workers)
        pl.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False, **flags).test(model, data, verbose=False)
        print(model.results.runs, round(model.results.curve("gevd")[0][0], 5))
"""


def evaluate(sweep, **flags):
    model = Evaluation({"gevd": tg.ChannelEstimator(tg.GEVDCovariance())})
    scores = pl.Trainer(**QUIET | flags).test(
        model, EvaluationData(awkward(), sweep, blocks=20, test_blocks=9), verbose=False
    )
    return scores[0]["final_nmse/gevd"], model.results


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ddp_notebook needs fork")
def test_spawned_workers_and_processes_give_the_same_results(tmp_path):
    (tmp_path / "script.py").write_text(SPAWNED)
    lines = [line for line in python(tmp_path / "script.py", OMP_NUM_THREADS="1").splitlines() if "[0, 1]" in line]
    assert len(lines) == 3 and len(set(lines)) == 1


def test_a_fast_run_reports_what_it_ran():
    score, results = evaluate({"blocks": [20, 40]}, fast_dev_run=True)
    assert results.values == [20] and score == pytest.approx(results.curve("gevd")[0][0])


def test_powers_can_be_swept_as_tensors():
    results = evaluate({"power": torch.tensor([[1.0, 1, 1], [100, 100, 100]])})[1]
    assert results.values == [[1, 1, 1], [100, 100, 100]] and len(set(results.curve("gevd")[0])) == 2


def test_overfitting_trains_and_half_precision_is_refused():
    model, data = Training(tg.LearnedCovariance(4)), TrainingData(episodes=2, validation_episodes=1)
    pl.Trainer(**QUIET, max_epochs=1, overfit_batches=1).fit(model, data)
    assert model.covariance.weights[-1].any()
    with pytest.raises(ValueError, match="32-true"):
        pl.Trainer(**QUIET, precision="16-true").fit(model, data)
    with pytest.raises(ValueError, match="32-true"):
        evaluate(None, precision="16-true")


def test_the_unified_package_gets_its_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightning.pytorch", pl)
    with pytest.warns(UserWarning, match=r"pytorch_lightning\.Trainer"):
        Training()


def test_a_checkpoint_keeps_lightnings_name(tmp_path):
    path = tmp_path / "epoch=0-step=3.ckpt"
    path.write_bytes((FILES / "checkpoint_v1.ckpt").read_bytes())
    assert specs.estimator_maker()(f"learned:{path}+mmse", None).covariance.weights[-1].any()


def test_on_a_mac_the_command_takes_the_cpu_and_a_trainer_on_mps_is_refused(run, monkeypatch):
    for accelerator in (MPSAccelerator, lightning_fabric.accelerators.MPSAccelerator):
        monkeypatch.setattr(accelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(MPSAccelerator, "parse_devices", staticmethod(lambda _: [0]))
    monkeypatch.setattr(MPSAccelerator, "get_parallel_devices", staticmethod(lambda _: [torch.device("mps", 0)]))
    with pytest.raises(ValueError, match="Apple's MPS"):
        check_trainer(pl.Trainer(**QUIET | {"accelerator": "auto"}))  # Left to itself, Lightning takes MPS.
    flags = "--antennas 4 --users 2 --blocks 20 --test-blocks 9 --runs 1 --estimators ls --combiner none"
    assert "NMSE, mean over users" in run(f"evaluate {flags} --accelerator auto")


def test_weights_follow_the_blocks_to_their_device():
    blocks = tg.io.read_blocks(FILES / "recording.npz").to("meta")
    assert tg.Statistics.from_blocks(blocks, torch.ones(len(blocks))).total.is_meta


def test_the_shared_chart_takes_each_methods_own_run(tmp_path):
    evaluate({"blocks": [20]}, logger=TensorBoardLogger(tmp_path, "", "", default_hp_metric=False))
    logged = events(tmp_path)
    layout = Layout.FromString(logged.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0])
    assert list(layout.category[0].chart[0].multiline.tag) == ["^all_methods/nmse_vs_blocks$"]
    assert set(logged.Tags()["scalars"]) == {"nmse_vs_blocks/gevd", "final_nmse/gevd", "epoch"}


def test_a_figure_fits_a_column_and_reads_in_grey():
    methods = ["ls", "gevd:30+mmse", "Mine"]
    records = [{"run": 0, "value": x, "method": name, "nmse": [1 / x, 1 / x]} for x in (10, 100) for name in methods]
    figure = sweep_figure(Results("blocks", [10, 100], methods, records), "nmse", db=True)
    (axes,), (legend,) = figure.axes, figure.legends
    assert figure.get_figwidth() == 3.5 and not axes.get_title() and axes.get_ylabel() == "NMSE (dB)"
    assert [text.get_text() for text in legend.get_texts()] == ["Least squares", "GEVD 30, MMSE", "Mine"]
    assert len({line.get_marker() for line in axes.lines}) == 3 and axes.lines[0].get_ydata().tolist() == [-10, -20]
