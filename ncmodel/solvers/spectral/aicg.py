"""Dynamic AICG and D.AICG, with the inner ACG on the singular values (W. Kong, 2021).

Each outer step linearises f1 - xi/2 |.|^2 at a centre w, and solves inexactly

    min  lam (linearisation + f2 + xi/2 |.|^2 + h) + |. - w|^2 / 2.

When the subproblem turns out not to be convex enough, xi doubles. D.AICG extrapolates the centre.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.errors import SolverError
from ncmodel.proximal import ProxPoint
from ncmodel.solvers.spectral.frame import DenseOracle, Frame, require_room
from ncmodel.solvers.spectral.goal import Goal
from ncmodel.solvers.spectral.point import DensePoint
from ncmodel.solvers.spectral.problem import Curvatures, SpectralProblem
from ncmodel.solvers.spectral.values import Thresholded
from ncmodel.solvers.state import Iterate, Run, Steps
from ncmodel.solvers.thesis.acg import ACG, KAPPA, Evaluated

OPTIONS = {
    "lam": "the prox step",
    "theta": "the relative accuracy of a subproblem",
    "xi": "the first curvature moved from f1 to f2",
}


@dataclass
class Settings:
    doubly: bool  # D.AICG
    relaxed: bool
    curvatures: Curvatures
    lam: float
    theta: float
    xi: float
    kappa: float = KAPPA


def settle(problem: SpectralProblem, doubly: bool, relaxed: bool, options: dict[str, object]) -> Settings:
    """The theory's parameters, or the practical ones. Both keep lam (M1 - xi) + theta^2 below 1/2."""
    name = f"{'D.AICG' if doubly else 'AICG'} ({'relaxed' if relaxed else 'static'})"
    require_room(problem)
    if doubly and problem.reach() == math.inf:
        raise SolverError(
            f"{name} needs a bounded domain: add a Frobenius ball, or use AICG or variant='fast'."
        )
    c = problem.curvatures()
    if not math.isfinite(c.M1 + c.M2):
        terms = f" for {', '.join(c.unbounded)}" if c.unbounded else ""
        raise SolverError(f"{name} needs finite M1 and M2, and none is known{terms}; use variant='fast'.")
    unit = c.M1 or max(each for each in (c.m1, c.m2, c.M2, 0.0) if each < math.inf) or 1.0
    chosen = {"lam": 5 / unit, "theta": 0.7, "xi": unit}
    if not relaxed:
        chosen = {"lam": 1 / (4 * unit), "theta": 0.49, "xi": min(c.m2, unit)}
    for option, value in options.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
            raise SolverError(f"The option {option} of {name} must be a positive number, not {value!r}.")
        chosen[option] = float(value)
    settings = Settings(doubly, relaxed, c, **chosen)
    if not settings.lam * max(c.M1 - settings.xi, 0.0) + settings.theta**2 < 0.5:
        raise SolverError(f"{name} needs lam * (M1 - xi) + theta**2 < 1/2, where M1 is {c.M1:g}.")
    return settings


class OuterStep(NamedTuple):
    """An accepted subproblem: from the point z, around the centre w, to y, with its refinement."""

    z: DensePoint
    w: Array
    y: DensePoint
    refined: Iterate
    weight: float  # D.AICG's A, after the step


def steps(run: Run[SpectralProblem], doubly: bool, relaxed: bool) -> Steps:
    settings = settle(run.problem, doubly, relaxed, dict(run.options))
    oracle = DenseOracle(run)
    z, slope = oracle.start()
    goal = Goal(run, slope, length(z.x) / settings.lam, patience=200)
    latest = Iterate(z.x, z.value)
    while settings.kappa <= 1e10:
        for step in static_steps(oracle, settings, z):
            if step is None:
                yield Iterate(latest.x, latest.value)
                continue
            z, latest = min(step.z, step.y, key=lambda point: point.value), step.refined
            yield latest
            if outcome := goal.judge(latest):
                return outcome
        if settings.xi < settings.curvatures.m2 and settings.xi * settings.lam < 1e12:
            settings.xi *= 2
        else:  # the subproblem is convex, so rounding is to blame
            settings.kappa *= 10
    return goal.give_up(latest)


