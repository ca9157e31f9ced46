import csv
import json
import os
import re
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
import torch

import torchgevd as tg
from tests.cli.measuring import measured
from tests.support import FILES, ROOT, awkward, draw, events
from torchgevd.cli import main, networks, parser, reproduce, specs
from torchgevd.cli.folders import claimed_folder
from torchgevd.cli.modes import MODES
from torchgevd.cli.paper import paper_points
from torchgevd.cli.runner import Runner
from torchgevd.io import read_estimates, write_blocks
from torchgevd.lightning import Evaluation, EvaluationData, Results, sweep_figure

SMALL = "--antennas 6 --users 2 --blocks 30 --test-blocks 20"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        return capsys.readouterr()

    return command


def rows(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def parsed(line):
    return parser().parse_args(line.split())


def test_reproduce_writes_a_figure_with_the_papers_columns(tmp_path, capsys):
    reproduce.run(
        parsed(f"reproduce --figure blocks --quick --runs 1 --test-blocks 10 --out {tmp_path}"), {"blocks": [100]}
    )
    (row,) = rows(tmp_path / "nmse_vs_blocks.csv")
    assert list(row)[1:10] == list(paper_points("blocks")[1]) and (tmp_path / "nmse_vs_blocks.pdf").exists()
    assert float(row["MMSE fixed"]) < float(row["MMSE random"]) < float(row["LS fixed"]) < float(row["GEVD 30"])
    printed = capsys.readouterr().out
    assert float(row["SUBT"]) > 2 and printed.count("off chart") == 1 and "| SUBT | off / off | - |" in printed
    assert "| LS fixed | 0.364 / 0.364 | - |" in printed and "were fitted to its curves" in printed


@pytest.mark.slow
def test_reproduce_writes_both_figures_with_the_papers_columns(run, tmp_path, capsys):
    points = {"blocks": [100, 300], "pilots": [10]}
    reproduce.run(parsed("reproduce --quick --runs 1 --test-blocks 100"), points)
    assert "GEVD 30 impr" in capsys.readouterr().out
    (folder,) = (tmp_path / "logs").iterdir()
    for setting in ("blocks", "pilots"):
        name, (values, points) = f"nmse_vs_{setting}", paper_points(setting)
        last = rows(folder / f"{name}.csv")[-1]
        assert list(last)[:10] == [setting, *points] and (folder / f"{name}.png").exists()
        assert float(last["GEVD 30"]) == pytest.approx(points["GEVD 30"][values == int(last[setting])].item(), rel=0.2)
        assert events(folder / name).Tags()["images"] == [f"figures/{name}"]
    assert json.loads((folder / "settings.json").read_text())["seed"] == 0
    reproduce.run(parsed("reproduce --figure beyond --quick --runs 1 --test-blocks 20 --out beyond"), {"beyond": [30]})
    (row,) = rows(tmp_path / "beyond" / "nmse_beyond.csv")
    assert float(row["Auto (the default)"]) < float(row["Likelihood (no array)"]) < float(row["GEVD 30"])


def test_evaluate_has_every_estimator_and_filter():
    exported = {getattr(tg, name) for name in tg.__all__ if name.endswith(("Covariance", "Filter"))}
    names = [*specs.COVARIANCES, *(f"gevd:rank=2,regularizer=auto+{name}" for name in specs.FILTERS)]
    made = [specs.estimator_maker()(name, tg.LinearArray(6)) for name in names]
    assert {type(part) for estimator in made for part in estimator.children()} == exported
    results = measured(f"{SMALL} --runs 1 --estimators ls known+mmse {' '.join(names)}")
    errors = {method: results.curve(method)[0].item() for method in results.methods}
    baseline = errors.pop("ls")
    assert errors.pop(names[-1]) == baseline and max(errors.values()) < 0.8 * baseline
    assert all(results.curve(method, "rate")[0].item() > 0 for method in results.methods)


@pytest.mark.parametrize("mode", ["--blocks 30", "--wideband --resource-blocks 2 --snr-db 10 --test-blocks 1"])
def test_evaluate_draws_channels_of_3gpp(mode, run):
    line = f"--model uma --los true --antennas 4 --users 2 --cells 1 --runs 2 {mode} --estimators likelihood ls known"
    results = measured(line)
    assert (results.difference("likelihood", "ls").mean < 0).all() and results.settings["model"] == "uma"
    assert (results.difference("known", "ls").mean < 0).all()
    assert "--reference is 'gevd'" in run(f"evaluate {line} --reference gevd", 2).err


@pytest.mark.parametrize(
    ("flags", "scores"),
    [("--combiner none", ["nmse"]), pytest.param("", ["nmse", "rate", "ber"], marks=pytest.mark.slow)],
)
def test_evaluate_writes_each_score_and_its_figures(flags, scores, run, tmp_path):
    out = run(f"evaluate {SMALL} --runs 2 --sweep spread=2.5,20 --out x --estimators ls known+mmse {flags}").out
    assert ("Spectral efficiency" in out) == ("rate" in scores) and "difference from ls" in out
    assert [row["spread"] for row in rows(tmp_path / f"x/{scores[-1]}_vs_spread.csv")] == ["2.5", "20"]
    kinds = ("vs_spread", "difference_vs_spread", "distribution")
    drawn = {f"{score}_{kind}" for score in scores for kind in kinds}
    assert float(rows(tmp_path / "x/nmse_vs_spread.csv")[0]["known+mmse minus ls"]) < 0
    assert all({path.stem for path in tmp_path.glob(f"x/*.{ending}")} == drawn for ending in ("png", "pdf"))


@pytest.mark.parametrize(
    "sweep", ["array=6,2x3,1x3x2", "jammer_db=none,20", "power=[1,2],[2,1]", "users=1,3", "constellation=qpsk,16qam"]
)
def test_sweeps_of_any_kind(sweep, tmp_path):
    results = measured(f"{SMALL} --runs 1 --estimators gevd --combiner none --sweep {sweep}")
    results.write_csv(tmp_path / "x.csv")
    errors = [float(row["gevd"]) for row in rows(tmp_path / "x.csv")]
    assert len(set(errors)) == len(errors) > 1
    assert len(sweep_figure(results, "nmse").axes[0].lines[0].get_xdata()) == len(errors)


def test_runs_are_repeatable_and_never_overwritten(run, tmp_path):
    for _ in range(2):
        run(f"evaluate {SMALL} --runs 1 --estimators gevd --combiner none")
    first, second = (tmp_path / "logs").iterdir()
    assert rows(first / "nmse_vs_blocks.csv") == rows(second / "nmse_vs_blocks.csv")
    assert "earlier run" in run(f"evaluate {SMALL} --out {first}", 2).err


def test_a_folder_takes_one_run_at_a_time(run, tmp_path):
    line = f"evaluate {SMALL} --runs 1 --estimators ls --combiner none"
    for flags in ("--out ev", ""):
        with Runner(parsed(f"evaluate {flags}"), "evaluate") as first:
            for _ in range(2):  # The refused run must leave the first one's claim in place.
                assert "another run is writing" in run(f"{line} --out {first.folder}", 2).err
    run(f"{line} --out ev")
    assert "earlier run" in run(f"{line} --out ev", 2).err and not (tmp_path / "ev/running").exists()


def test_the_file_of_a_killed_run_blocks_nothing_and_a_users_own_is_kept(tmp_path):
    (tmp_path / "running").touch()
    with claimed_folder(str(tmp_path), "evaluate"):
        assert (tmp_path / "running").exists()
    (tmp_path / "running").write_text("mine")
    with pytest.raises(ValueError, match="holds a file named running"), claimed_folder(str(tmp_path), "evaluate"):
        pass
    assert (tmp_path / "running").read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        ("--help", "--covariances"),
        ("--help wideband", "--slots"),
        ("--wideband -h", "--slots"),
        ("--help layout", "--reuse"),
        ("--link cellular --help", "--errors"),
    ],
)
def test_the_help_shows_one_mode_and_the_way_to_the_others(flags, shown, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["evaluate", *flags.split()])
    page = capsys.readouterr().out
    listed = set(re.findall(r"^  (--[\w-]+)", page, re.M))
    assert listed & {"--covariances", "--slots", "--reuse", "--errors", "--runs"} == {shown, "--runs"}
    assert all(f"--help {mode.name}" in page for mode in MODES[1:])


