"""Tell an objective that falls without end from one whose minimum is merely far away."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.solvers.fast.descent.point import Point
from ncmodel.solvers.fast.feasibility import is_feasible, least_violation
from ncmodel.solvers.fast.multipliers.workspace import Subproblem
from ncmodel.solvers.state import Iterate

FAR = 1e14  # times the problem's own lengths: a fall that lasts this far counts as endless
RESTORING_STEPS = 300


class Divergence:
    def __init__(self, sub: Subproblem, first: Iterate) -> None:
        self.sub, self.start, self._value, self._reach = sub, first.x, first.value, sub.reach
        self.slope = max(length(sub.point.gradient), sub.core.curvature * sub.reach)  # to be expected
        self._drop = sub.reach * self.slope
        self._marks = [(sub.point.x, first.value)] * 3  # each about 100 times as far out as the one before
        self._mark_at = 100 * sub.reach
        self._tested, self._test_at, self._wait, self._steps = sub.point.x, 1e6 * sub.reach, 100.0, 0
        self._direction = sub.point.x  # in which the objective falls
        self.doubts_feasibility = False

    def is_endless(self, point: Point, iterate: Iterate) -> bool:
        """Call it for each new point. Rays are tried as the iterates run outwards, or creep there."""
        size = length(point.x)
        self._steps += 1
        if size > self._mark_at:
            self._marks, self._mark_at = [*self._marks[1:], (point.x, iterate.value)], 100 * size
        plunged = iterate.value < self._value - 1e40 * (abs(self._value) + self._drop)
        creeping = self._steps > self._wait and size > max(10 * self._reach, 1.05 * length(self._tested))
        if not (size > self._test_at or creeping or plunged):
            return False
        self._direction, self._tested = point.x - self._tested, point.x
        self._test_at, self._wait = max(self._test_at, 30 * size), 1.3 * self._steps + 20
        is_curved = not self.sub.is_linear
        if is_curved and not is_feasible(self.sub, point, 0.1):
            return False
        if iterate.value < self._value and self._falls_along(point.x, self._direction, iterate):
            return True
        # No ray will do on a curved path. There the marks must show a fall that has not slackened.
        oldest, older, old = (value for _, value in self._marks)
        steady = size > FAR * self._reach and older - old >= 0.9 * (oldest - older) > 0
        return (plunged or (steady and is_curved)) and is_feasible(self.sub, point, 1e-5)

    def is_bottomless(self, point: Point, iterate: Iterate) -> bool:
        """At a stall: whether the objective has been falling towards a place where it is -inf."""
        steep = length(point.gradient) * self.sub.reach > 1e12 * self._drop
        self._direction = -point.gradient
        if steep:  # is the steepest entry closing in on a pole at 0?
            z = point.x * (np.abs(point.gradient) < np.abs(point.gradient).max())
            if length(z - point.x) < 1e-9 * self._reach:
                self.sub.lagrangian(self.sub.h.project(z))
        return steep and (
            self.sub.lagrangian.met_minus_infinity or iterate.value < self._value - 1e15 * self._drop
        )

    def _falls_along(self, z: Array, direction: Array, iterate: Iterate) -> bool:
        """Leap on, and back onto the constraints. The objective must fall at least like a logarithm."""
        sub, value, drop = self.sub, iterate.value, 0.0
        lagrangian = sub.lagrangian
        for leap in range(30):
            if leap >= 3 and length(z) > FAR * self._reach:
                return True
            lagrangian.met_minus_infinity = False
            far = sub.h.attach(lagrangian(sub.h.project(z + 100 * direction)), None)
            if far.f == math.inf:
                return lagrangian.met_minus_infinity and "constraint" not in sub.levels
            if not lagrangian.iterate(far).value < value:
                return False
            if not is_feasible(sub, far, 1e-12):
                far = self._restored(far, iterate)
            if far.f == math.inf or not length(far.x - z) > 10 * length(direction):
                return False
            lower = lagrangian.iterate(far).value
            if not value - lower > 0.3 * drop:
                return False
            z, direction, value, drop = far.x, far.x - z, lower, value - lower
        return False

    def _restored(self, far: Point, shown: Iterate) -> Point:
        """A feasible point near `far`, or one whose value is infinite."""
        sub = self.sub
        search = least_violation(sub.run, far.detail.x, sub.lagrangian.scale, sub.rng, shown)
        try:
            for _ in range(RESTORING_STEPS):
                next(search)
        except StopIteration as finished:
            self.doubts_feasibility = finished.value.verdict != "feasible"
            if not self.doubts_feasibility:
                return sub.h.attach(sub.lagrangian(sub.lagrangian.from_user(finished.value.x)), None)
        return Point(far.x, math.inf, far.x, 0.0)

    def culprit(self) -> str:
        index = int(np.argmax(np.abs(self._direction)))
        return f"{self.sub.problem.entry_name(index)} {'grows' if self._direction[index] > 0 else 'falls'}"
