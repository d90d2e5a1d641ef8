"""AIPP: inexact proximal point steps, short enough to be convex, each solved by ACG."""

from __future__ import annotations

from collections.abc import Generator

from ncmodel.arrays import length
from ncmodel.solvers.state import Iterate
from ncmodel.solvers.thesis.bounds import Bounds
from ncmodel.solvers.thesis.envelope import Position
from ncmodel.solvers.thesis.prox_subproblem import Subproblem, Verdict
from ncmodel.solvers.thesis.refine import composite_refinement
from ncmodel.solvers.thesis.settings import Option, Settings, convex_step
from ncmodel.solvers.thesis.watch import Descent, Ending, Watch

LAM = Option("the prox step, below 1/m; by default 1/(2m)")
OPTIONS = {"lam": LAM, "sigma": Option("the relative error allowed in a prox step; by default 1/2", high=1.0)}


def parameters(bounds: Bounds, settings: Settings) -> dict[str, float]:
    return {
        "lam": convex_step(settings.lam or bounds.default_lam(), bounds.m),
        "sigma": settings.sigma or 0.5,
    }


def aipp(z: Position, settings: Settings) -> Descent:
    envelope, watch = z.at.envelope, Watch(z)
    chosen = parameters(envelope.bounds, settings)
    while True:
        sub, refined = yield from prox_step(z, chosen["lam"], chosen["sigma"])
        if sub.acg.broken:
            return watch.broken()
        if refined.stationarity <= envelope.run.tolerances.tol:
            return Ending(refined, "converged")
        z = sub.y
        if ending := watch.check(z, refined, refined.stationarity):
            return ending


def prox_step(z: Position, lam: float, sigma: float) -> Generator[Iterate, None, tuple[Subproblem, Position]]:
    """One outer step: the subproblem as ACG left it, and the refinement of its answer."""
    (m, M), tol = z.at.envelope.curvature(), z.at.envelope.run.tolerances.tol
    Lf, mu = max(m, M), 1 - lam * m
    sub = Subproblem(z, lam, mu, 1 + lam * M)
    acg, last_eta = sub.acg, lam * tol**2 / (32 * (Lf + 1 / lam))

    def close() -> Verdict | None:
        return "success" if acg.B <= min(1 / 8, mu / 9) and sub.sigma_test(sigma) else None

    def very_close() -> Verdict | None:
        if not sub.sigma_test(sigma):
            return None
        if last_eta < 10 * acg.noise:
            return "success" if length(acg.subgradient()) <= lam * tol / 20 else None
        return "success" if acg.eta <= last_eta else None

    # After a step this short, the same ACG run goes on until the refinement is sure to be stationary.
    for test in (close, very_close):
        verdict = yield from sub.solve(test, sigma)
        refined = sub.y if verdict in ("solved", "broken") else composite_refinement(sub.y, Lf, lam)
        yield refined.iterate()
        if verdict != "success" or refined.stationarity <= tol or length(sub.R) > lam * tol / 20:
            break
    return sub, refined
