"""Where Newton's method gets f and its Hessian: a linear model, a least-squares fit, products or matrices."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, length
from ncmodel.linalg.patterns import Matrix
from ncmodel.solvers.fast.descent.point import Point
from ncmodel.solvers.hessians import CALL_COST, Hessian, Root, product_cost
from ncmodel.solvers.oracles import Composite, Derivatives, LeastSquares, Linearization, LinearModel
from ncmodel.solvers.state import Counts
from ncmodel.solvers.tolerances import scrambled

SLOW_STEPS = 3  # of Gauss-Newton, after which the residuals' own curvature is worth its cost


class Explicit:
    """A Hessian that is at hand as a dense or sparse matrix."""

    height = math.inf

    def __init__(
        self, matrix: Matrix, rows: Array | None = None, convex: Callable[[], Hessian] | None = None
    ) -> None:
        """`rows` is R with matrix = R^T R, and `convex` gives a stand-in that curves nowhere down."""
        self.matrix, self.rows, self.convex = matrix, rows, convex
        self.product_cost, self.is_sparse = product_cost(matrix) / 2, sp.issparse(matrix)

    def times(self, direction: Array) -> Array:
        product: Array = self.matrix @ direction
        return product

    def sizes(self) -> Array:
        sizes: Array = np.abs(self.matrix.diagonal())
        return sizes

    def block(self, index: Array) -> Matrix:
        if index.size == self.matrix.shape[0]:
            return self.matrix
        return self.matrix[index][:, index] if self.is_sparse else self.matrix.take(index, 0).take(index, 1)

    def block_cost(self, index: Array) -> float:
        return 0.0

    def root(self, index: Array) -> Root | None:
        return None if self.rows is None else Root(self.rows[:, index], np.zeros(index.size))

    def convexified(self) -> Hessian | None:
        return None if self.convex is None else self.convex()


class Implicit:
    """A Hessian that is known by its products alone. It has the same size along every entry."""

    height, product_cost, is_sparse = math.inf, CALL_COST, False

    def __init__(self, times: Callable[[Array], Array], size: int) -> None:
        self._times, self.size = times, size

    def times(self, direction: Array) -> Array:
        return self._times(direction)

    def sizes(self) -> Array:
        return np.full(self.size, length(self._times(scrambled(np.ones(self.size)))) / self.size**0.5)

    def block(self, index: Array) -> Matrix:
        columns = np.array([self._times(np.eye(1, self.size, entry)[0])[index] for entry in index])
        return (columns + columns.T) / 2

    def block_cost(self, index: Array) -> float:
        return index.size * 2 * CALL_COST

    def root(self, index: Array) -> Root | None:
        return None

    def convexified(self) -> Hessian | None:
        return None


class Source(ABC):
    evaluate: Callable[[Array], Linearization]
    is_quadratic = False
    is_exact = True
    backtracks = 8  # along one step, before the damping is raised and a new step is solved for
    caution = 0.3  # the share of a step's shortening that the next damping takes on
    stretches = True  # a step that gains more than foreseen is tried at greater lengths
    memory = 0.1  # the damping's scale for an entry falls to no less than this share in a step

    @abstractmethod
    def hessian(self, point: Point) -> Hessian: ...

    def learn(self, old: Point, new: Point) -> None:  # noqa: B027
        """Of a step that was taken."""


class OfModel(Source):
    def __init__(self, model: LinearModel) -> None:
        self.model, self.evaluate, self.is_quadratic = model, model, model.is_quadratic

    def hessian(self, point: Point) -> Hessian:
        return self.model.hessian(point.x)


class OfMatrices(Source):
    def __init__(self, problem: Composite, derivatives: Derivatives, counts: Counts) -> None:
        self.evaluate, self.derivatives, self.counts = problem.evaluate, derivatives, counts

    def hessian(self, point: Point) -> Hessian:
        self.counts.gradient_calls += 1
        return Explicit(self.derivatives(point.x).hessian(1.0, None))


class OfProducts(Source):
    """For a few variables, a product for each column is cheaper than planning the matrix."""

    def __init__(self, problem: Composite, counts: Counts, is_few: bool = True) -> None:
        assert problem.hessian_product is not None
        self.evaluate, self.product = problem.evaluate, problem.hessian_product
        self.counts, self.is_few = counts, is_few

    def matrix(self, x: Array) -> Array:
        self.counts.gradient_calls += x.size
        columns = np.array(list(map(self.product(x, 1.0, None), np.eye(x.size))))
        symmetric: Array = (columns + columns.T) / 2
        return symmetric

    def hessian(self, point: Point) -> Hessian:
        if self.is_few:
            return Explicit(self.matrix(point.x))
        return Implicit(self.product(point.x, 1.0, None), point.x.size)


class OfFit(OfProducts):
    """Levenberg and Marquardt's method, with Gauss and Newton's matrix until large residuals slow it."""

    backtracks, caution, stretches, memory = 1, 1.0, False, 1.0

    def __init__(self, problem: Composite, fit: LeastSquares, counts: Counts) -> None:
        super().__init__(problem, counts)
        self.fit, self.roots, self.is_exact = fit, np.sqrt(2 * fit.weights)[:, None], False
        self._slow = 0

    def gauss_newton(self, x: Array) -> Explicit:
        self.counts.gradient_calls += 1
        rows = self.roots * self.fit.linearize(x)[1]
        return Explicit(rows.T @ rows, rows)

    def hessian(self, point: Point) -> Hessian:
        self.is_exact = self._slow >= SLOW_STEPS
        if not self.is_exact:
            return self.gauss_newton(point.x)
        return Explicit(self.matrix(point.x), None, lambda: self.gauss_newton(point.x))

    def learn(self, old: Point, new: Point) -> None:
        assert old.v is not None and new.v is not None
        is_level = new.f > 0.999 * old.f
        self._slow = self._slow + (length(new.v) > 0.3 * length(old.v)) if is_level else 0
