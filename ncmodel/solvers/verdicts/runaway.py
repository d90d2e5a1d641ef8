"""When to look for a ray or a pole, and what it takes for one to make the objective unbounded."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Iterate, Outcome, Run, Solve
from ncmodel.solvers.tolerances import Scale
from ncmodel.solvers.verdicts.accuracy import LEEWAY
from ncmodel.solvers.verdicts.feasibility import Finding, least_violation
from ncmodel.solvers.verdicts.poles import pole_direction
from ncmodel.solvers.verdicts.rays import FAR, Ray, Walk, home_of, walked
from ncmodel.solvers.verdicts.spots import Spot, has_constraints
from ncmodel.solvers.verdicts.tangency import is_asymptote

Verdict: TypeAlias = Generator[Iterate, None, Outcome | None]


class Unbounded(Outcome):
    """An outcome whose evidence has been checked."""


class Runaway:
    """Follows the iterates of any method, so that none needs a test of its own."""

    def __init__(self, run: Run[Composite], descend: Solve) -> None:
        self.run, self.descend = run, descend
        self.tested = np.asarray(run.start, float)  # the last point from which a ray was tried
        self.reach, self.direction = 1 + length(self.tested), np.zeros(self.tested.size)
        self.finding: Finding | None = None  # of the search for a feasible point from the start
        self.nearest: Iterate | None = None  # to the constraints, of the iterates that were not far out
        self._steps, self._wait, self._far = 0, 100.0, FAR * self.reach
        self._value, self._plunge, self._steep = math.nan, math.nan, 0.0

    @cached_property
    def start(self) -> Array:
        return self.run.problem.h.project(np.asarray(self.run.start, float))

    @cached_property
    def home(self) -> Array:
        return home_of(self.run)

    @cached_property
    def may_fall(self) -> bool:
        return self.run.problem.facts.objective_floor() == -math.inf

    @cached_property
    def may_escape(self) -> bool:
        return self.run.problem.h.radius() == math.inf and self.may_fall

    def is_far(self, x: Array) -> bool:
        return length(x) > FAR * (1 + length(self.home))

    def check(self, iterate: Iterate) -> Verdict | None:
        """Call it for each step. It gives a search to run, if one is due."""
        self._steps += 1
        if iterate.value == self._value:  # a rejected step
            return None
        self._value = iterate.value
        is_nearer = iterate.feasibility < (math.inf if self.nearest is None else self.nearest.feasibility)
        if is_nearer and math.isfinite(iterate.value) and not self.is_far(1e3 * iterate.x):
            self.nearest = iterate
        if self._has_run_out(iterate) and self.may_escape:
            return self._along_last_move(iterate)
        if self._is_steepening(iterate) and self.may_fall:
            return self.verdict(
                iterate, _pole(Scale(self.run, iterate.x, iterate.multipliers, iterate.maximizers))
            )
        return None

    def _has_run_out(self, iterate: Iterate) -> bool:
        """Whether x has leapt far out, or keeps creeping outwards, or the value has plunged."""
        if math.isnan(self._plunge):
            self._plunge = -1e30 * (abs(iterate.value) + 1)
        size = length(iterate.x)
        if FAR * (1 + size) < self.reach:  # the method has left a remote start, which then sets no scale
            self.tested, self.reach, self._far = iterate.x, 1 + size, FAR * (1 + size)
        creeps = self._steps > self._wait and size > max(10 * self.reach, 1.05 * length(self.tested))
        if not (size > self._far or creeps or iterate.value < self._plunge):
            return False
        self.direction, self.tested = iterate.x - self.tested, iterate.x
        self._far, self._wait = max(self._far, 30 * size), 1.3 * self._steps + 20
        self._plunge = min(self._plunge, -1e30 * abs(iterate.value))
        return True

    def _is_steepening(self, iterate: Iterate) -> bool:
        """Whether the slope has grown far beyond what it was at first, as it does towards a pole."""
        if not self._steep < iterate.stationarity < math.inf:
            return False
        is_first, self._steep = self._steep == 0, 1e3 * iterate.stationarity
        return not is_first

    def _along_last_move(self, iterate: Iterate) -> Verdict:
        # Entries that have hardly moved would still leave an atom's domain, on a ray that is long enough.
        sizes = np.abs(self.direction)
        main = np.where(FAR * sizes < sizes.max(), 0.0, self.direction)
        ray = Ray(self.run, iterate.x)
        if (
            (main != self.direction).any()
            and ray.looks_downhill(main)
            and (walk := ray.follow(main)).is_endless
        ):
            return (yield from self.verdict(iterate, walk))
        if not ray.looks_downhill(self.direction):
            return None
        walk = walked(self.run, iterate.x, self.direction)
        if (
            walk.lowest is None and not walk.is_endless and self.is_far(iterate.x)
        ):  # nothing there is feasible
            return (yield from self.clash_at_start(iterate))
        return (yield from self.verdict(iterate, walk))

    def walk(self, scale: Scale, claimed: Array | None, guesses: Sequence[Array]) -> Walk:
        """At the end of a run: try each direction in which the objective may fall, and then a pole."""
        x, best = scale.x, Walk(False)
        if not self.may_fall:
            return best
        likely = [each for each in (claimed, x - self.home if self.is_far(x) else None) if each is not None]
        others = [*guesses, x - self.tested, self.direction, x - self.start]
        for number, direction in enumerate([*likely, *others] if self.may_escape else []):
            if not 0 < length(direction) < math.inf:
                continue
            if number < len(likely) or Ray(self.run, x).looks_downhill(direction):
                if (walk := walked(self.run, x, direction)).is_endless:
                    return walk
                best = walk if best.lowest is None else best
        return pole if (pole := _pole(scale)).is_endless else best

    def verdict(self, iterate: Iterate, walk: Walk) -> Verdict:
        """Far out, rounding hides a clash: so some point must be feasible at the scale of the start."""
        if not walk.is_endless or walk.direction is None:
            return None
        if (clash := (yield from self.clash_at_start(iterate))) is not None:
            return clash
        if (found := self.finding) is not None:
            if found.verdict == "local" and self.nearest is not None:  # a domain's edge may have blocked it
                found = yield from least_violation(self.run, self.nearest.x, self.descend, iterate)
            if found.verdict == "local" and not self.is_far(1e-3 * iterate.x):
                found = yield from least_violation(self.run, iterate.x, self.descend, iterate)
            units = Scale(self.run, self.start).units
            if found.verdict != "feasible" or is_asymptote(Spot(self.run.problem, found.x), units):
                return None
        index = int(np.argmax(np.abs(walk.direction)))
        culprit = f"{self.run.problem.entry_name(index)} {'grows' if walk.direction[index] > 0 else 'falls'}"
        return Unbounded(iterate, "unbounded", f"The objective improves without bound as {culprit}.")

    def may_hide_clash(self, iterate: Iterate) -> bool:
        """Whether a violation passes only because x, and so the terms of the rows, have grown."""
        is_relative = "feas_tol" in self.run.tolerances.automatic
        if not (is_relative and iterate.feasibility > 0) or length(iterate.x) < LEEWAY * self.reach:
            return False
        rows = Scale(self.run, self.start).rows
        return iterate.feasibility > LEEWAY * self.run.tolerances.relative * length(rows)

    def clash_at_start(self, shown: Iterate) -> Verdict:
        if self.finding is None and has_constraints(self.run.problem):
            self.finding = yield from least_violation(self.run, self.start, self.descend, shown)
        if self.finding is None or self.finding.verdict != "infeasible":
            return None
        return self.finding.claim(self.run.problem)


def _pole(scale: Scale) -> Walk:
    towards = pole_direction(scale)
    return Walk(towards is not None, None, towards)
