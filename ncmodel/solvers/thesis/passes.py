"""Runs a method once; and again from its answer, while an automatic tolerance is worth tightening."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ncmodel.errors import DomainError
from ncmodel.solvers.moves import nudged, random_direction
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Outcome, Run, Steps, Tolerances
from ncmodel.solvers.thesis import smoothing
from ncmodel.solvers.thesis.bounds import Bounds
from ncmodel.solvers.thesis.defaults import Defaults
from ncmodel.solvers.thesis.envelope import Envelope, Position

MOST_PASSES = 6
# Gradient calls for an attempt at one more digit, which can cost several times all the work before it.
LEAST_EXTRA, MOST_IN_ALL = 2000, 20_000


@dataclasses.dataclass
class Passes:
    run: Run[Composite]
    bounds: Bounds
    defaults: Defaults
    loop: Callable[[Position, Defaults], Steps]
    coarse: bool = False  # a loose bound Ly made the automatic smoothing too coarse

    def steps(self) -> Steps:
        counts, tolerances = self.run.counts, self.run.tolerances
        outcome = yield from self._once()
        for _ in range(MOST_PASSES - 1):
            answer, budget = outcome.iterate, math.inf
            if outcome.status != "converged":
                break
            if not self.coarse:
                tighter = self.defaults.tighter()
                if tighter is None or tolerances.automatic != Tolerances().automatic:
                    break
                self.defaults = tighter
                budget = max(counts.gradient_calls + LEAST_EXTRA, min(6 * counts.gradient_calls, MOST_IN_ALL))
            met = dataclasses.replace(tolerances)
            self.run = dataclasses.replace(
                self.run, start=answer.x, multipliers=answer.multipliers, start_is_given=True
            )
            again = yield from self._within(budget, outcome)
            if again.status in ("stalled", "user_limit"):
                vars(tolerances).update(vars(met))
                break
            outcome = again
        return outcome

    def _within(self, budget: float, last: Outcome) -> Steps:
        with contextlib.closing(self._once()) as steps:
            try:
                while self.run.counts.gradient_calls < budget:
                    yield next(steps)
            except StopIteration as finished:
                outcome: Outcome = finished.value
                return outcome
        return Outcome(last.iterate, "user_limit")

    def _once(self) -> Steps:
        run, envelope = self.run, Envelope(self.run, self.bounds)
        self.defaults.apply(run)
        fine = run.tolerances.max_tol
        if smoothing.has_maxima(run.problem):
            smoothing.smooth(envelope)
        outcome = yield from self.loop(self._start(envelope), self.defaults)
        smoothing.unsmooth(envelope, outcome.iterate)
        self.coarse = outcome.iterate.max_residual > fine
        return outcome

    def _start(self, envelope: Envelope) -> Position:
        """A start that nobody chose, such as 0, is often a saddle point of a nonconvex model: move off it."""
        run, bounds = self.run, self.bounds
        x = envelope.project(np.array(run.start, float))
        if not run.start_is_given and (bounds.m > 0 or not all(bend.convex for bend in bounds.bends)):
            noise = 1e-2 * random_direction(run.problem, np.random.default_rng(run.seed))
            x = nudged(run.problem, x, 1.0, noise)
        start = Position(envelope(x), run.problem.h.value(x))
        if not math.isfinite(start.phi):
            raise DomainError("The objective or a constraint is not finite at the start; give another start.")
        return start
