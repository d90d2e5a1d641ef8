"""What to do when the quasi-Newton steps are slow: rescale the variables, and then turn to Newton's method.

Each remedy is taken once the steps so far have cost about as much as it will. Costs are estimated from sizes,
in microseconds, and never from a clock, so that a solve can be repeated exactly.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.solvers.fast import scaling
from ncmodel.solvers.fast.derivatives import hessian_diagonal, hessian_times
from ncmodel.solvers.fast.newton import NewtonCore
from ncmodel.solvers.fast.newton_system import long_rows
from ncmodel.solvers.fast.probing import MOST_ENTRIES
from ncmodel.solvers.fast.subproblem import Subproblem
from ncmodel.solvers.oracles import LeastSquares

NEWTON_STEPS = 20  # that a solve is expected to need
RESCALE_AFTER = 150
FLOPS = 2e4  # in a microsecond, for a product of matrices


class Escalation:
    def __init__(self, sub: Subproblem, second_order: bool) -> None:
        self.sub, self.steps = sub, 0
        self._rescale_at: float = RESCALE_AFTER if sub.point.x.size > scaling.SMALL else math.inf
        self._newton_at: float = 1 if second_order else 50
        self._is_costed = second_order
        self.second_order = False

    def is_due(self) -> bool:
        self.steps += 1
        return self.steps >= self._newton_at or self.steps >= self._rescale_at

    def escalate(self) -> bool:
        """Whether the subproblem has a new core."""
        sub = self.sub
        if self.steps >= self._rescale_at:
            self._rescale_at *= 4
            return self._rescale()
        if sub.problem.saddles or any(each is None for each in self._jacobians()):
            self._newton_at = math.inf
            return False
        if not self._is_costed:
            self._is_costed, self._newton_at = True, self._newton_price()
            return False
        self._newton_at = self._rescale_at = math.inf
        sub.core, self.second_order = NewtonCore(sub, self._fit()), True
        return True

    def _jacobians(self) -> list[Any]:
        """Of the prox of each coupling, and of h. One that is a black box gives None."""
        sub = self.sub
        if sub.h.is_zero:
            return list(sub.point.detail.jacobians)
        own = sub.point.origin or sub.h.prox(sub.point.x, 1 / sub.core.curvature)
        return [*sub.point.detail.jacobians, own.jacobian]

    def _fit(self) -> LeastSquares | None:
        problem = self.sub.problem
        fit = problem.least_squares() if all(each.affine for each in problem.couplings) else None
        return fit if fit is not None and fit.whole else None

    def _newton_price(self) -> float:
        """In quasi-Newton steps."""
        sub, point = self.sub, self.sub.point
        problem, size = sub.problem, point.x.size
        step, newton, once = 100 + 0.05 * (size + problem.rows), 500.0, 0.0
        dense_rows, is_sparse = 0.0, False
        for coupling, matrix in zip(problem.couplings, sub.matrices, strict=True):
            rows = coupling.outer.size
            if matrix is None:
                once += min(rows, size) / 3 * (1 if coupling.affine else 3)
                is_sparse = True
            elif sp.issparse(matrix):
                step += matrix.nnz / 300
                dense_rows += np.count_nonzero(long_rows(sp.csr_array(matrix)))
                is_sparse = True
            else:
                step += matrix.size / 1500
                dense_rows += rows
        jacobians = self._jacobians()
        for jacobian, rows in zip(
            jacobians, [*(each.outer.size for each in problem.couplings), size], strict=False
        ):
            if size > scaling.SMALL and jacobian.diagonal() is None and jacobian.matrix() is None:
                if max(rows, size) * size > MOST_ENTRIES:
                    return math.inf
                step += rows**1.5 / 100
                newton += (8 * size * rows**1.5 + size**3 / 3) / FLOPS + 0.03 * rows * size
        if self._fit() is None and (size <= 10 or hessian_diagonal(sub, point) is None):
            once += size
        newton += dense_rows * size * min(dense_rows, size) / FLOPS + is_sparse * (size > scaling.SMALL) * (
            1000 + 5 * size
        )
        return once + NEWTON_STEPS * newton / step

    def _rescale(self) -> bool:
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
        product = hessian_times(sub, point, d)
        if sub.problem.couplings:
            to_user, at = sub.lagrangian.to_user, point.detail.at
            moved = np.array(at.pushforward(scaling.tied(sub.problem, to_user(d))))
            for each in sub.lagrangian.envelopes:
                moved[each.rows] *= each.penalty
            product = product + to_user(at.pullback(0.0, moved))
            sub.run.counts.gradient_calls += 1
        return product
