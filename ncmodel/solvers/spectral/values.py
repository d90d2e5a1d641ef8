"""The penalty as a function of the singular values of all blocks, end to end, and its proximal subproblem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.proximal import Blocks, ProxFunction, ProxPoint, Separable
from ncmodel.solvers.spectral.problem import Block

MAX_DESCENT_STEPS = 100


@dataclass(slots=True)
class BallPoint(ProxPoint):
    pull: float = 0.0  # the ball's share of the subgradient is pull * point


class InBall(ProxFunction):
    """Any convex function that is least at 0, restricted to a Euclidean ball."""

    def __init__(self, function: ProxFunction, limit: float) -> None:
        self.size, self.function, self.limit = function.size, function, limit

    def value(self, x: Array) -> float:
        return self.function.value(x)

    def radius(self) -> float:
        return min(self.limit, self.function.radius())

    def project(self, u: Array) -> Array:
        """A point of the domain: u itself, if it is one."""
        x = self.function.project(u)
        return x if length(x) <= self.limit else x * (self.limit / length(x))

    def prox(self, u: Array, step: float) -> BallPoint:
        """The function's own prox at c u with step c t, where the ball's multiplier sets c in [0, 1]."""
        at, c = self.function.prox(u, step), 1.0
        if length(at.point) > self.limit:
            if not self.limit:
                return BallPoint(0 * u, self.function.value(0 * u), u / step)
            c = self.limit / length(at.point)  # exact for a norm
            if not self.function.is_homogeneous:
                from scipy.optimize import brentq

                def beyond(c: float) -> float:
                    return length(self.function.prox(c * u, c * step).point) - self.limit

                c = brentq(beyond, self.limit / length(u) / 2, 1.0, xtol=1e-300, rtol=4 * EPS, disp=False)
            at = self.function.prox(c * u, c * step)
        pull = (1 / c - 1) / step
        return BallPoint(at.point, at.value, at.subgradient + pull * at.point, pull=pull)


class Penalty:
    """f2 + ridge/2 |y|^2 and h, on `counts` values of each block and then `spare` values that pay nothing."""

    def __init__(
        self,
        blocks: Sequence[Block],
        counts: Sequence[int],
        radius: float,
        ridge: float = 0.0,
        spare: int = 0,
    ) -> None:
        self.blocks, self.ridge = blocks, ridge
        ends = np.cumsum(counts)
        self.parts = [slice(int(end - count), int(end)) for count, end in zip(counts, ends, strict=True)]
        size = int(ends[-1]) + spare
        slopes = np.append(np.repeat([block.slope for block in blocks], counts), np.zeros(spare))
        if np.isnan(slopes).any():
            parts = zip(self.parts, blocks, counts, strict=True)
            self.h = InBall(Blocks(size, [(at, block.convex_part(n)) for at, block, n in parts]), radius)
        else:
            self.h = InBall(Separable(size, left=-slopes, right=slopes), radius)

    def smooth(self, y: Array) -> tuple[float, Array]:
        total, gradient = self.ridge * inner(y, y) / 2, self.ridge * y
        for block, part in zip(self.blocks, self.parts, strict=True):
            value, slopes = block.smooth_part(y[part])
            total += value
            gradient[part] += slopes
        return total, gradient

    def solve(self, target: Array, step: float, accuracy: float) -> Thresholded:
        """Minimise f2 + h + |y - target|^2 / (2 step), until a subgradient is shorter than `accuracy`.

        Descent from the target stops at each value's largest local minimiser. A concave penalty can have
        another at 0, so the smallest values are then dropped for as long as that is better.
        """
        found = self._descend(self.h.project(target), target, step, accuracy)
        y = found.at.point.copy()
        for block, part in zip(self.blocks, self.parts, strict=True):
            if block.f2 is not None:
                self._truncate(block, y[part], target[part], step)
        if np.array_equal(y, found.at.point):
            return found
        return self._descend(y, target, step, accuracy)

    def _truncate(self, block: Block, y: Array, target: Array, step: float) -> None:
        h = block.convex_part(len(y))

        def cost(kept: int) -> float:
            z = np.where(np.arange(len(y)) < kept, y, 0.0)
            squares = self.ridge * inner(z, z) + inner(z, z - 2 * target) / step
            return block.smooth_part(z)[0] + h.value(z) + squares / 2

        kept = int(np.count_nonzero(y))
        least = cost(kept)
        margin = 1000 * EPS * (abs(least) + inner(target, target) / step)
        while kept and (fewer := cost(kept - 1)) < least - margin:
            kept, least = kept - 1, fewer
        y[0 if kept > 1 and cost(0) < least - margin else kept :] = 0.0

    def _descend(self, y: Array, target: Array, step: float, accuracy: float) -> Thresholded:
        """Proximal gradient steps on f2, with the curvature that the last step met."""
        value, gradient = self.smooth(y)
        curvature = self.ridge if self.ridge > 0 else 0.0
        accuracy = max(accuracy, 10 * EPS * length(target) / step)
        found = None
        for _ in range(MAX_DESCENT_STEPS):
            t = 1 / (curvature + 1 / step)
            at = self.h.prox(y - t * (gradient + (y - target) / step), t)
            new_value, new_gradient = self.smooth(at.point)
            move = at.point - y
            seen = observed_curvature(value, gradient, new_value, new_gradient, move, inner(move, move))
            if not seen <= curvature + 0.9 / t:  # the subproblem's value may have risen
                curvature = seen if math.isfinite(seen) else 4 / t
                continue
            y, value, gradient = at.point, new_value, new_gradient
            found = Thresholded(at, value, gradient)
            if length(gradient + at.subgradient + (y - target) / step) <= accuracy or length(y) > 1e100:
                break
            curvature = max(seen, 0.0)
        return found or Thresholded(at, new_value, new_gradient)


@dataclass(slots=True)
class Thresholded:
    """New singular values, with h and f2 there."""

    at: BallPoint
    f2: float
    f2_gradient: Array


def observed_curvature(
    value: float, gradient: Array, new_value: float, new_gradient: Array, move: Array, squared: float
) -> float:
    """2 (f(x + d) - f(x) - <grad f(x), d>) / squared, from gradients once the values are mostly rounding."""
    gap = new_value - value - inner(gradient, move)
    if not math.isfinite(gap + inner(new_gradient, new_gradient)):
        return math.inf
    if abs(gap) <= 1e-7 * (abs(value) + abs(new_value)):
        gap = inner(new_gradient - gradient, move) / 2
    return 2 * gap / squared if squared else 0.0
