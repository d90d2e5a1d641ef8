"""Notice when a round of the multiplier loop runs away from the constraints."""

from __future__ import annotations

import math
from enum import Enum, auto

from ncmodel.arrays import length
from ncmodel.solvers.fast.descent.point import Point
from ncmodel.solvers.fast.multipliers.workspace import Subproblem
from ncmodel.solvers.fast.scaling import units as scaling


class Alarm(Enum):
    REBOUNDED = auto()  # it came close to a stationary point, and then left the constraints
    OVERSHOT = auto()  # the violation has grown far beyond that at its start
    DIVERGED = auto()  # the gradient has


class RoundWatch:
    def __init__(self, sub: Subproblem, residual: float, slope: float) -> None:
        """`residual` is the round's first, and `slope` the size of a gradient at the first penalty."""
        self._weights, self._first = sub.rows_of("constraint"), sub.point
        self.nearest, self._least = sub.point, residual / 2  # the point nearest to being stationary
        violation, size = self._violation(sub.point), length(sub.point.x)
        self._allowed = max(10 * violation, 1 + size, sub.reach)
        if (sub.is_linear or sub.point.x.size > scaling.SMALL) and sub.is_bounded:
            self._allowed = math.inf  # there is nowhere to run
        self._rebound = 30 * violation if not sub.is_linear and 0 < violation < 1e-2 * size else math.inf
        self._steepest = 1e8 * slope * max(each.value / each.first for each in sub.levels.values())

    def _violation(self, point: Point) -> float:
        return length(self._weights * point.detail.residuals)

    def alarm(self, point: Point) -> Alarm | None:
        violation = self._violation(point)
        if point.v is not None and length(point.v) < self._least:
            self.nearest, self._least = point, length(point.v)
        elif violation > self._rebound and self.nearest is not self._first:
            return Alarm.REBOUNDED
        if violation > self._allowed and violation > 1e-4 * length(point.x):
            return Alarm.OVERSHOT
        return Alarm.DIVERGED if length(point.gradient) > self._steepest else None
