"""Absolutely symmetric functions of the singular values: the nuclear and spectral norms and their balls."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.linalg.decompose import remember, singular_values
from ncmodel.proximal.base import ProxFunction, ProxJacobian, ProxPoint
from ncmodel.proximal.bases import SingularBasis
from ncmodel.proximal.common import balanced_step, quietly, ratio, undefined
from ncmodel.proximal.jacobians import Corrected, Deferred, Diagonal
from ncmodel.proximal.spectral import TIE, SpectralFunction, ValueMap, assemble, value_map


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
        self.chosen_left, self.chosen_right = self.left[:, active], self.right[:, active]
        along, across = values.differences(active), values.differences(active, -1.0)
        mean, self.twist = (along + across) / 2, (along - across) / 2
        self.on_rows, self.on_columns, self.bulk = mean - ratios, mean - ratios[active, None], bulk
        self.outer = ratios[active, None] - self.level

    def _pieces(self, rows: Array) -> tuple[Array, Array, Array, Array, Array]:
        """(H V)^T, and the rows and transposed columns of G, for the active values; then P's weights on G."""
        matrices = rows.reshape(-1, *self.shape)
        tall = matrices.swapaxes(1, 2) if self.wide else matrices
        turned = self.chosen_right.T @ tall.swapaxes(1, 2)
        columns = turned @ self.left
        across = self.chosen_left.T @ tall @ self.right if self.bulk.any() else columns.swapaxes(1, 2)
        on_rows = self.on_rows * across + self.twist * columns
        return turned, across, columns, on_rows, self.bulk * (self.on_columns * columns + self.twist * across)

    def apply(self, rows: Array) -> Array:
        turned, _, _, on_rows, on_columns = self._pieces(rows)
        turned *= self.outer
        turned += on_columns @ self.left.T
        if self.wide:
            product = self.chosen_right @ turned
            product += (on_rows @ self.right.T).swapaxes(1, 2) @ self.chosen_left.T
        else:
            product = turned.swapaxes(1, 2) @ self.chosen_right.T
            product += self.chosen_left @ (on_rows @ self.right.T)
        flat: Array = product.reshape(rows.shape)
        if self.level:
            flat += self.level * rows
        return flat

    def gram(self, rows: Array) -> Array:
        turned, across, columns, on_rows, on_columns = self._pieces(rows)
        product = self.level * (rows @ rows.T) if self.level else np.zeros((len(rows), len(rows)))
        for plain, weighted in ((turned, turned * self.outer), (across, on_rows), (columns, on_columns)):
            product += np.tensordot(plain, weighted, ((1, 2), (1, 2)))
        return product
