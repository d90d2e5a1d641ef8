"""Around the multiplier loop: the start, restarts, a second look at the answer, and the verdict."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.errors import DomainError
from ncmodel.solvers import moves
from ncmodel.solvers.fast import scaling
from ncmodel.solvers.fast.multipliers.loop import Ending, MultiplierLoop
from ncmodel.solvers.fast.multipliers.workspace import Start, Subproblem, Warmth
from ncmodel.solvers.fast.second_look import FreshStart, better_start, finds_lower
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Iterate, Outcome, Run, Steps
from ncmodel.solvers.tolerances import RELATIVE, set_defaults
from ncmodel.solvers.verdicts.feasibility import Finding, least_violation
from ncmodel.solvers.verdicts.spots import violations

# For each attempt at feasibility: the factor on the first penalty, and the size of the nudge to the start.
ATTEMPTS = ((1.0, 0.0), (1e2, 1e-3), (1e4, 0.1), (1e6, 1.0), (1e2, 1.0), (1e4, 3.0))
FRESH_STARTS = 30
ZERO = 1e-14  # of the first value, and of 1: a value this small has no digits left to gain


class Strategy:
    def __init__(self, run: Run[Composite], hold_multipliers: bool) -> None:
        self.run, self.problem, self.hold_multipliers = run, run.problem, hold_multipliers
        self.rng = np.random.default_rng(run.seed)
        self.is_warm = "fast" in run.memory
        self._was_flat, self._zero = False, 0.0
        self._fresh: FreshStart | None = None
        self._scale: Array | None = None  # for the variables, where a fresh start has measured one
        self.best: Finding | None = None  # of the searches for a feasible point

    def steps(self) -> Steps:
        """Solve, and solve again with fresh scales for as long as those of the start prove wrong."""
        run = self.run
        outcome = yield from self._attempts(self._first_start())
        if outcome.status == "stalled" and self.is_warm and self._fresh is None:
            self._fresh = FreshStart(outcome.iterate.x)  # the old scales may be to blame
        for _ in range(FRESH_STARTS):
            if self._fresh is None:
                break
            kept, start = replace(run.tolerances), self._start(self._fresh.x)
            self._scale, self._fresh, self.is_warm = self._fresh.scale, None, False
            run.memory.pop("sizes", None)
            run.memory.pop("fast", None)
            set_defaults(run, (start.x, start.at, start.gradient))
            again = yield from self._attempts(start)
            gained = again.iterate.value < outcome.iterate.value - 1e-10 * abs(outcome.iterate.value)
            if not gained and again.status != "converged":
                vars(run.tolerances).update(vars(kept))
                break
            outcome = again
            if not gained:
                break
        return outcome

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
        self._zero = ZERO * min(abs(start.at.value), 1.0)
        return start

    def _violation(self, start: Start) -> bool:
        return length(violations(self.problem, start.at)) > self.run.tolerances.feas_tol

    def _objective(self, start: Start) -> float:
        problem, at = self.problem, start.at
        terms = sum(each.outer.value(at.maps[each.rows]) for each in problem.couplings)
        return math.inf if problem.saddles else at.value + problem.h.value(start.x) + terms

    def _nudged(self, x: Array, size: float) -> Array:
        return moves.nudged(self.problem, x, 1.0, size * moves.random_direction(self.problem, self.rng))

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
        warmth: Warmth | None = run.memory.get("fast") if first else None
        kinds = {each.kind for each in problem.couplings} | ({"max"} if problem.saddles else set())
        if warmth and warmth.model.size == start.x.size and set(warmth.levels) == kinds:
            scale = None if warmth.scale is None else scaling.admissible(problem, warmth.scale)
            sub = Subproblem(run, start, scale, self.rng)
            sub.resume(warmth, None if self.hold_multipliers else run.multipliers)
            # Penalties fit for the last digits are far too stiff for a long way back to the constraints.
            if sub.point.f < math.inf and sub.first_violation <= length(sub.point.x):
                return MultiplierLoop(sub, warmth.second_order)
        small = start.x.size <= scaling.SMALL
        fitted = small and problem.least_squares() is not None
        scale = self._scale
        if scale is None:
            scale = scaling.first_scale(problem, start.x, fitted and run.start_is_given)
        if (
            first
            and small
            and problem.couplings
            and (inner_x := moves.inside(problem, start.x)) is not start.x
        ):
            start = self._start(inner_x, start.x)
        for _ in range(5):
            sub = Subproblem(run, start, scale, self.rng)
            sub.begin(boost)
            if sub.point.f < math.inf:
                return MultiplierLoop(sub, fitted and start.x.size <= 30)
            start = self._start(self._nudged(start.x, 1e-3))
        raise DomainError("A constraint or a maximum has no finite derivative at the start, nor close to it.")

    def _attempt(self, loop: MultiplierLoop) -> Generator[Iterate, None, Outcome | None]:
        """The outcome, or None if another start should be tried."""
        run, sub = self.run, loop.sub
        answer: Outcome | None = None
        for _ in range(8):
            ending = yield from loop.run()
            if ending == "flat":
                if self._was_flat:
                    ending = "stuck"
                else:
                    self._was_flat = True
                    break
            if ending == "converged":
                if answer is not None and loop.iterate.value >= answer.iterate.value:
                    break
                answer, kept = self._converged(loop), replace(run.tolerances)
            is_loose = ending == "converged" and "tol" in run.tolerances.automatic and self._was_steep(loop)
            is_doubted = is_loose or (ending == "stalled" and not loop.stopping.unmet(loop.iterate))
            if is_doubted and not abs(loop.iterate.value) < self._zero:
                self._fresh = better_start(loop, self._scale is not None)
            if ending == "converged":
                if (
                    self._fresh is not None
                    or not self._is_doubtful(loop)
                    or not (yield from finds_lower(loop))
                ):
                    break
                loop.stopping.forget()
                continue
            if "constraint" in sub.levels and ending == "stuck":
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
            run.memory["sizes"] = run.memory["sizes"] | {"tol": run.tolerances.tol / RELATIVE}
        if iterate.maximizers:
            gaps = zip(sub.lagrangian.inner_maxima, iterate.maximizers, strict=True)
            iterate = replace(iterate, value=iterate.value + sum(each.gap(iterate.x, y) for each, y in gaps))
        run.memory["fast"] = sub.warmth(iterate.maximizers, loop.escalation.second_order)
        if sub.holds_multipliers and not self.hold_multipliers:
            solver = "AIP.QP.S" if "max" in sub.levels else "AIP.QP"
            message = f"The multipliers grew without bound, so {solver}, which needs none, took over."
            return Outcome(iterate, "converged", message, solver)
        return Outcome(iterate, "converged")

    def _was_steep(self, loop: MultiplierLoop) -> bool:
        """A warm start that was close to the answer has the scales of the answer."""
        return not self.is_warm or loop.stopping.steps > 30 or loop.stopping.gave_up

    def _is_doubtful(self, loop: MultiplierLoop) -> bool:
        """Whether the answer may be a saddle point that is worth the calls to check."""
        if self.is_warm:
            wanted = not loop.iterate.x.any()
        else:
            wanted = "tol" in self.run.tolerances.automatic or loop.stopping.steps <= 2
        return wanted and not loop.stopping.gave_up and not self.problem.convex()

    def _unconverged(self, loop: MultiplierLoop, ending: Ending) -> Outcome | None:
        iterate, tolerances = loop.iterate, self.run.tolerances
        if ending == "diverged" or (ending == "stuck" and not loop.is_nearly_feasible()):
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
