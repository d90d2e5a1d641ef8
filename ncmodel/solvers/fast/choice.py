"""Which engine starts, and when another takes over.

The interior engine takes few steps, each a factorisation; the others take many that are cheap. So the choice
weighs the predicted cost of an interior solve, in quasi-Newton steps, against what those usually need.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ncmodel.errors import SolverError
from ncmodel.proximal import Blocks, GroupNorm, OnEigenvalues, OnSingularValues, ProxFunction
from ncmodel.solvers.fast import engines, on_manifold, splitting, uncoupled
from ncmodel.solvers.fast.interior.encode import Unsupported
from ncmodel.solvers.fast.interior.engine import LAST_STATE, Handover, Interior
from ncmodel.solvers.fast.interior.progress import Ending
from ncmodel.solvers.oracles import Composite, Work
from ncmodel.solvers.state import Choice, Iterate, Outcome, Run, Steps
from ncmodel.solvers.verdicts import farkas

ENGINES = ("quasi-newton", "newton", "interior", "splitting")
# The quasi-Newton steps that models with constraints usually take: dense ones, such as the thesis's, and
# those with many sparse rows, which are badly conditioned, such as control problems and networks.
DENSE_STEPS, SPARSE_STEPS = 600, 20_000
FIRST_LOOK = 500  # steps on a model that suits them, after which the interior engine's cost is worked out
TINY = 16  # variables
# Beyond these entries, working that cost out is itself expensive, so the cheap steps have the first try.
MOST_DENSE, MOST_SPARSE = 400_000, 3_000_000
SETUP = 0.2  # microseconds for each entry
CLOSE = 1e4  # an interior point within this factor of an answer is worth going on from


def interior_for(problem: Composite) -> Interior | str:
    """The engine, or why it cannot take the problem."""
    if "interior" not in problem.prepared:
        try:
            problem.prepared["interior"] = Interior(problem.with_domains() or replace(problem))
        except Unsupported as obstacle:
            problem.prepared["interior"] = str(obstacle)
    found = problem.prepared["interior"]
    assert isinstance(found, (Interior, str))
    return found


def prox_cost(function: ProxFunction) -> float:
    if isinstance(function, Blocks):
        return sum(prox_cost(part) for _, part in function.parts)
    is_spectral = isinstance(function, (OnEigenvalues, OnSingularValues))
    return (
        15
        + function.size / 100
        + is_spectral * (100 + function.size / 8 + math.pow(function.size, 1.5) / 1000)
    )


def step_cost(problem: Composite, work: Work) -> float:
    """Of a quasi-Newton step, in microseconds."""
    proxes = 2 * prox_cost(problem.h) + sum(prox_cost(each.outer) for each in problem.couplings)
    return 100 + work.gradient + proxes + problem.h.size / 30


def interior_steps(problem: Composite) -> float:
    """The quasi-Newton steps that an interior solve costs; infinite if that engine cannot run."""
    interior, work = interior_for(problem), problem.work()
    if isinstance(interior, str) or work is None:
        return math.inf
    differences = 50 * problem.h.size * work.is_opaque
    return interior.cost(work.gradient) / step_cost(problem, work) + differences


def has_sparse_rows(problem: Composite, interior: Interior) -> bool:
    rows = sum(each.outer.size for each in problem.couplings if each.kind == "constraint")
    return 20 * rows > problem.h.size and interior.program.jacobian.rows.size < 0.1 * rows * problem.h.size


def has_no_curvature(problem: Composite, interior: Interior) -> bool:
    """As in a linear programme. The Euclidean norm of a whole residual curves as its square does."""
    if not problem.quadratic or interior.program.hessian.rows.size:
        return False
    return all(
        each.affine and not (isinstance(each.outer, GroupNorm) and each.outer.rows == 1)
        for each in problem.couplings
    )


def is_small(work: Work) -> bool:
    return work.dense <= MOST_DENSE and work.sparse <= MOST_SPARSE


def suits_multipliers(problem: Composite) -> bool:
    """A few rows beside a large matrix set, or a maximum of a few curved terms: some 100 steps."""
    if 20 * problem.rows > problem.h.size or not problem.couplings:
        return False
    is_maximum = all(each.kind == "max" and not each.affine for each in problem.couplings)
    return is_maximum or prox_cost(problem.h) > 200 + problem.h.size / 50


def is_tiny_and_nonconvex(problem: Composite) -> bool:
    """Any engine is quick here, so what counts is which of the local minima it ends in."""
    return problem.h.size <= TINY and not problem.has_open_edges() and not problem.convex()


def first_engine(problem: Composite, requested: str | None, hold_multipliers: bool = False) -> Choice:
    if requested is not None:
        if requested not in ENGINES:
            raise SolverError(f"The engines for this model are {', '.join(ENGINES)}, not {requested!r}.")
        if requested == "interior" and isinstance(obstacle := interior_for(problem), str):
            raise SolverError(f"The interior engine cannot take this model: {obstacle}.")
        if requested == "splitting" and (hold_multipliers or not splitting.blocks_of(problem)):
            raise SolverError(f"The splitting engine cannot take this model: {splitting.NEEDS}.")
        return Choice(requested, "requested")
    if not hold_multipliers and splitting.blocks_of(problem):
        return Choice(
            "splitting", "alternating directions take one decomposition for each update of the multipliers"
        )
    if problem.on_manifold:
        return Choice("quasi-newton", "the constraints are absorbed, so its cheap steps need no multipliers")
    if (reason := uncoupled.reason_to_start(problem)) is not None and not problem.has_open_edges():
        return Choice("newton", reason)
    cheap = "its steps are cheap, and Newton's method takes over if they prove slow"
    if (
        hold_multipliers
        or not (problem.couplings or problem.has_open_edges())
        or (work := problem.work()) is None
    ):
        return Choice("quasi-newton", cheap)
    if (whole := problem.with_domains()) is not None and whole.h is not problem.h:
        return Choice("quasi-newton", "the prox of the entropy gives even tiny entries all their digits")
    if suits_multipliers(problem):
        return Choice("quasi-newton", f"few rows are coupled, so {cheap}")
    if is_tiny_and_nonconvex(problem):
        return Choice(
            "quasi-newton", "descent steps stay in the valley of the start, which a barrier may leave"
        )
    if not is_small(work):
        return Choice("quasi-newton", f"the data is large, so {cheap}")
    if isinstance(interior := interior_for(problem), str):
        return Choice("quasi-newton", f"{cheap}; not interior, as {interior}")
    is_hard = has_sparse_rows(problem, interior) or has_no_curvature(problem, interior)
    if interior_steps(problem) > (SPARSE_STEPS if is_hard else DENSE_STEPS):
        return Choice("quasi-newton", f"a factorisation would be expensive here, so {cheap}")
    need = "constraints or kinks are left" if problem.couplings else "an atom's domain must be kept"
    return Choice("interior", f"{need}, and the Newton matrix is cheap to factorise")


def steps(run: Run[Composite], hold_multipliers: bool) -> Steps:
    """The first engine, and then the other kind if that one fails or is slow."""
    if on_manifold.applies(run.problem, run.engine):
        return (yield from on_manifold.steps(run, engines.steps))
    problem, is_free = run.problem, run.engine is None and not hold_multipliers
    run.running = first_engine(problem, run.engine, hold_multipliers).engine
    if run.running == "splitting" and (outcome := (yield from splitting.steps(run))) is not None:
        return outcome
    if run.running == "interior" or (is_free and LAST_STATE in run.memory):
        found = yield from interior_solve(run)
        return found if isinstance(found, Outcome) else (yield from after_interior(run, found, is_free))
    if not is_free:
        return (yield from engines.steps(run, hold_multipliers))
    with contextlib.closing(engines.steps(run, False)) as cheap:
        outcome = yield from until_slow(run, cheap)
        if outcome is not None and not may_gain(run, outcome):
            return outcome
        engine, tolerances = run.running, replace(run.tolerances)
        found = yield from interior_solve(run)
        if isinstance(found, Outcome):
            return found
        run.running = engine
        vars(run.tolerances).update(vars(tolerances))
        return outcome or (yield from cheap)


def until_slow(run: Run[Composite], cheap: Steps) -> Generator[Iterate, None, Outcome | None]:
    """None once the steps have cost about as much as an interior solve would."""
    problem, work = run.problem, run.problem.work()
    due, is_known, first_calls = math.inf, False, run.counts.gradient_calls
    if work is not None:
        setup = SETUP * (work.dense + work.sparse) / step_cost(problem, work)
        is_patient = not problem.couplings or suits_multipliers(problem) or is_tiny_and_nonconvex(problem)
        due = 2 * setup + is_patient * FIRST_LOOK
    while True:
        try:
            yield next(cheap)
        except StopIteration as finished:
            outcome: Outcome = finished.value
            return outcome
        if run.counts.gradient_calls - first_calls >= due:
            if is_known:
                return None
            due, is_known = interior_steps(problem) if is_constrained(problem) else math.inf, True


def is_constrained(problem: Composite) -> bool:
    """Otherwise a barrier adds nothing to Newton's method."""
    whole = problem.with_domains() or problem
    return bool(whole.couplings) or not whole.h.is_zero


