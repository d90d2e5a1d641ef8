"""Second-order and semidefinite cones, in batches of one size, with their Nesterov-Todd scalings.

The scaling W of a pair (s, w) inside a cone has W w = W^-T s = lam. Vectors are the rows of an array, one for
each cone; a symmetric matrix is its upper triangle, with sqrt(2) on the entries off the diagonal.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ncmodel.arrays import Array


class Scaling(ABC):
    @abstractmethod
    def primal(self, v: Array, cones: Array | slice = slice(None)) -> Array:
        """W^-T v, with each row in the cone that `cones` gives."""

    @abstractmethod
    def dual(self, v: Array) -> Array:
        """W v."""

    @abstractmethod
    def undual(self, v: Array) -> Array:
        """W^-1 v."""

    @abstractmethod
    def target(self, mu: float, second: tuple[Array, Array] | None) -> Array:
        """The d with lam o d = mu e - lam o lam - a o b, for the scaled predictor (a, b)."""

    @abstractmethod
    def decay(self, d: Array) -> float:
        """One over the longest step from lam along d that stays in the cones; at most 0 if all do."""

    def dual_decay(self, d: Array) -> float:
        """The same for w, in the dual cones."""
        return self.decay(d)


class Cone(ABC):
    count: int
    width: int  # of a vector
    order: int  # the number of products whose sum is <s, w>
    identity: Array
    is_symmetric = True

    @abstractmethod
    def least(self, v: Array) -> Array:
        """The least eigenvalue of each row."""

    @abstractmethod
    def barrier(self, s: Array) -> float: ...

    @abstractmethod
    def scaling(self, s: Array, w: Array) -> Scaling:
        """Raises `LinAlgError` unless both are inside."""


def dots(a: Array, b: Array) -> Array:
    products: Array = np.einsum("ij,ij->i", a, b)
    return products


def lorentz(v: Array) -> Array:
    """sqrt(t^2 - |rest|^2), without squaring t."""
    rest = np.sqrt(dots(v[:, 1:], v[:, 1:]))
    size: Array = np.sqrt((v[:, 0] - rest) * (v[:, 0] + rest))
    return size


def boosted(axis: Array, v: Array, sign: float) -> Array:
    """The hyperbolic rotation that takes e to `axis`, or with sign -1 its inverse."""
    along, moved = sign * dots(axis[:, 1:], v[:, 1:]), np.empty(v.shape)
    moved[:, 0] = axis[:, 0] * v[:, 0] + along
    moved[:, 1:] = v[:, 1:] + (sign * (v[:, 0] + along / (1 + axis[:, 0])))[:, None] * axis[:, 1:]
    return moved


class SecondOrder(Cone):
    """|rest| <= t, with t first."""

    order = 1

    def __init__(self, count: int, width: int) -> None:
        self.count, self.width, self.identity = count, width, np.eye(1, width)[0]

    def least(self, v: Array) -> Array:
        least: Array = v[:, 0] - np.sqrt(dots(v[:, 1:], v[:, 1:]))
        return least

    def barrier(self, s: Array) -> float:
        return -float(np.log(lorentz(s)).sum())

    def scaling(self, s: Array, w: Array) -> Scaling:
        return SecondOrderScaling(s, w)


class SecondOrderScaling(Scaling):
    def __init__(self, s: Array, w: Array) -> None:
        first, second = lorentz(s)[:, None], lorentz(w)[:, None]
        if not (first * second > 0).all():
            raise np.linalg.LinAlgError
        s_unit, w_unit = s / first, w / second
        self.axis = s_unit - w_unit
        self.axis[:, 0] = s_unit[:, 0] + w_unit[:, 0]
        self.axis /= np.sqrt(2 + 2 * dots(s_unit, w_unit))[:, None]
        self.stretch, self.size = np.sqrt(first / second), np.sqrt(first * second)
        self.lam = self.dual(w)

    def primal(self, v: Array, cones: Array | slice = slice(None)) -> Array:
        scaled: Array = boosted(self.axis[cones], v, -1.0) / self.stretch[cones]
        return scaled

    def dual(self, v: Array) -> Array:
        scaled: Array = boosted(self.axis, v, 1.0) * self.stretch
        return scaled

    def undual(self, v: Array) -> Array:
        return self.primal(v)

    def target(self, mu: float, second: tuple[Array, Array] | None) -> Array:
        lam, right = self.lam, np.zeros(self.lam.shape)
        if second is not None:
            a, b = second
            right -= a[:, :1] * b + b[:, :1] * a
            right[:, 0] = -dots(a, b)
        right[:, 0] += mu
        head = (lam[:, 0] * right[:, 0] - dots(lam[:, 1:], right[:, 1:])) / self.size[:, 0] ** 2
        solved: Array = (right - head[:, None] * lam) / lam[:, :1]
        solved[:, 0] = head
        return np.asarray(solved - lam)

    def decay(self, d: Array) -> float:
        moved = boosted(self.lam / self.size, d, -1.0) / self.size
        return float((np.sqrt(dots(moved[:, 1:], moved[:, 1:])) - moved[:, 0]).max())


class Semidefinite(Cone):
    def __init__(self, count: int, order: int) -> None:
        self.count, self.order = count, order
        self.rows, self.columns = np.triu_indices(order)
        self.width, self.identity = self.rows.size, 1.0 * (self.rows == self.columns)
        self.weights = np.where(self.identity, 1.0, math.sqrt(2))
        self.places = np.empty((order, order), np.intp)
        self.places[self.rows, self.columns] = self.places[self.columns, self.rows] = np.arange(self.width)

    def matrices(self, v: Array) -> Array:
        matrices: Array = (v / self.weights).take(self.places, axis=1)
        return matrices

    def vectors(self, matrices: Array) -> Array:
        flat = matrices.reshape(-1, self.order**2)
        vectors: Array = flat.take(self.rows * self.order + self.columns, axis=1) * self.weights
        return vectors

    def least(self, v: Array) -> Array:
        return np.linalg.eigvalsh(self.matrices(v))[:, 0]

    def barrier(self, s: Array) -> float:
        return -float(np.log(np.linalg.eigvalsh(self.matrices(s))).sum())

    def scaling(self, s: Array, w: Array) -> Scaling:
        return SemidefiniteScaling(self, s, w)


class SemidefiniteScaling(Scaling):
    """W w = R^T w R and W^-T s = R^-1 s R^-T are the same diagonal matrix."""

    def __init__(self, cone: Semidefinite, s: Array, w: Array) -> None:
        self.cone, (first, second) = cone, (np.linalg.cholesky(cone.matrices(v)) for v in (s, w))
        left, self.lam, right = np.linalg.svd(second.mT @ first)
        self.roots = np.sqrt(self.lam)[:, :, None]
        self.transpose, self.inverse = right @ first.mT / self.roots, left.mT @ second.mT / self.roots

    def congruent(self, factor: Array, v: Array) -> Array:
        return self.cone.vectors(factor @ self.cone.matrices(v) @ np.ascontiguousarray(factor.mT))

    def primal(self, v: Array, cones: Array | slice = slice(None)) -> Array:
        return self.congruent(self.inverse if self.cone.count == 1 else self.inverse[cones], v)

    def dual(self, v: Array) -> Array:
        return self.congruent(self.transpose, v)

    def undual(self, v: Array) -> Array:
        return self.congruent(self.inverse.mT, v)

    def target(self, mu: float, second: tuple[Array, Array] | None) -> Array:
        cone, lam = self.cone, self.lam
        target: Array = cone.identity * (mu / lam - lam)[:, cone.rows]
        if second is not None:
            product = cone.matrices(second[0]) @ cone.matrices(second[1])
            target -= cone.vectors((product + product.mT) / (lam[:, :, None] + lam[:, None]))
        return target

    def decay(self, d: Array) -> float:
        return -float(np.linalg.eigvalsh(self.cone.matrices(d) / (self.roots * self.roots.mT)).min())
