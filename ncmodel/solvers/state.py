"""The records that pass between a method and the driver."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, Literal, NamedTuple, TypeAlias, TypeVar

from ncmodel.arrays import Array
from ncmodel.errors import SolverError
from ncmodel.solvers.memory import Memory

Status: TypeAlias = Literal[
    "converged", "user_limit", "stalled", "infeasible", "locally_infeasible", "unbounded"
]
ProblemT = TypeVar("ProblemT")
RELATIVE = 1e-7  # a default tolerance, as a share of the terms that its residual adds up
MOST_NAMES = 200  # of constraints, in one message
Shown = TypeVar("Shown")
Ended = TypeVar("Ended")


@dataclass(slots=True)
class Iterate:
    """A point of dom h, with as much of its certificate as the method knows. Its arrays are never reused."""

    x: Any  # a flat vector; the spectral methods use a matrix, dense or factored
    value: float  # the objective, with no penalty or smoothing in it
    stationarity: float = math.inf  # infinite at a point that has no certificate
    feasibility: float = 0.0
    max_residual: float = 0.0
    subgradient: Array | None = None  # of h at x
    multipliers: Array | None = None  # p for all couplings, end to end
    residuals: Array | None = None  # q, likewise
    maximizers: tuple[Array, ...] = ()  # y for each saddle
    violation: float | None = None  # the part of `feasibility` that is due to constraints, if not all of it
    v: Array | None = None  # the vector whose length is `stationarity`, if the method keeps it


@dataclass
class Tolerances:
    """Absolute bounds on the three residuals. The method chooses, and may tighten, those in `automatic`."""

    tol: float = math.nan
    feas_tol: float = math.nan
    max_tol: float = math.nan
    automatic: frozenset[str] = frozenset({"tol", "feas_tol", "max_tol"})
    relative: float = RELATIVE  # the share of the sizes at the answer that the automatic ones stand for

    def met_by(self, iterate: Iterate) -> bool:
        return (
            iterate.stationarity <= self.tol
            and iterate.feasibility <= self.feas_tol
            and iterate.max_residual <= self.max_tol
        )


@dataclass
class Counts:
    gradient_calls: int = 0
    prox_calls: int = 0


@dataclass
class Run(Generic[ProblemT]):
    """One solve. `memory` outlives it: a method keeps there the plain data that warms the next solve."""

    problem: ProblemT
    start: Any
    tolerances: Tolerances = field(default_factory=Tolerances)
    options: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    start_is_given: bool = True  # false when the compiler chose the start
    multipliers: Array | None = None  # of the last solve
    memory: Memory = field(default_factory=Memory)
    counts: Counts = field(default_factory=Counts)
    engine: str | None = None  # the one that the user asks for
    running: str = ""  # the engine that takes the steps now; the method keeps it true


class Clash(NamedTuple):
    """Constraints that do not hold together: the rows with a weight, and dom h where it has a normal at x."""

    weights: Array
    normal: Array
    x: Array
    summary: str = ""

    def message(self, names: Iterable[str]) -> str:
        listed = list(dict.fromkeys(names))
        more = f" and {len(listed) - MOST_NAMES} more" if len(listed) > MOST_NAMES else ""
        return f"{self.summary}: {', '.join(listed[:MOST_NAMES])}{more}."


@dataclass
class Outcome:
    """How a method ended. It is only a claim, until `verdicts` has checked it on the model."""

    iterate: Iterate
    status: Status
    message: str = ""
    solver: str | None = None  # set when the method handed over to another
    direction: Array | None = None  # for `unbounded`: the way in which the objective falls, if it is known
    clash: Clash | None = None  # for the two infeasible statuses, after a search for the least violation
    is_settled: bool = False  # for `converged`: Newton's step from the point is negligible, and f curves up


Steps: TypeAlias = Generator[Iterate, None, Outcome]
Solve: TypeAlias = Callable[[Run[Any]], Steps]


def first_steps(steps: Steps, count: int, x: Array) -> Generator[Iterate, None, Outcome | Array]:
    """Up to `count` steps from x. Returns the outcome if the method ended, and otherwise its latest point."""
    for _ in range(count):
        try:
            iterate = next(steps)
        except StopIteration as finished:
            outcome: Outcome = finished.value
            return outcome
        x = iterate.x
        yield iterate
    return x


def shown_as(
    steps: Generator[Shown, None, Ended], show: Callable[[Shown], Iterate]
) -> Generator[Iterate, None, Ended]:
    """The steps of an inner problem, each as `show` gives it. The outcome stays that of the inner problem."""
    while True:
        try:
            iterate = next(steps)
        except StopIteration as finished:
            outcome: Ended = finished.value
            return outcome
        yield show(iterate)


def nested(run: Run[Any], inner: Run[Any], steps: Steps) -> Steps:
    """The steps of a run within another, which keeps the outer one's `running` true."""

    def show(iterate: Iterate) -> Iterate:
        run.running = inner.running
        return iterate

    return shown_as(steps, show)


class Choice(NamedTuple):
    engine: str
    reason: str


NO_BOUND = "Only the certificate holds"  # how a guarantee without a bound begins
ACG = "the thesis's method solves each prox subproblem by accelerated composite gradient steps"


def only_engine(engine: str, reason: str, problem: Any, requested: str | None) -> Choice:
    """For a method with one engine."""
    if requested not in (None, engine):
        raise SolverError(
            f"The engine {requested!r} cannot run here: this method takes the model by {engine!r} alone."
        )
    return Choice(engine, reason)


@dataclass(frozen=True)
class Method:
    """A method yields once for each trial step of its innermost loop, and returns its outcome."""

    steps: Callable[[Run[Any]], Steps]
    options: Mapping[str, str] = field(default_factory=dict)  # each name, with what it sets
    # For the plan: the parameters that it would use. Raises `SolverError` if it cannot take the problem.
    parameters: Callable[[Any], dict[str, float]] = lambda problem: {}
    # For the plan, from the problem and the options: the complexity bound, or why none applies.
    guarantee: Callable[[Any, Mapping[str, Any]], str] = lambda problem, options: f"{NO_BOUND}."
    # For the plan: parameters that are measured at the start, at the cost of a few gradients.
    first_values: Callable[[Run[Any]], dict[str, float]] = lambda run: {}
    # The engine that starts on a problem, given the one asked for. Raises `SolverError` if that cannot run.
    engine: Callable[[Any, str | None], Choice] = partial(only_engine, "acg", ACG)
    # What the bound takes for granted about the method itself, with these options.
    assumes: Callable[[Mapping[str, Any]], list[str]] = lambda options: []
