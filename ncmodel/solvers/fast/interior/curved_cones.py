"""Exponential and power cones, which are not their own duals, under the barriers of the primal cones.

The scaling is the barrier's Hessian, updated so that it takes s to w (Myklebust and Tunçel, 2014).
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ncmodel.arrays import Array
from ncmodel.proximal.curved_cones import CurvedCone, ExponentialCone, PowerCone, last_true
from ncmodel.solvers.fast.interior.cones import Cone, Scaling, dots

SHORTEST, LONGEST = 1e-20, 2.0  # of the steps that are tried for the way to the boundary
CAUTION = 0.9  # of that way; closer to a curved boundary, the next steps are short


class Curved(Cone):
    is_symmetric = False

    def __init__(self, shape: CurvedCone) -> None:
        self.shape, self.identity = shape, shape.axis
        self.count, self.width, self.order = shape.rows, shape.columns, shape.columns

    @abstractmethod
    def roots(self, s: Array) -> tuple[Array, Array]:
        """B and B s for each cone, where B^T B is the barrier's Hessian. Its gradient is -B^T B s."""

    def least(self, v: Array) -> Array:
        return self.shape.depth(v)

    def scaling(self, s: Array, w: Array) -> Scaling:
        return CurvedScaling(self, s, w)


class Exponential(Curved):
    """-log(y log(z / y) - x) - log(y) - log(z)."""

    def barrier(self, s: Array) -> float:
        x, y, z = s.T
        return -float((np.log(y * np.log(z / y) - x) + np.log(y) + np.log(z)).sum())

    def roots(self, s: Array) -> tuple[Array, Array]:
        (x, y, z), zero = s.T, np.zeros(self.count)
        logarithm = np.log(z / y)
        gap = y * logarithm - x
        bend = np.sqrt(y / gap)
        rows = [
            [-1 / gap, (logarithm - 1) / gap, y / z / gap],
            [zero, bend / y, -bend / z],
            [zero, 1 / y, zero],
            [zero, zero, 1 / z],
        ]
        return np.moveaxis(np.array(rows), -1, 0), np.tile([1.0, 0.0, 1.0, 1.0], (self.count, 1))


class Power(Curved):
    """-log(g - z) - log(g + z) - sum((1 - alpha) log(w)), where g = prod(w**alpha)."""

    shape: PowerCone

    def barrier(self, s: Array) -> float:
        w, z = s[:, :-1], s[:, -1]
        mean = np.exp(self.shape.log_mean(w))
        return -float(
            (np.log(mean - z) + np.log(mean + z)).sum() + ((1 - self.shape.alpha) * np.log(w)).sum()
        )

    def roots(self, s: Array) -> tuple[Array, Array]:
        w, z, alpha, eye = s[:, :-1], s[:, -1:], self.shape.alpha, np.eye(self.width - 1)
        mean, signs = np.exp(self.shape.log_mean(w))[:, None], np.array([-1.0, 1.0])
        inverses, rests = 1 / (mean + signs * z), np.sqrt(1 - alpha)
        bends = np.sqrt(alpha * mean * inverses.sum(axis=1, keepdims=True))
        in_logs = [
            (inverses * mean)[:, :, None] * alpha[:, None],
            bends[:, :, None] * (eye - alpha[:, None]),
            rests[:, :, None] * eye,
        ]
        roots = np.pad(np.concatenate(in_logs, axis=1) / w[:, None], ((0, 0), (0, 0), (0, 1)))
        roots[:, :2, -1] = signs * inverses
        return roots, np.column_stack([np.ones((self.count, 2)), 0 * alpha, rests])


def times(matrices: Array, v: Array) -> Array:
    products: Array = np.einsum("kij,kj->ki", matrices, v)
    return products


class CurvedScaling(Scaling):
    """W^-T = R, from the QR factors of a square root of the scaling, whose own condition is too large."""

    def __init__(self, cone: Curved, s: Array, w: Array) -> None:
        self.shape, self.s, self.w = cone.shape, s, w
        (roots, images), products = cone.roots(s), dots(s, w)[:, None, None]
        self.centre = times(roots.mT, images)
        across = roots - images[:, :, None] * self.centre[:, None] / cone.order
        stacked = np.concatenate([np.sqrt(products / cone.order) * across, w[:, None] / np.sqrt(products)], 1)
        if not np.isfinite(stacked).all():
            raise np.linalg.LinAlgError
        self.factor: Array = np.asarray(np.linalg.qr(stacked, mode="r"))
        self.inverse = np.linalg.inv(self.factor)

    def primal(self, v: Array, cones: Array | slice = slice(None)) -> Array:
        return times(self.factor[cones], v)

    def dual(self, v: Array) -> Array:
        return times(self.inverse.mT, v)

    def undual(self, v: Array) -> Array:
        return times(self.factor.mT, v)

    def target(self, mu: float, second: tuple[Array, Array] | None) -> Array:
        return self.dual(mu * self.centre - self.w)

    def decay(self, d: Array) -> float:
        return shortening(self.shape.inside, self.s, times(self.inverse, d))

    def dual_decay(self, d: Array) -> float:
        return shortening(self.shape.inside, *map(self.shape.from_dual, (self.w, self.undual(d))))


def shortening(inside: Callable[[Array], Array], start: Array, step: Array) -> float:
    """One over the length of step that may be taken."""
    if inside(start + LONGEST * step).all():
        return 0.0

    def holds(logarithms: Array) -> Array:
        return np.asarray(inside(start + np.exp(logarithms)[..., None] * step).all(axis=-1, keepdims=True))

    (reach,) = np.exp(last_true(holds, np.log([SHORTEST]), np.log([LONGEST]), rounds=3))
    return 1 / (CAUTION * float(reach))


def barrier_for(shape: CurvedCone) -> Cone:
    return Exponential(shape) if isinstance(shape, ExponentialCone) else Power(shape)
