"""Sums of squared residuals through Gram matrices, which never form the residual."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, inner
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.products import Einsum, MatMul
from ncmodel.atoms.reductions import SumSquares
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.lower.kernels.tensors import as_matrices
from ncmodel.compiler.model.terms import matrix_and_vector
from ncmodel.expressions.atom import Atom, Tangents, Values
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant

# The expanded square loses as many digits as the sum is below its terms. Past this, the residual is formed.
CANCELLATION = 1e-4
MOST_COLUMNS = 300  # the Gram matrix of n columns costs about n / 50 gradients
LEAST_ENTRIES = 40_000
BAND = 1 << 14  # entries of a residual that are formed at once, and stay in the cache


class Residual(NamedTuple):
    """scale * (image - target)."""

    scale: float
    image: Expression
    target: Any


def residual_of(node: Expression, uses: Mapping[Expression, int]) -> Residual | None:
    """The argument of a sum of squares, if nothing else needs it. The target may be sparse, or a number."""
    if not isinstance(node, SumSquares) or uses[x := node.args[0]] > 1:
        return None
    if not isinstance(x, Combination):
        return Residual(1.0, x, np.float64(0.0))
    pairs = sorted(zip(x.coefficients, x.args, strict=True), key=lambda pair: not pair[1].degree)
    (scale, image), (factor, constant) = pairs[0], pairs[-1] if len(pairs) > 1 else (0.0, Constant(0.0))
    if len(pairs) > 2 or not isinstance(constant, Constant) or is_operator(constant.data):
        return None
    if uses[image] > 1 or image.shape != x.shape or not scale:
        return None
    return Residual(scale, image, constant.data if factor == -scale else constant.data * (-factor / scale))


class FactorResidual(Atom):
    """weight * |L @ R - Y|^2 = weight * (<L'L, R R'> - 2 <L, Y R'> + |Y|^2), for thin L and R."""

    def __init__(self, left: Expression, right: Expression, target: Any, weight: float) -> None:
        self.target, self.weight = target, weight
        entries = target.multiply(target) if sp.issparse(target) else None
        self.constant = inner(target, target) if entries is None else float(entries.sum())
        super().__init__([left, right], ())

    def forward(self, *args: Array) -> tuple[Array, Any]:
        left, right = args
        left_gram, right_gram, image = left.T @ left, right @ right.T, self.target @ right.T
        total = np.vdot(left_gram, right_gram) - 2 * np.vdot(left, image) + self.constant
        # Columns that cancel one another make the first term's own rounding larger than that term.
        size = self.constant + np.sqrt(left_gram.diagonal() * right_gram.diagonal()).sum() ** 2
        if total > CANCELLATION * size:
            return self.weight * total, (left_gram, right_gram, image)
        if total > CANCELLATION**2 * size and isinstance(self.target, np.ndarray):
            # The gradient loses only half as many digits as the value.
            return self.weight * self.squares_by_bands(left, right), (left_gram, right_gram, image)
        residual = np.asarray(left @ right - self.target)
        return self.weight * np.vdot(residual, residual), residual

    def squares_by_bands(self, left: Array, right: Array) -> Array:
        total, height = np.zeros(()), max(BAND // right.shape[1], 8)
        for first in range(0, len(left), height):
            band = left[first : first + height] @ right
            band -= self.target[first : first + height]
            total += np.vdot(band, band)
        return total

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        left, right = args
        if isinstance(saved, tuple):
            left_gram, right_gram, image = saved
            gradient: Array = left_gram @ right - left.T @ self.target if k else left @ right_gram - image
        else:
            gradient = left.T @ saved if k else saved @ right.T
        gradient *= 2 * self.weight * bar
        return gradient

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        left, right = args
        dl, dr = (np.zeros(x.shape) if t is None else t for x, t in zip(args, tangents, strict=True))
        across, down = dr @ right.T, left.T @ dl
        in_left = dl @ (right @ right.T) + left @ (across + across.T) - self.target @ dr.T
        in_right = (left.T @ left) @ dr + (down + down.T) @ right - dl.T @ self.target
        return [2 * self.weight * bar * part for part in (in_left, in_right)]


class TallResidual(Atom):
    """weight * |A @ x - b|^2 = weight * (x'A'A x - 2 b'A x + |b|^2), for many more rows than columns."""

    def __init__(self, matrix: Array, target: Array, weight: float, x: Expression, memo: Memo) -> None:
        self.matrix, self.target, self.weight, self.known = matrix, target, weight, memo.of(matrix)
        super().__init__([x], ())

    @cached_property
    def expansion(self) -> tuple[Array, Array, float, Array] | None:
        if "gram" not in self.known:
            self.known["gram"] = independent_gram(self.matrix)
        gram = self.known["gram"]
        if gram is None:
            return None
        if not np.array_equal(self.known.get("target", ()), self.target):
            self.known.update(target=self.target, linear=self.target @ self.matrix)
        return gram, self.known["linear"], inner(self.target, self.target), np.sqrt(gram.diagonal())

    def forward(self, *args: Array) -> tuple[Array, Any]:
        (x,) = args
        if self.expansion is not None:
            gram, linear, constant, lengths = self.expansion
            slope, scaled = gram @ x - linear, lengths * x
            total = x @ (slope - linear) + constant
            if total > CANCELLATION * (constant + scaled @ scaled):
                return self.weight * total, (slope,)
        residual = self.matrix @ x - self.target
        return self.weight * (residual @ residual), residual

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = (2 * self.weight * bar) * (
            saved[0] if isinstance(saved, tuple) else saved @ self.matrix
        )
        return gradient

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        (t,) = tangents
        image = (self.matrix @ t) @ self.matrix if self.expansion is None else self.expansion[0] @ t
        return [(2 * self.weight * bar) * image]


def independent_gram(matrix: Array) -> Array | None:
    """None for nearly dependent columns, whose condition number the Gram matrix would square."""
    gram: Array = matrix.T @ matrix
    lengths = np.sqrt(gram.diagonal())
    scale = np.where(lengths > 0, lengths, 1.0)
    cosines = gram / np.outer(scale, scale)
    np.fill_diagonal(cosines, 1 - 1e-6)
    try:
        return gram if np.isfinite(np.linalg.cholesky(cosines)).all() else None
    except np.linalg.LinAlgError:
        return None


def is_tall(matrix: Any) -> bool:
    rows, columns = matrix.shape
    is_dense = isinstance(matrix, np.ndarray) and matrix.size >= LEAST_ENTRIES
    return is_dense and columns <= MOST_COLUMNS and rows >= 4 * columns


def tensor_residual(image: Einsum, residual: Residual) -> list[Expression]:
    """Unfolded, the last pair of a contraction is a product of two matrices."""
    found = (
        as_matrices(image) if residual.target.shape == image.shape and image.size >= LEAST_ENTRIES else None
    )
    if found is None:
        return []
    left, right, axes = found
    if not (left.degree and right.degree and 4 * left.shape[1] <= min(left.shape[0], right.shape[1])):
        return []
    target = np.ascontiguousarray(dense(residual.target).transpose(axes).reshape(left.shape[0], -1))
    return [FactorResidual(left, right, target, residual.scale**2)]


def residual_kernel(
    node: Atom, new: Mapping[Expression, Expression], uses: Mapping[Expression, int], memo: Memo
) -> list[Expression]:
    """The faster node, if there is one."""
    residual = residual_of(node, uses)
    if residual is not None and isinstance(unfolded := new[residual.image], Einsum):
        return tensor_residual(unfolded, residual)
    if residual is None or not isinstance(residual.image, MatMul):
        return []
    scale, image, target = residual
    if (found := matrix_and_vector(image)) is not None and is_tall(found[0]):
        filled = np.ascontiguousarray(np.broadcast_to(dense(target), image.shape))
        return [TallResidual(found[0], filled, scale**2, new[found[1]], memo)]
    left, right = image.args
    if image.ndim == 2 and target.shape == image.shape and image.size >= LEAST_ENTRIES:
        has_arrays = all(
            x.degree or (isinstance(x, Constant) and isinstance(x.data, np.ndarray)) for x in image.args
        )
        if has_arrays and 4 * left.shape[1] <= min(image.shape):
            return [FactorResidual(new[left], new[right], target, scale**2)]
    return []
