"""Results, limits, starts, warm starts and multistart."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ncmodel as nc

HEART = Path(__file__).parents[3] / "shared/suite/data/heart_scale.txt"


def rosenbrock(sense=nc.minimize, sign=1):
    x = nc.Variable(2, name="x", value=[-1.2, 1])
    return nc.Problem(sense(sign * (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 1))), x


def test_the_result_holds_the_certificate():
    problem, x = rosenbrock()
    assert problem.status is None and problem.solve(tol=1e-9) == pytest.approx(1)
    result, (a, b) = problem.result, x.value
    gradient = [-400 * a * (b - a * a) - 2 * (1 - a), 200 * (b - a * a)]
    assert result.tol == 1e-9 >= result.stationarity == pytest.approx(np.linalg.norm(gradient), abs=1e-12)
    assert (result.status, result.converged, result.solver) == ("stationary", True, "AIPP")
    assert {len(column) for column in result.history.values()} == {result.iterations}
    assert len(result.runs) == 1 and x.start.tolist() == [-1.2, 1]


def test_a_callback_sees_each_iteration_in_the_users_sign_and_can_stop():
    problem, _ = rosenbrock(nc.maximize, -1)
    seen = []
    with pytest.warns(nc.NcmodelWarning, match="callback"):
        problem.solve(callback=lambda progress: seen.append(progress) or progress.iteration == 4)
    assert problem.status == "user_limit" and [p.iteration for p in seen] == [1, 2, 3, 4]
    assert_allclose([p.value for p in seen], problem.result.history["value"])
    assert problem.value == pytest.approx(problem.objective.value) == max(p.value for p in seen)


@pytest.mark.parametrize("limit", [{"max_iters": 2}, {"time_limit": 0}])
def test_a_limit_keeps_the_best_point(limit):
    problem, x = rosenbrock()
    before = problem.objective.value
    with pytest.warns(nc.NcmodelWarning, match="user_limit"):
        problem.solve(**limit)
    assert problem.value == pytest.approx(problem.objective.value) and problem.value <= before


def test_ctrl_c_stores_the_point_and_raises():
    problem, _ = rosenbrock()

    def interrupt(progress):
        if progress.iteration == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        problem.solve(callback=interrupt)
    assert problem.status == "user_limit" and problem.value == pytest.approx(problem.objective.value)


def test_verbose_writes_to_standard_error(capsys):
    rosenbrock()[0].solve(verbose=True)
    out, err = capsys.readouterr()
    assert not out and "stationary" in err


def test_warm_and_cold_starts():
    problem, x = rosenbrock()
    problem.solve()
    cold, answer = problem.result, x.value
    problem.solve()
    assert problem.result.gradient_calls < cold.gradient_calls / 3 and problem.result.converged
    problem.solve(warm_start=False)
    assert problem.result.iterations == cold.iterations and np.array_equal(x.value, answer)


def test_a_parameter_in_bounds_and_one_changed_in_place():
    low, target = nc.Parameter(value=1), nc.Parameter(2, value=[0, 5])
    x = nc.Variable(2, bounds=(low, None))
    problem = nc.Problem(nc.minimize(nc.sum_squares(x - target)))
    assert problem.solve() == pytest.approx(1) and len(problem.parameters()) == 2
    low.value = 2
    assert problem.solve() == pytest.approx(4)
    target.value[0] = 7
    assert problem.solve() == pytest.approx(0, abs=1e-9)


def test_a_constraint_added_later_counts():
    x = nc.Variable()
    problem = nc.Problem(nc.minimize(x**2))
    problem.solve()
    problem.constraints.append(x >= 2)
    assert problem.solve() == pytest.approx(4)


def test_models_with_nothing_to_decide():
    x = nc.Variable(2, value=[1, 2])
    assert nc.Problem(nc.minimize(3)).solve() == 3
    assert nc.Problem(nc.minimize(0 * nc.sum(x)), [True]).solve() == 0
    assert nc.Problem(nc.maximize(nc.sum(x)), [nc.Constant(1) <= 0]).solve() == -np.inf and x.value is None


def test_no_feasible_point_for_a_nonconvex_constraint():
    x = nc.Variable(2, name="x")
    problem = nc.Problem(nc.minimize(nc.sum_squares(x)), [nc.sin(x[0]) * nc.cos(x[1]) == 2])
    with pytest.warns(nc.NcmodelWarning, match="locally_infeasible"):
        problem.solve()
    assert problem.constraints[0].violation() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("objective", "answer"),
    [
        (lambda x: nc.sum(x - nc.log(x - 100)), 101),
        (lambda x: -nc.sum(nc.log(x + 7.01) + nc.log(-7 - x)), -7.005),
        (lambda x: nc.sum(x - nc.log(nc.log(x - 4)) * np.e), 4 + np.e),
        (lambda x: nc.sum(nc.asin(x - 3) ** 2), 3),
        (lambda x: nc.sum(4 * x + nc.inv_pos(x)), 0.5),
        (lambda x: -nc.log_det(nc.diag(x - 5)) + nc.sum(x), 6),
        (lambda x: nc.sum(x - 2 * nc.sqrt(x)), 1),
    ],
)
def test_a_start_is_found_inside_every_domain(objective, answer):
    x = nc.Variable(2)
    nc.Problem(nc.minimize(objective(x))).solve()
    assert_allclose(x.value, answer, rtol=1e-5)


def test_an_answer_on_the_edge_of_a_power():
    x = nc.Variable(2, value=[3, 3])
    problem = nc.Problem(nc.minimize(nc.sum(x**1.5) + x[0] - 3 * x[1]))
    assert problem.solve() == pytest.approx(-4) and problem.status == "optimal" and x.value[0] == 0


def test_empty_slices_count_for_nothing():
    x = nc.Variable(3)
    problem = nc.Problem(
        nc.minimize(nc.sum_squares(x - 1) + nc.norm1(x[:0])), [x[3:] >= 2, nc.sum(x[:0]) <= 1]
    )
    assert problem.solve() == pytest.approx(0, abs=1e-12)


def test_a_given_start_outside_the_domain_is_moved():
    x = nc.Variable(name="x", value=-3)
    with pytest.warns(nc.NcmodelWarning, match=r"log\(x\)"):
        assert nc.Problem(nc.minimize(x - nc.log(x))).solve() == pytest.approx(1)


def test_an_empty_domain_is_named():
    x = nc.Variable(name="x", bounds=(-2, -1))
    with pytest.raises(nc.DomainError, match=r"log\(x\)"):
        nc.Problem(nc.minimize(nc.log(x))).solve()
    assert x.value is None


def two_wells():
    x = nc.Variable(name="x", bounds=(-2, 2), value=-1)
    return nc.Problem(nc.minimize(x**4 - 3 * x**2 - x))


def test_multistart_lists_the_distinct_answers():
    problem = two_wells()
    problem.solve(starts=12, seed=1)
    result, wells = problem.result, np.sort(np.roots([4, 0, -6, -1]))[[2, 0]]
    assert_allclose([run.point["x"] for run in result.distinct], wells, atol=1e-6)
    assert sum(run.hits for run in result.distinct) == len(result.runs) == 12
    assert [run.value for run in result.runs] == sorted(run.value for run in result.runs)
    assert problem.variables()[0].value == result.runs[0].point["x"]


def test_an_executor_gives_the_same_runs():
    here, there = two_wells(), two_wells()
    here.solve(starts=5)
    with ThreadPoolExecutor(2) as pool:
        there.solve(starts=5, executor=pool)
    assert [(r.start, r.value) for r in here.result.runs] == [(r.start, r.value) for r in there.result.runs]


@pytest.mark.skipif(not HEART.exists(), reason="the heart data is not here")
def test_a_sparse_robust_classifier_on_real_data():
    problem = nc.parse(f"""
        data A, y = "{HEART}"
        var w[cols(A)]
        minimize mean(sigmoid(-y * (A @ w))) + 0.01 * norm1(w)
        subject to
          sum(w) == 1
    """)
    problem.solve()
    w = problem.var_dict["w"].value
    assert problem.status == "stationary" and "AIP.AL" in str(problem.compile())
    assert w.sum() == pytest.approx(1, abs=1e-6) and 0 < np.count_nonzero(w) < 13 and problem.value < 0.4
