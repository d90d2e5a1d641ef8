"""Matrix completion with spectral penalties."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm

from tests.benchmarks.suite.data import ratings
from tests.benchmarks.suite.judge import Array, Case, relative
from tests.benchmarks.suite.maps import (
    on_singular_values,
    shrink,
)


def completion(A: Any, weight: float, theta: float, bump: float, blocks: int = 1) -> tuple[Any, ...]:
    """Squared error on A's stored entries, plus the spectral penalties of each block.

    The penalty is weight * sum log(1 + s/theta) + bump * (1 - exp(-|s|^2 / (2 theta))). Its slope
    at zero, weight/theta, times the nuclear norm is the nonsmooth part.
    """
    slope, (rows, cols) = weight / theta, A.shape
    shape = (blocks, rows // blocks, blocks, cols // blocks)
    split = lambda X: X.reshape(shape).swapaxes(1, 2)  # noqa: E731
    join = lambda X: X.swapaxes(1, 2).reshape(rows, cols)  # noqa: E731

    def f_grad(X: Array) -> tuple[float, Array]:
        U, s, Vt = np.linalg.svd(split(X), full_matrices=False)
        decay = np.exp(-np.sum(s * s, axis=-1, keepdims=True) / (2 * theta))
        value = np.sum(weight * np.log1p(s / theta) - slope * s) + bump * np.sum(1 - decay)
        ds = weight / (theta + s) - slope + bump / theta * decay * s
        gradient, error = join((U * ds[..., None, :]) @ Vt), X[A.row, A.col] - A.data
        gradient[A.row, A.col] += error
        return value + error @ error / 2, gradient

    def prox(X: Array, t: float) -> Array:
        return join(on_singular_values(split(X), lambda s: shrink(s, t * slope)))

    return f_grad, prox, lambda X: slope * np.linalg.svd(split(X), compute_uv=False).sum()


def boxmc(rng: Any, beta: float) -> Case:
    A, mu, theta = ratings("jester"), 2.0, np.sqrt(2)
    f_grad, prox, h = completion(A, mu * beta, theta, 0.0)
    return Case(
        "boxmc", {"A": A, "weight": mu * beta, "theta": theta}, np.zeros(A.shape), f_grad, prox, 0.25,
        relative(1e-2, A.data), h=h, eta=1e-2, g=lambda X: X, g_adjoint=lambda X, p: p,
        project_S=lambda X: np.clip(X, 0, 5),
    )  # fmt: skip


def in_ball(family: str, A: Any, mu: float, alpha: float, blocks: int) -> Case:
    beta, theta = 20.0, 1.0
    radius = np.sqrt(np.prod(A.shape)) * np.abs(A.data).max()
    f_grad, shrunk, h = completion(A, mu * beta, theta, alpha * beta, blocks)

    def prox(X: Array, t: float) -> Array:
        X = shrunk(X, t)
        return X * (radius / max(radius, norm(X)))

    data = {
        "A": A,
        "weight": mu * beta,
        "theta": theta,
        "bump": alpha * beta,
        "radius": radius,
        "blocks": blocks,
    }
    step = 1 / (1 + alpha * beta / theta)
    return Case(family, data, np.zeros(A.shape), f_grad, prox, step, relative(1e-6, A.data), h=h)


def ballmc(rng: Any, name: str) -> Case:
    return in_ball("ballmc", ratings(name), 2.0, 10.0, 1)


def blockmc(rng: Any, mu: float) -> Case:
    chance = np.kron(rng.random((5, 5)), np.ones((50, 100)))
    A = rng.binomial(10, chance) * (rng.random(chance.shape) < 0.25)
    return in_ball("blockmc", sp.coo_array(A.astype(float)), mu, 5 * mu, 5)
