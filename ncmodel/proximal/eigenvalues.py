"""Symmetric functions of the eigenvalues: the PSD cone, the spectraplex, the Fantope, lambda_max."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.linalg.decompose import eigenvalues, remember
from ncmodel.proximal.base import ProxFunction, ProxJacobian, ProxPoint
from ncmodel.proximal.bases import Eigenbasis, symmetric_part
from ncmodel.proximal.common import balanced_step, quietly, undefined
from ncmodel.proximal.jacobians import Deferred
from ncmodel.proximal.spectral import TIE, SpectralFunction, assemble, value_map


class OnEigenvalues(SpectralFunction):
    """inner(eigenvalues of X) on the symmetric n by n matrices, for a symmetric function inner."""

    def __init__(self, n: int, inner: ProxFunction) -> None:
        super().__init__(n * n, n, inner)
        self.n = n

    def _symmetric(self, x: Array) -> Array:
        return symmetric_part(x.reshape(self.n, self.n).astype(float, copy=False))

    @quietly
    def _spectrum(self, x: Array) -> Array:
        return eigenvalues(self._symmetric(x))

    @quietly
    def prox(self, u: Array, step: float) -> ProxPoint:
        matrix, given = self._symmetric(u), u.reshape(self.n, self.n)
        subgradient = given - given.T
        subgradient /= 2 * step
        if self.inner.is_zero:
            return ProxPoint(matrix.ravel(), 0.0, subgradient.ravel(), Symmetriser(self.n))
        basis = Eigenbasis(matrix)
        if not math.isfinite(length(basis.values)):
            return undefined(self.size)
        at = self.inner.prox(basis.values, step)
        point, normal = assemble(matrix, basis, at, step)
        subgradient += normal
        remember(self, "eigh", point, np.maximum.accumulate(at.point), basis.vectors)
        jacobian = None if at.jacobian is None else Deferred(EigenJacobian, basis, at, step)
        return ProxPoint(point.ravel(), at.value, subgradient.ravel(), jacobian)

    @quietly
    def project(self, u: Array) -> Array:
        if self.is_indicator:
            return self.prox(u, 1.0).point
        matrix = self._symmetric(u)
        basis = Eigenbasis(matrix)
        nearest = self.inner.project(basis.values)
        return (matrix if np.array_equal(nearest, basis.values) else basis.compose(nearest)).ravel()

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = self.inner.bounds()
        least, most = float(lower.min()), float(upper.max())
        # An entry off the diagonal is at most half the spread of the eigenvalues.
        reach = min((most - least) / 2, self.radius() / math.sqrt(2))
        diagonal = np.eye(self.n, dtype=bool).ravel()
        return np.where(diagonal, least, -reach), np.where(diagonal, most, reach)

    def diameter(self) -> float:
        # Two matrices are farthest apart when they commute.
        return self.inner.diameter()

    @quietly
    def multipliers(self, x: Array, subgradient: Array) -> dict[str, Array]:
        point, normal = self._symmetric(x), self._symmetric(subgradient)
        step = balanced_step(point, normal)
        return self._multipliers(Eigenbasis(point + step * normal), step)


class Symmetriser(ProxJacobian):
    def __init__(self, n: int) -> None:
        self.n = n

    def apply(self, rows: Array) -> Array:
        return symmetric_part(rows.reshape(-1, self.n, self.n)).reshape(rows.shape)


class EigenJacobian(ProxJacobian):
    """H -> V (D * (V^T sym(H) V)) V^T with D the divided differences, plus inner's terms of rank one.

    Among most of the values D is one number, `level`. That much of sym(H) is taken as it is, and only
    the r other rows of V^T H V are formed.
    """

    def __init__(self, basis: Eigenbasis, at: ProxPoint, step: float) -> None:
        values, self.n = value_map(at, step), at.point.size
        middle = self.n // 2
        self.level = float(values.slopes[middle])
        row = values.differences(slice(middle, middle + 1))[0]
        bulk = (values.slopes == self.level) & (np.abs(row - self.level) <= TIE)
        if 2 * np.count_nonzero(bulk) < self.n and self.level:
            self.level, bulk = 0.0, np.zeros(self.n, bool)
        self.active = (~bulk).nonzero()[0]
        self.vectors = basis.vectors()
        self.chosen = self.vectors[:, self.active]
        # A pair of an active and a bulk value stands for two entries. The quarter is for H + H^T, twice.
        self.weights = (values.differences(self.active) - self.level) * np.where(bulk, 0.5, 0.25)
        self.inside = [(c / 4, f[self.active]) for c, f in values.terms if not f[bulk].any()]
        self.outside = [(c, basis.compose(f).ravel()) for c, f in values.terms if f[bulk].any()]

    def _rotated(self, rows: Array) -> Array:
        """The active rows of V^T (H + H^T) V, with shape (k, r, n)."""
        matrices = rows.reshape(-1, self.n, self.n)
        half = self.chosen.T @ matrices
        half += (matrices @ self.chosen).swapaxes(1, 2)
        rotated: Array = (half.reshape(-1, self.n) @ self.vectors).reshape(half.shape)
        return rotated

    def apply(self, rows: Array) -> Array:
        rotated, diagonal = self._rotated(rows), (slice(None), np.arange(self.active.size), self.active)
        weighted = rotated * self.weights
        for coefficient, factor in self.inside:
            weighted[diagonal] += np.outer(coefficient * (rotated[diagonal] @ factor), factor)
        half = self.chosen @ (weighted.reshape(-1, self.n) @ self.vectors.T).reshape(weighted.shape)
        if self.level:
            half += self.level / 2 * rows.reshape(half.shape)
        product: Array = (half + half.swapaxes(1, 2)).reshape(rows.shape)
        for coefficient, factor in self.outside:
            product += np.outer(coefficient * (rows @ factor), factor)
        return product

    def gram(self, rows: Array) -> Array:
        rotated = self._rotated(rows)
        flat = rotated.reshape(len(rows), self.weights.size)
        product: Array = (flat * self.weights.ravel()) @ flat.T
        if self.level:
            whole = Symmetriser(self.n).apply(rows)
            product += self.level * (whole @ whole.T)
        diagonals = rotated[:, np.arange(self.active.size), self.active]
        for source, terms in ((diagonals, self.inside), (rows, self.outside)):
            for coefficient, factor in terms:
                components = source @ factor
                product += coefficient * components[:, None] * components
        return product
