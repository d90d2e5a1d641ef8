"""The problem that the user compiles and solves."""

from __future__ import annotations

import contextlib
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ncmodel.compiler.dispatch import SOLVERS, VARIANTS, default_variant, known_name
from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.pipeline import Compiler
from ncmodel.compiler.plan import Plan
from ncmodel.errors import NcmodelError, NcmodelWarning, UsageError
from ncmodel.expressions.constraints import Constraint, as_constraints
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.partitioned import any_partitioned
from ncmodel.expressions.shapes import caller_level
from ncmodel.result import Result
from ncmodel.running.answers import publish, result_of, summary
from ncmodel.running.attempt import Attempt, Job, Warm
from ncmodel.running.multistart import ranked, run_on_executor, run_starts
from ncmodel.running.settings import NAMES, Settings
from ncmodel.running.slacks import ConstraintReport, constraint_report
from ncmodel.running.trail import flat_parameters
from ncmodel.solvers.driver import Progress
from ncmodel.solvers.registry import check_options
from ncmodel.spellings import PROBLEM, check_solve_arguments, explains
from ncmodel.statement import Objective, Statement, by_name

OWN_OPTIONS = (*NAMES, "solver", "variant")


@explains(PROBLEM)
class Problem(Statement):
    """An objective and constraints. `options` holds defaults for `compile` and `solve`."""

    def __init__(self, objective: Objective, constraints: Any = ()) -> None:
        super().__init__(objective, constraints)
        self.locate: Callable[[NcmodelError], NcmodelError] | None = None  # adds a model file's position
        self.result: Result | None = None
        self._compiler: tuple[list[Any], Compiler] | None = None
        self._warm = Warm()
        self._answer: list[tuple[Variable, Any]] = []

    @property
    def value(self) -> float | None:
        return None if self.result is None else self.result.value

    @property
    def status(self) -> str | None:
        return None if self.result is None else self.result.status

    def compile(
        self, solver: str | None = None, variant: str | None = None, engine: str | None = None
    ) -> Plan:
        """The plan, without solving. The variant is "fast" unless it is given here or in `options`."""
        with self._located():
            plan, lowered, _ = self._compile(solver, variant)
            check_method_options(plan, lowered, self._method_options())
            plan._options = self._method_options()
            plan._request(Settings(engine=self.options.get("engine") if engine is None else engine).engine)
            plan._name(self.constraint_dict)
            return plan

    def _method_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name not in OWN_OPTIONS}

    def _compile(self, solver: str | None, variant: str | None) -> tuple[Plan, Lowered, Compiler]:
        solver = self.options.get("solver") if solver is None else solver
        solver = None if solver is None else known_name("solver", solver, SOLVERS)
        variant = self.options.get("variant", default_variant(solver)) if variant is None else variant
        variant = known_name("variant", variant, VARIANTS)
        stated = [self.objective, *self.constraints]
        if self._compiler is None or self._compiler[0] != stated:
            self.constraints = as_constraints(self.constraints)
            compiler = Compiler(self.objective.expression, self.objective.sign, self.constraints)
            self._compiler = [self.objective, *self.constraints], compiler
        return *self._compiler[1].compile(solver, variant), self._compiler[1]

    def solve(
        self,
        solver: str | None = None,
        *,
        variant: str | None = None,
        engine: str | None = None,
        tol: float | None = None,
        feas_tol: float | None = None,
        max_tol: float | None = None,
        max_iters: int | None = None,
        time_limit: float | None = None,
        starts: int | None = None,
        seed: int | None = None,
        executor: Any = None,
        warm_start: bool | None = None,
        verbose: bool | None = None,
        callback: Callable[[Progress], object] | None = None,
        **method_options: Any,
    ) -> float:
        """Solve, set the variables' values and the duals, and return the objective's value.

        An argument that is None comes from `options`, and failing that is: variant "fast", scale-free
        tolerances, one start, seed 0, a warm start, and no output. A given tolerance is absolute.
        """
        given = (
            tol,
            feas_tol,
            max_tol,
            max_iters,
            time_limit,
            starts,
            seed,
            executor,
            warm_start,
            verbose,
            callback,
            engine,
        )
        chosen: dict[str, Any] = self.options | {
            name: value for name, value in zip(NAMES, given, strict=True) if value is not None
        }
        options = self._method_options() | method_options
        with self._located():
            check_solve_arguments(solver, method_options)
            settings = Settings(**{name: chosen[name] for name in NAMES if name in chosen}, options=options)
            began = time.perf_counter()
            plan, lowered, compiler = self._compile(solver, variant)
            check_method_options(plan, lowered, options)
            compiled = time.perf_counter()
            job = self._job(plan, lowered, settings)
            job.parameters = flat_parameters(compiler.values)
            attempts = ranked(self._run(job))
            result = self._store(attempts, job, compiler, compiled - began, compiled)
        if settings.verbose:
            print(
                f"{result.status}: {result.value:.8g} after {result.iterations} iterations. {result.message}",
                file=sys.stderr,
            )
        if any(attempt.solution.interrupted for attempt in attempts):
            raise KeyboardInterrupt
        if result.status in ("user_limit", "stalled", "locally_infeasible"):
            warnings.warn(f"{result.status}: {result.message}", NcmodelWarning, stacklevel=caller_level())
        return result.value

    def _job(self, plan: Plan, lowered: Lowered, settings: Settings) -> Job:
        variables = [v for v in lowered.model.variables if v not in lowered.model.auxiliaries]
        current = {v: v.evaluate_data() if settings.warm_start else None for v in variables}
        values = {
            v: found
            for v in variables
            if (found := v.start if current[v] is None else current[v]) is not None
        }
        unmoved = all(current.get(v) is answer or (v.factored is answer) for v, answer in self._answer)
        key = plan.solver, plan.variant, lowered.signature
        warm = self._warm if settings.warm_start and unmoved and self._warm.key == key else Warm()
        deadline = math.inf if settings.time_limit is None else time.time() + settings.time_limit
        return Job(lowered, plan.solver, plan.variant, settings, values, warm, deadline)

    def _run(self, job: Job) -> list[Attempt]:
        settings, sign = job.settings, self.objective.sign
        sides = (side for constraint in self.constraints for side in constraint.args)
        # Starts on Dask data stay here: each gradient uses all the workers already.
        if (
            settings.executor is not None
            and settings.starts > 1
            and not any_partitioned(walk([self.objective.expression, *sides]))
        ):
            return run_on_executor(job, self.objective.expression, sign, self.constraints)
        with contextlib.ExitStack() as stack:
            watchers = [] if settings.callback is None else [settings.callback]
            if settings.verbose:
                watchers.insert(0, stack.enter_context(self._progress_display()))

            def watch(progress: Progress) -> bool:
                shown = progress._replace(value=sign * progress.value)
                return any(watcher(shown) for watcher in watchers)

            return run_starts(job, range(int(settings.starts)), watch if watchers else None)

    def _progress_display(self) -> contextlib.AbstractContextManager[Callable[[Progress], object]]:
        from ncmodel.display.progress import reporter

        return reporter()

    def _store(
        self, attempts: list[Attempt], job: Job, compiler: Compiler, compile_time: float, began: float
    ) -> Result:
        best, lowered = attempts[0], job.lowered
        names = by_name(compiler.source.variables)
        runs = [
            result_of(attempt, job, self.objective.sign, names, self.constraint_dict) for attempt in attempts
        ]
        point = publish(best, lowered, compiler.source.maxima)
        self.result = summary(runs, compile_time, time.perf_counter() - began)
        self._answer = [(variable, variable.evaluate_data()) for variable in compiler.source.variables]
        self._warm = Warm()
        if point and best.solution.status != "locally_infeasible":
            auxiliaries = [point[variable] for variable in lowered.model.auxiliaries]
            key = job.solver, job.variant, lowered.signature
            self._warm = Warm(
                key, auxiliaries, best.solution.iterate.multipliers, best.memory, job.trail(best)
            )
        return self.result

    @contextlib.contextmanager
    def _located(self) -> Iterator[None]:
        try:
            yield
        except NcmodelError as error:
            if self.locate is None:
                raise
            raise self.locate(error) from None

    def constraint_report(self, which: str | Constraint | Sequence[Constraint]) -> ConstraintReport:
        """The `slack`, `binds` and `dual` of a constraint, a list of them, or a constraint's label."""
        if isinstance(which, str) and which not in self.constraint_dict:
            raise UsageError(
                f"No constraint is labelled {which!r}. The labels are {list(self.constraint_dict)}."
            )
        entry = self.constraint_dict[which] if isinstance(which, str) else which
        return constraint_report(entry, 0.0 if self.result is None else self.result.feas_tol)

    def standard_errors(self, absolute: bool = False) -> dict[str, Any]:
        """Of a least-squares fit, by variable name. `absolute` says that residuals have variance 1."""
        from ncmodel.running.standard_errors import standard_errors

        with self._located():
            return standard_errors(self._compile(None, None)[1].model, self.result, self.var_dict, absolute)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file, and its arrays, that `ncmodel.load` reads back."""
        from ncmodel.language.writer import save

        save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_compiler": None}


def check_method_options(plan: Plan, lowered: Lowered, options: dict[str, Any]) -> None:
    method = lowered.method(plan.solver, plan.variant)
    check_options(f"solve with {plan.solver} ({plan.variant})", method, options, OWN_OPTIONS)
