"""The Jacobian of g and the Hessian of the Lagrangian as matrices, in the scaled variables."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, inner, length
from ncmodel.solvers import moves
from ncmodel.solvers.fast import scaling
from ncmodel.solvers.fast.descent.point import Point
from ncmodel.solvers.fast.multipliers.workspace import Subproblem
from ncmodel.solvers.fast.newton.colouring import Prober
from ncmodel.solvers.oracles import LeastSquares


class Jacobians:
    """One dense or sparse matrix for each coupling."""

    def __init__(self, sub: Subproblem) -> None:
        self.sub, size = sub, sub.point.x.size
        self._probers = [Prober(each.outer.size, size, sub.rng) for each in sub.problem.couplings]
        self.blocks: list[Any] = [None if matrix is None else self._scaled(matrix) for matrix in sub.matrices]

    def _scaled(self, matrix: Any) -> Any:
        problem, scale = self.sub.problem, self.sub.lagrangian.scale
        size = matrix.shape[1]
        if sp.issparse(matrix):
            dense = (
                size <= scaling.SMALL
                and matrix.shape[0] * size < 1e5
                or matrix.nnz > 0.15 * math.prod(matrix.shape)
            )
            matrix = matrix.toarray() if dense else sp.csr_array(matrix)
        if problem.symmetrize is not None:
            every = np.arange(size)
            twins = np.rint(2 * problem.symmetrize(every.astype(float)) - every).astype(int)
            matrix = (matrix + matrix[:, twins]) / 2
        if scale is None:
            return matrix
        return sp.csr_array(matrix @ sp.diags_array(scale)) if sp.issparse(matrix) else matrix * scale

    def move_to(self, point: Point) -> None:
        sub, at = self.sub, point.detail.at
        problem, to_user = sub.problem, sub.lagrangian.to_user
        for index, coupling in enumerate(problem.couplings):
            if coupling.affine and self.blocks[index] is not None:
                continue

            def product(d: Array) -> Array:
                return np.asarray(at.pushforward(moves.tied(problem, to_user(d)))[coupling.rows])

            def transposed(p: Array) -> Array:
                sub.run.counts.gradient_calls += 1
                multipliers = np.zeros(problem.rows)
                multipliers[coupling.rows] = p
                return to_user(at.pullback(0.0, multipliers))

            self.blocks[index] = self._probers[index].read(product, transposed)

    def cost(self) -> int:
        """The products that each move takes."""
        couplings = self.sub.problem.couplings
        return sum(
            prober.cost for prober, each in zip(self._probers, couplings, strict=True) if not each.affine
        )

    def times(self, d: Array) -> list[Array]:
        return [block @ d for block in self.blocks]

    def transposed(self, p: Array) -> Array | float:
        return sum(
            (
                p[each.rows] @ block
                for each, block in zip(self.sub.problem.couplings, self.blocks, strict=True)
            ),
            0.0,
        )


def local_units(sub: Subproblem, point: Point) -> Array:
    """For each entry, a distance over which f can be expected to be nearly quadratic."""
    sizes = np.abs(point.x)
    typical = length(sizes) / math.sqrt(sizes.size) or 1.0
    return moves.tied(sub.problem, np.minimum(np.maximum(sizes, 0.1 * typical), sub.walls.distances(point.x)))


def hessian_times(sub: Subproblem, point: Point, d: Array, units: Array) -> Array:
    """The Hessian of f + <p, g> times a direction, by a difference of gradients."""
    problem, to_user, p = sub.problem, sub.lagrangian.to_user, point.detail.multipliers
    held = point.detail.held
    d = moves.tied(problem, d if held is None else d * ~held)
    if not d.any():
        return d
    step = 1e-7 / float(np.abs(d / units).max())
    for signed in (step, -step, 1e-4 * step, -1e-4 * step):  # the point may lie on the edge of the domain
        sub.run.counts.gradient_calls += 1
        z = point.x + signed * d
        at = problem.evaluate(to_user(z))
        if math.isfinite(at.value):
            change: Array = (to_user(at.pullback(1.0, p)) - point.gradient) / signed
            if held is not None:
                change[held] = 0.0
            if math.isfinite(inner(change, change)):
                return change
        sub.walls.notice(point.x, z)
    return np.zeros(d.size)


def hessian_diagonal(sub: Subproblem, point: Point) -> Array | None:
    """The diagonal, if two probes agree that there is nothing else."""
    units = local_units(sub, point)
    first, second = (units * moves.tied(sub.problem, sub.rng.uniform(0.5, 1.5, units.size)) for _ in range(2))
    diagonal: Array = hessian_times(sub, point, first, units) / first
    image = hessian_times(sub, point, second, units)
    allowed = 1e-4 * length(image) + 1e-7 * length(point.gradient)
    return diagonal if length(diagonal * second - image) <= allowed else None


class Hessian:
    """`matrix` is a diagonal (1-D), dense or sparse. It is read again when it mispredicts the gradient."""

    def __init__(self, sub: Subproblem, fit: LeastSquares | None) -> None:
        self.sub, self.fit = sub, fit
        self.matrix: Any = None
        self._prober = Prober(sub.point.x.size, sub.point.x.size, sub.rng)
        self._is_stale, self._age = True, 0

    def move_to(self, point: Point) -> None:
        sub = self.sub
        if self.fit is not None:  # Gauss-Newton
            sub.run.counts.gradient_calls += 1
            jacobian = sub.lagrangian.to_user(self.fit.linearize(point.detail.x)[1])
            self.matrix = jacobian.T @ (2 * self.fit.weights[:, None] * jacobian)
            return
        cheap = self.matrix is None or self.matrix.ndim == 1 or self._age >= self._prober.cost / 20
        if not (self._is_stale and cheap):
            return
        self._is_stale, self._age = False, 0
        if point.x.size > 10 and (self.matrix is None or self.matrix.ndim == 1):
            self.matrix = hessian_diagonal(sub, point)
            if self.matrix is not None:
                return

        units = local_units(sub, point)
        # H diag(units) is read, and each pair of entries of H is taken mostly from the longer difference.
        scaled = self._prober.read(
            lambda d: hessian_times(sub, point, units * d, units),
            lambda d: units * hessian_times(sub, point, d, units),
        )
        if sp.issparse(scaled):
            self.matrix = sp.coo_array(scaled + scaled.T)
            self.matrix.data /= units[self.matrix.row] + units[self.matrix.col]
            self.matrix = self.matrix.tocsr()
        else:
            self.matrix = (scaled + scaled.T) / (units[:, None] + units)

    def diagonal(self) -> Array:
        entries: Array = self.matrix if self.matrix.ndim == 1 else self.matrix.diagonal()
        return entries

    def times(self, d: Array) -> Array:
        product: Array = self.matrix * d if self.matrix.ndim == 1 else self.matrix @ d
        return product

    def learn(self, s: Array, y: Array, felt: float) -> None:
        """The step s changed the Lagrangian's gradient by y. Errors far below `felt` do not matter."""
        self._age += 1
        error = y - self.times(s)
        size = length(error)
        if self.fit is not None or size <= 0.02 * felt:
            return
        self._is_stale = True
        overlap = inner(error, s)
        if (
            isinstance(self.matrix, np.ndarray)
            and self.matrix.ndim == 2
            and abs(overlap) > 1e-2 * size * length(s)
        ):
            self.matrix = self.matrix + np.outer(error, error / overlap)

    def distrust(self) -> None:
        self._is_stale, self._age = True, self._age + 1
