"""Several starts: here or on an executor, ranked, and grouped by the answer that they reach."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from uuid import UUID, uuid4

import numpy as np

from ncmodel.arrays import length
from ncmodel.compiler.branch.sparse import Sparse
from ncmodel.compiler.pipeline import Compiler
from ncmodel.errors import DomainError
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.linalg.lowrank import LowRank
from ncmodel.result import Result
from ncmodel.running.attempt import Attempt, Job, Warm
from ncmodel.running.settings import Settings
from ncmodel.solvers.driver import Progress

MOST_TASKS = 32  # each task carries the model and compiles it


@dataclass
class Task:
    """Some starts of a model, in a form that can be sent to another process."""

    objective: Expression
    sign: float
    constraints: Sequence[Constraint]
    solver: str
    variant: str
    settings: Settings
    values: Sequence[tuple[Variable, Any]]
    warm: Warm
    deadline: float
    numbers: range
    # Dask gives equal calls one key, so that cancelling one solve's tasks would cancel another's.
    ticket: UUID = field(default_factory=uuid4)


def run_task(task: Task) -> list[Attempt]:
    compiler = Compiler(task.objective, task.sign, task.constraints)
    lowered = compiler.compile(task.solver, task.variant)[1]
    if isinstance(lowered, Sparse):  # its branches must have the forms in which the caller reads the answer
        plan, usual = compiler.compile(None, task.variant)
        lowered = usual if plan.solver == task.solver else lowered
    job = Job(lowered, task.solver, task.variant, task.settings, dict(task.values), task.warm, task.deadline)
    return run_starts(job, task.numbers)


def run_starts(
    job: Job, numbers: range, callback: Callable[[Progress], object] | None = None
) -> list[Attempt]:
    """A stop by the callback, by Ctrl-C or by the clock also ends the starts that have not begun."""
    attempts: list[Attempt] = []
    stopped = False

    def watch(progress: Progress) -> bool:
        nonlocal stopped
        stopped = callback is not None and bool(callback(progress))
        return stopped

    for number in numbers:
        if number and (stopped or time.time() >= job.deadline):
            break
        try:
            attempts.append(job.attempt(number, callback and watch))
        except DomainError:
            if number == 0:
                raise
        except KeyboardInterrupt:
            if not attempts:
                raise
            attempts[-1].solution.interrupted = True
        if attempts and attempts[-1].solution.interrupted:
            break
    return attempts


def run_on_executor(
    job: Job, objective: Expression, sign: float, constraints: Sequence[Constraint]
) -> list[Attempt]:
    settings, starts = replace(job.settings, executor=None), int(job.settings.starts)
    values, count = list(job.values.items()), min(starts, MOST_TASKS)
    task = Task(
        objective,
        sign,
        constraints,
        job.solver,
        job.variant,
        settings,
        values,
        job.warm,
        job.deadline,
        range(0),
    )
    futures = [
        job.settings.executor.submit(run_task, replace(task, numbers=range(i, starts, count)))
        for i in range(count)
    ]
    attempts: list[Attempt] = []
    try:
        for future in futures:
            attempts += future.result()
    except KeyboardInterrupt:
        if not attempts:
            raise
        attempts[-1].solution.interrupted = True
    finally:
        for future in futures:
            future.cancel()
    return attempts


def ranked(attempts: Sequence[Attempt]) -> list[Attempt]:
    """Feasible runs by value, then the others by violation. A run with no certificate must win clearly."""

    def key(attempt: Attempt) -> tuple[int, float, int]:
        solution = attempt.solution
        iterate, converged = solution.iterate, solution.status == "converged"
        violation = iterate.feasibility if iterate.violation is None else iterate.violation
        if solution.status == "unbounded" or converged:
            return 0, attempt.value, attempt.number
        if violation <= max(0.0, solution.tolerances.feas_tol) and math.isfinite(attempt.value):
            return 0, attempt.value + 1e-6 * abs(attempt.value) + 1e-12, attempt.number
        return 1, violation if violation >= 0 else math.inf, attempt.number

    return sorted(attempts, key=key)


def distinct(runs: Sequence[Result]) -> list[Result]:
    """The best converged run at each answer, with its `hits` counted."""
    converged = [run for run in runs if run.converged]
    points = [np.concatenate([np.zeros(0), *map(fingerprint, run.point.values())]) for run in converged]
    reach = 1e-3 * max(map(length, points), default=0.0) + 1e-6
    found: list[tuple[Result, Any]] = []
    for run, point in zip(converged, points, strict=True):
        twin = next((known for known, other in found if length(point - other) <= reach), None)
        if twin is None:
            found.append((run, point))
        else:
            twin.hits += 1
    return [run for run, _ in found]


def fingerprint(value: Any) -> Any:
    """A factored matrix is compared by its product with a fixed vector."""
    if not isinstance(value, LowRank):
        return np.ravel(value).view(float)
    return value.U @ (value.s * (value.Vt @ np.random.default_rng(0).standard_normal(value.shape[1])))
