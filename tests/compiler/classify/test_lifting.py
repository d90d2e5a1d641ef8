"""Nonsmooth terms with no prox of their own, and concave penalties."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize_scalar

import ncmodel as nc

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((60, 8)), RNG.standard_normal(60)


def solve(objective, constraints=()):
    problem = nc.Problem(nc.minimize(objective), constraints)
    problem.solve()
    assert problem.result.converged
    return problem


def test_least_absolute_deviations():
    x, eye = nc.Variable(8), np.eye(60)
    problem = solve(nc.norm1(A @ x - B))
    bounds = [(None, None)] * 8 + [(0, None)] * 120
    reference = linprog(np.r_[np.zeros(8), np.ones(120)], A_eq=np.c_[A, eye, -eye], b_eq=B, bounds=bounds)
    assert problem.value == pytest.approx(reference.fun, rel=1e-6)
    assert (problem.status, problem.result.solver) == ("optimal", "AIP.AL")


@pytest.mark.parametrize("worst", [nc.norm_inf, lambda r: nc.max(abs(r))])
def test_chebyshev_fit_with_an_equality(worst):
    x, ones = nc.Variable(8), np.ones((60, 1))
    problem = solve(worst(A @ x - B), [nc.sum(x) == 1])
    rows = np.block([[A, -ones], [-A, -ones]])
    reference = linprog(np.eye(9)[8], rows, np.r_[B, -B], [[1] * 8 + [0]], [1], (None, None))
    assert problem.value == pytest.approx(reference.fun, rel=1e-6)
    assert problem.constraints[0].dual_value == pytest.approx(-reference.eqlin.marginals[0], abs=1e-5)


def test_hinge_svm_and_fused_lasso():
    cp = pytest.importorskip("cvxpy")
    for model in (
        lambda lib, x: lib.sum(lib.pos(1 - lib.multiply(np.sign(B), A @ x))) + lib.sum_squares(x) / 2,
        lambda lib, x: lib.sum_squares(A @ x - B) / 2 + 2 * lib.norm1(x) + 3 * lib.tv(x),
    ):
        reference = cp.Problem(cp.Minimize(model(cp, cp.Variable(8)))).solve("CLARABEL")
        assert solve(model(nc, nc.Variable(8))).value == pytest.approx(reference, rel=1e-6)


def test_robust_phase_retrieval():
    rng = np.random.default_rng(1)
    sensing, signal = rng.standard_normal((160, 20)), rng.standard_normal(20)
    measured = (sensing @ signal) ** 2
    measured[:16] = 50 * rng.random(16)
    x = nc.Variable(20, value=signal + 0.2 * rng.standard_normal(20))
    assert solve(nc.norm1((sensing @ x) ** 2 - measured)).status == "stationary"
    assert_allclose(x.value, signal, atol=1e-5)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda x: nc.mcp(x, 1, 3),
        lambda x: nc.scad(x, 1, 3.7),
        lambda x: nc.log1p(abs(x) / 2),
        lambda x: 1 - nc.exp(-abs(x) / 2),
        lambda x: abs(x) / (abs(x) + 2),
        lambda x: nc.sqrt(abs(x) + 1),
        lambda x: nc.log1p(nc.pos(x)),
        lambda x: nc.tanh(nc.maximum(x, 0) / 2),
        lambda x: x * abs(x) / 4,
    ],
)
def test_a_penalty_of_one_number_splits(penalty):
    targets = np.array([-4, -1.5, -0.2, 0.3, 1.2, 2.5])
    x, t = nc.Variable(6), nc.Variable()
    assert solve(nc.sum_squares(x - targets) / 2 + nc.sum(penalty(x))).result.solver == "AIPP"

    def objective(point, target):
        t.value = point
        return (point - target) ** 2 / 2 + penalty(t).value

    best = [
        minimize_scalar(objective, bounds=(-9, 9), args=(each,), options={"xatol": 1e-9}).x
        for each in targets
    ]
    assert_allclose(x.value, best, atol=1e-5)


def test_a_concave_penalty_of_differences_keeps_jumps_whole():
    x, steps = nc.Variable(20), np.repeat([0.0, 5.0], 10)
    solve(nc.sum_squares(x - steps) / 2 + nc.sum(nc.mcp(nc.diff(x), 0.5, 3)))
    assert_allclose(x.value, steps, atol=1e-5)


def test_a_group_penalty_is_absorbed():
    X, target = nc.Variable((2, 2)), np.array([[3, 4], [0.3, 0.4]])
    problem = solve(nc.sum_squares(X - target) / 2 + nc.sum(nc.mcp(nc.norm(X, 2, axis=1), 1, 3)))
    assert problem.result.solver == "AIPP"
    assert_allclose(X.value, [[3, 4], [0, 0]], atol=1e-6)


def test_a_distance_may_stand_anywhere():
    anchors, x = np.array([[0, 0], [4, 0], [0, 3]]), nc.Variable(2)
    ranges = np.linalg.norm(anchors - [1, 1], axis=1)
    solve(sum((nc.norm(x - a) - d) ** 2 for a, d in zip(anchors, ranges, strict=True)))
    assert_allclose(x.value, [1, 1], atol=1e-5)
    for outside in (nc.norm(x) >= 1, nc.norm(x) == 1):
        solve(nc.sum_squares(x - [0.3, 0.4]), [outside])
        assert_allclose(x.value, [0.6, 0.8], atol=1e-5)


def test_a_concave_penalty_in_a_constraint():
    x = nc.Variable(2)
    solve(nc.sum_squares(x - [3, 0.1]), [nc.sum(nc.log1p(abs(x))) <= np.log(2)])
    assert_allclose(x.value, [1, 0], atol=1e-5)


def test_bounds_that_fix_the_sign_remove_the_kink():
    x = nc.Variable(bounds=(-3, -1))
    assert solve(-abs(x)).value == pytest.approx(-3)


def test_the_sign_of_a_parameter_is_checked_at_every_solve():
    x, weight = nc.Variable(2), nc.Parameter(value=1)
    problem = solve(nc.sum_squares(x - 1) + weight * nc.norm1(x))
    weight.value = 0
    assert problem.solve() == pytest.approx(0, abs=1e-10)
    weight.value = -1
    assert problem.solve() == pytest.approx(-2.5) and problem.status == "stationary"
