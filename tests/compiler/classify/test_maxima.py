"""Max terms: values, maximisers and errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ncmodel as nc

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((12, 3)), RNG.standard_normal(12)


@pytest.mark.parametrize("variant", ["fast", "relaxed", "static"])
def test_the_value_is_the_true_maximum(variant):
    x = nc.Variable(bounds=(-5, 5), value=3)
    worst = nc.max(nc.hstack([(x - 1) ** 2, 4 * (x + 1) ** 2]))
    problem = nc.Problem(nc.minimize(2 * worst))
    problem.solve(variant=variant, tol=1e-4, max_tol=1e-3)
    assert problem.result.solver == "AIPP.S" and problem.value == pytest.approx(2 * worst.value, rel=1e-12)
    assert x.value == pytest.approx(-1 / 3, abs=1e-3)
    assert_allclose(worst.dual_value, [2 / 3, 1 / 3], atol=1e-3)


def test_a_minimum_that_is_maximised():
    payoff, p = np.array([[3.0, -1.0], [-2.0, 1.0]]), nc.Variable(2, nonneg=True)
    least = nc.min(p @ payoff)
    assert nc.Problem(nc.maximize(least), [nc.sum(p) == 1]).solve() == pytest.approx(1 / 7, abs=1e-6)
    assert_allclose(least.dual_value, [2 / 7, 5 / 7], atol=1e-5)


def test_several_maxima_and_their_shapes():
    X = nc.Variable((2, 3))
    by_column, larger = nc.max(X, axis=0), nc.maximum(X[0], 2 * X[1], 0)
    target = np.array([[9.0, 0, 9], [0, 9, 0]])
    nc.Problem(nc.minimize(nc.sum(by_column) + nc.sum(larger) + nc.sum_squares(X - target))).solve()
    assert_allclose(by_column.dual_value, target / 9, atol=1e-6)
    assert_allclose(larger.dual_value, np.vstack([target / 9, np.zeros(3)]), atol=1e-6)


@pytest.mark.parametrize(
    ("choices", "equivalent"),
    [
        (lambda y: [y >= 0, nc.sum(y) == 1], nc.max),
        (lambda y: [y >= 0, y <= 1, nc.sum(y) == 4], lambda r: nc.sum_largest(r, 4)),
        (lambda y: [abs(y) <= 1], nc.norm1),
        (lambda y: [nc.norm(y) <= 2], lambda r: 2 * nc.norm(r)),
        (lambda y: [nc.norm1(y) <= 1], nc.norm_inf),
        (lambda y: [abs(y) <= 1, nc.norm1(y) <= 3], lambda r: nc.sum_largest(abs(r), 3)),
        (lambda y: [nc.norm(np.arange(1, 13) * y) <= 1], lambda r: nc.norm(r / np.arange(1, 13))),
        (lambda y: [y >= 0, nc.constraint(nc.sum(y) <= 1)], lambda r: nc.pos(nc.max(r))),
        (lambda y: [y >= 0, y <= 1, nc.constraint(nc.sum(y) == 4)], lambda r: nc.sum_largest(r, 4)),
    ],
)
@pytest.mark.parametrize("pairing", [lambda y, r: y @ r, lambda y, r: nc.einsum("i,i", r, y + 1) - nc.sum(r)])
def test_a_linear_inner_maximum_is_a_support_function(choices, equivalent, pairing):
    x, y = nc.Variable(3), nc.Variable(12)
    residual, ridge = A @ x - B, nc.sum_squares(x)
    expected = nc.Problem(nc.minimize(equivalent(residual) + ridge)).solve()
    inner = nc.max_over(y, pairing(y, residual), choices(y))
    problem = nc.Problem(nc.minimize(inner + ridge))
    assert problem.solve(warm_start=False) == pytest.approx(expected, abs=1e-5)
    assert y.value @ residual.value + ridge.value == pytest.approx(expected, abs=1e-4)
    assert inner.value == pytest.approx(equivalent(residual).value, abs=1e-5)


def test_a_concave_inner_maximum_is_huber():
    x, y = nc.Variable(3), nc.Variable(12, bounds=(-0.5, 0.5))
    expected = nc.Problem(nc.minimize(nc.sum(nc.huber(A @ x - B, 0.5)))).solve()
    problem = nc.Problem(nc.minimize(2 * nc.max_over(y, y @ (A @ x - B) - nc.sum_squares(y) / 2)))
    assert problem.solve(warm_start=False) == pytest.approx(expected, abs=1e-6)
    assert_allclose(y.value, np.clip(A @ x.value - B, -0.5, 0.5), atol=1e-5)
    assert {"m", "Lx", "Ly", "diameter", "xi"} <= problem.compile().parameters.keys()


def test_a_norm_of_y_that_is_subtracted_makes_a_dead_zone():
    x, y = nc.Variable(3), nc.Variable(12, bounds=(-1, 1))
    expected = nc.Problem(nc.minimize(nc.sum(nc.pos(abs(A @ x - B) - 0.3)))).solve()
    problem = nc.Problem(nc.minimize(nc.max_over(y, y @ (A @ x - B) - 0.3 * nc.norm1(y))))
    assert problem.solve(warm_start=False) == pytest.approx(expected, abs=1e-5)


def test_a_robust_constraint():
    x, u = nc.Variable(2), nc.Variable(2)
    worst = nc.max_over(u, (np.ones(2) + u) @ x, [nc.norm(u) <= 0.5])
    value = nc.Problem(nc.maximize(nc.sum(x)), [worst <= 1]).solve()
    assert value == pytest.approx(2 / (2 + 0.5 * np.sqrt(2)), abs=1e-6)
    assert_allclose(u.value, np.full(2, 0.5 / np.sqrt(2)), atol=1e-4)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda x, y: nc.max_over(y, nc.sum_squares(x - y), [abs(y) <= 1]), "not concave in y"),
        (lambda x, y: nc.max_over(y, x @ y, [y >= 0]), "unbounded"),
        (lambda x, y: nc.max_over(y, x @ y, [y >= 0, y[0] - y[1] <= 1, y[1] - y[0] <= 1]), "unbounded"),
        (lambda x, y: nc.max_over(y, x @ y, [y >= 1, y <= 2, nc.sum(y) == 1]), "is empty"),
        (lambda x, y: nc.max_over(y, x @ y, [abs(y) <= 2, y @ y >= 1]), "not be convex"),
        (lambda x, y: nc.max_over(y, x @ y, [abs(y) <= 1]) + nc.sum(y), "outside its max_over"),
        (lambda x, y: nc.max_over(y, x @ y, [y >= 0, y <= x]), "must be fixed"),
        (lambda x, y: -nc.max_over(y, x @ y - y @ y, [abs(y) <= 1]), "being maximised"),
    ],
)
def test_errors_say_what_is_wrong(model, words):
    objective = model(nc.Variable(2, name="x"), nc.Variable(2, name="y"))
    with pytest.raises(nc.CurvatureError, match=words):
        nc.Problem(nc.minimize(objective)).compile()
