"""The atoms that only CVXPY's problems need: functions of a definite matrix, and the Perron root."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.inverses import inverse_of
from ncmodel.expressions.atom import Atom, Tangents, Values
from ncmodel.expressions.expression import Expression

# Second divided differences of eigenvalues closer than this share come from derivatives: about eps**(1/3).
CLOSE = 1e-5


class MatrixPower(Atom):
    """X**p of the symmetric part, which must be positive definite; p = 0 stands for the logarithm.

    The derivatives are divided differences in the eigenbasis (Daleckii and Krein).
    """

    inverts, needs_definite = 0, True

    def __init__(self, X: Expression, p: float) -> None:
        self.p = p
        super().__init__([X], X.shape)

    def settings(self) -> Hashable:
        return self.p

    def label(self) -> str:
        return f"matrix_power[{self.p:g}]" if self.p else "matrix_log"

    def forward(self, *args: Array) -> tuple[Array, Any]:
        values, basis = np.linalg.eigh(np.nan_to_num(args[0] + args[0].T) / 2)
        if not (values[0] > 0 and np.isfinite(args[0]).all()):
            values = np.full_like(values, np.nan)
        return (basis * (values**self.p if self.p else np.log(values))) @ basis.T, (values, basis)

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def quotients(self, a: Array, b: Array) -> Array:
        """(f(a) - f(b)) / (a - b), with no cancellation."""
        gap = np.log(a / b)
        rise = np.expm1(self.p * gap) if self.p else gap
        ratio = np.where(gap == 0, self.p or 1.0, rise / np.where(gap == 0, 1.0, np.expm1(gap)))
        quotients: Array = ratio * b ** (self.p - 1)
        return quotients

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        values, basis = saved
        gradient: Array = basis @ (self.quotients(values[:, None], values) * turned(bar, basis)) @ basis.T
        return gradient

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        assert tangents[0] is not None
        return self.pullback(0, tangents[0], args, saved)

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        assert tangents[0] is not None
        values, basis = saved
        low, middle, high = np.sort(np.broadcast_arrays(*np.ix_(values, values, values)), axis=0)
        is_close = high - low <= CLOSE * high
        apart = (self.quotients(high, middle) - self.quotients(middle, low)) / np.where(
            is_close, 1.0, high - low
        )
        together = (self.p or 1.0) * (self.p - 1) / 2 * ((low + middle + high) / 3) ** (self.p - 2)
        seconds = np.where(is_close, together, apart)
        half = np.einsum("ikj,ik,kj->ij", seconds, turned(bar, basis), turned(tangents[0], basis))
        return [basis @ (half + half.T) @ basis.T]


def turned(matrix: Array, basis: Array) -> Array:
    symmetric: Array = basis.T @ (matrix + matrix.T) @ basis / 2
    return symmetric


class PerronRoot(Atom):
    """The spectral radius of a matrix with positive entries, where it is a simple eigenvalue."""

    def __init__(self, X: Expression) -> None:
        super().__init__([X], ())

    def label(self) -> str:
        return "pf_eigenvalue"

    def domain(self) -> Sequence[tuple[int, float, float]]:
        return [(0, 0.0, math.inf)]

    def forward(self, *args: Array) -> tuple[Array, Any]:
        """Saves the eigenprojector P, and root I - X + P, whose inverse less P is the reduced resolvent."""
        (X,) = args
        if not (np.isfinite(X).all() and X.min() >= 0 and X.any()):
            return np.asarray(np.nan), (X * np.nan, X * np.nan)
        (values, right), (again, left) = np.linalg.eig(X), np.linalg.eig(X.T)
        u, v = left[:, again.real.argmax()].real, right[:, values.real.argmax()].real
        root, projector = values.real.max(), np.outer(v, u) / (u @ v)
        return root, (projector, root * np.eye(len(X)) - X + projector)

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = bar * saved[0].T
        return gradient

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        projector, shifted = saved
        resolvent = inverse_of(shifted) - projector
        return [bar * (resolvent @ tangents[0] @ projector + projector @ tangents[0] @ resolvent).T]
