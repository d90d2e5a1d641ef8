"""Tell an objective that falls without end from one whose minimum is merely far away."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.solvers.fast.point import Point
from ncmodel.solvers.fast.subproblem import Subproblem
from ncmodel.solvers.state import Iterate

FAR = 1e8  # times the problem's own lengths


class Divergence:
    def __init__(self, sub: Subproblem) -> None:
        self.sub, self.start = sub, sub.point.detail.x
        self._start, self._value = sub.point.x, sub.point.f + sub.point.h
        self._drop = sub.reach * max(length(sub.point.gradient), sub.core.curvature * sub.reach)
        self._far = FAR * sub.reach
        self._mark = self._start  # a recent point, a good deal nearer than the latest
        self._next_mark, self._mark_at = self._start, 100 * sub.reach
        self.direction: Array | None = None  # in which the objective falls

    def slack(self, point: Point) -> float:
        """A violation that is negligible at this distance."""
        return 1e-4 * length(point.x)

    def is_endless(self, point: Point, iterate: Iterate) -> bool:
        size = length(point.x)
        if size > self._mark_at:
            self._mark, self._next_mark, self._mark_at = self._next_mark, point.x, 100 * size
        plunged = iterate.value < self._value - 1e40 * (abs(self._value) + self._drop)
        if size < self._far and not plunged:
            return False
        self._far = 100 * size
        self.direction = point.x - self._mark
        return plunged or self._falls_along(point.x, self.direction, iterate.value)

    def is_bottomless(self, point: Point) -> bool:
        """At a stall: whether the objective has been falling towards a place where it is -inf."""
        steep = length(point.gradient) * self.sub.reach > 1e12 * self._drop
        if steep and self.sub.lagrangian.met_minus_infinity or point.f < self._value - 1e15 * self._drop:
            self.direction = -point.gradient
            return True
        return False

    def _falls_along(self, z: Array, direction: Array, value: float) -> bool:
        """Far along the ray the objective must still fall, at least like a logarithm, and stay as feasible."""
        sub, drop = self.sub, 0.0
        weights = sub.rows_of("constraint")
        for stretch in (1e2, 1e4, 1e6):
            far = sub.h.project(z + stretch * direction)
            sub.lagrangian.met_minus_infinity = False
            point = sub.h.attach(sub.lagrangian(far), None)
            if point.f == math.inf:
                return sub.lagrangian.met_minus_infinity
            found = sub.lagrangian.iterate(point)
            if not value - found.value > 0.5 * drop or length(far - z) < 0.5 * stretch * length(direction):
                return False
            if found.residuals is not None and weights.any():
                # Only the growth of a violation counts: it must be no more than the ray's own error explains.
                grown = weights * (found.residuals - sub.point.detail.residuals)
                if math.sqrt(inner(grown, grown)) > 1e-6 * length(far):
                    return False
            value, drop = found.value, value - found.value
        return True

    def culprit(self) -> str:
        assert self.direction is not None
        index = int(np.argmax(np.abs(self.direction)))
        return f"{self.sub.problem.entry_name(index)} {'grows' if self.direction[index] > 0 else 'falls'}"
