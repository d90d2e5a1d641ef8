"""The fast variant of each solver. They share their engines, and differ in what they accept."""

from __future__ import annotations

from functools import partial

from ncmodel.errors import SolverError
from ncmodel.solvers.fast import choice, on_manifold
from ncmodel.solvers.fast.guarantee import guarantee
from ncmodel.solvers.fast.strategy import Strategy
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Method, Run, Steps

SOLVERS = ("AIPP", "AIP.QP", "AIP.AL", "AIPP.S", "AIP.QP.S", "AIP.AL.S")
DIRECTIONAL = (
    "delta: aim at a point within delta of one whose unit directional derivatives are all above -delta"
)


def _maxima(problem: Composite) -> list[str]:
    return [each.name for each in problem.couplings if each.kind == "max"] + [
        each.name for each in problem.saddles
    ]


def check(solver: str, problem: Composite) -> None:
    """Refuse a problem with parts that the solver has no place for."""
    maxima, others = (
        _maxima(problem),
        [each for each in problem.couplings if each.kind != "max" and not each.is_domain],
    )
    suffix = ".S" if maxima else ""
    if maxima and not solver.endswith(".S"):
        remedy = "AIP.AL.S" if others else "AIPP.S"
        raise SolverError(f"{solver} cannot take the maximum {maxima[0]}; use {remedy}.")
    for each in others:
        what = "constraint" if each.kind == "constraint" else "lifted term"
        if solver.startswith("AIPP"):
            raise SolverError(f"{solver} cannot take the {what} {each.name}; use AIP.AL{suffix}.")
        if solver.startswith("AIP.QP") and not (each.affine and each.kind == "constraint"):
            what = "nonlinear constraint" if each.kind == "constraint" else what
            raise SolverError(f"{solver} cannot take the {what} {each.name}; use AIP.AL{suffix}.")


def steps(solver: str, run: Run[Composite]) -> Steps:
    check(solver, run.problem)
    if run.options.get("directional") is not None:
        from ncmodel.solvers.thesis import smoothing

        smoothing.aim_at_directional(
            run, smoothing.DIRECTIONAL.check("directional", run.options["directional"])
        )
    return choice.steps(run, hold_multipliers=solver.startswith("AIP.QP"))


def parameters(solver: str, problem: Composite) -> dict[str, float]:
    """theta is the constant of the descent test."""
    check(solver, problem)
    return {"theta": 4.0}


def first_values(solver: str, run: Run[Composite]) -> dict[str, float]:
    """The first prox step, penalty and smoothing parameter xi, and the most that xi may become."""
    check(solver, run.problem)
    if run.problem.on_manifold:
        run = on_manifold.unconstrained(run)[0]
    sub = Strategy(run, solver.startswith("AIP.QP")).first_subproblem()
    found = {"lam": sub.core.lam}
    smoothing = [each.xi for each in sub.lagrangian.inner_maxima]
    penalties: list[float] = []
    for coupling, envelope in zip(run.problem.couplings, sub.lagrangian.envelopes, strict=True):
        penalty = envelope.penalty if isinstance(envelope.penalty, float) else float(envelope.penalty.max())
        (smoothing if coupling.kind == "max" else penalties).append(penalty)
    if penalties:
        found["penalty"] = max(penalties)
    if smoothing:
        found["xi"], found["xi_max"] = max(smoothing), max(sub.smoothing_caps())
    return found


METHODS = {
    (solver, "fast"): Method(
        partial(steps, solver),
        {"directional": DIRECTIONAL} if solver.endswith(".S") else {},
        partial(parameters, solver),
        guarantee,
        partial(first_values, solver),
        partial(choice.first_engine, hold_multipliers=solver.startswith("AIP.QP")),
    )
    for solver in SOLVERS
}
