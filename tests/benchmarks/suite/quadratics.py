"""Indefinite quadratics with a prescribed curvature pair."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.io
import scipy.optimize
import scipy.sparse as sp
import scipy.special

from tests.benchmarks.suite.judge import Array
from tests.benchmarks.suite.maps import (
    on_eigenvalues,
)


def sparse_uniform(rng: np.random.Generator, rows: int, cols: int, density: float) -> sp.csr_array:
    return sp.random_array((rows, cols), density=density, rng=rng, format="csr")


def symmetric_rows(rng: np.random.Generator, rows: int, n: int, density: float) -> sp.csr_array:
    """Each row is a flattened symmetric matrix, so either flattening order serves."""
    half = sparse_uniform(rng, rows, n * n, density / 2)
    return sp.csr_array(half + half[:, np.arange(n * n).reshape(n, n).T.ravel()])


def indefinite(rng: np.random.Generator, C: Any, B: Any, m: float, M: float) -> dict[str, Any]:
    """Data of a1/2 |Cz - d|^2 - a2/2 |DBz|^2 whose Hessian spectrum spans [-m, M]."""
    DB = sp.csr_array(sp.diags_array(rng.integers(1, 1001, B.shape[0]).astype(float)) @ B)
    K = sp.vstack([C, DB])
    R = on_eigenvalues((K @ K.T).toarray(), lambda w: np.sqrt(np.maximum(w, 0)))

    def spectrum(log_ratio: float) -> Array:
        weights = np.r_[np.ones(C.shape[0]), np.full(B.shape[0], -np.exp(log_ratio))]
        return np.linalg.eigvalsh((R * weights) @ R)[[0, -1]]

    log_ratio = scipy.optimize.brentq(lambda t: spectrum(t) @ [M, m], -60, 10, xtol=1e-12)
    a1 = M / spectrum(log_ratio)[1]
    return {"C": C, "DB": DB, "d": rng.random(C.shape[0]), "a1": a1, "a2": a1 * np.exp(log_ratio)}


def quadratic(q: dict[str, Any]) -> Callable[[Array], tuple[float, Array]]:
    Ct, DBt = sp.csr_array(q["C"].T), sp.csr_array(q["DB"].T)

    def f_grad(x: Array) -> tuple[float, Array]:
        r, s = q["C"] @ x.ravel() - q["d"], q["DB"] @ x.ravel()
        gradient = Ct @ (q["a1"] * r) - DBt @ (q["a2"] * s)
        return (q["a1"] * (r @ r) - q["a2"] * (s @ s)) / 2, gradient.reshape(x.shape)

    return f_grad


def quadratic_matrix(rng: Any, rows: int, n: int, density: float, M: float) -> dict[str, Any]:
    C, B = symmetric_rows(rng, rows, n, density), symmetric_rows(rng, n, n, density)
    return indefinite(rng, C, B, 10.0, M) | {"n": n}
