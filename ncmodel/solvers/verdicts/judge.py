"""Turns a method's claim into a status. A claim that fails sends the method on from a better place."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.solvers.certificate import refute
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Clash, Iterate, Outcome, Run, Solve, Steps, Tolerances
from ncmodel.solvers.tolerances import Scale
from ncmodel.solvers.verdicts.accuracy import Accuracy
from ncmodel.solvers.verdicts.farkas import certified
from ncmodel.solvers.verdicts.feasibility import Finding, Search, least_violation
from ncmodel.solvers.verdicts.poles import pole_direction
from ncmodel.solvers.verdicts.rays import FAR, Ray, Walk, Watch, walked
from ncmodel.solvers.verdicts.spots import Spot, has_constraints

MOST_RUNS = 60  # each gains about seven digits, and a start such as exp(700) is 300 digits too steep
IDLE_RUNS = 2  # in a row, that lower neither the value nor a residual


@dataclass
class Retry:
    """Where the method goes on, and the outcome if that is of no use."""

    x: Array
    otherwise: Outcome
    multipliers: Array | None = None
    tolerances: dict[str, float] = field(default_factory=dict)


Ruling: TypeAlias = Generator[Iterate, None, Outcome | Retry]


class Judge:
    """`method` solves the problem, and `descend` any smooth function on a set, if there are constraints."""

    def __init__(self, run: Run[Composite], method: Solve, descend: Solve | None = None) -> None:
        self.run, self.method, self.descend = run, method, descend or method
        self.watch = Watch(np.asarray(run.start, float))
        self.first_value = math.nan
        self.finding: Finding | None = None  # of the search for a feasible point from the start

    @property
    def problem(self) -> Composite:
        """A method may add the domains of the atoms to it."""
        return self.run.problem

    def steps(self) -> Steps:
        run, tolerances = self.run, self.run.tolerances
        claim = yield from self._watched(run)
        automatic, idle = tolerances.automatic, 0
        kept: tuple[Outcome, Tolerances] | None = None  # the best that a failed claim has left
        for _ in range(MOST_RUNS):
            ruling = yield from self._ruling(claim)
            outcome = ruling if isinstance(ruling, Outcome) else ruling.otherwise
            if isinstance(ruling, Outcome) and ruling.status != "stalled":
                return ruling
            idle = 0 if kept is None or _is_progress(outcome, kept[0]) else idle + 1
            if not idle:
                kept = outcome, replace(tolerances)
            if isinstance(ruling, Outcome) or idle >= IDLE_RUNS:
                break
            run.memory.clear()  # its scales are those of the start
            vars(tolerances).update(ruling.tolerances, automatic=automatic - ruling.tolerances.keys())
            again = replace(run, start=ruling.x, multipliers=ruling.multipliers, start_is_given=True)
            try:
                claim = yield from self._watched(again)
            finally:
                tolerances.automatic = automatic
        assert kept is not None
        vars(tolerances).update(vars(kept[1]))
        return kept[0]

    def _watched(self, run: Run[Composite]) -> Steps:
        """The method's steps. No method need notice that they run away."""
        with contextlib.closing(self.method(run)) as steps:
            while True:
                try:
                    iterate = next(steps)
                except StopIteration as finished:
                    claim: Outcome = finished.value
                    return claim
                finally:
                    self.run.running, self.run.problem = run.running, run.problem
                yield iterate
                if not math.isfinite(self.first_value):
                    self.first_value = iterate.value
                verdict = None
                if self.watch.is_due(iterate) and self._may_run_away:
                    verdict = yield from self._runaway(iterate)
                elif self.watch.is_steepening(iterate) and self._may_fall:
                    verdict = yield from self._unbounded(iterate, self._pole(self._scale(iterate)))
                if verdict is not None:
                    return verdict

    @cached_property
    def _may_fall(self) -> bool:
        return self.problem.facts.objective_floor() == -math.inf

    @cached_property
    def _may_run_away(self) -> bool:
        return self.problem.h.radius() == math.inf and self._may_fall

    def _runaway(self, iterate: Iterate) -> Generator[Iterate, None, Outcome | None]:
        if not Ray(self.run, iterate.x).looks_downhill(self.watch.direction):
            return None
        walk = walked(self.run, iterate.x, self.watch.direction)
        if walk.lowest is None and not walk.is_endless and self._is_far(iterate):  # it may be infeasible
            return (yield from self._clash_at_start(iterate))
        return (yield from self._unbounded(iterate, walk))

    def _is_far(self, iterate: Iterate) -> bool:
        return length(iterate.x) > FAR * self.watch.reach

    def _scale(self, iterate: Iterate) -> Scale:
        return Scale(self.run, iterate.x, iterate.multipliers, iterate.maximizers)

    def _pole(self, scale: Scale) -> Walk:
        towards = pole_direction(scale)
        return Walk(towards is not None, None, towards)

    def _clash_at_start(self, shown: Iterate) -> Generator[Iterate, None, Outcome | None]:
        if self.finding is None and has_constraints(self.problem):
            start = self.problem.h.project(np.asarray(self.run.start, float))
            self.finding = yield from self._search(start, shown)
        return (
            self.finding.claim(self.problem)
            if self.finding and self.finding.verdict == "infeasible"
            else None
        )

    def _unbounded(self, iterate: Iterate, walk: Walk) -> Generator[Iterate, None, Outcome | None]:
        """Far out, rounding hides a clash: so some point must be feasible at the scale of the start."""
        if not walk.is_endless or walk.direction is None:
            return None
        if (clash := (yield from self._clash_at_start(iterate))) is not None:
            return clash
        if self.finding is not None and self.finding.verdict == "local":
            is_lost = length(iterate.x) > 1e3 * FAR * self.watch.reach
            if is_lost or (yield from self._search(iterate.x, iterate)).verdict != "feasible":
                return None
        index = int(np.argmax(np.abs(walk.direction)))
        culprit = f"{self.problem.entry_name(index)} {'grows' if walk.direction[index] > 0 else 'falls'}"
        return _Proved(iterate, "unbounded", f"The objective improves without bound as {culprit}.")

    def _search(self, x: Array, shown: Iterate) -> Search:
        return least_violation(self.run, x, self.descend, shown)

    def _ruling(self, claim: Outcome) -> Ruling:
        if isinstance(claim, _Proved) or claim.status == "user_limit":
            return claim
        if claim.status in ("infeasible", "locally_infeasible"):
            return (yield from self._infeasibility(claim))
        iterate = claim.iterate
        scale = self._scale(iterate)
        ruling = self._answer(claim, scale)
        has_converged = isinstance(ruling, Outcome) and ruling.status == "converged"
        if has_converged and not self._is_far(iterate):  # far enough out, any slope is small beside its terms
            return ruling
        walk = self._walk(claim, scale, ruling)
        if (verdict := (yield from self._unbounded(iterate, walk))) is not None:
            return (yield from self._ruling(verdict))
        if has_converged or isinstance(ruling, Retry):
            return ruling
        if claim.status == "unbounded":
            message = "The objective fell a long way, but no ray was found along which it falls without end."
            stalled = Outcome(iterate, "stalled", message)
            return Retry(iterate.x if walk.lowest is None else walk.lowest.x, stalled)
        if has_constraints(self.problem) and not Spot(self.problem, iterate.x).is_feasible(1e-9, scale.rows):
            found = yield from self._search(iterate.x, iterate)
            is_clear = found.verdict == "local" and not Spot(self.problem, found.x).is_feasible(
                1e-5, scale.rows
            )
            if found.verdict == "infeasible" or is_clear:
                return (yield from self._infeasibility(found.claim(self.problem)))
        return ruling

    def _answer(self, claim: Outcome, scale: Scale) -> Outcome | Retry:
        """A stall is an answer too, if it meets the default tolerances of the point where it ends."""
        iterate, tolerances = claim.iterate, self.run.tolerances
        if claim.status != "converged" and not (tolerances.automatic and math.isfinite(iterate.stationarity)):
            return claim
        accuracy, aimed_at = Accuracy(scale, iterate, self.first_value), replace(tolerances)
        if claim.status != "converged" or not tolerances.met_by(iterate):
            for name, measure in (("tol", accuracy.tol), ("feas_tol", accuracy.feas_tol)):
                if name in tolerances.automatic and (name == "tol" or self.problem.couplings):
                    setattr(tolerances, name, measure())
        if fault := refute(self.run, iterate, scale):
            vars(tolerances).update(vars(aimed_at))
            if claim.status != "converged":
                return claim
            stalled = Outcome(iterate, "stalled", f"The certificate failed its check: {fault}.")
            return Retry(iterate.x, stalled, iterate.multipliers)
        flaw = accuracy.flaw()
        if flaw is None:
            return claim if claim.status == "converged" else Outcome(iterate, "converged")
        if flaw.lower is None and claim.status != "converged":
            vars(tolerances).update(vars(aimed_at))
            return claim
        remark = f"The method makes no more progress, but {flaw.reason}."
        otherwise = replace(claim, status="stalled", message=remark)
        if flaw.is_slight:
            otherwise = replace(claim, message=f"{claim.message} {remark}".strip())
        x = iterate.x if flaw.lower is None else flaw.lower.x
        return Retry(x, otherwise, iterate.multipliers, flaw.tolerances)

    def _walk(self, claim: Outcome, scale: Scale, ruling: Outcome | Retry) -> Walk:
        """Try each direction in which the objective has been seen to fall, and then a pole."""
        x, best = claim.iterate.x, Walk(False)
        if not self._may_fall:
            return best
        directions = [claim.direction, ruling.x - x if isinstance(ruling, Retry) else None]
        if claim.status != "converged" or self._is_far(claim.iterate):
            directions += [x - self.watch.tested, self.watch.direction, x - self.run.start]
        for direction in directions if self._may_run_away else ():
            if direction is None or not 0 < length(direction) < math.inf:
                continue
            is_likely = direction is claim.direction or (
                direction is directions[-1] and self._is_far(claim.iterate)
            )
            if is_likely or Ray(self.run, x).looks_downhill(direction):
                walk = walked(self.run, x, direction)
                if walk.is_endless:
                    return walk
                best = walk if best.lowest is None else best
        return pole if (pole := self._pole(scale)).is_endless else best

    def _infeasibility(self, claim: Outcome) -> Ruling:
        problem, iterate = self.problem, claim.iterate
        spot = Spot(problem, iterate.x)
        guesses = [None if claim.clash is None else claim.clash.weights, iterate.multipliers, spot.violations]
        clash = next(filter(None, (certified(self.run, spot.x, y) for y in guesses if y is not None)), None)
        if clash is None and claim.clash is None:  # the method has made no search of its own
            found = yield from self._search(spot.x, iterate)
            if found.verdict != "feasible":
                return (yield from self._infeasibility(found.claim(problem)))
            message = "The constraints can be met, but the method does not reach them."
            return Retry(found.x, Outcome(iterate, "stalled", message))
        violation = length(spot.violations)
        shown = Iterate(spot.x, spot.value, feasibility=violation, violation=violation)
        least = f" (the least violation found is {violation:.3g})"
        if clash is not None:
            clash = clash._replace(summary=f"No point meets these constraints{least}")
            return Outcome(shown, "infeasible", clash.message(_names(problem, clash)), clash=clash)
        assert claim.clash is not None
        clash = claim.clash._replace(summary=claim.clash.summary + least)
        return Outcome(shown, "locally_infeasible", clash.message(_names(problem, clash)), clash=clash)


class _Proved(Outcome):
    """An outcome that the judge has reached itself."""


def _is_progress(outcome: Outcome, before: Outcome) -> bool:
    new, old = outcome.iterate, before.iterate
    if before.status == "converged" != outcome.status or new.feasibility > 1e3 * old.feasibility > 0:
        return False
    return (
        new.value < old.value - 1e-9 * abs(old.value)
        or new.stationarity < old.stationarity / 2
        or new.feasibility < old.feasibility / 2
        or new.max_residual < old.max_residual / 2
    )


def _names(problem: Composite, clash: Clash) -> list[str]:
    names: list[str] = []
    for each in problem.couplings:
        rows = np.flatnonzero(clash.weights[each.rows]).tolist()
        names += map(each.row_name, rows) if each.row_name else [each.name] * bool(rows)
    return names
