"""One timed run of a solver on a case."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from numpy.linalg import norm

from tests.benchmarks.suite.judge import Array, Case, Verdict

Answer = tuple[Array, Array | None]  # x, and the multiplier p or the maximiser y
Oracle = Callable[[Array], tuple[float, Array]]
MANY = 10**6  # iterations: the clock is the only limit


@dataclass
class Run:
    seconds: float  # from data to answer, model building included
    gradient_calls: int | None  # oracle calls, for a value or a gradient; None where the peer does not say
    verdict: Verdict
    build_seconds: float = 0.0  # the part of `seconds` that CasADi spent building its model


@dataclass
class Trial:
    """One rung of the ladder: the tolerances to ask for, a clock, and a count of oracle calls."""

    case: Case
    rho: float
    eta: float
    limit: float
    calls: int | None = None
    build_seconds: float = 0.0
    start: float = field(default_factory=time.process_time)
    end: float | None = None  # set by a peer whose later work only serves the judge

    def seconds(self) -> float:
        return (self.end or time.process_time()) - self.start

    def expired(self) -> bool:
        return self.seconds() > self.limit

    def f_grad(self, x: Array, *y: Array) -> tuple[float, Array]:
        self.calls = (self.calls or 0) + 1
        return self.case.f_grad(x.reshape(self.case.x0.shape), *y)

    def first_tolerance(self) -> float:
        """For the first subproblem of a method of multipliers."""
        y = [] if self.case.y0 is None else [self.case.y0]
        return max(self.rho, 1e-2 * float(norm(self.f_grad(self.case.x0, *y)[1])))

    def stop_scipy(self, intermediate_result: Any) -> None:
        if self.expired():
            raise StopIteration


def best_run(first: Run, again: Callable[[], Run]) -> Run:
    """Short runs are noisy: the fastest of as many as fit in about a second, up to ten."""
    repeats = min(9, round(1 / max(first.seconds, 1e-3)))
    return min([first, *(again() for _ in range(repeats))], key=lambda run: run.seconds)
