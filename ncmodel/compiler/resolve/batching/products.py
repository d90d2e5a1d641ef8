"""Batching of products: A[i] @ w for many i is one product, and so is A @ X[:, t] for many t."""

from __future__ import annotations

import string
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import EPS, Shape
from ncmodel.atoms.arithmetic import Multiply
from ncmodel.atoms.products import Einsum, MatMul
from ncmodel.atoms.reductions import QuadForm, SumSquares
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.resolve.batching.stacks import Rule, Stack, reshape, transpose
from ncmodel.compiler.resolve.batching.structure import Structure, data_key
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant

SPARSE_BELOW = 0.1  # the share of nonzeros under which a sparse product is the faster
ALWAYS_DENSE = 20_000  # entries
MOST_DIAGONALISED = 200  # rows


class SparseStack(NamedTuple):
    matrices: list[Any]

    @property
    def shape(self) -> Shape:
        return tuple(self.matrices[0].shape)


def as_matrix(data: Any) -> Constant:
    """The matrix in the form whose products are faster."""
    size = data.shape[0] * data.shape[1]
    nonzeros = data.nnz if sp.issparse(data) else np.count_nonzero(data)
    if size > ALWAYS_DENSE and nonzeros < SPARSE_BELOW * size:
        return Constant(sp.csr_array(data))
    return Constant(data.toarray() if sp.issparse(data) else data)


def factors(nodes: Sequence[Expression]) -> Generator[Sequence[Expression], Stack, Stack | SparseStack]:
    matrices = [node.data for node in nodes if isinstance(node, Constant) and sp.issparse(node.data)]
    if len(matrices) < len(nodes):
        return (yield nodes)
    key = data_key(matrices[0])
    if all(matrix is matrices[0] or data_key(matrix) == key for matrix in matrices):
        return Stack(nodes[0], None, len(nodes))
    return SparseStack(matrices)


def flipped(x: Stack | SparseStack) -> Stack | SparseStack:
    """Each member transposed."""
    if isinstance(x, SparseStack):
        return SparseStack([matrix.T for matrix in x.matrices])
    if len(x.shape) < 2:
        return x
    return x._replace(source=transpose(x.source, (1, 0) if x.is_uniform else (0, 2, 1)))


def is_uniform(x: Stack | SparseStack) -> bool:
    return isinstance(x, Stack) and x.is_uniform


def product(a: Stack | SparseStack, b: Stack | SparseStack, count: int) -> Stack:
    """a @ b, member by member."""
    shape = (count, *a.shape[:-1], *b.shape[1:])
    if isinstance(a, Stack) and isinstance(b, Stack) and a.is_uniform and b.is_uniform:
        return Stack(MatMul(a.source, b.source), None, count)
    if is_uniform(a) or (isinstance(b, SparseStack) and isinstance(a, Stack)):
        mirrored = product(flipped(b), flipped(a), count)
        return Stack.of(transpose(mirrored.source, (0, 2, 1))) if len(shape) == 3 else mirrored
    if isinstance(b, SparseStack):
        assert isinstance(a, SparseStack)
        pairs = zip(a.matrices, b.matrices, strict=True)
        return Stack.of(Constant(np.array([(left @ right).toarray() for left, right in pairs])))
    if b.is_uniform:
        return Stack.of(reshape(MatMul(piled(a), b.source), shape))
    if isinstance(a, SparseStack):
        blocks = Constant(sp.block_diag(a.matrices, format="csr"))
        return Stack.of(reshape(MatMul(blocks, reshape(b.array(), (blocks.shape[1], *b.shape[1:]))), shape))
    if len(shape) == 1:
        return Stack.of(Sum(Multiply(a.array(), b.array()), (1,)))
    left, right = "ij"[2 - len(a.shape) :], "jk"[: len(b.shape)]
    return Stack.of(Einsum(["n" + left, "n" + right], "n" + left[:-1] + right[1:], [a.array(), b.array()]))


def piled(x: Stack | SparseStack) -> Expression:
    """The members' rows, one under another."""
    if isinstance(x, SparseStack):
        return Constant(sp.vstack(x.matrices, format="csr"))
    array, shape = x.array(), (x.length * int(np.prod(x.shape[:-1])), x.shape[-1])
    is_new_data = isinstance(array, Constant) and array.name is None and isinstance(array.data, np.ndarray)
    return as_matrix(array.data.reshape(shape)) if is_new_data else reshape(array, shape)  # type: ignore[attr-defined]


def stack_products(members: Sequence[Expression], structure: Structure) -> Rule:
    def are_equal(xs: Sequence[Expression], ys: Sequence[Expression]) -> bool:
        return all(structure.value(x) == structure.value(y) for x, y in zip(xs, ys, strict=True))

    left, right = zip(*(member.args for member in members), strict=True)
    if not members[0].shape and left[0].degree and right[0].degree:
        # x @ x and x @ P @ x keep the form in which their convexity shows.
        if are_equal(left, right):
            x = yield left
            return (
                Stack(SumSquares(x.source), None, x.length)
                if x.is_uniform
                else Stack.of(Sum(x.array() ** 2, (1,)))
            )
        for vectors, images in ((left, right), (right, left)):
            for k in (0, 1) if all(isinstance(image, MatMul) for image in images) else ():
                matrices = [image.args[1 - k] for image in images]
                is_data = len({structure.role(matrix) for matrix in matrices}) == 1 and not matrices[0].degree
                if is_data and are_equal(vectors, [image.args[k] for image in images]):
                    return (yield from stack_quadratic_forms(vectors, matrices))
    return product((yield from factors(left)), (yield from factors(right)), len(members))


def stack_quadratic_forms(vectors: Sequence[Expression], given: Sequence[Expression]) -> Rule:
    x, matrices = (yield vectors), (yield from factors(given))
    if isinstance(matrices, SparseStack):
        return product(product(matrices, x, x.length), x, x.length)
    source = matrices.source
    if x.is_uniform and matrices.is_uniform:
        return Stack(QuadForm(x.source, source), None, x.length)
    if not isinstance(source, Constant) or is_operator(source.data) or x.shape[0] > MOST_DIAGONALISED:
        return product(product(matrices, x, x.length), x, x.length)
    # As weighted squares, the forms show their convexity. The scaling keeps small entries' digits.
    matrix = dense(source.data)
    scale = np.sqrt(np.maximum(np.abs(matrix).max(axis=-1), np.abs(matrix).max(axis=-2)))[..., None]
    scale[scale == 0] = 1.0
    values, axes = np.linalg.eigh((matrix + matrix.mT) / (2 * scale * scale.mT))
    values[np.abs(values) < x.shape[0] * EPS * np.abs(values).max(axis=-1, keepdims=True)] = 0.0
    squares = product(x, matrices._replace(source=Constant(scale * axes)), x.length).source ** 2
    weights = Constant(values if matrices.rows is None else values[matrices.rows])
    return Stack.of(Sum(Multiply(weights, squares, warn=False), (1,)))


def stack_einsums(members: Sequence[Einsum]) -> Rule:
    first, operands = members[0], []
    for column in zip(*(member.args for member in members), strict=True):
        operands.append((yield column))
    if all(operand.is_uniform for operand in operands):
        return (yield members[:1])._replace(length=len(members))
    new = next(letter for letter in string.ascii_letters if letter not in "".join(first.inputs))
    words = [word if x.is_uniform else new + word for word, x in zip(first.inputs, operands, strict=True)]
    return Stack.of(
        Einsum(words, new + first.output, [x.source if x.is_uniform else x.array() for x in operands])
    )
