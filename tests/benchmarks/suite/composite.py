"""Composite and constrained families: five from the thesis, and three on which a peer is at home."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm

from tests.benchmarks.suite.judge import Array, Case, relative
from tests.benchmarks.suite.maps import (
    mcp_concave_part,
    on_eigenvalues,
    shrink,
    spectraplex,
)
from tests.benchmarks.suite.quadratics import (
    quadratic,
    quadratic_matrix,
    sparse_uniform,
    symmetric_rows,
)


def qm(rng: Any, M: float) -> Case:
    q = quadratic_matrix(rng, 50, 200, 0.025, M)
    f_grad, x0 = quadratic(q), np.eye(200) / 200
    rho = relative(1e-7, f_grad(x0)[1])
    return Case("qm", q, x0, f_grad, spectraplex, 1 / M, rho, curvature=(10.0, M))


def svm(rng: Any, n: int, k: int) -> Case:
    U = sparse_uniform(rng, k, n, 0.05)
    v = np.sign(U @ rng.standard_normal(n))
    Ut = sp.csr_array(U.T)

    def f_grad(z: Array) -> tuple[float, Array]:
        t = np.tanh(v * (U @ z))
        return (np.sum(1 - t) + z @ z / 2) / k, (Ut @ (v * (t * t - 1)) + z) / k

    x0 = np.zeros(n)
    return Case("svm", {"U": U, "v": v}, x0, f_grad, lambda x, t: x, 1.0, relative(1e-3, f_grad(x0)[1]))


def lcqm(rng: Any, M: float) -> Case:
    n = 50
    q = quadratic_matrix(rng, 10, n, 0.01, M)
    A = symmetric_rows(rng, 10, n, 0.01)
    At, b = sp.csr_array(A.T), A @ np.eye(n).ravel() / n
    V, weights = rng.random((n, 3)), rng.random(3)
    V /= norm(V, axis=0)
    f_grad, x0 = quadratic(q), (V * weights / weights.sum()) @ V.T
    return Case(
        "lcqm", q | {"A": A, "b": b}, x0, f_grad, spectraplex, 1 / M, relative(1e-4, f_grad(x0)[1]),
        eta=relative(1e-4, A @ x0.ravel() - b), g=lambda X: A @ X.ravel() - b,
        g_adjoint=lambda X, p: (At @ p).reshape(n, n), project_S=np.zeros_like, curvature=(10.0, M),
    )  # fmt: skip


def spca(rng: Any, s: int, planted: bool = False) -> Case:
    """The thesis's instance, or (planted) one whose sign and weight recover the sparse component."""
    n, nu, b = 100, 2.0 if planted else 100.0, 0.1
    P = rng.standard_normal((n, n))
    P[:, 0] = (np.arange(n) < s) / np.sqrt(s)
    P = np.linalg.qr(P)[0] if planted else P
    Sigma = np.cov((P * np.sqrt(np.r_[100.0, np.ones(n - 1)])) @ rng.standard_normal((n, 100)))
    Sigma = -Sigma if planted else Sigma

    def f_grad(x: Array) -> tuple[float, Array]:
        value, gradient = mcp_concave_part(x[1], nu, b)
        return np.vdot(Sigma, x[0]) + value, np.stack([Sigma, gradient])

    x0 = np.zeros((2, n, n))
    x0[0, 0, 0] = 1
    return Case(
        "spca", {"Sigma": Sigma, "nu": nu, "b": b, "k": 1}, x0, f_grad,
        lambda x, t: np.stack([spectraplex(x[0], t), shrink(x[1], t * nu)]), 1e-3,
        relative(1e-6, f_grad(x0)[1]), h=lambda x: nu * np.abs(x[1]).sum(), eta=2e-3,
        g=lambda x: x[0] - x[1], g_adjoint=lambda x, p: np.stack([p, -p]), project_S=np.zeros_like,
        curvature=(1 / b, 0.0),
    )  # fmt: skip


