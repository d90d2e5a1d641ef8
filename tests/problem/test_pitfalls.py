"""Small models that trip modelling layers, each with its right outcome."""

import copy
import math
import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ncmodel as nc
from ncmodel import sum_squares as ss


def solved(objective, constraints=(), **options):
    problem = nc.Problem(nc.minimize(objective), constraints)
    problem.solve(**options)
    return problem


def test_a_column_beside_a_vector_warns():
    with pytest.warns(nc.NcmodelWarning, match=r"\(3,\).*\(3, 1\)"):
        ss(nc.Variable(3) - np.ones((3, 1)))


def test_a_scalar_broadcasts():
    x = nc.Variable()
    assert nc.Problem(nc.maximize(nc.sum(x * np.ones(2) + np.ones(2))), [x <= 2]).solve() == pytest.approx(6)


def test_reshape_is_by_rows():
    x = nc.Variable(6)
    solved(ss(nc.reshape(x, (2, 3)) - [[1, 2, 3], [4, 5, 6]]))
    assert_allclose(x.value, np.arange(1, 7), atol=1e-6)


@pytest.mark.parametrize("kind", [sp.csr_matrix, sp.coo_array, lambda S: nc.Constant(pd.DataFrame(S))])
def test_data_of_other_libraries(kind):
    x, t = nc.Variable(2), pd.Series([1.0, 4.0])
    solved(ss(kind(np.diag([1.0, 2.0])) @ x - t))
    assert_allclose(x.value, [1, 2], atol=1e-6)
    assert isinstance(t - x, nc.Expression) and isinstance(t <= x, nc.Constraint)


def test_a_chained_comparison_shows_the_right_form():
    x = nc.Variable()
    with pytest.raises(nc.NcmodelError, match=r"0 <= x, x <= 1"):
        nc.Problem(nc.minimize(x), [0 <= x <= 1])


def test_an_asymmetric_quadratic_form():
    x = nc.Variable(2)
    problem = solved(nc.quad_form(x, [[1, 0], [-4, 1]]), [-1 <= x, x <= 1])
    assert problem.value == pytest.approx(-2)
    assert (problem.compile().m, problem.compile().M) == pytest.approx((2, 6))


def test_a_matrix_inequality_needs_symmetry_in_value():
    X = nc.Variable((2, 2))
    with pytest.raises(nc.NcmodelError, match="symmetric=True"):
        solved(ss(X), [X >> 0])
    assert solved(ss(X + np.eye(2)), [X + X.T >> 0]).value == pytest.approx(2, abs=1e-5)


def test_absorbed_constraints_have_duals():
    x = nc.Variable(2)
    problem = solved(x[0] + 2 * x[1], [x[0] + x[1] == 1, x >= 0])
    assert [c.role for c in problem.compile().constraints] == ["absorbed"] * 2
    assert_allclose(x.value, [1, 0])
    assert problem.constraints[0].dual_value == pytest.approx(-1)
    assert_allclose(problem.constraints[1].dual_value, [0, 1], atol=1e-9)


@pytest.mark.parametrize(
    "length", [nc.norm, lambda x: nc.sqrt(ss(x)), lambda x: (x[0] ** 2 + x[1] ** 2) ** 0.5]
)
def test_a_norm_however_spelled(length):
    x = nc.Variable(2)
    assert solved(ss(x - (3, 4)) / 2 + length(x)).status == "optimal"
    assert_allclose(x.value, [2.4, 3.2], atol=1e-6)


def test_the_start_is_inside_the_domain():
    x = nc.Variable()
    assert solved(x - nc.log(x)).status == "optimal"
    assert x.value == pytest.approx(1, rel=1e-6)


def test_no_bound_is_claimed_near_a_pole():
    t = nc.Variable(value=1)
    plan = solved(nc.log(t) + 0.01 / t).compile()
    assert t.value == pytest.approx(0.01, rel=1e-5)
    assert plan.M == math.inf and plan.m >= 1e4 / 27  # the second derivative is least at t = 0.03


@pytest.mark.parametrize("start", [0.01, 0.1, 1, 3])
def test_a_subproblem_that_is_unbounded(start):
    x = nc.Variable(value=start)
    assert solved(nc.log(x), [x**2 >= 5]).result.converged
    assert x.value == pytest.approx(math.sqrt(5), rel=1e-6)


def test_a_stationary_start_is_left():
    U, V = nc.Variable((2, 1)), nc.Variable((2, 1))
    assert solved(ss(U @ V.T - [[1, 2], [2, 4]])).value == pytest.approx(0, abs=1e-9)


def test_a_start_at_the_centre_of_an_ellipse():
    x = nc.Variable(2)
    problem = solved(ss(x), [x[0] ** 2 / 25 + x[1] ** 2 / 16 == 1])
    assert problem.status == "stationary" and problem.value == pytest.approx(16, rel=1e-5)


def test_multistart_keeps_the_largest_under_maximize():
    x = nc.Variable(bounds=(-2, 2), value=-1)
    problem = nc.Problem(nc.maximize(-(x**4 - 3 * x**2 - x)))
    assert problem.solve(starts=8) == pytest.approx(3.513905, abs=1e-6)


@pytest.mark.parametrize("factor", [1e-6, 1, 1e6])
def test_the_scale_of_the_objective_does_not_matter(factor):
    x = nc.Variable(2)
    solved(factor * (1e-6 * x[0] ** 2 + 2e-6 * x[1] ** 2 - 0.05 * (x[0] + x[1])))
    assert_allclose(x.value, [25000, 12500], rtol=2e-6)


