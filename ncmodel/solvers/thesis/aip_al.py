"""AIP.AL: one inexact prox step on the augmented Lagrangian, then one update of the multipliers.

The practical variant searches for the curvature, solves each step less exactly and raises the penalty
faster. It has no proof.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple

from ncmodel.arrays import EPS
from ncmodel.solvers.state import Iterate, Outcome, Steps
from ncmodel.solvers.thesis import aipp, penalty
from ncmodel.solvers.thesis.acg import KAPPA
from ncmodel.solvers.thesis.bounds import Bounds
from ncmodel.solvers.thesis.envelope import Position
from ncmodel.solvers.thesis.prox_subproblem import Subproblem, Verdict
from ncmodel.solvers.thesis.refine import composite_refinement, prox_refinement
from ncmodel.solvers.thesis.settings import Option, Settings, convex_step
from ncmodel.solvers.thesis.watch import Watch

MOST_THETA = math.sqrt(0.5)
PATIENCE = 20  # outer steps at one penalty in which the violation must halve

OPTIONS = {
    "lam": aipp.LAM,
    "theta": Option("the relative error allowed in a prox step; by default 1/sqrt(2)", 0.0, MOST_THETA, True),
    "penalty": penalty.OPTION,
}


class Parameters(NamedTuple):
    lam: float
    theta: float
    penalty: float


def parameters(bounds: Bounds, settings: Settings) -> Parameters:
    return Parameters(
        convex_step(settings.lam or bounds.default_lam(), bounds.m),
        settings.theta or MOST_THETA,
        settings.penalty or bounds.balanced_penalty(bounds.M),
    )


def aip_al(start: Position, settings: Settings, practical: bool) -> Steps:
    envelope = start.at.envelope
    tolerances, bounds = envelope.run.tolerances, envelope.bounds
    lam, theta, first = parameters(bounds, settings)
    if practical:
        nu = math.sqrt(theta * (lam * bounds.M + 1))
        threshold = lam * (1 - theta**2) * tolerances.tol**2 / (4 * (1 + 2 * nu) ** 2)
    else:
        threshold = lam * (1 - theta) * tolerances.tol**2 / 36
    warm = envelope.warm_multipliers()
    envelope.centre = first_multipliers = envelope.centre if warm is None else warm
    control = penalty.Penalty(envelope, first)
    z = start.renewed()
    watch, cycle = Watch(z), _Cycle(threshold, tolerances.feas_tol)
    while True:
        sub, refined = yield from prox_step(z, lam, theta, practical)
        error = max(
            _ratio(refined.stationarity, tolerances.tol), _ratio(refined.at.feasibility, tolerances.feas_tol)
        )
        if error <= 1:
            return Outcome(refined.iterate(), "converged")
        if sub.acg.broken:
            return watch.broken().outcome()
        envelope.centre = sub.y.at.multipliers
        z = sub.y.renewed()
        if ending := watch.check(z, refined, error):
            envelope.centre = first_multipliers
            after = yield from control.explain(ending, start)
        elif bounds.slope and cycle.is_over(z, refined.at.feasibility):
            after = yield from control.multiply(sub.y, 5.0 if practical else 2.0)
        else:
            continue
        if isinstance(after, Outcome):
            return after
        z, cycle = after, _Cycle(threshold, tolerances.feas_tol)
        watch = Watch(z) if ending else watch


def prox_step(
    z: Position, lam: float, theta: float, practical: bool
) -> Generator[Iterate, None, tuple[Subproblem, Position]]:
    """One prox step at fixed multipliers, and its refinement.

    A nonconvex constraint adds lower curvature in proportion to its multiplier. The bound over all of dom h
    would make the step tiny, so the curvature at z is tried first, and raised if ACG refutes it.
    """
    envelope = z.at.envelope
    sure_m, M = envelope.curvature()
    m, Lf = min(envelope.bounds.local_m(z.at.multipliers), sure_m), max(sure_m, M)
    while True:
        step = lam if sure_m == envelope.bounds.m else min(lam, 0.5 / m if m else lam)
        L, mu = 1 + step * M, 1 - step * m if m == sure_m else 0.5
        sigma = theta**2 if practical else theta**2 / L
        sub = Subproblem(z, step, mu, L, first_L=mu + (L - 1) / 100 if practical else None, observed=True)

        def test() -> Verdict | None:
            if m < sure_m and sub.is_nonconvex():
                return "failure"
            return "success" if sub.sigma_test(sigma) else None

        verdict = yield from sub.solve(test, sigma, envelope.run.tolerances.feas_tol)
        refined = sub.y
        if verdict in ("success", "spent"):
            y = sub.y
            refined = (
                prox_refinement(y, sub.R, Lf, step)[0] if practical else composite_refinement(y, Lf, step)
            )
        yield refined.iterate()
        if verdict != "failure":
            return sub, refined
        m = min(2 / step, sure_m)


class _Cycle:
    """The outer steps at one penalty. It is over when the Lagrangian or the violation stops falling."""

    def __init__(self, threshold: float, feas_tol: float) -> None:
        self.threshold, self.feas_tol = threshold, feas_tol
        self.steps = self.halved_at = 0
        self.first_value = self.violation = math.inf

    def is_over(self, z: Position, violation: float) -> bool:
        self.steps += 1
        if self.steps == 1:
            self.first_value = z.phi
        if violation <= self.violation / 2:
            self.violation, self.halved_at = violation, self.steps
        noise = KAPPA * EPS * (abs(z.at.value) + abs(z.h))
        flat = self.steps > 1 and self.first_value - z.phi + noise <= self.threshold * (self.steps - 1)
        return flat or (violation > self.feas_tol and self.steps - self.halved_at >= PATIENCE)


def _ratio(residual: float, tolerance: float) -> float:
    return residual / tolerance if tolerance > 0 else math.inf if residual else 0.0
