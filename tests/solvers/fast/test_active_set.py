"""Newton's method on the active set, through the public interface."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.special import expit, softmax

import ncmodel as nc
from ncmodel.solvers.driver import Limits
from ncmodel.solvers.registry import run_method
from ncmodel.solvers.state import Run
from tests.solvers.fast.problems import distance, equal, with_rows


def correlated(seed, rows, columns):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, columns))
    for j in range(1, columns):
        X[:, j] = 0.9 * X[:, j - 1] + 0.19**0.5 * X[:, j]
    return X, X[:, ::40].sum(axis=1) + rng.standard_normal(rows)


def solved(objective, constraints=(), most=150, **options):
    problem = nc.Problem(nc.minimize(objective), constraints)
    problem.solve(**options)
    result = problem.result
    assert result.converged and result.engine == "newton" and result.iterations <= most
    return problem


def soft(u, weight):
    return np.sign(u) * np.maximum(np.abs(u) - weight, 0)


LOSSES = {  # each with its derivative in z
    "squares": (lambda z, y: nc.sum_squares(z - y) / 2, lambda z, y: z - y),
    "logistic": (lambda z, y: nc.sum(nc.logistic(z) - (y > 0) * z), lambda z, y: expit(z) - (y > 0)),
    "poisson": (lambda z, y: nc.sum(nc.exp(z) - np.abs(y) * z), lambda z, y: np.exp(z) - np.abs(y)),
    "huber": (lambda z, y: nc.sum(nc.huber(y - z)), lambda z, y: 2 * np.clip(z - y, -1, 1)),
}


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("loss", LOSSES)
def test_an_elastic_net_with_an_intercept_is_a_fixed_point_of_its_prox(loss, form):
    X, y = correlated(0, 80, 600)
    X[np.abs(X) < 1] = 0
    w, b = nc.Variable(600), nc.Variable()
    build, slope = LOSSES[loss]
    solved(build(form(X) @ w + b, y) + 3 * nc.norm1(w) + nc.sum_squares(w) / 20)
    slopes = slope(X @ w.value + b.value, y)
    assert w.value == pytest.approx(soft(w.value - slopes @ X - w.value / 10, 3), abs=1e-5)
    assert abs(slopes.sum()) < 1e-5 and 0 < np.count_nonzero(w.value) < 150


def test_groups_of_uneven_sizes_with_l1():
    X, y = correlated(1, 60, 400)
    groups = np.split(np.arange(400), np.cumsum(np.tile([3, 7, 10], 20))[:-1])
    w = nc.Variable(400)
    solved(
        nc.sum_squares(X @ w - y) / 2 + nc.norm1(w) + 8 * sum(nc.norm(w[g[0] : g[-1] + 1]) for g in groups)
    )
    shrunk = soft(w.value - (X @ w.value - y) @ X, 1)
    fixed = [shrunk[g] * max(0, 1 - 8 / max(np.linalg.norm(shrunk[g]), 1e-300)) for g in groups]
    assert w.value == pytest.approx(np.concatenate(fixed), abs=1e-5) and not w.value.all()


def test_a_working_set_may_leave_out_a_whole_matrix():
    X, y = correlated(7, 60, 400)
    a, b = nc.Variable(400), nc.Variable(30)
    unused = nc.sum(nc.logistic(1e-3 * X[:, :30] @ b)) + 9 * nc.norm1(b)
    solved(nc.sum_squares(X @ a - y) / 2 + 5 * nc.norm1(a) + unused)
    assert a.value == pytest.approx(soft(a.value - (X @ a.value - y) @ X, 5), abs=1e-5) and not b.value.any()


def test_mcp_is_stationary():
    X, y = correlated(2, 100, 500)
    w = nc.Variable(500)
    solved(nc.sum_squares(X @ w - y) / 200 + nc.sum(nc.mcp(w, 0.1, 3)))
    gradient = (X @ w.value - y) @ X / 100 - np.clip(w.value / 3, -0.1, 0.1)
    assert w.value == pytest.approx(soft(w.value - gradient, 0.1), abs=1e-6)


@pytest.mark.parametrize("shape", [(200, 60), (60, 500)])
def test_nonnegative_least_squares(shape):
    X, y = correlated(3, *shape)
    w = nc.Variable(shape[1], nonneg=True)
    problem = solved(nc.sum_squares(np.abs(X) @ w - y))
    assert problem.value == pytest.approx(scipy.optimize.nnls(np.abs(X), y)[1] ** 2, rel=1e-9)


def test_softmax_with_a_direction_in_which_it_is_constant():
    X, y = correlated(4, 200, 30)
    Y = np.eye(4)[np.digitize(y, [-1, 0, 1])]
    W, b = nc.Variable((30, 4)), nc.Variable(4)
    Z = X @ W + b
    solved(nc.sum(nc.log_sum_exp(Z, axis=1)) - nc.sum(Y * Z) + nc.sum_squares(W) / 2, most=20)
    errors = softmax(X @ W.value + b.value, axis=1) - Y
    assert np.abs(X.T @ errors + W.value).max() < 1e-5 and np.abs(b.value).max() < 5


def test_a_cubic_in_years_needs_more_digits_than_a_gram_matrix_keeps():
    years = np.arange(1980.0, 2020)
    y = np.sin((years - 2000) / 9)
    c = nc.Variable(4)
    problem = solved(nc.sum_squares(np.vander(years, 4) @ c - y))
    assert problem.value == pytest.approx(np.linalg.lstsq(np.vander(years - 2000, 4), y)[1][0], rel=1e-5)


def test_a_sparse_obstacle_problem():
    size = 400
    D = sp.diags_array([-1.0, 1.0], offsets=[0, -1], shape=(size + 1, size), format="csr")
    x = nc.Variable(size, bounds=(None, 1))
    solved(nc.sum_squares(D @ x) / 2 - 1e-4 * nc.sum(x))
    gradient = D.T @ (D @ x.value) - 1e-4
    assert x.value == pytest.approx(np.minimum(x.value - gradient, 1), abs=1e-9) and x.value.max() == 1


def test_a_curve_fit_with_an_active_bound():
    t = np.linspace(0, 5, 200)
    y = 3 * np.exp(-t) + np.sin(7 * t) / 10 + 1

    def misfit(p):
        return p[0] * np.exp(-p[1] * t) + p[2] - y

    p = nc.Variable(3, value=[1, 2, 0], bounds=(0, [9, 9, 0.8]))
    solved(nc.sum_squares(misfit(p)), most=20)
    peer = scipy.optimize.least_squares(misfit, [1, 2, 0], bounds=(0, [9, 9, 0.8]), xtol=1e-14, ftol=1e-14)
    assert p.value == pytest.approx(peer.x, rel=1e-5) and p.value[2] == 0.8


def test_gauss_newton_does_not_rest_on_a_saddle():
    x = nc.Variable(2, value=[0, 3])
    problem = nc.Problem(nc.minimize(nc.sum_squares(nc.hstack([x[0] ** 2 - 1, x[0] / 4, x[1] - 1]))))
    problem.solve()
    assert np.abs(x.value) == pytest.approx([(1 - 1 / 32) ** 0.5, 1], rel=1e-5)


def test_a_vertex_with_no_slope_is_left():
    x = nc.Variable(3, bounds=(0, 1), value=np.zeros(3))
    Q = np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, 1]])
    assert solved(nc.quad_form(x, Q)).value == pytest.approx(-2)


def test_a_warm_path_takes_few_steps_and_matches_cold_solves():
    X, y = correlated(5, 100, 600)
    w, weight, steps = nc.Variable(600), nc.Parameter(nonneg=True), 0
    problem = nc.Problem(nc.minimize(nc.sum_squares(X @ w - y) + weight * nc.norm1(w)))
    for weight.value in np.geomspace(100, 20, 12):
        problem.solve()
        steps += problem.result.iterations
    warm = w.value
    problem.solve(warm_start=False)
    assert steps < 6 * 12 and w.value == pytest.approx(warm, abs=1e-6)


def test_a_path_that_begins_at_zero_returns_to_newton():
    X, y = correlated(5, 100, 600)
    w, weight = nc.Variable(600), nc.Parameter(nonneg=True)
    problem = nc.Problem(nc.minimize(nc.sum_squares(X @ w - y) / 200 + nc.sum(nc.mcp(w, weight, 3))))
    for weight.value in np.abs(X.T @ y).max() / 100 * np.array([1 + 1e-12, 0.8, 0.6]):
        problem.solve()
    assert problem.result.converged and problem.result.engine == "newton"


@pytest.mark.parametrize("engine", ["newton", "quasi-newton"])
@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("is_constrained", [False, True])
def test_a_forced_engine_is_the_one_that_ends_the_solve(engine, size, is_constrained):
    x = nc.Variable(size, value=np.zeros(size))
    constraints = [nc.sum(x) == size] if is_constrained else []
    problem = nc.Problem(nc.minimize(nc.sum(nc.exp(x - 1) - x) + nc.sum((x[1:] - x[:-1]) ** 4)), constraints)
    problem.solve(engine=engine)
    assert problem.result.engine == engine and x.value == pytest.approx(1, abs=1e-5)


def test_multipliers_that_are_handed_over_are_kept():
    rng = np.random.default_rng(6)
    A, target = rng.standard_normal((20, 50)) * np.geomspace(1, 100, 50), rng.standard_normal(50)
    problem = with_rows(distance(target), 50, equal("rows", A, np.zeros(20)))
    p = np.linalg.solve(A @ A.T, A @ target)
    x = target - p @ A
    cold, handed = (
        run_method("AIP.AL", "fast", Run(problem, x + 1e-5, multipliers=given), Limits())
        for given in (None, p)
    )
    assert handed.status == "converged" and handed.iterate.x == pytest.approx(x, abs=1e-5)
    assert handed.iterations < cold.iterations / 2
