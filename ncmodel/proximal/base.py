"""What a solver may ask of a closed convex function with a cheap prox. Vectors are flat float64."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import UsageError


class JacobianMatrix(NamedTuple):
    """P = sparse + factors.T @ diag(signs) @ factors. Both are CSR arrays; `factors` may have no rows."""

    sparse: Any
    factors: Any
    signs: Array


class ProxJacobian(ABC):
    """A generalised Jacobian P of a prox at one point: symmetric, with eigenvalues in [0, 1]."""

    @abstractmethod
    def apply(self, rows: Array) -> Array:
        """P applied to each row of a (k, size) array."""

    def gram(self, rows: Array) -> Array:
        """W P W^T for a (k, size) array W."""
        product: Array = rows @ self.apply(rows).T
        return product

    def diagonal(self) -> Array | None:
        """The diagonal of P when P is diagonal."""
        return None

    def matrix(self) -> JacobianMatrix | None:
        """P as a sparse matrix plus terms of rank one, when that is cheap."""
        return None

    def explicit(self) -> ProxJacobian:
        """This Jacobian, with any work that was put off now done."""
        return self


@dataclass(slots=True)
class ProxPoint:
    """z = prox_{t h}(u), with h(z), the subgradient (u - z)/t at z, and the prox's Jacobian at u.

    The Jacobian is worked out on first use, from these arrays: do not write to them before that.
    """

    point: Array
    value: float
    subgradient: Array
    jacobian: ProxJacobian | None = None


class ProxFunction(ABC):
    """A closed convex function h on vectors of `size` entries. No method changes its arguments."""

    size: int
    is_indicator: bool = False  # h is 0 on its domain
    is_cone: bool = False  # h is the indicator of a cone
    is_homogeneous: bool = False  # h(a x) = a h(x) for a > 0, as for norms and cones
    is_zero: bool = False  # h is 0 everywhere

    @abstractmethod
    def value(self, x: Array) -> float:
        """h(x) without its indicator part, so that rounding never makes it infinite."""

    @abstractmethod
    def prox(self, u: Array, step: float) -> ProxPoint:
        """The minimiser of step * h(z) + |z - u|^2 / 2, for step > 0."""

    def project(self, u: Array) -> Array:
        """The nearest point of the domain. A function that is no indicator but has a domain overrides it."""
        return self.prox(u, 1.0).point if self.is_indicator else u

    def support(self, x: Array) -> float:
        """For an indicator: the maximum of <y, x> over its set."""
        raise UsageError(f"{type(self).__name__} has no support function")

    def bounds(self) -> tuple[Array, Array]:
        """A box around the domain."""
        return np.broadcast_to(-np.inf, self.size), np.broadcast_to(np.inf, self.size)

    def radius(self) -> float:
        """A bound on |x| over the domain."""
        lower, upper = self.bounds()
        return float(np.linalg.norm(np.maximum(-lower, upper)))

    def diameter(self) -> float:
        """A bound on the diameter of the domain."""
        lower, upper = self.bounds()
        return min(float(np.linalg.norm(upper - lower)), 2 * self.radius())

    def lipschitz(self) -> float:
        """A Lipschitz constant of `value`."""
        return 0.0 if self.is_indicator else math.inf

    def offset_length(self) -> float:
        """The length of any constant that the prox adds to its argument. Its rounding shows in the point."""
        return 0.0

    def separable(self) -> Array:
        """A mask of the entries that h treats one by one."""
        return np.zeros(self.size, bool)

    def rescaled(self, scale: Array) -> ProxFunction:
        """z -> h(scale * z), for a positive scale that is 1 outside `separable()`."""
        return self

    def nearest_subgradient(self, at: ProxPoint, gradient: Array) -> Array:
        """A subgradient w at `at.point` that makes |gradient + w| small; never worse than the prox's own."""
        return at.subgradient

    def multipliers(self, x: Array, subgradient: Array) -> dict[str, Array]:
        """Split a subgradient at x among the constraints of the domain: their Lagrange multipliers."""
        return {}
