"""f + h with nothing coupled."""

import numpy as np
import pytest
import scipy.optimize

from ncmodel.proximal import CallableProx, OnEigenvalues, Separable, Simplex
from ncmodel.solvers import solve
from ncmodel.solvers.fast.descent.core import Core
from ncmodel.solvers.fast.descent.point import Nonsmooth, Point
from ncmodel.solvers.fast.quasi_newton.bfgs import FullMemory, LimitedMemory
from ncmodel.solvers.oracles import LeastSquares
from ncmodel.solvers.state import Counts
from tests.solvers.fast.problems import differences, distance, l1, plain, rosenbrock, times


def lasso_loss(A, b):
    return lambda x: (np.sum((A @ x - b) ** 2) / 2, A.T @ (A @ x - b))


def lasso_residual(A, b, weight, x):
    u = x - A.T @ (A @ x - b)
    return np.linalg.norm(x - np.sign(u) * np.maximum(np.abs(u) - weight, 0))


@pytest.mark.parametrize("model", [FullMemory, LimitedMemory])
def test_models_meet_the_secant_equation_and_invert_themselves(model):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((30, 30))
    hessian, memory = root @ root.T + np.eye(30), model(30, 2.0)
    for _ in range(25):
        s = rng.standard_normal(30)
        y = hessian @ s
        memory.learn(s, y, s @ s, y @ y)
        assert memory.times(s) == pytest.approx(y)
    gradient = rng.standard_normal(30)
    step = memory.free_step(gradient, 0.7)
    assert memory.times(step) + 0.7 * step == pytest.approx(-gradient)
    assert memory.form(step) == pytest.approx(step @ memory.times(step))


def test_the_safety_net_converges_when_the_model_is_useless():
    class Timid:
        def propose(self, h, at, gradient, shift, floor):
            return h.prox(at.x - 1e-9 * gradient, 1e-9)

        def learn(self, *pair):
            pass

    weights, target = np.linspace(1, 50, 20), np.linspace(-1, 2, 20)
    f = distance(target, weights)
    h = Nonsmooth(Separable(20, 0, 1), Counts())
    core = Core(lambda x: Point(x, *f(x), abs(f(x)[0])), h, Timid(), 50.0)
    steps = core.descend(core.oracle(np.full(20, 0.5)))
    best = [point for _, (point, moved) in zip(range(3000), steps, strict=False) if moved][-1]
    assert best.x == pytest.approx(target.clip(0, 1), abs=1e-4)


@pytest.mark.parametrize("factor", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("start", [[-1.2, 1.0], [300.0, -500.0]])
def test_default_tolerances_give_six_digits_at_any_scale(factor, start):
    found = solve(plain(times(factor, rosenbrock), 2), start)
    assert found.status == "converged"
    assert found.iterate.x == pytest.approx([1, 1], rel=2e-6)


def test_a_flat_direction_is_not_hidden_by_a_steep_one():
    found = solve(plain(distance(np.array([0.0, 1.0]), np.array([1e6, 1e-6])), 2), [1.0, 0.0])
    assert found.iterate.x == pytest.approx([0, 1], abs=1e-6)


def test_a_large_offset_does_not_stop_a_tight_solve():
    found = solve(plain(times(1.0, rosenbrock, 1e6), l1(20, 0.1)), np.zeros(20), tol=1e-9)
    assert found.status == "converged"
    x = found.iterate.x
    assert np.all(x != 0)
    assert np.linalg.norm(rosenbrock(x)[1] + 0.1 * np.sign(x)) <= 1e-9


def test_terms_that_cancel_do_not_stop_a_tight_solve():
    weights = np.linspace(1, 100, 150)
    found = solve(
        plain(lambda x: (weights @ (x * x - 2 * x + 1), 2 * weights * (x - 1)), 150), np.zeros(150), tol=1e-11
    )
    assert found.status == "converged"


def test_steps_that_leave_the_domain_are_shortened():
    found = solve(plain(lambda x: (x @ np.log(x), np.log(x) + 1), 30), np.geomspace(1e-3, 100, 30))
    assert found.iterate.x == pytest.approx(np.exp(-1), rel=1e-6)


def test_a_start_where_the_gradient_is_infinite_is_moved_inside():
    def f(x):
        return np.sum(x - 2 * np.sqrt(x)), 1 - 1 / np.sqrt(x)

    assert solve(plain(f, Separable(3, 0)), np.zeros(3)).iterate.x == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("size", [20, 300])
def test_a_prox_without_a_jacobian_costs_few_more_gradients(size):
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((size, size)), rng.standard_normal(size)
    shrink = CallableProx(
        size, lambda x: np.abs(x).sum(), lambda v, t: np.sign(v) * np.maximum(np.abs(v) - t, 0)
    )
    blind, seeing = (solve(plain(lasso_loss(A, b), h), np.zeros(size), tol=1e-7) for h in (shrink, l1(size)))
    assert lasso_residual(A, b, 1.0, blind.iterate.x) <= 1e-7
    assert blind.counts.gradient_calls <= 2 * seeing.counts.gradient_calls


def test_the_spectraplex_gives_the_least_eigenvalue():
    root = np.random.default_rng(2).standard_normal((15, 15))
    C = root + root.T
    found = solve(plain(lambda x: (C.ravel() @ x, C.ravel()), OnEigenvalues(15, Simplex(1, 15))), np.eye(15))
    assert found.iterate.value == pytest.approx(np.linalg.eigvalsh(C)[0])


def test_many_badly_scaled_columns():
    rng = np.random.default_rng(3)
    A, b = rng.standard_normal((400, 200)) * 10 ** rng.uniform(-3, 3, 200), rng.standard_normal(400)
    found = solve(plain(lasso_loss(A, b), Separable(200, 0)), np.zeros(200))
    assert found.iterate.value == pytest.approx(scipy.optimize.nnls(A, b)[1] ** 2 / 2, rel=1e-8)
    assert found.counts.gradient_calls < 1000


def test_a_stiff_sparse_problem_is_finished_by_newton_steps():
    size = 600
    D = differences(size + 2)[:, 1:-1] * (size + 1)
    found = solve(
        plain(lambda x: (np.sum((D @ x) ** 2) / 2 - x.sum(), D.T @ (D @ x) - 1), size), np.zeros(size)
    )
    t = np.arange(1, size + 1) / (size + 1)
    assert found.iterate.x == pytest.approx(t * (1 - t) / 2, abs=1e-7)


def test_gauss_newton_fits_in_any_units():
    t, truth = np.linspace(50, 125, 16), np.array([5.6e-3, 6181.0, 345.0])

    def linearize(b):
        grown = np.exp(b[1] / (t + b[2]))
        columns = [grown, b[0] * grown / (t + b[2]), -b[0] * b[1] * grown / (t + b[2]) ** 2]
        return b[0] * grown - truth[0] * np.exp(truth[1] / (t + truth[2])), np.array(columns).T

    def f(b):
        r, J = linearize(b)
        return r @ r, 2 * J.T @ r

    fit = LeastSquares(t.size, np.ones(t.size), linearize, whole=True)
    found = solve(plain(f, 3, least_squares=lambda: fit), [0.02, 4000, 250])
    assert found.iterate.x == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("start", [[0.0, 0.0], [1.0, 0.0]])
def test_a_saddle_is_left(start):
    def f(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2, np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)])

    assert np.abs(solve(plain(f, 2), start).iterate.x) == pytest.approx([0, 1], abs=1e-6)