def test_an_empty_simplex_is_infeasible():
    x = nc.Variable(2, name="x")
    problem = solved(ss(x), [x[0] + x[1] == 1, x[0] >= 2, x >= 0])
    assert (problem.status, problem.value, x.value) == ("infeasible", math.inf, None)
    assert "x[0] + x[1] == 1" in problem.result.message


def test_unbounded_without_overflow():
    x, z = nc.Variable(3), nc.Variable(2, value=[1, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problems = solved(nc.sum(x), [x <= 1]), solved(z[0] ** 2 - z[1] ** 2)
    assert [(p.status, p.value) for p in problems] == [("unbounded", -math.inf)] * 2
    assert x.value is None and z.value is None


def test_dependent_equalities():
    x = nc.Variable(2)
    solved(ss(x), [x[0] + x[1] == 1, 2 * x[0] + 2 * x[1] == 2])
    assert_allclose(x.value, [0.5, 0.5], atol=1e-6)
    assert solved(ss(x), [x[0] + x[1] == 1, 2 * x[0] + 2 * x[1] == 3]).status == "infeasible"


def test_long_sums_and_deep_chains():
    x = nc.Variable()
    total, chain = 0, x
    for i in range(5000):
        total += (x - i) ** 2
    for _ in range(2000):
        chain = 0.5 * chain + 1
    problem = pickle.loads(pickle.dumps(nc.Problem(nc.minimize(total + chain))))
    problem.solve()
    assert problem.variables()[0].value == pytest.approx(2499.5)
    assert len(str(problem)) < 3000 and len(str(problem.compile())) < 3000


def test_a_matrix_map_stays_an_operator():
    n = 400
    C, Z = np.eye(n) + 1 / n, nc.Variable((n, n))
    tracemalloc.start()
    problem = solved(ss(C @ Z - C))
    bound, peak = problem.compile().M, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(Z.value, np.eye(n), atol=1e-6)
    assert bound == pytest.approx(8, rel=0.02) and peak < 55 * C.nbytes


def test_a_parameter_refreshes_the_answer_and_the_bound():
    x, p = nc.Variable(2), nc.Parameter(value=1)
    problem = solved(ss((p * np.array([[1, 2], [3, 4]])) @ x - 1))
    first = problem.compile()
    assert_allclose(x.value, [-1, 1], atol=1e-6)
    p.value = 10
    problem.solve()
    assert_allclose(x.value, [-0.1, 0.1], atol=1e-7)
    assert problem.compile().M == pytest.approx(100 * first.M)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_copy_is_independent(duplicate):
    x, p = nc.Variable(2, name="x"), nc.Parameter(name="p", value=1)
    problem = solved(ss(x - p), [x[0] + 2 * x[1] == 0])
    before = problem.value, x.value.copy(), problem.constraints[0].dual_value
    twin = duplicate(problem)
    assert twin.value == problem.value
    twin.param_dict["p"].value = 2
    assert twin.solve() == pytest.approx(4 * problem.value, rel=1e-5)
    assert (problem.value, p.value, problem.constraints[0].dual_value) == (before[0], 1, before[2])
    assert np.array_equal(x.value, before[1])


def test_l1_in_a_box_has_exact_zeros():
    x = nc.Variable(3)
    solved(ss(x - (3, -2, 0.5)) / 2 + nc.norm1(x), [0 <= x, x <= 1.5])
    assert x.value.tolist() == [1.5, 0, 0]


def test_l1_and_nuclear_proxes_are_not_chained():
    X = nc.Variable((2, 2))
    problem = solved(ss(X - [[3, 1], [1, 0]]) / 2 + nc.norm1(X) / 2 + nc.normNuc(X))
    assert problem.value == pytest.approx(4.25, abs=1e-5)


@pytest.mark.parametrize(
    ("attempt", "error", "words"),
    [
        (lambda x: solved(ss(x - [1, np.nan])), nc.DataError, "NaN"),
        (lambda x: solved(ss(x - [1, np.inf])), nc.DataError, "infinity"),
        (lambda x: solved(ss(x - nc.Parameter(name="p", value=np.inf))), nc.DataError, "p is infinity"),
        (lambda x: solved(ss(x - nc.Parameter(name="price"))), nc.ParameterError, "price"),
        (lambda x: solved(ss(x), max_iter=5), nc.SolverError, "max_iters"),
        (lambda x: solved(ss(x), tol=-1), nc.SolverError, "tol"),
        (lambda x: solved(ss(x), solver="AIP.LA"), nc.SolverError, "AIP.AL"),
        (lambda x: solved(ss(x), variant="quick"), nc.SolverError, "fast"),
        (lambda x: solved(ss(np.ones((2, 3)) @ x)), nc.ShapeError, r"\(2, 3\)"),
        (lambda x: solved(x), nc.ShapeError, "scalar"),
        (lambda x: solved(ss(x / 0)), nc.DomainError, "zero"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(attempt, error, words):
    x = nc.Variable(2, value=[3, 4])
    with pytest.raises(error, match=words):
        attempt(x)
    assert x.value.tolist() == [3, 4]


def test_infinite_bounds_are_allowed():
    x = nc.Variable(2, bounds=([-np.inf, 0], None))
    problem = solved(ss(x - [-1, 5]), [x <= [np.inf, 2], nc.norm(x) <= np.inf])
    assert_allclose(x.value, [-1, 2], atol=1e-6)
    assert_allclose(problem.constraints[0].dual_value, [0, 6], atol=1e-5)
