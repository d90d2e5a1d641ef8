import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.cli import main

ROOT = Path(__file__).parents[1]
# The projection of b on sum(x) == total is b + (total - sum(b)) / 2, with the dual sum(b) - total.
MODEL = """data b = "b.csv"
param total = 1
var x[len(b)]
minimize sum_squares(x - b)
subject to
  budget: constraint(sum(x) == total)
  box: -10 <= x <= 10
"""
SLOW = """var x[3000] start -1
minimize sum(100 * (x[1:] - x[:-1]^2)^2 + (1 - x[:-1])^2)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("b.csv").write_text("1\n4\n")

    def run(command, *arguments, model=MODEL):
        Path("m.ncm").write_text(model, encoding="utf-8")
        try:
            status = main([command, "m.ncm", *arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def launch(*arguments, **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "ncmodel", *arguments]
    return subprocess.Popen(
        command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options
    )


def test_solve_as_json(run):
    status, out, err = run("solve", "--json")
    answer = strict(out)
    assert (status, err, answer["status"], answer["format"]) == (0, "", "optimal", 1)
    assert answer["value"] == pytest.approx(8, abs=1e-5)
    assert answer["variables"] == {"x": pytest.approx([-1, 2], abs=1e-5)}
    assert answer["duals"] == {"budget": pytest.approx(4, abs=1e-5), "box": [[0, 0], [0, 0]]}
    assert answer["stationarity"] <= answer["tol"] and answer["feasibility"] <= answer["feas_tol"]


def test_the_summary_fits_a_terminal(run):
    status, out, _ = run(
        "solve", model="var x[500]\nvar Y[9, 9]\nminimize sum_squares(x - 1/3) + sum_squares(Y + pi)"
    )
    assert status == 0 and "optimal" in out and "x = [0.333333, " in out and "--out" in out
    assert max(map(len, out.splitlines())) <= 80 and len(out.splitlines()) < 30


def test_options_replace_what_the_model_says(run):
    Path("other.csv").write_text("price\n2\n2\n")
    model = MODEL + 'option solver = "AIP.AL"\noption max_iters = 1'
    arguments = ["--set", "total=2*3", "--data", "b=other.csv", "--solver", "AIP.QP", "--max-iters", "9999"]
    status, out, _ = run("solve", "--json", "--tol", "1e-5", "--feas-tol", "1e-4", *arguments, model=model)
    answer = strict(out)
    assert (status, answer["solver"], answer["tol"], answer["feas_tol"]) == (0, "AIP.QP", 1e-5, 1e-4)
    assert answer["variables"]["x"] == pytest.approx([3, 3], abs=1e-3)


def test_starts_find_the_better_minimum(run):
    model = "var x bounds (-2, 2) start -1\nminimize x^4 - 3 * x^2 - x"
    values = [strict(run("solve", "--json", "--starts", n, model=model)[1])["value"] for n in ("1", "8")]
    assert values == pytest.approx([-1.070230, -3.513905], abs=1e-5)


def test_plan_and_check(run):
    assert strict(run("plan", "--json")[1]) == nc.load("m.ncm").compile().to_dict()
    assert run("plan")[:2] == (0, f"{nc.load('m.ncm').compile()}\n")
    assert run("check")[:2] == (0, "m.ncm: ok. 2 unknowns, 3 constraints, solver AIP.AL (interior).\n")
    for fault in ("minimize smooth(abs(x))", "minimize x^2\noption time_limt = 1"):
        status, _, err = run("check", model=f"var x\n{fault}")
        assert status == 2 and err.startswith("error: m.ncm:")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "totl=1"], "Did you mean 'total'"),
        (["--set", "total"], "NAME=VALUE"),
        (["--set", "total=0,5"], "decimal point"),
        (["--set", "total=9^9^9"], "not a finite number"),
        (["--data", "b=absent.csv"], "There is no file absent.csv"),
        (["--solver", "AIPP"], "AIPP"),
        (["--variant", "quick"], "fast"),
        (["--tol", "nan"], "positive number"),
        (["--starts", "0"], "positive whole number"),
        (["--out", "r.ods"], ".npz, .json, .csv, .xlsx"),
        (["--out", "absent/r.csv"], "no folder"),
        (["--out", "b.csv"], "the model reads that file"),
    ],
)
def test_bad_input_is_status_2(run, arguments, message):
    status, out, err = run("solve", *arguments)
    assert (status, out) == (2, "") and message in err


def test_result_files(run):
    assert [run("solve", "--out", f"r.{kind}")[0] for kind in ("npz", "json", "csv")] == [0, 0, 0]
    answer = strict(Path("r.json").read_text())
    x = answer["variables"]["x"]
    assert x == pytest.approx([-1, 2], abs=1e-5)
    with np.load("r.npz") as arrays:
        assert arrays["x"].tolist() == x and arrays["result/status"] == "optimal"
        assert arrays["dual/budget"] == answer["duals"]["budget"]
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert [float(row["value"]) for row in rows if row["name"] == "x"] == x
    assert {row["name"]: row["value"] for row in rows}["format"] == "1"


def test_plot(run):
    pytest.importorskip("matplotlib")
    assert run("solve", "--plot", "p.svg")[0] == 0
    assert "<svg" in Path("p.svg").read_text()


def test_names_stay_text(run):
    model = (
        'var x named "=1+1;@A1"\nvar y named "[red]\\u001b[2J"\nvar z named "../z"\nminimize x^2 + y^2 + z^2'
    )
    _, out, _ = run("solve", "--out", "r.csv", model=model)
    assert "[red]\\x1b[2J" in out and "\x1b" not in out
    assert list(csv.reader(Path("r.csv").read_text().splitlines()))[1][1] == "'=1+1;'@A1"
    run("solve", "--out", "r.npz", model=model)
    with np.load("r.npz") as arrays:
        assert "..%2Fz" in arrays


def test_a_failed_run_leaves_the_result_file_whole(run, monkeypatch):
    Path("r.json").write_text("old")
    assert run("solve", "--out", "r.json", model="minimize (")[0] == 2
    status, out, _ = run("solve", "--out", "r.json", "--json", "--set", "total=100")
    assert (status, strict(out)["status"], strict(out)["value"]) == (1, "infeasible", None)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    status, out, err = run("solve", "--out", "r.json")
    assert status == 2 and "No space left" in err and "optimal" in out
    assert Path("r.json").read_text() == "old" and sorted(os.listdir()) == ["b.csv", "m.ncm", "r.json"]


def test_a_limit_is_status_1_with_the_best_point(run):
    status, out, _ = run("solve", "--json", "--max-iters", "3", model=SLOW)
    assert (status, strict(out)["status"], len(strict(out)["variables"]["x"])) == (1, "user_limit", 3000)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_reports_the_best_point(tmp_path):
    (tmp_path / "m.ncm").write_text(SLOW)
    (tmp_path / "r.json").write_text("old")
    arguments = ("solve", "m.ncm", "--json", "--verbose", "--out", "r.json")
    with launch(
        *arguments, cwd=tmp_path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        for _ in range(3):  # the header, and two rows of progress
            process.stderr.readline()
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    answer, x = strict(out), np.array(strict(out)["variables"]["x"])
    assert (process.returncode, answer["status"]) == (1, "user_limit") and "Traceback" not in err
    assert answer["value"] == pytest.approx(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))
    assert answer["value"] < 404 * 2999
    assert (tmp_path / "r.json").read_text() == "old"
    assert strict((tmp_path / "r.partial.json").read_text()) == answer


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"ncmodel {nc.__version__}\n"
