"""The static and relaxed variants as a user reaches them, with the bounds that the compiler infers."""

import numpy as np
import pytest

import ncmodel as nc

pytestmark = pytest.mark.parametrize("variant", ["static", "relaxed"])


def test_a_nonconvex_polynomial_with_no_start(variant):
    x = nc.Variable(bounds=(0, 2))
    assert nc.Problem(nc.minimize(x**4 - 3 * x**2)).solve(variant=variant) == pytest.approx(-2.25)


@pytest.mark.parametrize(("solver", "atol"), [("AIP.AL", 1e-5), ("AIP.QP", 1e-2)])
def test_duals_and_a_changed_parameter(solver, variant, atol):
    x, total = nc.Variable(2, bounds=(-2, 2)), nc.Parameter(value=1.0)
    budget = nc.constraint(nc.sum(x) == total)
    problem = nc.Problem(nc.minimize(nc.sum_squares(x - [1, 2]) / 2), [budget])
    for total.value in (1.0, 2.0):
        problem.solve(solver, variant=variant, feas_tol=atol / 5)
        dual = (3 - total.value) / 2
        assert (problem.status, problem.result.solver) == ("optimal", solver)
        np.testing.assert_allclose([*x.value, budget.dual_value], [1 - dual, 2 - dual, dual], atol=atol)


def test_a_warm_solve_stays_where_it_is(variant):
    x = nc.Variable(2, bounds=(-2, 2))
    problem = nc.Problem(nc.minimize(3 * x[0] ** 2 - x[1] ** 2), [nc.constraint(nc.sum(x) == 1)])
    problem.solve(variant=variant)
    cold = problem.result.iterations
    problem.solve(variant=variant)
    np.testing.assert_allclose(x.value, [-0.5, 1.5], atol=1e-5)
    assert problem.result.iterations < cold / 5


def test_a_linear_matrix_inequality(variant):
    x = nc.Variable(2, bounds=(-2, 2))
    disc = np.eye(2) + x[0] * np.diag([1.0, -1.0]) + x[1] * np.array([[0.0, 1.0], [1.0, 0.0]]) >> 0
    assert nc.Problem(nc.minimize(3 * x[0] + 4 * x[1]), [disc]).solve(variant=variant) == pytest.approx(-5)


def test_a_maximum_returns_its_maximiser(variant):
    x = nc.Variable(bounds=(-3, 3), value=2.0)
    worst = nc.max(nc.hstack([(x - 1) ** 2, 4 * (x + 2) ** 2]))
    problem = nc.Problem(nc.minimize(worst))
    assert problem.solve(variant=variant, max_tol=1e-2) == pytest.approx(4, abs=1e-2)
    np.testing.assert_allclose(worst.dual_value, [2 / 3, 1 / 3], atol=1e-2)


def test_a_term_with_no_bound_is_named(variant):
    x = nc.Variable(name="x")
    with pytest.raises(nc.SolverError, match=r"exp\(x\).*fast"):
        nc.Problem(nc.minimize(nc.exp(x) + x**2)).solve(variant=variant)
