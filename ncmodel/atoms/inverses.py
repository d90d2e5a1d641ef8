"""Inverses and determinants of square matrices, and the convex functions of an inverse."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.layout import reshaped
from ncmodel.atoms.powers import inv_pos
from ncmodel.atoms.reductions import SumSquares, products_without
from ncmodel.atoms.spectral import Eigenvalues
from ncmodel.atoms.sums import sum
from ncmodel.errors import DomainError, ShapeError
from ncmodel.expressions.atom import Atom, Known, Tangents, Values
from ncmodel.expressions.calls import atom
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import NONNEGATIVE, SIGNS, Interval, interval
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.shapes import described, require_matrix
from ncmodel.expressions.text import text

SINGULAR = 1e-6  # an eigenvalue below this share of the largest is 0 to a solve's tolerance


def inverse_of(matrices: Array) -> Array:
    """NaN if one is singular."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)


def inverse_root(matrix: Array) -> Array:
    """The inverse of the Cholesky factor of the symmetric part; NaN unless that is positive definite."""
    from scipy.linalg import get_lapack_funcs

    factorize, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
    factor, failed = factorize((matrix + matrix.T) / 2, lower=True, overwrite_a=True)
    root: Array = np.full_like(matrix, np.nan) if failed else invert(factor, lower=True)[0]
    return root


def inverse_norm(node: Atom, known: Known, k: int = 0) -> Interval:
    """[0, c], where c bounds the norm of the inverse of argument k. Its symmetric part must be definite."""
    if node.args[k].ndim > 2:
        return NONNEGATIVE
    return (abs(known.eigenvalues(k)).hull() ** -1) | interval(0.0)


class Inverse(Atom):
    """Of a matrix, or of each in a stack."""

    inverts = 0

    def evaluate(self, *args: Array) -> Array:
        return inverse_of(args[0])

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = -saved.mT @ bar @ saved.mT
        return gradient

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        change: Array = -saved @ tangents[0] @ saved
        return change

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        change = self.pushforward(tangents, args, saved)
        return [-(change.mT @ bar @ saved.mT + saved.mT @ bar @ change.mT)]

    def span(self, known: Known) -> Interval:
        return SIGNS * inverse_norm(self, known)

    def radius(self, known: Known) -> float:
        return float((inverse_norm(self, known) * interval(self.shape[-1]) ** 0.5).hi)

    def slopes(self, k: int, known: Known) -> Interval:
        return SIGNS * inverse_norm(self, known) ** 2

    def gain(self, k: int, known: Known) -> float:
        return float((inverse_norm(self, known) ** 2).hi)

    def bends(self, known: Known) -> Interval:
        return 2 * SIGNS * inverse_norm(self, known) ** 3


class Solve(Atom):
    """inv(A) @ B, from one LU factorisation that the derivatives use again."""

    inverts = 0

    def forward(self, *args: Array) -> tuple[Array, Any]:
        from scipy.linalg import get_lapack_funcs

        factorize, substitute = get_lapack_funcs(("getrf", "getrs"), args)
        factors, pivots, singular = factorize(args[0])

        def solved(right: Array, transposed: bool = False) -> Array:
            found: Array = substitute(factors, pivots, right, trans=transposed)[0]
            return np.full_like(found, np.nan) if singular else found

        answer = solved(args[1])
        return answer, (answer, solved)

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        answer, solved = saved
        adjoint: Array = solved(bar, True)
        return adjoint if k else -times_transposed(adjoint, answer)

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        (answer, solved), (dA, dB) = saved, tangents
        change: Array = solved((0.0 if dB is None else dB) - (0.0 if dA is None else dA @ answer))
        return change

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        (answer, solved), dA = saved, tangents[0]
        adjoint = solved(bar, True)
        in_matrix = -times_transposed(adjoint, self.pushforward(tangents, args, saved))
        if dA is None:
            return [in_matrix, None]
        rate = -solved(dA.T @ adjoint, True)
        return [in_matrix - times_transposed(rate, answer), rate]

    def definition(self) -> Expression:
        matrix, right = self.args
        return Inverse([matrix], matrix.shape) @ right


def times_transposed(a: Array, b: Array) -> Array:
    """a @ b.T, where a vector is a column."""
    return np.multiply.outer(a, b) if a.ndim == 1 else a @ b.T


Factors = tuple[Array, Array, Array, Array]  # U, s and V^H of a real or complex matrix, and det(U V^H)


