"""Linear models and the Jacobians of fits, against the tape's own derivatives."""

import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.compiler.pipeline import Compiler

RNG = np.random.default_rng(0)
X, y, Y = RNG.standard_normal((20, 12)), RNG.standard_normal(20), RNG.random((20, 3))
t = np.linspace(0, 1, 20)
MODELS = {
    "intercept": lambda w, W, b: nc.sum_squares(y - X @ w - 2 * b[0]) + nc.sum(nc.scad(w, 0.5, 3.7)),
    "sliced": lambda w, W, b: nc.sum(nc.exp(X[:, 1:] @ w[1:] + w[0])) - y @ (X @ w) + 3,
    "sparse": lambda w, W, b: nc.mean(nc.logistic(y * (sp.csr_array(X) @ w + b[1]))) + t[:12] @ w**4,
    "robust": lambda w, W, b: t @ nc.log1p((X @ w - y) ** 2) + nc.sum_squares(w[1:] - w[:-1]),
    "softmax": lambda w, W, b: nc.sum(nc.log_sum_exp(X @ W + b, axis=1)) - nc.sum(Y * (X @ W + b)),
    "tasks": lambda w, W, b: nc.sum_squares(X @ W - Y) + nc.sum(nc.mcp(nc.norm(W, 2, axis=1), 1.0, 3)),
    "weighted tasks": lambda w, W, b: nc.sum(Y * (X @ W - 1) ** 2),
    "form": lambda w, W, b: nc.quad_form(w[::-1], X.T @ X) + nc.sum(nc.huber(X @ w)),
}


def oracles(objective):
    return Compiler(objective, 1.0, []).compile(None, "fast")[1].problem


def whole(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.mark.parametrize("name", MODELS)
def test_a_linear_model_and_its_restrictions_have_the_derivatives_of_the_tape(name):
    problem = oracles(MODELS[name](nc.Variable(12), nc.Variable((12, 3)), nc.Variable(3)))
    model, size, rng = problem.linear_model(), problem.h.size, np.random.default_rng(1)
    for count in (size, 5, 5):  # the second restriction inherits from the first
        index, x = np.sort(rng.choice(size, count, replace=False)), np.zeros(size)
        x[index] = own = 0.3 * rng.standard_normal(count)
        part, at = model if count == size else model.restricted(index), problem.evaluate(x)
        assert part(own).value == pytest.approx(at.value)
        assert part(own).pullback(1.0, None) == pytest.approx(at.pullback(1.0, None)[index])
        exact = np.array([*map(problem.hessian_product(x, 1.0, None), np.eye(size)[index])])[:, index]
        hessian = part.hessian(own)
        assert hessian.times(own) == pytest.approx(exact @ own)
        for some in (np.arange(0, count, 2), np.arange(count)):
            assert whole(hessian.block(some)) == pytest.approx(exact[np.ix_(some, some)], abs=1e-10)


@pytest.mark.parametrize("loss", [lambda w: nc.log_sum_exp(X @ w), lambda w: (X @ w) @ nc.exp(X @ w[::-1])])
def test_a_loss_that_mixes_rows_or_maps_is_no_linear_model(loss):
    assert oracles(loss(nc.Variable(12))).linear_model() is None


@pytest.mark.parametrize(
    "curve",
    [
        lambda p: p[0] * np.exp(-p[1] * t) / (1 + p[1] ** 2) + p[2] * np.sin(p[3] * t + p[0]),
        lambda p: np.tanh(X[:, :4] @ p) * p[0] + np.sum(p**2) * t,
        lambda p: np.exp(t[:, None] * p) * p[::-1],
    ],
)
def test_the_jacobian_of_a_fit_matches_complex_steps(curve):
    x = np.array([0.3, -0.7, 1.1, 2.0])
    residuals, jacobian = oracles(nc.sum_squares(curve(nc.Variable(4)) - 1)).least_squares().linearize(x)
    assert residuals == pytest.approx(np.ravel(curve(x)) - 1)
    assert jacobian.T == pytest.approx(
        np.array([1e30 * np.ravel(curve(x + 1e-30j * d)).imag for d in np.eye(4)])
    )
