"""Min-max families."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.optimize
import scipy.special

from tests.benchmarks.suite.data import read_libsvm
from tests.benchmarks.suite.judge import Array, Case, relative
from tests.benchmarks.suite.maps import (
    capped_simplex,
)
from tests.benchmarks.suite.quadratics import (
    indefinite,
    quadratic,
    sparse_uniform,
)


def max_of(
    family: str, data: Any, x0: Array, pieces: Any, prox: Any, step: float, tol: float, rho_y: float
) -> Case:
    """min_x max_i f_i(x); pieces(x) gives the f_i and a map from weights y to the gradient."""

    def f_grad(x: Array, y: Array) -> tuple[float, Array]:
        values, combine = pieces(x)
        return values.max(), combine(y)

    values = pieces(x0)[0]
    y0 = np.full(values.size, 1 / values.size)
    smoothed = capped_simplex(y0 + np.sqrt(2) / rho_y * values)
    return Case(
        family, data, x0, f_grad, prox, step, relative(tol, f_grad(x0, smoothed)[1]), rho_y=rho_y,
        y0=y0, grad_y=lambda x, y: pieces(x)[0], project_Y=capped_simplex,
    )  # fmt: skip


def mqv(rng: Any, M: float) -> Case:
    n = 200
    forms = [
        indefinite(rng, sparse_uniform(rng, 10, n, 0.05), sparse_uniform(rng, n, n, 0.05), 10.0, M)
        for _ in range(5)
    ]
    oracles = [quadratic(q) for q in forms]

    def pieces(x: Array) -> Any:
        values, gradients = zip(*(oracle(x) for oracle in oracles), strict=True)
        return np.array(values), lambda y: y @ np.array(gradients)

    simplex = lambda x, t: capped_simplex(x)  # noqa: E731
    return max_of("mqv", {"forms": forms, "n": n}, np.full(n, 1 / n), pieces, simplex, 1 / M, 1e-2, 1e-1)


def trr(rng: Any, name: str) -> Case:
    A, b = read_libsvm(name)
    alpha = 10.0

    def pieces(x: Array) -> Any:
        margin = -b * (A @ x)
        loss = np.logaddexp(0, margin)
        slope = -b * scipy.special.expit(margin) / (1 + loss / alpha)
        return alpha * np.log1p(loss / alpha), lambda y: A.T @ (y * slope)

    data = {"A": A, "b": b, "alpha": alpha}
    return max_of("trr", data, np.zeros(A.shape[1]), pieces, lambda x, t: x, 1.0, 1e-5, 1e-3)


def cvar(rng: Any, name: str) -> Case:
    """trr with no weight above 1/(0.9 n). There x = 0 is already stationary; here it is not."""
    worst = trr(rng, name)
    cap = 1 / (0.9 * worst.y0.size)
    project = partial(capped_simplex, cap=cap)

    def f_grad(x: Array, y: Array) -> tuple[float, Array]:
        return y @ worst.grad_y(x, y), worst.f_grad(x, y)[1]

    return replace(worst, family="cvar", data=worst.data | {"cap": cap}, f_grad=f_grad, project_Y=project)


def pc(rng: Any, K: int) -> Case:
    N, noise, R = K, 0.5, K ** (1 / K)
    A, B = rng.exponential(size=(K, K, N)), rng.exponential(size=(K, N))
    direct = np.einsum("kkn->kn", A)

    def powers(X: Array, y: Array) -> tuple[Array, Array]:
        total = noise + B * y + np.einsum("jkn,jn->kn", A, X)
        return total, total - direct * X

    def f_grad(X: Array, y: Array) -> tuple[float, Array]:
        total, rest = powers(X, y)
        gradient = np.einsum("jkn,kn->jn", A, 1 / rest - 1 / total) - direct / rest
        return np.log(rest / total).sum(), gradient

    def grad_y(X: Array, y: Array) -> Array:
        total, rest = powers(X, y)
        return (B * (1 / rest - 1 / total)).sum(axis=0)

    x0, y0 = np.zeros((K, N)), np.zeros(N)
    return Case(
        "pc", {"A": A, "B": B, "noise": noise, "R": R}, x0, f_grad, lambda X, t: np.clip(X, 0, R), 1e-3,
        relative(1e-1, f_grad(x0, y0)[1]), rho_y=1e-1, y0=y0, grad_y=grad_y,
        project_Y=lambda y: np.clip(y, 0, N / 2),
    )  # fmt: skip