@pytest.mark.slow
def test_of_two_runs_that_start_together_one_is_refused(tmp_path):
    line = [sys.executable, "-m", "torchgevd", "evaluate", *SMALL.split(), "--out", tmp_path / "ev", "--seed"]
    processes = [subprocess.Popen([*line, seed], stdout=subprocess.DEVNULL) for seed in "01"]
    statuses = [process.wait(200) for process in processes]
    assert sorted(statuses) == [0, 2]
    assert json.loads((tmp_path / "ev/settings.json").read_text())["seed"] == statuses.index(0)


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-1+1", "@SUM(1)", " =1", "\t=1", "\r=1", '=HYPERLINK("x","y")'])
def test_no_name_becomes_a_formula_in_a_spreadsheet(name, tmp_path):
    values = [name, -3, -2.5e-7, "ls+mmse"]
    records = [{"run": 0, "value": value, "method": name, "nmse": [0.5]} for value in values]
    Results(name, values, [name], records).write_csv(tmp_path / "x.csv")
    with open(tmp_path / "x.csv", newline="") as file:
        header, *body = csv.reader(file)
    assert header == [f"'{name}", f"'{name}", *(f"'{name} {end}" for end in ("std", "low", "high"))]
    assert [row[0] for row in body] == [f"'{name}", "-3", "-2.5e-07", "ls+mmse"]


