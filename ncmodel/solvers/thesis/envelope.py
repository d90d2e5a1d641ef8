"""The one smooth function that every method here minimises together with h.

    F(x) = f(x) + sum_j min over q of  outer_j(g_j(x) - q) + <p_j, q> + c |q|^2 / 2

With p = 0 this is a quadratic penalty, and otherwise the augmented Lagrangian. For a maximum, with xi for
c and y0 for p, it is the smoothing  max over y of <y, g> - |y - y0|^2 / (2 xi).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.proximal.base import ProxPoint
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Iterate, Run
from ncmodel.solvers.thesis.bounds import Bounds
from ncmodel.solvers.thesis.inner_maximum import InnerMaximum


class Envelope:
    def __init__(self, run: Run[Composite], bounds: Bounds) -> None:
        self.run, self.problem, self.bounds = run, run.problem, bounds
        self.centre = np.zeros(self.problem.rows)  # p, and y0 in the rows of the maxima
        self.penalty = self.xi = 1.0
        self.maxima: list[InnerMaximum] = []  # one for each saddle
        self.accuracy = 0.0  # of their solves

    def __call__(self, x: Array) -> Point:
        return Point(self, x)

    def curvature(self) -> tuple[float, float]:
        return self.bounds.curvature(self.centre, self.penalty, self.xi)

    def prox(self, u: Array, step: float) -> ProxPoint:
        self.run.counts.prox_calls += 1
        return self.problem.h.prox(u, step)

    def project(self, u: Array) -> Array:
        """Onto dom h. It counts as a prox call unless h has no domain to project on."""
        nearest = self.problem.h.project(u)
        self.run.counts.prox_calls += nearest is not u
        return nearest

    def place(self, u: Array) -> Position:
        """The nearest point of dom h."""
        x = self.project(u)
        return Position(self(x), self.problem.h.value(x))

    def warm_multipliers(self) -> Array | None:
        """Those of the last solve, if they fit this problem."""
        last = self.run.multipliers
        if last is None or last.shape != self.centre.shape or not np.isfinite(last).all():
            return None
        return np.array(last, float)


class Point:
    """F at x, with the pair (p, q) that certifies each coupling. The gradient is computed when first read."""

    def __init__(self, envelope: Envelope, x: Array) -> None:
        self.envelope, self.x = envelope, x
        self.linear = envelope.problem.evaluate(x)
        self.value = float(self.linear.value)
        self.multipliers = self.residuals = envelope.centre
        self.feasibility = self.violation = self.max_residual = self._saddle_value = 0.0
        self.maximizers: tuple[Array, ...] = ()
        self._gradient: Array | None = None
        if envelope.problem.couplings and math.isfinite(self.value):
            self._add_couplings()
        if envelope.maxima and math.isfinite(self.value):
            self._add_saddles()

    def _add_couplings(self) -> None:
        envelope, maps = self.envelope, self.linear.maps
        if not math.isfinite(inner(maps, maps)):
            self.value = math.inf
            return
        self.multipliers, self.residuals = np.empty(maps.size), np.empty(maps.size)
        for coupling in envelope.problem.couplings:
            g, p = maps[coupling.rows], envelope.centre[coupling.rows]
            c = envelope.xi if coupling.kind == "max" else envelope.penalty
            near = coupling.outer.prox(g + p / c, 1 / c)
            if coupling.kind == "max":  # y is known better than the prox point, which is close to g
                q = (near.subgradient - p) / c
                square = inner(q, q)
                self.value += inner(near.subgradient, g) - c * square / 2
                self.max_residual = math.sqrt(self.max_residual**2 + square)
            else:
                q = g - near.point
                square = inner(q, q)
                self.value += near.value + inner(p, q) + c * square / 2
                self.feasibility = math.hypot(self.feasibility, math.sqrt(square))
                if coupling.kind == "constraint":
                    self.violation = math.hypot(self.violation, math.sqrt(square))
            self.multipliers[coupling.rows], self.residuals[coupling.rows] = near.subgradient, q

    def _add_saddles(self) -> None:
        for each in self.envelope.maxima:
            top = each.solve(self.x, self.envelope.xi, self.envelope.accuracy)
            self.value += top.smoothed
            self._saddle_value += top.phi
            self.max_residual = math.hypot(self.max_residual, top.residual)
            self.maximizers += (top.y,)

    @property
    def gradient(self) -> Array:
        if self._gradient is None:
            problem = self.envelope.problem
            self.envelope.run.counts.gradient_calls += 1
            gradient = self.linear.pullback(1.0, self.multipliers if problem.couplings else None)
            for saddle, y in zip(problem.saddles, self.maximizers, strict=False):
                gradient += saddle.gradient(self.x, y)[1]
            self._gradient = gradient
        return self._gradient

    def objective(self) -> float:
        """The objective without h, and with no penalty or smoothing."""
        if not math.isfinite(self.value):
            return math.inf
        total = float(self.linear.value) + self._saddle_value
        for coupling in self.envelope.problem.couplings:
            if coupling.kind != "constraint":
                total += coupling.outer.value(self.linear.maps[coupling.rows])
        return total


class Position(NamedTuple):
    """A point of dom h. With a subgradient of h it has a certificate, whose residual is `stationarity`."""

    at: Point
    h: float
    subgradient: Array | None = None
    stationarity: float = math.inf

    @property
    def phi(self) -> float:
        return self.at.value + self.h

    def renewed(self) -> Position:
        """The same point, after the multipliers or the penalty changed."""
        return Position(self.at.envelope(self.at.x), self.h)

    def iterate(self) -> Iterate:
        at = self.at
        coupled = at.multipliers.size > 0
        return Iterate(
            at.x,
            at.objective() + self.h,
            self.stationarity,
            at.feasibility,
            at.max_residual,
            self.subgradient,
            at.multipliers if coupled else None,
            at.residuals if coupled else None,
            at.maximizers,
            at.violation,
        )


def certified(at: Point, prox: ProxPoint) -> Position:
    """A point that came out of the prox of h, with the certificate that this gives it."""
    if not math.isfinite(at.value):
        return Position(at, prox.value)
    subgradient = at.envelope.problem.h.nearest_subgradient(prox, at.gradient)
    residual = length(at.gradient + subgradient)
    return Position(at, prox.value, subgradient, residual if residual < math.inf else math.inf)
