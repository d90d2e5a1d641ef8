"""Contractions of several tensors as trees of pairs, and quadratic forms in a matrix with one product."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape, length
from ncmodel.atoms.arithmetic import Multiply
from ncmodel.atoms.layout import Transpose, reshaped
from ncmodel.atoms.products import Einsum, MatMul
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.model.terms import matrix_of
from ncmodel.expressions.atom import Atom, Tangents, Values
from ncmodel.expressions.expression import Expression
from ncmodel.linalg.contraction import lengths_of, order_of

LEAST_ROWS = 50  # of a symmetric matrix; with fewer, its product costs less than the test for symmetry


def in_pairs(node: Einsum, args: Sequence[Expression]) -> Einsum:
    """On a tape, the gradients in all the operands then share their partial contractions."""
    operands = list(args)
    for places, inputs, output in order_of(node.inputs, node.output, tuple(arg.shape for arg in args)):
        last = Einsum(inputs, output, [operands[place] for place in places])
        operands = [*(each for place, each in enumerate(operands) if place not in places), last]
    return last


def as_matrices(node: Einsum) -> tuple[Expression, Expression, list[int]] | None:
    """(L, R, axes), where L @ R holds the entries of the node in the order of those axes."""
    if len(node.args) != 2:
        return None
    (a, b), lengths = node.inputs, lengths_of(node.inputs, [arg.shape for arg in node.args])
    summed = [c for c in a if c in b]
    rows, columns = ([c for c in word if c not in summed] for word in (a, b))
    if sorted(rows + columns) != sorted(node.output):
        return None

    def matrix(x: Expression, word: str, *groups: list[str]) -> Expression:
        moved = Transpose(x, tuple(word.index(c) for group in groups for c in group)).simplified()
        return reshaped(moved, tuple(math.prod(lengths[c] for c in group) for group in groups))

    left, right = matrix(node.args[0], a, rows, summed), matrix(node.args[1], b, summed, columns)
    return left, right, [node.output.index(c) for c in rows + columns]


class MatrixForm(Atom):
    """A function of X and A @ X, for a constant symmetric A. The product also serves the gradient."""

    def __init__(self, matrix: Any, x: Expression, shape: Shape) -> None:
        self.matrix = matrix
        super().__init__([x], shape)

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        return [None if t is None else self.pullback(0, bar, [t], self.matrix @ t) for t in tangents]


class Congruence(MatrixForm):
    """X.T @ A @ X."""

    def forward(self, *args: Array) -> tuple[Array, Any]:
        image = self.matrix @ args[0]
        return args[0].T @ image, image

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = saved @ (bar + bar.T)
        return gradient

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        half: Array = saved.T @ tangents[0]
        return half + half.T


class TimesImage(MatrixForm):
    """X * (A @ X)."""

    def forward(self, *args: Array) -> tuple[Array, Any]:
        image = self.matrix @ args[0]
        return args[0] * image, image

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        if (bar == bar[0]).all():  # only the columns' sums are used
            gradient: Array = saved * (2 * bar[0])
        else:
            gradient = bar * saved + self.matrix @ (bar * args[0])
        return gradient

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        change: Array = tangents[0] * saved + args[0] * (self.matrix @ tangents[0])
        return change


def symmetric_factor(node: Expression, k: int, other: Expression, uses: Mapping[Expression, int]) -> Any:
    """A, if the node is a product with a symmetric A at place k and `other` beside it, for one use."""
    if not (isinstance(node, MatMul) and node.args[1 - k] is other and uses[node] == 1):
        return None
    matrix = matrix_of(node.args[k])
    return matrix if matrix is not None and is_symmetric(matrix) else None


def is_symmetric(matrix: Any) -> bool:
    rows, columns = matrix.shape
    if rows != columns or rows < LEAST_ROWS:
        return False
    probe = np.random.default_rng(0).standard_normal(rows)  # two products are cheaper than comparing
    product = matrix @ probe
    return length(product - probe @ matrix) <= 1e-14 * length(product)


def transposes(a: Expression, b: Expression) -> bool:
    return isinstance(a, Transpose) and a.ndim == 2 and a.args[0] is b


def tensor_kernel(
    node: Atom, new: Mapping[Expression, Expression], uses: Mapping[Expression, int]
) -> list[Expression]:
    """The faster node, if there is one."""
    if isinstance(node, Einsum):
        return [in_pairs(node, [new[arg] for arg in node.args])]
    if isinstance(node, Sum) and not node.shape and isinstance(node.args[0], Multiply):
        return paired_with_product(node.args[0], new, uses)
    if not isinstance(node, (Multiply, MatMul)) or node.ndim != 2:
        return []
    left, right = node.args
    if isinstance(node, Multiply):
        for x, image in ((left, right), (right, left)):
            if (matrix := symmetric_factor(image, 0, x, uses)) is not None:
                return [TimesImage(matrix, new[x], node.shape)]
    elif isinstance(left, MatMul) and transposes(left.args[0], right):
        if (matrix := symmetric_factor(left, 1, left.args[0], uses)) is not None:
            return [Congruence(matrix, new[right], node.shape)]
    elif (
        isinstance(left, Transpose) and (matrix := symmetric_factor(right, 0, left.args[0], uses)) is not None
    ):
        return [Congruence(matrix, new[left.args[0]], node.shape)]
    return []


def paired_with_product(
    node: Multiply, new: Mapping[Expression, Expression], uses: Mapping[Expression, int]
) -> list[Expression]:
    """sum(C * (L @ R)) = sum(L * (C @ R.T)), which for thin factors never forms their product."""
    for constant, product in (node.args, node.args[::-1]):
        matrix = matrix_of(constant)
        if (
            matrix is None
            or not isinstance(product, MatMul)
            or not constant.shape == product.shape == node.shape
        ):
            continue
        left, right = product.args
        if uses[node] == 1 and left.degree and right.degree and 4 * left.shape[1] <= min(node.shape):
            if transposes(right, left) and is_symmetric(matrix):
                return [Sum(TimesImage(matrix, new[left], left.shape), (0, 1))]
            return [Sum(Multiply(new[left], MatMul(constant, Transpose(new[right], (1, 0)))), (0, 1))]
    return []
