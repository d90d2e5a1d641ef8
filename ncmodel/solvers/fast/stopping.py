"""When to stop. A given tolerance is taken as it is; an automatic one follows the sizes at the iterate."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import EPS, Array, length
from ncmodel.solvers.fast import scaling
from ncmodel.solvers.fast.subproblem import Subproblem
from ncmodel.solvers.state import Iterate
from ncmodel.solvers.tolerances import RELATIVE, term_sizes

SETTLED = 1e-6  # x has settled when it stays within this share of its length
SMALL_VIOLATION = 1e-6  # users compare a violation with 1, however large the terms are


class Stopping:
    def __init__(self, sub: Subproblem) -> None:
        self.sub, self.tolerances = sub, sub.run.tolerances
        self.certified: Iterate | None = None  # the latest iterate that met the tolerances
        self.steps = 0
        self._extent = length(sub.point.x)
        self._row_limits: Array | None = None  # on q, for rows too small to show in its norm
        self.forget()

    def forget(self) -> None:
        """Begin the watch on x anew."""
        self.certified = None
        self._anchor: tuple[Array, int, float] | None = None  # z, when it was reached, and its residual
        self._unsettled = math.inf  # a residual at which x was still moving
        self._first, self._patience, self._value = 0, 0, math.inf

    def refresh(self) -> None:
        """Measure the terms that the rows add up."""
        sub, tolerances = self.sub, self.tolerances
        couplings, point = sub.problem.couplings, sub.point
        self._extent = max(self._extent, length(point.x))
        names = {"max_tol" if each.kind == "max" else "feas_tol" for each in couplings} & tolerances.automatic
        if not names:
            return
        sizes = term_sizes(point.detail.x, point.detail.at)
        sub.lagrangian.hidden_size = float(np.abs(sub.multipliers) @ sizes)
        sizes = np.maximum(sizes, self._least_length() / math.sqrt(point.x.size) / sub.weights)
        constraints = sub.rows_of("constraint")
        if "feas_tol" in names:
            size = length(sizes[sub.rows_of("max") == 0])
            tolerances.feas_tol = RELATIVE * size
            if constraints.any():
                small = SMALL_VIOLATION * max(1.0, math.sqrt(sizes.size) / 10)
                tolerances.feas_tol = min(RELATIVE * size, max(small, 1e-5 * RELATIVE * size))
                self._row_limits = constraints / (RELATIVE * length(constraints * sizes))
        if "max_tol" in names and not sub.problem.saddles:
            tolerances.max_tol = RELATIVE * length(sizes[sub.rows_of("max") > 0])

    def _least_length(self) -> float:
        """An answer of 0 has no digits to count, so lengths are not taken below this."""
        return 1e-3 * min(self._extent or 1.0, 1.0)

    def unmet(self, iterate: Iterate) -> list[str]:
        """The kinds of coupling whose residuals are too large."""
        tolerances, kinds = self.tolerances, []
        if iterate.violation is None:
            return kinds
        if iterate.feasibility > tolerances.feas_tol:
            if iterate.violation > tolerances.feas_tol / 2:
                kinds.append("constraint")
            if iterate.feasibility**2 - iterate.violation**2 > tolerances.feas_tol**2 / 4:
                kinds.append("lifted")
        elif self._row_limits is not None and length(self._row_limits * iterate.residuals) > 1:
            kinds.append("constraint")
        if iterate.max_residual > tolerances.max_tol:
            kinds.append("max")
        return kinds

    def reached(self, iterate: Iterate, z: Array) -> bool:
        """Call it for each new iterate. With an automatic `tol`, x must also have stopped moving."""
        self.steps += 1
        if not iterate.stationarity <= self.tolerances.tol or self.unmet(iterate):
            return False
        self.certified = iterate
        if "tol" not in self.tolerances.automatic or iterate.stationarity == 0:
            return True
        self._first = self._first or self.steps
        if iterate.value < self._value - SETTLED * abs(iterate.value):
            self._value, self._patience = iterate.value, self.steps + self._first + 100
        size = length(z)
        self._extent = max(self._extent, size)
        if self._anchor and length(z - self._anchor[0]) <= SETTLED * max(size, self._least_length()):
            return self.steps - self._anchor[1] >= max(2, self.steps // 20)
        if self._anchor:
            self._unsettled = self._anchor[2]
        self._anchor = z, self.steps, iterate.stationarity
        return self.steps > min(self._patience, 3000 + 5 * self._first)

    def tighten(self, iterate: Iterate) -> None:
        """Report the tolerance that was really needed."""
        if "tol" in self.tolerances.automatic:
            needed = max(self._unsettled, 2 * iterate.stationarity, self.rounding())
            self.tolerances.tol = min(self.tolerances.tol, needed)

    def rounding(self) -> float:
        """The least residual that can be told from 0 when its terms are added up."""
        sub = self.sub
        return 1e3 * EPS * length(sub.lagrangian.from_user(sub.point.gradient))

    def excuses(self, iterate: Iterate) -> bool:
        """At a stall, raise an automatic `tol` to the noise of the gradient, if that is all that is left."""
        sub, tolerances = self.sub, self.tolerances
        if "tol" not in tolerances.automatic or self.unmet(iterate):
            return False
        point = sub.point
        shaken = sub.lagrangian(point.x * (1 + 4 * EPS * scaling.random_direction(sub.problem, sub.rng)))
        noise = 10 * length(sub.lagrangian.from_user(shaken.gradient - point.gradient)) + self.rounding()
        if shaken.f < math.inf and iterate.stationarity <= min(noise, 1e3 * tolerances.tol):
            tolerances.tol = max(tolerances.tol, 2 * iterate.stationarity)
            return True
        return False
