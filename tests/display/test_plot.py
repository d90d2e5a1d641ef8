"""Plots show the history, and fail cleanly."""

import sys

import numpy as np
import pytest

import ncmodel as nc


@pytest.fixture(scope="module")
def results():
    x = nc.Variable(3, value=[3, 2, 1])
    problem = nc.Problem(nc.minimize(nc.sum(nc.exp(x))), [x @ [1, 2, 3] == 1])
    problem.solve()
    first = problem.result
    problem.solve("AIP.QP", feas_tol=1e-3, warm_start=False)
    return first, problem.result


def test_each_result_is_drawn_with_its_tolerances(results, tmp_path):
    figure = results[0].plot(results[1], labels=["_cost in $^$", "penalty"], path=tmp_path / "run.svg")
    assert [axes.get_title().split()[0] for axes in figure.axes] == [
        "stationarity",
        "feasibility",
        "objective",
    ]
    levels = [line.get_ydata()[0] for line in figure.axes[1].lines if line.get_linestyle() == "--"]
    assert levels == [results[0].feas_tol, 1e-3]
    values = results[0].history["value"]
    np.testing.assert_array_equal(figure.axes[2].lines[0].get_ydata(), values[np.isfinite(values)])
    assert [entry.get_text() for entry in figure.legends[0].get_texts()] == ["_cost in $^$", "penalty"]
    assert [path.name for path in tmp_path.iterdir()] == ["run.svg"]


@pytest.mark.filterwarnings("error")
def test_a_solve_with_no_iteration_is_drawn(tmp_path):
    problem = nc.Problem(nc.minimize(1))
    problem.solve()
    assert len(problem.result.plot(path=tmp_path / "run.png").axes) == 2
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_mistakes_are_named(results, tmp_path):
    with pytest.raises(nc.UsageError, match="1 labels for 2 results"):
        results[0].plot(results[1], labels=["one"])
    with pytest.raises(nc.UsageError, match="path="):
        results[0].plot("run.png")
    with pytest.raises(nc.UsageError, match=r"\.png"):
        results[0].plot(path=tmp_path / "run.docx")
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_gives_the_install_command(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"') as caught:
        results[0].plot()
    assert isinstance(caught.value, nc.NcmodelError)
