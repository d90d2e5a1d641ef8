"""Newton's method on the whole problem, by way of working sets where h keeps most entries at 0."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import EPS, Array, length, scattered
from ncmodel.solvers.fast.active_set.faces import Piecewise
from ncmodel.solvers.fast.active_set.iteration import Ending, Goal, Newton, Progress
from ncmodel.solvers.fast.active_set.projections import on_steady_face
from ncmodel.solvers.fast.active_set.search import FAINT, certified
from ncmodel.solvers.fast.active_set.sources import OfModel, Source
from ncmodel.solvers.fast.descent.point import Point
from ncmodel.solvers.oracles import Composite, LinearModel
from ncmodel.solvers.state import Iterate, Run, shown_as
from ncmodel.solvers.tolerances import set_defaults

# Set on regressions with correlated columns, where the time is flat around these values.
LEAST, GROWTH = 70, 0.5  # a set takes in this many entries beside the support, or this share of it
REDUCTION, SET_STEPS = 0.2, 2  # while entries wait to come in, a set is left after this fall, or these steps
CHEAP = 200.0  # microseconds for a product, below which projected gradient steps go first
LATE_STEPS = 9  # the same, once few wait
MOST_SETS = 300


class WorkingSet(NamedTuple):
    entries: Array
    waiting: int  # entries at 0 that the gradient would move
    is_crowded: bool  # so many that the next set will differ much


def working_set(h: Piecewise, x: Array, gradient: Array) -> WorkingSet | None:
    """The support, and the entries at 0 that are nearest to moving; None if that is most of x."""
    kept = (x != 0) | h.is_smooth_at_zero
    support = int(np.count_nonzero(kept))
    room = max(LEAST, int(GROWTH * support))
    if 2 * (support + room) > x.size:
        return None
    urge = h.urge(gradient)
    urge[kept] = math.inf
    chosen = np.zeros(x.size, bool)
    chosen[np.argpartition(-urge, support + room)[: support + room]] = True
    if h.groups is not None:
        chosen |= ((h.groups.sums(chosen) > 0) & (h.groups.weights > 0))[h.groups.labels]
    waiting = int(np.count_nonzero(urge > 0)) - support
    return WorkingSet(np.flatnonzero(chosen), waiting, 3 * waiting > room)


class Finding(NamedTuple):
    ending: Ending
    point: Point


def iterate_of(point: Point) -> Iterate:
    assert point.v is not None
    return Iterate(point.x, point.f + point.h, length(point.v), subgradient=point.subgradient, v=point.v)


class ActiveSet:
    def __init__(self, run: Run[Composite], h: Piecewise, source: Source, progress: Progress) -> None:
        self.run, self.h, self.source, self.progress = run, h, source, progress
        self.settles = "tol" in run.tolerances.automatic

    def steps(self, x: Array, guide: Array | None) -> Generator[Iterate, None, Finding]:
        """`guide` is a gradient close to that at x, which saves one for the first working set."""
        run, h, source = self.run, self.h, self.source
        self.progress.extent = length(x)
        model = (
            source.model
            if isinstance(source, OfModel) and h.size > 4 * LEAST and h.can_rest_at_zero
            else None
        )
        chosen = None if model is None or guide is None else working_set(h, x, guide)
        if model is not None and chosen is not None:
            set_defaults(run)
            ending, point = yield from self._in_set(
                model, x, chosen._replace(is_crowded=False, waiting=0), 0.0
            )
        else:
            ending, point = Ending.REDUCED, self._whole(x)
            if point.f < math.inf:
                set_defaults(run, (x, point.detail, point.gradient))
        for count in range(MOST_SETS + 1):
            if point.f == math.inf or ending is Ending.ASTRAY:
                return Finding(Ending.ASTRAY, point)
            assert point.v is not None
            outside = length(point.v if chosen is None else np.delete(point.v, chosen.entries))
            is_final = ending is not Ending.REDUCED and outside <= 100 * EPS * length(point.gradient)
            if length(point.v) <= run.tolerances.tol and (is_final or not self.settles):
                return Finding(ending if self.settles else Ending.REDUCED, point)
            if is_final and ending is Ending.STALLED:
                return Finding(ending, point)
            if (
                model is None
                or count == MOST_SETS
                or (chosen := working_set(h, point.x, point.gradient)) is None
            ):
                break
            ending, point = yield from self._in_set(model, point.x, chosen, outside)
        if self._is_small_box_program(point) and guide is None:
            hessian = source.hessian(point)
            point = self._whole(on_steady_face(h.entries, hessian, point.x, point.gradient, run.counts))
            self.progress.steps, self.progress.damping = self.progress.steps + 1, FAINT
            yield iterate_of(point)
        newton = Newton(source, h, point, self.progress)
        ending = yield from shown_as(newton.descend(self._goal(run.tolerances.tol)), iterate_of)
        return Finding(ending, newton.point)

    def _is_small_box_program(self, point: Point) -> bool:
        source, h = self.source, self.h
        is_box = h.entries.is_indicator and h.groups is None and not h.is_unbounded
        return is_box and source.is_quadratic and source.hessian(point).product_cost < CHEAP

    def _whole(self, x: Array) -> Point:
        return certified(self.h, x, self.run.problem.evaluate(x), self.run.counts)

    def _goal(self, tol: float) -> Goal:
        return Goal(0.0, tol, self.run.tolerances.relative) if self.settles else Goal(tol)

    def _in_set(
        self, model: LinearModel, x: Array, chosen: WorkingSet, outside: float
    ) -> Generator[Iterate, None, Finding]:
        """`outside` is the residual of the entries that the last set left out."""
        index, goal = chosen.entries, self._goal(self.run.tolerances.tol / 2)
        source, h, part = OfModel(model.restricted(index)), self.h.restricted(index), x[index]
        newton = Newton(source, h, certified(h, part, source.evaluate(part), self.run.counts), self.progress)
        if newton.point.f == math.inf:
            return Finding(Ending.ASTRAY, newton.point)
        if chosen.is_crowded:
            goal = goal._replace(residual=max(goal.residual, REDUCTION * outside))
        if chosen.waiting:
            goal = goal._replace(steps=SET_STEPS if chosen.is_crowded else LATE_STEPS)
        # A point of a working set has no certificate for the whole problem.
        ending = yield from shown_as(
            newton.descend(goal), lambda point: Iterate(scattered(point.x, index, x.size), point.f + point.h)
        )
        point = self._whole(scattered(newton.point.x, index, x.size))
        if point.f < math.inf:
            yield iterate_of(point)
        return Finding(ending, point)