def static_steps(oracle: DenseOracle, settings: Settings, z: DensePoint) -> Iterator[OuterStep | None]:
    """The static method at one xi, until it fails. It yields once for each trial of the inner ACG."""
    reach, weight, x = oracle.problem.reach(), 0.0, z.x
    while True:
        a = (1 + math.sqrt(1 + 4 * weight)) / 2
        centre = oracle.at((weight * z.x + a * x) / (weight + a)) if weight else z
        if not math.isfinite(centre.loss):  # extrapolation left the domain of f1
            weight, x = 0.0, z.x
            continue
        solved = yield from _subproblem(oracle, settings, z, centre)
        if solved is None:
            yield None
            return
        y, v, refined = solved
        if settings.doubly:
            x = x - a * (v + centre.x - y.x)
            x, weight = (x if length(x) <= reach else x * (reach / length(x))), weight + a
        yield OuterStep(z, centre.x, y, refined, weight)
        if not settings.doubly or y.value <= z.value + 100 * EPS * z.magnitude:
            z = y


def _subproblem(
    oracle: DenseOracle, settings: Settings, z: DensePoint, centre: DensePoint
) -> Generator[None, None, tuple[DensePoint, Array, Iterate] | None]:
    """sigma.ACG and the spectral refinement, on one decomposition: (y, v, the refined point), or None."""
    lam, xi, penalty, counts = settings.lam, settings.xi, oracle.penalty, oracle.run.counts
    target = (1 + lam * xi) * centre.x - lam * centre.gradient
    frame = Frame(oracle.problem, target)
    w = frame.diagonal(centre.x)
    off = length(centre.x - frame.build(w)) ** 2

    def ps(y: Array) -> Evaluated:
        value, gradient = penalty.smooth(y)
        gap = y - frame.values
        return Evaluated(
            lam * (value + xi * inner(y, y) / 2) + inner(gap, gap) / 2, lam * (gradient + xi * y) + gap
        )

    def prox(u: Array, step: float) -> ProxPoint:
        counts.prox_calls += 1
        at = penalty.h.prox(u, lam * step)
        return ProxPoint(at.point, lam * at.value, lam * at.subgradient)

    L = 1 + lam * (settings.curvatures.M2 + xi)
    acg = ACG(ps, prox, w, 1.0, 1 + (L - 1) / 100 if settings.relaxed else L, L_max=L, kappa=settings.kappa)
    limit = 1000 + 200 * math.sqrt(L)  # many times what a convex subproblem needs
    while True:
        if acg.step():
            if acg.refutes_convexity() or acg.iterations > limit:
                return None
            budget = settings.theta**2 * (length(acg.y - w) ** 2 + off)
            by_gradients = budget < 10 * acg.noise
            r, eta = (acg.subgradient(), 0.0) if by_gradients else (acg.r_tilde, acg.eta_tilde)
            small = max(lam * oracle.run.tolerances.tol / 20, 10 * EPS * L * length(frame.values))
            if inner(r, r) + 2 * eta <= budget or (by_gradients and length(r) <= small):
                break
        elif acg.broken:
            return None
        yield None

    counts.prox_calls += 1
    at = penalty.h.prox(acg.y - (acg.at_y.gradient - r) / L, lam / L)
    to_refined = at.point - acg.y
    gap = acg.psi - ps(at.point).value - lam * at.value + inner(r + to_refined / 2, to_refined)
    if not by_gradients and gap > eta + 10 * acg.noise:
        return None
    y = oracle.at(frame.build(acg.y), penalty.smooth(acg.y)[0] + acg.prox_y.value / lam)
    v, back = frame.build(r), z.x - y.x
    slope = (1 + lam * xi) * (y.x + z.x) / 2 - target
    gap = lam * (y.penalty - z.penalty) + inner(v - slope + back / 2, back)
    noise = acg.noise + settings.kappa * EPS * length(target) * length(slope)
    if not (gap <= eta + 10 * noise and math.isfinite(y.value)):
        return None
    return y, v, oracle.certified(frame, Thresholded(at, *penalty.smooth(at.point)))[1]
