"""Around the multiplier loop: the start, the first penalties, and other starts if those fail."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.errors import DomainError
from ncmodel.solvers import moves
from ncmodel.solvers.fast.multipliers.loop import Ending, MultiplierLoop
from ncmodel.solvers.fast.multipliers.workspace import WARMTH, Start, Subproblem
from ncmodel.solvers.fast.newton.conjugate import hidden_descent
from ncmodel.solvers.fast.nudging import finds_lower
from ncmodel.solvers.fast.scaling import units as scaling
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Iterate, Outcome, Run, Steps, nested
from ncmodel.solvers.tolerances import RELATIVE, SIZES, set_defaults
from ncmodel.solvers.verdicts.feasibility import Finding, least_violation
from ncmodel.solvers.verdicts.spots import violations

# For each attempt at feasibility: the factor on the first penalty, and the size of the nudge to the start.
ATTEMPTS = ((1.0, 0.0), (1e2, 1e-3), (1e4, 0.1), (1e6, 1.0), (1e2, 1.0), (1e4, 3.0))
# Given multipliers are trusted: the first penalty is this much larger, and Newton's method gets a head start
# of this many quasi-Newton steps, which is about what a solve by another engine has cost.
HANDED_BOOST, HANDED_STEPS = 100.0, 1000


class Strategy:
    def __init__(self, run: Run[Composite], hold_multipliers: bool, restarts: int = 10) -> None:
        self.restarts = restarts
        self._last: Subproblem | None = None
        self.run, self.problem, self.hold_multipliers = run, run.problem, hold_multipliers
        self.rng = np.random.default_rng(run.seed)
        self.is_warm = WARMTH in run.memory
        self._was_flat = False
        self.best: Finding | None = None  # of the searches for a feasible point

    def steps(self) -> Steps:
        run = self.run
        outcome, x = (yield from self._attempts(self._first_start())), None
        is_plain = run.problem.hessian_product is None and "tol" in run.tolerances.automatic
        if is_plain and self._last is not None and outcome.iterate.feasibility <= run.tolerances.feas_tol:
            x = hidden_descent(self._last)
        if x is None and outcome.status == "stalled" and self.is_warm:  # the old scales may be to blame
            x = outcome.iterate.x
        if x is None or not self.restarts:
            return outcome
        run.memory.pop(SIZES)
        run.memory.pop(WARMTH)
        again = replace(run, start=x, multipliers=outcome.iterate.multipliers)
        return (
            yield from nested(run, again, Strategy(again, self.hold_multipliers, self.restarts - 1).steps())
        )

    def _attempts(self, start: Start) -> Steps:
        problem = self.problem
        origin, outcome = start.x, None
        feasible = "constraint" in {each.kind for each in problem.couplings} and not self._violation(start)
        to_beat = self._objective(start) if feasible else math.inf
        for attempt, (boost, nudge) in enumerate(ATTEMPTS):
            if attempt:
                known = self.best.x if self.best and self.best.verdict == "feasible" else None
                start = self._start(self._nudged(origin, nudge) if known is None else known, origin)
            loop = self._loop(start, boost, attempt == 0)
            loop.sub.holds_multipliers = self.hold_multipliers
            del start  # its linearisation may be large
            found = yield from self._attempt(loop)
            if self._was_flat and attempt == 0:  # the penalty was not at fault
                loop = self._loop(self._start(self._nudged(origin, 0.1), origin), boost, False)
                found = yield from self._attempt(loop)
            if found is None:
                continue
            if outcome is None or (
                found.status == "converged" and found.iterate.value < outcome.iterate.value
            ):
                outcome, kept = found, replace(self.run.tolerances)
            # A low first penalty can lead from a feasible start to a worse answer.
            worse = found.iterate.value > to_beat + 1e-4 * max(abs(to_beat), abs(found.iterate.value))
            if not worse or attempt >= 2 or found.status != "converged" or problem.convex():
                break
        if outcome is None:
            return self._failure(loop)
        vars(self.run.tolerances).update(vars(kept))
        return outcome

    def first_subproblem(self) -> Subproblem:
        return self._loop(self._first_start(), 1.0, True).sub

    def _first_start(self) -> Start:
        start = self._start(self.problem.h.project(np.asarray(self.run.start, float)))
        set_defaults(self.run, (start.x, start.at, start.gradient))
        return start

    def _violation(self, start: Start) -> bool:
        return length(violations(self.problem, start.at)) > self.run.tolerances.feas_tol

    def _objective(self, start: Start) -> float:
        problem, at = self.problem, start.at
        terms = sum(each.outer.value(at.maps[each.rows]) for each in problem.couplings)
        return math.inf if problem.saddles else at.value + problem.h.value(start.x) + terms

    def _nudged(self, x: Array, size: float) -> Array:
        return moves.nudged_at_random(self.problem, x, size, self.rng)

    def _start(self, x: Array, fallback: Array | None = None) -> Start:
        """x with its derivatives; or a point close by if they are not finite, as on the edge of a log."""
        problem = self.problem
        for tries in range(12):
            if tries == 1:
                near = x if fallback is None else fallback
            if tries:
                x = moves.inside(problem, near) if tries == 1 else self._nudged(near, 1e-3)
            at = problem.evaluate(x)
            self.run.counts.gradient_calls += 1
            if math.isfinite(at.value) and np.isfinite(at.maps).all():
                gradient = at.pullback(1.0, None)
                if math.isfinite(inner(gradient, gradient)):
                    return Start(x, at, gradient)
        raise DomainError(
            "The objective, a constraint or a derivative is not finite at the start, nor close to it. "
            "Give a start inside the domain of every term."
        )

    def _loop(self, start: Start, boost: float, first: bool) -> MultiplierLoop:
        run, problem = self.run, self.problem
        warmth = run.memory.get(WARMTH) if first else None
        kinds = {each.kind for each in problem.couplings} | ({"max"} if problem.saddles else set())
        if warmth and warmth.model.size == start.x.size and set(warmth.levels) == kinds:
            scale = None if warmth.scale is None else scaling.admissible(problem, warmth.scale)
            sub = Subproblem(run, start, scale, self.rng)
            sub.resume(warmth, None if self.hold_multipliers else run.multipliers)
            # Penalties fit for the last digits are far too stiff for a long way back to the constraints.
            if sub.point.f < math.inf and sub.first_violation <= length(sub.point.x):
                return MultiplierLoop(sub, math.inf if warmth.second_order else 0)
        small = start.x.size <= scaling.SMALL
        fitted = small and problem.least_squares() is not None
        scale = scaling.first_scale(problem, start.x, fitted and run.start_is_given)
        handed = run.multipliers if first and not (warmth or self.hold_multipliers) else None
        if handed is not None and (handed.size != problem.rows or not 0 < length(handed) < math.inf):
            handed = None
        if first and small and problem.couplings and handed is None:
            inside = moves.inside(problem, start.x)
            start = start if inside is start.x else self._start(inside, start.x)
        head_start = math.inf if fitted and start.x.size <= 30 else 0 if handed is None else HANDED_STEPS
        for _ in range(5):
            sub = Subproblem(run, start, scale, self.rng)
            sub.begin(boost if handed is None else HANDED_BOOST, handed)
            if sub.point.f < math.inf:
                return MultiplierLoop(sub, head_start)
            if handed is None:
                start = self._start(self._nudged(start.x, 1e-3))
            handed = None
        raise DomainError("A constraint or a maximum has no finite derivative at the start, nor close to it.")

    def _attempt(self, loop: MultiplierLoop) -> Generator[Iterate, None, Outcome | None]:
        """The outcome, or None if another start should be tried."""
        run, sub, self._last = self.run, loop.sub, loop.sub
        answer: Outcome | None = None
        for _ in range(8):
            ending = yield from loop.run()
            if ending is Ending.FLAT and not self._was_flat:
                self._was_flat = True
                break
            if ending is Ending.CONVERGED:
                if answer is not None and loop.iterate.value >= answer.iterate.value:
                    break
                answer, kept = self._converged(loop), replace(run.tolerances)
                if not self._is_doubtful(loop) or not (yield from finds_lower(loop)):
                    break
                loop.stopping.forget()
                continue
            ending = Ending.STUCK if ending is Ending.FLAT else ending
            if "constraint" in sub.levels and ending is Ending.STUCK:
                # On linear rows any start will do, and the first is the least remote.
                begin = loop.start if sub.is_linear else sub.point.detail.x
                found = yield from least_violation(run, begin, _descend, loop.iterate)
                if self.best is None or found.verdict != "local" or found.violation < self.best.violation:
                    self.best = found
                if found.verdict == "infeasible":
                    return self._failure(loop)
                if found.verdict == "local":
                    break
                if loop.patience < 1e9:
                    loop.patience *= math.inf if sub.is_linear else 1e3
                    continue
            if answer is None:
                return self._unconverged(loop, ending)
            break
        if answer is not None:
            vars(run.tolerances).update(vars(kept))
        return answer

    def _converged(self, loop: MultiplierLoop) -> Outcome:
        run, sub, iterate = self.run, loop.sub, loop.iterate
        loop.stopping.tighten(iterate)
        if "tol" in run.tolerances.automatic and not self.is_warm:
            run.memory[SIZES] = run.memory[SIZES] | {"tol": run.tolerances.tol / RELATIVE}
        if iterate.maximizers:
            gaps = zip(sub.lagrangian.inner_maxima, iterate.maximizers, strict=True)
            iterate = replace(iterate, value=iterate.value + sum(each.gap(iterate.x, y) for each, y in gaps))
        run.memory[WARMTH] = sub.warmth(iterate.maximizers, loop.escalation.second_order)
        if sub.holds_multipliers and not self.hold_multipliers:
            solver = "AIP.QP.S" if "max" in sub.levels else "AIP.QP"
            message = f"The multipliers grew without bound, so {solver}, which needs none, took over."
            return Outcome(iterate, "converged", message, solver)
        return Outcome(iterate, "converged")

    def _is_doubtful(self, loop: MultiplierLoop) -> bool:
        """Whether the answer may be a saddle point that is worth the calls to check."""
        if self.is_warm:
            wanted = not loop.iterate.x.any()
        else:
            wanted = "tol" in self.run.tolerances.automatic or loop.stopping.steps <= 2
        return wanted and not loop.stopping.gave_up and not self.problem.convex()

    def _unconverged(self, loop: MultiplierLoop, ending: Ending) -> Outcome | None:
        iterate, tolerances = loop.iterate, self.run.tolerances
        if ending is Ending.DIVERGED or (ending is Ending.STUCK and not loop.is_nearly_feasible()):
            return None
        residuals = [
            f"{name} {found:.3g} against a tolerance of {wanted:.3g}"
            for name, found, wanted in (
                ("stationarity", iterate.stationarity, tolerances.tol),
                ("feasibility", iterate.feasibility, tolerances.feas_tol),
                ("a maximum's residual", iterate.max_residual, tolerances.max_tol),
            )
            if not found <= wanted
        ]
        message = f"Floating point allows no more progress: {' and '.join(residuals)}."
        if loop.sub.core.is_blocked or length(loop.sub.point.gradient) > 1e12 * loop.slope:
            entry = self.problem.entry_name(int(np.argmax(np.abs(loop.sub.point.gradient))))
            message += f" The point is at the edge of a term's domain; the slope is steepest in {entry}."
        else:
            message += " The point may still be good. Rescale or centre the data, or give looser tolerances."
        return Outcome(iterate, "stalled", message)

    def _failure(self, loop: MultiplierLoop) -> Outcome:
        """No attempt reached a feasible answer."""
        best = self.best
        if best is None or best.verdict == "feasible":
            message = "No penalty was large enough to keep the iterates near the constraints."
            return Outcome(loop.iterate, "stalled", message)
        return best.claim(self.problem)


def _descend(run: Run[Composite]) -> Steps:
    return Strategy(run, False).steps()