def test_a_maximum_on_a_bound_is_left():
    found = solve(plain(times(-1, distance(0.0)), Separable(3, 0, 1)), np.zeros(3))
    assert found.iterate.x == pytest.approx(1)


def test_a_minimiser_given_as_the_start_comes_back():
    found = solve(plain(rosenbrock, 5), np.ones(5))
    assert found.status == "converged"
    assert np.array_equal(found.iterate.x, np.ones(5))


@pytest.mark.parametrize("tol", [None, 1e-7])
def test_working_sets_solve_the_whole_problem_on_few_columns(tol):
    rng = np.random.default_rng(4)
    A, sizes = rng.standard_normal((100, 2000)), []
    b = A[:, :10].sum(axis=1)

    def restrict(index):
        sizes.append(index.size)
        return plain(lasso_loss(A[:, index], b), l1(index.size, 10.0))

    found = solve(plain(lasso_loss(A, b), l1(2000, 10.0), restrict=restrict), np.zeros(2000), tol=tol)
    assert found.status == "converged"
    assert lasso_residual(A, b, 10.0, found.iterate.x) <= (tol or 1e-3)
    assert 0 < max(sizes) <= 400


def test_every_call_is_counted():
    calls = {"f": 0, "prox": 0}

    def f(x):
        calls["f"] += 1
        return rosenbrock(x)

    class Counted(Separable):
        def prox(self, u, step):
            calls["prox"] += 1
            return super().prox(u, step)

    counts = solve(plain(f, Counted(150, -2, 0.8)), np.zeros(150)).counts
    assert counts.gradient_calls == calls["f"]
    assert calls["prox"] <= counts.prox_calls <= calls["prox"] + 2  # a projection counts too


@pytest.mark.parametrize(
    ("f", "start"),
    [
        (lambda x: (np.sum(np.exp(x - 1) - x), np.exp(x - 1) - 1), [200.0, 5, 9]),
        (lambda x: (np.sum(x - np.log(x)), 1 - 1 / x), [1e-16, 5, 9]),
    ],
)
def test_a_start_on_a_cliff_does_not_loosen_the_answer(f, start):
    assert solve(plain(f, 3), start).iterate.x == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("size", [2, 30, 150])
def test_a_column_of_unix_times_beside_an_intercept(size):
    rng = np.random.default_rng(5)
    A = np.c_[np.ones(400), rng.random(400), rng.standard_normal((400, size - 2))]
    b = A.sum(axis=1) + 0.01 * rng.standard_normal(400)
    least = np.linalg.lstsq(A, b)[1][0] / 2
    A[:, 1] = 1.7e9 + 1e6 * A[:, 1]
    assert solve(plain(lasso_loss(A, b), size), np.zeros(size)).iterate.value == pytest.approx(
        least, rel=1e-6
    )


def test_an_answer_very_close_to_an_infinite_slope():
    costs = np.linspace(0, 30, 200)
    found = solve(
        plain(lambda x: (x @ (np.log(x) + costs - 1), np.log(x) + costs), Separable(200, 0)), np.ones(200)
    )
    assert found.status == "converged"
    assert np.log(found.iterate.x) == pytest.approx(-costs, abs=1e-4)


def test_an_infinite_slope_against_a_bound_is_stationary():
    def f(x):
        return np.sum(np.sqrt(x) + (x - [4.125, -1]) ** 2), 0.5 / np.sqrt(x) + 2 * (x - [4.125, -1])

    found = solve(plain(f, Separable(2, 0)), [3.0, 1.0])
    assert found.status == "converged"
    assert found.iterate.x == pytest.approx([4, 0])
