"""Norms of rows and balls around them, each with a homogeneous function chained in front.

The chain is exact because a homogeneous function keeps its subgradients when a row is scaled down,
and a separable one also when each entry moves towards 0 alone (Y. Yu, On Decomposing the Proximal
Map, 2013).
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DomainError, ShapeError, UsageError
from ncmodel.proximal.balls import Derivative, Split, dual_exponent, row_norms, split
from ncmodel.proximal.base import ProxFunction, ProxJacobian, ProxPoint
from ncmodel.proximal.common import Numbers, balanced_step, numbers, quietly, row_dots, spread_length
from ncmodel.proximal.jacobians import Corrected, Deferred, Diagonal, rescaled
from ncmodel.proximal.separable import Separable


class _RowFunction(ProxFunction):
    """A function of the l_p norms of the rows, plus `inner`, which must not couple different rows."""

    is_ball = False

    def __init__(self, rows: int, columns: int, p: float, inner: ProxFunction | None) -> None:
        self.rows, self.columns, self.size, self.p, self.inner = (
            rows,
            columns,
            rows * columns,
            float(p),
            inner,
        )
        self._first = Separable(self.size) if inner is None else inner
        if self._first.size != self.size:
            raise ShapeError(f"inner has {self._first.size} entries, not {rows} by {columns}")
        if not self._first.is_homogeneous or not (p == 2 or isinstance(inner, Separable | None)):
            raise UsageError(f"this {type(inner).__name__} cannot be chained exactly with an l{p:g} norm")

    def _grid(self, x: Array) -> Array:
        return x.reshape(self.rows, self.columns)

    @abstractmethod
    def _own_prox(self, v: Array, step: float) -> tuple[Split, float]:
        """The point, the move and the derivative of this function's own prox, and its value there."""

    @quietly
    def prox(self, u: Array, step: float) -> ProxPoint:
        first = None if self._first.is_zero else self._first.prox(u, step)
        (point, moved, derivative), value = self._own_prox(self._grid(first.point if first else u), step)
        point, subgradient = point.ravel(), moved.ravel() / step
        before: ProxJacobian | None = Diagonal(self.size, 1.0)
        if first:
            # A homogeneous function is the inner product with any of its subgradients.
            value += 0.0 if self._first.is_indicator else float(first.subgradient @ point)
            subgradient += first.subgradient
            before = first.jacobian
        jacobian = None if before is None else Deferred(self._jacobian, before, derivative)
        return ProxPoint(point, value, subgradient, jacobian)

    def _jacobian(self, before: ProxJacobian, derivative: Callable[[], Derivative]) -> ProxJacobian:
        slopes, coefficients, factors = derivative()
        if not self.is_ball:
            slopes, coefficients = 1 - slopes, -coefficients
        base = rescaled(before, slopes)
        return Corrected(base, [(coefficients, factors)]) if coefficients.any() else base

    def _inner_share(self, x: Array, subgradient: Array) -> ProxPoint:
        step = balanced_step(x, subgradient)
        return self._first.prox(x + step * subgradient, step)

    def _length_factor(self, p: float) -> float:
        """The largest Euclidean length of a row whose l_p norm is 1."""
        return float(max(self.columns, 1) ** max(0.5 - 1 / p, 0.0))


