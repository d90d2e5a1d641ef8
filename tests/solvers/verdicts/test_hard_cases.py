"""Small models on which a status is easily false."""

import numpy as np
import pytest

import ncmodel as nc


def solve(objective, constraints=()):
    problem = nc.Problem(objective, list(constraints))
    problem.solve(max_iters=3000)
    return problem


def expect(problem, value):
    assert problem.status in ("optimal", "stationary"), problem.result
    assert abs(problem.value - value) <= 1e-5 * abs(value) + 1e-8, problem.result


def test_flat_start_is_not_unbounded():
    """The maxima are 1 (at 10) and 2**-10 (at 0.5 each)."""
    x, y = nc.Variable(), nc.Variable(10, bounds=(0, 1))
    bell = nc.Problem(nc.maximize(nc.exp(-((x - 10) ** 2))))
    volume = nc.Problem(nc.maximize(nc.prod(y)), [nc.sum(y) <= 5])
    for problem, best in ((bell, 1.0), (volume, 2.0**-10)):
        problem.solve(max_iters=3000)
        assert problem.status == "stationary" and np.isclose(problem.value, best, rtol=1e-4), problem.result


def test_feasible_epigraph_is_not_infeasible():
    """(1e4, 1e8) is feasible and optimal."""
    x = nc.Variable(2, nonneg=True)
    problem = nc.Problem(nc.minimize(x[1]), [x[0] >= 1e4, x[1] >= x[0] ** 2])
    problem.solve(max_iters=3000)
    assert problem.status == "optimal" and np.isclose(problem.value, 1e8, rtol=1e-5), problem.result


def test_optimal_on_a_steep_convex_model():
    """SciPy's SLSQP on the objective's logarithm gives 3.272e8."""
    A, b = np.array([[0.7, 2.5, 0.5], [-1.0, -0.3, -1.6]]), np.array([5.1, 6.3])
    a, centre = np.array([1.2, 1.8, -0.7]), np.array([-0.9, 0.1, -2.9]) * 0.3
    x = nc.Variable(3, value=[0.6, -1.0, 0.3])
    limits = [nc.sum_squares(x - centre) <= 1, a @ x <= a @ centre + 0.3]
    problem = nc.Problem(nc.minimize(nc.sum(nc.exp((A @ x - b) ** 2))), limits)
    problem.solve(max_iters=3000)
    assert problem.status == "optimal" and np.isclose(problem.value, 3.272e8, rtol=1e-3), problem.result


@pytest.mark.filterwarnings("ignore:stalled")  # the gradient has no value at the answer, (0.9, 0)
def test_stationary_needs_a_sane_tolerance():
    """The slope along x[0] at 0 is -1.8."""
    x = nc.Variable(2, bounds=(0, 5), value=[0.0, 0.0])
    problem = nc.Problem(nc.minimize(1.9 * nc.sqrt(x[1] * x[0]) + nc.sum_squares(x - np.array([0.9, -0.4]))))
    problem.solve(max_iters=3000)
    assert not problem.result.converged or np.isclose(problem.value, 0.16, atol=1e-4), problem.result


def test_thesis_variants_optimal_means_global():
    """The least value is -1, and `fast` finds it."""
    for variant in ("static", "relaxed"):
        x = nc.Variable(2, bounds=(-1e3, 1e3))
        problem = nc.Problem(nc.minimize(1e4 * (x[0] - 1) ** 2 + 1e-3 * x[1]))
        problem.solve(variant=variant, max_iters=5000)
        assert problem.status != "optimal" or np.isclose(problem.value, -1, atol=1e-2), (
            variant,
            problem.result,
        )


def test_remote_minimum_is_not_unbounded():
    """A square, and a linear function on an interval."""
    x, y = nc.Variable(), nc.Variable(bounds=(0, 1e15))
    for objective, least in (((x - 1e15) ** 2, 0.0), (-y, -1e15)):
        problem = nc.Problem(nc.minimize(objective))
        problem.solve(max_iters=3000)
        assert problem.status == "optimal" and problem.value == least, problem.result


def test_lasso_started_at_its_answer():
    """A new Problem on variables that already hold its answer, as in any hand-written outer loop."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A, b, x = rng.standard_normal((8, 15)), rng.standard_normal(8), nc.Variable(15)
        runs = [solve(nc.Minimize(nc.norm1(x) + 2 * nc.sum_squares(A @ x - b))) for _ in range(4)]
        for run in runs:
            expect(run, runs[0].value)
        assert max(run.result.iterations for run in runs[1:]) <= 2


def test_minimum_at_the_origin():
    """The value and the point are both 0, so that x never settles relative to its own length."""
    for seed in range(12):
        x = nc.Variable(6, bounds=[-1.2, 1.2], value=np.random.default_rng(seed).uniform(0.1, 1, 6))
        problem = solve(nc.Minimize(nc.sin(x) @ nc.sin(x)))
        expect(problem, 0.0)
        assert problem.result.iterations < 100


def test_normal_likelihood_of_an_exact_line():
    x = np.arange(1.0, 7.0)
    y = x + 1
    p = nc.Variable(3, value=[1.0, 1.0, 1.0])
    loss = np.sum(np.log(p[2]) + 0.5 * np.log(2 * np.pi) + (y - (p[0] * x + p[1])) ** 2 / (2 * p[2] ** 2))
    problem = nc.Problem(nc.Minimize(loss))
    problem.solve(max_iters=3000)
    assert problem.status == "unbounded"


def test_no_curvature_at_a_restart():
    """The least value is 0."""
    x = nc.Variable(3, bounds=(-0.5, 2.6), value=[0.5, 0.67, 1.61])
    product = 0.6 * x * x[[2, 1, 0]]
    limit = nc.quad_form(nc.hstack([x[1], x[0]]), np.array([[-0.5, -0.6], [0.0, 0.1]])) >= -0.54
    expect(solve(nc.minimize(1.5 * nc.mean(product * product)), [limit]), 0.0)
