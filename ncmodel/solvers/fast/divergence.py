"""Tell an objective that falls without end from one whose minimum is merely far away."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.solvers.fast.penalties import violations
from ncmodel.solvers.fast.point import Point
from ncmodel.solvers.fast.subproblem import Subproblem
from ncmodel.solvers.state import Iterate
from ncmodel.solvers.tolerances import term_sizes

FAR = 1e8  # times the problem's own lengths


class Divergence:
    def __init__(self, sub: Subproblem, first: Iterate) -> None:
        self.sub, self.start, self._value = sub, first.x, first.value
        self._drop = sub.reach * max(length(sub.point.gradient), sub.core.curvature * sub.reach)
        self._far, self._mark_at = FAR * sub.reach, 100 * sub.reach
        self._marks = [(sub.point.x, first.value)] * 3  # each about 100 times as far out as the one before
        self._direction = sub.point.x  # in which the objective falls

    def is_endless(self, point: Point, iterate: Iterate) -> bool:
        size = length(point.x)
        if size > self._mark_at:
            self._marks, self._mark_at = [*self._marks[1:], (point.x, iterate.value)], 100 * size
        plunged = iterate.value < self._value - 1e40 * (abs(self._value) + self._drop)
        if size < self._far and not plunged:
            return False
        self._far, self._direction = 10 * size, point.x - self._marks[1][0]
        main = self._direction * (np.abs(self._direction) > 1e-6 * np.abs(self._direction).max())
        if self._falls_along(point, main, iterate.value) or self._falls_along(
            point, self._direction, iterate.value
        ):
            return True
        # No ray will do on a curved path. There the marks must show a fall that has not slackened.
        oldest, older, old = (value for _, value in self._marks)
        steady = size > 1e4 * FAR * self.sub.reach and older - old >= 0.9 * (oldest - older) > 0
        is_curved = not all(each.affine for each in self.sub.problem.couplings)
        return (plunged or (steady and is_curved)) and self._keeps_feasible(point, point, 0.0)

    def is_bottomless(self, point: Point, iterate: Iterate) -> bool:
        """At a stall: whether the objective has been falling towards a place where it is -inf."""
        steep = length(point.gradient) * self.sub.reach > 1e12 * self._drop
        self._direction = -point.gradient
        return steep and (
            self.sub.lagrangian.met_minus_infinity or iterate.value < self._value - 1e15 * self._drop
        )

    def _falls_along(self, point: Point, direction: Array, value: float) -> bool:
        """Far along the ray the objective must still fall, at least like a logarithm, and stay as feasible."""
        sub, drop = self.sub, 0.0
        for stretch in (1e2, 1e4, 1e6):
            z = sub.h.project(point.x + stretch * direction)
            if not length(z - point.x) > 0.5 * stretch * length(direction):
                return False
            sub.lagrangian.met_minus_infinity = False
            far = sub.h.attach(sub.lagrangian(z), None)
            if far.f == math.inf:
                return sub.lagrangian.met_minus_infinity and "constraint" not in sub.levels
            lower = sub.lagrangian.iterate(far).value
            if not (value - lower > 0.5 * drop and self._keeps_feasible(point, far, 2.0)):
                return False
            value, drop = lower, value - lower
        return True

    def _keeps_feasible(self, near: Point, far: Point, share: float) -> bool:
        """Whether each violation at `far`, beyond a share of that at `near`, is lost among the row's terms."""
        problem = self.sub.problem
        if "constraint" not in self.sub.levels:
            return True
        before, after = (np.abs(violations(problem, each.detail.at)) for each in (near, far))
        sizes = term_sizes(far.detail.x, far.detail.at)
        for coupling in problem.couplings:
            if not coupling.outer.separable().all():
                sizes[coupling.rows] = length(sizes[coupling.rows])
        return bool((after <= share * before + 1e-5 * sizes).all())

    def culprit(self) -> str:
        index = int(np.argmax(np.abs(self._direction)))
        return f"{self.sub.problem.entry_name(index)} {'grows' if self._direction[index] > 0 else 'falls'}"