def cofactors(factors: Factors) -> Array:
    left, values, right, sign = factors
    turned = (left * products_without(values)[..., None, :]) @ right
    return np.asarray(np.asarray(sign)[..., None, None] * turned.conj())


def cofactor_rate(factors: Factors, tangent: Array) -> Array:
    """At diag(s), the second differential of det is the sum of (d_ii d_jj - d_ij d_ji) * prod(other s)."""
    left, values, right, sign = factors
    left, right, identity = left.conj(), right.conj(), np.eye(values.shape[-1])
    turned = left.mT @ tangent @ right.mT
    others = products_without(np.where(identity, 1.0, values[..., None, :])) * (1 - identity)
    rate = identity * (others @ turned.diagonal(0, -2, -1)[..., None]) - others * turned.mT
    return np.asarray(np.asarray(sign)[..., None, None] * (left @ rate @ right))


class Det(Atom):
    """Its derivatives come from the singular values, so that they are exact at a singular matrix too."""

    inverts = 0

    def polynomial_degree(self) -> float:
        return self.args[0].shape[-1] * self.args[0].degree

    def evaluate(self, *args: Array) -> Array:
        value: Array = np.linalg.det(args[0])
        return value

    def forward(self, *args: Array) -> tuple[Array, Any]:
        (matrix,) = args
        if not np.isfinite(matrix).all():
            return np.full(self.shape, np.nan), (matrix, np.full(matrix.shape[:-1], np.nan), matrix, 1.0)
        left, values, right = np.linalg.svd(matrix)
        return self.evaluate(matrix), (left, values, right, np.sign(np.linalg.det(left @ right)))

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = np.asarray(bar)[..., None, None] * cofactors(saved)
        return gradient

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        change: Array = (cofactors(saved) * tangents[0]).sum((-2, -1))
        return change

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        assert tangents[0] is not None
        return [np.asarray(bar)[..., None, None] * cofactor_rate(saved, tangents[0])]

    def simplified(self) -> Expression:
        (X,) = self.args
        if X.shape[-1] > 2:
            return self
        return X[..., 0, 0] * X[..., 1, 1] - X[..., 0, 1] * X[..., 1, 0] if X.shape[-1] == 2 else X[..., 0, 0]

    def minors(self, known: Known, removed: int) -> Interval:
        """Bounds on the product of all the singular values but that many."""
        return SIGNS * Interval(0.0, known.norm(0)) ** max(self.args[0].shape[-1] - removed, 0)

    def span(self, known: Known) -> Interval:
        return self.minors(known, 0)

    def slopes(self, k: int, known: Known) -> Interval:
        return self.minors(known, 1)

    def bends(self, known: Known) -> Interval:
        return self.minors(known, 2) * float(self.args[0].shape[-1] - 1)


class LogAbsDet(Atom):
    inverts = 0

    def forward(self, *args: Array) -> tuple[Array, Any]:
        inverse = inverse_of(args[0])
        return np.where(np.isnan(inverse[..., 0, 0]), np.nan, np.linalg.slogdet(args[0])[1]), inverse

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = np.asarray(bar)[..., None, None] * saved.mT
        return gradient

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        change: Array = (saved.mT * tangents[0]).sum((-2, -1))
        return change

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        return [self.pullback(0, bar, args, -saved @ tangents[0] @ saved)]

    def slopes(self, k: int, known: Known) -> Interval:
        return SIGNS * inverse_norm(self, known)

    def bends(self, known: Known) -> Interval:
        return SIGNS * inverse_norm(self, known) ** 2


class TraceOfInverse(Atom):
    """Of the symmetric part; undefined unless that is positive definite."""

    inverts, needs_definite = 0, True

    def forward(self, *args: Array) -> tuple[Array, Any]:
        root = inverse_root(args[0])
        return np.square(root).sum(), root.T @ root

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = -bar * (saved.T @ saved)
        return gradient

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        assert tangents[0] is not None
        half = saved @ (saved @ (tangents[0] + tangents[0].T) @ saved)
        return [(bar / 2) * (half + half.T)]

    def definition(self) -> Expression:
        return sum(inv_pos(Eigenvalues(self.args[0])))

    def convexity(self) -> int:
        return 1

    def span(self, known: Known) -> Interval:
        return NONNEGATIVE


