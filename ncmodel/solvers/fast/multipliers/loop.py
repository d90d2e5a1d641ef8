"""The one multiplier loop, for constraints, lifted terms and maxima alike.

A round runs the core on the augmented Lagrangian, takes the multipliers (for a maximum, the centre) that it
finds there, and raises the penalties whose residuals fall slowly. With nothing coupled there is one round.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from enum import Enum, auto
from typing import TypeAlias

import numpy as np

from ncmodel.arrays import EPS, Array, length
from ncmodel.solvers.fast.descent.point import Point
from ncmodel.solvers.fast.escalation import Escalation
from ncmodel.solvers.fast.multipliers.round_watch import Alarm, RoundWatch
from ncmodel.solvers.fast.multipliers.workspace import Subproblem
from ncmodel.solvers.fast.stopping import Stopping
from ncmodel.solvers.state import Iterate
from ncmodel.solvers.tolerances import term_sizes

ROUND_REDUCTION = 0.03  # the share of its first residual that a round aims at
LONG_ROUND = 150  # Newton steps


class Ending(Enum):
    CONVERGED = auto()
    STALLED = auto()
    STUCK = auto()  # the violation does not fall
    FLAT = auto()  # the start is infeasible, and the violation has no slope there
    DIVERGED = auto()  # the subproblem has no minimum, far from the constraints


class Next(Enum):
    """What follows a round that does not end the loop."""

    UPDATE = auto()  # of the multipliers
    AGAIN = auto()  # the same multipliers, with another engine, scale or penalty
    BACK = auto()  # to the round's start, with a larger penalty


RoundEnding: TypeAlias = Ending | Next


class MultiplierLoop:
    def __init__(self, sub: Subproblem, head_start: float) -> None:
        self.sub = sub
        self.iterate = sub.lagrangian.iterate(sub.point)
        self.stopping, self.start, self.slope = Stopping(sub), self.iterate.x, sub.expected_slope()
        self.escalation = Escalation(sub, head_start)
        self.patience = 1e3  # by how much a penalty may grow while its residual does not halve
        self._has_rebounded = False
        self._origin = sub.point.x
        self._decades: list[tuple[float, float]] = []  # the violation and |p|, at each tenfold fall

    def run(self) -> Generator[Iterate, None, Ending]:
        """It may be run again, to go on."""
        sub, stalls = self.sub, 0
        while True:
            first = sub.point
            ending = yield from self._round()
            level = sub.levels.get("constraint")
            if ending is Next.AGAIN:
                continue
            if ending is Next.BACK:
                assert level is not None
                level.multiply(10)
                sub.rebase(first)
                if level.value > 1e12 * level.first:
                    return Ending.DIVERGED
                continue
            if isinstance(ending, Ending) and ending is not Ending.STALLED:
                return ending
            self.stopping.refresh(self.iterate)
            unmet = self.stopping.unmet(self.iterate)
            if ending is Ending.STALLED and unmet and self._is_rounding():
                return Ending.STALLED
            if ending is Ending.STALLED and not unmet:
                stalls += 1
                if (verdict := self._at_stall(stalls)) is not None:
                    return verdict
            self._update(unmet)
            if (
                "constraint" in unmet
                and not sub.is_linear
                and sub.point.x is self._origin
                and self._is_flat()
            ):
                return Ending.FLAT
            if level and "constraint" in unmet and level.value > self.patience * level.at_halving:
                return Ending.STUCK
            if sub.point.f == math.inf or any(each.value > 1e30 * each.first for each in sub.levels.values()):
                return Ending.STALLED

    def _round(self) -> Generator[Iterate, None, RoundEnding]:
        sub, stopping = self.sub, self.stopping
        residual = sub.residual()
        self.iterate = sub.lagrangian.iterate(sub.point)
        if stopping.reached(self.iterate):
            return Ending.CONVERGED
        if self._is_solved(sub.point, 0.0, moved=False):
            return Next.UPDATE
        if sub.run.engine == "newton" and not self.escalation.second_order:
            self.escalation.escalate()
        watch = RoundWatch(sub, residual, self.slope) if "constraint" in sub.levels else None
        sub.core.stalls_allowed, scale, began = 3, sub.lagrangian.scale, stopping.steps
        for point, moved in sub.core.descend(sub.point):
            if moved:
                sub.point, self.iterate = point, sub.lagrangian.iterate(point)
            yield self.iterate
            if moved and (ending := self._judge(watch, ROUND_REDUCTION * residual, stopping.steps - began)):
                return ending
            if self.escalation.is_due() and self.escalation.escalate():
                if sub.lagrangian.scale is not scale:  # lengths have other units now
                    self.slope = sub.expected_slope()
                    stopping.forget()
                return Next.AGAIN
        sub.residual()
        self.iterate = sub.lagrangian.iterate(sub.point)
        stopping.reached(self.iterate)
        return Ending.STALLED

    def _judge(self, watch: RoundWatch | None, target: float, steps: int) -> RoundEnding | None:
        """Whether the round ends at the new point, and how."""
        sub, stopping, point = self.sub, self.stopping, self.sub.point
        if stopping.reached(self.iterate):
            return Ending.CONVERGED
        if stopping.certified is self.iterate:  # the tolerances are met, so one stall may end the run
            sub.core.stalls_allowed = 1
        if watch and (alarm := watch.alarm(point)) and "constraint" in stopping.unmet(self.iterate):
            if alarm is Alarm.REBOUNDED:
                return self._go_back(watch.nearest)
            return Next.BACK if alarm is Alarm.OVERSHOT else Ending.DIVERGED
        if self._is_solved(point, target):
            return Next.UPDATE
        if sub.levels and ((steps > 25 and self._widens()) or (steps > LONG_ROUND and self._eases_valley())):
            return Next.AGAIN
        return None

    def _is_solved(self, point: Point, target: float, moved: bool = True) -> bool:
        """Whether the round has more to gain from new multipliers than from going on."""
        sub, detail, tolerances = self.sub, point.detail, self.sub.run.tolerances
        if not sub.levels or point.v is None or not self.stopping.unmet(self.iterate):
            return False
        if moved and "tol" not in tolerances.automatic and self.iterate.stationarity <= tolerances.tol:
            return True
        residual = length(point.v)
        is_strict = self.escalation.second_order and not self._has_rebounded
        if detail.residuals is None or (residual <= target and not is_strict):
            return residual <= target
        # Rounds that stop sooner raise the penalty, and the condition number, while x is still far off.
        # Only Newton's steps can afford this relative error.
        if residual <= target and self.iterate.stationarity <= tolerances.tol / 10:
            return True
        return residual * (length(point.x) or sub.reach) <= (
            1.0 if residual <= target else 1e-6
        ) * sub.dual_gain(point)

    def _go_back(self, nearest: Point) -> Next:
        """The round came close to a stationary point, and then left the constraints.

        Where the answers form a curved set, as under X^T X = I, each has multipliers of its own, and the
        subproblem has only a saddle there. A larger penalty lets a round end before it slides off.
        """
        sub = self.sub
        sub.point, self.iterate, self._has_rebounded = nearest, sub.lagrangian.iterate(nearest), True
        sub.levels["constraint"].multiply(4)
        return Next.UPDATE

    def _widens(self) -> bool:
        """Lower the penalties once |x| is 30 times the distance to the answer that they were set for."""
        sub = self.sub
        size = length(sub.point.x)
        if size < 30 * sub.reach or not sub.is_linear or sub.holds_multipliers or sub.problem.saddles:
            return False
        shrink, sub.reach = sub.reach / size, size
        for kind, level in sub.levels.items():
            gap = length(sub.rows_of(kind) * sub.point.detail.residuals)
            level.ease(min(1.0, max(shrink, 100 * gap / size)) if level.eased < 3 else 1.0)
        sub.rebase()
        return True

    def _eases_valley(self) -> bool:
        """A large penalty on curved rows makes a narrow valley that even Newton's steps only creep along."""
        sub = self.sub
        if sub.is_linear or not self.escalation.second_order or sub.holds_multipliers or self._has_rebounded:
            return False
        steep = [each for each in sub.levels.values() if each.value > 30 * each.first and each.eased < 5]
        for level in steep:
            level.ease(0.01)
        if steep:
            sub.multipliers = sub.point.detail.multipliers
            sub.rebase()
        return bool(steep)

    def _violation(self, weights: Array) -> float:
        return length(weights * self.sub.point.detail.residuals)

    def _is_flat(self) -> bool:
        """Whether the violation has no slope at the point, so that no penalty can move it."""
        detail = self.sub.point.detail
        self.sub.run.counts.gradient_calls += 1
        return not detail.at.pullback(0.0, detail.residuals).any()

    def is_nearly_feasible(self) -> bool:
        return self._violation(self.sub.rows_of("constraint")) <= 1e-6 * (1 + length(self.sub.point.x))

    def _is_rounding(self) -> bool:
        """Whether the residuals of the couplings are as small as floating point can make them."""
        detail = self.sub.point.detail
        if detail.residuals is None or detail.maxima:
            return False
        return length(detail.residuals) <= 100 * EPS * length(term_sizes(detail.x, detail.at))

    def _at_stall(self, stalls: int) -> Ending | None:
        """The residuals of the couplings are met, and the core can do no more."""
        sub, certified = self.sub, self.stopping.certified
        if certified is not None and sub.run.tolerances.met_by(certified):
            self.iterate = certified
            return Ending.CONVERGED
        lowered = [each for each in sub.levels.values() if each.value > 10 * each.first]
        if stalls < 6 and lowered and not sub.holds_multipliers:  # a large penalty magnifies rounding
            for level in lowered:
                level.multiply(0.1)
            return None
        return Ending.CONVERGED if self.stopping.excuses(self.iterate) else Ending.STALLED

    def _update(self, unmet: list[str]) -> None:
        sub, detail = self.sub, self.sub.point.detail
        maxima = list(zip(sub.lagrangian.inner_maxima, detail.maxima, sub.saddle_weights, strict=True))
        for kind, level in sub.levels.items():
            if kind not in unmet:
                level.rest()
                continue
            parts = [sub.rows_of(kind) * detail.residuals] if sub.problem.couplings else []
            if kind == "max":
                parts += [weight / each.xi * (best.x - each.centre) for each, best, weight in maxima]
            held = kind == "constraint" and sub.holds_multipliers
            # On linear rows Newton's method does not mind a large penalty.
            exact = self.escalation.second_order
            level.update(np.concatenate(parts), held or (exact and sub.is_linear), exact)
        for each, best, _ in maxima:
            each.centre = best.x
        if sub.problem.couplings:
            sub.multipliers = detail.multipliers
            if "constraint" in unmet and not sub.holds_multipliers:
                self._watch_multipliers()
            if sub.holds_multipliers:
                sub.multipliers = np.where(sub.rows_of("constraint") > 0, 0.0, sub.multipliers)
            sub.weigh(detail.at)
        sub.rebase()

    def _watch_multipliers(self) -> None:
        """Hand over to the pure penalty method if, as the violation falls, the multipliers keep growing."""
        sub, decades = self.sub, self._decades
        weights = sub.rows_of("constraint")
        violation = self._violation(weights)
        if decades and violation > decades[-1][0] / 10:
            return
        decades.append((violation, length(sub.multipliers[weights > 0] / weights[weights > 0])))
        sizes = np.array([size for _, size in decades[-5:]])
        if sub.is_linear and len(sizes) == 5 and violation > 0 and (sizes[1:] > 2 * sizes[:-1]).all():
            sub.holds_multipliers = True
            level = sub.levels["constraint"]
            level.multiply(max(1.0, sizes[-1] / violation / level.value))
            level.rest()
