"""The fast variant of AICG and D.AICG, which needs no curvature constants.

A step linearises f1, with a length set by the curvature that f1 alone has shown, and solves the subproblem
on the singular values to high accuracy. D.AICG extrapolates, and restarts when that stops paying. With
sampled data, a polish on the factors follows each round of steps. Only descent is accepted.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any, Protocol, TypeVar

import numpy as np

from ncmodel.arrays import EPS, inner, length
from ncmodel.solvers.spectral.factored import FactoredSpace, suits
from ncmodel.solvers.spectral.frame import DenseOracle, Frame
from ncmodel.solvers.spectral.goal import Goal
from ncmodel.solvers.spectral.point import DensePoint
from ncmodel.solvers.spectral.problem import SpectralProblem
from ncmodel.solvers.spectral.values import observed_curvature
from ncmodel.solvers.state import Iterate, Run, Steps

PointT = TypeVar("PointT")


class Space(Protocol[PointT]):
    """How iterates are held. Its points are `Point`s."""

    patience: int  # rounds without progress that make a stall

    def start(self) -> tuple[PointT, float]:
        """The first point, and the size of the gradient there."""

    def first_curvature(self, point: PointT) -> float: ...

    def round_length(self, point: PointT) -> int:
        """How many steps to take before the next polish and certificate."""

    def step(self, point: PointT, previous: PointT, momentum: float, L: float) -> tuple[PointT, float, bool]:
        """The new point, the curvature of f1 on the way there, and whether momentum still points downhill."""

    def finish_round(self, point: PointT, L: float) -> Generator[Iterate, None, tuple[PointT, Iterate]]:
        """A point that is no worse, with its residual."""


def steps(run: Run[SpectralProblem], doubly: bool) -> Steps:
    space: Space[Any] = FactoredSpace(run) if suits(run.problem) else DenseSpace(run)
    point, slope = space.start()
    L = space.first_curvature(point)
    goal = Goal(run, slope, L * length(point.entries), space.patience)
    previous, streak = point, 0
    while True:
        remaining, failures = space.round_length(point), 0
        while remaining:
            momentum = (streak - 1) / (streak + 2) if doubly and streak else 0.0
            trial, seen, downhill = space.step(point, previous, momentum, L)
            run.counts.prox_calls += 1
            fell = trial.value <= point.value + 100 * EPS * point.magnitude
            if fell and seen <= 1.3 * L:
                previous, point, remaining = point, trial, remaining - 1
                streak = streak + 1 if downhill else 0
                L = max(L / 4 if seen < L / 100 else max(seen, 0.9 * L), 1e-150)
                if not remaining:
                    break
            elif 1.3 * L < seen < math.inf:
                L, failures = min(seen, 100 * L), failures + 1
            elif momentum:
                streak = 0
            else:
                L, failures = 4 * L, failures + 1
            yield Iterate(point.x, point.value)
            if failures > 60:
                return goal.give_up(Iterate(point.x, point.value))
        del trial
        polished, iterate = yield from space.finish_round(point, L)
        if polished is not point:
            previous = point = polished
            streak = 0
        yield iterate
        if outcome := goal.judge(iterate):
            return outcome


class DenseSpace(DenseOracle):
    """Whole matrices, and a full decomposition of each block at each step."""

    patience = 200
    latest: Iterate  # of the last trial
    residual = 0.0

    def first_curvature(self, point: DensePoint) -> float:
        slope, size = length(point.gradient), length(point.x)
        if not slope:
            return 1.0
        move = point.gradient * (-1e-4 * (size or 1.0) / slope)
        secant = length(self.at(point.x + move).gradient - point.gradient) / length(move)
        return secant if 0 < secant < math.inf else slope / (size or 1.0)

    def round_length(self, point: DensePoint) -> int:
        return 1

    def step(
        self, point: DensePoint, previous: DensePoint, momentum: float, L: float
    ) -> tuple[DensePoint, float, bool]:
        centre = self.at(point.x + momentum * (point.x - previous.x)) if momentum else point
        if size := length(centre.x):  # a longer step would drown the point in the rounding of the gradient
            L = max(L, 1e-4 * length(centre.gradient) / size)
        frame = Frame(self.problem, centre.x - centre.gradient / L)
        if not np.isfinite(frame.values).all():
            return centre, math.inf, False
        trial, self.latest = self.certified(
            frame, self.penalty.solve(frame.values, 1 / L, 1e-3 * self.residual)
        )
        move = trial.x - centre.x
        squared = inner(move, move) + (100 * EPS * size) ** 2
        seen = observed_curvature(centre.loss, centre.gradient, trial.loss, trial.gradient, move, squared)
        return trial, seen, inner(move, trial.x - point.x) >= 0

    def finish_round(
        self, point: DensePoint, L: float
    ) -> Generator[Iterate, None, tuple[DensePoint, Iterate]]:
        yield from ()
        self.residual = self.latest.stationarity
        return point, self.latest
