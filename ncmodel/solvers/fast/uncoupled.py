"""f + h with nothing coupled: when Newton's method on the active set runs, and what follows if it fails."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DomainError
from ncmodel.solvers import moves
from ncmodel.solvers.fast.active_set import saddles
from ncmodel.solvers.fast.active_set.equations import EXPECTED_PRODUCTS, Systems
from ncmodel.solvers.fast.active_set.faces import Piecewise, piecewise
from ncmodel.solvers.fast.active_set.factors import factor_cost
from ncmodel.solvers.fast.active_set.iteration import FIRST_DAMPING, Ending, Progress
from ncmodel.solvers.fast.active_set.sources import OfFit, OfMatrices, OfModel, OfProducts, Source
from ncmodel.solvers.fast.active_set.working_sets import ActiveSet, Finding, iterate_of
from ncmodel.solvers.fast.descent.point import noise
from ncmodel.solvers.fast.multipliers.workspace import WARMTH
from ncmodel.solvers.fast.newton.costs import planning_cost
from ncmodel.solvers.fast.nudging import NUDGE
from ncmodel.solvers.hessians import CALL_COST, product_cost
from ncmodel.solvers.memory import Slot
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Iterate, Outcome, Run, Solve, Steps, nested
from ncmodel.solvers.tolerances import SIZES

FEW = 12  # variables, whose Hessian is read by products
FEW_PARAMETERS = 50  # of a fit that starts with Gauss-Newton steps
MANY_PRODUCTS = 25  # by conjugate gradients in one step, on a matrix that quasi-Newton steps find hard
MOST_NUDGES = 5
NEWTON_STEPS = 12  # that a solve is expected to need after the quasi-Newton steps


@dataclass
class LastNewton:
    """What a solve that Newton's method ended leaves for the next."""

    damping: float
    gradient: Array


LAST_NEWTON = Slot[LastNewton]("active set")


def applies(problem: Composite) -> Piecewise | None:
    """h, if the method can take the problem."""
    if problem.couplings or problem.saddles or problem.symmetrize or problem.hessian_product is None:
        return None
    return piecewise(problem.h)


def reason_to_start(problem: Composite) -> str | None:
    """Why Newton's method takes the first step, if it does."""
    if applies(problem) is None:
        return None
    if (model := problem.linear_model()) is not None:
        return None if model.saturates else "f is a linear model, whose Hessian on the active set is cheap"
    fit = problem.least_squares() if problem.h.size <= FEW_PARAMETERS else None
    return "f is a sum of squares in few variables" if fit is not None and fit.whole else None


def source_of(run: Run[Composite], at_any_cost: bool) -> Source | None:
    problem, size = run.problem, run.problem.h.size
    if (model := problem.linear_model()) is not None:
        return OfModel(model) if at_any_cost or not model.saturates else None
    if size <= FEW_PARAMETERS and (fit := problem.least_squares()) is not None and fit.whole:
        return OfFit(problem, fit, run.counts)
    if not at_any_cost:
        return None
    derivatives = None if size <= FEW else problem.derivatives()
    if derivatives is None:
        return OfProducts(problem, run.counts, size <= FEW)
    return OfMatrices(problem, derivatives, run.counts)


def steps(run: Run[Composite], h: Piecewise, others: Solve) -> Steps:
    """`others` is the general solver, which starts with quasi-Newton steps."""
    last = run.memory.pop(LAST_NEWTON)
    x = start = run.problem.h.project(np.asarray(run.start, float))
    if WARMTH in run.memory and run.engine is None:  # the last solve was left to the others
        return (yield from _handed_over(run, others, x))
    source = source_of(run, last is not None or run.engine == "newton")
    if source is None:
        found = yield from _until_newton_pays(run, x, others)
        if isinstance(found, Outcome):
            return found
        run.memory.pop(WARMTH)  # or a saddle would be handed back as a warm start, which is not searched
        x, source = found, source_of(run, True)
    assert source is not None
    run.running = "newton"
    progress = Progress(Systems(run.counts), FIRST_DAMPING if last is None else last.damping)
    guide = last.gradient if last is not None and SIZES in run.memory else None
    finding = yield from ActiveSet(run, h, source, progress).steps(x, guide)
    is_answer = _is_answer(run, h, finding, progress, last is not None)
    if not is_answer and source.is_quadratic and finding.ending in (Ending.MINIMUM, Ending.STATIONARY):
        finding, is_answer = yield from _nudged(run, h, source, finding)
    if is_answer:
        run.memory[LAST_NEWTON] = LastNewton(min(progress.damping, FIRST_DAMPING), finding.point.gradient)
        is_settled = finding.ending is Ending.MINIMUM or (
            isinstance(source, OfFit) and finding.ending is Ending.STATIONARY
        )
        return Outcome(iterate_of(finding.point), "converged", is_settled=is_settled)
    # A fit whose Jacobian has lost rank is on a plateau, which the other solver's scaling may avoid.
    is_lost = finding.ending is Ending.ASTRAY or (isinstance(source, OfFit) and progress.steps > 2)
    try:
        outcome = yield from _handed_over(run, others, start if is_lost else finding.point.x)
    except DomainError:
        if finding.point.f == math.inf:
            raise
        return Outcome(iterate_of(finding.point), "stalled", "The derivatives overflow close to the point.")
    value = finding.point.f + finding.point.h
    if is_lost and finding.ending is not Ending.ASTRAY and value < outcome.iterate.value - 1e-6 * abs(value):
        run.memory.pop(WARMTH)
        outcome = yield from _handed_over(run, others, finding.point.x)
    if not is_lost and finding.ending is not Ending.STALLED:
        # The others only searched around a saddle, so the next solve is Newton's again.
        run.memory.pop(WARMTH)
    return outcome


