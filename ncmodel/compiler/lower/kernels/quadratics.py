"""Many small sums of squares of one vector, and the weighted sums of those, in a few array operations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.layout import Concatenate, Reshape
from ncmodel.compiler.lower.kernels.products import Product
from ncmodel.compiler.lower.kernels.residuals import Residual, residual_of
from ncmodel.compiler.model.terms import matrix_and_vector
from ncmodel.expressions.atom import Atom, Linear, Tangents, Values
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression

SMALL = 20_000  # stored entries of a matrix; above, its product outweighs Python's share
LEAST_BLOCKS, MOST_BLOCKS = 3, 200

Builder = Callable[[Mapping[Expression, Expression]], Expression]


class BlockSquares(Atom):
    """The sum of the squares in each block of image - target."""

    def __init__(self, image: Expression, target: Array, lengths: Sequence[int]) -> None:
        self.target, self.lengths = target, np.array(lengths)
        self.starts = np.cumsum(self.lengths) - self.lengths
        super().__init__([image], (len(lengths),))

    def forward(self, *args: Array) -> tuple[Array, Any]:
        residual = args[0] - self.target
        return np.add.reduceat(residual * residual, self.starts), residual

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = (2 * bar).repeat(self.lengths) * saved
        return gradient

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        change: Array = 2 * np.add.reduceat(saved * tangents[0], self.starts)
        return change

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        return [None if t is None else self.pullback(0, bar, args, t) for t in tangents]


class Mixture(Linear):
    """weights @ v, where the weights' last axis runs along v."""

    def __init__(self, weights: Array, v: Expression) -> None:
        self.weights, self.rows = weights, weights.reshape(-1, v.size)
        super().__init__([v], weights.shape[:-1])

    def evaluate(self, *args: Array) -> Array:
        mixed: Array = self.weights @ args[0]
        return mixed

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = bar.ravel() @ self.rows
        return gradient


class Family:
    """The sums of squares whose matrices multiply one vector."""

    def __init__(self, vector: Expression) -> None:
        self.vector = vector
        self.members: list[tuple[Expression, Any, Residual]] = []
        self.squares: Expression | None = None

    def mixture(self, weights: Array, new: Mapping[Expression, Expression]) -> Expression:
        if self.squares is None:
            matrices = [matrix for _, matrix, _ in self.members]
            if any(map(sp.issparse, matrices)):
                stacked = sp.vstack(
                    [m if sp.issparse(m) else sp.csr_array(m) for m in matrices], format="csr"
                )
            else:
                stacked = np.vstack(matrices)
            target = np.concatenate(
                [np.broadcast_to(dense(r.target), r.image.shape) for _, _, r in self.members]
            )
            lengths = [matrix.shape[0] for matrix in matrices]
            self.squares = BlockSquares(Product(stacked, new[self.vector]), target, lengths)
        return Mixture(weights, self.squares)


def merged_squares(order: Sequence[Expression], uses: Mapping[Expression, int]) -> dict[Expression, Builder]:
    """How to build each node that is linear in the members of one family."""
    families: dict[Expression, Family] = {}
    for node in order:
        if (residual := residual_of(node, uses)) and (found := matrix_and_vector(residual.image)):
            matrix, vector = found
            if matrix.size <= SMALL and matrix.shape[0]:  # the size of a sparse matrix is what it stores
                families.setdefault(vector, Family(vector)).members.append((node, matrix, residual))
    forms: dict[Expression, tuple[Family, Array]] = {}
    for family in families.values():
        if LEAST_BLOCKS <= len(family.members) <= MOST_BLOCKS:
            for (node, _, residual), unit in zip(family.members, np.eye(len(family.members)), strict=True):
                forms[node] = family, residual.scale**2 * unit
    for node in order if forms else ():
        if isinstance(node, (Combination, Reshape, Concatenate)) and node.size <= MOST_BLOCKS:
            parts = [forms[arg] for arg in node.args if arg in forms]
            if len(parts) == len(node.args) and all(family is parts[0][0] for family, _ in parts):
                forms[node] = parts[0][0], mixed(node, [weights for _, weights in parts])
    return {node: partial(family.mixture, weights) for node, (family, weights) in forms.items()}


def mixed(node: Atom, parts: Sequence[Array]) -> Array:
    """The node's weights, from those of its arguments."""
    shape: Shape = (*node.shape, parts[0].shape[-1])
    if isinstance(node, Combination):
        return sum((c * part for c, part in zip(node.coefficients, parts, strict=True)), np.zeros(shape))
    return np.concatenate(parts, node.axis) if isinstance(node, Concatenate) else parts[0].reshape(shape)
