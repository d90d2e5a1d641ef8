"""What functions of eigenvalues and functions of singular values have in common."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.errors import ShapeError
from ncmodel.proximal.base import ProxFunction, ProxJacobian, ProxPoint
from ncmodel.proximal.bases import Eigenbasis, SingularBasis
from ncmodel.proximal.jacobians import Corrected, Diagonal

# Values closer than this, relative to the largest, count as equal in a divided difference.
TIE = 1e-10
# A matrix is found by subtraction only if it is at least this share of the one it is taken from.
SUBTRACTABLE = 1e-3


class SpectralFunction(ProxFunction):
    """inner(spectrum of x). Norms of x are norms of its spectrum, so the bounds on inner carry over."""

    def __init__(self, size: int, count: int, inner: ProxFunction) -> None:
        if inner.size != count:
            raise ShapeError(f"a function of {inner.size} entries cannot take a spectrum of {count} values")
        self.size, self.inner = size, inner
        self.is_indicator, self.is_cone = inner.is_indicator, inner.is_cone
        self.is_homogeneous = inner.is_homogeneous

    @abstractmethod
    def _spectrum(self, x: Array) -> Array: ...

    def value(self, x: Array) -> float:
        return 0.0 if self.is_indicator else self.inner.value(self._spectrum(x))

    def support(self, x: Array) -> float:
        return self.inner.support(self._spectrum(x))

    def radius(self) -> float:
        return self.inner.radius()

    def lipschitz(self) -> float:
        return self.inner.lipschitz()

    def _multipliers(self, basis: Eigenbasis | SingularBasis, step: float) -> dict[str, Array]:
        """From the basis of x + step * subgradient, which the two share."""
        at = self.inner.prox(basis.values, step)
        return {
            name: basis.compose(found).ravel() if name in ("lower", "upper") else found
            for name, found in self.inner.multipliers(at.point, at.subgradient).items()
        }


def assemble(
    matrix: Array, basis: Eigenbasis | SingularBasis, at: ProxPoint, step: float
) -> tuple[Array, Array]:
    """The point and the subgradient of a prox, from those on the spectrum, with as few vectors as may be."""
    floor = SUBTRACTABLE * length(basis.values)
    cost = basis.cost(at.point)
    if 2 * cost > at.point.size and basis.cost(at.subgradient) < cost and length(at.point) >= floor:
        subgradient = basis.compose(at.subgradient)
        return matrix - step * subgradient, subgradient
    point = basis.compose(at.point)
    if step * length(at.subgradient) < floor:
        return point, basis.compose(at.subgradient)
    subgradient = matrix - point
    subgradient /= step
    return point, subgradient


@dataclass
class ValueMap:
    """A prox on a spectrum: values = point + moved, with Jacobian diag(slopes) + sum c f f^T."""

    point: Array
    moved: Array
    slopes: Array
    terms: list[tuple[float, Array]]

    def differences(self, chosen: Array | slice, sign: float = 1.0) -> Array:
        """(z_i - sign z_j) / (u_i - sign u_j) for the chosen i and all j, and its limit at ties."""
        rise = self.point[chosen, None] - sign * self.point
        run = rise + (self.moved[chosen, None] - sign * self.moved)
        limit = (self.slopes[chosen, None] + self.slopes) / 2
        apart = np.abs(run) > TIE * np.abs(self.point).max()
        quotient: Array = np.divide(rise, run, out=limit, where=apart).clip(0.0, 1.0)
        return quotient


def value_map(at: ProxPoint, step: float) -> ValueMap:
    """Split the Jacobian of a symmetric function's prox, which is diagonal up to a few terms."""
    assert at.jacobian is not None
    jacobian, terms = at.jacobian.explicit(), []
    if isinstance(jacobian, Corrected) and all(len(factors) == 1 for _, factors in jacobian.terms):
        terms = [(float(weight[0]), factors[0]) for weight, factors in jacobian.terms if weight[0]]
        jacobian = jacobian.base
    if isinstance(jacobian, Diagonal):
        return ValueMap(at.point, step * at.subgradient, jacobian.diagonal(), terms)
    slopes, more = _split_dense(jacobian, at.point)
    return ValueMap(at.point, step * at.subgradient, slopes, terms + more)


def _split_dense(jacobian: ProxJacobian, point: Array) -> tuple[Array, list[tuple[float, Array]]]:
    """The same for a Jacobian of unknown form. Between equal values the limit is P_ii - P_ij."""
    dense = jacobian.apply(np.eye(point.size))
    tied = (np.abs(point[:, None] - point) <= TIE * np.abs(point).max()) & ~np.eye(point.size, dtype=bool)
    slopes = dense.diagonal() - (dense * tied).sum(axis=1) / np.maximum(tied.sum(axis=1), 1)
    weights, vectors = np.linalg.eigh(dense - np.diag(slopes))
    return slopes, [
        (weight, vector) for weight, vector in zip(weights, vectors.T, strict=True) if abs(weight) > TIE
    ]
