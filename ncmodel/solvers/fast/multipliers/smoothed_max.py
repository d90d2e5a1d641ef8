"""A smoothed maximum over y with no closed form: the core itself solves the inner problem."""

from __future__ import annotations

import math

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.solvers.fast.descent.core import Core, first_curvature
from ncmodel.solvers.fast.descent.point import Nonsmooth, Oracle, Point
from ncmodel.solvers.fast.quasi_newton.bfgs import quasi_newton
from ncmodel.solvers.moves import unit
from ncmodel.solvers.oracles import Saddle
from ncmodel.solvers.state import Counts

MOST_STEPS = 2000


class InnerMaximum:
    """max over y of phi(x, y) - |y - centre|^2 / (2 xi). Its point and memory warm the next solve."""

    def __init__(self, saddle: Saddle) -> None:
        self.saddle = saddle
        self.domain = Nonsmooth(saddle.domain, Counts())
        self.centre = self.y = saddle.domain.project(saddle.start)
        self.xi, self.accuracy = 1.0, math.inf
        self._core: Core | None = None

    def solve(self, x: Array, xi: float, accuracy: float) -> Point:
        """The maximiser as a point of the negated problem. Its `detail` is phi."""
        phi, centre = self.saddle.at(x), self.centre

        def oracle(y: Array) -> Point:
            value, ascent = phi(y)
            away = y - centre
            gradient, smoothing = away / xi - ascent, inner(away, away) / (2 * xi)
            finite = math.isfinite(value + inner(gradient, gradient))
            return Point(y, smoothing - value if finite else math.inf, gradient, abs(value), value)

        best = self.domain.attach(oracle(self.y), None)
        if best.f == math.inf:
            return best
        accuracy = max(accuracy, 100 * EPS * (length(best.gradient) + length(best.x) / xi))
        for steps, (point, moved) in enumerate(self._engine(oracle, best, xi).descend(best)):
            if moved and point.v is not None:
                best = point
                if length(point.v) <= accuracy:
                    break
            if steps == MOST_STEPS:
                break
        if best.v is None:  # the start could not be improved, and lacks only the proof
            found = self.domain.prox(best.x - min(xi, self.xi) * best.gradient, min(xi, self.xi))
            if length(found.point - best.x) <= 100 * EPS * length(best.x):
                best = self.domain.attach(oracle(found.point), found)
        self.y = best.x
        return best

    def residual(self, best: Point) -> float:
        """How far the smoothed maximiser is from being stationary for phi itself."""
        descent = best.gradient - (best.x - self.centre) / self.xi
        if best.origin is None:
            return math.inf
        return length(descent + self.saddle.domain.nearest_subgradient(best.origin, descent))

    def gap(self, x: Array, y: Array) -> float:
        """By how much the true maximum exceeds phi(x, y)."""
        value, ascent = self.saddle.at(x)(y)
        self.y = y
        best = self.solve(x, math.inf, 1e-9 * length(ascent))
        return max(float(best.detail) - value, 0.0) if best.f < math.inf else 0.0

    def _engine(self, oracle: Oracle, start: Point, xi: float) -> Core:
        if self._core is None:
            curvature = max(first_curvature(oracle, start, unit(start.gradient), 1 + length(start.x)), 1 / xi)
            self._core = Core(oracle, self.domain, quasi_newton(start.x.size, curvature), curvature)
        self._core.oracle = oracle
        return self._core
