import math

import numpy as np
import pytest

from ncmodel.errors import ShapeError, SolverError
from ncmodel.proximal import Separable, Simplex, SupportFunction
from ncmodel.solvers import solve
from ncmodel.solvers.certificate import refute
from ncmodel.solvers.oracles import Constants, MapBounds
from ncmodel.solvers.registry import method
from ncmodel.solvers.state import Iterate, Run, Tolerances
from tests.solvers.fast.problems import distance, equal, plain, rosenbrock, with_rows

LARGEST = ("largest", "max", SupportFunction(Simplex(1, 2)), np.eye(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": "aip.al"}, "Did you mean 'AIP.AL'"),
        ({"variant": "quick"}, "fast, static, relaxed"),
        ({"solver": "AIP.AL.S", "variant": "static"}, "no static variant"),
        ({"max_iter": 3}, "Did you mean 'max_iters'"),
        ({"directional": -1.0}, "above 0"),
        ({"solver": "AIP.AL"}, "cannot take the maximum largest; use AIPP.S"),
        ({"tol": 0.0}, "positive"),
    ],
)
def test_bad_requests_are_refused_before_any_evaluation(arguments, message):
    with pytest.raises(SolverError, match=message):
        solve(with_rows(lambda x: pytest.fail("evaluated"), 2, LARGEST), np.zeros(2), **arguments)


def test_a_start_of_the_wrong_size_is_refused():
    with pytest.raises(ShapeError, match="3 entries"):
        solve(plain(rosenbrock, 2), np.zeros(3))


@pytest.mark.parametrize("solver", ["AIPP", "AIP.QP", "AIP.AL", "AIPP.S", "AIP.QP.S", "AIP.AL.S"])
def test_a_more_general_solver_gives_the_same_answer_and_finite_tolerances(solver):
    found = solve(plain(rosenbrock, 2), np.zeros(2), solver)
    assert found.iterate.x == pytest.approx([1, 1])
    assert math.isfinite(found.tolerances.tol + found.tolerances.feas_tol + found.tolerances.max_tol)


def test_directional_stationarity_sets_both_tolerances():
    constants = Constants(0.0, 1.0, [MapBounds(slope=1.0, bend=0.0, m=0.0, M=0.0)], everywhere=True)
    problem = with_rows(distance(0.0), 2, LARGEST, constants=lambda: constants)
    found = solve(problem, [3.0, 1.0], directional=1e-3)
    assert found.tolerances.tol == 5e-4 and found.tolerances.max_tol < 1e-6
    assert found.iterate.x == pytest.approx([-0.5, -0.5], abs=1e-3)


def test_the_first_smoothing_parameter_lies_below_its_cap():
    run = Run(with_rows(distance(0.0), 2, LARGEST), np.ones(2), Tolerances(1e-3, 0.0, 1e-2, frozenset()))
    values = method("AIPP.S", "fast").first_values(run)
    assert 0 < values["xi"] <= values["xi_max"] == pytest.approx(math.sqrt(2) / 1e-2, rel=0.05)


def test_limits_return_the_best_point_so_far():
    found = solve(plain(rosenbrock, 10), np.zeros(10), max_iters=7)
    assert (found.status, found.iterations) == ("user_limit", 7)
    assert found.iterate.value == found.history["value"].min() == rosenbrock(found.iterate.x)[0]
    assert solve(plain(rosenbrock, 10), np.zeros(10), callback=lambda at: at.iteration == 3).iterations == 3


@pytest.mark.parametrize(
    ("x", "w", "p", "q", "flaw"),
    [
        ([1, 0], [0, -2], -1, 0, ""),
        ([0.5, 0.5], [0, -3], -0.5, 0, "no subgradient"),
        ([2, 0], [0, -1], -2, 0, "not complementary"),
        ([2, 0], [0, -1], -2, 1, "residuals"),
        ([1, 0], [0, -2], 1, 0, "residuals"),
    ],
)
def test_false_certificates_are_refuted(x, w, p, q, flaw):
    problem = with_rows(distance(np.array([0.0, -3.0])), Separable(2, 0), equal("sum", [1, 1], 1))
    run = Run(problem, np.zeros(2), Tolerances(1e-6, 1e-6, 0.0, frozenset()))
    w, p, q = (np.array(each, float, ndmin=1) for each in (w, p, q))
    found = refute(run, Iterate(np.array(x, float), 0.0, 0.0, subgradient=w, multipliers=p, residuals=q))
    assert flaw in found and bool(found) == bool(flaw)
