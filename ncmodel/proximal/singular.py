"""Absolutely symmetric functions of the singular values: the nuclear and spectral norms and their balls."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.linalg.decompose import fresh_eigh, remember, singular_values
from ncmodel.proximal.base import ProxFunction, ProxJacobian, ProxPoint
from ncmodel.proximal.bases import SingularBasis
from ncmodel.proximal.common import balanced_step, quietly, ratio, undefined
from ncmodel.proximal.jacobians import Corrected, Deferred, Diagonal
from ncmodel.proximal.spectral import TIE, SpectralFunction, ValueMap, assemble, value_map

# A thin matrix is swept in bands whose products, of about this size, stay in the cache.
BAND_ENTRIES = 100_000
GRAM_FLOOR = 1e-4  # of the largest singular value; from a Gram matrix, a value this small has 8 digits


class OnSingularValues(SpectralFunction):
    """inner(singular values of X), for an inner that ignores the order and the signs of its entries."""

    def __init__(self, shape: tuple[int, int], inner: ProxFunction) -> None:
        super().__init__(shape[0] * shape[1], min(shape), inner)
        self.shape = (shape[0], shape[1])

    def _spectrum(self, x: Array) -> Array:
        return singular_values(x.reshape(self.shape))

    @quietly
    def prox(self, u: Array, step: float) -> ProxPoint:
        if self.inner.is_zero:
            return ProxPoint(u.astype(float), 0.0, np.zeros(self.size), Diagonal(self.size, 1.0))
        matrix = u.reshape(self.shape)
        basis = SingularBasis(matrix)
        if not math.isfinite(length(basis.values)):
            return undefined(self.size)
        at = self.inner.prox(basis.values, step)
        if not (basis.resolves(at.point) and basis.resolves(at.subgradient)):
            basis = SingularBasis(matrix, by_gram=False)
            at = self.inner.prox(basis.values, step)
        point, subgradient = assemble(matrix, basis, at, step)
        remember(self, "svd", point, np.minimum.accumulate(at.point), basis.vectors)
        jacobian = None if at.jacobian is None else Deferred(_jacobian, basis, at, step)
        return ProxPoint(point.ravel(), at.value, subgradient.ravel(), jacobian)

    @quietly
    def shrink(self, u: Array, step: float) -> ProxPoint:
        """The prox without its Jacobian. Where it sets the small values to 0, one Gram matrix is enough."""
        matrix = u.reshape(self.shape)
        is_wide = self.shape[0] < self.shape[1]
        gram = matrix @ matrix.T if is_wide else matrix.T @ matrix
        if not 1e-200 < gram.trace() < 1e200:
            return self.prox(u, step)
        squares, vectors = fresh_eigh(gram)
        values = np.sqrt(np.maximum(squares[::-1], 0.0))
        at = self.inner.prox(values, step)
        kept, floor = at.point != 0, GRAM_FLOOR * values[0]
        if (values[kept] < floor).any() or not step * at.subgradient.max() >= floor:
            return self.prox(u, step)
        basis = vectors[:, ::-1][:, kept]
        shrunk = basis * (at.point[kept] / values[kept])
        point = (shrunk @ (basis.T @ matrix) if is_wide else (matrix @ basis) @ shrunk.T).ravel()
        subgradient = u - point
        subgradient /= step
        return ProxPoint(point, at.value, subgradient)

    @quietly
    def project(self, u: Array) -> Array:
        if self.is_indicator:
            return self.prox(u, 1.0).point
        if self.inner.radius() == math.inf:  # a symmetric convex domain with a ray in it is everything
            return u
        basis = SingularBasis(u.reshape(self.shape), by_gram=False)
        nearest = self.inner.project(basis.values)
        return u if np.array_equal(nearest, basis.values) else basis.compose(nearest).ravel()

    def bounds(self) -> tuple[Array, Array]:
        reach = float(self.inner.bounds()[1].max(initial=0.0))
        return np.broadcast_to(-reach, self.size), np.broadcast_to(reach, self.size)

    def diameter(self) -> float:
        return 2 * self.radius()

    @quietly
    def multipliers(self, x: Array, subgradient: Array) -> dict[str, Array]:
        step = balanced_step(x, subgradient)
        return self._multipliers(SingularBasis((x + step * subgradient).reshape(self.shape), False), step)


def _jacobian(basis: SingularBasis, at: ProxPoint, step: float) -> ProxJacobian:
    values = value_map(at, step)
    terms = [(np.array([weight]), basis.compose(factor).reshape(1, -1)) for weight, factor in values.terms]
    return Corrected(SingularJacobian(basis, values), terms)


class SingularJacobian(ProxJacobian):
    """For a tall matrix, with G = U^T H V and the ratios g = z / sigma:

        P H = H V diag(g) V^T + U ((S - g) * G + T * G^T) V^T,

    where S + T and S - T are the divided differences at (sigma_i, sigma_j) and (sigma_i, -sigma_j).
    Most values share one ratio, `level`; only the rows and columns of G of the r others are formed.
    """

    def __init__(self, basis: SingularBasis, values: ValueMap) -> None:
        self.shape, self.wide = basis.shape, basis.wide
        sigma = values.point + values.moved
        ratios = np.where(sigma > TIE * values.point.max(), ratio(values.point, sigma), values.slopes)
        self.level = float(values.slopes[sigma.size // 2])
        bulk = (values.slopes == self.level) & (np.abs(ratios - self.level) <= TIE)
        if 2 * np.count_nonzero(bulk) < sigma.size:
            self.level = 0.0
            bulk = (values.slopes == 0) & (ratios == 0)
        self.active = active = (~bulk).nonzero()[0]
        self.left, self.right = basis.left(np.arange(sigma.size)), basis.right
        self.chosen_left = self.left.take(active, axis=1) if bulk.any() else self.left
        self.chosen_right = self.right.take(active, axis=1)
        along, across = values.differences(active), values.differences(active, -1.0)
        mean, self.twist = (along + across) / 2, (along - across) / 2
        self.on_rows, self.on_columns, self.bulk = mean - ratios, mean - ratios[active, None], bulk
        self.outer = ratios[active] - self.level
        self.whole = 2 * active.size > sigma.size  # then all of G is cheaper than its rows and columns apart

    def _products(self, rows: Array, band: slice) -> tuple[Array, Array, Array]:
        """On a band of rows of each tall H: the active columns of H V, and shares of U^T H and of G."""
        matrices = rows.reshape(-1, *self.shape)
        tall = (matrices.swapaxes(1, 2) if self.wide else matrices)[:, band]
        turned = tall @ self.chosen_right
        if self.whole:
            return turned, self.left[band].T @ tall, np.zeros(())
        return turned, self.chosen_left[band].T @ tall, turned.swapaxes(1, 2) @ self.left[band]

    def _weigh(self, front: Array, columns: Array) -> tuple[Array, Array, Array, Array]:
        """The active rows and the transposed active columns of G, and the same of (S - g) * G + T * G^T."""
        across = front @ self.right
        if self.whole:
            across, columns = across[:, self.active], across.swapaxes(1, 2)[:, self.active]
        on_rows = self.on_rows * across + self.twist * columns
        return across, columns, on_rows, self.bulk * (self.on_columns * columns + self.twist * across)

    def apply(self, rows: Array) -> Array:
        turned, front, columns = self._products(rows, slice(None))
        _, _, on_rows, on_columns = self._weigh(front, columns)
        turned *= self.outer
        if self.bulk.any():
            turned += self.left @ on_columns.swapaxes(1, 2)
        product = turned @ self.chosen_right.T
        product += self.chosen_left @ (on_rows @ self.right.T)
        flat: Array = (product.swapaxes(1, 2) if self.wide else product).reshape(rows.shape)
        if self.level:
            flat += self.level * rows
        return flat

    def gram(self, rows: Array) -> Array:
        product: Array = self.level * (rows @ rows.T) if self.level else np.zeros((len(rows), len(rows)))
        height = max(BAND_ENTRIES // max(len(rows) * self.active.size, 1), 2 * len(self.right))
        front = columns = np.zeros(())
        for start in range(0, len(self.left), height):
            turned, more_front, more_columns = self._products(rows, slice(start, start + height))
            front, columns = front + more_front, columns + more_columns
            product += _pairings(turned, turned * self.outer)
        across, columns, on_rows, on_columns = self._weigh(front, columns)
        product += _pairings(across, on_rows) + _pairings(columns, on_columns)
        return product


def _pairings(first: Array, second: Array) -> Array:
    """The inner product of each matrix of one stack with each of the other."""
    shape = len(first), first.shape[1] * first.shape[2]
    products: Array = first.reshape(shape) @ second.reshape(shape).T
    return products
