"""Names, slacks and reports, in the summary, the result files and Python."""

import csv
import json
import pickle
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import ncmodel as nc
from ncmodel.cli import main
from ncmodel.display.report import Report

# Cheap oats are used up, and soy tops up the protein: 40 of oats, 12 of soy and 48 of hay, at a cost of 28.8.
FEEDS = "feed,cost,protein,stock\nOats,0.15,10,40\n=SUM(A1),0.7,50,100\nHay,0.3,0,100\n"
NAMES, AMOUNTS = ["Oats", "=SUM(A1)", "Hay"], [40, 12, 48]
BLEND = """data F = "feeds.csv"
var x[rows(F)] >= 0
minimize cost: F.cost @ x
subject to
  batch: sum(x) == 100
  protein: F.protein @ x >= 1000
  spend: F.cost @ x <= 50
  stock: x <= F.stock
report share = x / sum(x)
"""
ROUTES = "from,North,South\nMill,1,4\nPort,2,3\n"
SHIPPING = """data D = "routes.csv"
let c = D[:, 1:] / 10
var x[rows(c), cols(c)] >= 0
var z[2]
minimize sum(c * x) + sum_squares(z)
subject to
  need: sum(x, axis=0) >= 5
  cap: sum(x[i]) <= 20 for i in range(rows(D))
  by_data: c.T @ z <= 1
  for p in D.from:
    keyed: x[p, "North"] <= 9
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("feeds.csv").write_text(FEEDS)
    Path("routes.csv").write_text(ROUTES)

    def run(model, *arguments):
        Path("m.ncm").write_text(model)
        return main(["solve", "m.ncm", *arguments]), *capsys.readouterr()

    return run


def test_the_summary_and_the_csv_name_the_feeds_and_the_limits_that_bind(run):
    status, out, err = run(BLEND, "--out", "r.csv")
    assert (status, err) == (0, "")
    for line in ("x, by feed", r"Oats +40", r"protein +0 +yes +0\.008", r"spend +21\.2 +no", r"Oats +0 +yes"):
        assert re.search(line, out), line
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    found = {(row["kind"], row["name"], row["label"]): float(row["value"]) for row in rows}
    assert [found["variable", "x", name] for name in ("Oats", "'=SUM(A1)", "Hay")] == pytest.approx(AMOUNTS)
    binding = {key[1:] for key, value in found.items() if key[0] == "binds" and value}
    assert binding == {("batch", ""), ("protein", ""), ("stock", "Oats")}
    assert found["dual", "stock", "Oats"] == pytest.approx(0.23, rel=1e-4)
    assert found["slack", "stock", "Hay"] == pytest.approx(52) and found[
        "report", "share", "Hay"
    ] == pytest.approx(0.48)


def test_a_model_with_no_names_keeps_its_four_columns(run):
    run("var x[2]\nminimize sum_squares(x)\nsubject to\n  low: x >= 1", "--out", "r.csv")
    assert {len(row) for row in csv.reader(Path("r.csv").read_text().splitlines())} == {4}


def test_json_has_names_under_new_keys(run):
    answer = json.loads(run(BLEND, "--json")[1])
    assert answer["variables"]["x"] == pytest.approx(AMOUNTS) and answer["objective_label"] == "cost"
    assert answer["names"] == {
        "variables": {"x": [NAMES]},
        "constraints": {"stock": [NAMES]},
        "reports": {"share": [NAMES]},
    }
    assert answer["binds"] == {"batch": True, "protein": True, "spend": False, "stock": [True, False, False]}
    assert answer["slacks"]["spend"] == pytest.approx(21.2)


def test_text_stays_text_in_a_workbook(run):
    model = BLEND + 'var Y[rows(F), ["#N/A", "a\\u0007"]] named "=a/b[1]"\nreport "@c": 1\nsubject to Y == 2'
    assert run(model, "--out", "r.xlsx")[0] == 0
    book = openpyxl.load_workbook("r.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if isinstance(cell.value, str)} == {"s"}
    rows = list(book["variables"].values)[1:4]
    assert [row[2] for row in rows] == NAMES and [row[3] for row in rows] == pytest.approx(AMOUNTS)
    assert list(book["=a_b_1_"].values)[0] == ("feed", "#N/A", "a\\x07")
    assert [row[2] for row in book["constraints"].values if row[0] == "stock" and row[4]] == ["Oats"]


def test_names_pass_through_arithmetic_sums_products_and_loops(run):
    rows, columns = ["Mill", "Port"], ["North", "South"]
    names = json.loads(run(SHIPPING, "--json")[1])["names"]
    assert names["variables"] == {"x": [rows, columns]}
    assert names["constraints"] == {"need": [columns], "cap": [rows], "by_data": [columns], "keyed": [rows]}


@pytest.mark.parametrize("model", [BLEND, SHIPPING, "var x[Names(N)]\nminimize sum_squares(x)"])
def test_names_labels_and_reports_survive_saving_and_pickling(run, model):
    many = [f'näme "{k}"' for k in range(300)]
    problem = nc.parse(f"data N\n{model}", {"N": many})
    problem.save("saved.ncm")
    assert Path("saved.ncm").read_text().startswith("format 2")
    answers = []
    for each in (problem, nc.load("saved.ncm"), pickle.loads(pickle.dumps(problem))):
        each.solve()
        answer = json.loads(Report(each).to_json())
        answers.append(
            [answer.get(key) for key in ("names", "binds", "objective_label")] + [list(answer["reports"])]
        )
    assert answers[0] == answers[1] == answers[2] and answers[0][0]["variables"]


def test_a_model_with_nothing_new_is_saved_in_format_1(run):
    text = "var x[2] >= 0\nminimize sum(x)\nsubject to\n  for i in range(2):\n    low: x[i] >= i"
    nc.parse(text).save("saved.ncm")
    assert Path("saved.ncm").read_text().startswith("format 1")


@pytest.mark.parametrize("extension", ["csv", "xlsx"])
def test_a_run_that_does_not_converge_leaves_the_file(run, extension):
    Path(f"r.{extension}").write_text("old")
    model = "var x[50] start -1\nminimize sum(100 * (x[1:] - x[:-1]^2)^2 + (1 - x[:-1])^2)"
    status, _, err = run(model, "--max-iters", "2", "--out", f"r.{extension}")
    assert status == 1 and f"r.partial.{extension}" in err and Path(f"r.partial.{extension}").exists()
    assert run(BLEND.replace("<= 50", "<= 1"), "--out", f"r.{extension}")[0] == 1
    assert Path(f"r.{extension}").read_text() == "old"


def test_a_pandas_index_is_a_size():
    pd = pytest.importorskip("pandas")
    target = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], pd.Index([2020, 2021], name="year"), ["a", "b"])
    X, w = nc.Variable((target.index, target.columns)), nc.Variable(target.columns, name="w")
    cap = X.sum(axis=1) <= 5
    problem = nc.Problem(nc.minimize(nc.sum_squares(X - target) + nc.sum_squares(w - 1)), [cap])
    with pytest.raises(nc.UsageError, match="solve"):
        w.to_pandas()
    problem.solve()
    pd.testing.assert_frame_equal(X.to_pandas(), target - np.array([[0.0], [1.0]]), atol=1e-5)
    pd.testing.assert_series_equal(w.to_pandas(), pd.Series(1.0, ["a", "b"], name="w"), atol=1e-5)
    assert list((2 * X.T[::-1] @ [1, 0]).to_pandas().index) == ["b", "a"]
    expected = pd.DataFrame({"slack": [2.0, 0], "binds": [False, True], "dual": [0.0, 2]}, target.index)
    pd.testing.assert_frame_equal(problem.constraint_report(cap).to_pandas(), expected, atol=1e-5)
    with pytest.warns(nc.NcmodelWarning, match="labels"):
        nc.Problem(nc.minimize(nc.sum_squares(w - target.loc[2020][::-1]))).compile()


def test_the_slack_of_a_matrix_inequality_is_its_least_eigenvalue():
    X = nc.Variable((2, 2), symmetric=True)
    floor, roof = X >> 0, X << 5 * np.eye(2)
    problem = nc.Problem(nc.minimize(nc.sum_squares(X - np.diag([2.0, -1]))), [floor, roof])
    problem.solve()
    found = problem.constraint_report([floor, roof])
    assert found.slack == pytest.approx([0, 3], abs=1e-5) and found.binds.tolist() == [True, False]
