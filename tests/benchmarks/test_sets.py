"""The benchmark sets state the published problems, and their judges tell wrong answers from right ones."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import savemat

from tests.benchmarks import control, nlp, scores
from tests.benchmarks.programmes import shapes, trajectories
from tests.benchmarks.programmes.writers import Measured, Ours

# The objectives of COPS 3.0, with the sign of a minimum.
PUBLISHED = [
    (shapes.bearing, 50, -0.15482),
    (shapes.surface, 50, 2.51488),
    (shapes.cam, 800, -4.27427),
    (shapes.electrons, 50, 1055.18),
    (trajectories.chain, 200, 5.06891),
    (trajectories.rocket, 400, -1.01283),
    (trajectories.steering, 200, 0.554577),
    (trajectories.robot, 200, 9.14138),
]
WITH_DATA = {"gasoil-100": 5.2366e-3, "marine-100": 1.97462e7, "pinene-100": 19.8721}
WITH_DATA |= {"power-14_ieee": 2178.1, "power-300_ieee": 565220.0}


def expect(programme, value):
    ours = Ours(programme)
    ours.problem.solve()
    found = Measured(programme, ours.point())
    assert ours.problem.result.converged and found.violation <= 1e-6
    assert found.value == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize(("family", "n", "value"), PUBLISHED)
def test_published_objectives(family, n, value):
    expect(partial(family, n=n), value)


@pytest.mark.skipif(not nlp.DATA.is_dir(), reason="the published data is absent")
@pytest.mark.parametrize("name", WITH_DATA)
def test_published_objectives_with_data(name):
    expect(nlp.cases(nlp.DATA)[name], WITH_DATA[name])


def test_a_violated_row_bound_or_domain_is_measured():
    def programme(m):
        x = m.vector(np.zeros(3), -1, 4)
        m.equal(m.sqrt(x[0]), 1)
        m.at_most(x[1], 2)
        return m.sum(x)

    points = [1, 2, 0], [4, 0, 0], [1, 4, 0], [1, 0, 5], [-1, 0, 0]
    with np.errstate(invalid="ignore"):
        assert [Measured(programme, np.array(x, float)).violation for x in points] == [
            0,
            0.5,
            0.5,
            0.2,
            np.inf,
        ]


@pytest.mark.parametrize(
    ("status", "is_feasible", "is_worse", "verdict"),
    [
        ("optimal", True, False, "solved"),
        ("optimal", True, True, "FALSE"),
        ("stationary", True, True, "local"),
        ("stationary", False, False, "FALSE"),
        ("locally_infeasible", False, False, "FALSE"),
        ("stalled", True, False, "failed"),
    ],
)
def test_verdicts(status, is_feasible, is_worse, verdict):
    assert scores.verdict(status, is_feasible, is_worse) == verdict


def test_nlp_runs_without_data(tmp_path, capsys):
    nlp.main(["chain-200", "--data", str(tmp_path / "absent")])
    assert "1 of 1 solved, 0 local, 0 false" in capsys.readouterr().out


def test_control_solves_what_it_measures():
    assert control.usage("cartpole", 30)[:2] == (155, "solved")


def test_convex_models_are_solved_at_small_sizes():
    convex = pytest.importorskip("tests.benchmarks.convex")
    for model, n in convex.SIZES.items():
        assert convex.trial(model, max(n // 20, 10), seed=1)[::2] == ("solved", True), model.__name__


def test_the_convex_judge_sees_rows_and_attributes():
    convex = pytest.importorskip("tests.benchmarks.convex")
    x = convex.cp.Variable(2, name="x", nonneg=True)
    peer = convex.cp.Problem(convex.cp.Minimize(x[0]), [convex.cp.sum(x) == 1])
    found = [convex.measured(peer, {"x": point}) for point in ([1.0, 0], [0.25, 0.25], [-1.0, 2])]
    assert found == [(1, 0), (0.25, 0.5), (-1, 0.5)]


def test_qp_reads_the_published_layout(tmp_path, capsys):
    qp = pytest.importorskip("tests.benchmarks.qp")
    A = sp.csc_array([[1.0, 1], [1, -1], [1, 0], [0, 1]])
    data = {
        "P": sp.eye_array(2),
        "q": [-3, 0],
        "r": 1,
        "A": A,
        "l": [1, -5, -1e20, 0],
        "u": [1, 5, 1e20, 1e20],
    }
    savemat(tmp_path / "TINY.mat", data)
    qp.main(["--data", str(tmp_path)])
    assert "1 of 1 solved" in capsys.readouterr().out
    read = qp.Quadratic.read(tmp_path / "TINY.mat")
    (x,) = (problem := read.problem(qp.nc)).variables()
    x.value = [1.0, 0]
    assert read.value(problem) == -1.5
    x.value = [1.0, 1]
    assert np.isnan(read.value(problem))
