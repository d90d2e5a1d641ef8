"""Minimise the violation alone, to learn whether the constraints can be met."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.proximal.separable import Separable
from ncmodel.solvers.moves import tied
from ncmodel.solvers.oracles import Composite, Coupling
from ncmodel.solvers.state import Clash, Iterate, Outcome, Run, Solve, Tolerances
from ncmodel.solvers.tolerances import Scale
from ncmodel.solvers.verdicts.farkas import certified
from ncmodel.solvers.verdicts.least_norm import is_small, row_lengths
from ncmodel.solvers.verdicts.restoration import Restoration
from ncmodel.solvers.verdicts.spots import Product, Spot, domain_of, evened, tangent

MET = 1e-9  # a violation below this share of its terms counts as none
MOST_STEPS = 20_000
MOST_CLASHES = 5  # in one message


@dataclass
class Finding:
    # "infeasible" is proved; "local" is a stationary point of the violation, or the end of all progress.
    verdict: Literal["feasible", "infeasible", "local"]
    x: Array
    violation: float
    weights: Array  # of the rows: the certificate's if there is one, and otherwise the weighted violations
    was_blocked: bool = False  # by the edge of the objective's domain

    def claim(self, problem: Composite) -> Outcome:
        """For a point that is not feasible."""
        spot = Spot(problem, self.x)
        normal = -np.nan_to_num(spot.at.pullback(0.0, self.weights))
        iterate = Iterate(self.x, spot.value, feasibility=self.violation, violation=self.violation)
        status: Literal["infeasible", "locally_infeasible"]
        status = "infeasible" if self.verdict == "infeasible" else "locally_infeasible"
        within = " where the objective is defined" if self.was_blocked else ""
        summary = f"Found no point{within} that meets these constraints"
        return Outcome(iterate, status, clash=Clash(self.weights, normal, self.x, summary))


Search: TypeAlias = Generator[Iterate, None, Finding]


def least_violation(run: Run[Composite], x: Array, solve: Solve, shown: Iterate) -> Search:
    """`solve` minimises a smooth function on a set. Its points are no answers, so each step shows `shown`."""
    found = yield from _Violation(run, x, keeps_domain=True).search(solve, shown)
    if found.verdict == "local" and found.was_blocked:  # a proof may lie where the objective is not defined
        beyond = yield from _Violation(run, found.x, keeps_domain=False).search(solve, shown)
        if beyond.verdict == "infeasible":
            return beyond
    return found


def with_other_clashes(
    run: Run[Composite], clash: Clash, x: Array, solve: Solve, shown: Iterate
) -> Generator[Iterate, None, Clash]:
    """One certificate may show only one of several clashes. On a small model, search the other rows too."""
    problem = run.problem
    for _ in range(MOST_CLASHES - 1 if is_small(problem.rows, x.size) else 0):
        others = [_without(each, clash.weights[each.rows] != 0) for each in problem.couplings]
        rest = replace(run, problem=replace(problem, couplings=others))
        found = yield from _Violation(rest, x, keeps_domain=False).search(solve, shown)
        more = certified(rest, found.x, found.weights, prunes=True) if found.verdict == "infeasible" else None
        if more is None:
            break
        is_new = (clash.normal == 0) & problem.h.separable()
        normal, corner = np.where(is_new, more.normal, clash.normal), np.where(is_new, more.x, clash.x)
        clash = Clash(clash.weights + more.weights, normal, corner)
    return clash


def _without(coupling: Coupling, rows: Array) -> Coupling:
    if not rows.any():
        return coupling
    rows = rows | ~coupling.outer.separable()
    lower, upper = coupling.outer.bounds()
    return replace(
        coupling, outer=Separable(rows.size, np.where(rows, -np.inf, lower), np.where(rows, np.inf, upper))
    )


class _Violation:
    """Half the squared distance of g from its sets, with rows of about unit length."""

    def __init__(self, run: Run[Composite], x: Array, keeps_domain: bool) -> None:
        self.run, self.problem, self.keeps_domain = run, run.problem, keeps_domain
        self.first, self.was_blocked = Spot(run.problem, x), False
        scale = Scale(run, x, at=self.first.at)
        lengths = row_lengths(lambda d: scale.at.pushforward(tied(self.problem, d)), x.size)
        for each in self.problem.couplings:  # a curved row may be flat where it is violated
            if not each.affine:
                off = np.abs(self.first.violations[each.rows]) / (1 + length(x))
                lengths[each.rows] = np.maximum(lengths[each.rows], off)
        lengths = evened(self.problem, np.nan_to_num(lengths, posinf=0.0))
        self.weights = 1 / np.where(lengths > 1e-150, lengths, lengths.max() or 1.0) ** 2
        self.units = np.minimum(scale.units, 1.0)
        self.is_linear = all(each.affine for each in self.problem.couplings)

    def __call__(self, x: Array) -> _Squares:
        spot = Spot(self.problem, x)
        blocked = self.keeps_domain and not spot.at.value < math.inf
        self.was_blocked |= blocked
        return _Squares(spot, self.weights, blocked)

    def hessian_product(self, x: Array, weight: float, multipliers: Array | None) -> Product:
        problem, here = self.problem, self(x)
        at, exact = here.spot.at, problem.hessian_product
        bend = np.zeros_like if self.is_linear or exact is None else exact(x, 0.0, here.multipliers)
        rows = [each for each in problem.couplings if each.kind == "constraint"]
        insides = [(each.rows, tangent(each.outer.prox(at.maps[each.rows], 1.0))) for each in rows]

        def product(d: Array) -> Array:
            image, across = at.pushforward(d), np.zeros(problem.rows)
            for own, inside in insides:
                across[own] = image[own] - inside(image[own])
            return np.asarray(weight * (at.pullback(0.0, self.weights * across) + bend(d)))

        return product

    def search(self, solve: Solve, shown: Iterate) -> Search:
        problem, run, spot = self.problem, self.run, self.first
        is_exact = self.is_linear or problem.hessian_product is not None
        bare = Composite(
            self,
            domain_of(problem.h),
            symmetrize=problem.symmetrize,
            hessian_product=self.hessian_product if is_exact else None,
        )
        if (found := self._finding(spot, self.is_linear)) is not None:
            return found
        if not math.isfinite(self(spot.x).value):
            return self._ended("local", spot)
        to_the_end = Tolerances(1e-300, 0.0, 0.0, frozenset())
        steps = solve(Run(bare, spot.x, to_the_end, seed=run.seed, counts=run.counts))
        checked_at, checked = 10, inner(self.weights, spot.violations**2) / 2
        for count, iterate in zip(range(MOST_STEPS), steps, strict=False):
            yield shown
            if iterate.x is not spot.x:
                spot = Spot(problem, iterate.x)
            if count >= checked_at or iterate.value <= 1e-6 * checked:
                # On a large model an attempt at a proof costs many steps, so it waits for a plateau.
                is_slow = iterate.value > (1e-6 if is_small(problem.rows, spot.x.size) else 0.1) * checked
                is_over = count > 100 and iterate.value > (1 - 1e-9) * checked
                checked_at, checked = 2 * count + 10, iterate.value
                if (found := self._finding(spot, self.is_linear and is_slow, is_slow)) is not None:
                    return found
                if is_over:
                    break
        return self._finding(spot, True, is_last=True) or self._ended("local", spot)

    def _finding(
        self, spot: Spot, restores: bool, proves: bool = True, is_last: bool = False
    ) -> Finding | None:
        problem, tolerances = self.problem, self.run.tolerances
        given = 0.0 if "feas_tol" in tolerances.automatic else tolerances.feas_tol
        floor = np.abs(spot.at.pushforward(tied(problem, self.units)))
        if length(spot.violations) <= given or spot.is_feasible(MET, floor):
            return self._ended("feasible", spot)
        if not (is_last or is_small(problem.rows, spot.x.size) or (proves and spot is not self.first)):
            return None
        if proves and (clash := certified(self.run, spot.x, self.weights * spot.violations)) is not None:
            return replace(self._ended("infeasible", spot), weights=clash.weights)
        if restores and (is_last or is_small(problem.rows, spot.x.size)):
            feasible = Restoration(self.units, floor)(spot)
            # Far out, the terms of a row such as sin(x) == 2 are large enough to excuse any violation.
            if feasible is None or length(feasible.violations) > 1e-3 * length(spot.violations):
                return None
            if feasible.at.value < math.inf or not self.keeps_domain:
                return self._ended("feasible", feasible)
        return None

    def _ended(self, verdict: Literal["feasible", "infeasible", "local"], spot: Spot) -> Finding:
        shares = np.nan_to_num(np.sqrt(self.weights) * np.abs(spot.violations))
        weights = self.weights * spot.violations * (shares > 1e-6 * shares.max())
        return Finding(verdict, spot.x, length(spot.violations), weights, self.was_blocked)


@dataclass
class _Squares:
    spot: Spot
    weights: Array
    is_blocked: bool

    @cached_property
    def multipliers(self) -> Array:
        multipliers: Array = self.weights * self.spot.violations
        return multipliers

    @property
    def value(self) -> float:
        return math.inf if self.is_blocked else inner(self.multipliers, self.spot.violations) / 2

    @property
    def maps(self) -> Array:
        return np.empty(0)

    def pullback(self, weight: float, multipliers: Array | None) -> Array:
        return self.spot.at.pullback(0.0, weight * self.multipliers)

    def pushforward(self, direction: Array) -> Array:
        return np.empty(0)
