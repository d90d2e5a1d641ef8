"""R.AIPP: long prox steps that may be nonconvex. R.ACG either makes progress or shows that they are."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass

from ncmodel.arrays import inner, length
from ncmodel.solvers.state import Iterate
from ncmodel.solvers.thesis.acg import KAPPA
from ncmodel.solvers.thesis.bounds import Bounds
from ncmodel.solvers.thesis.envelope import Position
from ncmodel.solvers.thesis.prox_subproblem import Subproblem, Verdict
from ncmodel.solvers.thesis.refine import prox_refinement
from ncmodel.solvers.thesis.settings import Flag, Option, Settings
from ncmodel.solvers.thesis.watch import Descent, Ending, Watch

MU = 0.5  # the subproblem's modulus is 1 - lam m, so no step fails once lam <= 1/(2m)
MOST_GROWTH = 2.0**20
MOST_KAPPA = 1e10
TABLE_SLACK = 1e-6  # of the failure tests, in the variant behind the thesis's tables
TABLE_RATIOS = (1.2, 1.5)  # it steers tau so that lam |v| / |R| stays between these

OPTIONS: dict[str, Option | Flag] = {
    "lam": Option("the first prox step; by default 1/m"),
    "theta": Option("how far a step's descent may fall short of its length; by default 4", low=2.0),
    "tau": Option("the relative error allowed in a prox step; by default 10 (lam M + 1)"),
    "grow": Flag("whether the prox step doubles until its first failure; the theorem is for False"),
    "tables": Flag("whether R.AIPP runs as it did for the thesis's tables, which has no proof"),
}


@dataclass
class TableRules:
    """The tables' runs adapted the tau of the test after refinement; R.ACG's own test kept the first one."""

    tau: float

    def adapted_tau(self, scaled_residual: float, step: float) -> float:
        if 0 < scaled_residual < math.inf and step:
            ratio = scaled_residual / step
            self.tau *= min(max(ratio, TABLE_RATIOS[0]), TABLE_RATIOS[1]) / ratio
        return self.tau


def parameters(bounds: Bounds, settings: Settings, M: float) -> dict[str, float]:
    lam = settings.lam or bounds.default_lam(1.0)
    return {"lam": lam, "theta": settings.theta or 4.0, "tau": settings.tau or 10 * (lam * M + 1)}


def relaxed_aipp(z: Position, settings: Settings) -> Descent:
    envelope, watch = z.at.envelope, Watch(z)
    m, M = envelope.curvature()
    chosen = parameters(envelope.bounds, settings, M)
    lam, most_lam, mu, tables = chosen["lam"], MOST_GROWTH * chosen["lam"], MU, None
    if settings.tables:
        most_lam = min(most_lam, max(lam, 100 * envelope.bounds.default_lam(1.0), 10 * max(m, M)))
        mu, tables = 1.0, TableRules(chosen["tau"])
    estimate, grow, kappa = M, settings.grow, KAPPA
    while True:
        sub = Subproblem(z, lam, mu, 1 + lam * M, 1 + lam * estimate / 100, settings.tables, kappa)
        verdict, refined = yield from prox_step(sub, chosen["theta"], chosen["tau"], tables)
        estimate = (sub.acg.L - 1) / lam
        convex = lam * m <= max(1 - mu, TABLE_SLACK)
        if refined.stationarity <= envelope.run.tolerances.tol:
            return Ending(refined, "converged")
        if verdict == "success" or (verdict == "spent" and convex):
            z = sub.y
            lam = min(2 * lam, most_lam) if grow else lam
            if ending := watch.check(z, refined, refined.stationarity):
                return ending
        elif not convex:
            lam, grow = lam / 2, False
        elif verdict == "broken":
            return watch.broken()
        elif kappa < MOST_KAPPA:  # a convex subproblem cannot fail, so its values are noisier than we thought
            kappa *= 10
        else:
            message = (
                f"A step that must be convex failed: the values are too noisy, or m = {m:g} is too small."
            )
            return Ending(watch.best, "stalled", message)


def prox_step(
    sub: Subproblem, theta: float, tau: float, tables: TableRules | None = None
) -> Generator[Iterate, None, tuple[Verdict, Position]]:
    """One attempt at an outer step, with the refinement of its answer unless R.ACG failed."""
    acg, lam = sub.acg, sub.lam
    Lf = max(sub.centre.at.envelope.curvature())
    K = lam * Lf + 1
    accuracy = min(1.0, tau / K)

    def test() -> Verdict | None:
        if sub.is_nonconvex(TABLE_SLACK if tables else 0.0):
            return "failure"
        square = inner(sub.R, sub.R)
        if accuracy * square < 10 * acg.noise:
            passed = sub.exact_sigma_test(0.5)
        else:
            passed = 2 * K * acg.eta <= tau * square and square <= theta * lam * (sub.centre.phi - sub.y.phi)
        return "success" if passed else None

    verdict = yield from sub.solve(test, min(accuracy, 1 - 2 / theta))
    refined = sub.y
    if verdict in ("success", "spent"):
        refined, gain = prox_refinement(sub.y, sub.R, Lf, lam)
        if tables:
            K, tau = acg.L_max, tables.adapted_tau(lam * refined.stationarity, length(sub.R))
        if verdict == "success" and not sub.exact and 2 * K * (gain - acg.noise) > tau * inner(sub.R, sub.R):
            verdict = "failure"
    yield refined.iterate()
    return verdict, refined
