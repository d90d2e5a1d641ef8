"""Automatic tolerances. A fixed penalty or smoothing costs tolerance^(-1/2), so these ask for less."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ncmodel.arrays import length
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Run
from ncmodel.solvers.thesis.bounds import Bounds
from ncmodel.solvers.thesis.envelope import Point
from ncmodel.solvers.tolerances import RELATIVE, set_defaults, term_sizes

TIGHTEST = 1e-6
LOOSE = 1e-5
LOOSEST = 1e-4


@dataclasses.dataclass(frozen=True)
class Defaults:
    """Each tolerance as a fraction of the size of the terms that it compares."""

    tol: float = RELATIVE
    feas_tol: float = RELATIVE
    max_tol: float = LOOSEST

    def apply(self, run: Run[Composite]) -> None:
        set_defaults(run)
        for name in run.tolerances.automatic:
            setattr(run.tolerances, name, getattr(run.tolerances, name) * getattr(self, name) / RELATIVE)
        smooths = run.problem.saddles or any(each.kind == "max" for each in run.problem.couplings)
        run.tolerances.relative = self.max_tol if smooths else max(self.tol, self.feas_tol)

    def tighter(self) -> Defaults | None:
        """One more digit, for the methods that began with a looser rule."""
        if self.tol < 2 * TIGHTEST:
            return None
        return dataclasses.replace(self, tol=self.tol / 10, feas_tol=self.feas_tol / 10)

    def allowed_violation(self, at: Point) -> float:
        """For a penalty method. Terms that have grown since the start loosen an automatic `feas_tol`."""
        run = at.envelope.run
        if "feas_tol" not in run.tolerances.automatic or not run.problem.couplings:
            return run.tolerances.feas_tol
        sizes = term_sizes(at.x, at.linear)
        parts = (length(sizes[each.rows]) for each in run.problem.couplings if each.kind != "max")
        return max(run.tolerances.feas_tol, self.feas_tol * math.hypot(*parts))


def suit_small_slopes(run: Run[Composite], bounds: Bounds) -> Bounds:
    """With no curvature to set the scale of the prox step and the penalty, a small slope sets it."""
    problem = run.problem
    if bounds.m or bounds.M:
        return bounds
    run.counts.gradient_calls += 1
    gradient = problem.evaluate(problem.h.project(np.asarray(run.start, float))).pullback(1.0, None)
    slope = length(gradient) + problem.h.lipschitz() + bounds.Ly * bounds.diameter
    slope += sum(each.outer.lipschitz() * bounds.slope for each in problem.couplings if each.kind == "lifted")
    return dataclasses.replace(bounds, unit=slope) if 0 < slope < 0.1 else bounds
