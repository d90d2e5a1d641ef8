"""Progress in a log and on a terminal."""

import io
import math
import sys

import pytest

import ncmodel as nc
from ncmodel.display import progress
from ncmodel.solvers.driver import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run(monkeypatch, iterations, seconds_each):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.reporter() as report:
        for k in range(1, iterations + 1):
            now[0] += seconds_each
            assert report(Progress(k, now[0], -1.5e100, math.inf, 0.0)) is None


def test_a_quick_solve_logs_powers_of_ten_and_the_end(monkeypatch, capsys):
    run(monkeypatch, 2345, 1e-6)
    out, err = capsys.readouterr()
    assert [line.split()[0] for line in err.splitlines()] == ["iteration", "1", "10", "100", "1000", "2345"]
    assert not out and "\x1b" not in err and max(map(len, err.splitlines())) < 80


def test_the_log_of_an_hour_is_short(monkeypatch, capsys):
    run(monkeypatch, 36_000, 0.1)
    assert 30 < len(capsys.readouterr().err.splitlines()) < 100


def test_a_terminal_is_redrawn_a_few_times_a_second_and_restored(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    run(monkeypatch, 5000, 1e-4)
    shown = terminal.getvalue()
    assert 4 <= shown.count("iteration") <= 9 and "5000" in shown
    assert shown.rindex("\x1b[?25h") > shown.rindex("\x1b[?25l") and sys.stderr is terminal


def test_the_last_row_is_shown_after_an_error(capsys):
    with pytest.raises(ZeroDivisionError), progress.reporter() as report:
        for k in (1, 2, 3):
            report(Progress(k, 0.0, 1 / (3 - k), 1.0, 0.0))
    assert capsys.readouterr().err.splitlines()[-1].split()[0] == "2"


def test_verbose_leaves_standard_output_alone(capsys):
    problem = nc.Problem(nc.minimize((nc.Variable() - 1) ** 2))
    problem.solve(verbose=True)
    out, err = capsys.readouterr()
    assert not out and "stationarity" in err and problem.result.converged
