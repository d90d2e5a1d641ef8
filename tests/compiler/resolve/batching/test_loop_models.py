"""A model written in loops compiles and solves as its twin written with arrays does."""

import numpy as np
import pytest

import ncmodel as nc

N = 30
rng = np.random.default_rng(0)
A, c, C = rng.standard_normal((N, 4)), rng.standard_normal(N), rng.standard_normal((N, 3))
labels, weights = rng.choice([-1.0, 1.0], N), rng.uniform(0.1, 1, N)
F, G = np.array([[1.0, 0.1], [0.0, 0.9]]), np.array([0.0, 0.1])


def each(term, count=N):
    return [term(i) for i in range(count)]


def lasso_in_a_box(loops):
    x = nc.Variable(N)
    if loops:
        terms = each(lambda i: (x[i] - c[i]) ** 2 + weights[i] * abs(x[i]))
        return x, sum(terms), [each(lambda i: x[i] <= 0.5)]
    return x, nc.sum_squares(x - c) + weights @ abs(x), [x <= 0.5]


def scalar_variables(loops):
    if loops:
        xs = each(lambda i: nc.Variable(bounds=(-1, 1)))
        steps = each(lambda i: xs[i + 1] - xs[i] <= 0.3, N - 1)
        return nc.hstack(xs), sum(each(lambda i: (xs[i] - c[i]) ** 2 + abs(xs[i]) / 5)), [steps]
    x = nc.Variable(N, bounds=(-1, 1))
    return x, nc.sum_squares(x - c) + nc.norm1(x) / 5, [nc.diff(x) <= 0.3]


def simplices(loops):
    X = nc.Variable((N, 3))
    if loops:
        rows = each(lambda i: sum(X[i, j] for j in range(3)) == 1)
        return X, sum(each(lambda i: nc.sum_squares(X[i] - C[i]))), [rows, each(lambda i: X[i] >= 0)]
    return X, nc.sum_squares(X - C), [X.sum(axis=1) == 1, X >= 0]


def groups_in_balls(loops):
    X = nc.Variable((N, 3))
    if loops:
        penalty = nc.sum(each(lambda i: weights[i] * nc.norm(X[i])))
        return X, nc.sum_squares(X - C) + penalty, [each(lambda i: nc.norm(X[i]) <= 1)]
    return X, nc.sum_squares(X - C) + weights @ nc.norm(X, axis=1), [nc.norm(X, axis=1) <= 1]


def hinge(loops):
    w = nc.Variable(4)
    if loops:
        return w, sum(each(lambda i: nc.maximum(0, 1 - labels[i] * (A[i] @ w)))) + w @ w, []
    return w, nc.sum(nc.maximum(0, 1 - labels * (A @ w))) + w @ w, []


def worst_fit(loops):
    w = nc.Variable(4)
    return w, nc.max(nc.hstack(each(lambda i: (A[i] @ w - c[i]) ** 2)) if loops else (A @ w - c) ** 2), []


def control(loops):
    X, u = nc.Variable((N + 1, 2)), nc.Variable(N, bounds=(-2, 2))
    if loops:
        cost = sum(each(lambda t: nc.quad_form(X[t + 1], np.diag([2.0, 1.0])) + u[t] ** 2 / 10))
        return u, cost, [each(lambda t: X[t + 1] == F @ X[t] + G * u[t]), X[0] == 1]
    cost = nc.sum(X[1:] ** 2 @ np.array([2.0, 1.0])) + nc.sum_squares(u) / 10
    return u, cost, [X[1:] == X[:-1] @ F.T + nc.outer(u, G), X[0] == 1]


def running_stock(loops):
    x = nc.Variable(N)
    level, floors = 0, []
    for t in range(N):
        level = level + x[t] - weights[t]
        floors.append(level >= 0)
    return x, nc.sum_squares(x - c), [floors if loops else nc.cumsum(x - weights) >= 0]


def quadratic_limits(loops):
    X, P = nc.Variable((N, 3)), np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]])
    rows = nc.sum_squares(X @ np.linalg.cholesky(P), axis=1) <= 1
    return X, nc.sum_squares(X - C), [each(lambda i: nc.quad_form(X[i], P) <= 1) if loops else rows]


def ragged_sums(loops):
    x, picks = nc.Variable(2 * N), each(lambda i: list(range(i, i + 2 + i % 7)))
    incidence = np.array([np.isin(np.arange(2 * N), pick) for pick in picks], float)
    limits = each(lambda i: nc.sum(x[picks[i]]) <= c[i]) if loops else incidence @ x <= c
    return x, nc.sum_squares(x - 1), [limits]


MODELS = [
    *(lasso_in_a_box, scalar_variables, simplices, groups_in_balls, hinge, worst_fit),
    *(control, running_stock, quadratic_limits, ragged_sums),
]


def solved(model, loops):
    x, objective, groups = model(loops)
    problem = nc.Problem(nc.minimize(objective), groups)
    problem.solve()
    duals = [np.array([c.dual_value for c in g]) if isinstance(g, list) else g.dual_value for g in groups]
    return problem, [x.value, *duals]


@pytest.mark.parametrize("model", MODELS)
def test_loops_give_the_answer_and_the_duals_of_arrays(model):
    (looped, found), (twin, expected) = solved(model, True), solved(model, False)
    assert looped.status == twin.status == "optimal"
    assert looped.compile().solver == twin.compile().solver
    assert len(looped._compile(None, None)[1].model.parts) <= 4
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4)


def test_each_hinge_gets_its_weights():
    w = nc.Variable(4)
    hinges = each(lambda i: nc.maximum(0, 1 - labels[i] * (A[i] @ w)))
    nc.Problem(nc.minimize(sum(hinges) + w @ w)).solve()
    shares = np.array([term.dual_value[1] for term in hinges])
    assert 2 * w.value == pytest.approx((shares * labels) @ A, abs=1e-5)
