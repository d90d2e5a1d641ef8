"""Tables and first models as new users wrote them. They lie beside the clone, and may be absent."""

import re
from pathlib import Path

import numpy as np
import pytest

import ncmodel as nc

REPORTS = Path(__file__).parents[3] / "shared" / "reports"
pytestmark = [
    pytest.mark.skipif(not REPORTS.exists(), reason="needs the input files beside the clone"),
    pytest.mark.filterwarnings("error::ncmodel.NcmodelWarning"),
]


ANGLES = np.linspace(0, 2 * np.pi, 100_000)
MISFITS = np.array([[1, 2], [3, 4], [5, 6]]) @ [np.cos(ANGLES), np.sin(ANGLES)] - [[1], [2], [2]]
ON_THE_CIRCLE = np.linalg.norm(MISFITS, axis=0).min()


def value(name, expression):
    model = f"data T\nminimize 0\nreport r = {expression}"
    return nc.parse(model, {"T": REPORTS / "tables" / f"{name}.csv"}).reports["r"].value.tolist()


@pytest.mark.parametrize(
    ("name", "expression", "expected"),
    [
        ("five_year_header", "T[:, 1:]", [[1.5, 2.5, 3.5], [4.5, 5.5, 6.5]]),
        ("one_year_header", "T[:, 1]", [12.5, 7.5]),
        ("numbered_matrix", "T[:, 1:]", [[0, 12, 7], [12, 0, 9], [7, 9, 0]]),
        ("first_return_empty", "T.ret[1:]", [0.01, -0.02]),
        ("first_return_empty", "T[1:, 1]", [0.01, -0.02]),
        ("three_row_header", "T.Close", [48.17, 47.58]),
        ("tenor_header", 'T["1 Mo"]', [5.55, 5.54]),
        ("column_named_inf", "T.rate", [3.4, 1.6]),
        ("percent", "T.ret", [0.052, 0.031]),
        ("yes_no", 'T.label == "yes"', [1, 0, 1]),
    ],
)
def test_tables(name, expression, expected):
    assert value(name, expression) == expected


def test_doubts_and_refusals():
    with pytest.warns(nc.NcmodelWarning, match="may be a header"):
        value("default_column_numbers", "T")
    with pytest.raises(nc.DataError, match="row of totals"):
        value("total_with_words", "T.cap")
    with pytest.warns(nc.NcmodelWarning, match="A @ x"):
        nc.load(REPORTS / "tables/star_product.ncm")
    with pytest.raises(nc.ParseError, match="limit"):
        nc.load(REPORTS / "tables/triangular_loop.ncm")


def test_models():
    problem = nc.load(REPORTS / "tables/period_header.ncm")
    problem.solve()
    assert problem.var_dict["make"].value == pytest.approx(np.array([50, 80, 90, 55]))
    assert len(nc.load(REPORTS / "tables/block_loop.ncm").constraints) == 104


@pytest.mark.parametrize("number", [1, 2, 3, 4, 5, 6, 8, 9])
def test_first_tries_run_unchanged(number):
    problem = nc.load(next(REPORTS.glob(f"first_tries/{number:02}_*.ncm")))
    problem.solve()
    assert problem.result.converged


@pytest.mark.parametrize(
    ("number", "optimum"), [(7, 6 * np.pi * (165 / np.pi) ** (2 / 3)), (10, ON_THE_CIRCLE)]
)
def test_the_others_run_once_their_messages_are_followed(number, optimum):
    lines = next(REPORTS.glob(f"first_tries/{number:02}_*.ncm")).read_text().split("\n")
    with pytest.raises(nc.ParseError) as raised:
        nc.parse("\n".join(lines))
    for line, written in re.findall(r"Write line (\d+) as `(.*?)`", str(raised.value)):
        lines[int(line) - 1] = written
    text = "\n".join(lines)
    if number == 10:
        with pytest.raises(nc.ShapeError, match="A @ x"), pytest.warns(nc.NcmodelWarning, match="A @ x"):
            nc.parse(text)
    assert nc.parse(text.replace("A*x", "A @ x")).solve() == pytest.approx(optimum, rel=1e-5)
