"""Functions whose prox comes from another one's: support functions, affine changes and the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.errors import DomainError, ShapeError, UsageError
from ncmodel.proximal.base import ProxFunction, ProxPoint
from ncmodel.proximal.common import (
    Numbers,
    balanced_step,
    numbers,
    quietly,
    spread_length,
    undefined,
    vanishes,
)
from ncmodel.proximal.jacobians import Deferred, rescaled


class SupportFunction(ProxFunction):
    """The maximum of <y, x> over y in a compact set. The subgradient of a prox is the maximiser."""

    is_homogeneous = True

    def __init__(self, set: ProxFunction) -> None:
        if not set.is_indicator:
            raise UsageError(f"a support function needs an indicator, and this {type(set).__name__} is none")
        self.set, self.size = set, set.size

    def value(self, x: Array) -> float:
        return self.set.support(x)

    @quietly
    def prox(self, u: Array, step: float) -> ProxPoint:
        # Moreau: u = z + step * y with y the projection of u / step, and z normal to the set at y.
        at = self.set.prox(u / step, 1.0)
        point = step * at.subgradient
        jacobian = None if at.jacobian is None else Deferred(rescaled, at.jacobian, -1.0, 1.0)
        return ProxPoint(point, inner(at.point, point), at.point, jacobian)

    def lipschitz(self) -> float:
        return self.set.radius()

    def separable(self) -> Array:
        return self.set.separable()

    def rescaled(self, scale: Array) -> ProxFunction:
        return SupportFunction(self.set.rescaled(1 / scale))


class Transformed(ProxFunction):
    """weight * inner(scale * x + offset). The multipliers belong to the constraints on scale * x + offset."""

    def __init__(
        self, inner: ProxFunction, weight: float = 1.0, scale: float = 1.0, offset: Numbers = 0.0
    ) -> None:
        if not (0 < weight < math.inf and 0 < abs(scale) < math.inf):
            raise DomainError(f"need a positive weight and a nonzero scale, not {weight} and {scale}")
        self.inner, self.size, self.weight, self.scale = inner, inner.size, float(weight), float(scale)
        self.offset = numbers(offset, self.size, "offset")
        self.is_indicator, self.is_zero = inner.is_indicator, inner.is_zero
        self.is_cone = inner.is_cone and vanishes(self.offset)
        self.is_homogeneous = inner.is_homogeneous and vanishes(self.offset)

    def _forward(self, x: Array) -> Array:
        scaled = x if self.scale == 1 else self.scale * x
        return scaled if vanishes(self.offset) else scaled + self.offset

    def _back(self, y: Array) -> Array:
        shifted = y if vanishes(self.offset) else y - self.offset
        return shifted if self.scale == 1 else shifted / self.scale

    def value(self, x: Array) -> float:
        return 0.0 if self.is_indicator else self.weight * self.inner.value(self._forward(x))

    @quietly
    def prox(self, u: Array, step: float) -> ProxPoint:
        factor = self.weight * self.scale
        at = self.inner.prox(self._forward(u), step * factor * self.scale)
        subgradient = at.subgradient if factor == 1 else factor * at.subgradient
        return ProxPoint(self._back(at.point), self.weight * at.value, subgradient, at.jacobian)

    @quietly
    def project(self, u: Array) -> Array:
        moved = self._forward(u)
        nearest = self.inner.project(moved)
        return np.where(nearest == moved, u, self._back(nearest))

    @quietly
    def support(self, x: Array) -> float:
        return self.inner.support(x / self.scale) - float(np.sum(self.offset * x)) / self.scale

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = (self._back(bound) for bound in self.inner.bounds())
        return (lower, upper) if self.scale > 0 else (upper, lower)

    def radius(self) -> float:
        around = (self.inner.radius() + spread_length(self.offset, self.size)) / abs(self.scale)
        return around if vanishes(self.offset) else min(around, super().radius())

    def diameter(self) -> float:
        return self.inner.diameter() / abs(self.scale)

    def lipschitz(self) -> float:
        return self.weight * abs(self.scale) * self.inner.lipschitz()

    def offset_length(self) -> float:
        return (self.inner.offset_length() + spread_length(self.offset, self.size)) / abs(self.scale)

    def separable(self) -> Array:
        return self.inner.separable()

    def rescaled(self, scale: Array) -> ProxFunction:
        return Transformed(self.inner.rescaled(scale), self.weight, self.scale, self.offset / scale)

    def nearest_subgradient(self, at: ProxPoint, gradient: Array) -> Array:
        moved, factor = self._forward(at.point), self.weight * self.scale
        if not (vanishes(self.offset) and abs(self.scale) == 1):
            return at.subgradient  # rounding may have carried `moved` across a kink
        own = ProxPoint(moved, at.value / self.weight, at.subgradient / factor)
        return factor * self.inner.nearest_subgradient(own, gradient / factor)

    @quietly
    def multipliers(self, x: Array, subgradient: Array) -> dict[str, Array]:
        moved, own = self._forward(x), subgradient / (self.weight * self.scale)
        if not self.is_indicator:  # a prox puts the point back on the kinks that rounding took it off
            step = balanced_step(np.abs(moved) + np.abs(self.offset), own)
            moved = self.inner.prox(moved + step * own, step).point
        return {name: self.weight * found for name, found in self.inner.multipliers(moved, own).items()}


class CallableProx(ProxFunction):
    """A function given by `value(x)` and `prox(v, step)`, which are kept as `value_of` and `prox_of`."""

    def __init__(
        self, size: int, value: Callable[[Array], float], prox: Callable[[Array, float], Array]
    ) -> None:
        self.size, self.value_of, self.prox_of = size, value, prox

    def value(self, x: Array) -> float:
        """The user's value. Rounding may put x outside the domain: the value is then read a little inside.

        Failing that, it is read at the nearest point of the domain, and then taken for an indicator's.
        """
        found = float(self.value_of(x.copy()))
        if found != math.inf:
            return found
        inwards = self.project(np.zeros(self.size)) - x
        for share in (1e-15, 1e-12, 1e-9):
            if (found := float(self.value_of(x + share * inwards))) != math.inf:
                return found
        found = float(self.value_of(self.project(x)))
        return 0.0 if found == math.inf else found

    def _point(self, u: Array, step: float) -> Array:
        point = np.array(self.prox_of(u.copy(), step), float).ravel()
        if point.size != self.size:
            raise ShapeError(f"the prox returned {point.size} entries for an argument of {self.size}")
        return point

    def prox(self, u: Array, step: float) -> ProxPoint:
        if not np.isfinite(u).all():
            return undefined(self.size)
        point = self._point(u, step)
        return ProxPoint(point, self.value(point), (u - point) / step)

    def project(self, u: Array) -> Array:
        return self._point(u, 1e-14 * (min(length(u), 1.0) or 1.0)) if np.isfinite(u).all() else u
