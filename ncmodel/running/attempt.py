"""One run of a method from one start. It changes nothing that the user holds."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.maxima import MaxOver
from ncmodel.compiler.branch.form import Found
from ncmodel.compiler.branch.fractions import Closable
from ncmodel.compiler.branch.piecewise import Piecewise
from ncmodel.compiler.branch.sparse import Sparse
from ncmodel.compiler.dispatch import default
from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.model.terms import substitute, variables_of
from ncmodel.compiler.pipeline import Compiler
from ncmodel.expressions.constraints import Constraint, declared_constraints
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.tape import Tape
from ncmodel.running.launch import launch
from ncmodel.running.search.closure import solve_closable
from ncmodel.running.search.runner import Runner
from ncmodel.running.search.supports import SupportSearch
from ncmodel.running.search.ties import TieSearch
from ncmodel.running.settings import Settings
from ncmodel.running.trail import Footprint, extended, predicted
from ncmodel.solvers.driver import Limits, Progress, Solution
from ncmodel.solvers.memory import Memory
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Counts, Iterate, Run, Status


@dataclass
class Warm:
    """What the last solve leaves for the next."""

    key: Any = None  # the solver, the variant and the model's signature
    auxiliaries: list[Array] = field(default_factory=list)
    multipliers: Array | None = None
    memory: Memory = field(default_factory=Memory)
    trail: list[Footprint] = field(default_factory=list)


@dataclass
class Attempt:
    number: int
    solution: Solution
    value: float  # the true objective, to be minimised
    memory: Memory


@dataclass
class Job:
    lowered: Lowered
    solver: str
    variant: str
    settings: Settings
    values: Mapping[Variable, Any]
    warm: Warm = field(default_factory=Warm)
    deadline: float = math.inf  # by the wall clock, which processes share
    parameters: Array | None = None

    def attempt(self, number: int, callback: Callable[[Progress], object] | None = None) -> Attempt:
        """Start 0 is the user's; the others are random, each from its own seed."""
        lowered, settings = self.lowered, self.settings
        warm = self.warm if number == 0 else Warm()
        values = dict(self.values) | dict(zip(lowered.model.auxiliaries, warm.auxiliaries, strict=False))
        start = lowered.start(values, np.random.default_rng([settings.seed, number]), number > 0)
        given = number > 0 or bool(self.values)
        run = Run(
            lowered.problem, start, settings.tolerances(), settings.options, settings.seed + number, given
        )
        run.multipliers, run.memory, run.engine = warm.multipliers, warm.memory, settings.engine
        self.look_ahead(run, warm.trail)
        if lowered.model.contradiction or not lowered.model.variables:
            solution = self.settled(run)
        else:
            seconds = settings.time_limit if settings.starts == 1 else max(self.deadline - time.time(), 0.0)
            iterations = None if settings.max_iters is None else int(settings.max_iters)
            solution = self.launched(run, Limits(iterations, seconds, callback), number)
        return Attempt(number, solution, true_value(lowered, solution), run.memory)

    def launched(self, run: Run[Any], limits: Limits, number: int) -> Solution:
        lowered = self.lowered
        if isinstance(lowered, Closable):
            return solve_closable(Runner(self.solver, self.variant, run, limits, true_value), lowered, run)
        if not isinstance(lowered, (Piecewise, Sparse)):
            return launch(lowered, self.solver, self.variant, run, limits)
        requested = None if self.solver == default(self.variant, lowered.features)[0] else self.solver
        runner = Runner(requested, self.variant, run, limits, true_value)
        start = lowered.point(Iterate(run.start, math.nan))
        with np.errstate(all="ignore"):
            if isinstance(lowered, Sparse):
                best = SupportSearch(runner, lowered).run(start, number > 0, self.warm.key is not None)
            else:
                best = TieSearch(runner, lowered).run(start, run)
        if best.choice is not None:  # its multipliers belong to another branch than the next solve's first
            best.solution.iterate.multipliers, run.memory = None, Memory()
        return runner.summed_up(best)

    def look_ahead(self, run: Run[Any], trail: list[Footprint]) -> None:
        """Along a path, move the start to where the last answers point, if the model is defined there."""
        guess = None if self.parameters is None else predicted(trail, self.parameters)
        if guess is None:
            return
        with np.errstate(all="ignore"):
            x, multipliers = run.problem.h.project(guess[: run.start.size]), guess[run.start.size :]
            if self.lowered.admits(x):
                run.start, run.multipliers = x, multipliers if multipliers.size else run.multipliers

    def trail(self, attempt: Attempt) -> list[Footprint]:
        """The path so far, if this answer goes on with it."""
        iterate = attempt.solution.iterate
        goes_on = attempt.number == 0 and attempt.solution.status == "converged" and self.variant == "fast"
        goes_on = goes_on and getattr(iterate, "choice", None) is None
        if not goes_on or self.parameters is None or not isinstance(self.lowered.problem, Composite):
            return []
        answer = (
            iterate.x if iterate.multipliers is None else np.concatenate([iterate.x, iterate.multipliers])
        )
        return extended(self.warm.trail, Footprint(self.parameters, answer))

    def settled(self, run: Run[Any]) -> Solution:
        """A model that needs no iteration: it has no variable, or a constraint with none is false."""
        model, tolerances = self.lowered.model, run.tolerances
        for name in tolerances.automatic:
            setattr(tolerances, name, 0.0)
        status: Status = "infeasible" if model.contradiction else "converged"
        message = (
            f"The constraint {model.contradiction} cannot hold."
            if model.contradiction
            else "There is no variable."
        )
        iterate = Iterate(run.start, math.nan, feasibility=math.inf)
        if not model.contradiction:
            iterate = Iterate(run.start, float(model.objective.value), 0.0)
        history = {name: np.zeros(0) for name in Progress._fields}
        return Solution(iterate, status, message, self.solver, tolerances, Counts(), 0, 0.0, history)