class GroupNorm(_RowFunction):
    """The sum over rows of weight * |row|_p, plus inner."""

    is_homogeneous = True

    def __init__(
        self,
        rows: int,
        columns: int,
        weight: Numbers = 1.0,
        p: float = 2.0,
        inner: ProxFunction | None = None,
    ) -> None:
        self.weight = numbers(weight, rows, "weight")
        if not (1 < p < math.inf and np.all((self.weight >= 0) & (self.weight < math.inf))):
            raise DomainError(f"a group norm needs finite weights >= 0 and 1 < p < inf; p is {p}")
        super().__init__(rows, columns, p, inner)

    @quietly
    def value(self, x: Array) -> float:
        return float((self.weight * row_norms(self._grid(x), self.p)).sum()) + self._first.value(x)

    def _own_prox(self, v: Array, step: float) -> tuple[Split, float]:
        moved, point, derivative = split(v, step * self.weight, dual_exponent(self.p))
        return Split(point, moved, derivative), float(np.vdot(moved, point)) / step

    def project(self, u: Array) -> Array:
        return self._first.project(u)

    def bounds(self) -> tuple[Array, Array]:
        return self._first.bounds()

    def radius(self) -> float:
        return self._first.radius()

    def diameter(self) -> float:
        return self._first.diameter()

    def lipschitz(self) -> float:
        own = spread_length(self.weight, self.rows) * self._length_factor(dual_exponent(self.p))
        return own + self._first.lipschitz()

    @quietly
    def nearest_subgradient(self, at: ProxPoint, gradient: Array) -> Array:
        grid = self._grid(at.point)
        vanished = row_dots(grid, grid) == 0
        if not vanished.any():
            return at.subgradient
        # On a row of zeros the subdifferential is the set that the prox sends to 0.
        best = self._grid(self.prox(-gradient, 1.0).subgradient)
        return np.where(vanished[:, None], best, self._grid(at.subgradient)).ravel()

    @quietly
    def multipliers(self, x: Array, subgradient: Array) -> dict[str, Array]:
        if self.inner is None:
            return {}
        at = self._inner_share(x, subgradient)
        return self.inner.multipliers(at.point, at.subgradient)


class NormBall(_RowFunction):
    """The indicator of |row|_p <= radius, plus inner. The radius is kept as `radii`: `radius` is a method."""

    is_ball = True

    def __init__(
        self, rows: int, columns: int, radius: Numbers, p: float = 2.0, inner: ProxFunction | None = None
    ) -> None:
        self.radii = numbers(radius, rows, "radius")
        if not (1 <= p < math.inf and np.all(self.radii >= 0)):
            raise DomainError(f"a ball needs a radius >= 0 and 1 <= p < inf; p is {p}")
        super().__init__(rows, columns, p, inner)
        self.is_indicator = self._first.is_indicator

    def value(self, x: Array) -> float:
        return self._first.value(x)

    def _own_prox(self, v: Array, step: float) -> tuple[Split, float]:
        return split(v, self.radii, self.p), 0.0

    @quietly
    def project(self, u: Array) -> Array:
        return split(self._grid(self._first.project(u)), self.radii, self.p).inside.ravel()

    @quietly
    def support(self, x: Array) -> float:
        norms = row_norms(self._grid(self._first.project(x)), dual_exponent(self.p))
        return float(np.where(norms == 0, 0.0, self.radii * norms).sum())

    def bounds(self) -> tuple[Array, Array]:
        reach = self.radii if isinstance(self.radii, float) else np.repeat(self.radii, self.columns)
        if isinstance(self._first, Separable):
            lower, upper = self._first.lower, self._first.upper
        else:
            lower, upper = (numbers(bound, self.size, "bound") for bound in self._first.bounds())
        lower, upper = np.maximum(lower, -reach), np.minimum(upper, reach)
        return np.broadcast_to(lower, self.size), np.broadcast_to(upper, self.size)

    def radius(self) -> float:
        return spread_length(self.radii, self.rows) * self._length_factor(self.p)

    def diameter(self) -> float:
        one_sided = isinstance(self.inner, Separable) and np.all(
            (self.inner.lower == 0) | (self.inner.upper == 0)
        )
        return self.radius() * (math.sqrt(2) if one_sided else 2)

    def lipschitz(self) -> float:
        return self._first.lipschitz()

    @quietly
    def multipliers(self, x: Array, subgradient: Array) -> dict[str, Array]:
        at = self._inner_share(x, subgradient)
        found = {} if self.inner is None else self.inner.multipliers(at.point, at.subgradient)
        own = row_norms(self._grid(subgradient - at.subgradient), dual_exponent(self.p))
        if "radius" in found:
            found["inner radius"] = found["radius"]
        return found | {"radius": own}