def test_replay_and_own_covariances(run, tmp_path):
    scenario = tg.Scenario.paper(antennas=16, users=5)
    np.save("cir.npy", draw(scenario, 200).channel.numpy().T[None, None, :, :, None, None])
    np.savez("own.npz", covariance=scenario.covariances.channel[:2], interference=scenario.covariances.channel[2:])
    replayed = measured("--channels cir.npy --axes sionna-cir --users 2 --snr-db 0 --runs 2")
    drawn = measured("--covariances own.npz --blocks 150 --runs 2 --estimators ls")
    assert replayed.curve("likelihood")[0] < 0.5 * replayed.curve("ls")[0]
    assert replayed.curve("ls")[0] == pytest.approx(drawn.curve("ls")[0], rel=0.3)
    assert "overlap" in run("evaluate --channels cir.npy --axes sionna-cir --blocks 190", 2).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"evaluate {SMALL} --pilots 1", "pilots is 1"),
        (f"evaluate {SMALL} --power 0", "power is 0;"),
        (f"evaluate {SMALL} --spread nan", "spread is"),
        (f"evaluate {SMALL} --estimators gevd:7", "rank is 7"),
        (f"evaluate {SMALL} --estimators gevd:rnak=2", "gevd takes rank, regularizer, protect"),
        (f"evaluate {SMALL} --estimators svd", "covariance is 'svd'"),
        (f"evaluate {SMALL} --estimators gevd+data-aided:8psk", "constellation is '8psk'"),
        (f"evaluate {SMALL} --sweep colour=1", "--sweep is"),
        (f"evaluate {SMALL} --runs 0", "runs is 0"),
        (f"evaluate {SMALL} --devices 0", "--devices 0"),
        ("reproduce --seed -1", "seed is -1"),
        ("estimate nothing.mat --out x.npz", "cannot be opened"),
        (f"estimate {FILES}/recording.npz --out x.csv", "one of the endings"),
        (f"estimate {FILES}/recording.npz --out x.npz --array 8", "it needs N = 4"),
        (f"estimate {FILES}/recording.npz --out x.npz --estimator angular", "--array"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(run, line, message, tmp_path):
    last = run(line, 2).err.splitlines()[-1]
    assert last.startswith("error: ") and message in last
    assert [path.name for path in tmp_path.rglob("*")] in ([], ["logs"])


def test_estimate_and_inspect(run):
    file = FILES / "octave_struct.mat"
    assert "rec/Pilot (4, 4, 24)" in (out := run(f"inspect {file}").out) and "--axes NPT" in out
    assert "T = 24 blocks, N = 4 antennas, K = 3 users" in run(f"inspect {file} --axes NPT").out
    printed = run(f"estimate {file} --axes NPT --field pilot=rec.Pilot --array 4 --out x.mat")
    assert "predicted NMSE" in printed.out and "angular" in printed.out and "100%" in printed.err
    assert read_estimates("x.mat")["channel"].shape == (24, 3, 4)


def test_estimate_warns_by_name_and_falls_back_on_fixed_pilots(run):
    blocks = draw(awkward(users=4, power=1.0, schedule="fixed"), 50).blocks
    write_blocks("fixed.h5", blocks)
    assert run("estimate fixed.h5 --out x.npz").err.count("warning: fixed_pilots:") == 1
    assert read_estimates("x.npz")["channel"].allclose(tg.LeastSquaresFilter()(blocks))


# Lightning looks for dead workers every five seconds, and kills the first process if it finds one.
SLOW_DISK = """
import signal, sys, time
from torchgevd.cli import main
from torchgevd.lightning import Results

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
save = Results.save
Results.save = lambda *arguments: (time.sleep({seconds}), save(*arguments))
sys.exit(main())
"""


def test_an_interrupt_in_this_process_keeps_the_finished_runs(tmp_path):
    class Interrupted(torch.nn.Module):
        calls = 0

        def forward(self, train, test):
            self.calls += 1
            if self.calls > 5:
                raise KeyboardInterrupt
            return tg.LeastSquaresFilter()(test)

    data, handler = EvaluationData(awkward(), {"blocks": [8, 9]}, test_blocks=4), signal.getsignal(signal.SIGINT)
    try:
        with pytest.raises(KeyboardInterrupt), Runner(parsed(f"evaluate --out {tmp_path}"), "evaluate") as runner:
            runner.evaluate(Evaluation({"ls": Interrupted()}), data, "nmse_vs_blocks", lambda _: {})
    finally:
        signal.signal(signal.SIGINT, handler)  # Lightning ignores Ctrl-C from then on.
    assert Results.load(tmp_path / "nmse_vs_blocks.json").runs == [0, 1] and not any(tmp_path.glob("unfinished-*"))


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "send"), [(1, "kill"), (2, "killpg")])
def test_ctrl_c_keeps_the_finished_runs(devices, send, tmp_path):
    script = tmp_path / "command.py"
    script.write_text(SLOW_DISK.format(seconds=6 * (devices > 1)))
    line = f"evaluate {SMALL} --sweep blocks=20,30 --runs 100000 --devices {devices}"
    command = [sys.executable, script, *line.split(), "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        journal, deadline = tmp_path / "unfinished-0.jsonl", time.monotonic() + 200
        while (
            time.monotonic() < deadline
            and process.poll() is None
            and not (journal.exists() and journal.read_text().count("\n") > 4)
        ):
            time.sleep(0.1)
        getattr(os, send)(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=100)[1]
    assert process.returncode == 130 and "Traceback" not in errors
    assert not any(tmp_path.glob("unfinished-*"))
    assert (
        len(Results.load(tmp_path / "nmse_vs_blocks.json").runs) >= 2
        and len(rows(tmp_path / "nmse_vs_blocks.csv")) == 2
    )


def table_forms(text):
    """The Markdown tables in a text, with the digits of their figures masked."""
    tables = re.findall(r"(?:^\|.*\n)+", text, re.M)
    return [re.sub(r"\d+\.(\d+)", lambda found: "#." + "#" * len(found[1]), table) for table in tables]


MANUAL = table_forms((ROOT / "docs" / "results.md").read_text(encoding="utf-8"))


@pytest.mark.slow
def test_the_textbook_figure(run, tmp_path, capsys):
    args = parsed("reproduce --figure textbook --runs 2 --learnt-runs 1 --test-blocks 20 --out x")
    networks.reproduce(args, partial(tg.Deployment.cellular, cells=4, users=2, antennas=4))
    assert [table in MANUAL for table in table_forms(capsys.readouterr().out)] == [True, True]
    table = rows(tmp_path / "x/sum_rates.csv")
    assert list(table[0]) == ["reuse", "combiner", "statistics", "uplink", "downlink", "drops", "bound"]
    known = {(row["reuse"], row["combiner"]): float(row["uplink"]) for row in table if row["statistics"] == "known"}
    assert len(known) == 12 and all(known[x, "M-MMSE"] > known[x, "S-MMSE"] > known[x, "MR"] for x in "124")
    few = [row for row in table if row["statistics"] != "known"]
    assert {row["statistics"] for row in few} == {"known-fixed", *networks.STATISTICS} - {"known"}
    assert {(row["drops"], row["bound"]) for row in few} == {("1", "genie")} and table[0]["drops"] == "2"
    for row, users in zip(few, rows(tmp_path / "x/user_rates_learnt.csv"), strict=True):
        assert all(float(row[x]) == pytest.approx(2 * float(users[x]), abs=0.01) for x in ("uplink", "downlink"))
    assert 2 * float(rows(tmp_path / "x/user_rates_known.csv")[0]["uplink"]) == pytest.approx(
        known["1", "M-MMSE"], abs=0.01
    )
    assert "downlink_vs_reuse/MR, known" in events(tmp_path / "x/nmse_textbook_known").Tags()["scalars"]


@pytest.mark.filterwarnings("ignore:weak_users")  # Two antennas do not hear every user of a network.
def test_both_layouts_in_evaluate(run):
    small = "--antennas 2 --users 3 --runs 1 --blocks 40 --test-blocks 10"
    results = measured(f"--layout textbook --cells 4 {small} --tracked 4 --sweep reuse=1,2")
    assert results.per_user("M-MMSE, auto", 2, "downlink").shape == (1, 12)
    assert "local MMSE, gevd" in measured(f"--layout cell-free --stations 5 {small} --estimators gevd").methods
    assert "cannot tile" in run("evaluate --layout textbook --antennas 2 --reuse 3", status=2).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--layout cell-free --reuse 2", "--reuse has no meaning with --layout cell-free;"),
        ("--layout cell-free --wideband", "--wideband has no meaning with --layout cell-free;"),
        ("--wideband --channels x.npy", "--wideband --channels needs the tones' spacing"),
        ("--reuse 2", "--reuse needs --layout."),
        ("--slots 0", "--slots needs --wideband."),
    ],
)
def test_a_flag_of_another_mode_is_refused(run, flags, message):
    assert message in run(f"evaluate {flags}", status=2).err