def true_value(lowered: Lowered, solution: Solution) -> float:
    """The objective as it was written, to be minimised."""
    model, iterate = lowered.model, solution.iterate
    if solution.status in ("infeasible", "unbounded"):
        return math.inf if solution.status == "infeasible" else -math.inf
    is_plain = not (model.auxiliaries or model.inner_maxima or math.isnan(iterate.value))
    if is_plain or isinstance(iterate, Found):
        return float(iterate.value)
    point = {variable: dense(value) for variable, value in lowered.point(iterate).items()}
    maxima = [node for node in walk([model.objective], lambda node: node.opaque) if isinstance(node, MaxOver)]
    values = [*point.values(), *(np.asarray(inner_maximum(node, point)[0]) for node in maxima)]
    with np.errstate(all="ignore"):
        return float(Tape([model.objective], [*point, *maxima])(values).outputs[0])


def inner_maximum(node: MaxOver, point: Mapping[Variable, Array]) -> tuple[float, Array]:
    """The value of a max_over at the point, and its maximiser, by a solve of its own."""
    y = node.y.undeclared_twin()
    fixed: dict[Expression, Expression] = {
        v: Constant(point[v]) for v in variables_of([node]) if v is not node.y
    }
    phi = substitute(node.args[0], fixed | {node.y: y})
    constraints = [
        Constraint(c.relation, substitute(c.lhs, {node.y: y}), substitute(c.rhs, {node.y: y}), warn=False)
        for c in (*declared_constraints(node.y), *node.constraints)
    ]
    plan, lowered = Compiler(phi, -1.0, constraints).compile(None, "fast")
    attempt = Job(lowered, plan.solver, "fast", Settings(), {}).attempt(0)
    return -attempt.value, lowered.point(attempt.solution.iterate).get(y, np.zeros(y.shape))


def current_maximum(node: MaxOver) -> float | None:
    point = {variable: variable.value for variable in variables_of([node]) if variable is not node.y}
    unset = any(value is None for value in point.values()) or any(
        leaf.value is None for leaf in walk(node.args) if leaf.has_parameters and not leaf.args
    )
    return None if unset else inner_maximum(node, point)[0]
