"""Minimise the violation alone, to learn whether the constraints can be met."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.proximal.base import ProxFunction, ProxPoint
from ncmodel.proximal.separable import Separable
from ncmodel.solvers.fast.descent.point import Point
from ncmodel.solvers.fast.escalation import Escalation
from ncmodel.solvers.fast.multipliers.levels import Level, violations
from ncmodel.solvers.fast.multipliers.workspace import Start, Subproblem
from ncmodel.solvers.oracles import Composite, Coupling, Linearization
from ncmodel.solvers.state import Iterate, Run
from ncmodel.solvers.tolerances import term_sizes

FAINT = 2.0**-100  # a weight at which only the domain of h is felt
MET = 1e-9  # a violation below this share of its terms counts as none
REMOTE = 1e7  # a feasible point this many times further than x is long counts as none


class Domain(ProxFunction):
    """The indicator of dom h."""

    is_indicator = True

    def __init__(self, h: ProxFunction) -> None:
        self.h, self.size = h, h.size

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, u: Array, step: float) -> ProxPoint:
        found = self.h.prox(u, FAINT)
        return ProxPoint(found.point, 0.0, (u - found.point) / step, found.jacobian)

    def bounds(self) -> tuple[Array, Array]:
        return self.h.bounds()

    def separable(self) -> Array:
        return self.h.separable()

    def rescaled(self, scale: Array) -> ProxFunction:
        return Domain(self.h.rescaled(scale))


@dataclass(frozen=True)
class _WithoutObjective:
    at: Linearization
    keeps_domain: bool

    @property
    def value(self) -> float:
        return 0.0 if self.at.value < math.inf or not self.keeps_domain else math.inf

    @property
    def maps(self) -> Array:
        return self.at.maps

    def pullback(self, weight: float, multipliers: Array | None) -> Array:
        return self.at.pullback(0.0, multipliers)

    def pushforward(self, direction: Array) -> Array:
        return self.at.pushforward(direction)


@dataclass
class Finding:
    # "infeasible" is proved; "local" is a stationary point of the violation, or the end of all progress.
    verdict: Literal["feasible", "infeasible", "local"]
    x: Array
    violation: float
    culprits: list[str]
    was_blocked: bool = False  # by the edge of the objective's domain


def least_violation(
    run: Run[Composite], x: Array, scale: Array | None, rng: np.random.Generator, shown: Iterate
) -> Generator[Iterate, None, Finding]:
    """Yields `shown` for each trial step, since these points are no candidates for the answer."""
    found = yield from _search(run, x, scale, rng, shown, keeps_domain=True)
    if found.verdict == "local" and found.was_blocked:  # a proof may lie where the objective is not defined
        beyond = yield from _search(run, found.x, scale, rng, shown, keeps_domain=False)
        if beyond.verdict == "infeasible":
            return replace(beyond, x=found.x)
    return found


def _search(
    run: Run[Composite],
    x: Array,
    scale: Array | None,
    rng: np.random.Generator,
    shown: Iterate,
    keeps_domain: bool,
) -> Generator[Iterate, None, Finding]:
    problem = run.problem
    bare = Composite(
        lambda x: _WithoutObjective(problem.evaluate(x), keeps_domain),
        problem.h if problem.h.is_indicator else Domain(problem.h),
        [
            each
            if each.kind == "constraint"
            else replace(each, kind="lifted", outer=Separable(each.outer.size))
            for each in problem.couplings
        ],
        symmetrize=problem.symmetrize,
    )
    sub = Subproblem(replace(run, problem=bare), Start(x, bare.evaluate(x), np.zeros(x.size)), scale, rng)
    sub.levels = {"constraint": Level(1.0, 1.0), "lifted": Level(1.0, 1.0)}
    sub.launch(1.0)
    escalation, weights = Escalation(sub, False), sub.rows_of("constraint")
    enough = MET * length(weights * term_sizes(x, sub.point.detail.at) + 1)
    going = True
    while going:
        going = False
        for point, moved in sub.core.descend(sub.point):
            yield shown
            if moved:
                sub.point = point
                if (point.f <= enough**2 and is_feasible(sub, point, MET)) or _is_proof(sub, point):
                    break
            if going := escalation.is_due() and escalation.escalate():
                break
    sub.residual()
    detail, violation = sub.point.detail, length(sub.point.detail.residuals)
    if is_feasible(sub, sub.point, 10 * MET) or violation <= run.tolerances.feas_tol:
        return Finding("feasible", detail.x, violation, [])
    shares = np.abs(weights * detail.residuals)
    shares /= shares.max()
    culprits = [each for each in problem.couplings if shares[each.rows].max(initial=0.0) > 1e-6]
    names = dict.fromkeys(name for each in culprits for name in _names(each, shares[each.rows]))
    is_proved = _is_proof(sub, sub.point, 1e-2) and all(each.convex() for each in culprits)
    return Finding(
        "infeasible" if is_proved else "local", detail.x, violation, list(names), sub.walls.are_suspected()
    )


def _names(coupling: Coupling, shares: Array) -> list[str]:
    if coupling.row_name is None:
        return [coupling.name]
    return [coupling.row_name(int(row)) for row in np.argsort(-shares)[:1000] if shares[row] > 1e-6]


def _unit(sub: Subproblem) -> float:
    """A length for terms that vanish: 1, or less if the start and its violation were smaller."""
    return min(sub.reach - 1, 1.0) or 1.0


def is_feasible(sub: Subproblem, point: Point, share: float) -> bool:
    """Whether each row's violation is within a share of its own terms."""
    problem, detail = sub.problem, point.detail
    if "constraint" not in sub.levels:
        return True
    sizes = term_sizes(detail.x, detail.at) + _unit(sub) / sub.weights
    for coupling in problem.couplings:
        if not coupling.outer.separable().all():
            sizes[coupling.rows] = length(sizes[coupling.rows])
    return bool((np.abs(violations(problem, detail.at)) <= share * sizes).all())


def _is_proof(sub: Subproblem, point: Point, leeway: float = 1.0) -> bool:
    """Whether the violation F is stationary. If F is convex, no feasible point lies within 2 F / |v| of x."""
    if point.v is None or not point.f > 0:
        return False
    slope = length(point.v)
    if slope * sub.h.function.diameter() < point.f:
        return True
    if slope * leeway * REMOTE * (sub.reach - 1 + _unit(sub) + length(point.x)) > 2 * point.f:
        return False
    # A tiny coefficient also gives a tiny slope. In a proof, the slopes of linear rows cancel in each entry.
    p, at = point.detail.multipliers, point.detail.at
    if slope == 0 or not all(each.affine for each in sub.problem.couplings if p[each.rows].any()):
        return True
    gross = np.zeros(point.x.size)
    for _ in range(3):
        gross += np.abs(sub.lagrangian.to_user(at.pullback(0.0, p * sub.rng.standard_normal(p.size))))
    sub.run.counts.gradient_calls += 3
    shares = np.abs(p) / sub.weights
    faint = (shares > 0) & (shares < 1e-6 * shares.max())  # rows that are violated by rounding alone
    rest = point.v - sub.lagrangian.to_user(at.pullback(0.0, p * faint)) if faint.any() else point.v
    excess = (np.minimum(np.abs(rest), np.abs(point.v)) - 1e-3 * gross).clip(0.0) * sub.h.function.separable()
    return inner(excess, excess) <= (1e-15 * length(gross)) ** 2
