"""Each family as a user writes it in ncmodel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import ncmodel as nc
from tests.benchmarks.suite.judge import Case


class Model(NamedTuple):
    problem: nc.Problem
    answer: Callable[[], dict[str, Any]]  # the judge's arguments, after a solve


def tolerances(case: Case) -> dict[str, float]:
    given = {"tol": case.rho, "feas_tol": case.eta, "max_tol": case.rho_y}
    return {name: value for name, value in given.items() if value}


def quadratic(q: dict[str, Any], z: nc.Expression) -> nc.Expression:
    return q["a1"] / 2 * nc.sum_squares(q["C"] @ z - q["d"]) - q["a2"] / 2 * nc.sum_squares(q["DB"] @ z)


def qm(x0, n, **q):
    Z = nc.Variable((n, n), symmetric=True, value=x0)
    problem = nc.Problem(nc.minimize(quadratic(q, nc.vec(Z))), [Z >> 0, nc.trace(Z) == 1])
    return Model(problem, lambda: {"x": Z.value})


def svm(x0, U, v):
    z = nc.Variable(x0.shape, value=x0)
    f = nc.mean(1 - nc.tanh(v * (U @ z))) + nc.sum_squares(z) / (2 * len(v))
    return Model(nc.Problem(nc.minimize(f)), lambda: {"x": z.value})


def lcqm(x0, n, A, b, **q):
    Z = nc.Variable((n, n), symmetric=True, value=x0)
    linear = A @ nc.vec(Z) == b
    problem = nc.Problem(nc.minimize(quadratic(q, nc.vec(Z))), [linear, Z >> 0, nc.trace(Z) == 1])
    return Model(problem, lambda: {"x": Z.value, "p": linear.dual_value})


def spca(x0, Sigma, nu, b, k):
    Pi = nc.Variable(Sigma.shape, symmetric=True, value=x0[0])
    Phi = nc.Variable(Sigma.shape, value=x0[1])
    link = Pi - Phi == 0
    fantope = [Pi >> 0, Pi << np.eye(len(Sigma)), nc.trace(Pi) == k]
    problem = nc.Problem(nc.minimize(nc.vdot(Sigma, Pi) + nc.sum(nc.mcp(Phi, nu, b))), [link, *fantope])
    return Model(problem, lambda: {"x": np.stack([Pi.value, Phi.value]), "p": link.dual_value})


def qcqm(x0, n, P, Q, **q):
    Z = nc.Variable((n, n), symmetric=True, value=x0)
    cone = ((P @ Z).T @ (P @ Z) + Q.T @ Q @ Z + Z @ Q.T @ Q) / 2 << np.eye(n) / n**2
    problem = nc.Problem(nc.minimize(quadratic(q, nc.vec(Z))), [cone, Z >> 0, Z << np.eye(n) / np.sqrt(n)])
    return Model(problem, lambda: {"x": Z.value, "p": cone.dual_value})


def mqv(x0, n, forms):
    x = nc.Variable(n, nonneg=True, value=x0)
    worst = nc.max(nc.hstack([quadratic(q, x) for q in forms]))
    problem = nc.Problem(nc.minimize(worst), [nc.sum(x) == 1])
    return Model(problem, lambda: {"x": x.value, "y": worst.dual_value})


def trr(x0, A, b, alpha):
    x = nc.Variable(x0.shape, value=x0)
    worst = nc.max(alpha * nc.log1p(nc.logistic(-b * (A @ x)) / alpha))
    return Model(nc.Problem(nc.minimize(worst)), lambda: {"x": x.value, "y": worst.dual_value})


def cvar(x0, A, b, alpha, cap):
    x, y = nc.Variable(x0.shape, value=x0), nc.Variable(len(b))
    losses = alpha * nc.log1p(nc.logistic(-b * (A @ x)) / alpha)
    tail = nc.max_over(y, y @ losses, [y >= 0, y <= cap, nc.sum(y) == 1])
    return Model(nc.Problem(nc.minimize(tail)), lambda: {"x": x.value, "y": y.value})


def pc(x0, A, B, noise, R):
    X, y = nc.Variable(x0.shape, value=x0), nc.Variable(x0.shape[1])
    direct, cross = np.einsum("kkn->kn", A), A * (1 - np.eye(len(A)))[:, :, None]
    rate = nc.sum(nc.log1p(direct * X / (noise + B * y + nc.einsum("jkn,jn->kn", cross, X))))
    jammed = nc.max_over(y, -rate, [y >= 0, y <= y.size / 2])
    return Model(nc.Problem(nc.minimize(jammed), [X >= 0, X <= R]), lambda: {"x": X.value, "y": y.value})


def boxmc(x0, A, weight, theta):
    X = nc.Variable(A.shape, value=x0)
    f = nc.sum_squares(X[A.row, A.col] - A.data) / 2 + weight * nc.sum(nc.log1p(nc.sigma(X) / theta))
    low, high = X >= 0, X <= 5
    problem = nc.Problem(nc.minimize(f), [low, high])
    return Model(problem, lambda: {"x": X.value, "p": high.dual_value - low.dual_value})


def ballmc(x0, A, weight, theta, bump, radius, blocks):
    X = nc.Variable(A.shape)
    f = nc.sum_squares(X[A.row, A.col] - A.data) / 2
    p, q = A.shape[0] // blocks, A.shape[1] // blocks
    for i, j in np.ndindex(blocks, blocks):
        s = nc.sigma(X[i * p : (i + 1) * p, j * q : (j + 1) * q])
        f += weight * nc.sum(nc.log1p(s / theta)) + bump * (1 - nc.exp(-nc.sum_squares(s) / (2 * theta)))
    return Model(nc.Problem(nc.minimize(f), [nc.norm(X, "fro") <= radius]), lambda: {"x": X.value})


blockmc = ballmc


def lcqp(x0, Q, c, A, b, lam):
    x = nc.Variable(x0.shape, bounds=(-1, 1), value=x0)
    f, h = nc.smooth(nc.quad_form(x, Q) / 2 + c @ x), nc.prox(lam * nc.norm1(x))
    linear = A @ x == b
    return Model(nc.Problem(nc.minimize(f + h), [linear]), lambda: {"x": x.value, "p": linear.dual_value})


def mcp(x0, X, y, lam, gamma):
    w = nc.Variable(x0.shape, value=x0)
    f = nc.sum_squares(X @ w - y) / (2 * len(y)) + nc.sum(nc.mcp(w, lam, gamma))
    return Model(nc.Problem(nc.minimize(f)), lambda: {"x": w.value})


def nmf(x0, Y, rank):
    W, H = (nc.Variable(part.shape, nonneg=True, value=part) for part in np.split(x0, [len(Y)]))
    problem = nc.Problem(nc.minimize(nc.sum_squares(W @ H.T - Y) / 2))
    return Model(problem, lambda: {"x": np.vstack([W.value, H.value])})


def build(case: Case) -> Model:
    return globals()[case.family](case.x0, **case.data)
