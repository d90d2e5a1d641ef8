"""The fast variant of each solver. They share one engine, and differ in what they accept."""

from __future__ import annotations

from functools import partial

from ncmodel.errors import SolverError
from ncmodel.solvers.fast.strategy import Strategy
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.registry import SOLVERS
from ncmodel.solvers.state import Method, Run, Steps


def check(solver: str, problem: Composite) -> None:
    """Refuse a problem with parts that the solver has no place for."""
    maxima = [each.name for each in problem.couplings if each.kind == "max"]
    maxima += [each.name for each in problem.saddles]
    others = [each for each in problem.couplings if each.kind != "max"]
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
    return Strategy(run, hold_multipliers=solver.startswith("AIP.QP")).steps()


def parameters(solver: str, problem: Composite) -> dict[str, float]:
    check(solver, problem)
    return {"theta": 4.0}


METHODS = {
    (solver, "fast"): Method(partial(steps, solver), {}, partial(parameters, solver)) for solver in SOLVERS
}
