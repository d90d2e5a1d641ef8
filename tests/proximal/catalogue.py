"""One example of every kind of proximal map, each with the same function written for CVXPY."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ncmodel.proximal import (
    Blocks,
    Epigraph,
    GroupNorm,
    NormBall,
    OnEigenvalues,
    OnSingularValues,
    ProxFunction,
    SecondOrderCone,
    Separable,
    Simplex,
    SupportFunction,
    Transformed,
)
from ncmodel.proximal.entropy import Entropy

INF = np.inf
rng = np.random.default_rng(7)
LOW, HIGH, CENTER = -rng.random(12), rng.random(12), rng.normal(size=12)
SIGNED = rng.choice([-1, 1], 12) * rng.uniform(0.3, 3, 12)
HALF_OPEN = np.where(np.arange(12) % 3, LOW, -INF), np.where(np.arange(12) % 4, HIGH, INF)
THREE = np.array([0.5, 1.0, 2.5])
PICKED = np.array([11, 0, 7, 2])


class Example(NamedTuple):
    h: ProxFunction
    model: Callable[[Any, Any], tuple[Any, list[Any]]]  # (cvxpy, flat x) -> objective, constraints


def l1(size, weight=0.4):
    return Separable(size, left=-weight, right=weight)


def grid(cp, x, rows=3):
    return cp.reshape(x, (rows, x.size // rows), order="C")


def sums(cp, x):
    return cp.sum(grid(cp, x), axis=1)


def norms(cp, x, p=2):
    return cp.hstack([cp.pnorm(row, p) for row in grid(cp, x)])


def within(x, lower, upper):
    floored, capped = np.isfinite(lower), np.isfinite(upper)
    return [x[floored] >= lower[floored], x[capped] <= upper[capped]]


def symmetric(inner, model):
    def whole(cp, x):
        matrix = cp.Variable((inner.size, inner.size), symmetric=True)
        objective, constraints = model(cp, matrix)
        return objective, [*constraints, grid(cp, x, inner.size) == matrix]

    return Example(OnEigenvalues(inner.size, inner), whole)


def singular(shape, inner, model):
    return Example(OnSingularValues(shape, inner), lambda cp, x: model(cp, grid(cp, x, shape[0])))


EXAMPLES = {
    "zero": Example(Separable(12), lambda cp, x: (0, [])),
    "zero cone": Example(Separable(12, 0, 0), lambda cp, x: (0, [x == 0])),
    "orthant": Example(Separable(12, 0), lambda cp, x: (0, [x >= 0])),
    "half-open box": Example(Separable(12, *HALF_OPEN), lambda cp, x: (0, within(x, *HALF_OPEN))),
    "entropy": Example(
        Entropy(HIGH, CENTER, 1e-3, 2 + SIGNED**2),
        lambda cp, x: (CENTER @ x - HIGH @ cp.entr(x), [x >= 1e-3, x <= 2 + SIGNED**2]),
    ),
    "l1": Example(l1(12), lambda cp, x: (0.4 * cp.norm1(x), [])),
    "weighted l1": Example(
        l1(12, HIGH * (CENTER > 0)), lambda cp, x: ((HIGH * (CENTER > 0)) @ cp.abs(x), [])
    ),
    "linear": Example(Separable(12, left=LOW, right=LOW), lambda cp, x: (LOW @ x, [])),
    "hinge": Example(Separable(12, left=-1, center=1), lambda cp, x: (cp.sum(cp.pos(1 - x)), [])),
    "elastic net": Example(
        Separable(12, left=-0.4, right=0.4, quadratic=0.6),
        lambda cp, x: (0.4 * cp.norm1(x) + 0.3 * cp.sum_squares(x), []),
    ),
    "separable, all at once": Example(
        Separable(12, 2 * LOW, 2 * HIGH, LOW, HIGH, CENTER / 2, HIGH),
        lambda cp, x: (
            HIGH @ cp.pos(x - CENTER / 2) - LOW @ cp.neg(x - CENTER / 2) + HIGH @ cp.square(x) / 2,
            within(x, 2 * LOW, 2 * HIGH),
        ),
    ),
    "simplex": Example(Simplex(1, 12), lambda cp, x: (0, [x >= 0, cp.sum(x) == 1])),
    "simplices": Example(Simplex(3, 4, THREE), lambda cp, x: (0, [x >= 0, sums(cp, x) == THREE])),
    "capped simplex": Example(
        Simplex(1, 12, 2.0, -0.1, 0.4), lambda cp, x: (0, [x >= -0.1, x <= 0.4, cp.sum(x) == 2])
    ),
    "tail weights": Example(
        Simplex(1, 12, upper=0.15), lambda cp, x: (0, [x >= 0, x <= 0.15, cp.sum(x) == 1])
    ),
    "capped simplices": Example(
        Simplex(3, 4, 2.0, upper=1.0), lambda cp, x: (0, [x >= 0, x <= 1, sums(cp, x) == 2])
    ),
    "budgets": Example(
        Simplex(3, 4, THREE, weights=2.0, equality=False),
        lambda cp, x: (0, [x >= 0, 2 * sums(cp, x) <= THREE]),
    ),
    "least sum": Example(
        Simplex(1, 12, -3.0, upper=0.7, weights=-1.0, equality=False),
        lambda cp, x: (0, [x >= 0, x <= 0.7, cp.sum(x) >= 3]),
    ),
    "knapsacks": Example(
        Simplex(3, 4, 0.1, LOW, HIGH, SIGNED),
        lambda cp, x: (0, [*within(x, LOW, HIGH), sums(cp, cp.multiply(SIGNED, x)) == 0.1]),
    ),
    "open knapsacks": Example(
        Simplex(3, 4, 0.1, *HALF_OPEN, SIGNED, False),
        lambda cp, x: (0, [*within(x, *HALF_OPEN), sums(cp, cp.multiply(SIGNED, x)) <= 0.1]),
    ),
    "hyperplane": Example(Simplex(1, 12, 0.0, -INF, weights=SIGNED), lambda cp, x: (0, [SIGNED @ x == 0])),
    "group norm": Example(GroupNorm(3, 4, THREE), lambda cp, x: (THREE @ norms(cp, x), [])),
    "sparse group norm": Example(
        GroupNorm(3, 4, inner=Separable(12, 0, right=0.2)),
        lambda cp, x: (cp.sum(norms(cp, x)) + 0.2 * cp.sum(x), [x >= 0]),
    ),
    "l3 norms": Example(GroupNorm(3, 4, THREE, 3), lambda cp, x: (THREE @ norms(cp, x, 3), [])),
    "l1.25 and l1 norms": Example(
        GroupNorm(1, 20, 0.5, 1.25, l1(20)), lambda cp, x: (0.5 * cp.pnorm(x, 1.25) + 0.4 * cp.norm1(x), [])
    ),
    "balls": Example(NormBall(3, 4, THREE), lambda cp, x: (0, [norms(cp, x) <= THREE])),
    "l1 balls": Example(NormBall(3, 4, THREE, 1), lambda cp, x: (0, [norms(cp, x, 1) <= THREE])),
    "l1 ball and l1": Example(
        NormBall(1, 12, 2, 1, l1(12)), lambda cp, x: (0.4 * cp.norm1(x), [cp.norm1(x) <= 2])
    ),
    "l4 balls in the orthant": Example(
        NormBall(3, 4, THREE, 4, Separable(12, 0)), lambda cp, x: (0, [x >= 0, norms(cp, x, 4) <= THREE])
    ),
    "balls and groups": Example(
        NormBall(3, 4, THREE, inner=GroupNorm(6, 2, 0.3)),
        lambda cp, x: (0.3 * cp.sum(cp.norm(grid(cp, x, 6), axis=1)), [norms(cp, x) <= THREE]),
    ),
    "ball and nuclear norm": Example(
        NormBall(1, 12, 1.5, inner=OnSingularValues((3, 4), l1(3))),
        lambda cp, x: (0.4 * cp.normNuc(grid(cp, x)), [cp.norm2(x) <= 1.5]),
    ),
    "second-order cones": Example(
        SecondOrderCone(3, 4), lambda cp, x: (0, [cp.norm(grid(cp, x)[:, 1:], axis=1) <= x[::4]])
    ),
    "max": Example(SupportFunction(Simplex(1, 12)), lambda cp, x: (cp.max(x), [])),
    "sum of the largest": Example(
        SupportFunction(Simplex(1, 12, 3.0, upper=1.0)), lambda cp, x: (cp.sum_largest(x, 3), [])
    ),
    "infinity norm": Example(SupportFunction(NormBall(1, 20, 1.0, 1)), lambda cp, x: (cp.norm_inf(x), [])),
    "support of a moved box": Example(
        SupportFunction(Transformed(Separable(12, -1, 1), 3.0, -2.0, CENTER)),
        lambda cp, x: ((cp.norm1(x) + CENTER @ x) / 2, []),
    ),
    "symmetric matrices": symmetric(Separable(4), lambda cp, X: (0, [])),
    "PSD cone": symmetric(Separable(5, 0), lambda cp, X: (0, [X >> 0])),
    "spectraplex": symmetric(Simplex(1, 6), lambda cp, X: (0, [X >> 0, cp.trace(X) == 1])),
    "Fantope": symmetric(
        Simplex(1, 5, 4.0, upper=1.0), lambda cp, X: (0, [X >> 0, X << np.eye(5), cp.trace(X) == 4])
    ),
    "eigenvalue box": symmetric(
        Separable(5, -0.5, 2), lambda cp, X: (0, [X >> -np.eye(5) / 2, X << 2 * np.eye(5)])
    ),
    "largest eigenvalue": symmetric(SupportFunction(Simplex(1, 6)), lambda cp, X: (cp.lambda_max(X), [])),
    "PSD ball": symmetric(
        NormBall(1, 5, 2.0, inner=Separable(5, 0)), lambda cp, X: (0, [X >> 0, cp.norm(X, "fro") <= 2])
    ),
    "nuclear norm": singular((7, 4), l1(4, 1.5), lambda cp, X: (1.5 * cp.normNuc(X), [])),
    "nuclear ball": singular((4, 6), NormBall(1, 4, 2.0, 1), lambda cp, X: (0, [cp.normNuc(X) <= 2])),
    "spectral ball": singular((5, 5), Separable(5, -2.5, 2.5), lambda cp, X: (0, [cp.sigma_max(X) <= 2.5])),
    "largest singular value": singular(
        (5, 7), SupportFunction(NormBall(1, 5, 1.0, 1)), lambda cp, X: (cp.sigma_max(X), [])
    ),
    "cone of the l1 norm": Example(Epigraph(l1(11)), lambda cp, x: (0, [0.4 * cp.norm1(x[1:]) <= x[0]])),
    "paraboloid": Example(
        Epigraph(Separable(11, quadratic=2.0)), lambda cp, x: (0, [cp.sum_squares(x[1:]) <= x[0]])
    ),
    "cone of the nuclear norm": Example(
        Epigraph(OnSingularValues((3, 4), l1(3, 1.0))),
        lambda cp, x: (0, [cp.normNuc(grid(cp, x[1:])) <= x[0]]),
    ),
    "blocks": Example(
        Blocks(12, [(PICKED, Simplex(1, 4)), (slice(3, 6), l1(3)), (slice(8, 11, 2), Separable(2, 0))]),
        lambda cp, x: (0.4 * cp.norm1(x[3:6]), [x[PICKED] >= 0, cp.sum(x[PICKED]) == 1, x[8:11:2] >= 0]),
    ),
    "blocks of boxes": Example(
        Blocks(12, [(PICKED, Separable(4, LOW[:4], 0.5)), (slice(3, 6), l1(3))]),
        lambda cp, x: (0.4 * cp.norm1(x[3:6]), [x[PICKED] >= LOW[:4], x[PICKED] <= 0.5]),
    ),
    "many blocks": Example(
        Blocks(12, [(slice(4, 7), Simplex(1, 3)), *((np.array([i]), l1(1, i / 9)) for i in PICKED)]),
        lambda cp, x: (PICKED @ cp.abs(x[PICKED]) / 9, [x[4:7] >= 0, cp.sum(x[4:7]) == 1]),
    ),
    "blocks of sets": Example(
        Blocks(32, [(slice(12, None), Simplex(1, 20)), (slice(12), NormBall(1, 12, 1.0))]),
        lambda cp, x: (0, [x[12:] >= 0, cp.sum(x[12:]) == 1, cp.norm2(x[:12]) <= 1]),
    ),
    "moved l1 on a box": Example(
        Transformed(Separable(12, -1, 1, -0.2, 0.2), 1.5, -0.7, LOW),
        lambda cp, x: (0.3 * cp.norm1(LOW - 0.7 * x), [cp.abs(LOW - 0.7 * x) <= 1]),
    ),
    "moved ball": Example(
        Transformed(NormBall(1, 12, 1.0), 2.0, 3.0, CENTER),
        lambda cp, x: (0, [cp.norm2(3 * x + CENTER) <= 1]),
    ),
}


def dense(matrix):
    """The array that a `JacobianMatrix` stands for."""
    factors = matrix.factors.toarray()
    return matrix.sparse.toarray() + (factors.T * matrix.signs) @ factors


def check_jacobian(h, u, step, rng, atol=1e-5):
    directions = rng.normal(size=(3, h.size))
    ahead, behind = (np.array([h.prox(u + e * d, step).point for d in directions]) for e in (1e-7, -1e-7))
    expected, jacobian = (ahead - behind) / 2e-7, h.prox(u, step).jacobian
    np.testing.assert_allclose(jacobian.apply(directions), expected, atol=atol)
    np.testing.assert_allclose(jacobian.gram(directions), directions @ expected.T, atol=atol * h.size)
