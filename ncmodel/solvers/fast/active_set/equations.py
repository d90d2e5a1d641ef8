"""The damped Newton equations on a face: by a factor, or by conjugate gradients, whichever is cheaper."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, inner, scattered
from ncmodel.linalg.patterns import Matrix, Sparse, TooLarge
from ncmodel.solvers.fast.active_set import factors
from ncmodel.solvers.fast.active_set.faces import Face
from ncmodel.solvers.fast.active_set.factors import Factor, SparsePlan
from ncmodel.solvers.fast.active_set.steps import Step, face_step
from ncmodel.solvers.hessians import CALL_COST, DENSE_RATE, Hessian, Root
from ncmodel.solvers.state import Counts

EXPECTED_PRODUCTS = 12.0  # by conjugate gradients for one step, until they have been tried
MOST_PRODUCTS = 250  # in one solve, where no factor would fit
MOST_SMALL = 200  # entries of a face whose matrix is always held densely
DEPENDENT = 1e-10  # a pivot below this share of its diagonal has lost most of its digits
HARMLESS = 1e-3  # a damping below this share of every pivot leaves the step as it is


class NotConvex(Exception):
    """The damped Hessian is not positive definite on the face."""


class OverBudget(Exception):
    """Conjugate gradients have cost as much as a factor would."""


class Dense:
    """By Cholesky's factor, or by QR where that has lost its digits."""

    resolves, enough = 20, 0.99

    def __init__(self, face: Face, block: Array, damping: float, hessian: Hessian) -> None:
        self.face, self.block, self.diagonal = face, block, face.diagonal(damping)
        self.matrix = block if face.groups is None else block - face.radial(False)
        self.rows: Array | None = None
        factor = factors.cholesky(self.matrix, self.diagonal)
        is_lost = factor is None or (
            factor.pivots is not None and (factor.pivots < DEPENDENT * face.sizes).any()
        )
        if is_lost and damping < 1e-13 and face.groups is None and (root := hessian.root(face.index)):
            factor, self.rows, self.rest = factors.orthogonal(root, self.diagonal), root.rows, root.diagonal
        if factor is None:
            raise NotConvex
        self.factor = factor
        self.free = -factor.solve(face.v)
        self._columns = np.empty((face.v.size, 0))  # of the inverse, for the entries `_known`
        self._known = np.empty(0, int)

    def times(self, step: Array) -> Array:
        product: Array = (
            self.block @ step if self.rows is None else (self.rows @ step) @ self.rows + self.rest * step
        )
        return product

    def solve(self, held: Array | None, step: Array) -> Array:
        if held is None:
            return self.free
        known = np.zeros(held.size, bool)
        known[self._known] = True
        new, rest = np.flatnonzero(held & ~known), np.flatnonzero(~held)
        if not rest.size:
            return step
        # Each column of the inverse takes 2 k^2 flops, and a new factor a third of its rows cubed.
        is_few = 2 * new.size * held.size**2 < rest.size**2 * (rest.size / 3 + 100)
        if self.rows is not None or (is_few and held.size > 50):
            return self._updated(new, step)
        part = self.matrix.take(rest, 0).take(rest, 1)
        factor = factors.cholesky(part, self.diagonal[rest])
        if factor is None:
            return step
        found = step * held
        found[rest] = -factor.solve((self.face.v + self.matrix @ found)[rest])
        return found

    def _updated(self, new: Array, step: Array) -> Array:
        """By the Schur complement, from the factor of the whole face."""
        units = np.zeros((step.size, new.size), order="F")
        units[new, np.arange(new.size)] = 1.0
        self._columns = np.hstack([self._columns, self.factor.solve(units)])
        self._known = known = np.concatenate([self._known, new])
        small = factors.cholesky(self._columns[known], np.zeros(known.size))
        if small is None:
            return step
        found: Array = self.free + self._columns @ small.solve(step[known] - self.free[known])
        found[known] = step[known]
        return found


class Patterned:
    """By a sparse L D L^T. Entries are held by clearing their rows, which keeps the ordering."""

    resolves, enough = 10, 0.9

    def __init__(self, face: Face, block: Sparse, matrix: Sparse, damping: float, plan: SparsePlan) -> None:
        self.face, self.block, self.matrix, self.plan = face, block, matrix, plan
        self.diagonal = face.diagonal(damping)
        if (factor := plan.factor(matrix, self.diagonal)) is None:
            raise NotConvex
        self.factor = factor

    def times(self, step: Array) -> Array:
        product: Array = self.block @ step
        return product

    def solve(self, held: Array | None, step: Array) -> Array:
        if held is None:
            return -self.factor.solve(self.face.v)
        factor = self.plan.factor(self.matrix, self.diagonal, held)
        if factor is None:
            return step
        return np.where(held, step, -factor.solve(self.face.v + self.matrix @ (step * held)))