class MatrixFrac(Atom):
    """trace(X.T @ inv(P) @ X) of the symmetric part of P; undefined unless that is positive definite."""

    inverts, needs_definite = 1, True

    def polynomial_degree(self) -> float:
        return math.inf if self.args[1].degree else 2 * self.args[0].degree

    def forward(self, *args: Array) -> tuple[Array, Any]:
        root = inverse_root(args[1])
        whitened = root @ args[0]
        return np.square(whitened).sum(), (root, root.T @ whitened)

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def evaluate_data(self, *args: Any) -> Any:
        """At a singular P with X in its range, the limit: an answer may lie there, to within a tolerance."""
        X, P = map(dense, args)
        value = self.evaluate(X, P)
        if not (np.isnan(value) and np.isfinite(P).all()):
            return value
        values, vectors = np.linalg.eigh((P + P.T) / 2)
        squares = np.square(vectors.T @ X).reshape(len(P), -1).sum(axis=1)
        kept = values > SINGULAR * values[-1]
        is_limit = values[0] >= -SINGULAR * values[-1] and squares[~kept].sum() <= SINGULAR * squares.sum()
        return np.sum(squares[kept] / values[kept]) if is_limit else value

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        solved: Array = saved[1]
        return -bar * times_transposed(solved, solved) if k else (2 * bar) * solved

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        (root, solved), (dX, dP) = saved, tangents
        moved = (0.0 if dX is None else dX) - (0.0 if dP is None else (dP + dP.T) @ solved / 2)
        rate = bar * (root.T @ (root @ moved))
        half = times_transposed(rate, solved)
        return [2 * rate, -(half + half.T)]

    def simplified(self) -> Expression:
        X, P = self.args
        if not (isinstance(P, Constant) and X.degree):
            return self
        root = inverse_root(dense(P.data))
        if np.isnan(root).any():
            raise DomainError(f"matrix_frac needs a positive definite matrix, and {text(P)} is not.", P)
        return SumSquares(Constant(root) @ X)

    def convexity(self) -> int:
        return 1

    def solved_size(self, known: Known) -> Interval:
        """Of inv(P) @ X."""
        return inverse_norm(self, known, 1) * Interval(0.0, known.radius(0))

    def span(self, known: Known) -> Interval:
        return self.solved_size(known) * Interval(0.0, known.radius(0))

    def slopes(self, k: int, known: Known) -> Interval:
        return SIGNS * (self.solved_size(known) ** 2 if k else 2 * self.solved_size(known))

    def bends(self, known: Known) -> Interval:
        """The second differential is 2 matrix_frac(dX - dP @ inv(P) @ X, P)."""
        return 2 * inverse_norm(self, known, 1) * (1 + self.solved_size(known) ** 2)


def require_square(name: str, X: Expression) -> None:
    if X.ndim < 2 or X.shape[-1] != X.shape[-2] or not X.size:
        raise ShapeError(f"{name} needs a square matrix, or a stack of them, not {described([X])}.", X)


@atom("inv")
def inv(X: Expression) -> Expression:
    """The inverse of a square matrix, or of each in a stack."""
    require_square("inv", X)
    return Inverse([X], X.shape)


@atom("solve")
def solve(A: Expression, b: Expression) -> Expression:
    """inv(A) @ b, for a vector or a matrix b."""
    require_square("solve", A)
    if not b.ndim or b.shape[max(b.ndim - 2, 0)] != A.shape[-1]:
        raise ShapeError(f"solve needs a row of b for each row of A, not {described([A, b])}.", A, b)
    is_linear_map = not A.degree and b.degree
    return inv(A) @ b if is_linear_map or max(A.ndim, b.ndim) > 2 else Solve([A, b], b.shape)


@atom("det")
def det(X: Expression) -> Expression:
    """The determinant of a square matrix, or of each in a stack."""
    require_square("det", X)
    return Det([X], X.shape[:-2])


@atom()
def log_abs_det(X: Expression) -> Expression:
    """log(abs(det(X))), without overflow. X need not be symmetric."""
    require_square("log_abs_det", X)
    return LogAbsDet([X], X.shape[:-2])


@atom()
def tr_inv(X: Expression) -> Expression:
    """The trace of the inverse of a positive definite matrix."""
    require_matrix("tr_inv", X, square=True)
    return TraceOfInverse([X], ())


@atom()
def matrix_frac(X: Expression, P: Expression) -> Expression:
    """trace(X.T @ inv(P) @ X), for a vector or a matrix X and a positive definite P."""
    X, P = reshaped(X, X.shape or (1,)), reshaped(P, P.shape or (1, 1))
    require_matrix("matrix_frac", P, square=True)
    if X.ndim > 2 or len(X) != len(P):
        raise ShapeError(f"matrix_frac needs a row of X for each row of P, not {described([X, P])}.", X, P)
    return MatrixFrac([X, P], ())
