"""Plain projections and proximal maps for the judge and the peers, independent of ncmodel's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.io
import scipy.optimize
import scipy.special

from tests.benchmarks.suite.judge import Array


def capped_simplex(v: Array, total: float = 1.0, cap: float = np.inf) -> Array:
    if cap >= total:
        ranked = np.sort(v)[::-1]
        shift = np.max((np.cumsum(ranked) - total) / np.arange(1, v.size + 1))
    else:
        excess = lambda t: np.clip(v - t, 0, cap).sum() - total  # noqa: E731
        shift = scipy.optimize.brentq(excess, v.min() - cap, v.max(), xtol=1e-15)
    return np.clip(v - shift, 0, cap)


def on_eigenvalues(X: Array, fn: Callable[[Array], Array]) -> Array:
    w, V = np.linalg.eigh((X + X.T) / 2)
    w = fn(w)
    keep = w != 0
    return (V[:, keep] * w[keep]) @ V[:, keep].T


def on_singular_values(X: Array, fn: Callable[[Array], Array]) -> Array:
    U, s, Vt = np.linalg.svd(X, full_matrices=False)
    return (U * fn(s)[..., None, :]) @ Vt


def shrink(x: Array, t: float) -> Array:
    return np.sign(x) * np.maximum(np.abs(x) - t, 0)


def mcp_concave_part(x: Array, lam: float, gamma: float) -> tuple[float, Array]:
    """MCP minus lam * |x|."""
    c = np.clip(x, -gamma * lam, gamma * lam)
    return float(np.sum(c * c / 2 - c * x) / gamma), -c / gamma


def spectraplex(X: Array, t: float) -> Array:
    return on_eigenvalues(X, capped_simplex)
