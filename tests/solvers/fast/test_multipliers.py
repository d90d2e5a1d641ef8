"""Constraints, lifted terms and maxima."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

from ncmodel.proximal import (
    NormBall,
    OnEigenvalues,
    SecondOrderCone,
    Separable,
    Simplex,
    SupportFunction,
    Transformed,
)
from ncmodel.solvers import Saddle, solve
from ncmodel.solvers.driver import Limits
from ncmodel.solvers.registry import run_method
from ncmodel.solvers.state import Run
from tests.solvers.fast.problems import (
    at_most,
    differences,
    distance,
    equal,
    l1,
    linear,
    plain,
    times,
    with_map,
    with_rows,
)


@pytest.mark.parametrize("solver", ["AIP.AL", "AIP.QP", "AIP.AL.S", "AIP.QP.S"])
@pytest.mark.parametrize("factor", [1e-6, 1.0, 1e6])
def test_a_projection_on_a_plane_and_its_multiplier(solver, factor):
    problem = with_rows(times(factor, distance(np.array([1.0, 2, 6]))), 3, equal("sum", [1, 1, 1], 3))
    found = solve(problem, np.zeros(3), solver)
    assert (found.status, found.solver) == ("converged", solver)
    assert found.iterate.x == pytest.approx([-1, 0, 4], abs=2e-6)
    assert found.iterate.multipliers == pytest.approx([2 * factor], rel=1e-5)


@pytest.mark.parametrize(("rows", "size", "matrices"), [(4, 9, True), (60, 150, True), (40, 120, False)])
def test_linear_programmes_match_a_simplex_code(rows, size, matrices):
    rng = np.random.default_rng(size)
    A = rng.standard_normal((rows, size)) * 10 ** rng.uniform(-2, 2, (rows, 1))
    b, c = A @ rng.random(size), rng.random(size)
    problem = with_rows(linear(c), Separable(size, 0), equal("rows", A, b), matrices=matrices)
    found, peer = solve(problem, np.zeros(size)), scipy.optimize.linprog(c, A_eq=A, b_eq=b)
    assert found.iterate.value == pytest.approx(peer.fun, rel=1e-6)
    assert found.iterate.multipliers == pytest.approx(-peer.eqlin.marginals, rel=1e-4, abs=1e-6)


def test_least_absolute_deviations_match_their_dual():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((300, 30)), rng.standard_t(2, 300)
    outer = Separable(300, left=-1, right=1, center=b)
    found = solve(with_rows(linear(np.zeros(30)), 30, ("fit", "lifted", outer, A)), np.zeros(30))
    dual = scipy.optimize.linprog(b, A_eq=A.T, b_eq=np.zeros(30), bounds=(-1, 1))
    assert found.iterate.value == pytest.approx(np.abs(A @ found.iterate.x - b).sum())
    assert found.iterate.value == pytest.approx(-dual.fun, rel=1e-6)
    assert found.iterate.multipliers == pytest.approx(dual.x, abs=1e-4)


def test_total_variation_flattens_a_step_by_the_known_amount():
    signal = np.repeat([0.0, 1.0], 500)
    problem = with_rows(distance(signal), 1000, ("tv", "lifted", l1(999, 50.0), differences(1000)))
    assert solve(problem, np.zeros(1000)).iterate.x == pytest.approx(np.repeat([0.1, 0.9], 500), abs=1e-6)


def test_a_matrix_game_has_the_value_of_its_dual():
    A = np.random.default_rng(1).standard_normal((120, 130))
    worst = ("worst", "max", SupportFunction(Simplex(1, 120)), A)
    found = solve(with_rows(linear(np.zeros(130)), Simplex(1, 130), worst), np.zeros(130))
    assert (found.status, found.solver) == ("converged", "AIPP.S")
    assert found.iterate.value == pytest.approx((A @ found.iterate.x).max())
    assert found.iterate.value == pytest.approx((found.iterate.multipliers @ A).min(), abs=1e-6)


def test_cone_constraints():
    cone = ("cone", "constraint", SecondOrderCone(1, 3), np.eye(3))
    found = solve(with_rows(linear([1, 0, 0]), 3, cone, equal("fixed", np.eye(3)[1:], [3, 4])), np.zeros(3))
    assert found.iterate.value == pytest.approx(5)
    psd = ("psd", "constraint", OnEigenvalues(2, Separable(2, 0)), [[1, 0], [0, 1], [0, 1], [1, 0]])
    found = solve(with_rows(linear([1, 0]), 2, psd, equal("fixed", [0, 1], -2)), np.zeros(2))
    assert found.iterate.value == pytest.approx(2)


def test_robust_phase_retrieval():
    rng = np.random.default_rng(2)
    A, truth = rng.standard_normal((240, 30)), rng.standard_normal(30)
    b = (A @ truth) ** 2
    b[:24] = 100 * rng.random(24)

    def g(x):
        return (A @ x) ** 2 - b, 2 * (A @ x)[:, None] * A

    found = solve(
        with_map(linear(np.zeros(30)), 30, g, l1(240), "lifted"), truth + 0.2 * rng.standard_normal(30)
    )
    assert found.iterate.x == pytest.approx(truth, abs=1e-6)


def test_a_long_chain_of_nonlinear_equations():
    """Euler steps of y' = -y^2 from y = 1, as constraints."""
    size = 400

    def g(y):
        before = np.r_[1.0, y[:-1]]
        jacobian = sp.diags_array([np.ones(size), 2 * y[:-1] / size - 1], offsets=[0, -1], format="csr")
        return y - before + before**2 / size, jacobian

    found = solve(with_map(distance(0.0), size, g, Separable(size, 0, 0)), np.ones(size))
    last = 1.0
    for _ in range(size):
        last -= last**2 / size
    assert found.iterate.x[-1] == pytest.approx(last, rel=1e-5)


