"""Upper bounds on the largest eigenvalue and on the operator norm, from products alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ncmodel.arrays import EPS, Array, length

Product = Callable[[Array], Array]

EXACT_UP_TO = 200  # the order of an operator that is written out and decomposed
FAILURE = 1e-8  # the probability, over the random start, that a Lanczos bound is too small
MOST_STEPS = 2000
KEPT_ENTRIES = 20_000_000  # of Lanczos vectors, for reorthogonalisation


def random_start(size: int) -> Array:
    return np.random.default_rng(7919).standard_normal(size)


def written_out(product: Product, size: int) -> Array:
    """The matrix of a symmetric operator."""
    matrix = np.array([product(unit) for unit in np.eye(size)])
    symmetric: Array = (matrix + matrix.T) / 2
    return symmetric


def lanczos(product: Product, start: Array, steps: int) -> Iterator[tuple[list[float], list[float], Array]]:
    """After each step: the tridiagonal matrix's diagonal, the residuals' norms, and the vectors kept."""
    basis = np.empty((min(steps, KEPT_ENTRIES // start.size), start.size))
    vector, previous = start / length(start), start
    diagonal: list[float] = []
    residuals: list[float] = []
    for step in range(steps):
        following = product(vector) - (residuals[-1] if step else 0.0) * previous
        diagonal.append(float(vector @ following))
        following -= diagonal[-1] * vector
        if step < len(basis):
            basis[step] = vector
            for _ in range(2):
                following -= (basis[: step + 1] @ following) @ basis[: step + 1]
        residuals.append(length(following))
        if not math.isfinite(residuals[-1]):
            return
        yield diagonal, residuals, basis[: step + 1]
        if residuals[-1] <= 8 * EPS * max(map(abs, diagonal + residuals[:-1])):
            return
        vector, previous = following / residuals[-1], vector


def tridiagonal(diagonal: list[float], residuals: list[float]) -> Array:
    beside = residuals[:-1]
    matrix: Array = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
    return matrix


def beyond_ritz(ritz: Array, residuals: list[float], size: int) -> float:
    """How far above the largest Ritz value an eigenvalue can lie, but for the probability `FAILURE`.

    The Lanczos polynomial p has |p(A) v| = 1, so |p(eigenvalue)| <= 1 / |v's component along its eigenvector|
    (van Dorsselaer, Hochstenbach and van der Vorst), and that component is seldom tiny.
    """
    if min(residuals) == 0:
        return 0.0
    level = np.log(residuals).sum() + math.log(math.sqrt(2 * size / math.pi) / FAILURE)
    gaps = ritz[-1] - ritz
    high = level / len(ritz)  # the logarithm of a distance at which |p| is surely above the level
    low = high - 80
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (
            (low, middle) if np.log(gaps + math.exp(middle) + 5e-324).sum() >= level else (middle, high)
        )
    return math.exp(high)


def rounded_up(values: Array) -> float:
    """The largest of computed eigenvalues, with a margin for rounding; at least 0."""
    margin = 4 * (len(values) + 4) * EPS * float(np.abs(values).max())
    return max(float(values[-1]) + margin, 0.0)


def largest_eigenvalue(product: Product, size: int) -> float:
    """A bound on max(0, the largest eigenvalue) of a symmetric operator; as a rule within 0.1% of it."""
    if size <= EXACT_UP_TO:
        matrix = written_out(product, size)
        return rounded_up(np.linalg.eigvalsh(matrix)) if np.isfinite(matrix).all() else math.inf
    from scipy.linalg import eigvalsh_tridiagonal

    bound, check = math.inf, 1
    for diagonal, residuals, _ in lanczos(product, random_start(size), min(size, MOST_STEPS)):
        step = len(diagonal)
        if step < min(check, size, MOST_STEPS) and residuals[-1] > 1e-8 * max(residuals):
            continue
        check = step + 1 + step // 10
        ritz = eigvalsh_tridiagonal(np.array(diagonal), np.array(residuals[:-1]))
        gap = beyond_ritz(ritz, residuals, size)
        bound = min(bound, rounded_up(ritz + gap))
        if (
            not bound
            or gap
            <= (1e-6 if step < 20 else 1e-3 if step < 300 else 2e-2) * ritz[-1] + 1e-12 * np.abs(ritz).max()
        ):
            break
    return bound


def operator_norm(matrix: Any) -> float:
    """A bound on the largest singular value of a dense or sparse matrix, or of a `LinearOperator`."""
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    wide, size = tall.T, tall.shape[1]
    if not size:
        return 0.0
    if isinstance(tall, np.ndarray) and size <= 1500 and size * tall.size <= 1e10:
        gram = wide @ tall
        return math.sqrt(rounded_up(np.linalg.eigvalsh(gram))) if np.isfinite(gram).all() else math.inf
    return math.sqrt(largest_eigenvalue(lambda v: np.asarray(wide @ (tall @ v)), size))