def qcqm(rng: Any, M: float, tol: float = 1e-2) -> Case:
    n = 50
    q = quadratic_matrix(rng, 10, n, 0.01, M)
    P, Q = rng.random((n, n)) / np.sqrt(n), rng.random((n, n)) / n
    PP, QQ = P.T @ P, Q.T @ Q

    def g(Z: Array) -> Array:
        return (Z @ PP @ Z + QQ @ Z + Z @ QQ) / 2 - np.eye(n) / n**2

    def g_adjoint(Z: Array, p: Array) -> Array:
        G = (PP @ Z + QQ) @ (p + p.T) / 2
        return (G + G.T) / 2

    f_grad, x0 = quadratic(q), np.zeros((n, n))
    return Case(
        "qcqm", q | {"P": P, "Q": Q}, x0, f_grad,
        lambda Z, t: on_eigenvalues(Z, lambda w: np.clip(w, 0, n**-0.5)), 1 / M,
        relative(tol, f_grad(x0)[1]), eta=tol, g=g, g_adjoint=g_adjoint,
        project_S=lambda G: on_eigenvalues(G, lambda w: np.minimum(w, 0)), curvature=(10.0, M),
    )  # fmt: skip


def lcqp(rng: Any, n: int) -> Case:
    Q = rng.standard_normal((n, n))
    Q = (Q + Q.T) / np.sqrt(2 * n) + 1.5 * np.eye(n)
    c, A = rng.standard_normal(n), rng.standard_normal((n // 10, n)) / np.sqrt(n)
    b, lam = A @ rng.uniform(-0.5, 0.5, n), 0.3

    def f_grad(x: Array) -> tuple[float, Array]:
        Qx = Q @ x
        return x @ Qx / 2 + c @ x, Qx + c

    low, high = np.linalg.eigvalsh(Q)[[0, -1]]
    return Case(
        "lcqp", {"Q": Q, "c": c, "A": A, "b": b, "lam": lam}, np.zeros(n), f_grad,
        lambda x, t: np.clip(shrink(x, t * lam), -1, 1), 1 / high, relative(1e-6, c),
        h=lambda x: lam * np.abs(x).sum(), eta=relative(1e-6, b), g=lambda x: A @ x - b,
        g_adjoint=lambda x, p: A.T @ p, project_S=np.zeros_like, curvature=(-low, high),
    )  # fmt: skip


def mcp(rng: Any, n: int, p: int) -> Case:
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
    truth = np.zeros(p)
    truth[rng.choice(p, n // 20, replace=False)] = rng.standard_normal(n // 20)
    y = X @ truth + rng.standard_normal(n)
    lam, gamma = 0.05 * np.abs(X.T @ y).max() / n, 3.0

    def f_grad(w: Array) -> tuple[float, Array]:
        r, (value, gradient) = X @ w - y, mcp_concave_part(w, lam, gamma)
        return r @ r / (2 * n) + value, X.T @ r / n + gradient

    return Case(
        "mcp", {"X": X, "y": y, "lam": lam, "gamma": gamma}, np.zeros(p), f_grad,
        lambda w, t: shrink(w, t * lam), 0.05, relative(1e-6, X.T @ y / n),
        h=lambda w: lam * np.abs(w).sum(),
    )  # fmt: skip


def nmf(rng: Any, rows: int, cols: int, rank: int) -> Case:
    left, right = (rng.random((k, rank)) * (rng.random((k, rank)) < 0.5) for k in (rows, cols))
    Y = left @ right.T + 0.1 * rng.random((rows, cols))

    def f_grad(x: Array) -> tuple[float, Array]:
        W, H = x[:rows], x[rows:]
        R = W @ H.T - Y
        return np.vdot(R, R) / 2, np.vstack([R @ H, R.T @ W])

    x0 = rng.random((rows + cols, rank)) / 2
    positive = lambda x, t: np.maximum(x, 0)  # noqa: E731
    return Case("nmf", {"Y": Y, "rank": rank}, x0, f_grad, positive, 1e-3, relative(1e-5, f_grad(x0)[1]))
