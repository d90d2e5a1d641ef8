"""`problem.solve(method="ncmodel")`: the solve, and its outcome in CVXPY's words."""

from __future__ import annotations

import math
import time
import warnings
import weakref
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution

from ncmodel.cvxpy.corners import for_corners, for_domains
from ncmodel.cvxpy.domains import outside_domains
from ncmodel.cvxpy.leaves import required_value, value_of
from ncmodel.cvxpy.translation import Translation
from ncmodel.errors import DomainError, NcmodelWarning
from ncmodel.expressions.shapes import caller_level
from ncmodel.result import Result

NAME = "ncmodel"
# As under CVXPY's own nlp=True, a local answer is "optimal". `extra_stats.status` tells the two apart.
STATUSES = {"stationary": cp.OPTIMAL, "locally_infeasible": cp.INFEASIBLE_INACCURATE}
NO_POINT = {cp.INFEASIBLE: math.inf, cp.INFEASIBLE_INACCURATE: math.inf, cp.UNBOUNDED: -math.inf}
NEARLY = 1e3  # times the tolerances: Clarabel's "almost solved" allows 5e3 to 1e4
NEGLIGIBLE = 1e-8  # a residual that is within Clarabel's absolute tolerance
ABOUT_COMPILING = ("qcp", "ignore_dpp", "enforce_dpp", "canon_backend")  # CVXPY's compiler does not run

translations: weakref.WeakKeyDictionary[cp.Problem, dict[bool, Translation]] = weakref.WeakKeyDictionary()
logarithms: weakref.WeakKeyDictionary[cp.Problem, tuple[Dgp2Dcp, cp.Problem, Any]] = (
    weakref.WeakKeyDictionary()
)


def register() -> None:
    cp.Problem.register_solve(NAME, solve)


def solve(
    problem: cp.Problem, solver: str | None = None, *, nlp: bool = False, gp: bool = False, **options: Any
) -> Any:
    """The options are those of ncmodel's `Problem.solve`, and CVXPY's `nlp`, `gp` and `best_of`."""
    options = {name: value for name, value in options.items() if name not in ABOUT_COMPILING}
    if "best_of" in options:
        options["starts"] = options.pop("best_of")
    if gp:
        return solve_geometric(problem, solver, options)
    began, cached = time.perf_counter(), translations.setdefault(problem, {})
    if nlp not in cached or not cached[nlp].is_current():
        cached[nlp] = Translation(problem, nlp, for_corners)
    try:
        run(problem, cached[nlp], began, solver, options)
    except DomainError:  # in CVXPY a domain is a constraint, which may have no interior or no point
        if (verdict := outside_domains(cached[nlp].problem)) is not None:
            publish(problem, cached[nlp], verdict, 0.0)
        elif cached[nlp].follows_rules(problem):
            cached[nlp] = Translation(problem, nlp, for_domains)
            run(problem, cached[nlp], began, solver, options)
        else:
            raise
    warn_of_odd_powers(problem, cached[nlp])
    return problem.value


def run(
    problem: cp.Problem, translation: Translation, began: float, solver: str | None, options: dict[str, Any]
) -> None:
    translation.read_values(required=True)
    ours, carrying = translation.problem, time.perf_counter() - began
    ours.result = None
    try:
        ours.solve(solver, **options)
    finally:  # Ctrl-C leaves a result too
        if ours.result is not None:
            publish(problem, translation, ours.result, carrying)


def status_of(result: Result) -> str:
    if result.status != "stalled":
        return str(STATUSES.get(result.status, result.status))
    residuals = result.stationarity, result.feasibility, result.max_residual
    limits = np.maximum(NEARLY * np.array([result.tol, result.feas_tol, result.max_tol]), NEGLIGIBLE)
    return str(cp.OPTIMAL_INACCURATE if np.all(residuals <= limits) else cp.SOLVER_ERROR)


def publish(problem: cp.Problem, translation: Translation, result: Result, carrying: float) -> None:
    """What CVXPY's `unpack` does, without its recursive walks."""
    status = status_of(result)
    has_point = status not in NO_POINT
    translation.write_answer(has_point)
    value = result.value if has_point else translation.problem.objective.sign * NO_POINT[status]
    variables = (unknown.theirs for unknown in translation.carrier.unknowns.values())
    primal = {x.id: value_of(x) for x in variables} if has_point else {}
    dual = {e.id: found for e, _ in translation.links if (found := e.dual_value) is not None}
    setup = carrying + result.compile_time
    facts = {"solve_time": result.solve_time, "setup_time": setup, "num_iters": result.iterations}
    problem._status, problem._value = status, np.float64(value)
    problem._solution = Solution(status, value, primal, dual, facts | {cp.settings.EXTRA_STATS: result})
    problem._solver_stats = SolverStats(NAME, **facts, extra_stats=result)
    problem._compilation_time, problem._solve_time = setup, result.solve_time


def warn_of_odd_powers(problem: cp.Problem, translation: Translation) -> None:
    """Outside its rules for convex problems, CVXPY itself reads x**3 in two ways."""
    infeasible = problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
    for bound in translation.carrier.odd_powers:
        binds = infeasible or (problem.status == cp.OPTIMAL and np.min(bound.lhs.value) <= NEGLIGIBLE)
        if binds and not translation.follows_rules(problem):
            message = (
                f"In CVXPY, a power such as x**3 implies x >= 0, and {bound} may have decided this answer. "
                "For the power of any real number, solve with nlp=True."
            )
            warnings.warn(message, NcmodelWarning, stacklevel=caller_level() + 1)
            return


def solve_geometric(problem: cp.Problem, solver: str | None, options: dict[str, Any]) -> Any:
    """CVXPY takes the logarithms, so the duals are those of its own gp=True."""
    for parameter in problem.parameters():
        required_value(parameter)
    if problem not in logarithms:
        reduction = Dgp2Dcp()
        convex, record = reduction.apply(cp.Problem(problem.objective, problem.constraints))
        logarithms[problem] = reduction, convex, record
    reduction, convex, record = logarithms[problem]
    reduction.update_parameters(problem)
    solve(convex, solver, **options)
    found = convex.solution
    stats = Solution(found.status, found.opt_val, dict(found.primal_vars), dict(found.dual_vars), found.attr)
    solution = reduction.invert(stats, record)
    for x in problem.variables():
        x.save_value(solution.primal_vars.get(x.id))
    for constraint in problem.constraints:
        constraint.dual_variables[0].save_value(solution.dual_vars.get(constraint.id))
    problem._status, problem._solution = solution.status, solution
    problem._value = problem.objective.value if solution.primal_vars else solution.opt_val
    problem._solver_stats, problem._compilation_time = convex.solver_stats, convex.compilation_time
    return problem.value
