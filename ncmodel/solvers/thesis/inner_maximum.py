"""The smoothed maximum over y where it has no closed form, by R.ACG."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.solvers.oracles import Saddle
from ncmodel.solvers.thesis.acg import restarted

MOST_STEPS = 1000


class Maximum(NamedTuple):
    y: Array
    phi: float
    smoothed: float
    residual: float  # the norm of a subgradient of -phi(x, .) at y, so it includes the solve's own error


class _Trial(NamedTuple):
    value: float
    gradient: Array
    phi: float


class InnerMaximum:
    """max over y of phi(x, y) - |y - centre|^2 / (2 xi). Each solve starts from the last one's y and L."""

    def __init__(self, saddle: Saddle, centre: Array) -> None:
        self.saddle = saddle
        self.centre = self.y = saddle.domain.project(centre)
        self.L = 2.0

    def solve(self, x: Array, xi: float, accuracy: float) -> Maximum:
        phi, centre, domain = self.saddle.at(x), self.centre, self.saddle.domain

        def negated(y: Array) -> _Trial:
            """Multiplied by xi, which makes the modulus 1."""
            value, ascent = phi(y)
            away = y - centre
            return _Trial(inner(away, away) / 2 - xi * value, away - xi * ascent, value)

        acg = None
        steps = restarted(negated, domain.prox, domain.project, self.y, 1.0, self.L)
        for acg in itertools.islice(steps, MOST_STEPS):
            rounding = 10 * EPS * (length(acg.at_y.gradient) + acg.L * length(acg.y))
            if length(acg.subgradient()) <= max(xi * accuracy, rounding):
                break
        if acg is None:
            return Maximum(self.y, math.inf, math.inf, math.inf)
        self.y, self.L = acg.y, acg.L
        residual = length(acg.subgradient() + centre - acg.y) / xi
        return Maximum(acg.y, acg.at_y.phi, -acg.at_y.value / xi, residual)

    def shortfall(self, x: Array, y: Array, xi: float, accuracy: float) -> float:
        """How far phi(x, y) lies below the true maximum: re-centring removes the bias of the smoothing."""
        climber = InnerMaximum(self.saddle, y)
        climber.L = self.L
        for _ in range(5):
            top = climber.solve(x, xi, accuracy)
            climber.centre, xi = top.y, 10 * xi
            if top.residual <= accuracy:
                break
        gain = top.phi - self.saddle.at(x)(y)[0]
        return gain if 0 < gain < math.inf else 0.0
