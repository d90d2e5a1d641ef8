"""The Jacobian of g and the Hessian of the Lagrangian as matrices, in the scaled variables.

They come from `Composite.derivatives`. Without it they are read from products, which for a `Composite` of
plain functions are differences of gradients.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, inner, length
from ncmodel.linalg.patterns import pattern_of, with_entries
from ncmodel.solvers import moves
from ncmodel.solvers.fast.descent.point import Point
from ncmodel.solvers.fast.multipliers.workspace import Subproblem
from ncmodel.solvers.fast.newton.colouring import Prober
from ncmodel.solvers.fast.scaling import units as scaling
from ncmodel.solvers.oracles import Expansion, LeastSquares


class Exact:
    """The problem's own matrices at the latest point. They are planned when they are first asked for."""

    def __init__(self, sub: Subproblem) -> None:
        self.sub = sub
        self._last: tuple[Array, Expansion] | None = None

    def at(self, point: Point) -> Expansion | None:
        x, derivatives = point.detail.x, self.sub.problem.derivatives()
        if derivatives is None:
            return None
        if self._last is None or self._last[0] is not x:
            self.sub.run.counts.gradient_calls += 1
            self._last = x, derivatives(x)
        return self._last[1]


class Jacobians:
    """One dense or sparse matrix for each coupling."""

    def __init__(self, sub: Subproblem, exact: Exact) -> None:
        self.sub, self.exact, size = sub, exact, sub.point.x.size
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
            if (expansion := self.exact.at(point)) is not None:
                self.blocks[index] = self._scaled(expansion.jacobian()[coupling.rows])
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
        if all(each.affine for each in couplings) or self.sub.problem.derivatives() is not None:
            return 0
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


def hessian_product(sub: Subproblem, point: Point) -> Callable[[Array], Array]:
    """By the Hessian of f + <p, g>. Entries with an infinite slope against a bound are left out."""
    problem, to_user, detail = sub.problem, sub.lagrangian.to_user, point.detail
    if problem.hessian_product is None:
        return partial(_differenced, sub, point, local_units(sub, point))
    product = problem.hessian_product(detail.x, 1.0, detail.multipliers)

    def times(d: Array) -> Array:
        sub.run.counts.gradient_calls += 1
        return _finite(to_user(product(moves.tied(problem, to_user(d)))))

    return times


def _finite(entries: Array) -> Array:
    return entries if math.isfinite(entries.sum()) else np.nan_to_num(entries, posinf=0.0, neginf=0.0)


def _differenced(sub: Subproblem, point: Point, units: Array, d: Array) -> Array:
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
    times = hessian_product(sub, point)
    diagonal: Array = times(first) / first
    image = times(second)
    allowed = 1e-4 * length(image) + 1e-7 * length(point.gradient)
    return diagonal if length(diagonal * second - image) <= allowed else None


class Hessian:
    """`matrix` is a diagonal (1-D), dense or sparse. If it has to be read from products, that is done
    again only when it mispredicts the gradient.
    """

    def __init__(self, sub: Subproblem, fit: LeastSquares | None, exact: Exact) -> None:
        self.sub, self.fit, self.exact = sub, fit, exact
        self._is_exact = False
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
        if self.matrix is not None and sub.problem.quadratic and sub.is_linear:
            return
        cheap = self.matrix is None or self.matrix.ndim == 1 or self._age >= self._prober.cost / 20
        if not (self._is_exact or (self._is_stale and cheap)):
            return
        self._is_stale, self._age = False, 0
        if point.x.size > 10 and (self.matrix is None or self.matrix.ndim == 1):
            self.matrix = hessian_diagonal(sub, point)
            if self.matrix is not None:
                self._is_exact = sub.problem.hessian_product is not None
                return
        if (expansion := self.exact.at(point)) is not None:
            self.matrix, self._is_exact = self._scaled(expansion.hessian(1.0, point.detail.multipliers)), True
            return
        units, times, self._is_exact = local_units(sub, point), hessian_product(sub, point), False
        # H diag(units) is read, and each pair of entries of H is taken mostly from the longer difference.
        scaled = self._prober.read(lambda d: times(units * d), lambda d: units * times(d))
        if sp.issparse(scaled):
            self.matrix = sp.coo_array(scaled + scaled.T)
            self.matrix.data /= units[self.matrix.row] + units[self.matrix.col]
            self.matrix = self.matrix.tocsr()
        else:
            self.matrix = (scaled + scaled.T) / (units[:, None] + units)

    def _scaled(self, matrix: Any) -> Any:
        scale = self.sub.lagrangian.scale
        if sp.issparse(matrix) and matrix.shape[0] <= scaling.SMALL:
            matrix = matrix.toarray()
        if not sp.issparse(matrix):
            return _finite(matrix if scale is None else scale[:, None] * matrix * scale)
        rows, columns, _ = pattern_of(matrix)
        return with_entries(
            matrix, _finite(matrix.data if scale is None else matrix.data * scale[rows] * scale[columns])
        )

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
        if self.fit is not None or self._is_exact or size <= 0.02 * felt:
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