def _nudged(
    run: Run[Composite], h: Piecewise, source: Source, best: Finding
) -> Generator[Iterate, None, tuple[Finding, bool]]:
    """Descend again from close by, while that leads lower. Returns the lowest, and whether it is final."""
    rng = np.random.default_rng(run.seed)
    for _ in range(MOST_NUDGES):
        home = best.point
        x = moves.nudged_at_random(run.problem, home.x, NUDGE, rng)
        found = yield from ActiveSet(run, h, source, Progress(Systems(run.counts))).steps(x, None)
        if found.ending in (Ending.STALLED, Ending.ASTRAY):
            break
        if not found.point.f + found.point.h < home.f + home.h - 10 * noise(home):
            return best, True
        best = found
    return best, False


def _handed_over(run: Run[Composite], others: Solve, x: Array) -> Steps:
    inner = replace(run, start=x, running=run.engine or "quasi-newton")
    return nested(run, inner, others(inner))


def _is_answer(
    run: Run[Composite], h: Piecewise, finding: Finding, progress: Progress, is_warm: bool
) -> bool:
    """Otherwise the general solver goes on, which also searches around a point that may be a saddle."""
    ending, point = finding
    if ending in (Ending.STALLED, Ending.ASTRAY):
        return False
    if is_warm and point.x.any():
        return True
    if ending is Ending.REDUCED and progress.steps:  # a given tolerance asks for no more than a certificate
        return True
    if ending is Ending.REDUCED or saddles.is_degenerate(h, point, run.tolerances.tol):
        return run.problem.convex()
    if ending is Ending.MINIMUM or progress.sizes.size < h.size:
        return True
    # The proof of convexity is cheap for a linear model, and costly for a fit.
    if run.problem.linear_model() is not None and run.problem.convex():
        return True
    return saddles.curves_up(run, h, point, progress.sizes, progress.systems.lagged) or run.problem.convex()


def _until_newton_pays(
    run: Run[Composite], x: Array, others: Solve
) -> Generator[Iterate, None, Outcome | Array]:
    """Quasi-Newton steps, until those to come would cost more than Newton's. Returns the latest point."""
    inner = replace(run, engine="quasi-newton")
    prices, residuals = _prices(run.problem, x), list[float]()
    price, is_planned = next(prices), x.size <= FEW or run.problem.linear_model() is not None
    with contextlib.closing(nested(run, inner, others(inner))) as cheap:
        while True:
            try:
                iterate = next(cheap)
            except StopIteration as finished:
                outcome: Outcome = finished.value
                if outcome.status != "stalled":
                    return outcome
                return outcome if price == math.inf else np.asarray(outcome.iterate.x)
            yield iterate
            residuals.append(min([iterate.stationarity, *residuals[-1:]]))
            if residuals[-1] <= run.tolerances.tol:
                # With few variables, a Newton step is the cheapest proof that x has settled.
                if "tol" in run.tolerances.automatic and iterate.x.size <= FEW:
                    return np.asarray(iterate.x)
                expected = 0.0
            else:
                expected = _steps_to_come(residuals, run.tolerances.tol)
            # Planning may find that no matrix fits, so it waits until the steps have cost as much.
            while max(len(residuals), is_planned * expected / 2) >= price:
                price, is_planned = next(prices, 0.0), True
                if price == 0:
                    return np.asarray(iterate.x)


def _steps_to_come(residuals: list[float], tol: float) -> float:
    """At the rate of the later half of the steps so far, but no more than ten times their number."""
    count = len(residuals)
    if count < 20 or not tol > 0 or residuals[count // 2] == math.inf:
        return 0.0
    rate = math.log(residuals[count // 2] / residuals[-1]) / (count / 2)
    return min(math.log(residuals[-1] / tol) / (rate or 1e-9), 10.0 * count)


def _prices(problem: Composite, x: Array) -> Generator[float, None, None]:
    """In quasi-Newton steps: the cost of planning the derivatives, and then that of Newton's steps."""
    size, work = problem.h.size, problem.work()
    if size <= FEW:
        yield NEWTON_STEPS * (1 + size / 2)
        return
    if problem.linear_model() is not None:
        yield NEWTON_STEPS * EXPECTED_PRODUCTS
        return
    gradient = 100.0 if work is None else work.gradient
    step = 150 + gradient + size / 20
    yield planning_cost(work) / step
    derivatives = problem.derivatives()
    if derivatives is None:
        yield math.inf
        return
    matrix = derivatives(x).hessian(1.0, None)
    assembly = getattr(derivatives, "cost", lambda: 2 * gradient * size)()
    solving = min(factor_cost(matrix), MANY_PRODUCTS * (CALL_COST + product_cost(matrix) / 2))
    yield NEWTON_STEPS * (300 + gradient + assembly + solving) / step
