"""The augmented Lagrangian as a smooth oracle, in the variables z = x / scale.

For a coupling with multiplier p and penalty c it adds min over s of outer(s) + <p, g - s> + c |g - s|^2 / 2.
That is the usual term for a constraint, a Moreau envelope for a lifted term, and for a maximum the smoothing
with parameter c about the centre p.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.proximal.base import ProxJacobian
from ncmodel.solvers.certificate import held_by_bounds
from ncmodel.solvers.fast.descent.point import Point
from ncmodel.solvers.fast.multipliers.smoothed_max import InnerMaximum
from ncmodel.solvers.oracles import Composite, Coupling, Linearization
from ncmodel.solvers.state import Counts, Iterate


class Envelope:
    """One coupling with its penalty, which is a number or one number for each row."""

    def __init__(self, coupling: Coupling, penalty: float | Array, multiplier: Array) -> None:
        self.rows, self.penalty = coupling.rows, penalty
        self.multiplier, self._shift = multiplier, multiplier / penalty
        self._root = np.sqrt(penalty) if isinstance(penalty, np.ndarray) else None
        self._outer = coupling.outer if self._root is None else coupling.outer.rescaled(1 / self._root)

    def __call__(self, g: Array) -> tuple[float, Array, Array, ProxJacobian | None]:
        """The value, the next multiplier, the residual q and the Jacobian of the prox."""
        if self._root is None:
            found = self._outer.prox(g + self._shift, 1 / float(self.penalty))
            p, q = found.subgradient, g - found.point
        else:
            found = self._outer.prox(self._root * (g + self._shift), 1.0)
            p, q = self._root * found.subgradient, g - found.point / self._root
        return found.value + 0.5 * (inner(self.multiplier, q) + inner(p, q)), p, q, found.jacobian


@dataclass(slots=True)
class Detail:
    """What an evaluation found besides the value and gradient, in the user's units."""

    x: Array
    at: Linearization
    multipliers: Array | None = None
    residuals: Array | None = None
    jacobians: tuple[ProxJacobian | None, ...] = ()
    maxima: tuple[Point, ...] = ()  # one for each saddle
    held: Array | None = None  # a mask of the entries whose slope is infinite


class Lagrangian:
    def __init__(self, problem: Composite, counts: Counts, scale: Array | None) -> None:
        self.problem, self.counts, self.scale = problem, counts, scale
        self.envelopes: list[Envelope] = []
        self.inner_maxima = [InnerMaximum(saddle) for saddle in problem.saddles]
        self.hidden_size = 0.0  # of terms that cancel inside <p, g>
        self._cliff = 0.0  # stands for an infinite slope against a bound

    def to_user(self, z: Array) -> Array:
        return z if self.scale is None else z * self.scale

    def from_user(self, x: Array) -> Array:
        return x if self.scale is None else x / self.scale

    def __call__(self, z: Array) -> Point:
        x = self.to_user(z)
        return self.point(z, x, self.problem.evaluate(x))

    def point(self, z: Array, x: Array, at: Linearization, gradient: Array | None = None) -> Point:
        """The point from a linearisation at hand. `gradient` may be given when nothing is coupled."""
        self.counts.gradient_calls += gradient is None
        value, detail = at.value, Detail(x, at)
        size = abs(value) + self.hidden_size
        if self.envelopes and math.isfinite(value):
            maps = at.maps
            values, ps, qs, detail.jacobians = zip(
                *(each(maps[each.rows]) for each in self.envelopes), strict=True
            )
            detail.multipliers, detail.residuals = _joined(ps), _joined(qs)
            value, size = value + sum(values), size + sum(map(abs, values))
        if not math.isfinite(value):
            return Point(z, math.inf, z, 0.0, detail)
        if gradient is None:
            gradient = at.pullback(1.0, detail.multipliers)
        for each in self.inner_maxima:
            best = each.solve(x, each.xi, each.accuracy)
            gradient = gradient + each.saddle.gradient(x, best.x)[1]
            value, size, detail.maxima = value - best.f, size + best.size, (*detail.maxima, best)
        if self.scale is not None:
            gradient = gradient * self.scale
        finite = math.isfinite(value + inner(gradient, gradient))
        if not finite and (held := held_by_bounds(self.problem.h, x, gradient)).any():
            self._cliff = (
                self._cliff or 1e4 * (length(gradient[~held]) + abs(value) / (length(z) or 1.0)) or 1.0
            )
            gradient, detail.held = np.where(held, self._cliff * np.sign(gradient), gradient), held
            finite = math.isfinite(value + inner(gradient, gradient))
        return Point(z, value if finite else math.inf, gradient, size, detail)

    def iterate(self, point: Point) -> Iterate:
        """The point in the user's terms, with the true objective and its residuals."""
        detail: Detail = point.detail
        found = Iterate(detail.x, detail.at.value + point.h)
        if point.v is not None and point.subgradient is not None:
            found.v, found.subgradient = self.from_user(point.v), self.from_user(point.subgradient)
            found.stationarity = length(found.v)
        if detail.residuals is None and not detail.maxima:
            return found
        squares = {"constraint": 0.0, "lifted": 0.0, "max": 0.0}
        for coupling in self.problem.couplings:
            assert detail.residuals is not None
            q = detail.residuals[coupling.rows]
            squares[coupling.kind] += inner(q, q)
            if coupling.kind != "constraint":
                found.value += coupling.outer.value(detail.at.maps[coupling.rows])
        for each, best in zip(self.inner_maxima, detail.maxima, strict=True):
            found.value += best.detail
            squares["max"] += each.residual(best) ** 2
        found.multipliers, found.residuals = detail.multipliers, detail.residuals
        found.maximizers = tuple(best.x for best in detail.maxima)
        found.violation, found.max_residual = math.sqrt(squares["constraint"]), math.sqrt(squares["max"])
        found.feasibility = math.sqrt(squares["constraint"] + squares["lifted"])
        return found


def _joined(parts: tuple[Array, ...]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