def may_gain(run: Run[Composite], outcome: Outcome) -> bool:
    """A stall at the edge of an atom's domain, or short of the constraints, is what a barrier avoids."""
    has_failed = outcome.status in ("stalled", "locally_infeasible")
    return has_failed and is_constrained(run.problem) and interior_steps(run.problem) < SPARSE_STEPS


def interior_solve(run: Run[Composite]) -> Generator[Iterate, None, Outcome | Handover]:
    problem, interior = run.problem, interior_for(run.problem)
    if isinstance(interior, str):  # the memory is that of other parameter values
        return (yield from engines.steps(run, False))
    run.running, was_warm = "interior", LAST_STATE in run.memory
    found = yield from interior.steps(run)
    if isinstance(found, Handover):
        run.memory.pop(LAST_STATE)
        return (yield from interior_solve(run)) if was_warm else found
    is_on_edge = found.multipliers is not None and found.multipliers[problem.rows :].any()
    if is_on_edge or interior.problem.h is not problem.h:
        run.problem = interior.problem  # the certificate is one of that problem
    return Outcome(own_rows(found, run.problem), "converged")


def own_rows(iterate: Iterate, problem: Composite) -> Iterate:
    """Without the multipliers of the atoms' domains."""
    if iterate.multipliers is None or not problem.rows:
        return replace(iterate, multipliers=None, residuals=None)
    residuals = None if iterate.residuals is None else iterate.residuals[: problem.rows]
    return replace(iterate, multipliers=iterate.multipliers[: problem.rows], residuals=residuals)


