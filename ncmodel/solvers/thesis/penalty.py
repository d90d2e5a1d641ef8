"""Raises the penalty for AIP.QP and AIP.AL, and finds out why when that does not help."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.proximal.base import ProxPoint
from ncmodel.solvers.moves import nudged, random_direction
from ncmodel.solvers.state import Iterate, Outcome
from ncmodel.solvers.thesis.acg import restarted
from ncmodel.solvers.thesis.envelope import Envelope, Position
from ncmodel.solvers.thesis.settings import Option
from ncmodel.solvers.thesis.watch import Ending

OPTION = Option("the first penalty")
MOST_GROWTH = 1e18  # of the penalty, over its first value
SUSPICIOUS_GROWTH = 16.0  # of the penalty, while the violation has not halved
MOST_STEPS = 5000  # in one search for a feasible point


class Search(NamedTuple):
    """The end of a search for a feasible point. With no outcome and no point found, it was undecided."""

    found: Position | None = None
    outcome: Outcome | None = None


class Penalty:
    def __init__(self, envelope: Envelope, first: float) -> None:
        self.envelope, self.first = envelope, first
        envelope.penalty = first
        self.marked_penalty, self.marked_violation = first, math.inf
        self.feasible = False  # a feasible point has been seen
        self.convex = all(bend.convex for bend in envelope.bounds.bends)

    def multiply(self, z: Position, factor: float) -> Generator[Iterate, None, Position | Outcome]:
        """Raise the penalty at z. Returns the point to go on from, or the reason to stop."""
        envelope = self.envelope
        if z.at.feasibility <= max(self.marked_violation / 2, envelope.run.tolerances.feas_tol):
            self.marked_penalty, self.marked_violation = envelope.penalty, z.at.feasibility
        elif envelope.penalty >= SUSPICIOUS_GROWTH * self.marked_penalty and not (
            self.feasible and self.convex
        ):
            self.marked_penalty = envelope.penalty
            search = yield from self._search(z)
            if search.outcome:
                return search.outcome
            if search.found and not self.convex and _Violation(envelope, z.at.x).size > z.at.feasibility / 2:
                z = search.found  # the penalty alone may never leave a stationary point of the violation
                envelope.centre = np.zeros_like(envelope.centre)
        if envelope.penalty * factor > MOST_GROWTH * self.first:
            message = f"The penalty reached its cap, {envelope.penalty:.3g}, at a violation of "
            return Outcome(z.iterate(), "stalled", f"{message}{z.at.feasibility:.3g}.")
        envelope.penalty *= factor
        return z.renewed()

    def explain(self, ending: Ending, start: Position) -> Generator[Iterate, None, Position | Outcome]:
        """After a loop stalled or diverged: the outcome, or the start again if the penalty was too low."""
        z, far = ending.position, ending.far
        if far is None and z.at.feasibility <= self.envelope.run.tolerances.feas_tol:
            return ending.outcome()
        near = yield from self._search(start if far else z)
        if near.outcome or far is None:
            return near.outcome or ending.outcome()
        distant = (yield from self._search(far)).found
        if near.found and distant and distant.iterate().value - z.phi < 1e-6 * (far.phi - z.phi):
            return Outcome(near.found.iterate(), "unbounded", direction=distant.at.x - near.found.at.x)
        self.marked_violation = math.inf
        return (yield from self.multiply(start, 10.0))

    def _search(self, z: Position) -> Generator[Iterate, None, Search]:
        """Minimise the squared violation over dom h, from z."""
        envelope, x = self.envelope, z.at.x
        h, feas_tol = envelope.problem.h, envelope.run.tolerances.feas_tol
        if not self.convex:  # z may be a maximum of the violation
            noise = 1e-3 * random_direction(envelope.problem, np.random.default_rng(envelope.run.seed))
            x = nudged(envelope.problem, x, 1.0, noise)
        diameter = h.diameter() if self.convex else math.inf

        def prox(u: Array, step: float) -> ProxPoint:
            nearest = envelope.project(u)
            return ProxPoint(nearest, 0.0, (u - nearest) / step)

        steps = restarted(lambda y: _Violation(envelope, y), prox, envelope.project, x, 0.0, 1.0)
        for acg in itertools.islice(steps, MOST_STEPS):
            z, violation = Position(envelope(acg.y), h.value(acg.y)), acg.at_y
            yield z.iterate()
            rounding = 100 * EPS * (length(violation.linear.maps) + violation.slope * length(acg.y))
            if violation.size <= max(feas_tol, 10 * rounding):
                self.feasible = True
                return Search(found=z)
            # By convexity, no feasible point is nearer than 2 * value / pull.
            pull = length(acg.subgradient())
            out_of_reach = violation.value > pull * min(diameter, 1e12 * (1 + length(acg.y)))
            if out_of_reach or (pull * violation.slope <= rounding and violation.size > 1e4 * rounding):
                return Search(outcome=None if self.feasible else violation.outcome(z))
        return Search()


class _Violation:
    """Half the squared distance of g from its sets, scaled so that its curvature is about 1 at most."""

    def __init__(self, envelope: Envelope, x: Array) -> None:
        self.envelope, self.slope = envelope, envelope.bounds.slope or 1.0
        self.linear = envelope.problem.evaluate(x)
        self.excess = np.zeros(envelope.problem.rows)
        self.size = self.value = math.inf
        maps = self.linear.maps
        if math.isfinite(self.linear.value + inner(maps, maps)):
            for coupling in envelope.problem.couplings:
                self.excess[coupling.rows] = maps[coupling.rows] - coupling.outer.project(maps[coupling.rows])
            self.size = length(self.excess)
            self.value = inner(self.excess, self.excess) / (2 * self.slope**2)

    @functools.cached_property
    def gradient(self) -> Array:
        self.envelope.run.counts.gradient_calls += 1
        return self.linear.pullback(0.0, self.excess / self.slope**2)

    def outcome(self, z: Position) -> Outcome:
        """The claim for a point at which the violation is stationary."""
        return Outcome(dataclasses.replace(z.iterate(), multipliers=self.excess), "locally_infeasible")
