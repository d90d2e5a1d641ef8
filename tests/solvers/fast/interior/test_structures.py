"""Each structure that the interior engine takes, against closed forms, KKT conditions and Clarabel."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.special import logsumexp, softmax

import ncmodel as nc
from tests.solvers.fast.interior.solving import solved


def near(expected, tolerance=1e-5):
    return pytest.approx(expected, abs=tolerance)


@pytest.fixture(params=range(2))
def rng(request):
    return np.random.default_rng(request.param)


def test_active_bounds_hold_exactly(rng):
    c = rng.permutation(np.linspace(-2.05, 3.05, 30))
    lower, upper = np.resize([0, -np.inf, 0, 0.5], 30), np.resize([1, 1, np.inf, 0.5], 30)
    x, expected = nc.Variable(30, bounds=(lower, upper)), np.clip(c, lower, upper)
    solved(nc.sum(nc.cosh(x - c)))
    assert x.value == near(expected, 1e-4) and np.array_equal(x.value[expected != c], expected[expected != c])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_equalities_give_the_solution_of_the_kkt_system(rng, form):
    A, b, c = rng.standard_normal((5, 12)), rng.standard_normal(5), rng.standard_normal(12)
    x = nc.Variable(12)
    solved(nc.sum_squares(x - c) / 2, [rows := form(A) @ x == b], most=3)
    expected = np.linalg.solve(np.block([[np.eye(12), A.T], [A, np.zeros((5, 5))]]), np.append(c, b))
    assert np.append(x.value, rows.dual_value) == near(expected, 1e-8)


@pytest.mark.parametrize("loss", [nc.square, nc.cosh])
def test_repeated_equalities_share_their_multiplier(loss):
    x, A = nc.Variable(3), np.outer([1.0, 2, 1], np.ones(3))
    solved(nc.sum(loss(x)), [rows := A @ x == [3, 6, 3]])
    assert x.value == near(1) and -A.T @ rows.dual_value == near(2 if loss is nc.square else np.sinh(1))


@pytest.mark.parametrize("spread", [0, 3])
def test_a_linear_programme_in_any_units_has_the_vertex_and_duals_of_a_simplex_code(rng, spread):
    A, c, b = rng.random((12, 20)), -rng.random(20), 1 + rng.random(12)
    best = linprog(c, A, b)
    rows, columns = (10 ** rng.uniform(-spread, spread, size) for size in A.shape)
    x = nc.Variable(20, nonneg=True)
    limits = (rows[:, None] * A * columns) @ x <= rows * b
    assert solved((c * columns) @ x, [limits], most=30).value == pytest.approx(best.fun, rel=1e-6)
    assert x.value * columns == near(best.x) and np.array_equal(x.value == 0, best.x == 0)
    assert limits.dual_value * rows == near(-best.ineqlin.marginals)
    assert np.array_equal(limits.dual_value == 0, best.slack > 1e-9)


def test_a_smooth_inequality_has_its_multiplier_and_a_slack_one_has_none(rng):
    c, x = rng.standard_normal(6), nc.Variable(6)
    tight, slack = nc.log_sum_exp(x) <= 1, nc.sum(x**4) <= 1e4
    solved(nc.maximize(np.exp(c) @ x), [tight, slack])
    assert x.value == near(1 + c - logsumexp(c), 1e-4) and tight.dual_value == near(np.exp(c).sum(), 1e-4)
    assert slack.dual_value == 0


def test_a_nonconvex_quadratic_on_an_ellipsoid_ends_at_the_least_eigenvalue(rng):
    Q, d = rng.standard_normal((8, 8)), rng.uniform(1, 2, 8)
    Q, x = Q + Q.T, nc.Variable(8, value=rng.standard_normal(8))
    problem = solved(nc.quad_form(x, Q), [shell := d**2 @ x**2 == 1])
    least = np.linalg.eigvalsh(Q / np.outer(d, d))[0]
    assert (
        problem.status == "stationary" and problem.value == near(least) and shell.dual_value == near(-least)
    )


def test_hock_schittkowski_71():
    x = nc.Variable(4, bounds=(1, 5), value=[1.0, 5, 5, 1])
    rows = [nc.prod(x) >= 25, nc.sum_squares(x) == 40]
    assert solved(x[0] * x[3] * nc.sum(x[:3]) + x[2], rows, most=20).value == near(17.0140173)
    assert x.value[0] == 1 and [row.dual_value for row in rows] == near([0.55229366, 0.16146857])


@pytest.mark.parametrize("size", [2, 7, 100])
def test_a_linear_function_on_an_ellipsoid(rng, size):
    A, c = np.eye(size) + rng.standard_normal((size, size)) / size, rng.standard_normal(size)
    x, pulled = nc.Variable(size), np.linalg.solve(A.T, c)
    problem = solved(c @ x, [ball := nc.norm(A @ x) <= 2], most=30)
    assert (problem.value, ball.dual_value) == pytest.approx(
        np.linalg.norm(pulled) * np.array([-2, 1]), rel=1e-5
    )


def test_projections_on_second_order_cones_inside_on_the_side_and_at_the_tip():
    t, X = nc.Variable(3), nc.Variable((3, 2))
    heights, points = np.array([9.0, 1, -9]), np.tile([3.0, 4], (3, 1))
    solved((nc.sum_squares(t - heights) + nc.sum_squares(X - points)) / 2, [cones := nc.SOC(t, X, axis=1)])
    assert t.value == near([9, 3, 0]) and X.value == near(np.array([[3, 4], [1.8, 2.4], [0, 0]]))
    assert cones.dual_value[0] == near(t.value - heights) and cones.dual_value[1] == near(X.value - points)


def test_a_matrix_inequality_gives_the_largest_eigenvalue_and_its_vector(rng):
    C, t = rng.standard_normal((7, 7)), nc.Variable()
    values, vectors = np.linalg.eigh(C + C.T)
    assert solved(t, [above := t * np.eye(7) >> C + C.T], most=25).value == near(values[-1])
    assert above.dual_value == near(np.outer(vectors[:, -1], vectors[:, -1]))


def test_the_theta_number_of_a_pentagon():
    X, ring = nc.Variable((5, 5), PSD=True), np.arange(5)
    problem = solved(nc.maximize(nc.sum(X)), [unit := nc.trace(X) == 1, X[ring, ring - 1] == 0], most=25)
    assert (problem.value, unit.dual_value) == near((5**0.5, 5**0.5))
    assert np.linalg.eigvalsh(X.value)[0] >= -1e-12


def test_exponential_cones_give_log_sum_exp(rng):
    c, t, u = rng.standard_normal(5), nc.Variable(), nc.Variable(5)
    cones = nc.ExpCone(c - t, np.ones(5), u)
    assert solved(t, [cones, nc.sum(u) <= 1]).value == near(logsumexp(c))
    assert u.value == near(softmax(c)) and cones.dual_value[0] == near(-softmax(c), 1e-4)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.75])
def test_a_power_cone_splits_a_budget_by_its_exponent(alpha):
    x, y, z = nc.Variable(), nc.Variable(), nc.Variable()
    problem = solved(nc.maximize(z), [nc.PowCone3D(x, y, z, alpha), budget := x + y <= 1])
    best = alpha**alpha * (1 - alpha) ** (1 - alpha)
    assert (problem.value, budget.dual_value) == near((best, best)) and x.value == near(alpha, 1e-4)


def test_an_l1_term_beside_equalities_has_exact_zeros(rng):
    A, truth, x = rng.standard_normal((25, 60)), np.zeros(60), nc.Variable(60)
    truth[[3, 17, 40, 41]] = 1, -2, 0.5, 3
    solved(nc.norm1(x), [rows := A @ x == A @ truth], most=25)
    slopes = -A.T @ rows.dual_value
    assert x.value == near(truth) and np.array_equal(x.value == 0, truth == 0)
    assert slopes[truth != 0] == near([1, -1, 1, 1]) and abs(slopes).max() <= 1 + 1e-6


def test_groups_shrink_to_exact_zeros():
    C, X = np.array([[3.0, 4], [0.3, -0.4], [0, -2]]), nc.Variable((3, 2))
    solved(nc.sum_squares(X - C) / 2 + nc.sum(nc.norm(X, 2, axis=1)))
    assert X.value == near(C * [[0.8], [0], [0.5]]) and not X.value[1].any()


def test_lifted_kinks_give_a_quantile(rng):
    y, level = rng.standard_normal(41), nc.Variable()
    solved(nc.sum(3 * nc.pos(y - level) + nc.pos(level - y)))
    assert level.value == near(np.sort(y)[30])


def test_lifted_kinks_of_a_curved_map_ignore_outliers():
    t, p = np.linspace(0, 2, 30), nc.Variable(2, value=[1.0, 1.0])
    y = 2 * np.exp(-1.5 * t) + 3 * (np.arange(30) % 9 == 4)
    assert solved(nc.norm1(p[0] * nc.exp(-p[1] * t) - y)).value == near(9)
    assert p.value == near([2, 1.5])


def test_a_maximum_of_curved_terms_has_its_weights():
    """The least disc round an acute triangle, and a point inside it."""
    points, x = np.array([[-1.0, 0], [1, 0], [0, 2], [0, 0.5]]), nc.Variable(2)
    worst = nc.max(nc.sum((points - x) ** 2, axis=1))
    assert solved(worst).value == near(25 / 16) and x.value == near([0, 0.75])
    assert worst.dual_value == near([5 / 16, 5 / 16, 3 / 8, 0]) and worst.dual_value[3] == 0


def test_the_best_uniform_polynomial_is_chebyshevs():
    t, c = np.cos(np.linspace(0, np.pi, 61)), nc.Variable(5)
    assert solved(nc.norm_inf(np.vander(t, 5) @ c - t**5)).value == near(1 / 16, 1e-7)
    assert c.value == near([0, 5 / 4, 0, -5 / 16, 0])


TERMS = [
    "lib.sum_largest(A @ x, 3)",
    "lib.sum(lib.huber(A @ x - 1, 0.3)) + lib.norm1(x)",
    "lib.norm(A @ x - 1) + lib.norm_inf(x)",
    "lib.sum(lib.maximum(A @ x, 1 - A @ x, 0.7))",
    "lib.tv(x) + lib.sum(lib.logistic(A @ x))",
    "lib.lambda_max(M + M.T)",
    "lib.lambda_sum_largest(M + M.T, 2)",
    "lib.normNuc(M - A[:3, :3])",
    "lib.sigma_max(M - A[:3, :3])",
    "-lib.log_det(M + M.T + np.eye(3))",
    "lib.quad_over_lin(A @ x, 1 + x[0])",
]


@pytest.mark.parametrize("term", TERMS)
def test_values_points_and_duals_agree_with_clarabel(term):
    cp, rng = pytest.importorskip("cvxpy"), np.random.default_rng(0)
    A, c = rng.standard_normal((14, 9)), rng.standard_normal(9)

    def model(lib):
        x = lib.Variable(9)
        names = {"lib": lib, "np": np, "A": A, "x": x, "M": lib.reshape(x, (3, 3), order="C")}
        return eval(term, names) + lib.sum_squares(x - c), [lib.sum(x) == 1, A[:4] @ x <= 0.2], x

    (objective, rows, x), (their_objective, their_rows, y) = model(nc), model(cp)
    expected = cp.Problem(cp.Minimize(their_objective), their_rows).solve(cp.CLARABEL)
    assert solved(objective, rows, most=60).value == pytest.approx(expected, rel=1e-6)
    assert x.value == near(y.value, 1e-3)
    for ours, theirs in zip(rows, their_rows, strict=True):
        assert ours.dual_value == near(theirs.dual_value, 2e-3)


def test_a_long_running_sum_in_constraints():
    """Its Jacobian would have 2e8 entries. The plan follows the rising demand at its mean."""
    n, x = 20_000, nc.Variable(20_000)
    problem = solved(nc.sum_squares(x), [nc.cumsum(x) >= np.cumsum(np.linspace(0, 2, n))], engine=None)
    assert problem.result.engine == "interior" and x.value == near(1, 1e-4)


@pytest.mark.parametrize("axis", [0, 1])
def test_long_running_sums_under_a_curved_loss(axis):
    levels = np.moveaxis(np.sin(np.arange(6000).reshape(3000, 2) / 50), 0, axis)
    X = nc.Variable(levels.shape)
    sums = nc.cumsum(X, axis=axis)
    solved(nc.sum(nc.cosh(sums - levels)), [cap := sums <= 0.5])
    assert sums.value == near(np.minimum(levels, 0.5), 2e-3)
    assert cap.dual_value == near(np.sinh(np.maximum(levels - 0.5, 0)), 2e-3)


def test_a_lifted_norm_that_ends_at_zero(rng):
    """A heavy norm is an exact penalty for the equations."""
    A, c, x = rng.standard_normal((3, 8)), rng.standard_normal(8), nc.Variable(8)
    solved(nc.sum_squares(x - c) + 10 * nc.norm(A @ x), most=30)
    assert x.value == near(c - np.linalg.pinv(A) @ A @ c)
