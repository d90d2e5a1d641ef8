"""Automatic tolerances. A fixed penalty or smoothing costs tolerance^(-1/2), so these ask for less."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Iterate, Run, Tolerances
from ncmodel.solvers.thesis.envelope import Point
from ncmodel.solvers.tolerances import RELATIVE, set_defaults, term_sizes

LOOSE = 1e-5
LOOSEST = 1e-4
FAR = 10.0  # a start this many times longer than the answer says little about the sizes there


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

    def feasible_enough(self, at: Point) -> bool:
        """For a penalty method. Terms that have grown since the start loosen an automatic `feas_tol`."""
        run = at.envelope.run
        if at.feasibility > run.tolerances.feas_tol and "feas_tol" in run.tolerances.automatic:
            sizes = term_sizes(at.x, at.linear)
            parts = (length(sizes[each.rows]) for each in run.problem.couplings if each.kind != "max")
            allowed = self.feas_tol * math.hypot(*parts)
            if at.feasibility <= allowed:
                run.tolerances.feas_tol = allowed
        return at.feasibility <= run.tolerances.feas_tol


def forget_far_start(run: Run[Composite], answer: Iterate) -> bool:
    """If the start was far away, measure the sizes again as though it had been near. Says whether it was."""
    x: Array = answer.x
    away, near = run.problem.h.project(np.asarray(run.start, float)) - x, max(length(x), 1.0)
    if "tol" not in run.tolerances.automatic or length(away) <= FAR * near:
        return False
    run.memory.pop("sizes", None)
    set_defaults(dataclasses.replace(run, start=x + away * (near / length(away)), tolerances=Tolerances()))
    return True
