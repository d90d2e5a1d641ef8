"""Symmetric functions of the eigenvalues: the PSD cone, the spectraplex, the Fantope, lambda_max."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.linalg.decompose import eigenvalues, remember
from ncmodel.proximal.base import ProxFunction, ProxPoint
from ncmodel.proximal.bases import Eigenbasis, symmetric_part
from ncmodel.proximal.common import balanced_step, quietly, undefined
from ncmodel.proximal.eigen_jacobian import Symmetriser, eigen_jacobian
from ncmodel.proximal.jacobians import Deferred
from ncmodel.proximal.spectral import SpectralFunction, assemble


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
        matrix = given = u.reshape(self.n, self.n)
        skew = None
        if self.inner.is_zero or (given != given.T).any():
            matrix, skew = symmetric_part(given), (given - given.T) / (2 * step)
        if skew is not None and self.inner.is_zero:
            return ProxPoint(matrix.ravel(), 0.0, skew.ravel(), Symmetriser(self.n))
        basis = Eigenbasis(matrix)
        if not math.isfinite(length(basis.values)):
            return undefined(self.size)
        at = self.inner.prox(basis.values, step)
        point, subgradient = assemble(matrix, basis, at, step)
        if skew is not None:
            subgradient += skew
        remember(self, "eigh", point, np.maximum.accumulate(at.point), basis.vectors)
        jacobian = None if at.jacobian is None else Deferred(eigen_jacobian, basis, at, step)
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
