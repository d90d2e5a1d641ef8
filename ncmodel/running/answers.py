"""From the methods' solutions back to the user's variables, duals and result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ncmodel.atoms.maxima import MaxOver, MaxTerm
from ncmodel.compiler.lower.composite import CompositeForm
from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.model.terms import variables_of
from ncmodel.expressions.leaves import Variable
from ncmodel.linalg.lowrank import LowRank
from ncmodel.result import Result
from ncmodel.running.attempt import Attempt, Job, inner_maximum
from ncmodel.running.clashes import Labelled, clash_message, contradiction_message
from ncmodel.running.multistart import distinct

NO_POINT = ("infeasible", "unbounded")


def result_of(
    attempt: Attempt, job: Job, sign: float, names: Mapping[str, Variable], labelled: Labelled
) -> Result:
    solution, lowered = attempt.solution, job.lowered
    iterate, tolerances, status, message = (
        solution.iterate,
        solution.tolerances,
        str(solution.status),
        solution.message,
    )
    if status == "converged":
        status = "optimal" if lowered.is_convex() else "stationary"
        meaning = (
            "the model is convex, so the answer is global"
            if status == "optimal"
            else "the answer may be local"
        )
        message = f"The certificate holds; {meaning}. {message}".strip()
    elif solution.clash is not None and isinstance(lowered, CompositeForm):
        message = clash_message(lowered, solution.clash, labelled)
    elif lowered.model.contradiction:
        message = contradiction_message(lowered.model, labelled)
    message = f"{message} {lowered.caveats(job.solver, job.variant, job.settings.options)}".strip()
    point = {} if status in NO_POINT else lowered.point(iterate)
    return Result(
        status,
        message,
        solution.solver or job.solver,
        job.variant,
        sign * attempt.value + 0.0,
        float(iterate.stationarity),
        float(iterate.feasibility),
        float(iterate.max_residual),
        tolerances.tol,
        tolerances.feas_tol,
        tolerances.max_tol,
        solution.iterations,
        solution.counts.gradient_calls,
        solution.counts.prox_calls,
        0.0,
        solution.seconds,
        solution.history | {"value": sign * solution.history["value"]},
        {name: scalar_or_array(v.as_stated(point[v])) for name, v in names.items() if v in point},
        attempt.number,
        engine=solution.engine or "none",
    )


def scalar_or_array(value: Any) -> Any:
    return value if isinstance(value, LowRank) else value[()]


def summary(runs: list[Result], compile_time: float, solve_time: float) -> Result:
    """The best run, with the times of the whole solve."""
    answers = distinct(runs) if len(runs) > 1 else [run for run in runs if run.converged]
    return replace(runs[0], compile_time=compile_time, solve_time=solve_time, runs=runs, distinct=answers)


def publish(attempt: Attempt, lowered: Lowered, maxima: Sequence[MaxTerm]) -> dict[Variable, Any]:
    """Set the values, the duals and the maximisers. Returns the point, auxiliary variables included."""
    model, iterate = lowered.model, attempt.solution.iterate
    has_point = attempt.solution.status not in NO_POINT
    point = lowered.point(iterate) if has_point else {}
    for variable in model.variables:
        variable.set_answer(point.get(variable))
    for node in maxima:
        node.set_maximizer(None)
    if has_point:
        lowered.report(iterate)
        for node in maxima:  # one inside another function has no multiplier of its own
            if isinstance(node, MaxOver) and node.dual_value is None:
                node.set_maximizer(inner_maximum(node, {v: v.value for v in variables_of([node])})[1])
    for condition in model.conditions:
        known = condition.dual is not None or attempt.solution.status == "converged"
        dual = condition.take_dual()
        if condition.source in ("constraint", "indicator"):
            condition.constraint.set_dual(dual[()] + 0.0 if has_point and known else None)
    return point
