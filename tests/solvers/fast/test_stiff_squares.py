"""Models in which a few squares hold nearly all of the curvature."""

import pickle

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.solvers.fast import stiff_squares


@pytest.fixture
def lifts(monkeypatch):
    """Grows by one each time that squares are lifted."""
    seen, lifted = [], stiff_squares._lifted_problem
    monkeypatch.setattr(stiff_squares, "_lifted_problem", lambda *both: seen.append(1) or lifted(*both))
    return seen


def graded_rows(seed, size=600, rows=50):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, size)) * np.geomspace(1, 1e3, rows)[:, None]
    return A, rng.standard_normal(rows), rng.standard_normal(size)


def nearest(A, b, target):
    """The minimiser of |A x - b|^2 + |x - target|^2."""
    return target + A.T @ np.linalg.solve(A @ A.T + np.eye(len(b)), b - A @ target)


def spectraplex_fit(lib, seed, n=20):
    rng = np.random.default_rng(seed)
    A, C, b = rng.standard_normal((20, n * n)), rng.standard_normal((n, n)), 0.05 * rng.random(20)
    X = lib.Variable((n, n), symmetric=True)
    fit = 1e4 * lib.sum_squares(A @ lib.vec(X, order="C") - b) + lib.trace((C + C.T) @ X)
    return lib.Problem(lib.Minimize(fit), [X >> 0, lib.trace(X) == 1])


def box_fit(lib, seed):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((40, 500)), lib.Variable(500)
    weights = np.geomspace(10, 1e4, 40)
    fit = weights @ (A @ x - A @ rng.random(500)) ** 2 + rng.standard_normal(500) @ x + 7
    return lib.Problem(lib.Minimize(fit), [x >= 0, x <= 1])


@pytest.mark.parametrize("tol", [None, 1e-4])
def test_the_answer_and_certificate_are_those_of_the_model_as_written(tol):
    A, b, target = graded_rows(0)
    x = nc.Variable(600)
    problem = nc.Problem(nc.minimize(nc.sum_squares(A @ x - b) + nc.sum_squares(x - target)))
    problem.solve(tol=tol)
    assert problem.status == "optimal" and problem.result.gradient_calls < 1000
    np.testing.assert_allclose(x.value, nearest(A, b, target), atol=1e-4)
    gradient = 2 * A.T @ (A @ x.value - b) + 2 * (x.value - target)
    assert problem.result.stationarity == pytest.approx(np.linalg.norm(gradient), rel=0.01, abs=1e-5)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "build, peer", [(spectraplex_fit, {"solver": "SCS", "eps": 1e-9}), (box_fit, {"solver": "CLARABEL"})]
)
def test_values_and_duals_agree_with_a_conic_solver(lifts, build, peer, seed):
    cp = pytest.importorskip("cvxpy")
    ours, theirs = build(nc, seed), build(cp, seed)
    ours.solve()
    theirs.solve(**peer)
    assert ours.status == "optimal" and bool(lifts) == (
        build is spectraplex_fit
    )  # Newton's method takes a box
    assert ours.value == pytest.approx(theirs.value, rel=1e-6)
    for own, other in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(own.dual_value, other.dual_value, atol=5e-3)


def test_a_warm_solve_after_pickling_is_short():
    A, b, target = graded_rows(1)
    x, data = nc.Variable(600), nc.Parameter(50, value=b)
    problem = nc.Problem(nc.minimize(nc.sum_squares(A @ x - data) + nc.sum_squares(x - target)))
    problem.solve()
    problem, x, data = pickle.loads(pickle.dumps((problem, x, data)))
    data.value = 1.1 * b
    problem.solve()
    assert problem.result.gradient_calls < stiff_squares.PATIENCE
    np.testing.assert_allclose(x.value, nearest(A, 1.1 * b, target), atol=1e-4)


def test_squares_that_are_not_the_cause_stay_in_f(lifts):
    x = nc.Variable(400)
    problem = nc.Problem(nc.minimize(nc.sum_squares(x[1:] - x[:-1]) + (x[0] - 1) ** 2 + (x[-1] + 1) ** 2))
    problem.solve()
    assert not lifts
    assert problem.value == pytest.approx(4 / 401)


@pytest.mark.filterwarnings("ignore::ncmodel.NcmodelWarning")
def test_an_unbounded_model_does_not_converge():
    A, x = np.random.default_rng(1).standard_normal((10, 200)), nc.Variable(200, nonneg=True)
    problem = nc.Problem(nc.minimize(1e5 * nc.sum_squares(A @ x - 1) - nc.sum(x)))
    problem.solve(max_iters=2000)
    assert not problem.result.converged


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rows", [10, 60])
def test_steep_squares_do_not_hide_the_slope_of_the_rest(rows, seed):
    rng = np.random.default_rng(seed)
    A, b, target = rng.standard_normal((rows, 150)) + 1, rng.standard_normal(rows), rng.standard_normal(150)
    x, root = nc.Variable(150), 1e4
    problem = nc.Problem(nc.minimize(root**2 * nc.sum_squares(A @ x - b) + nc.sum_squares(x - target)))
    problem.solve()
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, nearest(root * A, root * b, target), atol=1e-3)
