"""Symmetric functions of the eigenvalues: the PSD cone, the spectraplex, the Fantope, lambda_max."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.linalg.decompose import eigenvalues, remember
from ncmodel.linalg.tridiagonal import Tridiagonal
from ncmodel.proximal.base import ProxFunction, ProxPoint
from ncmodel.proximal.bases import Eigenbasis, symmetric_part
from ncmodel.proximal.common import balanced_step, quietly, undefined
from ncmodel.proximal.eigen_jacobian import Symmetriser, eigen_jacobian
from ncmodel.proximal.jacobians import Deferred
from ncmodel.proximal.separable import Separable
from ncmodel.proximal.spectral import SUBTRACTABLE, SpectralFunction, assemble

# From this order on, a few eigenvalues by bisection are cheaper than all of them.
BISECTION_ORDER = 80
LANCZOS_STEPS = 20


class OnEigenvalues(SpectralFunction):
    """inner(eigenvalues of X) on the symmetric n by n matrices, for a symmetric function inner."""

    def __init__(self, n: int, inner: ProxFunction) -> None:
        super().__init__(n * n, n, inner)
        self.n, self._floor = n, float(inner.bounds()[0].min(initial=math.inf))
        # With no bound on the trace, few values survive too seldom to pay for a small matrix's detour.
        self._keeps_many = isinstance(inner, Separable) and n < BISECTION_ORDER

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
        reduced = Tridiagonal(matrix) if self.n >= BISECTION_ORDER and self._floor > -math.inf else None
        if reduced is not None and (found := self._from_the_top(matrix, reduced, step)) is not None:
            basis, at, point, subgradient = found
        else:
            basis = Eigenbasis(matrix, reduced, whole=self._keeps_many)
            if not math.isfinite(length(basis.values)):
                return undefined(self.size)
            at = self.inner.prox(basis.values, step)
            point, subgradient = assemble(matrix, basis, at, step)
        if skew is not None:
            subgradient += skew
        remember(self, "eigh", point, np.maximum.accumulate(at.point), basis.vectors)
        jacobian = None if at.jacobian is None else Deferred(eigen_jacobian, basis, at, step)
        return ProxPoint(point.ravel(), at.value, subgradient.ravel(), jacobian)

    def _from_the_top(
        self, matrix: Array, reduced: Tridiagonal, step: float
    ) -> tuple[Eigenbasis, ProxPoint, Array, Array] | None:
        """The prox from the few eigenvalues above a cut, if it sends all others to their lower bound.

        The others are raised to the cut. If they land on the bound from there, they do so from below too.
        """
        estimates = reduced.values(LANCZOS_STEPS)
        if estimates is None:
            return None
        values = np.full(self.n, estimates[0])
        values[-LANCZOS_STEPS:] = estimates
        rises, most = self.inner.prox(values, step).point - self._floor, self.n // 30
        count = np.count_nonzero(rises)
        if not 0 < count <= most:
            return None
        cut = values[-count] - 1.0001 * rises[-count]
        top = reduced.values_above(cut, most)
        if top is None:
            return None
        values[:], values[-top.size :] = cut, top
        at = self.inner.prox(values, step)
        if at.point[0] != self._floor:
            return None
        basis = Eigenbasis(matrix, reduced, values)
        if basis.few((at.point != self._floor).nonzero()[0]) is None:
            return None
        point = basis.compose(at.point)
        subgradient = matrix - point
        if length(subgradient) < SUBTRACTABLE * length(at.point):
            return None
        subgradient /= step
        return basis, at, point, subgradient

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