class Wide:
    """A^T D A with far fewer rows than columns, by Woodbury's identity."""

    resolves, enough = 20, 0.99

    def __init__(self, face: Face, root: Root, damping: float) -> None:
        self.face, self.root, self.diagonal = face, root, face.diagonal(damping)
        self.least = face.diagonal(max(damping, DEPENDENT))  # for the factor; refinement makes up for it
        self.factor = self._factor(slice(None))

    def _factor(self, rest: Array | slice) -> Factor:
        factor = factors.woodbury(Root(self.root.rows[:, rest], self.root.diagonal[rest]), self.least[rest])
        if factor is None:
            raise NotConvex
        return factor

    def times(self, step: Array) -> Array:
        rows, diagonal = self.root
        product: Array = (rows @ step) @ rows + diagonal * step
        return product

    def solve(self, held: Array | None, step: Array) -> Array:
        if held is not None and held.all():
            return step
        rest: Array | slice = slice(None) if held is None else np.flatnonzero(~held)
        factor = self.factor if held is None else self._factor(rest)
        found = step.copy()
        for _ in range(2):
            found[rest] -= factor.solve((self.face.v + self.times(found) + self.diagonal * found)[rest])
        return found


class Iterative:
    """Preconditioned conjugate gradients on Hessian products, stopped at the relative residual `accuracy`."""

    resolves, enough = 3, 0.7

    def __init__(
        self,
        face: Face,
        hessian: Hessian,
        size: int,
        damping: float,
        precondition: Callable[[Array], Array],
        accuracy: float,
        budget: float = math.inf,
    ) -> None:
        self.face, self.hessian, self.size, self.diagonal = face, hessian, size, face.diagonal(damping)
        self.precondition, self.accuracy, self.budget = precondition, accuracy, budget
        self.products = 0
        self._last: tuple[Array, Array] | None = None  # a step and its product
        self._goal = accuracy**2 * inner(face.v, precondition(face.v))

    def times(self, step: Array) -> Array:
        if self._last is None or self._last[0] is not step:
            self._last = step, self._times(step)
        return self._last[1]

    def _times(self, step: Array) -> Array:
        self.products += 1
        if step.size == self.size:
            return self.hessian.times(step)
        whole = scattered(step, self.face.index, self.size)
        found: Array = self.hessian.times(whole)[self.face.index]
        return found

    def _damped(self, step: Array, product: Array) -> Array:
        damped: Array = product + self.diagonal * step - self.face.radial_times(step)
        return damped

    def solve(self, held: Array | None, step: Array) -> Array:
        moves = 1.0 if held is None else ~held
        image = np.zeros(step.size) if held is None else self.times(step)
        residual = -(self.face.v + self._damped(step, image)) * moves
        direction = self.precondition(residual) * moves
        square = inner(residual, direction)
        for _ in range(MOST_PRODUCTS):
            if not square > self._goal:
                break
            if self.products > self.budget:
                raise OverBudget
            product = self._times(direction)
            damped = self._damped(direction, product) * moves
            curvature = inner(direction, damped)
            if not curvature > 0:
                raise NotConvex
            part = square / curvature
            step, image, residual = step + part * direction, image + part * product, residual - part * damped
            scaled = self.precondition(residual) * moves
            square, before = inner(residual, scaled), square
            direction = scaled + (square / before) * direction
        self._last = step, image
        return step


