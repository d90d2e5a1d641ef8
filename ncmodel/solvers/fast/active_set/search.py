"""Move along a Newton step as far as f + h falls, and fit the damping to how well the model foresaw that."""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.solvers.fast.active_set.faces import Face, Piecewise
from ncmodel.solvers.fast.active_set.sources import Source
from ncmodel.solvers.fast.active_set.steps import Step
from ncmodel.solvers.fast.descent.point import Point, noise
from ncmodel.solvers.oracles import Linearization
from ncmodel.solvers.state import Counts

FAINT = 1e-12  # the damping at which a step counts as Newton's own; less would magnify rounding
LEAST = 1e-28  # the damping for columns so nearly dependent that a faint one holds the step back


def certified(h: Piecewise, x: Array, at: Linearization, counts: Counts) -> Point:
    """The point with its residual v. Its value is infinite if f or the gradient is."""
    counts.gradient_calls += 1
    gradient = at.pullback(1.0, None) if math.isfinite(at.value) else x
    if not math.isfinite(at.value + inner(gradient, gradient)):
        return Point(x, math.inf, x, 0.0)
    point = Point(x, at.value, gradient, abs(at.value), at, h.value(x))
    point.subgradient = h.subgradient(x, gradient)
    point.v = gradient + point.subgradient
    return point


class Search:
    def __init__(
        self, source: Source, h: Piecewise, point: Point, face: Face, counts: Counts, behind: Array | None
    ) -> None:
        """`behind` is the point before this one, where the steps come from a stand-in for the Hessian."""
        self.behind = behind
        self.source, self.h, self.point, self.face, self.counts = source, h, point, face, counts
        self.floor = noise(point)

    def along(self, step: Step, damping: float) -> Generator[Point, None, tuple[Point | None, float]]:
        """The new point, if there is one, and the next damping. Yields the old point after each failure."""
        move, part = step.move, 1.0
        scaled = inner(self.face.sizes * move, move) or 1e-300
        bend = 2 * (step.change - step.slope) / scaled  # along the step, in the units of the damping
        for _ in range(self.source.backtracks):
            new, change = self._tried(part * move, self.floor)
            ratio = change / (part * (step.slope + part * (step.change - step.slope)) or -1e-300)
            if ratio > 1e-4 and (new := self._completed(new)).f < math.inf:
                break
            yield self.point
            if new.f == math.inf and part == 1 and (inside := self._kept_inside(step)) is not None:
                return (yield from self.along(inside, damping))
            excess = change - part * step.slope
            part *= min(0.5, max(0.1, -0.5 * part * step.slope / excess)) if 0 < excess < math.inf else 0.25
        else:  # the damping that would have made the step this short
            return None, max(
                damping + (1 / part - 1) * max(-step.slope / scaled, 0) * self.source.caution, 2 * damping
            )
        if part < 1:
            return new, damping + (1 / part - 1) * max(bend + damping, 0) * self.source.caution
        if ratio > 1.1 and -change > self.floor and self.source.stretches:
            new = self._stretched(move, new, change)
        if ratio < 0.25:
            return new, max(2 * damping, 0.3 * bend)
        if step.share < 0.1:  # most of the step was cut off by bounds and kinks
            return new, max(3 * damping, 0.03 * bend)
        if ratio < 0.7 or (damping <= FAINT and -change <= 1e-3 * self.floor):
            return new, damping
        least = 0.01 * bend if self.face.entering.any() else FAINT if bend > 1e3 * FAINT else LEAST
        is_exact = abs(ratio - 1) < 0.01 and step.share > 0.9
        return new, max(
            damping * (0.01 if is_exact else 0.2 if step.share > 0.3 else 0.5), min(least, damping)
        )

    def _tried(self, move: Array, floor: float) -> tuple[Point, float]:
        """The point, with no gradient unless the change of f + h is lost in rounding, and that change."""
        old, face = self.point, self.face
        x = old.x.copy()
        x[face.index] = face.moved(move)
        at = self.source.evaluate(x)
        value = at.value if math.isfinite(at.value) else math.inf
        new = Point(x, value, x, abs(value), at, self.h.value(x))
        change = (new.f - old.f) + (new.h - old.h)
        if abs(change) <= floor and (new := self._completed(new)).f < math.inf:
            slopes = face.v + (new.gradient - old.gradient)[face.index] / 2
            change = inner(slopes, (x - old.x)[face.index]) + face.excess(move)
        return new, change

    def _completed(self, point: Point) -> Point:
        if point.v is not None or point.f == math.inf:
            return point
        return certified(self.h, point.x, point.detail, self.counts)

    def _stretched(self, move: Array, best: Point, change: float) -> Point:
        """The model curves more than f, as on the tail of an exponential: try ever longer steps."""
        found, direction = best, move
        if self.behind is not None:  # parallel tangents: two steps together cancel their zigzag
            direction = move + self.face.x - self.behind[self.face.index]
        for share in 2.0 ** np.arange(4 if self.behind is None else 8):
            move = self.face.clipped(move + share * direction)
            new, lower = self._tried(move, 0.0)
            if not lower < change:
                break
            found, change = new, lower
        found = self._completed(found)
        return found if found.f < math.inf else best

    def _kept_inside(self, step: Step) -> Step | None:
        """f is not finite where the step meets a bound, as for a logarithm: go nine tenths of the way."""
        move = np.minimum(np.maximum(step.move, 0.9 * self.face.least), 0.9 * self.face.most)
        slope = inner(self.face.v, move)
        if np.array_equal(move, step.move) or not slope < 0:
            return None
        return step._replace(move=move, slope=slope, change=slope / 2)
