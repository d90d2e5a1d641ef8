"""What to do when the quasi-Newton steps are slow: rescale the variables, and then turn to Newton's method.

Each remedy is taken once the steps so far have cost about as much as it will.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import SolverError
from ncmodel.solvers import moves
from ncmodel.solvers.fast.multipliers.workspace import Subproblem
from ncmodel.solvers.fast.newton.colouring import MOST_ENTRIES, OutOfReach
from ncmodel.solvers.fast.newton.costs import factor_cost, planning_cost
from ncmodel.solvers.fast.newton.second_order import hessian_diagonal, hessian_product
from ncmodel.solvers.fast.newton.semismooth import NewtonCore
from ncmodel.solvers.fast.scaling import units as scaling
from ncmodel.solvers.fast.scaling.hessian_rows import evening_factors
from ncmodel.solvers.hessians import DENSE_RATE, product_cost
from ncmodel.solvers.oracles import LeastSquares

NEWTON_STEPS = 20  # that a solve is expected to need
RESCALE_AFTER = 150  # quasi-Newton steps, before the variables of a large model are first rescaled
NEWTON_AFTER = 50  # likewise, before the cost of Newton's method is first estimated


class Escalation:
    def __init__(self, sub: Subproblem, head_start: float) -> None:
        """`head_start` counts as steps already taken. If it is infinite, Newton's method runs at once."""
        self.sub, self.steps = sub, 0
        self._head_start = math.inf if sub.run.engine == "newton" else head_start
        self._rescale_at: float = RESCALE_AFTER if sub.point.x.size > scaling.SMALL else math.inf
        self._newton_at = (
            math.inf if sub.run.engine == "quasi-newton" else max(NEWTON_AFTER - self._head_start, 0)
        )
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
                due = next(self._plan, math.inf)
            except OutOfReach:
                due = math.inf
            self._newton_at = due if due == math.inf else due - self._head_start
        if self.sub.run.engine == "newton" and not self.second_order:
            raise SolverError(
                "Newton's method cannot take this model: a prox or a maximum has no Jacobian, or a matrix "
                "would not fit in memory. Leave the engine to the solver."
            )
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
        if reading and (work := problem.work()) is not None:  # the matrices are planned once, and not read
            reading = planning_cost(work) / (step + work.gradient)
        yield reading
        core, scale = NewtonCore(sub, fit), sub.lagrangian.scale
        core.move_to(sub.point)
        while True:
            factor, is_dense = factor_cost(*self._active_part(core))
            price = NEWTON_STEPS * ((newton + factor) / step + core.jacobians.cost() / 3)
            if sub.walls.are_suspected():  # quasi-Newton steps get nowhere near them
                price /= 5
            if self.steps + self._head_start >= price and price < math.inf:
                break
            yield min(price, 2 * self.steps + 1 + self._head_start) if price < math.inf else price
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
        """Whether the variables have new scales."""
        sub, problem = self.sub, self.sub.problem
        usable = problem.h.separable()
        if np.count_nonzero(usable) < 2 or problem.saddles:
            return False
        factor = evening_factors(self._curvature(), usable, sub.rng)
        if factor is not None:
            sub.rescale(scaling.admissible(problem, sub.lagrangian.to_user(factor)))
        return factor is not None

    def _curvature(self) -> Callable[[Array], Array]:
        """The product with the subproblem's Hessian, as if every row were active."""
        sub, at = self.sub, self.sub.point.detail.at
        of_lagrangian, to_user = hessian_product(sub, sub.point), sub.lagrangian.to_user

        def times(d: Array) -> Array:
            moved = np.array(at.pushforward(moves.tied(sub.problem, to_user(d))))
            for each in sub.lagrangian.envelopes:
                moved[each.rows] *= each.penalty
            sub.run.counts.gradient_calls += 1
            product: Array = of_lagrangian(d) + to_user(at.pullback(0.0, moved))
            return product

        return times if sub.problem.couplings else of_lagrangian
