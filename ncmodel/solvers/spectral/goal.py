"""When to stop: at a default tolerance that is free of scale, or at a stall."""

from __future__ import annotations

import math
from typing import Any

from ncmodel.arrays import EPS, length
from ncmodel.solvers.memory import Slot
from ncmodel.solvers.spectral.problem import SpectralProblem
from ncmodel.solvers.state import Iterate, Outcome, Run
from ncmodel.solvers.tolerances import RELATIVE

DIGITS = 1e-6  # the automatic tolerance tightens until X seems to be known to this share of its size
SLOPE = Slot[float]("spectral slope")


class Goal:
    """Judges the certified iterates of one solve.

    `slope` is the size of the gradient at the start, and `sway` that of the start times the curvature: the
    default tolerance must stay above its rounding, even if the start is an answer.
    """

    def __init__(self, run: Run[SpectralProblem], slope: float, sway: float, patience: int) -> None:
        self.tolerances = tolerances = run.tolerances
        self.automatic, self.patience = "tol" in tolerances.automatic, patience
        if self.automatic:
            tolerances.tol = RELATIVE * run.memory.setdefault(SLOPE, max(slope, 1e-4 * sway) or 1.0)
        for name in tolerances.automatic - {"tol"}:
            setattr(tolerances, name, 0.0)
        self.count = self.progressed = 0
        self.best: Iterate | None = None  # by residual
        self.lowest = math.inf
        self.marks: list[Iterate] = []  # the last two iterates that cut the residual tenfold
        self.met: tuple[Iterate, float, int] | None = None  # one that met a looser tolerance, that, and when

    def judge(self, iterate: Iterate) -> Outcome | None:
        """The outcome, if the solve ends here."""
        self.count += 1
        if iterate.value < self.lowest - 1000 * EPS * abs(iterate.value):
            self.lowest, self.progressed = iterate.value, self.count
        if self.best is None or iterate.stationarity < 0.99 * self.best.stationarity:
            self.best, self.progressed = iterate, self.count
        if iterate.stationarity <= self.tolerances.tol:
            if not self.automatic or self._is_accurate(iterate):
                return Outcome(iterate, "converged")
            self.met = iterate, self.tolerances.tol, self.met[2] if self.met else self.count
            self.tolerances.tol = iterate.stationarity / 10
        if self.automatic and (not self.marks or iterate.stationarity < self.marks[-1].stationarity / 10):
            self.marks = [*self.marks[-1:], iterate]
        out_of_patience = self.count - self.progressed > self.patience + self.count // 5
        if out_of_patience or (self.met and self.count > 3 * self.met[2] + self.patience):
            return self.give_up(iterate)
        return None

    def give_up(self, latest: Iterate) -> Outcome:
        if self.met:
            iterate, self.tolerances.tol, _ = self.met
            return Outcome(iterate, "converged")
        best = self.best or latest
        best = best if best.value <= latest.value + 1e-9 * abs(latest.value) else latest
        message = f"Rounding allows no more progress, at a residual of {best.stationarity:.3g}; raise tol."
        return Outcome(best, "stalled", message)

    def _is_accurate(self, iterate: Iterate) -> bool:
        """Extrapolate the distance that is left from the way covered since the residual was larger."""
        earlier = [mark for mark in self.marks if mark.stationarity > 3 * iterate.stationarity]
        if not iterate.stationarity:
            return True
        if not earlier:
            return self.met is not None
        moved, size = _distance_and_size(iterate.x, earlier[-1].x)
        return moved * iterate.stationarity <= DIGITS * size * earlier[-1].stationarity


def _distance_and_size(x: Any, other: Any) -> tuple[float, float]:
    if not isinstance(x, tuple):
        return length(x - other), length(x)
    squares = sum(a.inner(a) - 2 * a.inner(b) + b.inner(b) for a, b in zip(x, other, strict=True))
    return math.sqrt(max(squares, 0.0)), math.hypot(*(length(piece.s) for piece in x))
