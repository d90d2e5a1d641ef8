"""A backtracking line search that accepts a gain in the violation or in the barrier objective."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import EPS, Array, inner
from ncmodel.linalg.patterns import totals
from ncmodel.solvers.fast.interior.newton import Newton, Residuals, State
from ncmodel.solvers.fast.interior.program import Point
from ncmodel.solvers.fast.interior.starts import tie_edges

# The constants are those of Wächter and Biegler.
VIOLATION_MARGIN, VALUE_MARGIN, ARMIJO = 1e-5, 1e-8, 1e-8
# A linear term on each variable with one bound. Along a flat direction the barrier then widens its gap to
# this many times max(1, its first size), and not without end.
WIDEST = 4.0
MOST_CORRECTIONS = 4
WARY_SHARE = 0.8  # of the way to the boundary
JAMMED = 0.02  # a step that the boundary cuts below this length


class Trial(NamedTuple):
    state: State
    point: Point
    violation: float  # the l1 norm; infinite where the point has no value
    barrier: float

    def merit(self, mu: float) -> float:
        return self.point.value + mu * self.barrier


class FilterSearch:
    def __init__(self, newton: Newton, first: State, is_convex: bool) -> None:
        # Nonconvex steps jam on a cone's boundary unless they keep well off it.
        self.is_wary = bool(newton.batches) and not is_convex
        self.jammed = 0  # steps in a row that the boundary cut short, while far from feasible
        self.newton, size = newton, newton.program.lower.size
        is_lone = np.bincount(newton.at, minlength=size)[newton.at] == 1
        self.prices = is_lone / (WIDEST * np.maximum(first.s[: newton.bounds], 1.0))
        self.damping = totals(newton.at, newton.signs * self.prices, size)
        self.edges = np.searchsorted(newton.at[newton.signs > 0], newton.program.edges[0])
        self.filter: list[tuple[float, float]] = []
        self.blocked = 0  # searches in a row that the filter alone cut short

    def begin(self, first: Trial) -> None:
        self.small, self.most = (factor * max(1.0, first.violation) for factor in (1e-4, 1e4))

    def forget(self) -> None:
        self.filter.clear()

    def remember(self, here: Trial, mu: float) -> None:
        self.filter.append(
            ((1 - VIOLATION_MARGIN) * here.violation, here.merit(mu) - VALUE_MARGIN * here.violation)
        )

    def judged(self, state: State, point: Point | None = None) -> Trial:
        newton, program = self.newton, self.newton.program
        point = program(state.z) if point is None else point
        if not tie_edges(program, state.z, point):
            return Trial(state, point, math.inf, math.inf)
        state.s[self.edges] = state.z[program.edges[0]]
        violation = float(np.abs(point.rows[: program.equalities]).sum())
        if newton.batches:
            violation += float(np.abs(point.rows[program.equalities :] - state.s[newton.bounds :]).sum())
        barrier = newton.barrier(state.s) + inner(self.prices, state.s[: newton.bounds])
        return Trial(state, point, violation if math.isfinite(barrier) else math.inf, barrier)

    def passes(self, trial: Trial, mu: float) -> bool:
        merit = trial.merit(mu)
        merit -= 10 * EPS * abs(merit)
        return trial.violation < self.most and all(trial.violation <= v or merit <= m for v, m in self.filter)

    def __call__(
        self,
        here: Trial,
        gradient: Array,
        mu: float,
        step: State,
        again: Callable[[Residuals], State],
        is_near: bool,
    ) -> Trial | None:
        """`again` solves the same equations for other residuals of the rows."""
        newton, violation, merit = self.newton, here.violation, here.merit(mu)
        share = WARY_SHARE if self.is_wary else max(0.99, 1 - mu)
        length, dual = newton.reach(step, min(share, 1 - 1e-8))
        self.jammed = self.jammed + 1 if length < JAMMED and violation > self.small else 0
        slope = inner(gradient + mu * self.damping, step.z) + mu * newton.barrier_slope(step)
        size = abs(merit) + inner(np.abs(gradient), np.abs(here.state.z))
        noise, rows_noise = 100 * EPS * size, 100 * EPS * float(np.abs(here.state.z).sum() + 1)
        # Below this length the objective no longer outweighs the violation.
        switch = violation**1.1 / min(-slope, 1e100) ** 2.3 if slope < -1e-100 else math.inf
        shortest = min(
            VIOLATION_MARGIN,
            VALUE_MARGIN * violation / -slope if slope < 0 else 1.0,
            switch if violation <= self.small else 1.0,
        )
        was_blocked = False

        def accepted(trial: Trial) -> bool:
            nonlocal was_blocked
            change, is_descent = trial.merit(mu) - merit - noise, length > switch
            is_enough = is_descent and change <= ARMIJO * length * slope
            if is_descent and violation <= self.small:
                gains = is_enough
            else:
                gains = (
                    trial.violation
                    <= max(
                        (1 - VIOLATION_MARGIN) * violation,
                        rows_noise * (violation <= rows_noise and change <= 0),
                    )
                    or change <= -VALUE_MARGIN * violation
                )
                gains = gains and change <= 1e5 * max(abs(merit), 10.0)
            if trial.violation == math.inf or not gains:
                was_blocked = False
                return False
            was_blocked = not self.passes(trial, mu)
            if not was_blocked and not is_enough:
                self.remember(here, mu)
            return not was_blocked

        for count in range(60):
            trial, blocked_before = self.judged(here.state.moved(step, length, dual, length)), was_blocked
            if accepted(trial):
                self.blocked = self.blocked + 1 if blocked_before else 0
                if self.blocked >= 5:
                    self.blocked = 0
                    self.forget()
                return trial
            is_worse = not count and 0 < trial.violation < math.inf and trial.violation >= violation
            if is_worse and (corrected := self.corrected(here, trial, length, share, again, accepted)):
                return corrected
            length /= 2
            if length < 0.05 * shortest:
                break
        return None

    def corrected(
        self,
        here: Trial,
        trial: Trial,
        length: float,
        share: float,
        again: Callable[[Residuals], State],
        accepted: Callable[[Trial], bool],
    ) -> Trial | None:
        """Second-order corrections: aim again, at the rows as the curvature has left them."""
        newton, equalities = self.newton, self.newton.program.equalities

        def left(at: Trial) -> tuple[Array, Array]:
            return at.point.rows[:equalities], newton.gaps(at.state.z, at.point.rows) - at.state.s

        rows, gaps = left(here)
        for _ in range(MOST_CORRECTIONS):
            rows, gaps = (length * old + new for old, new in zip((rows, gaps), left(trial), strict=True))
            gaps[: newton.bounds] = 0.0
            step, before = again(Residuals(here.state.z, rows, gaps)), trial.violation
            length, dual = newton.reach(step, min(share, 1 - 1e-8))
            trial = self.judged(here.state.moved(step, length, dual, length))
            if accepted(trial):
                return trial
            if trial.violation > 0.99 * before:
                break
        return None
