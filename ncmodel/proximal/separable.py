"""Functions that treat each entry alone: boxes, orthants, l1, hinges, the elastic net and their sums."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.errors import DomainError
from ncmodel.proximal.base import ProxFunction, ProxJacobian, ProxPoint
from ncmodel.proximal.common import Numbers, anywhere, numbers, quietly, spread_length, vanishes
from ncmodel.proximal.jacobians import Deferred, Diagonal


class Separable(ProxFunction):
    """sum max(left (x - center), right (x - center)) + quadratic/2 x^2 on lower <= x <= upper.

    Each argument is kept as a float if it is the same for all entries, and otherwise as a flat array.
    """

    def __init__(
        self,
        size: int,
        lower: Numbers = -math.inf,
        upper: Numbers = math.inf,
        left: Numbers = 0.0,
        right: Numbers = 0.0,
        center: Numbers = 0.0,
        quadratic: Numbers = 0.0,
    ) -> None:
        self.size = size
        self.lower, self.upper = numbers(lower, size, "lower"), numbers(upper, size, "upper")
        self.left, self.right = numbers(left, size, "left"), numbers(right, size, "right")
        self.center, self.quadratic = numbers(center, size, "center"), numbers(quadratic, size, "quadratic")
        check_box(self.lower, self.upper)
        if anywhere(self.left > self.right) or anywhere(self.quadratic < 0):
            raise DomainError("a convex separable function needs left <= right and quadratic >= 0")
        self._floored = anywhere(self.lower > -math.inf)
        self._capped = anywhere(self.upper < math.inf)
        self._sloped = not (vanishes(self.left) and vanishes(self.right))
        self._curved = not vanishes(self.quadratic)
        self._centered = vanishes(self.center)
        self._even = not anywhere(self.left != -self.right)
        self._straight = numbers(self.left == self.right, size, "left")  # 1 where there is no kink
        self.is_indicator = not (self._sloped or self._curved)
        self.is_zero = self.is_indicator and not (self._floored or self._capped)
        self.is_homogeneous = (
            not self._curved
            and not any(
                anywhere((bound != 0) & (abs(bound) < math.inf)) for bound in (self.lower, self.upper)
            )
            and not anywhere((self.center != 0) & ((self.left != 0) | (self.right != 0)))
        )
        self.is_cone = self.is_indicator and self.is_homogeneous

    @quietly
    def value(self, x: Array) -> float:
        total = inner(self.quadratic * x, x) / 2 if self._curved else 0.0
        if not self._sloped:
            return total
        offset = x if self._centered else x - self.center
        if not self._even:
            return total + float(np.maximum(self.left * offset, self.right * offset).sum())
        if isinstance(self.right, float):
            return total + self.right * float(np.abs(offset).sum())
        return total + inner(self.right, np.abs(offset))

    @quietly
    def prox(self, u: Array, step: float) -> ProxPoint:
        if self.is_zero:
            return ProxPoint(u.astype(float), 0.0, np.zeros(self.size), Diagonal(self.size, 1.0))
        if self.is_indicator:
            point = self.project(u)
            normal = u - point
            if step != 1.0:
                normal /= step
            return ProxPoint(point, 0.0, normal, Deferred(self._jacobian, point, step))
        point, subgradient = self._unbounded_prox(u, step)
        if self._floored or self._capped:
            excess, point = point, self.project(point)
            excess -= point
            excess /= step
            subgradient += excess
        return ProxPoint(point, self.value(point), subgradient, Deferred(self._jacobian, point, step))

    def _unbounded_prox(self, u: Array, step: float) -> tuple[Array, Array]:
        """The prox without the box. The slope comes from a clip, so that it is exact off the kink."""
        slope = (u if self._centered else u - self.center) / step
        if self._centered:
            point = u - u.clip(step * self.left, step * self.right)
            if self._curved:
                point /= 1 + step * self.quadratic
        else:
            least, most = u - step * self.right, u - step * self.left
            if self._curved:
                least /= 1 + step * self.quadratic
                most /= 1 + step * self.quadratic
                slope -= self.quadratic * self.center
            point = np.minimum(np.maximum(least, self.center, out=least), most, out=least)
        slope.clip(self.left, self.right, out=slope)
        if self._curved:
            slope += self.quadratic * point
        return point, slope

    def _jacobian(self, point: Array, step: float) -> ProxJacobian:
        free: Numbers = 1.0
        masks = [point > self.lower] if self._floored else []
        if self._capped:
            masks.append(point < self.upper)
        if vanishes(self._straight):
            masks.append(point != self.center)
        elif isinstance(self._straight, np.ndarray):
            masks.append((point != self.center) | (self._straight > 0))
        if masks:
            free = masks.pop()
            for mask in masks:
                free &= mask
        return Diagonal(self.size, free / (1 + float(step) * self.quadratic) if self._curved else free)

    def project(self, u: Array) -> Array:
        if self._floored or self._capped:
            nearest: Array = u.clip(self.lower, self.upper)
            return nearest
        return u

    @quietly
    def support(self, x: Array) -> float:
        return inner(x, np.where(x > 0, self.upper, np.where(x < 0, self.lower, 0.0)))

    def bounds(self) -> tuple[Array, Array]:
        return np.broadcast_to(self.lower, self.size), np.broadcast_to(self.upper, self.size)

    def radius(self) -> float:
        return spread_length(np.maximum(-self.lower, self.upper), self.size)

    def diameter(self) -> float:
        return spread_length(self.upper - self.lower, self.size)

    @quietly
    def lipschitz(self) -> float:
        least, most = (
            slope + np.where(self.quadratic > 0, self.quadratic * bound, 0.0)
            for slope, bound in ((self.left, self.lower), (self.right, self.upper))
        )
        return spread_length(np.maximum(-least, most), self.size)

    def separable(self) -> Array:
        return np.ones(self.size, bool)

    def rescaled(self, scale: Array) -> ProxFunction:
        if self.is_zero:
            return self
        box = self.lower / scale, self.upper / scale
        slopes = self.left * scale, self.right * scale
        return Separable(self.size, *box, *slopes, self.center / scale, self.quadratic * scale * scale)

    def _slopes(self, x: Array) -> tuple[Numbers, Numbers]:
        """The ends of the subdifferential at x, without the box."""
        least: Numbers = 0.0
        most: Numbers = 0.0
        if self._sloped:
            least = np.where(x > self.center, self.right, self.left)
            most = np.where(x < self.center, self.left, self.right)
        if self._curved:
            return least + self.quadratic * x, most + self.quadratic * x
        return least, most

    @quietly
    def nearest_subgradient(self, at: ProxPoint, gradient: Array) -> Array:
        if self.is_zero:
            return at.subgradient
        least, most = self._slopes(at.point)
        if self._floored:
            least = np.where(at.point > self.lower, least, -math.inf)
        if self._capped:
            most = np.where(at.point < self.upper, most, math.inf)
        nearest: Array = np.negative(gradient)
        np.maximum(nearest, least, out=nearest)
        np.minimum(nearest, most, out=nearest)
        return nearest

    @quietly
    def multipliers(self, x: Array, subgradient: Array) -> dict[str, Array]:
        least, most = self._slopes(x)
        return {
            "lower": np.where(self.lower > -math.inf, np.maximum(least - subgradient, 0.0), 0.0),
            "upper": np.where(self.upper < math.inf, np.maximum(subgradient - most, 0.0), 0.0),
        }


def check_box(lower: Numbers, upper: Numbers) -> None:
    empty = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    if anywhere(empty):
        raise DomainError(f"no value lies between the bounds of entry {int(np.argmax(empty))}")
