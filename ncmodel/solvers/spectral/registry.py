"""Which spectral method runs for a solver and a variant, and what it guarantees."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from ncmodel.errors import ShapeError, SolverError
from ncmodel.linalg.lowrank import LowRank
from ncmodel.solvers.driver import Limits, Solution, drive
from ncmodel.solvers.oracles import NO_FACTS, Facts
from ncmodel.solvers.registry import VARIANTS, check_options
from ncmodel.solvers.spectral import aicg, fast
from ncmodel.solvers.spectral.certificate import refute
from ncmodel.solvers.spectral.factored import assemble, suits
from ncmodel.solvers.spectral.frame import require_room
from ncmodel.solvers.spectral.problem import SpectralProblem
from ncmodel.solvers.spectral.verdict import judged_dense, judged_factored
from ncmodel.solvers.state import Choice, Method, Run, only_engine

SOLVERS = ("AICG", "D.AICG")


def method(solver: str, variant: str) -> Method:
    for kind, name, known in (("spectral solver", solver, SOLVERS), ("variant", variant, VARIANTS)):
        if name not in known:
            raise SolverError(f"Unknown {kind} {name!r}. Choose from {', '.join(known)}.")
    doubly, relaxed = solver == "D.AICG", variant == "relaxed"
    if variant == "fast":
        return Method(
            partial(fast.steps, doubly=doubly), {}, _fast_parameters, _fast_guarantee, engine=_fast_engine
        )

    def parameters(problem: SpectralProblem) -> dict[str, float]:
        settings = aicg.settle(problem, doubly, relaxed, {})
        return {name: getattr(settings, name) for name in aicg.OPTIONS}

    steps = partial(aicg.steps, doubly=doubly, relaxed=relaxed)
    return Method(steps, aicg.OPTIONS, parameters, partial(_guarantee, doubly=doubly))


def run_method(
    solver: str, variant: str, run: Run[SpectralProblem], limits: Limits, facts: Facts = NO_FACTS
) -> Solution:
    """Solve, and check the certificate.

    `run.start` is None (for 0), a matrix or a `LowRank`; the answer is a matrix or a `LowRank`. Where the
    iterate has `multipliers`, they hold that of the constraint |X| <= radius.
    """
    chosen = method(solver, variant)
    check_options(f"{solver} ({variant})", chosen, run.options, ("tol", "max_iters", "time_limit", "seed"))
    if run.start is not None and run.start.shape != run.problem.shape:
        raise ShapeError(f"The start has shape {run.start.shape}, not {run.problem.shape}.")
    run.running = chosen.engine(run.problem, run.engine).engine
    is_factored = variant == "fast" and suits(run.problem)
    if not is_factored:
        require_room(run.problem)
    solution = drive(
        run, (judged_factored if is_factored else judged_dense)(run, chosen.steps, facts), limits
    )
    solution.solver, iterate = solver, solution.iterate
    if isinstance(iterate.x, tuple):
        if solution.status in ("user_limit", "stalled") and not solution.interrupted:
            with np.errstate(all="ignore"):
                refute(run, iterate)  # measures the residual, which a polishing step does not
        iterate.x = assemble(run.problem, iterate.x)
    elif iterate.x is None:
        iterate.x = LowRank.zeros(run.problem.shape)
    return solution


def _fast_engine(problem: SpectralProblem, requested: str | None) -> Choice:
    if suits(problem):
        reason = "few entries are read, so the matrix stays in factors, which Newton steps polish"
        return only_engine("factored", reason, problem, requested)
    return only_engine(
        "proximal-gradient", "each step is one decomposition of the matrix", problem, requested
    )


def _fast_parameters(problem: SpectralProblem) -> dict[str, float]:
    if not suits(problem):
        require_room(problem)
    return {}


def _fast_guarantee(problem: SpectralProblem, options: Mapping[str, object]) -> str:
    text = "Every accepted step lowers the objective; beyond that, only the certificate holds."
    if suits(problem):
        text += " It bounds the singular values left out, with a chance below 1e-10 of a bound too small."
    return text


def _guarantee(problem: SpectralProblem, options: Mapping[str, object], doubly: bool) -> str:
    c = problem.curvatures()
    if not math.isfinite(c.m1 + c.m2):
        return "Only the certificate holds: the bound needs finite m1 and m2, which could not be shown."
    rate = "O(tol^-2/3)" if doubly and not c.m1 and not c.m2 else "O(tol^-2)"
    if not doubly and problem.reach() == math.inf:
        return f"{rate} outer steps, of one decomposition each, if the objective is bounded below."
    return f"{rate} outer steps, of one decomposition each."