def after_interior(run: Run[Composite], found: Handover, is_free: bool) -> Steps:
    """Multipliers that have grown may prove a clash. Otherwise the multiplier loop goes on with them."""
    best, last = (own_rows(each, run.problem) for each in (found.best, found.last))
    if last.multipliers is not None and math.isfinite(last.value) and found.error > CLOSE:
        sizes, is_linear = np.abs(last.multipliers), all(each.affine for each in run.problem.couplings)
        x = run.problem.h.project(run.start) if is_linear else last.x
        # A barrier leaves some weight on every row, so try the heavy ones alone first: they are to be named.
        for share in (1e-1, 1e-3, 1e-6, 0.0):
            weights = np.where(sizes >= share * sizes.max(), last.multipliers, 0.0)
            if (clash := farkas.certified(run, x, weights)) is not None:
                return Outcome(replace(last, x=x), "infeasible", clash=clash)
    if not is_free:
        shown = best if found.ending is Ending.STALLED else last
        return Outcome(shown, "stalled", f"The interior engine stopped: {found.ending.value}.")
    if found.error <= CLOSE and math.isfinite(best.value):
        run.start, run.multipliers, run.start_is_given = best.x, best.multipliers, True
    run.running = "quasi-newton"
    return (yield from engines.steps(run, False))
