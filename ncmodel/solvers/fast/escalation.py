"""What to do when the quasi-Newton steps are slow: rescale the variables, and then turn to Newton's method.

Each remedy is taken once the steps so far have cost about as much as it will.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.solvers import moves
from ncmodel.solvers.fast import scaling
from ncmodel.solvers.fast.multipliers.workspace import Subproblem
from ncmodel.solvers.fast.newton.colouring import MOST_ENTRIES, OutOfReach
from ncmodel.solvers.fast.newton.costs import DENSE_RATE, factor_cost, product_cost
from ncmodel.solvers.fast.newton.second_order import hessian_diagonal, hessian_times, local_units
from ncmodel.solvers.fast.newton.semismooth import NewtonCore
from ncmodel.solvers.oracles import LeastSquares

NEWTON_STEPS = 20  # that a solve is expected to need
RESCALE_AFTER = 150
NEWTON_AFTER = 50


class Escalation:
    def __init__(self, sub: Subproblem, second_order: bool) -> None:
        """`second_order` asks for Newton's method at once, where it can be had."""
        second_order = sub.run.engine == "newton" or second_order
        self.sub, self.steps, self._is_eager = sub, 0, second_order
        self._rescale_at: float = RESCALE_AFTER if sub.point.x.size > scaling.SMALL else math.inf
        self._newton_at: float = 0 if second_order else NEWTON_AFTER
        if sub.run.engine == "quasi-newton":
            self._newton_at = math.inf
        self._plan = self._towards_newton()
        self.second_order = False

    def is_due(self) -> bool:
        self.steps += 1
        return self.steps >= self._newton_at or self.steps >= self._rescale_at

    def escalate(self) -> bool:
        """Whether the subproblem has a new core."""
        if self.steps >= self._rescale_at:
            self._rescale_at *= 4
            return self.rescale()
        while self.steps >= self._newton_at:
            try:
                self._newton_at = next(self._plan, math.inf)
            except OutOfReach:
                self._newton_at = math.inf
            if self._is_eager and self._newton_at < math.inf:
                self._newton_at = 0
        return self.second_order

    def _towards_newton(self) -> Iterator[float]:
        """Yields the number of quasi-Newton steps after which the next piece of work is worth its cost."""
        sub = self.sub
        problem, size = sub.problem, sub.point.x.size
        jacobians = self._jacobians()
        if problem.saddles or any(each is None for each in jacobians):
            return
        step, newton = 100 + 0.05 * (size + problem.rows) + sum(map(product_cost, sub.matrices)), 500.0
        for jacobian, rows in zip(
            jacobians, [*(each.outer.size for each in problem.couplings), size], strict=False
        ):
            if max(rows, size) > scaling.SMALL and jacobian.diagonal() is None and jacobian.matrix() is None:
                if max(rows, size) * size > MOST_ENTRIES:  # a spectral Jacobian has to be written out
                    return
                step += rows**1.5 / 100
                newton += (8 * size * rows**1.5 + size**3 / 3) / DENSE_RATE + 0.03 * rows * size
        yield NEWTON_STEPS * newton / step
        unknown = [
            each for each, matrix in zip(problem.couplings, sub.matrices, strict=True) if matrix is None
        ]
        reading = sum(min(each.outer.size, size) / 3 for each in unknown)  # a product is a third of a step
        fit = self._fit()
        if fit is None and (size <= 10 or hessian_diagonal(sub, sub.point) is None):
            reading += size / 2
        yield reading
        core, scale = NewtonCore(sub, fit), sub.lagrangian.scale
        core.move_to(sub.point)
        while True:
            factor, is_dense = factor_cost(*self._active_part(core))
            price = NEWTON_STEPS * ((newton + factor) / step + core.jacobians.cost() / 3)
            if sub.walls.are_suspected():  # quasi-Newton steps get nowhere near them
                price /= 5
            if self.steps >= price or (self._is_eager and price < math.inf):
                break
            yield min(price, 2 * self.steps + 1) if price < math.inf else price
        if sub.lagrangian.scale is not scale:
            core = NewtonCore(sub, fit)
        core.take_over(is_dense)
        sub.run.running = "newton"
        self._rescale_at, self.second_order = math.inf, True

    def _active_part(self, core: NewtonCore) -> tuple[Any, list[Any]]:
        """The Hessian and the Jacobians without the rows that are slack and the entries that h holds."""
        diagonals = [each.diagonal() for each in self._jacobians()]
        hessian, blocks = core.hessian.matrix, core.jacobians.blocks
        blocks = [
            block if slopes is None else block[np.flatnonzero(slopes < 1)]
            for block, slopes in zip(blocks, diagonals, strict=False)
        ]
        if self.sub.h.is_zero or diagonals[-1] is None:
            return hessian, blocks
        free = np.flatnonzero(diagonals[-1])
        return hessian[free] if hessian.ndim == 1 else hessian[free][:, free], [
            each[:, free] for each in blocks
        ]

    def _jacobians(self) -> list[Any]:
        """Of the prox of each coupling, and of h. One that is a black box gives None."""
        sub = self.sub
        if sub.h.is_zero:
            return list(sub.point.detail.jacobians)
        own = sub.point.origin or sub.h.prox(sub.point.x, 1 / sub.core.curvature)
        return [*sub.point.detail.jacobians, own.jacobian]

    def _fit(self) -> LeastSquares | None:
        problem = self.sub.problem
        fit = problem.least_squares() if self.sub.is_linear else None
        return fit if fit is not None and fit.whole else None

    def rescale(self) -> bool:
        """Even out the diagonal of the Hessian, as far as products with random vectors reveal it."""
        sub, point = self.sub, self.sub.point
        problem = sub.problem
        usable = problem.h.separable()
        if np.count_nonzero(usable) < 2 or problem.saddles:
            return False
        factor = np.ones(point.x.size)
        for sweep in range(5):  # each takes the square root of the imbalance that is left
            squares = sum(
                self._curvature_times(factor * sub.rng.standard_normal(factor.size)) ** 2
                for _ in range(4 if sweep == 0 else 8)
            )
            sizes = factor * np.sqrt(squares)
            live = usable & (sizes > 0)
            if not live.any():
                return False
            low, middle, high = np.quantile(sizes[live], [0.05, 0.5, 0.95])
            if high < (20 if sweep == 0 else 5) * low and sizes[live].max() < 30 * middle:
                break
            factor[live] /= np.sqrt((sizes[live] / middle).clip(1e-6, 1e6))
        if (factor == 1).all():
            return False
        sub.rescale(scaling.admissible(problem, sub.lagrangian.to_user(factor)))
        return True

    def _curvature_times(self, d: Array) -> Any:
        """As if every row were active."""
        sub, point = self.sub, self.sub.point
        product = hessian_times(sub, point, d, local_units(sub, point))
        if sub.problem.couplings:
            to_user, at = sub.lagrangian.to_user, point.detail.at
            moved = np.array(at.pushforward(moves.tied(sub.problem, to_user(d))))
            for each in sub.lagrangian.envelopes:
                moved[each.rows] *= each.penalty
            product = product + to_user(at.pullback(0.0, moved))
            sub.run.counts.gradient_calls += 1
        return product
