"""The one multiplier loop, for constraints, lifted terms and maxima alike.

A round runs the core on the augmented Lagrangian, takes the multipliers (for a maximum, the centre) that it
finds there, and raises the penalties whose residuals fall slowly. With nothing coupled there is one round.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Literal, TypeAlias

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.solvers.fast.divergence import Divergence
from ncmodel.solvers.fast.escalation import Escalation
from ncmodel.solvers.fast.point import Point
from ncmodel.solvers.fast.stopping import Stopping
from ncmodel.solvers.fast.subproblem import Subproblem
from ncmodel.solvers.state import Iterate

# "stuck": the violation does not fall. "diverged": the subproblem has no minimum, far from feasibility.
# "unbounded": the objective falls without end, and the violation does not keep pace.
Ending: TypeAlias = Literal["converged", "stalled", "stuck", "diverged", "unbounded"]
ROUND_REDUCTION = 0.03


class MultiplierLoop:
    def __init__(self, sub: Subproblem, hold_multipliers: bool, second_order: bool) -> None:
        self.sub, self.hold_multipliers = sub, hold_multipliers
        self.stopping, self.divergence = Stopping(sub), Divergence(sub)
        self.escalation = Escalation(sub, second_order)
        self.iterate = sub.lagrangian.iterate(sub.point)
        self.patience = 1e3  # by how much a penalty may grow while its residual does not halve
        self.rounds = 0
        self._decades: list[
            tuple[float, float]
        ] = []  # the violation and |p|, each time the first fell tenfold

    def run(self) -> Generator[Iterate, None, Ending]:
        """It may be run again, to go on."""
        sub, stalls = self.sub, 0
        while True:
            self.stopping.refresh()
            first = sub.point
            ending = yield from self._round()
            self.rounds += 1
            if ending == "rescaled":
                continue
            if ending == "overshot":
                sub.levels["constraint"].multiply(10)
                sub.rebase(first)
                if sub.levels["constraint"].value > 1e12 * sub.levels["constraint"].first:
                    return "diverged"
                continue
            if ending not in ("solved", "stalled"):
                return ending
            unmet = self.stopping.unmet(self.iterate)
            if ending == "stalled" and not unmet:
                stalls += 1
                if (verdict := self._at_stall(stalls)) is not None:
                    return verdict
            self._update(unmet)
            level = sub.levels.get("constraint")
            if level and "constraint" in unmet and level.value > self.patience * level.at_halving:
                return "stuck"
            if any(each.value > 1e30 * each.first for each in sub.levels.values()):
                return "stalled"

    def _round(self) -> Generator[Iterate, None, Ending | Literal["solved", "overshot", "rescaled"]]:
        sub, stopping, tolerances = self.sub, self.stopping, self.sub.run.tolerances
        target = ROUND_REDUCTION * sub.residual()
        self.iterate = sub.lagrangian.iterate(sub.point)
        if stopping.reached(self.iterate, sub.point.x):
            return "converged"
        scale = sub.lagrangian.scale
        enough = 0.0 if "tol" in tolerances.automatic else tolerances.tol
        weights = sub.rows_of("constraint") if "constraint" in sub.levels else None
        allowed = max(10 * self._violation(weights), 1 + length(sub.point.x), sub.reach)
        steepest = 1e12 * max(length(sub.point.gradient), sub.core.curvature * sub.reach)
        while True:
            for point, moved in sub.core.descend(sub.point):
                if moved:
                    sub.point, self.iterate = point, sub.lagrangian.iterate(point)
                yield self.iterate
                if moved:
                    if stopping.reached(self.iterate, point.x):
                        return "converged"
                    if weights is not None:
                        if self._violation(weights) > max(allowed, self.divergence.slack(point)):
                            return "overshot"
                        if length(point.gradient) > steepest and "constraint" in stopping.unmet(self.iterate):
                            return "diverged"
                    if self.divergence.is_endless(point, self.iterate):
                        return "unbounded"
                    solved = sub.levels and point.v is not None and length(point.v) <= target
                    if (solved or self.iterate.stationarity <= enough) and stopping.unmet(self.iterate):
                        return "solved"
                if self.escalation.is_due() and self.escalation.escalate():
                    if sub.lagrangian.scale is not scale:  # lengths have other units now
                        self.divergence = Divergence(sub)
                        stopping.forget()
                        return "rescaled"
                    break
            else:
                sub.residual()
                self.iterate = sub.lagrangian.iterate(sub.point)
                stopping.reached(self.iterate, sub.point.x)
                return "stalled"

    def _violation(self, weights: Array | None) -> float:
        return 0.0 if weights is None else length(weights * self.sub.point.detail.residuals)

    def is_nearly_feasible(self) -> bool:
        return self._violation(self.sub.rows_of("constraint")) <= 1e-6 * (1 + length(self.sub.point.x))

    def _at_stall(self, stalls: int) -> Ending | None:
        """The residuals of the couplings are met, and the core can do no more."""
        sub, stopping = self.sub, self.stopping
        if self.divergence.is_bottomless(sub.point):
            return "unbounded"
        if stopping.certified is not None and sub.run.tolerances.met_by(stopping.certified):
            self.iterate = stopping.certified
            return "converged"
        lowered = [each for each in sub.levels.values() if each.value > 10 * each.first]
        if stalls < 6 and lowered and not self.hold_multipliers:  # a large penalty magnifies rounding
            for level in lowered:
                level.multiply(0.1)
            return None
        return "converged" if stopping.excuses(self.iterate) else "stalled"

    def _update(self, unmet: list[str]) -> None:
        sub = self.sub
        point: Point = sub.point
        for kind, level in sub.levels.items():
            if kind not in unmet:
                level.rest()
                continue
            parts = [sub.rows_of(kind) * point.detail.residuals] if sub.problem.couplings else []
            if kind == "max":
                for each, best, weight in zip(
                    sub.lagrangian.inner_maxima, point.detail.maxima, sub.saddle_weights, strict=True
                ):
                    parts.append(weight / each.xi * (best.x - each.centre))
            held = kind == "constraint" and self.hold_multipliers
            level.update(np.concatenate(parts), eager=held or self.escalation.solves_quickly())
        for each, best in zip(sub.lagrangian.inner_maxima, point.detail.maxima, strict=True):
            each.centre = best.x
        if sub.problem.couplings:
            sub.multipliers = point.detail.multipliers
            if "constraint" in unmet and not self.hold_multipliers:
                self._watch_multipliers()
            if self.hold_multipliers:
                sub.multipliers = np.where(sub.rows_of("constraint") > 0, 0.0, sub.multipliers)
            sub.weigh(point.detail.at)
        sub.rebase()

    def _watch_multipliers(self) -> None:
        """Hand over to the pure penalty method if, as the violation falls, the multipliers keep growing."""
        sub, decades = self.sub, self._decades
        weights = sub.rows_of("constraint")
        violation = self._violation(weights)
        if decades and violation > decades[-1][0] / 10:
            return
        scaled = sub.multipliers[weights > 0] / weights[weights > 0]
        decades.append((violation, math.sqrt(inner(scaled, scaled))))
        sizes = np.array([size for _, size in decades[-5:]])
        linear = all(each.affine for each in sub.problem.couplings if each.kind == "constraint")
        if linear and len(sizes) == 5 and violation > 0 and (sizes[1:] > 2 * sizes[:-1]).all():
            self.hold_multipliers = True
            level = sub.levels["constraint"]
            level.multiply(max(1.0, sizes[-1] / violation / level.value))
            level.rest()
