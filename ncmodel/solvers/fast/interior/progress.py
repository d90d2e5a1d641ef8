"""What the two iterations report after each step, and how close that is to an answer."""

from __future__ import annotations

import math
from collections.abc import Generator
from enum import Enum
from typing import NamedTuple, TypeAlias

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.solvers.fast.interior.newton import Newton, Residuals, State

NEAR = 1e-6  # relative residuals below which a landing is worth trying
GAP = 1e-7  # the share of the objective that the sum of the complementarity products may be
SETTLED = 1e-4  # the share by which the last step may have changed it; Newton squares that


class Stage(NamedTuple):
    state: State
    error: float  # at most 1 where the point is close to an answer
    may_be_saddle: bool = False  # no step has just shown the inertia of a minimum


class Ending(Enum):
    STALLED = "its steps made no more progress"
    INFEASIBLE = "it found no way towards the constraints"
    DIVERGED = "its iterates grew without bound"


Stages: TypeAlias = Generator[Stage, None, Ending]


def greatest(vector: Array) -> float:
    return float(np.abs(vector).max(initial=0.0))


class Distance:
    """How far each state of a run is from an answer, as a multiple of what is allowed.

    The value is off by about the sum of the complementarity products, so that is tested and not each
    product. Small residuals can hide a flat direction, so the value must also have stopped moving.
    """

    def __init__(self, newton: Newton) -> None:
        self.newton = newton
        self.least_size = min(1e-3 * newton.program.weight, 1e-5)  # a value of 0 has no digits to count
        self.last_value = math.nan

    def __call__(self, state: State, residuals: Residuals, value: float, gradient: Array) -> float:
        size = max(abs(value), 1e-3 * inner(np.abs(gradient), np.abs(state.z)), self.least_size)
        primal = max(greatest(residuals.rows), greatest(residuals.gaps)) / max(1.0, greatest(state.z))
        sizes = np.abs(gradient)
        # The slope on an edge says nothing of the scale of the others.
        steepest = 1.0 if self.newton.program.edges[1].size else greatest(sizes)
        dual = greatest(
            residuals.dual / (sizes + max(1.0, steepest, greatest(self.newton.plain_multipliers(state))))
        )
        unmet = abs(inner(residuals.dual, state.z)) + abs(
            inner(residuals.rows, state.y) - inner(residuals.gaps, state.w)
        )
        moved, self.last_value = abs(value - self.last_value), value
        gap = max(inner(state.s, state.w), unmet / 10, GAP / SETTLED * (moved if moved >= 0 else 0.0))
        return max(primal / NEAR, dual / NEAR, gap / (GAP * size))
