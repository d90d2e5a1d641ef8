"""When to stop. A given tolerance is taken as it is; an automatic one follows the sizes at the iterate."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import EPS, Array, length
from ncmodel.solvers.fast.multipliers.workspace import Subproblem
from ncmodel.solvers.fast.scaling import units as scaling
from ncmodel.solvers.state import Iterate
from ncmodel.solvers.tolerances import RELATIVE, SMALL_VIOLATION, Scale, term_sizes

SETTLED = 1e-6  # x has settled when it stays within this share of its length
AT_ONCE = 1e-2  # of `tol`: a start with so small a residual is the answer already


class Anchor(NamedTuple):
    """A certified point that the iterates have stayed close to."""

    z: Array
    step: int
    stationarity: float


class Stopping:
    def __init__(self, sub: Subproblem) -> None:
        self.sub, self.tolerances = sub, sub.run.tolerances
        self.steps = 0
        self.gave_up = False  # waiting for x to settle, as when an infimum is not attained
        self._first_value = abs(sub.point.f + sub.point.h)
        self.first_length = 0.0  # of the first point that met the tolerances
        self.extent = length(sub.point.x)
        self._row_limits: Array | None = None  # on q, for rows too small to show in its norm
        self.forget()

    def forget(self) -> None:
        """Begin the watch on x anew."""
        self.certified: Iterate | None = None  # the latest iterate that met the tolerances
        self._anchor: Anchor | None = None
        self._unsettled = math.inf  # a residual at which x was still moving
        self._first, self._patience, self._value = 0, 0, math.inf

    def refresh(self, iterate: Iterate) -> None:
        """Set the automatic tolerances of the couplings from the terms that their rows add up."""
        sub, tolerances, point = self.sub, self.tolerances, self.sub.point
        self.extent = max(self.extent, length(point.x))
        kinds = {each.kind for each in sub.problem.couplings}
        names = {"max_tol" if kind == "max" else "feas_tol" for kind in kinds} & tolerances.automatic
        if not names:
            return
        p = point.detail.multipliers
        # A large constant in a row matters only through its rounding.
        sizes = term_sizes(point.detail.x, point.detail.at, constants=1e-5)
        sub.lagrangian.hidden_size = float(np.abs(p) @ sizes)
        sizes = np.maximum(sizes, self.least_length() / math.sqrt(point.x.size) / sub.weights)

        def allowed(rows: Array) -> float:
            """q also moves the objective, by up to |p| |q|."""
            size, price = length(sizes[rows]), length(p[rows])
            slopes = (each.outer.lipschitz() for each in sub.problem.couplings if rows[each.rows].any())
            price = max([price, *(slope for slope in slopes if slope < math.inf)])
            if price > 0 and not sub.holds_multipliers:
                size = min(size, max(10 * abs(iterate.value) / price, 1e-3 * size))
            return RELATIVE * size

        is_max, constraints = sub.rows_of("max") > 0, sub.rows_of("constraint")
        if "max_tol" in names and not sub.problem.saddles:
            tolerances.max_tol = allowed(is_max)
        if "feas_tol" in names:
            tolerances.feas_tol = allowed(~is_max)
            if "constraint" in kinds:
                small = SMALL_VIOLATION * max(1.0, math.sqrt(sizes.size) / 10)
                tolerances.feas_tol = min(tolerances.feas_tol, max(small, 1e-12 * length(sizes[~is_max])))
                self._row_limits = constraints / (RELATIVE * length(constraints * sizes))

    def least_length(self) -> float:
        """A floor under |x| in relative tests, which an answer of 0 could never pass."""
        return 1e-3 * min(self.extent or 1.0, 1.0)

    def unmet(self, iterate: Iterate) -> list[str]:
        """The kinds of coupling whose residuals are too large."""
        tolerances, kinds = self.tolerances, list[str]()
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

    def reached(self, iterate: Iterate) -> bool:
        """Call it for each new point of the subproblem. With an automatic `tol`, x must also have settled."""
        self.steps += 1
        if not iterate.stationarity <= self.tolerances.tol or self.unmet(iterate):
            return False
        self.certified = iterate
        if "tol" in self.tolerances.automatic and not self._has_settled(iterate):
            return False
        return self.confirms(iterate)

    def confirms(self, iterate: Iterate) -> bool:
        """Whether the couplings' residuals still pass once the sizes are measured afresh."""
        self.refresh(iterate)
        return not self.unmet(iterate)

    def _has_settled(self, iterate: Iterate) -> bool:
        z, anchor = self.sub.point.x, self._anchor
        if iterate.stationarity <= (AT_ONCE * self.tolerances.tol if self.steps == 1 else 0.0):
            return True
        if not self._first:
            self._first, self.first_length = self.steps, length(z)
        # An infimum of 0 that is not attained would otherwise seem to be making progress for ever.
        fading = 1e-12 * self._first_value if length(z) > 1.5 * self.first_length else 0.0
        if iterate.value < self._value - max(SETTLED * abs(iterate.value), fading):
            self._value, self._patience = iterate.value, self.steps + self._first + 100
        size = length(z)
        self.extent = max(self.extent, size)
        if anchor and length(z - anchor.z) <= SETTLED * max(size, self.least_length()):
            stayed, wanted = self.steps - anchor.step, max(2, self.steps // 20)
            # A direction of low curvature shows only once the rest of the residual is gone.
            if z.size <= scaling.SMALL and iterate.stationarity > 1e-3 * anchor.stationarity:
                wanted += 8
            elif z.size > scaling.SMALL and self._could_gain(iterate):
                wanted += 40
            return stayed >= wanted
        if anchor:
            self._unsettled = anchor.stationarity
        self._anchor = Anchor(z, self.steps, iterate.stationarity)
        self.gave_up = self.steps > min(self._patience, 3000 + 5 * self._first)
        return self.gave_up

    def _could_gain(self, iterate: Iterate) -> bool:
        """Whether the slope that is left, over the length of x, would change the value's third digit."""
        point = self.sub.point
        return point.v is not None and length(point.v) * length(point.x) > 1e-3 * abs(iterate.value)

    def tighten(self, iterate: Iterate) -> None:
        """Report the tolerance that was really needed."""
        if "tol" in self.tolerances.automatic:
            needed = max(self._unsettled, 2 * iterate.stationarity, self._rounding())
            self.tolerances.tol = min(self.tolerances.tol, needed)

    def _rounding(self) -> float:
        """The least residual that can be told from 0 when its terms are added up."""
        return 1e3 * EPS * length(self.sub.lagrangian.from_user(self.sub.point.gradient))

    def excuses(self, iterate: Iterate) -> bool:
        """At a stall: whether an automatic `tol`, measured at this point and not at the start, is met."""
        if "tol" not in self.tolerances.automatic or self.unmet(iterate):
            return False
        tol = RELATIVE * Scale(self.sub.run, iterate.x, iterate.multipliers, iterate.maximizers).slope()
        if iterate.stationarity <= tol:
            self.tolerances.tol = tol
        return iterate.stationarity <= tol
