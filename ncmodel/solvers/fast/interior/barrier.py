"""The barrier method for nonlinear programmes, after Wächter and Biegler (Math. Programming 106, 2006).

The proximal weight grows until the Newton matrix has the inertia of a minimum, and a filter judges the step.
mu falls when its subproblem is solved; on a convex programme it follows Mehrotra's rule while that gains.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Generator

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.linalg.patterns import totals
from ncmodel.solvers.fast.interior.filter_search import FilterSearch, Trial
from ncmodel.solvers.fast.interior.newton import Breakdown, Newton, Residuals, State
from ncmodel.solvers.fast.interior.program import Curvature, Point
from ncmodel.solvers.fast.interior.progress import Distance, Ending, Stage, Stages, greatest
from ncmodel.solvers.fast.interior.system import SOUND, Accuracy

FIRST_MU, LEAST_MU = 0.1, 1e-20
# The regularisation of the factors. It rises while they are unsound, and falls by a third each step.
FLOOR, HIGHEST_FLOOR = 1e-10, 1e-7
ROUGH = 100.0  # times the allowed residual: such a step removes less than nine tenths of the error
MOST_JAMMED = 8  # steps in a row; the filter would accept their tiny gains without end
HUGE = 1e20
PATIENCE = 300  # steps on one subproblem without a tenth less error
Restore = Callable[["Barrier"], Generator[Stage, None, bool]]


class Barrier:
    def __init__(
        self,
        newton: Newton,
        state: State,
        point: Point,
        mu: float,
        restore: Restore | None,
        is_convex: bool = False,
    ) -> None:
        self.newton, self.mu, self.restore = newton, mu, restore
        self.is_convex, self.is_free = is_convex, is_convex and newton.degree > 0
        self.search = FilterSearch(newton, state, is_convex)
        self.move_to(self.search.judged(state, point))
        self.search.begin(self.here)
        self.weight, self.floor = 0.0, FLOOR  # the last proximal weight that was needed
        self.streak, self.distance = 0, Distance(newton)
        self.errors: deque[float] = deque(maxlen=4)

    def move_to(self, trial: Trial) -> None:
        self.here, self.gradient = trial, trial.point.gradient()
        self.newton.set_jacobian(trial.point.jacobian())

    def estimate_multipliers(self) -> None:
        """By least squares on the gradient of the Lagrangian; 0 if they come out large."""
        newton, state, program = self.newton, self.here.state, self.newton.program
        if not state.y.size:
            return
        state = state._replace(y=np.zeros(state.y.size))
        sizes = program.hessian.rows.size, program.factors.rows.size, program.factors.shape[0]
        newton.load(state, Curvature(*map(np.zeros, sizes)))
        if newton.system.factorise(np.ones(state.z.size), 0.0, 1e-8):
            top = -self.gradient - newton.forces(state)
            y = newton.system.solve(
                top, np.zeros(newton.matrix.shape[0]), Accuracy(*[1e-4 * length(top) + 1e-20] * 2)
            )[1][: state.y.size]
            state = state._replace(y=y) if greatest(y) <= 1e3 else state
        self.here = self.here._replace(state=state)

    def error(self, residuals: Residuals, mu: float) -> float:
        """Of the barrier problem, in units in which large multipliers count less."""
        newton, (_, y, s, w) = self.newton, self.here.state
        size = float(np.abs(w).sum())
        dual_unit = max(100.0, (size + float(np.abs(y).sum())) / max(y.size + w.size, 1)) / 100
        products = greatest(s[: newton.bounds] * w[: newton.bounds] - mu)
        for cone, at in newton.batches:
            products = max(
                products, greatest((s[at] * w[at]).reshape(cone.count, -1).sum(axis=1) / cone.order - mu)
            )
        dual = greatest(residuals.dual / (dual_unit + np.abs(self.gradient) / 100))
        return max(
            dual,
            greatest(residuals.rows),
            greatest(residuals.gaps),
            products / max(1.0, size / max(w.size, 1) / 100),
        )

    def stages(self) -> Stages:
        newton, least, idle, was_tiny = self.newton, math.inf, 0, False
        while idle < PATIENCE:
            state, point = self.here.state, self.here.point
            residuals = newton.residuals(state, self.gradient, point.rows)
            residuals.gaps[: newton.bounds] = 0.0  # z stays within its bounds, so these are rounding
            near = self.distance(state, residuals, point.value, self.gradient)
            yield Stage(state, near, not self.is_convex and (self.streak > 0 or least == math.inf))
            if greatest(state.z) > HUGE or point.value < -HUGE:
                return Ending.DIVERGED
            error = self.error(residuals, 0.0)
            least, idle = (error, 0) if error < 0.9 * least else (least, idle + (30 if near < 1 else 1))
            if was_tiny and (self.mu <= LEAST_MU or not newton.degree):
                break
            # Here the landing has failed. It needs smaller gaps, and no more sliding along flat directions.
            if is_late := near < 1 and idle > 0:
                self.weight *= 30
            self.lower_mu(residuals, error, was_tiny or is_late)
            accuracy = newton.accuracy(state, residuals, self.mu)
            residuals = residuals._replace(dual=residuals.dual + self.mu * self.search.damping)
            step, target = self.direction(residuals, accuracy)
            shares = step.z / (1e-30 + np.abs(state.z))
            shares[newton.program.edges[0]] = 0.0  # these slacks only follow x
            was_tiny = greatest(shares) < 1e-14
            found = self.search(
                self.here,
                self.gradient,
                self.mu,
                step,
                lambda rows: newton.step(
                    residuals._replace(rows=rows.rows, gaps=rows.gaps), target, accuracy
                )[0],
                near < 1e3,
            )
            if self.restore is not None and self.search.jammed >= MOST_JAMMED:
                found, self.search.jammed = None, 0
            if found is not None:
                self.move_to(self.safeguarded(found))
                if self.streak:
                    self.temper_multipliers(state.y)
                if self.search.edges.size and not self.is_convex:
                    self.lean_on_edges()
            elif self.is_free:
                self.leave_free_mode()
            elif self.restore is None or self.here.violation <= 1e-11 * max(1.0, greatest(state.z)):
                break
            elif not (yield from self.restore(self)):
                return Ending.INFEASIBLE
            else:
                least, idle = math.inf, idle + 10
        return Ending.STALLED

    def lower_mu(self, residuals: Residuals, error: float, is_forced: bool) -> None:
        if self.is_free:
            if len(self.errors) == self.errors.maxlen and error > 0.9 * max(self.errors):
                self.leave_free_mode()
            self.errors.append(error)
            return
        while self.mu > LEAST_MU and (
            is_forced
            or self.error(residuals, self.mu)
            <= max(10 * self.mu, 1e-11 * (self.newton.mu(self.here.state) < 2 * self.mu))
        ):
            fast = math.inf if self.search.is_wary else self.mu**1.5
            self.mu = max(min(0.2 * self.mu, fast), min(1e-9, self.mu / 100), LEAST_MU)
            self.search.forget()
            is_forced = False

    def leave_free_mode(self) -> None:
        self.is_free, self.mu = False, 0.8 * self.newton.mu(self.here.state)
        self.search.forget()

    def direction(self, residuals: Residuals, accuracy: Accuracy) -> tuple[State, Array]:
        newton, state = self.newton, self.here.state
        newton.load(state, self.here.point.hessian(1.0, newton.multipliers(state)))
        target = newton.target(0.0 if self.is_free else self.mu)
        step = self.convexified(residuals, target, accuracy)
        if self.is_free:
            lag = max(greatest(residuals.rows), greatest(residuals.dual) / max(1.0, greatest(self.gradient)))
            self.mu = max(newton.predicted_mu(step), min(newton.mu(state), 1e-2 * lag), LEAST_MU)
            self.search.forget()
            target = newton.target(self.mu, step if min(newton.reach(step)) > 0.3 else None)
            step = newton.step(residuals, target, accuracy)[0]
        return step, target

    def convexified(self, residuals: Residuals, target: Array, accuracy: Accuracy) -> State:
        """The step with the least proximal weight that gives the inertia of a minimum."""
        newton, system = self.newton, self.newton.system
        weight = 0.0 if self.streak < 3 or self.streak % 3 == 0 else self.weight / 3
        ratio, floor = newton.balance(self.here.state), max(self.floor / 3, FLOOR)
        # Near an answer, the curvature that is lacking is as small as the error.
        first = min(max(greatest(residuals.dual), self.mu), 1e-4)
        best: tuple[float, State, float] | None = None
        while weight < HUGE:
            excess = (
                system.excess()
                if system.factorise(newton.diagonal + weight, floor * ratio, floor / ratio)
                else -1
            )
            if excess == 0:
                step, error = newton.step(residuals, target, accuracy)
                is_worse = best is not None and error > best[0] / 2
                best = (error, step, floor) if error < (best[0] if best else math.inf) else best
                if best is not None and (error <= SOUND or is_worse or floor >= HIGHEST_FLOOR):
                    if system.turns_to_pivoting(best[0] > ROUGH):
                        self.floor = FLOOR
                        return self.convexified(residuals, target, accuracy)
                    self.weight, self.streak = weight or self.weight, self.streak + 1 if weight else 0
                    _, step, self.floor = best
                    return step
            if excess <= 0 and floor < HIGHEST_FLOOR:
                floor *= 30
            elif not weight:
                weight, best = max(self.weight / 3, 1e-20) if self.weight else first, None
            else:
                weight, best = weight * (8 if self.weight else 100), None
        raise Breakdown

    def temper_multipliers(self, before: Array) -> None:
        """A proximal weight inflates y, and y the curvature that calls for the weight. So y goes only as
        far as lowers the gradient of the Lagrangian.
        """
        newton, state = self.newton, self.here.state
        if greatest(state.y) > 2 * greatest(before):
            reached = self.gradient + newton.forces(state)
            change = reached - self.gradient - newton.forces(state._replace(y=before))
            back = min(max(inner(reached, change) / (inner(change, change) or 1.0), 0.0), 1.0)
            state.y[:] -= back * (state.y - before)

    def lean_on_edges(self) -> None:
        """Set the multiplier of each edge to the force against it.

        Towards the edge of a concave atom the slope grows faster than Newton's steps let the multiplier
        follow. At the slope itself, multiplier / gap outweighs the atom's curvature.
        """
        newton, state, edges = self.newton, self.here.state, self.search.edges
        slacks, rows = newton.program.edges
        entries, (own, columns, _) = newton.matrix.data, newton.program.jacobian
        is_edge = np.bincount(rows, minlength=newton.matrix.shape[0]) > 0
        slopes = np.where(
            is_edge[own] & (np.bincount(slacks, minlength=state.z.size) == 0)[columns], entries, 0.0
        )
        state.y[rows] = -state.w[edges]
        dual, stiffness = self.gradient + newton.forces(state), np.zeros(is_edge.size)
        stiffness[rows] = state.w[edges] / state.s[edges]  # edges that share an entry share its force by this
        shared = totals(columns, (slopes != 0) * stiffness[own], state.z.size)
        force, size = (
            totals(own, slopes * each, is_edge.size)[rows]
            for each in (dual[columns], slopes * shared[columns])
        )
        change = np.nan_to_num(force * stiffness[rows] / size)
        is_taken = (np.abs(change) < 0.5 * state.w[edges]) | ((change > 0) & (self.weight > 0))
        state.w[edges] += change * is_taken
        state.y[rows] = -state.w[edges]

    def safeguarded(self, trial: Trial) -> Trial:
        """No multiplier of a bound may stray from mu / gap by more than ten digits."""
        state, count = trial.state, self.newton.bounds
        central = self.mu / state.s[:count]
        state.w[:count] = np.minimum(np.maximum(state.w[:count], 1e-10 * central), 1e10 * central)
        return trial
