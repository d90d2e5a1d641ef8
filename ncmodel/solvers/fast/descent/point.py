"""An evaluated point of f + h, and differences of values that survive rounding."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.proximal.base import ProxFunction, ProxPoint
from ncmodel.solvers.state import Counts

NOISE = 1e-10  # differences of values below this share of the values are taken from gradients


@dataclass(slots=True)
class Point:
    x: Array
    f: float  # infinite outside the domain
    gradient: Array
    size: float  # of the terms that were added up in f
    detail: Any = None  # the oracle's own record
    h: float = 0.0
    origin: ProxPoint | None = None  # the prox that gave x
    subgradient: Array | None = None
    v: Array | None = None  # gradient + subgradient: the certificate


Oracle: TypeAlias = Callable[[Array], Point]


class Nonsmooth:
    """h, with its prox calls counted, and skipped altogether when h is zero."""

    def __init__(self, h: ProxFunction, counts: Counts) -> None:
        self.function, self.counts = h, counts
        self.is_zero = h.is_zero
        self.zeros = np.broadcast_to(0.0, h.size)

    def prox(self, u: Array, step: float) -> ProxPoint:
        if self.is_zero:
            return self.free(u)
        self.counts.prox_calls += 1
        return self.function.prox(u, step)

    def project(self, u: Array) -> Array:
        self.counts.prox_calls += self.function.is_indicator and not self.is_zero
        return self.function.project(u)

    def free(self, x: Array) -> ProxPoint:
        return ProxPoint(x, 0.0, self.zeros)

    def value(self, x: Array) -> float:
        return 0.0 if self.is_zero or self.function.is_indicator else self.function.value(x)

    def attach(self, point: Point, origin: ProxPoint | None) -> Point:
        """Give a point its value of h and, if it came from a prox, its certificate."""
        if self.is_zero:
            point.subgradient, point.v = self.zeros, point.gradient
        elif origin is None:
            point.h = self.value(point.x)
        else:
            point.h, point.origin = origin.value, origin
            if point.f < math.inf:
                point.subgradient = self.function.nearest_subgradient(origin, point.gradient)
                point.v = point.gradient + point.subgradient
        return point


def noise(point: Point) -> float:
    return NOISE * (point.size + abs(point.h) + abs(inner(point.gradient, point.x)))


def rise(old: Point, new: Point, step: Array, subgradient: Array | None, floor: float) -> float:
    """The change of f + h over a step; by the trapezoid rule where the values differ by less than `floor`."""
    change = (new.f - old.f) + (new.h - old.h)
    if abs(change) > floor or subgradient is None:
        return change
    return inner(0.5 * (old.gradient + new.gradient) + subgradient, step)


def slope(point: Point, gradient: Array, to: ProxPoint, step: Array, floor: float) -> float:
    """<gradient, step> + h(to) - h(point), or a bound on it that has no cancellation."""
    change = inner(gradient, step) + (to.value - point.h)
    return change if abs(change) > 1e-3 * floor else inner(gradient + to.subgradient, step)
