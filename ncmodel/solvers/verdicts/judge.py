"""Turns a method's claim into a status. A claim that fails sends the method on from a better place."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.solvers.certificate import refute
from ncmodel.solvers.moves import unit
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Clash, Iterate, Outcome, Run, Solve, Steps, Tolerances
from ncmodel.solvers.tolerances import Scale, term_sizes
from ncmodel.solvers.verdicts.accuracy import Accuracy
from ncmodel.solvers.verdicts.farkas import certified
from ncmodel.solvers.verdicts.feasibility import MET, least_violation, with_other_clashes
from ncmodel.solvers.verdicts.least_norm import is_small
from ncmodel.solvers.verdicts.restoration import EXACT
from ncmodel.solvers.verdicts.runaway import Runaway, Unbounded
from ncmodel.solvers.verdicts.spots import Spot, has_constraints

MOST_RUNS = 60  # each gains about seven digits, and a start such as exp(700) is 300 digits too steep
VISIBLE = 1e-4  # as it stands, or as a share of a row's constant: no rounding of the data explains it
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
        self.runaway = Runaway(run, self.descend)
        self.first_value = math.nan

    @property
    def problem(self) -> Composite:
        """A method may add the domains of the atoms to it."""
        return self.run.problem

    def steps(self) -> Steps:
        run, tolerances = self.run, self.run.tolerances
        claim = yield from self._watched(replace(run))  # a method may move its start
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
            multipliers = None if claim.solver else ruling.multipliers  # AIP.QP took over, as none exist
            again = replace(run, start=ruling.x, multipliers=multipliers, start_is_given=True)
            try:
                claim = yield from self._watched(again)
            finally:
                tolerances.automatic = automatic
        assert kept is not None
        vars(tolerances).update(vars(kept[1]))
        return kept[0]

    def _watched(self, run: Run[Composite]) -> Steps:
        """The method's steps and its claim; or a verdict, if they run away."""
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
                search = self.runaway.check(iterate)
                if search is not None and (verdict := (yield from search)) is not None:
                    return verdict

    def _ruling(self, claim: Outcome) -> Ruling:
        if isinstance(claim, Unbounded) or claim.status == "user_limit":
            return claim
        if claim.status in ("infeasible", "locally_infeasible"):
            return (yield from self._infeasibility(claim))
        iterate, runaway = claim.iterate, self.runaway
        scale = Scale(self.run, iterate.x, iterate.multipliers, iterate.maximizers)
        ruling = self._answer(claim, scale)
        if (hidden := self._hidden_clash(iterate)) is not None:
            return (yield from self._infeasibility(Outcome(iterate, "infeasible", clash=hidden)))
        has_converged = isinstance(ruling, Outcome) and ruling.status == "converged"
        if has_converged:
            clash = (yield from runaway.clash_at_start(iterate)) if runaway.may_hide_clash(iterate) else None
            if clash is not None:
                return (yield from self._infeasibility(clash))
            if not runaway.is_far(iterate.x):  # out there, any slope is small beside its terms
                return ruling
        downhill = -length(scale.units) * unit(scale.gradient * ~scale.held)
        guesses = [ruling.x - iterate.x, downhill] if isinstance(ruling, Retry) else []
        walk = runaway.walk(scale, claim.direction, guesses)
        if (verdict := (yield from runaway.verdict(iterate, walk))) is not None:
            return (yield from self._ruling(verdict))
        if has_converged and walk.lowest is not None and self.problem.convex():
            fall = iterate.value - walk.lowest.value
            if fall > max(abs(iterate.value), 1.0):
                stalled = Outcome(iterate, "stalled", f"A point further out is better by {fall:.3g}.")
                return Retry(walk.lowest.x, stalled)
        if has_converged or isinstance(ruling, Retry):
            return ruling
        if claim.status == "unbounded":
            message = "The objective fell a long way, but no ray was found along which it falls without end."
            return Retry(
                iterate.x if walk.lowest is None else walk.lowest.x, Outcome(iterate, "stalled", message)
            )
        return (yield from self._stall(claim, scale))

    def _hidden_clash(self, iterate: Iterate) -> Clash | None:
        """The tolerance lets 1 pass beside terms of 1e9, and 1e-9 beside a constant of 1e-6."""
        problem = self.problem
        if "feas_tol" not in self.run.tolerances.automatic or not iterate.feasibility > EXACT:
            return None
        if not (has_constraints(problem) and is_small(problem.rows, iterate.x.size)):
            return None
        spot = Spot(problem, iterate.x)
        constants = np.abs(spot.at.pushforward(spot.x) - spot.violations)  # of the rows that are violated
        has_constant = constants > EXACT * term_sizes(spot.x, spot.at)
        shows = has_constant & (np.abs(spot.violations) > VISIBLE * constants)
        if not (iterate.feasibility > VISIBLE or shows.any()):
            return None
        return certified(self.run, spot.x, spot.violations)

    def _stall(self, claim: Outcome, scale: Scale) -> Ruling:
        """Short of the constraints, the cause may be that they cannot be met."""
        problem, iterate = self.problem, claim.iterate
        if not has_constraints(problem) or Spot(problem, iterate.x).is_feasible(MET, scale.rows):
            return claim
        found = yield from least_violation(self.run, iterate.x, self.descend, iterate)
        is_close = Spot(problem, found.x).is_feasible(1e-5, scale.rows)
        if found.verdict == "feasible" or (found.verdict == "local" and is_close):
            return claim
        return (yield from self._infeasibility(found.claim(problem)))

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
        flaw = accuracy.flaw(claim.is_settled)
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

    def _infeasibility(self, claim: Outcome) -> Ruling:
        problem, iterate = self.problem, claim.iterate
        spot = Spot(problem, iterate.x)
        guesses = [None if claim.clash is None else claim.clash.weights, iterate.multipliers, spot.violations]
        proofs = (certified(self.run, spot.x, y, prunes=True) for y in guesses if y is not None)
        clash = next(filter(None, proofs), None)
        if clash is None and claim.clash is None:  # the method has made no search of its own
            found = yield from least_violation(self.run, spot.x, self.descend, iterate)
            if found.verdict != "feasible":
                return (yield from self._infeasibility(found.claim(problem)))
            message = "The constraints can be met, but the method does not reach them."
            return Retry(found.x, Outcome(iterate, "stalled", message))
        violation = length(spot.violations)
        shown = Iterate(spot.x, spot.value, feasibility=violation, violation=violation)
        least = f" (the least violation found is {violation:.3g})"
        if clash is not None:
            clash = yield from with_other_clashes(self.run, clash, spot.x, self.descend, shown)
            clash = clash._replace(summary=f"No point meets these constraints{least}")
            return Outcome(shown, "infeasible", clash.message(_names(problem, clash)), clash=clash)
        assert claim.clash is not None
        clash = claim.clash._replace(summary=claim.clash.summary + least)
        return Outcome(shown, "locally_infeasible", clash.message(_names(problem, clash)), clash=clash)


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
