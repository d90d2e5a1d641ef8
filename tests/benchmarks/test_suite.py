"""Small cases of the benchmark suite pass their independent judge."""

import pytest

from tests.benchmarks import compare
from tests.benchmarks.suite.cases import make

SMALL = ["svm-1000", "lcqm-1e2", "spca-5", "qcqm-1e2", "mqv-1e2", "pc-5", "lcqp-100", "nmf-500", "cvar-heart"]


@pytest.mark.parametrize("name", SMALL)
def test_the_answer_passes_the_judge(name):
    try:
        case = make(name, seed=1)
    except FileNotFoundError:
        pytest.skip("the real data is absent")
    assert compare.attempt(case, limit=60).verdict.ok


def test_the_judge_refuses_the_start():
    case = make("svm-1000")
    assert not case.judge(case.x0).ok


def test_the_comparison_prints_a_table_and_draws_a_profile(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    compare.main(["svm-1000", "--peer", "fista", "--plot", str(tmp_path / "profile.png")])
    assert "geometric mean" in capsys.readouterr().out
    assert (tmp_path / "profile.png").read_bytes().startswith(b"\x89PNG")
