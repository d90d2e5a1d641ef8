"""Damped Newton steps from face to face, and the test that ends them."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.solvers.fast.active_set.equations import NotConvex, Systems
from ncmodel.solvers.fast.active_set.faces import Face, Piecewise
from ncmodel.solvers.fast.active_set.search import FAINT, Search
from ncmodel.solvers.fast.active_set.sources import Source
from ncmodel.solvers.fast.active_set.steps import Step
from ncmodel.solvers.fast.descent.point import Point, noise
from ncmodel.solvers.hessians import Hessian

FIRST_DAMPING = 1e-3  # in shares of the Hessian's diagonal
MOST_IDLE = 8  # steps in a row that gain nothing
MOST_GROWING = 40  # steps that take x further out: a minimum is seldom that far, so there may be none
NO_GAIN = 1e-20  # an absolute gain that counts as none, since a value of 0 fails any relative test
MOST_STEPS = 1000


class Ending(Enum):
    REDUCED = auto()  # the goal's residual or steps are reached
    MINIMUM = auto()  # the next step is negligible, and the Hessian on the face is positive definite
    STATIONARY = auto()  # the next step is negligible, but the point may be a saddle
    STALLED = auto()
    ASTRAY = auto()  # x runs off, or f has no value at the start


class Goal(NamedTuple):
    residual: float  # that is enough by itself
    tol: float = -1.0  # a residual that is enough once the Newton step is below the share `settled` of x
    settled: float = 0.0
    steps: float = math.inf


@dataclass
class Progress:
    """What outlives a working set."""

    systems: Systems
    damping: float = FIRST_DAMPING
    steps: int = 0
    extent: float = 0.0  # the largest |x|
    growing: int = 0
    sizes: Array = field(default_factory=lambda: np.zeros(0))  # the damping's scale for each entry


class Newton:
    def __init__(self, source: Source, h: Piecewise, point: Point, progress: Progress) -> None:
        self.source, self.h, self.point, self.progress = source, h, point, progress
        self.systems = progress.systems
        self.systems.begin(h.size)
        progress.sizes = np.zeros(h.size)
        self._is_exact = False  # the last step came from the Hessian itself, and not from a convex stand-in
        self._last = math.inf  # the length of the last step
        self._accuracy = 0.1  # of conjugate gradients
        # Away from the least of a face, the residual pushes entries off their bounds that belong there.
        self._releases = True
        self._behind: Array | None = None
        self._convex_steps = 0  # to be taken from the convex stand-in before the Hessian is tried again

    def descend(self, goal: Goal) -> Generator[Point, None, Ending]:
        progress, idle, least, before, steps = self.progress, 0, math.inf, math.inf, 0
        while True:
            point = self.point
            assert point.v is not None
            residual = length(point.v)
            if goal.residual > 0 and residual <= goal.residual and (self._releases or not goal.settled):
                return Ending.REDUCED
            if steps >= goal.steps:
                return Ending.REDUCED
            settled = goal.settled if residual <= goal.tol else 0.0
            if settled and not residual and not self.h.is_smooth_at(point.x).any():
                return Ending.MINIMUM
            if settled and self._last * residual <= 10 * settled * self._length() * before:
                if self._settles_by_last_factor(settled):
                    return Ending.MINIMUM if self._is_exact else Ending.STATIONARY
                progress.damping = min(progress.damping, FAINT)
            wanted = max(0.5 * residual / (before or math.inf), 1e-3, 0.3 * goal.residual / (residual or 1.0))
            self._accuracy = 0.1 if before == math.inf or settled else min(0.1, wanted)
            if self.source.is_quadratic and self.h.is_zero and residual > max(goal.tol, goal.residual):
                # The model is exact, so one long run of conjugate gradients beats several short ones.
                self._accuracy = min(max(0.1 * max(goal.tol, goal.residual) / residual, 1e-10), 0.1)
                progress.damping = min(progress.damping, FAINT) if before == math.inf else progress.damping
            if (ending := (yield from self._step(settled))) is not None:
                return ending
            new, before, idle, steps = self.point, residual, idle + 1, steps + self._releases
            assert new.v is not None
            if length(new.v) < 0.5 * least or new.f + new.h < point.f + point.h - 1e-3 * noise(point):
                idle, least = 0, min(least, length(new.v))
            size = length(new.x)
            progress.steps, progress.growing = (
                progress.steps + 1,
                progress.growing + (size > 1.02 * progress.extent),
            )
            progress.extent = max(progress.extent, size)
            if progress.growing > MOST_GROWING and self.h.is_unbounded:
                return Ending.ASTRAY
            if idle > MOST_IDLE or progress.steps > MOST_STEPS:
                return Ending.STALLED

    def _length(self) -> float:
        """|x| for relative tests, but at least a share of its largest so far: the answer may be 0."""
        return max(length(self.point.x), 1e-3 * min(self.progress.extent or 1.0, 1.0))

    def _is_negligible(self, index: Array, move: Array, gain: float, share: float) -> bool:
        """For the value, and for x both as it stands and in the Hessian's scale, so that no units hide it."""
        if gain > max(0.01 * share * abs(self.point.f + self.point.h), NO_GAIN):
            return False
        size, x, sizes = self._length(), self.point.x, self.progress.sizes
        scaled = inner(sizes * x, x) if length(x) == size else math.inf
        return length(move) <= share * size and inner(sizes[index] * move, move) <= share**2 * scaled

    def _is_drift(self, face: Face, step: Step) -> bool:
        """Whether the step only follows rounding along a direction in which f is constant."""
        is_flat = step.change - step.slope <= 10 * FAINT * inner(face.sizes * step.move, step.move)
        return is_flat and -step.change <= 1e-4 * noise(self.point)

    def _is_rounding(self, face: Face, step: Step) -> bool:
        """Whether the residual and the step's gain are no more than the rounding of x and of f explains."""
        rounding = (10 * EPS) ** 2 * (inner(face.sizes * face.x, face.x) + self.point.size)
        is_slight = -step.change <= rounding + EPS * self.point.size
        return is_slight and inner(face.v / face.sizes, face.v) <= rounding

    def _settles_by_last_factor(self, share: float) -> bool:
        """After a short step on the same face, the last factor gives the next step well enough."""
        lagged, point = self.systems.undamped(), self.point
        if lagged is None or not (self.source.is_quadratic or self._last <= 1e-3 * self._length()):
            return False
        assert point.v is not None
        index = np.flatnonzero(self.h.is_smooth_at(point.x) | (point.v != 0))
        if not np.array_equal(index, lagged.entries):
            return False
        move = lagged.factor.solve(point.v[index])
        return self._is_negligible(index, move, inner(point.v[index], move) / 2, share)

    def _step(self, settled: float) -> Generator[Point, None, Ending | None]:
        """`settled` is 0 while the residual is too large for the solve to end."""
        point, progress = self.point, self.progress
        assert point.v is not None
        hessian = self.source.hessian(point)
        sizes = np.maximum(hessian.sizes(), self.source.memory * progress.sizes)
        if not math.isfinite(sizes.sum()):
            return Ending.STALLED
        is_flat = sizes == 0
        if is_flat.any():  # as if the slope would be used up over the length of x
            sizes[is_flat] = (np.abs(point.v[is_flat]) + 1e-100) / (length(point.x) or 1.0)
        progress.sizes, face = sizes, Face(self.h, point.x, point.v, sizes, self._releases)
        if not self._releases and length(face.v) <= 1e-3 * length(point.v):
            face = Face(self.h, point.x, point.v, sizes, True)
        elif not self._releases and np.count_nonzero(face.v) < np.count_nonzero(point.v):
            settled = 0.0
        if not face.index.size:
            return Ending.MINIMUM
        for _ in range(40):
            asked = progress.damping
            step = self._model_step(face, hessian)
            if step is None:
                break
            is_rounding = self._is_rounding(face, step)
            if settled and (
                is_rounding
                or self._is_negligible(face.index, step.move, -step.change, settled)
                or self._is_drift(face, step)
            ):
                if asked > FAINT and self.systems.undamped() is None:
                    progress.damping = FAINT
                    continue
                if step.share > 0.1 or is_rounding:
                    is_proved = self._is_exact and self.systems.undamped() and not is_flat[face.index].any()
                    return Ending.MINIMUM if is_proved else Ending.STATIONARY
            if step.change < 0:
                search = Search(
                    self.source,
                    self.h,
                    point,
                    face,
                    self.systems.counts,
                    None if self._is_exact else self._behind,
                )
                new, progress.damping = yield from search.along(step, progress.damping)
                if new is not None:
                    self._releases, self._last, self.point = step.is_whole, length(new.x - point.x), new
                    self._behind = None if self._is_exact else point.x
                    self.source.learn(point, new)
                    yield new
                    return None
            else:
                progress.damping = max(10 * progress.damping, 1e-8)
            if progress.damping > 1e20 or is_rounding:
                break
            settled = 0.0
        return Ending.STALLED

    def _model_step(self, face: Face, hessian: Hessian) -> Step | None:
        """From the Hessian if it is positive definite; else from its convex part, or with more damping."""
        progress, self._is_exact = self.progress, self.source.is_exact
        self._convex_steps -= 1
        if self._convex_steps > 0 and face.entering.any() and (convex := hessian.convexified()) is not None:
            hessian, self._is_exact = convex, False
        for _ in range(60):
            try:
                found = self.systems.step(face, hessian, progress.damping, self._accuracy)
                return found if math.isfinite(found.change) else None
            except NotConvex:
                # On a face that has settled, damping keeps the negative curvature, which leads off a saddle.
                is_settled = progress.damping < 1 and np.count_nonzero(face.entering) <= 0.1 * face.index.size
                if is_settled or (convex := hessian.convexified()) is None:
                    progress.damping = max(4 * progress.damping, math.sqrt(progress.damping) / 10)
                else:
                    hessian, self._is_exact, self._convex_steps = convex, False, 3
        return None
