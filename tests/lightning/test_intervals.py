"""Confidence intervals and paired differences."""

import csv
import errno
import io
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import rc_context
from scipy import stats
from torch.utils.tensorboard import SummaryWriter

from torchgevd.lightning import EvaluationData, Results, sweep_figure
from torchgevd.lightning.board import log_results
from torchgevd.lightning.figures import distribution

RUNS = 6
LUCK, NOISE = np.random.default_rng(0).random((2, 2, RUNS, 3))  # The axes are values, runs and users.
SCORES = {"old": 1 + LUCK, "new": 0.95 + LUCK + NOISE / 50}
RECORDS = [
    {"run": run, "value": value, "method": method, "nmse": scores[place, run].tolist()}
    for method, scores in SCORES.items()
    for place, value in enumerate([10, 20])
    for run in range(RUNS)
]
RESULTS = Results("blocks", [10, 20], list(SCORES), RECORDS)


def test_the_intervals_are_students_and_pairing_removes_the_luck_of_a_run(tmp_path):
    old, new = (x.mean(-1) for x in SCORES.values())
    own, paired = RESULTS.interval("new"), RESULTS.difference("new", "old")
    np.testing.assert_allclose(own[1:], stats.ttest_1samp(new, 0, axis=1).confidence_interval())
    np.testing.assert_allclose(paired[1:], stats.ttest_rel(new, old, axis=1).confidence_interval())
    np.testing.assert_allclose(RESULTS.difference("new", "old", db=True).mean, 10 * np.log10(new / old).mean(1))
    assert (own.high > RESULTS.interval("old").low).all() and (paired.high < 0).all()
    RESULTS.write_csv(tmp_path / "a.csv", reference="old")
    row = next(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    written = [float(row[name]) for name in ("new low", "new minus old high")]
    assert written == pytest.approx([own.low[0], paired.high[0]], rel=1e-5)
    assert f"{paired.mean[0]:+.4f} ± " in RESULTS.table(reference="old")


def test_the_bands_are_the_intervals():
    for reference, expected in ((None, RESULTS.interval("new")), ("old", RESULTS.difference("new", "old"))):
        band = sweep_figure(RESULTS, reference=reference).axes[0].collections[-1].get_paths()[0].vertices
        np.testing.assert_allclose(np.unique(band[:, 1]), np.unique(expected[1:]))
    with pytest.raises(ValueError, match="reference is 'older'"):
        sweep_figure(RESULTS, reference="older")


def test_one_run_claims_no_interval():
    single = Results("blocks", [10, 20], list(SCORES), [x for x in RECORDS if x["run"] == 0])
    assert np.isnan(single.difference("new", "old")[1:]).all() and "±" not in single.table(intervals=True)


def test_a_curve_runs_from_left_to_right_in_any_order_of_the_sweep():
    backwards = Results("snr_db", [20, 10], list(SCORES), RECORDS)
    line = sweep_figure(backwards).axes[0].lines[0]
    np.testing.assert_allclose(line.get_xydata().T, [[10, 20], SCORES["old"].mean((1, 2))])


def test_error_bars_at_one_value_stand_side_by_side():
    axes = sweep_figure(Results("blocks", [10], list(SCORES), [x for x in RECORDS if x["value"] == 10])).axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["10"]
    (old,), (new,) = (bars.get_segments() for bars in axes.collections)
    assert old[0, 0] < 0 < new[0, 0]
    np.testing.assert_allclose(new[:, 1], np.array(RESULTS.interval("new"))[1:, 0])


def test_a_repeated_value_does_not_count_its_runs_twice():
    assert EvaluationData(sweep={"pilots": [8, 4, 8]}).values == [8, 4]


def test_a_users_names_are_drawn_as_they_are_written():
    methods, values = [r"$\oops$", "_mine", "CNN+LSTM: é", "gevd:30+mmse"], ["$1 or $2", "a_b"]
    records = [{"run": 0, "value": value, "method": method, "nmse": [0.5]} for method in methods for value in values]
    results = Results("$x_$", values[::-1], methods, records)
    for figure in (sweep_figure(results), sweep_figure(results, reference=methods[0]), distribution(results, "nmse")):
        with rc_context({"svg.fonttype": "none"}):
            figure.savefig(content := io.BytesIO(), format="svg")
        drawn = "".join(ElementTree.fromstring(content.getvalue()).itertext())
        assert all(text in drawn for text in (*methods[:3], "GEVD 30, MMSE", values[0], "$x $"))


@pytest.mark.parametrize("write", [RESULTS.save, RESULTS.write_csv])
def test_a_full_disk_leaves_the_earlier_file_whole(write, tmp_path, monkeypatch):
    def half_of_it(path, content):
        path.write_text("cut")
        raise OSError(errno.ENOSPC, "No space left")

    (tmp_path / "results").write_text("earlier")
    monkeypatch.setattr(Path, "write_bytes", half_of_it)
    with pytest.raises(OSError, match="no file was changed"):
        write(tmp_path / "results")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_each_method_has_its_own_run_within_tensorboards_folder(tmp_path):
    methods = ["..", "a/b", "a_b", "é" * 300]
    records = [{"run": 0, "value": 1, "method": method, "nmse": [0.5]} for method in methods]
    with SummaryWriter(tmp_path / "log") as writer:
        log_results(writer, Results("blocks", [1], methods, records))
    assert [path.name for path in tmp_path.iterdir()] == ["log"]
    assert len({path.parent for path in tmp_path.glob("log/*/events*")}) == len(methods)