def test_the_cell_free_figure(run, tmp_path, capsys):
    args = parsed("reproduce --figure cell-free --runs 1 --test-blocks 20 --out c")
    networks.reproduce(args, partial(tg.Deployment.cell_free, stations=8, users=4, side=200.0))
    assert [table in MANUAL for table in table_forms(capsys.readouterr().out)] == [True, True]
    for ending in ("", "_4_antennas"):
        assert (tmp_path / f"c/uplink_distribution{ending}.png").exists()
        assert len(rows(tmp_path / f"c/user_rates{ending}.csv")) == 10
    settings = json.loads((tmp_path / "c/settings.json").read_text())["nmse_cell_free_4_antennas"]
    assert all(x in json.dumps(settings) for x in ('"station_power": 200', '"scattering": "exact"', '"stations": 2'))


def test_known_wideband_statistics_are_a_floor_beside_other_cells():
    sizes = "--antennas 4 --users 2 --cells 2 --resource-blocks 4 --snr-db 20 --slots 2 --test-blocks 1 --runs 1"
    model, data = MODES[1].build(parsed(f"evaluate --wideband {sizes} --estimators angular known"))
    scores = model.measure(next(iter(data.test_dataloader())))
    assert sum(scores["known"]["nmse"]) < sum(scores["angular"]["nmse"])


def test_inspect_reads_measured_responses_as_estimate_does(run):
    np.savez("csi.npz", H=np.ones((6, 2, 32), complex))
    assert "slots: 6, users: 1, antennas: 2, tones: 32" in run("inspect csi.npz --axes TNF --spacing 312.5e3").out
    assert "would stop" in run("inspect csi.npz --axes TNF").out


@pytest.mark.parametrize("name", ["rate_vs_blocks.csv", "bler_vs_snr_db/notes.txt", "ber_distribution.pdf"])
def test_a_users_file_under_the_name_of_a_result_is_kept(name, run, tmp_path):
    (mine := tmp_path / "x" / name).parent.mkdir(parents=True)
    mine.write_text("mine")
    assert "new folder" in run(f"evaluate {SMALL} --out x", 2).err and mine.read_text() == "mine"


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_no_error_is_stated_beyond_the_range_of_its_numbers(scale, run):
    grid = tg.WidebandScenario(2, users=1, cells=1, resource_blocks=1).sample(1, torch.Generator().manual_seed(0)).grid
    np.savez("slot.npz", received=scale * grid.received, pilots=grid.pilots, spacing=30e3)
    assert "Scale the signals" in run("estimate slot.npz --out out.npz --fast --no-neighbors", 2).err
