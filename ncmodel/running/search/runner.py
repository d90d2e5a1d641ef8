"""Many solves under one set of limits, which the user sees as one."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.compiler.dispatch import default, obstacle
from ncmodel.compiler.lower.form import Lowered
from ncmodel.errors import SolverError
from ncmodel.expressions.leaves import Variable
from ncmodel.running.launch import launch
from ncmodel.solvers.driver import DEFAULT_MAX_ITERS, Limits, Progress, Solution
from ncmodel.solvers.memory import Memory
from ncmodel.solvers.state import Counts, Iterate, Run

Values = Mapping[Variable, Any]
PATIENCE = 400  # iterations for a doubtful solve, beyond five times the longest that converged


@dataclass
class Trial:
    """The end of one solve. `value` is the true objective there."""

    solution: Solution
    values: dict[Variable, Any]
    value: float
    choice: Any = None
    signature: Any = None
    memory: Memory = field(default_factory=Memory)

    @property
    def converged(self) -> bool:
        return self.solution.status == "converged"

    @property
    def violation(self) -> float:
        iterate = self.solution.iterate
        found = iterate.feasibility if iterate.violation is None else iterate.violation
        return 0.0 if self.converged or found <= self.solution.tolerances.feas_tol else found

    @property
    def noise(self) -> float:
        """How far the residuals leave the value in doubt."""
        iterate = self.solution.iterate
        if not self.converged:
            return 1e-6 * abs(self.value)
        price = 0.0 if iterate.multipliers is None else length(iterate.multipliers)
        size = length(np.ravel(iterate.x)) if isinstance(iterate.x, np.ndarray) else 0.0
        doubt = size * iterate.stationarity + price * (iterate.feasibility + iterate.max_residual)
        return 1e-10 * abs(self.value) + 2 * doubt

    def beats(self, other: Trial) -> bool:
        """Feasibility comes first, then a certificate, then the value."""
        if "unbounded" in (self.solution.status, other.solution.status):
            return other.solution.status != "unbounded"
        if self.violation or other.violation:
            return self.violation < 0.99 * other.violation
        if self.converged != other.converged:
            return self.converged
        return self.value < other.value - self.noise - other.noise


class Runner:
    def __init__(
        self,
        solver: str | None,  # None takes the default of each branch
        variant: str,
        run: Run[Any],
        limits: Limits,
        evaluate: Callable[[Lowered, Solution], float],
    ) -> None:
        self.solver, self.variant, self.first, self.limits, self.evaluate = (
            solver,
            variant,
            run,
            limits,
            evaluate,
        )
        self.tolerances, self.rng = replace(run.tolerances), np.random.default_rng(run.seed)
        self.began, self.iterations, self.counts = time.perf_counter(), 0, Counts()
        self.histories: list[dict[str, Array]] = []
        self.stopped = ""  # why no more solves may begin
        self.interrupted = False
        self.preferred: tuple[str, ...] = ()  # engines, unless the user names one
        self.continued: Trial | None = None  # a solve of nearly the same model, whose multipliers serve
        self.longest, self.patience = 0, math.inf  # iterations: of a solve that converged, and for the next

    def solve(
        self, form: Lowered, values: Values, most: int | None = None, run: Run[Any] | None = None
    ) -> Trial:
        """From the values, for at most `most` iterations. A given `run` brings its own start and memory."""
        solver = self.solver
        if solver is None or obstacle(solver, self.variant, form.features):
            solver = default(self.variant, form.features)[0]
        run = run or self.fresh(form, solver, values)
        if form.model.contradiction:
            iterate, history = Iterate(run.start, math.nan, feasibility=math.inf), dict[str, Array]()
            message = f"The constraint {form.model.contradiction} cannot hold."
            solution = Solution(
                iterate, "infeasible", message, solver, run.tolerances, Counts(), 0, 0.0, history
            )
        else:
            solution = self.limited(form, solver, run, most)
        point, value = form.point(solution.iterate), self.evaluate(form, solution)
        return Trial(solution, point, value, None, form.signature, run.memory)

    @contextlib.contextmanager
    def impatient(self) -> Iterator[None]:
        """Give up on any solve that takes far longer than those that have converged."""
        self.patience = PATIENCE + 5 * self.longest
        try:
            yield
        finally:
            self.patience = math.inf

    def fresh(self, form: Lowered, solver: str, values: Values) -> Run[Any]:
        method, first = form.method(solver, self.variant), self.first
        options = {name: value for name, value in first.options.items() if name in method.options}
        start = form.start({v: values[v] for v in form.model.variables if v in values}, self.rng, False)
        run = Run(form.problem, start, replace(self.tolerances), options, first.seed)
        earlier = self.continued
        for engine in filter(None, (first.engine, *self.preferred)):
            with contextlib.suppress(SolverError):  # it may suit the plan's branch, and not this one
                run.engine = method.engine(form.problem, engine).engine
                break
        if earlier is not None and earlier.signature == form.signature and earlier.converged:
            run.multipliers, run.memory = earlier.solution.iterate.multipliers, earlier.memory.copy()
        return run

    def limited(self, form: Lowered, solver: str, run: Run[Any], most: int | None) -> Solution:
        limits, done, spent = self.limits, self.iterations, time.perf_counter() - self.began
        allowed = limits.max_iters or DEFAULT_MAX_ITERS
        seconds = math.inf if limits.time_limit is None else limits.time_limit

        def watch(progress: Progress) -> bool:
            shown = progress._replace(iteration=done + progress.iteration, time=spent + progress.time)
            if limits.callback is not None and limits.callback(shown):
                self.stopped = "The callback stopped the solve."
            return bool(self.stopped)

        left = 1 if self.stopped else int(max(min(allowed - done, most or allowed, self.patience), 1))
        own = Limits(left, max(seconds - spent, 0.0), limits.callback and watch)
        solution = launch(form, solver, self.variant, run, own)
        history = solution.history
        self.histories.append(
            history | {"iteration": history["iteration"] + done, "time": history["time"] + spent}
        )
        self.iterations += solution.iterations
        self.longest = max(self.longest, solution.iterations * (solution.status == "converged"))
        self.counts.gradient_calls += solution.counts.gradient_calls
        self.counts.prox_calls += solution.counts.prox_calls
        if solution.interrupted:
            self.stopped, self.interrupted = solution.message, True
        elif self.iterations >= allowed:
            self.stopped = f"Reached the limit of {allowed} iterations; raise max_iters to go on."
        elif time.perf_counter() - self.began >= seconds:
            self.stopped = f"Reached the time limit of {seconds:g} s; raise time_limit to go on."
        return solution

    def summed_up(self, best: Trial) -> Solution:
        """The best solution, with the work of all. A search that was cut short has not converged."""
        solution = replace(best.solution, counts=self.counts, iterations=self.iterations)
        solution.iterate.value, solution.seconds = best.value, time.perf_counter() - self.began
        solution.history = {
            name: np.concatenate([each[name] for each in self.histories] or [np.zeros(0)])
            for name in Progress._fields
        }
        if self.stopped and solution.status not in ("unbounded", "infeasible"):
            solution.status, solution.message = "user_limit", self.stopped
        solution.interrupted = self.interrupted
        return solution
