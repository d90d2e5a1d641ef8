"""Functions of singular values and eigenvalues."""

from __future__ import annotations

from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.elementwise import log
from ncmodel.atoms.maxima import max, min
from ncmodel.atoms.sums import sum
from ncmodel.expressions.atom import Atom, Known, Tangents, Values
from ncmodel.expressions.calls import atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import SIGNS, ZERO, Interval
from ncmodel.expressions.shapes import require_matrix
from ncmodel.linalg import decompose, spectral_slopes
from ncmodel.linalg.lowrank import LowRank


class Spectrum(Atom):
    """The values s of X = U diag(s) Vt. Only symmetric functions of them have the derivatives given here."""

    def __init__(self, matrix: Expression) -> None:
        super().__init__([matrix], (sorted(matrix.shape)[0],))

    def factor(self, matrix: Array) -> tuple[Array, Array, Array]:
        raise NotImplementedError

    def forward(self, *args: Array) -> tuple[Array, Any]:
        (matrix,) = args
        if not np.isfinite(matrix).all():
            rows, columns = matrix.shape
            return np.full(self.shape, np.nan), (np.zeros((rows, self.size)), np.zeros((self.size, columns)))
        left, values, right = self.factor(matrix)
        return values, (left, right)

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        left, right = saved
        used = np.flatnonzero(bar)
        if used.size < bar.size:
            left, bar, right = left[:, used], bar[used], right[used]
        gradient: Array = (left * bar) @ right
        return gradient

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        left, right = saved
        change: Array = np.einsum("ij,ij->i", left.T @ tangents[0], right)
        return change

    def radius(self, known: Known) -> float:
        return known.radius(0)

    def slopes(self, k: int, known: Known) -> Interval:
        return SIGNS

    def gain(self, k: int, known: Known) -> float:
        return 1.0


class SingularValues(Spectrum):
    nonsmooth = True  # at zero, as abs is

    def factor(self, matrix: Array) -> tuple[Array, Array, Array]:
        return decompose.svd(matrix)

    def aligned(self, tangents: Tangents, args: Values, saved: Any) -> Any:
        assert tangents[0] is not None
        return spectral_slopes.aligned_singular_vectors(args[0], saved[0], saved[1], tangents[0])

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        assert tangents[0] is not None
        return [spectral_slopes.singular_hessian_times(args[0], saved[0], saved[1], bar, tangents[0])]

    def evaluate_data(self, *args: Any) -> Any:
        if isinstance(args[0], LowRank):
            return np.pad(np.sort(args[0].s)[::-1], (0, self.size - args[0].s.size))
        return super().evaluate_data(*args)

    def convexity(self) -> int:
        """As abs is: a symmetric function that is convex and nondecreasing gives a convex one."""
        return 1

    def span(self, known: Known) -> Interval:
        return Interval(0.0, known.norm(0))


class Eigenvalues(Spectrum):
    def factor(self, matrix: Array) -> tuple[Array, Array, Array]:
        values, vectors = decompose.eigh((matrix + matrix.T) / 2)
        return vectors, values, vectors.T

    def aligned(self, tangents: Tangents, args: Values, saved: Any) -> Any:
        assert tangents[0] is not None
        vectors = spectral_slopes.aligned_eigenvectors(args[0], saved[0], tangents[0])
        return vectors, vectors.T

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        assert tangents[0] is not None
        return [spectral_slopes.eigen_hessian_times(args[0], saved[0], bar, tangents[0])]

    def span(self, known: Known) -> Interval:
        return known.eigenvalues(0)

    def bends(self, known: Known) -> Interval:
        """A symmetric function of the eigenvalues has the curvature of that function (Davis)."""
        return ZERO


class LogDet(Atom):
    """Of the symmetric part; undefined unless that is positive definite."""

    inverts, needs_definite = 0, True

    def forward(self, *args: Array) -> tuple[Array, Any]:
        from scipy.linalg.lapack import dpotrf

        factor, failed = dpotrf((args[0] + args[0].T) / 2, lower=True, overwrite_a=True)
        return (np.asarray(np.nan), None) if failed else (2 * np.log(factor.diagonal()).sum(), factor)

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        from scipy.linalg.lapack import dpotri

        if saved is None:
            return np.full(args[0].shape, np.nan)
        lower = dpotri(saved, lower=True)[0]
        gradient: Array = bar * (lower + np.tril(lower, -1).T)
        return gradient

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        inverse, tangent = self.pullback(0, np.ones(()), args, saved), tangents[0]
        return [None if tangent is None else -bar * (inverse @ ((tangent + tangent.T) / 2) @ inverse)]

    def definition(self) -> Expression:
        return sum(log(Eigenvalues(self.args[0])))

    def convexity(self) -> int:
        return -1


@atom("svdvals")
def sigma(X: Expression) -> Expression:
    """The singular values, largest first. Only symmetric functions may use them."""
    require_matrix("sigma", X)
    return SingularValues(X)


@atom("eigvalsh")
def eigenvalues(X: Expression) -> Expression:
    """The eigenvalues of a symmetric matrix, smallest first. Only symmetric functions may use them."""
    require_matrix("eigenvalues", X, square=True)
    return Eigenvalues(X)


@atom()
def normNuc(X: Expression) -> Expression:
    """The nuclear norm: the sum of the singular values."""
    return sum(sigma(X))


@atom()
def sigma_max(X: Expression) -> Expression:
    """The largest singular value."""
    return max(sigma(X))


@atom()
def lambda_max(X: Expression) -> Expression:
    """The largest eigenvalue of a symmetric matrix."""
    return max(eigenvalues(X))


@atom()
def lambda_min(X: Expression) -> Expression:
    """The smallest eigenvalue of a symmetric matrix."""
    return min(eigenvalues(X))


@atom()
def log_det(X: Expression) -> Expression:
    """The logarithm of the determinant of a positive definite matrix."""
    require_matrix("log_det", X, square=True)
    return LogDet([X], ())