class Lagged(NamedTuple):
    """The last factor, which preconditions later systems."""

    entries: Array
    factor: Factor

    def on(self, face: Face, others: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """On another face: the old inverse for the entries that are in both, and `others` for the rest."""
        if np.array_equal(face.index, self.entries):
            return self.factor.solve
        _, old, new = np.intersect1d(self.entries, face.index, assume_unique=True, return_indices=True)

        def solve(right: Array) -> Array:
            rest = right.copy()
            rest[new] = 0.0
            found, padded = others(rest), np.zeros(self.entries.size)
            padded[old] = right[new]
            found[new] = self.factor.solve(padded)[old]
            return found

        return solve


class Systems:
    """Chooses how each system is solved, from what conjugate gradients have cost so far."""

    def __init__(self, counts: Counts) -> None:
        self.counts = counts
        self._plain, self._helped = EXPECTED_PRODUCTS, EXPECTED_PRODUCTS / 2  # without and with a factor
        self._planned: tuple[int, float] | None = None  # the rows and the cost of the last sparse factor
        self.begin(0)

    def begin(self, size: int) -> None:
        """In other variables."""
        self.size = size
        self.lagged: Lagged | None = None
        self._is_undamped = False
        self._plan: SparsePlan | None = None
        self._spent = 0.0  # on conjugate gradients, since that factor
        self._block: tuple[Hessian, Face, Matrix] | None = None

    def undamped(self) -> Lagged | None:
        """The factor of the last system, if it had one and the damping changed next to nothing."""
        return self.lagged if self._is_undamped else None

    def step(self, face: Face, hessian: Hessian, damping: float, accuracy: float) -> Step:
        """Raises `NotConvex`."""
        count, height, self._is_undamped = face.index.size, hessian.height, False
        is_sparse = hessian.is_sparse and count > MOST_SMALL
        is_wide = count > max(2 * height, MOST_SMALL) and face.groups is None
        if is_wide:
            direct = factors.dense_cost(height) + count * height * (height / DENSE_RATE + 0.01)
        else:
            direct = self._sparse_cost(face) if is_sparse else factors.dense_cost(count)
            direct += 0.0 if self._has_block(face, hessian) else hessian.block_cost(face.index)
        if (found := self._iterated(face, hessian, damping, accuracy, direct)) is not None:
            return found
        self._spent, self.lagged = 0.0, None
        if is_wide and (root := hessian.root(face.index)) is not None:
            wide = Wide(face, root, damping)
            if (wide.least - face.quadratic < HARMLESS * (root.diagonal + face.quadratic)).all():
                self.lagged, self._is_undamped = Lagged(face.index, wide.factor), True
            return face_step(face, damping, wide)
        system: Dense | Patterned | None = None
        if is_sparse:
            system = self._patterned(face, hessian, damping)
        elif count <= factors.MOST_DENSE:
            system = Dense(face, self._block_of(face, hessian, False), damping, hessian)
        if system is None:
            found = self._iterated(face, hessian, damping, accuracy, math.inf)
            assert found is not None
            return found
        pivots = system.factor.pivots
        self.lagged = Lagged(face.index, system.factor)
        self._is_undamped = (
            damping < 1e-9 if pivots is None else bool((damping * face.sizes < HARMLESS * pivots).all())
        )
        return face_step(face, damping, system)

    def _sparse_cost(self, face: Face) -> float:
        """It can grow as fast as a dense one. A face with edges also takes a new plan, and re-solves."""
        count = face.index.size
        rows, cost = self._planned or (count, 2.0 * count)
        cost *= max(count / rows, 1.0) ** 3
        return cost if face.is_open else 3000 + 5 * count + 4 * cost

    def _patterned(self, face: Face, hessian: Hessian, damping: float) -> Patterned | None:
        """None if the factor costs far more than was expected."""
        block = self._block_of(face, hessian, True)
        matrix = block if face.groups is None else sp.csr_array(block - face.radial(True))
        if self._plan is None or not self._plan.fits(matrix):
            count, expected = face.index.size, self._sparse_cost(face)
            try:
                self._plan = SparsePlan(matrix)
            except TooLarge:
                self._planned = count, math.inf
                return None
            self._planned = count, self._plan.cost + matrix.nnz / 30
            if self._sparse_cost(face) > (3 if face.is_open else 1.5) * expected:
                return None
        return Patterned(face, block, matrix, damping, self._plan)

    def _iterated(
        self, face: Face, hessian: Hessian, damping: float, accuracy: float, direct: float
    ) -> Step | None:
        """None if a factor, at the cost `direct`, is expected or proves to be cheaper."""
        product, lagged = hessian.product_cost + CALL_COST + face.index.size / 100, self.lagged
        if lagged is None:  # a factor would serve the next steps too, unless this one is to be the last
            budget, expected = direct / (1 if accuracy < 1e-3 else 3) / product, self._plain
        else:
            product += lagged.entries.size**2 / 3000
            budget, expected = (direct - self._spent) / product, self._helped
        if budget < expected:
            self._helped = max(0.9 * self._helped, EXPECTED_PRODUCTS / 2)
            return None
        precondition = face.preconditioner(damping)
        precondition = precondition if lagged is None else lagged.on(face, precondition)
        system = Iterative(face, hessian, self.size, damping, precondition, accuracy, budget)
        try:
            found = face_step(face, damping, system)
        except OverBudget:
            found = None
        finally:
            self.counts.gradient_calls += system.products
        needed = system.products * (2 if found is None else 1)
        if lagged is None:
            self._plain = needed
        elif self._spent == 0:
            self._helped = needed
        self._spent += system.products * product
        return found

    def _has_block(self, face: Face, hessian: Hessian) -> bool:
        return self._block is not None and self._block[0] is hessian and self._block[1] is face

    def _block_of(self, face: Face, hessian: Hessian, is_sparse: bool) -> Matrix:
        if self._block is None or not self._has_block(face, hessian):
            block = hessian.block(face.index)
            if sp.issparse(block):
                block = block.tocsr() if is_sparse else block.toarray()
            self._block = hessian, face, block
        return self._block[2]