def jammed(target):
    """max over y in [0, 1]^n of <x, y> - |y|^2 / 2, which is a one-sided Huber function, plus a distance."""
    size = target.size
    saddle = Saddle(
        "inner",
        lambda x: lambda y: (x @ y - y @ y / 2, x - y),
        lambda x, y: (x @ y - y @ y / 2, y),
        Separable(size, 0, 1),
        np.zeros(size),
    )
    return distance(target), size, [saddle]


def test_a_maximum_with_no_closed_form():
    f, size, saddles = jammed(np.array([-1.0, 1.0, 4.0]))
    found = solve(plain(f, size, saddles=saddles), np.zeros(size))
    assert found.status == "converged"
    assert found.iterate.x == pytest.approx([-1, 0.5, 3], abs=1e-6)
    assert found.iterate.maximizers[0] == pytest.approx([0, 0.5, 1], abs=1e-6)


def test_a_loose_solve_still_reports_the_true_maximum():
    f, size, saddles = jammed(np.array([-1.0, 1.0, 4.0]))
    found = solve(plain(f, size, saddles=saddles), np.zeros(size), tol=0.1, max_tol=0.3)
    x, y = found.iterate.x, found.iterate.x.clip(0, 1)
    assert found.iterate.value == pytest.approx(f(x)[0] + x @ y - y @ y / 2)


def test_all_kinds_of_coupling_at_once():
    f, size, saddles = jammed(np.array([-1.0, 1.0, 4.0]))
    parts = at_most("cap", [0, 0, 1], 2), ("size", "lifted", l1(1, 0.25), [1, 0, 0])
    largest = ("largest", "max", SupportFunction(Simplex(1, 2)), [[0, 0.5, 0], [1, 0, 0]])
    found = solve(with_rows(f, size, *parts, largest, saddles=saddles), np.zeros(size))
    assert (found.status, found.solver) == ("converged", "AIP.AL.S")
    assert found.iterate.x == pytest.approx([-0.75, 0.25, 2], abs=1e-6)


def test_the_penalty_method_takes_over_when_no_multiplier_exists():
    """The line touches the disc at one point."""
    found = solve(with_rows(linear([0, 1]), NormBall(1, 2, 1.0), equal("tangent", [1, 0], 1)), np.zeros(2))
    assert (found.status, found.solver) == ("converged", "AIP.QP")
    assert "without bound" in found.message
    assert found.iterate.x == pytest.approx([1, 0], abs=1e-3)


def test_a_warm_solve_is_cheap_and_keeps_the_scale():
    rng = np.random.default_rng(3)
    A, target = rng.standard_normal((20, 200)), rng.standard_normal(200)
    problem = with_rows(distance(target, rng.uniform(1, 30, 200)), l1(200), equal("rows", A, np.ones(20)))
    cold = Run(problem, np.zeros(200))
    first = run_method("AIP.AL", "fast", cold, Limits())
    warm = Run(problem, first.iterate.x, multipliers=first.iterate.multipliers, memory=cold.memory)
    second = run_method("AIP.AL", "fast", warm, Limits())
    assert second.status == "converged"
    assert second.counts.gradient_calls < first.counts.gradient_calls / 5
    assert second.tolerances.tol == pytest.approx(first.tolerances.tol)


def test_orthogonality_constraints_whose_answers_form_a_curved_set():
    root = np.random.default_rng(4).standard_normal((8, 8))
    C, pairs = root + root.T, [(0, 0), (0, 1), (1, 1)]

    def f(x):
        X = x.reshape(2, 8)
        return np.vdot(X, X @ C), 2 * (X @ C).ravel()

    def g(x):
        X, unit = x.reshape(2, 8), np.eye(2)
        rows = [(np.outer(unit[i], X[j]) + np.outer(unit[j], X[i])).ravel() for i, j in pairs]
        return np.array([X[i] @ X[j] - (i == j) for i, j in pairs]), np.array(rows)

    found = solve(with_map(f, 16, g, Separable(3, 0, 0)), np.zeros(16), max_iters=2000)
    assert found.status == "converged"
    assert found.iterate.value == pytest.approx(np.linalg.eigvalsh(C)[:2].sum(), rel=1e-6)


def test_a_minimax_polynomial_in_the_power_basis():
    t = np.linspace(0, 10, 60)
    powers, tame = np.vander(t, 7), np.polynomial.chebyshev.chebvander(t / 5 - 1, 6)
    outer = Transformed(SupportFunction(Simplex(1, 120)), offset=-np.r_[np.sin(t), -np.sin(t)])
    found = solve(
        with_rows(linear(np.zeros(7)), 7, ("error", "max", outer, np.r_[powers, -powers])), np.zeros(7)
    )
    rows = np.c_[np.r_[tame, -tame], -np.ones(120)]
    peer = scipy.optimize.linprog(np.eye(8)[7], rows, np.r_[np.sin(t), -np.sin(t)], bounds=(None, None))
    assert found.iterate.value == pytest.approx(peer.fun, rel=1e-5)
